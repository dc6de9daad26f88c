"""Each cell's record as a list of steps, which are linear maps on a fixed state space.

A step lets some time pass under constant rates, and may end in a seen firing, in an event that sets
counts, or at a stop. Its *context* is all that its rates read besides the hidden counts and the
parameters. Laws that glide with time take the two half steps of `magnus`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....estimators.observer_tables import NONE, ObserverTables
from ....initial.drawing import distinct
from ....model.expression import TIME, names
from ....simulation.request import Events
from ....system.time.mesh import make_mesh
from ....system.time.timing import timing_of
from ....system.validation import stoichiometry
from ...magnus import GAUSS, LEAN, make_pieces
from ...protocol import Task

#: Lengths are rounded to so many bits, so that gaps which differ by rounding are one (empirical).
_BITS = 40
#: The error allowed in following laws in time, as a share of the tolerance (empirical).
_SHARE = 0.01
#: The error that is always allowed (empirical).
_LEAST_ERROR = 1e-9


@dataclass(frozen=True)
class Steps:
    """The first six are over (cell, step). A cell has so many steps as its entry in `counts`."""

    lengths: np.ndarray
    contexts: np.ndarray
    #: The jump at its end: a channel, or a reset counted on from those; or NONE.
    jumps: np.ndarray
    #: The stop at its end, or NONE; and the time there.
    stops: np.ndarray
    times: np.ndarray
    counts: np.ndarray
    #: What each reset keeps of the hidden counts, and what it adds.
    resets: list[tuple[np.ndarray, np.ndarray]]
    #: Over contexts: the values that laws read, and the counts and levels that a measurement model
    #: reads. A law that glides is a `blend` of its values at two times, of which the later is in
    #: `values`.
    values: dict[str, Any]
    current: np.ndarray
    early: np.ndarray
    blend: np.ndarray


def _ticks(task: Task) -> tuple[np.ndarray, np.ndarray]:
    """The times at which steps must end, and the interval of the mesh that each ends, or NONE."""
    paths = task.paths
    horizon = task.paths.times[-1]
    if not timing_of(paths.net).active:
        return np.zeros(0), np.zeros(0, int)
    mesh = make_mesh(paths.net, paths.point, horizon)
    pieces = np.ones(len(mesh.starts), int)
    lengths = np.minimum(mesh.ends, horizon) - mesh.starts
    if timing_of(paths.net).gliding:
        longest = make_pieces(task, max(_SHARE * task.number("tolerance"), _LEAST_ERROR)).longest
        pieces = np.maximum(np.ceil(lengths / longest), 1).astype(int)
    intervals = np.repeat(np.arange(len(pieces)), pieces)
    left = np.repeat(np.cumsum(pieces), pieces) - 1 - np.arange(len(intervals))
    inner = mesh.starts[intervals] + lengths[intervals] * (1 - left / pieces[intervals])
    return np.where(left, inner, mesh.ends[intervals]), np.where(left, NONE, intervals)


def _padded(events: Events) -> tuple[np.ndarray, np.ndarray]:
    """Times and reactions over (cell, event). The times are infinite past a cell's last."""
    places = events.spans[:, :1] + np.arange(np.diff(events.spans).max())
    places = np.where(places < events.spans[:, 1:], places, len(events.times))
    return np.append(events.times, np.inf)[places], np.append(events.reactions, NONE)[places]


@dataclass(frozen=True)
class _Timeline:
    """Over (cell, step): the time at a step's end, and what is there or else NONE."""

    times: np.ndarray
    #: The interval of the schedule that ends, the reaction that fires, and the stop.
    ended: np.ndarray
    fired: np.ndarray
    stops: np.ndarray
    #: The steps of each cell.
    counts: np.ndarray


def _timeline(task: Task, events: Events) -> _Timeline:
    """At one instant the schedule comes first, then the events, and then the stops."""
    paths = task.paths
    cells = len(paths.samples)
    outputs = np.full(cells, len(paths.times)) if paths.outputs is None else paths.outputs
    numbers = np.arange(len(paths.times))
    stop_times = paths.frames.times if paths.frames else paths.times
    stop_times = np.minimum(stop_times, events.ends[:, None])
    stop_times = np.where(numbers < outputs[:, None], stop_times, np.inf)
    tick_times, ticks = _ticks(task)
    event_times, reactions = _padded(events)
    parts = [np.tile(tick_times, (cells, 1)), event_times, stop_times]
    times = np.hstack(parts)
    order = np.argsort(times, axis=1, kind="stable") if times.shape[1] > len(numbers) else None

    def in_order(columns: np.ndarray) -> np.ndarray:
        return columns if order is None else np.take_along_axis(columns, order, axis=1)

    def merged(*values: np.ndarray | int) -> np.ndarray:
        """From a value for each of the parts."""
        return in_order(
            np.hstack([np.broadcast_to(x, y.shape) for x, y in zip(values, parts, strict=True)])
        )

    stops = merged(NONE, NONE, numbers)
    counts = np.argmax(stops == outputs[:, None] - 1, axis=1) + 1
    within = np.arange(times.shape[1]) < counts[:, None]
    return _Timeline(
        times=np.maximum.accumulate(np.where(within, in_order(times), 0.0), axis=1),
        ended=np.where(within, merged(ticks, NONE, NONE), NONE),
        fired=np.where(within, merged(NONE, reactions, NONE), NONE),
        stops=stops,
        counts=counts,
    )


def _in_threes(first: Any, second: Any, third: Any) -> np.ndarray:
    """Over (cell, step), where each step has become three that have these values."""
    thirds = np.stack(np.broadcast_arrays(first, second, third), axis=2)
    return thirds.reshape(len(thirds), -1)


def make_steps(task: Task, tables: ObserverTables, events: Events) -> Steps:
    """The steps of a task's paths, which have these events."""
    paths = task.paths
    net = paths.net
    observer = task.problem.observers[0]
    timing = timing_of(net)
    line = _timeline(task, events)
    times = line.times
    stops = line.stops
    counts = line.counts
    lengths = np.diff(times, axis=1, prepend=0.0)
    jumps = np.where(line.fired == NONE, NONE, tables.channel_of[line.fired])
    laws = [law for _, law in observer.laws] + [x.distribution for x in observer.measurements]
    watched = sorted(set().union(*map(names, laws)).intersection(observer.observed))
    # What makes a step's context: the watched counts, then any interval, then any blend.
    columns = _counts_before(task, events, watched, line.fired, line.ended)
    resets: list[tuple[np.ndarray, np.ndarray]] = []
    if timing.active:
        resets, reset_of = _hidden_resets(task)
        is_tick = line.ended != NONE
        is_reset = is_tick & (reset_of[line.ended] != NONE)
        jumps = np.where(is_reset, len(tables.first) + reset_of[line.ended], jumps)
        columns.append(np.cumsum(is_tick, axis=1) - is_tick)
    is_gliding = any(k in timing.gliding for k, _ in observer.laws)
    if is_gliding:  # Magnus's method takes two half steps, and a third of no length has the jump
        early = times - (1 - GAUSS) * lengths
        late = times - GAUSS * lengths
        instant = np.where(line.fired == NONE, 0.0, times)
        columns = [_in_threes(column, column, column) for column in columns]
        columns.append(_in_threes(early, early, instant))
        columns.append(_in_threes(late, late, instant))
        columns.append(_in_threes(0.5 + LEAN, 0.5 - LEAN, np.zeros(times.shape)))
        times = _in_threes(times, times, times)
        lengths = _in_threes(lengths / 2, lengths / 2, 0.0)
        jumps = _in_threes(NONE, NONE, jumps)
        stops = _in_threes(NONE, NONE, stops)
        counts = 3 * counts
    rows, contexts = distinct(np.array(columns, float).reshape(len(columns), times.size).T)
    of_contexts = list(rows.T)
    early = late = blend = np.zeros(0)
    if is_gliding:
        *of_contexts, early, late, blend = of_contexts
    values = dict(zip(watched, of_contexts, strict=False))
    current = np.zeros((len(rows), len(net.dynamic) + len(timing.levels)))
    current[:, net.positions(watched)] = rows[:, : len(watched)]
    if timing.active:
        mesh = make_mesh(net, paths.point, paths.times[-1])
        intervals = of_contexts[len(watched)].astype(int)
        values |= {name: x[mesh.epochs[intervals]] for name, x in mesh.schedule.held.items()}
        values[TIME] = late if is_gliding else mesh.starts[intervals]
        current[:, len(net.dynamic) :] = mesh.levels[intervals]
    fractions, powers = np.frexp(lengths)
    return Steps(
        lengths=np.ldexp(np.round(fractions * 2.0**_BITS), powers - _BITS),
        contexts=contexts.reshape(times.shape),
        jumps=jumps,
        stops=stops,
        times=times,
        counts=counts,
        resets=resets,
        values=values,
        current=current,
        early=early,
        blend=blend,
    )


def _hidden_resets(task: Task) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """The distinct maps of the hidden counts, and which of them ends each interval, or NONE."""
    paths = task.paths
    hidden = task.problem.observers[0].hidden
    mesh = make_mesh(paths.net, paths.point, paths.times[-1])
    kept = np.ones((len(mesh.starts), len(hidden)))
    added = np.zeros((len(mesh.starts), len(hidden)))
    for name, *columns in zip(
        timing_of(paths.net).resets, *(x.T for x in mesh.resets()), strict=True
    ):
        if name in hidden:
            kept[:, hidden.index(name)], added[:, hidden.index(name)] = columns
    acting = ((kept != 1) | (added != 0)).any(axis=1)
    reset_of = np.full(len(kept), NONE)
    maps, reset_of[acting] = distinct(np.hstack([kept, added])[acting])
    return [(x[: len(hidden)], x[len(hidden) :]) for x in maps], reset_of


def _counts_before(
    task: Task, events: Events, watched: list[str], fired: np.ndarray, ended: np.ndarray
) -> list[np.ndarray]:
    """For each watched species, its count during each step."""
    paths = task.paths
    net = task.paths.net
    columns = []
    changes = stoichiometry(net) if events.changes is None else events.changes
    resets = timing_of(net).resets
    for name in watched:
        i = net.dynamic.index(name)
        steps = np.where(fired == NONE, 0.0, changes[fired, i])
        counts = (
            np.cumsum(steps, axis=1)
            - steps
            + (paths.point[name] if paths.starts is None else paths.starts[:, i, None])
        )
        if name in resets:
            maps = make_mesh(net, paths.point, paths.times[-1]).resets()
            kept, added = (x[:, resets.index(name)] for x in maps)
            for cell, step in np.argwhere((ended != NONE) & ((kept != 1) | (added != 0))[ended]):
                interval = ended[cell, step]
                change = (kept[interval] - 1) * counts[cell, step] + added[interval]
                counts[cell, step + 1 :] += change
        columns.append(counts)
    return columns
