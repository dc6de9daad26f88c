"""Recorded trajectories: filtering one under a network, and making one from it."""

import hashlib
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..checks import one_of, whole_number
from ..errors import RecordWarning, warn_at_call
from ..execution.alerts import explain_failure
from ..execution.chunking import Chunks
from ..execution.job import Job
from ..execution.labels import recorded_times
from ..execution.records import run_recorded
from ..execution.stopping import stoppable
from ..execution.sweep import Parameters, Sweep
from ..filters import registry
from ..filters.protocol import Setting
from ..initial.distribution import initial_distribution, started
from ..io.records import check_top, in_units, record_of, recordings, require_recordable
from ..io.tables import read_table, require_rows
from ..model.limits import MAX_DEFAULT_OUTPUTS
from ..model.network import Network
from ..model.values import require_network
from ..observation.record import UNEXPLAINED, Record, Recording
from ..simulation.journal import journal
from ..simulation.recorded import other_starts, recorded_events
from ..simulation.request import DEFAULT_MAX_EVENTS, Stop
from ..simulation.unfiltered import simulate
from ..system.inputs import scales_of
from ..system.timing import require_schedule
from .arguments import Names, checked_seed, output_times, species_names, sweep_for
from .launching import Samples, all_species, check_paths, launch, listing_options, with_distribution

Table: TypeAlias = pd.DataFrame | xr.Dataset | Mapping[str, Any] | str | os.PathLike[str]

#: A result holds its record, for `arguments_of`, if that has no more numbers than this (empirical).
_KEPT_NUMBERS = 100_000


def _frame_of(ds: xr.Dataset) -> pd.DataFrame:
    if "counts" in ds and "species" in ds["counts"].coords:
        counts = ds["counts"] if "species" in ds.dims else ds["counts"].expand_dims("species")
        ds = counts.to_dataset("species")
    require_rows(int(np.prod([*ds.sizes.values()])))
    labels = [name for name in ds.coords if name not in ds.dims]
    ds = ds.drop_vars([x for x in labels if str(x).casefold() not in ("time", "sample")])
    return ds.to_dataframe(sorted(ds.dims, key=lambda dim: dim != "sample"))


def _read(net: Network, record: Table, encoding: str | None) -> Record:
    if isinstance(record, str | os.PathLike):
        if "\n" in str(record):
            raise ValueError("record is text; pass a file's path, or a pandas table.")
        try:
            frame, unit = read_table(record, encoding, partial(check_top, net))
        except FileNotFoundError:
            raise
        except ValueError as error:
            raise ValueError(f"{Path(record).name}: {error}") from None
        return record_of(net, frame, f"{Path(record).name}, {unit}")
    if not isinstance(record, pd.DataFrame | Mapping):
        raise ValueError(
            "record must be a pandas table, a Dataset or the path of a CSV, TSV or Excel file, "
            f"not {type(record).__name__}."
        )
    frame = _frame_of(record) if isinstance(record, xr.Dataset) else record
    frame = frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(dict(frame))
    levels = [x for x in frame.index.names if str(x).casefold() in ("time", "sample")]
    frame = frame.reset_index([x for x in levels if x not in frame.columns])
    numbered = frame.index.dtype.kind == "i" and frame.index.is_unique
    return record_of(net, frame if numbered else frame.reset_index(drop=True), "row")


def _times(record: Record, time: ArrayLike | None) -> np.ndarray:
    times, samples = (
        np.unique(record.times) if time is None else output_times(time),
        len(record.edges) - 1,
    )
    if time is None and samples * len(times) > MAX_DEFAULT_OUTPUTS:
        raise ValueError(
            f"The record's own times would give each of its {samples:,} samples {len(times):,} "
            f"outputs. Pass fewer, as in time={float(times[-1])!r} for 101 of them."
        )
    if times[-1] > (end := float(record.times.max())):
        raise ValueError(
            f"time reaches {float(times[-1])!r}, past the record's end at {end!r}. If "
            "nothing happened until then, add a last row with that time and no change."
        )
    return times


def _check_start(job: Job, sweep: Sweep, record: Record) -> None:
    """Refuse first counts that no point of the sweep can have, and say if they replace others."""
    net, rows, point = job.net, record.edges[:-1], sweep.some_points()[0]
    firsts = dict(zip(record.names, record.counts[rows].T, strict=True))
    differs, barred = other_starts(net, point, firsts, job.names)
    varies = any(np.ptp(sweep.values[name]) for name in (*net.moving, *record.names))
    for name in (x for x in barred if barred[x].any() and not varies):
        sample = np.argmax(barred[name])
        raise record.error(
            rows[sample],
            f"the record starts with {name} = {firsts[name][sample]:.12g}, but the network has "
            f"{point[name]:.12g}, and a conserved total or `parameters` holds it to that. Give the "
            'network the record\'s initial counts, or use start="stationary".',
        )
    read = set().union(*net.reads)
    if names := [x for x in differs if x in read and (differs[x] & ~barred[x]).any()]:
        message = (
            f"The record starts with other counts of {', '.join(names)} than the network. The "
            "record's are used, and the hidden species start as the network says. For a cell that "
            'was already running, use start="stationary".'
        )
        warn_at_call(RecordWarning(message))


def _check_schedule(job: Job, sweep: Sweep, record: Record, samples: list[Recording]) -> None:
    """With only one point, a record that contradicts its events is a mistake."""
    if sweep.size > 1 or not job.net.events:
        return
    own = job.problem().observers[0], record.names, samples, record.times.max()
    until = recorded_events(job.net, sweep.some_points()[0], *own)[1]
    for i in np.flatnonzero(until < np.inf)[:1]:
        row = record.edges[i] + np.searchsorted(samples[i].times, until[i])
        if (
            record.times[row] == until[i]
            and samples[i].reactions[row - record.edges[i]] == UNEXPLAINED
        ):
            raise record.unexplained(row)
        raise record.error(
            row,
            f"an event sets an observed count at time {until[i]:.12g}, and the record does not "
            "show that. Add a row for it, or correct the event.",
        )


def _samples(record: Record, samples: list[Recording]) -> Samples:
    inputs, digest = np.empty(len(samples), object), hashlib.sha256()
    inputs[:] = samples
    for part in (record.times, record.counts, record.edges, [x.number for x in samples]):
        digest.update(np.ascontiguousarray(part).data)
    labels = np.arange(1) if record.labels is None else record.labels
    return Samples(inputs, labels, digest.hexdigest(), run_recorded)


@listing_options
def filter_record(
    net: Network,
    record: Table,
    *,
    time: ArrayLike | None = None,
    parameters: Parameters = None,
    method: str = "moments",
    start: str = "initial",
    species: Names | None = None,
    distribution: bool | int = False,
    seed: int = 0,
    encoding: str | None = None,
    max_events: int = DEFAULT_MAX_EVENTS,
    chunks: Chunks = None,
    **options: Setting,
) -> xr.Dataset:
    r"""Find the hidden species behind a recorded trajectory, and its likelihood, lazily.

    Parameters
    ----------
    net : Network
        The reaction network.
    record : pandas.DataFrame, xarray.Dataset, mapping or path-like
        A table, or a CSV, TSV or Excel file. It has a `time` column, a column of counts for each
        observed species, and for several cells a `sample` column. The first row is time 0, each
        further row holds the counts just after a change, and a last row with no change ends it.
        Counts that are sampled at even times are not such a record.
    time : float or array_like, optional
        Output times or a horizon. By default these are the record's own times. After a cell's end,
        its `log_likelihood` keeps its last value and the rest is NaN.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.
    method : {"moments", "hybrid", "exact", "particles"}
        The filter. Moments is fast and approximate, hybrid is right at low counts too, exact takes
        about three hidden species, and particles take any network.
    start : {"initial", "stationary"}
        Whether cells start from the network's own counts and `~` lines, or have already been
        running for a long time.
    species : str or list of str, optional
        The species to report. By default these are all species and random parameters.
    distribution : bool or int
        Whether to add `conditional_distribution`, or the largest count that it covers. This needs
        the exact or the particle filter.
    seed : int
        The seed of the particle filter.
    encoding : str, optional
        That of a text file, if it is not UTF-8, UTF-16 or Windows-1252.
    max_events : int
        A path with more reaction events than this fails, and its `status` says so.
    chunks : int or mapping, optional
        The samples in each dask task, or a size for "sample" and for dimensions of the sweep.
    closure, step_tolerance, grid, tolerance, max_cells, particles
        The options of the filters, as in `path_information`.

    Returns
    -------
    xarray.Dataset
        The variables of `filter_paths`, with `counts` NaN for what is hidden. Where the record is
        impossible, `log_likelihood` is minus infinity.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("Off -> On; a*Off \n On -> Off; On \n -> Y; On \n Off = 1; a = 1")
    >>> record = {"time": [0, 0.5, 1.2, 2], "Y": [0, 1, 2, 2]}
    >>> fits = pm.filter_record(net, record, time=[2], parameters={"a": [0.1, 1]})
    >>> fits.log_likelihood.compute().idxmax("a").item()
    1.0
    """
    require_network(net)
    rows = _read(net, record, encoding)
    observed = species_names(net, rows.names, "record")
    wanted = () if species is None else species_names(net, species, "species")
    sweep = sweep_for(net, parameters, observed + wanted, start)
    settings = registry.checked_settings(max_events, options, dict(net.aliases))
    job = Job(
        *(sweep.net, tuple(sweep.overrides), _times(rows, time), checked_seed(seed), settings),
        observed=observed,
        species=wanted or all_species(sweep),
        method=one_of("method", method, list(registry.FILTERS)),
        scored=True,
    )
    require_schedule(job.net)
    counted = in_units(job.net, rows, sweep.values)
    job, samples = with_distribution(job, sweep, distribution), recordings(job.net, counted)
    _check_start(job, sweep, counted)
    _check_schedule(job, sweep, counted, samples)
    inputs, small = _samples(rows, samples), rows.counts.size + rows.times.size <= _KEPT_NUMBERS
    arguments = {
        "method": method,
        "species": job.species,
        "time": None if time is None else recorded_times(job.times),
        "record": rows.table().to_csv(index=False, lineterminator="\n") if small else None,
        "record_digest": inputs.name,
    }
    result = launch("filter_record", job, sweep, inputs, chunks, **arguments)
    return result.isel(sample=0, drop=True) if rows.labels is None else result


def simulate_record(
    net: Network,
    species: Names | None = None,
    *,
    time: ArrayLike,
    samples: int | range = 1,
    seed: int = 0,
    parameters: Parameters = None,
    start: str = "initial",
    max_events: int = DEFAULT_MAX_EVENTS,
) -> pd.DataFrame:
    r"""Draw the paths of `simulate` as a table with a row for each change.

    Parameters
    ----------
    net : Network
        The reaction network.
    species : str or list of str, optional
        The columns: species, sums of them or random parameters. By default these are all species
        that reactions change.
    time : float
        The time at which the record ends.
    samples : int or range
        The number of paths, or a range of sample numbers that extends an earlier run.
    seed : int
        From 0 to 2**64 - 1. With the network and a sample's number, it fixes the path.
    parameters : mapping, optional
        Other values of parameters or initial counts, with one number for each.
    start : {"initial", "stationary"}
        Whether cells start from the network's own counts and `~` lines, or have already been
        running for a long time.
    max_events : int
        A path with more reaction events than this fails, and its `status` says so.

    Returns
    -------
    pandas.DataFrame
        A record that `filter_record` takes.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("Off -> On; a*Off \n On -> Off; On \n -> Y; On \n Off = 1; a = 1")
    >>> pm.simulate_record(net, "Y", time=50, samples=3).columns.tolist()
    ['sample', 'time', 'Y']
    """
    require_network(net)
    names = (
        (*net.moving, *net.signals) if species is None else species_names(net, species, "species")
    )
    if "sample" in names:
        raise ValueError("A record cannot hold a species that is named 'sample'; rename it.")
    sweep = sweep_for(net, parameters, names, start)
    if sweep.dims:
        raise ValueError(
            f"simulate_record makes one table, so parameters cannot sweep {sweep.dims[0]}. Give "
            "one number, and call it once for each."
        )
    settings = {"max_events": whole_number("max_events", max_events, 1)}
    job = Job(
        sweep.net, tuple(sweep.overrides), output_times(time)[-1:], checked_seed(seed), settings
    )
    require_schedule(job.net)
    require_recordable(job.net, names)
    check_paths(job, sweep)
    numbers, parts = Samples.simulated(samples).inputs, list[np.ndarray]()
    changing = [name for name in names if name in job.net.dynamic]

    def write(stop: Stop) -> None:
        paths = job.paths(sweep.grid(), numbers, stop)
        if job.has_random_start:
            distribution = initial_distribution(job.net, paths.point)
            paths = started(paths, distribution, distribution.draw(job.seed, numbers), 1)
        outcome = simulate(paths)
        for i in np.flatnonzero(outcome.status > 0)[:1]:
            cause = explain_failure(paths, outcome, outcome.status[i], None, settings)
            raise ValueError(f"Sample {numbers[i]} fails before its end. {cause}")
        for part in journal(paths, changing):
            stop.check()
            for name, (offset, step) in scales_of(job.net, paths.point).items():
                for column in (2 + i for i, x in enumerate(changing) if x == name):
                    part[:, column] = offset + step * part[:, column]
            parts.append(part)
            require_rows(sum(map(len, parts)))

    stoppable(write)
    positions, times, *counts = np.concatenate(parts).T
    columns = {name: np.full(len(times), sweep.values[name][0]) for name in names}
    columns |= dict(zip(changing, counts, strict=True))
    counted = set(job.net.species).difference(net.signals)
    columns = {
        name: x.astype(np.int64 if name in counted else float) for name, x in columns.items()
    }
    return pd.DataFrame({"sample": numbers[positions.astype(int)], "time": times, **columns})
