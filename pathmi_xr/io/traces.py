"""Reshaping a lab's long or wide table of single cells into a record of frames."""

import os
import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..errors import near_miss, shorten
from .cells import NUMBER, decimal_mark, is_missing, number_in
from .sheets import Sheet, read_sheet

Selection: TypeAlias = str | int | slice | Sequence[str | int | slice]
#: A minus sign belongs to the number only if no letter or digit comes just before it.
_LAST_NUMBER = re.compile(r"(?:(?<![^\W_])-)?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?$")


def read_traces(
    path: str | os.PathLike[str], columns: Mapping[str, Selection], *, encoding: str | None = None
) -> pd.DataFrame:
    r"""Read a table of single cells' measurements as a record, with a row for each frame.

    It only reshapes. Negative times, text such as a dose of "0ng", and cells without values are
    all kept.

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
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"read_traces takes the path of a file, not {type(path).__name__}.")
    if not isinstance(columns, Mapping) or not columns.keys() - {"time", "sample"}:
        raise ValueError(
            'columns must map our names to the file\'s, as in {"time": "minutes", "sample": '
            '"cell", "F": "intensity"}, and hold at least one measurement.'
        )
    items = {
        x: list(y) if isinstance(y, list | tuple | range | np.ndarray | pd.Index) else [y]
        for x, y in columns.items()
    }
    try:
        sheet = read_sheet(
            path, encoding, {x for each in items.values() for x in each if isinstance(x, str)}
        )
        chosen = {
            name: [i for x in each for i in _positions(sheet, name, x)]
            for name, each in items.items()
        }
        listed = [
            x
            for x, y in columns.items()
            if not isinstance(y, str | Integral) and x not in ("time", "sample")
        ]
        return _reshaped(
            sheet, chosen, [x for x in listed if len(chosen[x]) > 1 or "time" not in chosen]
        )
    except FileNotFoundError:
        raise
    except ValueError as error:
        raise ValueError(f"{Path(path).name}: {error}") from None


def _positions(sheet: Sheet, name: str, item: object) -> list[int]:
    every, listed = range(len(sheet.headers)), shorten(", ".join(map(repr, sheet.headers)), 600)
    if isinstance(item, str):
        if len(positions := sheet.positions(item)) == 1:
            return positions
        if positions:
            raise ValueError(
                f"The header {item!r} is ambiguous, since it stands at the positions {positions}. "
                f"Give one of those. The headers are {listed}."
            )
        hint = near_miss(item, sheet.headers)
        raise ValueError(
            f"The header {item!r} is missing. The headers are {listed}. {hint}".strip()
        )
    try:
        positions = list(every[item]) if isinstance(item, slice) else [every[item]]  # type: ignore[call-overload]
    except (IndexError, TypeError):
        positions = []
    if not positions or (isinstance(item, slice) and (item.stop or 0) > len(every)):
        raise ValueError(
            f"{item!r}, for {name}, is no header and no position among the {len(every)} columns, "
            f"which count from 0. The headers are {listed}."
        )
    return positions


def _values(column: pd.Series, mark: str) -> np.ndarray:
    """Numbers, with NaN for what is missing. Any other text stays as it is."""
    numbers = np.array([number_in(cell, mark) for cell in column.tolist()], float)
    texts = np.isnan(numbers)
    texts[texts] = ~is_missing(column[texts])
    return (
        np.where(texts, column.to_numpy(object), numbers.astype(object)) if texts.any() else numbers
    )


def _labels(columns: list[pd.Series], mark: str) -> np.ndarray:
    """One label for each row. Numbers are written plainly, unless that would merge two labels."""
    parts = []
    for column in columns:
        codes, cells = pd.factorize(column.fillna(""))
        numbers = np.array(
            [number_in(x, mark) if NUMBER.fullmatch(str(x)) else np.nan for x in cells]
        )
        plain = (abs(numbers) < 1e15).all() and len(np.unique(numbers)) == len(cells)
        whole = plain and (numbers == numbers.round()).all()
        labels = numbers if plain else np.array([*map(str, cells)], object)
        parts.append((labels.astype(np.int64) if whole else labels)[codes])
    if len(parts) == 1:
        blank = np.array(None)
        return np.where(parts[0] == "", blank, parts[0]) if parts[0].dtype == object else parts[0]
    return np.array(["/".join(map(str, each)) for each in zip(*parts, strict=True)], object)


def _times_in(headers: list[str], name: str) -> list[float]:
    ends = [_LAST_NUMBER.search(header) for header in headers]
    for header in (x for x, end in zip(headers, ends, strict=True) if not end):
        raise ValueError(
            f"The header {header!r}, for {name}, does not end in a number, which would be its "
            'time. If the table has a column of times, give it as "time".'
        )
    times = [float(end[0].replace(",", ".")) for end in ends if end]
    if len(set(times)) < len(times):
        raise ValueError(
            f"The headers for {name} repeat a time: {shorten(', '.join(headers), 200)}. "
            "Choose one column for each."
        )
    return times


def _reshaped(sheet: Sheet, chosen: dict[str, list[int]], wide: list[str]) -> pd.DataFrame:
    if len(chosen.get("time", [0])) != 1 or not (wide or "time" in chosen):
        raise ValueError('Give one column as "time", or a list of columns for each measurement.')
    if not sheet.rows:
        raise ValueError("The table has no rows below its header.")
    cells, lines = {i: sheet.column(i) for each in chosen.values() for i in each}, list(sheet.rows)
    numeric = {
        sheet.headers[i] + " " * i: cells[i]
        for x, each in chosen.items()
        if x != "sample"
        for i in each
    }
    mark = decimal_mark(numeric, lambda row: f"{sheet.unit} {lines[row]}")
    table = {
        name: _values(cells[each[0]], mark)
        for name, each in chosen.items()
        if name not in (*wide, "sample")
    }
    labels = [cells[i] for i in chosen.get("sample", [])]
    if wide and "time" in chosen:
        if len({len(chosen[name]) for name in wide}) > 1:
            raise ValueError(f"{' and '.join(wide)} must each have one column for each cell.")
        headers = [sheet.headers[i] for i in chosen[wide[0]]]
        own = headers if len(set(headers)) == len(headers) and all(headers) else chosen[wide[0]]
        labels = [
            *(pd.concat([x] * len(own)) for x in labels),
            pd.Series(np.repeat(own, len(lines)), dtype=object),
        ]
        table = {name: np.tile(x, len(own)) for name, x in table.items()}
        table |= {
            name: np.concatenate([_values(cells[i], mark) for i in chosen[name]]) for name in wide
        }
    elif wide:
        places = {
            x: dict(
                zip(_times_in([sheet.headers[i] for i in chosen[x]], x), chosen[x], strict=True)
            )
            for x in wide
        }
        times, nothing = sorted(set().union(*places.values())), np.full(len(lines), np.nan)
        labels = [
            x.repeat(len(times)) for x in labels or [pd.Series(range(len(lines)), dtype=object)]
        ]
        table = {name: x.repeat(len(times)) for name, x in table.items()}
        table["time"] = np.tile(times, len(lines))
        for name, own_places in places.items():
            frames = (
                _values(cells[own_places[x]], mark) if x in own_places else nothing for x in times
            )
            table[name] = np.column_stack(list(frames)).ravel()
    first = {"sample": _labels(labels, mark)} if labels else {}
    record = pd.DataFrame(
        first | {"time": table["time"]} | {x: table[x] for x in chosen if x in table}
    )
    record = record.dropna(how="all", subset=[x for x in record if x != "sample"])
    return record.reset_index(drop=True)
