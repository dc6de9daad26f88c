"""Running the paths of one level: a warm-up by bare simulation, the filters' burn-in, the window.

A path sets out from where one of the equilibration's paths ended. The filters begin after the
warm-up, from the true counts, and the burn-in is for them to forget that. The window is cut into
blocks, on which the controls are fitted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ..._jit.tape import LANES
from ...estimators import snapshots as estimators
from ...estimators.registry import CONTROLLED, INTENSITY, LIKELIHOOD
from ...estimators.snapshots import Snapshots
from ...estimators.variates import term_rows
from ...filters import registry
from ...filters.framing import control_owners, run_filter
from ...filters.protocol import Role, Task
from ...simulation import status
from ...simulation.equilibration.rate_problem import sample_numbers
from ...simulation.request import Outcome
from ...simulation.ssa import event_work
from ...simulation.unfiltered import simulate
from .routes import BLOCKS, SIZE_STEP, Level, Route, Setup

#: Snapshots are taken this many times in a memory (empirical).
_PER_MEMORY = 40
#: The fewest events between two snapshots (empirical).
_CLOSEST = 8
#: The most events between two (empirical).
_FURTHEST = 128
#: Bare paths take this many in the network's relaxation time (empirical).
_PER_RELAXATION = 8
#: The most snapshots of a path (empirical).
MOST_SNAPSHOTS = 2**13
#: The most of all the paths that run at once, which bounds a task's memory (empirical).
_AT_ONCE = 2**18
#: The most species whose products with each other are controls too (empirical).
_QUADRATIC = 8
#: A count is cut off at so many standard deviations before its powers are taken (empirical).
_FAR_OUT = 5.0
#: The work of scoring one snapshot, for each number that is averaged (empirical).
_SCORING_WORK = 15.0


@dataclass(frozen=True)
class LevelBatch:
    """Some paths of one level of a route. One that takes more than `work_limit` fails."""

    route: Route
    level: Level
    first: int
    count: int
    window: float
    work_limit: float


@dataclass(frozen=True)
class Blocks:
    """What some paths gave. Every array begins with their axis, and a failed path's are zero."""

    windows: np.ndarray
    failed: np.ndarray
    #: Whether it failed for want of work.
    capped: np.ndarray
    #: The work of each, the events after its warm-up, and the counts at its end.
    work: np.ndarray
    events: np.ndarray
    endings: np.ndarray
    #: Per term, over (path, block, column): the estimate, and then its controls. With frames, the
    #: simultaneous information of each pair follows the terms.
    terms: list[np.ndarray] = field(default_factory=list)
    #: Per term, over (path, edge of a block, feature): what weighs the exact filter's controls.
    features: list[np.ndarray] = field(default_factory=list)
    #: The terms from a quarter of the particles.
    coarse: list[np.ndarray] = field(default_factory=list)
    #: One array over (path, block, power of the counts), if the route has a bare level.
    powers: list[np.ndarray] = field(default_factory=list)
    #: Per observer, over (path, block, hidden species): the particles' conditional variance.
    variances: list[np.ndarray] = field(default_factory=list)

    @staticmethod
    def joined(parts: Sequence["Blocks"]) -> "Blocks":
        def join(values: list[np.ndarray] | list[list[np.ndarray]]) -> object:
            if isinstance(values[0], list):
                return [np.concatenate(each) for each in zip(*values, strict=True)]
            return np.concatenate(values)

        return Blocks(*(join([getattr(x, item.name) for x in parts]) for item in fields(Blocks)))  # type: ignore[arg-type]

    def succeeded(self) -> "Blocks":
        """The paths that did not fail."""
        good = ~self.failed
        values = (getattr(self, item.name) for item in fields(Blocks))

        def kept(value: Any) -> Any:
            return [array[good] for array in value] if isinstance(value, list) else value[good]

        return Blocks(*map(kept, values))


def snapshot_gap(setup: Setup, route: Route, level: Level) -> float:
    """The time from one snapshot to the next."""
    event_time = setup.equilibration.event_time
    gap = float(np.clip(route.memory / _PER_MEMORY, _CLOSEST * event_time, _FURTHEST * event_time))
    return max(gap, setup.equilibration.network_time / _PER_RELAXATION) if level == "bare" else gap


def sample(setup: Setup, batch: LevelBatch) -> Blocks:
    """Run a batch. A path's numbers do not depend on which others are in it."""
    route = batch.route
    level = batch.level
    window = batch.window
    steps = int(
        np.clip(window / BLOCKS / snapshot_gap(setup, route, level), 1, MOST_SNAPSHOTS // BLOCKS)
    )
    most = _AT_ONCE // (BLOCKS * steps)
    sampled = setup.is_sampled(route)
    if batch.count > most:
        last = batch.first + batch.count
        firsts = range(batch.first, last, most)
        parts = (replace(batch, first=i, count=min(most, last - i)) for i in firsts)
        return Blocks.joined([sample(setup, part) for part in parts])
    offsets = np.linspace(0, window, BLOCKS * (steps if sampled else 1) + 1)
    warm, task = warmed_up(setup, batch, setup.burn_in(route, level) + offsets)
    with np.errstate(all="ignore"):  # the records of a failed path mean nothing
        if setup.periods:
            outcomes, arrays = _from_frames(setup, batch, task)
        elif sampled:
            outcomes, arrays = _from_snapshots(setup, batch, task)
        else:
            outcomes, arrays = _from_integrals(setup, batch, task)
    codes = np.array([each.status for each in (warm, *outcomes)])
    failed = (codes != status.OK).any(axis=0)
    capped = ((codes == status.EVENT_LIMIT) | (codes == status.STEP_LIMIT)).any(axis=0)
    work = np.sum([each.work for each in (warm, *outcomes)], axis=0)
    for name, each in arrays.items():
        arrays[name] = [np.where(failed[:, None, None], 0.0, array) for array in each]
    windows = np.full(batch.count, window)
    return Blocks(windows, failed, capped, work, outcomes[0].events, outcomes[0].ending, **arrays)


def warmed_up(setup: Setup, batch: LevelBatch, times: np.ndarray) -> tuple[Outcome, Task]:
    """The warm-up of some paths, and the task that filters them from there to some times."""
    request = setup.request
    equilibration = setup.equilibration
    events = batch.work_limit / event_work(request.problem.net)
    pool = equilibration.endings if setup.stationary else equilibration.origins
    starts = pool[np.arange(batch.first, batch.first + batch.count) % len(pool)]
    numbers = sample_numbers(batch.level, batch.count, batch.first)
    warm = simulate(request.paths(numbers, np.array([setup.warm_up]), starts, events))
    # A path that has failed goes on from its start, so that no filter meets its counts.
    starts = np.where(warm.status[:, None] == status.OK, warm.ending, starts)
    paths = request.paths(
        sample_numbers(batch.level, batch.count, batch.first, leg=1), times, starts, events
    )
    options = registry.FILTERS[registry.with_role("reference")].tuned(batch.route.accuracy)
    if batch.route.closure:
        options |= setup.exact_options(batch.route.closure) or {}
    return warm, setup.task(paths, options, batch.work_limit)


def _from_integrals(
    setup: Setup, batch: LevelBatch, task: Task
) -> tuple[list[Outcome], dict[str, list[np.ndarray]]]:
    """The exact filter's estimate with its controls, or that of a closure on its own.

    The closure takes the likelihood estimator, which forgives small errors in a filter.
    """
    chosen = registry.FILTERS[batch.route.method]
    exact = bool(batch.route.reference)
    outcome = chosen.run(replace(task, estimator=CONTROLLED) if exact else task)
    records = np.moveaxis(outcome.records, 0, -1)
    means = np.diff(records, axis=1) * (BLOCKS / batch.window)
    if not exact:
        return [outcome], {"terms": [means[..., [i]] for i in range(len(task.problem.terms))]}
    layout = term_rows(task.problem, CONTROLLED)
    terms = [means[..., [i, *rows.controls]] for i, rows in enumerate(layout)]
    features = [records[..., rows.features] for rows in layout]
    return [outcome], {"terms": terms, "features": features}


def _from_frames(
    setup: Setup, batch: LevelBatch, task: Task
) -> tuple[list[Outcome], dict[str, list[np.ndarray]]]:
    """Any level of a route with measurements, from sums over blocks of whole cycles.

    The likelihood estimator forgives small errors in a filter, so only the exact filter on its own
    takes the other. A closure has no controls, since its predictions are not right on average.
    """
    route = batch.route
    outcomes = []
    owners = control_owners(task.problem)
    estimator = INTENSITY if route.reference == "reference" and not route.closure else LIKELIHOOD

    def scored(role: Role, **options: int) -> list[np.ndarray]:
        scoring = replace(
            task,
            settings={**task.settings, **options},
            estimator=estimator,
            controlled=not route.closure,
        )
        outcome = run_filter(registry.FILTERS[registry.with_role(role)], scoring)
        outcomes.append(outcome)
        sums = np.concatenate([outcome.records, outcome.of_frames["simultaneous"]])
        controls = outcome.of_frames.get("controls", np.zeros((0, *sums.shape[1:])))
        columns = (
            np.concatenate([x[None], controls[owners[: len(controls)] == i]])
            for i, x in enumerate(sums)
        )
        return [np.moveaxis(np.diff(x), 0, -1) * (BLOCKS / batch.window) for x in columns]

    closure = scored(route.closure, room=route.closure_size) if route.closure else []
    if closure:
        outcomes[0].work *= max(LANES / batch.count, 1)
    if batch.level == "closure":
        return outcomes, {"terms": closure}
    sizes = {"terms": route.size} | ({"coarse": route.size // SIZE_STEP} if route.size else {})
    arrays = {name: scored(route.reference, particles=size) for name, size in sizes.items()}
    if closure:
        arrays = {name: list(map(np.subtract, each, closure)) for name, each in arrays.items()}
    return outcomes, arrays


def _from_snapshots(
    setup: Setup, batch: LevelBatch, task: Task
) -> tuple[list[Outcome], dict[str, list[np.ndarray]]]:
    """Any level of a sampled route.

    A closure's estimate must have the same form on both of its levels. So it is taken at the
    snapshots beside particles, and as an integral beside the exact filter.
    """
    route = batch.route
    level = batch.level
    arrays = {}

    def snapshots(role: Role, size: int) -> Snapshots:
        take = registry.FILTERS[registry.with_role(role)].snapshots
        assert take is not None
        taken = take(task, size)
        # A closure takes as long for a few paths as for all its lanes.
        if role == route.closure:
            taken.outcome.work *= max(LANES / batch.count, 1)
        outcomes.append(taken.outcome)
        return taken

    outcomes = [simulate(task.paths)] if level == "bare" else []
    closure = (
        snapshots(route.closure, route.closure_size) if route.closure and not outcomes else None
    )
    if closure and not route.size:
        step = (len(task.paths.times) - 1) // BLOCKS
        integrals = closure.integrals[..., ::step]
        if level == "reference":
            paths = replace(task.paths, times=task.paths.times[::step])
            exact = registry.FILTERS[registry.with_role(route.reference)]
            outcomes.append(exact.run(replace(task, paths=paths, estimator=INTENSITY)))
            integrals = outcomes[-1].records - integrals
        arrays["terms"] = [*np.diff(integrals)[..., None] * (BLOCKS / batch.window)]
    elif level == "reference":
        fine = snapshots(route.reference, route.size)
        coarse = snapshots(route.reference, route.size // SIZE_STEP)
        arrays["terms"] = _scored(fine, closure)
        arrays["coarse"] = _scored(coarse, closure)
        variances = ([*x.variances.values()] for x in fine.posteriors if x.variances)
        arrays["variances"] = [_in_blocks([x.mean(axis=0) for x in each]) for each in variances]
    elif closure:
        arrays["terms"] = _scored(closure, None)
    if "bare" in setup.levels(route):
        arrays["powers"] = [_in_blocks(_powers(setup, outcomes[0].records))]
    columns = sum(x.shape[-1] for each in arrays.values() for x in each)
    outcomes[0].work += _SCORING_WORK * columns * len(task.paths.times)
    return outcomes, arrays


def _scored(taken: Snapshots, closure: Snapshots | None) -> list[np.ndarray]:
    """For each term, the intensity estimator less any closure's, and the controls of particles."""
    terms = []
    for number, term in enumerate(taken.problem.terms):
        if not term.channels:
            terms.append(np.zeros((len(taken.outcome.status), BLOCKS, 1)))
            continue
        columns = [estimators.intensity(taken, number, closure)]
        if taken.sides(number)[0].entropies:
            excess = columns[0] - estimators.conditional(taken, number)
            columns += [excess, *estimators.controls(taken, number)]
        if closure:
            columns[0] = columns[0] - estimators.intensity(closure, number)
        terms.append(_in_blocks(columns))
    return terms


def _powers(setup: Setup, counts: np.ndarray) -> list[np.ndarray]:
    """Low powers of the standardised counts that matter, each over (path, snapshot)."""
    names = setup.request.problem.net.dynamic
    typical = setup.equilibration.typical.counts
    scaled = []
    for i in setup.equilibration.species:
        usual = typical[names[i]]
        scaled.append(
            np.clip((counts[i] - usual.mean()) / (usual.std() or 1.0), -_FAR_OUT, _FAR_OUT)
        )
    powers = [*scaled, *(x * x for x in scaled)]
    if len(scaled) <= _QUADRATIC:
        powers += [x * y for i, x in enumerate(scaled) for y in scaled[:i]]
        powers += [x * x * x for x in scaled]
    return powers


def _in_blocks(columns: list[np.ndarray]) -> np.ndarray:
    """Means over (path, block, column), from columns over (path, snapshot).

    The first snapshot only marks the start of the window.
    """
    return np.stack([x[:, 1:].reshape(len(x), BLOCKS, -1).mean(axis=2) for x in columns], axis=-1)
