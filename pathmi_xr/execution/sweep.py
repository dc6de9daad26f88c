"""From the `parameters` argument to a grid of points."""

import difflib
import json
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..checks import first_of
from ..errors import suggestion
from ..model.network import Network
from ..model.values import (
    Values,
    as_numbers,
    canonical,
    check_signs,
    point_values,
    require_network,
    resolve,
    settable,
)
from ..system.inputs import with_signals
from ..system.lowering import with_overrides
from ..system.reaction_system import ReactionSystem
from ..system.validation import with_limits

#: A name at least this like a known one, by difflib's measure, is taken for a slip (empirical).
_ALIKE = 0.8

Parameters: TypeAlias = Mapping[str, ArrayLike] | xr.Dataset | None


@dataclass(frozen=True)
class Sweep:
    """`overrides` holds the arguments, and `values` every value at every point, flattened.

    `model` is the user's network. `net` is the one to compute with, whose laws take their limits
    where these values need it.
    """

    model: Network
    net: ReactionSystem
    overrides: dict[str, xr.DataArray]
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[Hashable, xr.Variable]
    values: Values
    #: The overrides that are no part of `parameters`, and only hold a place for other values.
    placeholders: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def grid(self) -> np.ndarray:
        """The given values, with one last axis over their names."""
        columns = np.array([self.values[name] for name in self.overrides]).reshape(-1, self.size)
        return columns.T.reshape(*self.shape, len(self.overrides))

    def points(self) -> Iterator[dict[str, float]]:
        """All values at each point."""
        return ({name: x[i] for name, x in self.values.items()} for i in range(self.size))

    def some_points(self) -> list[dict[str, float]]:
        """All values at the first, the middle and the last point, for checks at the call."""
        rows = self.grid().reshape(self.size, -1)[sorted({0, self.size // 2, self.size - 1})]
        return [point_values(self.net, dict(zip(self.overrides, row, strict=True))) for row in rows]

    def describe(self, points: np.ndarray) -> str:
        """Where some points lie, to follow the subject of a message."""
        if not self.dims:
            return ""
        swept = [name for name, array in self.overrides.items() if array.ndim]
        first = ", ".join(f"{name} = {self.values[name][points[0]]:.6g}" for name in swept)
        return f" at {len(points)} of {self.size} points (the first is {first})"

    def to_json(self) -> str:
        """The arguments, in the form that `from_json` reads."""
        entries = {
            name: _record(x) if x.ndim else float(x)
            for name, x in self.overrides.items()
            if name not in self.placeholders
        }
        return json.dumps(entries, default=str, ensure_ascii=False)


def _record(array: xr.DataArray) -> dict[str, Any]:
    """`to_dict`, with dates as text and durations as whole numbers, beside their `dtype`."""
    record = array.drop_attrs().to_dict()
    for name, label in array.coords.items():
        if label.values.dtype.kind in "mM":
            values = label.values
            data = values.astype(str if values.dtype.kind == "M" else np.int64).tolist()
            record["coords"][name] |= {"data": data, "dtype": str(values.dtype)}
    return record


def _is_temporal(label: xr.Variable) -> bool:
    """Dates and durations, whose units xarray chooses as it writes them."""
    return label.dtype.kind in "mM" or hasattr(label.values.flat[0], "calendar")


def from_json(text: str) -> dict[str, Any]:
    """A `parameters` argument from its record in a result."""

    def revive(entry: dict[str, Any]) -> dict[str, Any]:
        if isinstance(entry.get("dtype"), str):
            entry["data"] = np.array(entry["data"], entry.pop("dtype"))
        return entry

    entries = json.loads(text, object_hook=revive).items()
    return {name: xr.DataArray.from_dict(x) if isinstance(x, dict) else x for name, x in entries}


def make_sweep(
    net: Network,
    parameters: Parameters,
    taken: Iterable[str],
    lower: Callable[[ReactionSystem], ReactionSystem] = lambda net: net,
    placeholders: Mapping[str, float] | None = None,
) -> Sweep:
    """Check and broadcast `parameters`. `taken` names the result's own dimensions and variables.

    `lower` gives the network to compute with, from one in which no given name is random.
    """
    require_network(net)
    if isinstance(parameters, xr.Dataset):
        parameters = _from_dataset(net, parameters)
    if parameters is not None and not isinstance(parameters, Mapping):
        raise ValueError('parameters must be a Dataset or a mapping, as in {"k1": [1, 2]}.')
    overrides = {}
    for key, value in (parameters or {}).items():
        name = settable(net, key)
        if name in overrides:
            raise ValueError(f"parameters gives {name} twice, in two spellings; keep one.")
        overrides[name] = array = _as_array(name, value)
        if array.dims == (name,) and (alias := canonical(key)) != name:
            overrides[name] = xr.DataArray(array.values, {alias: array.values})
    _add_named_coordinates(net, overrides)
    for name, value in (placeholders or {}).items():
        if name in overrides:
            raise ValueError(f"{name} is in parameters, and is also set in another way; keep one.")
        overrides[name] = _as_array(name, value)
    # Only the order of what is swept shows in a result, so no other order may enter its key.
    overrides = dict(
        sorted(overrides.items(), key=lambda item: (1, "") if item[1].ndim else (0, item[0]))
    )
    try:
        arrays = xr.broadcast(*xr.align(*overrides.values(), join="exact"))
        coords = xr.merge([x.coords.to_dataset() for x in arrays], compat="equals", join="exact")
    except ValueError as error:
        raise ValueError(
            f"Parameters that share a dimension must agree on its length and labels: {error}"
        ) from None
    dims, shape = (arrays[0].dims, arrays[0].shape) if arrays else ((), ())
    labels = dict(coords.variables)
    for name, array in overrides.items():
        if array.ndim:
            units = "molecules" if name in net.species else "model units"
            attrs = {"long_name": name, "units": units} | array.attrs
            labels[name] = xr.Variable(array.dims, array.values, attrs)
    for key, label in labels.items():
        labels[key] = label.copy()
        units_of_label = {} if _is_temporal(label) else {"units": "1"}
        labels[key].attrs = {"long_name": str(key)} | units_of_label | label.attrs
    clash = first_of(set(taken).intersection([*dims, *labels]))
    if clash is not None:
        raise ValueError(
            f"{clash!r} clashes with a dimension or variable of the results, so it cannot label a "
            "sweep; rename it."
        )
    flat = {
        name: x.transpose(*dims).values.ravel() for name, x in zip(overrides, arrays, strict=True)
    }
    values = resolve(net, flat)
    check_signs(net, values)
    system = with_signals(net)
    working = lower(with_overrides(system, overrides))
    has_inputs = net.signals or net.continuous
    values = values if working is system and not has_inputs else resolve(working, flat)
    working = with_limits(working, values)
    return Sweep(
        net,
        working,
        overrides,
        tuple(map(str, dims)),
        shape,
        labels,
        values,
        tuple(placeholders or ()),
    )


def _as_array(name: str, value: ArrayLike) -> xr.DataArray:
    numbers = as_numbers(name, value)
    if not numbers.size:
        raise ValueError(f"{name} has no values; give at least one.")
    if isinstance(value, xr.DataArray):
        return value.copy(data=numbers).rename(None)
    if numbers.ndim > 1:
        raise ValueError(f"{name} has {numbers.ndim} dimensions; name them, with a DataArray.")
    return xr.DataArray(numbers, dims=[name] * numbers.ndim)


def _is_named(net: Network, key: object) -> bool:
    """Whether a label bears the name of a parameter, a species or a rule."""
    return isinstance(key, str) and canonical(key) in dict(net.values + net.rules)


def _add_named_coordinates(net: Network, overrides: dict[str, xr.DataArray]) -> None:
    """Have each coordinate that bears a name of the network set it, so that no label is untrue."""
    for array in list(overrides.values()):
        for key in (x for x in array.coords if _is_named(net, x)):
            name = settable(net, key)
            label = _as_array(name, array.coords[key])
            if not overrides.setdefault(name, label).variable.equals(label.variable):
                raise ValueError(
                    f"{name} is also a coordinate of the sweep, with other values; "
                    "rename that coordinate."
                )
    for dim in {x for array in overrides.values() for x in array.dims if _is_named(net, x)}:
        name = settable(net, dim)
        if name not in overrides or overrides[name].dims != (dim,):
            raise ValueError(
                f"{name} is a dimension of the sweep, but has no values along it; "
                "give it some, or rename that dimension."
            )


def _from_dataset(net: Network, ds: xr.Dataset) -> dict[str, xr.DataArray]:
    """The variables that set something. Other coordinates are labels, or else slips."""
    setting = {
        str(x): ds[x]
        for x in ds.variables
        if x in ds.data_vars or _is_named(net, x) or x in dict(net.aliases)
    }
    swept = {dim for array in setting.values() for dim in array.dims}
    unset = [name for name, _ in net.values if name not in map(canonical, setting)]
    for key, label in ds.coords.items():
        name = canonical(str(key))
        if str(key) in setting or label.dtype.kind not in "iuf":
            continue
        if not swept.issuperset(label.dims):
            raise ValueError(
                f"The coordinate {name!r} is no parameter or species, and none varies along it, so "
                f"it would be ignored; rename or drop it. {suggestion(name, dict(net.values))}"
            )
        meant = _resembled(name, unset, is_dimension=key in ds.dims)
        if meant and "long_name" not in label.attrs:
            raise ValueError(
                f"The coordinate {name!r} sets nothing. Did you mean {meant!r}? If it is only a "
                "label, rename it or give it a long_name attribute."
            )
    return setting


def _resembled(name: str, known: list[str], is_dimension: bool) -> str | None:
    """The known name that a label seems to misspell.

    A dimension that values vary along is usually named on purpose, as `v` may be beside a species
    V, so it must come closer.
    """
    plain = {other.casefold().replace("_", ""): other for other in known}
    if is_dimension and len(name) == 1:
        return None
    cutoff = 1.0 if is_dimension else _ALIKE
    close = difflib.get_close_matches(name.casefold().replace("_", ""), plain, 1, cutoff)
    return plain[close[0]] if close else None
