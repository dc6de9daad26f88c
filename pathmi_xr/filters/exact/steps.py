"""What time and a seen firing do to one exact filter.

Between seen firings the equation is linear, d rho/dt = Q rho. The Taylor series of exp((Q + c) t)
has a known remainder, and its terms give each channel's marginal propensity at any time inside the
step. For a long step, c is the fastest outflow F in the window, so that no term is negative. For a
short one it is the mean outflow, which takes a third fewer terms.
"""

import numpy as np

from ...compiler.cache import helper
from ...compiler.emit import call
from ...compiler.tape import STOP
from ..following import (
    DIRECTION,
    FIRST,
    INFORMATIVE,
    LAST,
    NONE,
)
from . import window as w
from .window import Window, row

#: The longest step, in units of 1/F. It keeps the series short and the quadrature exact.
REACH = 24.0
#: Below this, terms of both signs cannot cancel enough to matter.
_SHORT = 7.0
TERMS, NODES = 200, 16
#: What `propagate` finds.
DONE, TOO_LONG, NO_ROOM = range(3)


@helper
def _sum_series(
    window: Window, constants: np.ndarray, step: float, remainder: float, means: bool
) -> int:
    """Leave exp((Q + c) step) applied to the mass in RESULT. Returns the number of terms."""
    controls, plan, padded, series = (
        window.controls,
        window.plan,
        window.notes[w.PADDED],
        window.series,
    )
    first = w.AXES + 4 * len(plan.hidden)
    source, total, previous, enough = w.MASS * padded, 1.0, 1.0, False
    for k in range(plan.unseen):
        offset = 0
        for axis in range(len(plan.hidden)):
            offset += plan.shifts[k, axis] * window.box[w.STRIDE, axis]
        # A longer offset belongs to a reaction that cannot fire anywhere in the window.
        controls[first + k] = source - (offset if abs(offset) < padded else 0)
    reach = max(controls[w.CENTRE], 2 * controls[w.FASTEST] - controls[w.CENTRE]) * step
    for n in range(TERMS):
        destination = (w.TERM + n % 2) * padded
        controls[w.SOURCE], controls[w.DESTINATION] = source, destination
        controls[w.FACTOR], controls[w.PARTNER] = step / (n + 1), w.RESULT * padded if n else source
        call(window.term, window.cells, controls, constants, padded)
        for k in range(plan.unseen):
            controls[first + k] += destination - source
        if means:
            series[0, n] = previous
            for c in range(len(plan.channels)):
                series[1 + c, n] = 0.0
                for k in range(plan.channels[c, FIRST], plan.channels[c, LAST]):
                    series[1 + c, n] += controls[first + k]
        source, previous = destination, controls[w.TOTAL]
        total += previous
        # Each later term is at most reach/(n + 2) of the one before.
        # The means lag one term behind, so they take one more.
        was_enough, excess = enough, n + 2 - reach
        enough = excess > 0 and controls[w.NORM] * reach <= remainder * total * excess
        if (was_enough if means else enough) or constants[STOP]:
            return n + 1
    return TERMS


@helper
def propagate(
    window: Window, constants: np.ndarray, nodes: np.ndarray, step: float, allowed: float
) -> int:
    """Compute a step, growing the window until it leaks no more than is `allowed`."""
    controls = window.controls
    means, typical = len(window.series) > 0, controls[w.TYPICAL]
    while True:
        w.refresh(window, constants)
        if controls[w.FASTEST] * step > 2 * REACH:
            return TOO_LONG
        short = controls[w.FASTEST] * step < _SHORT
        controls[w.CENTRE] = min(typical if short else np.inf, controls[w.FASTEST])
        terms = _sum_series(window, constants, step, 0.3 * allowed, means)
        window.notes[w.UPDATES] += terms * window.notes[w.CELLS] * len(window.plan.shifts)
        w.measure(window, constants, np.int64(w.RESULT), np.int64(w.INSIDE))
        if controls[w.OUTSIDE] <= 0.7 * allowed * controls[w.TOTAL] or constants[STOP]:
            break
        if not w.grow(window, 0.7 * allowed * controls[w.TOTAL]):
            return NO_ROOM
    for i in range(len(window.series)):
        values = window.at_nodes[i]
        for node in range(NODES):
            values[node] = 0.0
        for n in range(terms - 1, -1, -1):
            coefficient = window.series[i, n]
            for node in range(NODES):
                values[node] = values[node] * nodes[node] + coefficient
        for node in range(NODES if i else 0):
            values[node] /= window.at_nodes[0, node]
    return DONE


@helper
def renormalize(window: Window, constants: np.ndarray) -> float:
    """Scale the mass to 1 after a move, and return what it was."""
    w.refresh(window, constants)
    w.measure(window, constants, np.int64(w.MASS), np.int64(w.INSIDE))
    return w.accept(window, constants)


@helper
def fire(window: Window, constants: np.ndarray, channel: int) -> float:
    """Update a filter for a firing. Returns the channel's marginal propensity, or -1 if no room."""
    plan, box = window.plan, window.box
    first, last = plan.channels[channel, FIRST], plan.channels[channel, LAST]
    rated = plan.channels[channel, INFORMATIVE] or plan.channels[channel, DIRECTION] != NONE
    w.refresh(window, constants)
    moves = False
    for axis in range(len(plan.hidden)):
        least = most = plan.shifts[first, axis]
        for k in range(first, last):
            least, most = min(least, plan.shifts[k, axis]), max(most, plan.shifts[k, axis])
        box[w.WANT_LOW, axis] = box[w.LOW, axis] + least
        box[w.WANT_HIGH, axis] = box[w.HIGH, axis] + most
        moves = moves or least != 0 or most != 0
    if not rated:
        # Its rate is not tabulated and does not matter: any constant gives the shift.
        last, ones = first + 1, row(window, w.RATES + first)
        for cell in range(len(ones)):
            ones[cell] = 1.0
    if moves:
        return renormalize(window, constants) if w.move(window, first, last) else -1.0
    rates = w.RATES + first
    for k in range(first + 1, last):
        summed, so_far, added = row(window, w.RESULT), row(window, rates), row(window, w.RATES + k)
        for cell in range(len(summed)):
            summed[cell] = so_far[cell] + added[cell]
        rates = w.RESULT
    w.measure(window, constants, np.int64(w.MASS), rates)
    return w.accept(window, constants)
