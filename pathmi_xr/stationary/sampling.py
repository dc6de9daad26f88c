"""Running the paths of a design: a warm-up by simulation, the filters' burn-in, then the window.

The filters begin where the warm-up ends, from the true counts, and the burn-in is for them to
forget that.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..estimators.control_variates import CONTROLLED, term_rows
from ..filters import registry
from ..filters.protocol import Setting, Task
from ..simulation import status
from ..simulation.rate_problem import RateProblem, sample_numbers
from ..simulation.request import Outcome, Paths
from ..simulation.ssa import event_work
from ..simulation.unfiltered import simulate

#: The most features whose products with each other are controls too (empirical).
_QUADRATIC = 8


@dataclass(frozen=True)
class Design:
    """How to run one path. `size` is the effort of a filter whose bias falls as its inverse."""

    method: str
    size: int
    warm_up: float
    burn_in: float
    window: float
    blocks: int
    typical_rate: float
    #: The numerical error, in nats, that the filter may make on one path.
    accuracy: float
    #: What one path may take, in its warm-up and in each filter.
    work_limit: float


@dataclass(frozen=True)
class Blocks:
    """Rates over equal parts of some paths' windows. A failed path's are zero."""

    #: Over (term, path, block): the estimate, and the part of it that removes a known bias.
    values: np.ndarray
    richardson_correction: np.ndarray
    #: Per term, over (path, block, control): quantities with mean zero, and with
    #: `richardson_correction`'s.
    controls: list[np.ndarray]
    richardson_controls: list[np.ndarray]
    failed: np.ndarray
    events: np.ndarray
    endings: np.ndarray
    #: The work in all, and the part of it that went into warm-ups.
    work: float
    warm_up_work: float
    #: Whether the filter's own diagnostics put it in doubt.
    doubted: bool = False

    def of_pair(self, pair: int) -> "Blocks":
        """The rates of two terms alone, with the work of all."""
        names = "values", "richardson_correction", "controls", "richardson_controls"
        return replace(self, **{x: getattr(self, x)[2 * pair : 2 * pair + 2] for x in names})


def _warmed_up(
    request: RateProblem, design: Design, use: str, first: int, count: int
) -> tuple[Paths, Outcome]:
    events = design.work_limit / event_work(request.problem.net)
    numbers = sample_numbers(use, count, first)
    before = request.origins(numbers, events)
    warm = simulate(request.paths(numbers, np.array([design.warm_up]), before.ending, events))
    warm = replace(
        warm, status=np.maximum(warm.status, before.status), work=warm.work + before.work
    )
    # A path that has failed goes on from the start, so that no filter meets its counts.
    starts = np.where(warm.status[:, None] == status.OK, warm.ending, request.first)
    times = design.burn_in + np.linspace(0, design.window, design.blocks + 1)
    return request.paths(sample_numbers(use, count, first, leg=1), times, starts, events), warm


def _filtered(
    request: RateProblem, design: Design, paths: Paths, method: str, estimator: str, size: int
) -> Outcome:
    chosen = registry.FILTERS[method]
    options = chosen.tuned(design.accuracy) | ({chosen.effort: size} if chosen.effort else {})
    settings: dict[str, Setting] = registry.checked_settings(paths.max_events, options)
    settings["typical_rate"] = design.typical_rate
    return chosen.run(Task(request.problem, paths, settings, estimator, None, design.work_limit))


def low_fidelity_rates(
    request: RateProblem, design: Design, method: str, use: str, first: int, count: int
) -> Blocks:
    """An approximate filter's estimate, with no controls.

    As a control it may be any function of the path, so zero will do where it fails. On its own it
    takes the likelihood estimator, which forgives small errors in a filter.
    """
    paths, warm = _warmed_up(request, design, use, first, count)
    estimator = "likelihood" if design.method == method else "intensity"
    outcome = _filtered(request, design, paths, method, estimator, 0)
    failed = (outcome.status != status.OK) | (warm.status != status.OK)
    values = np.where(failed[:, None], 0.0, np.diff(outcome.records)) * (
        design.blocks / design.window
    )
    none = [np.zeros((count, design.blocks, 0))] * len(values)
    work = float(warm.work.sum())
    return Blocks(
        values,
        0 * values,
        none,
        none,
        failed,
        outcome.events,
        outcome.ending,
        work + outcome.work.sum(),
        work,
    )


def rates(request: RateProblem, design: Design, use: str, first: int, count: int) -> Blocks:
    """The design's own filter's estimate, with its controls.

    A filter with a `size` also runs at a quarter of it, for a Richardson extrapolation.
    """
    method = registry.FILTERS[design.method]
    if "conditional" not in method.estimators:
        return low_fidelity_rates(request, design, design.method, use, first, count)
    paths, warm = _warmed_up(request, design, use, first, count)
    sizes = [design.size, design.size // 4] if method.effort else [0]
    runs = [_filtered(request, design, paths, design.method, CONTROLLED, size) for size in sizes]
    failed = np.any([each.status != status.OK for each in (warm, *runs)], axis=0)
    parts = [_split(request, design, np.where(failed[:, None], 0.0, x.records)) for x in runs]
    (values, controls), (rough_values, rough_controls) = parts[0], parts[-1]
    richardson_correction = (values - rough_values) / 3
    richardson_controls = [
        (x - rough) / 3 for x, rough in zip(controls, rough_controls, strict=True)
    ]
    diagnostics = runs[0].diagnostics
    return Blocks(
        values=values + richardson_correction,
        richardson_correction=richardson_correction,
        controls=[x + change for x, change in zip(controls, richardson_controls, strict=True)],
        richardson_controls=richardson_controls,
        failed=failed,
        events=runs[0].events,
        endings=runs[0].ending,
        work=float(sum(each.work.sum() for each in (warm, *runs))),
        warm_up_work=float(warm.work.sum()),
        doubted=any(np.mean(diagnostics.get(x.name, 0)) > x.limit for x in method.diagnostics),
    )


def _split(
    request: RateProblem, design: Design, records: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The terms' rates and their controls.

    In a stationary network the change of any feature over a block has mean zero as well. Those
    changes take up what the innovations leave, and most of what is left of a transient.
    """
    controls, scale = [], design.blocks / design.window
    for rows in term_rows(request.problem):
        features = records[rows.features]
        i, j = np.triu_indices(min(len(features), _QUADRATIC))
        columns = np.concatenate([records[rows.controls], features, features[i] * features[j]])
        controls.append(np.moveaxis(np.diff(columns), 0, -1) * scale)
    return np.diff(records[: len(controls)]) * scale, controls


def joined(parts: list[Blocks]) -> Blocks:
    """The paths of several runs together."""

    def per_term(name: str) -> list[np.ndarray]:
        return list(map(np.concatenate, zip(*(getattr(x, name) for x in parts), strict=True)))

    return Blocks(
        values=np.array(per_term("values")),
        richardson_correction=np.array(per_term("richardson_correction")),
        controls=per_term("controls"),
        richardson_controls=per_term("richardson_controls"),
        failed=np.concatenate([x.failed for x in parts]),
        events=np.concatenate([x.events for x in parts]),
        endings=np.concatenate([x.endings for x in parts]),
        work=sum(x.work for x in parts),
        warm_up_work=sum(x.warm_up_work for x in parts),
        doubted=any(x.doubted for x in parts),
    )
