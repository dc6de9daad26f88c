"""The dask graph of a rate. Each point has a fixed number of rounds.

In a round, one task goes on with the point until it meets dear calls, and a fan of tasks makes
those. Once the point is done, the tasks of any later rounds return at once. The last task does
whatever is left by itself.
"""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import dask.array as da
import numpy as np

from ..simulation.request import Stop
from ..stationary.job import Progress, RateJob, RatePoint
from ..stationary.resumption import SHARES
from ..stationary.verdict import Estimate
from .graph import Graph, Kinds, Lazy
from .local import send
from .stages import reporter
from .stopping import stoppable
from .sweep import Sweep

_Results: TypeAlias = dict[Hashable, Any]

#: The rounds, and the work that the leading task of one may do by itself. A sweep with more than
#: so many points keeps its cores busy anyway, and takes the second pair of values (empirical).
_ROUNDS, _FEW_POINTS, _ROUNDS_OF_SWEEPS = (10, 3e8), 16, (2, 1e10)
_CHOICES = {
    "doubt": "i1",
    "method": "U16",
    "burn_in": "f8",
    "window": "f8",
    "samples": "i8",
    "cheap_samples": "i8",
}
_RATE_KINDS: Kinds = {
    "mutual_information_rate": (("statistic",), "f8"),
    "transfer_entropy_rate": (("direction", "statistic"), "f8"),
    "filter_bias": (("statistic",), "f8"),
    "converged": ((), "?"),
    **{name: ((), kind) for name, kind in _CHOICES.items()},
    "work": ((), "f8"),
}
_FLOW_KINDS: Kinds = {
    "transfer_entropy_rate": (("source", "target", "statistic"), "f8"),
    "filter_bias": (("source", "target", "statistic"), "f8"),
    "converged": ((), "?"),
    **{name: (("source", "target"), kind) for name, kind in _CHOICES.items()},
    "work": ((), "f8"),
}


def _rate_kinds(job: RateJob) -> Kinds:
    both = all(job.net.measured.keys() & side for side in job.pairs[0][:2])
    return {
        **_RATE_KINDS,
        **({"simultaneous_information_rate": (("statistic",), "f8")} if both else {}),
    }


def _advance(
    job: RateJob,
    allowance: float,
    overrides: list[np.ndarray],
    progress: Progress,
    shares: list[_Results],
) -> Progress:
    if progress.estimates is not None:
        return progress
    results = progress.results | {key: x for share in shares for key, x in share.items()}
    report = reporter(RatePoint(job, overrides[0], Stop()).where)
    return stoppable(
        lambda stop: RatePoint(job, overrides[0], stop).advance(results, allowance, report)
    )


def _share(job: RateJob, overrides: np.ndarray, progress: Progress, number: np.ndarray) -> _Results:
    if number[0] >= len(progress.pending):
        return {}
    return stoppable(lambda stop: RatePoint(job, overrides, stop).share(progress, int(number[0])))


def _rate_values(estimate: Estimate, infinite: bool) -> dict[str, object]:
    """The variables of one pair. Its mutual information may be `infinite`."""
    rates = np.stack([estimate.means, estimate.errors], axis=1)
    return {
        "mutual_information_rate": [np.inf, np.nan] if infinite else rates[-1],
        "transfer_entropy_rate": rates[:2],
        "simultaneous_information_rate": rates[2],
        "filter_bias": [estimate.bias[-1], estimate.bias_errors[-1]],
        "converged": not estimate.doubt,
        **{name: getattr(estimate, name) for name in (*_CHOICES, "work")},
    }


def _flow_values(estimates: list[Estimate], size: int) -> dict[str, object]:
    """The pairs are those above the diagonal, row by row."""
    above, values = np.triu_indices(size, 1), dict[str, object]()
    for name, pairs in {
        "transfer_entropy_rate": [(x.means, x.errors) for x in estimates],
        "filter_bias": [(x.bias, x.bias_errors) for x in estimates],
    }.items():
        values[name] = rates = np.full((size, size, 2), np.nan)
        rates[above], rates[above[::-1]] = np.array(pairs).T[:2].mT
    for name, kind in _CHOICES.items():
        values[name] = table = np.full((size, size), "none" if name == "method" else 0, kind)
        table[above] = table[above[::-1]] = [getattr(each, name) for each in estimates]
    return values | {
        "converged": not any(x.doubt for x in estimates),
        "work": sum(x.work for x in estimates),
    }


def _result(
    job: RateJob, size: int, overrides: list[np.ndarray], progress: Progress, shares: list[_Results]
) -> dict[str, np.ndarray]:
    point = RatePoint(job, overrides[0], Stop())
    estimates = _advance(job, np.inf, overrides, progress, shares).estimates
    assert estimates is not None
    send(point.alerts(estimates))
    if size:
        return as_block(_flow_values(estimates, size), _FLOW_KINDS, overrides[0])
    return as_block(
        _rate_values(estimates[0], point.has_shared_jumps()), _rate_kinds(job), overrides[0]
    )


def as_block(
    values: Mapping[str, object], kinds: Kinds, point: np.ndarray
) -> dict[str, np.ndarray]:
    """One point's variables, with an axis of length 1 for each dimension of the sweep."""
    axes = (None,) * (point.ndim - 1)
    return {name: np.array(values[name], kind)[*axes, ...] for name, (_, kind) in kinds.items()}


def lazy_rates(job: RateJob, sweep: Sweep, size: int = 0) -> Lazy:
    """The variables of one pair's rates, or with a `size` those of a map of so many species."""
    graph = Graph((job, size), sweep)
    return rates_at(graph, job, graph.points, size)


def rates_at(
    graph: Graph, job: RateJob, points: tuple[da.Array, tuple[str, ...]], size: int = 0
) -> Lazy:
    """The same, at points that may themselves be lazy."""
    dims, fan, numbers = graph.dims, (*graph.dims, "share of the calls"), graph.numbers(SHARES)
    rounds, allowance = _ROUNDS if points[0].npartitions <= _FEW_POINTS else _ROUNDS_OF_SWEEPS
    so_far: tuple[object, ...] = Progress(), None, (), None
    for i in range(rounds):
        given = job, None, allowance, None, *points, *so_far
        progress = graph.layer(f"plan-{i}", dims, _advance, *given), dims
        arguments = job, None, *points, *progress, numbers, fan[-1:]
        shares = graph.layer(f"paths-{i}", fan, _share, *arguments, concatenate=True)
        so_far = *progress, shares, fan
    results = graph.layer("rates", dims, _result, job, None, size, None, *points, *so_far)
    kinds = _FLOW_KINDS if size else _rate_kinds(job)
    return graph.variables(results, kinds, {"source": size, "target": size})
