"""What every job over paths holds, and how it runs some samples at one point."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...filters.protocol import Filter, Settings, number
from ...filters.registry import expected_cost
from ...initial.distribution import ENSEMBLE, initial_distribution, started
from ...initial.drawing import Columns
from ...model.instants import SAME_OUTPUT
from ...model.values import point_values
from ...observation.frames import after_steps, count_frames
from ...observation.observers import Problem, Species
from ...simulation.measuring import simulate_frames
from ...simulation.request import Outcome, Paths, Stop
from ...system.reaction_system import ReactionSystem
from ...theory.forecast import Forecast
from ...theory.lattices import lattice_sizes
from .alerts import alerts_about, alerts_about_start

#: Each variable of a result, with its dimensions after those of the sweep.
Dimensions: TypeAlias = dict[str, tuple[str, ...]]
OVER_TIME = ("sample", "time")


@dataclass(frozen=True, kw_only=True)
class Job(ABC):
    """All that a worker needs besides its points and samples. It derives and compiles the rest.

    A point is a value for each of the `names`.
    """

    net: ReactionSystem
    names: tuple[str, ...]
    times: np.ndarray
    seed: int
    settings: Settings
    #: The random values to report, each with the name of its variable.
    drawn: Mapping[str, str] = field(default_factory=dict)
    #: The measurements to report, which a filter predicts whether or not it observes them.
    measurements: Species = ()
    #: The factor on the units of each continuous signal.
    refinement: float = 1.0
    #: The factor on the size of a sampled start's ensemble.
    ensemble: float = 1.0

    @abstractmethod
    def courses(self) -> Dimensions:
        """The variables that are over time."""

    @abstractmethod
    def read(self, paths: Paths, outcome: Outcome, per_sample: Columns) -> Columns:
        """The `courses` of some paths, which already have their `start_variables`."""

    def per_sample(self) -> list[str]:
        """The variables that have one value for each sample."""
        burn_in = ["start_burn_in"] if self.net.stationary else []
        return [*self.drawn.values(), *self.of_start(), *burn_in, "status", "events"]

    def of_start(self) -> list[str]:
        """Those of them that only this kind of job has from a random start."""
        return []

    def variables(self) -> Dimensions:
        return self.courses() | dict.fromkeys(self.per_sample(), ("sample",))

    def labels(self) -> dict[str, Any]:
        """Those along the dimensions that are never chunked."""
        return {"measurement": self.measurements, "time": self.times}

    def sizes(self) -> dict[str, int]:
        return {dim: len(labels) for dim, labels in self.labels().items()}

    @property
    def has_random_start(self) -> bool:
        return bool(self.net.random) or self.net.stationary

    def problem(self) -> Problem:
        """The filters to run."""
        return Problem(self.net, ())

    def filter(self) -> Filter | None:
        """None if nothing needs one."""
        return None

    def frames(self, values: Mapping[str, Any]) -> np.ndarray:
        """At each point, the frames that a path has. Too many are refused."""
        return count_frames(self.net, values, self.measurements, self.times[-1])

    def cost(self, expected: Forecast, stops: ArrayLike) -> np.ndarray:
        """Roughly the nanoseconds of a path with so many outputs and frames, at each point."""
        return expected_cost(self.problem(), None, expected, stops, self.settings)

    def paths(self, values: np.ndarray, samples: np.ndarray, stop: Stop) -> Paths:
        """Some samples at one point, before any random start is drawn."""
        overrides = dict(zip(self.names, values, strict=True))
        sizes = lattice_sizes(self.net, overrides)
        units = {name: self.refinement * size for name, size in sizes.items()}
        point = point_values(self.net, overrides | units)
        if self.ensemble != 1:
            point[ENSEMBLE] = self.ensemble
        limit = int(number(self.settings, "max_events"))
        times = after_steps(self.net, point, self.times, self.times[-1], SAME_OUTPUT)
        return Paths(self.net, point, samples, times, self.seed, limit, stop=stop)

    def started_paths(self, values: np.ndarray, samples: np.ndarray, stop: Stop) -> Paths:
        """The same with any random start drawn, ready to be simulated."""
        paths = self.paths(values, samples, stop)
        if not self.has_random_start:
            return paths
        distribution = initial_distribution(self.net, paths.point)
        return started(paths, distribution, distribution.draw(self.seed, samples), 1)

    def draws(self, paths: Paths) -> Columns | None:
        """Any random start of some simulated paths."""
        if not self.has_random_start:
            return None
        return initial_distribution(self.net, paths.point).draw(paths.seed, paths.samples)

    def run(self, paths: Paths, draws: Columns | None) -> Outcome:
        """Simulate some paths. With a random start, they begin at their `draws`."""
        if draws is not None:
            paths = started(paths, initial_distribution(self.net, paths.point), draws, 1)
        return simulate_frames(paths, self.measurements)

    def start_variables(self, paths: Paths, draws: Columns) -> Columns:
        """The variables that a random start gives."""
        burn_in = initial_distribution(self.net, paths.point).burn_in
        variables = {label: draws[name] for name, label in self.drawn.items()}
        return variables | {"start_burn_in": np.full(len(paths.samples), burn_in)}

    def start_alerts(self, paths: Paths, per_sample: Columns) -> list[Warning]:
        return list(alerts_about_start(initial_distribution(self.net, paths.point), False, 0.0))

    def alerts(self, paths: Paths, outcome: Outcome) -> list[Warning]:
        return list(alerts_about(paths, outcome, self.filter(), self.settings))

    def finished(self, courses: Columns, outcome: Outcome, alerts: list[Warning]) -> Columns:
        """Some courses with NaN where a sample has failed, and what tells how each one ended."""
        is_missed = np.arange(len(self.times)) >= outcome.reached[:, None]
        if is_missed.any():
            dimensions = self.courses()
            for name, array in courses.items():
                axis = dimensions[name].index("sample")
                np.moveaxis(array, (axis, axis + 1), (0, 1))[is_missed] = np.nan
        return courses | {"status": outcome.status, "events": outcome.events}

    def run_point(
        self, values: np.ndarray, samples: np.ndarray, stop: Stop, alerts: list[Warning]
    ) -> Columns:
        """Every variable for one point's values and some samples. It adds to the `alerts`."""
        paths = self.paths(values, samples, stop)
        draws = self.draws(paths)
        per_sample: Columns = {}
        if draws is not None:
            per_sample = self.start_variables(paths, draws)
            alerts += self.start_alerts(paths, per_sample)
        outcome = self.run(paths, draws)
        courses = self.read(paths, outcome, per_sample)
        alerts += self.alerts(paths, outcome)
        return per_sample | self.finished(courses, outcome, alerts)
