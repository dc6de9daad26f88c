"""The cells of a table as numbers, with decimal points or commas and any marks for thousands."""

import re
from collections.abc import Callable, Collection
from unicodedata import normalize

import numpy as np
import pandas as pd

from ..errors import shorten

NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?")
#: Negative numbers as a spreadsheet's accounting formats write them.
_LEDGER = re.compile(r"^\((\d[\d.,]*)\)$|^(\d[\d.,]*)-$")
_MISSING = frozenset({"na", "n/a", "#n/a", "#na", "nan", "none", "null", "<na>"})
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


def without_blanks(column: pd.Series) -> pd.Series:
    """A column whose texts have no space around them, and are missing if they are empty."""
    if column.dtype.kind != "O":
        return column
    cells = [(x.strip() or None) if isinstance(x, str) else x for x in column.tolist()]
    return pd.Series(cells, column.index, object)


def has_numbers(column: pd.Series) -> bool:
    """Whether any cell begins with a number."""
    return any(NUMBER.match(str(cell).strip()) for cell in column.dropna())


def decimal_mark(columns: dict[str, pd.Series], place: Callable[[int], str]) -> str:
    """The mark that some number shows to be the decimal one. The other groups thousands."""
    shown: dict[str, str] = {}
    open_case = ""
    for name, column in columns.items():
        for row, cell in enumerate(column.tolist() if column.dtype.kind == "O" else ()):
            mark = isinstance(cell, str) and ".,"[cell.rfind(",") > cell.rfind(".")]
            if mark and mark not in shown and mark in cell and NUMBER.fullmatch(cell):
                if not _GROUPED[mark].fullmatch(cell):
                    shown[mark] = f"{place(row)} has {name.strip()} = {cell}"
                elif mark == "," and not open_case:
                    open_case = f"{place(row)} has {name.strip()} = {cell}"
    if len(shown) > 1:
        raise ValueError(
            f"Decimal points and commas are mixed: {' and '.join(shown.values())}. Use one kind."
        )
    if open_case and not shown:
        raise ValueError(
            f"A comma may mark decimals or thousands: {open_case}, and no other number tells. "
            "Write decimal points, and no marks for thousands."
        )
    return next(iter(shown), ".")


def number_in(cell: object, mark: str) -> float:
    if isinstance(cell, str):
        other, cell = ".,"[mark == "."], _LEDGER.sub(r"-\1\2", cell)
        whole, _, rest = re.sub(
            "['\xa0\u202f ]", other, normalize("NFKC", cell).replace("−", "-")
        ).partition(mark)
        whole = whole.replace(other, "") if _GROUPED[other].fullmatch(whole) else whole
        cell = "" if other in whole + rest or "_" in cell else f"{whole}.{rest}".removesuffix(".")
    try:
        return float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return np.nan


def is_missing(column: pd.Series) -> np.ndarray:
    """Which cells are empty, or hold one of the words that programs write for that."""
    words = column.dtype.kind == "O" and column.map(lambda x: str(x).casefold() in _MISSING)
    return (column.isna() | words).to_numpy(bool)


def numbers_of(
    columns: dict[str, pd.Series], place: Callable[[int], str], optional: Collection[str] = ()
) -> dict[str, np.ndarray]:
    """Columns `without_blanks` as finite numbers. `place` names a row, by its position.

    The `optional` ones are NaN where they are missing.
    """
    mark, numbers = decimal_mark(columns, place), {}
    for name, column in columns.items():
        if column.dtype.kind in "biuf":
            numbers[name] = column.to_numpy(float, na_value=np.nan)
        else:
            numbers[name] = np.array([number_in(cell, mark) for cell in column.tolist()], float)
        bad = ~np.isfinite(numbers[name]) & (name not in optional or ~is_missing(column))
        for row in np.flatnonzero(bad)[:1].tolist():
            cell = column.iloc[row]
            if isinstance(cell, str) and NUMBER.match(cell):
                raise ValueError(
                    f"{place(row)}: {name} is {shorten(cell)!r}, which is no number. To keep the "
                    f"number that begins each text, set table[{name!r}] = "
                    f"table[{name!r}].astype(str).str.extract(r'(-?[\\d.]+)')[0].astype(float)."
                )
            cause = (
                "is missing" if pd.isna(cell) else f"is {shorten(str(cell))!r}, which is no number"
            )
            remedy = " A measurement may be left empty." if name in optional else ""
            raise ValueError(
                f"{place(row)}: {name} {cause}. Each row needs a plain number in every column; "
                f"fill it in, or remove the row if it is not part of the record.{remedy}"
            )
    return numbers
