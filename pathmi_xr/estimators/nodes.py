"""What the observers of a term know at a node of a filter's quadrature, as traced values."""

from dataclasses import dataclass

import numpy as np

from .._jit import lanes
from .._jit.layout import Layout
from .._jit.tape import Tape, Traced
from ..floats import GUARD
from ..observation.observers import Channel, Problem
from ..simulation.constants import Constants
from ..simulation.ssa import is_one_of
from .observer_tables import NONE, ObserverTables, channel_rates


@dataclass(frozen=True)
class Readings(Layout):
    """What one filter reports at a node. `probes` are the means of `trace_probes`."""

    mass: int
    rates: range
    probes: range


@dataclass(frozen=True)
class NodeRows(Layout):
    """The first rows of the nodes: a quadrature weight, and any reaction that fires there."""

    weight: int
    fired: int


def probe_count(tables: ObserverTables, with_counts: bool) -> int:
    """The length of `trace_probes`."""
    return int(np.count_nonzero(tables.sign)) + (len(tables.hidden) if with_counts else 0)


def trace_probes(
    tables: ObserverTables, count: int, state: list[Traced], rates: list[Traced]
) -> list[Traced]:
    """So many functions of a state to average: r log r for each term, and then the counts."""
    if not count:
        return []
    channels = channel_rates(tables, rates)
    terms = (joined_rates(tables, x, channels) for x in np.flatnonzero(tables.sign).tolist())
    return [*(lanes.total(map(times_log, scored)) for scored in terms), *state][:count]


def joined_rates(tables: ObserverTables, term: int, rates: list[Traced]) -> list[Traced]:
    """The rates of a term's channels, from those of an observer's."""
    wholes = sorted(set(tables.part_of[term].tolist()) - {NONE})
    parts = [np.flatnonzero(tables.part_of[term] == whole) for whole in wholes]
    return [lanes.total(rates[c] for c in channels) for channels in parts]


def times_log(rate: Traced) -> Traced:
    return rate * lanes.positive_log(lanes.maximum(rate, GUARD))


class NodeTape:
    """A tape over a matrix of nodes, whose first rows are the `NodeRows` and the `readings`."""

    def __init__(
        self,
        problem: Problem,
        constants: Constants,
        tables_of_all: list[ObserverTables],
        readings: list[Readings],
        width: int,
    ) -> None:
        self.problem = problem
        self.constants = constants
        self.tables_of_all = tables_of_all
        self.readings = readings
        self.tape = Tape(fuse=True, lanes=width)
        rows = NodeRows.of()
        self.counts = constants.current_counts(self.tape)
        self.weight = self.tape.load(rows.weight)
        self.fired = self.tape.load(rows.fired)


class Knowledge:
    """One observer's readings, as one term sees them."""

    def __init__(self, nodes: NodeTape, number: int, term: int) -> None:
        tables = nodes.tables_of_all[number]
        rows = nodes.readings[number]
        load = nodes.tape.load
        self.observer = observer = nodes.problem.observers[number]
        rates: list[Traced] = [lanes.maximum(load(row), 0.0) for row in rows.rates]
        #: The marginal propensity of each channel whose law it knows.
        self.rates = {
            channel: rate
            for channel, rate, is_rated in zip(observer.channels, rates, tables.rated, strict=True)
            if is_rated
        }
        #: Those of the term's channels, and their sum.
        self.scored = joined_rates(tables, term, rates)
        self.total = lanes.total(self.scored)
        probes = [load(row) for row in rows.probes]
        entropy = probes[np.count_nonzero(tables.sign[:term])]
        #: E[r log r] - E[r] log E[r] for the true propensity r, summed over those channels.
        self.spread = entropy - lanes.total(map(times_log, self.scored))
        means = probes[np.count_nonzero(tables.sign) :]
        #: The means of the hidden species, for an estimator that reads innovations.
        self.means: dict[str, Traced] = dict(zip(observer.hidden, means, strict=False))
        #: The observed counts that it reads.
        self.counts = {name: nodes.counts[name] for name in sorted(observer.driving())}


class TermNode:
    """What an estimator is given for one term."""

    def __init__(self, nodes: NodeTape, number: int) -> None:
        term = nodes.problem.terms[number]
        self.problem = nodes.problem
        self.full = Knowledge(nodes, term.full, number)
        self.reduced = Knowledge(nodes, term.reduced, number)
        #: The time that this node stands for.
        self.weight = nodes.weight
        self._nodes = nodes

    def firings(self, channel: Channel) -> Traced:
        """1 if a channel fires here, and otherwise 0."""
        return lanes.where(is_one_of(self._nodes.fired, channel), 1.0, 0.0)

    def true_rate(self, reaction: int) -> Traced:
        nodes = self._nodes
        return nodes.constants.trace(
            nodes.tape, self.problem.net.propensities[reaction], nodes.counts
        )

    def setting(self, name: str) -> Traced:
        return self._nodes.constants.setting(self._nodes.tape, name)
