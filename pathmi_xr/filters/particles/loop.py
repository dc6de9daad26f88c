"""The particle filter: weighted hidden states that fire the unseen reactions for themselves.

A particle's weight decays with the seen propensities and is multiplied by that of each seen
firing; the cloud is resampled when its effective size halves. The likelihood's integral is the
decay of the total weight. Other integrals are taken at stratified random times, which is unbiased
however stiff the network.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...compiler.cache import helper, kernel
from ...compiler.emit import call, compile_tape
from ...compiler.tape import BLOCK, STOP
from ...equations.observers import Problem
from ...paths import status
from ...paths.program import (
    KNOWN_BELOW,
    MAX_EVENTS,
    PINNED_BELOW,
    PINNED_MEAN,
    Constants,
    Outcome,
    Task,
    aligned_zeros,
    built_once,
)
from ...paths.simulation import (
    COUNTS,
    EVENT_TIME,
    NEXT_OUTPUT,
    REACTION,
    Paths,
    begin,
    end,
    prepare_paths,
    trace_draw,
)
from ...paths.streams import mix, seed_lane
from ..following import (
    CHANGES_RATES,
    CHANNEL,
    DIRECTION,
    INFORMATIVE,
    JOINT_CHANNEL,
    NONE,
    OWN_CHANNEL,
    OWN_FILTER,
    SCORE_DIRECTION,
    Plan,
    Scoring,
    divergence,
    make_plan,
    next_stop,
    run_with_retries,
    tally,
    three,
    write_output,
)
from ..readout import Readout
from .steps import (
    ACTIVITY,
    BUDGET,
    BUSIEST,
    CLOCK,
    EVENTS,
    EXPOSURE,
    FIRED,
    FIRINGS,
    HIDDEN,
    MEANS,
    NEXT_BUDGET,
    SCALE,
    SQUARES,
    STALE,
    STEP,
    TOTAL,
    WEIGHT,
    Tracer,
    trace_advance,
    trace_fire,
    trace_weigh,
)

#: Rows of `Scoring.reports`.
_SMALLEST, _EVENTS, _USED, _RESAMPLINGS, _PINNED = range(5)


class _Cloud(NamedTuple):
    plan: Plan
    advance: int
    weigh: int
    fire: int
    size: int
    rows: np.ndarray
    words: np.ndarray
    controls: np.ndarray
    #: Scratch for resampling.
    parents: np.ndarray
    spare: np.ndarray
    #: The key and counter of the generator for resampling and quadrature.
    dice: np.ndarray
    #: Per channel: its share of the seen rate at the start of an interval.
    shares: np.ndarray


@helper
def _uniform(cloud: _Cloud) -> float:
    cloud.dice[1] += np.uint64(1)
    return (float(mix(cloud.dice[0] ^ mix(cloud.dice[1])) >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def _is_pinned(rows: np.ndarray, size: int) -> bool:
    """Whether particles of equal weight pin some hidden count."""
    for row in range(HIDDEN, len(rows)):
        first = second = 0.0
        for i in range(size):
            deviation = rows[row, i] - rows[row, 0]
            first, second = first + deviation, second + deviation * deviation
        variance = second / size - (first / size) ** 2
        if KNOWN_BELOW < variance < PINNED_BELOW and rows[row, 0] + first / size > PINNED_MEAN:
            return True
    return False


@helper
def _settle(cloud: _Cloud, paths: Paths, scoring: Scoring) -> bool:
    """After the weights change: note the effective size, and resample systematically if it is low.

    False if no weight is left.
    """
    controls, rows, position = cloud.controls, cloud.rows, paths.progress[0, 0]
    if not controls[SQUARES] > 0.0:
        return False
    effective = controls[TOTAL] ** 2 / controls[SQUARES]
    if len(cloud.plan.hidden):
        scoring.reports[_SMALLEST, position] = min(scoring.reports[_SMALLEST, position], effective)
    controls[SCALE] = 1.0 / controls[TOTAL]
    if 2 * effective >= cloud.size:
        return True
    scale, cumulative, filled, parent = cloud.size * controls[SCALE], _uniform(cloud), 0, 0
    for i in range(cloud.size):
        cumulative += rows[WEIGHT, i] * scale
        parent = i if rows[WEIGHT, i] > 0.0 else parent
        while filled < min(int(cumulative), cloud.size):
            cloud.parents[filled] = i
            filled += 1
    for i in range(filled, cloud.size):
        cloud.parents[i] = parent
    for row in range(HIDDEN, len(rows)):
        for i in range(cloud.size):
            cloud.spare[i] = rows[row, cloud.parents[i]]
        for i in range(cloud.size):
            rows[row, i] = cloud.spare[i]
    for i in range(cloud.size):
        # A dropped particle stopped firing, so what is left of its budget means nothing.
        if rows[WEIGHT, i] == 0.0:
            rows[BUDGET, i] = -np.log(_uniform(cloud))
        rows[WEIGHT, i] = 1.0
    controls[SCALE] = 1.0 / cloud.size
    scoring.reports[_RESAMPLINGS, position] += 1
    scoring.reports[_PINNED, position] += _is_pinned(rows, cloud.size)
    return True


@helper
def _step(cloud: _Cloud, paths: Paths, scoring: Scoring, step: float) -> float:
    """Advance a cloud. Returns the integral of its seen rate; NaN if it cannot go on."""
    controls, count = cloud.controls, cloud.rows.shape[1]
    controls[STEP], controls[STALE] = step, False
    if step > 0.0 and cloud.plan.unseen:
        call(cloud.advance, cloud.rows, controls, paths.constants, count)
    call(cloud.weigh, cloud.rows, controls, paths.constants, count)
    controls[ACTIVITY] /= controls[TOTAL]
    for c in range(len(cloud.plan.channels)):
        controls[MEANS + c] /= controls[TOTAL]
    sound = controls[BUSIEST] < paths.constants[MAX_EVENTS] and _settle(cloud, paths, scoring)
    return -np.log(controls[TOTAL]) if sound else np.nan


@helper
def _pace(clouds: tuple[_Cloud, ...], paths: Paths, scoring: Scoring) -> tuple[float, bool]:
    """The stops needed per unit time, and whether they are for quadrature or just to resample."""
    seen, unseen, quadrature = 0.0, 0.0, scoring.intensity
    for number in range(scoring.filters):
        cloud, rate = clouds[number], 0.0
        needs_nodes = len(scoring.scores) > 0 and cloud.plan.sole_direction == NONE
        if cloud.controls[STALE] and (needs_nodes or quadrature or cloud.controls[ACTIVITY] == 0.0):
            _step(cloud, paths, scoring, 0.0)
        for c in range(len(cloud.plan.channels)):
            rate += cloud.controls[MEANS + c]
        for c in range(len(cloud.plan.channels)):
            cloud.shares[c] = cloud.controls[MEANS + c] / rate if rate > 0.0 else 0.0
        seen, unseen = max(seen, rate), max(unseen, cloud.controls[ACTIVITY])
        quadrature = quadrature or needs_nodes
    if not quadrature:
        return seen / 2 + unseen / 8, False
    # The quadrature's noise falls with the filter's as particles are added.
    pace = max(seen + unseen, 50 / paths.times[-1]) * (
        clouds[scoring.filters - 1].size / 16_000
    ) ** (1 / 3)
    return pace, True


@helper
def _advance(clouds: tuple[_Cloud, ...], paths: Paths, scoring: Scoring, length: float) -> bool:
    """Take all clouds through an interval, in stretches short enough for one pace to hold."""
    while length > 0.0:
        pace, quadrature = _pace(clouds, paths, scoring)
        stretch = min(length, 4 / pace)
        if not length - stretch < length or paths.constants[STOP]:
            return False
        if not _stretch(clouds, paths, scoring, stretch, int(stretch * pace) + quadrature):
            return False
        length -= stretch
    return True


@helper
def _stretch(
    clouds: tuple[_Cloud, ...], paths: Paths, scoring: Scoring, length: float, nodes: int
) -> bool:
    """Advance all clouds by way of some random stops, and score them. False if one is lost."""
    clock = 0.0
    likelihood = len(scoring.scores) > 0 and not scoring.intensity
    for node in range(nodes + 1):
        stop = length * (node + _uniform(clouds[0])) / nodes if node < nodes else length
        width = length / nodes if node < nodes else 0.0
        for number in range(scoring.filters):
            cloud, sign = clouds[number], 1.0 if number else -1.0
            integral = _step(cloud, paths, scoring, max(stop - clock, 0.0))
            if np.isnan(integral):
                return False
            if likelihood and cloud.plan.sole_direction != NONE:
                scoring.sums[cloud.plan.sole_direction] += sign * integral
            elif likelihood:
                # The total is known exactly, so the quadrature only shares it out.
                for c in range(len(cloud.plan.channels)):
                    integral -= width * cloud.controls[MEANS + c]
                for c in range(len(cloud.plan.channels)):
                    part = width * cloud.controls[MEANS + c] + cloud.shares[c] * integral
                    if cloud.plan.channels[c, DIRECTION] != NONE:
                        scoring.sums[cloud.plan.channels[c, DIRECTION]] += sign * part
        for i in range(len(scoring.scores) if scoring.intensity and node < nodes else 0):
            score = scoring.scores[i]
            a = clouds[0].controls[MEANS + score[JOINT_CHANNEL]]
            b = clouds[score[OWN_FILTER]].controls[MEANS + score[OWN_CHANNEL]]
            scoring.sums[score[SCORE_DIRECTION]] += width * divergence(a, b)
        clock = stop
    return np.isfinite(scoring.sums[0] + scoring.sums[1])


@helper
def _scatter(cloud: _Cloud, paths: Paths, purpose: int) -> None:
    """Put every particle at the path's start. The lanes that pad the cloud have no weight."""
    rows, sample = cloud.rows, paths.samples[paths.progress[0, 0]]
    seed_lane(cloud.words, np.int64(0), paths.seed, sample, purpose, np.int64(-1))
    cloud.dice[0], cloud.dice[1] = cloud.words[0, 0], 0
    for i in range(rows.shape[1]):
        seed_lane(cloud.words, i, paths.seed, sample, purpose, i)
        rows[WEIGHT, i], rows[CLOCK, i], rows[EXPOSURE, i] = i < cloud.size, 0.0, 0.0
        rows[BUDGET, i] = -np.log(_uniform(cloud))
        rows[EVENTS, i] = 0.0
        rows[NEXT_BUDGET, i] = -np.log(_uniform(cloud))
        for axis in range(len(cloud.plan.hidden)):
            rows[HIDDEN + axis, i] = paths.rows[COUNTS + cloud.plan.hidden[axis], 0]
    for i in range(len(cloud.controls)):
        cloud.controls[i] = 0.0
    cloud.controls[SCALE], cloud.controls[STALE] = 1.0 / cloud.size, True


@helper
def _read_out(cloud: _Cloud, paths: Paths, scoring: Scoring) -> None:
    for i in range(cloud.size):
        for axis in range(len(cloud.plan.hidden)):
            cloud.spare[axis] = cloud.rows[HIDDEN + axis, i]
        tally(
            paths, scoring, cloud.plan, cloud.spare, cloud.rows[WEIGHT, i] * cloud.controls[SCALE]
        )


@helper
def _fire(cloud: _Cloud, paths: Paths, scoring: Scoring, channel: int, sign: float) -> bool:
    """Update a cloud for a firing, and score it. False if no particle can explain it."""
    controls, row = cloud.controls, cloud.plan.channels[channel]
    controls[FIRED] = channel
    call(cloud.fire, cloud.rows, controls, paths.constants, cloud.rows.shape[1])
    rate = controls[TOTAL] if row[INFORMATIVE] else controls[MEANS + channel]
    if row[DIRECTION] != NONE and not scoring.intensity:
        scoring.sums[row[DIRECTION]] += sign * np.log(rate)
    return _settle(cloud, paths, scoring)


@helper
def _follow(clouds: tuple[_Cloud, ...], paths: Paths, scoring: Scoring) -> int:
    """Filter the path that has begun in lane 0. Returns its status."""
    rows, clock = paths.rows, 0.0
    while True:
        code = next_stop(paths, scoring)
        if code != status.OK:
            return code
        while True:
            stop = min(rows[EVENT_TIME, 0], rows[NEXT_OUTPUT, 0])
            if not _advance(clouds, paths, scoring, stop - clock):
                return status.FILTER_LOST
            clock = stop
            if rows[EVENT_TIME, 0] == stop:
                break
            if not len(scoring.scores):
                _read_out(clouds[0], paths, scoring)
            if write_output(paths, scoring):
                return status.OK
        for number in range(scoring.filters):
            cloud = clouds[number]
            effect = cloud.plan.effects[int(rows[REACTION, 0])]
            sign = -1.0 if number else 1.0
            if effect[CHANNEL] != NONE and not _fire(cloud, paths, scoring, effect[CHANNEL], sign):
                return status.FILTER_LOST
            if effect[CHANGES_RATES] or effect[CHANNEL] != NONE:
                cloud.controls[STALE] = True


@kernel
def _filter(clouds: tuple[_Cloud, ...], paths: Paths, scoring: Scoring, level: int) -> None:
    for position in range(len(paths.samples)):
        begin(paths, np.int64(0), position)
        scoring.sums[0] = scoring.sums[1] = 0.0
        scoring.reports[_SMALLEST, position] = scoring.reports[_USED, position] = clouds[
            scoring.filters - 1
        ].size
        for number in range(scoring.filters):
            _scatter(clouds[number], paths, 1 + number + 3 * level)
        code = _follow(clouds, paths, scoring)
        if paths.constants[STOP]:
            return
        for number in range(scoring.filters):
            scoring.reports[_EVENTS, position] += clouds[number].controls[FIRINGS]
            if clouds[number].controls[BUSIEST] >= paths.constants[MAX_EVENTS]:
                code = status.STEP_LIMIT
        end(paths, np.int64(0), code)


@dataclass(frozen=True)
class _Swarm:
    """The compiled part of a `_Cloud`."""

    plan: Plan
    tapes: tuple[int, ...]

    def allocate(self, size: int) -> _Cloud:
        plan = self.plan
        # With nothing hidden, one particle is exact. Odd block counts avoid cache conflicts.
        size = size if len(plan.hidden) else 1
        rows = aligned_zeros(HIDDEN + len(plan.hidden), (-(-size // BLOCK) | 1) * BLOCK)
        return _Cloud(
            plan,
            *self.tapes,  # type: ignore[arg-type, misc]
            size=size,
            rows=rows,
            words=rows.view(np.uint64),
            controls=np.zeros(MEANS + len(plan.channels)),
            parents=np.zeros(size, np.int64),
            spare=np.zeros(size + len(plan.hidden)),
            dice=np.zeros(2, np.uint64),
            shares=np.zeros(len(plan.channels)),
        )


@built_once
def _program(problem: Problem) -> tuple[int, Constants, list[_Swarm]]:
    constants, swarms = Constants(problem.net), []
    draw = compile_tape(trace_draw(problem.net, constants))
    for observer in problem.observers:
        plan = make_plan(problem, observer)
        traces = trace_advance, trace_weigh, trace_fire
        tapes = [trace(Tracer(constants, observer, plan)) for trace in traces]
        swarms.append(_Swarm(plan, tuple(map(compile_tape, tapes))))
    return draw, constants, swarms


def run(problem: Problem, task: Task, readout: Readout | None) -> Outcome:
    """The transfer entropies or, with a `readout`, the counts and the particles' distribution.

    A path that no particle can explain is redone with 4, 16, 64 and 256 times as many.
    """
    draw, constants, swarms = _program(problem)

    def attempt(part: Task, outcome: Outcome, scoring: Scoring, level: int) -> None:
        clouds = three([swarm.allocate(task.settings.particles * 4**level) for swarm in swarms])
        _filter(clouds, prepare_paths(draw, constants, part, outcome), scoring, level)

    outcome, reports = run_with_retries(problem, task, readout, attempt, attempts=5)
    labels = "effective_sample_size", "particle_events", "particles_used"
    outcome.diagnostics = dict(zip(labels, reports[:_RESAMPLINGS], strict=True))
    # Every count is pinned just after the start, so a few resamplings show nothing.
    share = reports[_PINNED] / np.maximum(reports[_RESAMPLINGS], 20)
    outcome.diagnostics["pinned_resamplings"] = share
    return outcome
