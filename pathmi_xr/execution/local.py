"""Following computations on dask's local schedulers: when they end, and what their tasks warn of.

A task under the `processes` scheduler cannot raise a warning in the process that waits for it. It
leaves the warning in a temporary folder instead, which that process reads as each task ends.
"""

import json
import sys
import uuid
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dask.callbacks import Callback

from .. import errors


@dataclass
class Computation:
    """One local computation. It gets a `mailbox` when a task first leaves this process."""

    ended: bool = False
    mailbox: TemporaryDirectory[str] | None = None

    def raise_warnings(self) -> None:
        if self.mailbox:
            for path in Path(self.mailbox.name).glob("*.json"):
                category, message = json.loads(path.read_text())
                path.unlink()
                warnings.warn(message, getattr(errors, category), stacklevel=2)


#: The local computations under way, the innermost last. dask's threads inherit them.
COMPUTATIONS: ContextVar[tuple[Computation, ...]] = ContextVar("computations", default=())
#: In another process, the folder in which the present task leaves its warnings.
_MAILBOX: ContextVar[str] = ContextVar("mailbox", default="")


def _started(_: object) -> None:
    COMPUTATIONS.set((*COMPUTATIONS.get(), Computation()))


def _task_ended(*_: object) -> None:
    COMPUTATIONS.get()[-1].raise_warnings()


def _finished(*_: object) -> None:
    *outer, computation = COMPUTATIONS.get()
    computation.ended = True
    COMPUTATIONS.set(tuple(outer))
    if computation.mailbox:
        computation.mailbox.cleanup()


_FOLLOWER = Callback(start=_started, posttask=_task_ended, finish=_finished)


def follow_local_computations() -> None:
    """Have dask report on every local computation, including a plain `ds.compute()`."""
    _FOLLOWER.register()


@dataclass(frozen=True)
class Relayed:
    """A task's function, which takes the mailbox with it if it is sent to another process."""

    function: Callable[..., Any]
    mailbox: str = ""

    def __call__(self, *arguments: object) -> Any:
        _MAILBOX.set(self.mailbox)
        return self.function(*arguments)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        if not COMPUTATIONS.get():
            return Relayed, (self.function,)
        computation = COMPUTATIONS.get()[-1]
        computation.mailbox = computation.mailbox or TemporaryDirectory(prefix="pathmi_xr-")
        return Relayed, (self.function, computation.mailbox.name)

    def __dask_tokenize__(self) -> object:
        return self.function.__module__, self.function.__qualname__


def send(alerts: Iterable[Warning]) -> None:
    """Raise a task's warnings where the user waits. From a worker, distributed.warn does that."""
    warn = getattr(sys.modules.get("distributed"), "warn", warnings.warn)
    for alert in alerts:
        if mailbox := _MAILBOX.get():
            scratch = Path(mailbox, uuid.uuid4().hex)
            scratch.write_text(json.dumps([type(alert).__name__, str(alert)]))
            scratch.replace(scratch.with_suffix(".json"))
        else:
            warn(str(alert), type(alert))
