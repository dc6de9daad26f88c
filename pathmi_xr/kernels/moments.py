"""The moment filter: Runge-Kutta steps on `equations.closure`, beside the simulation.

Each lane has its own clock and step length. The simulator runs a lane past every event that no
filter sees, then leaves it WAITING until its filters have caught up. When each lane moves depends
on the others, but what it computes does not, so results are the same in any company.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ..equations.closure import Closure, Evaluator, Moments, pairs, repair
from ..equations.observers import Problem
from ..model.expression import Expr
from . import lanes, status
from .cache import inlined, kernel
from .emit import call, compile_tape
from .program import MAX_EVENTS, STEP_TOLERANCE, Constants, Outcome, Task, aligned_zeros, built_once
from .readout import Readout
from .simulation import (
    COUNTS,
    EVENT_TIME,
    NEXT_OUTPUT,
    REACTION,
    WAITING,
    Paths,
    begin,
    count_rows,
    end,
    is_one_of,
    prepare_paths,
    record,
    trace_draw,
)
from .tape import LANES, Tape

#: Rows after the counts. Each direction has a running product of a/b, to spare a logarithm per
#: firing, and a SUM of everything else. The observers' moments follow.
CLOCK, STEP, STEPS, FIRINGS, REPAIRS, PINNED, PRODUCT, _, SUM, _, MOMENTS = range(11)
_IDLE = 2.0
#: Each stage's share of the step, in the classical fourth-order method.
_STAGES = (0.0, 0.5, 0.5, 1.0)
#: A count is pinned when its variance is below this, although its mean is well above 1.
_PINNED_VARIANCE = 0.3
#: A firing that one filter thinks this much less likely than the other shows a broken closure.
_WILD_RATIO = 1e12


class _Tracer:
    """The parts that the two tapes of a step share."""

    def __init__(self, problem: Problem, constants: Constants) -> None:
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
        value: Evaluator = self.value
        both = zip(self.problem.observers, moments, strict=True)
        return [function(self.problem.net, observer, m, value, lanes) for observer, m in both]

    def scored(self, closures: list[Closure], direction: int) -> list[tuple[Any, Any, Any]]:
        """Each channel of a direction, with its marginal propensities a and b."""
        return [
            (s.channel, *(closures[i].marginal_propensity(s.channel) for i in (0, s.own)))
            for s in self.problem.scores
            if s.direction == direction
        ]


def _trace_stage(problem: Problem, constants: Constants, intensity: bool) -> _Tracer:
    """From the slopes in one stage of `extra`, those of the next."""
    tracer = _Tracer(problem, constants)
    tape = tracer.tape
    reach = tracer.step * tape.load(0, extra=True)
    probe = [y + reach * slope for y, slope in zip(tracer.state, tracer.slopes(0), strict=False)]
    closures = tracer.each(Closure, tracer.split(probe))
    slopes = [slope for closure in closures for slope in closure.drift().flatten()]
    for direction in tracer.directions:
        scored = tracer.scored(closures, direction)
        slopes.append(sum(_divergence(a, b) if intensity else b - a for _, a, b in scored))
    for i, slope in enumerate(slopes):
        tape.store(tracer.stage_rows + 1 + i, slope, extra=True)
    return tracer


def _divergence(a: Any, b: Any) -> Any:
    a = lanes.maximum(a, 1e-100)
    b = lanes.maximum(b, a * (1 / _WILD_RATIO))
    return lanes.maximum(a * lanes.positive_log(a / b) + (b - a), 0.0)


def _step_error(tracer: _Tracer, moments: list[Moments], errors: list[Moments]) -> tuple[Any, Any]:
    """Whether a step is accurate enough, and whether a longer one would be.

    `errors` are of third order in the step, and so far above the true error, which is of fifth.
    """
    tolerance = tracer.tape.constant(STEP_TOLERANCE)
    accepted: Any = True
    easy: Any = True
    for new, error in zip(moments, errors, strict=True):
        for i, mean in enumerate(new.mean):
            variance = abs(new.cov(i, i))
            scales = lanes.minimum(mean * mean, variance) + 1e-6, variance * variance + 1e-6
            for deviation, scale in zip((error.mean[i], error.cov(i, i)), scales, strict=True):
                square, limit = deviation * deviation, (tolerance * tolerance) * scale
                accepted, easy = accepted & (square < limit), easy & (square < 0.02 * limit)
    return accepted, easy


def _trace_finish(problem: Problem, constants: Constants, intensity: bool) -> Tape:
    """Accept or reject a step, and fire any event that it reached. Flags lanes for the driver."""
    tracer = _Tracer(problem, constants)
    tape, own, step, size = tracer.tape, tracer.own, tracer.step, len(tracer.state)
    stages = list(zip(*(tracer.slopes(stage) for stage in range(1, 5)), strict=True))
    changes = [(step * (1 / 6)) * ((a + d) + 2.0 * (b + c)) for a, b, c, d in stages]
    errors = [step * ((a + d) - (b + c)) for a, b, c, d in stages[:size]]
    stepped = tracer.split([y + change for y, change in zip(tracer.state, changes, strict=False)])
    accurate, easy = _step_error(tracer, stepped, tracer.split(errors))

    reaction, waiting = tape.load(REACTION), tape.load(WAITING) == 1.0
    accepted = waiting & accurate
    arrived = accepted & (step >= tracer.remaining)
    at_output = tape.load(EVENT_TIME) > tape.load(NEXT_OUTPUT)
    fires = arrived & ~at_output

    def fired(channel: tuple[int, ...]) -> Any:
        return fires & is_one_of(reaction, channel)

    before = tracer.each(partial(repair, full=False), stepped)
    closures = tracer.each(Closure, [moments for moments, _ in before])
    jumped = [closure.jump(fired) for closure in closures]
    # A dependent species is a formula of the observed counts, which the event changes.
    for k, change in enumerate(problem.net.changes):
        for name, n in change.items():
            count = tracer.counts[name]
            tracer.counts[name] = lanes.where(fired((k,)), count + float(n), count)
    after = tracer.each(partial(repair, full=True), jumped)

    new = {MOMENTS + i: y for i, y in enumerate(y for m, _ in after for y in m.flatten())}
    size_after = sum(m.mean[i] + m.cov(i, i) for m in jumped for i in range(len(m.mean)))
    broken, unfold = ~tape.lift(abs(size_after + sum(changes[size:])) < math.inf), False
    for direction, change in zip(tracer.directions, changes[size:], strict=True):
        new[SUM + direction] = own(SUM + direction) + change
        a = b = 1.0
        for channel, joint, marginal in tracer.scored(closures, direction):
            a, b = lanes.where(fired(channel), joint, a), lanes.where(fired(channel), marginal, b)
        broken = broken | ~((a < _WILD_RATIO * b) & (b < _WILD_RATIO * a))
        if not intensity:
            product = new[PRODUCT + direction] = own(PRODUCT + direction) * (a / b)
            unfold = unfold | (product > 1e200) | (product < 1e-200)
    pinned = lanes.any_of(
        (m.cov(i, i) < _PINNED_VARIANCE) & (m.cov(i, i) > 1e-3) & (m.mean[i] > 1.5)
        for observer, (m, _) in zip(problem.observers, before, strict=True)
        for i, name in enumerate(observer.hidden)
        if any(name in observer.reads(channel) for channel in observer.channels)
    )
    new[PINNED] = own(PINNED) + lanes.where(pinned, step, 0.0)
    new[REPAIRS] = own(REPAIRS) + lanes.where(lanes.any_of(x for _, x in before + after), 1.0, 0.0)
    new[FIRINGS] = own(FIRINGS) + lanes.where(fires, 1.0, 0.0)
    new[CLOCK] = lanes.where(arrived, tracer.stop, own(CLOCK) + step)
    for row, value in new.items():
        tape.store(tracer.base + row, lanes.where(accepted, value, own(row)))

    longer = lanes.where(easy, lanes.maximum(own(STEP), 1.7 * step), own(STEP))
    steps = own(STEPS) + 1.0
    for row, value in {STEP: lanes.where(accurate, longer, 0.5 * step), STEPS: steps}.items():
        tape.store(tracer.base + row, lanes.where(waiting, value, own(row)))
    stalled = waiting & ~accepted & (step <= 1e-15 * tracer.stop)
    faults = {
        status.STEP_LIMIT: waiting & (steps > 2.0 * tape.constant(MAX_EVENTS) + 1e6),
        status.CLOSURE_FAILED: stalled | (accepted & broken),
    }
    verdict = reaction
    for code, fault in faults.items():
        verdict = lanes.where(fault & (reaction >= 0.0), -float(code), verdict)
    tape.store(REACTION, verdict)
    tape.store(WAITING, lanes.where(fires, 0.0, tape.load(WAITING)))
    tape.flag((waiting & (verdict < 0.0)) | (arrived & at_output) | (accepted & unfold))
    return tape


class _Stepper(NamedTuple):
    stage: int
    finish: int
    #: The first row after the counts.
    base: int
    stages: np.ndarray
    recorded: np.ndarray
    #: Per sample: FIRINGS, REPAIRS and PINNED.
    tallies: np.ndarray


@inlined
def _population(bits: int) -> int:
    count = 0
    while bits:
        bits &= bits - 1
        count += 1
    return count


@kernel
def _filter(paths: Paths, stepper: _Stepper) -> None:
    rows, base, constants = paths.rows, stepper.base, paths.constants
    started = busy = min(LANES, len(paths.samples))
    for lane in range(LANES):
        begin(paths, lane, min(lane, started - 1))
        if lane >= started:
            rows[WAITING, lane] = _IDLE
    while busy:
        # A draw costs far less than a step, so wait until most lanes have a step to take.
        while 4 * _population(call(paths.draw, rows, rows, constants, LANES)) > busy:
            pass
        for stage in range(4):
            call(stepper.stage, rows, stepper.stages[stage], constants, LANES)
        flagged = call(stepper.finish, rows, stepper.stages, constants, LANES)
        while flagged:
            lane = trailing_zeros(flagged)
            flagged &= flagged - 1
            for direction in range(2):
                if rows[base + PRODUCT + direction, lane] != 1.0:
                    rows[base + SUM + direction, lane] += np.log(
                        rows[base + PRODUCT + direction, lane]
                    )
                    rows[base + PRODUCT + direction, lane] = 1.0
            code = int(max(-rows[REACTION, lane], 0.0))
            due = rows[EVENT_TIME, lane] > rows[NEXT_OUTPUT, lane] == rows[base + CLOCK, lane]
            if code == status.OK and not (due and record(paths, lane, stepper.recorded)):
                continue
            end(paths, lane, code)
            for i in range(3):
                stepper.tallies[i, paths.progress[0, lane]] = rows[base + FIRINGS + i, lane]
            if started < len(paths.samples):
                begin(paths, lane, started)
                started += 1
            else:
                rows[WAITING, lane] = _IDLE
                busy -= 1


@dataclass(frozen=True)
class _Program:
    constants: Constants
    draw: int
    stage: int
    finish: int
    stage_rows: int


@built_once
def _program(problem: Problem, intensity: bool) -> _Program:
    constants = Constants(problem.net)
    draw = trace_draw(problem.net, constants, problem.relevant())
    stage = _trace_stage(problem, constants, intensity)
    tapes = draw, stage.tape, _trace_finish(problem, constants, intensity)
    return _Program(constants, *map(compile_tape, tapes), stage.stage_rows)  # type: ignore


def run(problem: Problem, task: Task, readout: Readout | None) -> Outcome:
    """The transfer entropies or, with a `readout`, the counts and the filter's moments."""
    net, program = problem.net, _program(problem, task.intensity)
    base = COUNTS + len(net.dynamic)
    start = [0.0] * MOMENTS
    start[STEP], start[PRODUCT], start[PRODUCT + 1] = math.inf, 1.0, 1.0
    for observer in problem.observers:
        start += [task.point[name] for name in observer.hidden]
        start += [0.0] * len(pairs(len(observer.hidden)))
    recorded = [base + SUM, base + SUM + 1]
    if readout:
        recorded = [*range(COUNTS, base), *(base + MOMENTS + i for i in readout.moment_entries())]
    outcome = Outcome.empty(net, task, len(recorded))
    stages = aligned_zeros(5, program.stage_rows, LANES)
    stages[:4, 0] = np.array(_STAGES)[:, None]
    tallies = np.zeros((3, len(task.samples)))
    _filter(
        prepare_paths(program.draw, program.constants, task, outcome, start),
        _Stepper(program.stage, program.finish, base, stages, np.array(recorded), tallies),
    )
    outcome.diagnostics = {
        "repair_fraction": tallies[1] / np.maximum(tallies[0], np.maximum(tallies[1], 1)),
        "pinned_fraction": tallies[2] / (task.times[-1] or 1.0),
    }
    if readout:
        outcome.records = readout.from_moments(outcome.records)
    return outcome
