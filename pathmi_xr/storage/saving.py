"""Results as NetCDF files, and the way back from a result to the call that made it."""

import json
import os
import shutil
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from ..model.network import Network
from ..readers.text import parse_text
from ..scheduling.alerts import each_warning_once
from ..scheduling.sweep import from_json
from ..version import FORMAT_VERSION
from .files import detach_readers, scratch_file, sole_writer, write_atomically
from .pieces import Pieces

_ARGUMENTS = (
    *("source", "target", "observed", "species", "method", "estimator", "observe", "seed"),
    *("max_events", "step_tolerance", "tolerance", "max_cells", "particles", "distribution"),
    *("closure", "time", "samples", "parameters", "chunks"),
)


def save(
    ds: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    resume: bool = True,
    progress: bool = True,
) -> Path:
    """Compute a result into a NetCDF-4 file, a chunk at a time. Returns the file's path.

    The file appears only when it is complete. Until then finished chunks are kept in the folder
    `<path>.partial`, and the same call picks up from there after an interruption. Leftovers of
    another call are refused; `resume=False` discards them. So is a path that a running save holds.
    Only this process writes, so workers need not share its disk.
    """
    if not isinstance(ds, xr.Dataset | xr.DataArray):
        raise ValueError(f"save needs a Dataset or DataArray, not {type(ds).__name__}.")
    if isinstance(ds, xr.DataArray):
        ds = ds.to_dataset(name=ds.name or "values")
    target = Path(path).expanduser().resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise ValueError(f"Cannot save to {path}: give a file name in a folder that exists.")
    with sole_writer(target):
        pieces = Pieces.of(ds, target.with_name(target.name + ".partial"))
        if not pieces.names:
            _publish(ds, target, target.parent)
            return Path(path)
        _rehearse(pieces, target.parent)
        pieces.open_folder(resume)
        with each_warning_once(pieces.recall_warnings(), pieces.keep_warnings):
            pieces.compute_missing(progress)
            _publish(pieces.stored(), target, pieces.folder)
        shutil.rmtree(pieces.folder)
    return Path(path)


def _rehearse(pieces: Pieces, folder: Path) -> None:
    """Write the labels and one zero of each lazy variable, to find out now what NetCDF refuses."""
    lazy = pieces.ds[list(pieces.names)]
    corner = lazy.isel(dict.fromkeys(lazy.dims, slice(1)))
    zeros = {name: np.zeros(x.shape, x.dtype) for name, x in corner.data_vars.items()}
    for part in (pieces.ds.drop_vars(pieces.names), corner.copy(data=zeros)):
        with scratch_file(folder) as scratch:
            _write(part, scratch)


def _publish(ds: xr.Dataset, target: Path, folder: Path) -> None:
    def write(scratch: Path) -> None:
        _write(ds, scratch)
        detach_readers(target)

    write_atomically(target, write, folder)


def _write(ds: xr.Dataset, path: Path) -> None:
    try:
        with dask.config.set(scheduler="synchronous"):
            ds.to_netcdf(path, engine="netcdf4")
    except (TypeError, ValueError, AttributeError, RuntimeError) as error:
        # HDF5 does not pass on why a write failed.
        if "HDF error" in str(error):
            raise OSError(f"Cannot write in {path.parent} ({error}); is the disk full?") from error
        raise ValueError(
            f"NetCDF cannot hold this result: {error} "
            "(turn that label or attribute into numbers or text, or drop it)."
        ) from error
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _attributes(ds: xr.Dataset) -> dict[Any, Any]:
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
    """The network that made a result. What `parameters` changed is in `arguments_of`."""
    return parse_text(_attributes(ds)["network"])


def arguments_of(ds: xr.Dataset) -> dict[str, Any]:
    """The other arguments of the call that made a result, so that this repeats it::

    getattr(pathmi_xr, ds.attrs["function"])(network_of(ds), **arguments_of(ds))
    """
    attrs = _attributes(ds)
    found = {name: attrs[name] for name in _ARGUMENTS if name in attrs}
    found = {name: x.item() if isinstance(x, np.generic) else x for name, x in found.items()}
    found["parameters"] = from_json(found["parameters"])
    for name in ("time", "chunks"):
        if isinstance(found.get(name), str):
            found[name] = json.loads(found[name])
    if np.ndim(found.get("samples", 0)):
        found["samples"] = range(*map(int, found["samples"]))
    return found
