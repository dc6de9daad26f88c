"""What is asked of a stationary network at one point, and how its paths are numbered."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...observation.observers import Problem
from ..request import Outcome, Paths, Stop
from ..unfiltered import simulate

#: The default of `max_work` (empirical).
DEFAULT_MAX_WORK = 5e11
#: The most that it may be, which is decades of one core (derived).
MOST_WORK = 1e18
#: Added to a sample's number for its way through a schedule.
_PRELUDE = 1 << 57


@dataclass(frozen=True)
class RateProblem:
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
    #: The filter that the estimate is to rest on, or None to have one chosen.
    method: str | None = None
    #: The relative error that the lattices of continuous signals may leave.
    lattice_error: float = 0.0

    @property
    def pairs(self) -> int:
        return len(self.problem.terms) // 2

    def about(self, pairs: Sequence[int]) -> "RateProblem":
        """The request for some of the pairs, with their share of the work."""
        problem = self.problem.with_terms([self.problem.terms[i] for i in terms_of(pairs)])
        return replace(self, problem=problem, max_work=self.max_work * (len(pairs) / self.pairs))

    @property
    def first(self) -> np.ndarray:
        """The point's own counts, as one row."""
        return np.array([[self.point[name] for name in self.problem.net.dynamic]])

    def origins(self, samples: np.ndarray, max_events: float) -> Outcome:
        """How some paths come out of the schedule. Their own clocks start there."""
        limit = int(min(max_events, 2**52))
        prelude = self.prelude or self.paths(samples, np.zeros(1), None, limit)
        if not self.prelude:
            return replace(
                Outcome.empty(prelude, 0), ending=self.first.repeat(len(samples), axis=0)
            )
        outcome = simulate(
            replace(prelude, samples=samples + _PRELUDE, max_events=limit, stop=self.stop)
        )
        return replace(
            outcome, ending=np.where(outcome.status[:, None], self.first, outcome.ending)
        )

    def paths(
        self, samples: np.ndarray, times: np.ndarray, starts: np.ndarray | None, max_events: float
    ) -> Paths:
        limit = int(min(max_events, 2**52))
        net = self.problem.net
        return Paths(
            net, self.point, samples, times, self.seed, limit, starts=starts, stop=self.stop
        )


def terms_of(pairs: Sequence[int]) -> list[int]:
    """The positions of some pairs' terms."""
    return [2 * pair + direction for pair in pairs for direction in (0, 1)]


#: Each use of random numbers takes its own stretch of sample numbers, so that all are independent.
_USES = ("reference", "closure", "bare", "equilibration")


def sample_numbers(use: str, count: int, first: int = 0, leg: int = 0) -> np.ndarray:
    """Sample numbers for some paths. A path that goes on from where it ended takes a new `leg`."""
    return (_USES.index(use) << 58) + (leg << 44) + np.arange(first, first + count)
