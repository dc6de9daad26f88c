"""The particle filter: weighted hidden states that fire the unseen reactions for themselves.

A particle's weight decays with the seen propensities and is multiplied by that of each seen
firing; the cloud is resampled when its effective size halves. The likelihood's integral is the
decay of the total weight. Other integrals are taken at stratified random times, which is unbiased
however stiff the network.
"""

import numpy as np

from ..._jit.cache import helper, kernel
from ..._jit.emit import call
from ..._jit.structs import Reals, Struct
from ..._jit.tape import STOP
from ...estimators.observer_tables import NONE
from ...simulation import status
from ...simulation.batch import Batch
from ...simulation.clock import TICK
from ...simulation.constants import MAX_EVENTS
from ..driver import (
    Scoring,
    begin_path,
    divergence,
    end_path,
    is_passed_over,
    joined,
    next_stop,
    score_firing,
    score_nodes,
    tally,
    write_output,
)
from ..magnus import Pieces, count_parts, freeze
from .particle_set import Cloud, collapse, move, scatter, settle, uniform, weigh, work_so_far


class Run(Struct):
    batch: Batch
    scoring: Scoring
    clouds: tuple[Cloud, ...]
    pieces: Pieces
    #: The particles in a cloud, and the first of the random streams that the clouds take.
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
def _pace(run: Run) -> tuple[float, bool]:
    """The stops needed per unit time, and whether they are for quadrature or just to resample."""
    seen, unseen, quadrature = 0.0, 0.0, run.scoring.intensity or run.scoring.variates != 0
    for cloud in run.clouds:
        rate, quadrature = 0.0, quadrature or cloud.plan.partial
        if cloud.stale and not cloud.deferred and (quadrature or cloud.activity == 0.0):
            weigh(cloud, run.batch.constants)
        for c in range(len(cloud.rates)):
            rate += cloud.rates[c]
        for c in range(len(cloud.rates)):
            cloud.shares[c] = cloud.rates[c] / rate if rate > 0.0 else 0.0
        seen, unseen = max(seen, rate), max(unseen, cloud.activity)
    if not quadrature:
        return seen / 2 + unseen / 8, False
    # The quadrature's noise falls with the filter's as particles are added.
    return max(seen + unseen, 50 / run.batch.times[-1]) * (run.size / 16_000) ** (1 / 3), True


@helper
def _work(run: Run) -> float:
    work = run.scoring.work
    for cloud in run.clouds:
        work += work_so_far(cloud)
    return work


@helper
def _advance(run: Run, length: float, may_defer: bool) -> bool:
    """Take all clouds through an interval, in stretches short enough for one pace to hold.

    If it `may_defer`, the weights need not be up to date at the end.
    """
    if length == 0.0 and not may_defer:
        return _stretch(run, 0.0, 0, may_defer)
    while length > 0.0:
        pace, quadrature = _pace(run)
        stretch = min(length, 4 / pace)
        if not length - stretch < length or run.batch.constants[STOP]:
            return False
        if not _stretch(run, stretch, int(stretch * pace) + quadrature, may_defer):
            return False
        length -= stretch
    return _work(run) <= run.scoring.work_limit


@helper
def _pass(run: Run, start: float, stop: float, may_defer: bool) -> bool:
    """Advance under laws that may change, and leave them as they are at `stop`."""
    parts, clock = count_parts(run.batch, run.pieces, stop - start), start
    # A last part, of no length, brings the clouds' rates up to date.
    for part in range(parts + 1):
        reached = stop
        if parts:
            reached = freeze(run.batch, start if part < parts else stop, stop, part, parts)
            for cloud in run.clouds:
                cloud.stale = True
        if not _advance(run, reached - clock, may_defer):
            return False
        clock = reached
    return True


@helper
def _score_likelihood(cloud: Cloud, sums: np.ndarray, integral: float, width: float) -> None:
    """The `integral` of all seen rates is known exactly, so the quadrature only shares it out."""
    plan, rest = cloud.plan, integral
    for c in range(len(cloud.rates)):
        rest -= width * cloud.rates[c]
    for term in range(len(sums)):
        if plan.whole[term]:
            sums[term] -= plan.sign[term] * integral
            continue
        for c in range(len(cloud.rates)):
            if plan.part_of[term, c] != NONE:
                sums[term] -= plan.sign[term] * (width * cloud.rates[c] + cloud.shares[c] * rest)


@helper
def _score_intensity(run: Run, width: float) -> None:
    scoring = run.scoring
    for term in range(len(scoring.sums)):
        finer, coarser = run.clouds[scoring.finer[term]], run.clouds[scoring.coarser[term]]
        for channel in range(scoring.channels[term]):
            a = joined(finer.plan, term, channel, finer.rates, 0, 1)
            b = joined(coarser.plan, term, channel, coarser.rates, 0, 1)
            scoring.sums[term] += width * divergence(a, b)


@helper
def _stretch(run: Run, length: float, nodes: int, may_defer: bool) -> bool:
    """Advance all clouds by way of some random stops, and score them. False if one is lost."""
    scoring, clock, total = run.scoring, 0.0, 0.0
    for node in range(nodes + 1):
        stop = length * (node + uniform(run.clouds[0])) / nodes if node < nodes else length
        width = length / nodes if node < nodes else 0.0
        for cloud in run.clouds:
            idle = length == 0.0 and not cloud.deferred
            move(cloud, run.batch.constants, max(stop - clock, 0.0))
            if may_defer and node == nodes and cloud.deferred < cloud.patience:
                continue
            integral = weigh(cloud, run.batch.constants)
            if np.isnan(integral):
                return False
            if scoring.likelihood and not idle:
                _score_likelihood(cloud, scoring.sums, integral, width)
        if scoring.intensity and node < nodes:
            _score_intensity(run, width)
        if scoring.variates:
            scoring.weight[0] = width
            score_nodes(run.batch, scoring, NONE)
        clock = stop
    for term in range(len(scoring.sums)):
        total += scoring.sums[term]
    return np.isfinite(total)


@helper
def _read_out(cloud: Cloud, run: Run) -> None:
    for i in range(cloud.size):
        for axis in range(len(cloud.hidden)):
            cloud.spare[axis] = cloud.hidden[axis, i]
        tally(run.batch, run.scoring, cloud.plan, cloud.spare, cloud.weight[i] * cloud.scale)


@helper
def _see(cloud: Cloud, run: Run, reaction: int) -> bool:
    """Update a cloud for an event, and score it. False if no particle can explain it."""
    plan, channel = cloud.plan, cloud.plan.channel_of[reaction]
    for axis in range(len(cloud.hidden) if reaction == run.batch.reactions + TICK else 0):
        i, clock = plan.reset_of[axis], run.batch.clock
        for j in range(len(cloud.weight) if i != NONE else 0):
            cloud.hidden[axis, j] = cloud.hidden[axis, j] * clock.kept[i, 0] + clock.added[i, 0]
    cloud.stale |= plan.changes_rates[reaction] or channel != NONE
    if channel == NONE:
        return True
    cloud.fired = channel
    call(cloud.fire, cloud.rows, cloud, run.batch.constants, len(cloud.weight))
    # Resampling may have moved the rate since it was summed.
    summed = cloud.rates[channel]
    cloud.rates[channel] = cloud.total if plan.informative[channel] else summed
    score_firing(run.scoring, plan, channel, cloud.rates)
    cloud.rates[channel] = summed
    return settle(cloud)


@helper
def _follow(run: Run) -> int:
    """Filter the path that has begun. Returns its status."""
    batch, scoring, clock, cell = run.batch, run.scoring, 0.0, -1.0
    while True:
        code = next_stop(batch, scoring)
        if code != status.OK:
            return code
        if len(batch.cell) and batch.clock.number[0] != cell:
            cell = batch.clock.number[0]
            freeze(batch, clock, clock, 0, 1)
            if not _advance(run, 0.0, False):
                return status.FILTER_LOST
        while not is_passed_over(batch, scoring):
            stop = min(batch.event_time[0], batch.next_output[0])
            if not _pass(run, clock, stop, run.deferring and batch.event_time[0] == stop):
                return status.FILTER_LOST
            clock = stop
            if batch.event_time[0] == stop:
                break
            if len(scoring.species):
                _read_out(run.clouds[0], run)
            if write_output(batch, scoring):
                return status.OK
        if scoring.variates and scoring.relevant[int(batch.reaction[0])]:
            scoring.weight[0] = 0.0
            score_nodes(batch, scoring, int(batch.reaction[0]))
        for cloud in run.clouds:
            if not _see(cloud, run, int(batch.reaction[0])):
                return status.FILTER_LOST


@kernel
def filter_samples(run: Run) -> None:
    batch = run.batch
    for position in range(len(batch.samples)):
        begin_path(batch, run.scoring, position)
        started, smallest, resamplings, pinned = True, float(run.size), 0, 0
        for number in range(len(run.clouds)):
            started &= scatter(run.clouds[number], batch, run.purpose + number)
        code = _follow(run) if started else status.FILTER_LOST
        if batch.constants[STOP]:
            return
        for cloud in run.clouds:
            run.particle_events[position] += cloud.firings
            smallest = min(smallest, cloud.smallest)
            resamplings, pinned = resamplings + cloud.resamplings, pinned + cloud.pinned
            shared = collapse(cloud, batch) if code == status.OK else 0.0
            if np.isnan(shared):
                code, batch.output[0] = status.FILTER_LOST, 0
            run.parameter_collapse[position] = max(run.parameter_collapse[position], shared)
            if cloud.busiest >= batch.constants[MAX_EVENTS]:
                code = status.STEP_LIMIT
        run.effective_sample_size[position], run.particles_used[position] = smallest, run.size
        # Every count is pinned just after the start, so a few resamplings show nothing.
        run.pinned_resamplings[position] = pinned / max(resamplings, 20)
        run.scoring.work = _work(run)
        over = code == status.FILTER_LOST and run.scoring.work > run.scoring.work_limit
        end_path(batch, run.scoring, status.STEP_LIMIT if over else code)
