"""Reshaping a lab's long or wide table of single cells into a record of frames."""

import os
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...errors import near_miss, shorten
from ...model.limits import MAX_COUNT
from .frame_times import times_in_headers
from .labels import cell_numbers, distinct_labels
from .numbers import NUMBER, is_missing, number_in, numbers_in, numeric_cells
from .reading import Reading, noting, read_table
from .summaries import summary_columns
from .table import Request, Roles, Table, as_text

Selection: TypeAlias = str | int | slice | Sequence[str | int | slice]
_SEVERAL = (list, tuple, range, np.ndarray, pd.Index)


def read_traces(
    path: str | os.PathLike[str],
    columns: Mapping[str, Selection],
    *,
    times: ArrayLike | None = None,
    rows: slice | Sequence[int | slice] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    r"""Read a table of single cells' measurements as a record, with a row for each frame.

    Negative times, text such as a dose of "0ng", and cells without values are all kept. Clock times
    become elapsed time. A `RecordWarning` names any row that is left out, such as a row of means.

    Parameters
    ----------
    path : str or path-like
        A CSV, TSV or Excel file.
    columns : mapping
        For `time`, `sample`, each measurement and any parameter: its header, its position from 0,
        or a list or slice of those. Other columns are dropped. Several columns for `sample` form
        one label. Several for a measurement make the table wide. It then has a column for each cell
        if `time` is given, and otherwise a row for each cell, whose times are the numbers that end
        the headers.
    times : array_like, optional
        For a table with a row for each cell: the time of each of a measurement's columns, in place
        of those in the headers. The file then needs no header.
    rows : slice or list, optional
        The lines of the file to read, with the header among them, counted from 0 as columns are.
        A list holds lines and slices.
    sheet : str or int, optional
        The sheet of a workbook, by its name or its position from 0.
    encoding : str, optional
        That of a text file, if it is not UTF-8, UTF-16 or Windows-1252.

    Returns
    -------
    pandas.DataFrame
        A record that `filter_record` and `fit_record` take. A missing value is NaN.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> from pathlib import Path
    >>> _ = Path("movie.csv").write_text("well,t0,t5\nA1,1.5,2.5\nA2,3.5,NA")
    >>> pm.read_traces("movie.csv", {"sample": "well", "F": ["t0", "t5"]})
      sample  time    F
    0     A1   0.0  1.5
    1     A1   5.0  2.5
    2     A2   0.0  3.5
    3     A2   5.0  NaN
    >>> pm.read_traces("movie.csv", {"F": slice(1, None)}, times=[0, 0.25], rows=slice(0, 2))
       sample  time    F
    0       0  0.00  1.5
    1       0  0.25  2.5
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"read_traces takes the path of a file, not {type(path).__name__}.")
    if not isinstance(columns, Mapping) or not columns.keys() - {"time", "sample"}:
        raise ValueError(
            'columns must map our names to the file\'s, as in {"time": "minutes", "sample": '
            '"cell", "F": "intensity"}, and hold at least one measurement.'
        )
    if sheet is not None and not isinstance(sheet, str | Integral):
        raise ValueError(f"sheet must be a name or a position from 0, not {sheet!r}.")
    layout = _Layout(columns)
    frames = None if times is None else _checked_times(times, layout)
    names = {x for items in layout.items.values() for x in items if isinstance(x, str)}
    blocks = None if rows is None else _checked_rows(rows)
    sheet = int(sheet) if isinstance(sheet, Integral) else sheet
    request = Request(names, _letters, layout.roles, frames, blocks, sheet, encoding)
    with noting(path) as notes:
        return _record(read_table(path, request, notes), layout, frames, notes)


def _checked_times(times: Any, layout: "_Layout") -> list[float]:
    if "time" in layout.items:
        raise ValueError('Give either times or a column as "time", and not both.')
    numbers = np.asarray(times)
    is_list = numbers.ndim == 1 and numbers.dtype.kind in "iuf" and np.isfinite(numbers).all()
    if not is_list or len(np.unique(numbers)) < len(numbers):
        raise ValueError(
            "times must be a list of different numbers, one for each of a measurement's columns, "
            f"not {shorten(repr(times))}."
        )
    return numbers.astype(float).tolist()


def _checked_rows(rows: Any) -> list[range]:
    blocks = []
    for item in rows if isinstance(rows, list | np.ndarray) else [rows]:
        if isinstance(item, Integral) and item is not rows:
            item = slice(item, int(item) + 1)
        ends = (item.start, item.stop) if isinstance(item, slice | range) else (-1,)
        are_lines = all(x is None or (isinstance(x, Integral) and int(x) >= 0) for x in ends)
        if not are_lines or item.step not in (None, 1):
            raise ValueError(
                "rows must be a slice of the file's lines, counted from 0 at its top, as in "
                f"slice(5, 20), or a list of lines and slices. It is {shorten(repr(rows))}."
            )
        blocks.append(range(item.start or 0, sys.maxsize if item.stop is None else item.stop))
    return blocks


def _letters(header: str) -> str:
    return re.sub(r"[\s_#]", "", header).casefold() or header


def _positions(headers: list[str], name: str, item: Any) -> list[int]:
    """If a header is nowhere as it is written, case and spaces are ignored."""
    if isinstance(item, str):
        positions = [i for i, x in enumerate(headers) if x == item.strip()]
        positions = positions or [i for i, x in enumerate(headers) if _letters(x) == _letters(item)]
        if len(positions) == 1:
            return positions
        cause = f"The header {item!r} is missing."
        if positions:
            cause = (
                f"The header {item!r} is ambiguous, since it stands at the positions {positions}. "
                "Give one of those."
            )
        hint = "" if positions else near_miss(item, headers)
    else:
        every = range(len(headers))
        try:
            positions = list(every[item]) if isinstance(item, slice) else [every[item]]
        except (IndexError, TypeError, ValueError):
            positions = []
        if positions and not (isinstance(item, slice) and (item.stop or 0) > len(every)):
            return positions
        cause = (
            f"{item!r}, for {name}, is no header and no position among the {len(every)} columns, "
            "which count from 0."
        )
        hint = ""
    listed = f"The headers are {shorten(', '.join(map(repr, headers)), 600)}."
    raise ValueError(f"{cause} {listed if any(headers) else ''} {hint}".strip())


@dataclass
class _Layout:
    """Which of a file's columns the user asks for, under which names."""

    columns: Mapping[str, Selection]

    @property
    def items(self) -> dict[str, list[Any]]:
        return {x: list(y) if isinstance(y, _SEVERAL) else [y] for x, y in self.columns.items()}

    def positions(self, headers: list[str]) -> dict[str, list[int]]:
        return {
            name: [i for item in items for i in _positions(headers, name, item)]
            for name, items in self.items.items()
        }

    def wide(self, positions: dict[str, list[int]]) -> list[str]:
        """The measurements that have a column for each cell or for each frame."""
        listed = [x for x, y in self.columns.items() if not isinstance(y, str | Integral)]
        listed = [name for name in listed if name not in ("time", "sample")]
        return [name for name in listed if len(positions[name]) > 1 or "time" not in positions]

    def roles(self, headers: list[str]) -> Roles:
        positions = self.positions(headers)
        wide = self.wide(positions)
        if len(positions.get("time", [0])) != 1 or not (wide or "time" in positions):
            raise ValueError(
                'Give one column as "time", or a list of columns for each measurement.'
            )
        for name in positions.keys() - {"sample"}:
            if not positions[name]:
                raise ValueError(f"{name} is given no column. Give at least one.")
        values = [i for x, each in positions.items() if x not in ("time", "sample") for i in each]
        spread = [i for name in wide for i in positions[name]]
        time = positions["time"][0] if "time" in positions else None
        return Roles(time, positions.get("sample", []), values, spread)


def _values(column: np.ndarray, mark: str) -> np.ndarray:
    """Numbers, with NaN for what is missing. Any other text stays as it is."""
    numbers = numbers_in(column, mark)
    is_text = np.isnan(numbers)
    is_text[is_text] = ~is_missing(column[is_text])
    if not is_text.any():
        return numbers
    if np.isnan(numbers).all():  # among treatments, None is one more
        is_text = ~pd.isna(column) & ~np.isin(column, ["NA", "NaN", "nan"])
    return np.where(is_text, column, numbers.astype(object))


def _plain_labels(texts: list[str], mark: str) -> list[str]:
    """Whole numbers lose their formatting, as in 1.0 or 1,000, unless that would merge labels."""
    is_formatted = [bool(re.search(r"[.,\s']|[eE]\+", text)) for text in texts]
    if not any(is_formatted) or not all(map(NUMBER.fullmatch, texts)):
        return texts
    numbers = np.array([number_in(re.sub(r"[.,]00?$", "", text), mark) for text in texts])
    are_whole = ((numbers == numbers.round()) & (abs(numbers) < MAX_COUNT)).all()
    if not are_whole or len(np.unique(numbers)) < len(set(texts)):
        return texts
    return [f"{number:.0f}" for number in numbers]


def _labels(columns: list[np.ndarray], mark: str) -> np.ndarray:
    """One label for each row."""
    parts = []
    for column in columns:
        codes, cells = pd.factorize(column)
        texts = _plain_labels([as_text(cell) for cell in cells], mark)
        merged, labels = distinct_labels(np.array(texts, object))
        parts.append((labels if labels.dtype.kind == "i" else labels.astype(object))[merged][codes])
    if len(parts) == 1:
        return parts[0]
    cells = cell_numbers(parts, len(parts[0]))
    firsts = np.unique(cells, return_index=True)[1]
    joined = ["/".join(str(part[row]) for part in parts) for row in firsts.tolist()]
    return np.array(joined, object)[cells]


def _remark_columns(table: Table, positions: list[int], notes: list[str]) -> list[int]:
    """Those of a slice that hold text alone, under a header without a number."""
    remarks = [
        i
        for i in positions
        if table.columns[i].dtype.kind == "O"
        and not re.search(r"\d", table.headers[i])
        and not numeric_cells(table.columns[i]).any()
        and not is_missing(table.columns[i]).all()
    ]
    if not remarks or len(remarks) == len(positions):
        return []
    names = shorten(", ".join(map(table.name, remarks)), 200)
    notes.append(f"What stands under {names} is text and no number, and is left out.")
    return remarks


def _record(
    reading: Reading, layout: _Layout, times: list[float] | None, notes: list[str]
) -> pd.DataFrame:
    table = reading.table
    positions = layout.positions(table.headers)
    wide = layout.wide(positions)
    values = layout.roles(table.headers).values
    empty = [table.name(i) for i in values if pd.isna(table.columns[i]).all()]
    if empty:
        notes.append(f"There is no value at all under {shorten(', '.join(empty), 200)}.")
    columns = {
        name: _values(table.columns[each[0]], reading.mark)
        for name, each in positions.items()
        if name not in (*wide, "sample")
    }
    if reading.times is not None:
        columns["time"] = reading.times
    if positions.get("sample"):
        columns["sample"] = _labels([table.columns[i] for i in positions["sample"]], reading.mark)
    spread = {name: positions[name] for name in wide}
    sliced = [name for name in wide if slice in map(type, layout.items[name])]
    for name in sliced:
        spare = _remark_columns(table, spread[name], notes)
        if "time" in positions:
            cells = [i for i in spread[name] if i not in spare]
            spare += summary_columns(table, cells, reading.mark, notes)
        spread[name] = [i for i in spread[name] if i not in spare]
    if wide and "time" in positions:
        columns = _from_columns_of_cells(reading, columns, spread)
    elif wide:
        columns = _from_rows_of_cells(reading, columns, spread, times, notes)
    order = dict.fromkeys(name for name in ("sample", "time", *positions) if name in columns)
    return pd.DataFrame({name: columns[name] for name in order})


def _from_columns_of_cells(
    reading: Reading, shared: dict[str, np.ndarray], spread: dict[str, list[int]]
) -> dict[str, np.ndarray]:
    """A cell's label is its header, or its position if the headers do not tell all apart."""
    table = reading.table
    if len(set(map(len, spread.values()))) > 1:
        raise ValueError(f"{' and '.join(spread)} must each have one column for each cell.")
    first = next(iter(spread.values()))
    headers = [table.headers[i] for i in first]
    are_distinct = len(set(headers)) == len(headers) and all(headers)
    labels = _labels([np.array(headers if are_distinct else first, object)], reading.mark)
    labels = labels.repeat(len(table.lines))
    columns = {name: np.tile(column, len(first)) for name, column in shared.items()}
    columns["sample"] = _labels([columns["sample"], labels], "") if "sample" in columns else labels
    for name, positions in spread.items():
        columns[name] = np.concatenate([_values(table.columns[i], reading.mark) for i in positions])
    return columns


def _from_rows_of_cells(
    reading: Reading,
    shared: dict[str, np.ndarray],
    spread: dict[str, list[int]],
    given: list[float] | None,
    notes: list[str],
) -> dict[str, np.ndarray]:
    table = reading.table
    frames = {}
    for name, positions in spread.items():
        if given is None:
            headers = [table.headers[i] for i in positions]
            frames[name] = times_in_headers(headers, name, reading.mark, notes)
        elif len(given) == len(positions):
            frames[name] = np.array(given)
        else:
            raise ValueError(
                f"times has {len(given)} values, but {name} has {len(positions)} columns. Give "
                "one time for each."
            )
    times = np.unique(np.concatenate(list(frames.values())))
    cells = len(table.lines)
    columns = {"sample": np.arange(cells)} | shared
    columns = {name: column.repeat(len(times)) for name, column in columns.items()}
    columns["time"] = np.tile(times, cells)
    for name, positions in spread.items():
        values = np.column_stack([_values(table.columns[i], reading.mark) for i in positions])
        grid = np.full((cells, len(times)), np.nan, values.dtype)
        grid[:, np.searchsorted(times, frames[name])] = values
        columns[name] = grid.ravel()
    return columns
