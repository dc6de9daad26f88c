"""Lanes that draw their paths ahead of a filter, and a queue of the events at which it must stop.

A filter steps only at some events. If each lane waited at those, half of the lanes would be idle in
every draw and a quarter in every step. With a short queue between the two, nearly all are busy.

An entry holds an event, and the counts and levels from just before it that the filter reads. An
event that passes an output gets one too. The simulator halts at a fault or at the last output.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from .._jit import lanes
from .._jit.cache import helper, inlined
from .._jit.emit import call, compile_tape
from .._jit.layout import Layout
from .._jit.structs import Flags, RealCube, RealMatrix, Reals, Struct, aligned_zeros
from .._jit.tape import QUAD, RING_ZERO, STOP, Ring, Tape, Value
from ..system.reaction_system import ReactionSystem
from ..system.timing import timing_of
from .batch import Batch, aim_at_output, begin, draw, end, open_batch, vacate
from .clock import PSEUDO_EVENTS, TICK, interval_rows
from .request import Outcome, Paths
from .ssa import Draw, is_one_of, path_rows

#: The entries of a queue, of which one is always free. More would only fill the cache (empirical).
_DEPTH = 16


@dataclass(frozen=True)
class QueueRows(Layout):
    """After a path's rows in the filter's lanes: the counters of its first and free entry."""

    head: int
    tail: int


def queue_rows(net: ReactionSystem) -> QueueRows:
    """The layout for a network. A filter's own rows may follow."""
    return QueueRows.of(path_rows(net).end)


@dataclass(frozen=True)
class Entries:
    """A queue's entries: one for each reaction in `stops`, with the path's rows that are `carried`.

    They lie in the rows of the filter's lanes, from `first` on.
    """

    net: ReactionSystem
    stops: frozenset[int]
    carried: tuple[int, ...]
    first: int

    @staticmethod
    def of(
        net: ReactionSystem, stops: Collection[int], watched: Collection[str], first: int
    ) -> "Entries":
        rows = path_rows(net)
        counts = (row for row, x in zip(rows.counts, net.dynamic, strict=True) if x in watched)
        carried = [rows.event_time, rows.reaction, rows.events, *counts]
        if timing_of(net).active:
            interval = interval_rows(net, rows.interval.start)
            carried += [*interval.levels, *interval.kept, *interval.added]
            stops = {*stops, len(net.reactions) + TICK}
        return Entries(net, frozenset(stops), tuple(carried), first)

    def ring(self, counter: int) -> Ring:
        return Ring(self.first, counter, _DEPTH, -(-len(self.carried) // QUAD) * QUAD)

    @property
    def end(self) -> int:
        return self.first + _DEPTH * self.ring(0).width

    def compile_push(self, count: int) -> int:
        """A tape on the simulator's rows and then the filter's, to follow each draw."""
        tape = Tape(lanes=count, width=QUAD)
        rows, tail = path_rows(self.net), queue_rows(self.net).tail
        reaction, due = tape.load(rows.reaction), tape.load(rows.event_time)
        stop = (reaction < 0.0) | (due > tape.load(rows.next_output))
        stop = (stop | is_one_of(reaction, self.stops)) & (tape.load(rows.waiting) == 0.0)
        tape.put(self.ring(tail), [*map(tape.load, self.carried)])
        tape.store(tail, tape.load(tail, extra=True) + lanes.where(stop, 1.0, 0.0), extra=True)
        return compile_tape(tape)

    def compile_peek(self, count: int) -> int:
        """A tape that copies each lane's first entry to its rows. Any that has one is `waiting`."""
        tape, rows = Tape(lanes=count, width=QUAD), queue_rows(self.net)
        entry: list[Value] = tape.fetch(self.ring(rows.head))
        for row, value in zip(self.carried, entry, strict=False):
            tape.store(row, value)
        filled = tape.load(rows.tail) > tape.load(rows.head)
        tape.store(path_rows(self.net).waiting, lanes.where(filled, 1.0, 0.0))
        return compile_tape(tape)


@dataclass(frozen=True)
class QueueProgram:
    """The compiled part of a `Queue`. Its draw `waits`."""

    draw: Draw
    entries: Entries

    @cached_property
    def tapes(self) -> tuple[int, int]:
        return self.entries.compile_push(self.draw.lanes), self.entries.compile_peek(
            self.draw.lanes
        )


class Queue(Struct):
    """The simulator's lanes, and what lies between them and the filter's."""

    ahead: Batch
    # The addresses of the tapes.
    push: int
    peek: int
    #: The fields of QueueRows, and all the filter's rows with the entries.
    head: Reals
    tail: Reals
    all_rows: RealMatrix
    #: Those entries, over (place in the queue, lane, field).
    entries: RealCube
    #: Per lane, the entries that it may hold, which are none once the simulator has halted.
    room: Reals
    #: Per reaction, whether the filter stops at it.
    stops: Flags
    #: How many draws cost as much as one step of the filter.
    draws_per_step: float
    #: Whether the next turn is to be a draw.
    draws_next: bool = True


def open_queue(
    paths: Paths,
    program: QueueProgram,
    outcome: Outcome,
    settings: Mapping[str, object],
    draws_per_step: float,
) -> tuple[Batch, Queue]:
    """The filter's lanes and their queue."""
    drawn, entries = program.draw, program.entries
    matrix = aligned_zeros(entries.end, drawn.lanes)
    batch = open_batch(paths, drawn, outcome, settings, matrix[: entries.first])
    reactions = range(len(paths.net.reactions) + len(PSEUDO_EVENTS))
    return batch, Queue(
        ahead=open_batch(paths, drawn, outcome, settings),
        push=program.tapes[0],
        peek=program.tapes[1],
        head=matrix[queue_rows(paths.net).head],
        tail=matrix[queue_rows(paths.net).tail],
        all_rows=matrix,
        entries=matrix[entries.first :].reshape(_DEPTH, drawn.lanes, -1),
        room=np.zeros(drawn.lanes),
        stops=np.array([k in entries.stops for k in reactions]),
        draws_per_step=draws_per_step,
    )


@helper
def begin_both(batch: Batch, queue: Queue, lane: int, position: int) -> None:
    """Start a path in a lane of the filter and of the simulator."""
    begin(batch, lane, position)
    begin(queue.ahead, lane, position)
    queue.head[lane], queue.tail[lane], queue.room[lane] = RING_ZERO, RING_ZERO, _DEPTH - 1


@inlined
def silence(queue: Queue, lane: int) -> None:
    """Keep a lane that is not in use from moving, since it may share a vector with one that is."""
    queue.head[lane], queue.ahead.waiting[lane] = queue.tail[lane], 1.0


@helper
def vacate_both(batch: Batch, queue: Queue, lane: int) -> None:
    """Give up a lane of the filter and of the simulator."""
    vacate(batch, lane)
    vacate(queue.ahead, lane)
    queue.room[lane] = queue.room[batch.in_use]
    for place in range(_DEPTH):
        for field in range(queue.entries.shape[2]):
            queue.entries[place, lane, field] = queue.entries[place, batch.in_use, field]
    silence(queue, batch.in_use)


@inlined
def _is_worth_drawing(queue: Queue) -> bool:
    """Hold the lanes that cannot draw. A draw wastes those, and a step those with no entry."""
    head, tail, room, waiting = queue.head, queue.tail, queue.room, queue.ahead.waiting
    held = starved = 0
    for lane in range(queue.ahead.in_use):
        length = tail[lane] - head[lane]
        holds = length >= room[lane]
        waiting[lane] = 1.0 if holds else 0.0
        held, starved = held + holds, starved + (length == 0.0)
    return starved * queue.draws_per_step > held


@inlined
def fill(batch: Batch, queue: Queue, extras: bool | None) -> None:
    """Draw until most lanes have an entry, and put each lane's first in the filter's rows."""
    ahead = queue.ahead
    while not ahead.constants[STOP]:
        # The choice is made one turn ahead, so that the processor need not wait for it.
        draws, queue.draws_next = queue.draws_next, _is_worth_drawing(queue)
        if not draws:
            break
        due = draw(ahead, extras)
        call(queue.push, ahead.rows, queue.all_rows, ahead.constants, ahead.in_use)
        while due:
            lane = trailing_zeros(due)
            due &= due - 1
            halts = ahead.reaction[lane] < 0.0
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
    end(batch, lane, code)
