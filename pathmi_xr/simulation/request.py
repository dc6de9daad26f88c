"""Which paths a kernel is to go through, and what it found on them."""

import threading
from collections.abc import Mapping
from concurrent.futures import CancelledError
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Protocol
from weakref import WeakValueDictionary

import numpy as np

from .._jit.tape import STOP
from ..observation.frames import Frames
from ..observation.observers import Observer
from ..system.reaction_system import ReactionSystem
from ..system.time.timing import timing_of

#: The default of `max_events` (empirical).
DEFAULT_MAX_EVENTS = 10_000_000


class Stop:
    """A request to give up, which another thread may make. Kernels poll it as the constant STOP."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._set = False
        self._watched = WeakValueDictionary[int, np.ndarray]()

    def watch(self, constants: np.ndarray) -> np.ndarray:
        """Pass the request on to a kernel that is yet to run, or raise if it has been made."""
        with self._lock:
            self.check()
            self._watched[id(constants)] = constants
        return constants

    def check(self) -> None:
        """Raise if the request has been made."""
        if self._set:
            raise CancelledError

    def set(self) -> None:
        """Make the request. What a kernel has found is then void."""
        with self._lock:
            self._set = True
            for constants in self._watched.values():
                constants[STOP] = 1.0


#: The `Stop` of the task that this thread works for.
TASK_STOP: ContextVar[Stop] = ContextVar("stop")


def current_stop() -> Stop:
    """The `Stop` of the present task, or else one that nobody will set."""
    return TASK_STOP.get(None) or Stop()


@dataclass(frozen=True)
class Events:
    """Paths that are given. Each sample has a row of `spans` into the events, and one of `ends`.

    An output time past a path's end gets the values at that end.
    Only what is observed need be true. `changes` then stands in for the network's stoichiometry.
    """

    times: np.ndarray
    reactions: np.ndarray
    spans: np.ndarray
    ends: np.ndarray
    changes: np.ndarray | None = None

    @staticmethod
    def joined(parts: "list[Events]") -> "Events":
        """The samples of several, one after the other."""
        offsets = np.cumsum([0, *(len(x.times) for x in parts[:-1])])
        return Events(
            times=np.concatenate([x.times for x in parts]),
            reactions=np.concatenate([x.reactions for x in parts]),
            spans=np.concatenate([x.spans + y for x, y in zip(parts, offsets, strict=True)]),
            ends=np.concatenate([x.ends for x in parts]),
        )

    def select(self, positions: np.ndarray) -> "Events":
        """Those of some samples."""
        return replace(self, spans=self.spans[positions], ends=self.ends[positions])


@dataclass(frozen=True)
class Factor:
    """The distribution at time 0 of an independent group of hidden species, given the observed.

    A sample's distribution is the rows of `states` and `weights` within its pair of `spans`. The
    weights sum to 1. One that `is_sample` may miss the true state.
    """

    species: tuple[str, ...]
    states: np.ndarray
    weights: np.ndarray
    spans: np.ndarray
    is_sample: bool = False


class Origin(Protocol):
    """A random start. Counts are over (sample, dynamic species)."""

    def counts(self, seed: int, samples: np.ndarray) -> np.ndarray: ...

    def factors(self, observer: Observer, counts: np.ndarray) -> list[Factor]: ...


@dataclass(frozen=True)
class Paths:
    """Some samples at one parameter point. They are simulated, unless their `events` are given."""

    net: ReactionSystem
    point: Mapping[str, float]
    samples: np.ndarray
    times: np.ndarray
    seed: int = 0
    max_events: int = DEFAULT_MAX_EVENTS
    events: Events | None = None
    #: Samples by dynamic species: the counts to start from, if not the point's. They differ from
    #: the point's only by reactions and by the network's `liberties`.
    starts: np.ndarray | None = None
    #: Per sample, the number of output times to go through, if not all.
    outputs: np.ndarray | None = None
    stop: Stop = field(default_factory=current_stop)
    #: The distribution of `starts`. Without one, every observer knows them.
    origin: Origin | None = None
    #: The frames of a record. For a kernel, each sample's own times here replace `times`.
    frames: Frames | None = None

    def factors(self, observer: Observer) -> list[Factor]:
        """What an observer does not know of the starts."""
        if self.origin is None or self.starts is None:
            return []
        return self.origin.factors(observer, self.starts)

    def others(self, samples: np.ndarray, times: np.ndarray, max_events: int) -> "Paths":
        """Simulated paths of the same point, which are the same for every seed."""
        starts = self.origin.counts(0, samples) if self.origin else None
        return Paths(
            self.net,
            self.point,
            samples,
            times,
            0,
            max_events,
            starts=starts,
            stop=self.stop,
            origin=self.origin,
        )

    def select(self, positions: np.ndarray) -> "Paths":
        """Some of the paths."""
        outputs = None if self.outputs is None else self.outputs[positions]
        starts = None if self.starts is None else self.starts[positions]
        events = self.events.select(positions) if self.events and len(positions) else None
        samples = self.samples[positions]
        frames = self.frames.select(positions) if self.frames and len(positions) else None
        return replace(
            self, samples=samples, events=events, starts=starts, outputs=outputs, frames=frames
        )


@dataclass
class Outcome:
    """What a kernel found. `records` is over (row, sample, time), and the rest is per sample."""

    status: np.ndarray
    #: The number of output times that a sample reached. Its later records mean nothing.
    reached: np.ndarray
    #: The number of events, and the counts, as they were when it ended.
    events: np.ndarray
    ending: np.ndarray
    #: The time at which it ended, and `Timing.levels` then.
    moment: np.ndarray
    records: np.ndarray
    #: The arithmetic that it took, counted so that a unit is about a nanosecond of one core.
    work: np.ndarray
    diagnostics: dict[str, np.ndarray] = field(default_factory=dict)
    #: What frames add to the records, each over (row, sample, time).
    of_frames: dict[str, np.ndarray] = field(default_factory=dict)

    @staticmethod
    def empty(paths: Paths, rows: int) -> "Outcome":
        count = len(paths.samples)
        return Outcome(
            status=np.zeros(count, np.int8),
            reached=np.zeros(count, np.int64),
            events=np.zeros(count),
            ending=np.zeros((count, len(paths.net.dynamic))),
            moment=np.zeros((count, 1 + len(timing_of(paths.net).levels))),
            records=np.zeros((rows, count, len(paths.times))),
            work=np.zeros(count),
        )

    def select(self, positions: np.ndarray) -> "Outcome":
        """What was found for some of the samples."""
        names = "status", "reached", "events", "ending", "moment", "work"
        return Outcome(
            **{name: getattr(self, name)[positions] for name in names},
            records=self.records[:, positions],
            diagnostics={name: values[positions] for name, values in self.diagnostics.items()},
            of_frames={name: values[:, positions] for name, values in self.of_frames.items()},
        )

    def put(self, positions: np.ndarray, part: "Outcome") -> None:
        """Take what was found for some of the samples."""
        for name in ("status", "reached", "events", "ending", "moment"):
            getattr(self, name)[positions] = getattr(part, name)
        self.records[:, positions] = part.records
        self.work[positions] += part.work
        for name, values in part.diagnostics.items():
            self.diagnostics.setdefault(name, np.zeros(len(self.status)))[positions] = values
        for name, values in part.of_frames.items():
            if name not in self.of_frames:
                self.of_frames[name] = np.zeros((len(values), *self.records.shape[1:]))
            self.of_frames[name][:, positions] = values
