"""Following one path at a time and scoring it, for filters that spend their lanes on states."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._jit.cache import helper, inlined
from .._jit.emit import call
from .._jit.structs import Flags, Integers, RealCube, RealMatrix, Reals, Struct, aligned_zeros
from .._jit.tape import STOP
from ..estimators.control_variates import (
    CONTROLLED,
    NodeRows,
    Readings,
    Variates,
    reading_rows,
    stops,
    trace_variates,
)
from ..estimators.observer_tables import NONE, Plan, make_plan
from ..observation.observers import Problem
from ..simulation import status
from ..simulation.batch import Batch, begin, draw, end, fault, pass_output
from ..simulation.clock import PSEUDO_EVENTS, TICK
from ..simulation.constants import CURRENT_COUNTS
from ..simulation.request import Outcome
from ..simulation.ssa import Draw
from ..simulation.unfiltered import simulate
from .protocol import Task
from .readout import readout_rows

#: Drawing in one lane alone takes this many times the work per event.
_ALONE = 6.0


@dataclass(frozen=True)
class Program:
    """What is compiled once for a problem and an estimator, whatever the filter."""

    draw: Draw
    plans: list[Plan]
    readings: list[Readings]
    variates: Variates | None
    nodes: int

    @staticmethod
    def of(problem: Problem, estimator: str, nodes: int) -> "Program":
        draw = Draw.of(problem.net, lanes=1)
        plans = [make_plan(problem, number) for number in range(len(problem.observers))]
        variates = None
        if estimator in ("conditional", CONTROLLED):
            variates = trace_variates(problem, draw.constants, estimator, nodes)
        return Program(draw, plans, reading_rows(plans, estimator), variates, nodes)


class Scoring(Struct):
    """What to do with the filters: sum the terms, and read out the first."""

    likelihood: bool
    intensity: bool
    #: The address of the tape of `Variates`, or 0 if the estimator needs none.
    variates: int
    #: That tape's rows: the fields of `NodeRows`, all readings, then what it sums and the features.
    nodes: RealMatrix
    weight: Reals
    fired: Reals
    summed: RealMatrix
    features: RealMatrix
    #: The work of a call to that tape, the work on this path so far, and its limit.
    variates_work: float
    work: float = 0.0
    work_limit: float
    total_work: Reals
    #: Per event, whether some filter has to stop at it.
    relevant: Flags
    #: Per term: its two observers, its number of channels, and its sum so far.
    finer: Integers
    coarser: Integers
    channels: Integers
    sums: Reals
    #: The `Readout`, and the fields of its `ReadoutRows` as views of the records.
    species: Integers
    weights: RealMatrix
    node_axes: Integers
    node_values: RealMatrix
    bins: int
    terms: RealCube
    counts: RealCube
    deviations: RealCube
    variances: RealCube
    histograms: RealCube


def make_scoring(task: Task, program: Program, outcome: Outcome) -> Scoring:
    """Tabulate a task's terms, or its readout."""
    terms, readout, relevant = task.problem.terms, task.readout, stops(task.problem, task.estimator)
    reactions = len(task.problem.net.reactions)
    relevant, events = {*relevant, reactions + TICK}, range(reactions + len(PSEUDO_EVENTS))
    rows = readout.rows if readout else readout_rows(0, 0, 0)
    variates, first = program.variates, program.readings[-1].end
    summed, records = (variates.summed, variates.records) if variates else (0, 0)
    nodes = aligned_zeros(first + records, program.nodes)
    return Scoring(
        likelihood=bool(terms) and task.estimator == "likelihood",
        intensity=bool(terms) and task.estimator == "intensity",
        variates=variates.address if variates else 0,
        nodes=nodes,
        **NodeRows.of().views(nodes),  # type: ignore[arg-type]
        summed=nodes[first : first + summed],
        features=nodes[first + summed :],
        variates_work=0.15 * len(variates.tape.nodes) * max(program.nodes / 4, 1)
        if variates
        else 0,
        work_limit=task.work_limit,
        total_work=outcome.work,
        relevant=np.array([k in relevant for k in events]),
        finer=np.array([term.finer for term in terms], np.int64),
        coarser=np.array([term.coarser for term in terms], np.int64),
        channels=np.array([len(term.channels) for term in terms], np.int64),
        sums=np.zeros(len(terms)),
        species=readout.species if readout else np.zeros(0, np.int64),
        weights=readout.weights if readout else np.zeros((0, 0)),
        node_axes=readout.nodes if readout else np.zeros(0, np.int64),
        node_values=readout.values_at_nodes(task.paths) if readout else np.zeros((0, 0)),
        bins=readout.bins if readout else 0,
        **rows.views(outcome.records),  # type: ignore[arg-type]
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
    paths, pending = replace(task.paths, outputs=trial.reached), np.flatnonzero(trial.reached)
    for level in range(attempts):
        if not len(pending):
            break
        part = replace(task, paths=paths.select(pending))
        result = Outcome.empty(part.paths, rows)
        attempt(part, result, level)
        outcome.put(pending, result)
        pending = pending[result.status == status.FILTER_LOST]
    if task.paths.events:
        outcome.status[pending] = status.IMPOSSIBLE_RECORD
    # A path's own fault is the cause to report, even if it broke a filter a little earlier.
    faulty = trial.status != status.OK
    for name in ("status", "events", "ending", "moment"):
        getattr(outcome, name)[faulty] = getattr(trial, name)[faulty]
    outcome.work += (1 + _ALONE) * trial.work
    if task.readout:
        tallies = task.readout.rows.views(outcome.records)
        tallies["variances"] -= tallies["deviations"] ** 2
    return outcome


@helper
def begin_path(batch: Batch, scoring: Scoring, position: int) -> None:
    """Start a path, with nothing summed."""
    begin(batch, 0, position)
    scoring.work = 0.0
    for term in range(len(scoring.sums)):
        scoring.sums[term] = 0.0
    for row in range(len(scoring.summed)):
        for node in range(len(scoring.weight)):
            scoring.summed[row, node] = 0.0


@helper
def end_path(batch: Batch, scoring: Scoring, code: int) -> None:
    """Note how the path ended."""
    end(batch, 0, code)
    scoring.total_work[batch.position[0]] += scoring.work


@inlined
def score_nodes(batch: Batch, scoring: Scoring, reaction: int) -> None:
    """Run the tape of `Variates`. The `reaction`, unless it is NONE, fires at the last node."""
    for node in range(len(scoring.fired)):
        scoring.fired[node] = NONE
    scoring.fired[len(scoring.fired) - 1] = reaction
    call(scoring.variates, scoring.nodes, scoring.nodes, batch.constants, 0)
    scoring.work += scoring.variates_work


@helper
def next_stop(batch: Batch, scoring: Scoring) -> int:
    """Draw up to the next event that a filter sees or that passes an output. Returns a status."""
    while not batch.constants[STOP]:
        due = draw(batch)
        if batch.reaction[0] < 0.0:
            return fault(batch, 0)
        if due or scoring.relevant[int(batch.reaction[0])]:
            for i in range(len(batch.counts)):
                batch.constants[CURRENT_COUNTS + i] = batch.counts[i, 0]
            return status.OK
    return status.STOPPED


@inlined
def is_passed_over(batch: Batch, scoring: Scoring) -> bool:
    """Whether the pending event was a stop only for the outputs before it, which are written."""
    unseen = not scoring.relevant[int(batch.reaction[0])]
    return unseen and batch.event_time[0] <= batch.next_output[0]


@helper
def write_output(batch: Batch, scoring: Scoring) -> bool:
    """Record the sums, or the counts, at the output that is due. True if it was the last."""
    position, output = batch.position[0], batch.output[0]
    for term in range(len(scoring.sums)):
        batch.records[term, position, output] = scoring.sums[term]
    for row in range(len(scoring.summed)):
        batch.records[row, position, output] = 0.0
        for node in range(len(scoring.weight)):
            batch.records[row, position, output] += scoring.summed[row, node]
    for i in range(len(scoring.features)):
        last = scoring.features[i, len(scoring.weight) - 1]
        batch.records[len(scoring.summed) + i, position, output] = last
    for i in range(len(scoring.counts)):
        scoring.counts[i, position, output] = batch.counts[i, 0]
    return pass_output(batch, 0)


@helper
def tally(batch: Batch, scoring: Scoring, plan: Plan, state: np.ndarray, weight: float) -> None:
    """Add one hidden state to the readout at the output that is due."""
    position, output = batch.position[0], batch.output[0]
    for i in range(len(scoring.species)):
        deviation = 0.0
        for j in range(len(plan.hidden)):
            deviation += scoring.weights[i, j] * (state[j] - batch.counts[plan.hidden[j], 0])
        if scoring.node_axes[i] != NONE:
            deviation = scoring.node_values[i, int(state[scoring.node_axes[i]])]
            deviation -= batch.counts[scoring.species[i], 0]
        scoring.deviations[i, position, output] += weight * deviation
        scoring.variances[i, position, output] += weight * deviation * deviation
        value = int(batch.counts[scoring.species[i], 0] + deviation + 0.5)
        if 0 <= value < scoring.bins:
            scoring.histograms[i * scoring.bins + value, position, output] += weight


@inlined
def joined(plan: Plan, term: int, channel: int, rates: np.ndarray, first: int, step: int) -> float:
    """The rate of a term's channel, from those of the plan's at `rates[first::step]`."""
    total = 0.0
    for c in range(len(plan.first)):
        if plan.part_of[term, c] == channel:
            total += rates[first + c * step]
    return total


@inlined
def score_firing(scoring: Scoring, plan: Plan, channel: int, rates: np.ndarray) -> None:
    """Add a firing to the likelihoods. `rates` are the channels' from just before it.

    Only the fired channel's is read, unless that is `split`.
    """
    for term in range(len(scoring.sums) if scoring.likelihood else 0):
        if plan.part_of[term, channel] != NONE:
            rate = joined(plan, term, plan.part_of[term, channel], rates, 0, 1)
            scoring.sums[term] += plan.sign[term] * np.log(rate)


@inlined
def divergence(a: float, b: float) -> float:
    """The intensity estimator's integrand. It is infinite if only `a` is positive."""
    return max(a * np.log(a / b) - a + b, 0.0) if a > 0.0 else b
