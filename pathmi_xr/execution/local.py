"""Following computations on dask's local schedulers: when they end, and what their tasks warn of.

A task under the `processes` scheduler cannot raise a warning in the process that waits for it. It
leaves the warning in a temporary folder instead, which that process reads as each task ends. One on
a cluster sends it as an event. Python's own filters are shared by all threads, and are left alone.
"""

import json
import pickle
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, TypeAlias
from weakref import WeakKeyDictionary

from dask.callbacks import Callback

from .. import errors

if TYPE_CHECKING:
    from distributed import Client, Worker

_Keeper: TypeAlias = Callable[[list[Warning]], None]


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
                _deliver(getattr(errors, category)(message))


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


def current_worker() -> "Worker | None":
    """The worker of a cluster whose task this thread runs."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        return get_worker()
    except ValueError:
        return None


class _Held:
    """One warning of each kind. `keep` is given them all whenever one is added."""

    def __init__(self, earlier: Iterable[Warning], keep: _Keeper | None) -> None:
        self.warnings = {_kind(warning): warning for warning in earlier}
        self.keep = keep
        self.lock = threading.Lock()

    def add(self, warning: Warning) -> None:
        with self.lock:
            if _kind(warning) not in self.warnings:
                self.warnings[_kind(warning)] = warning
                if self.keep:
                    self.keep(list(self.warnings.values()))


def _kind(warning: Warning) -> str:
    return str(warning).partition(". ")[0]


#: Those of the call that a thread works for. dask's threads inherit them.
_HELD: ContextVar[_Held | None] = ContextVar("held", default=None)
#: Those of the calls that wait for each client. An event does not say which of them it is for.
_WAITING: WeakKeyDictionary["Client", list[_Held]] = WeakKeyDictionary()


def _deliver(warning: Warning) -> None:
    if held := _HELD.get():
        held.add(warning)
    else:
        warnings.warn(warning, stacklevel=3)


def _receive(waiting: list[_Held], event: tuple[float, Any]) -> None:
    """A client's handler of the events that `distributed.warn` and `send` log."""
    message = event[1]
    category = None
    if isinstance(message, dict):
        message, category = (pickle.loads(message[x]) for x in ("message", "category"))
    is_ours = category and issubclass(category, errors.PathmiWarning)
    if is_ours and (calls := list(waiting)):
        for held in calls:
            held.add(category(message))  # type: ignore[misc]
    else:
        warnings.warn(message, category, stacklevel=1)


@contextmanager
def each_warning_once(
    client: "Client | None", earlier: Iterable[Warning] = (), keep: _Keeper | None = None
) -> Iterator[None]:
    """Hold back the warnings of many tasks, then raise one of each kind, the `earlier` included."""
    held = _Held(earlier, keep)
    waiting: list[_Held] = []
    if client:
        fresh = waiting
        waiting = _WAITING.setdefault(client, fresh)
        if waiting is fresh:
            client.subscribe_topic("warn", partial(_receive, waiting))
    token = _HELD.set(held)
    waiting.append(held)
    try:
        yield
    finally:
        waiting.remove(held)
        _HELD.reset(token)
        for warning in list(held.warnings.values()):
            warnings.warn(warning, stacklevel=4)


def send(alerts: Iterable[Warning]) -> None:
    """Raise a task's warnings where the user waits."""
    for alert in alerts:
        if mailbox := _MAILBOX.get():
            scratch = Path(mailbox, uuid.uuid4().hex)
            scratch.write_text(json.dumps([type(alert).__name__, str(alert)]))
            scratch.replace(scratch.with_suffix(".json"))
        elif worker := current_worker():
            # As distributed.warn does, which would also warn in the worker's own process.
            event = {"message": pickle.dumps(str(alert)), "category": pickle.dumps(type(alert))}
            worker.log_event("warn", event)
        else:
            _deliver(alert)
