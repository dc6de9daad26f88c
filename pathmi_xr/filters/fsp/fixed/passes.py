"""The forward and the backward pass over a cell's steps.

Forwards, p is the filter's distribution. Backwards, b(h) is in proportion to the probability of all
that is seen later, given the hidden state h. It takes the transpose of each of p's linear maps, and
the smoother's distribution is p b, normalised.
"""

import numpy as np

from ...._jit.cache import helper, inlined, kernel
from ...._jit.structs import Codes, IntegerMatrix, Integers, RealCube, RealMatrix, Reals, Struct
from ...._jit.tape import STOP
from ....estimators.observer_tables import NONE
from ....simulation import status
from ....simulation.constants import CURRENT_COUNTS
from ...measurement_model import (
    FACTOR,
    WEIGHT,
    MeasurementModel,
    go_to,
    measurement_row,
    weigh_frame,
)
from ..steps import REACH

#: A probability below this is dropped, which keeps it out of slow subnormal numbers (derived).
_FLUSHED = 1e-280


class Chain(Struct):
    """Some cells' `Steps` on a `Space`, at one point."""

    constants: Reals
    #: Over (context, row, state), and each row's target state. The rows are the `unseen` reactions,
    #: and then those of each jump from `first` to `last`.
    rates: RealCube
    targets: IntegerMatrix
    unseen: int
    first: Integers
    last: Integers
    #: Per context: the total rate out of each state, and the largest of those.
    outflows: RealMatrix
    fastest: Reals
    #: The share of its sum at which a series ends.
    remainder: float
    #: For steps that many share, exp(Q t) and its transpose over (propagator, state, place in the
    #: state's block), and the probability that leaves the space. Then the blocks' first states.
    propagators: RealCube
    transposes: RealCube
    leaks: RealMatrix
    blocks: Integers

    # The fields of `Steps`, and each step's propagator or NONE.
    lengths: RealMatrix
    contexts: IntegerMatrix
    jumps: IntegerMatrix
    stops: IntegerMatrix
    times: RealMatrix
    counts: Integers
    current: RealMatrix
    shared: IntegerMatrix
    #: The distributions at time 0, and which of them each cell has.
    starts: RealMatrix
    start_of: Integers

    #: The measurement model holds one state for each class of those that the measurements cannot
    #: tell apart.
    measurement_model: MeasurementModel
    classes: Integers
    class_count: int
    #: The states from which a reaction leaves the space.
    edge: Integers

    #: Over (cell, stop): the log-likelihood of the firings and silences so far.
    likelihoods: RealMatrix
    #: Per cell. `lost` sums the probability that left the space, or lay on its edge after a frame.
    status: Codes
    reached: Integers
    lost: Reals
    #: Over (cell of a group, stop, state or class), if they are wanted: p, the smoother's
    #: distribution, and the factors of a frame.
    filtered: RealCube
    smoothed: RealCube
    factors: RealCube
    #: The vector that is carried along, and scratch. Each has room for a block past the states.
    vector: Reals
    other: Reals
    term: Reals
    following: Reals


@inlined
def _fill(vector: np.ndarray, value: float) -> None:
    for s in range(len(vector)):
        vector[s] = value


@helper
def _take(chain: Chain, size: int) -> float:
    """Make `other` the vector, scaled to sum to 1. Returns what it summed to."""
    vector = chain.vector
    other = chain.other
    a = b = c = d = 0.0
    other[size] = other[size + 1] = other[size + 2] = 0.0
    for s in range(0, size, 4):
        i = np.uint64(s)
        a = a + other[i]
        b = b + other[i + np.uint64(1)]
        c = c + other[i + np.uint64(2)]
        d = d + other[i + np.uint64(3)]
    total = (a + b) + (c + d)
    for s in range(size):
        # Flushing keeps the arithmetic out of slow subnormal numbers.
        vector[s] = other[s] * (1.0 / total) if other[s] > _FLUSHED * total else 0.0
    return total


@helper
def _add_moves(
    chain: Chain,
    context: int,
    first: int,
    last: int,
    source: np.ndarray,
    sink: np.ndarray,
    backward: bool,
) -> None:
    """Add what some rows carry from one vector to another. The place past the states is outside."""
    size = chain.targets.shape[1]
    source[size] = 0.0
    for k in range(first, last):
        rates = chain.rates[context, k]
        targets = chain.targets[k]
        if backward:
            for s in range(size):
                sink[s] += rates[s] * source[np.uint64(targets[s])]
        else:
            for s in range(size):
                sink[np.uint64(targets[s])] += rates[s] * source[s]


@helper
def _multiply(chain: Chain, matrix: np.ndarray) -> None:
    """Leave the vector times a matrix of blocks in `other`."""
    vector = chain.vector
    _fill(chain.other, 0.0)
    for block in range(len(chain.blocks) - 1):
        first = chain.blocks[block]
        last = chain.blocks[block + 1]
        out = chain.other[first : first + matrix.shape[1]]
        rest = last - (last - first) % 4
        for s in range(first, rest, 4):
            a = vector[s]
            b = vector[s + 1]
            c = vector[s + 2]
            d = vector[s + 3]
            u = matrix[s]
            v = matrix[s + 1]
            w = matrix[s + 2]
            x = matrix[s + 3]
            for j in range(len(out)):
                out[j] += (a * u[j] + b * v[j]) + (c * w[j] + d * x[j])
        for s in range(rest, last):
            a = vector[s]
            u = matrix[s]
            for j in range(len(out)):
                out[j] += a * u[j]


@helper
def _uniformize(chain: Chain, context: int, length: float, backward: bool) -> float:
    """Leave exp((Q + F) t) applied to the vector in `other`. Returns about what left the space."""
    size = chain.targets.shape[1]
    fastest = chain.fastest[context]
    outflow = chain.outflows[context]
    term = chain.term
    following = chain.following
    other = chain.other
    total = 1.0
    left = 0.0
    n = 0
    for s in range(size):
        term[s] = other[s] = chain.vector[s]
    while True:
        for s in range(size):
            following[s] = (fastest - outflow[s]) * term[s]
        following[size] = 0.0
        n = n + 1
        norm = 0.0
        _add_moves(chain, context, 0, chain.unseen, term, following, backward)
        for s in range(size):
            term[s] = following[s] * (length / n)
            other[s] = other[s] + term[s]
            norm = norm + abs(term[s])
        total = total + norm
        left = left + abs(following[size]) * (length / n)
        if not (n < fastest * length or norm > chain.remainder * total):
            # What left would have stayed in all the later terms, of which there are about n.
            return n * left


@helper
def _propagate(chain: Chain, cell: int, step: int, backward: bool) -> float:
    """Let a step's time pass. Returns the logarithm of the probability that nothing is seen."""
    size = chain.targets.shape[1]
    shared = chain.shared[cell, step]
    if shared != NONE:
        leaks = chain.leaks[shared]
        left = 0.0
        for s in range(0 if backward else size):
            left += leaks[s] * chain.vector[s]
        _multiply(chain, chain.transposes[shared] if backward else chain.propagators[shared])
        total = _take(chain, size)
        chain.lost[cell] += left / (left + total)
        return np.log(total)
    context = chain.contexts[cell, step]
    length = chain.lengths[cell, step]
    logarithm = 0.0
    parts = int(chain.fastest[context] * length / REACH) + 1
    for _ in range(parts):
        left = _uniformize(chain, context, length / parts, backward)
        total = _take(chain, size)
        chain.lost[cell] += 0.0 if backward else left / (left + total)
        logarithm += np.log(total) - chain.fastest[context] * length / parts
        if chain.constants[STOP]:
            break
    return logarithm


@helper
def _jump(chain: Chain, cell: int, step: int, backward: bool) -> float:
    """Take a step's jump. Returns its marginal propensity, which is 1 for a reset."""
    jump = chain.jumps[cell, step]
    size = chain.targets.shape[1]
    _fill(chain.other, 0.0)
    _add_moves(
        chain,
        chain.contexts[cell, step],
        chain.first[jump],
        chain.last[jump],
        chain.vector,
        chain.other,
        backward,
    )
    left = chain.other[size]
    total = _take(chain, size)
    chain.lost[cell] += left / (left + total) if left > 0.0 else 0.0
    return total


@helper
def _measure(chain: Chain, cell: int, step: int, member: int) -> int:
    """Condition the vector on any frames at a step's stop. Returns a status."""
    measurement_model = chain.measurement_model
    stop = chain.stops[cell, step]
    vector = chain.vector
    classes = chain.classes
    if not go_to(measurement_model, cell, stop, chain.times[cell, step]):
        return status.OK
    for i in range(chain.current.shape[1]):
        chain.constants[CURRENT_COUNTS + i] = chain.current[chain.contexts[cell, step], i]
    weights = measurement_row(measurement_model, WEIGHT)
    factors = measurement_row(measurement_model, FACTOR)
    _fill(weights, 0.0)
    for s in range(len(classes)):
        weights[np.uint64(classes[s])] += vector[s]
    code = weigh_frame(measurement_model, chain.constants, chain.class_count, cell, stop)
    for s in range(len(classes)):
        vector[s] *= factors[np.uint64(classes[s])]
    if len(chain.factors):
        for i in range(chain.class_count):
            chain.factors[member, stop, i] = factors[i]
    return code


@helper
def _forward(chain: Chain, cell: int, member: int) -> int:
    size = chain.targets.shape[1]
    vector = chain.vector
    for s in range(size):
        chain.other[s] = chain.starts[chain.start_of[cell], s]
    total = _take(chain, size)
    chain.reached[cell] = 0
    chain.lost[cell] = max(1.0 - total, 0.0)
    likelihood = np.log(total)
    for step in range(chain.counts[cell]):
        if chain.lengths[cell, step] > 0.0:
            likelihood += _propagate(chain, cell, step, False)
        if chain.jumps[cell, step] != NONE:
            likelihood += np.log(_jump(chain, cell, step, False))
        if not np.isfinite(likelihood) or chain.constants[STOP]:
            return status.FILTER_LOST
        stop = chain.stops[cell, step]
        if stop != NONE:
            code = _measure(chain, cell, step, member)
            if code != status.OK:
                return code
            chain.likelihoods[cell, stop] = likelihood
            chain.reached[cell] = stop + 1
            for s in chain.edge:
                chain.lost[cell] += vector[s]
            kept = chain.filtered[member, stop] if len(chain.filtered) else vector[:0]
            for s in range(len(kept)):
                kept[s] = vector[s]
    return status.OK


@helper
def _backward(chain: Chain, cell: int, member: int) -> None:
    size = chain.targets.shape[1]
    vector = chain.vector
    _fill(vector, 1.0)
    for step in range(chain.counts[cell] - 1, -1, -1):
        stop = chain.stops[cell, step]
        if stop != NONE:
            filtered = chain.filtered[member, stop]
            smoothed = chain.smoothed[member, stop]
            for s in range(size):
                smoothed[s] = filtered[s] * vector[s]
                chain.other[s] = vector[s] if filtered[s] > 0.0 else 0.0
            for s in range(len(chain.classes)):
                chain.other[s] *= chain.factors[member, stop, np.uint64(chain.classes[s])]
            _take(chain, size)
        if chain.jumps[cell, step] != NONE:
            _jump(chain, cell, step, True)
        if chain.lengths[cell, step] > 0.0:
            _propagate(chain, cell, step, True)


@kernel
def run_cells(chain: Chain, first: int, last: int) -> None:
    """Filter a group of cells, and leave p b in `smoothed` if that has room."""
    for cell in range(first, last):
        chain.status[cell] = _forward(chain, cell, cell - first)
        if len(chain.smoothed) and chain.status[cell] == status.OK:
            _backward(chain, cell, cell - first)
