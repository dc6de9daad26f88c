"""The graph of a job over paths: any choice of a filter at each point, then blocks of samples."""

from dataclasses import replace

import numpy as np

from ..filters.selection import Selection
from ..inference.choice import select_block, trial_cells
from ..inference.paths.alerts import alerts_about
from ..inference.paths.job import Job
from ..inference.paths.variables import PointRunner
from ..initial.drawing import Columns
from ..simulation import status
from ..simulation.request import Outcome, Stop
from ..simulation.unfiltered import simulate
from .graph import Graph, Lazy
from .local import send
from .stopping import stoppable
from .sweep import Sweep


def _unchecked(
    job: Job, values: np.ndarray, samples: np.ndarray, stop: Stop, alerts: list[Warning]
) -> Columns:
    """The `PointRunner` where no filter holds. A path's own fault is still the cause to report."""
    numbers = np.arange(0) if job.cells else samples
    paths = job.started_paths(values, numbers, stop)
    outcome = simulate(paths) if len(numbers) else Outcome.empty(replace(paths, samples=samples), 0)
    outcome.status[outcome.status == status.OK] = status.UNCHECKED_FILTER
    alerts += alerts_about(paths, outcome, None, job.settings)
    sizes = job.sizes() | {"sample": len(samples)}
    variables = {
        name: np.full([sizes[dim] for dim in dims], np.nan)
        for name, dims in job.variables().items()
    }
    return variables | {"status": outcome.status, "events": outcome.events}


def run_block(
    runner: PointRunner,
    job: Job,
    points: np.ndarray,
    samples: np.ndarray,
    selections: np.ndarray | None = None,
) -> Columns:
    """Every variable for a block of the grid, whose last axis runs over `job.names`."""
    shape = points.shape[:-1]
    alerts = list[Warning]()

    def at_point(place: tuple[int, ...], stop: Stop) -> Columns:
        if selections is None:
            return runner(job, points[place], samples, stop, alerts)
        selection: Selection = selections[place]
        run = runner if selection.chosen else _unchecked
        return run(job.with_filter(selection), points[place], samples, stop, alerts)

    results = stoppable(lambda stop: [at_point(place, stop) for place in np.ndindex(shape)])
    send(alerts)
    block = {}
    for name in job.variables():
        parts = [result[name] for result in results]
        stacked = np.stack(parts) if len(parts) > 1 else parts[0]
        block[name] = stacked.reshape(*shape, *parts[0].shape)
    return block


def _methods(selections: np.ndarray) -> np.ndarray:
    names = [x.chosen.method if x.chosen else "none" for x in selections.flat]
    return np.array(names, "U16").reshape(selections.shape)


def lazy_variables(
    job: Job,
    sweep: Sweep,
    samples: np.ndarray,
    chunks: tuple[tuple[int, ...], int],
    runner: PointRunner,
    name_of_samples: str,
) -> Lazy:
    """One task per block of points and samples, and a light one per variable.

    The `samples` are what the `runner` takes, and `name_of_samples` tells them from any others.
    """
    graph = Graph((job, name_of_samples, chunks[1]), sweep, chunks[0])
    axis = ("sample",)
    inputs = [*graph.points, graph.array("samples", samples, chunks[1]), axis]
    chosen = {}
    if job.max_work:
        cells = graph.array("trial", trial_cells(samples) if job.cells else samples[:1], -1)
        name = name_of_samples if job.cells else ""
        asked = runner, None, job, None, name, None, *graph.points, cells, ("trial",)
        selections = graph.layer("filters", sweep.dims, select_block, *asked, concatenate=True)
        inputs += [selections, sweep.dims]
        methods = graph.layer("method", sweep.dims, _methods, selections, sweep.dims, kind="U16")
        chosen["method"] = sweep.dims, methods
    call = runner, None, job, None, *inputs
    blocks = graph.layer("paths", (*sweep.dims, *axis), run_block, *call, concatenate=True)
    kinds = {x: (dims, "i1" if x == "status" else "f8") for x, dims in job.variables().items()}
    return graph.variables(blocks, kinds, job.sizes(), axis) | chosen
