"""The filters that a job may take at one point, with their costs, and the choice among them."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ...blas import serial_algebra
from ...estimators.filter_errors import INFORMATION_LIMIT
from ...filters import registry
from ...filters.choice import LATTICES, PARTICLES, exact_closure, prefers_exact
from ...filters.protocol import Settings
from ...filters.selection import Candidate, Reference, Selection, select
from ...observation.observers import information_problem
from ...simulation.request import Stop
from ...system.ranges import at_any_time, live_structure, ranges_at_start
from ...theory.lattices import lattice_errors
from ..paths.filtered import FilterJob
from ..paths.information import InformationJob
from .beliefs import BeliefTrials
from .information import InformationTrials
from .resolution import well_resolved
from .runs import Runs

#: The simulated paths that a choice is made for, however many are asked for (empirical).
_USUAL_PATHS = 1000


def _candidate(runs: Runs, method: str, options: Settings, refinement: float = 1.0) -> Candidate:
    job = runs.job
    if runs.cells:
        frames = float(np.mean([len(x.frame_times) for x in runs.samples]))
    else:
        frames = float(job.frames(runs.point))
    filtering = replace(job, method=method, settings={**job.settings, **options})
    (cost,) = filtering.cost(runs.expected, len(job.times) + frames)
    return Candidate(method, float(cost) * refinement, options, refinement)


def _can_run(runs: Runs, method: str) -> bool:
    return not replace(runs.job, method=method).refusal(runs.expected)


def _exact_references(runs: Runs) -> list[Reference]:
    """A simulated signal moves on the very lattice of its filter, and a recorded one on none."""
    method = registry.with_role("reference")
    if not _can_run(runs, method):
        return []
    if runs.cells and any(x.continuous for x in runs.job.net.units):
        lattices = [_candidate(runs, method, {}, factor) for factor in LATTICES]
        return [Reference(*pair) for pair in pairwise(lattices)]
    exact = _candidate(runs, method, {})
    return [Reference(exact, exact)]


def _references(runs: Runs) -> list[Reference]:
    """Ever more particles, with the exact filter among them by its cost."""
    method = registry.with_role("general")
    sized = registry.FILTERS[method].sized
    sizes = [_candidate(runs, method, {**sized(x), "stream": x}) for x in PARTICLES]
    particles = [Reference(*pair) for pair in pairwise(sizes)]
    exact = _exact_references(runs)
    if not exact:
        return particles
    cheaper = sum(not prefers_exact(exact[0].cost, x.cost) for x in particles)
    return [*particles[:cheaper], *exact, *particles[cheaper:]]


def _needs_no_filter(runs: Runs) -> bool:
    """Whether nothing is hidden, or the values leave no chain from the source to the target."""
    job = runs.job
    if not isinstance(job, InformationJob):
        return not job.problem().observers
    live = live_structure(job.net, at_any_time(job.net, ranges_at_start(job.net, runs.point)))
    return not information_problem(live, job.source, job.target, job.observe, job.given).observers


def select_at(job: FilterJob, values: np.ndarray, cells: np.ndarray, stop: Stop) -> Selection:
    """The filter for one point. Only a record's `cells` are read."""
    runs: Runs[Any] = Runs(job, values, stop, cells)
    methods = map(registry.with_role, registry.CLOSURES)
    closures = [_candidate(runs, method, {}) for method in methods if _can_run(runs, method)]
    references = _references(runs)
    if _needs_no_filter(runs):
        return Selection([*closures, references[0].first][0])
    if exact := exact_closure(job.problem(), [x.method for x in closures]):
        # The finest lattice leaves a recorded signal the most room.
        refinement = LATTICES[-1] if runs.cells else 1.0
        return Selection(replace(exact, refinement=refinement))
    overrides = dict(zip(job.names, values, strict=True))
    if not runs.cells and sum(lattice_errors(job.net, overrides).values()) > INFORMATION_LIMIT:
        return Selection()
    with serial_algebra(), np.errstate(all="ignore"):  # what a failed path gives means nothing
        trials = InformationTrials(runs) if isinstance(job, InformationJob) else BeliefTrials(runs)
        selection = select(closures, references, trials, runs.cells or _USUAL_PATHS, job.max_work)
        return well_resolved(selection, runs)
