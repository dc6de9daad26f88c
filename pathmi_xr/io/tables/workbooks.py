"""A workbook's sheets as rows, with their merged cells and their formulas."""

import datetime
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BytesIO
from itertools import islice
from typing import Any
from zipfile import ZipFile, is_zipfile

import numpy as np
import pandas as pd

from ...errors import shorten
from ...model.limits import MAX_RECORD_BYTES
from .table import (
    FEWEST_TOP_ROWS,
    TOP_CELLS,
    TOP_ROWS,
    Request,
    Roles,
    Row,
    Table,
    as_text,
    require_size,
    too_many_values,
)

#: How a file of Excel 2007 or later begins, and how an older one does.
SIGNATURES = (b"PK\3\4", b"\xd0\xcf\x11\xe0")
#: The namespace of a format in which openpyxl finds no cells.
_STRICT = b"purl.oclc.org/ooxml"
#: Remarks may stand up to so many columns beside a table (empirical).
_ASIDE = 100
#: Python's filters for warnings are shared by all threads, so one at a time changes them.
_QUIETING = threading.Lock()


@contextmanager
def _library() -> Iterator[None]:
    """A damaged file can make openpyxl raise anything, and a sound one makes it warn of styles."""
    try:
        with _QUIETING, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"This is no workbook that can be read ({shorten(str(error))}). Open it in a "
            "spreadsheet, and save it as an ordinary .xlsx workbook or as CSV."
        ) from None


def _plain(cell: Any) -> Any:
    """A number, a text or None. A time is written out as it would be in a text file."""
    if cell is None or type(cell) in (float, int):
        return cell
    if isinstance(cell, datetime.timedelta):
        sign = "-" if cell.days < 0 else ""
        minutes, seconds = divmod(abs(cell.total_seconds()), 60)
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return as_text(cell) or None


def _filled_rows(rows: Iterator[Sequence[Any]]) -> Iterator[tuple[int, list[Any]]]:
    for number, row in enumerate(rows, 1):
        if row.count(None) < len(row):
            cells = list(map(_plain, row))
            while cells and cells[-1] is None:
                cells.pop()
            if cells:
                yield number, cells


@dataclass
class _Markup:
    """What openpyxl does not tell as it streams a sheet. Rows and columns count from 1."""

    #: Each merged range's first column, first row and last row.
    merged: list[tuple[int, int, int]] = field(default_factory=list)
    #: The row and column of each formula that has never been calculated.
    uncalculated: list[tuple[int, int]] = field(default_factory=list)


def _markup(sheet: Any) -> _Markup:
    from openpyxl.utils import coordinate_to_tuple, range_boundaries
    from openpyxl.xml.functions import iterparse

    markup = _Markup()
    if isinstance(sheet, pd.DataFrame):
        return markup
    with sheet._get_source() as source:
        content = source.read()
    if not re.search(rb"[<:](?:f|mergeCell)[ >/]", content):
        return markup
    for _, element in iterparse(BytesIO(content)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            column, first, _, last = range_boundaries(element.get("ref"))
            markup.merged.append((column, first, last))
        elif tag == "c" and element.find("{*}f") is not None and element.get("r"):
            if not element.findtext("{*}v") and element.get("t") != "str":
                markup.uncalculated.append(coordinate_to_tuple(element.get("r")))
        elif tag == "row":
            element.clear()
    return markup


@dataclass
class Worksheet:
    """One sheet, which is read past its top only if it is chosen."""

    name: str
    request: Request
    #: openpyxl's sheet, or for an older format the table that pandas reads.
    source: Any
    top: list[Row] = field(default_factory=list)
    unit: str = "row"

    def rows(self) -> Iterator[tuple[int, list[Any]]]:
        is_frame = isinstance(self.source, pd.DataFrame)
        cells = self.source.values.tolist() if is_frame else self.source.iter_rows(values_only=True)
        blocks = self.request.rows
        for number, row in _filled_rows(iter(cells)):
            if blocks is None or any(number - 1 in block for block in blocks):
                yield number, row

    def read_top(self) -> None:
        size = 0
        for number, cells in islice(self.rows(), TOP_ROWS):
            self.top.append(Row(number, [" ".join(as_text(x).split("\n")) for x in cells]))
            size += len(cells)
            if size > TOP_CELLS and len(self.top) >= FEWEST_TOP_ROWS:
                break

    def table(
        self, headers: list[str], first: int, roles: Roles, mark: str, notes: list[str]
    ) -> Table:
        with _library():
            rows = {number: cells for number, cells in self.rows() if number >= first}
            markup = _markup(self.source)
        self._require_values(markup, first, roles)
        width = max([len(headers), *map(len, rows.values())])
        if width > len(headers) + _ASIDE:
            longest = max(rows, key=lambda number: len(rows[number]))
            raise too_many_values(f"row {longest}, column {width}")
        require_size(len(rows), width, sum(map(len, rows.values())))
        grid = np.full((len(rows), width), None, object)
        for position, cells in enumerate(rows.values()):
            grid[position, : len(cells)] = cells
        lines = np.array(list(rows), int)
        for column, start, end in markup.merged:
            if start in rows and column <= width:
                above, below = np.searchsorted(lines, (start, end + 1))
                grid[above:below, column - 1] = grid[above, column - 1]
        columns = [x if i in roles.labels else _typed(x) for i, x in enumerate(grid.T)]
        return Table(headers + [""] * (width - len(headers)), columns, lines, self.unit)

    def _require_values(self, markup: _Markup, first: int, roles: Roles) -> None:
        from openpyxl.utils import get_column_letter

        wanted = {*roles.numeric, *roles.labels}
        for row, column in markup.uncalculated:
            if row >= first - 1 and column - 1 in wanted and self.request.holds(np.array([row])):
                raise ValueError(
                    f"The cell {get_column_letter(column)}{row} holds a formula whose value is not "
                    "stored. Open the workbook in a spreadsheet and save it, which calculates it."
                )

    def require_calculated(self) -> None:
        """Refuse a sheet with any such formula, for where it is unknown which cells matter."""
        with _library():
            markup = _markup(self.source)
        columns = {column - 1 for _, column in markup.uncalculated}
        self._require_values(markup, 0, Roles(None, (), list(columns)))


def _typed(column: np.ndarray) -> np.ndarray:
    return column if any(isinstance(cell, str) for cell in column) else column.astype(float)


def _sources(content: bytes) -> dict[str, Any]:
    file = BytesIO(content)
    if not is_zipfile(file):
        return pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
    from openpyxl import load_workbook

    archive = ZipFile(file)
    if sum(item.file_size for item in archive.infolist()) > MAX_RECORD_BYTES:
        raise ValueError(f"unpacked, it passes the limit of {MAX_RECORD_BYTES // 10**6} MB")
    if "xl/workbook.xml" in archive.namelist() and _STRICT in archive.read("xl/workbook.xml"):
        raise ValueError("it is in the format Strict Open XML")
    sheets = load_workbook(file, read_only=True, data_only=True).worksheets
    if not sheets:
        raise ValueError("it has no sheet of cells")
    for sheet in sheets:
        sheet.reset_dimensions()  # else every row is padded out to the last cell of any
    return {sheet.title: sheet for sheet in sheets}


def worksheets(content: bytes, request: Request) -> list[Worksheet]:
    """The sheet that is asked for, or else all."""
    with _library():
        sources = _sources(content)
    names = list(sources)
    if request.sheet in sources:
        names = [str(request.sheet)]
    elif isinstance(request.sheet, int) and -len(names) <= request.sheet < len(names):
        names = [names[request.sheet]]
    elif request.sheet is not None:
        listed = shorten(", ".join(map(repr, names)), 600)
        raise ValueError(f"There is no sheet {request.sheet!r}. The sheets are {listed}.")
    sheets = [Worksheet(name, request, sources[name]) for name in names]
    with _library():
        for sheet in sheets:
            sheet.read_top()
    return sheets
