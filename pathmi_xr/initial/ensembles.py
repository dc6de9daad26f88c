"""A group's distribution at time 0 from many draws, where it has too many states to list.

A filter starts from the draws that are nearest to what its observer sees. The information comes
from counting neighbours (Kraskov, Stögbauer and Grassberger, Phys. Rev. E 69:066138, 2004).
"""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ..model.distributions import CONTINUOUS, is_distribution
from ..model.values import length_of
from ..simulation.request import Factor
from ..system.reaction_system import ReactionSystem
from .drawing import Columns, distinct, rows_of

if TYPE_CHECKING:
    from scipy.spatial import KDTree

#: The neighbours that make a filter's start (empirical).
_FOR_FILTERS = 1000
#: The neighbours that the information is counted on (empirical).
_FOR_COUNTS = 100
#: The members of an ensemble on which the error of counting is estimated (empirical).
_TRIED = 1000
#: The factor on the distance between values that are never to be neighbours (empirical).
_APART = 1e3
#: The error is judged from neighbourhoods of so many times the draws (empirical).
_WIDER = 4
#: A radius is widened by this, so that it holds the draws on its edge (empirical).
_LEAST_RADIUS = 1e-9
#: A neighbourhood holds at most one part in so many of the draws (empirical).
_LARGEST_PART = 4


class SampledStart:
    """`draws` gives them, with their nodes on lattices of some size."""

    most_nodes = 34

    def __init__(
        self, net: ReactionSystem, group: tuple[str, ...], draws: Callable[[int], Columns]
    ) -> None:
        self.net = net
        self.group = group
        self.draws = draws
        self.tree = lru_cache(maxsize=8)(self._tree)
        self.error = lru_cache(maxsize=8)(self._error)

    @cached_property
    def columns(self) -> Columns:
        return self.draws(self.most_nodes)

    def _scaled(self, names: tuple[str, ...], counts: Columns) -> np.ndarray:
        """Distances are in standard deviations. A parameter with separate values has to match."""
        distributions = self.net.random
        size = length_of(counts)
        apart = [
            x in self.net.carried and not is_distribution(distributions[x], CONTINUOUS)
            for x in names
        ]
        spreads = np.array([self.columns[name].std() or 1.0 for name in names])
        return rows_of(counts, names, size) / spreads * np.where(apart, _APART, 1.0)

    def _tree(self, names: tuple[str, ...]) -> "KDTree":
        from scipy.spatial import KDTree

        return KDTree(self._scaled(names, self.columns))

    def _radii(self, names: tuple[str, ...], points: np.ndarray, neighbours: int) -> np.ndarray:
        tree = self.tree(names)
        distances, _ = tree.query(points, [min(neighbours, tree.n // _LARGEST_PART)], p=np.inf)
        return distances[:, 0] + _LEAST_RADIUS

    def _near(
        self, seen: tuple[str, ...], points: np.ndarray, hidden: tuple[str, ...], states: np.ndarray
    ) -> Iterator[np.ndarray]:
        """For each point, the hidden states of the draws around it, as they would be at the point.

        A regression within the neighbourhood moves them there, which takes out most of its blur.
        """
        if not seen:
            yield states
            return
        tree = self.tree(seen)
        lowest = states.min(axis=0)
        highest = states.max(axis=0)
        is_count = np.array([x in self.net.moving for x in hidden])
        for point, radius in zip(points, self._radii(seen, points, _FOR_FILTERS), strict=True):
            rows = tree.query_ball_point(point, radius, p=np.inf)
            near = states[rows]
            offsets = tree.data[rows] - point
            slopes = np.linalg.lstsq(offsets - offsets.mean(axis=0), near, rcond=None)[0]
            yield np.clip(near - np.round(offsets @ slopes) * is_count, lowest, highest)

    def factor(
        self, seen: tuple[str, ...], hidden: tuple[str, ...], counts: Columns, nodes: int
    ) -> Factor:
        columns = self.draws(nodes)
        states = rows_of(columns, hidden, len(columns[hidden[0]]))
        points, labels = distinct(self._scaled(seen, counts))
        distributions = [distinct(x) for x in self._near(seen, points, hidden, states)]
        edges = np.cumsum([0, *(len(rows) for rows, _ in distributions)])
        weights = np.concatenate([np.bincount(which) / len(which) for _, which in distributions])
        spans = np.column_stack([edges[:-1], edges[1:]])[labels]
        return Factor(
            hidden, np.vstack([rows for rows, _ in distributions]), weights, spans, is_sample=True
        )

    def _pointwise(
        self, sides: tuple[tuple[str, ...], ...], counts: Columns, neighbours: int
    ) -> np.ndarray:
        x, y, z = sides
        points, labels = distinct(self._scaled(x + y + z, counts))
        radii = self._radii(x + y + z, points, neighbours)
        logs = []
        for names in (x + y + z, z, x + z, y + z):
            within = np.full(len(points), self.tree(x + y + z).n)
            if names:
                projected = points[:, [(x + y + z).index(name) for name in names]]
                within = self.tree(names).query_ball_point(
                    projected, radii, p=np.inf, return_length=True
                )
            logs.append(np.log(within))
        return (logs[0] + logs[1] - logs[2] - logs[3])[labels]

    def _error(self, sides: tuple[tuple[str, ...], ...]) -> float:
        """What wider neighbourhoods change, with the bias of counting and the ensemble's noise."""
        some = {name: x[:_TRIED] for name, x in self.columns.items()}
        narrow = self._pointwise(sides, some, 1 * _FOR_COUNTS)
        wide = self._pointwise(sides, some, _WIDER * _FOR_COUNTS)
        noise = narrow.std() / np.sqrt(self.tree(sum(sides, ())).n)
        # The blur of a neighbourhood grows as the square of its radius.
        growth = _WIDER ** (2 / sum(map(len, sides))) - 1
        return float(abs(np.mean(narrow - wide)) / min(growth, 1) + 0.5 / _FOR_COUNTS + noise)

    def information(
        self, sides: tuple[tuple[str, ...], ...], counts: Columns
    ) -> tuple[np.ndarray, float]:
        """As `Table.information`."""
        return self._pointwise(sides, counts, _FOR_COUNTS), self.error(sides)
