"""The tapes of one step of the moment filter: its stages, their sum, the jump and the repair.

They are separate so that each is short enough for the processor to overlap several vectors.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from ...compiler import lanes
from ...compiler.layout import Layout
from ...compiler.tape import Mask, Tape, Traced
from ...equations.observers import Channel, Observer, Problem
from ...model.expression import Expr
from ...paths import status
from ...paths.constants import Constants
from ...paths.drawing import count_rows, is_one_of, path_rows
from ..interface import KNOWN_BELOW, PINNED_BELOW, PINNED_MEAN
from .closure import NEGLIGIBLE, Closure, Moments, is_sound, pairs, repair

#: Each stage's share of the step, in the classical fourth-order method.
STAGES = (0.0, 0.5, 0.5, 1.0)
#: A firing that one filter thinks this much less likely than the other shows a broken closure.
_WILD_RATIO = 1e12


@dataclass(frozen=True)
class FilterRows(Layout):
    """The rows of a lane after its path.

    Each term has a running product of a/b, to spare a logarithm per firing, and a sum of everything
    else. `moments` holds each observer's in turn.
    """

    clock: int
    step: int
    fired: int
    unsound: int
    steps: int
    repairs: int
    pinned: int
    products: range
    sums: range
    moments: range


@dataclass(frozen=True)
class StageRows(Layout):
    """A Runge-Kutta stage: its share of the step, and the slopes of the moments and the sums."""

    share: int
    slopes: range


def moment_count(observer: Observer) -> int:
    """The rows that one observer's moments take."""
    return len(observer.hidden) + len(pairs(len(observer.hidden)))


def layouts(problem: Problem) -> tuple[FilterRows, StageRows]:
    """The layouts for one problem. Terms with no channels have no slope."""
    terms, moments = len(problem.terms), sum(map(moment_count, problem.observers))
    rows = FilterRows.of(path_rows(problem.net).end, products=terms, sums=terms, moments=moments)
    return rows, StageRows.of(slopes=moments + sum(bool(x.channels) for x in problem.terms))


class Tracer:
    """The parts that the tapes of a step share."""

    def __init__(self, problem: Problem, constants: Constants, gamma: bool) -> None:
        self.problem, self.constants, self.gamma = problem, constants, gamma
        self.tape, self.path = Tape(fuse=True), path_rows(problem.net)
        self.rows, self.stage = layouts(problem)
        self.counts = count_rows(problem.net, self.tape)
        self.terms = [number for number, term in enumerate(problem.terms) if term.channels]
        load = self.tape.load
        self.state: list[Traced] = [load(row) for row in self.rows.moments]
        self.stop = lanes.minimum(load(self.path.event_time), load(self.path.next_output))
        self.remaining = self.stop - load(self.rows.clock)
        self.step = lanes.minimum(load(self.rows.step), self.remaining)

    def update(self, where: Mask, rows: Mapping[int, Traced]) -> None:
        for row, value in rows.items():
            self.tape.store(row, lanes.where(where, value, self.tape.load(row)))

    def update_moments(self, where: Mask, moments: list[Moments]) -> None:
        flat = (y for m in moments for y in m.flatten())
        self.update(where, dict(zip(self.rows.moments, flat, strict=True)))

    def slopes(self, stage: int) -> list[Traced]:
        first = stage * self.stage.end
        return [self.tape.load(first + row, extra=True) for row in self.stage.slopes]

    def value(self, expr: Expr, hidden: Mapping[str, Traced]) -> Traced:
        return self.constants.trace(self.tape, expr, {**self.counts, **hidden}, snap=False)

    def split(self, flat: Sequence[Traced]) -> list[tuple[Observer, Moments]]:
        parts, first = [], 0
        for observer in self.problem.observers:
            last = first + moment_count(observer)
            parts.append((observer, Moments.unflatten(len(observer.hidden), [*flat[first:last]])))
            first = last
        return parts

    def closures(self, flat: Sequence[Traced]) -> list[Closure]:
        return [Closure(self.problem.net, *x, self.value, self.gamma) for x in self.split(flat)]

    def repaired(self, flat: Sequence[Traced], full: bool) -> list[tuple[Moments, Mask]]:
        return [repair(self.problem.net, *x, self.value, full) for x in self.split(flat)]

    def scored(self, closures: list[Closure], number: int) -> list[tuple[Channel, Traced, Traced]]:
        """Each channel of a term, with its marginal propensities a and b."""
        term = self.problem.terms[number]
        finer, coarser = closures[term.finer], closures[term.coarser]
        return [
            (c, finer.marginal_propensity(c), coarser.marginal_propensity(c)) for c in term.channels
        ]


def trace_stage(tracer: Tracer, intensity: bool) -> Tape:
    """From the slopes in one stage of `extra`, those of the next."""
    tape, stage = tracer.tape, tracer.stage
    reach = tracer.step * tape.load(stage.share, extra=True)
    probe = [y + reach * slope for y, slope in zip(tracer.state, tracer.slopes(0), strict=False)]
    closures = tracer.closures(probe)
    slopes = [slope for closure in closures for slope in closure.drift().flatten()]
    for term in tracer.terms:
        scored = tracer.scored(closures, term)
        slopes.append(lanes.total(_divergence(a, b) if intensity else b - a for _, a, b in scored))
    for row, slope in zip(stage.slopes, slopes, strict=True):
        tape.store(stage.end + row, slope, extra=True)
    return tape


def _divergence(a: Traced, b: Traced) -> Traced:
    a = lanes.maximum(a, 1e-100)
    b = lanes.maximum(b, a * (1 / _WILD_RATIO))
    return lanes.maximum(a * lanes.positive_log(a / b) + (b - a), 0.0)


def _step_error(tracer: Tracer, stepped: list[Traced], errors: list[Traced]) -> tuple[Mask, Mask]:
    """Whether a step is accurate enough, and whether a longer one would be.

    `errors` are of third order in the step, and so far above the true error, which is of fifth.
    """
    allowed = tracer.constants.setting(tracer.tape, "step_tolerance") / tracer.step
    accurate: Mask = True
    easy: Mask = True
    for parts in zip(*map(tracer.split, (tracer.state, stepped, errors)), strict=True):
        old, new, error = (moments for _, moments in parts)
        for i, mean in enumerate(new.mean):
            deviation = lanes.absolute(error.mean[i]) + lanes.absolute(error.cov(i, i))
            # A mean that is dying away must stay right in ratio, since a late firing is scored by
            # its logarithm. One that is rising from zero has no ratio to keep.
            floor = lanes.where(mean > 2.0 * old.mean[i], 1e-3, NEGLIGIBLE)
            size = lanes.minimum(lanes.absolute(mean), lanes.absolute(new.cov(i, i)))
            limit = allowed * (size + floor)
            accurate, easy = accurate & (deviation <= limit), easy & (7.0 * deviation <= limit)
    return accurate, easy


def trace_advance(tracer: Tracer) -> Tape:
    """Accept or reject a step. Flags the lanes that have failed or reached an output.

    Sets `fired`: the event that was reached, infinity if none, and -1 if there was no step.
    """
    tape, rows, path, step = tracer.tape, tracer.rows, tracer.path, tracer.step
    load, sums = tape.load, [rows.sums[term] for term in tracer.terms]
    stages = zip(*(tracer.slopes(stage) for stage in range(1, 5)), strict=True)
    halves = [(a + d, b + c) for a, b, c, d in stages]
    new = [
        y + (step * (1 / 6)) * (ends + 2.0 * middle)
        for y, (ends, middle) in zip([*tracer.state, *map(load, sums)], halves, strict=True)
    ]
    accurate, easy = _step_error(tracer, new, [ends - middle for ends, middle in halves])

    reaction, waiting = load(path.reaction), load(path.waiting) == 1.0
    accepted = waiting & accurate
    arrived = accepted & (step >= tracer.remaining)
    at_output = load(path.event_time) > load(path.next_output)
    fires = arrived & ~at_output
    steps = load(rows.steps) + 1.0
    faults = {
        status.STEP_LIMIT: steps > tracer.constants.setting(tape, "max_steps"),
        status.CLOSURE_FAILED: ~accepted & (step <= 1e-15 * tracer.stop),
    }
    verdict: Traced = reaction
    for code, fault in faults.items():
        verdict = lanes.where(waiting & fault & (reaction >= 0.0), -float(code), verdict)
    tape.store(path.reaction, verdict)
    tape.store(rows.fired, lanes.where(fires, reaction, lanes.where(accepted, math.inf, -1.0)))
    tape.store(path.waiting, lanes.where(fires, 0.0, load(path.waiting)))
    tape.flag((waiting & (verdict < 0.0)) | (arrived & at_output))
    longer = lanes.where(easy, lanes.maximum(load(rows.step), 1.7 * step), load(rows.step))
    tracer.update(
        waiting, {rows.step: lanes.where(accurate, longer, 0.5 * step), rows.steps: steps}
    )

    pinned = lanes.any_of(
        (m.cov(i, i) < PINNED_BELOW) & (m.cov(i, i) > KNOWN_BELOW) & (m.mean[i] > PINNED_MEAN)
        for observer, m in tracer.split(new)
        for i, name in enumerate(observer.hidden)
        if any(name in observer.reads(channel) for channel in observer.channels)
    )
    tracer.update(accepted & pinned, {rows.pinned: load(rows.pinned) + step})
    tracer.update(
        accepted, {rows.clock: lanes.where(arrived, tracer.stop, load(rows.clock) + step)}
    )
    tracer.update(accepted, dict(zip(sums, new[len(tracer.state) :], strict=True)))
    tracer.update_moments(accepted, [m for m, _ in tracer.repaired(new, full=False)])
    return tape


def trace_jump(tracer: Tracer, intensity: bool) -> Tape:
    """Apply and score the event that `fired`. Flags the lanes that need `trace_repair`."""
    tape, rows, net = tracer.tape, tracer.rows, tracer.problem.net
    fired = partial(is_one_of, tape.load(rows.fired))
    stepped = tape.load(rows.fired) >= 0.0
    closures = tracer.closures(tracer.state)
    jumped = [closure.jump(fired) for closure in closures]
    both = zip(tracer.problem.observers, jumped, strict=True)
    sound = lanes.all_of(is_sound(net, observer, moments) for observer, moments in both)
    tame: Mask = True
    for term in tracer.terms:
        a: Traced = 1.0
        b: Traced = 1.0
        for channel, finer, coarser in tracer.scored(closures, term):
            a, b = lanes.where(fired(channel), finer, a), lanes.where(fired(channel), coarser, b)
        ratio = tape.lift(lanes.divide(a, b))
        tame = tame & (ratio < _WILD_RATIO) & (ratio > 1 / _WILD_RATIO)
        if not intensity:
            product = tape.load(rows.products[term]) * ratio
            tape.store(rows.products[term], product)
            sound = sound & (product < 1e200) & (product > 1e-200)
    unsound = stepped & ~tape.lift(sound & tame)
    tape.store(rows.unsound, lanes.where(unsound, lanes.where(tame, 1.0, 2.0), 0.0))
    tape.flag(unsound)
    tracer.update_moments(stepped, jumped)
    return tape


def trace_repair(tracer: Tracer) -> Tape:
    """Mend the `unsound` lanes, and fold their products into the sums. Flags any past mending."""
    tape, rows, load = tracer.tape, tracer.rows, tracer.tape.load
    # A dependent species is a formula of the observed counts, which the event has changed.
    for k, change in enumerate(tracer.problem.net.changes):
        for name, n in change.items():
            count = tracer.counts[name]
            tracer.counts[name] = lanes.where(load(rows.fired) == float(k), count + float(n), count)
    unsound, mended = load(rows.unsound) > 0.0, tracer.repaired(tracer.state, full=True)
    finite = tape.lift(lanes.absolute(lanes.total(tracer.state)) < math.inf)
    broken = unsound & ((load(rows.unsound) == 2.0) | ~finite)
    tracer.update(broken, {tracer.path.reaction: -float(status.CLOSURE_FAILED)})
    tape.flag(broken)
    moved = unsound & lanes.any_of(x for _, x in mended)
    tracer.update(moved, {rows.repairs: load(rows.repairs) + 1.0})
    for term in tracer.terms:
        folded = load(rows.sums[term]) + lanes.positive_log(load(rows.products[term]))
        tracer.update(unsound, {rows.sums[term]: folded, rows.products[term]: 1.0})
    tracer.update_moments(unsound, [m for m, _ in mended])
    return tape
