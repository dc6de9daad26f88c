"""A Magnus integrator for laws in time, for the filters that need constant rates over a step.

A piece of time is taken in two halves, each with its own blend of the rates at the piece's two
Gauss points. That is the commutator-free Magnus method of order four. A piece that is short enough
is taken whole, with their mean.
"""

from typing import Any

import numpy as np

from .._jit.cache import helper
from .._jit.structs import Reals, Struct
from ..model.expression import evaluate
from ..simulation.batch import Batch
from ..simulation.constants import BLEND, CURRENT_COUNTS, EARLY, LATE
from ..simulation.trial import try_out
from ..system.time.mesh import make_mesh
from ..system.time.timing import timing_of
from .protocol import Task

GAUSS = 0.5 - np.sqrt(3) / 6
LEAN = np.sqrt(3) / 3
#: An interval of the mesh is one piece at this tolerance (empirical).
_PER_INTERVAL = 1e-3
#: Below this tolerance, more pieces would only add rounding errors (empirical).
_ROUNDING = 1e-12
#: About so many states of the trial paths show how fast the network responds (empirical).
_TRIED_STATES = 12


class MeshPieces(Struct):
    """Per interval of the mesh: the longest piece, and the longest to take whole."""

    longest: Reals
    whole: Reals


def make_pieces(task: Task, tolerance: float) -> MeshPieces:
    """Pieces over which the relative error is about the tolerance.

    It grows with how fast the laws change, and with how fast a filter responds. The latter is the
    most that one more molecule does to the propensities, in the states of some trial paths.
    """
    net = task.problem.net
    paths = task.paths
    tolerance = max(tolerance, _ROUNDING)
    if not timing_of(net).gliding:
        return MeshPieces(longest=np.zeros(0), whole=np.zeros(0))
    mesh = make_mesh(net, paths.point, paths.times[-1])
    counts = try_out(paths).counts
    middles = (mesh.starts + np.minimum(mesh.ends, paths.times[-1])) / 2
    values: dict[str, Any] = {**paths.point, **mesh.schedule.values_at(middles)}
    values |= {name: x[:: 1 + len(x) // _TRIED_STATES, None] for name, x in counts.items()}
    response = np.zeros(len(middles))
    with np.errstate(all="ignore"):
        for observer in task.problem.observers:
            for name in observer.hidden:
                laws = (net.propensities[k] for k, _ in observer.laws if name in net.reads[k])
                more = values | {name: values[name] + 1}
                effect = sum(
                    (abs(evaluate(x, more) - evaluate(x, values)) for x in laws), 0 * more[name]
                )
                response = np.fmax(response, np.nan_to_num(effect, posinf=0).mean(axis=0))
        change = mesh.variations / mesh.widths
        fine = mesh.widths * (tolerance / _PER_INTERVAL) ** 0.25
        longest = np.fmin(fine, (720 * tolerance / (change * response**3)) ** 0.25)
        whole = np.fmin(longest / 2, np.sqrt(12 * tolerance / (change * response)))
    return MeshPieces(longest=longest, whole=whole)


@helper
def count_parts(batch: Batch, pieces: MeshPieces, length: float) -> int:
    """The steps to take over some time in the present interval; 0 if its laws are constant."""
    if not len(pieces.longest):
        return 0
    interval = int(batch.clock.number[0])
    if pieces.longest[interval] == np.inf:
        return 0
    return (
        1
        if length <= pieces.whole[interval]
        else 2 * int(np.ceil(length / pieces.longest[interval]))
    )


@helper
def freeze(batch: Batch, start: float, stop: float, part: int, parts: int) -> float:
    """Set the laws for one of the equal parts of an interval. Returns where that part ends."""
    halved = parts > 1
    constants = batch.constants
    length = (stop - start) / (parts // 2 if halved else 1)
    begins = start + part // 2 * length
    constants[EARLY] = begins + GAUSS * length
    constants[LATE] = begins + (1 - GAUSS) * length
    constants[BLEND] = 0.5 + halved * (LEAN if part % 2 == 0 else -LEAN)
    for i in range(len(batch.clock.levels)):
        constants[CURRENT_COUNTS + len(batch.counts) + i] = batch.clock.levels[i, 0]
    return stop if part + 1 >= parts else start + (part + 1) * (length / 2)
