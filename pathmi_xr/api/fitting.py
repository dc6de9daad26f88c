"""Fitting a network to a record: its likelihood, and the best values with their intervals."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace

import dask
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..execution.computing import compute
from ..execution.fit_graph import DRAWS, PROFILE_POINTS, Fit, lazy_fit
from ..execution.labels import dataset, provenance
from ..execution.likelihood import Likelihood
from ..execution.residuals import WAITS, error_shape
from ..execution.sweep import Parameters
from ..filters import registry
from ..filters.protocol import Role, Setting
from ..model.network import Network
from ..model.values import point_values, require_network, settable
from ..optimize.response_surface import Box
from ..simulation.request import DEFAULT_MAX_EVENTS
from ..theory.forecast import forecast
from .arguments import ranges_of
from .launching import check_paths, listing_options
from .record_jobs import RecordJob, Table, read_record, record_job

#: The most parameters of a fit, since its cost grows as their square (empirical).
_MOST_FREE = 30
#: The exact filter is chosen if one likelihood should take less work than this, or less than so
#: many times a closure's. It checks a closure if it takes less than the third amount (empirical).
_AFFORDABLE, _DEARER, _AFFORDABLE_ONCE = 3e8, 3.0, 1e9
_DIMENSIONS = {
    **dict.fromkeys(("estimate", "lower", "upper", "identified", "at_bound"), ("parameter",)),
    **dict.fromkeys(("log_likelihood", "aic", "converged", "method"), ()),
    **dict.fromkeys(("profile_value", "profile_log_likelihood"), ("parameter", "profile_point")),
    "draws": ("parameter", "draw"),
    "prediction_error": ("measurement", "sample", "frame"),
}


def _prepared(
    net: Network,
    record: Table,
    free: Mapping[str, float],
    method: str | None,
    start: str,
    parameters: Parameters,
    seed: int,
    options: Mapping[str, Setting],
) -> tuple[RecordJob, str | None]:
    """The job with its filter, and a better filter if that is a closure."""
    rows = read_record(net, record, None)
    settings = registry.checked_settings(DEFAULT_MAX_EVENTS, options, dict(net.aliases))
    named = registry.checked_method(method)
    own = [rows.times.max()], parameters, start, seed, settings
    asked = record_job(net, rows, *own, free=free)
    job, frames = asked.job, len(rows.times) / len(asked.samples.inputs)
    check_paths(job, asked.sweep)
    expected = forecast(job.net, asked.sweep.values, job.times[-1])

    def work(role: Role) -> float:
        method = registry.with_role(role)
        if replace(job, method=method).refusal(expected):
            return np.inf
        smooth = {**settings, **(registry.FILTERS[method].smooth_settings or {})}
        cost = registry.expected_cost(
            job.problem(), method, expected, frames, job.estimator, smooth
        )
        return float(cost.max()) * len(asked.samples.inputs)

    exact, closure = work("reference"), work("closer")
    role: Role = "closer" if closure < np.inf else "general"
    if exact < max(_AFFORDABLE, _DEARER * min(closure, work("general"))):
        role = "reference"
    job = replace(job, method=named or registry.with_role(role))
    if refusal := job.refusal(expected):
        raise ValueError(refusal)
    better = registry.with_role("reference" if exact < _AFFORDABLE_ONCE else "general")
    closed = registry.FILTERS[str(job.method)].role in registry.CLOSURES
    return replace(asked, job=job), better if closed else None


@listing_options
def likelihood_function(
    net: Network,
    record: Table,
    names: str | Sequence[str],
    *,
    method: str | None = None,
    start: str = "initial",
    seed: int = 0,
    **options: Setting,
) -> Likelihood:
    r"""Make a record's summed log-likelihood a plain function of some parameters.

    The function can be pickled, and suits scipy.optimize, emcee and pyPESTO. It gives minus
    infinity at values where the data are impossible or the model is invalid. It is smooth in the
    parameters, except with particles: it is then a fixed function of the seed, but rough.

    Parameters
    ----------
    net : Network
        The reaction network. Its own values should be plausible, since the filter is set up there.
    record : pandas.DataFrame, xarray.Dataset, mapping or path-like
        Frames or events, as `filter_record` takes them.
    names : str or list of str
        The parameters that vary, in the order in which their values will be passed.
    method : {"exact", "hybrid", "moments", "particles"}, optional
        The filter. By default it is the exact one where that is affordable, and else the hybrid.
    start : {"initial", "stationary"}
        Whether cells start from the network's own counts and `~` lines, or have already been
        running for a long time.
    seed : int
        The seed of the particle filter.
    closure, step_tolerance, grid, tolerance, max_cells, particles
        The options of the filters, as in `path_information`. Both tolerances are always tight.

    Returns
    -------
    callable
        It takes an array of values, and returns a number. Its `method` names the filter.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("-> X; k \n k = 1 \n every 1: N = X")
    >>> function = pm.likelihood_function(net, {"time": [1, 2], "N": [0, 0]}, ["k"])
    >>> round(function([3]), 6), function([-1])
    (-6.0, -inf)
    """
    require_network(net)
    listed = [x.strip() for x in names.split(",")] if isinstance(names, str) else list(names)
    own, point = [settable(net, name) for name in listed], point_values(net, {})
    if not own or len(set(own)) < len(own):
        raise ValueError("names must list one or more parameters, each of them once.")
    asked, _ = _prepared(
        net, record, {x: point[x] for x in own}, method, start, None, seed, options
    )
    return Likelihood(asked.job, asked.sweep.grid(), asked.samples.inputs, tuple(own))


@listing_options
def fit_record(
    net: Network,
    record: Table,
    *,
    over: Mapping[str, ArrayLike],
    method: str | None = None,
    start: str = "initial",
    parameters: Parameters = None,
    seed: int = 0,
    progress: bool = True,
    **options: Setting,
) -> xr.Dataset:
    r"""Find the parameters that make a record most likely, with 95% intervals.

    It computes at once, on the cluster if a `Client` is open. The search climbs from the network's
    own values and from other starts, and the intervals come from the profile likelihood.

    Parameters
    ----------
    net : Network
        The reaction network.
    record : pandas.DataFrame, xarray.Dataset, mapping or path-like
        Frames or events, as `filter_record` takes them.
    over : mapping
        The lowest and the highest value of each parameter to fit. A positive range is searched on a
        log scale.
    method : {"exact", "hybrid", "moments", "particles"}, optional
        The filter. By default it is the exact one where that is affordable, and else the hybrid.
        A closure's optimum is checked with a better filter.
    start : {"initial", "stationary"}
        Whether cells start from the network's own counts and `~` lines, or have already been
        running for a long time.
    parameters : mapping or xarray.Dataset, optional
        Other values of the parameters that are not fitted. A sweep gets a fit at each point.
    seed : int
        The seed of the draws, and of the particle filter.
    progress : bool
        Whether to show a progress bar.
    closure, step_tolerance, grid, tolerance, max_cells, particles
        The options of the filters, as in `path_information`. Both tolerances are always tight.

    Returns
    -------
    xarray.Dataset
        Over `parameter`: `estimate`, `lower`, `upper`, `identified` and `at_bound`. Also
        `log_likelihood`, `aic`, `converged`, `method`, the profiles, each frame's
        `prediction_error`, and `draws`, which are spread as the likelihood is. `with_values` and
        `plot_fit` take it.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("-> X; k \n k = 1 \n every 1: N = X")
    >>> record = {"time": [1, 2], "N": [3, 8]}
    >>> fit = pm.fit_record(net, record, over={"k": (0.1, 20)}, progress=False)
    >>> [round(fit[name].item(), 2) for name in ("lower", "estimate", "upper")]
    [1.83, 4.0, 7.45]
    """
    require_network(net)
    ranges, point = ranges_of(net, over, _MOST_FREE), point_values(net, {})
    box = Box(*zip(*ranges.values(), strict=True))
    free = {x: np.clip(point[x], y[0], y[1]) for x, y in ranges.items()}
    asked, better = _prepared(net, record, free, method, start, parameters, seed, options)
    job, sweep, cells = asked.job, asked.sweep, asked.samples.inputs
    points = sweep.grid().reshape(sweep.size, -1)
    fits = [lazy_fit(Fit(Likelihood(job, x, cells, tuple(ranges)), box, better)) for x in points]
    results = compute(dask.delayed(list)(fits), progress=progress)
    variables = {
        name: (
            (*sweep.dims, *dims),
            np.reshape([x[name] for x in results], (*sweep.shape, *np.shape(results[0][name]))),
        )
        for name, dims in _DIMENSIONS.items()
    }
    labels: dict[str, ArrayLike] = {
        "parameter": list(ranges),
        "profile_point": np.arange(-PROFILE_POINTS, PROFILE_POINTS + 1),
        "draw": np.arange(DRAWS),
        "measurement": job.measurements or [WAITS],
        "sample": asked.samples.labels,
        "frame": np.arange(error_shape(job, cells)[2]),
    }
    arguments = {name: x for name, x in job.settings.items() if name != "max_events"} | asked.attrs
    arguments |= {"over": json.dumps(ranges, ensure_ascii=False), "method": method, "start": start}
    attrs = provenance("fit_record", net, **arguments, parameters=sweep.to_json(), seed=job.seed)
    return dataset(variables, sweep.coords, labels, attrs)
