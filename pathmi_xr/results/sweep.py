"""From the `parameters` argument to a grid of points."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ..model.network import Network
from ..model.values import Values, as_numbers, require_network, resolve, settable
from .labels import RESERVED

Parameters: TypeAlias = Mapping[str, Any] | xr.Dataset | None


@dataclass(frozen=True)
class Sweep:
    """`given` holds the arguments. `values` holds every value at every point, flattened."""

    given: dict[str, xr.DataArray]
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[Any, xr.Variable]
    values: Values

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def grid(self) -> np.ndarray:
        """The given values, with one last axis over their names."""
        columns = np.array([self.values[name] for name in self.given]).reshape(-1, self.size)
        return columns.T.reshape(*self.shape, len(self.given))

    def describe(self, points: np.ndarray) -> str:
        """Where some points lie, to follow the subject of a message."""
        if not self.dims:
            return ""
        swept = [name for name, array in self.given.items() if array.ndim]
        first = ", ".join(f"{name} = {self.values[name][points[0]]:.6g}" for name in swept)
        return f" at {len(points)} of {self.size} points (the first is {first})"

    def to_json(self) -> str:
        """The arguments, in the form that `from_json` reads."""
        entries = {
            name: array.drop_attrs().to_dict() if array.ndim else float(array)
            for name, array in self.given.items()
        }
        return json.dumps(entries, default=str, ensure_ascii=False)


def from_json(text: str) -> dict[str, Any]:
    """A `parameters` argument from its record in a result."""
    entries = json.loads(text).items()
    return {name: xr.DataArray.from_dict(x) if isinstance(x, dict) else x for name, x in entries}


def make_sweep(net: Network, parameters: Parameters) -> Sweep:
    """Check and broadcast the `parameters` argument."""
    require_network(net)
    if isinstance(parameters, xr.Dataset):
        known = dict(net.values)
        parameters = {
            str(n): parameters[n]
            for n in parameters.variables
            if n in known or n in parameters.data_vars
        }
    if parameters is not None and not isinstance(parameters, Mapping):
        raise ValueError('parameters must be a Dataset or a mapping, as in {"k1": [1, 2]}.')
    given = {}
    for key, value in (parameters or {}).items():
        name = settable(net, key)
        given[name] = _as_array(name, value)
    try:
        arrays = xr.broadcast(*xr.align(*given.values(), join="exact"))
        coords = xr.merge([x.coords.to_dataset() for x in arrays], compat="equals", join="exact")
    except ValueError as error:
        raise ValueError(
            f"Parameters that share a dimension must agree on its length and labels: {error}"
        ) from None
    dims, shape = (arrays[0].dims, arrays[0].shape) if arrays else ((), ())
    labels = dict(coords.variables)
    for name, array in given.items():
        if array.ndim:
            _check_own_label(name, array, labels, dims)
            units = "molecules" if name in net.species else "model units"
            attrs = {"long_name": name, "units": units} | array.attrs
            labels[name] = xr.Variable(array.dims, array.values, attrs)
    for key, label in labels.items():
        labels[key] = label.copy()
        labels[key].attrs = {"long_name": str(key), "units": "1"} | label.attrs
    for name in RESERVED.intersection([*dims, *labels]):
        raise ValueError(
            f"{name!r} clashes with a dimension or variable of the results, so it cannot label a "
            "sweep; rename it."
        )
    flat = {name: x.transpose(*dims).values.ravel() for name, x in zip(given, arrays, strict=True)}
    return Sweep(given, tuple(map(str, dims)), shape, labels, resolve(net, flat))


def _as_array(name: str, value: Any) -> xr.DataArray:
    numbers = as_numbers(name, value)
    if not numbers.size:
        raise ValueError(f"{name} has no values; give at least one.")
    if isinstance(value, xr.DataArray):
        return value.copy(data=numbers).rename(None)
    if numbers.ndim > 1:
        raise ValueError(f"{name} has {numbers.ndim} dimensions; name them, with a DataArray.")
    return xr.DataArray(numbers, dims=[name] * numbers.ndim)


def _check_own_label(
    name: str, array: xr.DataArray, labels: Mapping[Any, xr.Variable], dims: Any
) -> None:
    other = labels.get(name)
    differs = other is not None and not np.array_equal(other.values, array.values)
    if differs or (name in dims and array.dims != (name,)):
        raise ValueError(
            f"{name} is also a dimension or coordinate of the sweep, with other values; "
            "rename that dimension or coordinate."
        )
