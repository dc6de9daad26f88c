"""Plots along time or a sweep.

Dimensions that a plot does not run along, such as `direction` or `species`, become separate
curves; select from the Dataset first to draw fewer.
"""

import json
from collections.abc import Hashable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..api.replay import network_of
from ..api.statistics import in_time_order, summarize
from ..errors import suggestion
from ..execution.computing import compute
from ..execution.labels import reserved_names
from ..model.distributions import POSITIVE, is_distribution
from ..model.expression import evaluate, names, substitute
from ..model.values import own_name, resolve
from ..system.conservation import initial, upper_bounds
from ..system.reaction_system import ReactionSystem
from .common import COLOURS, curves_of, labelled_axes, plain, variable_of, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DOUBTED = "not converged"
_HOLLOW: dict[str, Any] = {"markersize": 7, "markerfacecolor": "white", "zorder": 3}


def plot_paths(
    ds: xr.Dataset,
    variable: str | None = None,
    *,
    ax: "Axes | None" = None,
    paths: int = 5,
    label: str = "",
) -> "Axes":
    """Plot a variable over time: its mean, a band of one standard deviation, and a few paths.

    Where the mutual information is infinite, the two transfer entropies are drawn in its place.

    Parameters
    ----------
    ds : xarray.Dataset
        A result over time. Summaries and theories work too.
    variable : str, optional
        The variable to draw. By default it is `mutual_information`, or else `counts`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default there is a new figure.
    paths : int
        The number of single paths to draw.
    label : str
        The text that begins each curve's entry in the legend.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> pm.plot_paths(pm.simulate(net, time=100, samples=50)).get_ylabel()
    'count [molecules]'
    """
    array = in_time_order(variable_of(ds, variable, ("mutual_information", "counts"), "time"))
    parts = {"summary": array}
    if "sample" in array.dims:
        parts = {"summary": summarize(array), "some": array.isel(sample=slice(paths))}
    data = compute(xr.Dataset(parts), progress=False)
    if finite := _in_place_of(ds, array.name, data["summary"]):
        return plot_paths(ds, finite, ax=ax, paths=paths, label=label)
    ax = labelled_axes(ax, array["time"], array)
    for name, where, colour in curves_of(ax, data["summary"], ("time", "statistic"), label):
        mean = data["summary"].isel(where)
        if "some" in data and paths:
            some = data["some"].isel(where).transpose("time", "sample")
            ax.plot(some["time"], some, color=colour, linewidth=0.6, alpha=0.55)
        if "statistic" in mean.dims:
            mean, std = (mean.sel(statistic=key) for key in ("mean", "std"))
            ax.fill_between(
                mean["time"], mean - std, mean + std, color=colour, alpha=0.2, linewidth=0
            )
        ax.plot(mean["time"], mean, color=colour, linewidth=2, label=name)
    return with_legend(ax)


def plot_sweep(
    ds: xr.Dataset,
    variable: str = "mutual_information_rate",
    *,
    x: str | None = None,
    theory: xr.Dataset | Sequence[xr.Dataset] | Mapping[str, xr.Dataset] = (),
    ax: "Axes | None" = None,
    errors: float = 2.0,
    label: str = "",
) -> "Axes":
    """Plot a variable along a sweep, with error bars and any theories.

    A result without samples is drawn as a line. Points of `information_rate` that have not
    converged are hollow.

    Parameters
    ----------
    ds : xarray.Dataset
        A result over a sweep.
    variable : str
        The variable to draw.
    x : str, optional
        The coordinate on the horizontal axis, if more than one is swept.
    theory : xarray.Dataset, or a list or mapping of them
        Results of `analytical_rate` or `gaussian_rate` to add as lines. A mapping names them.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default there is a new figure.
    errors : float
        The half-length of each bar, in standard errors.
    label : str
        The text that begins each curve's entry in the legend.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> rates = pm.analytical_rate(net, "A", "C", parameters={"k5": [0.3, 1, 3]})
    >>> pm.plot_sweep(rates).get_xlabel()
    'k5 [model units]'
    """
    array = variable_of(ds, variable, (), None)
    parts = {variable: summarize(array) if "sample" in array.dims else array}
    data = compute(xr.Dataset(parts | {"converged": ds.get("converged", True)}), progress=False)
    array, converged = data[variable], data["converged"].astype(bool)
    if finite := _in_place_of(ds, variable, array):
        return plot_sweep(ds, finite, x=x, theory=theory, ax=ax, errors=errors, label=label)
    along = _swept(array, x)
    listed = [theory] if isinstance(theory, xr.Dataset) else theory
    named = listed if isinstance(listed, Mapping) else {_theory_name(x): x for x in listed}
    ax, dim = labelled_axes(ax, along, array), along.dims[0]
    curves = list(curves_of(ax, array, (dim, "statistic"), label))
    for name, where, colour in curves:
        curve = array.isel(where)
        if "statistic" in curve.dims:
            mean, sem = (curve.sel(statistic=key) for key in ("mean", "sem"))
            name = name or ("Monte Carlo" if named else "")
            ax.errorbar(
                along, mean, errors * sem, fmt="o", ms=4, capsize=2, color=colour, label=name
            )
            doubted = ~converged.isel(where, missing_dims="ignore").broadcast_like(mean).values
            if doubted.any():
                ax.plot(along[doubted], mean[doubted], "o", color=colour, **_HOLLOW)
        else:
            ax.plot(*_in_order(along, curve), color=colour, label=name)
    if not converged.all() and _DOUBTED not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], "o", color="0.3", label=_DOUBTED, **_HOLLOW)
    for (name, each), style in zip(named.items(), cycle(("-", "--", ":", "-."))):
        values = variable_of(each, variable, (), None)
        for _, where, colour in curves:
            line = values.sel({d: array[d][i] for d, i in where.items() if d in values.dims})
            points = _in_order(_swept(line, str(along.name)), line)
            ax.plot(*points, style, color=colour, linewidth=1.2)
        if name not in ax.get_legend_handles_labels()[1]:
            ax.plot([], [], style, color="0.3", linewidth=1.2, label=plain(name))
    return with_legend(ax)


def plot_filter(
    ds: xr.Dataset,
    species: str,
    *,
    sample: int | None = None,
    ax: "Axes | None" = None,
    label: str = "filter",
) -> "Axes":
    """Plot a filter's mean and standard deviation on one path, with the truth if it is known.

    Parameters
    ----------
    ds : xarray.Dataset
        A result of `filter_paths` or `filter_record`, at one point of any sweep.
    species : str
        The species or random parameter to draw.
    sample : int or str, optional
        The sample's label. By default it is the first.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default there is a new figure.
    label : str
        The text that begins each curve's entry in the legend.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> pm.plot_filter(pm.filter_paths(net, "C", time=50), "B").get_ylabel()
    'B [molecules]'
    """
    known = variable_of(ds, "conditional_mean", (), "time")["species"].values.ravel().tolist()
    species, shown = _labelled(ds, species, known), species
    ds = in_time_order(ds.sel(species=species) if "species" in ds.dims else ds)
    if "sample" in ds.dims:
        ds = ds.isel(sample=0) if sample is None else ds.sel(sample=sample)
    elif sample is not None and ds.coords.get("sample") != sample:
        raise ValueError(f"This Dataset does not hold sample {sample}; pass the whole result.")
    ds = compute(
        ds[["counts", "conditional_mean", "conditional_variance"]].squeeze(), progress=False
    )
    if ds["counts"].dims != ("time",):
        raise ValueError(f"Select one point of the sweep first; this has {ds['counts'].dims}.")
    counted = positive = True
    if "network" in ds.attrs and species not in (net := network_of(ds)).species:
        counted, positive = False, is_distribution(net.random.get(species, 0.0), POSITIVE)
    units, truth = ("molecules", "true count") if counted else ("1", "true value")
    ax = labelled_axes(ax, ds["time"], ds["counts"].assign_attrs(long_name=shown, units=units))
    if truth not in ax.get_legend_handles_labels()[1] and ds["counts"].notnull().any():
        ax.step(ds["time"], ds["counts"], where="post", color="0.25", linewidth=0.9, label=truth)
    mean, std = ds["conditional_mean"], ds["conditional_variance"] ** 0.5
    for name, _, colour in curves_of(ax, mean, ("time",), label):
        low = np.maximum(mean - std, 0 if positive else -np.inf)
        high = np.minimum(mean + std, _largest_count(ds, species))
        ax.fill_between(ds["time"], low, high, color=colour, alpha=0.2, linewidth=0)
        ax.plot(ds["time"], mean, color=colour, label=name)
    return with_legend(ax)


def plot_fixed_points(
    ds: xr.Dataset, species: str, *, x: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot a bifurcation diagram, in which unstable points are hollow.

    Parameters
    ----------
    ds : xarray.Dataset
        A result of `fixed_points` over a sweep.
    species : str
        The species whose counts are drawn.
    x : str, optional
        The coordinate on the horizontal axis, if more than one is swept.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default there is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> points = pm.fixed_points(pm.example("switch"), parameters={"mu": [0.1, 1, 8]})
    >>> pm.plot_fixed_points(points, "C").get_ylabel()
    'C at fixed points [molecules]'
    """
    stable, known = variable_of(ds, "stable", (), "fixed_point"), ds["species"].values.tolist()
    counts = ds["counts"].sel(species=_labelled(ds, species, known))
    counts = counts.assign_attrs(long_name=f"{species} at fixed points")
    along = _swept(counts, x)
    ax = labelled_axes(ax, along, counts)
    for name, chosen, colour in (("stable", stable, COLOURS[0]), ("unstable", ~stable, COLOURS[1])):
        points = [each.values.ravel() for each in xr.broadcast(along, counts.where(chosen))]
        face = colour if name == "stable" else "none"
        ax.plot(*points, "o", ms=3, mew=0.7, color=colour, markerfacecolor=face, label=name)
    return with_legend(ax)


def _largest_count(ds: xr.Dataset, species: str) -> float:
    """A bound on a count that holds whatever the result's sweep, draws and events, or infinity."""
    if "network" not in ds.attrs:
        return np.inf
    net = network_of(ds)
    bound = upper_bounds(ReactionSystem.of(net)).get(species) if species in net.moving else None
    if bound is None or net.events or net.drives:
        return np.inf
    bound = substitute(bound, {initial(name): name for name in net.moving})
    swept = (own_name(net, name) for name in json.loads(ds.attrs.get("parameters", "{}")))
    formulas, varied = dict(net.values), {*net.random, *swept}
    pending = list(names(bound))
    while pending:
        if (name := pending.pop()) in varied or name not in formulas:
            return np.inf
        pending += names(formulas[name])
    return float(np.max(evaluate(bound, resolve(net))))


def _labelled(ds: xr.Dataset, species: str, known: list[str]) -> str:
    """The label of a species that may be named by an alias."""
    label = json.loads(ds.attrs.get("aliases", "{}")).get(species, species)
    if label not in known:
        raise ValueError(f"Unknown species {species!r}. {suggestion(species, known)}")
    return label


def _in_place_of(ds: xr.Dataset, name: Hashable, values: xr.DataArray) -> str | None:
    """The transfer entropies, if a mutual information is infinite."""
    other = str(name).replace("mutual_information", "transfer_entropy")
    return other if other != name and other in ds and np.isposinf(values).any() else None


def _in_order(x: xr.DataArray, y: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The points of a line from left to right. Names keep the order that they have."""
    order = np.arange(len(x)) if x.dtype.kind in "OSU" else np.argsort(x.values, kind="stable")
    return x.values[order], y.values[order]


def _theory_name(ds: xr.Dataset) -> str:
    name = str(ds.attrs.get("function", "theory")).partition("_")[0]
    return "Gaussian" if name == "gaussian" else name


def _swept(array: xr.DataArray, x: str | None) -> xr.DataArray:
    candidates = [x] if x else [dim for dim in array.dims if dim not in reserved_names()]
    if len(candidates) > 1:
        # Dimensions of names, as from joining results by method, make curves rather than an axis.
        candidates = [dim for dim in candidates if np.issubdtype(array[dim].dtype, np.number)]
    if len(candidates) != 1 or candidates[0] not in {*array.coords, *array.dims}:
        known = [str(name) for name, labels in array.coords.items() if labels.ndim == 1]
        raise ValueError(f"Name one swept coordinate with x=...; there are {known}.")
    along = array[candidates[0]]
    return (
        along.copy(data=list(map(plain, along.values)))
        if along.dtype.kind in "OU" and isinstance(along.values.flat[0], str)
        else along
    )
