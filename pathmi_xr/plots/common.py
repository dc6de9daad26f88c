"""What the plots share. Colours are Okabe and Ito's, which colour-blind readers can tell apart."""

import json
from collections.abc import Hashable, Iterator, Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..api.units import information_unit
from ..errors import suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MAX_CURVES = 20


def plain(text: object) -> str:
    """A label that matplotlib shows as it is: not as mathematics, and not hidden from a legend."""
    text = str(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def variable_of(
    ds: xr.Dataset, name: str | None, defaults: Sequence[str], dim: str | None
) -> xr.DataArray:
    if not isinstance(ds, xr.Dataset):
        raise ValueError(f"Plots take a Dataset, not {type(ds).__name__}.")
    name = name or next((each for each in defaults if each in ds), defaults[0])
    if name not in ds:
        raise ValueError(f"The Dataset has no {name!r}. {suggestion(name, map(str, ds.data_vars))}")
    if dim and dim not in ds[name].dims:
        raise ValueError(f"{name} has no {dim!r} dimension, which this plot needs.")
    return ds[name]


def axis_label(array: xr.DataArray) -> str:
    units = array.attrs.get("units", "1")
    text = array.attrs.get("long_name", array.name)
    return plain(text if units == "1" else f"{text} [{units}]")


def labelled_axes(ax: "Axes | None", x: xr.DataArray, y: xr.DataArray) -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(6.8, 3.6), layout="constrained")
    other = {"nat": "[bit", "bit": "[nat"}.get(information_unit(y) or "")
    if other and other in ax.get_ylabel() and ax.has_data():
        raise ValueError("These axes would mix bits and nats. Apply in_bits to every result.")
    ax.set(xlabel=axis_label(x), ylabel=axis_label(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def curves_of(
    ax: "Axes", array: xr.DataArray, drawn: tuple[Hashable, ...], label: str
) -> Iterator[tuple[str, dict[Hashable, int], str]]:
    """A label, an index and a colour not yet in use, for each curve along the other dimensions."""
    dims = [dim for dim in array.dims if dim not in drawn]
    shape = [array.sizes[dim] for dim in dims]
    if np.prod(shape) > _MAX_CURVES:
        raise ValueError(f"That would be {np.prod(shape)} curves; select along {dims} first.")
    used = {str(line.get_color()) for line in ax.lines}
    colours = cycle([colour for colour in COLOURS if colour not in used] or COLOURS)
    for index in np.ndindex(*shape):
        where = dict(zip(dims, index, strict=True))
        values = {dim: array[dim].values[i] for dim, i in where.items()}
        parts = [f"{d} = {v:g}" if isinstance(v, np.number) else str(v) for d, v in values.items()]
        yield plain(", ".join(filter(None, [label, *parts]))), where, next(colours)


def with_legend(ax: "Axes") -> "Axes":
    """Add a legend: beside the axes, where it covers no data, if the figure makes room for that."""
    if ax.get_legend_handles_labels()[1]:
        figure = ax.figure.figure
        if len(figure.axes) == 1 and figure.get_layout_engine():
            ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        else:
            ax.legend(frameon=False)
    return ax


def in_place_of(ds: xr.Dataset, name: Hashable, values: xr.DataArray) -> str | None:
    """The transfer entropies, if a mutual information is infinite."""
    other = str(name).replace("mutual_information", "transfer_entropy")
    return other if other != name and other in ds and np.isposinf(values).any() else None


def own_label(ds: xr.Dataset, species: str, known: list[str]) -> str:
    """The label of a species that may be named by an alias."""
    label = json.loads(ds.attrs.get("aliases", "{}")).get(species, species)
    if label not in known:
        raise ValueError(f"Unknown species {species!r}. {suggestion(species, known)}")
    return label
