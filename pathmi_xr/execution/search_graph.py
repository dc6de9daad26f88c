"""The dask graph of a search: per point a cheap start, rounds of stencils, and a fresh rate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..errors import OptimumWarning
from ..model.values import point_values, resolve
from ..observation.observers import information_problem
from ..optimize.response_surface import Box, Climb, stencil_size, top_of_glances, top_of_theory
from ..optimize.surrogate import by_theory, glance
from ..simulation.request import Stop
from ..stationary.estimate import SHARES
from ..stationary.job import Cell, RateJob, RatePoint
from ..stationary.pilot import NEVER_STATIONARY
from .graph import Graph, Kinds, Lazy
from .local import send
from .rate_graph import as_block, rates_at
from .stopping import stoppable
from .sweep import Sweep

#: A rate and its error, or nothing if the stencil has no such point.
Probed: TypeAlias = list[tuple[float, float]]

#: The most stencils. One is usually enough, and the tasks of the others then return at once.
_ROUNDS = 5
#: The search has other random numbers than the rate that is reported.
_SEARCH_SEED = 0x2545F4914F6CDD1D
_KINDS: Kinds = {
    "optimum": (("parameter",), "f8"),
    "at_bound": (("parameter",), "?"),
    "flat": (("parameter",), "?"),
    "settled": ((), "?"),
}


@dataclass(frozen=True)
class Search:
    """A job whose last `names` are free within a box, while the sweep gives the others."""

    job: RateJob
    box: Box

    @property
    def free(self) -> tuple[str, ...]:
        return self.job.names[-len(self.box.lows) :]

    def point(self, given: np.ndarray, values: np.ndarray, stop: Stop) -> RatePoint:
        job = replace(self.job, seed=self.job.seed ^ _SEARCH_SEED)
        return RatePoint(job, np.append(given, values), stop)


def _by_theory(search: Search, given: np.ndarray) -> tuple[np.ndarray | None, bool]:
    """The analytical optimum, if there is one, and whether the theory holds there."""
    job, (source, target, third) = search.job, search.job.pairs[0]
    if job.net.timed or job.net.random:
        return None, False
    problem = information_problem(job.net, source, target, job.observe, third)

    def rates(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.hstack([np.tile(given.ravel(), (len(values), 1)), values])
        return by_theory(problem, resolve(job.net, dict(zip(job.names, rows.T, strict=True))))

    best = top_of_theory(search.box, lambda values: rates(values)[0])
    return best, best is not None and bool(rates(search.box.values(best[None]))[1][0])


def _start(search: Search, given: np.ndarray) -> Climb:
    def work(stop: Stop) -> Climb:
        job = search.job

        def rate(values: np.ndarray) -> tuple[float, float]:
            """Random values are in the middle of their laws here."""
            point = search.point(given, values, stop)
            typical = point_values(job.net, point.given)
            cell = tuple((name, typical[name]) for name in job.net.random)
            return glance(point.question(Cell(cell, 0, job.precision, job.max_work)))

        return Climb(search.box, top_of_glances(search.box, rate, *_by_theory(search, given)))

    return stoppable(work)


def _probe(search: Search, given: np.ndarray, climb: Climb, number: np.ndarray) -> Probed:
    def work(stop: Stop) -> Probed:
        point = search.point(given, search.box.values(points[number[0]]), stop)
        planned = point.plan()
        (rate, error), doubt = planned[0][1][0].preview, planned[0][1][0].doubt
        if len(planned) > 1 or not (doubt or error <= search.job.precision * rate):
            (found,) = point.estimates(planned, [point.share(planned, i) for i in range(SHARES)])
            rate, error, doubt = found.means[-1], found.errors[-1], found.doubt
        return [(np.nan if doubt in NEVER_STATIONARY else rate, error)]

    return stoppable(work) if number[0] < len(points := climb.points()) else []


def _step(search: Search, climb: Climb, probes: list[Probed]) -> Climb:
    found = np.array([x for each in probes for x in each]).T
    return climb.after(found[0], found[1], search.job.precision) if found.size else climb


def _best(search: Search, given: np.ndarray, climb: Climb) -> np.ndarray:
    return np.append(given, search.box.values(climb.centre)).reshape(*given.shape[:-1], -1)


def _alerts(search: Search, climb: Climb) -> Iterator[Warning]:
    for name in np.compress(climb.at_bound, search.free):
        yield OptimumWarning(
            f"The best {name} lies on a bound (see at_bound). Widen its range, or give the network "
            "a budget as a dependent parameter."
        )
    for name in np.compress(climb.flat | np.zeros(len(search.free), bool), search.free):
        yield OptimumWarning(
            f"The top is flat in {name} (see flat). Twice or half its best value does as well, "
            "within the precision, if the others follow. A smaller precision may tell them apart."
        )
    if not climb.settled:
        yield OptimumWarning(
            "The search has not settled (see settled). The rate was still rising, or there is no "
            "stationary rate close by. Search again in narrower ranges around the optimum."
        )


def _report(search: Search, given: np.ndarray, climb: Climb) -> dict[str, np.ndarray]:
    send(_alerts(search, climb))
    values = {
        "optimum": search.box.values(climb.centre),
        "at_bound": climb.at_bound,
        "flat": np.broadcast_to(climb.flat, len(search.free)),
        "settled": climb.settled,
    }
    return as_block(values, _KINDS, given)


def lazy_optimum(search: Search, sweep: Sweep) -> Lazy:
    """The best values at each point of a sweep, and the variables of the rate there."""
    graph, dims, fan = Graph(search, sweep), sweep.dims, (*sweep.dims, "point of the stencil")
    own, numbers = (search, None, *graph.points), graph.numbers(stencil_size(len(search.free)))
    climbs = graph.layer("start", dims, _start, *own, concatenate=True)
    for i in range(_ROUNDS):
        call = _probe, *own, climbs, dims, numbers, fan[-1:]
        probes = graph.layer(f"stencil-{i}", fan, *call, concatenate=True)
        climbs = graph.layer(f"step-{i}", dims, _step, search, None, climbs, dims, probes, fan)
    axes, added = (*dims, "all values"), {"all values": len(search.job.names)}
    ended = *own, climbs, dims
    best = graph.layer("best", axes, _best, *ended, kind=float, new_axes=added, concatenate=True)
    reports = graph.layer("search", dims, _report, *ended, concatenate=True)
    found = graph.variables(reports, _KINDS, {"parameter": len(search.free)})
    return found | rates_at(graph, search.job, (best, axes))
