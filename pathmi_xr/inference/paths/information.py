"""The job of `path_information`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...initial.distribution import initial_distribution
from ...initial.drawing import Columns
from ...observation.observers import (
    DIRECTIONS,
    Problem,
    Species,
    both_measured,
    information_problem,
    shared_reactions,
)
from ...simulation.request import Outcome, Paths
from ...system.onset import first_shared_jump
from .filtered import FilterJob
from .job import OVER_TIME, Dimensions


@dataclass(frozen=True, kw_only=True)
class InformationJob(FilterJob):
    """It reports what a source and a target tell of each other, beyond what is given."""

    source: Species
    target: Species
    given: Species = ()
    #: Whether each term is to be its two observers' log-likelihoods.
    by_observer: bool = False

    @property
    def simultaneous(self) -> bool:
        """Whether both sides have frames."""
        return both_measured(self.net, self.source, self.target)

    def problem(self) -> Problem:
        problem = information_problem(self.net, self.source, self.target, self.observe, self.given)
        return problem.by_observer() if self.by_observer else problem

    def labels(self) -> dict[str, Any]:
        return {"direction": DIRECTIONS, **super().labels()}

    def courses(self) -> Dimensions:
        courses = {"mutual_information": OVER_TIME, "transfer_entropy": ("direction", *OVER_TIME)}
        if self.simultaneous:
            courses["simultaneous_information"] = OVER_TIME
        return courses

    def of_start(self) -> list[str]:
        return ["initial_information", "initial_error"] if self.has_random_start else []

    def start_variables(self, paths: Paths, draws: Columns) -> Columns:
        distribution = initial_distribution(self.net, paths.point)
        information, error = distribution.information((self.source, self.target, self.given), draws)
        return super().start_variables(paths, draws) | {
            "initial_information": information,
            "initial_error": np.full(len(paths.samples), error),
        }

    def read(self, paths: Paths, outcome: Outcome, per_sample: Columns) -> Columns:
        entropies = outcome.records
        if not self.filter():
            entropies = np.zeros((len(DIRECTIONS), len(paths.samples), len(self.times)))
        total = entropies[0] + entropies[1]
        total += per_sample.get("initial_information", np.zeros(1))[:, None]
        courses = {"mutual_information": total, "transfer_entropy": entropies}
        if self.simultaneous:
            simultaneous = outcome.of_frames.get("simultaneous", 0 * entropies)[0]
            courses["simultaneous_information"] = simultaneous
            total += simultaneous
        shared = shared_reactions(self.net, self.source, self.target)
        onset = first_shared_jump(self.net, paths.point, self.times, shared)
        total[:, self.times > onset] += np.inf
        return courses
