"""Plots along a sweep."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..api.labels import reserved_names
from ..api.statistics import summarize
from ..api.units import in_unit, information_unit
from ..execution.computing import compute
from .common import (
    COLOURS,
    axis_label,
    curves_of,
    in_place_of,
    labelled_axes,
    own_label,
    plain,
    variable_of,
    with_legend,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DOUBTED = "not converged"
_HOLLOW: dict[str, Any] = {"markersize": 7, "markerfacecolor": "white", "zorder": 3}


def plot_sweep(
    ds: xr.Dataset,
    variable: str = "mutual_information_rate",
    *,
    x: str | None = None,
    y: str | None = None,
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
    y : str, optional
        A second swept coordinate. The variable is then drawn as a heat map, with a cross on each
        point that has not converged.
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
    array = data[variable]
    converged = data["converged"].astype(bool)
    if finite := in_place_of(ds, variable, array):
        return plot_sweep(ds, finite, x=x, y=y, theory=theory, ax=ax, errors=errors, label=label)
    if y is not None:
        if theory:
            raise ValueError("A heat map takes no theory; draw that on axes of its own.")
        return _heat_map(array, converged, x, y, ax)
    along = _swept(array, x)
    listed = [theory] if isinstance(theory, xr.Dataset) else theory
    named = listed if isinstance(listed, Mapping) else {_theory_name(x): x for x in listed}
    ax = labelled_axes(ax, along, array)
    dim = along.dims[0]
    curves = list(curves_of(ax, array, (dim, "statistic"), label))
    for name, where, colour in curves:
        curve = array.isel(where)
        if "statistic" in curve.dims:
            mean = curve.sel(statistic="mean")
            sem = curve.sel(statistic="sem")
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
        values = in_unit(variable_of(each, variable, (), None), information_unit(array))
        for _, where, colour in curves:
            line = values.sel({d: array[d][i] for d, i in where.items() if d in values.dims})
            points = _in_order(_swept(line, str(along.name)), line)
            ax.plot(*points, style, color=colour, linewidth=1.2)
        if name not in ax.get_legend_handles_labels()[1]:
            ax.plot([], [], style, color="0.3", linewidth=1.2, label=plain(name))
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
    stable = variable_of(ds, "stable", (), "fixed_point")
    known = ds["species"].values.tolist()
    counts = ds["counts"].sel(species=own_label(ds, species, known))
    counts = counts.assign_attrs(long_name=f"{species} at fixed points")
    along = _swept(counts, x)
    ax = labelled_axes(ax, along, counts)
    for name, chosen, colour in (("stable", stable, COLOURS[0]), ("unstable", ~stable, COLOURS[1])):
        points = [each.values.ravel() for each in xr.broadcast(along, counts.where(chosen))]
        face = colour if name == "stable" else "none"
        ax.plot(*points, "o", ms=3, mew=0.7, color=colour, markerfacecolor=face, label=name)
    return with_legend(ax)


def _heat_map(
    array: xr.DataArray, converged: xr.DataArray, x: str | None, y: str, ax: "Axes | None"
) -> "Axes":
    array = array.sel(statistic="mean", drop=True) if "statistic" in array.dims else array
    up = _swept(array, y)
    along = _swept(array.isel({up.dims[0]: 0}, drop=True), x)
    dims = up.dims[0], along.dims[0]
    array = array.squeeze([dim for dim in array.dims if dim not in dims and array.sizes[dim] == 1])
    if others := [dim for dim in array.dims if dim not in dims]:
        raise ValueError(f"A heat map has two dimensions; select one value of {others} first.")
    ax = labelled_axes(ax, along, up)
    rows, row_edges = _bins(up, ax.set_yscale)
    columns, column_edges = _bins(along, ax.set_xscale)
    values = array.transpose(*dims).values[np.ix_(rows, columns)]
    mesh = ax.pcolormesh(column_edges, row_edges, np.ma.masked_invalid(values))
    ax.figure.colorbar(mesh, ax=ax, label=axis_label(array))
    doubted = np.nonzero(~converged.squeeze().broadcast_like(array).transpose(*dims).values)
    if len(doubted[0]):
        points = along.values[doubted[1]], up.values[doubted[0]]
        ax.plot(*points, "X", color="white", markeredgecolor="black", label=_DOUBTED)
        ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1))
    return ax


def _bins(
    labels: xr.DataArray, set_scale: Callable[[str], object]
) -> tuple[np.ndarray, np.ndarray]:
    """The order of an axis's values and the edges between them, on the scale that is more even."""
    if labels.dtype.kind not in "iuf" or len(np.unique(labels)) < max(len(labels), 2):
        raise ValueError(f"A heat map needs two or more different numbers along {labels.name}.")
    order = np.argsort(labels.values)
    values = labels.values[order].astype(float)

    def unevenness(points: np.ndarray) -> float:
        return float(np.diff(points).max() / np.diff(points).min())

    if logarithmic := values[0] > 0 and unevenness(np.log(values)) < unevenness(values):
        values = np.log(values)
        set_scale("log")
    padded = np.pad(values, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return order, np.exp(edges) if logarithmic else edges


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
