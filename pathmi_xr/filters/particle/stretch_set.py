"""One set of particles of the filter for stationary rates, and how it goes through a stretch.

Now and then an event comes that only a few particles can explain, such as the first protein after a
rare transcript. All later particles would descend from those few, and the filter would lose what it
knew of its slow species. So the set is then *rescued*. It goes through its last few stretches again
and again, from the same start, and the particles of all those attempts are pooled. That amounts to
a far larger set, at the only times when one is needed.
"""

from typing import Annotated, TypeAlias

import numpy as np
from numba import types

from ..._jit.cache import helper
from ..._jit.emit import call
from ..._jit.structs import Flags, Integers, RealCube, RealMatrix, Reals, Struct
from ...simulation.streams import mix
from .emitter_grid import (
    STRETCH,
    EmitterGrid,
    draw_counts,
    follow_table,
    inherit,
    spread_out,
    summarize,
)
from .resampling import choose_parents, take_from_parents

_Shorts: TypeAlias = Annotated[np.ndarray, types.uint32[::1]]
_ShortMatrix: TypeAlias = Annotated[np.ndarray, types.uint32[:, ::1]]
_Singles: TypeAlias = Annotated[np.ndarray, types.float32[::1]]

#: A particle is dropped if the logarithm of its weight changes by less than this in a stretch. A
#: seen event takes at most 88 from it in single precision, so no useful particle comes near
#: (derived).
DEAD = -200.0 * STRETCH
#: Added to the logarithms of the weights, so that the largest is positive unless all are dropped.
LIFT = -2 * DEAD
#: A stretch should take this much from the logarithm of the effective number of particles
#: (empirical).
_LOSS = 0.3
#: The set is resampled once that number is below this share of its size (empirical).
_RESAMPLE_BELOW = 0.6
#: The share of its record of losses that a set keeps from one stretch to the next (empirical).
_KEPT = 0.95
#: A stretch that leaves less than this share of effective particles calls for a rescue (empirical).
_RESCUE_BELOW = 0.1
#: The rescue goes on until they are this share (empirical).
_RESCUED = 0.3
#: It ends after so many attempts (empirical).
_MOST_ATTEMPTS = 100
#: The stretches that a rescue goes through again, the present one included (empirical).
RECALLED = 3
#: Rescues may take this many times the work of the other stretches (empirical).
_RESCUE_SHARE = 3.0
#: They may borrow against so many of those (empirical).
_CREDIT = 100
#: Its multiples, less their whole parts, spread evenly between 0 and 1 (derived).
_GOLDEN = (5**0.5 - 1) / 2
#: Single precision counts no further than this (derived).
_MOST_STEPS = 2.0**24
#: A floor on the loss that a stretch is taken to have had (empirical).
_LEAST_LOSS = 1e-9


class StretchSet(Struct):
    """The particles are its lanes. It is also the controls of its tapes."""

    # The addresses of the tapes.
    enter: int
    walk: int
    leave: int
    weigh: int
    read: int

    rows: RealMatrix
    #: `rows`, viewed as rows of 32-bit words, of which the first are the generators.
    shorts: _ShortMatrix
    # The fields of SetRows, as views of `rows`.
    log_weight: Reals
    weight: Reals
    hidden: RealMatrix
    grids: tuple[EmitterGrid, ...]
    #: The positions among the counts of the hidden species, and of the watched ones.
    hidden_at: Integers
    watched_at: Integers

    #: Per reaction, its kind of seen event, or 0. Per kind, whether it says anything, and how it
    #: changes the watched counts.
    kind_of: Integers
    informative: Flags
    changes: RealMatrix
    # The fields of Controls. An entry of the table is the time since the entry before, in single
    # precision, with the kind of event in the bits of `kind_mask`.
    observed: Reals
    readings: Reals
    intervals: _Singles
    entries: _Shorts
    kind_mask: int

    # What tapes read: the table's last entry, and the most steps of a particle.
    last_place: float = 0.0
    most_steps: float = 0.0
    # What they write: the largest logarithm of a weight, plus LIFT; the sums of the weights and of
    # their squares; the steps of all particles, and of the busiest.
    top: float = 0.0
    total: float = 0.0
    squares: float = 0.0
    steps: float = 0.0
    busiest: float = 0.0

    #: The informative events of recent stretches, and what they took from the effective number.
    events: float = 0.0
    loss: float = 0.0
    #: The work of one particle for a step, a row of a grid, a stretch and a snapshot.
    step_work: float
    row_work: float
    stretch_work: float
    read_work: float
    #: On this path: the work, the part of it that went into rescues, and the stretches.
    work: float = 0.0
    rescue_work: float = 0.0
    stretches: int = 0

    #: The start of each of the last stretches, in a ring: the hidden counts and then the logarithms
    #: of the weights, the watched counts, the table and its last entry. `recalled` are valid.
    past_rows: RealCube
    past_observed: RealMatrix
    past_entries: _ShortMatrix
    past_places: Reals
    recalled: int = 0
    #: The hidden counts of a rescue's pooled particles.
    pool: RealMatrix
    #: The generator for resampling, and scratch for it.
    key: np.uint64 = np.uint64(0)
    parents: _Shorts
    spare: Reals


@helper
def _uniform(own: StretchSet) -> float:
    own.key += np.uint64(1)
    return float(mix(own.key) >> np.uint64(11)) * 2.0**-53


@helper
def _fill_spare(own: StretchSet) -> None:
    for i in range(len(own.spare)):
        own.spare[i] = _uniform(own)


@helper
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(min(len(source), len(target))):
        target[i] = source[i]


@helper
def _even_out(own: StretchSet) -> None:
    for i in range(len(own.weight)):
        own.log_weight[i] = 0.0
        own.weight[i] = 1.0
    own.total = own.squares = len(own.weight)


@helper
def _resample(own: StretchSet) -> None:
    choose_parents(own.weight, len(own.weight) / own.total, _uniform(own), own.parents)
    for axis in range(len(own.hidden)):
        take_from_parents(own.hidden[axis], own.parents, own.spare)
    for grid in own.grids:
        inherit(grid, own.parents, own.spare)
    _even_out(own)


@helper
def put(own: StretchSet, place: int, interval: float, kind: int) -> None:
    """An interval is rounded to the nearest that leaves room for the kind."""
    own.intervals[place] = interval
    own.entries[place] = (own.entries[place] + own.kind_mask // 2) & ~own.kind_mask | kind


@helper
def _walk(own: StretchSet, constants: np.ndarray, work_limit: float) -> None:
    """Go through the table. A particle that would pass the limit leaves the set's work above it."""
    size = len(own.weight)
    own.most_steps = min((work_limit - own.work) / size / own.step_work + 1, _MOST_STEPS)
    call(own.enter, own.rows, own, constants, size)
    call(own.walk, own.rows, own, constants, size)
    for grid in own.grids:
        follow_table(
            grid, constants, own.intervals, own.entries, int(own.last_place), own.kind_mask
        )
    call(own.leave, own.rows, own, constants, size)
    for grid in own.grids:
        _fill_spare(own)
        summarize(grid, own.spare)
        own.work = own.work + size * grid.steps * own.row_work
        grid.steps = 0.0
    own.work += own.steps * own.step_work + size * own.stretch_work
    if own.busiest >= own.most_steps:
        own.work = max(own.work, work_limit + 1)


@helper
def _weigh(own: StretchSet, constants: np.ndarray) -> float:
    """Bring the weights up to date, and return the effective number of particles."""
    if not own.top > 0.0:
        return 0.0
    call(own.weigh, own.rows, own, constants, len(own.weight))
    return own.total**2 / own.squares


@helper
def _remember(own: StretchSet) -> None:
    own.stretches = own.stretches + 1
    own.recalled = min(own.recalled + 1, RECALLED)
    slot = own.stretches % RECALLED
    for axis in range(len(own.hidden)):
        _copy(own.hidden[axis], own.past_rows[slot, axis])
    _copy(own.log_weight, own.past_rows[slot, len(own.hidden)])
    _copy(own.observed, own.past_observed[slot])
    for place in range(int(own.last_place) + 1):
        own.past_entries[slot, place] = own.entries[place]
    own.past_places[slot] = own.last_place


@helper
def _attempt(own: StretchSet, constants: np.ndarray, work_limit: float) -> None:
    """Go through the recalled stretches again, without resampling."""
    first = own.stretches - own.recalled + 1
    for axis in range(len(own.hidden)):
        _copy(own.past_rows[first % RECALLED, axis], own.hidden[axis])
    _copy(own.past_rows[first % RECALLED, len(own.hidden)], own.log_weight)
    for grid in own.grids:
        spread_out(grid)
    for number in range(first, own.stretches + 1):
        _copy(own.past_observed[number % RECALLED], own.observed)
        own.last_place = own.past_places[number % RECALLED]
        for place in range(int(own.last_place) + 1):
            own.entries[place] = own.past_entries[number % RECALLED, place]
        _walk(own, constants, work_limit)


@helper
def _may_rescue(own: StretchSet) -> bool:
    usual = own.work - own.rescue_work
    return own.rescue_work < _RESCUE_SHARE * usual * (1 + _CREDIT / own.stretches)


@helper
def _rescue(own: StretchSet, constants: np.ndarray, work_limit: float) -> bool:
    """Each attempt takes over a share of the pool that is its share of all weight so far."""
    size = len(own.weight)
    top = 0.0
    total = 0.0
    squares = 0.0
    for _ in range(_MOST_ATTEMPTS):
        before = own.work
        _attempt(own, constants, work_limit)
        own.rescue_work += own.work - before
        if _weigh(own, constants):
            old = np.exp(min(top - own.top, 0.0))
            new = np.exp(min(own.top - top, 0.0))
            total = total * old + own.total * new
            squares = squares * old**2 + own.squares * new**2
            top = max(top, own.top)
            share = own.total * new / total
            phase = _uniform(own)
            shift = int(size * _uniform(own))
            _resample(own)
            for i in range(size):
                phase = phase + _GOLDEN - (phase + _GOLDEN >= 1.0)
                for axis in range(len(own.hidden) if phase <= share else 0):
                    own.pool[axis, i] = own.hidden[axis, (i + shift) % size]
        if total**2 > _RESCUED * size * squares or own.work > work_limit or not _may_rescue(own):
            break
    for axis in range(len(own.hidden)):
        _copy(own.pool[axis], own.hidden[axis])
    start_afresh(own)
    return total > 0.0


@helper
def start_afresh(own: StretchSet) -> None:
    """Take the particles' counts as they are, with equal weights and no past."""
    for grid in own.grids:
        spread_out(grid)
    _even_out(own)
    own.recalled = 0


@helper
def read(own: StretchSet, constants: np.ndarray) -> None:
    """Set the `readings`, as sums that are weighed."""
    for grid in own.grids:
        _fill_spare(own)
        draw_counts(grid, own.spare)
    call(own.read, own.rows, own, constants, len(own.weight))
    own.work += len(own.weight) * own.read_work


@helper
def most_informative(own: StretchSet) -> float:
    """The informative events that the next stretch should hold."""
    return _LOSS * own.events / (own.loss + _LEAST_LOSS)


@helper
def begin_path(own: StretchSet, key: np.uint64) -> None:
    own.key = key
    own.events = 1.0
    own.loss = _LOSS
    own.work = 0.0
    own.rescue_work = 0.0
    own.stretches = 0
    for grid in own.grids:
        grid.overflowed = False


@helper
def go_through(
    own: StretchSet, constants: np.ndarray, entries: int, informative: int, work_limit: float
) -> bool:
    """Take the set through the table's first entries. False if no particle can explain them."""
    size = len(own.weight)
    if own.total**2 < _RESAMPLE_BELOW * size * own.squares:
        _resample(own)
    # Particles that have reached the end wait there for the others in their vector.
    put(own, entries, 0.0, 0)
    own.last_place = entries
    before = own.total**2 / own.squares
    _remember(own)
    _walk(own, constants, work_limit)
    after = _weigh(own, constants)
    own.events = _KEPT * own.events + informative
    own.loss = _KEPT * own.loss + min(max(np.log(before / after), 0.0), 1.0)
    if after < _RESCUE_BELOW * size and _may_rescue(own):
        return _rescue(own, constants, work_limit)
    return after > 0.0
