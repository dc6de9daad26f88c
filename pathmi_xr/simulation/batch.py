"""Paths as a kernel sees them: lanes that `begin`, `draw` event after event, `record` and `end`.

A filter's kernel needs nothing else, so it cannot tell a simulated path from a given one.
"""

from collections.abc import Mapping

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from .._jit.cache import helper, inlined, pruned
from .._jit.emit import call
from .._jit.structs import (
    Codes,
    IntegerMatrix,
    Integers,
    RealCube,
    RealMatrix,
    Reals,
    Struct,
    WordMatrix,
    aligned_zeros,
)
from .._jit.tape import MOST_LANES
from ..system.time.timing import timing_of
from ..system.validation import stoichiometry
from .clock import NOTHING, PSEUDO_EVENTS, TICK, Clock, enter, open_clock, resets_counts
from .request import Events, Outcome, Paths
from .ssa import Draw, path_rows
from .streams import PATH, seed_lane

_NO_EVENTS = Events(np.zeros(0), np.zeros(0, np.int64), np.zeros((0, 2), np.int64), np.zeros(0))


class Script(Struct):
    """Given events, and what it takes to do `trace_draw`'s work with them."""

    times: Reals
    reactions: Integers
    spans: IntegerMatrix
    ends: Reals
    #: Reactions by species, and then a row of zeros for each of `PSEUDO_EVENTS`.
    changes: RealMatrix


class Batch(Struct):
    """The lanes, the paths that are to go through them, and where their results go."""

    tape: int
    script: Script
    clock: Clock
    #: The number of the network's reactions, from which `PSEUDO_EVENTS` are counted.
    reactions: int
    constants: Reals
    rows: RealMatrix
    #: The draw's second matrix.
    extra: RealMatrix
    #: `rows`, viewed as 64-bit words.
    bits: WordMatrix
    # The fields of PathRows, as views of `rows`.
    event_time: Reals
    reaction: Reals
    next_output: Reals
    waiting: Reals
    events: Reals
    counts: RealMatrix
    interval: RealMatrix
    #: For each lane, the position in `samples` of its path, and of its next output time.
    position: Integers
    output: Integers
    #: The first so many lanes have a path.
    in_use: int

    times: Reals
    #: Samples by output times, if each has its own.
    own_times: RealMatrix
    samples: Integers
    seed: np.uint64
    #: The first counts of each sample, or one row for all.
    starts: RealMatrix
    outputs: Integers

    status: Codes
    reached: Integers
    total_events: Reals
    ending: RealMatrix
    moment: RealMatrix
    records: RealCube


def open_batch(
    paths: Paths,
    draw: Draw,
    outcome: Outcome,
    settings: Mapping[str, object] | None = None,
    rows: int | np.ndarray = 0,
    extra: np.ndarray | None = None,
) -> Batch:
    """Allocate the lanes. A filter with rows of its own gives all `rows`, or their number."""
    net = paths.net
    layout = path_rows(paths.net)
    events = paths.events or _NO_EVENTS
    matrix = aligned_zeros(max(rows, layout.end), draw.lanes) if isinstance(rows, int) else rows
    constants = draw.constants.evaluate(paths.point, paths.max_events, settings or {})
    reactions = range(len(net.reactions) + len(PSEUDO_EVENTS))
    changes = np.zeros((len(reactions), len(net.dynamic) if paths.events else 0))
    if paths.events:
        changes[: len(net.reactions)] = (
            stoichiometry(net) if events.changes is None else events.changes
        )
    script = Script(
        times=events.times,
        reactions=events.reactions,
        spans=events.spans,
        ends=events.ends,
        changes=changes,
    )
    first = [[paths.point[name] for name in net.dynamic]]
    every = np.full(len(paths.samples), len(paths.times))
    return Batch(
        tape=draw.address,
        script=script,
        clock=open_clock(paths, layout.views(matrix)["interval"]),
        reactions=len(net.reactions),
        constants=paths.stop.watch(constants),
        rows=matrix,
        extra=matrix if extra is None else extra,
        bits=matrix.view(np.uint64),
        **layout.views(matrix),
        position=np.zeros(draw.lanes, np.int64),
        output=np.zeros(draw.lanes, np.int64),
        in_use=min(draw.lanes, len(paths.samples)),
        times=np.array(paths.times, float),
        own_times=np.ascontiguousarray(paths.frames.times if paths.frames else np.zeros((0, 0))),
        samples=np.array(paths.samples, np.int64),
        seed=np.uint64(paths.seed),
        starts=np.array(first if paths.starts is None else paths.starts, float, order="C"),
        outputs=every if paths.outputs is None else paths.outputs,
        status=outcome.status,
        reached=outcome.reached,
        total_events=outcome.events,
        ending=outcome.ending,
        moment=outcome.moment,
        records=outcome.records,
    )


@helper
def begin(batch: Batch, lane: int, position: int) -> None:
    """Start a path in a lane. Any rows of a filter's are set to zero."""
    for row in range(len(batch.rows)):
        batch.rows[row, lane] = 0.0
    for i in range(len(batch.counts)):
        batch.counts[i, lane] = batch.starts[min(position, len(batch.starts) - 1), i]
    # Without a clock, every draw counts as an event, and the first is none.
    batch.reaction[lane] = batch.reactions + NOTHING
    batch.events[lane] = 0.0 if len(batch.interval) or len(batch.script.ends) else -1.0
    enter(batch.clock, lane, 0)
    seed_lane(batch.bits, lane, batch.seed, batch.samples[position], PATH, 0)
    batch.position[lane] = position
    batch.output[lane] = 0
    aim_at_output(batch, lane)


@helper
def vacate(batch: Batch, lane: int) -> None:
    """Give up a lane. The last one in use moves there, so that no vector is run for nothing."""
    batch.in_use -= 1
    for row in range(len(batch.bits)):
        batch.bits[row, lane] = batch.bits[row, batch.in_use]
    batch.position[lane] = batch.position[batch.in_use]
    batch.output[lane] = batch.output[batch.in_use]


@inlined
def last_flagged(flags: int) -> int:
    """The highest lane in some flags. Taken in that order, lanes can be vacated on the way."""
    return MOST_LANES - 1 - leading_zeros(flags)


@inlined
def aim_at_output(batch: Batch, lane: int) -> None:
    """Note the time of the output that is due in a lane."""
    batch.next_output[lane] = batch.times[batch.output[lane]]
    if len(batch.own_times):
        batch.next_output[lane] = batch.own_times[batch.position[lane], batch.output[lane]]
    if len(batch.script.ends):
        last = batch.script.ends[batch.position[lane]]
        batch.next_output[lane] = min(batch.next_output[lane], last)


def extras_of(paths: Paths, wanted: bool = False) -> bool | None:
    """True if paths have a schedule, given events or frames, or other extras are `wanted`.

    Kernels take this as an argument. Most calls give None, and are spared compiling all that.
    """
    return wanted or timing_of(paths.net).active or bool(paths.events or paths.frames) or None


@pruned
def draw(batch: Batch, extras: bool | None) -> int:
    """Apply each lane's event and take its next. Returns the flags of `trace_draw`."""
    if extras is not None:
        if len(batch.interval):
            _tick(batch)
        if len(batch.script.ends):
            return _replay(batch)
    return call(batch.tape, batch.rows, batch.extra, batch.constants, batch.in_use)


@helper
def _tick(batch: Batch) -> None:
    """Take the lanes that have reached the end of their interval into the next."""
    clock = batch.clock
    tick = float(batch.reactions + TICK)
    due = 0
    reaction = batch.reaction
    waiting = batch.waiting
    # Which lanes those are cannot be predicted, so they are found without a branch.
    for lane in range(batch.in_use):
        due |= int((reaction[lane] == tick) & (waiting[lane] == 0.0)) << lane
    while due:
        lane = trailing_zeros(due)
        due &= due - 1
        for i in range(len(clock.kept)):
            count = batch.counts[clock.resets[i], lane] * clock.kept[i, lane]
            batch.counts[clock.resets[i], lane] = count + clock.added[i, lane]
        enter(clock, lane, int(clock.number[lane]) + 1)


@helper
def _replay(batch: Batch) -> int:
    script = batch.script
    flags = 0
    for lane in range(batch.in_use):
        if batch.waiting[lane]:
            continue
        for i in range(len(batch.counts)):
            batch.counts[i, lane] += script.changes[int(batch.reaction[lane]), i]
        batch.events[lane] += batch.reaction[lane] < batch.reactions
        position = batch.position[lane]
        reaction = batch.reactions + NOTHING
        event = script.spans[position, 0] + int(batch.events[lane])
        batch.event_time[lane] = np.inf
        if event < script.spans[position, 1]:
            batch.event_time[lane] = script.times[event]
            reaction = script.reactions[event]
        if len(batch.interval) and batch.clock.finish[lane] <= batch.event_time[lane]:
            batch.event_time[lane] = batch.clock.finish[lane]
            reaction = batch.reactions + TICK
        batch.reaction[lane] = reaction
        flags |= (batch.event_time[lane] > batch.next_output[lane]) << lane
    return flags


@inlined
def is_resetting(batch: Batch, lane: int) -> bool:
    """Whether a lane's event ends an interval, and changes a count."""
    return batch.reaction[lane] == batch.reactions + TICK and resets_counts(batch.clock, lane)


@inlined
def fault(batch: Batch, lane: int) -> int:
    """The status of a lane's path so far."""
    return int(max(-batch.reaction[lane], 0.0))


@inlined
def record(batch: Batch, lane: int, recorded: np.ndarray) -> bool:
    """Copy some rows to the output that is due, and move on. True if it was the last."""
    position = batch.position[lane]
    output = batch.output[lane]
    for i in range(len(recorded)):
        batch.records[i, position, output] = batch.rows[recorded[i], lane]
    return pass_output(batch, lane)


@inlined
def pass_output(batch: Batch, lane: int) -> bool:
    """Move on from the output that is due. True if it was the last."""
    batch.output[lane] += 1
    if batch.output[lane] == batch.outputs[batch.position[lane]]:
        return True
    aim_at_output(batch, lane)
    return False


@helper
def end(batch: Batch, lane: int, code: int) -> None:
    """Note how a lane's path ended."""
    position = batch.position[lane]
    batch.status[position] = code
    batch.reached[position] = batch.output[lane]
    batch.total_events[position] = batch.events[lane]
    for i in range(len(batch.counts)):
        batch.ending[position, i] = batch.counts[i, lane]
    batch.moment[position, 0] = batch.event_time[lane]
    for i in range(len(batch.clock.levels)):
        batch.moment[position, 1 + i] = batch.clock.levels[i, lane]
