"""Profile likelihoods, and the intervals that they give.

A parameter's profile is the largest log-likelihood that the others allow at each of its values. Its
95% interval ends where the root of twice the profile's depth is 1.96. That root is nearly linear in
the parameter, so it is what is stepped along and interpolated. A profile that rises again ends at
its last crossing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .likelihood_search import maximise_near, peak_at
from .ranges import Ranges
from .shapes import Objective, Peak, Shape

#: The root at the ends of a 95% interval (derived).
ROOT = 1.959964
#: A point lies at the end if its root is within this much of that (empirical).
_AT_END = 0.01
#: A profile aims at steps of this much in the root (empirical).
_STEP = 0.7
#: It goes on to this root, or to the second if it has steps and so may rise again (empirical).
_REACH = 2.4
_STEPPED_REACH = 4.0
#: The most steps outwards, and the most to find the end between two of them (empirical).
_MOST_STEPS = 150
_MOST_NARROWINGS = 40
#: The first step is at most so many scales (empirical).
_LONGEST_FIRST = 4.0
#: On a log scale, a step is at most 1 plus this share of the way so far (empirical).
_LOG_SHARE = 0.3
#: A step is shortened at most so many times, since the profile may jump (empirical).
_MOST_SHORTENINGS = 3
#: An end at a jump is found within this share of its distance from the maximum (empirical).
_RESOLUTION = 1e-3
#: The points of a noisy profile on each side, and the degree of the curve through them (empirical).
_NOISY_POINTS = 14
_DEGREE = 3
#: A profile is flat where its root has less than this share of its mean slope (empirical).
_FLAT = 0.4
#: A partner moves by this share of the parameter's own way, in scales (empirical).
_SHARE = 0.1
#: It also moves by at least so many of its own scales (empirical).
_SCALES = 3.0


@dataclass(frozen=True)
class Branch:
    """One side of one profile, from the maximum outwards. `points` is over (step, coordinate).

    A height is NaN where the likelihood could not be computed.
    """

    axis: int
    points: np.ndarray
    heights: np.ndarray

    @staticmethod
    def of(axis: int, peaks: Sequence[Peak]) -> "Branch":
        return Branch(axis, np.array([x.point for x in peaks]), np.array([x.height for x in peaks]))

    @property
    def roots(self) -> np.ndarray:
        return _roots(self.heights[0], self.heights)

    @property
    def last_inside(self) -> int:
        """The number of the outermost point within the interval."""
        return int(np.flatnonzero(self.roots <= ROOT)[-1])

    @property
    def at_end(self) -> Peak:
        """The possible point that is nearest to the interval's end."""
        first = self.last_inside
        nearest = first + np.argmin(abs(self.roots[first : first + 2] - ROOT))
        return Peak(self.points[nearest], self.heights[nearest])

    @property
    def highest(self) -> Peak:
        best = np.nanargmax(self.heights)
        return Peak(self.points[best], self.heights[best])

    @property
    def has_failed(self) -> bool:
        """Whether the interval only ends where the likelihood could not be computed."""
        return bool(np.isnan(self.heights[self.last_inside + 1 :][:1]).any())

    def end(self, ranges: Ranges) -> float:
        """The coordinate at which the interval ends."""
        from scipy.interpolate import PchipInterpolator

        inside = self.last_inside
        roots = self.roots
        places = self.points[:, self.axis]
        if ranges.is_whole[self.axis] or not np.isfinite(roots[inside + 1 :][:1]).any():
            return float(places[inside])
        first = inside
        last = inside + 1
        if first and roots[first - 1] < roots[first]:
            first -= 1
        if last + 1 < len(roots) and roots[last] < roots[last + 1] < np.inf:
            last += 1
        return float(PchipInterpolator(roots[first : last + 1], places[first : last + 1])(ROOT))

    def is_closed(self, ranges: Ranges) -> bool:
        """Whether the data end the interval, and not some bound."""
        inside = self.last_inside
        if inside == len(self.heights) - 1:
            return False
        # A profile that only falls once another parameter has met its bound ends by that bound.
        pinned = ranges.on_bound(self.points)
        has_met = np.delete(pinned & ~pinned[0], self.axis, axis=1).any(axis=1)
        first = int(np.argmax(has_met))
        if not 1 < first <= inside + 1:
            return True
        way = abs(self.points[:, self.axis] - self.points[0, self.axis])
        share_of_way = way[first - 1] / way[inside + 1]
        return bool(self.roots[first - 1] > _FLAT * ROOT * share_of_way)

    def partners(self, shape: Shape) -> np.ndarray:
        """Which other parameters make up for this one."""
        way = abs(self.points[self.roots < ROOT] - self.points[0]).max(axis=0) / shape.scales
        has_moved = way > max(_SHARE * way[self.axis], _SCALES)
        return has_moved & (np.arange(len(way)) != self.axis)


def _roots(maximum: float, heights: np.ndarray | float) -> np.ndarray:
    return np.sqrt(2 * np.maximum(maximum - np.nan_to_num(heights, nan=-np.inf, neginf=-np.inf), 0))


class _Profile:
    """The points of one side, which is -1 or 1."""

    def __init__(
        self,
        objective: Objective,
        ranges: Ranges,
        maximum: Peak,
        shape: Shape,
        axis: int,
        side: int,
    ) -> None:
        self.objective = objective
        self.ranges = ranges
        self.shape = shape
        self.axis = axis
        self.side = side
        self.peaks = [maximum]
        self.others = np.arange(len(ranges)) != axis
        self.is_whole = bool(ranges.is_whole[axis])

    def distance(self, peak: Peak) -> float:
        return self.side * (peak.point - self.peaks[0].point)[self.axis]

    def root(self, peak: Peak) -> float:
        return float(_roots(self.peaks[0].height, peak.height))

    def best_at(self, guess: np.ndarray, inner: Peak) -> Peak:
        """From a guess, or else from an inner point's other values.

        A point that would close the interval is searched with more care.
        """
        guess = self.ranges.nearest(guess)
        start = peak_at(self.objective, guess)
        if self.root(start) > self.root(inner) + 2 * _STEP and self.others.any():
            unmoved = peak_at(self.objective, np.where(self.others, inner.point, guess))
            start = max(start, unmoved, key=lambda x: x.height)
        if start.height == -np.inf:
            return Peak(guess, self.objective(guess))
        peak = maximise_near(self.objective, self.ranges, start, self.shape, self.others)
        if self.root(peak) < ROOT - _AT_END:
            return peak
        return maximise_near(
            self.objective, self.ranges, peak, self.shape, self.others, rescale=True
        )

    def walk(self) -> None:
        """Go on from the last point, until the profile is clearly too low or the range ends."""
        axis = self.axis
        ranges = self.ranges
        direction, error = self.shape.ridge(axis, np.ones(len(ranges), bool))
        bound = (ranges.lower if self.side < 0 else ranges.upper)[axis]
        reach = _STEPPED_REACH if self.shape.is_stepped[axis] and not self.is_whole else _REACH
        step = min(_STEP * error, _LONGEST_FIRST * self.shape.scales[axis])
        shortenings = 0
        for _ in range(_MOST_STEPS):
            last = self.peaks[-1]
            room = self.side * (bound - last.point[axis])
            if not room or self.root(last) > reach:
                break
            if ranges.is_logarithmic[axis]:
                step = min(step, 1 + _LOG_SHARE * self.distance(last))
            step = min(max(np.round(step), 1) if self.is_whole else step, room)
            guess = last.point + self.side * step * direction
            guess[axis] = bound if step == room else guess[axis]
            peak = self.best_at(guess, last)
            rise = self.root(peak) - self.root(last)
            can_shorten = shortenings < _MOST_SHORTENINGS and not (self.is_whole and step == 1)
            if rise > 2 * _STEP and can_shorten:
                step /= 3
                shortenings += 1
                continue
            self.peaks.append(peak)
            direction = (peak.point - last.point) / (peak.point - last.point)[axis]
            step *= 2 if abs(rise) < _STEP / 2 else max(_STEP / abs(rise), 1 / 2)
            shortenings = 0

    def narrow(self) -> None:
        """Add points between the two that hold the interval's end, until one lies at it."""
        for attempt in range(_MOST_NARROWINGS):
            branch = Branch.of(self.axis, self.peaks)
            inside = branch.last_inside
            if inside == len(self.peaks) - 1:
                return
            inner, outer = self.peaks[inside : inside + 2]
            gap = self.distance(outer) - self.distance(inner)
            least = 1 if self.is_whole else _RESOLUTION * self.distance(outer)
            is_at_end = abs(self.root(branch.at_end) - ROOT) < _AT_END and not self.is_whole
            if gap <= least or (is_at_end and outer.height > -np.inf):
                return
            # Interpolation is quick on a smooth profile, and halving is sure on any.
            share = 1 / 2
            if attempt < 2 and outer.height > -np.inf and not self.is_whole:
                share = self.side * (branch.end(self.ranges) - inner.point[self.axis]) / gap
            guess = self.ranges.nearest(inner.point + share * (outer.point - inner.point))
            if guess[self.axis] in (inner.point[self.axis], outer.point[self.axis]):
                return
            self.peaks.insert(inside + 1, self.best_at(guess, inner))


def profile(
    objective: Objective,
    ranges: Ranges,
    maximum: Peak,
    shape: Shape,
    axis: int,
    side: int,
    rivals: Sequence[np.ndarray] = (),
) -> Branch:
    """One side, which is -1 or 1. It takes in any `rivals`, or other maxima, that are likely."""
    line = _Profile(objective, ranges, maximum, shape, axis, side)
    line.walk()
    for point in sorted(rivals, key=lambda x: side * x[axis]):
        if side * (point - line.peaks[-1].point)[axis] > 0:
            rival = peak_at(objective, point)
            if line.root(rival) < ROOT:
                line.peaks.append(rival)
                line.walk()
    line.narrow()
    return Branch.of(axis, line.peaks)


def noisy_profile(
    objective: Objective, ranges: Ranges, maximum: Peak, shape: Shape, axis: int, side: int
) -> Branch:
    """The same along the ridge of a noisy function's quadratic, smoothed by a polynomial."""
    direction, error = shape.ridge(axis, np.ones(len(ranges), bool))
    room = abs((ranges.lower if side < 0 else ranges.upper) - maximum.point)[axis]
    reach = min(max((_REACH + _STEP) * error, ranges.is_whole[axis]), room)
    while room:
        distances = np.linspace(0, reach, _NOISY_POINTS + 1)
        distances = np.unique(np.round(distances)) if ranges.is_whole[axis] else distances
        points = ranges.nearest(maximum.point + side * distances[:, None] * direction)
        depths = np.array([0, *(maximum.height - peak_at(objective, x).height for x in points[1:])])
        weights = 1 / (1 + np.maximum(depths, 0) / _REACH**2)
        is_level = not (ranges.on_bound(maximum.point) | ranges.is_whole)[axis]
        powers = (distances[:, None] / reach) ** np.arange(2 if is_level else 1, _DEGREE + 1)
        weighted = np.where(weights > 0, depths, 0) * weights
        fitted = np.linalg.lstsq(powers * weights[:, None], weighted, rcond=None)[0]
        heights = np.where(
            weights > 0, maximum.height - np.maximum.accumulate(powers @ fitted), -np.inf
        )
        if reach == room or _roots(maximum.height, heights[-1]) > ROOT:
            return Branch(axis, points, heights)
        reach = min(2 * reach, room)
    return Branch.of(axis, [maximum])
