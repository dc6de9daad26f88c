"""The fixed-lag particle smoother.

A particle at one time is weighed by its descendants at a later one. Far enough back, all descend
from a few, so the lag is the longest that leaves enough of them.
"""

import numpy as np

from ...simulation.request import Outcome
from ..protocol import Task

#: The effective number of ancestors that a lag must leave, over the root of the particles' number.
#: More of them lessen the noise, and fewer the bias of a short lag (empirical).
_ANCESTORS = 1.5


def _smoothed_weights(weights: np.ndarray, ancestors: np.ndarray) -> np.ndarray:
    """Both over (output, particle). The result takes the place of the filter's own weights."""
    size = weights.shape[1]
    smoothed = weights.copy()

    def back(shares: np.ndarray, start: int, end: int) -> np.ndarray:
        for output in range(start, end, -1):
            shares = np.bincount(ancestors[output], shares, size)
        return shares

    anchor = len(weights) - 1
    for output in range(anchor - 1, -1, -1):
        shares = back(smoothed[output + 1], output + 1, output)
        while anchor > output + 1 and _ANCESTORS * size**0.5 * (shares * shares).sum() > 1:
            anchor = (anchor + output + 1) // 2
            shares = back(weights[anchor], anchor, output)
        smoothed[output] = shares
    return smoothed


def trace_ancestors(task: Task, outcome: Outcome, history: np.ndarray) -> None:
    """Fill in the smoothed rows of one path, from the `history` of its `Run`."""
    readout = task.readout
    net = task.paths.net
    assert readout is not None
    weights = _smoothed_weights(history[:, 0], history[:, 1].astype(np.int64))
    states = history[:, 2:].swapaxes(1, 2)
    values = readout.at_states(task.paths, states.reshape(weights.size, -1))
    values = values.reshape(*weights.shape, -1)
    means = np.einsum("op,ops->os", weights, values)
    variances = np.einsum("op,ops->os", weights, (values - means[:, None]) ** 2)
    # What never changes is known best at the end.
    steady = [net.dynamic[i] in net.carried for i in readout.species]
    means[:, steady] = means[-1, steady]
    variances[:, steady] = variances[-1, steady]
    rows = {x: y[:, 0, : len(history)] for x, y in readout.rows.views(outcome.records).items()}
    rows["smoothed_deviations"][:] = means.T + readout.offsets(rows["counts"])
    rows["smoothed_variances"][:] = variances.T
