"""The loop that steps beliefs through time, fused with drawing the paths.

Each lane has its own clock and step length. The simulator runs ahead, and queues the events that
some filter sees. When each lane moves depends on the others, but what it computes does not, so
results are the same in any company.
"""

from numba.cpython.unsafe.numbers import trailing_zeros

from ..._jit.cache import helper, kernel, pruned
from ..._jit.emit import call
from ..._jit.structs import Integers, RealCube, RealMatrix, SingleMatrix, Struct
from ..._jit.tape import STOP
from ...simulation import status
from ...simulation.batch import Batch, fault, is_resetting, last_flagged, record
from ...simulation.lookahead import Queue, begin_both, end_both, fill, release, silence, vacate_both
from ..measurement_model import go_to_output
from .conditioning import Conditioner, update_measurement
from .smoothing import Copies, keep_and_copy


class Stepper(Struct):
    """The tapes of a step, and the rows that the loop itself has to touch."""

    queue: Queue
    # The addresses of the tapes. A step of second order has its plan, its clock and its step in
    # place of `aim`, `advance` and `jump`, and no `stage`. `report` is 0 if no row of its is
    # recorded, and `reset` if no event sets a hidden count.
    aim: int
    stage: int
    advance: int
    jump: int
    repair: int
    review: int
    report: int
    reset: int
    stiff: bool
    #: The `products` of FilterRows, as a view of the batch's rows.
    products: RealMatrix

    #: The work matrix and its stages, in any precision; then its `WorkRows`, in one of the two.
    work: RealMatrix
    stages: RealCube
    double: RealMatrix
    single: SingleMatrix
    #: Those rows at the start of each sample, or one row for all.
    starts: RealMatrix
    #: The rows to record at each output, and those to keep in `totals` when a path ends.
    recorded: Integers
    tallied: Integers
    #: For the first of those, the rows of the work matrix with what has been added since a review.
    recent: Integers
    totals: RealMatrix
    #: The terms whose products belong to a recorded sum, and those over (term, sample, output).
    scored: Integers
    factors: RealCube
    #: With measurements or a smoother: the update of each observer's belief at a stop.
    conditioners: tuple[Conditioner, ...]
    copies: Copies


@helper
def _begin(batch: Batch, stepper: Stepper, lane: int, position: int) -> None:
    begin_both(batch, stepper.queue, lane, position)
    for term in range(len(stepper.products)):
        stepper.products[term, lane] = 1.0
    start = min(position, len(stepper.starts) - 1)
    for row in range(len(stepper.double)):
        stepper.double[row, lane] = stepper.starts[start, row]
    for row in range(len(stepper.single)):
        stepper.single[row, lane] = stepper.starts[start, row]


@helper
def _vacate(batch: Batch, stepper: Stepper, lane: int) -> None:
    vacate_both(batch, stepper.queue, lane)
    for row in range(len(stepper.double)):
        stepper.double[row, lane] = stepper.double[row, batch.in_use]
    for row in range(len(stepper.single)):
        stepper.single[row, lane] = stepper.single[row, batch.in_use]


@helper
def _any_resets(batch: Batch) -> bool:
    resets = False
    for lane in range(batch.in_use):
        resets |= is_resetting(batch, lane)
    return resets


@helper
def _tally(batch: Batch, stepper: Stepper, lane: int) -> None:
    for i in range(len(stepper.tallied)):
        total = batch.rows[stepper.tallied[i], lane]
        if i < len(stepper.recent):
            row = stepper.recent[i]
            total += stepper.single[row, lane] if len(stepper.single) else stepper.double[row, lane]
        stepper.totals[i, batch.position[lane]] = total


@helper
def _at_stops(batch: Batch, stepper: Stepper, flagged: int) -> None:
    """Update the beliefs of the lanes that have reached an output. Some may fail."""
    while flagged:
        lane = trailing_zeros(flagged)
        flagged &= flagged - 1
        position = batch.position[lane]
        stop = batch.output[lane]
        for conditioner in stepper.conditioners:
            if fault(batch, lane) == status.OK and go_to_output(
                conditioner.measurement_model, batch, lane
            ):
                code = update_measurement(
                    conditioner, batch.constants, stepper.double, lane, position, stop
                )
                batch.reaction[lane] = batch.reaction[lane] if code == status.OK else -code
        if fault(batch, lane) == status.OK and len(stepper.copies.moments):
            keep_and_copy(
                stepper.copies, stepper.conditioners[0], stepper.double, lane, position, stop
            )


@kernel
def follow(batch: Batch, stepper: Stepper, extras: bool | None) -> None:
    """Filter all paths. The `extras` include changing or keeping beliefs at the outputs."""
    _follow(batch, stepper, extras)


@pruned
def _follow(batch: Batch, stepper: Stepper, extras: bool | None) -> None:
    """A lane whose path ends takes the next."""
    rows = batch.rows
    constants = batch.constants
    work = stepper.work
    queue = stepper.queue
    started = batch.in_use
    for lane in range(len(batch.position)):
        _begin(batch, stepper, lane, min(lane, started - 1))
        if lane >= started:
            silence(batch, queue, lane)
    while batch.in_use and not constants[STOP]:
        count = batch.in_use
        fill(batch, queue, extras)
        due = call(stepper.aim, rows, work, constants, count)
        if stepper.stiff:
            while call(stepper.stage, work, work, constants, count) and not constants[STOP]:
                pass
        else:
            for stage in range(len(stepper.stages) - 1):
                call(stepper.stage, work, stepper.stages[stage], constants, count)
        flagged = call(stepper.advance, rows, work, constants, count)
        if call(stepper.jump, rows, work, constants, count):
            due |= call(stepper.repair, rows, work, constants, count)
        if extras is not None and stepper.reset and _any_resets(batch):
            call(stepper.reset, rows, work, constants, count)
        if due or queue.faults:
            flagged |= call(stepper.review, rows, work, constants, count)
        if extras is not None and len(stepper.conditioners):
            _at_stops(batch, stepper, flagged)
        if flagged and stepper.report:
            call(stepper.report, rows, work, constants, count)
        while flagged:
            lane = last_flagged(flagged)
            flagged ^= 1 << lane
            for i in range(len(stepper.scored)):
                product = stepper.products[stepper.scored[i], lane]
                stepper.factors[i, batch.position[lane], batch.output[lane]] = product
            code = fault(batch, lane)
            if code == status.OK and not record(batch, lane, stepper.recorded):
                release(batch, queue, lane)
                continue
            end_both(batch, queue, lane, code)
            _tally(batch, stepper, lane)
            if started < len(batch.samples):
                _begin(batch, stepper, lane, started)
                started += 1
            else:
                _vacate(batch, stepper, lane)
