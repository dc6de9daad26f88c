"""How a log-likelihood bends around a point, which gives a search its units.

All steps of a search are multiples of each axis's *scale*: the distance over which the function
bends by about a half. So nothing depends on a parameter's own unit, or on the width of its range.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

import numpy as np

from .ranges import Ranges

#: It takes coordinates. It gives minus infinity where the data are impossible, and NaN where it
#: fails.
Objective: TypeAlias = Callable[[np.ndarray], float]

#: A scale is at most one part in so many of its range (empirical).
_WIDEST_PART = 4
#: It is at least this share of its coordinate, which is far above rounding (empirical).
_LEAST_SHARE = 1e-11
#: A bend below this share of the function is not measured well (empirical).
_FAINT = 1e-8
#: The most tries for one scale, and the most by which each differs from the last (empirical).
_MOST_TRIES = 40
_MOST_CHANGE = 30.0
#: The share of its scale over which a smooth axis's curvature is taken (empirical).
_NEAR = 1 / 16
#: An axis is smooth if that gives the same curvature, within this share and this much (empirical).
_ALIKE = 0.5
_SLIGHT = 0.05
#: The least curvature of any direction, in units of the scales (empirical).
_FLATTEST = 1e-6
#: Three even places that hold a point, in steps from it: around it, and then to either side.
_STENCILS = (-1, 0, 1), (0, 1, 2), (0, -1, -2)


@dataclass(frozen=True)
class Peak:
    """The highest point that a search has met. It has `converged` unless that was still rising."""

    point: np.ndarray
    height: float
    converged: bool = True


@dataclass(frozen=True)
class Shape:
    """`precision` is minus the Hessian, in units of the `scales`."""

    scales: np.ndarray
    precision: np.ndarray
    #: Whether an axis is whole, or has steps, kinks or an edge nearby, so that its slope misleads.
    is_stepped: np.ndarray
    #: The standard deviation of a noisy function about its quadratic.
    noise: float = 0.0

    def ridge(self, axis: int, free: np.ndarray) -> tuple[np.ndarray, float]:
        """How some axes follow one of them near the maximum, and that one's standard error."""
        covariance = np.zeros_like(self.precision)
        covariance[np.ix_(free, free)] = np.linalg.inv(self.precision[np.ix_(free, free)])
        column = covariance[axis] * self.scales
        return column / column[axis], float(self.scales[axis] * covariance[axis, axis] ** 0.5)


def at_least(precision: np.ndarray, least: float) -> np.ndarray:
    """The same matrix, with no eigenvalue below some number."""
    sizes, axes = np.linalg.eigh(precision)
    return (axes * np.maximum(sizes, least)) @ axes.T


class _Line:
    """The function along one axis through a peak."""

    def __init__(self, objective: Objective, ranges: Ranges, peak: Peak, axis: int) -> None:
        self.objective = objective
        self.ranges = ranges
        self.point = peak.point
        self.unit = np.eye(len(ranges))[axis]
        self.heights = {0.0: peak.height}

    def stencils(self, step: float) -> list[tuple[int, ...]]:
        """Those that lie within the range."""
        return [
            stencil
            for stencil in _STENCILS
            if all(self.ranges.holds(self.point + n * step * self.unit) for n in stencil)
        ]

    def bend(self, step: float, stencil: tuple[int, ...]) -> float:
        """Half the size of a second difference. It is infinite if a place is impossible."""
        for offset in (n * step for n in stencil if n * step not in self.heights):
            self.heights[offset] = self.objective(self.point + offset * self.unit)
        first, middle, last = (self.heights[n * step] for n in stencil)
        return (
            abs(first - 2 * middle + last) / 2
            if np.isfinite([first, middle, last]).all()
            else np.inf
        )


def _scale(
    line: _Line, guess: float, least: float, most: float, wanted: float, whole: bool
) -> float:
    """A step or an edge on one side is passed over, by the stencil on the other."""
    too_short = 0.0
    too_long = np.inf
    step = guess
    for _ in range(_MOST_TRIES):
        step = float(np.clip(np.round(step) if whole else step, least, most))
        bend = np.inf
        for stencil in line.stencils(step):
            if bend > 4 * wanted:
                bend = min(bend, line.bend(step, stencil))
        if bend > 4 * wanted:
            too_long = step
        elif bend < wanted / 4:
            too_short = step
        else:
            return step
        if too_long <= max(2 * too_short, least) or too_short >= most:
            break
        with np.errstate(divide="ignore"):
            step *= np.clip(np.sqrt(wanted / np.float64(bend)), 1 / _MOST_CHANGE, _MOST_CHANGE)
        if not too_short < step < too_long:
            step = np.sqrt(too_short * too_long)
    return too_short or step


def first_scales(ranges: Ranges, point: np.ndarray) -> np.ndarray:
    """A guess from which `scales_at` can begin."""
    sizes = np.where(point == 0, (ranges.upper - ranges.lower) / _MOST_CHANGE, abs(point))
    return np.where(ranges.is_logarithmic, 1.0, sizes) / 10


def scales_at(
    objective: Objective,
    ranges: Ranges,
    peak: Peak,
    guesses: np.ndarray,
    free: np.ndarray,
    bend: float = 0.5,
) -> np.ndarray:
    """For the free axes, the steps over which the function bends by about so much."""
    widest = (ranges.upper - ranges.lower) / _WIDEST_PART
    most = np.where(ranges.is_logarithmic, np.minimum(widest, 1.0), widest)
    most = np.where(ranges.is_whole, np.maximum(np.floor(most), 1), most)
    least = np.where(ranges.is_whole, 1.0, _LEAST_SHARE * (abs(peak.point) + ranges.is_logarithmic))
    wanted = max(bend, _FAINT * abs(peak.height))
    scales = guesses.copy()
    for axis in np.flatnonzero(free).tolist():
        line = _Line(objective, ranges, peak, axis)
        scales[axis] = _scale(
            line, guesses[axis], least[axis], most[axis], wanted, ranges.is_whole[axis]
        )
    return scales


def stepped_axes(
    objective: Objective, ranges: Ranges, peak: Peak, scales: np.ndarray
) -> np.ndarray:
    """A smooth function has one curvature, over its scale and over a small part of that."""
    is_stepped = ranges.is_whole.copy()
    for axis in np.flatnonzero(~ranges.is_whole).tolist():
        line = _Line(objective, ranges, peak, axis)
        stencil = line.stencils(scales[axis])[0]
        wide = line.bend(scales[axis], stencil)
        narrow = line.bend(_NEAR * scales[axis], stencil) / _NEAR**2
        allowed = _ALIKE * max(wide, narrow) + _SLIGHT
        is_stepped[axis] = wide + narrow == np.inf or abs(wide - narrow) > allowed
    return is_stepped


def shape_at(
    objective: Objective, ranges: Ranges, peak: Peak, scales: np.ndarray, is_stepped: np.ndarray
) -> Shape:
    """A stepped axis is taken over its whole scale, and bends at least as much as that says."""
    shares = np.where(is_stepped, 1.0, _NEAR)
    steps = np.diag(shares * scales)
    centre = np.clip(peak.point, ranges.lower + steps.diagonal(), ranges.upper - steps.diagonal())
    height = objective(centre)

    def bend(step: np.ndarray) -> float:
        return 2 * height - objective(centre + step) - objective(centre - step)

    with np.errstate(invalid="ignore"):
        bends = np.array(list(map(bend, steps)))
        precision = np.diag(bends)
        for i, j in combinations(range(len(ranges)), 2):
            precision[i, j] = precision[j, i] = (
                bend(steps[i] + steps[j]) - bends[i] - bends[j]
            ) / 2
    precision = np.nan_to_num(precision, posinf=0, neginf=0) / np.outer(shares, shares)
    for axis in np.flatnonzero(is_stepped & (precision.diagonal() < 1 / 2)).tolist():
        precision[axis] = precision[:, axis] = 0.0
        precision[axis, axis] = 1.0
    return Shape(scales, at_least(precision, _FLATTEST), is_stepped)
