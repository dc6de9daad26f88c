"""The tapes that end a step: its acceptance, the jump, the repair and the review.

They are separate so that each is short enough for the processor to overlap several vectors.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import TypeAlias

import numpy as np

from ..._jit import lanes
from ..._jit.tape import Mask, Tape, Traced
from ...observation.observers import NOBODY, Channel
from ...simulation import status
from ...simulation.clock import TICK, interval_rows
from ...simulation.queue_entries import queue_rows
from ...simulation.ssa import is_one_of
from ...system.time.timing import timing_of
from ..protocol import KNOWN_BELOW, PINNED_BELOW, PINNED_MEAN
from .closure import IMPOSSIBLE, NEGLIGIBLE
from .family import Belief, Equations, Family, Resets
from .integrators import mean_slopes
from .tracing import NO_STEP, OUTPUT, WILD_RATIO, ClosureTracer

#: Below this, a mean's error counts in molecules rather than in ratio (empirical).
SMALL = 1e-3
#: The errors of a log-likelihood add up. Past so many steps (empirical), its tolerance falls as
#: their number to the power 3/4, so that the sum grows only as a logarithm.
_TIGHTENING = 100.0
#: The stages that a stabilised path may take for each step that it is allowed (empirical).
_MEAN_STAGES = 24
#: A step below this share of the time is lost in the time's rounding, 2.2e-16 (derived).
_STALLED = 1e-15
#: A product is folded into its sum once it is this far from 1, well within the range of double
#: precision (derived).
_LARGEST_PRODUCT = 1e200
#: The same for single precision (derived).
_LARGEST_SINGLE_PRODUCT = 1e30
#: A step is easy if its error is so many times within the tolerance (empirical).
_EASY = 7.0
#: The next step is then this much longer (empirical).
_LONGER = 1.7
#: A propensity's error is relative to at least this (empirical).
_LEAST_RATE = 1e-30

#: The full and the reduced observer's marginal propensity, a and b.
Rates: TypeAlias = tuple[Traced, Traced]


def spreads(family: Family, belief: Belief) -> list[tuple[Traced, Traced]]:
    """The mean and variance of each hidden species."""
    return [family.spread(belief, x) for x in np.eye(len(family.observer.hidden)).tolist()]


def _rate_errors(
    tracer: ClosureTracer, stepped: list[Traced], errors: list[Traced]
) -> Iterator[tuple[Traced, Traced]]:
    """The error and the size of each marginal propensity.

    This costs more than keeping every small mean right in ratio, which takes many steps after each
    firing when a species is fleeting.
    """
    length = tracer.read(tracer.work.length)
    wrong = [y + length * error for y, error in zip(stepped, errors, strict=False)]
    filters = zip(*map(tracer.equations, (tracer.state, stepped, wrong)), strict=True)
    for observer, versions in zip(tracer.problem.observers, filters, strict=True):
        for channel in observer.channels:
            before, rate, other = (x.marginal_propensity(channel) for x in versions)
            yield (
                lanes.absolute(other - rate),
                lanes.where(rate > 2.0 * before, math.inf, lanes.absolute(rate) + _LEAST_RATE),
            )


def _step_error(
    tracer: ClosureTracer, stepped: list[Traced], errors: list[Traced]
) -> tuple[Mask, Mask]:
    """Whether a step is accurate enough, and whether a longer one would be."""
    tolerance = tracer.constants.setting(tracer.tape, "step_tolerance")
    if tracer.scheme.weighted and tracer.scheme.absolute:
        root = lanes.sqrt(1.0 + tracer.tape.load(tracer.rows.steps) * (1 / _TIGHTENING))
        tolerance = tolerance / (root * lanes.sqrt(root))
    allowed = tolerance / tracer.read(tracer.work.length)
    limits = list[tuple[Traced, Traced]]()
    for (family, old), (_, new), (_, error) in zip(
        *map(tracer.split, (tracer.state, stepped, errors)), strict=True
    ):
        deviations, misplaced = family.deviations(new, error)
        limits += [] if isinstance(misplaced, float) else [(misplaced, allowed)]
        for (deviation, size), (before, _), (mean, _) in zip(
            deviations, spreads(family, old), spreads(family, new), strict=True
        ):
            # A mean that is dying away must stay right in ratio, since a late firing is scored by
            # its logarithm. One that is rising from zero has no ratio to keep.
            floor = lanes.where(tracer.scheme.stiff or mean > 2.0 * before, SMALL, NEGLIGIBLE)
            limits.append((deviation, allowed * (size + floor)))
    if tracer.scheme.stiff:
        limits += [(x, tolerance * size) for x, size in _rate_errors(tracer, stepped, errors)]
    return (
        lanes.all_of(deviation <= limit for deviation, limit in limits),
        lanes.all_of(_EASY * deviation <= limit for deviation, limit in limits),
    )


def _is_pinned(family: Family, belief: Belief) -> Mask:
    observer = family.observer
    read = observer.reads(observer.seen)
    return lanes.any_of(
        (variance < PINNED_BELOW) & (variance > KNOWN_BELOW) & (mean > PINNED_MEAN)
        for name, (mean, variance) in zip(observer.hidden, spreads(family, belief), strict=True)
        if name in read and name in family.closed
    )


def trace_advance(tracer: ClosureTracer) -> Tape:
    """End a step of four or more stages. Flags the lanes that have reached an output."""
    length = tracer.read(tracer.work.length)
    factor, slopes, errors = mean_slopes(tracer)
    changes = [(length * factor) * k for k in slopes]
    new = [y + change for y, change in zip(tracer.state, changes, strict=False)]
    tape = tracer.tape
    rows = tracer.rows
    work = tracer.work
    read = tracer.read
    accurate, easy = _step_error(tracer, new, errors)
    active = read(work.meets) > NO_STEP
    accepted = active & accurate
    tracer.write(work.steps, lanes.add_where(active, read(work.steps)))
    longer = lanes.where(easy, lanes.maximum(read(work.step), _LONGER * length), read(work.step))
    tracer.write(work.step, lanes.where(accurate, longer, 0.5 * length), active)
    if tracer.scheme.stiff:
        tracer.update(active, {rows.stages: tape.load(rows.stages) + read(work.last)})
    move_clock(tracer, tape.load(rows.goal), lanes.where(accepted, read(work.meets), NO_STEP))
    integrate(tracer, accepted, new, changes[len(new) :])
    tracer.update_beliefs(accepted, [belief for belief, _ in tracer.repaired(new, full=False)])
    return tape


def move_clock(tracer: ClosureTracer, goal: Traced, fired: Traced) -> None:
    """Take the lanes that step to their `goal`, and past an event. Flags those at an output."""
    tape = tracer.tape
    head = queue_rows(tracer.problem.net).head
    tracer.write(tracer.work.fired, fired)
    tape.flag(fired == OUTPUT)
    tape.store(head, lanes.add_where(fired >= 0.0, tape.load(head)))
    tracer.update(fired > NO_STEP, {tracer.rows.clock: goal})


def integrate(tracer: ClosureTracer, stepped: Mask, new: Belief, gains: list[Traced]) -> None:
    """Add a step's `gains` to the sums, and its time at the `new` beliefs to the diagnostics."""
    rows = tracer.rows
    work = tracer.work
    load = tracer.tape.load
    for term, gain in zip(tracer.terms, gains, strict=False):
        tracer.tape.store(rows.sums[term], load(rows.sums[term]) + lanes.where(stepped, gain, 0.0))
    beliefs = tracer.split(new)
    length = tracer.read(work.length)
    pinned = stepped & lanes.any_of(_is_pinned(*each) for each in beliefs)
    tracer.write(work.pinned, tracer.read(work.pinned) + lanes.where(pinned, length, 0.0))
    if not isinstance(edge := lanes.total(x.edge(belief) for x, belief in beliefs), float):
        tracer.update(stepped, {rows.edge: load(rows.edge) + length * edge})


def trace_review(tracer: ClosureTracer) -> Tape:
    """Bring a lane's totals up to date, and fail it if it has stalled. Flags those that fail."""
    tape = tracer.tape
    rows = tracer.rows
    work = tracer.work
    path = tracer.path
    load = tape.load
    reaction = tape.load(path.reaction)
    failed = (reaction < 0.0) & (load(path.waiting) == 1.0)
    due = failed | (tracer.read(work.steps) > tracer.scheme.review)
    steps = load(rows.steps) + tracer.read(work.steps)
    setting = partial(tracer.constants.setting, tape)
    tracer.update(
        due, {rows.steps: steps, rows.pinned: load(rows.pinned) + tracer.read(work.pinned)}
    )
    tracer.write(work.steps, 0.0, due)
    tracer.write(work.pinned, 0.0, due)
    allowance = setting("first_steps") + setting("steps_per_event") * load(path.events)
    spent = steps + 0.25 * load(rows.stages)
    most = lanes.minimum(_MEAN_STAGES / 4 * allowance, setting("max_steps"))
    faults = {
        status.STEP_LIMIT: (steps > allowance) | (spent > most),
        status.CLOSURE_FAILED: tracer.read(work.step) <= _STALLED * load(rows.clock),
    }
    verdict: Traced = reaction
    for code, fault in faults.items():
        verdict = lanes.where(due & fault & ~failed, -float(code), verdict)
    tape.store(path.reaction, verdict)
    tape.flag(due & (verdict < 0.0))
    return tape


def fired_rates(tracer: ClosureTracer, rates: list[tuple[Channel, Traced, Traced]]) -> Rates:
    """a and b of the one among a term's channels that fired, or else 1."""
    a: Traced = 1.0
    b: Traced = 1.0
    for channel, full, reduced in rates:
        fired = is_one_of(tracer.read(tracer.work.fired), channel)
        a = lanes.where(fired, full, a)
        b = lanes.where(fired, reduced, b)
    return a, b


def trace_jump(tracer: ClosureTracer) -> Tape:
    """Apply and score the event that `fired`. Flags the lanes that need `trace_repair`."""
    filters = tracer.equations(tracer.state)
    rates = [fired_rates(tracer, tracer.scored(filters, term)) for term in tracer.terms]
    return jump(tracer, tracer.state, filters, rates)


def jump(
    tracer: ClosureTracer, beliefs: Belief, filters: Sequence[Equations], rates: list[Rates]
) -> Tape:
    """The work of `trace_jump`, from any beliefs, their equations and each term's `fired_rates`."""
    tape = tracer.tape
    rows = tracer.rows
    fired = partial(is_one_of, tracer.read(tracer.work.fired))
    stepped = tracer.read(tracer.work.fired) > NO_STEP
    jumped = [each.jump(fired) for each in filters]
    both = zip(tracer.scheme.families, jumped, strict=True)
    sound = lanes.all_of(family.is_sound(belief, tracer.value) for family, belief in both)
    tame: Mask = True
    means = [mean for each in tracer.split(beliefs) for mean, _ in spreads(*each)]
    if tracer.scheme.second_order and means:
        # Its steps do not flush tiny means themselves.
        sound = sound & (reduce(lanes.minimum, means) > NEGLIGIBLE)
    if tracer.scheme.single:
        watched = sorted(tracer.problem.watched())
        sizes = [*means, *map(tracer.counts.__getitem__, watched)] or [0.0]
        tame = tracer.constants.setting(tape, "largest_count") >= reduce(lanes.maximum, sizes)
    for term, (a, b) in zip(tracer.terms, rates, strict=True):
        if tracer.problem.terms[term].reduced == NOBODY:
            possible = tape.lift(lanes.widened(a) > IMPOSSIBLE)
            tracer.update(~possible, {rows.sums[term]: -math.inf})
            ratio = tape.lift(lanes.where(possible, lanes.widened(a), 1.0))
        else:
            ratio = tape.lift(lanes.divide(a, b))
            tame = tame & (ratio < WILD_RATIO) & (ratio > 1 / WILD_RATIO)
        if not tracer.scheme.intensity:
            product = tape.load(rows.products[term]) * ratio
            tape.store(rows.products[term], product)
            # The test is cheapest in the tape's own precision, but a likelihood needs the range.
            size = product
            most = _LARGEST_PRODUCT
            if tracer.scheme.single and not tracer.scheme.absolute:
                size = tape.convert(tape.load(rows.products[term]), tape.real) * ratio
                most = _LARGEST_SINGLE_PRODUCT
            sound = sound & (size < most) & (size > 1 / most)
    fault = lanes.maximum(lanes.where(tame, 0.0, 2.0), lanes.where(sound, 0.0, 1.0))
    unsound = lanes.where(stepped, fault, 0.0)
    tracer.write(tracer.work.unsound, unsound)
    tape.flag(unsound > 0.0)
    tracer.update_beliefs(stepped, jumped)
    return tape


def trace_repair(tracer: ClosureTracer) -> Tape:
    """Mend the `unsound` lanes, and fold their products into the sums. Flags any past mending."""
    tape = tracer.tape
    rows = tracer.rows
    load = tracer.tape.load
    # A dependent species is a formula of the observed counts, which the event has changed.
    for k, change in enumerate(tracer.problem.net.changes):
        for name, n in change.items():
            count = tracer.counts[name]
            tracer.counts[name] = lanes.where(
                tracer.read(tracer.work.fired) == float(k), count + float(n), count
            )
    unsound = tracer.read(tracer.work.unsound) > 0.0
    mended = tracer.repaired(tracer.state, full=True)
    finite = tape.lift(lanes.absolute(lanes.total(tracer.state)) < math.inf)
    broken = unsound & ((tracer.read(tracer.work.unsound) == 2.0) | ~finite)
    tracer.update(broken, {tracer.path.reaction: -float(status.CLOSURE_FAILED)})
    tape.flag(broken)
    moved = unsound & lanes.any_of(x for _, x in mended)
    tracer.update(moved, {rows.repairs: load(rows.repairs) + 1.0})
    for term in tracer.terms:
        folded = load(rows.sums[term]) + lanes.positive_log(load(rows.products[term]))
        tracer.update(unsound, {rows.sums[term]: folded, rows.products[term]: 1.0})
    tracer.update_beliefs(unsound, [belief for belief, _ in mended])
    return tape


def trace_reset(tracer: ClosureTracer) -> Tape:
    """Map the beliefs as the event that ends a lane's interval maps the counts."""
    net = tracer.problem.net
    load = tracer.tape.load
    interval = interval_rows(net, tracer.path.interval.start)
    maps = zip(map(load, interval.kept), map(load, interval.added), strict=True)
    resets: Resets = dict(zip(timing_of(net).resets, maps, strict=True))
    beliefs = [family.reset(belief, resets) for family, belief in tracer.split(tracer.state)]
    tracer.update_beliefs(
        tracer.read(tracer.work.fired) == float(len(net.reactions) + TICK), beliefs
    )
    return tracer.tape
