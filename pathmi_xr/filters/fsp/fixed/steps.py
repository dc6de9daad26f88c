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
    #: Over contexts: the values that laws read, and the counts and levels that a meter reads. A law
    #: that glides is a `blend` of its values at two times, of which the later is in `values`.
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


def make_steps(task: Task, tables: ObserverTables, events: Events) -> Steps:
    """The steps of a task's paths, which have these events."""
    paths = task.paths
    observer = task.problem.observers[0]
    net = paths.net
    timing = timing_of(paths.net)
    cells = len(paths.samples)
    stop_times = paths.frames.times if paths.frames else paths.times
    stop_times = np.minimum(stop_times, events.ends[:, None])
    outputs = np.full(cells, len(paths.times)) if paths.outputs is None else paths.outputs
    numbers = np.arange(len(paths.times))
    tick_times, ticks = _ticks(task)
    event_times, fired = _padded(events)
    # At one instant the schedule comes first, then the events, and then the stops.
    parts = [
        np.tile(tick_times, (cells, 1)),
        event_times,
        np.where(numbers < outputs[:, None], stop_times, np.inf),
    ]
    times = np.hstack(parts)
    order = np.argsort(times, axis=1, kind="stable") if times.shape[1] > len(numbers) else None

    def in_order(part: int, values: np.ndarray) -> np.ndarray:
        every = np.hstack(
            [np.broadcast_to(values if i == part else NONE, x.shape) for i, x in enumerate(parts)]
        )
        return every if order is None else np.take_along_axis(every, order, axis=1)

    ended = in_order(0, ticks)
    fired = in_order(1, fired)
    stops = in_order(2, numbers)
    counts = np.argmax(stops == outputs[:, None] - 1, axis=1) + 1
    within = np.arange(times.shape[1]) < counts[:, None]
    times = times if order is None else np.take_along_axis(times, order, axis=1)
    times = np.maximum.accumulate(np.where(within, times, 0.0), axis=1)
    ended = np.where(within, ended, NONE)
    fired = np.where(within, fired, NONE)
    lengths = np.diff(times, axis=1, prepend=0.0)
    jumps = np.where(fired == NONE, NONE, tables.channel_of[fired])
    laws = [law for _, law in observer.laws] + [x.distribution for x in observer.measurements]
    watched = sorted(set().union(*map(names, laws)).intersection(observer.observed))
    columns = _counts_before(task, events, watched, fired, ended)
    resets: list[tuple[np.ndarray, np.ndarray]] = []
    if timing.active:
        resets, reset_of = _hidden_resets(task)
        jumps = np.where(
            (ended != NONE) & (reset_of[ended] != NONE), len(tables.first) + reset_of[ended], jumps
        )
        columns.append(np.cumsum(ended != NONE, axis=1) - (ended != NONE))
    if gliding := any(k in timing.gliding for k, _ in observer.laws):
        early, late = (times - share * lengths for share in (1 - GAUSS, GAUSS))
        instant = np.where(fired == NONE, 0.0, times)
        none = np.full(times.shape, NONE)
        thirds = [(x, x, x) for x in (times, *columns)] + [
            (early, early, instant),
            (late, late, instant),
        ]
        thirds += [
            (0.5 + LEAN, 0.5 - LEAN, 0 * times),
            (lengths / 2, lengths / 2, 0.0),
            (none, none, jumps),
            (none, none, stops),
        ]
        times, *columns, lengths, jumps, stops = (
            np.stack(np.broadcast_arrays(*x), axis=2).reshape(cells, -1) for x in thirds
        )
        counts = 3 * counts
    rows, contexts = distinct(np.array(columns, float).reshape(len(columns), times.size).T)
    values = dict(zip(watched, rows.T, strict=False))
    current = np.zeros((len(rows), len(net.dynamic) + len(timing.levels)))
    current[:, net.positions(watched)] = rows[:, : len(watched)]
    if timing.active:
        mesh = make_mesh(net, paths.point, paths.times[-1])
        intervals = rows[:, len(watched)].astype(int)
        values |= {name: x[mesh.epochs[intervals]] for name, x in mesh.schedule.held.items()}
        values[TIME] = rows[:, -2] if gliding else mesh.starts[intervals]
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
        early=rows[:, -3] if gliding else np.zeros(0),
        blend=rows[:, -1] if gliding else np.zeros(0),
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
