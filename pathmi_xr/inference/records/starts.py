"""Filtering recorded cells from their first counts, as far into the start's tails as they lie."""

from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import TypeVar

import numpy as np

from ...filters.confirmation import confirm
from ...filters.parameter_quadrature import ACCEPTED, allowed_change
from ...filters.registry import FILTERS
from ...initial.distribution import initial_distribution
from ...initial.drawing import Columns, rows_of
from ...model.distributions import REACH, REACHES, narrowing
from ...simulation import status
from ...simulation.recorded import other_starts, with_dependents
from ...simulation.request import Outcome, Paths
from ..paths.beliefs import BeliefJob

_Job = TypeVar("_Job", bound=BeliefJob)
#: The probability beyond the first of `REACHES` (derived).
_LEFT_OUT = 3e-7
#: What a tail adds counts so many times as much as other changes, since it adds up over the cells
#: (empirical).
_ONE_SIDED = 5.0


def first_counts(job: BeliefJob, paths: Paths, firsts: Columns) -> tuple[Columns, np.ndarray]:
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


def filter_cells(job: BeliefJob, paths: Paths, firsts: Columns) -> Outcome:
    """Filter some cells from their first counts."""
    counts, possible = first_counts(job, paths, firsts)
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


def reaching(job: _Job, reach: float) -> _Job:
    """The job with the settings that keep a start's tails, out to some `REACH`."""
    far_out = FILTERS[str(job.method)].far_out
    if not far_out or reach == REACHES[0]:
        return job
    settings = far_out(job.settings, _LEFT_OUT * narrowing({REACH: reach}))
    return replace(job, settings={**job.settings, **settings})


def cuts_tails(job: BeliefJob, paths: Paths) -> bool:
    """Whether its filter leaves out tails of the start, and could take in more of them."""
    if not job.has_random_start or not FILTERS[str(job.method)].far_out:
        return False
    return initial_distribution(job.net, paths.point).has_tails(job.problem().observers[0])


def lists_alike(paths: Paths, reach: float) -> bool:
    """Whether all that is listed of a start is still listed with tails of some reach."""
    usual = initial_distribution(paths.net, paths.point)
    return initial_distribution(paths.net, {**paths.point, REACH: reach}).sampled == usual.sampled


def following_tails(job: BeliefJob, paths: Paths, firsts: Columns) -> tuple[Outcome, np.ndarray]:
    """Filter with ever more of the start's tails, until that no longer changes the likelihood.

    A filter cuts those tails off, and a record may lie in one. Also gives the cells whose
    likelihood was still changing at the end.
    """
    outcome = filter_cells(job, paths, firsts)
    if not cuts_tails(job, paths):
        return outcome, np.zeros(len(paths.samples), bool)

    def run_wider(reach: float, pending: np.ndarray) -> Outcome:
        wider = replace(paths.select(pending), point={**paths.point, REACH: reach})
        return filter_cells(reaching(job, reach), wider, of_cells(firsts, pending))

    def differs(narrow: Outcome, wide: Outcome) -> np.ndarray:
        reached = np.arange(len(job.times)) < np.minimum(wide.reached, narrow.reached)[:, None]
        gains = np.where(reached, wide.records[0] - narrow.records[0], 0.0)
        change = np.maximum(-gains, _ONE_SIDED * gains).max(axis=1)
        return (change > allowed_change(wide.events)) & ~is_unresolved(wide)

    reaches = takewhile(partial(lists_alike, paths), REACHES[1:])
    wanted = ~is_unresolved(outcome)
    return outcome, confirm(outcome, reaches, run_wider, differs, wanted).unconfirmed


def is_unresolved(outcome: Outcome) -> np.ndarray:
    """Whether a cell's posterior is too sharp for its lattice, so that a wider one is of no use."""
    return outcome.diagnostics.get("quadrature_error", np.zeros(len(outcome.status))) > ACCEPTED


def of_cells(columns: Columns, positions: np.ndarray) -> Columns:
    return {name: values[positions] for name, values in columns.items()}
