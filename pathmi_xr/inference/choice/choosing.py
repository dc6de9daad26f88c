"""The filters that a job may take at one point, with their costs, and the task that chooses one."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from ...blas import serial_algebra
from ...estimators.filter_errors import INFORMATION_LIMIT
from ...execution.graph import digest
from ...execution.stopping import stoppable
from ...filters import registry
from ...filters.protocol import Settings
from ...filters.selection import Candidate, Reference, Selection, select
from ...observation.observers import information_problem
from ...simulation.request import Stop
from ...simulation.trial import Identified
from ...system.ranges import at_any_time, live_structure, ranges_at_start
from ...theory.lattices import lattice_errors
from ..paths.job import Job
from ..paths.variables import PointRunner
from .beliefs import BeliefTrials
from .information import InformationTrials
from .resolution import well_resolved
from .runs import Runs

#: The simulated paths that a choice is made for, however many are asked for (empirical).
_USUAL_PATHS = 1000
#: The particles of each reference, each four times the one before (empirical).
_PARTICLES = [256 * 4**i for i in range(7)]
#: The same for the factor on a lattice's units.
_REFINEMENTS = [4.0**i for i in range(5)]
#: The exact filter goes before particles that should take over this share of its work, since those
#: are seldom enough (empirical).
_EXACT_SHARE = 0.3


def _candidate(runs: Runs, method: str, options: Settings, refinement: float = 1.0) -> Candidate:
    job = runs.job
    if job.cells:
        frames = float(np.mean([len(x.frame_times) for x in runs.samples]))
    else:
        frames = float(job.frames(runs.point))
    settings = {**job.settings, **options}
    (cost,) = registry.expected_cost(
        job.problem(), method, runs.expected, len(job.times) + frames, job.estimator, settings
    )
    return Candidate(method, float(cost) * refinement, options, refinement)


def _can_run(runs: Runs, method: str) -> bool:
    return not replace(runs.job, method=method).refusal(runs.expected)


def _exact_references(runs: Runs) -> list[Reference]:
    """A simulated signal moves on the very lattice of its filter, and a recorded one on none."""
    method = registry.with_role("reference")
    if not _can_run(runs, method):
        return []
    if runs.job.cells and any(x.continuous for x in runs.job.net.units):
        lattices = [_candidate(runs, method, {}, factor) for factor in _REFINEMENTS]
        return [Reference(*pair) for pair in pairwise(lattices)]
    exact = _candidate(runs, method, {})
    return [Reference(exact, exact)]


def _references(runs: Runs) -> list[Reference]:
    """Ever more particles, with the exact filter among them by its cost."""
    method = registry.with_role("general")
    sized = registry.FILTERS[method].sized
    sizes = [_candidate(runs, method, {**sized(x), "stream": x}) for x in _PARTICLES]
    particles = [Reference(*pair) for pair in pairwise(sizes)]
    if not (exact := _exact_references(runs)):
        return particles
    cheaper = sum(x.cost < _EXACT_SHARE * exact[0].cost for x in particles)
    return [*particles[:cheaper], *exact, *particles[cheaper:]]


def _needs_no_filter(runs: Runs) -> bool:
    """Whether nothing is hidden, or the values leave no chain from the source to the target."""
    job = runs.job
    if not job.source:
        return not job.problem().observers
    live = live_structure(job.net, at_any_time(job.net, ranges_at_start(job.net, runs.point)))
    return not information_problem(live, job.source, job.target, job.observe, job.given).observers


def _selection(runs: Runs, runner: PointRunner) -> Selection:
    job = runs.job
    methods = map(registry.with_role, registry.CLOSURES)
    closures = [_candidate(runs, method, {}) for method in methods if _can_run(runs, method)]
    references = _references(runs)
    if _needs_no_filter(runs):
        return Selection([*closures, references[0].first][0])
    for closure in closures:
        options = registry.FILTERS[closure.method].exact_with(job.problem())
        if options is not None:
            # The finest lattice leaves a recorded signal the most room.
            refinement = _REFINEMENTS[-1] if job.cells else 1.0
            return Selection(replace(closure, options=options, refinement=refinement))
    overrides = dict(zip(job.names, runs.values, strict=True))
    if not job.cells and sum(lattice_errors(job.net, overrides).values()) > INFORMATION_LIMIT:
        return Selection()
    with serial_algebra(), np.errstate(all="ignore"):  # what a failed path gives means nothing
        trials = InformationTrials(runs) if job.source else BeliefTrials(runs, runner)
        selection = select(closures, references, trials, job.cells or _USUAL_PATHS, job.max_work)
        return well_resolved(selection, runs, runner)


def select_at(
    runner: PointRunner, job: Job, values: np.ndarray, cells: np.ndarray, stop: Stop
) -> Selection:
    """The filter for one point. Only a record's `cells` are read."""
    return _selection(Runs(job, values, stop, cells if job.cells else None), runner)


@lru_cache(maxsize=256)
def _remembered(case: Identified[Callable[[], Selection]]) -> Selection:
    """A save runs a point's chunks in several graphs, each of which asks for its filter."""
    return case.value()


def select_block(
    runner: PointRunner, job: Job, name_of_cells: str, points: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """The `Selection` at each point of a block. Only a record's `cells` are read."""
    block = np.empty(points.shape[:-1], object)

    def fill(stop: Stop) -> None:
        for place in np.ndindex(block.shape):
            key = digest(replace(job, seed=0)), name_of_cells, points[place].tobytes()
            choose = partial(select_at, runner, job, points[place], cells, stop)
            block[place] = _remembered(Identified(key, choose))

    stoppable(fill)
    return block
