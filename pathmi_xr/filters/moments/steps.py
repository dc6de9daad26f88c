"""The tapes of one step of the moment filter: its stages, their sum, the jump and the repair.

They are separate so that each is short enough for the processor to overlap several vectors.
"""

import math
from functools import partial
from typing import Any

from ...compiler import lanes
from ...compiler.tape import Tape
from ...equations.observers import Problem
from ...model.expression import Expr
from ...paths import status
from ...paths.program import (
    KNOWN_BELOW,
    MAX_EVENTS,
    PINNED_BELOW,
    PINNED_MEAN,
    STEP_TOLERANCE,
    Constants,
)
from ...paths.simulation import (
    COUNTS,
    EVENT_TIME,
    NEXT_OUTPUT,
    REACTION,
    WAITING,
    count_rows,
    is_one_of,
)
from .closure import NEGLIGIBLE, Closure, Moments, is_sound, pairs, repair

#: Rows after the counts. Each direction has a running product of a/b, to spare a logarithm per
#: firing, and a SUM of everything else. The observers' moments follow.
CLOCK, STEP, FIRED, UNSOUND, STEPS, REPAIRS, PINNED, PRODUCT, _, SUM, _, MOMENTS = range(12)
#: Each stage's share of the step, in the classical fourth-order method.
STAGES = (0.0, 0.5, 0.5, 1.0)
#: A firing that one filter thinks this much less likely than the other shows a broken closure.
_WILD_RATIO = 1e12


class Tracer:
    """The parts that the tapes of a step share."""

    def __init__(self, problem: Problem, constants: Constants, gamma: bool) -> None:
        self.closure = partial(Closure, gamma=gamma)
        self.problem, self.constants, self.tape = problem, constants, Tape(fuse=True)
        self.base = COUNTS + len(problem.net.dynamic)
        self.counts = count_rows(problem.net, self.tape)
        self.directions = sorted({score.direction for score in problem.scores})
        self.sizes = [len(observer.hidden) for observer in problem.observers]
        moments = sum(size + len(pairs(size)) for size in self.sizes)
        self.state = [self.own(MOMENTS + i) for i in range(moments)]
        #: A stage holds its share of the step, the slope of each moment, and each integrand.
        self.stage_rows = 1 + moments + len(self.directions)
        self.stop = lanes.minimum(self.tape.load(EVENT_TIME), self.tape.load(NEXT_OUTPUT))
        self.remaining = self.stop - self.own(CLOCK)
        self.step = lanes.minimum(self.own(STEP), self.remaining)

    def own(self, row: int) -> Any:
        return self.tape.load(self.base + row)

    def update(self, where: Any, rows: dict[int, Any]) -> None:
        for row, value in rows.items():
            self.tape.store(self.base + row, lanes.where(where, value, self.own(row)))

    def update_moments(self, where: Any, moments: list[Moments]) -> None:
        self.update(where, dict(enumerate((y for m in moments for y in m.flatten()), MOMENTS)))

    def slopes(self, stage: int) -> list[Any]:
        first = stage * self.stage_rows
        return [self.tape.load(first + i, extra=True) for i in range(1, self.stage_rows)]

    def value(self, expr: Expr, hidden: Any) -> Any:
        return self.constants.trace(self.tape, expr, self.counts | hidden, snap=False)

    def split(self, flat: list[Any]) -> list[Moments]:
        parts, first = [], 0
        for size in self.sizes:
            last = first + size + len(pairs(size))
            parts.append(Moments.unflatten(size, flat[first:last]))
            first = last
        return parts

    def each(self, function: Any, moments: list[Moments]) -> list[Any]:
        both = zip(self.problem.observers, moments, strict=True)
        return [function(self.problem.net, observer, m, self.value, lanes) for observer, m in both]

    def scored(self, closures: list[Closure], direction: int) -> list[tuple[Any, Any, Any]]:
        """Each channel of a direction, with its marginal propensities a and b."""
        return [
            (s.channel, *(closures[i].marginal_propensity(s.channel) for i in (0, s.own)))
            for s in self.problem.scores
            if s.direction == direction
        ]


def trace_stage(tracer: Tracer, intensity: bool) -> Tape:
    """From the slopes in one stage of `extra`, those of the next."""
    tape = tracer.tape
    reach = tracer.step * tape.load(0, extra=True)
    probe = [y + reach * slope for y, slope in zip(tracer.state, tracer.slopes(0), strict=False)]
    closures = tracer.each(tracer.closure, tracer.split(probe))
    slopes = [slope for closure in closures for slope in closure.drift().flatten()]
    for direction in tracer.directions:
        scored = tracer.scored(closures, direction)
        slopes.append(sum(_divergence(a, b) if intensity else b - a for _, a, b in scored))
    for i, slope in enumerate(slopes):
        tape.store(tracer.stage_rows + 1 + i, slope, extra=True)
    return tape


def _divergence(a: Any, b: Any) -> Any:
    a = lanes.maximum(a, 1e-100)
    b = lanes.maximum(b, a * (1 / _WILD_RATIO))
    return lanes.maximum(a * lanes.positive_log(a / b) + (b - a), 0.0)


def _step_error(tracer: Tracer, moments: list[Moments], errors: list[Moments]) -> Any:
    """Whether a step is accurate enough, and whether a longer one would be.

    `errors` are of third order in the step, and so far above the true error, which is of fifth.
    """
    allowed = tracer.tape.constant(STEP_TOLERANCE) / tracer.step
    accurate: Any = True
    easy: Any = True
    for old, new, error in zip(tracer.split(tracer.state), moments, errors, strict=True):
        for i, mean in enumerate(new.mean):
            deviation = abs(error.mean[i]) + abs(error.cov(i, i))
            # A mean that is dying away must stay right in ratio, since a late firing is scored by
            # its logarithm. One that is rising from zero has no ratio to keep.
            floor = lanes.where(mean > 2.0 * old.mean[i], 1e-3, NEGLIGIBLE)
            limit = allowed * (lanes.minimum(abs(mean), abs(new.cov(i, i))) + floor)
            accurate, easy = accurate & (deviation <= limit), easy & (7.0 * deviation <= limit)
    return accurate, easy


def trace_advance(tracer: Tracer) -> Tape:
    """Accept or reject a step, and set FIRED: the event reached, infinity if none, -1 if no step.

    Flags the lanes that have failed or reached an output.
    """
    tape, own, step, size = tracer.tape, tracer.own, tracer.step, len(tracer.state)
    stages = zip(*(tracer.slopes(stage) for stage in range(1, 5)), strict=True)
    halves = [(a + d, b + c) for a, b, c, d in stages]
    old = [*tracer.state, *(own(SUM + direction) for direction in tracer.directions)]
    new = [
        y + (step * (1 / 6)) * (ends + 2.0 * middle)
        for y, (ends, middle) in zip(old, halves, strict=True)
    ]
    stepped, errors = tracer.split(new), tracer.split([ends - middle for ends, middle in halves])
    accurate, easy = _step_error(tracer, stepped, errors)

    reaction, waiting = tape.load(REACTION), tape.load(WAITING) == 1.0
    accepted = waiting & accurate
    arrived = accepted & (step >= tracer.remaining)
    at_output = tape.load(EVENT_TIME) > tape.load(NEXT_OUTPUT)
    fires = arrived & ~at_output
    steps = own(STEPS) + 1.0
    faults = {
        status.STEP_LIMIT: steps > 2.0 * tape.constant(MAX_EVENTS) + 1e6,
        status.CLOSURE_FAILED: ~accepted & (step <= 1e-15 * tracer.stop),
    }
    verdict = reaction
    for code, fault in faults.items():
        verdict = lanes.where(waiting & fault & (reaction >= 0.0), -float(code), verdict)
    tape.store(REACTION, verdict)
    tape.store(
        tracer.base + FIRED, lanes.where(fires, reaction, lanes.where(accepted, math.inf, -1.0))
    )
    tape.store(WAITING, lanes.where(fires, 0.0, tape.load(WAITING)))
    tape.flag((waiting & (verdict < 0.0)) | (arrived & at_output))
    longer = lanes.where(easy, lanes.maximum(own(STEP), 1.7 * step), own(STEP))
    tracer.update(waiting, {STEP: lanes.where(accurate, longer, 0.5 * step), STEPS: steps})

    pinned = lanes.any_of(
        (m.cov(i, i) < PINNED_BELOW) & (m.cov(i, i) > KNOWN_BELOW) & (m.mean[i] > PINNED_MEAN)
        for observer, m in zip(tracer.problem.observers, stepped, strict=True)
        for i, name in enumerate(observer.hidden)
        if any(name in observer.reads(channel) for channel in observer.channels)
    )
    tracer.update(accepted & pinned, {PINNED: own(PINNED) + step})
    tracer.update(accepted, {CLOCK: lanes.where(arrived, tracer.stop, own(CLOCK) + step)})
    tracer.update(
        accepted, {SUM + d: y for d, y in zip(tracer.directions, new[size:], strict=True)}
    )
    tracer.update_moments(
        accepted, [m for m, _ in tracer.each(partial(repair, full=False), stepped)]
    )
    return tape


def trace_jump(tracer: Tracer, intensity: bool) -> Tape:
    """Apply and score the event in FIRED. Flags the lanes that need `trace_repair`."""
    own = tracer.own
    stepped = own(FIRED) >= 0.0
    closures = tracer.each(tracer.closure, tracer.split(tracer.state))
    jumped = [closure.jump(partial(is_one_of, own(FIRED))) for closure in closures]
    sound: Any = True
    for each in tracer.each(is_sound, jumped):
        sound = sound & each
    tame: Any = True
    for direction in tracer.directions:
        a = b = 1.0
        for channel, joint, marginal in tracer.scored(closures, direction):
            fired = is_one_of(own(FIRED), channel)
            a, b = lanes.where(fired, joint, a), lanes.where(fired, marginal, b)
        ratio = tracer.tape.lift(lanes.divide(a, b))
        tame = tame & (ratio < _WILD_RATIO) & (ratio > 1 / _WILD_RATIO)
        if not intensity:
            product = own(PRODUCT + direction) * ratio
            tracer.tape.store(tracer.base + PRODUCT + direction, product)
            sound = sound & (product < 1e200) & (product > 1e-200)
    unsound = stepped & ~tracer.tape.lift(sound & tame)
    tracer.tape.store(tracer.base + UNSOUND, lanes.where(unsound, lanes.where(tame, 1.0, 2.0), 0.0))
    tracer.tape.flag(unsound)
    tracer.update_moments(stepped, jumped)
    return tracer.tape


def trace_repair(tracer: Tracer) -> Tape:
    """Mend the UNSOUND lanes, and fold their products into their sums. Flags those past mending."""
    tape, own, moments = tracer.tape, tracer.own, tracer.split(tracer.state)
    # A dependent species is a formula of the observed counts, which the event has changed.
    for k, change in enumerate(tracer.problem.net.changes):
        for name, n in change.items():
            count = tracer.counts[name]
            tracer.counts[name] = lanes.where(own(FIRED) == float(k), count + float(n), count)
    unsound, mended = own(UNSOUND) > 0.0, tracer.each(partial(repair, full=True), moments)
    finite = tape.lift(abs(sum(tracer.state)) < math.inf)
    broken = unsound & ((own(UNSOUND) == 2.0) | ~finite)
    tape.store(REACTION, lanes.where(broken, -float(status.CLOSURE_FAILED), tape.load(REACTION)))
    tape.flag(broken)
    tracer.update(unsound & lanes.any_of(x for _, x in mended), {REPAIRS: own(REPAIRS) + 1.0})
    for direction in tracer.directions:
        folded = own(SUM + direction) + lanes.positive_log(own(PRODUCT + direction))
        tracer.update(unsound, {SUM + direction: folded, PRODUCT + direction: 1.0})
    tracer.update_moments(unsound, [m for m, _ in mended])
    return tape
