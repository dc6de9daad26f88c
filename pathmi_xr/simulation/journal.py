"""A simulated path written down at every change of some species."""

from collections.abc import Iterator

import numpy as np

from .._jit.cache import built_once, kernel
from ..system.reaction_system import ReactionSystem
from .batch import Batch, begin, draw, fault, open_batch
from .request import Outcome, Paths
from .ssa import Draw

#: The rows that a kernel writes before it returns, and so lets an interrupt through.
_ROWS, _DRAWS = 1 << 16, 1 << 22


@built_once
def _program(net: ReactionSystem) -> Draw:
    return Draw.of(net, lanes=1)


@kernel
def _write(batch: Batch, species: np.ndarray, rows: np.ndarray, last: np.ndarray) -> int:
    """Go on with the lane's path, and return the rows written: position, time and counts.

    `last` is the row before them, and its position is past the last once all paths have ended.
    """
    written, horizon = 0, batch.times[-1]
    for _ in range(_DRAWS):
        if written == len(rows) or last[0] == len(batch.samples):
            break
        if last[1] < 0.0:
            begin(batch, 0, int(last[0]))
        ended = batch.event_time[0] > horizon or fault(batch, 0) != 0
        changed, time = ended or last[1] < 0.0, min(batch.event_time[0], horizon)
        if not ended:
            draw(batch)
        for i in range(len(species)):
            changed |= last[2 + i] != batch.counts[species[i], 0]
            last[2 + i] = batch.counts[species[i], 0]
        if changed:
            last[1] = time
            for i in range(len(last)):
                rows[written, i] = last[i]
            written += 1
        if ended:
            last[0], last[1] = last[0] + 1, -1.0
    return written


def journal(paths: Paths, species: list[str]) -> Iterator[np.ndarray]:
    """Rows of a sample's position, a time and the counts, up to the last of `paths.times`.

    Each path has a row at time 0, one for each change and one at its end. None may fail.
    """
    batch = open_batch(paths, _program(paths.net), Outcome.empty(paths, 0))
    columns = np.array([paths.net.dynamic.index(name) for name in species], np.int64)
    last = np.array([0.0, -1.0, *np.zeros(len(species))])
    while last[0] < len(paths.samples):
        rows = np.empty((_ROWS, len(last)))
        yield rows[: _write(batch, columns, rows, last)]
