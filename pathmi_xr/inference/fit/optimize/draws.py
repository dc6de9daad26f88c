"""Points that are spread as a likelihood is."""

import numpy as np

from .ranges import Ranges
from .shapes import Objective, Peak, Shape, at_least

#: A draw begins no further below the maximum than this, plus the number of parameters (empirical).
_DEEPEST = 8.0
#: One that falls too deep is tried again so many times as it is (empirical).
_UNSHRUNK = 10
#: It is then tried so many times, each nearer to the maximum by the factor below (empirical).
_SHRUNK = 30
_SHRINKING = 0.8
#: The normal approximation stands if its log-density is off by less than this spread (empirical).
_NORMAL = 0.2
#: A draw moves by this multiple of two others' difference, over the root of the number of
#: parameters (empirical).
_JUMP = 1.2


def draws_around(
    objective: Objective,
    ranges: Ranges,
    peak: Peak,
    shape: Shape,
    extents: np.ndarray,
    count: int,
    sweeps: int,
    seed: int,
) -> np.ndarray:
    """Values over (draw, parameter). The `extents` are the lengths of the profiles.

    They begin as the normal approximation. Unless that holds, some sweeps of differential evolution
    Monte Carlo bring in the skew or the curved ridge. In those, each draw may move by the
    difference of two others.
    """
    random = np.random.default_rng(seed)
    size = len(ranges)
    # A range that begins at 0 was given on a linear scale, whatever it is searched on.
    linear = ranges.is_from_zero
    origin = np.where(linear, ranges.values(peak.point), peak.point)
    scales = np.where(linear, shape.scales * origin, shape.scales)
    lower = np.where(linear, ranges.values(ranges.lower), ranges.lower) - ranges.is_whole / 2
    upper = np.where(linear, ranges.values(ranges.upper), ranges.upper) + ranges.is_whole / 2
    # A flat direction is still no wider than a uniform distribution over the profiles.
    ratios = extents / scales
    precision = at_least(shape.precision * np.outer(ratios, ratios), 12 / size)
    root = extents[:, None] * np.linalg.cholesky(np.linalg.inv(precision))

    def coordinates(draws: np.ndarray) -> np.ndarray:
        return ranges.nearest(np.log(draws, out=draws.copy(), where=linear))

    def height_at(draw: np.ndarray) -> float:
        is_inside = ((lower <= draw) & (draw <= upper)).all()
        return objective(coordinates(draw)) if is_inside else -np.inf

    draws = np.tile(origin, (count, 1))
    heights = np.full(count, peak.height)
    tries = 0
    for i in range(count):
        for shrunk in _SHRINKING ** np.maximum(np.arange(-_UNSHRUNK, _SHRUNK), 0):
            tries += 1
            shift = shrunk * root @ random.normal(size=size)
            # A maximum on a bound has all its draws on one side.
            shift = np.where(peak.point == ranges.upper, -abs(shift), shift)
            shift = np.where(peak.point == ranges.lower, abs(shift), shift)
            height = height_at(origin + shift)
            if height > peak.height - size - _DEEPEST:
                draws[i] = origin + shift
                heights[i] = height
                break
    depths = (np.linalg.solve(root, (draws - origin).T) ** 2).sum(axis=0) / 2
    is_normal = tries == count and np.std(heights + depths) < _NORMAL
    for i in np.tile(np.arange(count), 0 if is_normal else sweeps):
        first, second = (i + 1 + random.choice(count - 1, 2, replace=False)) % count
        draw = draws[i] + _JUMP / size**0.5 * (draws[first] - draws[second])
        height = height_at(draw)
        if height > heights[i] - random.exponential():
            draws[i] = draw
            heights[i] = height
    return ranges.values(coordinates(draws))
