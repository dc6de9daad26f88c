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
from ..io.tables import EXACTLY
from ..io.text import parse_text
from ..model.network import Network
from ..version import FORMAT_VERSION

_ARGUMENTS = (
    *("source", "target", "observed", "species", "method", "estimator", "observe", "seed"),
    *("max_events", "distribution", "time", "samples", "parameters", "chunks"),
    *("precision", "max_work", "start", "given", "conditioned", "over", "record"),
    *("frequency", "smooth", "inputs"),
)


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
    return attrs


def network_of(ds: xr.Dataset) -> Network:
    """Get the network that made a result.

    Parameters
    ----------
    ds : xarray.Dataset
        A result of this package, with its attributes.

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
        A result of this package, with its attributes.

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
        text, labels = io.StringIO(arguments["record"]), ds.coords.get("sample", np.zeros(0))
        kinds = None if labels.dtype.kind in "if" else {"sample": str}
        arguments["record"] = pd.read_csv(text, na_filter=False, dtype=kinds, **EXACTLY)
    if np.ndim(arguments.get("samples", 0)):
        arguments["samples"] = range(*map(int, arguments["samples"]))
    return arguments
