"""The entries of the `lookahead` queue, and the tapes that write and read them.

An entry holds an event, and the counts and levels from just before it that the filter reads. An
event that passes one of the simulator's outputs gets one too.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from .._jit import lanes
from .._jit.cache import built_once
from .._jit.emit import LONG, compile_tape
from .._jit.layout import Layout
from .._jit.tape import QUAD, Mask, Ring, Tape, Value
from ..system.reaction_system import ReactionSystem
from ..system.time.timing import timing_of
from .clock import TICK, interval_rows
from .constants import Constants
from .ssa import Draw, is_one_of, path_rows, trace_draw

#: The entries of a queue, of which one is always free. More would only fill the cache (empirical).
DEPTH = 16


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
        return Ring(self.first, counter, DEPTH, -(-len(self.carried) // QUAD) * QUAD)

    @property
    def end(self) -> int:
        return self.first + DEPTH * self.ring(0).width

    def push(self, tape: Tape, due: Mask) -> Tape:
        """Queue the events that are `due` or are stops, on a tape whose `extra` is the filter's."""
        rows = path_rows(self.net)
        tail = queue_rows(self.net).tail
        drawn = tape.load(rows.waiting) == 0.0
        stop = due | (drawn & is_one_of(tape.latest(rows.reaction), self.stops))
        tape.put(self.ring(tail), [*map(tape.latest, self.carried)])
        tape.store(tail, lanes.add_where(stop, tape.load(tail, extra=True)), extra=True)
        return tape

    def compile_push(self, columns: int) -> int:
        """A tape that does only that, to follow each draw."""
        tape = Tape(lanes=columns, width=QUAD)
        rows = path_rows(self.net)
        passes = tape.load(rows.event_time) > tape.load(rows.next_output)
        due = (passes | (tape.load(rows.reaction) < 0.0)) & (tape.load(rows.waiting) == 0.0)
        return compile_tape(self.push(tape, due))

    def compile_peek(self, columns: int) -> int:
        """A tape that copies each lane's first entry to its rows. Any that has one is `waiting`."""
        tape = Tape(lanes=columns, width=QUAD)
        rows = queue_rows(self.net)
        entry: list[Value] = tape.fetch(self.ring(rows.head))
        for row, value in zip(self.carried, entry, strict=False):
            tape.store(row, value)
        filled = tape.load(rows.tail) > tape.load(rows.head)
        tape.store(path_rows(self.net).waiting, lanes.where(filled, 1.0, 0.0))
        return compile_tape(tape)


@dataclass(frozen=True)
class QueueProgram:
    """The compiled part of a `Queue`, each piece as it is first needed."""

    constants: Constants
    lanes: int
    entries: Entries

    @built_once
    def drawing(self, signed: bool) -> tuple[Draw, int]:
        """The draw, and the push that must follow it. That is 0 if the draw does it too.

        It adds the laws to the `constants`, so it must come before those are evaluated.
        """
        tape, due = trace_draw(self.constants, self.lanes, waits=True, signed=signed)
        # A tape with a ring cannot be rolled up.
        apart = len(tape.nodes) > LONG
        address = compile_tape(tape if apart else self.entries.push(tape, due))
        return Draw(address, self.constants, self.lanes), self.push if apart else 0

    @cached_property
    def push(self) -> int:
        return self.entries.compile_push(self.lanes)

    @cached_property
    def peek(self) -> int:
        return self.entries.compile_peek(self.lanes)
