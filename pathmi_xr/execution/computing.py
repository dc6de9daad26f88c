"""Computing a lazy result on whichever dask scheduler is current, with one kind of progress bar."""

import sys
from collections.abc import Iterator, Mapping, Sized
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from dask.base import get_scheduler, is_dask_collection
from dask.callbacks import Callback
from tqdm import tqdm

from .local import current_worker, each_warning_once, follow_local_computations
from .stages import showing_stages

if TYPE_CHECKING:
    from distributed import Client, Future

_Result = TypeVar("_Result")


def current_client() -> "Client | None":
    """The distributed client that dask would use, or None."""
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "gather") else None


@contextmanager
def leaving_worker_free() -> Iterator[None]:
    """Within a task on a cluster, give up its thread to the tasks that it waits for."""
    if current_worker():
        from distributed import worker_client

        with worker_client():
            yield
    else:
        yield


class _LastLine(tqdm):
    """A bar for a file or a pipe, where nothing can be redrawn. It is shown only as it closes."""

    def display(self, *arguments: Any, **options: Any) -> bool:
        return self.disable and super().display(*arguments, **options)


@contextmanager
def progress_bar(label: str, shown: bool, total: int) -> Iterator[tqdm]:
    """A text bar, which needs no widgets and stays readable in a saved notebook.

    It gives no time left, since tasks differ too much for their number to tell that.
    """
    is_notebook = "ipykernel" in sys.modules
    # JupyterLab shows standard error on red, as if something had gone wrong.
    stream = sys.stdout if is_notebook else sys.stderr
    kind = tqdm if is_notebook or stream.isatty() else _LastLine
    style = "{desc} {percentage:3.0f}%|{bar:30}| {elapsed}{postfix}"
    # Any value for `disable` would override TQDM_DISABLE.
    options = {} if shown else {"disable": True}
    bar = kind(desc=label, file=stream, bar_format=style, total=total, **options)
    with bar, showing_stages(bar, current_client()):
        yield bar


def compute(ds: _Result, *, progress: bool = True) -> _Result:
    """Compute a lazy result, on the cluster if a `Client` is open and otherwise on threads.

    All variables come from one run. Computing them one by one would run the simulation each time.

    Parameters
    ----------
    ds : xarray.Dataset or xarray.DataArray
        The result.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        The same result, with its values in memory.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> type(pm.compute(pm.simulate(net, time=10), progress=False).counts.data).__name__
    'ndarray'
    """
    if not hasattr(ds, "compute"):
        raise ValueError(f"compute needs a Dataset or DataArray, not {type(ds).__name__}.")
    if not is_dask_collection(ds):
        return ds.compute()
    follow_local_computations()
    with (
        leaving_worker_free(),
        each_warning_once(client := current_client()),
        progress_bar("computing", progress, total=1) as bar,
    ):
        if client is None:
            with counting_tasks(bar):
                return ds.compute()
        from distributed import futures_of

        running = client.persist(ds)
        try:
            watch(client, futures_of(running), bar)
            return running.compute()
        except BaseException:
            client.cancel(futures_of(running))
            raise


def counting_tasks(bar: tqdm) -> Callback:
    """While this is open, the bar follows a local scheduler."""

    def started(_: object, state: Mapping[str, Sized]) -> None:
        bar.reset(len(state["ready"]) + len(state["waiting"]))

    return Callback(start_state=started, posttask=lambda *_: bar.update())


def watch(client: "Client", futures: list["Future"], bar: tqdm) -> None:
    """Have the bar follow the tasks behind some futures, until they end."""
    from distributed.diagnostics.progressbar import TextProgressBar

    class Relay(TextProgressBar):
        def _draw_bar(self, remaining: int, all: int, **_: object) -> None:
            bar.total = max(all, 1)
            bar.update(bar.total - remaining - bar.n)

        def _draw_stop(self, **_: object) -> None:
            pass

    if not bar.disable:
        client.sync(Relay(futures, client.scheduler.address, start=False).listen)
