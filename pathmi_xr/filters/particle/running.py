"""Setting the particle filter up: its tapes, room for its particles, and retries with more."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._jit.cache import built_once
from ..._jit.emit import compile_tapes
from ..._jit.structs import aligned_zeros
from ..._jit.tape import BLOCK
from ...estimators.estimator import Estimator
from ...estimators.nodes import Readings
from ...estimators.observer_tables import ObserverTables
from ...model.distributions import NODES
from ...observation.observers import Problem
from ...simulation import status
from ...simulation.batch import extras_of, open_batch
from ...simulation.request import Outcome
from ..magnus import make_pieces
from ..preparation import Program, make_scoring, run_with_retries
from ..prior import Prior, make_prior
from ..protocol import Task
from ..readout import MOST_KEPT
from .loop import ParticleRun, filter_samples
from .particle_set import CROWD, ParticleSet, particle_rows
from .smoothing import trace_ancestors
from .steps import ParticleTracer, trace_advance, trace_drift, trace_fire, trace_weigh

#: The error allowed in following laws in time, which is far below that of any usual particles
#: (empirical).
_TOLERANCE = 1e-4
#: With up to so many particles, 1,024 times as many still fit in memory (empirical).
_RETRIED = 4000
#: Each attempt at a lost path has so many times the particles of the last (empirical).
_MORE = 4
#: The most such attempts (empirical).
_ATTEMPTS = 5
#: The further ones where a rare frame may have lost it, which all have the next number (empirical).
_LAST_ATTEMPTS = 4


@dataclass(frozen=True)
class _Compiled:
    """The compiled part of a `ParticleSet`."""

    tables: ObserverTables
    tapes: dict[str, int]
    readings: Readings

    def allocate(
        self, prior: Prior, lattice: int, nodes: np.ndarray, size: int, smooth: bool
    ) -> ParticleSet:
        tables = self.tables
        layout = particle_rows(self.tables)
        # With nothing hidden, one particle is exact. Odd block counts avoid cache conflicts.
        size = size if len(tables.hidden) else 1
        rows = aligned_zeros(layout.end, (-(-size // BLOCK) | 1) * BLOCK)
        crowd = aligned_zeros(layout.end, CROWD)
        readings = nodes[self.readings.rates.start : self.readings.end].reshape(-1)
        memory = np.zeros(ParticleSet.words + len(readings))
        return ParticleSet(
            memory=memory,
            tables=tables,
            prior=prior,
            on_nodes=np.zeros(lattice),
            **self.tapes,  # type: ignore[arg-type]
            size=size,
            rows=rows,
            bits=rows.view(np.uint64),
            **{name: x for name, x in layout.views(rows).items() if name != "events"},  # type: ignore[arg-type]
            crowd=crowd,
            crowd_bits=crowd.view(np.uint64),
            members=np.zeros(size + 1, np.uint64),
            means=memory[ParticleSet.words :],
            rates=memory[ParticleSet.words :][: len(tables.first)],
            readings=readings,
            shares=np.zeros(len(tables.first)),
            integrals=np.zeros(len(tables.first)),
            ancestors=np.zeros(size * smooth),
            parents=np.zeros(size + 1, np.int64),
            spare=np.zeros(size + len(tables.hidden)),
        )


@built_once
def _program(problem: Problem, estimator: Estimator) -> tuple[Program, list[_Compiled]]:
    program = Program.of(problem, estimator, nodes=1)
    compiled_sets = []
    for observer, tables, rows in zip(
        problem.observers, program.tables_of_all, program.readings, strict=True
    ):
        tracer = partial(ParticleTracer, program.draw.constants, observer, tables)
        tapes = {
            "drift": trace_drift(tracer()),
            "advance": trace_advance(tracer()),
            "weigh": trace_weigh(tracer(), estimator),
            "fire": trace_fire(tracer()),
        }
        compiled_sets.append(_Compiled(tables, compile_tapes(tapes), rows))
    return program, compiled_sets


def _only_decays(tables: ObserverTables) -> bool:
    """Whether a filter's log-likelihood needs no rate, other than through the weights."""
    return (
        not tables.partial and not tables.split.any() and (tables.rated == tables.informative).all()
    )


def run(task: Task) -> Outcome:
    """A path that no particle can explain is redone with ever four times as many."""
    program, compiled_sets = _program(task.problem, task.estimator)
    names = "effective_sample_size", "particles_used", "particle_events", "pinned_resamplings"
    lattice = int(task.paths.point.get(NODES, 0))
    # Runs of different streams are independent.
    stream = int(task.number("stream")) if "stream" in task.settings else 0
    smooth = bool(task.readout and task.readout.smooth)

    def one_by_one(part: Task, outcome: Outcome, level: int) -> None:
        for position in np.arange(len(outcome.status))[:, None]:
            single = outcome.select(position)
            single.records = single.records.copy()
            single.of_frames = {name: x.copy() for name, x in single.of_frames.items()}
            attempt(replace(part, paths=part.paths.select(position)), single, level)
            outcome.put(position, single)

    def attempt(part: Task, outcome: Outcome, level: int) -> None:
        scoring = make_scoring(part, program, outcome, np.ones(1))
        size = int(task.number("particles")) * _MORE ** min(level, _ATTEMPTS)
        particle_sets = tuple(
            compiled.allocate(make_prior(part.paths, x), lattice, scoring.nodes, size, smooth)
            for compiled, x in zip(compiled_sets, task.problem.observers, strict=True)
        )
        outcome.diagnostics = {
            x: np.zeros(len(outcome.status)) for x in (*names, "parameter_collapse")
        }
        first = particle_sets[0]
        history = len(part.paths.times) * smooth, 2 + len(first.hidden), first.size
        if math.prod(history) > MOST_KEPT:
            outcome.status[:] = status.GRID_LIMIT
            return
        state = ParticleRun(
            batch=open_batch(part.paths, program.draw, outcome, task.settings),
            scoring=scoring,
            particle_sets=particle_sets,
            measurement_models=tuple(
                x.allocate(part.paths, outcome, y.size, task.readout)
                for x, y in zip(program.measurement_models, particle_sets, strict=True)
            ),
            history=np.zeros(history),
            pieces=make_pieces(part, _TOLERANCE),
            size=max(particles.size for particles in particle_sets),
            purpose=1 + level * max(len(particle_sets), 3) + (stream << 20),
            deferring=scoring.likelihood and all(_only_decays(x.tables) for x in compiled_sets),
            **outcome.diagnostics,
        )
        filter_samples(state, extras_of(task.paths, bool(task.readout)))
        if smooth and outcome.reached[0]:
            trace_ancestors(part, outcome, state.history[: outcome.reached[0]])
        if state.size == 1:  # with nothing hidden, one particle stands for them all
            outcome.diagnostics["effective_sample_size"][:] = size

    # A frame, unlike a firing, can take a value that is very rare, so it gets more attempts.
    rare = bool(
        task.paths.frames and not task.paths.events and task.number("particles") <= _RETRIED
    )
    attempts = _ATTEMPTS + _LAST_ATTEMPTS * rare
    return run_with_retries(task, program, one_by_one if smooth else attempt, attempts)
