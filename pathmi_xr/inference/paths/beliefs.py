"""The job of `filter_paths`: what an observer of some species believes of the others."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import PathmiWarning
from ...filters.protocol import Task
from ...filters.readout import Readout, readout_rows
from ...filters.registry import FILTERS, methods_that
from ...initial.drawing import Columns
from ...model.distributions import CONTINUOUS, is_distribution
from ...observation.observers import Problem, Species, filter_problem
from ...simulation.request import Outcome, Paths
from ...theory.forecast import Forecast
from .counts import counts_of, put_in_levels
from .filtered import FilterJob
from .job import OVER_TIME, Dimensions

#: The variables of measurements, and their names in `Outcome.of_frames`.
_OF_FRAMES = {
    "measurements": "latest",
    "frame_time": "frame_time",
    "predicted_mean": "means",
    "predicted_variance": "variances",
}
#: Those of a job that asks for `tails`.
_OF_TAILS = {"probability_below": "means", "probability_above": "variances"}
#: A filter's `distribution` is incomplete if it leaves out more probability than this (empirical).
_LEFT_OUT = 1e-6


@dataclass(frozen=True, kw_only=True)
class BeliefJob(FilterJob):
    """It reports some `species` and measurements, given those that are `observed`."""

    observed: Species
    species: Species = ()
    #: Whether it also sums the log-likelihood.
    scored: bool = False
    smooth: bool = False
    #: The counts over which it gives a distribution, if any.
    bins: int = 0
    #: Whether it gives the predictive probability on each side of a frame's value.
    tails: bool = False

    @property
    def reads_frames(self) -> bool:
        return self.smooth or super().reads_frames

    def filtered(self) -> Species:
        """The reported species that a filter has to estimate."""
        hidden = set(self.net.dynamic) - set(self.observed)
        return tuple(name for name in self.species if name in hidden)

    def problem(self) -> Problem:
        if not (self.filtered() or self.scored or self.measurements):
            return Problem(self.net, ())
        followed = tuple(sorted({*self.observed, *self.measurements}))
        return filter_problem(self.net, followed, self.filtered(), self.observe, self.scored)

    def varied(self) -> Species:
        """The continuous random parameters that its observer does not see."""
        hidden = (name for name, _ in self.problem().observers[0].stand_ins)
        return tuple(x for x in hidden if is_distribution(self.net.random[x], CONTINUOUS))

    def refusal(self, expected: Forecast) -> str:
        if self.bins and not FILTERS[str(self.method)].distributions:
            others = methods_that(lambda each: each.distributions)
            return f'method="{self.method}" gives no distribution; use {others}.'
        return super().refusal(expected)

    def readout(self) -> Readout:
        return Readout.of(self.problem(), self.filtered(), self.bins, self.smooth, self.tails)

    def task(self, paths: Paths) -> Task:
        unseen = tuple(name for name in self.measurements if name not in self.observed)
        return replace(super().task(paths), readout=self.readout(), unseen=unseen)

    def labels(self) -> dict[str, Any]:
        return {"species": self.species, **super().labels(), "count": np.arange(self.bins)}

    def _of_frames(self) -> dict[str, str]:
        if not self.measurements:
            return {}
        return _OF_TAILS if self.tails else _OF_FRAMES

    def courses(self) -> Dimensions:
        of_species = ["counts", "conditional_mean", "conditional_variance"]
        if self.smooth:
            of_species += ["smoothed_mean", "smoothed_variance"]
        courses: Dimensions = dict.fromkeys(of_species, ("species", *OVER_TIME))
        courses |= dict.fromkeys(self._of_frames(), ("measurement", *OVER_TIME))
        if self.bins:
            courses["conditional_distribution"] = ("species", *OVER_TIME, "count")
        if self.scored:
            courses["log_likelihood"] = OVER_TIME
        return courses

    def _moments(
        self, counts: np.ndarray, deviations: np.ndarray, variances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances of all reported species, from those of the filtered ones."""
        rows = [self.species.index(name) for name in self.filtered()]
        least = [0.0 if name in self.net.moving else -np.inf for name in self.filtered()]
        all_means = counts.copy()
        all_means[rows] = np.maximum(counts[rows] + deviations, np.reshape(least, (-1, 1, 1)))
        all_variances = np.zeros(counts.shape)
        all_variances[rows] = np.maximum(variances, 0)
        return all_means, all_variances

    def _distribution(self, counts: np.ndarray, histograms: np.ndarray) -> np.ndarray:
        rows = [self.species.index(name) for name in self.filtered()]
        distribution = (counts.round()[..., None] == np.arange(self.bins)).astype(float)
        histograms = histograms.reshape(len(rows), self.bins, *counts.shape[1:])
        distribution[rows] = np.moveaxis(histograms, 1, -1)
        return distribution

    def read(self, paths: Paths, outcome: Outcome, per_sample: Columns) -> Columns:
        layout = readout_rows(
            len(self.net.dynamic), len(self.filtered()), self.bins, int(self.scored), self.smooth
        )
        records = layout.views(outcome.records)
        counts = counts_of(self.species, paths, records["counts"])
        courses = {"counts": counts}
        courses["conditional_mean"], courses["conditional_variance"] = self._moments(
            counts, records["deviations"], records["variances"]
        )
        if self.smooth:
            courses["smoothed_mean"], courses["smoothed_variance"] = self._moments(
                counts, records["smoothed_deviations"], records["smoothed_variances"]
            )
        put_in_levels(self.species, paths, courses)
        for name, field in self._of_frames().items():
            nothing = np.full((len(self.measurements), *counts.shape[1:]), np.nan)
            courses[name] = outcome.of_frames.get(field, nothing)
        if self.bins:
            courses["conditional_distribution"] = self._distribution(counts, records["histograms"])
        if self.scored:
            courses["log_likelihood"] = records["terms"][0]
        return courses

    def finished(self, courses: Columns, outcome: Outcome, alerts: list[Warning]) -> Columns:
        variables = super().finished(courses, outcome, alerts)
        if self.bins and (variables["conditional_distribution"].sum(axis=-1) < 1 - _LEFT_OUT).any():
            message = (
                "Some probability lies above the largest count of conditional_distribution, "
                f"{self.bins - 1}. Pass a larger one, as in distribution={2 * self.bins}."
            )
            alerts.append(PathmiWarning(message))
        return variables
