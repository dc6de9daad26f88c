"""The exact filter's window: a box of hidden states that follows the probability mass.

Around the box lies a margin of absorbing states, as wide as one reaction can reach, except where
no count can go. What arrives there is the mass that the window loses, and shows which face to move.
States are numbered in one run, so a reaction is a fixed offset and each step is a vector loop.

The rows of states may be in single precision, so only tapes touch them. A kernel has a row copied
to the `plain` one, which is in double precision, by `read`, and copies it back by `write`.
"""

from dataclasses import dataclass

import numpy as np

from ..._jit.cache import helper, inlined, view
from ..._jit.emit import call
from ..._jit.layout import Layout
from ..._jit.structs import Integers, RealMatrix, Reals, Struct
from ..._jit.tape import BLOCK
from ...estimators.observer_tables import NONE, ObserverTables
from ...simulation.clock import Clock
from ..prior import DISCRETE, Prior

#: Rows of the states. PLAIN is as long as two rows of single precision. TERM and the next take
#: turns in the series. From RATES on: each unseen reaction's rate into a state, each seen one's in
#: it, and the probes.
PLAIN, _, OUTFLOW, INSIDE, MASS, TERM, _, RESULT, RATES = range(9)
#: The mass that may be lost is cut into so many parts for each axis: one for each face, and as many
#: in reserve (empirical).
PARTS_PER_AXIS = 4
#: A face moves out by one part in so many of its axis (empirical).
_GROWTH_PART = 12
#: Faces move in only if that leaves at most this share of the states (empirical).
_WORTH_TRIMMING = 0.9
#: The work of tabulating one propensity in one state (empirical).
_ENTRY_WORK = 0.6


@dataclass(frozen=True)
class WindowControls(Layout):
    """The controls that follow a `Window`'s own fields."""

    #: Per axis, the box as the tapes read it.
    tape_origin: range
    tape_stride: range
    tape_low: range
    tape_high: range
    #: Per row from RATES on: an unseen reaction's offset, or its sum over a term of the series.
    per_row: range


class Window(Struct):
    """One filter's grid. It is also the controls of its tapes."""

    tables: ObserverTables
    prior: Prior
    # The addresses of the tapes.
    tabulate: int
    term: int
    measure: int
    scale: int
    narrow: int
    widen: int
    #: Whether the rows are in single precision.
    single: bool

    #: The rows, each `padded` long, one after another.
    rows: Reals
    capacity: int
    used: int = 0
    padded: int = 0
    #: Whether even the least probabilities are kept, each to a relative error. A record may come to
    #: favour a value of a parameter that it has all but ruled out.
    careful: bool
    #: Whether the rates are out of date.
    stale: bool = True

    # Per axis. `origin` and `size` include the margins, and `want` is the box to move to.
    low: Integers
    high: Integers
    origin: Integers
    size: Integers
    stride: Integers
    want_low: Integers
    want_high: Integers
    old_origin: Integers
    old_size: Integers
    bound: Integers

    # What tapes read: the series' centre, a factor, and where three rows start.
    centre: float = 0.0
    factor: float = 0.0
    source: float = 0.0
    destination: float = 0.0
    partner: float = 0.0
    # What they write: the largest outflow, seen rate and mean outflow, and sums over the states.
    fastest: float = 0.0
    sharpest: float = 0.0
    #: The most, over states, of the outflow plus the part of it that arrives in other states.
    widest: float = 0.0
    typical: float = 0.0
    total: float = 0.0
    norm: float = 0.0
    inside: float = 0.0
    outside: float = 0.0
    # The fields of `WindowControls`.
    tape_origin: Reals
    tape_stride: Reals
    tape_low: Reals
    tape_high: Reals
    per_row: Reals

    #: The mass that it may lose per unit time.
    loss_rate: float
    # The path so far: the time reached, the mass lost and what this step may lose, steps, work, and
    # the most states.
    clock: float = 0.0
    lost: float = 0.0
    allowed: float = 0.0
    #: What it may lose beyond that, rather than be done again in a larger box.
    credit: float = 0.0
    remainder: float = 0.0
    age: int = 0
    updates: int = 0
    work: float = 0.0
    largest: int = 0
    #: The integral of the seen propensities over the last step, and their mean.
    decay: float = 0.0
    seen: float = 0.0

    #: Scratch for moving the mass and for its marginals; for one state; for the channels' rates.
    spare: Reals
    counts: Reals
    rates: Reals
    #: The `Readings`, per term of the series; then their values at the nodes, row after row.
    series: RealMatrix
    at_nodes: Reals


def controls_of(tables: ObserverTables, probes: int) -> WindowControls:
    """The layout for one observer."""
    axes = dict.fromkeys(
        ("tape_origin", "tape_stride", "tape_low", "tape_high"), len(tables.hidden)
    )
    return WindowControls.of(Window.words, **axes, per_row=len(tables.shifts) + probes)


@inlined
def measure(window: Window, constants: np.ndarray, first: int, second: int) -> float:
    """The sum of the product of two rows."""
    window.source = first * window.padded
    window.partner = second * window.padded
    call(window.measure, window.rows, window, constants, window.padded)
    return window.total


@inlined
def accept(window: Window, constants: np.ndarray) -> float:
    """Make the product that was last measured the mass, scaled to 1. Returns what it summed to."""
    if window.total > 0.0:
        window.factor = 1.0 / window.total
        window.typical *= window.factor
        call(window.scale, window.rows, window, constants, window.padded)
    return window.total


@view
def plain(window: Window) -> np.ndarray:
    """The row of states that kernels work on."""
    return window.rows[: window.padded]


@inlined
def read(window: Window, constants: np.ndarray, number: int) -> None:
    """Copy a row to the plain one. As in `measure`, what is below 0 is 0."""
    window.source = number * window.padded
    call(window.widen, window.rows, window, constants, window.padded)


@inlined
def write(window: Window, constants: np.ndarray, number: int) -> None:
    """Copy the plain row to another."""
    window.destination = number * window.padded
    call(window.narrow, window.rows, window, constants, window.padded)


@inlined
def refresh(window: Window, constants: np.ndarray) -> None:
    """Tabulate the rates again, if the box or an observed count has changed."""
    if window.stale:
        call(window.tabulate, window.rows, window, constants, window.padded)
        window.stale = False
        window.work += _ENTRY_WORK * window.padded * len(window.per_row)


@helper
def lay_out(window: Window) -> bool:
    """Take the wanted box, with an empty plain row. False if there is no room for it."""
    tables = window.tables
    states = 1.0
    for axis in range(len(tables.hidden) - 1, -1, -1):
        bound = window.bound[axis]
        low = max(window.want_low[axis], 0)
        high = min(window.want_high[axis], bound)
        below = above = 0
        for k in range(tables.unseen):
            below = max(below, -tables.shifts[k, axis])
            above = max(above, tables.shifts[k, axis])
        origin = max(low - below, 0)
        window.old_origin[axis] = window.origin[axis]
        window.old_size[axis] = window.size[axis]
        window.low[axis] = window.tape_low[axis] = low
        window.high[axis] = window.tape_high[axis] = high
        window.origin[axis] = window.tape_origin[axis] = origin
        window.stride[axis] = window.tape_stride[axis] = int(states)
        window.size[axis] = max(min(high + above, bound) - origin + 1, 1)
        states = min(states * window.size[axis], 1e18)
    window.largest = max(window.largest, int(states))
    if states > window.capacity:
        return False
    window.used = int(states)
    window.stale = True
    padded = (window.used + BLOCK - 1) // BLOCK * BLOCK
    if padded != window.padded:
        # The series reads past the ends of its rows, at a rate of 0. What other rows have left
        # there may be NaN, above all the plain one.
        window.padded = padded
        words = padded // 2 if window.single else padded
        for i in range(INSIDE * words, RATES * words):
            window.rows[np.uint64(i)] = 0.0
    mass = plain(window)
    for state in range(len(mass)):
        mass[state] = 0.0
    return True


@helper
def move(window: Window, constants: np.ndarray, first: int, last: int) -> bool:
    """Carry the mass into the wanted box, dropping what falls outside. False if there is no room.

    If `first` < `last`, it goes through those reactions, in proportion to their rates.
    """
    tables = window.tables
    spare = window.spare
    states = window.used
    values = plain(window)
    for k in range(first, max(last, first + 1)):
        part = spare[(k - first) * states :]
        read(window, constants, MASS)
        for state in range(states):
            part[state] = values[state]
        if first < last:
            read(window, constants, RATES + k)
            for state in range(states):
                part[state] *= values[state]
    if not lay_out(window):
        return False
    inner = len(tables.hidden) - 1
    mass = plain(window)
    length = window.old_size[inner]
    for k in range(first, max(last, first + 1)):
        # Along the last axis, a whole line of states moves by the same amount.
        for line in range(states // length):
            rest = line
            target = 0
            wanted = True
            for axis in range(inner - 1, -1, -1):
                # Nothing lies beyond the first axis, which saves a slow division.
                outer = rest // window.old_size[axis] if axis else 0
                count = window.old_origin[axis] + rest - outer * window.old_size[axis]
                count += tables.shifts[k, axis] if first < last else 0
                rest = outer
                wanted = wanted and window.low[axis] <= count <= window.high[axis]
                target += (count - window.origin[axis]) * window.stride[axis]
            start = window.old_origin[inner] + (tables.shifts[k, inner] if first < last else 0)
            low = max(window.low[inner] - start, 0)
            high = min(window.high[inner] - start + 1, length)
            target += start - window.origin[inner]
            source = (k - first) * states + line * length
            for i in range(low, high if wanted else low):
                mass[np.uint64(target + i)] += spare[np.uint64(source + i)]
    write(window, constants, MASS)
    return True


@helper
def reset(window: Window, constants: np.ndarray, clock: Clock) -> bool:
    """Move the mass as the end of an interval moves the counts. False if there is no room."""
    tables = window.tables
    spare = window.spare
    states = window.used
    mass = plain(window)
    read(window, constants, MASS)
    for state in range(states):
        spare[state] = mass[state]
    for axis in range(len(tables.hidden)):
        i = tables.reset_of[axis]
        kept, added = (1, 0) if i == NONE else (int(clock.kept[i, 0]), int(clock.added[i, 0]))
        window.want_low[axis] = kept * window.low[axis] + added
        window.want_high[axis] = kept * window.high[axis] + added
        window.counts[axis] = window.origin[axis] - window.low[axis]
    if not lay_out(window):
        return False
    mass = plain(window)
    window.typical = np.inf
    for state in range(states):
        rest = state
        target = 0
        for axis in range(len(tables.hidden) - 1, -1, -1):
            # Within the box a state keeps its place, or the box is one state wide.
            place = rest % window.old_size[axis] + int(window.counts[axis])
            place = min(max(place, 0), window.high[axis] - window.low[axis])
            target += (window.low[axis] + place - window.origin[axis]) * window.stride[axis]
            rest //= window.old_size[axis]
        mass[target] += spare[state]
    write(window, constants, MASS)
    return True


@inlined
def _sum(values: np.ndarray, count: int) -> float:
    """The sum of the first values, in four parts so that no addition waits for the last one."""
    a = b = c = d = 0.0
    for i in range(count // 4):
        four = values[4 * i :]
        a = a + four[0]
        b = b + four[1]
        c = c + four[2]
        d = d + four[3]
    for i in range(count - count % 4, count):
        a += values[np.uint64(i)]
    return (a + b) + (c + d)


@helper
def marginal(window: Window, axis: int) -> None:
    """Sum the plain row over all axes but one, into `spare`."""
    size = window.size[axis]
    stride = window.stride[axis]
    values = plain(window)
    sums = window.spare
    for i in range(size):
        sums[i] = 0.0
    for start in range(0, window.used, size * stride):
        if stride == 1:
            for i in range(size):
                sums[i] += values[np.uint64(start + i)]
        else:
            for i in range(size):
                sums[i] += _sum(values[start + i * stride :], stride)


@helper
def grow(window: Window, constants: np.ndarray, allowed: float) -> bool:
    """Move out each face whose margin took more than its share of the `allowed` mass."""
    axes = len(window.tables.hidden)
    read(window, constants, RESULT)
    for axis in range(axes):
        marginal(window, axis)
        sums = window.spare
        size = window.size[axis]
        below = 0.0
        above = 0.0
        low = window.low[axis]
        high = window.high[axis]
        origin = window.origin[axis]
        for i in range(low - origin):
            below += sums[i]
        for i in range(high + 1 - origin, size):
            above += sums[i]
        by = 1 + (high - low) // _GROWTH_PART
        parts = PARTS_PER_AXIS * axes
        window.want_low[axis] = origin + 1 - by if below * parts > allowed else low
        window.want_high[axis] = origin + size - 2 + by if above * parts > allowed else high
    return move(window, constants, 0, 0)


@helper
def trim(window: Window, constants: np.ndarray, per_face: float) -> float:
    """Move in the faces that hold less than `per_face`, if it pays. Returns the mass cut off."""
    cut = 0.0
    shrinkage = 1.0
    read(window, constants, MASS)
    for axis in range(len(window.tables.hidden)):
        if window.careful and window.prior.kinds[axis] == DISCRETE:
            window.want_low[axis] = window.low[axis]
            window.want_high[axis] = window.high[axis]
            continue
        marginal(window, axis)
        sums = window.spare
        origin = window.origin[axis]
        low = window.low[axis]
        high = window.high[axis]
        below = 0.0
        above = 0.0
        while low < high and below + sums[low - origin] < per_face:
            below += sums[low - origin]
            low += 1
        while low < high and above + sums[high - origin] < per_face:
            above += sums[high - origin]
            high -= 1
        window.want_low[axis] = low
        window.want_high[axis] = high
        cut += below + above
        shrinkage *= (high - low + 1) / (window.high[axis] - window.low[axis] + 1)
    if shrinkage > _WORTH_TRIMMING:
        return 0.0
    move(window, constants, 0, 0)
    return cut
