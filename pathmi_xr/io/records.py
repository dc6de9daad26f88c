"""From a table to a record: its columns, its samples, and the reaction behind each change."""

import re
from collections.abc import Collection
from dataclasses import replace
from functools import reduce
from itertools import pairwise

import numpy as np
import pandas as pd

from ..errors import RecordWarning, shorten, suggestion, warn_at_call
from ..model.instants import SAME_INSTANT
from ..model.limits import MAX_COUNT
from ..model.measurements import NOISELESS, NOISES
from ..model.network import Network
from ..model.values import Values, canonical
from ..observation.record import IDLE, ON_GRID, UNEXPLAINED, Record, Recording
from ..system.inputs import scales_of
from ..system.reaction_system import ReactionSystem
from ..system.timing import timing_of
from .cells import has_numbers, numbers_of, without_blanks
from .tables import heading, require_rows, too_many_values

#: The first rows of a table, in which its times must show as numbers (empirical).
_TOP = 1000
#: A recorded count may be this far from a whole number (empirical).
_WHOLE = 1e-6
#: More rows than this at equal steps are no coincidence (empirical).
_NO_CHANCE = 20


def _columns(
    net: Network, table: pd.DataFrame, unit: str
) -> tuple[dict[str, pd.Series], dict[str, pd.Series]]:
    """The columns by the network's names, with `time` and any `sample`; and those of other text."""
    known = [*net.species, *net.random, *net.signals, *(x.name for x in net.reactions if x.name)]
    known += [
        *net.measured,
        *(x for x in net.parameters if x.casefold() not in ("time", "t", "sample")),
    ]
    known = list(dict.fromkeys(known))
    columns, texts = dict[str, pd.Series](), {}
    aliases = {
        name: own
        for name, own in net.aliases
        if own in known and name.casefold() not in ("time", "sample")
    }
    names = [canonical(heading(cell)) for cell in table.columns]
    names = [
        aliases.get(canonical(str(x)), aliases.get(y, y)) for x, y in zip(table, names, strict=True)
    ]
    timed = "time" in map(str.casefold, names)
    for position, name in enumerate(names):
        column = without_blanks(table.iloc[:, position])
        if name not in known and name.casefold() in ("time", "sample", "time" if timed else "t"):
            name = "sample" if name.casefold() == "sample" else "time"
        elif not name and position and column.notna().any():
            raise too_many_values(f"{unit} {column.first_valid_index()}")
        elif not name:
            continue  # an empty column, or the row numbers that pandas and R write first
        elif name not in known:
            alike = [each for each in known if each.casefold() == name.casefold()]
            if len(alike) == 1:
                name = alike[0]
            elif not has_numbers(column):
                texts[name] = column
                continue
            else:
                raise ValueError(
                    f"The record's column {shorten(name)!r} is no species of the network, and no "
                    "measurement or parameter. Rename or drop it; cells are told apart by a column "
                    "'sample'. " + suggestion(name, known)
                )
        if name in columns:
            raise ValueError(f"The record has two columns for {name}; keep one.")
        columns[name] = column
    if "time" not in columns or not columns.keys() - {"time", "sample", *_conditions(net, columns)}:
        raise ValueError(
            "A record needs a 'time' column and one for each observed species or measurement, "
            "but has "
            f"{shorten(str([*columns]))}."
        )
    return columns, texts


def _conditions(net: Network, names: Collection[str]) -> list[str]:
    """The columns that set a parameter. In a record of events alone, a random one is observed."""
    drawn = net.random if net.measured.keys().isdisjoint(names) else {}
    own = set(net.parameters).difference(net.signals, drawn, ("time", "sample"))
    return [name for name in names if name in own]


def check_top(net: Network, table: pd.DataFrame) -> None:
    """Refuse a long file by its first lines, before the rest takes time and memory."""
    if not has_numbers(_columns(net, table.iloc[:_TOP], "line")[0]["time"]):
        raise ValueError("The time column does not begin with numbers, so this is no record.")


def _cell_labels(
    sample: pd.Series | None, texts: dict[str, pd.Series], first: np.ndarray
) -> pd.Series | None:
    """The column that tells cells apart. A text is a remark, unless it differs at time 0."""
    within = np.zeros(len(first), int) if sample is None else pd.factorize(sample)[0]
    splitting = {
        name: column
        for name, column in texts.items()
        if (column[first].groupby(within[first]).nunique() > 1).any()
    }
    if len(splitting) + (sample is not None) > 1:
        names = " and ".join(map(repr, [*splitting, *["sample"] * (sample is not None)]))
        raise ValueError(
            f"The columns {names} each tell cells apart. Join them into one column 'sample', or "
            "drop those that are only remarks."
        )
    return next(iter(splitting.values()), sample)


def _samples(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each row's sample, counted in order of appearance, and their labels."""
    codes, distinct = pd.factorize(column)
    # A number that is whole is one, but a text only if it prints back as it was written.
    texts = [f"{x:.0f}" if isinstance(x, float) and x.is_integer() else str(x) for x in distinct]
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in texts):
        labels = np.array(texts).astype(np.int64)
    else:
        labels = distinct.to_numpy() if distinct.dtype.kind == "f" else np.array(texts)
    merged, labels = pd.factorize(labels)
    return merged[codes], labels


def record_of(net: Network, table: pd.DataFrame, unit: str) -> Record:
    """A table's rows, checked but for their changes. Its index numbers them, as each a `unit`."""
    require_rows(len(table))
    columns, texts = _columns(net, table, unit)
    filled = np.any([x.notna() for name, x in columns.items() if name != "sample"], axis=0)
    columns = columns if filled.all() else {name: x[filled] for name, x in columns.items()}
    places, sample = table.index.to_numpy()[filled], columns.pop("sample", None)
    if not len(places):
        raise ValueError("The record has no rows. It needs one for time 0, and one for its end.")
    measured = sorted(net.measured.keys() & columns.keys())

    def place(row: int) -> str:
        cell = "" if sample is None else f"cell {sample.iloc[row]}, "
        frame = f" ({cell}time {columns['time'].iloc[row]})" if measured else ""
        return f"{unit} {places[row]}{frame}"

    numbers = numbers_of(columns, place, measured)
    order, edges, labels = np.s_[:], np.array([0, len(places)]), None
    sample = _cell_labels(
        sample,
        {x: y[filled] for x, y in texts.items()},
        numbers["time"] == (numbers["time"].min() if measured else 0),
    )
    if sample is not None:
        for line in places[sample.isna()][:1]:
            raise ValueError(f"{unit} {line}: sample is missing. Give every row its label.")
        codes, labels = _samples(sample)
        order, edges = np.argsort(codes, kind="stable"), np.cumsum([0, *np.bincount(codes)])  # type: ignore[assignment]
    conditions, times = {x: numbers.pop(x) for x in _conditions(net, columns)}, numbers.pop("time")
    values = {name: numbers.pop(name) for name in measured}
    if not numbers and np.delete(np.diff(times[order]), edges[1:-1] - 1).min(initial=0) < 0:
        order = np.lexsort((times, 0 * times if sample is None else codes))  # type: ignore[assignment]
    counts = (
        np.array([x[order] for x in numbers.values()]).reshape(len(numbers), len(times)).T.copy()
    )
    record = Record(
        *(tuple(numbers), times[order], counts, edges, labels, places[order], unit),
        measured={name: x[order] for name, x in values.items()},
        conditions={name: x[order][edges[:-1]] for name, x in conditions.items()},
    )
    for name, own in record.conditions.items():
        for row in np.flatnonzero(conditions[name][order] != own.repeat(np.diff(edges)))[:1]:
            raise record.error(
                row,
                f"{name} changes within a cell, but a column for a parameter must be constant in "
                "each. Write a cell's own stimulus with parameters such as an onset.",
            )
    _check_frames(net, record)
    if record.names:
        _check_values(net, record)
    return record


def _check_frames(net: Network, record: Record) -> None:
    times, rows = record.times, np.flatnonzero(_frame_rows(record))
    for row in np.flatnonzero((times < 0) & bool(record.measured))[:1]:
        raise record.error(
            row,
            "the time is negative, and a network starts at 0. Shift all times, as in "
            "table['time'] -= table['time'].min(), or drop the early rows.",
        )
    cells = np.searchsorted(record.edges, rows, "right")
    repeated = abs(np.diff(times[rows])) <= 2 * SAME_INSTANT * times[rows[1:]]
    repeated &= np.diff(cells) == 0
    for row in rows[1:][repeated][:1]:
        raise record.error(
            row,
            "the time is repeated. Keep one row for each frame, or tell cells apart by a column "
            "'sample'.",
        )
    for name, values in record.measured.items():
        kind, *arguments = net.measured[name].distribution
        counts = kind == NOISELESS and arguments[0] in net.moving
        noise = NOISES["poisson" if counts else kind]
        for row in np.flatnonzero(~noise.possible(values) & ~np.isnan(values))[:1]:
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
    times, firsts = record.times, record.edges[:-1]
    for row in firsts[times[firsts] != 0][:1]:
        raise record.error(
            row,
            f"the record starts at time {times[row]:.12g}. Add a first row with the counts at "
            "time 0, or subtract that time from all.",
        )
    back = np.flatnonzero(np.diff(times) < 0) + 1
    for row in np.setdiff1d(back, firsts)[:1]:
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
            for row in np.flatnonzero(bad | (whole < 0) & (name not in net.expanded_rules))[:1]:
                raise record.error(
                    row,
                    f"{name} is {column[row]:.12g}, which is no count. Give numbers of molecules, "
                    "not concentrations or intensities.",
                )
            column[:] = whole


def in_units(net: ReactionSystem, record: Record, values: Values) -> Record:
    """The same record, with each signal as its count of units. `values` are a sweep's."""
    counts, scales = record.counts.copy() if net.units else record.counts, scales_of(net, values)
    for signal in (x for x in net.units if x.name in record.names):
        (offset, step), column = scales[signal.name], counts[:, record.names.index(signal.name)]
        if signal.continuous or np.ptp(offset) or np.ptp(step):
            raise ValueError(
                f"A record can hold the signal {signal.name} only if it is a telegraph whose two "
                "values are not swept. Give its course with with_stimulus, or record a measurement."
            )
        levels = np.array([0, 1]) * np.mean(step) + np.mean(offset)
        column[:] = (column - levels[0]) / np.mean(step)
        for row in np.flatnonzero(np.minimum(abs(column), abs(column - 1)) > _WHOLE)[:1]:
            raise record.error(row, f"{signal.name} must be {levels[0]:.12g} or {levels[1]:.12g}.")
        column[:] = column.round()
    return replace(record, counts=counts)


def require_recordable(net: ReactionSystem, names: tuple[str, ...]) -> None:
    """Refuse a column that only the schedule changes."""
    for name in set(names).intersection(timing_of(net).held):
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
    reactions, resets = _reactions(net, record), timing_of(net).resets
    rows, others = np.flatnonzero(reactions == UNEXPLAINED), ~np.isin(record.names, resets)
    for row in rows[(record.counts[rows] != record.counts[rows - 1])[:, others].any(axis=1)][:1]:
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
    labels, framed = numbers if record.labels is None else record.labels, _frame_rows(record)
    values = np.array([*record.measured.values()]).reshape(-1, len(framed)).T
    samples = []
    for i, (a, b) in enumerate(pairwise(record.edges.tolist())):
        # With no counts, all that matters of the rows is when the record ends.
        own, frames = slice(b - 1, b), np.s_[a:b]
        if record.names:
            own, frames = slice(a, b), a + np.flatnonzero(framed[a:b])  # type: ignore[assignment]
        events = record.times[own], record.counts[own], reactions[own]
        conditions = tuple(float(x[i]) for x in record.conditions.values())
        samples.append(
            Recording(
                int(numbers[i]),
                *events,
                labels[i],
                record.times[frames],
                values[frames],
                conditions,
            )
        )
    return samples
