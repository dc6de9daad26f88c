"""What is asked at one point, and the doubts that can keep an answer from being trusted."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ..equations.observers import Problem
from ..paths.request import Outcome, Paths, Stop
from ..paths.simulation import simulate

DEFAULT_MAX_WORK = 5e11
#: Added to a sample's number for its way through a schedule.
_PRELUDE = 1 << 57


class Doubt(IntEnum):
    """The codes are part of the result format: add to them, never renumber."""

    NONE = 0
    WORK_CAP = 1
    GROWS = 2
    DIES_OUT = 3
    TRAPPED = 4
    DRIFTS = 5
    UNCHECKED_BIAS = 6
    FAILED_PATHS = 7
    UNEVEN = 8
    TOO_RARE = 9


_INSTEAD = "The estimate is the rate over the window alone; for a time course use path_information."
#: Each doubt's cause, and what to do.
EXPLANATIONS = {
    Doubt.WORK_CAP: (
        "the work cap is too low for this precision",
        "Raise max_work, or ask for a larger precision. A very small rate needs much work.",
    ),
    Doubt.GROWS: (
        "the network explodes or grows without bound, so it has no stationary rate",
        _INSTEAD,
    ),
    Doubt.DIES_OUT: ("the network dies out, wholly or in part", _INSTEAD),
    Doubt.TRAPPED: (
        "the network has states that it does not leave within the run",
        "The estimate holds for the states that its paths reached from the initial counts. Raise "
        "max_work, or start from each state in turn.",
    ),
    Doubt.DRIFTS: (
        "the network or its filters still drift after the burn-in",
        "Start nearer to the stationary state, or raise max_work.",
    ),
    Doubt.UNCHECKED_BIAS: (
        "no exact filter fits, and the bias of the approximate one could not be checked",
        "sem leaves that bias out. Raise max_work, or lower the counts of the hidden species.",
    ),
    Doubt.FAILED_PATHS: (
        "some paths failed, and the estimate is that of the others",
        "Run path_information over the same time to see why.",
    ),
    Doubt.UNEVEN: (
        "rare events made the paths vary more than the pilot showed",
        "Raise max_work, or ask for a larger precision.",
    ),
    Doubt.TOO_RARE: (
        "the events that carry the information are too rare for the run to have met them",
        "The rate is very small, but nothing proves that it is 0. Check the rates of the network, "
        "or use path_information from counts at which those events are likely.",
    ),
}


@dataclass(frozen=True)
class Question:
    """The rates of a problem's terms at one point.

    The terms come in *pairs*, forward and backward. `precision` is relative to each pair's sum, and
    `max_work` is for all of them.
    """

    problem: Problem
    point: Mapping[str, float]
    seed: int
    precision: float
    max_work: float
    stop: Stop
    #: The network's schedule, if it had one, as paths of no sample that end when it does.
    prelude: Paths | None = None

    @property
    def pairs(self) -> int:
        return len(self.problem.terms) // 2

    def about(self, pairs: Sequence[int]) -> "Question":
        """The question for some of the pairs, with their share of the work."""
        problem = self.problem.with_terms([self.problem.terms[i] for i in terms_of(pairs)])
        return replace(self, problem=problem, max_work=self.max_work * (len(pairs) / self.pairs))

    @property
    def first(self) -> np.ndarray:
        """The point's own counts, as one row."""
        return np.array([[self.point[name] for name in self.problem.net.dynamic]])

    def origins(self, samples: np.ndarray, max_events: float) -> Outcome:
        """How some paths come out of the schedule. Their own clocks start there."""
        limit = int(min(max_events, 2**52))
        own = self.prelude or self.paths(samples, np.zeros(1), None, limit)
        if not self.prelude:
            return replace(Outcome.empty(own, 0), ending=self.first.repeat(len(samples), axis=0))
        found = simulate(replace(own, samples=samples + _PRELUDE, max_events=limit, stop=self.stop))
        return replace(found, ending=np.where(found.status[:, None], self.first, found.ending))

    def paths(
        self, samples: np.ndarray, times: np.ndarray, starts: np.ndarray | None, max_events: float
    ) -> Paths:
        limit = int(min(max_events, 2**52))
        return Paths(
            self.problem.net,
            self.point,
            samples,
            times,
            self.seed,
            limit,
            None,
            starts,
            None,
            self.stop,
        )


def terms_of(pairs: Sequence[int]) -> list[int]:
    """The positions of some pairs' terms."""
    return [2 * pair + direction for pair in pairs for direction in (0, 1)]


#: Each use of random numbers takes its own stretch of sample numbers, so that all are independent.
_USES = ("main", "cheap", "pilot", "survey")


def sample_numbers(use: str, count: int, first: int = 0, leg: int = 0) -> np.ndarray:
    """Sample numbers for some paths. A path that goes on from where it ended takes a new `leg`."""
    return (_USES.index(use) << 58) + (leg << 44) + np.arange(first, first + count)


_algebra = threading.RLock()


@contextmanager
def serial_algebra() -> Iterator[None]:
    """Keep BLAS on one thread, since its rounding depends on how many it has."""
    with _algebra, _controller().limit(limits=1, user_api="blas"):
        yield


_controller = cache(ThreadpoolController)
