"""Paths with events on the state, one at a time, by SBML's rules (Level 3, section 4.12.7).

Where a law or a trigger reads the time, a path looks a short way ahead. Interval arithmetic bounds
the laws over that window, for thinning, and finds the very time at which a trigger turns.
"""

from dataclasses import dataclass

import numpy as np

from .._jit import lanes
from .._jit.cache import built_once, helper, kernel
from .._jit.emit import call, compile_tape
from .._jit.layout import Layout
from .._jit.structs import Flags, Integers, RealMatrix, Reals, Struct
from .._jit.tape import STOP, Tape
from ..errors import ModelError
from ..floats import HUGE
from ..model.events import SINCE, coefficients, driven_formula
from ..model.expression import TIME, Expr, is_operation, names
from ..model.intervals import Span
from ..model.limits import COUNT_ROUNDING, MAX_CASCADE, MAX_COUNT
from ..model.series import INTERPOLATIONS
from ..system.reaction_system import ReactionSystem
from ..system.time.event_rules import event_rules, next_due
from ..system.time.timing import timing_of
from ..system.time.triggers import ROUNDING, with_bands
from ..system.validation import stoichiometry
from . import status
from .batch import Batch, begin, end, fault, open_batch, record
from .clock import BROKEN, NOTHING, TICK, interval_rows
from .constants import MAX_EVENTS
from .request import Outcome, Paths
from .ssa import Draw, count_rows, event_work, level_rows, path_rows
from .streams import mix

#: Drawing in one lane alone, and looking at the triggers, takes this many times the work per event
#: (empirical).
_ALONE = 10.0
#: A path may take this many more turns without a firing than it may have events (empirical).
_SPARE_TURNS = 1e6
#: The window at which a law without a bound is a fault, as a share of the time. It is just above
#: the time's rounding (derived).
_NARROWEST = 1e-14
#: The least window, as such a share (derived).
_LEAST_WINDOW = 1e-15
#: The factor by which a window narrows while its bound is invalid (empirical).
_NARROWER = 16
#: Its least width at time 0 (empirical).
_NARROWEST_AT_ZERO = 1e-60


@dataclass(frozen=True)
class _Rows(Layout):
    """After a lane's path: a span of time, and per event what the tapes find over it."""

    since: int
    until: int
    surely: range
    maybe: range
    delays: range
    priorities: range
    values: range


class _Events(Struct):
    """The `queue` of `event_rules`, for the one lane of a batch."""

    batch: Batch
    # The addresses of the tapes. `rebase` is 0 if no parameter is driven.
    triggers: int
    evaluate: int
    rebase: int
    # The fields of `_Rows`, for the one lane. `span` is also there as whole numbers.
    span: Reals
    ordinals: Integers
    surely: Reals
    maybe: Reals
    delays: Reals
    priorities: Reals
    values: Reals

    #: Whether anything reads the time, and whether a trigger does.
    timed: bool
    watches_time: bool
    changes: RealMatrix
    # Per event. Its assignments are those from `first[i]` up to `first[i + 1]`.
    initially: Flags
    persistent: Flags
    from_trigger: Flags
    first: Integers
    truths: Flags
    turned: Integers
    #: Per assignment: the row that it sets, and whether that is a count.
    targets: Integers
    counted: Flags

    # The events that wait: how many, and each one's number, time and values.
    count: int = 0
    which: Integers
    due: Reals
    stored: RealMatrix
    tosses: int = 0


@helper
def _look(events: _Events, tape: int, time: float) -> None:
    events.span[0] = events.span[1] = time
    call(tape, events.batch.rows, events.batch.rows, events.batch.constants, 1)


@helper
def _update_triggers(events: _Events, time: float) -> int:
    """Also evaluates every delay, priority and value, if an event will need them."""
    _look(events, events.triggers, time)
    count = 0
    for event in range(len(events.truths)):
        if events.truths[event] != (events.surely[event] != 0.0):
            events.truths[event] = not events.truths[event]
            events.turned[count] = event
            count += 1
    if count or _next_due(events) <= time:
        _look(events, events.evaluate, time)
    return count


@helper
def _prepare(events: _Events, event: int, time: float) -> float:
    for j in range(events.first[event], events.first[event + 1]):
        events.stored[events.count, j - events.first[event]] = events.values[j]
    return events.delays[event]


@helper
def _priority(events: _Events, event: int, time: float) -> float:
    return events.priorities[event]


@helper
def _wins_tie(events: _Events, place: int, rival: int, equals: int) -> bool:
    events.tosses += 1
    return mix(events.batch.bits[0, 0] ^ mix(np.uint64(events.tosses))) % np.uint64(equals) == 0


@helper
def _assign(events: _Events, place: int, time: float) -> bool:
    event = events.which[place]
    if events.rebase:
        _look(events, events.rebase, time)
    for j in range(events.first[event], events.first[event + 1]):
        early = events.stored[place, j - events.first[event]]
        value = early if events.from_trigger[event] else events.values[j]
        whole = np.floor(value + 0.5)
        countable = 0.0 <= whole <= MAX_COUNT and abs(value - whole) <= COUNT_ROUNDING
        if not (countable if events.counted[j] else np.isfinite(value)):
            return False
        events.batch.rows[events.targets[j], 0] = whole if events.counted[j] else value
    if events.rebase:
        _look(events, events.rebase, time)
    return True


_next_due = helper(next_due)
_execute_events = event_rules(
    update_triggers=_update_triggers,
    prepare=_prepare,
    priority=_priority,
    wins_tie=_wins_tie,
    assign=_assign,
    compiled=helper,
)


@helper
def _first_turn(batch: Batch, events: _Events, start: float, stop: float) -> float:
    """The first time at which a trigger turns while the counts stay, or else `stop`."""
    events.span[0] = start
    events.span[1] = stop
    low = events.ordinals[0]
    last = events.ordinals[1]
    step = last - low
    while low < last and not batch.constants[STOP]:
        high = low + min(step, last - low)
        events.ordinals[0] = low if high - low > 1 else high
        events.ordinals[1] = high
        call(events.triggers, batch.rows, batch.rows, batch.constants, 1)
        same = True
        for event in range(len(events.truths)):
            same &= events.surely[event] == events.maybe[event] == events.truths[event]
        if same:
            low = high
            step = 2 * min(step, last - high)
        elif high - low == 1:
            return events.span[1]
        else:
            step = (high - low) // 2
    return stop


@helper
def _follow(batch: Batch, events: _Events, recorded: np.ndarray) -> int:
    """Simulate the path that has begun. Returns its status."""
    time = 0.0
    reactions = len(events.changes)
    idle = 0.0
    window = 1.0 if events.timed else np.inf
    if events.rebase:
        _look(events, events.rebase, time)
    while not batch.constants[STOP]:
        batch.event_time[0] = time
        batch.reaction[0] = reactions + NOTHING
        code = status.OK if _execute_events(events, time) else status.INVALID_EVENT
        if code != status.OK or idle > batch.constants[MAX_EVENTS] + _SPARE_TURNS:
            return code or status.EVENT_LIMIT
        stop = min(time + window, _next_due(events))
        batch.clock.finish[0] = (
            _first_turn(batch, events, time, stop) if events.watches_time else stop
        )
        call(batch.tape, batch.rows, batch.rows, batch.constants, 1)
        code = fault(batch, 0)
        narrowest = max(_NARROWEST * time, _NARROWEST_AT_ZERO)
        if code == status.INVALID_PROPENSITY and narrowest < window < np.inf:
            window /= _NARROWER  # only the bound may be at fault
            continue
        if code != status.OK:
            return code
        while batch.event_time[0] > batch.next_output[0]:
            if record(batch, 0, recorded):
                return status.OK
        reaction = int(batch.reaction[0])
        wait = batch.event_time[0] - time
        time = batch.event_time[0]
        if reaction == reactions + BROKEN:
            return status.INVALID_PROPENSITY
        if reaction < reactions:
            for i in range(len(batch.counts)):
                batch.counts[i, 0] += events.changes[reaction, i]
            batch.events[0] = batch.events[0] + 1.0
            idle = 0.0
            window = 0.5 * window + 2.0 * wait
        else:
            idle += 1.0
            window = min(2.0 * window, HUGE) if reaction == reactions + TICK else window / 2
        window = max(window, _LEAST_WINDOW * time) if events.timed else np.inf
    return status.STOPPED


@kernel
def _simulate(batch: Batch, events: _Events, recorded: np.ndarray) -> None:
    for position in range(len(batch.samples)):
        begin(batch, 0, position)
        events.count = events.tosses = 0
        for event in range(len(events.truths)):
            events.truths[event] = events.initially[event]
        end(batch, 0, _follow(batch, events, recorded))


def require_steady_drives(net: ReactionSystem) -> None:
    """Refuse the rate rules and series that a path with events on the state cannot follow."""
    if not timing_of(net).reactive:
        return
    for name, rule in net.rules:
        if is_operation(rule, *INTERPOLATIONS.values()):
            raise ModelError(
                f"{name!r} follows a measured series. Beside events on the state, only mean_field "
                "takes one; for simulate, write the event as a fast reaction."
            )
    for name, rate in net.drives:
        if TIME in names(net.written_out(rate)):
            raise ModelError(
                f"The rate of {name!r} reads the time or one of {', '.join(dict(net.drives))}. "
                "Beside events on the state, only mean_field follows such a rule; for simulate, "
                f"write {name} := ... as a formula in time."
            )


def _layout(net: ReactionSystem) -> _Rows:
    events = timing_of(net).events
    sizes = dict.fromkeys(("surely", "maybe", "delays", "priorities"), len(events))
    return _Rows.of(path_rows(net).end, **sizes, values=sum(len(x.assignments) for x in events))


def _targets(net: ReactionSystem) -> dict[Expr, int]:
    """The row that holds each name that an event can set."""
    rows = dict[Expr, int](zip(net.dynamic, path_rows(net).counts, strict=True))
    levels = interval_rows(net, path_rows(net).interval.start).levels
    rows |= dict(zip(timing_of(net).held, levels, strict=True))
    return rows | {name: rows[coefficients(name)[0]] for name, _ in net.drives}


@built_once
def _program(net: ReactionSystem) -> tuple[Draw, dict[str, int]]:
    draw = Draw.of(net, lanes=1)
    events = timing_of(net).events
    rows = _layout(net)

    def compiled(formulas: dict[int, Expr]) -> int:
        tape = Tape(lanes=1)
        known = count_rows(net, tape) | level_rows(net, tape) | {TIME: tape.load(rows.since)}
        for row, expr in formulas.items():
            tape.store(row, draw.constants.trace(tape, expr, known))
        return compile_tape(tape)

    tape = Tape(lanes=1)
    known = count_rows(net, tape) | level_rows(net, tape)
    spans = {**known, TIME: Span(tape.load(rows.since), tape.load(rows.until))}
    for event, surely, maybe in zip(events, rows.surely, rows.maybe, strict=True):
        trigger = with_bands(event.trigger, net.dynamic, ROUNDING)
        untrue = draw.constants.enclose(tape, ("not", trigger), spans)
        tape.store(surely, lanes.where(untrue.high == 0.0, 1.0, 0.0))
        tape.store(maybe, lanes.where(untrue.low == 0.0, 1.0, 0.0))
    formulas: list[Expr] = [event.delay or 0.0 for event in events]
    formulas += [-np.inf if event.priority is None else event.priority for event in events]
    formulas += [expr for event in events for _, expr in event.assignments]
    targets = _targets(net)
    rebased = dict[int, Expr]()
    for name, rate in net.drives:
        value, slope = (targets[x] for x in coefficients(name)[:2])
        rebased |= {value: driven_formula(name), slope: net.written_out(rate), targets[SINCE]: TIME}
    return draw, {
        "triggers": compile_tape(tape),
        "evaluate": compiled(dict(enumerate(formulas, rows.delays.start))),
        "rebase": compiled(rebased) if rebased else 0,
    }


def simulate_reactive(paths: Paths) -> Outcome:
    """The counts of the dynamic species, and then the held values."""
    net = paths.net
    timing = timing_of(paths.net)
    rows = _layout(paths.net)
    draw, tapes = _program(net)
    events = timing.events
    targets = _targets(net)
    recorded = np.array([targets[name] for name in (*net.dynamic, *timing.held)], np.int64)
    outcome = Outcome.empty(paths, len(recorded))
    batch = open_batch(paths, draw, outcome, rows=rows.end)
    lane = batch.rows.reshape(-1)
    assigned = [name for x in events for name, _ in x.assignments]
    views = {name: x for name, x in rows.views(lane).items() if name not in ("since", "until")}
    sizes = [len(x.assignments) for x in events]
    watching = any(TIME in names(x.trigger) for x in events)
    switches = ("initially", "persistent", "from_trigger")
    state = _Events(
        batch=batch,
        turned=np.zeros(len(events), np.int64),
        **tapes,  # type: ignore[arg-type]
        span=lane[rows.since : rows.until + 1],
        ordinals=lane[rows.since : rows.until + 1].view(np.int64),
        **views,  # type: ignore[arg-type]
        timed=watching or bool(timing.gliding),
        watches_time=watching,
        changes=stoichiometry(net),
        **{name: np.array([getattr(x, name) for x in events]) for name in switches},  # type: ignore[arg-type]
        first=np.cumsum([0, *sizes]),
        truths=np.zeros(len(events), bool),
        targets=np.array([targets[name] for name in assigned], np.int64),
        counted=np.array([name in net.species for name in assigned]),
        which=np.zeros(MAX_CASCADE, np.int64),
        due=np.zeros(MAX_CASCADE),
        stored=np.zeros((MAX_CASCADE, max(sizes))),
    )
    _simulate(batch, state, recorded)
    outcome.work = _ALONE * (outcome.events + len(paths.times)) * event_work(net)
    return outcome
