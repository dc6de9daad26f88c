"""The exact filter's window: a box of hidden states that follows the probability mass.

Around the box lies a margin of absorbing cells, as wide as one reaction can reach, except where
no count can go. What arrives there is the mass that the window loses, and shows which face to move.
Cells are numbered in one run, so a reaction is a fixed offset and each step is a vector loop.
"""

from typing import Any, NamedTuple

import numpy as np

from ...compiler import lanes
from ...compiler.cache import helper, inlined, view
from ...compiler.emit import call
from ...compiler.tape import BLOCK, Tape
from ...equations.observers import Observer
from ...paths.program import Constants
from ..following import Plan, trace_rates

#: Rows of the cells. From RATES on: each unseen reaction's rate into a cell, each seen one's in it.
OUTFLOW, INSIDE, MASS, TERM, _, RESULT, RATES = range(7)
#: Controls. From AXES on: ORIGIN, STRIDE, LOW and HIGH of each axis; then one per reaction.
FASTEST, TYPICAL, CENTRE, FACTOR, SOURCE, DESTINATION, PARTNER = range(7)
TOTAL, NORM, OUTSIDE, AXES = range(7, 11)
#: Rows of `Window.box`. WANT is the box to move to; ORIGIN and SIZE include the margins.
ORIGIN, STRIDE, LOW, HIGH, SIZE, WANT_LOW, WANT_HIGH, BOUND, OLD_ORIGIN, OLD_SIZE = range(10)
#: Entries of `Window.notes`.
CELLS, PADDED, STALE, LARGEST, AGE, UPDATES = range(6)


class Window(NamedTuple):
    """One filter's grid, with the addresses of its tapes."""

    plan: Plan
    tabulate: int
    term: int
    settle: int
    scale: int
    capacity: int
    #: The rows, each as long as the current window, one after another.
    cells: np.ndarray
    controls: np.ndarray
    box: np.ndarray
    notes: np.ndarray
    #: Scratch for moving the mass, and for its marginals.
    spare: np.ndarray
    state: np.ndarray
    #: The mass and each channel's rate, per term of the series; then their values at the nodes.
    series: np.ndarray
    at_nodes: np.ndarray


def reaction_controls(plan: Plan) -> int:
    """The first of the controls for each reaction: an unseen one's offset, a seen one's mean."""
    return AXES + 4 * len(plan.hidden)


def trace_tabulate(constants: Constants, observer: Observer, plan: Plan) -> Tape:
    """Fill in the rates for the current box and observed counts."""
    tape = Tape(streaming=True)
    state, rest = [], tape.lane()

    def axis(i: int, entry: int) -> Any:
        return tape.control(AXES + 4 * i + entry)

    for i in range(len(plan.hidden)):
        steps = lanes.floor((rest + 0.5) * (1.0 / axis(i, STRIDE)))
        state.append(axis(i, ORIGIN) + steps)
        rest = rest - steps * axis(i, STRIDE)

    def inside(counts: list[Any]) -> Any:
        found = rest == 0.0
        for i, count in enumerate(counts):
            found = found & (count >= axis(i, LOW)) & (count <= axis(i, HIGH))
        return found

    def rates(counts: list[Any]) -> list[Any]:
        traced = trace_rates(tape, constants, observer, plan, counts)
        return [lanes.where(inside(counts), rate, 0.0) for rate in traced]

    here = rates(state)
    for k, shift in enumerate(plan.shifts.tolist()):
        origin = [count - float(n) for count, n in zip(state, shift, strict=True)]
        tape.store(RATES + k, rates(origin)[k] if k < plan.unseen else here[k])
    tape.store(OUTFLOW, sum(here))
    tape.store(INSIDE, lanes.where(inside(state), 1.0, 0.0))
    tape.largest(FASTEST, sum(here))
    return tape


def trace_term(plan: Plan, means: bool) -> Tape:
    """The series' next term, and its sum with PARTNER. With `means`, also the seen rates' sums."""
    tape, first = Tape(fuse=True, streaming=True), reaction_controls(plan)
    previous = tape.load(0, offset=SOURCE)
    flow = (tape.control(CENTRE) - tape.load(OUTFLOW)) * previous
    for k in range(plan.unseen):
        flow = flow + tape.load(RATES + k) * tape.load(0, offset=first + k)
    term = flow * tape.control(FACTOR)
    tape.total(NORM, abs(term))
    tape.total(TOTAL, term)
    for k in range(plan.unseen, len(plan.shifts) if means else 0):
        tape.total(first + k, tape.load(RATES + k) * previous)
    tape.store(RESULT, tape.load(0, offset=PARTNER) + term)
    tape.store(0, term, offset=DESTINATION)
    return tape


def trace_settle() -> Tape:
    """Sum SOURCE times PARTNER, the outflow over that product, and what the product leaves out."""
    tape = Tape(fuse=True, streaming=True)
    values = lanes.maximum(tape.load(0, offset=SOURCE), 0.0)
    kept = values * tape.load(0, offset=PARTNER)
    tape.total(TYPICAL, kept * tape.load(OUTFLOW))
    tape.total(TOTAL, kept)
    tape.total(OUTSIDE, values - kept)
    return tape


def trace_scale() -> Tape:
    """Make SOURCE times PARTNER the mass. Flushing keeps it out of slow subnormal numbers."""
    tape = Tape(streaming=True)
    mass = tape.load(0, offset=SOURCE) * tape.load(0, offset=PARTNER) * tape.control(FACTOR)
    tape.store(MASS, lanes.where(mass > 1e-200, mass, 0.0))
    return tape


@inlined
def measure(window: Window, constants: np.ndarray, first: int, second: int) -> float:
    """The sum of the product of two rows."""
    controls, padded = window.controls, window.notes[PADDED]
    controls[SOURCE], controls[PARTNER] = first * padded, second * padded
    call(window.settle, window.cells, controls, constants, padded)
    return controls[TOTAL]


@inlined
def accept(window: Window, constants: np.ndarray) -> float:
    """Make the product that was last measured the mass, scaled to 1. Returns what it summed to."""
    controls = window.controls
    if controls[TOTAL] > 0.0:
        controls[FACTOR] = 1.0 / controls[TOTAL]
        controls[TYPICAL] *= controls[FACTOR]
        call(window.scale, window.cells, controls, constants, window.notes[PADDED])
    return controls[TOTAL]


@view
def row(window: Window, number: int) -> np.ndarray:
    """One row of the cells."""
    padded = window.notes[PADDED]
    return window.cells[number * padded : (number + 1) * padded]


@inlined
def refresh(window: Window, constants: np.ndarray) -> None:
    """Tabulate the rates again, if the box or an observed count has changed."""
    if window.notes[STALE]:
        for axis in range(len(window.plan.hidden)):
            for entry in range(4):
                window.controls[AXES + 4 * axis + entry] = window.box[entry, axis]
        call(window.tabulate, window.cells, window.controls, constants, window.notes[PADDED])
        window.notes[STALE] = False


@helper
def lay_out(window: Window) -> bool:
    """Take the wanted box, empty. False if it would have more cells than there is room for."""
    box, plan, cells = window.box, window.plan, 1.0
    for axis in range(len(plan.hidden) - 1, -1, -1):
        low, high = max(box[WANT_LOW, axis], 0), min(box[WANT_HIGH, axis], box[BOUND, axis])
        below = above = 0
        for k in range(plan.unseen):
            below, above = max(below, -plan.shifts[k, axis]), max(above, plan.shifts[k, axis])
        box[OLD_ORIGIN, axis], box[OLD_SIZE, axis] = box[ORIGIN, axis], box[SIZE, axis]
        box[LOW, axis], box[HIGH, axis], box[ORIGIN, axis] = low, high, max(low - below, 0)
        box[SIZE, axis] = max(min(high + above, box[BOUND, axis]) - box[ORIGIN, axis] + 1, 1)
        box[STRIDE, axis] = int(cells)
        cells = min(cells * box[SIZE, axis], 1e18)
    window.notes[LARGEST] = max(window.notes[LARGEST], int(cells))
    if cells > window.capacity:
        return False
    window.notes[CELLS], window.notes[STALE] = int(cells), True
    window.notes[PADDED] = (int(cells) + BLOCK - 1) // BLOCK * BLOCK
    mass = row(window, MASS)
    for cell in range(len(mass)):
        mass[cell] = 0.0
    return True


@helper
def move(window: Window, first: int, last: int) -> bool:
    """Carry the mass into the wanted box, dropping what falls outside. False if there is no room.

    If `first` < `last`, it goes through those reactions, in proportion to their rates.
    """
    box, plan, spare = window.box, window.plan, window.spare
    cells, axes, mass = window.notes[CELLS], len(plan.hidden), row(window, MASS)
    for k in range(first, max(last, first + 1)):
        weights = row(window, RATES + k if first < last else INSIDE)
        for cell in range(cells):
            spare[(k - first) * cells + cell] = mass[cell] * weights[cell]
    if not lay_out(window):
        return False
    mass, length = row(window, MASS), box[OLD_SIZE, axes - 1]
    for k in range(first, max(last, first + 1)):
        # Along the last axis, a whole line of cells moves by the same amount.
        for line in range(cells // length):
            rest, target, wanted = line, 0, True
            for axis in range(axes - 2, -1, -1):
                count = box[OLD_ORIGIN, axis] + rest % box[OLD_SIZE, axis]
                count += plan.shifts[k, axis] if first < last else 0
                rest //= box[OLD_SIZE, axis]
                wanted = wanted and box[LOW, axis] <= count <= box[HIGH, axis]
                target += (count - box[ORIGIN, axis]) * box[STRIDE, axis]
            start = box[OLD_ORIGIN, axes - 1] + (plan.shifts[k, axes - 1] if first < last else 0)
            low, high = (
                max(box[LOW, axes - 1] - start, 0),
                min(box[HIGH, axes - 1] - start + 1, length),
            )
            target += start - box[ORIGIN, axes - 1]
            source = (k - first) * cells + line * length
            for i in range(low, high if wanted else low):
                mass[np.uint64(target + i)] += spare[np.uint64(source + i)]
    return True


@helper
def marginal(window: Window, number: int, axis: int) -> None:
    """Sum a row over all axes but one, into `spare`."""
    size, stride = window.box[SIZE, axis], window.box[STRIDE, axis]
    values, sums = row(window, number), window.spare[:size]
    for i in range(size):
        sums[i] = 0.0
    for start in range(0, window.notes[CELLS], size * stride):
        if stride == 1:
            for i in range(size):
                sums[i] += values[np.uint64(start + i)]
        else:
            for j in range(stride):
                for i in range(size):
                    sums[i] += values[np.uint64(start + i * stride + j)]


@helper
def grow(window: Window, allowed: float) -> bool:
    """Move out each face whose margin took more than its share of the `allowed` mass."""
    box, axes = window.box, len(window.plan.hidden)
    for axis in range(axes):
        marginal(window, np.int64(RESULT), axis)
        sums, below, above = window.spare[: box[SIZE, axis]], 0.0, 0.0
        low, high, origin = box[LOW, axis], box[HIGH, axis], box[ORIGIN, axis]
        for i in range(low - origin):
            below += sums[i]
        for i in range(high + 1 - origin, len(sums)):
            above += sums[i]
        by = 1 + (high - low) // 12
        box[WANT_LOW, axis] = origin + 1 - by if below * 4 * axes > allowed else low
        box[WANT_HIGH, axis] = origin + len(sums) - 2 + by if above * 4 * axes > allowed else high
    return move(window, np.int64(0), np.int64(0))


@helper
def trim(window: Window, per_face: float) -> float:
    """Move in the faces that hold less than `per_face`, if it pays. Returns the mass cut off."""
    box, cut, shrinkage = window.box, 0.0, 1.0
    for axis in range(len(window.plan.hidden)):
        marginal(window, np.int64(MASS), axis)
        sums, origin = window.spare, box[ORIGIN, axis]
        low, high, below, above = box[LOW, axis], box[HIGH, axis], 0.0, 0.0
        while low < high and below + sums[low - origin] < per_face:
            below += sums[low - origin]
            low += 1
        while low < high and above + sums[high - origin] < per_face:
            above += sums[high - origin]
            high -= 1
        box[WANT_LOW, axis], box[WANT_HIGH, axis] = low, high
        cut += below + above
        shrinkage *= (high - low + 1) / (box[HIGH, axis] - box[LOW, axis] + 1)
    if shrinkage > 0.9:
        return 0.0
    move(window, np.int64(0), np.int64(0))
    return cut
