"""Following one path at a time and scoring it, for filters that spend their lanes on states."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..compiler.cache import helper, inlined
from ..compiler.structs import Flags, Integers, RealCube, RealMatrix, Reals, Struct
from ..compiler.tape import STOP
from ..paths import status
from ..paths.batch import Batch, draw, fault, pass_output
from ..paths.constants import CURRENT_COUNTS
from ..paths.request import Outcome
from ..paths.simulation import simulate
from .interface import Task
from .plan import NONE, Plan
from .readout import readout_rows


class Scoring(Struct):
    """What to do with the filters: sum the terms or, if there are none, read out the first."""

    likelihood: bool
    intensity: bool
    #: Per reaction, whether some filter has to stop at it.
    relevant: Flags
    #: Per term: its two observers, its number of channels, and its sum so far.
    finer: Integers
    coarser: Integers
    channels: Integers
    sums: Reals
    #: The `Readout`, and the fields of its `ReadoutRows` as views of the records.
    species: Integers
    weights: RealMatrix
    bins: int
    counts: RealCube
    deviations: RealCube
    variances: RealCube
    histograms: RealCube


def make_scoring(task: Task, outcome: Outcome) -> Scoring:
    """Tabulate a task's terms, or its readout."""
    terms, readout, relevant = task.problem.terms, task.readout, task.problem.relevant()
    return Scoring(
        likelihood=bool(terms) and task.estimator == "likelihood",
        intensity=bool(terms) and task.estimator == "intensity",
        relevant=np.array([k in relevant for k in range(len(task.problem.net.reactions) + 1)]),
        finer=np.array([term.finer for term in terms], np.int64),
        coarser=np.array([term.coarser for term in terms], np.int64),
        channels=np.array([len(term.channels) for term in terms], np.int64),
        sums=np.zeros(len(terms)),
        species=readout.species if readout else np.zeros(0, np.int64),
        weights=readout.weights if readout else np.zeros((0, 0)),
        bins=readout.bins if readout else 0,
        **(readout.rows if readout else readout_rows(0, 0, 0)).views(outcome.records),
    )


def run_with_retries(
    task: Task, attempt: Callable[[Task, Outcome, int], None], attempts: int
) -> Outcome:
    """Run all samples, then again with a higher level of effort those whose filter was lost."""
    rows = task.readout.rows.end if task.readout else len(task.problem.terms)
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
    # A path's own fault is the cause to report, even if it broke a filter a little earlier.
    faulty = trial.status != status.OK
    for name in ("status", "events", "ending"):
        getattr(outcome, name)[faulty] = getattr(trial, name)[faulty]
    if task.readout:
        tallies = task.readout.rows.views(outcome.records)
        tallies["variances"] -= tallies["deviations"] ** 2
    return outcome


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


@helper
def write_output(batch: Batch, scoring: Scoring) -> bool:
    """Record the sums, or the counts, at the output that is due. True if it was the last."""
    position, output = batch.position[0], batch.output[0]
    for term in range(len(scoring.sums)):
        batch.records[term, position, output] = scoring.sums[term]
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
