"""The update of a closure's belief at a frame.

A belief is a weight, a mean m and a covariance S for each state of its grid, which may have only
one. Within a state, a measurement reads the closed species along one direction, u = g'h. The
moments of u are conditioned on the value, and all others follow by regression on u:

    m += k (mean of u after - before),  S += k k' (variance of u after - before),  k = S g/(g'S g)

For a normal density that is linear in the counts, that is the Kalman update. Otherwise, and at low
counts, they come from a quadrature: over a `CountDistribution` if u is a count, or a normal one.
"""

import math

import numpy as np

from ..._jit.cache import helper, inlined
from ..._jit.structs import Integers, RealCube, RealMatrix, Reals, Struct
from ...floats import GUARD
from ...simulation import status
from .. import tails
from ..measurement_model import (
    LOG_DENSITY,
    MEAN,
    STATES,
    VARIANCE,
    WEIGHT,
    MeasurementModel,
    find_tails,
    is_due,
    make_room,
    measurement_row,
    read_states,
    reading,
)
from .count_distribution import CountDistribution, log_mass, match_moments

#: How a measurement reads the closed species: not at all, linearly and with normal noise, through
#: a count, or in any other way.
UNREAD, KALMAN, COUNT, CURVED = range(4)
#: The nodes of a quadrature (empirical).
NODES = 64
#: They are moved until those within so many nats of the maximum are at least half of them, and at
#: neither end (empirical).
_DEPTH = 30.0
#: That takes far fewer moves than this (empirical).
_MOST_MOVES = 60
#: The standard deviations that the nodes first reach either way (derived from `_DEPTH`).
_REACH = 9.0
#: The standard deviations that they reach for a frame's tails (empirical).
_TAIL_REACH = 5.0
#: A state of the grid with less weight than this is left out of those (empirical).
_SLIGHT_WEIGHT = 1e-9
#: A variance below this is none (empirical).
_CERTAIN = 1e-14
#: A measurement must be valid at this share of the weight. Two moments blur the states where it is
#: not (empirical).
_VALID = 0.5


class Conditioner(Struct):
    """One observer's belief, unpacked, and what it takes to update it."""

    measurement_model: MeasurementModel
    count: CountDistribution
    #: The belief's first row in the work matrix, and whether it has weights and raw moments.
    first: int
    weighted: bool
    #: The hidden counts in each state of the grid, and the axis of each closed species.
    grid: RealMatrix
    closed: Integers
    #: Per measurement: how it reads the closed species, and g if that is fixed.
    kinds: Integers
    directions: RealMatrix
    weights: Reals
    means: RealMatrix
    covariances: RealCube
    #: Scratch: the log-density in each state, and g and k.
    logs: Reals
    direction: Reals
    gain: Reals
    #: The mean and variance of u, and those of the measurement, in the state that was last read.
    centre: float = 0.0
    spread: float = 0.0
    predicted: float = 0.0
    noise: float = 0.0
    slope: float = 0.0


@helper
def unpack(conditioner: Conditioner, work: np.ndarray, lane: int) -> None:
    """Take a lane's belief from the work matrix."""
    row = conditioner.first
    size = len(conditioner.closed)
    total = 0.0
    for state in range(len(conditioner.weights)):
        weight = work[row, lane] if conditioner.weighted else 1.0
        weight = 0.0 if weight < GUARD else weight  # its inverse would overflow
        conditioner.weights[state] = weight
        total = total + weight
        row = row + conditioner.weighted
        inverse = 1.0 / weight if weight > 0.0 else 0.0
        mean = conditioner.means[state]
        for i in range(size):
            mean[i] = work[row, lane] * inverse
            row = row + 1
        for i in range(size):
            for j in range(i, size):
                entry = work[row, lane] * inverse - conditioner.weighted * mean[i] * mean[j]
                row = row + 1
                conditioner.covariances[state, i, j] = conditioner.covariances[state, j, i] = entry
    for state in range(len(conditioner.weights)):
        conditioner.weights[state] /= total


@helper
def pack(conditioner: Conditioner, work: np.ndarray, lane: int) -> None:
    """Put it back, with no mean below zero."""
    row = conditioner.first
    size = len(conditioner.closed)
    for state in range(len(conditioner.weights)):
        weight = conditioner.weights[state]
        mean = conditioner.means[state]
        if conditioner.weighted:
            work[row, lane] = weight
            row = row + 1
        for i in range(size):
            mean[i] = max(mean[i], 0.0)
            work[row, lane] = weight * mean[i]
            row = row + 1
        for i in range(size):
            for j in range(i, size):
                entry = (
                    conditioner.covariances[state, i, j] + conditioner.weighted * mean[i] * mean[j]
                )
                work[row, lane] = weight * entry
                row = row + 1


@helper
def _read_line(
    conditioner: Conditioner,
    constants: np.ndarray,
    state: int,
    kind: int,
    start: float,
    stride: float,
    count: int,
) -> None:
    """Read the states that regression gives for some evenly spaced values of u."""
    measurement_model = conditioner.measurement_model
    make_room(measurement_model, count)
    for axis in range(measurement_model.axes):
        counts = measurement_row(measurement_model, STATES + axis)
        for node in range(count):
            counts[node] = conditioner.grid[state, axis]
    for i in range(len(conditioner.closed)):
        counts = measurement_row(measurement_model, STATES + conditioner.closed[i])
        least = 0.0 if kind == CURVED else -np.inf
        for node in range(count):
            shift = conditioner.gain[i] * (start + node * stride - conditioner.centre)
            counts[node] = max(conditioner.means[state, i] + shift, least)
    read_states(measurement_model, constants)


@helper
def _find_direction(
    conditioner: Conditioner, constants: np.ndarray, state: int, measurement: int
) -> None:
    """Set g to the change in the measurement's mean for one more molecule, if it has any."""
    measurement_model = conditioner.measurement_model
    size = len(conditioner.closed)
    length = 0.0
    make_room(measurement_model, size + 1)
    for node in range(size + 1):
        for axis in range(measurement_model.axes):
            measurement_row(measurement_model, STATES + axis)[node] = conditioner.grid[state, axis]
        for i in range(size):
            measurement_row(measurement_model, STATES + conditioner.closed[i])[node] = (
                conditioner.means[state, i] + (i == node)
            )
    read_states(measurement_model, constants)
    means = reading(measurement_model, measurement, MEAN)
    for i in range(size):
        length = max(length, abs(means[i] - means[size]))
    if 0.0 < length < np.inf:
        for i in range(size):
            conditioner.direction[i] = (means[i] - means[size]) / length


@helper
def _linearise(
    conditioner: Conditioner, constants: np.ndarray, state: int, measurement: int
) -> None:
    """Find u and k, and the measurement's moments from one standard deviation either way."""
    size = len(conditioner.closed)
    kind = conditioner.kinds[measurement]
    read = 0
    squares = 0.0
    for i in range(size):
        conditioner.direction[i] = conditioner.directions[measurement, i]
        read += conditioner.direction[i] != 0.0
    if kind != COUNT and read > 1:
        _find_direction(conditioner, constants, state, measurement)
    conditioner.centre = conditioner.spread = 0.0
    for i in range(size):
        conditioner.gain[i] = 0.0
        squares = squares + conditioner.direction[i] ** 2
        for j in range(size):
            conditioner.gain[i] += conditioner.covariances[state, i, j] * conditioner.direction[j]
        conditioner.centre += conditioner.direction[i] * conditioner.means[state, i]
        conditioner.spread += conditioner.direction[i] * conditioner.gain[i]
    if read:
        for i in range(size):
            conditioner.gain[i] = (
                conditioner.gain[i] / conditioner.spread
                if conditioner.spread > _CERTAIN
                else conditioner.direction[i] / squares
            )
    conditioner.spread = max(conditioner.spread, _CERTAIN if read else 0.0)
    sd = np.sqrt(conditioner.spread)
    down = min(sd, max(conditioner.centre, 0.0)) if kind == COUNT else sd
    _read_line(conditioner, constants, state, kind, conditioner.centre - down, (down + sd) / 2, 3)
    means = reading(conditioner.measurement_model, measurement, MEAN)
    variances = reading(conditioner.measurement_model, measurement, VARIANCE)
    share = down / (down + sd) if read else 0.0
    conditioner.slope = (means[2] - means[0]) / (down + sd) if read else 0.0
    conditioner.predicted = means[0] + share * (means[2] - means[0])
    conditioner.noise = variances[0] + share * (variances[2] - variances[0])


@helper
def _regress(conditioner: Conditioner, state: int, mean: float, variance: float) -> None:
    """Give u these moments."""
    for i in range(len(conditioner.closed)):
        conditioner.means[state, i] += conditioner.gain[i] * (mean - conditioner.centre)
        for j in range(len(conditioner.closed)):
            conditioner.covariances[state, i, j] += (
                conditioner.gain[i] * conditioner.gain[j] * (variance - conditioner.spread)
            )


@inlined
def _log_prior(conditioner: Conditioner, kind: int, u: float) -> float:
    if kind == COUNT:
        return log_mass(conditioner.count, u)
    return -0.5 * (
        (u - conditioner.centre) ** 2 / conditioner.spread + np.log(math.tau * conditioner.spread)
    )


@helper
def _integrate(
    conditioner: Conditioner,
    constants: np.ndarray,
    state: int,
    measurement: int,
    low: float,
    high: float,
) -> float:
    """Condition u by a quadrature that begins between two values. Returns the log-density."""
    kind = conditioner.kinds[measurement]
    if kind == COUNT:
        match_moments(conditioner.count, conditioner.centre, conditioner.spread)
    for _ in range(_MOST_MOVES):
        stride = (high - low) / (NODES - 1)
        if kind == COUNT:
            low = max(np.floor(low), 0.0)
            stride = max(np.ceil(stride), 1.0)
        _read_line(conditioner, constants, state, kind, low, stride, NODES)
        logs = reading(conditioner.measurement_model, measurement, LOG_DENSITY)
        terms = measurement_row(conditioner.measurement_model, WEIGHT)
        max_log = -np.inf
        first = NODES
        last = 0
        width = stride * (NODES - 1)
        for node in range(NODES):
            possible = logs[node] > -np.inf
            terms[node] = (
                logs[node] + _log_prior(conditioner, kind, low + node * stride)
                if possible
                else -np.inf
            )
            max_log = max(max_log, terms[node])
        if max_log == -np.inf:
            return -np.inf
        for node in range(NODES):
            if terms[node] > max_log - _DEPTH:
                first = min(first, node)
                last = node
        open_below = first == 0 and (kind != COUNT or low > 0.0)
        open_above = last == NODES - 1
        if open_below or open_above:
            high = low + (1 + open_above) * width
            low = low - open_below * width
        elif 2 * (last - first + 2) < NODES and (kind != COUNT or stride > 1.0):
            high = low + (last + 1) * stride
            low = low + (first - 1) * stride
        else:
            total = mean = square = 0.0
            for node in range(first, last + 1):
                weight = np.exp(terms[node] - max_log)
                total = total + weight
                mean = mean + weight * (node - first)
                square += weight * (node - first) ** 2
            mean = mean / total
            square = square / total
            _regress(
                conditioner,
                state,
                low + (first + mean) * stride,
                (square - mean * mean) * stride**2,
            )
            return max_log + np.log(total * stride)
    return np.nan


@helper
def _condition_state(
    conditioner: Conditioner, constants: np.ndarray, state: int, measurement: int
) -> float:
    """Condition one state's moments. Returns the log-density there, or NaN if it is undefined."""
    _linearise(conditioner, constants, state, measurement)
    kind = conditioner.kinds[measurement]
    logs = reading(conditioner.measurement_model, measurement, LOG_DENSITY)
    if kind == UNREAD or (kind == KALMAN and np.isnan(logs[1])):
        return logs[1]
    if np.isnan(logs[0]) and np.isnan(logs[2]) and not conditioner.noise > 0.0 and kind == CURVED:
        return np.nan
    error = conditioner.measurement_model.controls[1 + 2 * measurement] - conditioner.predicted
    variance = conditioner.noise + conditioner.slope**2 * conditioner.spread
    gain = conditioner.slope * conditioner.spread / variance if variance > 0.0 else 0.0
    mean = conditioner.centre + gain * error
    spread = conditioner.spread * (1.0 - gain * conditioner.slope)
    if kind == KALMAN:
        _regress(conditioner, state, mean, spread)
        return -0.5 * (error * error / variance + np.log(math.tau * variance))
    if not (np.isfinite(mean) and spread >= -_CERTAIN * conditioner.spread):
        mean = conditioner.centre
        spread = conditioner.spread
    reach = max(_REACH * np.sqrt(max(spread, _CERTAIN)), NODES // 2 - 2.0 if kind == COUNT else 0.0)
    return _integrate(conditioner, constants, state, measurement, mean - reach, mean + reach)


@helper
def _condition(conditioner: Conditioner, constants: np.ndarray, measurement: int) -> float:
    """Condition the belief on one measurement. Returns log L, or NaN if that is undefined."""
    max_log = -np.inf
    valid = 0.0
    total = 0.0
    for state in range(len(conditioner.weights)):
        conditioner.logs[state] = -np.inf
        if conditioner.weights[state] > 0.0:
            density = _condition_state(conditioner, constants, state, measurement)
            if not np.isnan(density):
                conditioner.logs[state] = density + np.log(conditioner.weights[state])
                valid += conditioner.weights[state]
        max_log = max(max_log, conditioner.logs[state])
    if max_log > -np.inf:
        for state in range(len(conditioner.weights)):
            total += np.exp(conditioner.logs[state] - max_log)
    if max_log > -np.inf:
        for state in range(len(conditioner.weights)):
            conditioner.weights[state] = np.exp(conditioner.logs[state] - max_log) / total
    return max_log + np.log(total) if valid >= _VALID else np.nan


@helper
def _predict(conditioner: Conditioner, constants: np.ndarray, position: int, stop: int) -> None:
    for i in range(len(conditioner.kinds)):
        first = second = 0.0
        for state in range(len(conditioner.weights)):
            weight = conditioner.weights[state]
            if weight > 0.0:
                _linearise(conditioner, constants, state, i)
                first += weight * conditioner.predicted
                second += weight * (
                    conditioner.predicted**2
                    + conditioner.noise
                    + conditioner.slope**2 * conditioner.spread
                )
        conditioner.measurement_model.means[i, position, stop] = first
        conditioner.measurement_model.variances[i, position, stop] = max(
            second - first * first, 0.0
        )


@helper
def _state_tails(
    conditioner: Conditioner, constants: np.ndarray, state: int, measurement: int, position: int
) -> tuple[float, float]:
    """The probability below a value that is due and that above it, in one state of the grid."""
    _linearise(conditioner, constants, state, measurement)
    measurement_model = conditioner.measurement_model
    kind = conditioner.kinds[measurement]
    if kind == KALMAN:
        error = measurement_model.controls[1 + 2 * measurement] - conditioner.predicted
        score = error / np.sqrt(2 * (conditioner.noise + conditioner.slope**2 * conditioner.spread))
        return math.erfc(-score) / 2, math.erfc(score) / 2
    low = conditioner.centre - _TAIL_REACH * np.sqrt(conditioner.spread)
    stride = 2 * (conditioner.centre - low) / (NODES - 1)
    if kind == COUNT:
        match_moments(conditioner.count, conditioner.centre, conditioner.spread)
        low = max(np.floor(low), 0.0)
        stride = max(np.ceil(stride), 1.0)
    _read_line(conditioner, constants, state, kind, low, stride, NODES)
    weights = measurement_row(measurement_model, WEIGHT)
    for node in range(NODES):
        weights[node] = (
            1.0 if kind == UNREAD else np.exp(_log_prior(conditioner, kind, low + node * stride))
        )
    find_tails(measurement_model, constants, NODES, measurement, position)
    return measurement_model.question[tails.BELOW], measurement_model.question[tails.ABOVE]


@helper
def _predict_tails(
    conditioner: Conditioner, constants: np.ndarray, position: int, stop: int
) -> None:
    for i in range(len(conditioner.kinds)):
        below = above = total = 0.0
        if is_due(conditioner.measurement_model, i):
            for state in range(len(conditioner.weights)):
                weight = conditioner.weights[state]
                if weight > _SLIGHT_WEIGHT:
                    lower, upper = _state_tails(conditioner, constants, state, i, position)
                    if not np.isnan(lower):
                        below += weight * lower
                        above += weight * upper
                        total += weight
        conditioner.measurement_model.means[i, position, stop] = below / total
        conditioner.measurement_model.variances[i, position, stop] = above / total


@helper
def update_measurement(
    conditioner: Conditioner,
    constants: np.ndarray,
    work: np.ndarray,
    lane: int,
    position: int,
    stop: int,
) -> int:
    """Score the present stop, and condition a lane's belief. Returns a status."""
    measurement_model = conditioner.measurement_model
    changed = False
    for chosen in range(len(measurement_model.sets)):
        unpack(conditioner, work, lane)
        if not chosen and measurement_model.argument_tape:
            _predict_tails(conditioner, constants, position, stop)
        elif not chosen and measurement_model.predicting:
            _predict(conditioner, constants, position, stop)
        total = 0.0
        for i in range(len(conditioner.kinds)):
            if (
                measurement_model.sets[chosen, i]
                and is_due(measurement_model, i)
                and np.isfinite(total)
            ):
                total = total + _condition(conditioner, constants, i)
                changed = True
        measurement_model.densities[chosen, position, stop] = total
        if not np.isfinite(total):
            return status.INVALID_MEASUREMENT if np.isnan(total) else status.FILTER_LOST
    if changed:
        pack(conditioner, work, lane)
    return status.OK
