"""What the steps of reading a table hand to each other."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ...model.limits import MAX_RECORD_ROWS

#: The header must be among so many first rows (empirical).
TOP_ROWS = 1000
#: Fewer of them are looked at if they have more cells than this (empirical).
TOP_CELLS = 30_000
#: The fewest that are looked at all the same (empirical).
FEWEST_TOP_ROWS = 12
#: How a comment begins. A spreadsheet's #N/A is a missing value, and no comment.
COMMENT = r"[ \t]*#(?![A-Z/0]+[!?]|N/A)"
#: A table may have so many places for each that is filled (empirical).
_SPARSEST = 4
#: It may always have so many places (empirical).
_SMALL = 10**6


@dataclass(frozen=True)
class Row:
    """One of a file's first rows. Its `line` counts from 1, and an empty cell is ''."""

    line: int
    cells: list[str]

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @cached_property
    def extent(self) -> int:
        """The number of cells up to the last that is filled."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell), default=0)

    @property
    def is_comment(self) -> bool:
        return bool(re.match(COMMENT, self.cell(0)))


@dataclass(frozen=True)
class Roles:
    """The positions of the columns that are asked for."""

    time: int | None
    labels: Sequence[int]
    #: Measurements, counts and conditions.
    values: Sequence[int]
    #: Those of the `values` that are a cell each, or a frame each if there is no `time`.
    spread: Sequence[int] = ()

    @property
    def numeric(self) -> list[int]:
        return [*self.values] if self.time is None else [self.time, *self.values]


@dataclass(frozen=True)
class Request:
    """What a caller wants of a file."""

    #: The headers that are asked for by name, and the form in which those are compared.
    names: Collection[str]
    key: Callable[[str], str]
    #: It takes the headers, and raises an error if they lack what is wanted.
    roles: Callable[[list[str]], Roles]
    #: The times that take the place of those in the headers.
    times: Sequence[float] | None = None
    #: The lines to read, counted from 0, or None for all.
    rows: Sequence[range] | None = None
    sheet: str | int | None = None
    encoding: str | None = None

    def holds(self, lines: np.ndarray) -> np.ndarray:
        """Which of some lines, counted from 1, are to be read."""
        held = np.full(len(lines), self.rows is None)
        for block in self.rows or ():
            held |= (block.start < lines) & (lines <= block.stop)
        return held


@dataclass(frozen=True)
class Table:
    """The cells below a header. A column holds floats, or else texts and missing values."""

    headers: list[str]
    columns: list[np.ndarray]
    #: Each row's line in the file, and what such a line is called.
    lines: np.ndarray
    unit: str

    def select(self, rows: np.ndarray) -> "Table":
        if rows.all():
            return self
        return replace(self, columns=[x[rows] for x in self.columns], lines=self.lines[rows])

    def row(self, position: int) -> Row:
        return Row(int(self.lines[position]), [as_text(x[position]) for x in self.columns])

    def place(self, position: int) -> str:
        return f"{self.unit} {self.lines[position]}"

    def places(self, positions: Sequence[int] | np.ndarray) -> str:
        """Some rows, as a message names them."""
        if len(positions) == 1:
            return self.place(positions[0])
        listed = ", ".join(map(str, self.lines[positions[:5]]))
        more = f" and {len(positions) - 5:,} more" if len(positions) > 5 else ""
        return f"{self.unit}s {listed}{more}"

    def name(self, position: int) -> str:
        """A column, as a message names it."""
        return self.headers[position] or f"column {position}"

    def frame(self) -> pd.DataFrame:
        columns = {i: pd.Series(x, self.lines, x.dtype) for i, x in enumerate(self.columns)}
        return pd.DataFrame(columns, copy=False).set_axis(self.headers, axis=1)


class Sheet(Protocol):
    """One way to see a file as rows: a text with one separator, or one sheet of a workbook."""

    name: str
    unit: str
    top: list[Row]

    def table(
        self, headers: list[str], first: int, roles: Roles, mark: str, notes: list[str]
    ) -> Table:
        """The rows from the line `first` on. It gains unnamed columns where rows are longer.

        `mark` is the decimal one, if the first rows show it.
        """
        ...


def as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if np.isnan(cell) else repr(float(cell)).removesuffix(".0")
    return "" if cell is None else str(cell).strip()


def require_rows(count: int) -> None:
    """Refuse a record that is too long."""
    if count > MAX_RECORD_ROWS:
        raise ValueError(
            f"The record has {count:,} rows, past the limit of {MAX_RECORD_ROWS:,}. Pass some of "
            "its samples at a time, or a shorter time."
        )


def require_size(rows: int, columns: int, size: int) -> None:
    """Refuse a table that would take far more memory than the `size` of its contents."""
    require_rows(rows)
    if rows * columns > _SPARSEST * size + _SMALL:
        raise ValueError(
            f"The table has {columns:,} columns, but most rows have far fewer. Remove the stray "
            "cells, or write a row for each frame."
        )


def too_many_values(place: str) -> ValueError:
    """The error for a row that is longer than the header."""
    return ValueError(
        f"{place}: there are more values than the header has names. Remove any stray value. If "
        "commas mark decimals, separate the columns with semicolons. If a title was taken for the "
        "header, leave it out with rows= in read_traces."
    )
