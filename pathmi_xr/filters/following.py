"""What the exact and particle filters share: following one path at a time, and scoring it.

They spend their vector lanes on grid cells or particles, so the path takes a single lane.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..compiler import lanes
from ..compiler.cache import helper
from ..compiler.emit import call
from ..compiler.tape import LANES, STOP, Tape
from ..equations.conservation import upper_bounds
from ..equations.observers import Observer, Problem
from ..model.expression import degree
from ..model.laws import vanishes_below
from ..paths import simulation, status
from ..paths.program import CURRENT_COUNTS, Constants, Outcome, Task
from ..paths.simulation import COUNTS, EVENT_TIME, NEXT_OUTPUT, REACTION, Paths
from .readout import Readout

#: Columns of `Plan.channels`.
FIRST, LAST, INFORMATIVE, DIRECTION = range(4)
#: Columns of `Plan.effects`.
CHANNEL, CHANGES_RATES = range(2)
#: Columns of `Scoring.scores`.
SCORE_DIRECTION, JOINT_CHANNEL, OWN_FILTER, OWN_CHANNEL = range(4)
NONE = -1
#: The most rows that a filter needs in `Scoring.reports`.
_REPORTS = 5


class Plan(NamedTuple):
    """An observer as tables. Its reactions are the unseen ones, then those of each channel."""

    unseen: int
    #: The direction that all its rated channels score in, or NONE. Their integral is then
    #: minus the logarithm of the surviving mass, and needs no quadrature.
    sole_direction: int
    #: Its reactions by its hidden species.
    shifts: np.ndarray
    #: Per channel: its range of reactions, whether a firing says anything, and its direction.
    channels: np.ndarray
    #: Per reaction of the network: its channel or NONE, and whether it changes any rate here.
    effects: np.ndarray
    #: The position of each hidden species among the counts.
    hidden: np.ndarray


class Scoring(NamedTuple):
    """What to do with the filters. With no `scores`, the first is read out instead."""

    filters: int
    intensity: bool
    relevant: np.ndarray
    scores: np.ndarray
    #: The two transfer entropies so far.
    sums: np.ndarray
    species: np.ndarray
    weights: np.ndarray
    bins: int
    #: Per sample, what the filter reports about itself.
    reports: np.ndarray


def make_plan(problem: Problem, observer: Observer) -> Plan:
    """Tabulate an observer."""
    net = problem.net
    order = [*observer.unseen, *(k for channel in observer.channels for k in channel)]
    shifts = np.array([observer.shift(net, k) for k in order], np.int64)
    directions = {score.channel: score.direction for score in problem.scores}
    watched = observer.reads(order) & set(observer.observed)
    effects = np.array([[NONE, bool(watched & change.keys())] for change in net.changes], np.int64)
    channels = np.zeros((len(observer.channels), 4), np.int64)
    for number, channel in enumerate(observer.channels):
        first = order.index(channel[0])
        mixed = (shifts[first : first + len(channel)] != shifts[first]).any()
        informative = mixed or bool(observer.reads(channel) & set(observer.hidden))
        channels[number] = first, first + len(channel), informative, directions.get(channel, NONE)
        effects[list(channel), CHANNEL] = number
    rated = {int(row[DIRECTION]) for row in channels if row[INFORMATIVE] or row[DIRECTION] != NONE}
    return Plan(
        unseen=len(observer.unseen),
        sole_direction=rated.pop() if len(rated) == 1 else NONE,
        shifts=shifts.reshape(len(order), len(observer.hidden)),
        channels=channels,
        effects=effects,
        hidden=np.array([net.dynamic.index(name) for name in observer.hidden], np.int64),
    )


def trace_rates(
    tape: Tape, constants: Constants, observer: Observer, plan: Plan, hidden: Sequence[Any]
) -> list[Any]:
    """The rates of a plan's reactions in some hidden states.

    A rate is zero where it would lead out of the possible states, or where its law is undefined.
    The rate of a channel that is neither informative nor scored is not needed, and is zero too.
    """
    bounds = upper_bounds(constants.net)
    counts = constants.current_counts(tape) | dict(zip(observer.hidden, hidden, strict=True))
    needed = list(observer.unseen)
    for channel, row in zip(observer.channels, plan.channels, strict=True):
        needed += [k if row[INFORMATIVE] or row[DIRECTION] != NONE else NONE for k in channel]
    rates = []
    for k, shift in zip(needed, plan.shifts.tolist(), strict=True):
        law = 0.0 if k == NONE else dict(observer.laws)[k]
        rate = lanes.maximum(constants.trace(tape, law, counts), 0.0)
        if degree(law, set(observer.hidden)) == np.inf:
            rate = lanes.where(rate < np.inf, rate, 0.0)
        for name, n in zip(observer.hidden, shift, strict=True):
            if n < 0 and not vanishes_below(law, name, -n):
                rate = lanes.where(counts[name] >= float(-n), rate, 0.0)
            elif n > 0 and name in bounds:
                bound = constants.trace(tape, bounds[name], {})
                rate = lanes.where(counts[name] + float(n) <= bound, rate, 0.0)
        rates.append(rate)
    return rates


def make_scoring(problem: Problem, task: Task, readout: Readout | None) -> Scoring:
    """Tabulate a problem's scores, or its readout."""
    observers, relevant = problem.observers, problem.relevant()
    scores = [
        [
            score.direction,
            observers[0].channels.index(score.channel),
            score.own,
            observers[score.own].channels.index(score.channel),
        ]
        for score in problem.scores
    ]
    return Scoring(
        filters=len(observers),
        intensity=task.intensity,
        relevant=np.array([k in relevant for k in range(len(problem.net.reactions))]),
        scores=np.array(scores, np.int64).reshape(-1, 4),
        sums=np.zeros(2),
        species=readout.species if readout else np.zeros(0, np.int64),
        weights=readout.weights if readout else np.zeros((0, 0)),
        bins=task.bins,
        reports=np.zeros((_REPORTS, len(task.samples))),
    )


def run_with_retries(
    problem: Problem,
    task: Task,
    readout: Readout | None,
    attempt: Callable[[Task, Outcome, Scoring, int], None],
    attempts: int,
) -> tuple[Outcome, np.ndarray]:
    """Run all samples, then again with a higher level of effort those whose filter was lost."""
    rows = readout.counts + len(readout.species) * (2 + task.bins) if readout else 2
    outcome = Outcome.empty(problem.net, task, rows)
    reports = np.zeros((_REPORTS, len(task.samples)))
    # Knowing where a path fails by itself spares the filter its events after the last output.
    trial = simulation.run(problem.net, task)
    pending = np.flatnonzero(trial.reached)
    for level in range(attempts):
        if not len(pending):
            break
        part = replace(task, samples=task.samples[pending], outputs=trial.reached[pending])
        result, scoring = (
            Outcome.empty(problem.net, part, rows),
            make_scoring(problem, part, readout),
        )
        attempt(part, result, scoring, level)
        outcome.status[pending], outcome.ending[pending] = result.status, result.ending
        outcome.records[:, pending], reports[:, pending] = result.records, scoring.reports
        outcome.reached[pending] = result.reached
        pending = pending[result.status == status.FILTER_LOST]
    # A path's own fault is the cause to report, even if it broke a filter a little earlier.
    faulty = trial.status != status.OK
    outcome.status[faulty], outcome.ending[faulty] = trial.status[faulty], trial.ending[faulty]
    if readout:
        count = len(readout.species)
        first, second = np.split(outcome.records[readout.counts :][: 2 * count], 2)
        second -= first**2
    return outcome, reports


def three(filters: list[Any]) -> tuple[Any, ...]:
    """Always three filters, so that kernels compile for one type. Spares are never touched."""
    return tuple((filters * 3)[:3])


@helper
def next_stop(paths: Paths, scoring: Scoring) -> int:
    """Draw up to the next event that a filter sees or that passes an output. Returns a status."""
    rows = paths.rows
    while not paths.constants[STOP]:
        call(paths.draw, rows, rows, paths.constants, LANES)
        reaction = int(rows[REACTION, 0])
        if reaction < 0:
            return -reaction
        if scoring.relevant[reaction] or rows[EVENT_TIME, 0] > rows[NEXT_OUTPUT, 0]:
            for i in range(paths.ending.shape[1] - 1):
                paths.constants[CURRENT_COUNTS + i] = rows[COUNTS + i, 0]
            return status.OK
    return status.STOPPED


@helper
def write_output(paths: Paths, scoring: Scoring) -> bool:
    """Record the sums, or the counts, at the output that is due. True if it was the last."""
    position, output = paths.progress[0, 0], paths.progress[1, 0]
    if len(scoring.scores):
        for direction in range(2):
            paths.records[direction, position, output] = scoring.sums[direction]
    else:
        for i in range(paths.ending.shape[1] - 1):
            paths.records[i, position, output] = paths.rows[COUNTS + i, 0]
    paths.progress[1, 0] = output + 1
    paths.rows[NEXT_OUTPUT, 0] = paths.times[min(output + 1, len(paths.times) - 1)]
    return output + 1 == paths.outputs[position]


@helper
def tally(paths: Paths, scoring: Scoring, plan: Plan, state: np.ndarray, weight: float) -> None:
    """Add one hidden state to the readout at the output that is due."""
    position, output = paths.progress[0, 0], paths.progress[1, 0]
    first, count = paths.ending.shape[1] - 1, len(scoring.species)
    for i in range(count):
        deviation = 0.0
        for j in range(len(plan.hidden)):
            deviation += scoring.weights[i, j] * (state[j] - paths.rows[COUNTS + plan.hidden[j], 0])
        paths.records[first + i, position, output] += weight * deviation
        paths.records[first + count + i, position, output] += weight * deviation * deviation
        value = int(paths.rows[COUNTS + scoring.species[i], 0] + deviation + 0.5)
        if 0 <= value < scoring.bins:
            paths.records[first + 2 * count + i * scoring.bins + value, position, output] += weight


@helper
def divergence(a: float, b: float) -> float:
    """The intensity estimator's integrand. It is infinite if only `a` is positive."""
    return max(a * np.log(a / b) - a + b, 0.0) if a > 0.0 else b
