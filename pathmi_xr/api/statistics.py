"""Array operations on results: rates from time courses, and statistics over samples."""

from functools import cache
from typing import TypeVar

import numpy as np
import xarray as xr

from ..checks import between
from ..errors import PathmiWarning, warn_at_call
from .labels import STATISTICS, coordinate, describe
from .units import information_unit

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)

#: An output this share before the burn-in's end is that end, but for rounding (empirical).
_ROUNDING = 1e-12


def stationary_rate(paths: xr.Dataset, burn_in: float | None = None) -> xr.Dataset:
    """Turn each sample's information over time into a rate.

    Take rates first and statistics second, as in the example.

    Parameters
    ----------
    paths : xarray.Dataset
        A result of `path_information`, or of one of the theories in time.
    burn_in : float, optional
        The rate is taken from the first output time at or after this, by default a quarter of the
        horizon. With 0 it is (I(T) - I(0))/T.

    Returns
    -------
    xarray.Dataset
        `mutual_information_rate`, `transfer_entropy_rate` and `rate_drift`, which is the rate in
        the window's second half minus that in its first. If its mean is several standard errors
        from zero, the rate is not yet stationary.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> paths = pm.path_information(net, "A", "C", time=200, samples=1000)
    >>> rates = pm.compute(pm.summarize(pm.stationary_rate(paths)), progress=False)
    >>> round(rates.mutual_information_rate.sel(statistic="mean").item(), 2)
    0.02
    """
    if (
        not isinstance(paths, xr.Dataset)
        or "mutual_information" not in paths
        or "time" not in paths.dims
    ):
        raise ValueError(
            "stationary_rate needs mutual_information over time, as path_information returns it."
        )
    if "statistic" in paths.dims:
        raise ValueError(
            "The spread of a rate cannot be had from a summary; "
            "write summarize(stationary_rate(paths)), in that order."
        )
    paths = in_time_order(paths)
    times = paths["time"].values
    burn_in = between("burn_in", times[-1] / 4 if burn_in is None else burn_in, 0, np.inf)
    start = 0.0 if burn_in == 0 else times[times >= burn_in * (1 - _ROUNDING)].min(initial=np.inf)
    if not start < times[-1]:
        raise ValueError(
            f"burn_in={burn_in:g} leaves no window before the last output time, {times[-1]:g}; "
            "lower it (0 always works), or add output times."
        )

    @cache
    def at(name: str, time: float) -> xr.DataArray:
        return paths[name].sel(time=time, drop=True)

    def slope(name: str, begin: float, end: float) -> xr.DataArray:
        before: xr.DataArray | float = 0.0
        if begin in times:
            before = at(name, begin)
        elif name == "mutual_information":
            before = paths.get("initial_information", 0.0)
        after = at(name, end)
        return (after - xr.where(after == np.inf, 0.0, before)) / (end - begin)

    def finite_slope(begin: float, end: float) -> xr.DataArray:
        """Where the mutual information is infinite, that of the two directions' sum."""
        mutual = slope("mutual_information", begin, end)
        both: xr.DataArray | float = np.nan
        if "transfer_entropy" in paths and "direction" in paths.dims:
            # A dask reduction would take far longer to plan than these additions.
            each = slope("transfer_entropy", begin, end)
            both = sum(each.isel(direction=i, drop=True) for i in range(each.sizes["direction"]))
        return mutual.where(mutual != np.inf, both)

    rates = {
        f"{name}_rate": slope(name, start, times[-1])
        for name in ("mutual_information", "transfer_entropy", "simultaneous_information")
        if name in paths
    }
    inside = times[(times > start) & (times < times[-1])]
    rates["rate_drift"] = rates["mutual_information_rate"] * np.nan
    if len(inside):
        middle = inside[np.argmin(abs(inside - (start + times[-1]) / 2))]
        halves = [finite_slope(*x) for x in ((start, middle), (middle, times[-1]))]
        rates["rate_drift"] = halves[1] - halves[0]
    rest = paths.drop_dims("time")
    units = {"units": f"{information_unit(paths['mutual_information']) or 'nat'} / time unit"}
    labelled = {
        name: rate.drop_attrs(deep=False).assign_attrs(
            describe(name, "given" in paths.attrs) | units
        )
        for name, rate in rates.items()
    }
    attrs = paths.attrs | {"burn_in": burn_in, "window_start": float(start)}
    return rest.assign(labelled)[[*labelled, *rest.data_vars]].assign_attrs(attrs)


def in_time_order(ds: _Labelled) -> _Labelled:
    """A result with each time once and in order, however its times were selected or joined."""
    if "time" not in ds.coords:
        raise ValueError("'time' has lost its labels; restore them with assign_coords.")
    order = np.unique(ds["time"].values, return_index=True)[1]
    return ds if np.array_equal(order, np.arange(ds.sizes["time"])) else ds.isel(time=order)


def summarize(ds: _Labelled) -> _Labelled:
    """Compute the mean, the standard deviation and the standard error over samples.

    Dropping failed samples would bias the mean, so a point's statistics are NaN from its first
    failure on. An infinite mean has NaN for its spread.

    Parameters
    ----------
    ds : xarray.Dataset or xarray.DataArray
        A result with a `sample` dimension.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        The result with `statistic` ("mean", "std", "sem") in place of `sample`. It is lazy if `ds`
        is. A Dataset's `status` becomes `failed`, the number of failed samples.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> pm.summarize(pm.simulate(net, time=10)).counts.dims
    ('species', 'statistic', 'time')
    """
    if not isinstance(ds, xr.Dataset | xr.DataArray) or "sample" not in ds.dims:
        raise ValueError(
            "summarize needs a result with a 'sample' dimension. "
            "That of information_rate is a summary already."
        )
    if "sample" in ds.indexes and not (labels := ds.indexes["sample"]).is_unique:
        message = (
            f"Sample {labels[labels.duplicated()][0]} occurs more than once. With one seed it is "
            "the same path each time, and counting it twice makes sem too small. Use "
            'drop_duplicates("sample"), or extend a run with samples=range(...). If the seeds '
            "differ, number the samples anew."
        )
        warn_at_call(PathmiWarning(message))
    if isinstance(ds, xr.DataArray):
        return _statistics(ds)
    variables = {}
    for name, array in ds.data_vars.items():
        if name == "status" and "sample" in array.dims:
            failed = (array != 0).sum("sample").drop_attrs(deep=False)
            variables["failed"] = failed.assign_attrs(describe("failed"))
        else:
            variables[str(name)] = _statistics(array) if "sample" in array.dims else array
    return xr.Dataset(variables, attrs=ds.attrs)


def _statistics(array: xr.DataArray) -> xr.DataArray:
    count = array.sizes["sample"]
    mean = array.mean("sample", skipna=False)
    finite = array.where(abs(array) != np.inf) if array.dtype.kind == "f" else array
    std = finite.std("sample", skipna=False, ddof=1) if count > 1 else mean * np.nan
    stacked = xr.Variable.concat(
        [x.variable for x in (mean, std, std / np.sqrt(count))], "statistic"
    )
    stacked = stacked.transpose(*("statistic" if dim == "sample" else dim for dim in array.dims))
    coords = {**mean.coords, "statistic": coordinate("statistic", STATISTICS)}
    return xr.DataArray(stacked, coords, name=array.name, attrs=array.attrs)
