"""What `filter_paths` reports of a filter, for species that may be tied to others by conservation.

Each reported species is its true count plus `weights` times the filter's deviation from the true
hidden counts. The records hold the counts; then per species the mean of that deviation; then its
variance; then any histogram.
"""

from dataclasses import dataclass

import numpy as np

from ..equations.observers import Problem
from .moments.closure import pairs


@dataclass(frozen=True)
class Readout:
    """`species` and `hidden` are positions among the network's dynamic species."""

    counts: int
    species: np.ndarray
    hidden: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(problem: Problem, species: list[str]) -> "Readout":
        """The readout of some hidden species of a problem's only observer."""
        dynamic, observer = problem.net.dynamic, problem.observers[0]
        weights = [observer.shares()[name] for name in species]
        return Readout(
            len(dynamic),
            np.array([dynamic.index(name) for name in species], np.int64),
            np.array([dynamic.index(name) for name in observer.hidden], np.int64),
            np.array(weights, float).reshape(len(species), len(observer.hidden)),
        )

    def _pair_weights(self) -> np.ndarray:
        i, j = np.array(pairs(len(self.hidden)), int).reshape(-1, 2).T
        return self.weights[:, i] * self.weights[:, j] * (1 + (i != j))

    def moment_entries(self) -> list[int]:
        """The entries of the flattened moments that are needed: the means and some covariances."""
        size = len(self.hidden)
        return [*range(size), *(size + np.flatnonzero(self._pair_weights().any(axis=0))).tolist()]

    def from_moments(self, records: np.ndarray) -> np.ndarray:
        """The records, from the counts followed by the `moment_entries`."""
        counts, mean, covariance = np.split(records, [self.counts, self.counts + len(self.hidden)])
        weights = self._pair_weights()
        deviation = _combine(self.weights, mean - counts[self.hidden])
        variance = _combine(weights[:, weights.any(axis=0)], covariance)
        return np.concatenate([counts, deviation, variance])


def _combine(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A matrix product without BLAS, whose rounding would depend on the chunk's size."""
    result = np.zeros((len(weights), *rows.shape[1:]))
    for i, j in zip(*np.nonzero(weights), strict=True):
        result[i] += weights[i, j] * rows[j]
    return result
