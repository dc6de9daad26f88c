"""Ending a task's kernels as soon as nobody waits for them.

Compiled code sees no Ctrl-C, and dask cannot stop a task that has begun. So a task runs its kernels
on a thread of their own and watches for the news itself: an interrupt in its own thread, the end of
the local computation that started it, or its cancellation on a worker.
"""

from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import TypeVar

from ..simulation.request import TASK_STOP, Stop
from .local import COMPUTATIONS, current_worker

_Result = TypeVar("_Result")
_POLL_SECONDS = 0.1


def _on_worker() -> Callable[[], bool] | None:
    """On a worker, a test of whether the scheduler has cancelled the current task."""
    worker = current_worker()
    if not worker:
        return None
    key = worker.get_current_task()
    return lambda: getattr(worker.state.tasks.get(key), "state", "cancelled") == "cancelled"


def stoppable(work: Callable[[Stop], _Result]) -> _Result:
    """Do some work inside a dask task, and raise its `Stop` if the task is abandoned."""
    cancelled = _on_worker()
    computations = COMPUTATIONS.get()
    stop = Stop()
    abandoned = cancelled or (lambda: any(each.ended for each in computations))
    pool = ThreadPoolExecutor(1, "pathmi_xr", TASK_STOP.set, (stop,))
    try:
        running = pool.submit(work, stop)
        while not wait([running], _POLL_SECONDS).done:
            if abandoned():
                break
        else:
            return running.result()
    finally:
        stop.set()
        pool.shutdown(wait=False)
    if cancelled:
        from distributed import Reschedule

        # Unlike an error, this does no harm if the same job has been submitted again meanwhile.
        raise Reschedule
    raise CancelledError
