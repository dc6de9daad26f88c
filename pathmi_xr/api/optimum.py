"""The parameters at which a network carries the most information."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..checks import first_of
from ..execution.rounds import lazy_answers
from ..execution.sweep import Parameters, make_sweep
from ..inference.design.response_surface import Box
from ..inference.design.search import DesignJob
from ..model.network import Network
from ..observation.observers import DIRECTIONS
from ..simulation.equilibration.rate_problem import DEFAULT_MAX_WORK
from .arguments import Names, ranges_of, sides, warn_of_sides
from .labels import RATE_NAMES, dataset, provenance, reserved_names
from .rate import RATE_STATISTICS, rate_job

#: The most parameters of a search, since a quadratic's terms grow as their square (empirical).
_MOST_FREE = 8
_TAKEN = (*RATE_NAMES, "parameter", "optimum", "at_bound", "flat", "settled")
#: The points inside the box at which the network is checked at the call (empirical).
_TRIED_POINTS = 6


def maximize_information(
    net: Network,
    source: Names,
    target: Names,
    *,
    over: Mapping[str, ArrayLike],
    given: Names = (),
    method: str | None = None,
    precision: float = 0.01,
    parameters: Parameters = None,
    observe: str = "counts",
    seed: int = 0,
    max_work: float = DEFAULT_MAX_WORK,
) -> xr.Dataset:
    r"""Find the parameters at which a network carries the most information, lazily.

    It maximises the sum of both directions' rates, with a search of its own at each point of
    `parameters`. Write a budget as a dependent parameter, and sweep it for a trade-off curve. The
    search is local: of several peaks, it takes the one that looks highest at first.

    Parameters
    ----------
    net : Network
        The reaction network.
    source : str or list of str
        What the information is about: species, or rules that sum species.
    target : str or list of str
        What carries the information. The direction `forward` is from source to target.
    over : mapping
        The lowest and the highest value of each free parameter. A positive range is searched on a
        log scale.
    given : str or list of str, optional
        What both observers also see. That tells a direct link from a relayed one.
    method : {"exact", "particles", "hybrid", "moments"}, optional
        The filter that the estimate is to rest on. By default the cheapest is chosen. The bias of
        the last two is always measured with particles, and subtracted.
    precision : float
        The standard error to reach for the sum of both directions, relative to that sum.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.
    observe : {"counts", "reactions"}
        Whether an observer sees only how the counts change, or also which reaction fired.
    seed : int
        From 0 to 2**64 - 1. With the network and a sample's number, it fixes the path.
    max_work : float
        The cap on one point's arithmetic. It is counted and not timed, so results do not depend on
        the machine. 1e9 takes about a second of one core.

    Returns
    -------
    xarray.Dataset
        The `optimum` over `parameter`, and what `information_rate` gives there, from paths that the
        search never saw. `at_bound` and `flat` mark the parameters whose best value lies on a bound
        or hardly matters, and `settled` is False if the search was still rising. Each of those
        comes with a warning.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("Off -> On; a*Off \n On -> Off; On \n -> Y; On \n Off = 1; a = 1")
    >>> search = pm.maximize_information(net, "On", "Y", over={"a": (0.01, 100)})
    >>> round(pm.compute(search, progress=False).optimum.item(), 1)
    0.7
    """
    pair = sides(net, source, target, given)
    ranges = ranges_of(net, over, _MOST_FREE)
    if counts := [name for name in ranges if name in net.species]:
        raise ValueError(
            f"{counts[0]} is a count, which takes whole values; sweep it in parameters."
        )
    sweep = make_sweep(net, parameters, reserved_names().union(_TAKEN))
    box = Box(*zip(*ranges.values(), strict=True))
    name = first_of(ranges.keys() & sweep.overrides.keys())
    if name is not None:
        raise ValueError(f"{name} is in both over and parameters; keep it in one.")
    # The network is checked all over the box, and at two of its corners.
    tried = box.values(np.vstack([0 * box.widths, box.spread(_TRIED_POINTS), box.widths]))
    free = {
        x: xr.DataArray(y, dims="point of the box") for x, y in zip(ranges, tried.T, strict=True)
    }
    job, whole, recorded = rate_job(
        net,
        [pair],
        sweep.overrides | free,
        (),
        observe=observe,
        precision=precision,
        max_work=max_work,
        seed=seed,
        method=method,
    )
    warn_of_sides(whole, *pair[:2])
    recorded |= {"parameters": sweep.to_json(), "over": json.dumps(ranges, ensure_ascii=False)}
    roles = {"source": pair[0], "target": pair[1], "given": pair[2] or None}
    attrs = provenance("maximize_information", net, **roles, **recorded)
    labels = {"parameter": list(ranges), "direction": DIRECTIONS, "statistic": RATE_STATISTICS}
    return dataset(lazy_answers(DesignJob(job, box), sweep), sweep.coords, labels, attrs)
