"""From a user's table to the checked job of filtering it."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..checks import first_of
from ..errors import RecordWarning, warn_at_call
from ..execution.sweep import Parameters, Sweep
from ..filters.protocol import Settings
from ..inference.records.job import RecordJob
from ..io.tables.records import in_units, record_in_file, record_in_frame, recordings
from ..io.tables.table import require_rows
from ..model.limits import MAX_DEFAULT_OUTPUTS
from ..model.network import Network
from ..model.values import check_signs, resolve
from ..observation.observers import Species
from ..observation.record import UNEXPLAINED, Record, Recording
from ..simulation.recorded import other_starts, recorded_events
from ..system.time.timing import require_schedule
from .arguments import checked_seed, output_times, species_names, sweep_for
from .launching import Samples, reported

Table: TypeAlias = pd.DataFrame | xr.Dataset | Mapping[str, Any] | str | os.PathLike[str]

#: A result holds its record, for `arguments_of`, if that has no more numbers than this (empirical).
_KEPT_NUMBERS = 100_000
#: By default a cell has at most so many outputs for each row of the average cell (empirical).
_SPARE = 4
#: All cells together may always have so many, which take a few megabytes (empirical).
_FEW_OUTPUTS = 50_000


def _frame_of(ds: xr.Dataset) -> pd.DataFrame:
    if "measurements" in ds and "measurement" in ds.dims and "counts" not in ds:
        ds = ds["measurements"].to_dataset("measurement")
    if "counts" in ds and "species" in ds["counts"].coords:
        counts = ds["counts"] if "species" in ds.dims else ds["counts"].expand_dims("species")
        ds = counts.to_dataset("species")
    require_rows(int(np.prod([*ds.sizes.values()])))
    labels = [name for name in ds.coords if name not in ds.dims]
    ds = ds.drop_vars([x for x in labels if str(x).casefold() not in ("time", "sample")])
    return ds.to_dataframe(sorted(ds.dims, key=lambda dim: dim != "sample"))


def read_record(net: Network, record: Table, encoding: str | None) -> Record:
    if isinstance(record, str | os.PathLike):
        if "\n" in str(record):
            raise ValueError("record is text; pass a file's path, or a pandas table.")
        return record_in_file(net, record, encoding)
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
    return record_in_frame(net, frame if numbered else frame.reset_index(drop=True))


def _default_times(record: Record) -> np.ndarray:
    """The record's own, unless giving all of those to every cell would far outgrow the table."""
    times = np.unique(record.times)
    cells = len(record.edges) - 1
    most = max(_SPARE * len(record.times), _FEW_OUTPUTS) // cells
    return times if len(times) <= most else np.linspace(0, times[-1], most)


def _times(record: Record, time: ArrayLike | None) -> np.ndarray:
    times = _default_times(record) if time is None else output_times(time)
    samples = len(record.edges) - 1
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


def _check_start(job: RecordJob, sweep: Sweep, record: Record) -> None:
    """Refuse first counts that no point of the sweep can have, and say if they replace others."""
    net = job.net
    rows = record.edges[:-1]
    point = sweep.some_points()[0]
    firsts = dict(zip(record.names, record.counts[rows].T, strict=True))
    differs, barred = other_starts(net, point, firsts, job.names)
    varies = any(np.ptp(sweep.values[name]) for name in (*net.moving, *record.names))
    name = first_of(x for x in barred if barred[x].any() and not varies)
    if name is not None:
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


def _check_schedule(job: RecordJob, sweep: Sweep, record: Record, samples: list[Recording]) -> None:
    """With only one point, a record that contradicts its events is a mistake."""
    if sweep.size > 1 or not job.net.events:
        return
    observer = job.problem().observers[0]
    point = sweep.some_points()[0]
    _, until = recorded_events(job.net, point, observer, record.names, samples, record.times.max())
    i = first_of(np.flatnonzero(until < np.inf))
    if i is not None:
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
    inputs = np.empty(len(samples), object)
    digest = hashlib.sha256()
    inputs[:] = samples
    parts = *record.measured.values(), *record.conditions.values()
    for part in (record.times, record.counts, record.edges, [x.number for x in samples], *parts):
        digest.update(np.ascontiguousarray(part).data)
    labels = np.arange(1) if record.labels is None else record.labels
    return Samples(inputs, labels, digest.hexdigest())


@dataclass(frozen=True)
class PreparedRecord:
    """A job, its sweep and its cells, and the attributes by which a result keeps the record."""

    job: RecordJob
    sweep: Sweep
    samples: Samples
    attrs: dict[str, object]


def record_job(
    net: Network,
    record: Record,
    time: ArrayLike | None,
    parameters: Parameters,
    start: str,
    seed: int,
    settings: Settings,
    wanted: Species = (),
    smooth: bool = False,
    free: Mapping[str, float] | None = None,
) -> PreparedRecord:
    """A smoother's times reach to the record's end. The `free` names vary from these values."""
    observed = species_names(net, (*record.names, *record.measured), "record")
    name = first_of(record.conditions.keys() & (free or {}).keys())
    if name is not None:
        raise ValueError(f"The record sets {name} for each cell, so it cannot vary; drop one.")
    firsts = {name: float(x[0]) for name, x in record.conditions.items()} | dict(free or {})
    sweep = sweep_for(net, parameters, observed + wanted, start, placeholders=firsts)
    if record.conditions:
        others = {x: np.full(len(record.edges) - 1, sweep.values[x][0]) for x in sweep.overrides}
        check_signs(net, resolve(net, others | record.conditions))
    times = _times(record, time)
    end = record.times.max()
    job = RecordJob(
        net=sweep.net,
        names=tuple(sweep.overrides),
        times=np.append(times, end) if smooth and times[-1] < end else times,
        seed=checked_seed(seed),
        settings=settings,
        **reported(sweep, observed, wanted, smooth),
        cells=len(record.edges) - 1,
        conditions=tuple(record.conditions),
    )
    require_schedule(job.net)
    counted = in_units(job.net, record, sweep.values)
    cells = recordings(job.net, counted)
    if record.names and not record.conditions and not free:
        _check_start(job, sweep, counted)
        _check_schedule(job, sweep, counted, cells)
    samples = _samples(record, cells)
    columns = 1 + len(observed) + len(record.conditions)
    small = columns * len(record.times) <= _KEPT_NUMBERS
    text = record.table().to_csv(index=False, lineterminator="\n") if small else None
    return PreparedRecord(job, sweep, samples, {"record": text, "record_digest": samples.name})
