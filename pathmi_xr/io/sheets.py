"""Any lab's table as its header and its cells, found by the headers that are asked for."""

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

import pandas as pd

from .cells import NUMBER, is_missing
from .tables import (
    PREAMBLE,
    SEPARATORS,
    has_row_names,
    read_either,
    reading_workbook,
    require_rows,
    sheet_rows,
    split_line,
    too_many_values,
)

#: The words that begin a last row which sums up the others.
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


#: A unit, or a dash in place of one.
_UNIT = re.compile(r"[-–]|[(\[].*[)\]]|\D{1,10}")
#: A header fills about this share of the places that the fullest row does, or more (empirical).
_FULL = 0.8


@dataclass(frozen=True)
class Sheet:
    """The headers as they stand, and the rows below them with their numbers in the file."""

    headers: list[str]
    rows: dict[int, list[Any]]
    unit: str

    def positions(self, header: str) -> list[int]:
        """Where a header stands. If it is nowhere as it is written, case and spaces are ignored."""
        return _positions(self.headers, header)

    def column(self, position: int) -> pd.Series:
        """With None for what is empty."""
        cells = (row[position] if position < len(row) else None for row in self.rows.values())
        return pd.Series(
            [(x.strip() or None) if isinstance(x, str) else x for x in cells],
            list(self.rows),
            object,
        )


def read_sheet(
    path: str | os.PathLike[str], encoding: str | None, wanted: Collection[str]
) -> Sheet:
    """The table whose header holds most of the `wanted`, or else the first line as wide as most."""
    return read_either(path, encoding, lambda x: _workbook(x, wanted), lambda x: _text(x, wanted))


def _as_text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return f"{cell:.0f}"
    return "" if cell is None else str(cell).lstrip("\ufeff").strip()


def _positions(headers: list[str], header: str) -> list[int]:
    exact = [i for i, x in enumerate(headers) if x == header.strip()]
    return exact or [i for i, x in enumerate(headers) if _letters(x) == _letters(header) != ""]


def _letters(header: str) -> str:
    return re.sub(r"[\s_#]", "", header).casefold()


def _filled(row: list[Any]) -> int:
    return sum(bool(_as_text(cell)) for cell in row)


def _is_comment(row: list[Any]) -> bool:
    return _as_text(row[0]).startswith("#") if row else False


class _Header(NamedTuple):
    """How many wanted names it holds, the share of rows that are equally wide, and its row."""

    held: int
    regular: float
    position: int

    def rank(self) -> tuple[int, bool, bool]:
        return self.held, self.regular > 0.5, self.regular > 0


def _header(top: list[list[Any]], wanted: Collection[str]) -> _Header:
    """The likeliest header among some first rows."""
    rows = {i: row for i, row in enumerate(top) if _filled(row) > 1 and not _is_comment(row)}
    if not rows:
        rows = {i: row for i, row in enumerate(top) if _filled(row)}
    if not rows:
        return _Header(0, 0.0, 0)
    width, count = Counter(map(len, rows.values())).most_common(1)[0]
    regular = count / sum(map(bool, map(_filled, top))) * (width > 1)
    most = max(map(_filled, rows.values()))
    texts = ([_as_text(cell) for cell in row] for row in top)
    held = [sum(bool(_positions(row, header)) for header in wanted) for row in texts]
    if max(held):
        return _Header(max(held), regular, held.index(max(held)))
    wide = (
        i
        for i, row in rows.items()
        if len(row) >= width - 1 and _filled(row) >= min(most, _FULL * most - 1)
    )
    return _Header(0, regular, next(wide, min(rows)))


def _below(rows: Iterator[tuple[int, list[Any]]], unit: str) -> Sheet:
    """The table that begins with its header. Remarks, units and totals are left out."""
    headers, body = [_as_text(x) for x in next(rows, (0, []))[1]], dict[int, list[Any]]()
    for number, row in rows:
        texts = [_as_text(x) for x in row]
        remark = _is_comment(row) and not any(map(NUMBER.fullmatch, texts[1:]))
        if any(texts) and not remark and texts != headers and not texts[0].startswith("```"):
            body[number] = row
            require_rows(len(body))
    if not any(headers):
        raise ValueError("The file holds no table.")
    if len(body) > 1:
        first, last = ([x for x in map(_as_text, body[f(body)]) if x] for f in (min, max))
        if last[0].casefold() in _SUMMARIES and first[0].casefold() not in _SUMMARIES:
            del body[max(body)]
        if (
            all(map(_UNIT.fullmatch, first))
            and (len(first) > len(headers) / 2 - 1 or {*first} <= {*"-–"})
            and not is_missing(pd.Series(first)).any()
        ):
            del body[min(body)]  # the units
    if unit == "line":
        headers = [""] * has_row_names(list(islice(body.values(), PREAMBLE)), headers) + headers
    for number in (x for x, row in body.items() if _filled(row[len(headers) :])):
        raise too_many_values(f"{unit} {number}")
    return Sheet(headers, body, unit)


def _text(blocks: Iterator[str], wanted: Collection[str]) -> Sheet:
    text = "".join(blocks)
    lines = text.split("\n", PREAMBLE)[:PREAMBLE]
    likeliest = {x: _header([split_line(line, x) for line in lines], wanted) for x in SEPARATORS}
    # Decimal commas can be as regular as the separator, which then comes earlier in the list.
    separator = max(SEPARATORS, key=lambda x: likeliest[x].rank())
    first = likeliest[separator].position
    rest = io.StringIO(text.split("\n", first)[-1])
    if separator == " ":
        return _below(((i, split_line(x, " ")) for i, x in enumerate(rest, first + 1)), "line")
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
    try:
        return _below(((first + reader.line_num, row) for row in reader), "line")
    except csv.Error as error:
        raise ValueError(
            f"line {first + reader.line_num}: {error}. Close any open quote."
        ) from None


def _workbook(file: BinaryIO, wanted: Collection[str]) -> Sheet:
    with reading_workbook():
        sheets = {name: list(map(list, rows)) for name, rows in sheet_rows(file).items()}
    likeliest = {name: _header(rows[:PREAMBLE], wanted) for name, rows in sheets.items()}
    ranks = {name: (x.held, x.regular > 0) for name, x in likeliest.items()}
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        raise ValueError(
            f"The sheets {', '.join(map(repr, best))} each hold a table. Save the one that you "
            "want as a file of its own."
        )
    return _below(islice(enumerate(sheets[best[0]], 1), likeliest[best[0]].position, None), "row")
