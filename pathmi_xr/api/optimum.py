"""The parameters at which a network carries the most information."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..execution.labels import DIRECTIONS, RATE_NAMES, dataset, provenance
from ..execution.search_graph import Search, lazy_optimum
from ..execution.sweep import Parameters, make_sweep
from ..model.network import Network
from ..model.values import as_numbers, settable
from ..optimize.response_surface import Box
from ..simulation.rate_problem import DEFAULT_MAX_WORK
from .arguments import Names, sides, warn_of_sides
from .rate import RATE_STATISTICS, rate_job

_MOST_FREE = 8
_TAKEN = (*RATE_NAMES, "parameter", "optimum", "at_bound", "flat", "settled")


def _ranges(net: Network, over: Mapping[str, ArrayLike]) -> dict[str, list[float]]:
    if not isinstance(over, Mapping) or not 1 <= len(over) <= _MOST_FREE:
        raise ValueError(
            f'over must map 1 to {_MOST_FREE} parameters to ranges, as in {{"k1": (0.1, 10)}}.'
        )
    ranges = {}
    for key, value in over.items():
        name, ends = settable(net, key), as_numbers(f"The range of {key}", value)
        if name in net.species:
            raise ValueError(
                f"{name} is a count, which takes whole values; sweep it in parameters."
            )
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
            raise ValueError(
                f"The range of {name} must be two finite numbers (low, high), with low below "
                f"high, not {value!r}. To fix it, use parameters."
            )
        ranges[name] = ends.tolist()
    return ranges


def maximize_information(
    net: Network,
    source: Names,
    target: Names,
    *,
    over: Mapping[str, ArrayLike],
    given: Names = (),
    precision: float = 0.01,
    parameters: Parameters = None,
    observe: str = "counts",
    seed: int = 0,
    max_work: float = DEFAULT_MAX_WORK,
) -> xr.Dataset:
    """The `optimum` of some parameters, and what `information_rate` gives there, lazily.

    It maximises the two directions' sum. The rates come from fresh paths, so the search does not
    flatter them. Write a budget as a dependent parameter, and sweep it for a trade-off curve::

        net = network("-> A; n*v \\n A -> ; v*A \\n A -> A + B; A \\n B -> ; B \\n"
                      "-> C; B \\n v = 1; n = 10")   # A has the mean n, whatever its velocity v
        best = compute(maximize_information(net, "A", "C", over={"v": (0.01, 100)},
                                            parameters={"n": [3, 10]}))
        best.optimum.sel(parameter="v")

    `at_bound` and `flat` mark the parameters whose best value lies on a bound or hardly matters,
    and `settled` is False if the search was still climbing. Each comes with a warning. The search
    is local: of several peaks, it takes the one that looks highest at first.

    Parameters
    ----------
    over
        Names to (low, high). A positive range is searched on a log scale.
    precision, max_work
        As in `information_rate`, for the result and for each rate that corrects the search.
    source, target, given, parameters, observe, seed
        As in `path_information`. Each point of `parameters` has a search of its own.
    """
    pair, ranges = sides(net, source, target, given), _ranges(net, over)
    sweep, box = make_sweep(net, parameters, _TAKEN), Box(*zip(*ranges.values(), strict=True))
    for name in ranges.keys() & sweep.overrides.keys():
        raise ValueError(f"{name} is in both over and parameters; keep it in one.")
    # The network is checked all over the box, and at two of its corners.
    tried = box.values(np.vstack([0 * box.widths, box.spread(6), box.widths]))
    free = {
        x: xr.DataArray(y, dims="point of the box") for x, y in zip(ranges, tried.T, strict=True)
    }
    effort = observe, precision, max_work, seed
    job, whole, recorded = rate_job(net, [pair], sweep.overrides | free, (), *effort)
    warn_of_sides(whole, *pair[:2])
    recorded |= {"parameters": sweep.to_json(), "over": json.dumps(ranges, ensure_ascii=False)}
    roles = {"source": pair[0], "target": pair[1], "given": pair[2] or None}
    attrs = provenance("maximize_information", net, **roles, **recorded)
    labels = {"parameter": list(ranges), "direction": DIRECTIONS, "statistic": RATE_STATISTICS}
    return dataset(lazy_optimum(Search(job, box), sweep), sweep.coords, labels, attrs)
