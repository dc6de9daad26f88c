"""The loop of a fit at one point: searches from several starts, the maximum, and its profiles.

The function is checked at the maximum, and again at the ends of the intervals. The loop goes on if
it does not hold there, or if a profile finds a higher point.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import count
from typing import Any

import numpy as np

from ...filters.registry import with_role
from ...floats import HUGE
from ...model.network import Network
from ...simulation.request import Stop
from ..likelihood.choosing import is_worth_running, with_approximate_filter, with_first_filter
from ..likelihood.function import Likelihood
from ..records.job import RecordJob
from ..resumption import Answer, Call, Journal, Kinds, Reporter, Resumable
from .checks import Finding, check_closure, check_particles, check_resolution
from .optimize.likelihood_search import maximise, peak_at, shape_of
from .optimize.noisy_search import maximise_noisy, noisy_peak
from .optimize.profiles import ROOT, Branch, noisy_profile, profile
from .optimize.shapes import Peak, Shape
from .plans import AT_STARTS, Fit, Plan
from .ranges import search_ranges
from .report import DRAWS, KINDS, PROFILE_POINTS, Found, report
from .residuals import WAITS, error_shape

#: Each start lies within such a factor of the network's own values (empirical).
_FACTORS = 1.0, 4.0, 20.0, 100.0
#: It is the best of so many points (empirical).
_CANDIDATES = 4
#: The calls of the function that a search or a profile takes for each parameter (empirical).
_CALLS = 100
#: A point that lies this far above the maximum is a better one (empirical).
_HIGHER = 0.02
#: The most times that a maximum is searched for with the function set up at the last (empirical).
_MOST_SETUPS = 8
#: The most turns of the loop (empirical).
_MOST_TURNS = 12
_IMPOSSIBLE = (
    "The record is impossible at every start of the search, or the filter fails there. "
    'filter_record shows the cells and the times. Widen the bounds, or try start="stationary".'
)


@dataclass(frozen=True)
class FitJob:
    """A record's job, the user's own network, and the range of each free name."""

    job: RecordJob
    model: Network
    over: tuple[tuple[str, tuple[float, float]], ...]
    cells: np.ndarray = field(compare=False)
    name_of_cells: str
    #: The names that the sweep varies.
    swept: tuple[str, ...]

    def at(self, values: np.ndarray, stop: Stop) -> "FitPoint":
        return FitPoint(self, values)

    @property
    def kinds(self) -> Kinds:
        return KINDS

    @cached_property
    def labels(self) -> dict[str, Any]:
        """Those along its dimensions. The cells are only numbered."""
        return {
            "parameter": [name for name, _ in self.over],
            "profile_point": np.arange(-PROFILE_POINTS, PROFILE_POINTS + 1),
            "draw": np.arange(DRAWS),
            "measurement": self.job.measurements or [WAITS],
            "sample": np.arange(len(self.cells)),
            "frame": np.arange(error_shape(self.job, self.cells)[2]),
        }

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: len(labels) for dim, labels in self.labels.items()}


def _candidates(fit: Fit, number: int) -> Iterator[np.ndarray]:
    """Some points around the network's own values, and then some from anywhere in the ranges.

    A range may be far wider than any plausible value, and a filter very slow there.
    """
    from scipy.stats import qmc

    ranges = fit.ranges
    shares = qmc.Sobol(len(ranges), scramble=False).random(len(_FACTORS) * _CANDIDATES)
    shares = shares.reshape(len(_FACTORS), _CANDIDATES, -1)[number]
    anywhere = ranges.nearest(ranges.lower + shares * (ranges.upper - ranges.lower))
    values = ranges.values(fit.first_point)
    factor = _FACTORS[number]
    least = ranges.values(ranges.lower)
    most = ranges.values(ranges.upper)
    low = np.maximum(np.where(least >= 0, values / factor, -factor * abs(values)), least)
    high = np.minimum(factor * abs(values), most)
    with np.errstate(all="ignore"):
        near = np.where(low > 0, low * (high / low) ** shares, low + (high - low) * shares)
    near = np.where(values == 0, anywhere, ranges.coordinates(near))
    yield near if number else fit.first_point[None]
    yield anywhere


def _from_start(fit: Fit, plan: Plan, around: np.ndarray, number: int) -> Peak:
    objective = fit.objective(plan, around, AT_STARTS)
    for points in _candidates(fit, number):
        start = max((peak_at(objective, x) for x in points), key=lambda x: x.height)
        if start.height > -np.inf:
            break
    if fit.function(plan, around).is_noisy:
        return maximise_noisy(objective, fit.ranges, start.point)
    return maximise(objective, fit.ranges, start.point, fine=False)


def _maximum(fit: Fit, plan: Plan, start: np.ndarray) -> tuple[Peak, Shape] | None:
    """With the function set up at that maximum itself. None if the start is impossible."""
    ranges = fit.ranges
    objective = fit.objective(plan, start)
    if peak_at(objective, start).height == -np.inf:
        return None
    if fit.function(plan, start).is_noisy:
        return noisy_peak(objective, ranges, start, fit.likelihood.job.seed)
    for _ in range(_MOST_SETUPS):
        before = peak_at(objective, start)
        found = maximise(objective, ranges, start, fine=True)
        start = found.point
        objective = fit.objective(plan, start)
        if is_at_rest := found.height < before.height + _HIGHER:
            break
    peak = replace(peak_at(objective, start), converged=found.converged and is_at_rest)
    return peak, shape_of(objective, ranges, peak)


def _branch(
    fit: Fit, plan: Plan, peak: Peak, shape: Shape, axis: int, side: int, rivals: list[np.ndarray]
) -> Branch:
    objective = fit.objective(plan, peak.point)
    if fit.function(plan, peak.point).is_noisy:
        return noisy_profile(objective, fit.ranges, peak, shape, axis, side)
    return profile(objective, fit.ranges, peak, shape, axis, side, rivals)


class _Loop:
    """The steps come in the same order on every run, so that each is known by its number."""

    def __init__(self, fit: Fit, journal: Journal, tell: Reporter) -> None:
        self.fit = fit
        self.journal = journal
        self.tell = tell
        self.steps = count()
        self.plan = self.once(lambda: Plan.of(with_first_filter(fit.likelihood)))
        self.start = fit.first_point
        #: The maxima that searches have found, of which the best became the start.
        self.peaks: list[Peak] = []

    def once(self, function: Callable[[], Any]) -> Any:
        return self.journal.once(next(self.steps), function)

    def spread(
        self, function: Callable[..., Any], arguments: Sequence[tuple[object, ...]], work: float
    ) -> list[Any]:
        step = next(self.steps)
        return self.journal(
            [Call(None, (step, i), function, x, work) for i, x in enumerate(arguments)]
        )

    def work(self) -> float:
        """That of one call of the function."""
        function = self.fit.function(self.plan, self.start)
        return min(self.once(partial(function.work, self.plan.resolution)), HUGE)

    def search_from_starts(self) -> None:
        self.tell(f"searching with {self.plan.method}", False)
        arguments = [(self.plan, self.start, number) for number in range(len(_FACTORS))]
        work = _CALLS * len(self.fit.ranges) * self.work()
        peaks = [*self.spread(_from_start, arguments, work), *self.peaks]
        objective = self.fit.objective(self.plan, self.start)
        self.peaks = self.once(lambda: [peak_at(objective, x.point) for x in peaks])
        best = max(self.peaks, key=lambda x: x.height)
        self.start = best.point if best.height > -np.inf else self.start

    def maximum(self) -> tuple[Peak, Shape] | None:
        if found := self.once(partial(_maximum, self.fit, self.plan, self.start)):
            self.start = found[0].point
        return found

    def profiles(self, peak: Peak, shape: Shape) -> list[Branch]:
        self.tell("following the profiles", False)
        rivals = [x.point for x in self.peaks]
        sides = [(axis, side) for axis in range(len(self.fit.ranges)) for side in (-1, 1)]
        arguments = [(self.plan, peak, shape, *side, rivals) for side in sides]
        return self.spread(_branch, arguments, _CALLS * len(self.fit.ranges) * self.work())

    def check_maximum(self, shape: Shape | None) -> Finding:
        if shape and self.fit.function(self.plan, self.start).is_noisy:
            return check_particles(self.fit, self.plan, shape.noise, self.work())
        return check_resolution(self.fit, self.plan, self.start[None], self.spread, self.work())

    def check_ends(self, peak: Peak, branches: list[Branch]) -> Finding:
        highest = max((x.highest for x in branches), key=lambda x: x.height)
        if highest.height > peak.height + _HIGHER:
            return Finding(self.plan, start=highest.point)
        if self.fit.function(self.plan, self.start).is_noisy:
            return Finding()
        self.tell("checking the likelihood", False)
        ends = [peak, *(x.at_end for x in branches)]
        points = np.array([x.point for x in ends])
        finding = check_resolution(self.fit, self.plan, points, self.spread, self.work())
        if finding.plan or finding.doubt:
            return finding
        heights = np.array([x.height for x in ends])
        return check_closure(self.fit, self.plan, points, heights, self.spread)

    def follow(self, finding: Finding, plan: Plan) -> None:
        """A finer lattice may make the exact filter too expensive to search.

        A function that was far off may have hidden its best maximum from the first searches.
        """
        self.peaks.append(Peak(self.start, -np.inf))
        self.plan = plan
        self.start = self.start if finding.start is None else finding.start
        function = self.fit.likelihood
        may_give_way = plan.method == with_role("reference") and not (
            plan.is_last or self.fit.is_named
        )
        if may_give_way and not self.once(partial(is_worth_running, function, self.work())):
            self.plan = self.once(lambda: Plan.of(with_approximate_filter(function)))
        if not abs(finding.gap) < ROOT**2:
            self.search_from_starts()

    def run(self) -> Found:
        self.search_from_starts()
        for turns_left in reversed(range(_MOST_TURNS)):
            found = self.maximum()
            finding = self.check_maximum(found[1] if found else None)
            if not (finding.plan and turns_left):
                if not found:
                    raise ValueError(_IMPOSSIBLE)
                branches = self.profiles(*found)
                finding = self.check_ends(found[0], branches)
                if not (finding.plan and turns_left):
                    return Found(self.plan, *found, branches, finding)
            self.follow(finding, finding.plan)
        raise AssertionError


class FitPoint(Resumable):
    """A fit at one point of a sweep."""

    def __init__(self, asked: FitJob, values: np.ndarray) -> None:
        super().__init__(dict(zip(asked.job.names, values.tolist(), strict=True)), asked.swept)
        self.asked = asked
        self.values = values

    @cached_property
    def fit(self) -> Fit:
        asked = self.asked
        over = dict(asked.over)
        columns = np.concatenate([cell.values for cell in asked.cells]).T
        frames = dict(zip(asked.job.measurements, columns, strict=True))
        ranges = search_ranges(asked.model, over, self.overrides, frames)
        return Fit(Likelihood(asked.job, self.values, asked.cells, tuple(over)), ranges)

    def request(self, scope: None) -> Fit:
        return self.fit

    def run(self, journal: Journal, tell: Reporter) -> Answer:
        found = _Loop(self.fit, journal, tell).run()
        tell("drawing plausible values", False)
        return report(self.fit, found)
