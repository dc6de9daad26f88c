"""Telling the progress display what a task is doing, from wherever that task runs.

A *stage* stands beside the bar until the next one comes. *News* is printed above it, and stays.
Tasks of dask's `processes` scheduler have no way to reach the display, and say nothing.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TYPE_CHECKING

from tqdm import tqdm

from ..inference.resumption import Reporter
from .local import current_worker

if TYPE_CHECKING:
    from distributed import Client

_TOPIC = "pathmi_xr-stages"
#: The display of the computation that a thread works for. dask's threads inherit it.
_DISPLAY: ContextVar[Reporter | None] = ContextVar("display", default=None)


def reporter(where: str) -> Reporter:
    """For the present task, whose point is `where`. Any thread may call the result."""
    show = _DISPLAY.get()
    if worker := current_worker():

        def show(text: str, news: bool) -> None:
            worker.log_event(_TOPIC, [text, news])

    def report(text: str, news: bool) -> None:
        if show:
            show(f"{where}: {text}" if where else text, news)

    return report


@contextmanager
def showing_stages(bar: tqdm, client: "Client | None") -> Iterator[None]:
    """While this is open, the bar shows what tasks report."""

    def show(text: str, news: bool) -> None:
        if bar.disable:
            return
        if news:
            bar.write(f"Note: {text}.", file=bar.fp)
        else:
            bar.set_postfix_str(text)

    token = _DISPLAY.set(show)
    listening = client if not bar.disable else None
    if listening:
        # The client calls from its own thread, and a notebook tells its cells apart by the context.
        context = copy_context()
        listening.subscribe_topic(_TOPIC, lambda event: context.run(show, *event[1]))
    try:
        yield
        if not bar.disable:
            bar.set_postfix_str("", refresh=False)
    finally:
        _DISPLAY.reset(token)
        if listening:
            listening.unsubscribe_topic(_TOPIC)
