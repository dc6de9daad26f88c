"""Gillespie's direct method, with many paths in step as vector lanes.

A lane holds its counts and the next event, drawn but not yet applied, so the counts are those of
any time up to that event. Every method draws its paths with this same arithmetic.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ..compiler import lanes
from ..compiler.cache import helper, inlined, kernel
from ..compiler.emit import call, compile_tape
from ..compiler.tape import LANES, STOP, Tape
from ..model.network import Network
from ..model.reachability import unguarded_needs
from . import status
from .program import MAX_EVENTS, Constants, Outcome, Task, aligned_zeros, built_once
from .streams import PATH, STREAM_ROWS, Stream, seed_lane

#: The rows of a lane. A negative REACTION is minus a status; the counts follow EVENTS.
EVENT_TIME, REACTION, NEXT_OUTPUT, WAITING, EVENTS, COUNTS = range(STREAM_ROWS, STREAM_ROWS + 6)


def count_rows(net: Network, tape: Tape) -> dict[str, Any]:
    """Each lane's counts."""
    return {name: tape.load(COUNTS + i) for i, name in enumerate(net.dynamic)}


def is_one_of(reaction: Any, reactions: Collection[int]) -> Any:
    """Whether a lane's reaction is among these."""
    return lanes.any_of(reaction == float(k) for k in sorted(reactions))


def trace_draw(net: Network, constants: Constants, stops: Collection[int] | None = None) -> Tape:
    """Apply each lane's event and draw its next. Flags lanes that fail or pass an output time.

    With `stops`, such lanes and those that draw one of these reactions start WAITING instead, and
    stay as they are until a filter releases them. The lanes that still run are flagged.
    """
    tape = Tape()
    running = True if stops is None else tape.load(WAITING) == 0.0
    applied, counts = tape.load(REACTION), count_rows(net, tape)
    for k, change in enumerate(net.changes):
        fired = (applied == float(k)) & running
        for name, n in change.items():
            counts[name] = lanes.where(fired, counts[name] + float(n), counts[name])
    rates = [tape.lift(constants.trace(tape, law, counts)) for law in net.propensities]
    stream, total, least = Stream(tape), sum(rates), rates[0]
    for rate in rates[1:]:
        least = lanes.minimum(least, rate)
    # The absolute value turns a total of -0 into +0, and so the wait into +infinity.
    event_time = tape.load(EVENT_TIME) + stream.exponential() / abs(total)
    reaction, events = stream.choose(rates), tape.load(EVENTS) + 1.0
    exhausted = lanes.any_of(
        (counts[name] < float(n)) & (rate > 0.0)
        for k, rate in enumerate(rates)
        for name, n in unguarded_needs(net, k).items()
    )
    faults = {
        status.EVENT_LIMIT: events > tape.constant(MAX_EVENTS),
        status.REACTANT_EXHAUSTED: exhausted,
        status.INVALID_PROPENSITY: (least < 0.0) | ~(total < math.inf),
    }
    for code, fault in faults.items():
        reaction = lanes.where(fault, -float(code), reaction)
    stream.save(running)
    for row, value in {EVENT_TIME: event_time, REACTION: reaction, EVENTS: events}.items():
        tape.store(row, lanes.where(running, value, tape.load(row)))
    for i, name in enumerate(net.dynamic):
        tape.store(COUNTS + i, counts[name])
    due = (event_time > tape.load(NEXT_OUTPUT)) | lanes.any_of(faults.values())
    if stops is None:
        tape.flag(due)
    else:
        due = due | is_one_of(reaction, stops)
        tape.store(WAITING, lanes.where(running & due, 1.0, tape.load(WAITING)))
        tape.flag(running & ~due)
    return tape


class Paths(NamedTuple):
    """A task's paths, as kernels see them."""

    draw: int
    rows: np.ndarray
    #: `rows`, viewed as 64-bit words.
    words: np.ndarray
    #: The column that a lane starts from.
    start: np.ndarray
    constants: np.ndarray
    times: np.ndarray
    samples: np.ndarray
    seed: np.uint64
    #: For each lane, the position in `samples` of its path, and of its next output time.
    progress: np.ndarray
    #: Per sample, the output times to go through, and those that it reached.
    outputs: np.ndarray
    reached: np.ndarray
    status: np.ndarray
    ending: np.ndarray
    records: np.ndarray


def prepare_paths(
    draw: int,
    constants: Constants,
    task: Task,
    outcome: Outcome,
    filter_start: Collection[float] = (),
) -> Paths:
    """Allocate the lanes. `filter_start` gives the first values of any rows after the counts."""
    net = constants.net
    start = np.array([*[0.0] * COUNTS, *(task.point[name] for name in net.dynamic), *filter_start])
    start[[REACTION, NEXT_OUTPUT, EVENTS]] = len(net.reactions), task.times[0], -1
    rows = aligned_zeros(len(start), LANES)
    return Paths(
        draw=draw,
        rows=rows,
        words=rows.view(np.uint64),
        start=start,
        constants=constants.evaluate(task),
        times=np.array(task.times, float),
        samples=np.array(task.samples, np.int64),
        seed=np.uint64(task.seed),
        progress=np.zeros((2, LANES), np.int64),
        outputs=np.full(len(task.samples), len(task.times))
        if task.outputs is None
        else task.outputs,
        reached=outcome.reached,
        status=outcome.status,
        ending=outcome.ending,
        records=outcome.records,
    )


@helper
def begin(paths: Paths, lane: int, position: int) -> None:
    """Start a path in a lane."""
    for row in range(len(paths.start)):
        paths.rows[row, lane] = paths.start[row]
    seed_lane(paths.words, lane, paths.seed, paths.samples[position], np.int64(PATH), np.int64(0))
    paths.progress[0, lane], paths.progress[1, lane] = position, 0


@helper
def end(paths: Paths, lane: int, code: int) -> None:
    """Note how a lane's path ended."""
    position = paths.progress[0, lane]
    paths.status[position], paths.reached[position] = code, paths.progress[1, lane]
    for i in range(paths.ending.shape[1]):
        paths.ending[position, i] = paths.rows[EVENTS + i, lane]


@inlined
def record(paths: Paths, lane: int, recorded: np.ndarray) -> bool:
    """Copy some rows to the output that is due. True if it was the last."""
    position, output = paths.progress[0, lane], paths.progress[1, lane]
    for i in range(len(recorded)):
        paths.records[i, position, output] = paths.rows[recorded[i], lane]
    paths.progress[1, lane] = output + 1
    if output + 1 == paths.outputs[position]:
        return True
    paths.rows[NEXT_OUTPUT, lane] = paths.times[output + 1]
    return False


@kernel
def _simulate(paths: Paths, recorded: np.ndarray) -> None:
    """Run all paths. A lane whose path ends takes the next, since paths differ in length."""
    rows, started = paths.rows, min(LANES, len(paths.samples))
    for lane in range(LANES):
        begin(paths, lane, min(lane, started - 1))
    busy = (1 << started) - 1
    while busy and not paths.constants[STOP]:
        flagged = call(paths.draw, rows, rows, paths.constants, LANES) & busy
        while flagged:
            lane = trailing_zeros(flagged)
            flagged &= flagged - 1
            code = int(max(-rows[REACTION, lane], 0.0))
            over = code != status.OK
            while not over and rows[EVENT_TIME, lane] > rows[NEXT_OUTPUT, lane]:
                over = record(paths, lane, recorded)
            if over:
                end(paths, lane, code)
                if started < len(paths.samples):
                    begin(paths, lane, started)
                    started += 1
                else:
                    busy ^= 1 << lane


@built_once
def _program(net: Network) -> tuple[int, Constants]:
    constants = Constants(net)
    return compile_tape(trace_draw(net, constants)), constants


def run(net: Network, task: Task) -> Outcome:
    """The counts of the dynamic species."""
    outcome = Outcome.empty(net, task, len(net.dynamic))
    paths = prepare_paths(*_program(net), task, outcome)
    _simulate(paths, COUNTS + np.arange(len(net.dynamic)))
    return outcome
