"""The loop of the particle filter for stationary rates: stretches, resampling and snapshots.

The path's events are gathered up to the next output time. Each set of particles then goes through
them in stretches of its own, and is weighed and resampled only between two stretches.
"""

from typing import Annotated, TypeAlias

import numpy as np
from numba import types

from ..._jit.cache import helper, kernel
from ..._jit.emit import call
from ..._jit.structs import Flags, Integers, RealMatrix, Reals, Struct, WordMatrix
from ..._jit.tape import STOP
from ...simulation import status
from ...simulation.batch import Batch, begin, draw, end, fault, pass_output
from ...simulation.constants import CURRENT_COUNTS
from ...simulation.streams import mix, seed_lane

_Shorts: TypeAlias = Annotated[np.ndarray, types.uint32[::1]]
_ShortMatrix: TypeAlias = Annotated[np.ndarray, types.uint32[:, ::1]]
_Singles: TypeAlias = Annotated[np.ndarray, types.float32[::1]]

#: The most seen events in a stretch (empirical).
STRETCH = 128
#: A particle is dropped if the logarithm of its weight changes by less than this in a stretch. A
#: seen event takes at most 88 from it in single precision, so no useful particle comes near
#: (derived).
DEAD = -200.0 * STRETCH
#: Added to the logarithms of the weights, so that the largest is positive unless all are dropped.
LIFT = -2 * DEAD
#: A stretch should take this much from the logarithm of the effective number of particles, and the
#: set is resampled once that number is below this share of its size (empirical).
_LOSS, _RESAMPLE_BELOW = 0.3, 0.6
#: The share of its record of losses that a set keeps from one stretch to the next (empirical).
_KEPT = 0.95
#: Single precision counts no further than this (derived).
_MOST_STEPS = 2.0**24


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
    #: The work of one particle for a step, a stretch and a snapshot.
    step_work: float
    stretch_work: float
    read_work: float
    #: The generator for resampling, and scratch for it.
    key: np.uint64 = np.uint64(0)
    parents: _Shorts
    spare: Reals


class StretchRun(Struct):
    batch: Batch
    sets: tuple[StretchSet, ...]
    #: Per reaction, whether some set sees it; and the events that the sets have yet to go through.
    relevant: Flags
    times: Reals
    reactions: Integers
    #: The first of the random streams that the sets take, and scratch for seeding them.
    purpose: int
    seeds: WordMatrix
    #: The work on this path so far, and its limit.
    work: float = 0.0
    work_limit: float
    #: Per sample: its work, and how often no particle of a set could explain an event.
    total_work: Reals
    collapses: Reals


@helper
def _even_out(own: StretchSet) -> None:
    for i in range(len(own.weight)):
        own.log_weight[i], own.weight[i] = 0.0, 1.0
    own.total = own.squares = len(own.weight)


@helper
def _start_at_truth(own: StretchSet, batch: Batch) -> None:
    for axis in range(len(own.hidden)):
        for i in range(len(own.weight)):
            own.hidden[axis, i] = batch.counts[own.hidden_at[axis], 0]
    for i in range(len(own.observed)):
        own.observed[i] = batch.counts[own.watched_at[i], 0]
    _even_out(own)


@helper
def _start(run: StretchRun, own: StretchSet, purpose: int) -> None:
    batch = run.batch
    seed_lane(run.seeds, 0, batch.seed, batch.samples[batch.position[0]], purpose, 0)
    key = run.seeds[0, 0]
    for row in range(len(run.seeds)):
        for i in range(len(own.weight)):
            key += np.uint64(1)
            own.shorts[row, i] = mix(key) >> np.uint64(32)
    own.key, own.events, own.loss = run.seeds[1, 0], 1.0, _LOSS
    _start_at_truth(own, batch)


@helper
def _resample(own: StretchSet) -> None:
    """Systematic resampling, with no branch that depends on a weight."""
    weight, parents, spare, size = own.weight, own.parents, own.spare, len(own.weight)
    own.key += np.uint64(1)
    cumulative, scale = float(mix(own.key) >> np.uint64(11)) * 2.0**-53, size / own.total
    for i in range(size):
        parents[i] = 0
    # Each particle marks the place of its first child. One with none is overwritten by the next.
    for i in range(size):
        parents[np.uint64(min(int(cumulative), size))] = i
        cumulative += weight[i] * scale
    parent = parents[0]
    for i in range(size):
        parents[i] = parent = max(parent, parents[i])
    for axis in range(len(own.hidden)):
        counts = own.hidden[axis]
        for i in range(size):
            spare[i] = counts[parents[i]]
        for i in range(size):
            counts[i] = spare[i]
    _even_out(own)


@helper
def _put(own: StretchSet, place: int, interval: float, kind: int) -> None:
    """An interval is rounded to the nearest that leaves room for the kind."""
    own.intervals[place] = interval
    own.entries[place] = (own.entries[place] + own.kind_mask // 2) & ~own.kind_mask | kind


@helper
def _walk(run: StretchRun, own: StretchSet, entries: int, informative: int) -> bool:
    """Go through the table. False if no particle can explain it."""
    constants, size = run.batch.constants, len(own.weight)
    if own.total**2 < _RESAMPLE_BELOW * size * own.squares:
        _resample(own)
    # Particles that have reached the end wait there for the others in their vector.
    _put(own, entries, 0.0, 0)
    own.last_place, before = entries, own.total**2 / own.squares
    own.most_steps = min((run.work_limit - run.work) / size / own.step_work + 1, _MOST_STEPS)
    call(own.enter, own.rows, own, constants, size)
    call(own.walk, own.rows, own, constants, size)
    call(own.leave, own.rows, own, constants, size)
    run.work += own.steps * own.step_work + size * own.stretch_work
    if own.busiest >= own.most_steps:
        run.work = max(run.work, run.work_limit + 1)
    if not own.top > 0.0:
        return False
    call(own.weigh, own.rows, own, constants, size)
    own.events = _KEPT * own.events + informative
    own.loss = _KEPT * own.loss + max(np.log(before * own.squares / own.total**2), 0.0)
    return True


@helper
def _advance(run: StretchRun, own: StretchSet, clock: float, count: int, stop: float) -> None:
    """Go through the gathered events and on to `stop`, where the path now is.

    A set that cannot explain them starts again from the true counts. That is a bias, which falls
    with the number of particles like any other.
    """
    event, over = 0, False
    while not over and run.work <= run.work_limit:
        entries, informative, most = 0, 0, _LOSS * own.events / (own.loss + 1e-9)
        while event < count and informative <= max(most - 1, 0):
            kind = own.kind_of[run.reactions[event]]
            if kind:
                _put(own, entries, run.times[event] - clock, kind)
                entries, clock = entries + 1, run.times[event]
                informative += int(own.informative[kind])
            event += 1
        over = event == count
        _put(own, entries, stop - clock if over else 0.0, 0)
        if not _walk(run, own, entries + 1, informative):
            run.collapses[run.batch.position[0]] += 1
            _start_at_truth(own, run.batch)
            return
        for place in range(entries):
            for i in range(len(own.observed)):
                own.observed[i] += own.changes[own.entries[place] & own.kind_mask, i]


@helper
def _read(run: StretchRun) -> None:
    batch, row = run.batch, 0
    for i in range(len(batch.counts)):
        batch.constants[CURRENT_COUNTS + i] = batch.counts[i, 0]
    for own in run.sets:
        call(own.read, own.rows, own, batch.constants, len(own.weight))
        run.work += len(own.weight) * own.read_work
        for i in range(len(own.readings)):
            batch.records[row + i, batch.position[0], batch.output[0]] = own.readings[i] / own.total
        row += len(own.readings)


@helper
def _follow(run: StretchRun) -> int:
    batch, clock, count = run.batch, 0.0, 0
    while not batch.constants[STOP]:
        draw(batch)
        if batch.reaction[0] < 0.0:
            return fault(batch, 0)
        while batch.event_time[0] > batch.next_output[0] or count == STRETCH:
            stop = min(batch.event_time[0], batch.next_output[0])
            for own in run.sets:
                if len(own.hidden):
                    _advance(run, own, clock, count, stop)
            if run.work > run.work_limit:
                return status.STEP_LIMIT
            clock, count = stop, 0
            if batch.event_time[0] > stop:
                _read(run)
                if pass_output(batch, 0):
                    return status.OK
        if run.relevant[int(batch.reaction[0])]:
            run.times[count], run.reactions[count] = batch.event_time[0], int(batch.reaction[0])
            count += 1
    return status.STOPPED


@kernel
def follow_samples(run: StretchRun) -> None:
    for position in range(len(run.batch.samples)):
        begin(run.batch, 0, position)
        run.work = 0.0
        for number in range(len(run.sets)):
            _start(run, run.sets[number], run.purpose + number)
        end(run.batch, 0, _follow(run))
        run.total_work[position] = run.work
