"""What all methods share: the constants that tapes read, and the task that a kernel is given."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from typing import Any, TypeVar

import numpy as np

from ..compiler import lanes
from ..compiler.tape import STOP, Tape
from ..equations.conservation import initial
from ..model.expression import Expr, evaluate, names
from ..model.network import Network

#: After STOP, the constants are the settings, the observed path's counts, and the formulas.
MAX_EVENTS, STEP_TOLERANCE, CURRENT_COUNTS = range(STOP + 1, STOP + 4)
#: A hidden count is pinned when its variance lies between these two, although its mean is above
#: the third. Neither two moments nor a few thousand particles describe its rare steps well.
KNOWN_BELOW, PINNED_BELOW, PINNED_MEAN = 1e-3, 0.3, 1.5

_Function = TypeVar("_Function", bound=Callable[..., Any])
_building = threading.RLock()


def built_once(build: _Function) -> _Function:
    """Remember a program, and let one thread build it while the others wait."""
    remembered = lru_cache(maxsize=64)(build)

    @wraps(build)
    def locked(*arguments: Any) -> Any:
        with _building:
            return remembered(*arguments)

    return locked  # type: ignore[return-value]


class Constants:
    """The parts of formulas that stay fixed along a path. NumPy evaluates them, once per point.

    So parameters are run-time values, and a sweep compiles once.
    """

    def __init__(self, net: Network) -> None:
        self.net = net
        self.varying = set(net.dynamic)
        self.slots: dict[Expr, int] = {}

    def slot(self, expr: Expr) -> int:
        """Where a fixed formula's value is kept."""
        return self.slots.setdefault(expr, CURRENT_COUNTS + len(self.varying) + len(self.slots))

    def trace(self, tape: Tape, expr: Expr, counts: Mapping[str, Any], snap: bool = True) -> Any:
        """The traced value of a formula at these counts."""
        scalars = {}

        def hoist(part: Expr) -> Expr:
            if isinstance(part, float) or (isinstance(part, str) and part in self.varying):
                return part
            if isinstance(part, tuple) and (part[0] == "neg" or names(part) & self.varying):
                return (part[0], *map(hoist, part[1:]))
            slot = self.slot(part)
            scalars[f"#{slot}"] = tape.constant(slot)
            return f"#{slot}"

        hoisted = hoist(expr)
        used = {name: counts[name] for name in names(hoisted) & self.varying}
        return evaluate(hoisted, scalars | used, lanes, snap=snap)

    def current_counts(self, tape: Tape) -> dict[str, Any]:
        """The path's counts, for a filter that follows one path at a time."""
        return {s: tape.constant(CURRENT_COUNTS + i) for i, s in enumerate(self.net.dynamic)}

    def evaluate(self, task: "Task") -> np.ndarray:
        """The array of constants for one task."""
        point = dict(task.point) | {initial(name): task.point[name] for name in self.net.dynamic}
        with np.errstate(all="ignore"):
            values = [evaluate(expr, point, snap=True) for expr in self.slots]
        settings = [task.settings.max_events, task.settings.step_tolerance]
        return task.stop.watch(np.array([0, *settings, *[0] * len(self.varying), *values], float))


class Stop:
    """A request to give up, which another thread may make. Kernels poll it as the constant STOP."""

    def __init__(self) -> None:
        self._lock, self._set = threading.Lock(), False
        self._watched = np.zeros(STOP + 1)

    def watch(self, constants: np.ndarray) -> np.ndarray:
        """Pass the request on to the kernel that is about to run, or raise if it has been made."""
        with self._lock:
            if self._set:
                raise CancelledError
            self._watched = constants
        return constants

    def set(self) -> None:
        """Make the request. What a kernel has found is then void."""
        with self._lock:
            self._set, self._watched[STOP] = True, 1.0


@dataclass(frozen=True)
class Settings:
    """The numerical options of the public functions, with their defaults."""

    max_events: int = 10_000_000
    closure: str = "discrete"
    step_tolerance: float = 0.01
    tolerance: float = 1e-4
    max_cells: int = 1_000_000
    particles: int = 4_000


@dataclass(frozen=True)
class Task:
    """Some samples at one parameter point. With `bins`, filters also tally distributions."""

    point: Mapping[str, float]
    samples: np.ndarray
    times: np.ndarray
    seed: int
    settings: Settings
    intensity: bool = False
    bins: int = 0
    stop: Stop = field(default_factory=Stop)
    #: Per sample, the number of output times to go through, if not all.
    outputs: np.ndarray | None = None


@dataclass
class Outcome:
    """What a method found. Arrays are over (..., sample, time); diagnostics are per sample."""

    status: np.ndarray
    #: Per sample, the number of output times that it reached. Later records mean nothing.
    reached: np.ndarray
    #: Per sample, the number of events and then the counts, as they were when it ended.
    ending: np.ndarray
    #: The two transfer entropies, or else the counts followed by the filter's `Readout`.
    records: np.ndarray
    diagnostics: dict[str, np.ndarray] = field(default_factory=dict)

    @staticmethod
    def empty(net: Network, task: Task, rows: int) -> "Outcome":
        count = len(task.samples)
        return Outcome(
            np.zeros(count, np.int8),
            np.zeros(count, np.int64),
            np.zeros((count, 1 + len(net.dynamic))),
            np.zeros((rows, count, len(task.times))),
        )


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    raw = np.zeros(size + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)
