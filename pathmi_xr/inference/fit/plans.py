"""A fit at one point, and the function that it is searching for now."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...filters.protocol import Settings
from ..likelihood.choosing import with_filter
from ..likelihood.frozen import Patience
from ..likelihood.function import Likelihood, Resolution
from .optimize.corrections import Correction
from .optimize.ranges import Ranges
from .optimize.shapes import Objective

#: A start's search gives up on far more expensive points soon, since the best one's goes on
#: (empirical).
AT_STARTS = Patience(overrun=10.0, least=3e7)
#: That near a maximum (empirical).
NEAR_MAXIMUM = Patience(overrun=100.0, least=2e9)


@dataclass(frozen=True)
class Plan:
    """All that a search holds fixed, so that its function is smooth."""

    method: str
    resolution: Resolution
    options: Settings = field(default_factory=dict)
    shortcuts: bool = True
    #: What a better filter adds to a closure, and how often that has been worked out.
    correction: Correction | None = None
    corrections: int = 0
    #: Whether a closure has given way to this filter, so that none is to be tried again.
    is_last: bool = False

    @staticmethod
    def of(function: Likelihood, options: Settings | None = None) -> "Plan":
        return Plan(function.method, function.first_resolution, options or {})


@dataclass(frozen=True)
class Fit:
    """A likelihood within some ranges. Its job has a method only if the user named one."""

    likelihood: Likelihood
    ranges: Ranges

    @property
    def is_named(self) -> bool:
        return bool(self.likelihood.job.method)

    @property
    def first_point(self) -> np.ndarray:
        """The network's own values."""
        function = self.likelihood
        places = [function.job.names.index(name) for name in function.names]
        return self.ranges.coordinates(function.reference[places])

    def function(
        self, plan: Plan, around: np.ndarray, patience: Patience = NEAR_MAXIMUM
    ) -> Likelihood:
        """Set up at some point."""
        return replace(
            with_filter(self.likelihood, plan.method, plan.options),
            reference=self.likelihood.all_values(self.ranges.values(around)),
            patience=patience,
            shortcuts=plan.shortcuts,
        )

    def objective(
        self, plan: Plan, around: np.ndarray, patience: Patience = NEAR_MAXIMUM
    ) -> Objective:
        function = self.function(plan, around, patience)

        def height(point: np.ndarray) -> float:
            correction = plan.correction(point) if plan.correction else 0.0
            return function.at(self.ranges.values(point), plan.resolution) + correction

        return height
