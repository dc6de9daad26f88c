"""Judging a filter's estimate of the information.

A trial path of a long run need not be filtered whole, if nothing in the network depends on time or
is remembered for good. A *window* at some time then stands for all of it. The filters begin that
window from the true counts, and first forget them. If an output comes early, the path's *opening*
is filtered as well, and the window stands for the rest.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ...estimators.filter_errors import (
    FAILED,
    INFORMATION_LIMIT,
    Error,
    Gains,
    first_judged,
    information_error,
    information_so_far,
)
from ...estimators.registry import LIKELIHOOD
from ...filters import registry
from ...filters.protocol import number
from ...filters.selection import FEWEST_TRIALS, MOST_TRIALS, Candidate, Reference
from ...initial.drawing import Columns
from ...model.values import as_arrays
from ...observation.frames import periods_of
from ...simulation import status
from ...simulation.equilibration.relaxation import filter_memory
from ...simulation.request import Outcome, Paths
from ...simulation.trial import THOROUGH, try_out
from ...simulation.unfiltered import simulate
from ...system.validation import propensities
from ..paths.information import InformationJob
from .runs import Runs

#: The stretches into which a trial is cut, and the most output times that are judged (empirical).
_STRETCHES = 512
_OUTPUTS = 128
#: An opening and a window each last so many of the filters' memories or of the frames' periods, and
#: this share of a window is for forgetting (empirical).
_MEMORIES = 12
_FORGETTING = 0.25
#: An output is early if it comes within so many windows (empirical).
_SOON = 4
#: A window also holds so many firings of each reaction that fires at least this often on a whole
#: path (empirical).
_FIRINGS = 2.0
_SELDOM = 0.01
#: Windows are looked for only where a path has so many events (empirical).
_LONG_PATH = 1e4
#: The states at which the filters' memory is looked at (empirical).
_STATES = 8
#: The share of the allowed error that the exact filter's tolerance may take, and the least error
#: that rounding leaves in nats (empirical).
_NUMERICAL_SHARE = 0.03
_LEAST_ERROR = 1e-13
#: Multiples of this fall evenly between whole numbers (derived).
_GOLDEN = (5**0.5 - 1) / 2


class InformationTrials:
    """The trials of `path_information`."""

    def __init__(self, runs: Runs[InformationJob]) -> None:
        self.runs = runs
        times = runs.job.times
        outputs = times[np.unique(np.linspace(0, len(times) - 1, _OUTPUTS).astype(int))]
        length = self._window_length()
        self.has_window = 2 * length < times[-1]
        self.has_opening = not self.has_window or first_judged(outputs) < _SOON * length
        even = np.linspace(0, length if self.has_window else times[-1], _STRETCHES + 1)[1:]
        opening = np.union1d(even, outputs[outputs <= even[-1]])
        self.opening = opening if self.has_opening else opening[:0]
        self.window = even[int(_FORGETTING * _STRETCHES) - 1 :]
        #: Over (stretch, output): how often each stretch counts towards the information.
        self.weights = (self.opening[:, None] <= outputs).astype(float)
        #: The share of a path that a trial filters.
        self.share = 1.0
        if self.has_window:
            repeats = np.maximum(outputs - self.opening.max(initial=0), 0) / np.ptp(self.window)
            self.weights = np.vstack([self.weights, np.tile(repeats, (len(self.window) - 1, 1))])
            self.share = (1 + self.has_opening) * length / times[-1]

    def _whole_paths(self, paths: slice) -> Paths:
        return self.runs.job.started_paths(
            self.runs.values, self.runs.samples[paths], self.runs.stop
        )

    def _window_length(self) -> float:
        runs = self.runs
        net = self.runs.job.net
        if net.timed or net.carried or runs.expected.firings.sum() < _LONG_PATH:
            return np.inf
        problem = runs.job.problem()
        horizon = runs.job.times[-1]
        whole = self._whole_paths(slice(FEWEST_TRIALS))
        bare = simulate(replace(whole, times=np.linspace(0, horizon, _OUTPUTS + 1)[1:]))
        if bare.status.any():
            return np.inf
        states = bare.records.reshape(len(net.dynamic), -1).T
        by_size = states[np.argsort(states.sum(axis=1))]
        memories = [
            filter_memory(problem, as_arrays(runs.point), dict(zip(net.dynamic, x, strict=True)))
            for x in (part.mean(axis=0) for part in np.array_split(by_size, _STATES))
        ]
        periods = periods_of(net, runs.point, problem.measurements)
        rates = propensities(net, runs.point, states).mean(axis=0)
        rarest = rates[rates * horizon > _SELDOM].min(initial=np.inf)
        if not all(memories):
            return np.inf
        return max(_MEMORIES * max(*memories, *periods, 0), _FIRINGS / rarest)

    def _window_paths(self, paths: slice) -> Paths:
        """Each sets out from where its whole path is at a time of its own."""
        whole = self._whole_paths(paths)
        times = np.linspace(self.opening.max(initial=0), whole.times[-1], _OUTPUTS)
        places = (np.arange(MOST_TRIALS)[paths] * _GOLDEN % 1 * _OUTPUTS).astype(int)
        bare = simulate(replace(whole, times=times, outputs=places + 1))
        starts = bare.records[:, np.arange(len(places)), places].T
        starts[bare.status != status.OK] = bare.ending[bare.status != status.OK]
        samples = whole.samples + MOST_TRIALS
        return replace(whole, samples=samples, times=self.window, starts=starts, origin=None)

    def _gains(self, job: InformationJob, key: Hashable, count: int) -> Columns:
        """Over (term, path, stretch), with 0 from where a path has failed."""
        runs = self.runs
        terms = len(job.problem().terms)
        if self.has_window:
            job = replace(job, typical=try_out(self._whole_paths(slice(0)), THOROUGH))

        def in_stretches(outcome: Outcome) -> np.ndarray:
            reached = np.arange(outcome.records.shape[2]) < outcome.reached[:, None]
            return np.where(reached, np.diff(outcome.records[:terms], prepend=0.0), 0.0)

        def run(paths: slice) -> Columns:
            gains = []
            codes = []
            if self.has_opening:
                whole = job.paths(runs.values, runs.samples[paths], runs.stop)
                outcome = job.run(replace(whole, times=self.opening), job.draws(whole))
                gains.append(in_stretches(outcome))
                codes.append(outcome.status)
            if self.has_window:
                outcome = job.run(self._window_paths(paths), None)
                gains.append(in_stretches(outcome)[..., 1:])
                codes.append(outcome.status)
            return {"gains": np.concatenate(gains, axis=2), "status": np.array(codes)}

        return runs.first(key, count, run)

    def gains(self, candidate: Candidate, count: int) -> Gains | None:
        """None if the filter failed on some path."""
        job = self.runs.job_with(candidate, count)
        apart = replace(job, by_observer=True, estimator=LIKELIHOOD)
        results = [self._gains(apart, (candidate, "by observer"), count)]
        full = results[0]["gains"][0::2]
        reduced = results[0]["gains"][1::2]
        information = full - reduced
        is_closure = registry.FILTERS[candidate.method].role in registry.CLOSURES
        # A closure's steps depend on what it scores.
        if is_closure or job.estimator != LIKELIHOOD:
            results.append(self._gains(job, candidate, count))
            information = results[1]["gains"]
        if any(np.isin(x["status"], status.OF_FILTERS).any() for x in results):
            return None
        return Gains(information, full, reduced)

    def judge(self, candidate: Candidate, reference: Reference, count: int) -> Error:
        judged, first, second = (
            self.gains(self.fine_enough(x), count) for x in reference.beside(candidate)
        )
        if not (judged and first and second):
            return FAILED
        is_likelihood = self.runs.job.estimator == LIKELIHOOD
        return information_error(judged, first, second, self.weights, is_likelihood)

    def fine_enough(self, candidate: Candidate) -> Candidate:
        """The same filter, with any tolerance so low that its error is small beside the limit."""
        tuned = registry.FILTERS[candidate.method].tuned
        while tuned(1.0) and (gains := self.gains(candidate, FEWEST_TRIALS)):
            information = information_so_far(gains, self.weights)[-1]
            wanted = tuned(max(_NUMERICAL_SHARE * INFORMATION_LIMIT * information, _LEAST_ERROR))
            settings = {**self.runs.job.settings, **candidate.options}
            if all(number(settings, name) <= 2 * number(wanted, name) for name in wanted):
                break
            candidate = replace(candidate, options=wanted)
        return candidate
