"""Uniformization, and the update for a seen firing, on one window.

Between seen firings the equation is linear, d rho/dt = Q rho. The Taylor series of exp((Q + c) t)
has a known remainder, and its terms give each channel's marginal propensity at any time inside the
step. For a long step, c is the fastest outflow F in the window, so that no term is negative. For a
short one it is near the mean of the seen rates, the pace at which the mass as a whole decays, which
takes far fewer terms. It stays within 1/t of the mean outflow, or they would cancel too much.
"""

import numpy as np

from ..._jit.cache import helper
from ..._jit.emit import call
from ..._jit.tape import STOP
from . import window as w
from .window import Window

#: The longest step, in units of 1/F. It keeps the series short and the quadrature exact
#: (empirical).
REACH = 24.0
#: A step is short if the norm of (Q + c) t is below this (empirical).
_SHORT = 16.0
#: It is done again as a long one if the norms of its terms add up to so many times their sum, since
#: rounding errors grow by that factor (empirical).
_CANCELLING = 6.0
#: The most terms of a series, which is far more than a step of `REACH` needs (derived).
TERMS = 200
#: The part of a step's allowed loss that is for the margins. The rest is for the series' remainder
#: (empirical).
LEAK = 0.7
#: The work of a step, beside that on the states (empirical).
_STEP_WORK = 60.0
#: The same for a term of its series (empirical).
_TERM_WORK = 25.0
#: What `propagate` finds.
DONE, TOO_LONG, NO_ROOM, OVERFLOWED = range(4)
#: The work of one reaction in one state, for one term of a series (empirical).
_UPDATE_WORK = 0.25


@helper
def _sum_series(window: Window, constants: np.ndarray, step: float, remainder: float) -> int:
    """Leave exp((Q + c) step) applied to the mass in RESULT. Returns the number of terms.

    It also leaves the sum of the terms in `total`, that of their norms in `norm`, and a bound on
    the share of the sum that is left out in `remainder`.
    """
    tables = window.tables
    padded = window.padded
    series = window.series
    slots = window.per_row
    source = w.MASS * padded
    result = w.RESULT * padded
    total = 1.0
    norms = 1.0
    enough = False
    means = len(series) > 0
    for k in range(tables.unseen):
        offset = 0
        for axis in range(len(tables.hidden)):
            offset += tables.shifts[k, axis] * window.stride[axis]
        # A longer offset belongs to a reaction that cannot fire anywhere in the window.
        slots[k] = source - (offset if abs(offset) < padded else 0)
    reach = max(window.centre, window.widest - window.centre) * step
    # The most that any one state's term can be, as a share of its own sum.
    share = np.exp(-reach) if window.careful else 0.0
    for n in range(TERMS):
        destination = (w.TERM + n % 2) * padded
        window.source = source
        window.destination = destination
        window.factor = step / (n + 1)
        window.partner = result if n else source
        call(window.term, window.rows, window, constants, padded)
        for k in range(tables.unseen):
            slots[k] += destination - source
        if means:
            # The margins have no rates, so they must not count in the mass that means are over.
            series[0, n] = window.inside
            for c in range(len(tables.first)):
                series[1 + c, n] = 0.0
                for k in range(tables.first[c], tables.last[c]):
                    series[1 + c, n] += slots[k]
            for i in range(len(slots) - len(tables.shifts)):
                series[1 + len(tables.first) + i, n] = slots[len(tables.shifts) + i]
        source = destination
        total = total + window.total
        norms = norms + window.norm
        # Each later term is at most reach/(n + 2) of the one before.
        # The means lag one term behind, so they take one more.
        was_enough = enough
        excess = n + 2 - reach
        share *= reach / (n + 1)
        last = max(window.norm, share * total)
        enough = excess > 0 and last * reach <= remainder * total * excess
        if (was_enough if means else enough) or constants[STOP]:
            break
    window.total = total
    window.norm = norms
    window.remainder = last * reach / (total * excess) if enough else remainder
    return n + 1


@helper
def propagate(window: Window, constants: np.ndarray, nodes: np.ndarray, step: float) -> int:
    """Compute a step, growing the window until it leaks no more than it can afford."""
    typical = window.typical
    allowed = window.allowed
    signed = not window.careful
    rows = len(window.per_row) if len(window.series) else window.tables.unseen + 1
    while True:
        w.refresh(window, constants)
        if window.fastest * step > 2 * REACH:
            return TOO_LONG
        highest = min(typical, window.fastest)
        centre = min(max(window.seen, highest - 1.0 / step, 0.0), highest)
        short = signed and max(centre, window.widest - centre) * step < _SHORT
        window.centre = centre if short else window.fastest
        terms = _sum_series(window, constants, step, (1 - LEAK) * allowed)
        if not window.norm < np.inf:
            return OVERFLOWED
        window.updates += terms * window.used * len(window.tables.shifts)
        window.work += _STEP_WORK + (terms + 2) * (_TERM_WORK + _UPDATE_WORK * window.padded * rows)
        if short and window.norm > _CANCELLING * window.total:
            signed = False
            continue
        w.measure(window, constants, w.RESULT, w.INSIDE)
        if not 0.0 < window.total + window.outside < np.inf:
            return OVERFLOWED
        if window.outside <= (LEAK * allowed + window.credit) * window.total or constants[STOP]:
            break
        if not w.grow(window, constants, LEAK * allowed * window.total):
            return NO_ROOM
    window.decay = window.centre * step - np.log(window.total)
    window.seen = window.decay / step
    values = window.at_nodes
    for i in range(len(window.series)):
        # Eight nodes at a time stay in registers.
        for first in range(0, len(nodes), 8):
            x = nodes[first:]
            y = values[i * len(nodes) + first :]
            a = b = c = d = e = f = g = h = 0.0
            for n in range(terms - 1, -1, -1):
                s = window.series[i, np.uint64(n)]
                a = a * x[0] + s
                b = b * x[1] + s
                c = c * x[2] + s
                d = d * x[3] + s
                e = e * x[4] + s
                f = f * x[5] + s
                g = g * x[6] + s
                h = h * x[7] + s
            y[0] = a
            y[1] = b
            y[2] = c
            y[3] = d
            y[4] = e
            y[5] = f
            y[6] = g
            y[7] = h
        if i:
            for node in range(len(nodes)):
                values[np.uint64(i * len(nodes) + node)] /= values[np.uint64(node)]
    return DONE


@helper
def renormalize(window: Window, constants: np.ndarray) -> float:
    """Scale the mass to 1 after a move, and return what it was."""
    w.refresh(window, constants)
    w.measure(window, constants, w.MASS, w.INSIDE)
    return w.accept(window, constants)


@helper
def measure_rates(window: Window, constants: np.ndarray) -> None:
    """Put each channel's marginal propensity in `rates`."""
    w.refresh(window, constants)
    for c in range(len(window.rates)):
        window.rates[c] = 0.0
        for k in range(window.tables.first[c], window.tables.last[c]):
            window.rates[c] += w.measure(window, constants, w.MASS, w.RATES + k)


@helper
def fire(window: Window, constants: np.ndarray, channel: int) -> float:
    """Update a filter for a firing. Returns the channel's marginal propensity, or -1 if no room."""
    tables = window.tables
    first = tables.first[channel]
    last = tables.last[channel]
    w.refresh(window, constants)
    moves = False
    for axis in range(len(tables.hidden)):
        least = most = tables.shifts[first, axis]
        for k in range(first, last):
            least = min(least, tables.shifts[k, axis])
            most = max(most, tables.shifts[k, axis])
        window.want_low[axis] = window.low[axis] + least
        window.want_high[axis] = window.high[axis] + most
        moves = moves or least != 0 or most != 0
    values = w.plain(window)
    rates = w.RATES + first
    if not tables.rated[channel]:
        # Its rate is not tabulated and does not matter: any constant gives the shift.
        last = first + 1
        for state in range(len(values)):
            values[state] = 1.0
        w.write(window, constants, rates)
    if moves:
        return renormalize(window, constants) if w.move(window, constants, first, last) else -1.0
    if last > first + 1:
        summed = window.spare[: window.used]
        rates = w.RESULT
        for k in range(first, last):
            w.read(window, constants, w.RATES + k)
            for state in range(len(summed)):
                values[state] += summed[state] if k > first else 0.0
                summed[state] = values[state]
        w.write(window, constants, rates)
    w.measure(window, constants, w.MASS, rates)
    return w.accept(window, constants)
