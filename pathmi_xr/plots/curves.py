"""Plots along time.

Dimensions that a plot does not run along, such as `direction` or `species`, become separate
curves; select from the Dataset first to draw fewer.
"""

from typing import TYPE_CHECKING

import xarray as xr

from ..api.statistics import in_time_order, summarize
from ..execution.computing import compute
from .common import curves_of, in_place_of, labelled_axes, variable_of, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    if finite := in_place_of(ds, array.name, data["summary"]):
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
