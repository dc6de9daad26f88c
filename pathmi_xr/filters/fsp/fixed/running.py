"""Filtering and smoothing on a fixed space, and leaving to the moving window what suits that."""

from dataclasses import replace

import numpy as np

from ....blas import serial_algebra
from ....refinement import refine_each
from ....simulation import status
from ....simulation.journal import seen_events
from ....simulation.request import Outcome
from ....simulation.unfiltered import simulate
from ....system.time.timing import timing_of
from ...measurement_model import with_scores
from ...protocol import Task
from ...readout import MOST_KEPT
from .. import checking
from .chain import ChainLayout, program_of
from .passes import run_cells
from .space import Box, box_for, start_weights
from .steps import make_steps
from .together import Together

#: The most states for each value of the random parameters at which propagators beat the moving
#: window (empirical).
_FEW_STATES = 700
#: The work of one entry of a propagator, at one stop of one cell (empirical).
_ENTRY_WORK = 0.25
#: The share of the tolerance that a cell may lose. What is lost can come to matter (empirical).
_LOSS = 0.01
#: A loss below this is the rounding of the start's distribution (empirical).
_ROUNDING = 1e-12
#: The numbers that a group of cells keeps, so that they stay in the processor's cache (empirical).
_GROUP = 100_000
#: A record of more stops than this has more chances to leave its box (empirical).
_SHORT = 256
#: Its box starts this much of a level wider for each doubling of them (empirical).
_PER_DOUBLING = 0.06
#: The most times that a box is widened (empirical).
MOST_LEVELS = 24
#: The most times for a cell that seems impossible (empirical).
_DOUBTED_LEVELS = 4


def _empty_outcome(task: Task) -> Outcome:
    assert task.readout is not None
    return with_scores(Outcome.empty(task.paths, task.readout.rows.end), task.problem, task.paths)


def block_size(task: Task, box: Box) -> float:
    """The states of a box for one value of the random parameters."""
    moving = [x not in task.paths.net.carried for x in task.problem.observers[0].hidden]
    low, high = box
    return float(np.prod((high - low + 1)[moving]))


def run(task: Task) -> Outcome:
    """The exact filter, by whichever of its two state spaces suits a task."""
    paths = task.paths
    readout = task.readout
    if readout and readout.smooth:
        return _run_fixed(task, np.inf)
    frames_alone = paths.events and paths.frames and not task.problem.observers[0].channels
    if readout and frames_alone and not timing_of(paths.net).gliding:
        return _run_fixed(task, _FEW_STATES)
    return checking.run(task)


def _run_fixed(task: Task, most: float) -> Outcome:
    """The window takes the cells that no space of at most so many states in a block will hold."""
    paths = task.paths
    readout = task.readout
    assert readout is not None
    outcome = _empty_outcome(task)
    trial = simulate(paths)
    left = np.ones(len(paths.samples), bool)
    room = min(task.number("max_cells"), MOST_KEPT / (2 * len(paths.times)))
    head_start = _PER_DOUBLING * np.log2(max(len(paths.times) / _SHORT, 1))
    allowed_loss = max(_LOSS * task.number("tolerance"), _ROUNDING)

    def in_wider_box(level: int, cells: np.ndarray) -> np.ndarray:
        nonlocal outcome
        part = replace(task, paths=paths.select(cells))
        low, high = box = box_for(part, level + head_start)
        result = None
        if block_size(task, box) <= most and np.prod(high - low + 1) <= room:
            with serial_algebra(), np.errstate(all="ignore"):
                result = _attempt(part, box, level, trial.records[:, cells])
        if result is None:
            return np.zeros(len(cells), bool)
        is_lossy = result.diagnostics["lost_mass"] > allowed_loss
        is_impossible = result.status == status.FILTER_LOST
        left[cells] = is_lossy | is_impossible
        if len(cells) == len(left):
            outcome = result
        else:
            outcome.put(cells, result)
        return np.where(is_impossible, level < _DOUBTED_LEVELS, is_lossy)

    refine_each(range(MOST_LEVELS), np.flatnonzero(trial.status == status.OK), in_wider_box)
    outcome.events = trial.events
    if left.any():
        rest = checking.run(replace(task, paths=paths.select(np.flatnonzero(left))))
        if readout.smooth:
            rest.status[rest.status == status.OK] = status.GRID_LIMIT
            rest.reached[rest.status == status.GRID_LIMIT] = 0
            rest.diagnostics["grid_cells"] = np.full(len(rest.status), room)
            rest.records[readout.rows.smoothed_deviations.start :] = np.nan
        outcome.put(np.flatnonzero(left), rest)
    return outcome


def _in_halves(task: Task, box: Box, level: int, counts: np.ndarray) -> Outcome | None:
    """As `_attempt`, for half of the cells at a time."""
    paths = task.paths
    if len(paths.samples) == 1:
        return None
    outcome = _empty_outcome(task)
    for half in np.array_split(np.arange(len(paths.samples)), 2):
        part = _attempt(replace(task, paths=paths.select(half)), box, level, counts[:, half])
        if part is None:
            return None
        outcome.put(half, part)
    return outcome


def _tally(histograms: np.ndarray, values: np.ndarray, shifts: np.ndarray, p: np.ndarray) -> None:
    """Fill in one species' histograms, which are over (count, cell, stop).

    Its count is its value in a state plus a shift, and the filter p is over (cell, stop, state).
    """
    for shift in np.unique(shifts):
        is_in_bin = (values[:, None] + shift).round() == np.arange(len(histograms))
        histograms[:, shifts == shift] = (p[shifts == shift] @ is_in_bin).T


def _put_moments(
    sums: np.ndarray,
    centre: np.ndarray,
    offsets: np.ndarray,
    deviations: np.ndarray,
    variances: np.ndarray,
) -> None:
    """From the sums of 1, of the values less their `centre`, and of the squares of those."""
    sums[1:] /= sums[0]
    means, squares = np.split(sums[1:].swapaxes(1, 2), 2)
    squares -= means**2
    means += centre[:, None, None]
    np.add(means, offsets, out=deviations)
    variances[:] = squares


def _attempt(task: Task, box: Box, level: int, counts: np.ndarray) -> Outcome | None:
    """Run in one box, unless the rates do not fit. `counts` are the paths' own, at the stops."""
    paths = task.paths
    readout = task.readout
    assert readout is not None
    observed = list(task.problem.observers[0].observed)
    events = paths.events or seen_events(replace(paths, frames=None, outputs=None), observed)
    steps = make_steps(task, program_of(task.problem).tables, events)
    layout = ChainLayout(task, steps, box, level)
    states = len(layout.space)
    if len(steps.current) * layout.targets.size > MOST_KEPT or not states:
        return _in_halves(task, box, level, counts)

    cells = len(paths.samples)
    outcome = _empty_outcome(task)
    group = int(np.clip(_GROUP // (len(paths.times) * states), 1, cells))
    starts = start_weights(paths, layout.space)
    chain = layout.chain(paths, outcome, layout.rates(paths.point), starts, group)
    rows = readout.rows.views(outcome.records)
    offsets = readout.offsets(counts)
    values = readout.at_states(paths, layout.space.states)
    centre = values.mean(axis=0)
    powers = np.column_stack([np.ones(states), values - centre, (values - centre) ** 2])
    together = Together(layout, chain, paths, powers)
    if not readout.bins and together.fits():
        groups = [slice(cell, cell + 1) for cell in together.run()]
    else:
        groups = [slice(first, min(first + group, cells)) for first in range(0, cells, group)]
    for members in groups:
        size = members.stop - members.start
        chain.factors[:] = 1.0
        run_cells(chain, members.start, members.stop)
        paths.stop.check()
        for sums, p in zip(together.sums, (chain.filtered, chain.smoothed), strict=False):
            sums[..., members] = (p[:size] @ powers).T
        if readout.bins and len(centre):
            for i, histograms in enumerate(np.split(rows["histograms"], len(centre))):
                shifts = (offsets[i, members] + counts[readout.species[i], members]).round()
                _tally(histograms[:, members], values[:, i], shifts, chain.filtered[:size])

    for prefix, sums in zip(("", "smoothed_"), together.sums, strict=False):
        _put_moments(sums, centre, offsets, rows[f"{prefix}deviations"], rows[f"{prefix}variances"])
    rows["counts"][:] = counts
    rows["terms"][:] = chain.likelihoods
    last = np.minimum(outcome.reached, len(paths.times) - 1)[:, None]
    times = paths.frames.times if paths.frames else paths.times[None]
    outcome.moment[:, :1] = np.take_along_axis(times, last, axis=1)
    outcome.work += _ENTRY_WORK * outcome.reached * states * min(states, _FEW_STATES)
    outcome.diagnostics = {"lost_mass": chain.lost, "grid_cells": np.full(cells, float(states))}
    return outcome
