"""The moment filter's loop: Runge-Kutta steps on `closure`, fused with drawing the paths.

Each lane has its own clock and step length. The simulator runs a lane past every event that no
filter sees, then leaves it waiting until its filters have caught up. When each lane moves depends
on the others, but what it computes does not, so results are the same in any company.
"""

from functools import partial
from itertools import compress

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ...compiler.cache import built_once, helper, inlined, kernel
from ...compiler.emit import call, compile_tape
from ...compiler.structs import Integers, RealCube, RealMatrix, Reals, Struct, aligned_zeros
from ...compiler.tape import LANES, STOP
from ...equations.observers import Problem
from ...paths import status
from ...paths.batch import Batch, begin, draw, end, fault, open_batch, record
from ...paths.drawing import Draw, event_work, path_rows
from ...paths.request import Outcome
from ..interface import Task
from ..readout import Readout
from .closure import pairs
from .steps import (
    STAGES,
    Tracer,
    layouts,
    moment_count,
    trace_advance,
    trace_jump,
    trace_repair,
    trace_stage,
)

#: `waiting` in a lane that has no path.
_IDLE = 2.0


class _Stepper(Struct):
    # The addresses of the tapes.
    stage: int
    advance: int
    jump: int
    repair: int
    # The fields of FilterRows, as views of the batch's rows.
    clock: Reals
    step: Reals
    fired: Reals
    unsound: Reals
    steps: Reals
    repairs: Reals
    pinned: Reals
    products: RealMatrix
    sums: RealMatrix
    moments: RealMatrix

    stages: RealCube
    #: For each moment, the species whose count it starts from, or -1 to start from zero.
    starts_from: Integers
    recorded: Integers
    # Per sample, what the rows of those names came to.
    total_steps: Reals
    total_repairs: Reals
    total_pinned: Reals


@inlined
def _population(bits: int) -> int:
    count = 0
    while bits:
        bits &= bits - 1
        count += 1
    return count


@helper
def _begin(batch: Batch, stepper: _Stepper, lane: int, position: int) -> None:
    begin(batch, lane, position)
    stepper.step[lane] = np.inf
    for term in range(len(stepper.products)):
        stepper.products[term, lane] = 1.0
    for i in range(len(stepper.moments)):
        if stepper.starts_from[i] >= 0:
            stepper.moments[i, lane] = batch.counts[stepper.starts_from[i], lane]


@kernel
def _filter(batch: Batch, stepper: _Stepper) -> None:
    rows, constants = batch.rows, batch.constants
    started = busy = min(LANES, len(batch.samples))
    for lane in range(LANES):
        _begin(batch, stepper, lane, min(lane, started - 1))
        if lane >= started:
            batch.waiting[lane] = _IDLE
    while busy and not constants[STOP]:
        # A draw costs far less than a step, so wait until most lanes have a step to take.
        while 4 * _population(draw(batch)) > busy:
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
            for term in range(len(stepper.sums)):
                if stepper.products[term, lane] != 1.0:
                    stepper.sums[term, lane] += np.log(stepper.products[term, lane])
                    stepper.products[term, lane] = 1.0
            code, position = fault(batch, lane), batch.position[lane]
            if code == status.OK and not record(batch, lane, stepper.recorded):
                continue
            end(batch, lane, code)
            stepper.total_steps[position] = stepper.steps[lane]
            stepper.total_repairs[position] = stepper.repairs[lane]
            stepper.total_pinned[position] = stepper.pinned[lane]
            if started < len(batch.samples):
                _begin(batch, stepper, lane, started)
                started += 1
            else:
                batch.waiting[lane] = _IDLE
                busy -= 1


@built_once
def _program(problem: Problem, intensity: bool, closure: str) -> tuple[Draw, dict[str, int], float]:
    """The draw, the addresses of a step's tapes, and the work of one step."""
    paths = Draw.of(problem.net, problem.relevant())
    tracer = partial(Tracer, problem, paths.constants, closure == "gamma")
    tapes = {
        "stage": trace_stage(tracer(), intensity),
        "advance": trace_advance(tracer()),
        "jump": trace_jump(tracer(), intensity),
        "repair": trace_repair(tracer()),
    }
    operations = sum(len(tapes[x].nodes) for x in ("advance", "jump", *["stage"] * len(STAGES)))
    return paths, {name: compile_tape(tape) for name, tape in tapes.items()}, 0.06 * operations


def run(task: Task) -> Outcome:
    """The terms or, with a readout, the counts and the filter's moments."""
    problem, count = task.problem, len(task.paths.samples)
    intensity, closure = task.estimator == "intensity", str(task.settings["closure"])
    paths, tapes, step_work = _program(problem, intensity, closure)
    max_steps = min(2.0 * task.paths.max_events + 1e6, task.work_limit / step_work)
    (rows, stage), starts_from = layouts(problem), list[int]()
    for observer in problem.observers:
        starts_from += map(problem.net.dynamic.index, observer.hidden)
        starts_from += [-1] * (moment_count(observer) - len(observer.hidden))
    recorded = list(rows.sums)
    if task.readout:
        needed = [True] * len(task.readout.hidden) + list(map(any, _pair_weights(task.readout).T))
        recorded = [*path_rows(problem.net).counts, *compress(rows.moments, needed)]
    outcome = Outcome.empty(task.paths, len(recorded))
    batch = open_batch(
        task.paths, paths, outcome, {**task.settings, "max_steps": max_steps}, rows.end
    )
    stages = aligned_zeros(len(STAGES) + 1, stage.end, LANES)
    stages[: len(STAGES), stage.share] = np.array(STAGES)[:, None]
    stepper = _Stepper(
        **tapes,  # type: ignore[arg-type]
        **rows.views(batch.rows),  # type: ignore[arg-type]
        stages=stages,
        starts_from=np.array(starts_from, np.int64),
        recorded=np.array(recorded, np.int64),
        total_steps=np.zeros(count),
        total_repairs=np.zeros(count),
        total_pinned=np.zeros(count),
    )
    _filter(batch, stepper)
    outcome.work = stepper.total_steps * step_work + 2 * outcome.events * event_work(problem.net)
    outcome.diagnostics = {
        "repair_fraction": stepper.total_repairs / np.maximum(stepper.total_steps, 1),
        "pinned_fraction": stepper.total_pinned / (task.paths.times[-1] or 1.0),
    }
    if task.readout:
        outcome.records = _read_out(task.readout, outcome.records)
    return outcome


def _pair_weights(readout: Readout) -> np.ndarray:
    """The share of each stored covariance in each reported species' variance."""
    i, j = np.array(pairs(len(readout.hidden)), int).reshape(-1, 2).T
    return readout.weights[:, i] * readout.weights[:, j] * (1 + (i != j))


def _read_out(readout: Readout, records: np.ndarray) -> np.ndarray:
    """The readout's records, from the counts, the means and the covariances that have a share."""
    size, weights = len(readout.rows.counts), _pair_weights(readout)
    counts, mean, covariance = np.split(records, [size, size + len(readout.hidden)])
    deviation = _combine(readout.weights, mean - counts[readout.hidden])
    return np.concatenate(
        [counts, deviation, _combine(weights[:, weights.any(axis=0)], covariance)]
    )


def _combine(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A matrix product without BLAS, whose rounding would depend on the chunk's size."""
    result = np.zeros((len(weights), *rows.shape[1:]))
    for i, j in zip(*np.nonzero(weights), strict=True):
        result[i] += weights[i, j] * rows[j]
    return result
