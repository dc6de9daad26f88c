"""The names, descriptions and units of everything in a result: format version 1."""

import json
from collections.abc import Hashable, Mapping
from typing import TypeAlias

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..checks import first_of
from ..filters.registry import FILTERS
from ..model.network import Network
from ..simulation.equilibration.convergence import ConvergenceStatus
from ..simulation.status import MEANINGS
from ..version import FORMAT_VERSION, __version__

#: Each variable's dimensions and values.
Variables: TypeAlias = Mapping[str, tuple[tuple[str, ...], np.ndarray | da.Array]]

STATISTICS = ["mean", "std", "sem"]
_RATE = "nat / time unit"
_LABELS = {
    "time": ("time", "time unit"),
    "sample": ("sample number", "1"),
    "species": ("species", "1"),
    "direction": ("direction (forward is from source to target)", "1"),
    "statistic": ("statistic over samples", "1"),
    "fixed_point": ("fixed point, by total count", "1"),
    "count": ("count", "molecules"),
    "counts": ("count", "molecules"),
    "stationary_counts": ("stable state of the mean field", "molecules"),
    "stable": ("whether the fixed point is stable", "1"),
    "conditional_mean": ("conditional mean", "molecules"),
    "conditional_variance": ("conditional variance", "molecules^2"),
    "conditional_distribution": ("conditional probability", "1"),
    "mutual_information": ("path mutual information", "nat"),
    "transfer_entropy": ("transfer entropy", "nat"),
    "mutual_information_rate": ("mutual information rate", _RATE),
    "transfer_entropy_rate": ("transfer entropy rate", _RATE),
    "rate_drift": ("late rate minus early rate", _RATE),
    "status": ("why a sample failed", "1"),
    "failed": ("number of failed samples", "1"),
    "events": ("reaction events in the path", "1"),
}


#: What `information_rate` adds. Other results leave these names free for a sweep.
_RATE_LABELS = {
    "converged": ("whether the precision was reached with nothing in doubt", "1"),
    "doubt": ("why the rate has not converged", "1"),
    "method": ("filter that the estimate rests on", "1"),
    "filter_bias": ("bias of the filter that was subtracted", _RATE),
    "burn_in": ("time before the window", "time unit"),
    "window": ("time over which each path is counted", "time unit"),
    "samples": ("number of paths", "1"),
    "cheap_samples": ("number of further paths of a cheap filter", "1"),
    "work": ("arithmetic done, in the units of max_work", "1"),
}
RATE_NAMES = frozenset(_RATE_LABELS)
#: What only some calls add. No sweep of theirs may take these names.
_OTHER_LABELS = {
    "initial_information": ("information between the two sides at time 0", "nat"),
    "initial_error": ("error of the mean initial information, beyond its samples' noise", "nat"),
    "start_burn_in": (
        "time simulated to reach the stationary distribution; 0 if it was solved",
        "time unit",
    ),
    "quadrature_error": ("change on the last refinement of a parameter's lattice", "1"),
    "log_likelihood": ("log-likelihood of the observed path, given its start", "1"),
    "source": ("source", "1"),
    "target": ("target", "1"),
    "parameter": ("parameter", "1"),
    "optimum": ("best value", "model units"),
    "at_bound": ("whether the best value is on a bound", "1"),
    "settled": ("whether the search came to rest", "1"),
    "flat": ("whether the rate hardly changes around the best value", "1"),
}
#: What the functions of spectra, frames, fits and capacities add. A random value may have one of
#: these names, and keeps it in the results that have no such variable.
_LATER_LABELS = {
    "measurement": ("measurement", "1"),
    "measurements": ("value at the latest frame", "measured units"),
    "frame_time": ("time of the latest frame", "time unit"),
    "predicted_mean": ("mean of a frame, given the earlier ones", "measured units"),
    "predicted_variance": ("variance of a frame, given the earlier ones", "measured units^2"),
    "smoothed_mean": ("mean given the whole record", "molecules"),
    "smoothed_variance": ("variance given the whole record", "molecules^2"),
    "simultaneous_information": ("information between frames of the same instant", "nat"),
    "simultaneous_information_rate": (
        "rate of information between frames of the same instant",
        _RATE,
    ),
    "estimate": ("maximum likelihood estimate", "model units"),
    "lower": ("lower end of the 95% interval", "model units"),
    "upper": ("upper end of the 95% interval", "model units"),
    "identified": ("whether the data bound the parameter on both sides", "1"),
    "aic": ("Akaike's information criterion", "1"),
    "profile_point": ("point of a profile, counted from the estimate", "1"),
    "profile_value": ("value of the parameter", "model units"),
    "profile_log_likelihood": ("profile log-likelihood", "1"),
    "draw": ("draw", "1"),
    "draws": ("plausible value", "model units"),
    "frame": ("frame of the cell", "1"),
    "prediction_error": ("normal quantile of the predictive probability", "1"),
    "input": ("input", "model units"),
    "capacity": ("channel capacity", "nat"),
    "uniform_information": ("information with equally likely inputs", "nat"),
    "upper_bound": ("upper bound of the capacity", "nat"),
    "input_probability": ("best probability of the input", "1"),
    "snapshot_information": ("snapshot information", "nat"),
    "learning_rate": ("learning rate", _RATE),
    "entropy_production_rate": ("entropy production rate", _RATE),
    "states": ("states of the master equation", "1"),
    "frequency": ("angular frequency", "radian / time unit"),
    "source_power": ("power spectrum of the source", "source unit^2 time unit"),
    "target_power": ("power spectrum of the target", "target unit^2 time unit"),
    "squared_gain": ("squared gain", "target unit^2 / source unit^2"),
    "noise": ("noise power", "target unit^2 time unit"),
    "gain_to_noise": ("squared gain over noise power", "1 / (source unit^2 time unit)"),
    "coherence": ("coherence", "1"),
    "information_density": ("information rate per unit of angular frequency", "nat"),
}
#: Those that a dimension of some result may have.
ALL_NAMES = frozenset((*_LABELS, *_OTHER_LABELS, *_LATER_LABELS))


def _labels() -> dict[str, tuple[str, str]]:
    diagnostics = (x for each in FILTERS.values() for x in each.diagnostics)
    return _LABELS | {x.name: (x.long_name, "1") for x in diagnostics}


def reserved_names() -> set[str]:
    """The names of the package's own dimensions and variables."""
    optional = {x.name for each in FILTERS.values() for x in each.diagnostics if x.of_frames}
    return set(_labels()) - optional


def label_of_draw(name: str) -> str:
    """The variable that holds a random value: its own name, unless that is taken."""
    return f"{name}_drawn" if name in {*_labels(), *_OTHER_LABELS, "method"} else name


def describe(name: str, given: bool = False) -> dict[str, object]:
    """The attributes of one of the package's variables, in a result that may have a `given`."""
    label = (_labels() | _RATE_LABELS | _OTHER_LABELS | _LATER_LABELS)[name]
    attrs: dict[str, object] = dict(zip(("long_name", "units"), label, strict=True))
    if given and name in ("mutual_information", "mutual_information_rate"):
        attrs["long_name"] = f"causally conditioned {label[0]}"
    flags = {"status": MEANINGS, "doubt": {x.value: x.name.lower() for x in ConvergenceStatus}}
    if name in flags:
        attrs["flag_values"] = np.array(list(flags[name]), np.int8)
        attrs["flag_meanings"] = " ".join(flags[name].values())
    return attrs


def coordinate(name: str, values: ArrayLike) -> xr.Variable:
    """The labels along one of the package's dimensions."""
    return xr.Variable(name, np.asarray(values), describe(name))


def provenance(function: str, net: Network, **arguments: object) -> dict[str, object]:
    """A result's attributes, in types that NetCDF stores."""

    def storable(value: object) -> object:
        if isinstance(value, tuple):
            return ", ".join(value)
        if isinstance(value, range):
            plain = value == range(len(value))
            return len(value) if plain else np.array([value.start, value.stop, value.step])
        return np.uint64(value) if isinstance(value, int) and value >= 2**63 else value

    return {
        "function": function,
        "network": net.text,
        **({"aliases": json.dumps(dict(net.aliases), ensure_ascii=False)} if net.aliases else {}),
        **{name: storable(value) for name, value in arguments.items() if value is not None},
        "pathmi_xr_version": __version__,
        "format_version": FORMAT_VERSION,
    }


def recorded_times(times: np.ndarray) -> str | float | np.ndarray:
    """The `time` argument that gives these times. NetCDF reads one number back as a horizon."""
    if len(times) == 1:
        return f"[{float(times[0])!r}]"
    return float(times[-1]) if np.array_equal(times, np.linspace(0, times[-1], 101)) else times


def dataset(
    variables: Variables,
    sweep_coords: Mapping[Hashable, xr.Variable],
    labels: Mapping[str, ArrayLike],
    attrs: dict[str, object],
    described: Mapping[str, dict[str, object]] | None = None,
) -> xr.Dataset:
    """Put a result together. Of the `labels`, only those of dimensions in use are taken.

    `described` gives the attributes of variables that the network names.
    """
    used = {dim for dims, _ in variables.values() for dim in dims}
    coords = {name: coordinate(name, values) for name, values in labels.items() if name in used}
    name = first_of((variables.keys() | coords.keys()) & sweep_coords.keys())
    if name is not None:
        raise ValueError(f"{name!r} clashes with a name of the results, so it cannot be swept.")
    data = {
        name: (dims, values, (described or {}).get(name) or describe(name, "given" in attrs))
        for name, (dims, values) in variables.items()
    }
    ds = xr.Dataset(data, {**sweep_coords, **coords})
    extent = {name: x.size for name, x in ds.coords.items()} | dict(ds.sizes)
    return ds.assign_attrs(attrs, extent=json.dumps(extent, ensure_ascii=False, sort_keys=True))
