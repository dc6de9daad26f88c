"""Filtering with a hidden continuous parameter: each path on finer lattices, until two agree.

A posterior that has narrowed needs more nodes, so how many differs from path to path. The error
falls faster than any power of their number, and so is far below the last change.
"""

from dataclasses import replace

import numpy as np

from ..estimators.observer_tables import NONE
from ..initial.distribution import InitialDistribution, started
from ..initial.drawing import Columns
from ..refinement import refine_each
from ..simulation import status
from ..simulation.request import Outcome
from .framing import run_filter
from .prior import lattice_nodes
from .protocol import Filter, Task

#: The change that is accepted: in nats, or as a share of a posterior's standard deviation
#: (empirical).
ACCEPTED = 0.01
#: A last change past this shows that no lattice was fine enough (empirical).
UNRESOLVED = 3 * ACCEPTED
#: The share that is added to the accepted change for the root of a path's events (empirical).
_PER_ROOT_EVENT = 0.02
#: A variance counts as at least this share of 1 plus the squared error (empirical).
_LEAST_VARIANCE = 1e-9
#: A filter that is lost on fewer nodes than this is tried on more (empirical).
_FEW_NODES = 100
_NO_ROOM = (status.GRID_LIMIT, status.STEP_LIMIT)


def allowed_change(events: np.ndarray) -> np.ndarray:
    """The change in nats that is accepted. A long path's own numerical error grows with it."""
    return ACCEPTED * (1 + _PER_ROOT_EVENT * np.sqrt(events))


def _change(task: Task, coarse: Outcome, fine: Outcome, nodes: int) -> np.ndarray:
    """Per sample, on the scale of `ACCEPTED`."""
    terms = slice(len(task.problem.terms))
    with np.errstate(all="ignore"):
        gaps = abs(fine.records - coarse.records)
        changes = [gaps[terms] * (ACCEPTED / allowed_change(fine.events)[:, None])]
        if task.readout:
            new = task.readout.rows.views(fine.records)
            old = task.readout.rows.views(gaps)
            variances = abs(new["variances"]) + _LEAST_VARIANCE * (1 + new["deviations"] ** 2)
            changes += [old["deviations"] / np.sqrt(variances), old["variances"] / variances / 4]
    reached = np.arange(len(task.paths.times)) < fine.reached[:, None]
    largest = np.where(reached, np.nan_to_num(np.concatenate(changes)), 0.0).max(axis=(0, 2))
    lost = np.isin(fine.status, (status.FILTER_LOST, status.IMPOSSIBLE_RECORD))
    lost &= nodes < _FEW_NODES
    return np.where((coarse.status != fine.status) | lost, 1.0, largest)


def _reports_nodes(task: Task) -> bool:
    """Whether the moments of all hidden random parameters are among the results."""
    reported = (task.readout.nodes != NONE).sum() if task.readout else 0
    return reported >= len(task.problem.observers[0].stand_ins)


def run_from(
    method: Filter, task: Task, distribution: InitialDistribution, draws: Columns
) -> Outcome:
    """Filter paths that begin at their `draws`. Adds the diagnostic `quadrature_error`."""

    def run(nodes: int, positions: np.ndarray, audited: bool) -> Outcome:
        their_draws = {name: values[positions] for name, values in draws.items()}
        paths = started(task.paths.select(positions), distribution, their_draws, nodes)
        return run_filter(method, replace(task, paths=paths, audited=audited))

    every = np.arange(len(task.paths.samples))
    if not any(lattice_nodes(task.paths, observer) for observer in task.problem.observers):
        return run(1, every, task.audited)
    first, *finer = sorted({min(nodes, distribution.most_nodes) for nodes in method.lattices})
    outcome = run(first, every, task.audited)
    errors = np.full(len(every), len(method.lattices) > 1, float)
    outcome.diagnostics["quadrature_error"] = errors
    # Two log-likelihoods can agree by chance, but hardly with the parameter's moments as well.
    is_blind = bool(task.paths.events) and not _reports_nodes(task)
    had_agreed = np.full(len(every), not is_blind)

    def attempt(nodes: int, pending: np.ndarray) -> np.ndarray:
        coarse = outcome.select(pending)
        fine = run(nodes, pending, False)
        change = _change(task, coarse, fine, nodes)
        # A finer lattice that does not fit leaves the last result, with the doubt that it had.
        fits = ~np.isin(fine.status, _NO_ROOM) | (coarse.status != status.OK)
        outcome.put(pending[fits], fine.select(fits))
        errors[pending[fits]] = change[fits]
        needs_finer = fits & ((change > ACCEPTED) | ~had_agreed[pending])
        had_agreed[pending] = (change <= ACCEPTED) | (not is_blind)
        return needs_finer

    refine_each(finer, every, attempt)
    errors[outcome.status != status.OK] = 0.0
    return outcome
