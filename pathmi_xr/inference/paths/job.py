"""A job: the network, the question and the filter that every task of one result shares."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...api.labels import label_of_draw
from ...filters.framing import run_filter
from ...filters.parameter_quadrature import UNRESOLVED, run_from
from ...filters.protocol import Filter, Settings, Task, number
from ...filters.readout import Readout
from ...filters.registry import FILTERS, advise, methods_that
from ...filters.selection import Candidate, Selection
from ...initial.distribution import ENSEMBLE, initial_distribution, started
from ...initial.drawing import Columns
from ...model.distributions import CONTINUOUS, NODES, is_distribution
from ...model.instants import SAME_OUTPUT
from ...model.values import point_values
from ...observation.frames import after_steps, count_frames
from ...observation.observers import (
    Problem,
    Species,
    both_measured,
    filter_problem,
    information_problem,
)
from ...simulation import status
from ...simulation.measuring import simulate_frames
from ...simulation.request import Outcome, Paths, Stop
from ...simulation.trial import Trial
from ...system.reaction_system import ReactionSystem
from ...theory.forecast import Forecast
from ...theory.lattices import lattice_sizes

#: The most nodes that a record's cells share, for all their random parameters (empirical).
MOST_SHARED = 1500
#: The variables of measurements, and their names in `Outcome.of_frames`.
OF_FRAMES = {
    "measurements": "latest",
    "frame_time": "frame_time",
    "predicted_mean": "means",
    "predicted_variance": "variances",
}
#: Those of a job that asks for `tails`.
OF_TAILS = {"probability_below": "means", "probability_above": "variances"}


@dataclass(frozen=True)
class Job:
    """All that a worker needs besides its points and samples. It derives and compiles the rest.

    With a `source` it finds information; with `observed` species, a filter; otherwise just paths.
    A point is a value for each of the `names`. A `scored` filter also sums its log-likelihood.
    """

    net: ReactionSystem
    names: tuple[str, ...]
    times: np.ndarray
    seed: int
    settings: Settings
    species: Species = ()
    source: Species = ()
    target: Species = ()
    given: Species = ()
    observed: Species = ()
    method: str | None = None
    observe: str = "counts"
    estimator: str = "likelihood"
    bins: int = 0
    scored: bool = False
    #: The random values to report.
    drawn: tuple[str, ...] = ()
    #: The measurements to report, which a filter predicts whether or not it observes them.
    measurements: Species = ()
    smooth: bool = False
    #: Whether a filter gives the predictive probability on each side of a frame's value.
    tails: bool = False
    #: The parameters that each cell of a record sets for itself.
    conditions: tuple[str, ...] = ()
    #: Counts that are to choose a filter's grid at every point, in place of the point's own.
    typical: Trial | None = None
    #: The nodes of a hidden continuous parameter, if they are not to be refined.
    nodes: int = 0
    # These are fields of `Task`.
    audited: bool = True
    work_limit: float = np.inf
    attempts: int = Task.attempts
    #: If this is positive, the filter is chosen at each point within so much work.
    max_work: float = 0.0
    #: The cells of a record, for which it is chosen.
    cells: int = 0
    #: The filter for the paths on which a chosen one fails.
    fallback: Candidate | None = None
    #: The factor on the units of each continuous signal.
    refinement: float = 1.0
    #: The factor on the size of a sampled start's ensemble.
    ensemble: float = 1.0
    #: Whether each term is to be its two observers' log-likelihoods.
    by_observer: bool = False

    def with_filter(self, selection: Selection) -> "Job":
        """The job with a filter that has been chosen, and so needs no audit."""
        if not (chosen := selection.chosen):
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
        if self.estimator not in method.estimators:
            others = methods_that(lambda each: self.estimator in each.estimators)
            return f'{opening} cannot give estimator="{self.estimator}"; use {others}.'
        if self.bins and not method.distributions:
            others = methods_that(lambda each: each.distributions)
            return f"{opening} gives no distribution; use {others}."
        if hidden and not method.lattices:
            others = methods_that(lambda each: bool(each.lattices))
            return (
                f"{opening} cannot follow a random parameter that an observer does not see, as "
                f"{hidden[0]!r} is; use {others}."
            )
        if (problem.measurements or self.smooth) and not method.measures:
            others = methods_that(lambda each: each.measures)
            return f"{opening} takes no frames and cannot smooth; use {others}."
        return advise(method.refusal(problem, expected, self.settings))

    @property
    def is_filtered(self) -> bool:
        return bool(self.source or self.observed)

    @property
    def has_random_start(self) -> bool:
        return bool(self.net.random) or self.net.stationary

    @property
    def simultaneous(self) -> bool:
        """Whether both sides have frames."""
        return both_measured(self.net, self.source, self.target)

    def frames(self, values: Mapping[str, Any]) -> np.ndarray:
        """At each point, the frames that a path has. Too many are refused."""
        names = self.problem().measurements if self.is_filtered else self.measurements
        return count_frames(self.net, values, names, self.times[-1])

    def problem(self) -> Problem:
        """The filters to run; none for a plain simulation."""
        if self.source:
            sides = self.source, self.target, self.observe, self.given
            problem = information_problem(self.net, *sides)
            return problem.by_observer() if self.by_observer else problem
        if self.filtered() or self.scored or (self.observed and self.measurements):
            wanted = self.filtered()
            followed = tuple({*self.observed, *self.measurements})
            return filter_problem(
                self.net, tuple(sorted(followed)), wanted, self.observe, self.scored
            )
        return Problem(self.net, ())

    def filtered(self) -> Species:
        """The reported species that a filter has to estimate."""
        hidden = set(self.net.dynamic) - set(self.observed) if self.observed else set()
        return tuple(name for name in self.species if name in hidden)

    def diagnostics(self) -> list[str]:
        """The names of what the method reports about itself, if it was named."""
        listed = FILTERS[self.method].diagnostics if self.method and not self.max_work else ()
        own = [
            x.name for x in listed if not x.of_frames or self.smooth or self.problem().measurements
        ]
        return own + ["quadrature_error"] * (self.is_filtered and NODES in dict(self.net.values))

    def of_frames(self) -> dict[str, str]:
        return OF_TAILS if self.tails else OF_FRAMES

    def variables(self) -> dict[str, tuple[str, ...]]:
        """Each variable of the result, with its dimensions after those of the sweep."""
        paths = ("sample", "time")
        single = [*map(label_of_draw, self.drawn)]
        variables: dict[str, tuple[str, ...]] = {"counts": ("species", *paths)}
        if self.source:
            variables = {"mutual_information": paths, "transfer_entropy": ("direction", *paths)}
            variables |= {"simultaneous_information": paths} if self.simultaneous else {}
            single += ["initial_information", "initial_error"] * self.has_random_start
        elif self.observed:
            variables |= dict.fromkeys(
                ("conditional_mean", "conditional_variance"), variables["counts"]
            )
        if self.smooth:
            variables |= dict.fromkeys(("smoothed_mean", "smoothed_variance"), variables["counts"])
        for name in self.of_frames() if self.observed else ["measurements"]:
            variables |= {name: ("measurement", *paths)} if self.measurements else {}
        if self.bins:
            variables["conditional_distribution"] = ("species", *paths, "count")
        variables |= {"log_likelihood": paths} if self.scored else {}
        single += ["start_burn_in"] * self.net.stationary
        per_sample = *single, "status", "events", *self.diagnostics()
        return variables | dict.fromkeys(per_sample, ("sample",))

    def sizes(self) -> dict[str, int]:
        """The lengths of the dimensions that are never chunked."""
        sizes = len(self.species), 2, len(self.times), self.bins, len(self.measurements)
        return dict(
            zip(("species", "direction", "time", "count", "measurement"), sizes, strict=True)
        )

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

    def varied(self) -> Species:
        """The continuous random parameters that its first observer does not see."""
        hidden = (name for name, _ in self.problem().observers[0].stand_ins)
        return tuple(x for x in hidden if is_distribution(self.net.random[x], CONTINUOUS))

    def shared_lattices(self) -> tuple[int, ...]:
        """The sizes of lattice on which a record's cells are filtered together.

        A cell that none of them resolves gets nodes of its own.
        """
        sizes = FILTERS[str(self.method)].lattices
        return sizes[:2] + tuple(x for x in sizes[2:] if x ** len(self.varied()) <= MOST_SHARED)

    def filter(self) -> Filter | None:
        return FILTERS[self.method] if self.method and self.problem().observers else None

    def readout(self) -> Readout:
        return Readout.of(self.problem(), self.filtered(), self.bins, self.smooth, self.tails)

    def task(self, paths: Paths) -> Task:
        readout = self.readout() if self.observed else None
        unseen = tuple(x for x in self.measurements if x not in self.observed)
        own = self.problem(), paths, self.settings, self.estimator, readout
        return Task(
            *own, self.work_limit, self.audited, self.typical, unseen, attempts=self.attempts
        )

    def run(self, paths: Paths, draws: Columns | None) -> Outcome:
        """Simulate or filter some paths. With a random start, they begin at their `draws`."""
        outcome = self._run(paths, draws)
        if self.max_work and not self.cells and "quadrature_error" in outcome.diagnostics:
            fail(outcome, outcome.diagnostics["quadrature_error"] > UNRESOLVED)
        doubted = *status.OF_FILTERS, status.IMPOSSIBLE_RECORD
        failed = np.flatnonzero(np.isin(outcome.status, doubted))
        if self.fallback and len(failed):
            their_draws = draws and {name: values[failed] for name, values in draws.items()}
            job = self.with_filter(Selection(self.fallback))
            outcome.put(failed, job.run(paths.select(failed), their_draws))
        return outcome

    def _run(self, paths: Paths, draws: Columns | None) -> Outcome:
        method = self.filter()
        distribution = initial_distribution(self.net, paths.point) if draws is not None else None
        if method is None:
            paths = started(paths, distribution, draws or {}, 1) if distribution else paths
            return simulate_frames(paths, self.measurements)
        task = self.task(paths)
        if self.nodes:
            method = replace(method, lattices=(self.nodes,))
        elif self.cells:
            method = replace(method, lattices=self.shared_lattices())
        return (
            run_from(method, task, distribution, draws or {})
            if distribution
            else run_filter(method, task)
        )


def fail(outcome: Outcome, unchecked: np.ndarray) -> None:
    """Give up the samples on which the default method could not refine its filter enough."""
    outcome.status[unchecked] = status.UNCHECKED_FILTER
    outcome.reached[unchecked] = 0
