"""Profile likelihoods, and the intervals that they give.

A parameter's profile is the largest log-likelihood that the others allow at each of its values. Its
95% interval ends where the root of twice the profile's depth is 1.96. That root is nearly linear in
the parameter, so it is what is stepped along and interpolated.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .likelihood_search import Objective, Peak, climb, scales_of

#: The root at the ends of a 95% interval (derived).
ROOT = 1.959964
#: A profile aims at steps of this much in the root, goes on to the second number, and takes at most
#: so many steps (empirical).
_STEP, _REACH, _MOST_STEPS = 0.6, 2.4, 40
#: No step is longer than this share of the box, nor taken again once it is below the second
#: (empirical).
_LONGEST, _SHORTEST = 0.08, 1e-7
#: The points of a rough profile on each side, and the degree of the curve through them (empirical).
_ROUGH_POINTS, _DEGREE = 14, 3
#: A partner moves by this share of the parameter's own way, and by so many of its own standard
#: errors with all else held (empirical).
_SHARE, _ERRORS = 0.1, 3.0
#: A profile that changes by less than this is flat (empirical).
_LEAST_RISE = 1e-9


@dataclass(frozen=True)
class Branch:
    """One side of one profile, from the top outwards. `points` is over (step, coordinate)."""

    axis: int
    points: np.ndarray
    heights: np.ndarray

    def end(self, top: float, widths: np.ndarray) -> tuple[float, bool]:
        """Where the interval ends, and whether the data end it and not some bound."""
        from scipy.interpolate import PchipInterpolator

        roots, places = _roots(top, self.heights), self.points[:, self.axis]
        if roots.max() < ROOT:
            return float(places[-1]), False
        last = int(np.argmax(roots >= ROOT))
        if roots[last] == np.inf:
            return float(places[last - 1]), True
        rising = np.flatnonzero(
            (roots > np.maximum.accumulate(np.append(-1, roots))[:-1]) & (roots < np.inf)
        )
        near = places[last - 1 : last + 1]
        place = np.clip(
            PchipInterpolator(roots[rising], places[rising])(ROOT), near.min(), near.max()
        )
        # A profile that only falls once another parameter has met its bound ends by that bound.
        pinned = (self.points <= 0) | (self.points >= widths)
        met = np.delete(pinned & ~pinned[0], self.axis, axis=1).any(axis=1)
        flat = np.flatnonzero(met)[:1]
        by_bound = len(flat) and 1 < flat[0] <= last and roots[flat[0] - 1] < ROOT / 2
        return float(place), not by_bound

    def partners(self, peak: Peak, widths: np.ndarray) -> np.ndarray:
        """Which other parameters make up for this one."""
        within = self.points[_roots(peak.height, self.heights) < ROOT]
        way = abs(within - peak.point).max(axis=0, initial=0)
        moved = way / widths > _SHARE * way[self.axis] / widths[self.axis]
        moved &= way > _ERRORS * scales_of(peak.precision)
        return moved & (np.arange(len(way)) != self.axis)


def _roots(top: float, heights: np.ndarray) -> np.ndarray:
    return np.sqrt(2 * np.maximum(top - heights, 0))


def _ridge(peak: Peak, axis: int) -> tuple[np.ndarray, float]:
    """How all coordinates follow one near the top, and that one's standard error."""
    column = np.linalg.inv(peak.precision)[axis]
    return column / column[axis], float(column[axis] ** 0.5)


def profile(objective: Objective, peak: Peak, widths: np.ndarray, axis: int, side: int) -> Branch:
    """One side, which is -1 or 1. Each step begins where the last two point."""
    (direction, error), others = _ridge(peak, axis), np.arange(len(widths)) != axis
    points, heights, step = [peak.point], [peak.height], _STEP * error
    bound, scales = widths[axis] * (side > 0), scales_of(peak.precision)[others]

    def held(place: float, rest: np.ndarray) -> float:
        return objective(np.insert(rest, axis, place))

    for _ in range(_MOST_STEPS):
        root = _roots(peak.height, np.array(heights[-1]))
        if points[-1][axis] == bound or root > _REACH:
            break
        step = min(step, _LONGEST * widths[axis])
        guess = np.clip(points[-1] + side * step * direction, 0, widths)
        best = climb(partial(held, guess[axis]), guess[others], widths[others], scales)
        if best.height == -np.inf:
            best = climb(partial(held, guess[axis]), points[-1][others], widths[others], scales)
        rise = _roots(peak.height, np.array(best.height)) - root
        if rise > 2 * _STEP and step > _SHORTEST * widths[axis]:
            step /= 3
            continue
        points.append(np.insert(best.point, axis, guess[axis]))
        heights.append(best.height)
        direction = (points[-1] - points[-2]) / (points[-1] - points[-2])[axis]
        step *= np.clip(_STEP / max(rise, _LEAST_RISE), 0.5, 2)
    return Branch(axis, np.array(points), np.array(heights))


def rough_profile(
    objective: Objective, peak: Peak, widths: np.ndarray, axis: int, side: int
) -> Branch:
    """The same along the ridge of a rough function's quadratic, smoothed by a polynomial."""
    (direction, error), room = _ridge(peak, axis), abs(widths[axis] * (side > 0) - peak.point[axis])
    reach = min((_REACH + _STEP) * error, room)
    while room:
        shares = np.linspace(0, 1, _ROUGH_POINTS + 1)
        points = np.clip(peak.point + side * reach * shares[:, None] * direction, 0, widths)
        depths = peak.height - np.array([peak.height, *map(objective, points[1:])])
        weights = 1 / (1 + np.maximum(depths, 0) / _REACH**2)
        lowest = 2 if 0 < peak.point[axis] < widths[axis] else 1
        powers = shares[:, None] ** np.arange(lowest, _DEGREE + 1)
        weighted = np.where(weights > 0, depths, 0) * weights
        fitted = np.linalg.lstsq(powers * weights[:, None], weighted, rcond=None)[0]
        heights = np.where(
            weights > 0, peak.height - np.maximum.accumulate(powers @ fitted), -np.inf
        )
        if reach == room or _roots(peak.height, heights)[-1] > ROOT:
            return Branch(axis, points, heights)
        reach = min(2 * reach, room)
    return Branch(axis, peak.point[None], np.array([peak.height]))
