"""A group's distribution at time 0 as a table of its states and their probabilities.

A continuous parameter that is observed takes its true value. Its density is the same in every
probability that is compared, since its distribution has no random argument, and so is left out.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..errors import ModelError
from ..model.distributions import (
    CONTINUOUS,
    COUNTING,
    NODES,
    count_masses,
    is_distribution,
    lattice,
    narrowing,
    node,
)
from ..model.expression import names
from ..model.origins import random_names, start_formulas
from ..model.values import length_of
from ..simulation.request import Factor
from ..simulation.streams import uniforms
from ..system.reaction_system import ReactionSystem
from ..system.start_structure import before_start, settling
from .drawing import Columns, arguments_of, computed, distinct, members, rows_of
from .master_equation import Solution, holds_all, likely_max_counts, several_classes, solve

#: The most rows of a table (empirical).
_MOST_ROWS = 3_000_000
#: The rows that cost little (empirical).
_FEW_ROWS = 200_000
#: The work of all the stationary distributions in a table (empirical).
_MOST_WORK = 2e10
#: That of one, if each sample needs its own (empirical).
_OWN_WORK = 3e7
#: The nodes of a random parameter at first (empirical).
_FIRST_NODES = 13
#: Its most nodes (empirical).
_MOST_NODES = 2**16
#: Its most nodes if each needs a solution (empirical).
_MOST_SOLVED_NODES = 144
#: Once the cases that were tried are solved, others may take so many times their work (empirical).
_LATER_WORK = 30
#: A parameter that is only summed over has at least so many nodes, if they fit (empirical).
_LEAST_FINE = 34
#: The value in a point that limits the work of a stationary distribution. With it, a start that
#: cannot be listed raises `TooLargeError`, and is not sampled.
START_WORK = "@start_work"


class TooLargeError(ModelError):
    """A group whose distribution cannot be listed."""

    def __init__(self) -> None:
        super().__init__(
            "For some draws the distribution at time 0 has too many states to solve for, though "
            "for most it has not. Narrow the distributions of the random parameters."
        )


@dataclass(frozen=True)
class _Marginal:
    """The hidden states in order of what is observed; and for each of that, its rows and mass."""

    states: np.ndarray
    weights: np.ndarray
    rows: dict[tuple[float, ...], tuple[int, int, float]]


class StartTable:
    """Raises `TooLargeError` if the group does not fit. `probes` are a few far-apart draws."""

    def __init__(
        self,
        net: ReactionSystem,
        point: Mapping[str, float],
        group: tuple[str, ...],
        probes: Columns,
    ) -> None:
        self.net = net
        self.point = point
        self.group = group
        formulas = start_formulas(net)
        self.lines = [x for x in random_names(net) if x in group and x not in dict(net.totals)]
        self.continuous = [x for x in self.lines if is_distribution(formulas[x], CONTINUOUS)]
        self.settling = tuple(x for x in settling(net) if x in group) if net.stationary else ()
        pairs = zip(net.propensities, net.changes, strict=True)
        read = set().union(*(names(law) for law, x in pairs if x.keys() & self.settling))
        #: What the stationary distribution depends on.
        self.parents = tuple(x for x in self.lines if x in read or x in self.settling)
        #: Whether each sample has a stationary distribution of its own.
        self.own = not set(self.parents).isdisjoint(self.continuous)
        #: That of its most expensive stationary distribution so far.
        self.work = 0.0
        self.solution = lru_cache(maxsize=2048)(self._solution)
        self.marginal = lru_cache(maxsize=16)(self._marginal)
        first = dict.fromkeys(self.continuous, _FIRST_NODES)
        columns, weights = self._lines({}, first)
        rows = float(len(weights))
        if self.settling:
            size = length_of(probes)
            values = {name: np.full(size, x) for name, x in point.items()} | probes
            cases = distinct(rows_of(probes, self.parents, size))[0]
            self.likely = likely_max_counts(before_start(net), self.settling, values)
            count = len(distinct(rows_of(columns, self.parents, len(weights)))[0])
            self.most_work = min(_MOST_WORK / count, _OWN_WORK if self.own else np.inf)
            self.most_work = min(self.most_work, point.get(START_WORK, np.inf))
            rows *= max(len(self.solution(tuple(case)).weights) for case in cases)
            self.most_work *= _LATER_WORK
        if rows > _MOST_ROWS:
            raise TooLargeError
        most = _MOST_SOLVED_NODES if self.own else _MOST_NODES
        root = 1 / max(len(first), 1)
        #: The most nodes of a lattice, and the number for a parameter that is only summed over.
        self.most_nodes = int(min(_FIRST_NODES * (_MOST_ROWS / rows) ** root, most))
        self.fine = int(min(_FIRST_NODES * max(_FEW_ROWS / rows, 1) ** root, most))
        self.fine = max(self.fine, min(_LEAST_FINE, self.most_nodes))

    def _solution(self, parents: tuple[float, ...]) -> Solution:
        point = {**self.point, **dict(zip(self.parents, parents, strict=True))}
        ends = solve(before_start(self.net), self.settling, point, self.likely, self.most_work)
        if len(ends.classes) != 1:
            raise several_classes(self.settling) if ends.classes else TooLargeError
        self.work = max(self.work, ends.work)
        return ends.classes[0]

    def has_tails(self, seen: tuple[str, ...]) -> bool:
        """Whether a filter that sees some names may leave out unlikely values of it."""
        if not set(self.lines) <= set(self.continuous).intersection(seen):
            return True
        return bool(self.settling) and not holds_all(
            before_start(self.net), self.settling, self.point
        )

    def sample_stationary(self, columns: Columns, seed: int, samples: np.ndarray) -> Columns:
        """Draw the species that start from their stationary distribution."""
        if not self.settling:
            return {}
        cases, labels = distinct(rows_of(columns, self.parents, len(samples)))
        shares = uniforms(seed, samples, f"@{self.settling[0]}")
        states = np.zeros((len(samples), len(self.settling)))
        for case, positions in zip(cases, members(labels), strict=False):
            distribution = self.solution(tuple(case))
            rows = np.searchsorted(np.cumsum(distribution.weights)[:-1], shares[positions])
            states[positions] = distribution.states[rows]
        return dict(zip(self.settling, states.T, strict=True))

    def _lines(
        self, clamps: Mapping[str, float], nodes: Mapping[str, int]
    ) -> tuple[Columns, np.ndarray]:
        columns = Columns()
        weights = np.ones(1)
        for name in self.lines:
            distribution = start_formulas(self.net)[name]
            known = {**self.point, **columns}
            size = len(weights)
            if name in clamps or not is_distribution(distribution):
                value = np.full(size, clamps[name]) if name in clamps else None
                columns[name] = computed(self.net, name, known, size) if value is None else value
                continue
            if distribution[0] in COUNTING:
                arguments = arguments_of(self.net, name, known, size)
                listed = count_masses(distribution[0], arguments, _MOST_ROWS, narrowing(self.point))
                if listed is None:
                    raise TooLargeError
                owners, values, masses = listed
                added = {}
            else:
                values, masses = lattice(
                    name, distribution, {**self.point, NODES: nodes.get(name, 0)}
                )
                if size * len(values) > _MOST_ROWS:
                    raise TooLargeError
                owners, numbers = np.indices((size, len(values))).reshape(2, -1)
                values = values[numbers]
                masses = masses[numbers]
                added = {node(name): numbers}
            values = values.round() if name in self.net.species else values
            columns = {other: x[owners] for other, x in columns.items()} | added | {name: values}
            weights = weights[owners] * masses
        return columns, weights

    def _rows(
        self, clamps: Mapping[str, float], nodes: Mapping[str, int]
    ) -> tuple[Columns, np.ndarray]:
        columns, weights = self._lines(clamps, nodes)
        if self.settling:
            parents = rows_of(columns, self.parents, len(weights))
            solutions = [self.solution(tuple(x)) for x in parents]
            owners = np.repeat(np.arange(len(solutions)), [len(x.weights) for x in solutions])
            states = np.vstack([x.states for x in solutions])
            columns = {name: x[owners] for name, x in columns.items()}
            columns |= dict(zip(self.settling, states.T, strict=True))
            weights = weights[owners] * np.concatenate([x.weights for x in solutions])
        for name in (x for x, _ in self.net.totals if x in self.group):
            columns[name] = computed(self.net, name, {**self.point, **columns}, len(weights))
        return columns, weights

    def _marginal(
        self,
        clamps: tuple[tuple[str, float], ...],
        seen: tuple[str, ...],
        hidden: tuple[str, ...],
        nodes: int,
    ) -> _Marginal:
        sizes = {x: nodes if node(x) in hidden else self.fine for x in self.continuous}
        columns, weights = self._rows(dict(clamps), sizes)
        rows, labels = distinct(rows_of(columns, seen + hidden, len(weights))[weights > 0])
        weights = np.bincount(labels, weights[weights > 0])
        keys, labels = distinct(rows[:, : len(seen)])
        masses = np.bincount(labels, weights)
        edges = np.searchsorted(labels, np.arange(len(keys) + 1))
        spans = zip(edges[:-1].tolist(), edges[1:].tolist(), masses.tolist(), strict=True)
        by_key = dict(zip(map(tuple, keys.tolist()), spans, strict=True))
        return _Marginal(rows[:, len(seen) :], weights / masses[labels], by_key)

    def _given(
        self, seen: tuple[str, ...], hidden: tuple[str, ...], counts: Columns, nodes: int
    ) -> tuple[Factor, np.ndarray]:
        """The hidden values' distribution for each sample, and the probability of what is seen."""
        clamped = tuple(name for name in seen if name in self.continuous)
        rest = tuple(name for name in seen if name not in clamped)
        cases, labels = distinct(rows_of(counts, clamped + rest, length_of(counts)))
        states = []
        weights = []
        masses = []
        for case in cases.tolist():
            table = self.marginal(tuple(zip(clamped, case, strict=False)), rest, hidden, nodes)
            first, last, mass = table.rows.get(tuple(case[len(clamped) :]), (0, 0, np.nan))
            states.append(table.states[first:last])
            weights.append(table.weights[first:last])
            masses.append(mass)
        edges = np.cumsum([0, *map(len, weights)])
        spans = np.column_stack([edges[:-1], edges[1:]])[labels]
        factor = Factor(hidden, np.vstack(states), np.concatenate(weights), spans)
        return factor, np.array(masses)[labels]

    def factor(
        self, seen: tuple[str, ...], hidden: tuple[str, ...], counts: Columns, nodes: int
    ) -> Factor:
        return self._given(seen, hidden, counts, nodes)[0]

    def probability(self, seen: tuple[str, ...], counts: Columns) -> np.ndarray:
        """That of some values, for each sample. It is NaN if the table has no such row."""
        return self._given(seen, (), counts, 0)[1]

    def information(
        self, sides: tuple[tuple[str, ...], ...], counts: Columns
    ) -> tuple[np.ndarray, float]:
        """Per sample log p(x, y | z)/(p(x | z) p(y | z)), and the error of its mean."""
        x, y, z = sides
        logs = [np.log(self.probability(each, counts)) for each in (x + y + z, z, x + z, y + z)]
        return logs[0] + logs[1] - logs[2] - logs[3], 0.0
