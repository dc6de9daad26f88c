"""From a table to a record: its columns, its samples, and the reaction behind each change."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from ...checks import first_of
from ...errors import RecordWarning, shorten, suggestion, warn_at_call
from ...model.instants import SAME_INSTANT
from ...model.laws import NOISELESS
from ...model.limits import MAX_COUNT, MAX_RECORD_COLUMNS
from ...model.measurements import noise_of
from ...model.network import Network
from ...model.values import Values, canonical
from ...observation.record import IDLE, ON_GRID, UNEXPLAINED, Record, Recording
from ...system.inputs import scales_of
from ...system.reaction_system import ReactionSystem
from ...system.time.timing import timing_of
from .clocks import elapsed_times
from .labels import cell_numbers, distinct_labels
from .numbers import decimal_mark, finite_numbers, numeric_cells, without_blanks
from .reading import noting, read_table
from .table import Request, Roles, Table, as_text, require_rows, too_many_values

#: A recorded count may be this far from a whole number (empirical).
_WHOLE = 1e-6
#: More rows than this at equal steps are no coincidence (empirical).
_NO_CHANCE = 20


def _heading(cell: object) -> str:
    """A column's name, less a comment mark, brackets, a unit and COPASI's suffix."""
    text = as_text(cell).lstrip("#\ufeff").strip().strip("\"'")
    text = re.sub(r"(?<=[\w\]])\s*(\([^()]*\)|\[[^\[\]]*\])$|\.ParticleNumber$", "", text)
    return canonical(re.sub(r"^\[(.*)\]$|^Unnamed: \d+$", r"\1", text).strip())


def _known_names(net: Network) -> list[str]:
    reactions = [x.name for x in net.reactions if x.name]
    parameters = [x for x in net.parameters if x.casefold() not in ("time", "t", "sample")]
    names = (*net.species, *net.random, *net.signals, *reactions, *net.measured, *parameters)
    return list(dict.fromkeys(names))


def _names(net: Network, headers: Sequence[object]) -> list[str]:
    """Each header as `time`, `sample` or the network's name for it, if it is one of those."""
    if len(headers) > MAX_RECORD_COLUMNS:
        raise ValueError(
            f"The table has {len(headers):,} columns, past the limit of {MAX_RECORD_COLUMNS:,}. A "
            "record has a column for the time and for each species, and a row for each event."
        )
    known = _known_names(net)
    aliases = {
        x: y for x, y in net.aliases if y in known and x.casefold() not in ("time", "sample")
    }
    headings = [
        aliases.get(canonical(str(x)), aliases.get(_heading(x), _heading(x))) for x in headers
    ]
    time = "time" if "time" in map(str.casefold, headings) else "t"
    by_case = defaultdict(list)
    for name in known:
        by_case[name.casefold()].append(name)

    def name_for(heading: str) -> str:
        alike = by_case[heading.casefold()]
        if heading in alike:
            return heading
        if heading.casefold() in (time, "sample"):
            return "time" if heading.casefold() == time else "sample"
        return alike[0] if len(alike) == 1 else heading

    return list(map(name_for, headings))


def _roles(net: Network, headers: list[str]) -> Roles:
    names = _names(net, headers)
    if "time" not in names:
        raise ValueError(
            "No header with a time column was found. Name the columns, as in 'time,X,Y'."
        )
    known = set(_known_names(net))
    values = [i for i, name in enumerate(names) if name in known]
    return Roles(names.index("time"), [i for i, x in enumerate(names) if x == "sample"], values)


def _columns(net: Network, table: Table) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The columns by the network's names, with `time` and any `sample`; and those of other text."""
    known = _known_names(net)
    expected = {"time", "sample", *known}
    columns: dict[str, np.ndarray] = {}
    texts = {}
    for position, name in enumerate(_names(net, table.headers)):
        column = table.columns[position]
        if name in columns:
            raise ValueError(f"The record has two columns for {name}; keep one.")
        if name in expected:
            columns[name] = column
        elif not name:  # the row numbers that pandas and R write first, or an empty column
            if position and not pd.isna(column).all():
                raise too_many_values(table.place(int(np.argmin(pd.isna(column)))))
        elif not numeric_cells(column).any():
            texts[name] = column
        else:
            raise ValueError(
                f"The record's column {shorten(name)!r} is no species of the network, and no "
                "measurement or parameter. Rename or drop it; cells are told apart by a column "
                "'sample'. " + suggestion(name, known)
            )
    if "time" not in columns or not columns.keys() - {"time", "sample", *_conditions(net, columns)}:
        raise ValueError(
            "A record needs a 'time' column and one for each observed species or measurement, "
            f"but has {shorten(str([*columns]))}."
        )
    return columns, texts


def _conditions(net: Network, names: Collection[str]) -> list[str]:
    """The columns that set a parameter. In a record of events alone, a random one is observed."""
    drawn = net.random if net.measured.keys().isdisjoint(names) else {}
    settable = set(net.parameters).difference(net.signals, drawn, ("time", "sample"))
    return [name for name in names if name in settable]


def _cell_labels(
    sample: np.ndarray | None, texts: dict[str, np.ndarray], is_first: np.ndarray
) -> np.ndarray | None:
    """The column that tells cells apart. A text is a remark, unless it differs at time 0."""
    within = cell_numbers([] if sample is None else [sample[is_first]], is_first.sum())
    splitting = {
        name: column
        for name, column in texts.items()
        if (pd.Series(column[is_first]).groupby(within).nunique() > 1).any()
    }
    if sample is not None:
        splitting["sample"] = sample
    if len(splitting) > 1:
        raise ValueError(
            f"The columns {' and '.join(map(repr, splitting))} each tell cells apart. Join them "
            "into one column 'sample', or drop those that are only remarks."
        )
    return next(iter(splitting.values()), None)


def record_in_file(net: Network, path: str | os.PathLike[str], encoding: str | None) -> Record:
    names = ["time", "t", "sample", *_known_names(net)]
    roles = partial(_roles, net)
    request = Request(names, lambda x: _heading(x).casefold(), roles, encoding=encoding)
    with noting(path) as notes:
        reading = read_table(path, request, notes)
    columns = list(reading.table.columns)
    if reading.times is not None:
        columns[_names(net, reading.table.headers).index("time")] = reading.times
    unit = f"{Path(path).name}, {reading.table.unit}"
    return _record(net, replace(reading.table, columns=columns, unit=unit), reading.mark)


def record_in_frame(net: Network, frame: pd.DataFrame) -> Record:
    """Its index numbers the rows."""
    require_rows(len(frame))
    columns = [without_blanks(_array(column)) for _, column in frame.items()]
    return _record(net, Table(list(frame.columns), columns, frame.index.to_numpy(), "row"), "")


def _array(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "biuf" and column.hasnans:
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy()


def _record(net: Network, table: Table, mark: str) -> Record:
    """A table's rows, checked but for their changes."""
    columns, texts = _columns(net, table)
    is_filled = np.any([~pd.isna(x) for name, x in columns.items() if name != "sample"], axis=0)
    if not is_filled.any():
        raise ValueError("The record has no rows. It needs one for time 0, and one for its end.")
    if not is_filled.all():
        return _record(net, table.select(is_filled), mark)
    sample = columns.pop("sample", None)
    measured = sorted(net.measured.keys() & columns.keys())

    def place(row: int) -> str:
        cell = "" if sample is None else f"cell {sample[row]}, "
        frame = f" ({cell}time {as_text(columns['time'][row])})" if measured else ""
        return table.place(row) + frame

    mark = decimal_mark(columns.items(), place, mark)
    notes: list[str] = []
    cells = cell_numbers([] if sample is None else [sample], len(table.lines))
    elapsed = elapsed_times(columns["time"], cells, mark, "time", notes)
    for note in notes:
        warn_at_call(RecordWarning(note))
    readable = columns if elapsed is None else columns | {"time": elapsed}
    numbers = {x: finite_numbers(x, y, mark, place, measured) for x, y in readable.items()}
    times = numbers.pop("time")
    conditions = {name: numbers.pop(name) for name in _conditions(net, columns)}
    values = {name: numbers.pop(name) for name in measured}
    labels = None
    sample = _cell_labels(sample, texts, times == (times.min() if measured else 0))
    if sample is not None:
        if pd.isna(sample).any():
            where = table.place(int(np.argmax(pd.isna(sample))))
            raise ValueError(f"{where}: sample is missing. Give every row its label.")
        cells, labels = distinct_labels(sample)
    edges = np.cumsum([0, *np.bincount(cells)])
    order = np.argsort(cells, kind="stable")
    goes_back = np.delete(np.diff(times[order]), edges[1:-1] - 1).min(initial=0) < 0
    if goes_back and not numbers:  # frames may come in any order, and events may not
        order = np.lexsort((times, cells))
    counts = np.array([x[order] for x in numbers.values()]).reshape(len(numbers), len(times))
    record = Record(
        names=tuple(numbers),
        times=times[order],
        counts=counts.T.copy(),
        edges=edges,
        labels=labels,
        places=table.lines[order],
        unit=table.unit,
        measured={name: x[order] for name, x in values.items()},
        conditions={name: x[order][edges[:-1]] for name, x in conditions.items()},
    )
    for name, firsts in record.conditions.items():
        changes = conditions[name][order] != firsts.repeat(np.diff(edges))
        if changes.any():
            raise record.error(
                int(np.argmax(changes)),
                f"{name} changes within a cell, but a column for a parameter must be constant in "
                "each. Write a cell's own stimulus with parameters such as an onset.",
            )
    _check_frames(net, record)
    if record.names:
        _check_values(net, record)
    return record


def _check_frames(net: Network, record: Record) -> None:
    times = record.times
    rows = np.flatnonzero(_frame_rows(record))
    row = first_of(np.flatnonzero((times < 0) & bool(record.measured)))
    if row is not None:
        raise record.error(
            row,
            "the time is negative, and a network starts at 0. Shift all times, as in "
            "table['time'] -= table['time'].min(), or drop the early rows.",
        )
    cells = np.searchsorted(record.edges, rows, "right")
    repeated = abs(np.diff(times[rows])) <= 2 * SAME_INSTANT * times[rows[1:]]
    repeated &= np.diff(cells) == 0
    if repeated.any():
        before, row = rows[np.argmax(repeated) :][:2]
        if times[row] != times[before]:
            raise record.error(
                row,
                "the time differs from the one before it only past its ninth digit. Keep one of "
                "the two rows, or subtract the time of the start from all.",
            )
        raise record.error(
            row,
            "the time is repeated. Keep one row for each frame, or tell cells apart by a column "
            "'sample'.",
        )
    for name, values in record.measured.items():
        kind, *arguments = net.measured[name].distribution
        counts = kind == NOISELESS and arguments[0] in net.moving
        noise = noise_of("poisson" if counts else kind)
        row = first_of(np.flatnonzero(~noise.possible(values) & ~np.isnan(values)))
        if row is not None:
            raise record.error(
                row,
                f"{name} is {values[row]:.12g}, but its noise gives only {noise.gives}. Leave the "
                "value out, or give the measurement normal noise.",
            )


def _frame_rows(record: Record) -> np.ndarray:
    """Beside observed counts, only a row with a value is a frame."""
    valued = (~np.isnan(x) for x in record.measured.values())
    return reduce(np.logical_or, valued, np.full(len(record.times), not record.names))


def _check_values(net: Network, record: Record) -> None:
    """Counts that are whole but for rounding are made whole."""
    times = record.times
    firsts = record.edges[:-1]
    row = first_of(firsts[times[firsts] != 0])
    if row is not None:
        raise record.error(
            row,
            f"the record starts at time {times[row]:.12g}. Add a first row with the counts at "
            "time 0, or subtract that time from all.",
        )
    back = np.flatnonzero(np.diff(times) < 0) + 1
    row = first_of(np.setdiff1d(back, firsts))
    if row is not None:
        raise record.error(
            row,
            f"time goes back, from {times[row - 1]:.12g} to {times[row]:.12g}. Sort the rows, or "
            "tell several cells apart by a column 'sample'.",
        )
    if not times.any():
        raise record.error(0, "the record ends at time 0. Add a last row with the time of its end.")
    for name, column in zip(record.names, record.counts.T, strict=True):
        if name not in (*net.random, *net.signals) or name in set(net.species) - {*net.signals}:
            whole = column.round()
            bad = (abs(column - whole) > _WHOLE) | (whole > MAX_COUNT)
            row = first_of(np.flatnonzero(bad | (whole < 0) & (name not in net.expanded_rules)))
            if row is not None:
                raise record.error(
                    row,
                    f"{name} is {column[row]:.12g}, which is no count. Give numbers of molecules, "
                    "not concentrations or intensities.",
                )
            column[:] = whole


def in_units(net: ReactionSystem, record: Record, values: Values) -> Record:
    """The same record, with each signal as its count of units. `values` are a sweep's."""
    counts = record.counts.copy() if net.units else record.counts
    scales = scales_of(net, values)
    for signal in (x for x in net.units if x.name in record.names):
        offset, step = scales[signal.name]
        column = counts[:, record.names.index(signal.name)]
        if signal.continuous or np.ptp(offset) or np.ptp(step):
            raise ValueError(
                f"A record can hold the signal {signal.name} only if it is a telegraph whose two "
                "values are not swept. Give its course with with_stimulus, or record a measurement."
            )
        levels = np.array([0, 1]) * np.mean(step) + np.mean(offset)
        column[:] = (column - levels[0]) / np.mean(step)
        row = first_of(np.flatnonzero(np.minimum(abs(column), abs(column - 1)) > _WHOLE))
        if row is not None:
            raise record.error(row, f"{signal.name} must be {levels[0]:.12g} or {levels[1]:.12g}.")
        column[:] = column.round()
    return replace(record, counts=counts)


def require_recordable(net: ReactionSystem, names: tuple[str, ...]) -> None:
    """Refuse a column that only the schedule changes."""
    name = first_of(set(names).intersection(timing_of(net).held))
    if name is not None:
        raise ValueError(
            f"{name} follows the network's schedule, which every observer knows. Leave it out."
        )


def _reactions(net: Network, record: Record) -> np.ndarray:
    """For each row, the first reaction that makes its change."""
    if not record.names:
        return np.full(len(record.times), IDLE)
    steps = np.array([[x.get(name, 0) for name in record.names] for x in ({}, *net.changes)], float)
    jumps = np.diff(record.counts, axis=0, prepend=record.counts[:1])
    jumps[record.edges[:-1]] = 0.0
    # Rows are looked up by a weighted sum, which wraps around, and then compared in full.
    weights = np.random.default_rng(0).integers(2**62, size=len(record.names))
    keys, first = np.unique(steps.astype(np.int64) @ weights, return_index=True)
    matches = first[np.searchsorted(keys[:-1], jumps.astype(np.int64) @ weights)]
    return np.where((steps[matches] == jumps).all(axis=1), matches + IDLE, UNEXPLAINED)


def recordings(net: ReactionSystem, record: Record) -> list[Recording]:
    """Each sample. A change that neither a reaction nor an event can give is refused."""
    require_recordable(net, record.names)
    reactions = _reactions(net, record)
    resets = timing_of(net).resets
    rows = np.flatnonzero(reactions == UNEXPLAINED)
    others = ~np.isin(record.names, resets)
    row = first_of(rows[(record.counts[rows] != record.counts[rows - 1])[:, others].any(axis=1)])
    if row is not None:
        raise record.unexplained(row)
    inner = reactions[1 : record.edges[1] - 1]
    if (
        not record.measured
        and (step := record.grid_step(0))
        and (len(inner) > _NO_CHANCE or (inner == IDLE).any())
    ):
        message = f"{ON_GRID.format(step)}: as it is, changes count as late, and some may be lost."
        if (inner != IDLE).any():
            warn_at_call(RecordWarning(message))
    numbers = record.labels
    if numbers is None or numbers.dtype.kind != "i" or numbers.min() < 0:
        numbers = np.arange(len(record.edges) - 1)
    labels = numbers if record.labels is None else record.labels
    framed = _frame_rows(record)
    values = np.array([*record.measured.values()]).reshape(-1, len(framed)).T
    samples = []
    for i, (a, b) in enumerate(pairwise(record.edges.tolist())):
        # With no counts, all that matters of the rows is when the record ends.
        rows_of_cell = slice(b - 1, b)
        frames = np.s_[a:b]
        if record.names:
            rows_of_cell = slice(a, b)
            frames = a + np.flatnonzero(framed[a:b])  # type: ignore[assignment]
        conditions = tuple(float(x[i]) for x in record.conditions.values())
        samples.append(
            Recording(
                number=int(numbers[i]),
                times=record.times[rows_of_cell],
                counts=record.counts[rows_of_cell],
                reactions=reactions[rows_of_cell],
                label=labels[i],
                frame_times=record.times[frames],
                values=values[frames],
                conditions=conditions,
            )
        )
    return samples
