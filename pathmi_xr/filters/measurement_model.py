"""An observer's measurements over many hidden states, and the update at a frame.

At a frame with the value y and the density g(y | h), a filter's p(h) becomes p(h) g(y | h)/L. Here
L, the sum of p(h) g(y | h), is its *predictive density*. A filter puts its states and weights in a
`MeasurementModel`, which reports log L for each set of `frame_scores` and leaves the new weights.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._jit import lanes
from .._jit.cache import helper, inlined, view
from .._jit.emit import call, compile_tape
from .._jit.structs import FlagMatrix, Integers, RealCube, Reals, Struct, aligned_zeros
from .._jit.tape import BLOCK, Tape
from ..model.expression import TIME
from ..observation.frame_scores import ScoreRows, frame_scores
from ..observation.observers import Observer, Problem
from ..simulation import status
from ..simulation.batch import Batch
from ..simulation.constants import CURRENT_COUNTS, Constants
from ..simulation.request import Outcome, Paths
from . import tails
from .readout import Readout

#: The rows of a measurement model: the weights, their last factors, and from `STATES` on the hidden
#: counts. Each measurement then has a row for each of `LOG_DENSITY`, `MEAN` and `VARIANCE`.
WEIGHT, FACTOR, STATES = range(3)
LOG_DENSITY, MEAN, VARIANCE = range(3)
#: States in which a measurement is undefined are left out, if they weigh less than this
#: (empirical).
NEGLIGIBLE = 1e-6
#: The work of one state for one measurement (empirical).
STATE_WORK = 12.0


class MeasurementModel(Struct):
    """One observer's. Its `rows` lie one after another, each `padded` long."""

    tape: int
    axes: int
    rows: Reals
    padded: int = 0
    #: What the tape reads: the time, and for each measurement its value y and log(y!).
    controls: Reals
    #: The frames' values, and the place of each of its measurements along their last axis.
    values: RealCube
    columns: Integers
    #: Its `ScoreRows`, as views of the scores over (row, sample, stop).
    sets: FlagMatrix
    densities: RealCube
    means: RealCube
    variances: RealCube
    #: Whether it predicts its measurements at every stop, and not only at their frames.
    predicting: bool
    #: If this is not 0, it predicts a frame's `tails` in place of its mean and variance. The tape
    #: puts each measurement's arguments into its rows.
    argument_tape: int
    tails_address: int
    question: Reals
    #: The number of each measurement's law, and that of each sample.
    laws: Integers
    samples: Reals


@dataclass(frozen=True)
class CompiledMeasurements:
    """The part of a `MeasurementModel` that does not depend on the paths."""

    observer: Observer
    tape: int
    rows: ScoreRows
    #: It is compiled only if it is needed.
    argument_tape: Tape

    @staticmethod
    def of_all(problem: Problem, constants: Constants) -> list["CompiledMeasurements"]:
        return [
            CompiledMeasurements(
                observer,
                compile_tape(_trace(constants, observer)) if observer.measurements else 0,
                rows,
                _trace_arguments(constants, observer),
            )
            for observer, rows in zip(
                problem.observers, frame_scores(problem).observers, strict=True
            )
        ]

    def allocate(
        self,
        paths: Paths,
        outcome: Outcome,
        states: int,
        readout: Readout | None,
        laid_out: bool = False,
    ) -> MeasurementModel:
        """With room for so many states, for which it may be `laid_out` at once."""
        names = [x.name for x in self.observer.measurements]
        axes = len(self.observer.hidden)
        frames = paths.frames
        scores = outcome.of_frames.get("scores", np.zeros((0, 0, 0)))
        return MeasurementModel(
            tape=self.tape,
            axes=axes,
            rows=aligned_zeros((STATES + axes + 3 * len(names)) * (states + BLOCK) if names else 0),
            padded=-(-states // BLOCK) * BLOCK * laid_out,
            controls=np.zeros(1 + 2 * len(names)),
            values=np.ascontiguousarray(frames.values) if frames else np.zeros((0, 0, 0)),
            columns=np.array([frames.names.index(x) for x in names] if frames else [], np.int64),
            sets=self.rows.sets,
            **{
                name: scores[(rows := getattr(self.rows, name)).start : rows.stop]
                for name in ("densities", "means", "variances")
            },  # type: ignore[arg-type]
            predicting=bool(readout),
            argument_tape=compile_tape(self.argument_tape)
            if names and readout and readout.tails
            else 0,
            tails_address=tails.ADDRESS,
            question=np.zeros(tails.QUESTION_LENGTH),
            laws=np.array(
                [tails.law_number(x.noise) for x in self.observer.measurements], np.int64
            ),
            samples=paths.samples.astype(float),
        )


def with_scores(outcome: Outcome, problem: Problem, paths: Paths) -> Outcome:
    """An outcome, with room for what measurement models report."""
    if paths.frames:
        outcome.of_frames["scores"] = np.zeros(
            (frame_scores(problem).rows, *paths.frames.times.shape)
        )
    return outcome


def _arguments(tape: Tape, constants: Constants, observer: Observer) -> Iterator[list[Any]]:
    """Those of each measurement, in the states of the rows."""
    known: dict[Any, Any] = constants.current_counts(tape) | {TIME: tape.control(0)}
    known |= {name: tape.load(STATES + i) for i, name in enumerate(observer.hidden)}
    for each in observer.measurements:
        yield [tape.lift(constants.trace(tape, x, known)) for x in each.arguments]


def _trace_arguments(constants: Constants, observer: Observer) -> Tape:
    tape = Tape(streaming=True)
    for i, arguments in enumerate(
        _arguments(tape, constants, observer) if observer.measurements else ()
    ):
        for row, argument in enumerate(arguments, STATES + len(observer.hidden) + 3 * i):
            tape.store(row, argument)
    return tape


def _trace(constants: Constants, observer: Observer) -> Tape:
    """Fill in each measurement's rows. Where its arguments are invalid, its density is NaN."""
    tape = Tape(streaming=True)
    for i, arguments in enumerate(_arguments(tape, constants, observer)):
        noise = observer.measurements[i].noise
        first = STATES + len(observer.hidden) + 3 * i
        density = noise.log_density(lanes, *map(tape.control, (1 + 2 * i, 2 + 2 * i)), *arguments)
        tape.store(
            first + LOG_DENSITY, lanes.where(noise.valid(lanes, *arguments), density, math.nan)
        )
        for row, moment in zip((MEAN, VARIANCE), noise.moments(lanes, *arguments), strict=True):
            tape.store(first + row, moment)
    return tape


@view
def measurement_row(measurement_model: MeasurementModel, number: int) -> np.ndarray:
    """One of the rows."""
    return measurement_model.rows[
        number * measurement_model.padded : (number + 1) * measurement_model.padded
    ]


@view
def reading(measurement_model: MeasurementModel, measurement: int, kind: int) -> np.ndarray:
    """One of a measurement's rows."""
    number = STATES + measurement_model.axes + 3 * measurement + kind
    return measurement_model.rows[
        number * measurement_model.padded : (number + 1) * measurement_model.padded
    ]


@inlined
def is_due(measurement_model: MeasurementModel, measurement: int) -> bool:
    """Whether a measurement has a value at the stop that the measurement model is at."""
    return not np.isnan(measurement_model.controls[1 + 2 * measurement])


@helper
def go_to(measurement_model: MeasurementModel, position: int, stop: int, time: float) -> bool:
    """Take up a sample's values at a stop. False if there is nothing to do there."""
    wanted = measurement_model.predicting and len(measurement_model.columns) > 0
    for i in range(len(measurement_model.columns)):
        value = measurement_model.values[position, stop, measurement_model.columns[i]]
        measurement_model.controls[0] = time
        measurement_model.controls[1 + 2 * i] = value
        measurement_model.controls[2 + 2 * i] = (
            math.lgamma(value + 1.0) if value == np.floor(value) else 0.0
        )
        wanted |= is_due(measurement_model, i)
    return wanted


@helper
def go_to_output(measurement_model: MeasurementModel, batch: Batch, lane: int) -> bool:
    """The same at the output that is due in a lane, whose counts and levels the tape is to read."""
    if not len(measurement_model.columns):
        return False
    for i in range(len(batch.counts)):
        batch.constants[CURRENT_COUNTS + i] = batch.counts[i, lane]
    if len(batch.interval):
        for i in range(len(batch.clock.levels)):
            batch.constants[CURRENT_COUNTS + len(batch.counts) + i] = batch.clock.levels[i, lane]
    return go_to(
        measurement_model, batch.position[lane], batch.output[lane], batch.next_output[lane]
    )


@inlined
def make_room(measurement_model: MeasurementModel, states: int) -> None:
    """Lay the rows out for so many states."""
    measurement_model.padded = (states + BLOCK - 1) // BLOCK * BLOCK


@inlined
def read_states(measurement_model: MeasurementModel, constants: np.ndarray) -> None:
    """Fill in the measurements' rows for the states."""
    call(
        measurement_model.tape,
        measurement_model.rows,
        measurement_model.controls,
        constants,
        measurement_model.padded,
    )


@helper
def find_tails(
    measurement_model: MeasurementModel,
    constants: np.ndarray,
    count: int,
    measurement: int,
    position: int,
) -> None:
    """Leave in `question` the tails of a value that is due, under the first so many weights."""
    call(
        measurement_model.argument_tape,
        measurement_model.rows,
        measurement_model.controls,
        constants,
        measurement_model.padded,
    )
    question = measurement_model.question
    question[tails.LAW] = measurement_model.laws[measurement]
    question[tails.VALUE] = measurement_model.controls[1 + 2 * measurement]
    question[tails.SAMPLE] = measurement_model.samples[position]
    question[tails.TIME] = measurement_model.controls[0]
    question[tails.MEASUREMENT] = measurement
    question[tails.FIRST_ROW] = STATES + measurement_model.axes + 3 * measurement
    question[tails.ROW_LENGTH] = measurement_model.padded
    question[tails.BELOW] = question[tails.ABOVE] = np.nan
    call(measurement_model.tails_address, measurement_model.rows, question, constants, count)


@helper
def _predict(measurement_model: MeasurementModel, count: int, position: int, stop: int) -> bool:
    """Report each measurement's mean and variance. False if it is undefined on too much weight."""
    weights = measurement_row(measurement_model, WEIGHT)
    invalid = 0.0
    for i in range(len(measurement_model.columns)):
        logs = reading(measurement_model, i, LOG_DENSITY)
        means = reading(measurement_model, i, MEAN)
        variances = reading(measurement_model, i, VARIANCE)
        due = is_due(measurement_model, i)
        first = 0.0
        second = 0.0
        centre = np.nan
        for s in range(count):
            if due and np.isnan(logs[s]):
                invalid = invalid + weights[s]
                logs[s] = -np.inf
            elif weights[s] > 0.0:
                centre = means[s] if np.isnan(centre) else centre
                first += weights[s] * (means[s] - centre)
                second += weights[s] * (variances[s] + (means[s] - centre) ** 2)
        measurement_model.means[i, position, stop] = centre + first
        measurement_model.variances[i, position, stop] = max(second - first * first, 0.0)
    return invalid <= NEGLIGIBLE


@helper
def _predictive_density(measurement_model: MeasurementModel, count: int, chosen: int) -> float:
    """log L for one set, with g/L left in `FACTOR`. It is finite however far out the value lies."""
    weights = measurement_row(measurement_model, WEIGHT)
    factors = measurement_row(measurement_model, FACTOR)
    max_log = -np.inf
    total = 0.0
    any_due = False
    for s in range(count):
        factors[s] = 0.0
    for i in range(len(measurement_model.columns)):
        if measurement_model.sets[chosen, i] and is_due(measurement_model, i):
            logs = reading(measurement_model, i, LOG_DENSITY)
            any_due = True
            for s in range(count):
                factors[s] += logs[s]
    for s in range(count):
        max_log = max(max_log, factors[s] if weights[s] > 0.0 else -np.inf)
    if max_log > -np.inf:
        for s in range(count):
            factors[s] = np.exp(factors[s] - max_log) if weights[s] > 0.0 else 0.0
            total += weights[s] * factors[s]
    for s in range(count):
        factors[s] *= 1.0 / total
    return max_log + np.log(total) if any_due else 0.0


@helper
def weigh_frame(
    measurement_model: MeasurementModel, constants: np.ndarray, count: int, position: int, stop: int
) -> int:
    """Score a stop, and condition the first so many weights on it. They sum to 1."""
    read_states(measurement_model, constants)
    if not _predict(measurement_model, count, position, stop):
        return status.INVALID_MEASUREMENT
    for chosen in range(len(measurement_model.sets)):
        measurement_model.densities[chosen, position, stop] = _predictive_density(
            measurement_model, count, chosen
        )
        if not np.isfinite(measurement_model.densities[chosen, position, stop]):
            return status.FILTER_LOST
    if measurement_model.argument_tape:
        for i in range(len(measurement_model.columns)):
            if is_due(measurement_model, i):
                find_tails(measurement_model, constants, count, i, position)
                measurement_model.means[i, position, stop] = measurement_model.question[tails.BELOW]
                measurement_model.variances[i, position, stop] = measurement_model.question[
                    tails.ABOVE
                ]
    weights = measurement_row(measurement_model, WEIGHT)
    factors = measurement_row(measurement_model, FACTOR)
    for s in range(count):
        weights[s] *= factors[s]
    return status.OK
