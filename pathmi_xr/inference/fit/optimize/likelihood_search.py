"""Finding the maximum of a log-likelihood within some ranges.

Smooth axes are searched by L-BFGS-B. A stepped axis is tried at ever shorter steps either way, and
at each of those the smooth axes are searched again.
"""

from dataclasses import replace

import numpy as np

from .ranges import Ranges
from .shapes import Objective, Peak, Shape, first_scales, scales_at, shape_at, stepped_axes

#: The step of the differences for a gradient, in scales (empirical).
_GRADIENT_STEP = 1e-4
#: The most tries along one direction (empirical).
_TRIES = 12
#: One run changes a value by at most this factor, or else by so many scales (empirical).
_FACTOR = 5.0
_SCALES = 8.0
#: The maximum is reached when a fresh search gains less than this (empirical).
NEGLIGIBLE_GAIN = 1e-3
#: The most fresh searches (empirical).
_MOST_SEARCHES = 100
#: L-BFGS-B ends when the gradient is below this in scales, if it is after the maximum's place and
#: if it is only after its height (empirical).
_FINE_GRADIENT = 3e-4
_COARSE_GRADIENT = 5e-3
#: The first and the shortest step along a stepped axis, in its standard errors. The first pair is
#: for the maximum's place, and the second for its height (empirical).
_FINE_STEPS = 16.0, 1e-5
_COARSE_STEPS = 1.0, 5e-3
#: No shorter step is tried once both of a length lose less than this (empirical).
_LEVEL = 0.02


def _possible(height: float) -> float:
    return height if height > -np.inf else -np.inf


def peak_at(objective: Objective, point: np.ndarray) -> Peak:
    """A point as it is. One where the function fails counts as impossible."""
    return Peak(point, _possible(objective(point)))


def _surroundings(
    ranges: Ranges, point: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The box that one run keeps to, since a filter can be very slow at absurd values."""
    outwards = np.where(ranges.is_logarithmic, np.log(_FACTOR), (_FACTOR - 1) * abs(point))
    is_positive = ~ranges.is_logarithmic & (ranges.lower >= 0)
    downwards = np.where(is_positive, outwards / _FACTOR, outwards)
    lowest = point - np.maximum(downwards, _SCALES * scales)
    highest = point + np.maximum(outwards, _SCALES * scales)
    return np.maximum(lowest, ranges.lower), np.minimum(highest, ranges.upper)


def _by_gradient(
    objective: Objective,
    ranges: Ranges,
    start: Peak,
    scales: np.ndarray,
    free: np.ndarray,
    fine: bool,
) -> Peak:
    """One run of L-BFGS-B. It may end at a point that is not its best, so the best is kept here."""
    from scipy.optimize import minimize

    if start.height == -np.inf or not free.any():
        return start
    best = start
    lowest, highest = (x[free] for x in _surroundings(ranges, start.point, scales))
    lower = (lowest - start.point[free]) / scales[free]
    upper = (highest - start.point[free]) / scales[free]

    def depth(shifts: np.ndarray) -> float:
        nonlocal best
        if not shifts.any():
            return 0.0
        point = start.point.copy()
        inside = point[free] + shifts * scales[free]
        point[free] = np.select([shifts <= lower, shifts >= upper], [lowest, highest], inside)
        peak = peak_at(objective, ranges.nearest(point))
        best = max(best, peak, key=lambda x: x.height)
        # An impossible point is only a little worse than the start, so that a step is about halved.
        return start.height - peak.height if peak.height > -np.inf else 1.0

    gradient = _FINE_GRADIENT if fine else _COARSE_GRADIENT
    options = {"eps": _GRADIENT_STEP, "gtol": gradient, "ftol": gradient**2 / 100, "maxls": _TRIES}
    bounds = np.column_stack([lower, upper])
    minimize(depth, np.zeros(free.sum()), method="L-BFGS-B", bounds=bounds, options=options)
    return best


def _rescaling(
    objective: Objective,
    ranges: Ranges,
    start: Peak,
    scales: np.ndarray,
    free: np.ndarray,
    fine: bool,
) -> tuple[Peak, np.ndarray]:
    """Search afresh with the scales of each new point, until that gains nothing."""
    peak = start
    for _ in range(_MOST_SEARCHES):
        scales = scales_at(objective, ranges, peak, scales, free)
        before = peak
        peak = _by_gradient(objective, ranges, peak, scales, free & ~ranges.is_whole, fine)
        if peak.height - before.height < NEGLIGIBLE_GAIN:
            return replace(peak, converged=True), scales
    return replace(peak, converged=False), scales


def _by_steps(
    objective: Objective, ranges: Ranges, start: Peak, shape: Shape, free: np.ndarray, fine: bool
) -> Peak:
    """One pass over the stepped axes. All free axes follow each step along their ridge."""
    peak = start
    smooth = free & ~shape.is_stepped
    first, shortest = _FINE_STEPS if fine else _COARSE_STEPS

    def moved(axis: int, shifts: np.ndarray) -> Peak:
        guess = ranges.nearest(peak.point + shifts)
        if guess[axis] == peak.point[axis]:
            return Peak(guess, -np.inf)
        return _by_gradient(
            objective, ranges, peak_at(objective, guess), shape.scales, smooth, False
        )

    for axis in np.flatnonzero(free & shape.is_stepped).tolist():
        direction, error = shape.ridge(axis, free)
        is_whole = ranges.is_whole[axis]
        least = 1.0 if is_whole else shortest * min(error, shape.scales[axis])
        step = min((1 if is_whole else first) * error, ranges.upper[axis] - ranges.lower[axis])
        while True:
            step = max(np.round(step) if is_whole else step, least)
            trials = [moved(axis, side * step * direction) for side in (-1, 1)]
            best = max(trials, key=lambda x: x.height)
            is_level = all(x.height > peak.height - _LEVEL for x in trials)
            if best.height > peak.height + NEGLIGIBLE_GAIN * shortest:
                peak = best
                step *= 2
            elif step == least or (is_level and not fine):
                break
            else:
                step /= 2
    return peak


def maximise_near(
    objective: Objective,
    ranges: Ranges,
    start: Peak,
    shape: Shape,
    free: np.ndarray,
    *,
    rescale: bool = False,
    fine: bool = False,
) -> Peak:
    """Over the free axes, from a start where the function has about some shape."""
    if start.height == -np.inf:
        return start
    peak = _by_gradient(objective, ranges, start, shape.scales, free & ~ranges.is_whole, fine)
    smooth = free & ~shape.is_stepped
    for _ in range(_MOST_SEARCHES):
        if rescale:
            peak, scales = _rescaling(objective, ranges, peak, shape.scales, smooth, fine)
            shape = replace(shape, scales=scales)
        before = peak
        peak = _by_steps(objective, ranges, peak, shape, free, fine)
        if peak.height - before.height < NEGLIGIBLE_GAIN:
            return replace(peak, converged=before.converged)
    return replace(peak, converged=False)


def maximise(objective: Objective, ranges: Ranges, start: np.ndarray, fine: bool) -> Peak:
    """From any start. A `fine` search is after the maximum's place, and not only its height."""
    peak = peak_at(objective, start)
    if peak.height == -np.inf:
        return peak
    every = np.ones(len(ranges), bool)
    peak, scales = _rescaling(objective, ranges, peak, first_scales(ranges, start), every, fine)
    is_stepped = stepped_axes(objective, ranges, peak, scales)
    if not is_stepped.any():
        return peak
    shape = shape_at(objective, ranges, peak, scales, is_stepped)
    return maximise_near(objective, ranges, peak, shape, every, rescale=True, fine=fine)


def shape_of(objective: Objective, ranges: Ranges, peak: Peak) -> Shape:
    """That at a maximum."""
    every = np.ones(len(ranges), bool)
    scales = scales_at(objective, ranges, peak, first_scales(ranges, peak.point), every)
    return shape_at(objective, ranges, peak, scales, stepped_axes(objective, ranges, peak, scales))
