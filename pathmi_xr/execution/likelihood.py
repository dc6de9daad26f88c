"""A record's log-likelihood as a plain function of some parameters.

Whatever a filter would choose anew at each point, such as its grid or its lattice, is chosen once
at a *reference* point. So the function is smooth, and a call repeats little.
"""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..errors import FailedSampleWarning, ModelError, warn_at_call
from ..filters.framing import with_stops
from ..filters.parameter_quadrature import ACCEPTED
from ..filters.prior import lattice_nodes
from ..filters.registry import FILTERS, with_role
from ..initial.distribution import Start, initial_distribution, started
from ..initial.drawing import Columns, rows_of
from ..model.distributions import NODES
from ..model.origins import with_followers
from ..model.signals import units_of
from ..model.values import as_arrays, as_numbers, check_signs, resolve
from ..observation.observers import Observer
from ..simulation import status
from ..simulation.request import Factor, Paths, current_stop
from ..simulation.trial import try_out
from ..system.reaction_system import ReactionSystem
from ..system.timing import timing_of
from .job import Job
from .records import by_condition, first_counts, following_tails, recorded_paths

#: A cell may take so many times the work that it does at the reference, or so much (empirical).
_OVERRUN, _LEAST_WORK = 100.0, 2e9
#: The most nodes of a hidden continuous parameter (empirical).
_MOST_NODES = 150
_IMPOSSIBLE = status.IMPOSSIBLE_RECORD, status.INVALID_MEASUREMENT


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


class _Group:
    """The cells that set their parameters alike."""

    def __init__(
        self, job: Job, values: np.ndarray, cells: np.ndarray, free: tuple[str, ...]
    ) -> None:
        self.values, self.cells, self.free = dict(zip(job.names, values, strict=True)), cells, free
        self.job, method = job, FILTERS[str(job.method)]
        self.paths, self.firsts, _ = recorded_paths(job, values, cells, current_stop())
        self.values |= {
            x: self.paths.point[x]
            for x in (units_of(y.name) for y in job.net.units if y.continuous)
        }
        #: Whether the schedule sets observed counts, so that the record's events depend on it.
        self.rereads = not self.firsts.keys().isdisjoint(timing_of(job.net).resets)
        lattices = method.lattices if lattice_nodes(self.paths, job.problem().observers[0]) else ()
        before = np.nan
        for nodes in [x for x in lattices if x <= _MOST_NODES] or lattices[:1] or [0]:
            self._freeze(replace(job, nodes=nodes))
            value = self(dict[str, float](), []) if len(lattices) > 1 else np.nan
            if abs(value - before) < ACCEPTED:
                break
            before = value

    def _freeze(self, job: Job) -> None:
        counts, possible = first_counts(job, self.paths, self.firsts)
        paths = replace(self.paths, starts=rows_of(counts, job.net.dynamic, len(self.cells)))
        if job.has_random_start:
            paths = started(
                paths, initial_distribution(job.net, paths.point), counts, job.nodes or 1
            )
        self.job, self.fast = replace(job, typical=try_out(paths)), None
        task, varying = self.job.task(paths), with_followers(job.net, self.free)
        if (
            possible.all()
            and not self.rereads
            and varying.isdisjoint(job.net.moving) | (not self.firsts)
        ):
            self.stopping = with_stops(task, paths.frames)[0] if paths.frames else paths
            self.restarts = not varying.isdisjoint(job.net.moving)
            self.fast = FILTERS[str(job.method)].likelihood(
                replace(task, paths=self.stopping), sorted(varying)
            )

    def __call__(self, changed: Mapping[str, float], failures: list[int]) -> float:
        """The statuses of any cells that fail are added to `failures`."""
        job, net, stop = self.job, self.job.net, current_stop()
        numbers = resolve(net, as_arrays(self.values | dict(changed)))
        check_signs(net, numbers)
        point = {name: float(x[0]) for name, x in numbers.items()}
        if self.fast:
            own = point | {NODES: float(job.nodes or 1)} if NODES in point else point
            origin = _LaterStart(net, point, job.nodes or 1) if job.has_random_start else None
            paths = replace(self.stopping, point=own, origin=origin, stop=stop)
            if self.restarts:
                paths = replace(paths, starts=self._starts(replace(self.paths, point=point)))
            if not np.isnan(value := self.fast(paths)):
                return value
        return self._in_full(replace(self.paths, point=point, stop=stop), failures)

    def _starts(self, paths: Paths) -> np.ndarray:
        counts: Columns = first_counts(self.job, paths, self.firsts)[0]
        if self.job.has_random_start:
            start = initial_distribution(paths.net, paths.point)
            counts = start.with_nodes(counts, self.job.nodes or 1)
        return rows_of(counts, paths.net.dynamic, len(self.cells))

    def _in_full(self, paths: Paths, failures: list[int]) -> float:
        if self.rereads:
            values = np.array([paths.point[name] for name in self.job.names])
            own, _, until = recorded_paths(self.job, values, self.cells, paths.stop)
            paths = replace(paths, events=own.events)
            if (until < np.inf).any():
                return -np.inf
        outcome = following_tails(self.job, paths, self.firsts, [])
        paths.stop.check()
        if not outcome.status.any():
            if self.job.work_limit == np.inf:
                limit = max(_OVERRUN * outcome.work.max(), _LEAST_WORK)
                self.job = (
                    replace(self.job, work_limit=limit)
                    if paths.point == self.paths.point
                    else self.job
                )
            return float(outcome.records[0, :, 0].sum())
        failures += [] if np.isin(outcome.status, _IMPOSSIBLE).any() else [outcome.status.max()]
        return -np.inf


@dataclass
class Likelihood:
    """Call it with a value for each of the `names`, to get the record's summed log-likelihood."""

    job: Job
    #: The value of each of the job's names at the reference.
    reference: np.ndarray
    cells: np.ndarray
    names: tuple[str, ...]
    _local: threading.local = field(default_factory=threading.local, init=False, compare=False)

    @property
    def method(self) -> str:
        return str(self.job.method)

    @property
    def rough(self) -> bool:
        """Whether it has noise, and so no useful slope."""
        return FILTERS[self.method].smooth_settings is None

    def __repr__(self) -> str:
        return f"<log-likelihood of {', '.join(self.names)}, by method={self.method!r}>"

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Likelihood, (self.job, self.reference, self.cells, self.names)

    def values(self, own: np.ndarray) -> np.ndarray:
        """Those of all the job's names."""
        values = self.reference.copy()
        values[[self.job.names.index(name) for name in self.names]] = own
        return values

    def around(self, values: np.ndarray, **changes: object) -> "Likelihood":
        """The same function with another reference, and any changes to its job."""
        return Likelihood(replace(self.job, **changes), self.values(values), self.cells, self.names)  # type: ignore[arg-type]

    def _groups(self) -> list[_Group]:
        if not hasattr(self._local, "groups"):
            settings = {**self.job.settings, **(FILTERS[self.method].smooth_settings or {})}
            audited = self.method == with_role("reference")
            job = replace(
                self.job, settings=settings, audited=audited, species=(), times=self.job.times[-1:]
            )
            groups = by_condition(job, self.reference, self.cells)
            self._local.groups = [_Group(job, x, self.cells[own], self.names) for x, own in groups]
            for group in (x for x in self._local.groups if self.rough):
                group({}, [])  # this sets its limit on work
        return self._local.groups

    def quietly(self, values: np.ndarray, failures: list[int]) -> float:
        """The log-likelihood. Where a filter fails it is minus infinity, with its status noted."""
        changed, total, groups = dict(zip(self.names, values, strict=True)), 0.0, self._groups()
        try:
            for group in groups:
                total += group(changed, failures) if total > -np.inf else 0.0
        except ModelError:
            return -np.inf
        return total

    def __call__(self, values: ArrayLike) -> float:
        numbers, failures = as_numbers("values", values).reshape(-1), list[int]()
        if len(numbers) != len(self.names):
            raise ValueError(f"Give one value for each of {', '.join(self.names)}, in that order.")
        value = self.quietly(numbers, failures)
        for code in failures:
            message = (
                f"The filter failed with {status.MEANINGS[code]} at some values, where the "
                "log-likelihood is given as minus infinity. filter_record says more there."
            )
            warn_at_call(FailedSampleWarning(message))
        return value
