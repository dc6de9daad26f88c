"""The time from which each reaction may fire, as far as the formulas and the schedule prove."""

from collections.abc import Mapping

import numpy as np

from ..model.expression import TIME
from ..model.intervals import Span
from .ranges import may_fire, ranges_at_start, reach, widen
from .reaction_system import ReactionSystem
from .time.mesh import make_mesh
from .time.timing import timing_of, with_names


def onsets(net: ReactionSystem, point: Mapping[str, float], times: np.ndarray) -> np.ndarray:
    """For each reaction, a time up to which it surely does not fire; infinite if it never does.

    The answer is sharpest at the output `times`, and says nothing beyond the last.
    """
    ranges = ranges_at_start(net, point)
    timing = timing_of(net)
    if net.stationary:
        ranges = reach(net, ranges)[1]
    if not timing.active:
        return np.where(reach(net, ranges)[0], 0.0, np.inf)
    mesh = make_mesh(net, point, times[-1])
    starts = np.sort(np.append(mesh.starts, np.setdiff1d(times, mesh.starts)))
    intervals = np.searchsorted(mesh.starts, starts, side="right") - 1
    labels = {level: f"@{i}" for i, level in enumerate(timing.levels)}
    ranges |= dict(zip(labels.values(), mesh.levels[intervals].T, strict=True))
    ranges[TIME] = Span(starts, np.append(starts[1:], starts[-1]))
    laws = [with_names(law, labels) for law in net.propensities]
    # An event that sets a count acts like a reaction with a known onset.
    kept, added = mesh.resets()
    changes = [*net.changes, *({name: step} for name in timing.resets for step in (-1, 1))]
    events = [
        mesh.ends[acts].min(initial=np.inf)
        for i in range(len(timing.resets))
        for acts in (kept[:, i] == 0, added[:, i] > 0)
    ]
    onset = np.append(np.full(len(laws), np.inf), events)
    now = 0.0
    waiting = set(range(len(changes)))
    stale = set(range(len(laws)))
    while waiting:
        for k in stale:
            possible = may_fire(laws[k], ranges) & (starts >= now)
            onset[k] = starts[possible].min(initial=np.inf)
        first = min(waiting, key=onset.__getitem__)
        now = onset[first]
        if now == np.inf:
            break
        waiting.remove(first)
        widen(ranges, changes[first])
        stale = {k for k in waiting if k < len(laws) and net.reads[k] & changes[first].keys()}
    return onset[: len(laws)]


def first_shared_jump(
    net: ReactionSystem, point: Mapping[str, float], times: np.ndarray, reactions: list[int]
) -> float:
    """The time after which one of some reactions may have fired."""
    return float(onsets(net, point, times)[reactions].min()) if reactions else np.inf
