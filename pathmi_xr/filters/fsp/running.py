"""Setting the exact filter up: its tapes, its quadrature, and room for its windows."""

from dataclasses import dataclass

import numpy as np

from ..._jit.cache import built_once
from ..._jit.emit import compile_tapes
from ..._jit.structs import aligned_zeros
from ..._jit.tape import BLOCK
from ...estimators.estimator import Estimator, Integrand
from ...estimators.nodes import Readings
from ...estimators.observer_tables import NONE, ObserverTables
from ...observation.observers import Problem
from ...simulation.batch import extras_of, open_batch
from ...simulation.request import Outcome
from ...system.conservation import upper_bounds
from ..magnus import make_pieces
from ..preparation import Program, make_scoring, run_with_retries
from ..prior import DISCRETE, Prior, make_prior
from ..protocol import Task
from . import tapes
from . import window as w
from .loop import ExactRun, filter_samples
from .steps import TERMS
from .window import Window

#: From this tolerance up, the window is in single precision. Its rows then fit the cache
#: (empirical).
SINGLE_TOLERANCE = 1e-5
#: In single precision, the horizon lies within this factor of 1 (empirical).
_SINGLE_HORIZON = 1e12
#: A tolerance saves most work in the largest window, so each axis multiplies a window's share of it
#: by this (empirical).
_PER_AXIS = 8.0
#: The factor on the tolerance each time that a path is redone (empirical).
_TIGHTER = 1e-4
#: The nodes of a step's Gauss rule. The kernel takes them eight at a time (empirical).
_GAUSS_NODES = 16
#: The nodes of its Radau rule (empirical).
_RADAU_NODES = 8
#: The states that there is room for at first (empirical).
_FIRST_ROOM = 2**13
#: The factor by which that room grows (empirical).
_MORE_ROOM = 8
#: The attempts at a path whose filter is lost (empirical).
_ATTEMPTS = 4


@dataclass(frozen=True)
class _Grid:
    """The compiled part of a `Window`. `bounds` are slots of constants, or NONE."""

    tables: ObserverTables
    tapes: dict[str, int]
    readings: Readings
    means: bool
    single: bool
    bounds: tuple[int, ...]

    def allocate(
        self,
        prior: Prior,
        constants: np.ndarray,
        nodes: np.ndarray,
        capacity: int,
        loss_rate: float,
    ) -> Window:
        tables = self.tables
        controls = w.controls_of(self.tables, len(self.readings.probes))
        memory = np.zeros(controls.end)
        axes = len(tables.hidden)
        box = [
            "low",
            "high",
            "origin",
            "size",
            "stride",
            "want_low",
            "want_high",
            "old_origin",
            "old_size",
        ]
        bounds = [2**60 if slot == NONE else min(constants[slot], 2**60) for slot in self.bounds]
        at_nodes = nodes[self.readings.mass : self.readings.end]
        return Window(
            memory=memory,
            tables=tables,
            prior=prior,
            **self.tapes,  # type: ignore[arg-type]
            single=self.single,
            careful=bool(((prior.kinds == DISCRETE) & ~prior.checked).any()),
            rows=aligned_zeros((w.RATES + len(controls.per_row) + 1) * (capacity + BLOCK)),
            capacity=capacity,
            loss_rate=loss_rate,
            **{name: np.zeros(axes, np.int64) for name in box},  # type: ignore[arg-type]
            bound=np.array(bounds, np.int64),
            **controls.views(memory),  # type: ignore[arg-type]
            spare=np.zeros(capacity * np.max(tables.last - tables.first, initial=1)),
            counts=np.zeros(axes),
            rates=np.zeros(len(tables.first)),
            series=np.zeros((len(at_nodes) * self.means, TERMS)),
            at_nodes=at_nodes.reshape(-1),
        )


def _quadrature(estimator: Estimator) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule in the square root of time, since transients follow each firing.

    Control variates need the readings just before a firing, so they take Radau's, which ends there.
    """
    roots, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    if estimator.reads_innovations:
        from scipy.special import roots_jacobi

        roots, weights = roots_jacobi(_RADAU_NODES - 1, 1, 0)
        weights = np.append(weights / (1 - roots), 2 / _RADAU_NODES**2)
        roots = np.append(roots, 1.0)
    roots = (roots + 1) / 2
    return roots**2, weights * roots


@built_once
def _program(
    problem: Problem, estimator: Estimator, single: bool
) -> tuple[Program, list[_Grid], np.ndarray]:
    rule = np.array(_quadrature(estimator))
    program = Program.of(problem, estimator, rule.shape[1])
    bounds = upper_bounds(problem.net)
    constants = program.draw.constants
    grids = []
    for observer, tables, rows in zip(
        problem.observers, program.tables_of_all, program.readings, strict=True
    ):
        means = bool(problem.terms) and (
            estimator.integrand is not Integrand.LOG_RATIO or tables.partial
        )
        traced = {
            "tabulate": tapes.trace_tabulate(constants, observer, tables, estimator, single),
            "term": tapes.trace_term(tables, means, len(rows.probes), single),
            "measure": tapes.trace_measure(single),
            "scale": tapes.trace_scale(single),
            "narrow": tapes.trace_narrow(single),
            "widen": tapes.trace_widen(single),
        }
        slots = (constants.slot(bounds[s]) if s in bounds else NONE for s in observer.hidden)
        grids.append(_Grid(tables, compile_tapes(traced), rows, means, single, tuple(slots)))
    return program, grids, rule


def run(task: Task) -> Outcome:
    """A path whose true state falls outside the window is redone with a far lower tolerance."""
    # A traced estimator may be a small difference of large sums.
    single = not task.estimator.is_traced
    single = single and task.number("tolerance") >= SINGLE_TOLERANCE
    # The rates that matter are near the inverse of the horizon, or not too far above it.
    single = single and 1 / _SINGLE_HORIZON < task.paths.times[-1] < _SINGLE_HORIZON
    limit = int(task.number("max_cells"))
    horizon = float(task.paths.times[-1])

    def attempt(part: Task, outcome: Outcome, level: int) -> None:
        program, grids, (nodes, weights) = _program(
            task.problem, task.estimator, single and not level
        )
        batch = open_batch(part.paths, program.draw, outcome, task.settings)
        scoring = make_scoring(part, program, outcome, weights)
        count = len(part.paths.samples)
        tolerance = task.number("tolerance") * _TIGHTER**level
        outcome.diagnostics = {
            x: np.zeros(count) for x in ("lost_mass", "grid_cells", "cell_updates")
        }
        pieces = make_pieces(part, task.number("tolerance"))
        priors = [make_prior(part.paths, observer) for observer in task.problem.observers]
        shares = _PER_AXIS ** np.array([len(grid.bounds) for grid in grids])
        loss_rates = tolerance * shares / shares.sum() / (horizon or 1.0)
        position = 0
        capacity = min(_FIRST_ROOM, limit)
        while position < count:
            outcome.records[:, position] = 0.0
            state = ExactRun(
                batch=batch,
                scoring=scoring,
                windows=tuple(
                    grid.allocate(prior, batch.constants, scoring.nodes, capacity, loss_rate)
                    for grid, prior, loss_rate in zip(grids, priors, loss_rates, strict=True)
                ),
                measurement_models=tuple(
                    x.allocate(part.paths, outcome, capacity, task.readout)
                    for x in program.measurement_models
                ),
                pieces=pieces,
                # Only the likelihood is a sum over observers. The others compare them at each time.
                together=1 if task.estimator.integrand is Integrand.LOG_RATIO else len(grids),
                nodes=nodes,
                **outcome.diagnostics,
            )
            position = filter_samples(
                state, position, capacity < limit, extras_of(task.paths, bool(task.readout))
            )
            capacity = min(_MORE_ROOM * capacity, limit)

    return run_with_retries(
        task, _program(task.problem, task.estimator, single)[0], attempt, attempts=_ATTEMPTS
    )
