"""Setting up the particle filter for stationary rates: two sets for each observer.

A stationary rate needs the filters only at sample times, so this filter does not stop at each seen
event as that of `running` does. It takes networks that do not change with time, from known counts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..._jit.cache import built_once
from ..._jit.emit import compile_tapes
from ..._jit.structs import aligned_zeros
from ..._jit.tape import BLOCK
from ...estimators.observer_tables import NONE, tabulate_observer
from ...estimators.snapshots import Posterior, Snapshots
from ...floats import HUGE
from ...model.expression import evaluate
from ...observation.observers import Problem
from ...simulation import status
from ...simulation.batch import open_batch
from ...simulation.request import Outcome, Paths
from ...simulation.ssa import Draw
from ...simulation.streams import STREAM_ROWS
from ...simulation.unfiltered import simulate
from ..preparation import ALONE
from ..protocol import Task
from .emitter_grid import (
    BAND,
    GRID_ROWS,
    KEPT,
    MEANS,
    PROBABILITIES,
    SILENT,
    STRETCH,
    USED_UP,
    EmitterGrid,
)
from .emitters import Emitter, emitters_of, trace_rescale, trace_row
from .stretch_loop import StretchRun, follow_samples
from .stretch_set import RECALLED, StretchSet
from .stretch_steps import Stretches

#: The independent sets of particles that each observer has.
_SETS = 2
#: Single precision will do for a path on which it gives every propensity to this share (empirical).
_ROUNDING = 1e-4
#: Its counts must be below this, a sixteenth of the largest that it holds exactly (derived).
_LARGEST_COUNT = 2.0**20
#: From this size on, rows whose length is a power of two compete for the same places in the
#: processor's cache, so a set gets a few more particles (empirical).
_CONFLICTING = 512
#: The work of one operation on one particle in single precision; it is twice that in double
#: (empirical).
_OPERATION = 0.022
#: The work of a stretch for one particle's weight (empirical).
_WEIGHING = 2.5
#: That for each of its counts (empirical).
_COPYING = 0.5
#: The work of one particle for one count of an emitter's grid (empirical).
_ROW = 0.4

#: For each observer, those that it sums out.
_Emitters: TypeAlias = tuple[tuple[Emitter, ...], ...]


@dataclass(frozen=True)
class _Compiled:
    """The compiled part of a `StretchSet`, and the work of its tapes."""

    layout: Stretches
    tapes: dict[str, int]
    work: dict[str, float]
    #: Those of an `EmitterGrid`, if it has any.
    grid_tapes: dict[str, int]

    def allocate(self, size: int, point: Mapping[str, float]) -> StretchSet:
        stretches = self.layout
        tables = self.layout.tables
        # With nothing hidden, one particle is exact.
        if not len(tables.hidden):
            size = BLOCK
        elif size >= _CONFLICTING:
            size += BLOCK
        rows = aligned_zeros(stretches.grids[-1] // 2, size)
        memory = np.zeros(stretches.controls.end)
        controls = stretches.controls.views(memory)
        changes = [[0] * len(stretches.watched), *(change for _, change in stretches.kinds)]
        informative = [c != NONE and tables.informative[c] for c, _ in stretches.kinds]
        views = stretches.rows.views(rows)
        grids = tuple(
            self._grid(rows, views, number, point) for number in range(len(stretches.emitters))
        )
        rates = [(x.turnover, 1 / x.turnover, 1 - x.decay / x.turnover) for x in grids]
        controls["turnovers"][:] = np.ravel(rates)
        return StretchSet(
            memory=memory,
            **self.tapes,  # type: ignore[arg-type]
            **self.work,  # type: ignore[arg-type]
            rows=rows,
            shorts=rows.view(np.uint32).reshape(-1, size),
            log_weight=views["log_weight"],
            weight=views["weight"],
            hidden=views["hidden"],
            grids=grids,
            hidden_at=tables.hidden,
            watched_at=stretches.constants.net.positions(stretches.watched),
            kind_of=np.array([*stretches.kind_of, 0], np.int64),
            informative=np.array([False, *informative]),
            changes=np.array(changes, float),
            observed=controls["observed"],
            readings=controls["readings"],
            intervals=controls["table"].view(np.float32),
            entries=controls["table"].view(np.uint32),
            kind_mask=stretches.kind_mask,
            past_rows=np.zeros((RECALLED, len(stretches.rows.hidden) + 1, size)),
            past_observed=np.zeros((RECALLED, len(stretches.watched))),
            past_entries=np.zeros((RECALLED, 2 * len(controls["table"])), np.uint32),
            past_places=np.zeros(RECALLED),
            pool=np.zeros((len(stretches.rows.hidden), size)),
            parents=np.zeros(size + 1, np.uint32),
            spare=np.zeros(size),
        )

    def _grid(
        self,
        rows: np.ndarray,
        views: dict[str, np.ndarray],
        number: int,
        point: Mapping[str, float],
    ) -> EmitterGrid:
        stretches = self.layout
        size = rows.shape[1]
        emitter = stretches.emitters[number]
        memory = np.zeros(EmitterGrid.words + BAND)
        decay, emission = emitter.constants(stretches.observer, point)
        singles = rows.view(np.float32).reshape(-1, size)[stretches.grids[number] :][:GRID_ROWS]
        roles = np.full(len(stretches.kinds) + 1, SILENT)
        for k in emitter.emissions:
            roles[stretches.kind_of[k]] = (
                USED_UP if emitter.name in stretches.constants.net.changes[k] else KEPT
            )
        return EmitterGrid(
            memory=memory,
            **self.grid_tapes,  # type: ignore[arg-type]
            rows=rows,
            scratch_rows=singles[:MEANS],
            probabilities=singles[PROBABILITIES:],
            unmarked_mean=views["hidden"][len(stretches.observer.hidden) + number],
            drawn_marked=views["hidden"][emitter.axis],
            mean_count=views["mean_counts"][number],
            drawn_count=views["drawn_counts"][number],
            roles=roles,
            coefficients=memory[EmitterGrid.words :],
            decay=decay,
            turnover=decay + emission,
            scratch=stretches.grids[number] * size,
        )

    def posterior(self, readings: np.ndarray) -> Posterior:
        """From the readings of `trace_read`, over (reading, set, path, time)."""
        stretches = self.layout
        hidden = self.layout.observer.hidden
        cuts = np.cumsum([*stretches.channels, len(stretches.terms), len(hidden)])
        *rates, entropies, errors, squares = np.split(readings, cuts)
        return Posterior(
            dict(zip(stretches.terms, rates, strict=True)),
            dict(zip(stretches.terms, entropies, strict=True)),
            dict(zip(hidden, errors, strict=True)),
            dict(zip(hidden, squares - errors**2, strict=True)),
        )


@built_once
def _program(problem: Problem, emitters: _Emitters, single: bool) -> tuple[Draw, list[_Compiled]]:
    draw = Draw.of(problem.net, lanes=1)
    compiled = []
    for number, observer in enumerate(problem.observers):
        tables = tabulate_observer(problem, number)
        stretches = Stretches(draw.constants, observer, tables, emitters[number], single)
        walk = stretches.trace_walk()
        read = stretches.trace_read()
        tapes = {"walk": walk, "read": read, "weigh": stretches.trace_weigh()}
        tapes |= {"enter": stretches.trace_enter(), "leave": stretches.trace_leave()}
        work = {
            "step_work": _OPERATION * (2 - single) * len(walk.nodes),
            "row_work": _ROW,
            "stretch_work": _WEIGHING + _COPYING * len(stretches.walk.counts),
            "read_work": _OPERATION * 2 * len(read.nodes),
        }
        grid = {"row": trace_row(), "rescale": trace_rescale(stretches.rows.log_weight)}
        compiled.append(
            _Compiled(
                stretches,
                compile_tapes(tapes),
                work,
                compile_tapes(grid if stretches.emitters else {}),
            )
        )
    return draw, compiled


def _suits_single(paths: Paths, counts: np.ndarray) -> np.ndarray:
    """Per path, from its counts at the outputs. The particles are spread as those counts are."""
    suited = counts.max(axis=(0, 2)) < _LARGEST_COUNT
    point = {name: float(value) for name, value in paths.point.items()}
    double, single = (
        point | dict(zip(paths.net.dynamic, counts.astype(kind), strict=True))
        for kind in (np.float64, np.float32)
    )
    with np.errstate(all="ignore"):
        for law in paths.net.propensities:
            right = evaluate(law, double, snap=True)
            rounded = evaluate(law, single, snap=True)
            close = abs(np.float32(rounded) - right) <= _ROUNDING * abs(right)
            suited &= np.broadcast_to(close, counts.shape[1:]).all(axis=1)
    return suited


def _filtered(task: Task, emitters: _Emitters, size: int, single: bool) -> Outcome:
    """The records are the readings of each observer's sets in turn."""
    draw, compiled = _program(task.problem, emitters, single)
    sets = tuple(each.allocate(size, task.paths.point) for each in compiled for _ in range(_SETS))
    outcome = Outcome.empty(task.paths, sum(len(particles.readings) for particles in sets))
    run = StretchRun(
        batch=open_batch(task.paths, draw, outcome, task.settings),
        sets=sets,
        relevant=np.any([particles.kind_of for particles in sets], axis=0),
        times=np.zeros(STRETCH),
        reactions=np.zeros(STRETCH, np.int64),
        purpose=size << 20,
        seeds=np.zeros((STREAM_ROWS, 1), np.uint64),
        work_limit=min(task.work_limit, HUGE),
        total_work=outcome.work,
    )
    follow_samples(run)
    return outcome


def snapshots(task: Task, size: int) -> Snapshots:
    """What two sets say for each observer. `size` must be a multiple of BLOCK."""
    problem = task.problem
    trial = task.trial()
    emitters = emitters_of(problem, task.paths.point, trial)
    bare = simulate(task.paths)
    compiled = _program(problem, emitters, True)[1]
    lengths = [_SETS * len(each.layout.controls.readings) for each in compiled]
    outcome = Outcome.empty(task.paths, sum(lengths))
    suited = _suits_single(task.paths, bare.records)
    outcome.status[:] = bare.status
    for single in (True, False):
        chosen = np.flatnonzero((suited == single) & (bare.status == status.OK))
        if len(chosen):
            part = replace(task, paths=task.paths.select(chosen))
            outcome.put(chosen, _filtered(part, emitters, size, single))
    readings = (
        x.reshape(_SETS, -1, *x.shape[1:]).swapaxes(0, 1)
        for x in np.split(outcome.records, np.cumsum(lengths)[:-1])
    )
    posteriors = list(map(_Compiled.posterior, compiled, readings))
    outcome = replace(outcome, records=bare.records, work=outcome.work + (1 + ALONE) * bare.work)
    return Snapshots(task.problem, outcome, posteriors, 1 / size)
