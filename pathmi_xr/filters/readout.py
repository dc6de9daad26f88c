"""What `filter_paths` reports of a filter, for species that may be tied to others by conservation.

Each reported species is its true count plus `weights` times the filter's deviation from the true
hidden counts. A parameter with a node is looked up by that.
"""

from dataclasses import dataclass

import numpy as np

from .._jit.layout import Layout
from ..estimators.observer_tables import NONE
from ..model.distributions import lattice, node
from ..observation.observers import Problem
from ..simulation.request import Paths

#: The most numbers that a smoother may keep of one path, which is 2 GB (empirical).
MOST_KEPT = 250_000_000


@dataclass(frozen=True)
class ReadoutRows(Layout):
    """The records: any terms, the true counts, and each deviation's mean, variance and bins."""

    terms: range
    counts: range
    deviations: range
    variances: range
    histograms: range
    #: The mean and variance of each deviation given the whole path, if they are asked for.
    smoothed_deviations: range
    smoothed_variances: range


@dataclass(frozen=True)
class Readout:
    """`species` and `hidden` are positions among the network's dynamic species."""

    rows: ReadoutRows
    species: np.ndarray
    hidden: np.ndarray
    weights: np.ndarray
    #: Per species, the hidden axis of its node, or NONE.
    nodes: np.ndarray
    bins: int
    #: Whether frames get the probabilities below and above them, in place of a mean and variance.
    tails: bool

    @property
    def smooth(self) -> bool:
        return bool(self.rows.smoothed_deviations)

    @staticmethod
    def of(
        problem: Problem, species: tuple[str, ...], bins: int, smooth: bool, tails: bool
    ) -> "Readout":
        """The readout of some hidden species of a problem's only observer."""
        net = problem.net
        observer = problem.observers[0]
        size = len(species)
        weights = [observer.shares().get(name, [0.0] * len(observer.hidden)) for name in species]
        axes = {name: observer.hidden.index(node(name)) for name, _ in observer.stand_ins}
        return Readout(
            readout_rows(len(net.dynamic), size, bins, len(problem.terms), smooth),
            net.positions(species),
            net.positions(observer.hidden),
            np.array(weights, float).reshape(size, len(observer.hidden)),
            np.array([axes.get(name, NONE) for name in species], np.int64),
            bins,
            tails,
        )

    def at_states(self, paths: Paths, states: np.ndarray) -> np.ndarray:
        """Over (state, species): each species in some hidden states, less its `offsets`."""
        values = states @ self.weights.T
        table = self.values_at_nodes(paths)
        for i in np.flatnonzero(self.nodes != NONE):
            values[:, i] = table[i, states[:, self.nodes[i]].astype(int)]
        return values

    def offsets(self, counts: np.ndarray) -> np.ndarray:
        """What turns `at_states` into deviations from some counts, whose first axis is by name."""
        offsets = np.zeros((len(self.weights), *counts.shape[1:]))
        for i, j in np.argwhere(self.weights):
            offsets[i] -= self.weights[i, j] * counts[self.hidden[j]]
        offsets[self.nodes != NONE] = -counts[self.species[self.nodes != NONE]]
        return offsets

    def values_at_nodes(self, paths: Paths) -> np.ndarray:
        """Species by nodes, for those that have them."""
        names = [paths.net.dynamic[i] for i in self.species]
        point = dict(paths.point)
        lattices = [
            np.zeros(0) if axis == NONE else lattice(name, paths.net.random[name], point)[0]
            for name, axis in zip(names, self.nodes, strict=True)
        ]
        table = np.zeros((len(lattices), max(map(len, lattices), default=0)))
        for row, values in zip(table, lattices, strict=True):
            row[: len(values)] = values
        return table


def readout_rows(
    counts: int, species: int, bins: int, terms: int = 0, smooth: bool = False
) -> ReadoutRows:
    """The layout for so many dynamic species, reported species and bins."""
    return ReadoutRows.of(
        terms=terms,
        counts=counts,
        deviations=species,
        variances=species,
        histograms=species * bins,
        smoothed_deviations=species * smooth,
        smoothed_variances=species * smooth,
    )
