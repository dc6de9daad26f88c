"""The loop of the particle filter for stationary rates: stretches and snapshots.

The path's events are gathered up to the next output time. Each set of particles then goes through
them in stretches of its own, and is weighed and resampled only between two stretches.
"""

import numpy as np

from ..._jit.cache import helper, kernel
from ..._jit.structs import Flags, Integers, Reals, Struct, WordMatrix
from ..._jit.tape import STOP
from ...simulation import status
from ...simulation.batch import Batch, begin, draw, end, fault, pass_output
from ...simulation.constants import CURRENT_COUNTS
from ...simulation.streams import mix, seed_lane
from .emitter_grid import STRETCH
from .stretch_set import (
    StretchSet,
    begin_path,
    go_through,
    most_informative,
    put,
    read,
    start_afresh,
)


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
    #: The work that a path may take.
    work_limit: float
    #: Per sample.
    total_work: Reals


@helper
def _start_at_truth(particles: StretchSet, batch: Batch) -> None:
    for axis in range(len(particles.hidden)):
        count = (
            batch.counts[particles.hidden_at[axis], 0] if axis < len(particles.hidden_at) else 0.0
        )
        for i in range(len(particles.weight)):
            particles.hidden[axis, i] = count
    for i in range(len(particles.observed)):
        particles.observed[i] = batch.counts[particles.watched_at[i], 0]
    start_afresh(particles)


@helper
def _start(run: StretchRun, particles: StretchSet, purpose: int) -> None:
    batch = run.batch
    seed_lane(run.seeds, 0, batch.seed, batch.samples[batch.position[0]], purpose, 0)
    key = run.seeds[0, 0]
    for row in range(len(run.seeds)):
        for i in range(len(particles.weight)):
            key += np.uint64(1)
            particles.shorts[row, i] = mix(key) >> np.uint64(32)
    begin_path(particles, run.seeds[1, 0])
    _start_at_truth(particles, batch)


@helper
def _work(run: StretchRun) -> float:
    work = 0.0
    for particles in run.sets:
        work += particles.work
    return work


@helper
def _advance(run: StretchRun, particles: StretchSet, clock: float, count: int, stop: float) -> None:
    """Go through the gathered events and on to `stop`, where the path now is.

    A set that cannot explain them starts again from the true counts. That is a bias, which falls
    with the number of particles like any other.
    """
    event = 0
    over = False
    limit = run.work_limit - _work(run) + particles.work
    while not over and particles.work <= limit:
        entries = 0
        informative = 0
        most = most_informative(particles)
        while event < count and informative <= max(most - 1, 0):
            kind = particles.kind_of[run.reactions[event]]
            if kind:
                put(particles, entries, run.times[event] - clock, kind)
                entries = entries + 1
                clock = run.times[event]
                informative += int(particles.informative[kind])
            event += 1
        over = event == count
        put(particles, entries, stop - clock if over else 0.0, 0)
        if not go_through(particles, run.batch.constants, entries + 1, informative, limit):
            _start_at_truth(particles, run.batch)
            return
        for place in range(entries):
            for i in range(len(particles.observed)):
                particles.observed[i] += particles.changes[
                    particles.entries[place] & particles.kind_mask, i
                ]


@helper
def _read(run: StretchRun) -> None:
    batch = run.batch
    row = 0
    for i in range(len(batch.counts)):
        batch.constants[CURRENT_COUNTS + i] = batch.counts[i, 0]
    for particles in run.sets:
        read(particles, batch.constants)
        for i in range(len(particles.readings)):
            batch.records[row + i, batch.position[0], batch.output[0]] = (
                particles.readings[i] / particles.total
            )
        row += len(particles.readings)


@helper
def _follow(run: StretchRun) -> int:
    batch = run.batch
    clock = 0.0
    count = 0
    while not batch.constants[STOP]:
        draw(batch, True)
        if batch.reaction[0] < 0.0:
            return fault(batch, 0)
        while batch.event_time[0] > batch.next_output[0] or count == STRETCH:
            stop = min(batch.event_time[0], batch.next_output[0])
            for particles in run.sets:
                if len(particles.hidden):
                    _advance(run, particles, clock, count, stop)
                for grid in particles.grids:
                    if grid.overflowed:
                        return status.GRID_LIMIT
            if _work(run) > run.work_limit:
                return status.STEP_LIMIT
            clock = stop
            count = 0
            if batch.event_time[0] > stop:
                _read(run)
                if pass_output(batch, 0):
                    return status.OK
        if run.relevant[int(batch.reaction[0])]:
            run.times[count] = batch.event_time[0]
            run.reactions[count] = int(batch.reaction[0])
            count += 1
    return status.STOPPED


@kernel
def follow_samples(run: StretchRun) -> None:
    for position in range(len(run.batch.samples)):
        begin(run.batch, 0, position)
        for number in range(len(run.sets)):
            _start(run, run.sets[number], run.purpose + number)
        end(run.batch, 0, _follow(run))
        run.total_work[position] = _work(run)
