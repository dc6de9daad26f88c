"""The job of `filter_record`, and what it does with some cells at one point."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...errors import FailedSampleWarning, RecordWarning
from ...filters.parameter_quadrature import run_from
from ...filters.protocol import Filter
from ...filters.registry import FILTERS, advise, with_role
from ...initial.distribution import initial_distribution
from ...initial.drawing import Columns, distinct, members
from ...observation.frames import after_steps
from ...simulation import status
from ...simulation.recorded import recorded_events, recorded_frames
from ...simulation.request import Outcome, Paths, Stop
from ..paths.alerts import alerts_about, alerts_about_start, doubts_about
from ..paths.beliefs import BeliefJob
from ..paths.filtered import give_up
from .cell_mixtures import on_own_nodes
from .starts import following_tails, is_unresolved, of_cells

#: The most nodes that a record's cells share, for all their random parameters (empirical).
MOST_SHARED = 1500
#: The limits of the reference filter, on a cell that another one calls impossible.
_SECOND_OPINION = {"max_cells": 100_000}
_IN_A_TAIL = (
    "The record lies so far in a tail of the start's distribution that the filter cannot hold it "
    "all, and its log-likelihood may be too low. Widen that distribution."
)
_UNRESOLVED = (
    "Some cells are NaN, with status 11, since the integral over their random parameters did not "
    "converge. Make fewer parameters random, write smoother formulas of them, or use choice() with "
    "a few values."
)


@dataclass(frozen=True, kw_only=True)
class RecordJob(BeliefJob):
    """Its samples are the `Recording`s of so many `cells`."""

    cells: int
    scored: bool = True
    #: The parameters that each cell sets for itself.
    conditions: tuple[str, ...] = ()
    #: The nodes of a hidden continuous parameter, if they are not to be refined.
    nodes: int = 0

    def shared_lattices(self) -> tuple[int, ...]:
        """The sizes of lattice on which the cells are filtered together.

        A cell that none of them resolves gets nodes of its own.
        """
        sizes = FILTERS[str(self.method)].lattices
        return sizes[:2] + tuple(x for x in sizes[2:] if x ** len(self.varied()) <= MOST_SHARED)

    def run_from(self, method: Filter, paths: Paths, draws: Columns) -> Outcome:
        method = replace(method, lattices=(self.nodes,) if self.nodes else self.shared_lattices())
        return run_from(
            method, self.task(paths), initial_distribution(self.net, paths.point), draws
        )

    def unfiltered(
        self, values: np.ndarray, samples: np.ndarray, stop: Stop
    ) -> tuple[Paths, Outcome]:
        paths = self.started_paths(values, np.arange(0), stop)
        return paths, Outcome.empty(replace(paths, samples=samples), 0)

    def run_point(
        self, values: np.ndarray, samples: np.ndarray, stop: Stop, alerts: list[Warning]
    ) -> Columns:
        groups = by_condition(self, values, samples)
        parts = [_run_alike(self, point, samples[cells], stop, alerts) for point, cells in groups]
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.concatenate([cells for _, cells in groups]))
        axes = {name: dims.index("sample") for name, dims in self.variables().items()}
        return {
            name: np.concatenate([part[name] for part in parts], axis).take(order, axis)
            for name, axis in axes.items()
        }


def _overruled(job: RecordJob, paths: Paths, firsts: Columns, outcome: Outcome) -> np.ndarray:
    """The cells that an approximate filter calls impossible, and the reference filter does not."""
    doubted = np.flatnonzero(outcome.status == status.IMPOSSIBLE_RECORD)
    if job.method == (reference := with_role("reference")) or job.max_work or not len(doubted):
        return doubted[:0]
    job = replace(job, method=reference, settings={**job.settings, **_SECOND_OPINION})
    second, _ = following_tails(job, paths.select(doubted), of_cells(firsts, doubted))
    return doubted[second.status == status.OK]


def by_condition(
    job: RecordJob, values: np.ndarray, samples: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The cells that set their parameters alike: the values of their point, and their positions."""
    cases, labels = distinct(np.array([x.conditions for x in samples]).reshape(len(samples), -1))
    points = np.tile(values, (len(cases), 1))
    points[:, [job.names.index(name) for name in job.conditions]] = cases
    return list(zip(points, members(labels), strict=True))


def recorded_paths(
    job: RecordJob, values: np.ndarray, samples: np.ndarray, stop: Stop
) -> tuple[Paths, Columns, np.ndarray]:
    """Some cells' paths, their first counts, and the time from which each defies the schedule."""
    paths = job.paths(values, np.array([x.number for x in samples]), stop)
    observer = job.problem().observers[0]
    counted = tuple(name for name in job.observed if name not in job.measurements)
    firsts = dict(zip(counted, np.array([x.counts[0] for x in samples]).T, strict=True))
    events, until = recorded_events(
        job.net, paths.point, observer, counted, [*samples], job.times[-1]
    )
    outputs = np.minimum(np.searchsorted(job.times, events.ends) + 1, len(job.times))
    moved = partial(after_steps, job.net, paths.point, horizon=job.times[-1])
    events = replace(events, ends=np.where(until < np.inf, events.ends, moved(events.ends)))
    frames = None
    if job.measurements:
        frames = recorded_frames([*samples], job.measurements, job.observed)
        frames = replace(frames, times=moved(frames.times))
    return replace(paths, events=events, outputs=outputs, frames=frames), firsts, until


def _run_alike(
    job: RecordJob, values: np.ndarray, samples: np.ndarray, stop: Stop, alerts: list[Warning]
) -> Columns:
    """A cell whose random parameters no shared lattice resolves gets nodes of its own."""
    variables, unresolved = _on_shared_lattices(job, values, samples, stop, alerts)
    if unresolved.any():
        mixed = with_own_nodes(job, values, samples[unresolved], stop)
        for name, dims in job.variables().items():
            np.moveaxis(variables[name], dims.index("sample"), 0)[unresolved] = mixed[name]
        if (mixed["status"] == status.UNCHECKED_FILTER).any():
            alerts.append(FailedSampleWarning(_UNRESOLVED))
    return variables


def with_own_nodes(job: RecordJob, values: np.ndarray, samples: np.ndarray, stop: Stop) -> Columns:
    """The variables of some cells that set their parameters alike, with the axis of those first."""

    def run(job: RecordJob, copies: np.ndarray) -> Columns:
        return _on_shared_lattices(job, values, copies, stop, [])[0]

    return on_own_nodes(job, job.paths(values, np.arange(0), stop).point, samples, run)


def _on_shared_lattices(
    job: RecordJob, values: np.ndarray, samples: np.ndarray, stop: Stop, alerts: list[Warning]
) -> tuple[Columns, np.ndarray]:
    """The variables, and the cells for which those are not resolved."""
    paths, firsts, until = recorded_paths(job, values, samples, stop)
    net = job.net
    times = job.times
    events = paths.events
    outputs = paths.outputs
    assert events is not None and outputs is not None
    if job.has_random_start:
        alerts += alerts_about_start(initial_distribution(net, paths.point), True, 0.0)
    outcome, in_tail = following_tails(job, paths, firsts)
    unresolved = np.zeros(len(samples), bool)
    if job.varied() and len(job.shared_lattices()) > 1:
        unresolved = in_tail | is_unresolved(outcome)
        outcome.diagnostics.setdefault("quadrature_error", np.zeros(len(samples)))[unresolved] = 0.0
    elif in_tail.any():
        if job.max_work:
            give_up(outcome, in_tail)
        alerts.append(RecordWarning(_IN_A_TAIL))
    outcome.status[_overruled(job, paths, firsts, outcome)] = status.FILTER_LOST
    contradicted = (outcome.status == status.OK) & (until <= times[-1])
    outcome.status[contradicted] = status.IMPOSSIBLE_RECORD
    outcome.reached = np.minimum(outcome.reached, np.searchsorted(times, until))
    alerts += alerts_about(
        replace(paths, samples=np.array([x.label for x in samples])),
        outcome,
        job.filter(),
        job.settings,
    )
    alerts += _misfits(job, outcome)

    variables = job.read(paths, outcome, {})
    variables["counts"][[job.species.index(name) for name in job.filtered()]] = np.nan
    likelihood = variables["log_likelihood"]
    late = np.arange(len(times)) >= outcome.reached[:, None]
    last = likelihood[np.arange(len(samples)), outputs - 1]
    rest = np.select(
        [outcome.status == status.IMPOSSIBLE_RECORD, outcome.status != 0], [-np.inf, np.nan], last
    )
    likelihood = np.where(late, rest[:, None], likelihood)
    outcome.reached = np.minimum(outcome.reached, np.searchsorted(times, events.ends, "right"))
    variables = job.finished(variables, outcome, alerts) | {"log_likelihood": likelihood}
    if net.stationary:
        variables["start_burn_in"] = np.full(
            len(samples), initial_distribution(net, paths.point).burn_in
        )
    return variables, unresolved


def _misfits(job: RecordJob, outcome: Outcome) -> list[Warning]:
    """What a filter says when it doubts any cell, or finds one too unlike its own paths."""
    method = job.filter()
    fine = outcome.status == status.OK
    doubts = doubts_about(outcome, method, np.max) if method and not job.max_work else []
    if method and fine.any():
        for diagnostic in method.diagnostics:
            if not diagnostic.misfit:
                continue
            if (outcome.diagnostics[diagnostic.name][fine] < diagnostic.least).any():
                doubts.append(method.warning(advise(diagnostic.misfit)))
    return doubts
