"""The graph of a job over paths: any choice of a filter at each point, then blocks of samples."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from ..filters.selection import Selection
from ..fingerprint import digest
from ..inference.choice import select_at, trial_cells
from ..inference.paths.filtered import FilterJob
from ..inference.paths.job import Job
from ..inference.records.job import RecordJob
from ..initial.drawing import Columns
from ..simulation.request import Stop
from ..simulation.trial import Identified
from .graph import Graph, Lazy
from .local import send
from .stopping import stoppable
from .sweep import Sweep


@lru_cache(maxsize=256)
def _remembered(case: Identified[Callable[[], Selection]]) -> Selection:
    """A save runs a point's chunks in several graphs, each of which asks for its filter."""
    return case.value()


def _select_block(
    job: FilterJob, name_of_cells: str, points: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """The `Selection` at each point of a block. Only a record's `cells` are read."""
    block = np.empty(points.shape[:-1], object)

    def fill(stop: Stop) -> None:
        for place in np.ndindex(block.shape):
            key = digest(replace(job, seed=0)), name_of_cells, points[place].tobytes()
            choose = partial(select_at, job, points[place], cells, stop)
            block[place] = _remembered(Identified(key, choose))

    stoppable(fill)
    return block


def run_block(
    job: Job, points: np.ndarray, samples: np.ndarray, selections: np.ndarray | None = None
) -> Columns:
    """Every variable for a block of the grid, whose last axis runs over `job.names`."""
    shape = points.shape[:-1]
    alerts: list[Warning] = []

    def at_point(place: tuple[int, ...], stop: Stop) -> Columns:
        run = job.run_point
        if selections is not None:
            assert isinstance(job, FilterJob)
            selection: Selection = selections[place]
            run = job.with_filter(selection).run_point if selection.chosen else job.run_unchecked
        return run(points[place], samples, stop, alerts)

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
    name_of_samples: str,
) -> Lazy:
    """One task per block of points and samples, and a light one per variable.

    The `samples` are what the job takes, and `name_of_samples` tells them from any others.
    """
    point_chunks, sample_chunk = chunks
    graph = Graph((job, name_of_samples, sample_chunk), sweep, point_chunks)
    dims = sweep.dims
    # As dask takes arguments, each is followed by its axes.
    inputs = [job, None, *graph.points, graph.array("samples", samples, sample_chunk), ("sample",)]
    chosen = {}
    if isinstance(job, FilterJob) and job.max_work:
        is_record = isinstance(job, RecordJob)
        cells = graph.array("trial", trial_cells(samples) if is_record else samples[:1], -1)
        name = name_of_samples if is_record else ""
        trial_inputs = [job, None, name, None, *graph.points, cells, ("trial",)]
        selections = graph.layer("filters", dims, _select_block, *trial_inputs, concatenate=True)
        inputs += [selections, dims]
        chosen["method"] = dims, graph.layer("method", dims, _methods, selections, dims, kind="U16")
    blocks = graph.layer("paths", (*dims, "sample"), run_block, *inputs, concatenate=True)
    kinds = {x: (axes, "i1" if x == "status" else "f8") for x, axes in job.variables().items()}
    return graph.variables(blocks, kinds, job.sizes(), ("sample",)) | chosen
