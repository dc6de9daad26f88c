"""The variables of a rate, or of a map of rates, as lazy arrays."""

from functools import partial

import dask.array as da
import numpy as np

from ...execution.graph import Graph, Kinds, Lazy
from ...execution.local import send
from ...execution.rounds import Recipe, in_rounds
from ...execution.sweep import Sweep
from ...observation.observers import both_measured
from .job import RateJob, RatePoint
from .verdict import Estimate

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
    if both_measured(job.net, *job.pairs[0][:2]):
        return {**_RATE_KINDS, "simultaneous_information_rate": (("statistic",), "f8")}
    return _RATE_KINDS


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
    above = np.triu_indices(size, 1)
    values = dict[str, object]()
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


def _result(size: int, point: RatePoint, estimates: list[Estimate]) -> dict[str, object]:
    send(point.alerts(estimates))
    if size:
        return _flow_values(estimates, size)
    return _rate_values(estimates[0], point.has_shared_jumps())


def lazy_rates(job: RateJob, sweep: Sweep, size: int = 0) -> Lazy:
    """The variables of one pair's rates, or with a `size` those of a map of so many species."""
    graph = Graph((job, size), sweep)
    return rates_at(graph, job, graph.points, size)


def rates_at(
    graph: Graph, job: RateJob, points: tuple[da.Array, tuple[str, ...]], size: int = 0
) -> Lazy:
    """The same, at points that may themselves be lazy."""
    kinds = _FLOW_KINDS if size else _rate_kinds(job)
    results = in_rounds(
        graph, points, Recipe(partial(RatePoint, job), partial(_result, size), kinds)
    )
    return graph.variables(results, kinds, {"source": size, "target": size})
