"""What a dask task does: run a block of points and samples through a kernel. NumPy in and out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..equations.observers import Problem, filter_problem, information_problem
from ..filters.exact import loop as exact
from ..filters.moments import loop as moments
from ..filters.particles import loop as particles
from ..filters.readout import Readout
from ..model.expression import evaluate
from ..model.network import Network
from ..model.values import resolve
from ..paths import simulation
from ..paths.program import Outcome, Settings, Stop, Task
from .alerts import alerts_about, send
from .stopping import stoppable

METHODS = {"moments": moments.run, "exact": exact.run, "particles": particles.run}
DIAGNOSTICS = {
    "moments": ("repair_fraction", "pinned_fraction"),
    "exact": ("lost_mass", "grid_cells", "cell_updates"),
    "particles": (
        "effective_sample_size",
        "particles_used",
        "particle_events",
        "pinned_resamplings",
    ),
    None: (),
}


@dataclass(frozen=True)
class Job:
    """All that a worker needs besides its points and samples. It derives and compiles the rest.

    With a `source` it finds information; with `observed` species, a filter; otherwise just paths.
    """

    net: Network
    given: tuple[str, ...]
    times: np.ndarray
    seed: int
    settings: Settings
    species: tuple[str, ...] = ()
    source: tuple[str, ...] = ()
    target: tuple[str, ...] = ()
    observed: tuple[str, ...] = ()
    method: str | None = None
    observe: str = "counts"
    intensity: bool = False
    bins: int = 0

    def problem(self) -> Problem:
        """The filters to run; none for a plain simulation."""
        if self.source:
            return information_problem(self.net, self.source, self.target, self.observe)
        if self.filtered():
            return filter_problem(self.net, self.observed, self.filtered(), self.observe)
        return Problem(self.net, ())

    def filtered(self) -> tuple[str, ...]:
        """The reported species that a filter has to estimate."""
        hidden = set(self.net.dynamic) - set(self.observed) if self.observed else set()
        return tuple(name for name in self.species if name in hidden)

    def variables(self) -> dict[str, tuple[str, ...]]:
        """Each variable of the result, with its dimensions after those of the sweep."""
        paths = ("sample", "time")
        found: dict[str, tuple[str, ...]] = {"counts": ("species", *paths)}
        if self.source:
            found = {"mutual_information": paths, "transfer_entropy": ("direction", *paths)}
        elif self.observed:
            found |= dict.fromkeys(("conditional_mean", "conditional_variance"), found["counts"])
        if self.bins:
            found["conditional_distribution"] = ("species", *paths, "count")
        return found | dict.fromkeys(("status", "events", *DIAGNOSTICS[self.method]), ("sample",))

    def sizes(self) -> dict[str, int]:
        """The lengths of the dimensions that are never chunked."""
        sizes = len(self.species), 2, len(self.times), self.bins
        return dict(zip(("species", "direction", "time", "count"), sizes, strict=True))


def run_block(job: Job, points: np.ndarray, samples: np.ndarray) -> dict[str, np.ndarray]:
    """Every variable for a block of the grid, whose last axis runs over `job.given`."""
    shape, alerts = points.shape[:-1], list[Warning]()
    results = stoppable(
        lambda stop: [_run_point(job, points[i], samples, stop, alerts) for i in np.ndindex(shape)]
    )
    send(alerts)
    block = {}
    for name in job.variables():
        parts = [result[name] for result in results]
        stacked = np.stack(parts) if len(parts) > 1 else parts[0]
        block[name] = stacked.reshape(*shape, *parts[0].shape)
    return block


def _run_point(
    job: Job, given: np.ndarray, samples: np.ndarray, stop: Stop, alerts: list[Warning]
) -> dict[str, np.ndarray]:
    # One point at a time, so that rounding cannot depend on the rest of the sweep.
    values = resolve(job.net, dict(zip(job.given, given[:, None], strict=True)))
    point = {name: float(value[0]) for name, value in values.items()}
    task = Task(point, samples, job.times, job.seed, job.settings, job.intensity, job.bins, stop)
    problem = job.problem()
    if job.method and problem.observers:
        readout = Readout.of(problem, list(job.filtered())) if job.observed else None
        outcome = METHODS[job.method](problem, task, readout)
    else:
        outcome = simulation.run(job.net, task)
        if job.source:
            outcome.records = np.zeros((2, len(samples), len(job.times)))
    if job.source:
        entropy = outcome.records
        found = {"mutual_information": entropy[0] + entropy[1], "transfer_entropy": entropy}
    else:
        found = _species_variables(job, point, outcome)
    if outcome.status.any():
        missed = np.arange(len(job.times)) >= outcome.reached[:, None]
        for name, array in found.items():
            axis = job.variables()[name].index("sample")
            np.moveaxis(array, (axis, axis + 1), (0, 1))[missed] = np.nan
    alerts += alerts_about(job.net, task, outcome, found.get("conditional_distribution"))
    for name in DIAGNOSTICS[job.method]:
        found[name] = outcome.diagnostics.get(name, np.zeros(len(samples)))
    return found | {"status": outcome.status, "events": outcome.ending[:, 0].copy()}


def _species_variables(
    job: Job, point: dict[str, float], outcome: Outcome
) -> dict[str, np.ndarray]:
    net, records = job.net, outcome.records
    counts = records[: len(net.dynamic)]
    if job.species != net.dynamic:
        known: dict[str, Any] = point | dict(zip(net.dynamic, counts, strict=True))
        counts = np.empty((len(job.species), *records.shape[1:]))
        with np.errstate(all="ignore"):
            for row, name in zip(counts, job.species, strict=True):
                row[...] = evaluate(net.expanded_rules.get(name, name), known)
    if not job.observed:
        return {"counts": counts}
    rows = [job.species.index(name) for name in job.filtered()]
    deviation, variance, histograms = np.split(
        records[len(net.dynamic) :], [len(rows), 2 * len(rows)]
    )
    means, variances = counts.copy(), np.zeros(counts.shape)
    means[rows], variances[rows] = np.maximum(counts[rows] + deviation, 0), np.maximum(variance, 0)
    found = {"counts": counts, "conditional_mean": means, "conditional_variance": variances}
    if job.bins:
        distribution = (counts[..., None] == np.arange(job.bins)).astype(float)
        distribution[rows] = np.moveaxis(
            histograms.reshape(len(rows), job.bins, *counts.shape[1:]), 1, -1
        )
        found["conditional_distribution"] = distribution
    return found
