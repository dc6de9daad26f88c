"""What a task does with the samples of a record, at one point."""

from dataclasses import replace
from functools import partial
from itertools import takewhile

import numpy as np

from ...errors import FailedSampleWarning, RecordWarning
from ...filters.confirmation import confirm
from ...filters.parameter_quadrature import ACCEPTED, allowed_change
from ...filters.registry import FILTERS, advise, with_role
from ...initial.distribution import initial_distribution
from ...initial.drawing import Columns, distinct, members, rows_of
from ...model.distributions import REACH, REACHES, narrowing
from ...observation.frames import after_steps
from ...simulation import status
from ...simulation.recorded import other_starts, recorded_events, recorded_frames, with_dependents
from ...simulation.request import Outcome, Paths, Stop
from ..paths.alerts import alerts_about, alerts_about_start, doubts_about
from ..paths.job import Job, fail
from ..paths.variables import finished, species_variables
from .cell_mixtures import on_own_nodes

#: The probability beyond the first of `REACHES` (derived).
_LEFT_OUT = 3e-7
#: What a tail adds counts so many times as much as other changes, since it adds up over the cells
#: (empirical).
_ONE_SIDED = 5.0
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


def first_counts(job: Job, paths: Paths, firsts: Columns) -> tuple[Columns, np.ndarray]:
    """All counts at time 0, of which the hidden are only a reference; and which cells can be."""
    net = job.net
    size = len(paths.samples)
    observer = job.problem().observers[0]
    counts = {name: np.full(size, paths.point[name]) for name in net.dynamic}
    barred = other_starts(net, paths.point, firsts, job.names)[1]
    possible = ~np.any([np.zeros(size, bool), *barred.values()], axis=0)
    if job.has_random_start:
        start = initial_distribution(net, paths.point)
        counts = {x: y.repeat(size) for x, y in start.draw(0, np.arange(1)).items()}
        possible &= start.allows(counts | firsts, observer)
    return with_dependents(observer, paths.point, counts | firsts), possible


def filter_cells(job: Job, paths: Paths, firsts: Columns) -> Outcome:
    """Filter some cells from their first counts."""
    (counts, possible) = first_counts(job, paths, firsts)
    net = job.net
    size = len(paths.samples)
    paths = replace(paths, starts=rows_of(counts, net.dynamic, size))
    chosen = np.flatnonzero(possible)
    draws = {name: x[chosen] for name, x in counts.items()} if job.has_random_start else None
    if possible.all():
        return job.run(paths, draws)
    outcome = Outcome.empty(paths, job.readout().rows.end)
    outcome.status[:] = status.IMPOSSIBLE_RECORD
    if possible.any():
        outcome.put(chosen, job.run(paths.select(chosen), draws))
    return outcome


def reaching(job: Job, reach: float) -> Job:
    """The job with the settings that keep a start's tails, out to some `REACH`."""
    far_out = FILTERS[str(job.method)].far_out
    if not far_out or reach == REACHES[0]:
        return job
    settings = far_out(job.settings, _LEFT_OUT * narrowing({REACH: reach}))
    return replace(job, settings={**job.settings, **settings})


def cuts_tails(job: Job, paths: Paths) -> bool:
    """Whether its filter leaves out tails of the start, and could take in more of them."""
    if not job.has_random_start or not FILTERS[str(job.method)].far_out:
        return False
    return initial_distribution(job.net, paths.point).has_tails(job.problem().observers[0])


def lists_alike(paths: Paths, reach: float) -> bool:
    """Whether all that is listed of a start is still listed with tails of some reach."""
    usual = initial_distribution(paths.net, paths.point)
    return initial_distribution(paths.net, {**paths.point, REACH: reach}).sampled == usual.sampled


def following_tails(job: Job, paths: Paths, firsts: Columns) -> tuple[Outcome, np.ndarray]:
    """Filter with ever more of the start's tails, until that no longer changes the likelihood.

    A filter cuts those tails off, and a record may lie in one. Also gives the cells whose
    likelihood was still changing at the end.
    """
    outcome = filter_cells(job, paths, firsts)
    if not cuts_tails(job, paths):
        return outcome, np.zeros(len(paths.samples), bool)

    def run_wider(reach: float, pending: np.ndarray) -> Outcome:
        wider = replace(paths.select(pending), point={**paths.point, REACH: reach})
        return filter_cells(reaching(job, reach), wider, _cells(firsts, pending))

    def differs(narrow: Outcome, wide: Outcome) -> np.ndarray:
        reached = np.arange(len(job.times)) < np.minimum(wide.reached, narrow.reached)[:, None]
        gains = np.where(reached, wide.records[0] - narrow.records[0], 0.0)
        change = np.maximum(-gains, _ONE_SIDED * gains).max(axis=1)
        return (change > allowed_change(wide.events)) & ~_is_unresolved(wide)

    reaches = takewhile(partial(lists_alike, paths), REACHES[1:])
    wanted = ~_is_unresolved(outcome)
    return outcome, confirm(outcome, reaches, run_wider, differs, wanted).unconfirmed


def _is_unresolved(outcome: Outcome) -> np.ndarray:
    """Whether a cell's posterior is too sharp for its lattice, so that a wider one is of no use."""
    return outcome.diagnostics.get("quadrature_error", np.zeros(len(outcome.status))) > ACCEPTED


def _cells(columns: Columns, positions: np.ndarray) -> Columns:
    return {name: values[positions] for name, values in columns.items()}


def _overruled(job: Job, paths: Paths, firsts: Columns, outcome: Outcome) -> np.ndarray:
    """The cells that an approximate filter calls impossible, and the reference filter does not."""
    doubted = np.flatnonzero(outcome.status == status.IMPOSSIBLE_RECORD)
    if job.method == (reference := with_role("reference")) or job.max_work or not len(doubted):
        return doubted[:0]
    job = replace(job, method=reference, settings={**job.settings, **_SECOND_OPINION})
    second, _ = following_tails(job, paths.select(doubted), _cells(firsts, doubted))
    return doubted[second.status == status.OK]


def run_recorded(
    job: Job, values: np.ndarray, samples: np.ndarray, stop: Stop, alerts: list[Warning]
) -> Columns:
    """The `PointRunner` for an array of `Recording`s."""
    groups = by_condition(job, values, samples)
    parts = [_run_alike(job, own, samples[positions], stop, alerts) for own, positions in groups]
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate([x for _, x in groups]))
    axes = {name: dims.index("sample") for name, dims in job.variables().items()}
    return {
        name: np.concatenate([x[name] for x in parts], axis).take(order, axis)
        for name, axis in axes.items()
    }


def by_condition(
    job: Job, values: np.ndarray, samples: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The cells that set their parameters alike: the values of their point, and their positions."""
    cases, labels = distinct(np.array([x.conditions for x in samples]).reshape(len(samples), -1))
    points = np.tile(values, (len(cases), 1))
    points[:, [job.names.index(name) for name in job.conditions]] = cases
    return list(zip(points, members(labels), strict=True))


def recorded_paths(
    job: Job, values: np.ndarray, samples: np.ndarray, stop: Stop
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
    job: Job, values: np.ndarray, samples: np.ndarray, stop: Stop, alerts: list[Warning]
) -> Columns:
    """A cell whose random parameters no shared lattice resolves gets nodes of its own."""
    variables, unresolved = _on_shared_lattices(job, values, samples, stop, alerts)
    if unresolved.any():
        own = with_own_nodes(job, values, samples[unresolved], stop)
        for name, dims in job.variables().items():
            np.moveaxis(variables[name], dims.index("sample"), 0)[unresolved] = own[name]
        if (own["status"] == status.UNCHECKED_FILTER).any():
            alerts.append(FailedSampleWarning(_UNRESOLVED))
    return variables


def with_own_nodes(job: Job, values: np.ndarray, samples: np.ndarray, stop: Stop) -> Columns:
    """The variables of some cells that set their parameters alike, with the axis of those first."""

    def run(job: Job, copies: np.ndarray) -> Columns:
        return _on_shared_lattices(job, values, copies, stop, [])[0]

    return on_own_nodes(job, job.paths(values, np.arange(0), stop).point, samples, run)


def _on_shared_lattices(
    job: Job, values: np.ndarray, samples: np.ndarray, stop: Stop, alerts: list[Warning]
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
        unresolved = in_tail | _is_unresolved(outcome)
        outcome.diagnostics.setdefault("quadrature_error", np.zeros(len(samples)))[unresolved] = 0.0
    elif in_tail.any():
        if job.max_work:
            fail(outcome, in_tail)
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

    variables = species_variables(job, paths, outcome)
    variables["counts"][[job.species.index(name) for name in job.filtered()]] = np.nan
    likelihood = variables["log_likelihood"]
    late = np.arange(len(times)) >= outcome.reached[:, None]
    last = likelihood[np.arange(len(samples)), outputs - 1]
    rest = np.select(
        [outcome.status == status.IMPOSSIBLE_RECORD, outcome.status != 0], [-np.inf, np.nan], last
    )
    likelihood = np.where(late, rest[:, None], likelihood)
    outcome.reached = np.minimum(outcome.reached, np.searchsorted(times, events.ends, "right"))
    variables = finished(job, variables, outcome, alerts) | {"log_likelihood": likelihood}
    if net.stationary:
        variables["start_burn_in"] = np.full(
            len(samples), initial_distribution(net, paths.point).burn_in
        )
    return variables, unresolved


def _misfits(job: Job, outcome: Outcome) -> list[Warning]:
    """What a filter says when it doubts any cell, or finds one too unlike its own paths."""
    method = job.filter()
    fine = outcome.status == status.OK
    doubts = doubts_about(outcome, method, np.max) if method and not job.max_work else []
    return doubts + [
        method.warning(advise(each.misfit))
        for each in (method.diagnostics if method and fine.any() else ())
        if method and each.misfit and (outcome.diagnostics[each.name][fine] < each.least).any()
    ]
