"""The dask graph of a rate: per point a pilot, a fixed fan that reads its plans, and a sum."""

from collections.abc import Mapping

import dask.array as da
import numpy as np

from ..simulation.request import Stop
from ..stationary.estimate import SHARES, Estimate
from ..stationary.job import Planned, RateJob, RatePoint, Shares
from .graph import Graph, Kinds, Lazy
from .local import send
from .stopping import stoppable
from .sweep import Sweep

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
    "converged": ((), "?"),
    **{name: ((), kind) for name, kind in _CHOICES.items()},
    "work": ((), "f8"),
}
_FLOW_KINDS: Kinds = {
    "transfer_entropy_rate": (("source", "target", "statistic"), "f8"),
    "converged": ((), "?"),
    **{name: (("source", "target"), kind) for name, kind in _CHOICES.items()},
    "work": ((), "f8"),
}


def _pilot(job: RateJob, overrides: np.ndarray) -> Planned:
    return stoppable(lambda stop: RatePoint(job, overrides, stop).plan())


def _share(job: RateJob, overrides: np.ndarray, planned: Planned, number: np.ndarray) -> Shares:
    return stoppable(lambda stop: RatePoint(job, overrides, stop).share(planned, int(number[0])))


def _rate_values(estimate: Estimate, infinite: bool) -> dict[str, object]:
    """The variables of one pair. Its mutual information may be `infinite`."""
    rates = np.stack([estimate.means, estimate.errors], axis=1)
    return {
        "mutual_information_rate": [np.inf, np.nan] if infinite else rates[-1],
        "transfer_entropy_rate": rates[:-1],
        "converged": not estimate.doubt,
        **{name: getattr(estimate, name) for name in (*_CHOICES, "work")},
    }


def _flow_values(estimates: list[Estimate], size: int) -> dict[str, object]:
    """The pairs are those above the diagonal, row by row."""
    above, rates = np.triu_indices(size, 1), np.full((size, size, 2), np.nan)
    rates[above], rates[above[::-1]] = np.array([(x.means, x.errors) for x in estimates]).T[:2].mT
    values: dict[str, object] = {"transfer_entropy_rate": rates}
    for name, kind in _CHOICES.items():
        values[name] = table = np.full((size, size), "none" if name == "method" else 0, kind)
        table[above] = table[above[::-1]] = [getattr(each, name) for each in estimates]
    return values | {
        "converged": not any(x.doubt for x in estimates),
        "work": sum(x.work for x in estimates),
    }


def _result(
    job: RateJob, overrides: list[np.ndarray], planned: Planned, shares: list[Shares], size: int
) -> dict[str, np.ndarray]:
    point = RatePoint(job, overrides[0], Stop())
    estimates = stoppable(
        lambda stop: RatePoint(job, overrides[0], stop).estimates(planned, shares)
    )
    send(point.alerts(estimates))
    if size:
        return as_block(_flow_values(estimates, size), _FLOW_KINDS, overrides[0])
    return as_block(
        _rate_values(estimates[0], point.has_shared_jumps(planned)), _RATE_KINDS, overrides[0]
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
    dims, fan = graph.dims, (*graph.dims, "share of the plan")
    numbers, at_point = graph.numbers(SHARES), (job, None, *points)
    plans = graph.layer("pilot", dims, _pilot, *at_point, concatenate=True)
    planned = *at_point, plans, dims
    shares = graph.layer("paths", fan, _share, *planned, numbers, fan[-1:], concatenate=True)
    results = graph.layer("rates", dims, _result, *planned, shares, fan, size, None)
    kinds = _FLOW_KINDS if size else _RATE_KINDS
    return graph.variables(results, kinds, {"source": size, "target": size})
