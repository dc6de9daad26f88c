"""How many paths to run next, and how long.

If a level has the variance V/T after a time T, and costs C for each unit of it, then the cheapest
way to a variance of e^2 in the sum is T = sqrt(V/C) sum(sqrt(V C))/e^2 for each level (Giles,
Operations Research 56:607, 2008). The paths that have run are kept, and count towards T.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..._jit.tape import LANES
from ...floats import GUARD
from ..resumption import SHARES
from .assessment import Assessment
from .routes import LEAST_PATHS, Level, Route, Setup
from .sampling import MOST_SNAPSHOTS, Blocks, LevelBatch, snapshot_gap

#: A run aims at this share of the allowed error, so that it is seldom just short (empirical).
_AIM = 0.95
#: A level's time grows at most by this factor at once, since few paths say little of what is needed
#: (empirical).
_MOST_GROWTH = 8.0
#: If the run falls short, it grows at least by this share (empirical).
_LEAST_GROWTH = 0.15
#: Work so slight that it is worth a surer error bar (empirical).
_SLIGHT = 3e7
#: Work so small that it is not worth saving (empirical).
_SMALL = 3e8
#: A step of more work than this at most quadruples a level's time, since the route may yet prove
#: flawed (empirical).
_LARGE = 1e10
#: A run must meet the rarest reaction that matters so many times (empirical).
_SIGHTINGS = 150
#: A first look takes the least run if that is slight, and else this many paths (empirical).
_FIRST_PATHS = 8
#: More paths than the least are run only if each has this many of the shortest windows (empirical).
_LONG = 15
#: The frames in a window, unless the shortest window has more (empirical).
_MOST_FRAMES = 50_000
#: The most paths for a network that is never stationary (empirical).
_MOST_TRANSIENT = 4096
#: A path fails once it has taken this many times the work that it should (empirical).
_OVERRUN = 30
#: It may always take its part of this share of the cap (empirical).
_SPARE = 0.2
#: The least work that is worth a task of its own (empirical).
_TASK_WORK = 2e7
#: The share of a batch's work that may go to a closure's idle lanes (empirical).
_IDLE_SHARE = 0.5
#: Noise may always take one part in so many of the squared error that is allowed (empirical).
_NOISE_PART = 4


@dataclass(frozen=True)
class Study:
    """A route, all paths of each of its levels so far, and what they show of each pair.

    It has no `assessments` if no path of some level succeeded.
    """

    route: Route
    data: Mapping[Level, Blocks]
    assessments: Sequence[Assessment]

    @property
    def work(self) -> float:
        return float(sum(blocks.work.sum() for blocks in self.data.values()))

    @property
    def failed(self) -> bool:
        return any(blocks.failed.any() for blocks in self.data.values())


def first_batches(
    setup: Setup, route: Route, budget: float, ample: float = 0.0
) -> list[LevelBatch]:
    """A first look at a route, whose paths together cannot take much more than the budget.

    It is the least run if that takes less work than is `ample`, or if it is small.
    """
    slight = setup.least_work(route) < max(ample, _SMALL)
    batches = []
    for level in setup.levels(route):
        count = _FIRST_PATHS if level == "reference" and not slight else LEAST_PATHS
        # A forecast can be far too low where the counts are small.
        limit = min(max(_OVERRUN * setup.path_work(route, level), _SMALL), budget / count)
        batches.append(LevelBatch(route, level, 0, count, setup.least_window(route, level), limit))
    return batches


def first_work(setup: Setup, route: Route) -> float:
    """The work that a first look should take."""
    batches = first_batches(setup, route, np.inf)
    return sum(x.count * setup.path_work(route, x.level) for x in batches)


class Allocation:
    """What a study still needs, for each pair to come within its `allowed` error."""

    def __init__(self, setup: Setup, study: Study, allowed: np.ndarray) -> None:
        self.setup = setup
        self.study = study
        self.route = study.route
        self.costs = {level: self._cost(level, blocks) for level, blocks in study.data.items()}
        self.times = {level: float(x.windows[~x.failed].sum()) for level, x in study.data.items()}
        #: For each pair, the time that each level needs for that pair's sake.
        self.needs = list(map(self._needs, study.assessments, allowed))

    def _cost(self, level: Level, blocks: Blocks) -> float:
        """Work per unit time. A few paths may all have been in a quiet state, so events count."""
        time = (blocks.windows + self.setup.burn_in(self.route, level)).sum()
        busy = blocks.events.sum() * self.setup.equilibration.event_time
        return float(blocks.work.sum() / (np.clip(busy, time / _MOST_GROWTH, time)))

    def _time_to_be_sure(self, level: Level) -> float:
        """That in which the rarest reaction is met often enough, or that costs next to nothing."""
        equilibration = self.setup.equilibration
        least = LEAST_PATHS * self.setup.least_window(self.route, level)
        for_rarest = 0.0 if equilibration.doubt else _SIGHTINGS * equilibration.rarest
        return max(for_rarest, min(_SLIGHT / self.costs[level], _MOST_GROWTH * least))

    def _needs(self, assessment: Assessment, allowed: float) -> dict[Level, float]:
        noise = assessment.noise
        costs = self.costs
        variance = _AIM**2 * max(allowed**2 - assessment.floor**2, allowed**2 / _NOISE_PART) + GUARD
        total = sum(np.sqrt(noise[level] * costs[level]) for level in noise)
        missed = assessment.errors[-1] > allowed
        short = missed or any(len(x.failed) < LEAST_PATHS for x in self.study.data.values())
        noisiest = max(noise, key=lambda level: noise[level] / self.times[level])
        needs = {}
        for level, time in self.times.items():
            need = float(np.sqrt(noise[level] / costs[level]) * total / variance) if short else 0.0
            grows = need > time or (missed and level == noisiest)
            need = max(need, (1 + _LEAST_GROWTH) * time) if grows else 0.0
            sure = self._time_to_be_sure(level)
            is_unsure = time < (1 - _LEAST_GROWTH) * sure
            needs[level] = max(need, sure) if is_unsure else need
        return needs

    def work(self, pair: int | None = None) -> float:
        """The work that is still to do, for one pair or for all."""
        return self.work_of(self._batches(self._lacking(pair)))

    def most_expensive(self) -> Level:
        """The level with the most work still to do."""
        lacking = self._lacking(None)
        return max(lacking, key=lambda level: lacking[level] * self.costs[level])

    def work_of(self, batches: Sequence[LevelBatch]) -> float:
        return sum(x.count * self._path_work(x.level, x.window) for x in batches)

    def next_batches(self, budget: float) -> list[LevelBatch]:
        """The next step towards what is needed, or as much of it as the budget allows."""
        lacking = self._lacking(None)
        for level, time in lacking.items():
            # The controls' weights improve with more paths, so a long way is first gone halfway.
            step = min(max(time / 2, 2 * self.times[level]), _MOST_GROWTH * self.times[level])
            step = min(step, max(3 * self.times[level], _LARGE / self.costs[level]))
            done = len(self.study.data[level].failed)
            if done < LEAST_PATHS:
                step = (LEAST_PATHS - done) * self.setup.least_window(self.route, level)
            lacking[level] = min(time, max(step, _SMALL / self.costs[level]))
        batches = self._batches(lacking)
        share = 1.0
        whole = self.work_of(batches)
        while self.work_of(batches) > budget:
            share *= min(budget / self.work_of(batches), 1 - _LEAST_GROWTH)
            batches = self._batches({x: share * y for x, y in lacking.items()})
            if share * whole < _LEAST_GROWTH * self.study.work:
                return []
        return batches

    def _lacking(self, pair: int | None) -> dict[Level, float]:
        """The time that each level has yet to run."""
        of_pairs = self.needs if pair is None else [self.needs[pair]]
        return {
            level: max(time, *(needs[level] for needs in of_pairs)) - time
            for level, time in self.times.items()
        }

    def _path_work(self, level: Level, window: float) -> float:
        return self.costs[level] * (self.setup.burn_in(self.route, level) + window)

    def _batches(self, lacking: Mapping[Level, float]) -> list[LevelBatch]:
        """Few long paths waste the least on burn-in, but every share should have one."""
        batches = []
        setup = self.setup
        route = self.route
        spare = _SPARE * setup.request.max_work
        for level, time in lacking.items():
            done = len(self.study.data[level].failed)
            least = setup.least_window(route, level)
            if not time and done >= LEAST_PATHS:
                continue
            unit = side_by_side(level)
            # Paths that outweigh the earlier ones must make an error bar by themselves.
            fewest = LEAST_PATHS if time > self.times[level] else min(SHARES, time / least)
            count = max(min(fewest, time / least), LEAST_PATHS - done, 1)
            count = max(count, min(time / (_LONG * least), max(SHARES * unit, 2 * LEAST_PATHS)))
            longest = _MOST_FRAMES * min(setup.periods, default=np.inf)
            if setup.is_sampled(route):
                longest = MOST_SNAPSHOTS * snapshot_gap(setup, route, level)
            count = max(count, time / max(longest, _LONG * least))
            if not setup.stationary:  # a longer window would pass the times that were explored
                count = min(max(time / least, LEAST_PATHS - done), _MOST_TRANSIENT - done)
                time = 0.0
            count = int(np.ceil(count / unit)) * unit
            if count < 1:
                continue
            window = setup.in_cycles(max(time / count, least))
            limit = max(_OVERRUN * self._path_work(level, window), spare / count, _SLIGHT)
            batches.append(LevelBatch(route, level, done, count, window, limit))
        return batches


def parts_of(setup: Setup, batch: LevelBatch, work: float) -> list[LevelBatch]:
    """A batch in as many parts as its work is worth. In each, a closure runs all its lanes."""
    route = batch.route
    unit = side_by_side(batch.level)
    most = min(work / _TASK_WORK, SHARES, batch.count // unit)
    if route.closure and batch.level == "reference":
        ratio = setup.work_rate(route, route.reference) / setup.work_rate(route, route.closure)
        most = min(most, _IDLE_SHARE * ratio * batch.count / LANES)
    parts = max(int(most), 1)
    edges = batch.first + unit * (np.arange(parts + 1) * (batch.count // unit) // parts)
    return [replace(batch, first=a, count=b - a) for a, b in pairwise(edges.tolist())]


def side_by_side(level: Level) -> int:
    """The paths that a level runs for the price of one."""
    return 1 if level == "reference" else LANES
