"""Carrying out a plan in shares, and putting them together into rates with errors."""

from dataclasses import dataclass, replace

import numpy as np

from ..filters import registry
from ..simulation.convergence import ConvergenceStatus
from ..simulation.equilibration import died_out
from ..simulation.rate_problem import RateProblem, terms_of
from .pilot import ALLOWANCE, SIZE_STEP, SamplingPlan
from .regression import weighted
from .sampling import low_fidelity_rates, rates

#: The tasks that share a plan's paths (empirical).
SHARES = 16
#: The paths that run at once, which bounds a task's memory (empirical).
_AT_ONCE = 2048
#: An extrapolation beyond this share of the rate is not of first order, and proves nothing
#: (empirical).
_LARGEST_CORRECTION = 0.1
#: The standard errors by which a window's halves must differ to show a drift. Noise alone does so
#: at 7 points in a million, so a large sweep stays free of false alarms (derived).
_DRIFT_ERRORS = 4.5
#: A second run has this many times the paths that the first one's noise asks for (empirical).
_MARGIN = 2.5


@dataclass(frozen=True)
class PartialResult:
    """Over (term, path, half of the window): the estimates of the paths that did not fail."""

    values: np.ndarray
    richardson_correction: np.ndarray
    #: The further paths of the cheap filter, times their weight.
    cheap: np.ndarray
    failed: int = 0
    died: bool = False
    doubted: bool = False
    work: float = 0.0


@dataclass(frozen=True)
class Estimate:
    """One pair's: `means` and `errors` are those of each term, and last of their sum."""

    means: np.ndarray
    errors: np.ndarray
    doubt: ConvergenceStatus
    samples: int = 0
    cheap_samples: int = 0
    work: float = 0.0
    method: str = "none"
    burn_in: float = 0.0
    window: float = 0.0
    fault: str = ""


def _spans(total: int, number: int, unit: int) -> list[tuple[int, int]]:
    """The first and the count of each run of paths in a share, which takes whole units."""
    units = -(-total // unit)
    first, last = (min(units * i // SHARES * unit, total) for i in (number, number + 1))
    return [(i, min(_AT_ONCE, last - i)) for i in range(first, last, _AT_ONCE)]


def run_share(request: RateProblem, plan: SamplingPlan, number: int) -> list[PartialResult]:
    """One share of a plan's paths, a run at a time."""
    design, weights = plan.design, plan.weights
    if design is None or weights is None:
        return []
    request = request.about(plan.pairs)
    none, beta = np.zeros((len(weights.controls), 0, design.blocks)), weights.cheap[:, None, None]
    method, parts = registry.with_role(weights.role), []
    for first, count in _spans(plan.paths, number, plan.unit):
        blocks = rates(request, design, "main", plan.first + first, count)
        good, work = ~blocks.failed, blocks.work
        values = blocks.values - list(map(weighted, blocks.controls, weights.controls))
        richardson_correction = blocks.richardson_correction - list(
            map(weighted, blocks.richardson_controls, weights.controls)
        )
        if weights.ratio:
            cheap = low_fidelity_rates(request, design, method, "main", plan.first + first, count)
            values, work = values - beta * cheap.values, work + cheap.work
        died = good.any() and died_out(request, list(plan.species), blocks.endings[good])
        kept, failed = (values[:, good], richardson_correction[:, good]), int(blocks.failed.sum())
        parts.append(PartialResult(*kept, none, failed, bool(died), blocks.doubted, work))
    for first, count in _spans(int(weights.ratio * plan.paths), number, 32):
        cheap = low_fidelity_rates(
            request, design, method, "cheap", int(weights.ratio) * plan.first + first, count
        )
        parts.append(PartialResult(none, none, beta * cheap.values, work=cheap.work))
    return parts


def _mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the paths in (term, path), for each term and then for their sum."""
    values, count = np.vstack([values, values.sum(axis=0)]), values.shape[1]
    if count < 2:
        return values.sum(axis=1), np.zeros(len(values))
    return values.mean(axis=1), values.std(axis=1, ddof=1) / np.sqrt(count)


def conclude(
    request: RateProblem, plan: SamplingPlan, shares: list[PartialResult]
) -> dict[int, Estimate]:
    """The estimate for each of a plan's pairs, from its shares.

    Now and then a run misses its precision, through rare events or through a bias that the pilot
    could not tell from noise. It then serves as the pilot of a larger one, on fresh paths.
    """
    estimates = {pair: _combine(request, plan, shares, i) for i, pair in enumerate(plan.pairs)}
    estimates = {pair: replace(each, fault=plan.fault) for pair, each in estimates.items()}
    if plan.design is None or plan.weights is None or plan.doubt:
        return estimates
    design, can_grow = plan.design, registry.FILTERS[plan.design.method].effort and not plan.capped
    curable = (
        (ConvergenceStatus.UNEVEN, ConvergenceStatus.WORK_CAP)
        if can_grow
        else (ConvergenceStatus.UNEVEN,)
    )
    missed = {pair: each for pair, each in estimates.items() if each.doubt in curable}
    if not missed:
        return estimates
    excess = max(x.errors[-1] / abs(request.precision * x.means[-1]) for x in missed.values())
    growth, spent = _MARGIN * excess**2, sum(each.work for each in shares)
    factor = SIZE_STEP if any(x.doubt == ConvergenceStatus.WORK_CAP for x in missed.values()) else 1
    growth = max(growth / factor, 1)
    if not plan.work + (1 + growth * factor) * spent < request.about(plan.pairs).max_work:
        return estimates
    kept = terms_of([plan.pairs.index(pair) for pair in missed])
    controls = [plan.weights.controls[i] for i in kept]
    again = replace(
        plan,
        design=replace(design, size=design.size * factor, work_limit=design.work_limit * factor),
        first=plan.first + plan.paths,
        paths=int(growth * plan.paths),
        work=sum(each.work for each in missed.values()),
        weights=replace(plan.weights, controls=controls, cheap=plan.weights.cheap[kept]),
        pairs=tuple(missed),
    )
    shares = [each for number in range(SHARES) for each in run_share(request, again, number)]
    return estimates | conclude(request, again, shares)


def _combine(
    request: RateProblem, plan: SamplingPlan, shares: list[PartialResult], position: int
) -> Estimate:
    """The rates of one of a plan's pairs, and the first reason to doubt them."""
    size, work = 3, (plan.work + sum(x.work for x in shares)) / len(plan.pairs)
    if not shares or plan.design is None:
        return Estimate(np.full(size, plan.known), np.full(size, plan.known), plan.doubt, work=work)
    values, richardson_correction, cheap = (
        np.concatenate([getattr(x, name)[terms_of([position])] for x in shares], axis=1)
        for name in ("values", "richardson_correction", "cheap")
    )
    design, prelude = plan.design, request.prelude.times[-1] if request.prelude else 0.0
    chosen = design.method, prelude + design.warm_up + design.burn_in, design.window
    if values.shape[1] < 2:
        nothing = np.full(size, np.nan)
        return Estimate(
            nothing, nothing, plan.doubt or ConvergenceStatus.FAILED_PATHS, 0, 0, work, *chosen
        )
    own, other = (_mean_and_error(x.mean(axis=2)) for x in (values, cheap))
    means, noise = own[0] + other[0], np.hypot(own[1], other[1])
    # What the extrapolation leaves is of higher order, and is taken to be as large as itself.
    bias = _mean_and_error(richardson_correction.mean(axis=2))[0]
    numerical = design.accuracy / design.window * (means != 0)
    allowance = np.maximum(ALLOWANCE * request.precision * abs(means), numerical)
    errors = np.sqrt(noise**2 + bias**2 + allowance**2)
    drifts = [_mean_and_error(np.diff(x)[..., 0]) for x in (values, cheap)]
    drift, drift_error = abs(sum(x[-1] for x, _ in drifts)), np.hypot(*(x[-1] for _, x in drifts))
    allowed = request.precision * abs(means[-1])
    missed = not errors[-1] <= allowed
    # Only the structure may prove a rate of 0, and then no path is run.
    unseen = not means[-1] or not (plan.sighted or means[-1] > 2 * errors[-1])
    died, means = any(x.died for x in shares), 0.0 * abs(means) if unseen else means
    doubts = {
        ConvergenceStatus.TOO_RARE: unseen and not died,
        ConvergenceStatus.FAILED_PATHS: any(x.failed for x in shares),
        ConvergenceStatus.DIES_OUT: died,
        ConvergenceStatus.DRIFTS: drift > _DRIFT_ERRORS * drift_error and drift > 2 * errors[-1],
        ConvergenceStatus.UNCHECKED_BIAS: any(x.doubted for x in shares)
        or abs(bias[-1]) > _LARGEST_CORRECTION * abs(means[-1]) + 3 * noise[-1],
        ConvergenceStatus.WORK_CAP: missed
        and (plan.capped or max(abs(bias[-1]), allowance[-1]) > noise[-1]),
        ConvergenceStatus.UNEVEN: missed,
    }
    doubt = plan.doubt or next(
        (doubt for doubt, holds in doubts.items() if holds), ConvergenceStatus.NONE
    )
    return Estimate(means, errors, doubt, values.shape[1], cheap.shape[1], work, *chosen)
