"""Fitting a network to a record: its likelihood, and the best values with their intervals."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace

import xarray as xr
from numpy.typing import ArrayLike

from ..execution.computing import compute
from ..execution.rounds import lazy_answers
from ..execution.stopping import stoppable
from ..execution.sweep import Parameters
from ..filters import registry
from ..filters.protocol import Setting
from ..inference.fit.ranges import first_values
from ..inference.fit.search import FitJob
from ..inference.likelihood.choosing import with_checked_filter
from ..inference.likelihood.function import Likelihood
from ..model.network import Network
from ..model.values import point_values, require_network, settable
from ..simulation.equilibration.rate_problem import DEFAULT_MAX_WORK
from ..simulation.request import DEFAULT_MAX_EVENTS
from ..theory.forecast import forecast
from .arguments import ranges_of
from .labels import dataset, provenance
from .launching import check_paths, listing_options, method_fields
from .record_jobs import PreparedRecord, Table, read_record, record_job

#: The most parameters of a fit, since its cost grows as their square (empirical).
_MOST_FREE = 30


def _prepared(
    net: Network,
    record: Table,
    free: Mapping[str, float],
    method: str | None,
    start: str,
    parameters: Parameters,
    seed: int,
    encoding: str | None,
    options: Mapping[str, Setting],
) -> PreparedRecord:
    """The job, with its filter if one is named."""
    rows = read_record(net, record, encoding)
    settings = registry.checked_settings(DEFAULT_MAX_EVENTS, options, dict(net.aliases))
    asked = record_job(net, rows, [rows.times.max()], parameters, start, seed, settings, free=free)
    job = replace(asked.job, **method_fields(method, DEFAULT_MAX_WORK, settings))
    check_paths(job, asked.sweep)
    if job.method and (
        refusal := job.refusal(forecast(job.net, asked.sweep.values, job.times[-1]))
    ):
        raise ValueError(refusal)
    return replace(asked, job=replace(job, max_work=0.0))


@listing_options
def likelihood_function(
    net: Network,
    record: Table,
    names: str | Sequence[str],
    *,
    method: str | None = None,
    start: str = "initial",
    seed: int = 0,
    encoding: str | None = None,
    **options: Setting,
) -> Likelihood:
    r"""Make a record's summed log-likelihood a plain function of some parameters.

    The function can be pickled, and suits scipy.optimize, emcee and pyPESTO. It gives minus
    infinity at values where the data are impossible or the model is invalid. It is smooth in the
    parameters, except with particles: it is then a fixed function of the seed, but noisy.

    Parameters
    ----------
    net : Network
        The reaction network. Its own values should be plausible, since the filter is set up there.
    record : pandas.DataFrame, xarray.Dataset, mapping or path-like
        Frames or events, as `filter_record` takes them.
    names : str or list of str
        The parameters that vary, in the order in which their values will be passed.
    method : {"exact", "hybrid", "moments", "particles"}, optional
        The filter. By default it is the exact one where that is affordable. Otherwise it is the one
        that `filter_record` shows to be right at the network's own values.
    start : {"initial", "stationary"}
        Whether cells start from the network's own counts and `~` lines, or have already been
        running for a long time.
    seed : int
        The seed of the particle filter.
    encoding : str, optional
        That of a text file, if it is not UTF-8, UTF-16 or Windows-1252.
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
    free_names = [settable(net, name) for name in listed]
    point = point_values(net, {})
    if not free_names or len(set(free_names)) < len(free_names):
        raise ValueError("names must list one or more parameters, each of them once.")
    free = {name: point[name] for name in free_names}
    asked = _prepared(net, record, free, method, start, None, seed, encoding, options)
    function = Likelihood(asked.job, asked.sweep.grid(), asked.samples.inputs, tuple(free_names))
    return stoppable(lambda _: with_checked_filter(function))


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
    encoding: str | None = None,
    **options: Setting,
) -> xr.Dataset:
    r"""Find the parameters that make a record most likely, with 95% intervals.

    It computes at once, on the cluster if a `Client` is open. The search sets out from the
    network's own values and from other starts, and the intervals come from the profile likelihood.

    Parameters
    ----------
    net : Network
        The reaction network.
    record : pandas.DataFrame, xarray.Dataset, mapping or path-like
        Frames or events, as `filter_record` takes them.
    over : mapping
        The lowest and the highest value of each parameter to fit. A positive range is searched on a
        log scale. A species stands for its first count, and what sets a count takes whole values.
    method : {"exact", "hybrid", "moments", "particles"}, optional
        The filter. By default it is the exact one where that is affordable. Otherwise it is a
        closure, which a better filter corrects until the estimate and the intervals hold. One that
        you name runs as it is, and warns if it matters.
    start : {"initial", "stationary"}
        Whether cells start from the network's own counts and `~` lines, or have already been
        running for a long time.
    parameters : mapping or xarray.Dataset, optional
        Other values of the parameters that are not fitted. A sweep gets a fit at each point.
    seed : int
        The seed of the draws, and of the particle filter.
    progress : bool
        Whether to show a progress bar.
    encoding : str, optional
        That of a text file, if it is not UTF-8, UTF-16 or Windows-1252.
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
    ranges = ranges_of(net, over, _MOST_FREE)
    asked = _prepared(
        net, record, first_values(net, ranges), method, start, parameters, seed, encoding, options
    )
    job = asked.job
    sweep = asked.sweep
    cells = asked.samples.inputs
    arguments = {name: x for name, x in job.settings.items() if name != "max_events"} | asked.attrs
    arguments |= {"over": json.dumps(ranges, ensure_ascii=False), "method": method, "start": start}
    attrs = provenance("fit_record", net, **arguments, parameters=sweep.to_json(), seed=job.seed)
    swept = tuple(name for name, values in sweep.overrides.items() if values.ndim)
    fit = FitJob(job, net, tuple(ranges.items()), cells, asked.samples.name, swept)
    labels = fit.labels | {"sample": asked.samples.labels}
    lazy = dataset(lazy_answers(fit, sweep), sweep.coords, labels, attrs)
    return compute(lazy, progress=progress)
