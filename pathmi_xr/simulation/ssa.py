"""Gillespie's direct method, the stochastic simulation algorithm, for many paths in step.

A lane holds its counts and the next event, drawn but not yet applied, so the counts are those of
any time up to that event. Every method draws its paths with this same arithmetic.

Laws in time are thinned (Lewis and Shedler's method): a time is drawn under a bound that holds to
the end of the lane's interval, and the true propensities then choose a reaction, or none.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce
from typing import Any

from .._jit import lanes
from .._jit.emit import compile_tape
from .._jit.layout import Layout
from .._jit.tape import LANES, Mask, Tape, Traced, Value
from ..model.expression import TIME
from ..model.intervals import Span
from ..system.reaction_system import ReactionSystem
from ..system.time.timing import timing_of
from ..system.validation import unguarded_needs
from . import status
from .clock import BROKEN, NOTHING, TICK, interval_rows
from .constants import MAX_EVENTS, Constants
from .streams import STREAM_ROWS, Stream, choice, choice_below

#: The draws that thinning may turn down for each event that is allowed (empirical).
_MISSES_PER_EVENT = 100.0
#: It may turn down so many more (empirical).
_SPARE_MISSES = 1e6
#: The work of drawing an event (empirical).
_EVENT_WORK = 5.0
#: What each reaction adds to that (empirical).
_REACTION_WORK = 0.7


@dataclass(frozen=True)
class PathRows(Layout):
    """The rows of a lane that hold its path. A negative `reaction` is minus a status."""

    event_time: int
    reaction: int
    next_output: int
    waiting: int
    events: int
    counts: range
    interval: range


def path_rows(net: ReactionSystem) -> PathRows:
    """The layout for a network. A filter's own rows may follow."""
    return PathRows.of(
        STREAM_ROWS,
        counts=len(net.dynamic),
        interval=interval_rows(net).end * timing_of(net).active,
    )


def count_rows(net: ReactionSystem, tape: Tape) -> dict[Any, Traced]:
    """Each lane's counts."""
    return dict(zip(net.dynamic, map(tape.load, path_rows(net).counts), strict=True))


def level_rows(net: ReactionSystem, tape: Tape) -> dict[Any, Traced]:
    """Each lane's `Timing.levels`."""
    rows = interval_rows(net, path_rows(net).interval.start).levels
    return dict(zip(timing_of(net).levels, map(tape.load, rows), strict=True))


def event_work(net: ReactionSystem) -> float:
    """The work of drawing one event in one of many lanes."""
    return _EVENT_WORK + _REACTION_WORK * len(net.reactions)


def is_one_of(reaction: Traced, reactions: Collection[int]) -> Mask:
    """Whether a lane's reaction is among these."""
    return lanes.any_of(reaction == float(k) for k in sorted(reactions))


@dataclass(frozen=True)
class Draw:
    """A compiled `trace_draw`, with the constants that it and a filter's tapes share."""

    address: int
    constants: Constants
    lanes: int

    @staticmethod
    def of(net: ReactionSystem, lanes: int = LANES) -> "Draw":
        constants = Constants(net)
        return Draw(compile_tape(trace_draw(constants, lanes)[0]), constants, lanes)


@dataclass(frozen=True)
class _Chance:
    """A draw's random numbers: an exponential for its time, and a uniform for its reaction."""

    wait: Traced
    pick: Value


def _chance(tape: Tape, running: Mask) -> _Chance:
    stream = Stream(tape)
    first = stream.uniform()
    second = stream.uniform()
    stream.save(running)
    tape.split(first, second)
    logarithm = lanes.positive_log(first)
    tape.split(logarithm)
    return _Chance(-logarithm, second)


@dataclass(frozen=True)
class _Drawn:
    time: Traced
    reaction: Traced
    rates: list[Traced]
    #: Whether some propensity, or a bound on one, is below 0, and whether their sum is not finite.
    negative: Mask
    infinite: Mask
    #: Whether so many draws were turned down that the path would never end.
    stuck: Mask = False


def _direct(tape: Tape, constants: Constants, chance: _Chance, known: dict[Any, Traced]) -> _Drawn:
    """The next event, if the propensities stay as they are."""
    net = constants.net
    rates: list[Traced] = [tape.lift(constants.trace(tape, x, known)) for x in net.propensities]
    total = tape.lift(lanes.total(rates))
    least = reduce(lanes.minimum, rates)
    # The absolute value turns a total of -0 into +0, and so the wait into +infinity.
    time = tape.load(path_rows(net).event_time) + chance.wait / abs(total)
    return _Drawn(time, choice(chance.pick, rates), rates, least < 0.0, ~(total < math.inf))


def _thinned(
    tape: Tape, constants: Constants, chance: _Chance, known: dict[Any, Traced], running: Mask
) -> _Drawn:
    """The next event under laws that change with time, which may be none."""
    net = constants.net
    timing = timing_of(constants.net)
    rows = path_rows(constants.net)
    interval = interval_rows(net, rows.interval.start)
    now = tape.load(rows.event_time)
    count = len(net.reactions)
    ends = zip(map(tape.load, interval.lows), map(tape.load, interval.highs), strict=True)
    spans = {**known, TIME: Span(now, tape.load(interval.finish))}
    spans |= dict(zip(timing.curves, (Span(*each) for each in ends), strict=True))
    bounds = [tape.lift(constants.enclose(tape, x, spans).high) for x in net.propensities]
    total = tape.lift(lanes.total(bounds))
    time = lanes.minimum(now + chance.wait / abs(total), tape.load(interval.finish))
    rates: list[Traced] = [
        tape.lift(constants.trace(tape, law, known | {TIME: time}))
        if k in timing.gliding
        else bound
        for k, (law, bound) in enumerate(zip(net.propensities, bounds, strict=True))
    ]
    reaction = choice_below(chance.pick * total, rates)
    missed = running & (reaction == float(count + NOTHING))
    tape.store(interval.misses, lanes.add_where(missed, tape.load(interval.misses)))
    # That time may lie past the last output, so a fault at it must wait for its turn.
    sound = lanes.all_of((rates[k] >= 0.0) & (rates[k] < math.inf) for k in timing.gliding)
    return _Drawn(
        time,
        lanes.where(sound, reaction, float(count + BROKEN)),
        rates,
        reduce(lanes.minimum, bounds) < 0.0,  # type: ignore[arg-type]
        ~(total < math.inf),
        tape.load(interval.misses) > _MISSES_PER_EVENT * tape.constant(MAX_EVENTS) + _SPARE_MISSES,
    )


def trace_draw(
    constants: Constants, columns: int, waits: bool = False, signed: bool = True
) -> tuple[Tape, Mask]:
    """Apply each lane's event and draw its next. Flags lanes that fail or pass an output time.

    It gives those lanes as a mask too. With `waits`, lanes that are `waiting` stay as they are.
    Unless it is `signed`, it does not look for negative propensities.
    """
    net = constants.net
    rows = path_rows(constants.net)
    tape = Tape(lanes=columns)
    running: Mask = tape.load(rows.waiting) == 0.0 if waits else True
    applied = lanes.where(running, tape.load(rows.reaction), -1.0)
    counts = count_rows(net, tape)
    for k, change in enumerate(net.changes):
        for name, n in change.items():
            counts[name] = lanes.add_where(applied == float(k), counts[name], float(n))
    timing = timing_of(net)
    chance = _chance(tape, running)
    known = counts | level_rows(net, tape)
    for row, name in zip(rows.counts, net.dynamic, strict=True):
        tape.store(row, counts[name])
    tape.split(*counts.values())
    if timing.gliding:
        event = _thinned(tape, constants, chance, known, running)
    else:
        event = _direct(tape, constants, chance, known)
    event_time = event.time
    reaction = event.reaction
    counted = running
    invalid = (signed and event.negative) | event.infinite
    exhausted = lanes.any_of(
        (counts[name] < float(n)) & (rate > 0.0)
        for k, rate in enumerate(event.rates)
        for name, n in unguarded_needs(net, k).items()
    )
    if timing.active:
        finish = tape.load(interval_rows(net, rows.interval.start).finish)
        count = len(net.reactions)
        reaction = lanes.where(event_time < finish, reaction, float(count + TICK))
        invalid = invalid | (applied == float(count + BROKEN))
        counted = running & (applied < float(count))
        event_time = lanes.minimum(event_time, finish)
        event_time = lanes.where(invalid, tape.load(rows.event_time), event_time)
    events = lanes.add_where(counted, tape.load(rows.events))
    faults = {
        status.EVENT_LIMIT: (events > tape.constant(MAX_EVENTS)) | event.stuck,
        status.REACTANT_EXHAUSTED: exhausted,
        status.INVALID_PROPENSITY: invalid,
    }
    for code, fault in faults.items():
        reaction = lanes.where(fault, -float(code), reaction)
    drawn = {rows.event_time: event_time, rows.reaction: reaction}
    for row, value in drawn.items():
        tape.store(row, lanes.where(running, value, tape.load(row)))
    tape.store(rows.events, events)
    due = (event_time > tape.load(rows.next_output)) | lanes.any_of(faults.values())
    tape.flag(running & due)
    return tape, running & due
