"""What a task does with the samples of a record, at one point."""

from dataclasses import replace

import numpy as np

from ..filters.table import advise
from ..paths import status
from ..paths.given import given_events, other_starts, with_dependents
from ..paths.request import Outcome, Paths, Stop
from ..starts.drawing import Columns, rows_of
from ..starts.law import start_law
from .alerts import alerts_about, alerts_about_start, doubts_about
from .job import Job, finished, species_variables


def _first_counts(
    job: Job, paths: Paths, firsts: Columns, alerts: list[Warning]
) -> tuple[Columns, np.ndarray]:
    """Counts to start from, of which the hidden are only a reference; and which can be."""
    net, size, observer = job.net, len(paths.samples), job.problem().observers[0]
    counts = {name: np.full(size, paths.point[name]) for name in net.dynamic}
    barred = other_starts(net, paths.point, firsts, job.names)[1]
    possible = ~np.any([np.zeros(size, bool), *barred.values()], axis=0)
    if job.has_random_start:
        law = start_law(net, paths.point)
        counts = {x: y.repeat(size) for x, y in law.draw(0, np.arange(1)).items()}
        possible &= law.allows(counts | firsts, observer)
        alerts += alerts_about_start(law, True, 0.0)
    return with_dependents(observer, paths.point, counts | firsts), possible


def run_recorded(
    job: Job, values: np.ndarray, samples: np.ndarray, stop: Stop, alerts: list[Warning]
) -> Columns:
    """The `PointRunner` for an array of `Recording`s."""
    net, times, observer = job.net, job.times, job.problem().observers[0]
    paths = job.paths(values, np.array([x.number for x in samples]), stop)
    firsts = dict(zip(job.observed, np.array([x.counts[0] for x in samples]).T, strict=True))
    counts, possible = _first_counts(job, paths, firsts, alerts)
    events, until = given_events(net, paths.point, observer, job.observed, [*samples], times[-1])
    outputs = np.minimum(np.searchsorted(times, events.ends) + 1, len(times))
    starts = rows_of(counts, net.dynamic, len(samples))
    paths = replace(paths, events=events, starts=starts, outputs=outputs)

    outcome, chosen = Outcome.empty(paths, job.readout().rows.end), np.flatnonzero(possible)
    outcome.status[:] = status.IMPOSSIBLE_RECORD
    draws = {name: x[chosen] for name, x in counts.items()} if job.has_random_start else None
    if possible.all():
        outcome = job.run(paths, draws)
    elif possible.any():
        outcome.put(chosen, job.run(paths.select(chosen), draws))
    contradicted = (outcome.status == status.OK) & (until <= times[-1])
    outcome.status[contradicted] = status.IMPOSSIBLE_RECORD
    outcome.reached = np.minimum(outcome.reached, np.searchsorted(times, until))
    alerts += alerts_about(paths, outcome, job.filter(), job.settings)
    alerts += _misfits(job, outcome)

    found = species_variables(job, paths, outcome)
    found["counts"][[job.species.index(name) for name in job.filtered()]] = np.nan
    likelihood, late = found["log_likelihood"], np.arange(len(times)) >= outcome.reached[:, None]
    last = likelihood[np.arange(len(samples)), outputs - 1]
    rest = np.select(
        [outcome.status == status.IMPOSSIBLE_RECORD, outcome.status != 0], [-np.inf, np.nan], last
    )
    likelihood = np.where(late, rest[:, None], likelihood)
    outcome.reached = np.minimum(outcome.reached, np.searchsorted(times, events.ends, "right"))
    found = finished(job, found, outcome, alerts) | {"log_likelihood": likelihood}
    if net.stationary:
        found["start_burn_in"] = np.full(len(samples), start_law(net, paths.point).burn_in)
    return found


def _misfits(job: Job, outcome: Outcome) -> list[Warning]:
    """What a filter says when it doubts any cell, or finds one too unlike its own paths."""
    method, fine = job.filter(), outcome.status == status.OK
    doubts = doubts_about(outcome, method, np.max) if method else []
    return doubts + [
        method.warning(advise(each.misfit))
        for each in (method.diagnostics if method and fine.any() else ())
        if method and each.misfit and (outcome.diagnostics[each.name][fine] < each.least).any()
    ]
