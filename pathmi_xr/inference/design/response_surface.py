"""Response surface methodology: maximizing a noisy rate over a box of parameters.

A theory and a cheap filter find the neighbourhood. Unbiased rates on a stencil around it then give
a quadratic, whose maximum is the answer if it lies within the stencil, and else the next centre.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np

from ...floats import GUARD

#: The width of a range that reaches 0, in a box's coordinates (empirical).
_LINEAR_WIDTH = 4.0
#: The stencil's step (empirical).
_STEP = 0.6
#: The distance over which a maximum is judged to be flat, which is a factor of 2 (empirical).
_FLAT_OVER = 0.7
#: How far a quadratic is followed, in steps (empirical).
_REACH = 2.5
#: A stencil whose errors pass the precision by this factor moves only for a clear gain (empirical).
_COARSE = 3.0
#: The rounds of a search on the theory (empirical).
_ZOOMS = 6
#: The points in each (empirical).
_POINTS = 128
#: Each round's points are spread this much wider, so that some land on the bounds (empirical).
_OVERSHOOT = 1.2
#: The starts that a search tries for each parameter (empirical).
_STARTS = 4
#: The steps that it takes for each (empirical).
_EVALUATIONS = 10
#: One part in so many of the precision is too little to act on (empirical).
_SLIGHT_PART = 4
#: A search leaves its first start only for a gain of over so many times the noise (empirical).
_SURELY_BETTER = 3


@dataclass(frozen=True)
class Box:
    """Ranges of values. Coordinates run from 0 to `widths`, by the logarithm where that exists."""

    lows: tuple[float, ...]
    highs: tuple[float, ...]

    @property
    def widths(self) -> np.ndarray:
        ends = zip(self.lows, self.highs, strict=True)
        return np.array([np.log(b) - np.log(a) if a > 0 else _LINEAR_WIDTH for a, b in ends])

    def values(self, points: np.ndarray) -> np.ndarray:
        """The values at some coordinates, which are the bounds themselves at the ends."""
        lows = np.array(self.lows)
        highs = np.array(self.highs)
        shares = points / self.widths
        inside = np.where(lows > 0, lows * np.exp(points), lows + (highs - lows) * shares)
        return np.where(shares >= 1, highs, np.clip(inside, lows, highs))

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """Those of the nearest values within the box."""
        lows = np.array(self.lows)
        highs = np.array(self.highs)
        inside = np.clip(values, lows, highs)
        logs = np.log(np.where(lows > 0, inside, 1) / np.where(lows > 0, lows, 1))
        return np.clip(
            np.where(lows > 0, logs, (inside - lows) / (highs - lows) * self.widths), 0, self.widths
        )

    def spread(self, count: int) -> np.ndarray:
        """Points that cover the box evenly, the middle first."""
        from scipy.stats import qmc

        engine = qmc.Sobol(len(self.lows), scramble=False)
        return engine.random_base2(count.bit_length())[1 : count + 1] * self.widths


def maximize_by_sobol_search(
    box: Box, rates: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray | None:
    """The best of ever closer sets of points, for a function that takes many at once."""
    best = box.widths / 2
    offsets = box.spread(_POINTS) - box.widths / 2
    for zoom in range(_ZOOMS):
        points = np.clip(best + _OVERSHOOT * offsets / 2**zoom, 0, box.widths)
        if np.isnan(scores := rates(box.values(points))).all():
            return None
        best = points[np.nanargmax(scores)]
    return best


def maximize_by_nelder_mead(
    box: Box,
    rate: Callable[[np.ndarray], tuple[float, float]],
    start: np.ndarray | None,
    sure: bool,
) -> np.ndarray:
    """Nelder and Mead's search, which bears noise. Unless the `start` is `sure`, others are tried.

    The start is kept if nothing is clearly better, since the best of many is partly luck.
    """
    from scipy.optimize import minimize

    size = len(box.lows)
    seen = cache(lambda point: rate(box.values(np.array(point))))

    def loss(point: np.ndarray) -> float:
        return -float(np.nan_to_num(seen(tuple(point))[0], nan=-1.0))

    starts = [] if start is None else [start]
    if not (sure and starts and loss(starts[0]) <= 0):
        starts += [*box.spread(_STARTS * size + 3)]
    first = min(starts, key=loss)
    steps = np.minimum(box.widths / 3, 1.0) * np.where(first > box.widths / 2, -1, 1)
    options = {"xatol": _STEP / 2, "fatol": np.inf, "maxfev": _EVALUATIONS * size}
    options["initial_simplex"] = first + np.vstack([0 * steps, np.diag(steps)])  # type: ignore[assignment]
    bounds = [(0, width) for width in box.widths]
    best = minimize(loss, first, method="Nelder-Mead", bounds=bounds, options=options).x
    noise = np.linalg.norm([seen(tuple(x))[1] for x in (starts[0], best)])
    return starts[0] if loss(starts[0]) - loss(best) <= _SURELY_BETTER * noise else best


def stencil_size(size: int) -> int:
    """The most points of a `SearchState` in so many parameters."""
    return (size + 1) * (size + 2) // 2 + 1


@dataclass(frozen=True)
class SearchState:
    """A search so far. Until it is `over`, it asks for the rates at its `points`."""

    box: Box
    centre: np.ndarray
    #: A far point to try as well: the bounds that the last step headed for.
    leap: np.ndarray | None = None
    over: bool = False
    settled: bool = False
    flat: np.ndarray | bool = False

    @property
    def at_bound(self) -> np.ndarray:
        return (self.centre <= 0) | (self.centre >= self.box.widths)

    @property
    def steps(self) -> np.ndarray:
        return np.minimum(_STEP, self.box.widths / 3)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The parameters whose joint effect is measured."""
        return list(combinations(np.flatnonzero(~self.at_bound).tolist(), 2))

    def offsets(self) -> np.ndarray:
        """The centre, two steps in each parameter, which turn inward at a bound, and the pairs."""
        steps = self.steps
        room = self.box.widths - self.centre
        first = np.where(room < steps, -steps, steps)
        second = np.where((room < steps) | (self.centre < steps), 2 * first, -first)
        both = (np.diag(first)[[*pair]].sum(axis=0) for pair in self.pairs)
        return np.array([0 * steps, *np.diag(first), *np.diag(second), *both])

    def points(self) -> list[np.ndarray]:
        leaps = [] if self.leap is None else [self.leap]
        return [] if self.over else [*(self.centre + self.offsets()), *leaps]

    def terms(self, offsets: np.ndarray) -> np.ndarray:
        """Those of a quadratic, along a last axis."""
        products = [offsets[..., [i]] * offsets[..., [j]] for i, j in self.pairs]
        return np.concatenate([offsets[..., :1] ** 0, offsets, offsets**2 / 2, *products], axis=-1)

    def maximum(self, coefficients: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The point where a quadratic is highest, among some offsets and within the box."""
        from scipy.optimize import minimize

        low = np.maximum(self.centre + low, 0)
        high = np.minimum(self.centre + high, self.box.widths)
        scaled = coefficients / (abs(coefficients[1:]).max() or 1.0)

        def loss(point: np.ndarray) -> float:
            return -float(self.terms(point - self.centre)[1:] @ scaled[1:])

        start = min(self.centre + self.offsets(), key=loss)
        return minimize(loss, start, method="L-BFGS-B", bounds=np.c_[low, high]).x

    def falls(self, coefficients: np.ndarray, maximum: np.ndarray, slight: float) -> np.ndarray:
        """How far a quadratic falls as each parameter leaves its maximum, if the others follow."""
        size = len(maximum)
        widths = self.box.widths
        bend = np.diag(-coefficients[1 + size : 1 + 2 * size])
        for (i, j), value in zip(self.pairs, coefficients[1 + 2 * size :], strict=True):
            bend[i, j] = bend[j, i] = -value
        inward = np.diag(np.minimum(_FLAT_OVER, 2 * self.steps) * np.where(maximum > 0, -1, 1))
        offset = maximum - self.centre
        free = np.flatnonzero((maximum > 0) & (maximum < widths))
        falls = (self.terms(offset) - self.terms(offset + inward)) @ coefficients
        values, axes = np.linalg.eigh(bend[np.ix_(free, free)])
        # The floor keeps noise in a flat direction from reaching parameters with little part in it.
        floored = np.maximum(values, slight / _SLIGHT_PART + GUARD)
        falls[free] = _FLAT_OVER**2 / 2 / (axes**2 @ (1 / floored))
        return falls

    def after(self, rates: np.ndarray, errors: np.ndarray, precision: float) -> "SearchState":
        """The next state, from the rates at `points`."""
        offsets = self.offsets()
        points = self.points()
        best = int(np.argmax(np.nan_to_num(rates, nan=-np.inf)))
        count = len(offsets)
        if np.isnan(rates[:count]).any():
            return replace(self, centre=points[best], over=True)
        if best == count:
            return replace(self, centre=points[best], leap=None)
        inverse = np.linalg.inv(self.terms(offsets))
        fit = inverse @ rates[:count]
        near = self.maximum(
            fit, np.minimum(offsets.min(0), -self.steps), np.maximum(offsets.max(0), self.steps)
        )
        far = self.maximum(fit, -_REACH * self.steps, _REACH * self.steps)
        weights = (self.terms(far - self.centre) - self.terms(0 * far)) @ inverse
        gain = weights @ rates[:count]
        noise = np.linalg.norm(weights * errors[:count])
        moved = abs(far - self.centre) > np.where(self.at_bound, 0.5, 1.0) * self.steps
        if moved.any() and gain > max(2 * noise, precision / _SLIGHT_PART * rates[0]):
            leap = np.where(moved, np.where(far > self.centre, self.box.widths, 0.0), far)
            return replace(self, centre=far, leap=None if (leap == far).all() else leap)
        if errors[:count].max() > _COARSE * precision * abs(rates[0]) and gain <= 2 * noise:
            near = self.centre  # the cap has left these rates too noisy to improve on it
        slight = precision * abs(rates[0]) + 3 * errors[:count].mean()
        flat = self.falls(fit, near, slight) <= slight + GUARD
        return replace(self, centre=near, over=True, settled=True, flat=flat)
