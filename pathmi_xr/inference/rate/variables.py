"""The variables of a rate, or of a map of rates."""

import numpy as np

from ..resumption import Kinds
from .verdict import Estimate

_CHOICES = {
    "doubt": "i1",
    "method": "U16",
    "burn_in": "f8",
    "window": "f8",
    "samples": "i8",
    "cheap_samples": "i8",
}
RATE_KINDS: Kinds = {
    "mutual_information_rate": (("statistic",), "f8"),
    "transfer_entropy_rate": (("direction", "statistic"), "f8"),
    "filter_bias": (("statistic",), "f8"),
    "converged": ((), "?"),
    **{name: ((), kind) for name, kind in _CHOICES.items()},
    "work": ((), "f8"),
}
FLOW_KINDS: Kinds = {
    "transfer_entropy_rate": (("source", "target", "statistic"), "f8"),
    "filter_bias": (("source", "target", "statistic"), "f8"),
    "converged": ((), "?"),
    **{name: (("source", "target"), kind) for name, kind in _CHOICES.items()},
    "work": ((), "f8"),
}


def rate_values(estimate: Estimate, infinite: bool) -> dict[str, object]:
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


def flow_values(estimates: list[Estimate], size: int) -> dict[str, object]:
    """The pairs are those above the diagonal, row by row."""
    above = np.triu_indices(size, 1)
    below = above[::-1]
    values: dict[str, object] = {}
    with_errors = {
        "transfer_entropy_rate": [(x.means, x.errors) for x in estimates],
        "filter_bias": [(x.bias, x.bias_errors) for x in estimates],
    }
    for name, pairs in with_errors.items():
        by_term = np.array(pairs).transpose(2, 0, 1)
        rates = np.full((size, size, 2), np.nan)
        rates[above] = by_term[0]
        rates[below] = by_term[1]
        values[name] = rates
    for name, kind in _CHOICES.items():
        table = np.full((size, size), "none" if name == "method" else 0, kind)
        table[above] = table[below] = [getattr(each, name) for each in estimates]
        values[name] = table
    return values | {
        "converged": not any(x.doubt for x in estimates),
        "work": sum(x.work for x in estimates),
    }
