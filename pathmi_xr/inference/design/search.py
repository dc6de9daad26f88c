"""The dask graph of a search: per point a cheap start, rounds of stencils, and a fresh rate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ...errors import OptimumWarning
from ...execution.graph import Graph, Kinds, Lazy
from ...execution.local import send
from ...execution.rounds import as_block
from ...execution.stopping import stoppable
from ...execution.sweep import Sweep
from ...model.values import point_values, resolve
from ...observation.observers import information_problem
from ...simulation.equilibration.convergence import NEVER_STATIONARY
from ...simulation.request import Stop
from ..rate.job import QuadratureNode, RateJob, RatePoint
from ..rate.variables import rates_at
from .response_surface import (
    Box,
    SearchState,
    maximize_by_nelder_mead,
    maximize_by_sobol_search,
    stencil_size,
)
from .surrogate import by_theory, surrogate_rate

#: A rate and its error, or nothing if the stencil has no such point.
Probed: TypeAlias = list[tuple[float, float]]

#: The most stencils. One is usually enough, and the tasks of the others then return at once
#: (empirical).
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
class Search:
    """A job whose last `names` are free within a box, while the sweep gives the others."""

    job: RateJob
    box: Box

    @property
    def free(self) -> tuple[str, ...]:
        return self.job.names[-len(self.box.lows) :]

    def point(self, overrides: np.ndarray, values: np.ndarray, stop: Stop) -> RatePoint:
        work = max(_PROBE_SHARE * self.job.max_work, min(self.job.max_work, _LEAST_PROBE))
        job = replace(self.job, seed=self.job.seed ^ _SEARCH_SEED, max_work=work)
        return RatePoint(job, np.append(overrides, values), stop)


def _by_theory(search: Search, overrides: np.ndarray) -> tuple[np.ndarray | None, bool]:
    """The analytical optimum, if there is one, and whether the theory holds there."""
    job = search.job
    (source, target, third) = search.job.pairs[0]
    if job.net.timed or job.net.random:
        return None, False
    problem = information_problem(job.net, source, target, job.observe, third)
    if problem.measurements:
        return None, False

    def rates(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.hstack([np.tile(overrides.ravel(), (len(values), 1)), values])
        return by_theory(problem, resolve(job.net, dict(zip(job.names, rows.T, strict=True))))

    best = maximize_by_sobol_search(search.box, lambda values: rates(values)[0])
    return best, best is not None and bool(rates(search.box.values(best[None]))[1][0])


def _start(search: Search, overrides: np.ndarray) -> SearchState:
    def work(stop: Stop) -> SearchState:
        job = search.job

        def rate(values: np.ndarray) -> tuple[float, float]:
            """Random values are in the middle of their distributions here."""
            point = search.point(overrides, values, stop)
            typical = point_values(job.net, point.overrides)
            cell = tuple((name, typical[name]) for name in job.net.random)
            return surrogate_rate(
                point.request(QuadratureNode(cell, 0, job.precision, job.max_work))
            )

        return SearchState(
            search.box, maximize_by_nelder_mead(search.box, rate, *_by_theory(search, overrides))
        )

    return stoppable(work)


def _probe(search: Search, overrides: np.ndarray, state: SearchState, number: np.ndarray) -> Probed:
    def work(stop: Stop) -> Probed:
        point = search.point(overrides, search.box.values(points[number[0]]), stop)
        (estimate,) = point.advance({}).result
        rate = np.nan if estimate.doubt in NEVER_STATIONARY else estimate.means[-1]
        return [(rate, estimate.errors[-1])]

    return stoppable(work) if number[0] < len(points := state.points()) else []


def _step(search: Search, state: SearchState, probes: list[Probed]) -> SearchState:
    rates = np.array([x for each in probes for x in each]).T
    return state.after(rates[0], rates[1], search.job.precision) if rates.size else state


def _best(search: Search, overrides: np.ndarray, state: SearchState) -> np.ndarray:
    return np.append(overrides, search.box.values(state.centre)).reshape(*overrides.shape[:-1], -1)


def _alerts(search: Search, state: SearchState) -> Iterator[Warning]:
    for name in np.compress(state.at_bound, search.free):
        yield OptimumWarning(
            f"The best {name} lies on a bound (see at_bound). Widen its range, or give the network "
            "a budget as a dependent parameter."
        )
    for name in np.compress(state.flat | np.zeros(len(search.free), bool), search.free):
        yield OptimumWarning(
            f"The top is flat in {name} (see flat). Twice or half its best value does as well, "
            "within the precision, if the others follow. A smaller precision may tell them apart."
        )
    if not state.settled:
        yield OptimumWarning(
            "The search has not settled (see settled). The rate was still rising, or there is no "
            "stationary rate close by. Search again in narrower ranges around the optimum."
        )


def _report(search: Search, overrides: np.ndarray, state: SearchState) -> dict[str, np.ndarray]:
    send(_alerts(search, state))
    values = {
        "optimum": search.box.values(state.centre),
        "at_bound": state.at_bound,
        "flat": np.broadcast_to(state.flat, len(search.free)),
        "settled": state.settled,
    }
    return as_block(values, _KINDS, overrides)


def lazy_optimum(search: Search, sweep: Sweep) -> Lazy:
    """The best values at each point of a sweep, and the variables of the rate there."""
    graph = Graph(search, sweep)
    dims = sweep.dims
    wide_dims = (*sweep.dims, "point of the stencil")
    own = (search, None, *graph.points)
    numbers = graph.numbers(stencil_size(len(search.free)))
    states = graph.layer("start", dims, _start, *own, concatenate=True)
    for i in range(_ROUNDS):
        call = _probe, *own, states, dims, numbers, wide_dims[-1:]
        probes = graph.layer(f"stencil-{i}", wide_dims, *call, concatenate=True)
        states = graph.layer(
            f"step-{i}", dims, _step, search, None, states, dims, probes, wide_dims
        )
    axes = (*dims, "all values")
    added = {"all values": len(search.job.names)}
    ended = *own, states, dims
    best = graph.layer("best", axes, _best, *ended, kind=float, new_axes=added, concatenate=True)
    reports = graph.layer("search", dims, _report, *ended, concatenate=True)
    variables = graph.variables(reports, _KINDS, {"parameter": len(search.free)})
    return variables | rates_at(graph, search.job, (best, axes))
