"""The exact filter: the paper's Eq. 5 on a moving window, by uniformization.

Three things lose mass: the series' remainder, flow into the window's margins, and trimming. Each
step may spend its share of the tolerance, and some of what earlier steps saved.
"""

from ..._jit.cache import helper, kernel
from ..._jit.structs import Reals, Struct
from ..._jit.tape import STOP
from ...estimators.observer_tables import NONE
from ...simulation import status
from ...simulation.batch import Batch
from ...simulation.clock import TICK, resets_counts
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
from ..prior import LATTICE
from . import window as w
from .starting import start_window
from .steps import (
    DONE,
    LEAK,
    NO_ROOM,
    OVERFLOWED,
    REACH,
    TOO_LONG,
    fire,
    measure_rates,
    propagate,
    renormalize,
)
from .window import Window, row

_TRIM_EVERY = 12
#: Silence can turn a filter's belief around within 1/`sharpest`. A step of this many such times is
#: smooth enough for the few nodes that control variates take.
_SMOOTH = 4.0
#: Steps may lengthen, as when a network dies out, so only after this many is their pace judged.
_PATIENCE = 2000


class Run(Struct):
    batch: Batch
    scoring: Scoring
    windows: tuple[Window, ...]
    pieces: Pieces
    #: The mass that each filter may lose per unit time.
    loss_rate: float
    #: The quadrature over a step of length 1.
    nodes: Reals
    weights: Reals
    # The diagnostics, per sample.
    lost_mass: Reals
    grid_cells: Reals
    cell_updates: Reals


@helper
def _score_intensity(run: Run, step: float) -> None:
    scoring, nodes = run.scoring, len(run.nodes)
    for term in range(len(scoring.sums)):
        finer, coarser = run.windows[scoring.finer[term]], run.windows[scoring.coarser[term]]
        for channel in range(scoring.channels[term]):
            for node in range(nodes):
                a = joined(finer.plan, term, channel, finer.at_nodes, nodes + node, nodes)
                b = joined(coarser.plan, term, channel, coarser.at_nodes, nodes + node, nodes)
                # Far below the tolerance, b may be cut off where a is not.
                scoring.sums[term] += step * run.weights[node] * divergence(a, max(b, 1e-30 * a))


@helper
def _score_likelihood(run: Run, window: Window, step: float) -> None:
    plan, sums, nodes = window.plan, run.scoring.sums, len(run.nodes)
    for term in range(len(sums)):
        if plan.whole[term]:
            sums[term] -= plan.sign[term] * window.decay
            continue
        for c in range(len(plan.first)):
            for node in range(nodes if plan.part_of[term, c] != NONE else 0):
                rate = window.at_nodes[(1 + c) * nodes + node]
                sums[term] -= plan.sign[term] * step * run.weights[node] * rate


@helper
def _settle(window: Window, run: Run, budget: float) -> bool:
    """Take the step that has been computed, and fit the window to it. False if there is no room."""
    constants, axes = run.batch.constants, len(window.plan.hidden)
    window.lost += window.outside / (window.total + window.outside) + (1 - LEAK) * window.allowed
    w.accept(window, constants)
    window.age += 1
    if window.outside > LEAK * window.allowed * window.total:
        return w.grow(window, LEAK * window.allowed * window.total)
    if window.age % _TRIM_EVERY == 0 and axes:
        affordable = (budget - window.lost) / (4 * axes)
        cut = w.trim(window, min(affordable, 0.2 * run.loss_rate / window.fastest))
        if cut > 0.0:
            window.lost += cut
            renormalize(window, constants)
    return True


@helper
def _advance(run: Run, clock: float, stop: float, reaction: int) -> int:
    """Take all filters to `stop`, where `reaction` fires, in common steps. Returns a status."""
    constants, steps = run.batch.constants, 0
    while clock < stop:
        step, found = stop - clock, DONE
        for window in run.windows:
            w.refresh(window, constants)
            step = min(step, REACH / window.fastest, _SMOOTH / window.sharpest)
        steps += 1
        too_many = steps > _PATIENCE and stop - clock > constants[MAX_EVENTS] * step
        if too_many or clock + step == clock or run.scoring.work > run.scoring.work_limit:
            return status.STEP_LIMIT
        share, saved = run.loss_rate * step, run.loss_rate * clock
        for window in run.windows:
            spare = max(saved - window.lost, 0.0)
            window.allowed, window.credit = 0.8 * share + 0.02 * spare, 0.1 * spare
            if found == DONE:
                found = propagate(window, constants, run.nodes, step)
            run.scoring.work, window.work = run.scoring.work + window.work, 0.0
        if constants[STOP]:
            return status.STOPPED
        if found == NO_ROOM:
            return status.GRID_LIMIT
        if found == OVERFLOWED:
            return status.FILTER_LOST
        if found == TOO_LONG:
            continue
        if run.scoring.intensity:
            _score_intensity(run, step)
        if run.scoring.variates:
            for node in range(len(run.nodes)):
                run.scoring.weight[node] = step * run.weights[node]
            score_nodes(run.batch, run.scoring, reaction if step == stop - clock else NONE)
        for window in run.windows:
            if run.scoring.likelihood:
                _score_likelihood(run, window, step)
            if not _settle(window, run, saved + share):
                return status.GRID_LIMIT
        clock = stop if step == stop - clock else clock + step
    return status.OK


@helper
def _freeze(run: Run, start: float, stop: float, part: int, parts: int) -> float:
    for window in run.windows:
        window.stale |= window.plan.timed if start < stop else window.plan.channels_timed
    return freeze(run.batch, start, stop, part, parts)


@helper
def _pass(run: Run, start: float, stop: float, reaction: int) -> int:
    """Advance under laws that may change, and leave them as they are at `stop`."""
    parts, clock = count_parts(run.batch, run.pieces, stop - start), start
    for part in range(max(parts, 1)):
        reached = _freeze(run, start, stop, part, parts) if parts else stop
        code, clock = _advance(run, clock, reached, reaction if reached == stop else NONE), reached
        if code != status.OK:
            return code
    if parts:
        _freeze(run, stop, stop, 0, 1)
    return status.OK


@helper
def _read_out(window: Window, run: Run) -> None:
    mass = row(window, w.MASS)
    for cell in range(window.used):
        if mass[cell] > 0.0:
            for axis in range(len(window.state)):
                steps = cell // window.stride[axis] % window.size[axis]
                window.state[axis] = window.origin[axis] + steps
            tally(run.batch, run.scoring, window.plan, window.state, mass[cell])


@helper
def _see(window: Window, run: Run, reaction: int) -> int:
    """Update a filter for an event, and score it. Returns a status."""
    plan, batch = window.plan, run.batch
    # With probability up to the tolerance, the true state is in the part that was cut off.
    for axis in range(len(plan.hidden)):
        inside = window.low[axis] <= batch.counts[plan.hidden[axis], 0] <= window.high[axis]
        if not inside and window.prior.checked[axis] and window.prior.kinds[axis] != LATTICE:
            return status.FILTER_LOST
    if reaction == batch.reactions + TICK and resets_counts(batch.clock, 0):
        return status.OK if w.reset(window, batch.clock) else status.GRID_LIMIT
    channel = plan.channel_of[reaction]
    if channel != NONE:
        if plan.split[channel]:
            measure_rates(window, batch.constants)
        rate = window.rates[channel] = fire(window, batch.constants, channel)
        if not rate > 0.0:
            return status.GRID_LIMIT if rate < 0.0 else status.FILTER_LOST
        score_firing(run.scoring, plan, channel, window.rates)
    window.stale |= plan.changes_rates[reaction]
    return status.OK


@helper
def _follow(run: Run) -> int:
    """Filter the path that has begun. Returns its status."""
    batch, scoring, clock = run.batch, run.scoring, 0.0
    for window in run.windows:
        code = start_window(window, batch, 0.02 * run.loss_rate * batch.times[-1])
        if code != status.OK:
            return code
    cell = -1.0
    while True:
        code = next_stop(batch, scoring)
        if batch.clock.number[0] != cell:
            cell = batch.clock.number[0]
            _freeze(run, clock, clock, 0, 1)
            for window in run.windows:
                window.stale = True
        while code == status.OK and not is_passed_over(batch, scoring):
            stop = min(batch.event_time[0], batch.next_output[0])
            reaction = int(batch.reaction[0]) if batch.event_time[0] == stop else NONE
            code, clock = _pass(run, clock, stop, reaction), stop
            if code != status.OK or reaction != NONE:
                break
            if len(scoring.species):
                _read_out(run.windows[0], run)
            if write_output(batch, scoring):
                return status.OK
        for window in run.windows:
            if code == status.OK:
                code = _see(window, run, int(batch.reaction[0]))
        if code != status.OK:
            return code


@kernel
def filter_samples(run: Run, start: int, room: bool) -> int:
    """Run samples from `start` on. If more `room` is to be had, stop at one that needs it."""
    for position in range(start, len(run.batch.samples)):
        begin_path(run.batch, run.scoring, position)
        code = _follow(run)
        if code == status.STOPPED:
            break
        if code == status.GRID_LIMIT and room:
            return position
        end_path(run.batch, run.scoring, code)
        for window in run.windows:
            run.lost_mass[position] += window.lost
            run.cell_updates[position] += window.updates
            run.grid_cells[position] = max(run.grid_cells[position], window.largest)
    return len(run.batch.samples)
