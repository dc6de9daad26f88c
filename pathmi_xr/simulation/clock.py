"""A schedule as lanes follow it: each holds one interval of the mesh, and ticks on to the next."""

from dataclasses import dataclass

import numpy as np

from .._jit.cache import helper, inlined
from .._jit.layout import Layout
from .._jit.structs import Integers, RealMatrix, Reals, Struct
from ..system.reaction_system import ReactionSystem
from ..system.time.mesh import make_mesh
from ..system.time.timing import timing_of
from .request import Paths

#: What a lane may draw other than a reaction, counted on from the last one: a draw that thinning
#: turned down, the end of its interval, and a time at which a propensity is impossible.
NOTHING, TICK, BROKEN = PSEUDO_EVENTS = range(3)


@dataclass(frozen=True)
class IntervalRows(Layout):
    """A row of `Mesh`, with the interval's `number` and the draws turned down in it so far."""

    number: int
    finish: int
    misses: int
    levels: range
    lows: range
    highs: range
    kept: range
    added: range


def interval_rows(net: ReactionSystem, first: int = 0) -> IntervalRows:
    """The layout for a network."""
    timing = timing_of(net)
    curves = len(timing.curves)
    resets = 0 if timing.reactive else len(timing.resets)
    sizes = {"lows": curves, "highs": curves, "kept": resets, "added": resets}
    return IntervalRows.of(first, levels=len(timing.levels), **sizes)


class Clock(Struct):
    """The `table` has a row of `IntervalRows` for each interval, or none without a schedule."""

    table: RealMatrix
    #: The position among the counts of each species that events set.
    resets: Integers
    #: The lanes' own rows, and some of their fields.
    interval: RealMatrix
    number: Reals
    finish: Reals
    levels: RealMatrix
    kept: RealMatrix
    added: RealMatrix


def open_clock(paths: Paths, interval: np.ndarray) -> Clock:
    """Tabulate a schedule. A reactive network has one interval, whose levels its events change."""
    net = paths.net
    timing = timing_of(paths.net)
    rows = interval_rows(paths.net)
    table = np.zeros((0, rows.end))
    if timing.reactive:
        table = np.array([[0, np.inf, 0, *(paths.point[name] for name in timing.held)]], float)
    elif timing.active:
        mesh = make_mesh(net, paths.point, paths.times[-1])
        numbers = np.arange(len(mesh.starts))
        bounds = mesh.levels, mesh.lows, mesh.highs
        table = np.column_stack([numbers, mesh.ends, 0 * numbers, *bounds, *mesh.resets()])
    views = rows.views(interval if len(interval) else np.zeros((rows.end, 1)))
    return Clock(
        table=np.ascontiguousarray(table),
        resets=net.positions(timing.resets),
        interval=interval,
        **{name: views[name] for name in ("number", "finish", "levels", "kept", "added")},
    )


@inlined
def enter(clock: Clock, lane: int, number: int) -> None:
    """Put a lane in an interval."""
    interval = clock.interval
    table = clock.table
    place = np.uint64(min(number, len(table) - 1))
    column = np.uint64(lane)
    for row in range(len(interval)):
        interval[np.uint64(row), column] = table[place, np.uint64(row)]


@helper
def resets_counts(clock: Clock, lane: int) -> bool:
    """Whether the end of a lane's interval changes a count."""
    changes = False
    for i in range(len(clock.kept)):
        changes |= clock.kept[i, lane] == 0.0 or clock.added[i, lane] != 0.0
    return changes
