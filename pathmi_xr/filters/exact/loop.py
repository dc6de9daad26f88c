"""The exact filter: the paper's Eq. 5 on a moving window, by uniformization.

Three things lose mass: the series' remainder, flow into the window's margins, and trimming. Each
step may spend its share of the tolerance, and some of what earlier steps saved.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...compiler.cache import helper, kernel
from ...compiler.emit import compile_tape
from ...compiler.tape import BLOCK, STOP
from ...equations.conservation import upper_bounds
from ...equations.observers import Problem
from ...paths import status
from ...paths.program import MAX_EVENTS, Constants, Outcome, Task, aligned_zeros, built_once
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
from ..following import (
    CHANGES_RATES,
    CHANNEL,
    DIRECTION,
    FIRST,
    JOINT_CHANNEL,
    LAST,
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
from . import window as w
from .steps import DONE, NO_ROOM, NODES, REACH, TERMS, TOO_LONG, fire, propagate, renormalize
from .window import Window, row

#: Rows of `Scoring.reports`.
_LOST, _CELLS, _UPDATES = range(3)
_TRIM_EVERY = 12
#: Steps may lengthen, as when a network dies out, so only after this many is their pace judged.
_PATIENCE = 2000


class _Rules(NamedTuple):
    #: The mass that each filter may lose per unit time.
    loss_rate: float
    nodes: np.ndarray
    weights: np.ndarray
    #: The mass that each filter has lost.
    lost: np.ndarray


@helper
def _score_step(windows: tuple[Window, ...], scoring: Scoring, rules: _Rules, step: float) -> None:
    if scoring.intensity:
        for score in scoring.scores:
            a = windows[0].at_nodes[1 + score[JOINT_CHANNEL]]
            b = windows[score[OWN_FILTER]].at_nodes[1 + score[OWN_CHANNEL]]
            for node in range(NODES):
                # Far below the tolerance, b may be cut off where a is not.
                value = divergence(a[node], max(b[node], 1e-30 * a[node]))
                scoring.sums[score[SCORE_DIRECTION]] += step * rules.weights[node] * value
        return
    for number in range(scoring.filters if len(scoring.scores) else 0):
        window, sign = windows[number], 1.0 if number else -1.0
        if window.plan.sole_direction != NONE:
            integral = window.controls[w.CENTRE] * step - np.log(window.controls[w.TOTAL])
            scoring.sums[window.plan.sole_direction] += sign * integral
            continue
        for c in range(len(window.plan.channels)):
            direction = window.plan.channels[c, DIRECTION]
            for node in range(NODES if direction != NONE else 0):
                value = window.at_nodes[1 + c, node]
                scoring.sums[direction] += sign * step * rules.weights[node] * value


@helper
def _advance(
    windows: tuple[Window, ...],
    paths: Paths,
    scoring: Scoring,
    rules: _Rules,
    clock: float,
    stop: float,
) -> int:
    """Take all filters from `clock` to `stop`, in common steps. Returns a status."""
    constants, lost, steps = paths.constants, rules.lost, 0
    while clock < stop:
        step, found = stop - clock, DONE
        for number in range(scoring.filters):
            w.refresh(windows[number], constants)
            step = min(step, REACH / windows[number].controls[w.FASTEST])
        steps += 1
        too_many = steps > _PATIENCE and stop - clock > constants[MAX_EVENTS] * step
        if too_many or clock + step == clock:
            return status.STEP_LIMIT
        share = rules.loss_rate * step
        saved = rules.loss_rate * clock
        spare = (saved - lost[0], saved - lost[1], saved - lost[2])
        for number in range(scoring.filters):
            allowed = 0.8 * share + 0.02 * max(spare[number], 0.0)
            if found == DONE:
                found = propagate(windows[number], constants, rules.nodes, step, allowed)
        if constants[STOP]:
            return status.STOPPED
        if found == NO_ROOM:
            return status.GRID_LIMIT
        if found == TOO_LONG:
            continue
        _score_step(windows, scoring, rules, step)
        for number in range(scoring.filters):
            window = windows[number]
            total, outside = window.controls[w.TOTAL], window.controls[w.OUTSIDE]
            allowed = 0.8 * share + 0.02 * max(spare[number], 0.0)
            lost[number] += outside / (total + outside) + 0.3 * allowed
            w.accept(window, constants)
            window.notes[w.AGE] += 1
            if window.notes[w.AGE] % _TRIM_EVERY == 0 and len(window.plan.hidden):
                affordable = (saved + share - lost[number]) / (4 * len(window.plan.hidden))
                cut = w.trim(
                    window, min(affordable, 0.2 * rules.loss_rate / window.controls[w.FASTEST])
                )
                if cut > 0.0:
                    lost[number] += cut
                    renormalize(window, constants)
        clock = stop if step == stop - clock else clock + step
    return status.OK


@helper
def _read_out(window: Window, paths: Paths, scoring: Scoring) -> None:
    mass, box = row(window, w.MASS), window.box
    for cell in range(window.notes[w.CELLS]):
        if mass[cell] > 0.0:
            for axis in range(len(window.plan.hidden)):
                steps = cell // box[w.STRIDE, axis] % box[w.SIZE, axis]
                window.state[axis] = box[w.ORIGIN, axis] + steps
            tally(paths, scoring, window.plan, window.state, mass[cell])


@helper
def _follow(windows: tuple[Window, ...], paths: Paths, scoring: Scoring, rules: _Rules) -> int:
    """Filter the path that has begun in lane 0. Returns its status."""
    rows, clock = paths.rows, 0.0
    for number in range(scoring.filters):
        window = windows[number]
        for axis in range(len(window.plan.hidden)):
            count = int(rows[COUNTS + window.plan.hidden[axis], 0])
            window.box[w.WANT_LOW, axis] = window.box[w.WANT_HIGH, axis] = count
        window.notes[w.LARGEST] = window.notes[w.AGE] = window.notes[w.UPDATES] = 0
        rules.lost[number] = 0
        window.controls[w.TYPICAL] = np.inf
        if not w.lay_out(window):
            return status.GRID_LIMIT
        cell = 0
        for axis in range(len(window.plan.hidden)):
            cell += (window.box[w.LOW, axis] - window.box[w.ORIGIN, axis]) * window.box[
                w.STRIDE, axis
            ]
        row(window, w.MASS)[cell] = 1.0
    while True:
        code = next_stop(paths, scoring)
        while code == status.OK:
            stop = min(rows[EVENT_TIME, 0], rows[NEXT_OUTPUT, 0])
            code, clock = _advance(windows, paths, scoring, rules, clock, stop), stop
            if code != status.OK or rows[EVENT_TIME, 0] == stop:
                break
            if not len(scoring.scores):
                _read_out(windows[0], paths, scoring)
            if write_output(paths, scoring):
                return status.OK
        if code != status.OK:
            return code
        reaction = int(rows[REACTION, 0])
        for number in range(scoring.filters):
            window = windows[number]
            # With probability up to the tolerance, the true state is in the part that was cut off.
            for axis in range(len(window.plan.hidden)):
                count = rows[COUNTS + window.plan.hidden[axis], 0]
                if not window.box[w.LOW, axis] <= count <= window.box[w.HIGH, axis]:
                    return status.FILTER_LOST
            channel = window.plan.effects[reaction, CHANNEL]
            if channel != NONE:
                rate, direction = (
                    fire(window, paths.constants, channel),
                    window.plan.channels[channel, DIRECTION],
                )
                if not rate > 0.0:
                    return status.GRID_LIMIT if rate < 0.0 else status.FILTER_LOST
                if direction != NONE and not scoring.intensity:
                    scoring.sums[direction] += -np.log(rate) if number else np.log(rate)
            window.notes[w.STALE] |= window.plan.effects[reaction, CHANGES_RATES]


@kernel
def _filter(
    windows: tuple[Window, ...],
    paths: Paths,
    scoring: Scoring,
    rules: _Rules,
    start: int,
    room: bool,
) -> int:
    """Run samples from `start` on. If more `room` is to be had, stop at one that needs it."""
    for position in range(start, len(paths.samples)):
        begin(paths, np.int64(0), position)
        scoring.sums[0] = scoring.sums[1] = 0.0
        code = _follow(windows, paths, scoring, rules)
        if code == status.STOPPED:
            break
        if code == status.GRID_LIMIT and room:
            return position
        end(paths, np.int64(0), code)
        for number in range(scoring.filters):
            scoring.reports[_LOST, position] += rules.lost[number]
            scoring.reports[_UPDATES, position] += windows[number].notes[w.UPDATES]
            largest = windows[number].notes[w.LARGEST]
            scoring.reports[_CELLS, position] = max(scoring.reports[_CELLS, position], largest)
    return len(paths.samples)


@dataclass(frozen=True)
class _Grid:
    """The compiled part of a `Window`. `bounds` are slots of constants, or NONE."""

    plan: Plan
    tapes: tuple[int, ...]
    means: bool
    bounds: tuple[int, ...]

    def allocate(self, constants: np.ndarray, capacity: int) -> Window:
        plan, axes = self.plan, len(self.plan.hidden)
        box = np.zeros((10, axes), np.int64)
        box[w.BOUND] = [
            2**60 if slot == NONE else min(constants[slot], 2**60) for slot in self.bounds
        ]
        widest = np.max(plan.channels[:, LAST] - plan.channels[:, FIRST], initial=1)
        series = (1 + len(plan.channels)) * self.means
        return Window(
            plan,
            *self.tapes,  # type: ignore[arg-type, misc]
            capacity=capacity,
            cells=aligned_zeros((w.RATES + len(plan.shifts)) * (capacity + BLOCK)),
            controls=np.zeros(w.reaction_controls(plan) + len(plan.shifts)),
            box=box,
            notes=np.zeros(w.UPDATES + 1, np.int64),
            spare=np.zeros(capacity * widest),
            state=np.zeros(axes),
            series=np.zeros((series, TERMS)),
            at_nodes=np.zeros((series, NODES)),
        )


@built_once
def _program(problem: Problem, intensity: bool) -> tuple[int, Constants, list[_Grid]]:
    constants, bounds, grids = Constants(problem.net), upper_bounds(problem.net), []
    draw = compile_tape(trace_draw(problem.net, constants))
    for observer in problem.observers:
        plan = make_plan(problem, observer)
        means = bool(problem.scores) and (intensity or plan.sole_direction == NONE)
        tapes = (
            w.trace_tabulate(constants, observer, plan),
            w.trace_term(plan, means),
            w.trace_settle(),
            w.trace_scale(),
        )
        slots = tuple(constants.slot(bounds[s]) if s in bounds else NONE for s in observer.hidden)
        grids.append(_Grid(plan, tuple(map(compile_tape, tapes)), means, slots))
    return draw, constants, grids


def run(problem: Problem, task: Task, readout: Readout | None) -> Outcome:
    """The transfer entropies or, with a `readout`, the counts and the filter's distribution."""
    draw, constants, grids = _program(problem, task.intensity)
    limit = task.settings.max_cells
    # Gauss-Legendre in the square root of time, since transients follow each firing.
    roots, weights = np.polynomial.legendre.leggauss(NODES)
    roots = (roots + 1) / 2

    def attempt(part: Task, outcome: Outcome, scoring: Scoring, level: int) -> None:
        paths = prepare_paths(draw, constants, part, outcome)
        tolerance = task.settings.tolerance * 1e-4**level
        loss_rate = tolerance / len(grids) / (float(task.times[-1]) or 1.0)
        rules = _Rules(loss_rate, roots**2, weights * roots, np.zeros(3))
        position, capacity = 0, min(2**13, limit)
        while position < len(part.samples):
            outcome.records[:, position], scoring.reports[:, position] = 0.0, 0.0
            windows = three([grid.allocate(paths.constants, capacity) for grid in grids])
            position = _filter(windows, paths, scoring, rules, position, capacity < limit)
            capacity = min(8 * capacity, limit)

    outcome, reports = run_with_retries(problem, task, readout, attempt, attempts=4)
    outcome.diagnostics = dict(
        zip(("lost_mass", "grid_cells", "cell_updates"), reports[:3], strict=True)
    )
    return outcome
