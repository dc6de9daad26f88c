"""A job that filters its paths: which filter, what that refuses, and what it doubts."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._jit.tape import LANES
from ...estimators.estimator import Estimator
from ...estimators.registry import LIKELIHOOD
from ...filters.framing import run_filter
from ...filters.parameter_quadrature import UNRESOLVED, run_from
from ...filters.protocol import Filter, Task
from ...filters.registry import FILTERS, advise, expected_cost, methods_that
from ...filters.selection import Candidate, Selection
from ...fingerprint import digest
from ...initial.distribution import initial_distribution
from ...initial.drawing import Columns
from ...model.distributions import NODES
from ...observation.frames import count_frames
from ...observation.observers import Problem
from ...simulation import status
from ...simulation.request import Outcome, Paths, Stop
from ...simulation.trial import FIRST_TRIAL, Identified, Trial
from ...simulation.unfiltered import simulate
from ...theory.forecast import Forecast
from .alerts import alerts_about, alerts_about_start, doubts_about
from .job import Job

#: The trial paths that confirm a doubt, for a filter that follows one path at a time (empirical).
_TRIAL_PATHS = 4


@dataclass(frozen=True, kw_only=True)
class FilterJob(Job):
    """Its filter is named, or else chosen at each point."""

    observe: str = "counts"
    estimator: Estimator = LIKELIHOOD
    method: str | None = None
    #: If this is positive, the filter is chosen at each point within so much work.
    max_work: float = 0.0
    #: The filter for the paths on which a chosen one fails.
    fallback: Candidate | None = None
    #: Counts that are to choose a filter's grid at every point, in place of the point's own.
    typical: Trial | None = None
    # These two are fields of `Task`.
    audited: bool = True
    work_limit: float = np.inf

    @abstractmethod
    def problem(self) -> Problem:
        """The filters to run."""

    @property
    def reads_frames(self) -> bool:
        """Whether its filter must be able to take in a measurement."""
        return bool(self.problem().measurements)

    def filter(self) -> Filter | None:
        return FILTERS[self.method] if self.method and self.problem().observers else None

    def with_filter(self, selection: Selection) -> Self:
        """The job with a filter that has been chosen, and so needs no audit."""
        chosen = selection.chosen
        if not chosen:
            return self
        return replace(
            self,
            method=chosen.method,
            settings={**self.settings, **chosen.options},
            refinement=chosen.refinement,
            ensemble=chosen.ensemble,
            fallback=None if selection.fallback == chosen else selection.fallback,
            audited=False,
        )

    def refusal(self, expected: Forecast) -> str:
        """Why its filter cannot take it, or ""."""
        method = FILTERS[str(self.method)]
        problem = self.problem()
        hidden = sorted({name for each in problem.observers for name, _ in each.stand_ins})
        opening = f'method="{self.method}"'
        if self.estimator.integrand not in method.integrands:
            others = methods_that(lambda each: self.estimator.integrand in each.integrands)
            return f'{opening} cannot give estimator="{self.estimator.name}"; use {others}.'
        if hidden and not method.lattices:
            others = methods_that(lambda each: bool(each.lattices))
            return (
                f"{opening} cannot follow a random parameter that an observer does not see, as "
                f"{hidden[0]!r} is; use {others}."
            )
        if self.reads_frames and not method.measures:
            others = methods_that(lambda each: each.measures)
            return f"{opening} takes no frames and cannot smooth; use {others}."
        return advise(method.refusal(problem, expected, self.settings))

    def frames(self, values: Mapping[str, Any]) -> np.ndarray:
        return count_frames(self.net, values, self.problem().measurements, self.times[-1])

    def cost(self, expected: Forecast, stops: ArrayLike) -> np.ndarray:
        problem = self.problem()
        return expected_cost(problem, self.method, expected, stops, self.settings, self.estimator)

    def diagnostics(self) -> list[str]:
        """The names of what the method reports about itself, if it was named."""
        listed = FILTERS[self.method].diagnostics if self.method and not self.max_work else ()
        names = [x.name for x in listed if not x.of_frames or self.reads_frames]
        if NODES in dict(self.net.values):
            names.append("quadrature_error")
        return names

    def per_sample(self) -> list[str]:
        return [*super().per_sample(), *self.diagnostics()]

    def task(self, paths: Paths) -> Task:
        return Task(
            problem=self.problem(),
            paths=paths,
            settings=self.settings,
            estimator=self.estimator,
            work_limit=self.work_limit,
            audited=self.audited,
            typical=self.typical,
        )

    def run(self, paths: Paths, draws: Columns | None) -> Outcome:
        """Filter some paths. Those on which a chosen filter fails go to the fallback."""
        outcome = self._run(paths, draws)
        is_doubted = np.isin(outcome.status, (*status.OF_FILTERS, status.IMPOSSIBLE_RECORD))
        if self.fallback and is_doubted.any():
            failed = np.flatnonzero(is_doubted)
            their_draws = draws and {name: values[failed] for name, values in draws.items()}
            job = self.with_filter(Selection(self.fallback))
            outcome.put(failed, job.run(paths.select(failed), their_draws))
        return outcome

    def _run(self, paths: Paths, draws: Columns | None) -> Outcome:
        method = self.filter()
        if method is None:
            return super().run(paths, draws)
        if draws is None:
            return run_filter(method, self.task(paths))
        return self.run_from(method, paths, draws)

    def run_from(self, method: Filter, paths: Paths, draws: Columns) -> Outcome:
        """Filter some paths from a random start."""
        distribution = initial_distribution(self.net, paths.point)
        outcome = run_from(method, self.task(paths), distribution, draws)
        if self.max_work and "quadrature_error" in outcome.diagnostics:
            give_up(outcome, outcome.diagnostics["quadrature_error"] > UNRESOLVED)
        return outcome

    def start_alerts(self, paths: Paths, per_sample: Columns) -> list[Warning]:
        error = float(np.max(per_sample.get("initial_error", 0.0)))
        return list(alerts_about_start(initial_distribution(self.net, paths.point), True, error))

    def alerts(self, paths: Paths, outcome: Outcome) -> list[Warning]:
        """With the doubts that some sample raises, if the point's trial paths confirm them.

        A mean over the task's own samples would make the warnings depend on the chunks.
        """
        alerts = super().alerts(paths, outcome)
        method = self.filter()
        raised = doubts_about(outcome, method, np.max) if method and not self.max_work else []
        if not raised:
            return alerts
        key = digest(self), tuple(paths.point.items())
        confirmed = _trial_doubts(Identified(key, (self, paths)))
        return alerts + [doubt for doubt in raised if str(doubt) in confirmed]

    def finished(self, courses: Columns, outcome: Outcome, alerts: list[Warning]) -> Columns:
        zeros = np.zeros(len(outcome.status))
        diagnostics = {x: outcome.diagnostics.get(x, zeros.copy()) for x in self.diagnostics()}
        return super().finished(courses, outcome, alerts) | diagnostics

    def unfiltered(
        self, values: np.ndarray, samples: np.ndarray, stop: Stop
    ) -> tuple[Paths, Outcome]:
        """Some samples' paths, and how they end without any filter."""
        paths = self.started_paths(values, samples, stop)
        return paths, simulate(paths)

    def run_unchecked(
        self, values: np.ndarray, samples: np.ndarray, stop: Stop, alerts: list[Warning]
    ) -> Columns:
        """As `run_point`, where no filter holds. A path's own fault is still the cause to give."""
        paths, outcome = self.unfiltered(values, samples, stop)
        outcome.status[outcome.status == status.OK] = status.UNCHECKED_FILTER
        alerts += alerts_about(paths, outcome, None, self.settings)
        sizes = self.sizes() | {"sample": len(samples)}
        variables = {
            name: np.full([sizes[dim] for dim in dims], np.nan)
            for name, dims in self.variables().items()
        }
        return variables | {"status": outcome.status, "events": outcome.events}


@lru_cache(maxsize=256)
def _trial_doubts(case: Identified[tuple[FilterJob, Paths]]) -> set[str]:
    job, paths = case.value
    method = FILTERS[str(job.method)]
    samples = FIRST_TRIAL + np.arange(LANES if method.paths_in_step else _TRIAL_PATHS)
    paths = replace(paths, samples=samples, seed=0)
    outcome = job.run(paths, job.draws(paths))
    paths.stop.check()
    return set(map(str, doubts_about(outcome, method, np.mean)))


def give_up(outcome: Outcome, unchecked: np.ndarray) -> None:
    """Fail the samples on which the default method could not refine its filter enough."""
    outcome.status[unchecked] = status.UNCHECKED_FILTER
    outcome.reached[unchecked] = 0
