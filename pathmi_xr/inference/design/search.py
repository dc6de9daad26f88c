"""The search at one point: a cheap start, rounds of stencils around it, and a fresh rate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...errors import OptimumWarning
from ...model.values import point_values, resolve
from ...observation.observers import information_problem
from ...simulation.equilibration.convergence import NEVER_STATIONARY
from ...simulation.equilibration.rate_problem import RateProblem
from ...simulation.request import Stop
from ..rate.job import QuadratureNode, RateJob, RatePoint, Scope
from ..resumption import Answer, Call, Journal, Kinds, Reporter, Resumable
from .response_surface import Box, SearchState, maximize_by_nelder_mead, maximize_by_sobol_search
from .surrogate import by_theory, surrogate_rate

#: The most stencils. One is usually enough (empirical).
_ROUNDS = 5
#: A point that only steers the search gets this share of `max_work` (empirical).
_PROBE_SHARE = 0.02
#: It gets at least this much work (empirical).
_LEAST_PROBE = 3e9
#: The search has other random numbers than the rate that is reported.
_SEARCH_SEED = 0x2545F4914F6CDD1D
_KINDS: Kinds = {
    "optimum": (("parameter",), "f8"),
    "at_bound": (("parameter",), "?"),
    "flat": (("parameter",), "?"),
    "settled": ((), "?"),
}


@dataclass(frozen=True)
class DesignJob:
    """A rate's job whose last `names` are free within a box, while the sweep gives the others."""

    job: RateJob
    box: Box

    @property
    def free(self) -> tuple[str, ...]:
        return self.job.names[-len(self.box.lows) :]

    def at(self, values: np.ndarray, stop: Stop) -> "DesignPoint":
        return DesignPoint(self, values, stop)

    @property
    def kinds(self) -> Kinds:
        return {**_KINDS, **self.job.kinds}

    @property
    def sizes(self) -> dict[str, int]:
        return {"parameter": len(self.free)}


class DesignPoint(Resumable):
    """A search at one point of a sweep."""

    def __init__(self, asked: DesignJob, values: np.ndarray, stop: Stop) -> None:
        job = asked.job
        super().__init__(dict(zip(job.names, values.tolist(), strict=False)), job.swept)
        self.asked = asked
        self.values = values
        self.stop = stop
        work = max(_PROBE_SHARE * job.max_work, min(job.max_work, _LEAST_PROBE))
        #: The job of the rates that only steer the search.
        self.steering = replace(job, seed=job.seed ^ _SEARCH_SEED, max_work=work)

    def request(self, scope: Scope | None) -> "DesignPoint | RateProblem":
        """A call without a scope is a probe, and any other belongs to the last rate."""
        if scope is None:
            return self
        return RatePoint(self.asked.job, dict(scope.overrides), self.stop).request(scope)

    def _rate_at(self, job: RateJob, free_values: np.ndarray) -> RatePoint:
        return job.at(np.append(self.values, free_values), self.stop)

    def _by_theory(self) -> tuple[np.ndarray | None, bool]:
        """The analytical optimum, if there is one, and whether the theory holds there."""
        job = self.asked.job
        box = self.asked.box
        if job.net.timed or job.net.random:
            return None, False
        source, target, given = job.pairs[0]
        problem = information_problem(job.net, source, target, job.observe, given)
        if problem.measurements:
            return None, False

        def rates(free_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows = np.hstack([np.tile(self.values, (len(free_values), 1)), free_values])
            return by_theory(problem, resolve(job.net, dict(zip(job.names, rows.T, strict=True))))

        best = maximize_by_sobol_search(box, lambda free_values: rates(free_values)[0])
        if best is None:
            return None, False
        _, has_large_counts = rates(box.values(best[None]))
        return best, bool(has_large_counts[0])

    def _surrogate(self, free_values: np.ndarray) -> tuple[float, float]:
        """Random values are in the middle of their distributions here."""
        job = self.asked.job
        point = self._rate_at(self.steering, free_values)
        typical = point_values(job.net, point.overrides)
        drawn = tuple((name, typical[name]) for name in job.net.random)
        return surrogate_rate(point.problem(QuadratureNode(drawn, 0, job.precision, job.max_work)))

    def _start(self) -> SearchState:
        box = self.asked.box
        return SearchState(box, maximize_by_nelder_mead(box, self._surrogate, *self._by_theory()))

    def probe(self, coordinates: np.ndarray) -> tuple[float, float]:
        """The rate at a point of the box, and its error."""
        point = self._rate_at(self.steering, self.asked.box.values(coordinates))
        (estimate,) = point.estimates(point.journal({}), lambda *_: None)
        rate = np.nan if estimate.doubt in NEVER_STATIONARY else estimate.means[-1]
        return rate, estimate.errors[-1]

    def run(self, journal: Journal, tell: Reporter) -> Answer:
        job = self.asked.job
        tell("searching", False)
        state = journal.once("start", self._start)
        for turn in range(_ROUNDS):
            calls = [
                Call(None, (turn, i), DesignPoint.probe, (point,), self.steering.max_work)
                for i, point in enumerate(state.points())
            ]
            if not calls:
                break
            rates, errors = np.array(journal(calls)).T
            state = journal.once(turn, partial(state.after, rates, errors, job.precision))
        optimum = self.asked.box.values(state.centre)
        rate = self._rate_at(job, optimum).run(journal, tell)
        variables = {
            "optimum": optimum,
            "at_bound": state.at_bound,
            "flat": np.broadcast_to(state.flat, len(optimum)),
            "settled": state.settled,
        }
        alerts = [*_alerts(self.asked.free, state), *rate.alerts]
        return Answer({**variables, **rate.variables}, alerts)


def _alerts(free: tuple[str, ...], state: SearchState) -> Iterator[Warning]:
    for name in np.compress(state.at_bound, free):
        yield OptimumWarning(
            f"The best {name} lies on a bound (see at_bound). Widen its range, or give the network "
            "a budget as a dependent parameter."
        )
    for name in np.compress(state.flat | np.zeros(len(free), bool), free):
        yield OptimumWarning(
            f"The top is flat in {name} (see flat). Twice or half its best value does as well, "
            "within the precision, if the others follow. A smaller precision may tell them apart."
        )
    if not state.settled:
        yield OptimumWarning(
            "The search has not settled (see settled). The rate was still rising, or there is no "
            "stationary rate close by. Search again in narrower ranges around the optimum."
        )
