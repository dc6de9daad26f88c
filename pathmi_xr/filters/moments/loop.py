"""The moment filter: Runge-Kutta steps on `equations.closure`, beside the simulation.

Each lane has its own clock and step length. The simulator runs a lane past every event that no
filter sees, then leaves it WAITING until its filters have caught up. When each lane moves depends
on the others, but what it computes does not, so results are the same in any company.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ...compiler.cache import inlined, kernel
from ...compiler.emit import call, compile_tape
from ...compiler.tape import LANES, STOP
from ...equations.observers import Problem
from ...paths import status
from ...paths.program import Constants, Outcome, Task, aligned_zeros, built_once
from ...paths.simulation import (
    COUNTS,
    REACTION,
    WAITING,
    Paths,
    begin,
    end,
    prepare_paths,
    record,
    trace_draw,
)
from ..readout import Readout
from .closure import pairs
from .steps import (
    MOMENTS,
    PRODUCT,
    STAGES,
    STEP,
    STEPS,
    SUM,
    Tracer,
    trace_advance,
    trace_jump,
    trace_repair,
    trace_stage,
)

#: WAITING in a lane that has no path.
_IDLE = 2.0


class _Stepper(NamedTuple):
    stage: int
    advance: int
    jump: int
    repair: int
    #: The first row after the counts.
    base: int
    stages: np.ndarray
    recorded: np.ndarray
    #: Per sample: STEPS, REPAIRS and PINNED.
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
    while busy and not constants[STOP]:
        # A draw costs far less than a step, so wait until most lanes have a step to take.
        while 4 * _population(call(paths.draw, rows, rows, constants, LANES)) > busy:
            if constants[STOP]:
                return
        for stage in range(4):
            call(stepper.stage, rows, stepper.stages[stage], constants, LANES)
        flagged = call(stepper.advance, rows, stepper.stages, constants, LANES)
        if call(stepper.jump, rows, rows, constants, LANES):
            flagged |= call(stepper.repair, rows, rows, constants, LANES)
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
            if code == status.OK and not record(paths, lane, stepper.recorded):
                continue
            end(paths, lane, code)
            for i in range(3):
                stepper.tallies[i, paths.progress[0, lane]] = rows[base + STEPS + i, lane]
            if started < len(paths.samples):
                begin(paths, lane, started)
                started += 1
            else:
                rows[WAITING, lane] = _IDLE
                busy -= 1


@built_once
def _program(
    problem: Problem, intensity: bool, closure: str
) -> tuple[Constants, int, list[int], int]:
    """The constants, the addresses of the draw and of a step's tapes, and the rows in a stage."""
    constants = Constants(problem.net)
    draw = compile_tape(trace_draw(problem.net, constants, problem.relevant()))
    tracer = partial(Tracer, problem, constants, closure == "gamma")
    tapes = [
        trace_stage(tracer(), intensity),
        trace_advance(tracer()),
        trace_jump(tracer(), intensity),
        trace_repair(tracer()),
    ]
    return constants, draw, [compile_tape(tape) for tape in tapes], tracer().stage_rows


def run(problem: Problem, task: Task, readout: Readout | None) -> Outcome:
    """The transfer entropies or, with a `readout`, the counts and the filter's moments."""
    net, (constants, draw, tapes, stage_rows) = (
        problem.net,
        _program(problem, task.intensity, task.settings.closure),
    )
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
    stages = aligned_zeros(5, stage_rows, LANES)
    stages[:4, 0] = np.array(STAGES)[:, None]
    tallies = np.zeros((3, len(task.samples)))
    _filter(
        prepare_paths(draw, constants, task, outcome, start),
        _Stepper(*tapes, base, stages, np.array(recorded), tallies),  # type: ignore[call-arg, arg-type]
    )
    outcome.diagnostics = {
        "repair_fraction": tallies[1] / np.maximum(tallies[0], 1),
        "pinned_fraction": tallies[2] / (task.times[-1] or 1.0),
    }
    if readout:
        outcome.records = readout.from_moments(outcome.records)
    return outcome
