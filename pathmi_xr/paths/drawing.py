"""Gillespie's direct method, with many paths in step as vector lanes.

A lane holds its counts and the next event, drawn but not yet applied, so the counts are those of
any time up to that event. Every method draws its paths with this same arithmetic.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

from ..compiler import lanes
from ..compiler.emit import compile_tape
from ..compiler.layout import Layout
from ..compiler.tape import LANES, Mask, Tape, Traced
from ..model.network import Network
from ..model.reachability import unguarded_needs
from . import status
from .constants import MAX_EVENTS, Constants
from .streams import STREAM_ROWS, Stream


@dataclass(frozen=True)
class PathRows(Layout):
    """The rows of a lane that hold its path. A negative `reaction` is minus a status."""

    event_time: int
    reaction: int
    next_output: int
    waiting: int
    events: int
    counts: range


def path_rows(net: Network) -> PathRows:
    """The layout for a network. A filter's own rows may follow."""
    return PathRows.of(STREAM_ROWS, counts=len(net.dynamic))


def count_rows(net: Network, tape: Tape) -> dict[str, Traced]:
    """Each lane's counts."""
    return dict(zip(net.dynamic, map(tape.load, path_rows(net).counts), strict=True))


def event_work(net: Network) -> float:
    """The work of drawing one event in one of many lanes."""
    return 5.0 + 0.7 * len(net.reactions)


def is_one_of(reaction: Traced, reactions: Collection[int]) -> Mask:
    """Whether a lane's reaction is among these."""
    return lanes.any_of(reaction == float(k) for k in sorted(reactions))


@dataclass(frozen=True)
class Draw:
    """A compiled `trace_draw`, with the constants that it and a filter's tapes share."""

    address: int
    constants: Constants
    lanes: int
    stops: frozenset[int] | None

    @staticmethod
    def of(net: Network, stops: Collection[int] | None = None, lanes: int = LANES) -> "Draw":
        constants = Constants(net)
        address = compile_tape(trace_draw(Tape(lanes=lanes), constants, stops))
        return Draw(address, constants, lanes, None if stops is None else frozenset(stops))


def trace_draw(tape: Tape, constants: Constants, stops: Collection[int] | None) -> Tape:
    """Apply each lane's event and draw its next. Flags lanes that fail or pass an output time.

    With `stops`, such lanes and those that draw one of these reactions start `waiting` instead, and
    stay as they are until a filter releases them. The lanes that still run are flagged.
    """
    net, rows = constants.net, path_rows(constants.net)
    running: Mask = True if stops is None else tape.load(rows.waiting) == 0.0
    applied, counts = lanes.where(running, tape.load(rows.reaction), -1.0), count_rows(net, tape)
    for k, change in enumerate(net.changes):
        for name, n in change.items():
            step = lanes.where(applied == float(k), float(abs(n)), 0.0)
            counts[name] = counts[name] + step if n > 0 else counts[name] - step
    rates: list[Traced] = [tape.lift(constants.trace(tape, x, counts)) for x in net.propensities]
    stream, total, least = Stream(tape), tape.lift(lanes.total(rates)), rates[0]
    for rate in rates[1:]:
        least = lanes.minimum(least, rate)
    # The absolute value turns a total of -0 into +0, and so the wait into +infinity.
    event_time = tape.load(rows.event_time) + stream.exponential() / abs(total)
    reaction, events = stream.choose(rates), tape.load(rows.events) + lanes.where(running, 1.0, 0.0)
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
    drawn = {rows.event_time: event_time, rows.reaction: reaction}
    for row, value in drawn.items():
        tape.store(row, lanes.where(running, value, tape.load(row)))
    tape.store(rows.events, events)
    for row, name in zip(rows.counts, net.dynamic, strict=True):
        tape.store(row, counts[name])
    due = (event_time > tape.load(rows.next_output)) | lanes.any_of(faults.values())
    if stops is None:
        tape.flag(due)
    else:
        due = due | is_one_of(reaction, stops)
        tape.store(rows.waiting, tape.load(rows.waiting) + lanes.where(running & due, 1.0, 0.0))
        tape.flag(running & ~due)
    return tape
