"""Finding the top of a log-likelihood within a box, and its curvature there.

Everything is in the box's coordinates. A *rough* function has noise, so it is climbed without
slopes, and its top is that of a quadratic that is fitted around it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np

from ..floats import HUGE

Objective: TypeAlias = Callable[[np.ndarray], float]

#: The steps of the differences for a slope, and for a curvature (empirical).
_SLOPE_STEP, _CURVATURE_STEP = 1e-7, 1e-3
#: A climb ends when a step gains less than this share of its height, or the slope is below the
#: second number (empirical).
_FINE, _COARSE = (1e-12, 1e-4), (1e-6, 3e-3)
#: The most tries along one direction (empirical).
_TRIES = 10
#: The top is reached when a fresh climb gains less than this, of which there are at most so many
#: (empirical).
_NEGLIGIBLE_GAIN, _MOST_CLIMBS = 1e-3, 4
#: An optimiser is told that an impossible point lies so far below its start (empirical).
_PENALTY = 1e4
#: A rough top is judged from so many points for each term of the quadratic, in so many rounds. They
#: lie about so many standard errors from it (empirical).
_PER_TERM, _ROUNDS, _SCATTER = 10, 3, 1.7
#: The first simplex of a rough climb, and its size at the end (empirical).
_SIMPLEX, _CLOSE = 0.3, 0.02
#: A draw begins no further below the top than this, plus the number of parameters (empirical).
_DEEPEST = 8.0
#: A difference spans at most one part in so many of the box (empirical).
_WIDEST_PART = 4
#: A draw that falls too deep is tried again so many times as it is, and then so many times, each
#: nearer to the top by the factor (empirical).
_SHRINKING, _UNSHRUNK, _SHRUNK = 0.8, 10, 30
#: A draw moves by this multiple of two others' difference, over the root of the number of
#: parameters (empirical).
_JUMP = 1.2


@dataclass(frozen=True)
class Peak:
    """`precision` is minus the Hessian, with the little that the bounds themselves add."""

    point: np.ndarray
    height: float
    converged: bool = True
    precision: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    #: The standard deviation of a rough function about its quadratic.
    noise: float = 0.0


def climb(
    objective: Objective,
    start: np.ndarray,
    widths: np.ndarray,
    scales: np.ndarray | float = 1.0,
    fine: bool = False,
) -> Peak:
    """One run of L-BFGS-B. `scales` are the lengths over which the function changes by about 1.

    A `fine` one is after the top's place, and any other only after its height.
    """
    from scipy.optimize import minimize

    if (first := objective(start)) == -np.inf or not len(start):
        return Peak(start, first)

    def depth(point: np.ndarray) -> float:
        height = objective(np.clip(point * scales, 0, widths))
        return first - height if height > -np.inf else _PENALTY + abs(first)

    gain, slope = _FINE if fine else _COARSE
    options = {"eps": _SLOPE_STEP / np.sqrt(scales), "ftol": gain, "gtol": slope, "maxls": _TRIES}
    bounds = list(zip(0 * widths, widths / scales, strict=True))
    result = minimize(depth, start / scales, method="L-BFGS-B", bounds=bounds, options=options)
    return Peak(np.clip(result.x * scales, 0, widths), first - result.fun, result.status != 1)


def climb_rough(objective: Objective, start: np.ndarray, widths: np.ndarray) -> Peak:
    """One run of Nelder and Mead's method."""
    from scipy.optimize import minimize

    if (first := objective(start)) == -np.inf:
        return Peak(start, first)
    steps = np.diag(np.where(start < widths / 2, 1, -1) * np.minimum(_SIMPLEX, widths / 2))
    options = {
        "initial_simplex": np.vstack([start, start + steps]),
        "xatol": _CLOSE,
        "fatol": np.inf,
    }
    bounds = list(zip(0 * widths, widths, strict=True))
    result = minimize(
        lambda x: min(-objective(x), HUGE),
        start,
        method="Nelder-Mead",
        bounds=bounds,
        options=options,
    )
    return Peak(result.x, -result.fun, result.success)


def _with_bounds(hessian: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A flat direction is still no wider than a uniform distribution over the box."""
    sizes, axes = np.linalg.eigh(-np.nan_to_num(hessian, posinf=0, neginf=0))
    return (axes * np.maximum(sizes, 0)) @ axes.T + np.diag(12 / widths**2)


def _precision(objective: Objective, point: np.ndarray, widths: np.ndarray) -> np.ndarray:
    steps = np.diag(np.minimum(_CURVATURE_STEP, widths / _WIDEST_PART))
    centre, hessian = np.clip(point, 2 * steps.diagonal(), widths - 2 * steps.diagonal()), 0 * steps
    for i, j in combinations_with_replacement(range(len(point)), 2):
        corners = (
            a * b * objective(centre + a * steps[i] + b * steps[j])
            for a in (1, -1)
            for b in (1, -1)
        )
        hessian[i, j] = hessian[j, i] = sum(corners) / (4 * steps[i, i] * steps[j, j])
    return _with_bounds(hessian, widths)


def scales_of(precision: np.ndarray) -> np.ndarray:
    """The standard error of each coordinate while the others are held, or 1 if that is less."""
    return np.minimum(precision.diagonal() ** -0.5, 1.0)


def refine_peak(objective: Objective, start: np.ndarray, widths: np.ndarray) -> Peak:
    """Climb afresh until that gains nothing."""
    peak = Peak(start, objective(start))
    for _ in range(_MOST_CLIMBS):
        precision = _precision(objective, peak.point, widths)
        before, peak = peak, climb(objective, peak.point, widths, scales_of(precision), fine=True)
        if peak.height - before.height < _NEGLIGIBLE_GAIN:
            return Peak(peak.point, peak.height, True, precision)
    return Peak(peak.point, peak.height, False, precision)


def refine_rough_peak(
    objective: Objective, start: np.ndarray, widths: np.ndarray, seed: int
) -> Peak:
    """Fit quadratics to points that are scattered as the last one says, around its top."""
    size, random = len(start), np.random.default_rng(seed)
    pairs = np.triu_indices(size)
    peak = Peak(
        start, objective(start), False, np.diag(_axial_widths(objective, start, widths) ** -2)
    )
    for round_ in range(3 * _ROUNDS):
        root = np.linalg.cholesky(np.linalg.inv(peak.precision))
        count = _PER_TERM * (1 + size + len(pairs[0]))
        shifts = random.normal(size=(count, size)) * _SCATTER / size**0.25
        points = np.clip(peak.point + shifts @ root.T, 0, widths)
        heights, offsets = np.array(list(map(objective, points))), points - peak.point
        terms = np.column_stack(
            [np.ones(len(points)), offsets, offsets[:, pairs[0]] * offsets[:, pairs[1]]]
        )
        # Far down, the function is no quadratic, and its noise is larger.
        weights = 1 / (1 + (heights.max() - heights) / (_SCATTER**2 * size))
        if (weights > 0).sum() <= terms.shape[1]:
            break
        heights = np.where(weights > 0, heights, 0.0)
        fitted = np.linalg.lstsq(terms * weights[:, None], heights * weights, rcond=None)[0]
        hessian, slope = np.zeros((size, size)), fitted[1 : size + 1]
        hessian[pairs] = fitted[size + 1 :]
        precision = _with_bounds(hessian + hessian.T, widths)
        # The spread may at most double in a round, since a flat fit may only be noise.
        sizes, axes = np.linalg.eigh(root.T @ precision @ root)
        whitening = np.linalg.inv(root).T @ axes
        precision = (whitening * np.maximum(sizes, 0.25)) @ whitening.T
        step = np.clip(peak.point + np.linalg.solve(precision, slope), 0, widths) - peak.point
        length = np.linalg.norm(np.linalg.solve(root, step))
        step /= max(length / _SCATTER, 1)
        noise = np.sqrt(np.average((terms @ fitted - heights) ** 2, weights=weights**2))
        height = fitted[0] + slope @ step + step @ (hessian + hessian.T) @ step / 2
        peak = Peak(peak.point + step, height, bool(length < 1), precision, noise)
        if peak.converged and round_ + 1 >= _ROUNDS:
            break
    return peak


def _axial_widths(objective: Objective, point: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Along each axis, about half the distance at which a rough function clearly falls."""
    top, lengths = objective(point), np.minimum(_CLOSE, widths / _WIDEST_PART)
    for i, axis in enumerate(np.eye(len(point))):
        while lengths[i] < widths[i] / _WIDEST_PART:
            sides = (
                objective(np.clip(point + x * 2 * lengths[i] * axis, 0, widths)) for x in (1, -1)
            )
            if 2 * top - sum(sides) > _SCATTER**4:
                break
            lengths[i] *= 2
    return lengths


def draws_around(
    objective: Objective, peak: Peak, widths: np.ndarray, count: int, sweeps: int, seed: int
) -> np.ndarray:
    """Points that are spread as the likelihood is, over (draw, coordinate).

    They begin as its normal approximation. Some sweeps of differential evolution Monte Carlo, in
    which each may move by the difference of two others, then bring in any skew or curved ridge.
    """
    random, size = np.random.default_rng(seed), len(peak.point)
    root = np.linalg.cholesky(np.linalg.inv(peak.precision))
    points, heights = np.tile(peak.point, (count, 1)), np.full(count, peak.height)
    for i in range(count):
        for shrunk in _SHRINKING ** np.maximum(np.arange(-_UNSHRUNK, _SHRUNK), 0):
            point = peak.point + shrunk * root @ random.normal(size=size)
            # A top on a bound has all its draws on one side.
            point = np.where(peak.point == widths, widths - abs(point - widths), point)
            point = np.where(peak.point == 0, abs(point), point)
            inside = ((point >= 0) & (point <= widths)).all()
            if inside and (height := objective(point)) > peak.height - size - _DEEPEST:
                points[i], heights[i] = point, height
                break
    for i in np.tile(np.arange(count), sweeps):
        first, second = (i + 1 + random.choice(count - 1, 2, replace=False)) % count
        point = points[i] + _JUMP / size**0.5 * (points[first] - points[second])
        inside = ((point >= 0) & (point <= widths)).all()
        if inside and (height := objective(point)) > heights[i] - random.exponential():
            points[i], heights[i] = point, height
    return points
