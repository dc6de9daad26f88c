"""Filtering and smoothing on a fixed space, and leaving to the moving window what suits that."""

from dataclasses import replace

import numpy as np

from ....blas import serial_algebra
from ....simulation import status
from ....simulation.journal import seen_events
from ....simulation.request import Outcome
from ....simulation.unfiltered import simulate
from ....system.time.timing import timing_of
from ...meter import with_scores
from ...protocol import Task
from ...readout import MOST_KEPT
from .. import checking
from .chain import ChainLayout, program_of
from .passes import run_cells
from .space import box_for, start_weights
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


def block_size(task: Task, box: tuple[np.ndarray, np.ndarray]) -> float:
    """The states of a box for one value of the random parameters."""
    moving = [x not in task.paths.net.carried for x in task.problem.observers[0].hidden]
    return float(np.prod((box[1] - box[0] + 1)[moving]))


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
    outcome = with_scores(Outcome.empty(paths, readout.rows.end), task.problem, paths)
    trial = simulate(paths)
    pending = np.flatnonzero(trial.status == status.OK)
    left = np.ones(len(paths.samples), bool)
    room = min(task.number("max_cells"), MOST_KEPT / (2 * len(paths.times)))
    for level in range(MOST_LEVELS if len(pending) else 0):
        part = replace(task, paths=paths.select(pending))
        box = box_for(part, level + _PER_DOUBLING * np.log2(max(len(paths.times) / _SHORT, 1)))
        if block_size(task, box) > most or np.prod(box[1] - box[0] + 1) > room:
            break
        with serial_algebra(), np.errstate(all="ignore"):
            result = _attempt(part, box, level, trial.records[:, pending])
        if result is None:
            break
        lost = result.diagnostics["lost_mass"] > max(_LOSS * task.number("tolerance"), _ROUNDING)
        impossible = result.status == status.FILTER_LOST
        left[pending] = lost | impossible
        if len(pending) == len(left):
            outcome = result
        else:
            outcome.put(pending, result)
        pending = pending[np.where(impossible, level < _DOUBTED_LEVELS, lost)]
        if not len(pending):
            break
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


def _attempt(
    task: Task, box: tuple[np.ndarray, np.ndarray], level: int, counts: np.ndarray
) -> Outcome | None:
    """Run in one box, unless the rates do not fit. `counts` are the paths' own, at the stops."""
    paths = task.paths
    readout = task.readout
    observer = task.problem.observers[0]
    assert readout is not None
    bare = replace(paths, frames=None, outputs=None)
    events = paths.events or seen_events(bare, list(observer.observed))
    steps = make_steps(task, program_of(task.problem).tables, events)
    layout = ChainLayout(task, steps, box, level)
    cells = len(paths.samples)
    outcome = with_scores(Outcome.empty(paths, readout.rows.end), task.problem, paths)
    if len(steps.current) * layout.targets.size > MOST_KEPT or not len(layout.space):
        if cells == 1:
            return None
        for half in np.array_split(np.arange(cells), 2):
            part = _attempt(replace(task, paths=paths.select(half)), box, level, counts[:, half])
            if part is None:
                return None
            outcome.put(half, part)
        return outcome
    group = int(np.clip(_GROUP // (len(paths.times) * len(layout.space)), 1, cells))
    starts = start_weights(paths, layout.space)
    chain = layout.chain(paths, outcome, layout.rates(paths.point), starts, group)
    rows = readout.rows.views(outcome.records)
    offsets = readout.offsets(counts)
    values = readout.at_states(paths, layout.space.states)
    centre = values.mean(axis=0)
    powers = np.column_stack([np.ones(len(values)), values - centre, (values - centre) ** 2])
    together = Together(layout, chain, paths, powers)
    if not readout.bins and together.fits():
        single = [(cell, 1) for cell in together.run()]
    else:
        single = [(first, min(group, cells - first)) for first in range(0, cells, group)]
    sums = together.sums
    for first, size in single:
        own = slice(first, first + size)
        chain.factors[:] = 1.0
        run_cells(chain, first, first + size)
        paths.stop.check()
        for each, kept in zip(sums, (chain.filtered, chain.smoothed), strict=False):
            each[..., own] = (kept[:size] @ powers).T
        for i in range(len(centre) if readout.bins else 0):
            shifts = (offsets[i, own] + counts[readout.species[i], own]).round()
            for shift in np.unique(shifts):
                bins = (values[:, i, None] + shift).round() == np.arange(readout.bins)
                histograms = rows["histograms"][i * readout.bins : (i + 1) * readout.bins, own]
                histograms[:, shifts == shift] = (chain.filtered[:size][shifts == shift] @ bins).T
    for prefix, each in zip(("", "smoothed_"), sums, strict=False):
        each[1:] /= each[0]
        means, squares = np.split(each[1:].swapaxes(1, 2), 2)
        squares -= means**2
        means += centre[:, None, None]
        np.add(means, offsets, out=rows[f"{prefix}deviations"])
        rows[f"{prefix}variances"][:] = squares
    rows["counts"][:] = counts
    rows["terms"][:] = chain.likelihoods
    last = np.minimum(outcome.reached, len(paths.times) - 1)[:, None]
    times = paths.frames.times if paths.frames else paths.times[None]
    outcome.moment[:, :1] = np.take_along_axis(times, last, axis=1)
    outcome.work += _ENTRY_WORK * outcome.reached * len(values) * min(len(values), _FEW_STATES)
    outcome.diagnostics = {"lost_mass": chain.lost, "grid_cells": np.full(cells, 1.0 * len(values))}
    return outcome
