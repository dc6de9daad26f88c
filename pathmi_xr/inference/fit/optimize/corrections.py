"""What an exact log-likelihood adds to an approximate one, as a smooth function of the parameters.

It is known at a maximum and at the ends of its intervals. A search can then go on with the cheap
function, and still find the estimate and the intervals of the expensive one.
"""

from dataclasses import dataclass

import numpy as np

#: A correction levels off at about so many times an interval's width from its maximum (empirical).
_REACH = 3.0
#: Combinations of the terms that the points fix so many times less well are left out (empirical).
_CONDITION = 1e-3


@dataclass(frozen=True)
class Correction:
    """A constant, and a line and a parabola in each coordinate."""

    centre: np.ndarray
    widths: np.ndarray
    constant: float
    weights: np.ndarray

    @staticmethod
    def through(points: np.ndarray, gaps: np.ndarray) -> "Correction":
        """The first point is the maximum."""
        widths = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), np.inf)
        terms = _terms((points[1:] - points[0]) / widths)
        weights = np.linalg.lstsq(terms, gaps[1:] - gaps[0], rcond=_CONDITION)[0]
        return Correction(points[0], widths, float(gaps[0]), weights)

    def __call__(self, point: np.ndarray) -> float:
        return self.constant + float(_terms((point - self.centre) / self.widths) @ self.weights)


def _terms(offsets: np.ndarray) -> np.ndarray:
    levelled = _REACH * np.tanh(offsets / _REACH)
    return np.concatenate([levelled, levelled**2], axis=-1)
