"""Information in bits."""

import math
import re
from typing import TypeVar

import xarray as xr

_Result = TypeVar("_Result", xr.Dataset, xr.DataArray)
#: What a value in each unit of information is multiplied by, to give nats.
_NATS = {"nat": 1.0, "bit": math.log(2)}
_UNIT = re.compile(r"(nat|bit)(?= /|$)")


def information_unit(array: xr.DataArray) -> str | None:
    """Whether it is an amount or a rate in "nat" or in "bit", or neither."""
    match = _UNIT.match(str(array.attrs.get("units", "")))
    return match[1] if match else None


def in_unit(array: xr.DataArray, unit: str | None) -> xr.DataArray:
    """An amount or a rate of information in some unit. Anything else is left alone."""
    present_unit = information_unit(array)
    if not present_unit or not unit or present_unit == unit:
        return array
    attrs = array.attrs | {"units": array.attrs["units"].replace(present_unit, unit, 1)}
    return array.copy(data=array.data * (_NATS[present_unit] / _NATS[unit])).assign_attrs(attrs)


def in_bits(ds: _Result) -> _Result:
    """Convert every amount and rate of information from nats to bits, with its errors and spreads.

    Log-likelihoods and everything else are left alone, and so is what is in bits already. A lazy
    result stays lazy.

    Parameters
    ----------
    ds : xarray.Dataset or xarray.DataArray
        A result of this package, or one of its variables.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        The same result, whose `units` now say "bit".

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> rates = pm.analytical_rate(pm.example("feedforward"), "A", "C")
    >>> pm.in_bits(rates).mutual_information_rate.units
    'bit / time unit'
    """
    if isinstance(ds, xr.Dataset):
        return ds.assign({name: in_unit(x, "bit") for name, x in ds.data_vars.items()})
    if not isinstance(ds, xr.DataArray):
        raise ValueError(f"in_bits takes a Dataset or a DataArray, not {type(ds).__name__}.")
    if "units" not in ds.attrs:
        raise ValueError("This array has lost its units. Convert the result before any arithmetic.")
    return in_unit(ds, "bit")
