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
from ..meter import (
    LOG_DENSITY,
    MEAN,
    STATES,
    VARIANCE,
    WEIGHT,
    Meter,
    find_tails,
    is_due,
    make_room,
    meter_row,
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

    meter: Meter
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
def unpack(own: Conditioner, work: np.ndarray, lane: int) -> None:
    """Take a lane's belief from the work matrix."""
    row = own.first
    size = len(own.closed)
    total = 0.0
    for state in range(len(own.weights)):
        weight = work[row, lane] if own.weighted else 1.0
        weight = 0.0 if weight < GUARD else weight  # its inverse would overflow
        own.weights[state] = weight
        total = total + weight
        row = row + own.weighted
        inverse = 1.0 / weight if weight > 0.0 else 0.0
        mean = own.means[state]
        for i in range(size):
            mean[i] = work[row, lane] * inverse
            row = row + 1
        for i in range(size):
            for j in range(i, size):
                entry = work[row, lane] * inverse - own.weighted * mean[i] * mean[j]
                row = row + 1
                own.covariances[state, i, j] = own.covariances[state, j, i] = entry
    for state in range(len(own.weights)):
        own.weights[state] /= total


@helper
def pack(own: Conditioner, work: np.ndarray, lane: int) -> None:
    """Put it back, with no mean below zero."""
    row = own.first
    size = len(own.closed)
    for state in range(len(own.weights)):
        weight = own.weights[state]
        mean = own.means[state]
        if own.weighted:
            work[row, lane] = weight
            row = row + 1
        for i in range(size):
            mean[i] = max(mean[i], 0.0)
            work[row, lane] = weight * mean[i]
            row = row + 1
        for i in range(size):
            for j in range(i, size):
                entry = own.covariances[state, i, j] + own.weighted * mean[i] * mean[j]
                work[row, lane] = weight * entry
                row = row + 1


@helper
def _read_line(
    own: Conditioner,
    constants: np.ndarray,
    state: int,
    kind: int,
    start: float,
    stride: float,
    count: int,
) -> None:
    """Read the states that regression gives for some evenly spaced values of u."""
    meter = own.meter
    make_room(meter, count)
    for axis in range(meter.axes):
        counts = meter_row(meter, STATES + axis)
        for node in range(count):
            counts[node] = own.grid[state, axis]
    for i in range(len(own.closed)):
        counts = meter_row(meter, STATES + own.closed[i])
        least = 0.0 if kind == CURVED else -np.inf
        for node in range(count):
            shift = own.gain[i] * (start + node * stride - own.centre)
            counts[node] = max(own.means[state, i] + shift, least)
    read_states(meter, constants)


@helper
def _find_direction(own: Conditioner, constants: np.ndarray, state: int, measurement: int) -> None:
    """Set g to the change in the measurement's mean for one more molecule, if it has any."""
    meter = own.meter
    size = len(own.closed)
    length = 0.0
    make_room(meter, size + 1)
    for node in range(size + 1):
        for axis in range(meter.axes):
            meter_row(meter, STATES + axis)[node] = own.grid[state, axis]
        for i in range(size):
            meter_row(meter, STATES + own.closed[i])[node] = own.means[state, i] + (i == node)
    read_states(meter, constants)
    means = reading(meter, measurement, MEAN)
    for i in range(size):
        length = max(length, abs(means[i] - means[size]))
    for i in range(size if 0.0 < length < np.inf else 0):
        own.direction[i] = (means[i] - means[size]) / length


@helper
def _linearise(own: Conditioner, constants: np.ndarray, state: int, measurement: int) -> None:
    """Find u and k, and the measurement's moments from one standard deviation either way."""
    size = len(own.closed)
    kind = own.kinds[measurement]
    read = 0
    squares = 0.0
    for i in range(size):
        own.direction[i] = own.directions[measurement, i]
        read += own.direction[i] != 0.0
    if kind != COUNT and read > 1:
        _find_direction(own, constants, state, measurement)
    own.centre = own.spread = 0.0
    for i in range(size):
        own.gain[i] = 0.0
        squares = squares + own.direction[i] ** 2
        for j in range(size):
            own.gain[i] += own.covariances[state, i, j] * own.direction[j]
        own.centre += own.direction[i] * own.means[state, i]
        own.spread += own.direction[i] * own.gain[i]
    for i in range(size if read else 0):
        own.gain[i] = (
            own.gain[i] / own.spread if own.spread > _CERTAIN else own.direction[i] / squares
        )
    own.spread = max(own.spread, _CERTAIN if read else 0.0)
    sd = np.sqrt(own.spread)
    down = min(sd, max(own.centre, 0.0)) if kind == COUNT else sd
    _read_line(own, constants, state, kind, own.centre - down, (down + sd) / 2, 3)
    means = reading(own.meter, measurement, MEAN)
    variances = reading(own.meter, measurement, VARIANCE)
    share = down / (down + sd) if read else 0.0
    own.slope = (means[2] - means[0]) / (down + sd) if read else 0.0
    own.predicted = means[0] + share * (means[2] - means[0])
    own.noise = variances[0] + share * (variances[2] - variances[0])


@helper
def _regress(own: Conditioner, state: int, mean: float, variance: float) -> None:
    """Give u these moments."""
    for i in range(len(own.closed)):
        own.means[state, i] += own.gain[i] * (mean - own.centre)
        for j in range(len(own.closed)):
            own.covariances[state, i, j] += own.gain[i] * own.gain[j] * (variance - own.spread)


@inlined
def _log_prior(own: Conditioner, kind: int, u: float) -> float:
    if kind == COUNT:
        return log_mass(own.count, u)
    return -0.5 * ((u - own.centre) ** 2 / own.spread + np.log(math.tau * own.spread))


@helper
def _integrate(
    own: Conditioner, constants: np.ndarray, state: int, measurement: int, low: float, high: float
) -> float:
    """Condition u by a quadrature that begins between two values. Returns the log-density."""
    kind = own.kinds[measurement]
    if kind == COUNT:
        match_moments(own.count, own.centre, own.spread)
    for _ in range(_MOST_MOVES):
        stride = (high - low) / (NODES - 1)
        if kind == COUNT:
            low = max(np.floor(low), 0.0)
            stride = max(np.ceil(stride), 1.0)
        _read_line(own, constants, state, kind, low, stride, NODES)
        logs = reading(own.meter, measurement, LOG_DENSITY)
        terms = meter_row(own.meter, WEIGHT)
        top = -np.inf
        first = NODES
        last = 0
        width = stride * (NODES - 1)
        for node in range(NODES):
            possible = logs[node] > -np.inf
            terms[node] = (
                logs[node] + _log_prior(own, kind, low + node * stride) if possible else -np.inf
            )
            top = max(top, terms[node])
        if top == -np.inf:
            return -np.inf
        for node in range(NODES):
            if terms[node] > top - _DEPTH:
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
                weight = np.exp(terms[node] - top)
                total = total + weight
                mean = mean + weight * (node - first)
                square += weight * (node - first) ** 2
            mean = mean / total
            square = square / total
            _regress(own, state, low + (first + mean) * stride, (square - mean * mean) * stride**2)
            return top + np.log(total * stride)
    return np.nan


@helper
def _condition_state(
    own: Conditioner, constants: np.ndarray, state: int, measurement: int
) -> float:
    """Condition one state's moments. Returns the log-density there, or NaN if it is undefined."""
    _linearise(own, constants, state, measurement)
    kind = own.kinds[measurement]
    logs = reading(own.meter, measurement, LOG_DENSITY)
    if kind == UNREAD or (kind == KALMAN and np.isnan(logs[1])):
        return logs[1]
    if np.isnan(logs[0]) and np.isnan(logs[2]) and not own.noise > 0.0 and kind == CURVED:
        return np.nan
    error = own.meter.controls[1 + 2 * measurement] - own.predicted
    variance = own.noise + own.slope**2 * own.spread
    gain = own.slope * own.spread / variance if variance > 0.0 else 0.0
    mean = own.centre + gain * error
    spread = own.spread * (1.0 - gain * own.slope)
    if kind == KALMAN:
        _regress(own, state, mean, spread)
        return -0.5 * (error * error / variance + np.log(math.tau * variance))
    if not (np.isfinite(mean) and spread >= -_CERTAIN * own.spread):
        mean = own.centre
        spread = own.spread
    reach = max(_REACH * np.sqrt(max(spread, _CERTAIN)), (NODES // 2 - 2.0) * (kind == COUNT))
    return _integrate(own, constants, state, measurement, mean - reach, mean + reach)


@helper
def _condition(own: Conditioner, constants: np.ndarray, measurement: int) -> float:
    """Condition the belief on one measurement. Returns log L, or NaN if that is undefined."""
    top = -np.inf
    valid = 0.0
    total = 0.0
    for state in range(len(own.weights)):
        own.logs[state] = -np.inf
        if own.weights[state] > 0.0:
            density = _condition_state(own, constants, state, measurement)
            if not np.isnan(density):
                own.logs[state] = density + np.log(own.weights[state])
                valid += own.weights[state]
        top = max(top, own.logs[state])
    for state in range(len(own.weights) if top > -np.inf else 0):
        total += np.exp(own.logs[state] - top)
    for state in range(len(own.weights) if top > -np.inf else 0):
        own.weights[state] = np.exp(own.logs[state] - top) / total
    return top + np.log(total) if valid >= _VALID else np.nan


@helper
def _predict(own: Conditioner, constants: np.ndarray, position: int, stop: int) -> None:
    for i in range(len(own.kinds)):
        first = second = 0.0
        for state in range(len(own.weights)):
            weight = own.weights[state]
            if weight > 0.0:
                _linearise(own, constants, state, i)
                first += weight * own.predicted
                second += weight * (own.predicted**2 + own.noise + own.slope**2 * own.spread)
        own.meter.means[i, position, stop] = first
        own.meter.variances[i, position, stop] = max(second - first * first, 0.0)


@helper
def _state_tails(
    own: Conditioner, constants: np.ndarray, state: int, measurement: int, position: int
) -> tuple[float, float]:
    """The probability below a value that is due and that above it, in one state of the grid."""
    _linearise(own, constants, state, measurement)
    meter = own.meter
    kind = own.kinds[measurement]
    if kind == KALMAN:
        error = meter.controls[1 + 2 * measurement] - own.predicted
        score = error / np.sqrt(2 * (own.noise + own.slope**2 * own.spread))
        return math.erfc(-score) / 2, math.erfc(score) / 2
    low = own.centre - _TAIL_REACH * np.sqrt(own.spread)
    stride = 2 * (own.centre - low) / (NODES - 1)
    if kind == COUNT:
        match_moments(own.count, own.centre, own.spread)
        low = max(np.floor(low), 0.0)
        stride = max(np.ceil(stride), 1.0)
    _read_line(own, constants, state, kind, low, stride, NODES)
    weights = meter_row(meter, WEIGHT)
    for node in range(NODES):
        weights[node] = (
            1.0 if kind == UNREAD else np.exp(_log_prior(own, kind, low + node * stride))
        )
    find_tails(meter, constants, NODES, measurement, position)
    return meter.question[tails.BELOW], meter.question[tails.ABOVE]


@helper
def _predict_tails(own: Conditioner, constants: np.ndarray, position: int, stop: int) -> None:
    for i in range(len(own.kinds)):
        below = above = total = 0.0
        for state in range(len(own.weights) if is_due(own.meter, i) else 0):
            weight = own.weights[state]
            if weight > _SLIGHT_WEIGHT:
                lower, upper = _state_tails(own, constants, state, i, position)
                if not np.isnan(lower):
                    below += weight * lower
                    above += weight * upper
                    total += weight
        own.meter.means[i, position, stop] = below / total
        own.meter.variances[i, position, stop] = above / total


@helper
def update_measurement(
    own: Conditioner, constants: np.ndarray, work: np.ndarray, lane: int, position: int, stop: int
) -> int:
    """Score the stop that the meter is at, and condition a lane's belief. Returns a status."""
    meter = own.meter
    changed = False
    for chosen in range(len(meter.sets)):
        unpack(own, work, lane)
        if not chosen and meter.argument_tape:
            _predict_tails(own, constants, position, stop)
        elif not chosen and meter.predicting:
            _predict(own, constants, position, stop)
        total = 0.0
        for i in range(len(own.kinds)):
            if meter.sets[chosen, i] and is_due(meter, i) and np.isfinite(total):
                total = total + _condition(own, constants, i)
                changed = True
        meter.densities[chosen, position, stop] = total
        if not np.isfinite(total):
            return status.INVALID_MEASUREMENT if np.isnan(total) else status.FILTER_LOST
    if changed:
        pack(own, work, lane)
    return status.OK
