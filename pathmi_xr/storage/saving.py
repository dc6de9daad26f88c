"""Results as NetCDF files."""

import os
import shutil
from pathlib import Path

import dask
import numpy as np
import xarray as xr

from ..execution.computing import current_client, leaving_worker_free
from ..execution.local import each_warning_once
from .files import detach_readers, scratch_file, sole_writer, write_atomically
from .pieces import Pieces

#: The keys of an `encoding` that lose nothing.
_COMPRESSION = ("zlib", "compression", "complevel", "shuffle", "fletcher32")
#: What a file holds in place of a missing text.
_NO_TEXT = "(missing)"


def save(
    ds: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    resume: bool = True,
    progress: bool = True,
) -> Path:
    """Compute a result into a NetCDF-4 file, a chunk at a time.

    The file appears only when it is complete. Until then finished chunks are kept in the folder
    `<path>.partial`, and the same call picks up from there after an interruption. A path that a
    running save holds is refused. Only this process writes, so workers need not share its disk.

    Parameters
    ----------
    ds : xarray.Dataset or xarray.DataArray
        The result, lazy or not.
    path : str or path-like
        The file, in a folder that exists.
    resume : bool
        If True, the leftovers of this same call are used, and those of another are refused. If
        False, they are discarded.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    pathlib.Path
        The file's path.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> pm.save(pm.simulate(net, time=10), "paths.nc", progress=False).name
    'paths.nc'
    """
    if not isinstance(ds, xr.Dataset | xr.DataArray):
        raise ValueError(f"save needs a Dataset or DataArray, not {type(ds).__name__}.")
    if isinstance(ds, xr.DataArray):
        ds = ds.to_dataset(name=ds.name or "values")
    ds = _freshly_encoded(ds)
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
        with (
            leaving_worker_free(),
            each_warning_once(current_client(), pieces.recall_warnings(), pieces.keep_warnings),
        ):
            pieces.compute_missing(progress)
            _publish(pieces.stored(), target, pieces.folder)
        shutil.rmtree(pieces.folder)
    return Path(path)


def _freshly_encoded(ds: xr.Dataset) -> xr.Dataset:
    """The Dataset without the types, widths and shapes of any file that it was loaded from.

    Joining or changing results leaves those behind, and xarray would cut the values to fit them.
    """
    ds = ds.copy()
    ds.encoding = {}
    for variable in ds.variables.values():
        variable.encoding = {x: y for x, y in variable.encoding.items() if x in _COMPRESSION}
    for name, array in ds.data_vars.items():
        if array.dtype == object and (missing := array.isnull().compute()).any():
            # An outer join has put NaN among texts or truth values.
            if all(isinstance(x, str) for x in array.values[~missing.values]):
                ds[name].encoding["_FillValue"] = _NO_TEXT
            else:
                ds[name] = array.astype(float)
    return ds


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
    except PermissionError as error:
        # The folder has just taken a lock file, and HDF5 reports any failure to create like this.
        raise OSError(
            f"HDF5 cannot create a file in {path.parent}, probably because that file system has no "
            "locks. Set HDF5_USE_FILE_LOCKING=FALSE in the environment before Python starts."
        ) from error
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
