"""Checking what stands in for parts of the model: a signal's lattice, and a start's ensemble.

Every filter is given the same ones, so no comparison of filters shows their error. The chosen
filter runs on a coarser one and on the usual one, and then on finer ones until two agree.
"""

from functools import partial

import numpy as np

from ...estimators.filter_errors import (
    Beliefs,
    Error,
    is_same_information,
    likelihood_error,
    moment_error,
)
from ...filters.selection import FEWEST_TRIALS, MOST_TRIALS, Selection
from ...initial.distribution import initial_distribution
from ...initial.drawing import Columns
from ...refinement import refine
from ...theory.lattices import REFINEMENTS
from ..paths.information import InformationJob
from .runs import Runs

#: The work that the trial paths of one setting should take (empirical).
_WORK = 2e8
#: The most output times that are compared, since each is one more noisy test (empirical).
_OUTPUTS = 8


def _knobs(runs: Runs) -> list[str]:
    """A filter of a simulated signal is right on any lattice, but its information is not."""
    job = runs.job
    knobs = []
    if isinstance(job, InformationJob) and any(signal.continuous for signal in job.net.units):
        knobs.append("refinement")
    if job.has_random_start and initial_distribution(job.net, runs.point).sampled:
        knobs.append("ensemble")
    return knobs


def _agree(runs: Runs, coarse: Columns, fine: Columns) -> bool:
    if "mutual_information" in fine:
        times = fine["mutual_information"].shape[1]
        outputs = np.unique(np.linspace(times - 1, 0, _OUTPUTS).astype(int))
        return is_same_information(*(x["mutual_information"][:, outputs] for x in (coarse, fine)))
    worse = Beliefs(coarse["conditional_mean"], coarse["conditional_variance"])
    better = Beliefs(fine["conditional_mean"], fine["conditional_variance"])
    errors = [moment_error(worse, better, better)]
    if "log_likelihood" in fine:
        low = coarse["log_likelihood"][:, -1]
        high = fine["log_likelihood"][:, -1]
        events = runs.events_seen(len(high))
        errors.append(likelihood_error(low, high, high, events, runs.cells or 1))
    return Error.worst(errors).least <= 1


def well_resolved(selection: Selection, runs: Runs) -> Selection:
    """The selection with a fine enough lattice and ensemble, or an empty one if there are none."""
    if not selection.chosen:
        return selection
    count = int(np.clip(_WORK / selection.chosen.cost, FEWEST_TRIALS, MOST_TRIALS))

    def variables(knob: str, factor: float) -> Columns:
        job = runs.job.with_filter(selection.with_knob(knob, factor))
        results = job.run_point(runs.values, runs.samples[:count], runs.stop, [])
        runs.stop.check()
        return results

    for knob in _knobs(runs):
        refined = refine(REFINEMENTS, partial(variables, knob), partial(_agree, runs))
        if not refined.holds:
            return Selection()
        selection = selection.with_knob(knob, refined.setting)
    return selection
