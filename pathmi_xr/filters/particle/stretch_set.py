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
    max_log: float = 0.0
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
def _uniform(particles: StretchSet) -> float:
    particles.key += np.uint64(1)
    return float(mix(particles.key) >> np.uint64(11)) * 2.0**-53


@helper
def _fill_spare(particles: StretchSet) -> None:
    for i in range(len(particles.spare)):
        particles.spare[i] = _uniform(particles)


@helper
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(min(len(source), len(target))):
        target[i] = source[i]


@helper
def _even_out(particles: StretchSet) -> None:
    for i in range(len(particles.weight)):
        particles.log_weight[i] = 0.0
        particles.weight[i] = 1.0
    particles.total = particles.squares = len(particles.weight)


@helper
def _resample(particles: StretchSet) -> None:
    choose_parents(
        particles.weight,
        len(particles.weight) / particles.total,
        _uniform(particles),
        particles.parents,
    )
    for axis in range(len(particles.hidden)):
        take_from_parents(particles.hidden[axis], particles.parents, particles.spare)
    for grid in particles.grids:
        inherit(grid, particles.parents, particles.spare)
    _even_out(particles)


@helper
def put(particles: StretchSet, place: int, interval: float, kind: int) -> None:
    """An interval is rounded to the nearest that leaves room for the kind."""
    particles.intervals[place] = interval
    particles.entries[place] = (
        particles.entries[place] + particles.kind_mask // 2
    ) & ~particles.kind_mask | kind


@helper
def _walk(particles: StretchSet, constants: np.ndarray, work_limit: float) -> None:
    """Go through the table. A particle that would pass the limit leaves the set's work above it."""
    size = len(particles.weight)
    particles.most_steps = min(
        (work_limit - particles.work) / size / particles.step_work + 1, _MOST_STEPS
    )
    call(particles.enter, particles.rows, particles, constants, size)
    call(particles.walk, particles.rows, particles, constants, size)
    for grid in particles.grids:
        follow_table(
            grid,
            constants,
            particles.intervals,
            particles.entries,
            int(particles.last_place),
            particles.kind_mask,
        )
    call(particles.leave, particles.rows, particles, constants, size)
    for grid in particles.grids:
        _fill_spare(particles)
        summarize(grid, particles.spare)
        particles.work = particles.work + size * grid.steps * particles.row_work
        grid.steps = 0.0
    particles.work += particles.steps * particles.step_work + size * particles.stretch_work
    if particles.busiest >= particles.most_steps:
        particles.work = max(particles.work, work_limit + 1)


@helper
def _weigh(particles: StretchSet, constants: np.ndarray) -> float:
    """Bring the weights up to date, and return the effective number of particles."""
    if not particles.max_log > 0.0:
        return 0.0
    call(particles.weigh, particles.rows, particles, constants, len(particles.weight))
    return particles.total**2 / particles.squares


@helper
def _remember(particles: StretchSet) -> None:
    particles.stretches = particles.stretches + 1
    particles.recalled = min(particles.recalled + 1, RECALLED)
    slot = particles.stretches % RECALLED
    for axis in range(len(particles.hidden)):
        _copy(particles.hidden[axis], particles.past_rows[slot, axis])
    _copy(particles.log_weight, particles.past_rows[slot, len(particles.hidden)])
    _copy(particles.observed, particles.past_observed[slot])
    for place in range(int(particles.last_place) + 1):
        particles.past_entries[slot, place] = particles.entries[place]
    particles.past_places[slot] = particles.last_place


@helper
def _attempt(particles: StretchSet, constants: np.ndarray, work_limit: float) -> None:
    """Go through the recalled stretches again, without resampling."""
    first = particles.stretches - particles.recalled + 1
    for axis in range(len(particles.hidden)):
        _copy(particles.past_rows[first % RECALLED, axis], particles.hidden[axis])
    _copy(particles.past_rows[first % RECALLED, len(particles.hidden)], particles.log_weight)
    for grid in particles.grids:
        spread_out(grid)
    for number in range(first, particles.stretches + 1):
        _copy(particles.past_observed[number % RECALLED], particles.observed)
        particles.last_place = particles.past_places[number % RECALLED]
        for place in range(int(particles.last_place) + 1):
            particles.entries[place] = particles.past_entries[number % RECALLED, place]
        _walk(particles, constants, work_limit)


@helper
def _may_rescue(particles: StretchSet) -> bool:
    usual = particles.work - particles.rescue_work
    return particles.rescue_work < _RESCUE_SHARE * usual * (1 + _CREDIT / particles.stretches)


@helper
def _rescue(particles: StretchSet, constants: np.ndarray, work_limit: float) -> bool:
    """Each attempt takes over a share of the pool that is its share of all weight so far."""
    size = len(particles.weight)
    max_log = 0.0
    total = 0.0
    squares = 0.0
    for _ in range(_MOST_ATTEMPTS):
        before = particles.work
        _attempt(particles, constants, work_limit)
        particles.rescue_work += particles.work - before
        if _weigh(particles, constants):
            old = np.exp(min(max_log - particles.max_log, 0.0))
            new = np.exp(min(particles.max_log - max_log, 0.0))
            total = total * old + particles.total * new
            squares = squares * old**2 + particles.squares * new**2
            max_log = max(max_log, particles.max_log)
            share = particles.total * new / total
            phase = _uniform(particles)
            shift = int(size * _uniform(particles))
            _resample(particles)
            for i in range(size):
                phase = phase + _GOLDEN - (phase + _GOLDEN >= 1.0)
                if phase <= share:
                    for axis in range(len(particles.hidden)):
                        particles.pool[axis, i] = particles.hidden[axis, (i + shift) % size]
        if (
            total**2 > _RESCUED * size * squares
            or particles.work > work_limit
            or not _may_rescue(particles)
        ):
            break
    for axis in range(len(particles.hidden)):
        _copy(particles.pool[axis], particles.hidden[axis])
    start_afresh(particles)
    return total > 0.0


@helper
def start_afresh(particles: StretchSet) -> None:
    """Take the particles' counts as they are, with equal weights and no past."""
    for grid in particles.grids:
        spread_out(grid)
    _even_out(particles)
    particles.recalled = 0


@helper
def read(particles: StretchSet, constants: np.ndarray) -> None:
    """Set the `readings`, as sums that are weighed."""
    for grid in particles.grids:
        _fill_spare(particles)
        draw_counts(grid, particles.spare)
    call(particles.read, particles.rows, particles, constants, len(particles.weight))
    particles.work += len(particles.weight) * particles.read_work


@helper
def most_informative(particles: StretchSet) -> float:
    """The informative events that the next stretch should hold."""
    return _LOSS * particles.events / (particles.loss + _LEAST_LOSS)


@helper
def begin_path(particles: StretchSet, key: np.uint64) -> None:
    particles.key = key
    particles.events = 1.0
    particles.loss = _LOSS
    particles.work = 0.0
    particles.rescue_work = 0.0
    particles.stretches = 0
    for grid in particles.grids:
        grid.overflowed = False


@helper
def go_through(
    particles: StretchSet, constants: np.ndarray, entries: int, informative: int, work_limit: float
) -> bool:
    """Take the set through the table's first entries. False if no particle can explain them."""
    size = len(particles.weight)
    if particles.total**2 < _RESAMPLE_BELOW * size * particles.squares:
        _resample(particles)
    # Particles that have reached the end wait there for the others in their vector.
    put(particles, entries, 0.0, 0)
    particles.last_place = entries
    before = particles.total**2 / particles.squares
    _remember(particles)
    _walk(particles, constants, work_limit)
    after = _weigh(particles, constants)
    particles.events = _KEPT * particles.events + informative
    particles.loss = _KEPT * particles.loss + min(max(np.log(before / after), 0.0), 1.0)
    if after < _RESCUE_BELOW * size and _may_rescue(particles):
        return _rescue(particles, constants, work_limit)
    return after > 0.0
