"""A record's log-likelihood as a plain function of some parameters.

It is that of `filter_record`, set up once at a *reference* point. Each call checks how finely
random starts and continuous signals are resolved, and refines that until it holds. A fit keeps one
`Resolution` while it searches, and makes the same check where it matters.
"""

import threading
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, lru_cache, partial
from itertools import takewhile

import numpy as np
from numpy.typing import ArrayLike

from ...errors import FailedSampleWarning, ModelError, warn_at_call
from ...estimators.filter_errors import LIKELIHOOD_LIMIT
from ...filters import registry
from ...filters.choice import KNOB_STEP, LATTICES
from ...initial.distribution import initial_distribution
from ...model.distributions import REACHES
from ...model.values import as_arrays, as_numbers, check_signs, resolve
from ...refinement import refine, refine_each
from ...simulation.request import current_stop
from ...theory.forecast import forecast
from ..records.job import MOST_SHARED, RecordJob, by_condition, with_own_nodes
from ..records.starts import cuts_tails, lists_alike
from .frozen import FrozenCells, Level, Patience, logs_of

#: The factors on the units of continuous signals. The first only checks the usual one.
REFINEMENTS = (1 / KNOB_STEP, *LATTICES)
#: Each finer lattice of a random parameter also reaches this much further (empirical).
_FURTHER = 0.5
#: The change between two levels that is accepted in a cell's log-likelihood. The finer one's error
#: is then too small to show in a gradient (empirical).
_SETTLED = 1e-3
#: The share of the cells that go on the lower of two levels (empirical).
_USUAL_SHARE = 0.8
#: The work of a call for each set of conditions, beside the filter's own (empirical).
_CALL_WORK = 5e5
#: A filter is not even tried if it is expected to take so many times too much work (empirical).
_MISJUDGED = 10
#: The groups of cells that are kept set up, for each set of conditions (empirical).
_KEPT = 32
#: Far from the reference, a call may still take about half a minute (empirical).
_PATIENCE = Patience(overrun=100.0, least=3e10)
_FAILED = (
    "The filter failed at some values, where the log-likelihood is given as minus infinity. "
    "filter_record says more there."
)


@dataclass(frozen=True)
class Resolution:
    """The factor on the units of each continuous signal, and the number of each cell's `Level`."""

    refinement: float
    levels: np.ndarray

    def joined(self, other: "Resolution") -> "Resolution":
        """One that is as fine as both."""
        refinement = max(self.refinement, other.refinement)
        return Resolution(refinement, np.maximum(self.levels, other.levels))


@dataclass(frozen=True)
class Likelihood:
    """Call it with a value for each of the `names`, to get the record's summed log-likelihood."""

    job: RecordJob
    #: The value of each of the job's names at the reference.
    reference: np.ndarray
    cells: np.ndarray
    names: tuple[str, ...]
    #: A call fails if it would take more work than this allows.
    patience: Patience = _PATIENCE
    #: Whether the filter may take its own faster way.
    shortcuts: bool = True
    _local: threading.local = field(default_factory=threading.local, init=False, compare=False)

    @property
    def method(self) -> str:
        return str(self.job.method)

    @property
    def is_noisy(self) -> bool:
        """Whether it has no useful gradient."""
        return registry.FILTERS[self.method].smooth_settings is None

    def __repr__(self) -> str:
        return f"<log-likelihood of {', '.join(self.names)}, by method={self.method!r}>"

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Likelihood, tuple(getattr(self, x.name) for x in fields(self) if x.init)

    def all_values(self, values: np.ndarray) -> np.ndarray:
        """Those of all the job's names."""
        every = self.reference.copy()
        every[[self.job.names.index(name) for name in self.names]] = values
        return every

    @cached_property
    def _bare_job(self) -> RecordJob:
        """The job that gives only the last log-likelihood."""
        is_reference = self.method == registry.with_role("reference")
        return replace(self.job, audited=is_reference, species=(), times=self.job.times[-1:])

    @cached_property
    def _smooth_job(self) -> RecordJob:
        settings = registry.FILTERS[self.method].smooth_settings or {}
        return replace(self._bare_job, settings={**self.job.settings, **settings})

    @cached_property
    def _conditions(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return by_condition(self.job, self.reference, self.cells)

    @cached_property
    def levels(self) -> list[Level | None]:
        """Ever finer ones. At None, a cell has nodes of its own."""
        job = self._bare_job
        paths = job.paths(self.reference, np.arange(0), current_stop())
        if not cuts_tails(job, paths):
            return [Level(job.shared_lattices()[0] if job.varied() else 0)]
        if not job.varied():
            reaches = takewhile(partial(lists_alike, paths), REACHES)
            return [Level(0, reach) for reach in reaches]
        most = initial_distribution(job.net, paths.point).most_nodes
        sizes = [
            x for x in job.shared_lattices() if x <= most and x ** len(job.varied()) <= MOST_SHARED
        ]
        return [*(Level(x, REACHES[0] + _FURTHER * i) for i, x in enumerate(sizes)), None]

    @cached_property
    def _refines_signals(self) -> bool:
        """No lattice matters to Kalman's filter, and noise would hide what a finer one changes."""
        is_kalman = registry.FILTERS[self.method].exact_with(self._bare_job.problem()) is not None
        return any(x.continuous for x in self.job.net.units) and not is_kalman and not self.is_noisy

    @property
    def first_resolution(self) -> Resolution:
        """One that usually holds."""
        level = min(int(bool(self.job.varied())), len(self.levels) - 1)
        return Resolution(self.job.refinement, np.full(len(self.cells), level))

    def in_two_tiers(self, resolution: Resolution) -> Resolution:
        """One that is as fine, with few different levels, since each of those is a run."""
        levels = np.minimum(resolution.levels, len(self.levels) - 1)
        is_shared = np.array([bool(x) for x in self.levels])[levels]
        if is_shared.any():
            usual = np.quantile(levels[is_shared], _USUAL_SHARE, method="higher")
            tiers = np.where(levels <= usual, usual, levels[is_shared].max())
            levels = np.where(is_shared, tiers, levels)
        return replace(resolution, levels=levels)

    def _frozen(
        self, condition: int, positions: np.ndarray, refinement: float, level: Level
    ) -> FrozenCells:
        def make(condition: int, key: bytes, refinement: float, level: Level) -> FrozenCells:
            job = replace(self._smooth_job, refinement=refinement)
            cells = self.cells[np.frombuffer(key, positions.dtype)]
            values = self._conditions[condition][0]
            return FrozenCells(job, values, cells, self.names, level, self.shortcuts, self.patience)

        if not hasattr(self._local, "make"):
            self._local.make = lru_cache(_KEPT * len(self._conditions))(make)
        return self._local.make(condition, positions.tobytes(), refinement, level)

    def _on_own_nodes(self, values: np.ndarray, cells: np.ndarray, refinement: float) -> np.ndarray:
        job = replace(self._smooth_job, refinement=refinement, work_limit=self.patience.least)
        check_signs(job.net, resolve(job.net, as_arrays(dict(zip(job.names, values, strict=True)))))
        variables = with_own_nodes(job, values, cells, current_stop())
        return logs_of(variables["log_likelihood"][:, -1], variables["status"])

    def _logs(self, values: np.ndarray, resolution: Resolution, wanted: np.ndarray) -> np.ndarray:
        """Each `wanted` cell's log-likelihood, and 0 for the others."""
        changed = dict(zip(self.names, values, strict=True))
        levels = np.minimum(resolution.levels, len(self.levels) - 1)
        logs = np.zeros(len(self.cells))
        for condition, (reference, alike) in enumerate(self._conditions):
            alike = alike[wanted[alike]]
            for number in np.unique(levels[alike]):
                positions = alike[levels[alike] == number]
                if level := self.levels[number]:
                    frozen = self._frozen(condition, positions, resolution.refinement, level)
                    logs[positions] = frozen(changed)
                else:
                    point = np.array(
                        [changed.get(*x) for x in zip(self.job.names, reference, strict=True)]
                    )
                    logs[positions] = self._on_own_nodes(
                        point, self.cells[positions], resolution.refinement
                    )
        return logs

    def at(self, values: np.ndarray, resolution: Resolution) -> float:
        """Unchecked. It is minus infinity where the data are impossible, and NaN where it fails."""
        try:
            return _total(self._logs(values, resolution, np.ones(len(self.cells), bool)))
        except ModelError:
            return -np.inf

    def _with_settled_levels(
        self, values: np.ndarray, least: np.ndarray, refinement: float
    ) -> tuple[float, np.ndarray]:
        """The total, and for each cell the first level that agrees with the one before it.

        The errors of a lattice swing either way, so that two can agree by chance. The next level
        then has to agree as well.
        """
        last = len(self.levels) - 1
        needed = 2 if self._bare_job.varied() else 1
        is_self_checked = np.array([level is None or not last for level in self.levels])
        levels = np.clip(least - 1, 0, last)
        levels[is_self_checked[np.minimum(least, last)]] = last
        logs = self._logs(values, Resolution(refinement, levels), np.ones(len(levels), bool))
        agreements = np.zeros(len(levels), int)

        def attempt(_: Level | None, pending: np.ndarray) -> np.ndarray:
            has_finer = levels[pending] < last
            ended = pending[~has_finer]
            logs[ended[logs[ended] > -np.inf]] = np.nan
            cells = pending[has_finer]
            levels[cells] += 1
            wanted = np.isin(np.arange(len(levels)), cells)
            finer = self._logs(values, Resolution(refinement, levels), wanted)[cells]
            with np.errstate(invalid="ignore"):
                agrees = abs(finer - logs[cells]) <= _SETTLED
            agreements[cells] = np.where(agrees, agreements[cells] + 1, 0)
            logs[cells] = finer
            is_open = (agreements < needed) & ~is_self_checked[levels] & ~np.isnan(logs)
            return has_finer & is_open[pending]

        refine_each(self.levels, np.flatnonzero(~is_self_checked[levels]), attempt)
        is_spare = (agreements > 1) & ~is_self_checked[levels]
        return _total(logs), levels - is_spare

    def resolved(self, values: np.ndarray, least: Resolution) -> tuple[float, Resolution]:
        """As `at`, but checked; and the resolution that this took, which is at least some other."""
        with_levels = partial(self._with_settled_levels, values, least.levels)
        try:
            if not self._refines_signals:
                total, levels = with_levels(least.refinement)
                return total, Resolution(least.refinement, levels)
            refinements = [x for x in REFINEMENTS if KNOB_STEP * x >= least.refinement]
            refined = refine(refinements, with_levels, _same_total)
        except ModelError:
            return -np.inf, least
        total, levels = refined.result
        return total if refined.holds else np.nan, Resolution(refined.setting, levels)

    def as_filtered(self, values: np.ndarray, refinement: float) -> float:
        """What `filter_record` gives, with nothing kept from the reference."""
        job = replace(self._bare_job, refinement=refinement)
        variables = job.run_point(self.all_values(values), self.cells, current_stop(), [])
        return _total(logs_of(variables["log_likelihood"][:, -1], variables["status"]))

    def _expected_work(self, values: np.ndarray, cells: np.ndarray, refinement: float) -> float:
        """By the mean field, which may be far off. It is infinite if the filter refuses."""
        job = replace(self._smooth_job, refinement=refinement)
        point = job.paths(values, np.arange(0), current_stop()).point
        expected = forecast(job.net, as_arrays(point), job.times[-1])
        if job.refusal(expected):
            return np.inf
        stops = float(np.mean([len(x.times) + len(x.frame_times) for x in cells]))
        return job.cost(expected, stops).item() * len(cells)

    @property
    def is_refused(self) -> bool:
        """Whether its filter cannot take the model."""
        return self._expected_work(self.reference, self.cells[:1], self.job.refinement) == np.inf

    def work(self, resolution: Resolution) -> float:
        """That of `at`, at the reference. It is infinite if it passes the most patience."""
        shared = [x for x in self.levels[: resolution.levels.max() + 1] if x]
        total = 0.0
        for condition, (values, positions) in enumerate(self._conditions):
            work = self._expected_work(values, self.cells[positions], resolution.refinement)
            if shared and work < np.inf and not self.is_noisy:
                frozen = self._frozen(condition, positions, resolution.refinement, shared[-1])
                if frozen.shortcut or work < _MISJUDGED * self.patience.most:
                    work = frozen.work
            total += _CALL_WORK + work
            if total > self.patience.most:
                return np.inf
        return total

    def __call__(self, values: ArrayLike) -> float:
        numbers = as_numbers("values", values).reshape(-1)
        if len(numbers) != len(self.names):
            raise ValueError(f"Give one value for each of {', '.join(self.names)}, in that order.")
        total = self.resolved(numbers, self.first_resolution)[0]
        if np.isnan(total):
            warn_at_call(FailedSampleWarning(_FAILED))
            return -np.inf
        return total


def _total(logs: np.ndarray) -> float:
    """One impossible cell makes the record impossible, whatever else has failed."""
    return -np.inf if (logs == -np.inf).any() else float(logs.sum())


def _same_total(coarse: tuple[float, np.ndarray], fine: tuple[float, np.ndarray]) -> bool:
    """A lattice on which the filter fails needs no finer one."""
    return bool(np.isnan(fine[0]) or np.isclose(coarse[0], fine[0], 0, LIKELIHOOD_LIMIT))
