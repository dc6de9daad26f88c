"""A measured time course, as the operand that a formula looks its values up in."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

#: The ways to read a series between its points, by the functions that a formula calls for them.
INTERPOLATIONS = {"linear": "interpolate", "previous": "previous"}


@dataclass(frozen=True)
class Series:
    """Values at increasing times. The first holds before them, and the last after them."""

    times: tuple[float, ...]
    values: tuple[float, ...]

    @staticmethod
    def of(times: np.ndarray, values: np.ndarray) -> "Series":
        return Series(tuple((times + 0.0).tolist()), tuple((values + 0.0).tolist()))

    @cached_property
    def _arrays(self) -> np.ndarray:
        return np.array([self.times, self.values])

    @cached_property
    def _hash(self) -> int:
        return hash((self.times, self.values))

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> dict[str, object]:
        return {"times": self.times, "values": self.values}

    def _place(self, time: Any) -> np.ndarray:
        return np.maximum(np.searchsorted(self._arrays[0], time, side="right") - 1, 0)

    def previous(self, time: Any) -> np.ndarray:
        """The value of the latest point."""
        return self._arrays[1][self._place(time)]

    def bounds(self, start: Any, end: Any) -> tuple[np.ndarray, np.ndarray]:
        """Sure bounds of `previous` between two times, which are tight across one step."""
        first = self._place(start)
        last = self._place(end)
        values = self._arrays[1]
        near = last - first <= 1
        ends = (values[first], values[last])
        return (
            np.where(near, np.minimum(*ends), values.min()),
            np.where(near, np.maximum(*ends), values.max()),
        )

    @cached_property
    def lines(self) -> tuple["Series", "Series", "Series"]:
        """The straight line from each point to the next: a value on it, its time, and the slope.

        That value is the lower end's, so that rounding cannot take the line below it.
        """
        times, values = self._arrays
        times = np.r_[min(times[0], 0.0) - 1, times]
        values = np.r_[values[0], values]
        slopes = np.append(np.diff(values) / np.diff(times), 0.0)
        lower = np.arange(len(times)) + (slopes < 0)
        return (
            Series.of(times, values[lower]),
            Series.of(times, times[lower]),
            Series.of(times, slopes),
        )
