"""The job of `simulate`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...initial.drawing import Columns
from ...observation.observers import Species
from ...simulation.request import Outcome, Paths
from ...system.lowering import present
from .counts import counts_of, put_in_levels
from .job import OVER_TIME, Dimensions, Job


@dataclass(frozen=True, kw_only=True)
class SimulationJob(Job):
    """It reports the counts of some `species`."""

    species: Species = ()

    def labels(self) -> dict[str, Any]:
        return {"species": self.species, **super().labels()}

    def courses(self) -> Dimensions:
        courses: Dimensions = {"counts": ("species", *OVER_TIME)}
        if self.measurements:
            courses["measurements"] = ("measurement", *OVER_TIME)
        return courses

    def read(self, paths: Paths, outcome: Outcome, per_sample: Columns) -> Columns:
        rules = self.net.expanded_rules
        names = tuple(present(x) if present(x) in rules else x for x in self.species)
        courses = {"counts": counts_of(names, paths, outcome.records)}
        put_in_levels(self.species, paths, courses)
        if self.measurements:
            nothing = np.full((len(self.measurements), *outcome.records.shape[1:]), np.nan)
            courses["measurements"] = outcome.of_frames.get("latest", nothing)
        return courses
