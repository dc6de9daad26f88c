"""Plots along frequency."""

from typing import TYPE_CHECKING

import xarray as xr

from .common import curves_of, labelled_axes, variable_of, with_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = {"squared_gain": "-", "noise": "--", "gain_to_noise": ":"}


def plot_spectra(
    ds: xr.Dataset, variable: str | None = None, *, ax: "Axes | None" = None, label: str = ""
) -> "Axes":
    """Plot the squared gain, the noise and their ratio against frequency, on logarithmic axes.

    Each point of a sweep has a colour of its own.

    Parameters
    ----------
    ds : xarray.Dataset
        A result of `spectra`.
    variable : str, optional
        One variable to draw in place of those three, such as `coherence`.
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
    >>> pm.plot_spectra(pm.spectra(pm.example("feedforward"), "A", "C")).get_xscale()
    'log'
    """
    styles = {variable: "-"} if variable else _STYLES
    arrays = [variable_of(ds, name, (), "frequency").sortby("frequency") for name in styles]
    first = arrays[0]
    shown = first if variable else first.assign_attrs(long_name="spectrum", units="model units")
    ax = labelled_axes(ax, first["frequency"], shown)
    for name, where, colour in curves_of(ax, first, ("frequency",), label):
        for i, (array, style) in enumerate(zip(arrays, styles.values(), strict=True)):
            ax.plot(
                array["frequency"], array.isel(where), style, color=colour, label="" if i else name
            )
    if not variable:
        for array, style in zip(arrays, styles.values(), strict=True):
            name = str(array.attrs.get("long_name"))
            if name not in ax.get_legend_handles_labels()[1]:
                ax.plot([], [], style, color="0.3", label=name)
    linear = variable in ("coherence", "information_density") or not (first > 0).any()
    ax.set(xscale="log", yscale="linear" if linear else "log")
    return with_legend(ax)
