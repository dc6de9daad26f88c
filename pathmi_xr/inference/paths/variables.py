"""What a dask task does at one point: run a job's samples, and read the variables off them."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ..._jit.tape import LANES
from ...api.labels import label_of_draw
from ...errors import PathmiWarning
from ...execution.graph import digest
from ...filters.readout import readout_rows
from ...filters.registry import FILTERS
from ...initial.distribution import initial_distribution
from ...initial.drawing import Columns
from ...model.expression import evaluate
from ...observation.observers import shared_reactions
from ...simulation.measuring import values_along
from ...simulation.request import Outcome, Paths, Stop
from ...simulation.trial import FIRST_TRIAL, Identified
from ...system.inputs import scales_of
from ...system.lowering import present
from ...system.onset import first_shared_jump
from .alerts import alerts_about, alerts_about_start, doubts_about
from .job import Job

#: The trial paths that confirm a doubt, for a filter that follows one path at a time (empirical).
_TRIAL_PATHS = 4
#: A filter's `distribution` is incomplete if it leaves out more probability than this (empirical).
_LEFT_OUT = 1e-6


#: Gives every variable for one point's values and some samples, and adds to a list of warnings.
PointRunner: TypeAlias = Callable[[Job, np.ndarray, np.ndarray, Stop, list[Warning]], Columns]


def run_point(
    job: Job, values: np.ndarray, samples: np.ndarray, stop: Stop, alerts: list[Warning]
) -> Columns:
    """The `PointRunner` for simulated paths."""
    paths = job.paths(values, samples, stop)
    single = Columns()
    if (draws := job.draws(paths)) is not None:
        distribution = initial_distribution(job.net, paths.point)
        single = {label_of_draw(name): draws[name] for name in job.drawn}
        single["start_burn_in"] = np.full(len(samples), distribution.burn_in)
        error = 0.0
        if job.source:
            sides = job.source, job.target, job.given
            single["initial_information"], error = distribution.information(sides, draws)
            single["initial_error"] = np.full(len(samples), error)
        alerts += alerts_about_start(distribution, job.is_filtered, error)
    outcome = job.run(paths, draws)
    if job.source:
        variables = _information(
            job, paths, outcome, single.get("initial_information", np.zeros(1))
        )
    else:
        variables = species_variables(job, paths, outcome)
    alerts += alerts_about(paths, outcome, job.filter(), job.settings)
    alerts += _doubts(job, paths, outcome)
    return single | finished(job, variables, outcome, alerts)


def _doubts(job: Job, paths: Paths, outcome: Outcome) -> list[Warning]:
    """The filter's doubts that some sample raises, and that the point's trial paths confirm.

    A mean over the task's own samples would make the warnings depend on the chunks.
    """
    if job.max_work or not (method := job.filter()):
        return []
    if not (raised := doubts_about(outcome, method, np.max)):
        return []
    key = Identified((digest(job), tuple(paths.point.items())), (job, paths))
    confirmed = _trial_doubts(key)
    return [each for each in raised if str(each) in confirmed]


@lru_cache(maxsize=256)
def _trial_doubts(case: Identified[tuple[Job, Paths]]) -> set[str]:
    job, paths = case.value
    method = FILTERS[str(job.method)]
    samples = FIRST_TRIAL + np.arange(LANES if method.paths_in_step else _TRIAL_PATHS)
    paths = replace(paths, samples=samples, seed=0)
    outcome = job.run(paths, job.draws(paths))
    paths.stop.check()
    return set(map(str, doubts_about(outcome, method, np.mean)))


def finished(job: Job, variables: Columns, outcome: Outcome, alerts: list[Warning]) -> Columns:
    """Some variables over time, with NaN where a sample has failed, and the diagnostics."""
    if (missed := np.arange(len(job.times)) >= outcome.reached[:, None]).any():
        for name, array in variables.items():
            axis = job.variables()[name].index("sample")
            np.moveaxis(array, (axis, axis + 1), (0, 1))[missed] = np.nan
    if job.bins and (variables["conditional_distribution"].sum(axis=-1) < 1 - _LEFT_OUT).any():
        message = (
            f"Some probability lies above the largest count of conditional_distribution, "
            f"{job.bins - 1}. Pass a larger one, as in distribution={2 * job.bins}."
        )
        alerts.append(PathmiWarning(message))
    for name in job.diagnostics():
        variables[name] = outcome.diagnostics.get(name, np.zeros(len(outcome.status)))
    return variables | {"status": outcome.status, "events": outcome.events}


def _information(job: Job, paths: Paths, outcome: Outcome, initial: np.ndarray) -> Columns:
    entropy = outcome.records if job.filter() else np.zeros((2, len(paths.samples), len(job.times)))
    total = entropy[0] + entropy[1]
    variables = Columns()
    total += initial[:, None]
    if job.simultaneous:
        simultaneous = outcome.of_frames.get("simultaneous", 0 * entropy)[0]
        variables["simultaneous_information"] = simultaneous
        total += simultaneous
    shared = shared_reactions(job.net, job.source, job.target)
    total[:, job.times > first_shared_jump(job.net, paths.point, job.times, shared)] += np.inf
    return variables | {"mutual_information": total, "transfer_entropy": entropy}


def species_variables(job: Job, paths: Paths, outcome: Outcome) -> Columns:
    """The counts, and what a filter says of them."""
    net = job.net
    rows = [job.species.index(name) for name in job.filtered()]
    layout = readout_rows(len(net.dynamic), len(rows), job.bins, int(job.scored), job.smooth)
    records = layout.views(outcome.records)
    counts = records["counts"]
    if job.species != net.dynamic:
        known = values_along(paths, counts if job.observed else outcome.records)
        counts = np.empty((len(job.species), *counts.shape[1:]))
        with np.errstate(all="ignore"):
            for row, name in zip(counts, job.species, strict=True):
                name = (
                    present(name)
                    if present(name) in net.expanded_rules and not job.observed
                    else name
                )
                row[...] = (
                    known[name] if name in net.dynamic else evaluate(net.written_out(name), known)
                )
    variables = {"counts": counts}
    for name in (x for x in job.variables() if x in job.of_frames()):
        nothing = np.full((len(job.measurements), *counts.shape[1:]), np.nan)
        variables[name] = outcome.of_frames.get(job.of_frames()[name], nothing)
    if not job.observed:
        return _in_levels(job, paths, variables)
    least = [0.0 if name in net.moving else -np.inf for name in job.filtered()]
    for kind, prefix in [("conditional", ""), ("smoothed", "smoothed_")][: 1 + job.smooth]:
        means = counts.copy()
        variances = np.zeros(counts.shape)
        means[rows] = np.maximum(
            counts[rows] + records[f"{prefix}deviations"], np.reshape(least, (-1, 1, 1))
        )
        variances[rows] = np.maximum(records[f"{prefix}variances"], 0)
        variables |= {f"{kind}_mean": means, f"{kind}_variance": variances}
    if job.bins:
        distribution = (counts.round()[..., None] == np.arange(job.bins)).astype(float)
        histograms = records["histograms"].reshape(len(rows), job.bins, *counts.shape[1:])
        distribution[rows] = np.moveaxis(histograms, 1, -1)
        variables["conditional_distribution"] = distribution
    variables |= {"log_likelihood": records["terms"][0]} if job.scored else {}
    return _in_levels(job, paths, variables)


def _in_levels(job: Job, paths: Paths, variables: Columns) -> Columns:
    """The same variables, with each signal as its value and not as its count of units."""
    for name, (offset, step) in scales_of(job.net, paths.point).items():
        for label, values in variables.items():
            if name in job.species and "species" in job.variables()[label]:
                own = values[job.species.index(name)]
                own[...] = own * step**2 if label.endswith("variance") else offset + step * own
    return variables
