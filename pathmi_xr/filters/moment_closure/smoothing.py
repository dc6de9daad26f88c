"""The Rauch-Tung-Striebel smoother of a closure.

The filter is run again with a copy h' of each hidden species, which is set to the species at every
stop and which no reaction changes. At the next stop it therefore has the mean m' and covariance S'
of the earlier counts given all that has been seen by then, and their covariance C with the present
ones. From the last stop backwards, with K = C S^-1,

    smoothed m' = m' + K (smoothed m - m),    smoothed S' = S' + K (smoothed S - S) K'.
"""

from dataclasses import replace

import numpy as np

from ..._jit.cache import helper
from ..._jit.structs import Integers, RealCube, Reals, Struct
from ...blas import serial_algebra
from ...observation.observers import Problem
from ...simulation.request import Outcome
from ..protocol import Task
from .conditioning import Conditioner, pack, unpack
from .family import Family

#: A direction with less than this share of the largest correlation's variance is known (empirical).
_KNOWN = 1e-8
#: A standard deviation below this share of the mean is the rounding of its raw moments (derived).
_ROUNDING = 1e-7


class Copies(Struct):
    """The axes of the species that have copies, and what is kept of each stop."""

    originals: Integers
    #: Over (sample, stop, number): the mean of all axes, and then their second moments.
    moments: RealCube
    counts: Reals


def with_copies(problem: Problem, family: Family) -> tuple[Problem, Family, np.ndarray]:
    """The problem and the family that have copies, and the axes of the originals."""
    hidden = family.observer.hidden
    originals = [i for i, name in enumerate(hidden) if name not in problem.net.carried]
    observer = replace(
        family.observer, hidden=(*hidden, *(f"{hidden[i]}@before" for i in originals))
    )
    widened = replace(family, observer=observer)  # type: ignore[type-var]
    return replace(problem, observers=(observer,)), widened, np.array(originals, np.int64)


@helper
def _place(conditioner: Conditioner, axis: int) -> int:
    """An axis's place among the closed species, or -1 if it is on the grid."""
    for i in range(len(conditioner.closed)):
        if conditioner.closed[i] == axis:
            return i
    return -1


@helper
def keep_and_copy(
    copies: Copies, conditioner: Conditioner, work: np.ndarray, lane: int, position: int, stop: int
) -> None:
    """Keep the moments of a lane's belief, and set its copies to the present counts."""
    unpack(conditioner, work, lane)
    kept = copies.moments[position, stop]
    counts = copies.counts
    size = len(copies.counts)
    closed = conditioner.closed
    for state in range(len(conditioner.weights)):
        weight = conditioner.weights[state]
        mean = conditioner.means[state]
        covariance = conditioner.covariances[state]
        for axis in range(size):
            counts[axis] = conditioner.grid[state, axis]
        for i in range(len(closed)):
            counts[closed[i]] = mean[i]
            for j in range(len(closed)):
                kept[size * (1 + closed[i]) + closed[j]] += weight * covariance[i, j]
        for axis in range(size):
            kept[axis] += weight * counts[axis]
            for other in range(size):
                kept[size * (1 + axis) + other] += weight * counts[axis] * counts[other]
        for k in range(len(copies.originals)):
            copy = len(closed) - len(copies.originals) + k
            original = _place(conditioner, copies.originals[k])
            mean[copy] = counts[copies.originals[k]]
            for j in range(len(closed)):
                covariance[copy, j] = covariance[j, copy] = (
                    covariance[original, j] if original >= 0 else 0.0
                )
            covariance[copy, copy] = covariance[original, original] if original >= 0 else 0.0
    pack(conditioner, work, lane)


def smooth(task: Task, outcome: Outcome, copies: Copies) -> None:
    """Fill in the smoothed rows of some paths, from what their filters with copies kept."""
    readout = task.readout
    wide = len(copies.counts)
    assert readout is not None
    means = copies.moments[..., :wide]
    covariances = (
        copies.moments[..., wide:].reshape(*means.shape, wide)
        - means[..., None] * means[..., None, :]
    )
    now = np.arange(wide - len(copies.originals))
    before = np.arange(wide - len(copies.originals))
    before[copies.originals] = np.arange(len(now), wide)
    mean = means[..., now]
    spread = covariances[..., now[:, None], now]
    sizes = np.sqrt(np.maximum(np.einsum("...ii->...i", spread), 0))
    scale = np.divide(1, sizes, out=0 * sizes, where=sizes > _ROUNDING * (1 + abs(mean)))
    scale = scale[..., None] * scale[..., None, :]
    with serial_algebra():
        inverse = np.linalg.pinv(np.nan_to_num(spread * scale), _KNOWN, hermitian=True) * scale
    gains = covariances[..., before[:, None], now] @ inverse
    for stop in range(means.shape[1] - 1, 0, -1):
        paths = outcome.reached > stop
        gain = gains[paths, stop]
        joint = covariances[paths, stop]
        news = (mean[paths, stop] - means[paths, stop][:, now])[..., None]
        mean[paths, stop - 1] = means[paths, stop][:, before] + (gain @ news)[..., 0]
        change = gain @ (spread[paths, stop] - joint[:, now[:, None], now]) @ gain.mT
        spread[paths, stop - 1] = joint[:, before[:, None], before] + change
    rows = readout.rows.views(outcome.records)
    rows["smoothed_deviations"][:] = np.einsum(
        "sh,pth->spt", readout.weights, mean
    ) + readout.offsets(rows["counts"])
    rows["smoothed_variances"][:] = np.einsum(
        "sh,pthk,sk->spt", readout.weights, spread, readout.weights
    )
    # What never changes is known best at the end.
    steady = [task.paths.net.dynamic[i] in task.paths.net.carried for i in readout.species]
    last = np.maximum(outcome.reached - 1, 0)
    for name in ("deviations", "variances"):
        rows[f"smoothed_{name}"][steady] = rows[name][steady][:, np.arange(len(last)), last, None]
