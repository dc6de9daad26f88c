"""Lanes that draw their paths ahead of a filter, and a queue of the events at which it must stop.

A filter steps only at some events. If each lane waited at those, half of the lanes would be idle in
every draw and a quarter in every step. With a short queue between the two, nearly all are busy.
The simulator halts at a fault or at the last output.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from .._jit.cache import helper, inlined
from .._jit.emit import call
from .._jit.structs import Flags, RealCube, Reals, Struct, aligned_zeros
from .._jit.tape import RING_ZERO, STOP
from ..system.ranges import may_be_negative
from . import status
from .batch import Batch, aim_at_output, begin, draw, end, open_batch, vacate
from .clock import PSEUDO_EVENTS
from .queue_entries import DEPTH, QueueProgram, queue_rows
from .request import Outcome, Paths


class Queue(Struct):
    """The simulator's lanes, and what lies between them and the filter's."""

    ahead: Batch
    # The addresses of the tapes. `push` is 0 if the draw does that too.
    push: int
    peek: int
    #: The fields of QueueRows.
    head: Reals
    tail: Reals
    #: The entries, over (place in the queue, lane, field).
    entries: RealCube
    #: Per lane, the entries that it may hold, which are none once the simulator has halted.
    room: Reals
    #: Per reaction, whether the filter stops at it.
    stops: Flags
    #: How many draws cost as much as one step of the filter.
    draws_per_step: float
    #: Whether the next turn is to be a draw.
    draws_next: bool = True
    #: The lanes in which the simulator has halted at a fault that the filter has yet to meet.
    faults: int = 0


def open_queue(
    paths: Paths,
    program: QueueProgram,
    outcome: Outcome,
    settings: Mapping[str, object],
    draws_per_step: float,
    shows_all: bool,
) -> tuple[Batch, Queue]:
    """The filter's lanes and their queue.

    Unless the filter `shows_all` counts at its outputs, or paths have their own numbers of those,
    the simulator minds only the last. See `cut_short` for what that costs.
    """
    minds_all = shows_all or paths.outputs is not None
    simulated = paths if minds_all else replace(paths, times=paths.times[-1:])
    signed = may_be_negative(paths.net, tuple(paths.point.items()))
    drawn, push = program.drawing(signed)
    entries = program.entries
    matrix = aligned_zeros(entries.end, drawn.lanes)
    batch = open_batch(paths, drawn, outcome, settings, matrix[: entries.first])
    reactions = range(len(paths.net.reactions) + len(PSEUDO_EVENTS))
    return batch, Queue(
        ahead=open_batch(simulated, drawn, outcome, settings, extra=matrix),
        push=program.push if paths.events else push,
        peek=program.peek,
        head=matrix[queue_rows(paths.net).head],
        tail=matrix[queue_rows(paths.net).tail],
        entries=matrix[entries.first :].reshape(DEPTH, drawn.lanes, -1),
        room=np.zeros(drawn.lanes),
        stops=np.array([k in entries.stops for k in reactions]),
        draws_per_step=draws_per_step,
    )


def cut_short(paths: Paths, outcome: Outcome) -> np.ndarray:
    """The paths that may have passed an output between their last entry and the simulator's fault.

    They have to be run again, with their own numbers of outputs.
    """
    faulty = np.flatnonzero(np.isin(outcome.status, status.OF_DRAWS) & (paths.outputs is None))
    return faulty[~(outcome.moment[faulty, 0] <= paths.times[outcome.reached[faulty]])]


@helper
def begin_both(batch: Batch, queue: Queue, lane: int, position: int) -> None:
    """Start a path in a lane of the filter and of the simulator."""
    begin(batch, lane, position)
    begin(queue.ahead, lane, position)
    queue.head[lane] = RING_ZERO
    queue.tail[lane] = RING_ZERO
    queue.room[lane] = DEPTH - 1


@inlined
def silence(batch: Batch, queue: Queue, lane: int) -> None:
    """Keep a lane that is not in use from moving, since it may share a vector with one that is."""
    queue.head[lane] = queue.tail[lane]
    batch.waiting[lane] = 0.0
    queue.ahead.waiting[lane] = 1.0


@helper
def vacate_both(batch: Batch, queue: Queue, lane: int) -> None:
    """Give up a lane of the filter and of the simulator."""
    vacate(batch, lane)
    vacate(queue.ahead, lane)
    queue.room[lane] = queue.room[batch.in_use]
    for place in range(DEPTH):
        for field in range(queue.entries.shape[2]):
            queue.entries[place, lane, field] = queue.entries[place, batch.in_use, field]
    silence(batch, queue, batch.in_use)


@inlined
def _is_worth_drawing(queue: Queue) -> bool:
    """Hold the lanes that cannot draw. A draw wastes those, and a step those with no entry."""
    head = queue.head
    tail = queue.tail
    room = queue.room
    waiting = queue.ahead.waiting
    held = starved = 0
    for lane in range(queue.ahead.in_use):
        length = tail[lane] - head[lane]
        holds = length >= room[lane]
        waiting[lane] = 1.0 if holds else 0.0
        held = held + holds
        starved = starved + (length == 0.0)
    return starved * queue.draws_per_step > held


@inlined
def fill(batch: Batch, queue: Queue, extras: bool | None) -> None:
    """Draw until most lanes have an entry, and put each lane's first in the filter's rows."""
    ahead = queue.ahead
    while not ahead.constants[STOP]:
        # The choice is made one turn ahead, so that the processor need not wait for it.
        draws = queue.draws_next
        queue.draws_next = _is_worth_drawing(queue)
        if not draws:
            break
        due = draw(ahead, extras)
        if queue.push:
            call(queue.push, ahead.rows, ahead.extra, ahead.constants, ahead.in_use)
        while due:
            lane = trailing_zeros(due)
            due &= due - 1
            halts = ahead.reaction[lane] < 0.0
            queue.faults += halts
            while not halts and ahead.event_time[lane] > ahead.next_output[lane]:
                halts = ahead.output[lane] + 1 == ahead.outputs[ahead.position[lane]]
                ahead.output[lane] += not halts
                aim_at_output(ahead, lane)
            queue.room[lane] *= not halts
    call(queue.peek, batch.rows, batch.rows, batch.constants, batch.in_use)


@inlined
def release(batch: Batch, queue: Queue, lane: int) -> None:
    """After an output, drop an unseen event that was queued only for the outputs before it."""
    if batch.event_time[lane] <= batch.next_output[lane]:
        queue.head[lane] += not queue.stops[int(batch.reaction[lane])]


@helper
def end_both(batch: Batch, queue: Queue, lane: int, code: int) -> None:
    """Note how a path ended, with all its counts unless the filter has failed before the end."""
    if queue.room[lane] == 0.0 and queue.tail[lane] - queue.head[lane] == 1.0:
        for i in range(len(batch.counts)):
            batch.counts[i, lane] = queue.ahead.counts[i, lane]
    queue.faults -= queue.ahead.reaction[lane] < 0.0
    end(batch, lane, code)
