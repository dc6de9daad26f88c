"""The cells of a table as numbers, with decimal points or commas and any marks for thousands."""

import re
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from unicodedata import normalize

import numpy as np
import pandas as pd

from ...errors import shorten

NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?")
#: The words that programs write for a missing value.
MISSING = frozenset({"na", "n/a", "#n/a", "#na", "nan", "none", "null", "<na>"})
#: How a number, a time or a date begins.
_NUMERIC = re.compile(r"[-+−(]?[.,]?\d")
#: Negative numbers as a spreadsheet's accounting formats write them.
_LEDGER = re.compile(r"^\((\d[\d.,]*)\)$|^(\d[\d.,]*)-$")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_OTHER_MARK = {".": ",", ",": "."}
_NOT_PLAIN = {mark: re.compile(rf"[^-+\deE\n{mark}]") for mark in ".,"}


def looks_numeric(cell: object) -> bool:
    """Whether a cell is a number, a time or a date, or begins like one."""
    return bool(_NUMERIC.match(cell)) if isinstance(cell, str) else not pd.isna(cell)


def numeric_cells(column: np.ndarray) -> np.ndarray:
    """`looks_numeric` for a column."""
    if column.dtype.kind != "O":
        return ~pd.isna(column)
    codes, cells = pd.factorize(column)
    return np.array([*map(looks_numeric, cells), False])[codes]


def without_blanks(column: np.ndarray) -> np.ndarray:
    """A column whose texts have no space around them, and are None if nothing else is left."""
    if column.dtype.kind != "O":
        return column
    cells = np.empty(len(column), object)
    cells[:] = [(x.strip() or None) if isinstance(x, str) else x for x in column.tolist()]
    return cells


def is_missing(column: np.ndarray) -> np.ndarray:
    """Which cells are empty, or hold one of the words for that."""
    if column.dtype.kind != "O":
        return pd.isna(column)
    codes, cells = pd.factorize(column)
    return np.array([*(str(cell).casefold() in MISSING for cell in cells), True])[codes]


def decimal_mark(
    columns: Iterable[tuple[str, np.ndarray]], place: Callable[[int], str], usual: str = ""
) -> str:
    """The mark that some number shows to be the decimal one, or else the `usual` one.

    The other mark groups thousands. The result is '' if nothing tells and nothing needs it to.
    """
    shown: dict[str, str] = {}
    open_case = ""
    for name, column in columns:
        if column.dtype.kind != "O":
            continue
        for row, cell in enumerate(column.tolist()):
            if not isinstance(cell, str):
                continue
            mark = "," if cell.rfind(",") > cell.rfind(".") else "."
            if mark in shown or mark not in cell or not NUMBER.fullmatch(cell):
                continue
            if not _GROUPED[mark].fullmatch(cell):
                shown[mark] = f"{place(row)} has {name} = {cell}"
            elif mark == "," and not open_case:
                open_case = f"{place(row)} has {name} = {cell}"
    if len(shown) > 1:
        raise ValueError(
            f"Decimal points and commas are mixed: {' and '.join(shown.values())}. Use one kind."
        )
    if open_case and not shown and not usual:
        raise ValueError(
            f"A comma may mark decimals or thousands: {open_case}, and no other number tells. "
            "Write decimal points, and no marks for thousands."
        )
    return next(iter(shown), usual)


def is_grouped(text: str) -> bool:
    """Whether the marks in a number could be those for thousands."""
    return any(pattern.fullmatch(text) for pattern in _GROUPED.values())


def number_in(cell: object, mark: str) -> float:
    """NaN if it holds none."""
    if isinstance(cell, str):
        mark = mark or "."
        other = _OTHER_MARK[mark]
        text = normalize("NFKC", _LEDGER.sub(r"-\1\2", cell)).replace("−", "-")
        whole, _, fraction = re.sub("[' ]", other, text).partition(mark)
        if _GROUPED[other].fullmatch(whole):
            whole = whole.replace(other, "")
        if other in whole + fraction or "_" in text:
            return np.nan
        cell = f"{whole}.{fraction}".removesuffix(".")
    try:
        return float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return np.nan


def numbers_in(column: np.ndarray, mark: str) -> np.ndarray:
    """`number_in` for a column."""
    if column.dtype.kind != "O":
        return column.astype(float, copy=False)
    numbers = np.full(len(column), np.nan)
    filled = ~pd.isna(column)
    cells = column[filled].tolist()
    with suppress(TypeError, ValueError):  # plain numbers are read all at once
        text = "\n".join(cells)
        if not _NOT_PLAIN[mark or "."].search(text):
            numbers[filled] = np.array(text.replace(",", ".").split("\n"), float)
            return numbers
    numbers[filled] = [number_in(cell, mark) for cell in cells]
    return numbers


def finite_numbers(
    name: str,
    column: np.ndarray,
    mark: str,
    place: Callable[[int], str],
    optional: Collection[str] = (),
) -> np.ndarray:
    """`place` names a row by its position. The `optional` columns may have missing values."""
    numbers = numbers_in(column, mark)
    bad = np.flatnonzero(~np.isfinite(numbers))
    if name in optional:
        bad = bad[~is_missing(column[bad])]
    if not len(bad):
        return numbers
    where = place(bad[0])
    cell = column[bad[0]]
    if isinstance(cell, str) and NUMBER.match(cell):
        raise ValueError(
            f"{where}: {name} is {shorten(cell)!r}, which is no number. If all share one unit, "
            f"keep the number that begins each text with table[{name!r}] = table[{name!r}]"
            r".astype(str).str.extract(r'^([-+]?[\d.]+(?:[eE][-+]?\d+)?)')[0].astype(float)."
        )
    cause = "is missing" if pd.isna(cell) else f"is {shorten(str(cell))!r}, which is no number"
    remedy = " A measurement may be left empty." if name in optional else ""
    raise ValueError(
        f"{where}: {name} {cause}. Each row needs a plain number in every column; "
        f"fill it in, or remove the row if it is not part of the record.{remedy}"
    )
