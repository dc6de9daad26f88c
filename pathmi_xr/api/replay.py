"""The way back from a result to the call that made it."""

import io
import json
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..execution.sweep import from_json
from ..filters.registry import options
from ..io.models.text import parse_text
from ..model.network import Network
from ..version import FORMAT_VERSION
from .labels import ALL_NAMES, STATISTICS

_ARGUMENTS = (
    *("source", "target", "observed", "species", "method", "estimator", "observe", "seed"),
    *("max_events", "distribution", "time", "samples", "parameters", "chunks"),
    *("precision", "max_work", "start", "given", "conditioned", "over", "record"),
    *("frequency", "smooth", "inputs"),
)


def joined_along(ds: xr.Dataset) -> list[Hashable]:
    """The dimensions and single labels that the call in a result's attributes did not make.

    `xr.concat` keeps the attributes of its first result alone, and leaves no other sign.
    """
    parameters = from_json(ds.attrs["parameters"])
    swept = {name: x for name, x in parameters.items() if isinstance(x, xr.DataArray)}
    labels = swept | {name: label for x in swept.values() for name, label in x.coords.items()}
    dims = (dim for x in swept.values() for dim in x.dims)
    usual = (*ALL_NAMES, *labels, *dims)
    made = json.loads(ds.attrs["extent"]) if "extent" in ds.attrs else dict.fromkeys(usual, np.inf)
    made["statistic"] = len(STATISTICS)
    sizes = {name: 1 for name, label in ds.coords.items() if not label.ndim} | dict(ds.sizes)
    larger = [name for name, size in sizes.items() if size > made.get(name, 0)]
    labelled = [name for name in sizes if name in labels and name in ds.coords]
    return larger + [name for name in labelled if not ds[name].isin(labels[name].values).all()]


def _attributes(ds: xr.Dataset) -> dict[Hashable, Any]:
    attrs = getattr(ds, "attrs", {})
    if "network" not in attrs or "format_version" not in attrs:
        raise ValueError(
            "This holds no network: pass a whole Dataset from pathmi_xr, with its attributes."
        )
    if attrs["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"This result has format version {attrs['format_version']}, and this package reads "
            f"up to {FORMAT_VERSION}; upgrade pathmi_xr."
        )
    if joined := joined_along(ds):
        raise ValueError(
            f"This has more along {joined[0]!r} than the call in its attributes made, so it may "
            "join several results, of which only the first one's attributes are kept. Pass one "
            "result as it was before it was joined. A single label of your own can be taken off "
            "with drop_vars."
        )
    return attrs


def network_of(ds: xr.Dataset) -> Network:
    """Get the network that made a result.

    Parameters
    ----------
    ds : xarray.Dataset
        A result of this package, with its attributes. Results that were joined are refused.

    Returns
    -------
    Network
        The network as it was passed. What `parameters` changed is in `arguments_of`.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> pm.network_of(pm.simulate(net, time=10)) == net
    True
    """
    attrs = _attributes(ds)
    aliases = json.loads(attrs.get("aliases", "{}"))
    return replace(parse_text(attrs["network"]), aliases=tuple(aliases.items()))


def arguments_of(ds: xr.Dataset) -> dict[str, Any]:
    """Get the other arguments of the call that made a result.

    A record of over 100,000 numbers is not kept in its result, and has to be passed again.

    Parameters
    ----------
    ds : xarray.Dataset
        A result of this package, with its attributes. Results that were joined are refused.

    Returns
    -------
    dict
        The keyword arguments that repeat the call. Its function is named by `ds.attrs["function"]`.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> paths = pm.simulate(net, time=10, samples=5, seed=3)
    >>> pm.simulate(pm.network_of(paths), **pm.arguments_of(paths)).equals(paths)
    True
    """
    attrs = _attributes(ds)
    arguments = {name: attrs[name] for name in (*_ARGUMENTS, *options()) if name in attrs}
    arguments = {
        name: x.item() if isinstance(x, np.generic) else x for name, x in arguments.items()
    }
    arguments["parameters"] = from_json(arguments["parameters"])
    for name in ("time", "chunks", "over", "frequency", "inputs"):
        if isinstance(arguments.get(name), str):
            arguments[name] = json.loads(arguments[name])
    if "record" in arguments:
        text = io.StringIO(arguments["record"])
        labels = ds.coords.get("sample", np.zeros(0))
        kinds = None if labels.dtype.kind in "if" else {"sample": str}
        arguments["record"] = pd.read_csv(text, na_filter=False, dtype=kinds)
    if np.ndim(arguments.get("samples", 0)):
        arguments["samples"] = range(*map(int, arguments["samples"]))
    return arguments
