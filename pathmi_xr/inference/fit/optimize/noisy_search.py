"""Finding the maximum of a log-likelihood that has noise, as that of particles does.

It is searched without gradients, and its maximum is that of a quadratic that is fitted around it.
"""

import numpy as np

from ....floats import HUGE
from .likelihood_search import peak_at
from .ranges import Ranges
from .shapes import Objective, Peak, Shape, at_least, first_scales, scales_at

#: A scale is measured by a bend of this much, which stands out of the noise (empirical).
_CLEAR_BEND = 8.0
#: A simplex ends at this share of such a scale (empirical).
_CLOSE = 0.1
#: The most searches, each with the scales of the last one's end (empirical).
_MOST_SEARCHES = 5
#: A quadratic is fitted to so many points for each of its terms (empirical).
_PER_TERM = 10
#: That is done at least so many times (empirical).
_ROUNDS = 3
#: The points lie about so many standard errors from the maximum (empirical).
_SCATTER = 1.7


def _scales(objective: Objective, ranges: Ranges, peak: Peak) -> np.ndarray:
    every = np.ones(len(ranges), bool)
    guesses = first_scales(ranges, peak.point)
    return scales_at(objective, ranges, peak, guesses, every, _CLEAR_BEND)


def _by_simplex(objective: Objective, ranges: Ranges, start: Peak) -> Peak:
    """One run of Nelder and Mead's method."""
    from scipy.optimize import minimize

    scales = _scales(objective, ranges, start)
    lower = (ranges.lower - start.point) / scales
    upper = (ranges.upper - start.point) / scales
    steps = np.diag(np.where(upper > -lower, 1.0, -1.0))

    def point_at(shifts: np.ndarray) -> np.ndarray:
        return ranges.nearest(start.point + scales * shifts)

    result = minimize(
        lambda shifts: min(-peak_at(objective, point_at(shifts)).height, HUGE),
        np.zeros(len(ranges)),
        method="Nelder-Mead",
        bounds=np.column_stack([lower, upper]),
        options={
            "initial_simplex": np.vstack([0 * scales, steps]),
            "xatol": _CLOSE,
            "fatol": np.inf,
        },
    )
    return Peak(point_at(result.x), -result.fun, result.success)


def maximise_noisy(objective: Objective, ranges: Ranges, start: np.ndarray) -> Peak:
    """Roughly, from any start."""
    peak = peak_at(objective, start)
    if peak.height > -np.inf:
        for _ in range(_MOST_SEARCHES):
            before = peak
            peak = _by_simplex(objective, ranges, peak)
            if peak.height - before.height < _CLEAR_BEND:
                break
    return peak


def noisy_peak(
    objective: Objective, ranges: Ranges, start: np.ndarray, seed: int
) -> tuple[Peak, Shape]:
    """Fit quadratics to points that are scattered as the last one says, around its maximum."""
    size = len(ranges)
    random = np.random.default_rng(seed)
    pairs = np.triu_indices(size)
    peak = Peak(start, objective(start), False)
    scales = _scales(objective, ranges, peak) / np.sqrt(2 * _CLEAR_BEND)
    scales = np.where(ranges.is_whole, np.maximum(scales, 1), scales)
    shape = Shape(scales, np.eye(size), ranges.is_whole)
    # A flat direction is still no wider than a uniform distribution over the ranges.
    flattest = np.diag(12 * (scales / (ranges.upper - ranges.lower + ranges.is_whole)) ** 2)
    for round_ in range(3 * _ROUNDS):
        root = np.linalg.cholesky(np.linalg.inv(shape.precision))
        count = _PER_TERM * (1 + size + len(pairs[0]))
        shifts = random.normal(size=(count, size)) * _SCATTER / size**0.25
        points = ranges.nearest(peak.point + shifts @ root.T * scales)
        heights = np.array([peak_at(objective, x).height for x in points])
        offsets = (points - peak.point) / scales
        terms = np.column_stack(
            [np.ones(count), offsets, offsets[:, pairs[0]] * offsets[:, pairs[1]]]
        )
        if np.isfinite(heights).sum() <= terms.shape[1]:
            break
        # Far down, the function is no quadratic, and its noise is larger.
        weights = 1 / (1 + (heights.max() - heights) / (_SCATTER**2 * size))
        heights = np.where(weights > 0, heights, 0.0)
        fitted = np.linalg.lstsq(terms * weights[:, None], heights * weights, rcond=None)[0]
        gradient = fitted[1 : size + 1]
        hessian = np.zeros((size, size))
        hessian[pairs] = fitted[size + 1 :]
        hessian += hessian.T
        # The spread may at most double in a round, since a flat fit may only be noise.
        whitening = np.linalg.inv(root)
        whitened = root.T @ (at_least(-hessian, 0) + flattest) @ root
        precision = whitening.T @ at_least(whitened, 1 / 4) @ whitening
        target = peak.point + scales * np.linalg.solve(precision, gradient)
        step = (ranges.nearest(target) - peak.point) / scales
        length = np.linalg.norm(whitening @ step)
        point = ranges.nearest(peak.point + scales * step / max(length / _SCATTER, 1))
        step = (point - peak.point) / scales
        noise = np.sqrt(np.average((terms @ fitted - heights) ** 2, weights=weights**2))
        peak = Peak(
            point, fitted[0] + gradient @ step + step @ hessian @ step / 2, bool(length < 1)
        )
        shape = Shape(scales, precision, ranges.is_whole, noise)
        if peak.converged and round_ + 1 >= _ROUNDS:
            break
    return peak, shape
