"""The filter of some cells, with all that it would choose anew at each point chosen once.

That is its grid, its lattices and how far it follows the tails of the start. The log-likelihoods
are then smooth in the parameters, and a call repeats little.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...filters.framing import with_stops
from ...filters.protocol import FastLikelihood
from ...filters.registry import FILTERS
from ...initial.distribution import Start, initial_distribution, started
from ...initial.drawing import rows_of
from ...initial.tables import START_WORK, TooLargeError
from ...model.distributions import NODES, REACH, REACHES
from ...model.origins import with_followers
from ...model.signals import units_of
from ...model.values import as_arrays, check_signs, resolve
from ...observation.observers import Observer
from ...simulation import status
from ...simulation.request import Factor, Paths, current_stop
from ...simulation.trial import try_out
from ...system.reaction_system import ReactionSystem
from ...system.time.timing import timing_of
from ..records.job import RecordJob, recorded_paths
from ..records.starts import filter_cells, first_counts, reaching

_IMPOSSIBLE = status.IMPOSSIBLE_RECORD, status.INVALID_MEASUREMENT
#: The share of the least patience that solving for the start may always take (empirical).
_START_SHARE = 0.05


@dataclass(frozen=True)
class Level:
    """The nodes of each hidden continuous parameter, and the reach of the start's tails."""

    nodes: int = 0
    reach: float = REACHES[0]


@dataclass(frozen=True)
class Patience:
    """A call may take `overrun` times its work at the reference, between `least` and `most`."""

    overrun: float
    least: float
    most: float = np.inf

    def limit(self, usual: float) -> float:
        return min(max(self.overrun * usual, self.least), self.most)


@dataclass(frozen=True)
class _LaterStart:
    """An `Origin` that is worked out only if it is asked."""

    net: ReactionSystem
    point: Mapping[str, float]
    nodes: int

    @cached_property
    def start(self) -> Start:
        return Start(initial_distribution(self.net, self.point), self.nodes)

    def counts(self, seed: int, samples: np.ndarray) -> np.ndarray:
        return self.start.counts(seed, samples)

    def factors(self, observer: Observer, counts: np.ndarray) -> list[Factor]:
        return self.start.factors(observer, counts)


def logs_of(logs: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """With minus infinity where a cell is impossible, and NaN where its filter failed."""
    return np.select([np.isin(codes, _IMPOSSIBLE), codes != status.OK], [-np.inf, np.nan], logs)


class FrozenCells:
    """Some cells that set their parameters alike. The `free` names vary from these `values`."""

    def __init__(
        self,
        job: RecordJob,
        values: np.ndarray,
        cells: np.ndarray,
        free: tuple[str, ...],
        level: Level,
        shortcuts: bool,
        patience: Patience,
    ) -> None:
        job = replace(reaching(job, level.reach), nodes=level.nodes)
        net = job.net
        self.cells = cells
        self.patience = patience
        self.tails = {} if level.reach == REACHES[0] else {REACH: level.reach}
        paths, self.firsts, _ = recorded_paths(job, values, cells, current_stop())
        self.paths = replace(paths, point={**paths.point, **self.tails})
        units = (units_of(signal.name) for signal in net.units if signal.continuous)
        self.values = dict(zip(job.names, values, strict=True)) | {x: paths.point[x] for x in units}
        varying = with_followers(net, free)
        #: Whether the schedule sets observed counts, so that the record's events depend on it.
        self.rereads = not self.firsts.keys().isdisjoint(timing_of(net).resets)
        #: Whether the first counts depend on the point.
        self.restarts = not varying.isdisjoint(net.moving)
        paths, possible = self._started(job, self.paths)
        self.job = replace(job, typical=try_out(paths))
        #: The work of solving for the start, unless that is sampled or there is none.
        self.start_work: float | None = None
        if net.stationary and not (start := initial_distribution(net, self.paths.point)).sampled:
            self.start_work = start.solving_work
        self.shortcut: FastLikelihood | None = None
        if shortcuts and possible and not self.rereads and not (self.restarts and self.firsts):
            task = self.job.task(paths)
            self.stopping = with_stops(task, paths.frames)[0] if paths.frames else paths
            task = replace(task, paths=self.stopping)
            self.shortcut = FILTERS[str(job.method)].likelihood(task, sorted(varying))

    def _started(self, job: RecordJob, paths: Paths) -> tuple[Paths, bool]:
        """The paths with their first counts, and whether all of those can be."""
        counts, possible = first_counts(job, paths, self.firsts)
        if job.has_random_start:
            distribution = initial_distribution(job.net, paths.point)
            return started(paths, distribution, counts, job.nodes or 1), bool(possible.all())
        starts = rows_of(counts, job.net.dynamic, len(self.cells))
        return replace(paths, starts=starts), bool(possible.all())

    def __call__(self, changed: Mapping[str, float]) -> np.ndarray:
        """Each cell's log-likelihood. Raises `ModelError` at values that the model cannot have."""
        net = self.job.net
        patience = self.patience
        numbers = resolve(net, as_arrays(self.values | dict(changed)))
        check_signs(net, numbers)
        point = {name: float(x[0]) for name, x in numbers.items()} | self.tails
        if self.start_work is not None:
            point[START_WORK] = max(
                patience.overrun * self.start_work, _START_SHARE * patience.least
            )
        try:
            return self._at(point)
        except TooLargeError:
            return np.full(len(self.cells), np.nan)

    def _at(self, point: dict[str, float]) -> np.ndarray:
        job = self.job
        net = self.job.net
        paths = replace(self.paths, point=point, stop=current_stop())
        if self.shortcut:
            nodes = job.nodes or 1
            stopping = replace(
                self.stopping,
                point=point | {NODES: float(nodes)} if NODES in point else point,
                origin=_LaterStart(net, point, nodes) if job.has_random_start else None,
                starts=self._started(job, paths)[0].starts
                if self.restarts
                else self.stopping.starts,
                stop=paths.stop,
            )
            logs = self.shortcut(stopping, self.patience.limit(self.work))
            if logs is not None:
                return logs
        cells = len(self.cells)
        return self._in_full(paths, self.patience.limit(cells * self._works.max()) / cells)

    @property
    def work(self) -> float:
        """That of a call at the reference. It is infinite if it passes the most patience."""
        return self.shortcut.work if self.shortcut else float(self._works.sum())

    @cached_property
    def _works(self) -> np.ndarray:
        """Each cell's at the reference, without any shortcut."""
        paths = replace(self.paths, stop=current_stop())
        job = replace(self.job, work_limit=self.patience.most / len(self.cells))
        outcome = filter_cells(job, paths, self.firsts)
        paths.stop.check()
        is_too_expensive = np.isin(outcome.status, (status.STEP_LIMIT, status.GRID_LIMIT))
        return np.where(is_too_expensive, np.inf, outcome.work)

    def _in_full(self, paths: Paths, work_limit: float) -> np.ndarray:
        job = replace(self.job, work_limit=work_limit)
        if self.rereads:
            values = np.array([paths.point[name] for name in job.names])
            reread, _, until = recorded_paths(job, values, self.cells, paths.stop)
            paths = replace(paths, events=reread.events)
            if (until < np.inf).any():
                return np.full(len(self.cells), -np.inf)
        outcome = filter_cells(job, paths, self.firsts)
        paths.stop.check()
        return logs_of(outcome.records[0, :, 0], outcome.status)
