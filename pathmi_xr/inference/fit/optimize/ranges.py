"""The ranges of a fit's parameters, and the coordinates in which it searches them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

#: A whole number is one within this much (empirical).
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Range:
    """One parameter's. Its coordinate is its logarithm, itself, or a whole number of `step`s."""

    low: float
    high: float
    kind: Literal["logarithmic", "linear", "whole"]
    #: A logarithmic search takes this for `low`, if it is larger.
    floor: float = 0.0
    #: A whole coordinate stands for the `origin` plus so many steps.
    origin: float = 0.0
    step: float = 1.0

    @property
    def ends(self) -> tuple[float, float]:
        """Those of its coordinate."""
        if self.kind == "logarithmic":
            return np.log(max(self.low, self.floor)), np.log(self.high)
        low, high = (np.array([self.low, self.high]) - self.origin) / self.step
        if self.kind == "whole":
            return np.ceil(low - _ROUNDING), np.floor(high + _ROUNDING)
        return low, high


class Ranges:
    """Several parameters'. Points and values have the parameters on their last axis."""

    def __init__(self, ranges: Sequence[Range]) -> None:
        self.each = tuple(ranges)
        self.lower, self.upper = np.array([x.ends for x in ranges]).T
        self.is_logarithmic = np.array([x.kind == "logarithmic" for x in ranges])
        self.is_whole = np.array([x.kind == "whole" for x in ranges])
        #: Whether a range that was not given on a log scale is searched on one.
        self.is_from_zero = self.is_logarithmic & [x.low == 0 for x in ranges]
        self._least = np.array([max(x.low, x.floor) if x.floor else x.low for x in ranges])
        self._highs = np.array([x.high for x in ranges])
        self._origins = np.array([x.origin for x in ranges])
        self._steps = np.array([x.step for x in ranges])

    def __len__(self) -> int:
        return len(self.each)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The nearest points that are allowed."""
        return np.clip(np.where(self.is_whole, np.round(points), points), self.lower, self.upper)

    def holds(self, point: np.ndarray) -> bool:
        return bool(((self.lower <= point) & (point <= self.upper)).all())

    def on_bound(self, points: np.ndarray) -> np.ndarray:
        return (points <= self.lower) | (points >= self.upper)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Those at the nearest points, which are the bounds themselves at the ends."""
        points = self.nearest(points)
        values = self._origins + self._steps * points
        np.exp(points, out=values, where=self.is_logarithmic)
        values = np.where(self.is_logarithmic & (points <= self.lower), self._least, values)
        values = np.where(self.is_logarithmic & (points >= self.upper), self._highs, values)
        return np.clip(values, self._least, self._highs)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """Those of the nearest values that are allowed."""
        inside = np.clip(values, self._least, self._highs)
        points = (inside - self._origins) / self._steps
        np.log(inside, out=points, where=self.is_logarithmic)
        return self.nearest(points)
