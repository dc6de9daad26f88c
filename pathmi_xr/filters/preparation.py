"""What the filters that use the `driver` share in setting a run up, and in retrying lost paths."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._jit.structs import aligned_zeros
from ..estimators.accumulate import Scoring
from ..estimators.estimator import Estimator, Integrand
from ..estimators.nodes import NodeRows, Readings
from ..estimators.observer_tables import ObserverTables, tabulate_observer
from ..estimators.variates import Variates, reading_rows, trace_variates
from ..observation.observers import Problem
from ..simulation import status
from ..simulation.clock import PSEUDO_EVENTS, TICK
from ..simulation.request import Outcome
from ..simulation.ssa import Draw
from ..simulation.unfiltered import simulate
from .measurement_model import CompiledMeasurements, with_scores
from .protocol import Task
from .readout import readout_rows

#: Drawing in one lane alone takes this many times the work per event (empirical).
ALONE = 6.0
#: The work of one operation of a tape, for a vector of four lanes (empirical).
_OPERATION_WORK = 0.15


@dataclass(frozen=True)
class Program:
    """What is compiled once for a problem and an estimator, whatever the filter."""

    draw: Draw
    tables_of_all: list[ObserverTables]
    readings: list[Readings]
    variates: Variates | None
    nodes: int
    measurement_models: list[CompiledMeasurements]

    @staticmethod
    def of(problem: Problem, estimator: Estimator, nodes: int) -> "Program":
        draw = Draw.of(problem.net, lanes=1)
        tables_of_all = [
            tabulate_observer(problem, number) for number in range(len(problem.observers))
        ]
        variates = None
        if estimator.is_traced:
            variates = trace_variates(problem, draw.constants, estimator, nodes)
        readings = reading_rows(tables_of_all, estimator)
        measurement_models = CompiledMeasurements.of_all(problem, draw.constants)
        return Program(draw, tables_of_all, readings, variates, nodes, measurement_models)


def make_scoring(task: Task, program: Program, outcome: Outcome, quadrature: np.ndarray) -> Scoring:
    """Tabulate a task's terms, or its readout."""
    terms = task.problem.terms
    readout = task.readout
    reactions = len(task.problem.net.reactions)
    relevant = {*task.estimator.stops(task.problem), reactions + TICK}
    events = range(reactions + len(PSEUDO_EVENTS))
    rows = readout.rows if readout else readout_rows(0, 0, 0)
    variates = program.variates
    first = program.readings[-1].end
    summed, records = (variates.summed, variates.records) if variates else (0, 0)
    nodes = aligned_zeros(first + records, program.nodes)
    return Scoring(
        likelihood=bool(terms) and task.estimator.integrand is Integrand.LOG_RATIO,
        intensity=bool(terms) and task.estimator.integrand is Integrand.DIVERGENCE,
        quadrature=quadrature,
        variates=variates.address if variates else 0,
        nodes=nodes,
        **NodeRows.of().views(nodes),  # type: ignore[arg-type]
        summed=nodes[first : first + summed],
        features=nodes[first + summed :],
        variates_work=_OPERATION_WORK * len(variates.tape.nodes) * max(program.nodes / 4, 1)
        if variates
        else 0,
        work_limit=task.work_limit,
        total_work=outcome.work,
        relevant=np.array([k in relevant for k in events]),
        full=np.array([term.full for term in terms], np.int64),
        reduced=np.array([term.reduced for term in terms], np.int64),
        channels=np.array([len(term.channels) for term in terms], np.int64),
        sums=np.zeros(len(terms)),
        species=readout.species if readout else np.zeros(0, np.int64),
        weights=readout.weights if readout else np.zeros((0, 0)),
        node_axes=readout.nodes if readout else np.zeros(0, np.int64),
        node_values=readout.values_at_nodes(task.paths) if readout else np.zeros((0, 0)),
        bins=readout.bins if readout else 0,
        **{x: y for x, y in rows.views(outcome.records).items() if not x.startswith("smoothed")},  # type: ignore[arg-type]
    )


def run_with_retries(
    task: Task, program: Program, attempt: Callable[[Task, Outcome, int], None], attempts: int
) -> Outcome:
    """Run all samples, then again with a higher level of effort those whose filter was lost."""
    rows = program.variates.records if program.variates else len(task.problem.terms)
    rows = task.readout.rows.end if task.readout else rows
    outcome = Outcome.empty(task.paths, rows)
    # Knowing where a path fails by itself spares the filter its events after the last output.
    trial = simulate(task.paths)
    paths = replace(task.paths, outputs=trial.reached)
    pending = np.flatnonzero(trial.reached)
    for level in range(attempts):
        if not len(pending):
            break
        part = replace(task, paths=paths.select(pending))
        result = with_scores(Outcome.empty(part.paths, rows), task.problem, part.paths)
        attempt(part, result, level)
        outcome.put(pending, result)
        pending = pending[result.status == status.FILTER_LOST]
    if task.paths.events:
        outcome.status[pending] = status.IMPOSSIBLE_RECORD
    # A path's own fault is the cause to report, even if it broke a filter a little earlier.
    faulty = trial.status != status.OK
    for name in ("status", "events", "ending", "moment"):
        getattr(outcome, name)[faulty] = getattr(trial, name)[faulty]
    outcome.work += (1 + ALONE) * trial.work
    if task.readout:
        tallies = task.readout.rows.views(outcome.records)
        tallies["variances"] -= tallies["deviations"] ** 2
    return outcome
