"""The compiled arithmetic of a traced estimator, and where its outputs lie in the records."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._jit.cache import built_once
from .._jit.emit import compile_tape
from .._jit.tape import Tape
from ..observation.observers import Problem
from ..simulation.constants import Constants
from .estimator import Contribution, Estimator
from .nodes import NodeRows, NodeTape, Readings, TermNode, probe_count
from .observer_tables import ObserverTables, tabulate_observer


@dataclass(frozen=True)
class TermRows:
    """Where a term's controls, and the features at each output time, lie in the records."""

    controls: range
    features: range


def probes_of(tables: ObserverTables, estimator: Estimator) -> int:
    """The number of probes that an observer has to average."""
    return probe_count(tables, estimator.reads_innovations) if estimator.is_traced else 0


def reading_rows(tables_of_all: list[ObserverTables], estimator: Estimator) -> list[Readings]:
    """Each observer's rows among the nodes."""
    layouts = []
    first = NodeRows.of().end
    for tables in tables_of_all:
        layouts.append(
            Readings.of(first, rates=len(tables.first), probes=probes_of(tables, estimator))
        )
        first = layouts[-1].end
    return layouts


@dataclass(frozen=True)
class Variates:
    """A tape over a matrix of nodes. After the readings, its rows from `first` are the records.

    Those are the terms and their controls, which are `summed` over nodes and steps, and then the
    features, of which the last node's count.
    """

    tape: Tape
    first: int
    summed: int
    records: int
    terms: tuple[TermRows, ...]

    @cached_property
    def address(self) -> int:
        return compile_tape(self.tape)


def trace_variates(
    problem: Problem, constants: Constants, estimator: Estimator, width: int
) -> Variates:
    """The arithmetic for `width` nodes at a time."""
    tables_of_all = [tabulate_observer(problem, i) for i in range(len(problem.observers))]
    readings = reading_rows(tables_of_all, estimator)
    nodes = NodeTape(problem, constants, tables_of_all, readings, width)
    parts = [
        estimator.contribution(TermNode(nodes, number)) if term.channels else Contribution(0.0)
        for number, term in enumerate(problem.terms)
    ]
    sums = [*(part.value for part in parts), *(x for part in parts for x in part.controls)]
    features = [x for part in parts for x in part.features]
    tape = nodes.tape
    first = readings[-1].end
    for row, addition in enumerate(sums, first):
        tape.store(row, tape.load(row) + addition)
    for row, feature in enumerate(features, first + len(sums)):
        tape.store(row, feature)
    lengths = [*(len(x.controls) for x in parts), *(len(x.features) for x in parts)]
    spans = [range(*ends) for ends in pairwise(np.cumsum([len(parts), *lengths]).tolist())]
    terms = tuple(map(TermRows, spans[: len(parts)], spans[len(parts) :]))
    return Variates(tape, first, len(sums), len(sums) + len(features), terms)


@built_once
def term_rows(problem: Problem, estimator: Estimator) -> tuple[TermRows, ...]:
    """The layout of the records that a traced estimator gives."""
    return trace_variates(problem, Constants(problem.net), estimator, 1).terms
