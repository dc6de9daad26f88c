"""The default method: the cheapest filter whose error is shown to be within the limits.

Every approximation here has a knob. A closure gives way to a finer closure, particles to four times
as many, and a signal's lattice to one with four times the units. The *references* are the settings
of such a knob, which end in the right answer. Each is judged against the next on some trial paths,
and the closures against that pair. The knob is turned until one of them holds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from ..estimators.filter_errors import Error
from .protocol import Settings

#: The fewest and the most trial paths (empirical).
FEWEST_TRIALS = 8
MOST_TRIALS = 512
#: Trials of short parts of paths make up a whole one, or else are this many (empirical).
_FEWEST_PARTS = 32
#: The factor by which they grow while a filter may yet be shown to hold (empirical).
_GROWTH = 1.4
#: The work of trial paths that is too slight to save (empirical).
_SLIGHT = 5e7
#: Showing that a filter holds may take this share of the work that it would save (empirical).
_TRIAL_SHARE = 0.3
#: A closure is tried if it saves at least this much work, since it has to be compiled (empirical).
_WORTH_COMPILING = 1e8


@dataclass(frozen=True)
class Candidate:
    """A filter with its settings, and the work that it should take for one path."""

    method: str
    cost: float
    options: Settings = field(default_factory=dict, hash=False)
    #: The factor on the units of each continuous signal.
    refinement: float = 1.0
    #: The factor on the draws that stand for a start which has too many states to list.
    ensemble: float = 1.0


@dataclass(frozen=True)
class Reference:
    """A filter and a finer one. An exact filter is its own."""

    first: Candidate
    second: Candidate

    @property
    def is_exact(self) -> bool:
        return self.first == self.second

    @property
    def cost(self) -> float:
        return self.first.cost + (0.0 if self.is_exact else self.second.cost)

    def beside(self, candidate: Candidate) -> tuple[Candidate, Candidate, Candidate]:
        """A filter, and the two to judge it by. The first of these is judged by the second."""
        return candidate, self.second if candidate == self.first else self.first, self.second


@dataclass(frozen=True)
class Selection:
    """The filter to run, and the one for paths on which that fails. With neither, none holds."""

    chosen: Candidate | None = None
    fallback: Candidate | None = None

    def with_knob(self, knob: str, factor: float) -> "Selection":
        """The same filters with another `refinement` or `ensemble`."""
        change: dict[str, Any] = {knob: factor}
        return Selection(*(x and replace(x, **change) for x in (self.chosen, self.fallback)))


class Trials(Protocol):
    """How the filters of one job are compared."""

    #: The share of a path's work that a trial path takes.
    share: float

    def judge(self, candidate: Candidate, reference: Reference, count: int) -> Error:
        """A filter's error on the first so many trial paths."""

    def fine_enough(self, candidate: Candidate) -> Candidate:
        """The filter with the tolerance that the job needs."""


def select(
    closures: Sequence[Candidate],
    references: Sequence[Reference],
    trials: Trials,
    paths: int,
    max_work: float,
) -> Selection:
    """For a run of so many paths. The closures and the references come the cheapest first."""
    work_left = max_work
    for reference in references:
        cost = trials.share * reference.cost
        fewest = min(max(1 / trials.share, FEWEST_TRIALS), _FEWEST_PARTS)
        count = int(min(max(_SLIGHT / cost, fewest), MOST_TRIALS, paths))
        if count * cost > work_left:
            continue
        savings = {x: (reference.first.cost - x.cost) * paths for x in closures}
        least = max(_WORTH_COMPILING, reference.is_exact * count * cost / _TRIAL_SHARE)
        rivals = [x for x in closures if savings[x] > least and x.cost < reference.first.cost / 2]
        if reference.is_exact and not rivals:
            return Selection(trials.fine_enough(reference.first))
        work_left -= count * cost
        candidates = [*rivals, reference.first]
        holding, undecided = _first_that_holds(candidates, reference, trials, count)
        while holding:
            saving = (holding.cost - undecided.cost) * paths if undecided else 0.0
            more = min(math.ceil(_GROWTH * count), MOST_TRIALS, paths) - count
            is_worth_more = (count + more) * cost < _TRIAL_SHARE * saving
            if not (more and is_worth_more) or more * cost > work_left:
                return Selection(*map(trials.fine_enough, (holding, reference.second)))
            work_left -= more * cost
            count += more
            holding, undecided = _first_that_holds(candidates, reference, trials, count)
            if not holding and reference.is_exact:
                holding = reference.first  # the further trials ran out of work
                undecided = None
    return Selection()


def _first_that_holds(
    candidates: Sequence[Candidate], reference: Reference, trials: Trials, count: int
) -> tuple[Candidate | None, Candidate | None]:
    """That filter, and the first before it that more paths might yet show to hold."""
    undecided = None
    for candidate in candidates:
        error = trials.judge(candidate, reference, count)
        if error.most <= 1:
            return candidate, undecided
        if error.least <= 1:
            undecided = undecided or candidate
    return None, undecided
