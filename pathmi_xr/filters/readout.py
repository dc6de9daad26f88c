"""What `filter_paths` reports of a filter, for species that may be tied to others by conservation.

Each reported species is its true count plus `weights` times the filter's deviation from the true
hidden counts.
"""

from dataclasses import dataclass

import numpy as np

from ..compiler.layout import Layout
from ..equations.observers import Problem


@dataclass(frozen=True)
class ReadoutRows(Layout):
    """The records: the true counts, then per species its deviation's mean, variance and bins."""

    counts: range
    deviations: range
    variances: range
    histograms: range


@dataclass(frozen=True)
class Readout:
    """`species` and `hidden` are positions among the network's dynamic species."""

    rows: ReadoutRows
    species: np.ndarray
    hidden: np.ndarray
    weights: np.ndarray
    bins: int

    @staticmethod
    def of(problem: Problem, species: tuple[str, ...], bins: int) -> "Readout":
        """The readout of some hidden species of a problem's only observer."""
        dynamic, observer, size = problem.net.dynamic, problem.observers[0], len(species)
        weights = [observer.shares()[name] for name in species]
        return Readout(
            readout_rows(len(dynamic), size, bins),
            np.array([dynamic.index(name) for name in species], np.int64),
            np.array([dynamic.index(name) for name in observer.hidden], np.int64),
            np.array(weights, float).reshape(size, len(observer.hidden)),
            bins,
        )


def readout_rows(counts: int, species: int, bins: int) -> ReadoutRows:
    """The layout for so many dynamic species, reported species and bins."""
    return ReadoutRows.of(
        counts=counts, deviations=species, variances=species, histograms=species * bins
    )
