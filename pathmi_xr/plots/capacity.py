"""The plot of a channel capacity."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..execution.computing import compute
from .common import curves_of, labelled_axes, variable_of, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_capacity(
    ds: xr.Dataset, *, ax: "Axes | None" = None, errors: float = 2.0, label: str = ""
) -> "Axes":
    r"""Plot the capacity against time, or the best probabilities if there is only one time.

    Against time, a band shows the error, and a dashed line the information with equally likely
    inputs. For the capacity along a sweep, use `plot_sweep(ds.isel(time=-1), "capacity")`.

    Parameters
    ----------
    ds : xarray.Dataset
        A result of `channel_capacity`. Each point of a sweep is a curve.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default there is a new figure.
    errors : float
        The half-width of each band, in standard errors.
    label : str
        The text that begins each curve's entry in the legend.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("-> Y; dose \n dose = 1")
    >>> capacity = pm.channel_capacity(net, "dose", "Y", inputs=[0, 2, 8], time=[0.5, 1, 2])
    >>> pm.plot_capacity(pm.in_bits(capacity)).get_ylabel()
    'channel capacity [bit]'
    """
    variable_of(ds, "capacity", (), "statistic")
    data = compute(ds, progress=False)
    if data.sizes.get("time", 1) == 1:
        return _probabilities(data.squeeze("time") if "time" in data.dims else data, ax, label)
    data = data.sortby("time")
    ax = labelled_axes(ax, data["time"], data["capacity"])
    times = data["time"].values
    first = not ax.has_data()
    for name, where, colour in curves_of(ax, data["capacity"], ("time", "statistic"), label):
        point = data.isel(where)
        mean = point["capacity"].sel(statistic="mean")
        sem = point["capacity"].sel(statistic="sem")
        name = (name or "capacity") + _remark(point)
        ax.fill_between(
            times, mean - errors * sem, mean + errors * sem, color=colour, alpha=0.2, lw=0
        )
        ax.plot(times, mean, color=colour, linewidth=2, label=name)
        ax.plot(times, point["uniform_information"].sel(statistic="mean"), "--", color=colour, lw=1)
    if first:
        ax.plot([], [], "--", color="0.3", linewidth=1, label="equally likely inputs")
    return with_legend(ax)


def _probabilities(data: xr.Dataset, ax: "Axes | None", label: str) -> "Axes":
    chances = data["input_probability"]
    places = np.arange(data.sizes["input"])
    ax = labelled_axes(ax, data["input"], chances)
    for name, where, colour in curves_of(ax, chances, ("input",), label):
        point = data.isel(where)
        mean = point["capacity"].sel(statistic="mean").item()
        sem = point["capacity"].sel(statistic="sem").item()
        text = f"{mean:.3g} ± {sem:.1g} {data['capacity'].attrs.get('units', '')}"
        text += _remark(point)
        text = f"{name}: {text}" if name else text
        ax.plot(places, chances.isel(where), "o:", color=colour, label=text)
    ax.set_xticks(places, [f"{x:g}" for x in data["input"].values])
    ax.set_ylim(0, None)
    return with_legend(ax)


def _remark(point: xr.Dataset) -> str:
    return "" if point["converged"].all() else " (not converged)"
