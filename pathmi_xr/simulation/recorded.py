"""A record as the paths of one point: its events, its first counts, and how far it is possible."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..model.expression import evaluate
from ..observation.frames import Frames
from ..observation.observers import Observer
from ..observation.record import IDLE, UNEXPLAINED, Recording
from ..system.conservation import dependents, initial
from ..system.reaction_system import ReactionSystem
from ..system.start_structure import start_groups
from ..system.time.mesh import make_mesh
from ..system.time.timing import timing_of
from ..system.validation import stoichiometry
from .request import Events

#: A row stands for an event of the schedule if their times are this close, relatively (empirical).
_SAME_TIME = 1e-9


def other_starts(
    net: ReactionSystem,
    point: Mapping[str, float],
    firsts: Mapping[str, np.ndarray],
    fixed: Sequence[str],
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """By name, the samples whose first count is not the network's, and those where it cannot be.

    It cannot if it is `fixed`, if no reaction changes it, or if a conserved total would change.
    """
    drawn = {name for group in start_groups(net) for name in group}
    gaps = {name: values - point[name] for name, values in firsts.items()}
    differs = {name: gap != 0 for name, gap in gaps.items() if name not in drawn}
    barred = {name: x & (name in fixed or name not in net.dynamic) for name, x in differs.items()}
    seen = [name for name in gaps if name in net.dynamic]
    for item in dependents(net, [*seen, *(name for name in net.dynamic if name not in seen)]):
        weights = {item.name: -item.denominator, **dict(item.weights)}
        if item.name in seen:
            broken = sum(weight * gaps[name] for name, weight in weights.items()) != 0
            unequal = {name: broken & (gaps[name] != 0) for name in weights}
        else:
            unequal = {name: differs[name] for name in weights if name in differs}
        barred |= {name: x | barred.get(name, False) for name, x in unequal.items()}
    return differs, barred


def with_dependents(
    observer: Observer, point: Mapping[str, float], counts: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Some first counts, with what conservation makes of an observer's tied species."""
    known = {initial(name): x for name, x in point.items()} | counts
    return counts | {
        x.name: evaluate(x.formula, known) + 0 * counts[x.name] for x in observer.dependents
    }


def observed_changes(net: ReactionSystem, observer: Observer) -> np.ndarray:
    """What each reaction does to the counts, if the hidden ones stay as a fixed reference."""
    changes = stoichiometry(net) * np.isin(net.dynamic, observer.observed).astype(float)
    for item in observer.dependents:
        weights = [dict(item.weights).get(name, 0) for name in net.dynamic]
        changes[:, net.dynamic.index(item.name)] = changes @ weights / item.denominator
    return changes


def _resets(
    net: ReactionSystem, point: Mapping[str, float], names: tuple[str, ...], horizon: float
) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """When the schedule sets some of these counts, and what it keeps of each and adds."""
    resets = timing_of(net).resets
    if set(names).isdisjoint(resets):
        return []
    mesh = make_mesh(net, point, horizon)
    columns = [resets.index(name) if name in resets else -1 for name in names]
    kept, added = (
        np.pad(x, ((0, 0), (0, 1)), constant_values=rest)[:, columns]
        for x, rest in zip(mesh.resets(), (1, 0), strict=True)
    )
    acting = ((kept != 1) | (added != 0)).any(axis=1)
    return list(zip(mesh.ends[acting], kept[acting], added[acting], strict=True))


def _matched(
    sample: Recording, resets: list[tuple[float, np.ndarray, np.ndarray]]
) -> tuple[np.ndarray, float]:
    """Each row's reaction, less the schedule's doing, and the time from which that fails."""
    times = sample.times
    counts = sample.counts
    reactions = sample.reactions
    row = 0
    until = np.inf
    if len(times) == 1 and not resets:
        return reactions, until
    reactions = reactions.copy() if resets else reactions
    for time, kept, added in (each for each in resets if each[0] <= times[-1]):
        first = max(int(np.searchsorted(times, time * (1 - _SAME_TIME))), row + 1)
        last = np.searchsorted(times, time * (1 + _SAME_TIME), "right")
        after = counts[first - 1]
        if (after == (after := after * kept + added)).all():
            continue
        row = next((i for i in range(first, last) if reactions[i] != IDLE), 0)
        if not row or (counts[row] != after).any():
            until = time
            break
        reactions[row] = IDLE
    return reactions, times[reactions == UNEXPLAINED].min(initial=until)


def recorded_events(
    net: ReactionSystem,
    point: Mapping[str, float],
    observer: Observer,
    names: tuple[str, ...],
    samples: Sequence[Recording],
    horizon: float,
) -> tuple[Events, np.ndarray]:
    """Some samples' events, and the time from which each contradicts the schedule."""
    resets = _resets(net, point, names, horizon)
    reactions, until = zip(*(_matched(sample, resets) for sample in samples), strict=True)
    fired = [each >= 0 for each in reactions]
    edges = np.cumsum([0, *map(np.count_nonzero, fired)])
    events = Events(
        times=np.concatenate([x.times[rows] for x, rows in zip(samples, fired, strict=True)]),
        reactions=np.concatenate([x[rows] for x, rows in zip(reactions, fired, strict=True)]),
        spans=np.column_stack([edges[:-1], edges[1:]]),
        ends=np.minimum([x.times[-1] for x in samples], np.nextafter(until, 0)),
        changes=observed_changes(net, observer),
    )
    return events, np.array(until)


def recorded_frames(
    samples: Sequence[Recording], names: tuple[str, ...], observed: Collection[str]
) -> Frames:
    """Some samples' frames. They have values for those of the `names` that are `observed`."""
    sizes = np.array([len(x.frame_times) for x in samples])
    taken = np.arange(sizes.max()) < sizes[:, None]
    times = np.full(taken.shape, np.inf)
    values = np.full((*taken.shape, len(names)), np.nan)
    times[taken] = np.concatenate([x.frame_times for x in samples])
    columns = np.concatenate([x.values for x in samples]).T
    for i, column in zip((i for i, x in enumerate(names) if x in observed), columns, strict=True):
        values[..., i][taken] = column
    return Frames(names, times, values)
