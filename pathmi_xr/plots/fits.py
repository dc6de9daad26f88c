"""Plots of a fit: its profiles, and whether the model describes the data."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..inference.fit.optimize.profiles import ROOT
from .common import COLOURS, curves_of, plain, variable_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The panels in a row.
_COLUMNS = 4
#: The longest lag.
_LAGS = 20
#: The largest error that has a bin of its own.
_FARTHEST = 5


def plot_fit(fit: xr.Dataset, *, ax: "Sequence[Axes] | None" = None) -> np.ndarray:
    r"""Plot each parameter's profile, the prediction errors and their autocorrelation.

    A 95% interval ends where a profile crosses the dotted line. If the model describes the data,
    the errors follow the dotted normal curve, and their autocorrelation mostly stays within the
    grey band.

    Parameters
    ----------
    fit : xarray.Dataset
        A result of `fit_record`, at one point of any sweep.
    ax : sequence of matplotlib.axes.Axes, optional
        One for each parameter and two more. By default there is a new figure.

    Returns
    -------
    numpy.ndarray
        The axes that were drawn on.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("-> X; k \n k = 1 \n every 1: N = X")
    >>> record = {"time": [1, 2], "N": [3, 8]}
    >>> len(pm.plot_fit(pm.fit_record(net, record, over={"k": (0.1, 20)}, progress=False)))
    3
    """
    dims = variable_of(fit, "estimate", (), "parameter").dims
    if dims != ("parameter",):
        raise ValueError(f"Select one point of the sweep first; this has {dims}.")
    count = fit.sizes["parameter"] + 2
    axes = _panels(count) if ax is None else np.ravel(ax)  # type: ignore[arg-type]
    if len(axes) != count:
        raise ValueError(f"ax must hold {count} axes: one for each parameter, and two more.")
    for i, panel in enumerate(axes[:-2]):
        _profile(panel, fit.isel(parameter=i))
    _errors(axes[-2], axes[-1], fit["prediction_error"])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def _panels(count: int) -> np.ndarray:
    from matplotlib import pyplot

    rows = -(-count // _COLUMNS)
    columns = -(-count // rows)
    figure = pyplot.figure(figsize=(3 * columns, 2.8 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)])


def _profile(ax: "Axes", profile: xr.Dataset) -> None:
    name = profile["parameter"].item()
    values = profile["profile_value"].values
    ax.plot(values, profile["profile_log_likelihood"] - profile["log_likelihood"], color=COLOURS[0])
    ax.axhline(-(ROOT**2) / 2, color="0.4", linestyle=":")
    ax.axvspan(
        profile["lower"].item(), profile["upper"].item(), color=COLOURS[0], alpha=0.12, linewidth=0
    )
    wide = json.loads(profile.attrs["over"])[name][0] > 0 and values.max() > 10 * values.min()
    doubt = "" if profile["identified"] else ", not identified"
    title = f"{plain(name)} = {profile['estimate'].item():.3g}{doubt}"
    ax.set(xlabel=plain(name), ylabel="profile log-likelihood", xscale="log" if wide else "linear")
    ax.set(title=title, ylim=(-(ROOT**2), 0.2))


def _errors(histogram: "Axes", lags: "Axes", errors: xr.DataArray) -> None:
    edges = np.linspace(-_FARTHEST, _FARTHEST, 41)
    steps = np.arange(1, min(_LAGS + 1, errors.sizes["frame"]))
    for name, where, colour in curves_of(lags, errors, ("sample", "frame"), ""):
        by_cell = errors.isel(where).transpose("sample", "frame").values
        values = by_cell[~np.isnan(by_cell)]
        if not len(values):
            continue
        label = f"{name}: {values.mean():.2f} ± {values.std():.2f}"
        shown = values.clip(edges[0], edges[-1])
        histogram.hist(shown, [*edges], density=True, histtype="step", color=colour, label=label)
        products = [
            (by_cell[:, lag:] - values.mean()) * (by_cell[:, :-lag] - values.mean())
            for lag in steps
        ]
        pairs = np.maximum([np.isfinite(x).sum() for x in products], 1)
        correlations = np.array([*map(np.nansum, products)]) / pairs / (values.var() or 1)
        lags.plot(steps, correlations, "o-", ms=3, color=colour)
        lags.fill_between(steps, -ROOT / pairs**0.5, ROOT / pairs**0.5, color="0.88", zorder=0)
    histogram.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), ":", color="0.4")
    histogram.set(xlabel="prediction error", ylabel="density")
    histogram.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    lags.set(xlabel="lag in frames", ylabel="autocorrelation of the errors")
