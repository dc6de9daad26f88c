"""Judging what a filter reports of the hidden species, and its log-likelihood."""

from dataclasses import replace

import numpy as np

from ...estimators.filter_errors import FAILED, Beliefs, Error, likelihood_error, moment_error
from ...filters.selection import MOST_TRIALS, Candidate, Reference
from ...initial.drawing import Columns
from ...observation.record import Recording
from ...simulation import status
from ..paths.beliefs import BeliefJob
from .runs import Runs


def _traits(cell: Recording) -> list[float]:
    lowest = np.fmin.reduce(cell.values, axis=0, initial=np.inf)
    highest = np.fmax.reduce(cell.values, axis=0, initial=-np.inf)
    return [len(cell.times), *cell.conditions, *lowest, *highest]


def trial_cells(cells: np.ndarray) -> np.ndarray:
    """A record's cells in the order of trial: those that are extreme in any way, then at random."""
    traits = np.ma.masked_invalid(list(map(_traits, cells)))
    extremes = np.column_stack([traits.argmin(axis=0), traits.argmax(axis=0)]).ravel()
    shuffled = np.random.default_rng(0).permutation(len(cells))
    order = dict.fromkeys([*extremes.tolist(), *shuffled.tolist()])
    return cells[list(order)[:MOST_TRIALS]]


class BeliefTrials:
    """The trials of `filter_paths` and `filter_record`."""

    #: A trial path is as long as any other.
    share = 1.0

    def __init__(self, runs: Runs[BeliefJob]) -> None:
        self.runs = runs

    def _beliefs(self, candidate: Candidate, count: int) -> Columns:
        runs = self.runs
        job = replace(runs.job_with(candidate, count), bins=0)
        hidden = [job.species.index(name) for name in job.filtered()]

        def run(paths: slice) -> Columns:
            variables = job.run_point(runs.values, runs.samples[paths], runs.stop, [])
            moments = (x for x in variables if x.startswith(("conditional_", "smoothed_")))
            beliefs = {name: variables[name][hidden] for name in moments}
            if job.scored:
                beliefs["log_likelihood"] = variables["log_likelihood"][None, :, -1]
            return beliefs | {"status": variables["status"][None]}

        return runs.first(candidate, count, run)

    def judge(self, candidate: Candidate, reference: Reference, count: int) -> Error:
        job = self.runs.job
        beliefs = [self._beliefs(x, count) for x in reference.beside(candidate)]
        codes = np.concatenate([x["status"] for x in beliefs])
        if np.isin(codes, status.OF_FILTERS).any() or (codes != codes[0]).any():
            return FAILED
        errors = []
        for kind in ("conditional", "smoothed"):
            if f"{kind}_mean" in beliefs[0]:
                moments = [Beliefs(x[f"{kind}_mean"], x[f"{kind}_variance"]) for x in beliefs]
                errors.append(moment_error(*moments))
        if job.scored:
            judged, first, second = (x["log_likelihood"][0] for x in beliefs)
            events = self.runs.events_seen(count)
            errors.append(likelihood_error(judged, first, second, events, self.runs.cells or 1))
        return Error.worst(errors)

    def fine_enough(self, candidate: Candidate) -> Candidate:
        """The exact filter's own tolerance is far below these limits."""
        return candidate
