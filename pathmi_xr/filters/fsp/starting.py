"""The exact filter's window at time 0."""

import numpy as np

from ..._jit.cache import helper
from ...estimators.observer_tables import NONE
from ...simulation import status
from ...simulation.batch import Batch
from . import window as w
from .window import Window


@helper
def start_window(window: Window, batch: Batch, negligible: float) -> int:
    """Put the mass on the path's first state, or spread it as the prior does. Returns a status."""
    prior = window.prior
    axes = len(window.counts)
    mass_left = 0.0
    spans = prior.spans[batch.position[0]]
    for axis in range(axes):
        factor = prior.factor_of[axis]
        low = int(batch.counts[window.tables.hidden[axis], 0])
        high = low
        if factor != NONE:
            first = spans[2 * factor]
            last = spans[2 * factor + 1]
            low = 2**60
            high = -1
            for i in range(first, last):
                if prior.weights[i] * (last - first) > negligible:
                    low = min(low, int(prior.states[i, axis]))
                    high = max(high, int(prior.states[i, axis]))
            if high < low:
                return status.FILTER_LOST
        window.want_low[axis] = low
        window.want_high[axis] = high
    window.largest = window.age = window.updates = window.padded = 0
    window.clock = window.lost = window.work = 0.0
    window.typical = window.seen = np.inf
    if not w.lay_out(window):
        return status.GRID_LIMIT
    corner = 0
    mass = w.plain(window)
    for axis in range(axes):
        corner += (window.low[axis] - window.origin[axis]) * window.stride[axis]
    mass[corner] = 1.0
    for factor in range(len(spans) // 2):
        _spread(window, factor, spans[2 * factor], spans[2 * factor + 1])
    for state in range(window.used):
        mass_left += mass[state]
    for state in range(window.used):
        mass[state] /= mass_left
    w.write(window, batch.constants, w.MASS)
    window.lost = max(1.0 - mass_left, 0.0)
    return status.OK


@helper
def _spread(window: Window, factor: int, first: int, last: int) -> None:
    """Share the mass out along a factor's axes, at whose low ends it lies."""
    prior = window.prior
    mass = w.plain(window)
    # Mass only moves to later states, so none is met twice.
    for state in range(window.used - 1, -1, -1):
        held = mass[state]
        mass[state] = 0.0
        for i in range(first, last if held > 0.0 else first):
            target = state
            inside = True
            for axis in range(len(window.counts)):
                if prior.factor_of[axis] == factor:
                    count = int(prior.states[i, axis])
                    inside &= window.low[axis] <= count <= window.high[axis]
                    target += (count - window.low[axis]) * window.stride[axis]
            if inside:
                mass[target] += held * prior.weights[i]
