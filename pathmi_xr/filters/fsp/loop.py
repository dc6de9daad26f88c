"""The operations of the finite state projection filter, for the `driver`.

Three things lose mass: the series' remainder, flow into the window's margins, and trimming. Each
step may spend its share of the tolerance, and some of what earlier steps saved.
"""

from ..._jit.cache import helper, inlined, kernel
from ..._jit.structs import Reals, Struct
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
from ..driver import INSTANT, INTERVAL, begin_path, end_path, event_loop, tally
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
from .window import Window

#: The steps between attempts to shrink a window (empirical).
_TRIM_EVERY = 12
#: The share of the allowed loss that the tails at time 0 may take (empirical).
_AT_START = 0.02
#: The share that trimming a face may take (empirical).
_PER_FACE = 0.2
#: A step spends this much of its own share (empirical).
_OWN = 0.8
#: It also spends this much of what earlier steps have saved (empirical).
_FROM_SAVED = 0.04
#: It may spend this much of that before it is done again (empirical).
_CREDIT = 0.1
#: Far below the tolerance, b may be cut off where a is not, so it is at least this share of a
#: (empirical).
_FLOOR = 1e-30
#: Silence can turn a filter's belief around within 1/`sharpest`. A step of this many such times is
#: smooth enough for the few nodes that control variates take (empirical).
_SMOOTH = 4.0
#: Steps may lengthen, as when a network dies out, so only after this many is their pace judged
#: (empirical).
_PATIENCE = 2000


class ExactRun(Struct):
    batch: Batch
    scoring: Scoring
    windows: tuple[Window, ...]
    measurement_models: tuple[MeasurementModel, ...]
    pieces: MeshPieces
    #: How many windows take their steps together: all of them, or one.
    together: int
    #: The nodes of the scoring's quadrature.
    nodes: Reals
    # The diagnostics, per sample.
    lost_mass: Reals
    grid_cells: Reals
    cell_updates: Reals


@helper
def _initialize(run: ExactRun) -> int:
    for window in run.windows:
        code = start_window(window, run.batch, _AT_START * window.loss_rate * run.batch.times[-1])
        if code != status.OK:
            return code
    return status.OK


@inlined
def _invalidate(run: ExactRun, when: int) -> None:
    for window in run.windows:
        timed = window.tables.channels_timed if when == INSTANT else window.tables.timed
        window.stale |= timed or when == INTERVAL


@helper
def _score_step(run: ExactRun, first: int, step: float, reaction: int) -> None:
    """Score the step of the windows from `first` on. `reaction` may fire at its end."""
    scoring = run.scoring
    nodes = len(run.nodes)
    if scoring.intensity:
        for term in range(len(scoring.sums)):
            full = run.windows[scoring.full[term]]
            reduced = run.windows[scoring.reduced[term]]
            a = full.at_nodes[nodes:]
            b = reduced.at_nodes[nodes:]
            score_intensity(scoring, term, step, full.tables, a, reduced.tables, b, _FLOOR)
    if scoring.variates:
        for node in range(nodes):
            scoring.weight[node] = step * scoring.quadrature[node]
        score_nodes(run.batch, scoring, reaction)
    for number in range(first, first + run.together if scoring.likelihood else first):
        window = run.windows[number]
        if window.tables.partial:
            for c in range(len(window.rates)):
                window.rates[c] = 0.0
                for node in range(nodes):
                    rate = window.at_nodes[(1 + c) * nodes + node]
                    window.rates[c] += step * scoring.quadrature[node] * rate
        score_silence(scoring, window.tables, window.decay, window.rates)


@helper
def _accept_step(window: Window, run: ExactRun) -> bool:
    """Take the step that has been computed, and fit the window to it. False if there is no room."""
    constants = run.batch.constants
    axes = len(window.tables.hidden)
    window.lost += window.outside / (window.total + window.outside) + window.remainder
    w.accept(window, constants)
    window.age += 1
    if window.outside > LEAK * window.allowed * window.total:
        return w.grow(window, constants, LEAK * window.allowed * window.total)
    if window.age % _TRIM_EVERY == 0 and axes:
        affordable = (window.loss_rate * window.clock - window.lost) / (w.PARTS_PER_AXIS * axes)
        cut = w.trim(
            window, constants, min(affordable, _PER_FACE * window.loss_rate / window.fastest)
        )
        if cut > 0.0:
            window.lost += cut
            renormalize(window, constants)
    return True


@helper
def _catch_up(run: ExactRun, first: int, stop: float, reaction: int) -> int:
    """Take the windows from `first` on to `stop`, in steps that they share."""
    constants = run.batch.constants
    windows = run.windows
    clock = run.windows[first].clock
    steps = 0
    while clock < stop:
        step = stop - clock
        verdict = DONE
        for number in range(first, first + run.together):
            w.refresh(windows[number], constants)
            step = min(step, REACH / windows[number].fastest, _SMOOTH / windows[number].sharpest)
        steps += 1
        too_many = steps > _PATIENCE and stop - clock > constants[MAX_EVENTS] * step
        if too_many or clock + step == clock or run.scoring.work > run.scoring.work_limit:
            return status.STEP_LIMIT
        for number in range(first, first + run.together):
            window = windows[number]
            share = window.loss_rate * step
            spare = max(window.loss_rate * clock - window.lost, 0.0)
            window.allowed = _OWN * share + _FROM_SAVED * spare
            window.credit = _CREDIT * spare
            if verdict == DONE:
                verdict = propagate(window, constants, run.nodes, step)
            run.scoring.work = run.scoring.work + window.work
            window.work = 0.0
        if constants[STOP]:
            return status.STOPPED
        if verdict == NO_ROOM:
            return status.GRID_LIMIT
        if verdict == OVERFLOWED:
            return status.FILTER_LOST
        if verdict == TOO_LONG:
            continue
        _score_step(run, first, step, reaction if step == stop - clock else NONE)
        clock = stop if step == stop - clock else clock + step
        for number in range(first, first + run.together):
            windows[number].clock = clock
            if not _accept_step(windows[number], run):
                return status.GRID_LIMIT
    return status.OK


@inlined
def _ignores(window: Window, run: ExactRun, reaction: int) -> bool:
    """Whether a window may stay behind, since an event means nothing to it."""
    if not run.scoring.likelihood or reaction == NONE or len(run.batch.interval):
        return False
    return window.tables.channel_of[reaction] == NONE and not window.tables.changes_rates[reaction]


@helper
def _predict(run: ExactRun, _: float, stop: float, reaction: int, last: bool) -> int:
    """Solve dp/dt = Q p up to `stop`, and normalise p.

    p has an entry for each state of a window. Q moves probability along the unseen reactions, and
    takes it away at the rate of the seen ones.
    """
    for first in range(0, len(run.windows), run.together):
        if not _ignores(run.windows[first], run, reaction):
            code = _catch_up(run, first, stop, reaction if last else NONE)
            if code != status.OK:
                return code
    return status.OK


@helper
def _read_out(run: ExactRun) -> None:
    window = run.windows[0]
    w.read(window, run.batch.constants, w.MASS)
    mass = w.plain(window)
    total = 0.0
    for state in range(window.used):
        total += mass[state]
    for state in range(window.used):
        if mass[state] > 0.0:
            for axis in range(len(window.counts)):
                steps = state // window.stride[axis] % window.size[axis]
                window.counts[axis] = window.origin[axis] + steps
            tally(run.batch, run.scoring, window.tables, window.counts, mass[state] / total)


@helper
def _condition(window: Window, run: ExactRun, reaction: int) -> int:
    """For a seen firing: p(h) becomes the sum over its channel of rate_k(h - v_k) p(h - v_k).

    Here v_k is how reaction k shifts the hidden counts. The sum over h is the marginal propensity.
    """
    tables = window.tables
    batch = run.batch
    # With probability up to the tolerance, the true state is in the part that was cut off.
    for axis in range(len(tables.hidden)):
        inside = window.low[axis] <= batch.counts[tables.hidden[axis], 0] <= window.high[axis]
        if not inside and window.prior.checked[axis] and window.prior.kinds[axis] != LATTICE:
            return status.FILTER_LOST
    channel = tables.channel_of[reaction]
    if channel != NONE:
        if tables.split[channel]:
            measure_rates(window, batch.constants)
        rate = window.rates[channel] = fire(window, batch.constants, channel)
        if not rate > 0.0:
            return status.GRID_LIMIT if rate < 0.0 else status.FILTER_LOST
        score_firing(run.scoring, tables, channel, window.rates)
    window.stale |= tables.changes_rates[reaction]
    return status.OK


@inlined
def _update_jump(run: ExactRun, reaction: int) -> int:
    for window in run.windows:
        ignored = _ignores(window, run, reaction)
        code = status.OK if ignored else _condition(window, run, reaction)
        if code != status.OK:
            return code
    return status.OK


@helper
def _reset(run: ExactRun) -> int:
    for window in run.windows:
        if not w.reset(window, run.batch.constants, run.batch.clock):
            return status.GRID_LIMIT
    return status.OK


@helper
def _update_measurement(run: ExactRun) -> int:
    """At a frame: multiply p(h) by the density of the values in h, and normalise it."""
    batch = run.batch
    for number in range(len(run.windows)):
        window = run.windows[number]
        measurement_model = run.measurement_models[number]
        if not go_to_output(measurement_model, batch, 0):
            continue
        make_room(measurement_model, window.used)
        w.read(window, batch.constants, w.MASS)
        mass = w.plain(window)
        weights = measurement_row(measurement_model, WEIGHT)
        for axis in range(len(window.counts)):
            counts = measurement_row(measurement_model, STATES + axis)
            size = window.size[axis]
            stride = window.stride[axis]
            for line in range(window.used // stride):
                for state in range(line * stride, (line + 1) * stride):
                    counts[state] = window.origin[axis] + line % size
        for state in range(window.used):
            weights[state] = mass[state]
        code = weigh_frame(
            measurement_model, batch.constants, window.used, batch.position[0], batch.output[0]
        )
        if code != status.OK:
            return code
        for state in range(window.used):
            mass[state] = weights[state]
        w.write(window, batch.constants, w.MASS)
        renormalize(window, batch.constants)
        run.scoring.work += STATE_WORK * window.used * len(measurement_model.columns)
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
def filter_samples(run: ExactRun, start: int, room: bool, extras: bool | None) -> int:
    """Run samples from `start` on. If more `room` is to be had, stop at one that needs it."""
    for position in range(start, len(run.batch.samples)):
        begin_path(run.batch, run.scoring, position)
        code = _follow(run, extras)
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
