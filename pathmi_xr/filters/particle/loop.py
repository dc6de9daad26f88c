"""The operations of the bootstrap particle filter, for the `driver`.

A particle's weight decays with the seen propensities and is multiplied by that of each seen
firing; the particles are resampled when their effective size halves. The likelihood's integral is
the decay of the total weight. Other integrals are taken at stratified random times, which is
unbiased however stiff the network.
"""

import numpy as np

from ..._jit.cache import helper, inlined, kernel
from ..._jit.emit import call
from ..._jit.structs import RealCube, Reals, Struct
from ..._jit.tape import STOP
from ...estimators.accumulate import (
    Scoring,
    score_firing,
    score_intensity,
    score_nodes,
    score_silence,
)
from ...estimators.observer_tables import NONE
from ...simulation import status
from ...simulation.batch import Batch
from ...simulation.constants import MAX_EVENTS
from ..driver import begin_path, end_path, event_loop, tally
from ..magnus import MeshPieces
from ..measurement_model import (
    STATE_WORK,
    STATES,
    WEIGHT,
    MeasurementModel,
    go_to_output,
    make_room,
    measurement_row,
    weigh_frame,
)
from .particle_set import (
    ParticleSet,
    collapse,
    move,
    resample_if_needed,
    scatter,
    uniform,
    weigh,
    work_so_far,
)

#: The most stops in a stretch, after which the pace is judged anew (empirical).
_STOPS = 4
#: The seen firings of a particle between chances to resample (empirical).
_SEEN_PER_STOP = 2
#: The same for unseen firings (empirical).
_UNSEEN_PER_STOP = 8
#: The fewest nodes of a quadrature on a path (empirical).
_LEAST_NODES = 50
#: At this many particles it has one for each event (empirical).
_NODE_PER_EVENT = 16_000
#: Every count is pinned just after the start, so fewer resamplings than this show nothing
#: (empirical).
_TELLING_RESAMPLINGS = 20


class ParticleRun(Struct):
    batch: Batch
    scoring: Scoring
    particle_sets: tuple[ParticleSet, ...]
    measurement_models: tuple[MeasurementModel, ...]
    #: For a smoother, over (output, row, particle): the weight, the number of the ancestor at the
    #: output before, and the hidden counts. It serves one path.
    history: RealCube
    pieces: MeshPieces
    #: The particles in a set, and the first of the random streams that the sets take.
    size: int
    purpose: int
    #: Whether only the product of all weights' sums matters, so that weighing can wait.
    deferring: bool
    # The diagnostics, per sample.
    effective_sample_size: Reals
    particles_used: Reals
    particle_events: Reals
    pinned_resamplings: Reals
    parameter_collapse: Reals


@helper
def _pace(run: ParticleRun) -> tuple[float, bool]:
    """The stops needed per unit time, and whether they are for quadrature or just to resample."""
    seen = 0.0
    unseen = 0.0
    quadrature = run.scoring.intensity or run.scoring.variates != 0
    for particles in run.particle_sets:
        rate = 0.0
        quadrature = quadrature or particles.tables.partial
        if particles.stale and not particles.deferred and (quadrature or particles.activity == 0.0):
            weigh(particles, run.batch.constants)
        for c in range(len(particles.rates)):
            rate += particles.rates[c]
        for c in range(len(particles.rates)):
            particles.shares[c] = particles.rates[c] / rate if rate > 0.0 else 0.0
        seen = max(seen, rate)
        unseen = max(unseen, particles.activity)
    if not quadrature:
        return seen / _SEEN_PER_STOP + unseen / _UNSEEN_PER_STOP, False
    # The quadrature's noise falls with the filter's as particles are added.
    pace = max(seen + unseen, _LEAST_NODES / run.batch.times[-1])
    return pace * (run.size / _NODE_PER_EVENT) ** (1 / 3), True


@helper
def _work(run: ParticleRun) -> float:
    work = run.scoring.work
    for particles in run.particle_sets:
        work += work_so_far(particles)
    return work


@helper
def _initialize(run: ParticleRun) -> int:
    started = True
    for number in range(len(run.particle_sets)):
        started &= scatter(run.particle_sets[number], run.batch, run.purpose + number)
    return status.OK if started else status.FILTER_LOST


@inlined
def _invalidate(run: ParticleRun, when: int) -> None:
    for particles in run.particle_sets:
        particles.stale = True


@helper
def _predict(run: ParticleRun, start: float, stop: float, reaction: int, last: bool) -> int:
    """Let each particle fire the unseen reactions, while its weight w decays as dw/dt = -r w.

    Here r is its total seen propensity. Time goes in stretches short enough for one pace to hold.
    Before an event, the weights need not be up to date if the run is `deferring`.
    """
    length = stop - start
    may_defer = run.deferring and reaction != NONE
    if length == 0.0 and not may_defer:
        return status.OK if _stretch(run, 0.0, 0, may_defer) else status.FILTER_LOST
    while length > 0.0:
        pace, quadrature = _pace(run)
        stretch = min(length, _STOPS / pace)
        if not length - stretch < length or run.batch.constants[STOP]:
            return status.FILTER_LOST
        if not _stretch(run, stretch, int(stretch * pace) + quadrature, may_defer):
            return status.FILTER_LOST
        length -= stretch
        if len(run.batch.own_times) and _work(run) > run.scoring.work_limit:
            break
    return status.OK if _work(run) <= run.scoring.work_limit else status.FILTER_LOST


@helper
def _score_silence(particles: ParticleSet, scoring: Scoring, integral: float, width: float) -> None:
    """The `integral` of all seen rates is known exactly, so the quadrature only shares it out."""
    rest = integral
    for c in range(len(particles.rates)):
        rest -= width * particles.rates[c]
    for c in range(len(particles.rates)):
        particles.integrals[c] = width * particles.rates[c] + particles.shares[c] * rest
    score_silence(scoring, particles.tables, integral, particles.integrals)


@helper
def _stretch(run: ParticleRun, length: float, nodes: int, may_defer: bool) -> bool:
    """Advance all sets by way of some random stops, and score them. False if one is lost."""
    scoring = run.scoring
    clock = 0.0
    total = 0.0
    for node in range(nodes + 1):
        stop = length * (node + uniform(run.particle_sets[0])) / nodes if node < nodes else length
        width = length / nodes if node < nodes else 0.0
        for particles in run.particle_sets:
            idle = length == 0.0 and not particles.deferred
            move(particles, run.batch.constants, max(stop - clock, 0.0))
            if may_defer and node == nodes and particles.deferred < particles.patience:
                continue
            integral = weigh(particles, run.batch.constants)
            if np.isnan(integral):
                return False
            if scoring.likelihood and not idle:
                _score_silence(particles, scoring, integral, width)
        if scoring.intensity and node < nodes:
            for term in range(len(scoring.sums)):
                a = run.particle_sets[scoring.full[term]]
                b = run.particle_sets[scoring.reduced[term]]
                score_intensity(scoring, term, width, a.tables, a.rates, b.tables, b.rates, 0.0)
        if scoring.variates:
            scoring.weight[0] = width
            score_nodes(run.batch, scoring, NONE)
        clock = stop
    for term in range(len(scoring.sums)):
        total += scoring.sums[term]
    return np.isfinite(total)


@helper
def _read_out(run: ParticleRun) -> None:
    particles = run.particle_sets[0]
    output = run.batch.output[0]
    if len(run.history):
        for i in range(particles.size):
            run.history[output, 0, i] = particles.weight[i] * particles.scale
            run.history[output, 1, i] = particles.ancestors[i]
            particles.ancestors[i] = i
            for axis in range(len(particles.hidden)):
                run.history[output, 2 + axis, i] = particles.hidden[axis, i]
    for i in range(particles.size):
        for axis in range(len(particles.hidden)):
            particles.spare[axis] = particles.hidden[axis, i]
        tally(
            run.batch,
            run.scoring,
            particles.tables,
            particles.spare,
            particles.weight[i] * particles.scale,
        )


@helper
def _condition(particles: ParticleSet, run: ParticleRun, reaction: int) -> bool:
    """For a seen firing: multiply each weight by the particle's propensity of that channel.

    The particle then takes the shift of one of its reactions. False if none can explain the event.
    """
    tables = particles.tables
    channel = particles.tables.channel_of[reaction]
    particles.stale |= tables.changes_rates[reaction] or channel != NONE
    if channel == NONE:
        return True
    particles.fired = channel
    call(particles.fire, particles.rows, particles, run.batch.constants, len(particles.weight))
    # Resampling may have moved the rate since it was summed.
    summed = particles.rates[channel]
    particles.rates[channel] = particles.total if tables.informative[channel] else summed
    score_firing(run.scoring, tables, channel, particles.rates)
    particles.rates[channel] = summed
    return resample_if_needed(particles)


@helper
def _update_jump(run: ParticleRun, reaction: int) -> int:
    if run.scoring.variates and run.scoring.relevant[reaction]:
        run.scoring.weight[0] = 0.0
        score_nodes(run.batch, run.scoring, reaction)
    for particles in run.particle_sets:
        if not _condition(particles, run, reaction):
            return status.FILTER_LOST
    return status.OK


@helper
def _reset(run: ParticleRun) -> int:
    clock = run.batch.clock
    for particles in run.particle_sets:
        for axis in range(len(particles.hidden)):
            i = particles.tables.reset_of[axis]
            counts = particles.hidden[axis]
            if i != NONE:
                for j in range(len(particles.weight)):
                    counts[j] = counts[j] * clock.kept[i, 0] + clock.added[i, 0]
    return status.OK


@helper
def _update_measurement(run: ParticleRun) -> int:
    """At a frame: multiply each weight by the density of the values in the particle's state."""
    batch = run.batch
    for number in range(len(run.particle_sets)):
        particles = run.particle_sets[number]
        measurement_model = run.measurement_models[number]
        if not go_to_output(measurement_model, batch, 0):
            continue
        make_room(measurement_model, particles.size)
        weights = measurement_row(measurement_model, WEIGHT)
        for axis in range(len(particles.hidden)):
            counts = measurement_row(measurement_model, STATES + axis)
            for i in range(particles.size):
                counts[i] = particles.hidden[axis, i]
        for i in range(particles.size):
            weights[i] = particles.weight[i] * particles.scale
        code = weigh_frame(
            measurement_model, batch.constants, particles.size, batch.position[0], batch.output[0]
        )
        if code != status.OK:
            return code
        particles.total = 1.0
        particles.squares = 0.0
        particles.stale = True
        for i in range(particles.size):
            particles.weight[i] = weights[i]
            particles.squares += weights[i] * weights[i]
        resample_if_needed(particles)
        run.scoring.work += STATE_WORK * particles.size * len(measurement_model.columns)
    return status.OK


_follow = event_loop(
    initialize=_initialize,
    invalidate=_invalidate,
    predict=_predict,
    update_jump=_update_jump,
    reset=_reset,
    update_measurement=_update_measurement,
    read_out=_read_out,
)


@kernel
def filter_samples(run: ParticleRun, extras: bool | None) -> None:
    batch = run.batch
    for position in range(len(batch.samples)):
        begin_path(batch, run.scoring, position)
        code = _follow(run, extras)
        smallest = float(run.size)
        resamplings = 0
        pinned = 0
        if batch.constants[STOP]:
            return
        for particles in run.particle_sets:
            run.particle_events[position] += particles.firings
            smallest = min(smallest, particles.smallest)
            resamplings = resamplings + particles.resamplings
            pinned = pinned + particles.pinned
            shared = collapse(particles, batch) if code == status.OK else 0.0
            if np.isnan(shared):
                code = status.FILTER_LOST
                batch.output[0] = 0
            run.parameter_collapse[position] = max(run.parameter_collapse[position], shared)
            if particles.busiest >= batch.constants[MAX_EVENTS]:
                code = status.STEP_LIMIT
        run.effective_sample_size[position] = smallest
        run.particles_used[position] = run.size
        run.pinned_resamplings[position] = pinned / max(resamplings, _TELLING_RESAMPLINGS)
        run.scoring.work = _work(run)
        over = code == status.FILTER_LOST and run.scoring.work > run.scoring.work_limit
        end_path(batch, run.scoring, status.STEP_LIMIT if over else code)
