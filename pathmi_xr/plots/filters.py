"""Plots of what a filter says of one cell."""

import json
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..api.replay import joined_along, network_of
from ..api.statistics import in_time_order
from ..execution.computing import compute
from ..model.distributions import POSITIVE, is_distribution
from ..model.expression import evaluate, names_through, substitute
from ..model.network import Network
from ..model.values import own_name, resolve
from ..system.conservation import initial, upper_bounds
from ..system.reaction_system import ReactionSystem
from .common import curves_of, labelled_axes, own_label, variable_of, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_OF_COUNTS = (
    "counts",
    "conditional_mean",
    "conditional_variance",
    "smoothed_mean",
    "smoothed_variance",
)
_OF_FRAMES = "measurements", "frame_time", "predicted_mean", "predicted_variance"


def plot_filter(
    ds: xr.Dataset,
    species: str,
    *,
    sample: int | None = None,
    ax: "Axes | None" = None,
    label: str = "filter",
) -> "Axes":
    """Plot a filter's mean and standard deviation on one path, with the truth if it is known.

    Any smoother is drawn beside it. A measurement is drawn as its data, with what the filter
    predicted from the earlier frames.

    Parameters
    ----------
    ds : xarray.Dataset
        A result of `filter_paths` or `filter_record`, at one point of any sweep.
    species : str
        The species, signal, random parameter or measurement to draw.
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
    measured = ds["measurement"].values.ravel().tolist() if "measurement" in ds.coords else []
    shown = species
    species = own_label(ds, species, known + measured)
    dim, names = ("measurement", _OF_FRAMES) if species in measured else ("species", _OF_COUNTS)
    ds = ds[[name for name in names if name in ds]]
    ds = in_time_order(ds.sel({dim: species}) if dim in ds.dims else ds)
    if "sample" in ds.dims:
        ds = ds.isel(sample=0) if sample is None else ds.sel(sample=sample)
    elif sample is not None and ds.coords.get("sample") != sample:
        raise ValueError(f"This Dataset does not hold sample {sample}; pass the whole result.")
    ds = compute(
        ds.squeeze([x for x, n in ds.sizes.items() if n == 1 and x != "time"]), progress=False
    )
    if ds[names[0]].dims != ("time",):
        raise ValueError(f"Select one point of the sweep first; this has {ds[names[0]].dims}.")
    if species in measured:
        ax = labelled_axes(ax, ds["time"], ds["measurements"].assign_attrs(long_name=shown))
        if "data" not in ax.get_legend_handles_labels()[1]:
            ax.plot(ds["frame_time"], ds["measurements"], ".", color="0.25", ms=4, label="data")
        _band(ax, ds, "predicted", "prediction" if label == "filter" else label, -np.inf, np.inf)
        return with_legend(ax)
    counted = positive = True
    net = network_of(ds) if "network" in ds.attrs and not joined_along(ds) else None
    if net and (species in net.parameters or species in net.signals):
        counted = False
        positive = is_distribution(net.random.get(species, 0.0), POSITIVE)
    units, truth = ("molecules", "true count") if counted else ("1", "true value")
    ax = labelled_axes(ax, ds["time"], ds["counts"].assign_attrs(long_name=shown, units=units))
    if truth not in ax.get_legend_handles_labels()[1] and ds["counts"].notnull().any():
        ax.step(ds["time"], ds["counts"], where="post", color="0.25", linewidth=0.9, label=truth)
    limits = 0 if positive else -np.inf, _largest_count(net, ds, species) if net else np.inf
    _band(ax, ds, "conditional", label, *limits)
    if "smoothed_mean" in ds:
        _band(
            ax, ds, "smoothed", "smoother" if label == "filter" else f"{label}, smoothed", *limits
        )
    return with_legend(ax)


def _band(ax: "Axes", ds: xr.Dataset, kind: str, label: str, least: float, most: float) -> None:
    mean = ds[f"{kind}_mean"]
    std = ds[f"{kind}_variance"] ** 0.5
    for name, _, colour in curves_of(ax, mean, ("time",), label):
        low = np.maximum(mean - std, least)
        high = np.minimum(mean + std, most)
        ax.fill_between(ds["time"], low, high, color=colour, alpha=0.2, linewidth=0)
        ax.plot(ds["time"], mean, color=colour, label=name)


def _largest_count(net: Network, ds: xr.Dataset, species: str) -> float:
    """A bound on a count that holds whatever the result's sweep, draws and events, or infinity."""
    bound = upper_bounds(ReactionSystem.of(net)).get(species) if species in net.moving else None
    if bound is None or net.events or net.drives:
        return np.inf
    bound = substitute(bound, {initial(name): name for name in net.moving})
    swept = (own_name(net, name) for name in json.loads(ds.attrs.get("parameters", "{}")))
    formulas = dict(net.values)
    fixed = names_through(bound, formulas) <= formulas.keys() - {*net.random, *swept}
    return float(np.max(evaluate(bound, resolve(net)))) if fixed else np.inf
