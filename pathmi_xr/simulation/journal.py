"""A simulated path written down at every change of some species."""

from collections.abc import Iterator

import numpy as np

from .._jit.cache import built_once, kernel
from ..system.reaction_system import ReactionSystem
from .batch import Batch, begin, draw, fault, open_batch
from .request import Events, Outcome, Paths
from .ssa import Draw

#: The rows that a kernel writes before it returns, and so lets an interrupt through.
_ROWS = 1 << 16
#: The most events that it draws before that.
_DRAWS = 1 << 22


@built_once
def _program(net: ReactionSystem) -> Draw:
    return Draw.of(net, lanes=1)


@kernel
def _write(batch: Batch, species: np.ndarray, rows: np.ndarray, last: np.ndarray) -> int:
    """Go on with the lane's path, and return the rows written: position, time, reaction, counts.

    `last` is the row before them, and its position is past the last once all paths have ended.
    """
    written = 0
    horizon = batch.times[-1]
    batch.in_use = 1
    for _ in range(_DRAWS):
        if written == len(rows) or last[0] == len(batch.samples):
            break
        if last[1] < 0.0:
            begin(batch, 0, int(last[0]))
        ended = batch.event_time[0] > horizon or fault(batch, 0) != 0
        changed = ended or last[1] < 0.0
        time = min(batch.event_time[0], horizon)
        last[2] = batch.reactions if changed else batch.reaction[0]
        if not ended:
            draw(batch, True)
        for i in range(len(species)):
            changed |= last[3 + i] != batch.counts[species[i], 0]
            last[3 + i] = batch.counts[species[i], 0]
        if changed:
            last[1] = time
            for i in range(len(last)):
                rows[written, i] = last[i]
            written += 1
        if ended:
            last[0] = last[0] + 1
            last[1] = -1.0
    return written


def journal(paths: Paths, species: list[str]) -> Iterator[np.ndarray]:
    """Rows of a sample's position, a time, a reaction and the counts, up to the last output.

    Each path has a row at time 0, one for each change and one at its end. None may fail.
    A row that no reaction made has a number past theirs.
    """
    batch = open_batch(paths, _program(paths.net), Outcome.empty(paths, 0))
    columns = paths.net.positions(species)
    last = np.array([0.0, -1.0, 0.0, *np.zeros(len(species))])
    while last[0] < len(paths.samples):
        rows = np.empty((_ROWS, len(last)))
        yield rows[: _write(batch, columns, rows, last)]


def seen_events(paths: Paths, species: list[str]) -> Events:
    """The events of simulated paths that change some species."""
    rows = (
        np.concatenate([x[:, :3] for x in journal(paths, species)]) if species else np.zeros((0, 3))
    )
    positions, times, reactions = rows[rows[:, 2] < len(paths.net.reactions)].T
    edges = np.searchsorted(positions, np.arange(len(paths.samples) + 1))
    spans = np.column_stack([edges[:-1], edges[1:]])
    ends = np.full(len(paths.samples), paths.times[-1])
    return Events(times.copy(), reactions.astype(np.int64), spans, ends)
