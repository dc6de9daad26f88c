"""From a file to its table of data. Whatever is left out or changed on the way is noted."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import RecordWarning, shorten, warn_at_call
from ...model.limits import MAX_RECORD_BYTES
from ..files import decode, opened
from .clocks import elapsed_times
from .delimited import Delimited, delimited_sheets
from .headers import Header, find_header, has_numbers, names_held
from .labels import cell_numbers, with_all_labels
from .numbers import decimal_mark, is_grouped, looks_numeric
from .rows import require_one_block, without_remarks
from .summaries import without_summary_rows
from .table import Request, Roles, Row, Sheet, Table, too_many_values
from .workbooks import SIGNATURES, Worksheet, worksheets

#: A separator is judged by so many of the first cells of each row (empirical).
_JUDGED = 50
_PLAIN = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")
#: An image or a movie shows by such a run of bytes among its first, and is read no further.
_ZEROS = bytes(8)
_HEAD = 2**16


@dataclass(frozen=True)
class Reading:
    """A table of data."""

    table: Table
    #: The decimal mark that its numbers show, if any.
    mark: str
    #: Its column of times as elapsed time. None if there is none, or it holds other text.
    times: np.ndarray | None


@contextmanager
def noting(path: str | os.PathLike[str]) -> Iterator[list[str]]:
    """A list for notes, which become warnings. They and any error name the file."""
    name = Path(path).name
    notes: list[str] = []
    try:
        yield notes
    except FileNotFoundError:
        raise
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    for note in dict.fromkeys(notes):
        warn_at_call(RecordWarning(f"{name}: {note}"))


def _content(path: str | os.PathLike[str]) -> bytes:
    with opened(path) as file:
        size = os.fstat(file.fileno()).st_size
        if size <= MAX_RECORD_BYTES:
            head = file.read(_HEAD)
            if _ZEROS in head and not head.startswith(SIGNATURES):
                raise ValueError("This is not text, and no workbook. Export the table as CSV.")
            content = head + file.read(size or MAX_RECORD_BYTES)  # a pipe has no size
            size = len(content)
    if size > MAX_RECORD_BYTES:
        raise ValueError(f"The file passes the limit of {MAX_RECORD_BYTES // 10**6} MB; split it.")
    return content


def _most_names(sheet: Sheet, request: Request) -> int:
    if not request.names:
        return 0
    return max((len(names_held(row, request)) for row in sheet.top), default=0)


def _likeliest_separator(sheets: Sequence[Delimited], request: Request) -> Delimited:
    """The one that frees the names asked for, and then the numbers."""

    def rank(sheet: Delimited) -> tuple[int, bool, float]:
        rows = [row.cells[:_JUDGED] for row in sheet.top if not row.is_comment]
        rows = [cells for cells in rows if any(x.isdigit() for x in "".join(cells))] or [[""]]
        are_divided = [len(cells) > 1 and any(map(looks_numeric, cells)) for cells in rows]
        numbers = [bool(_PLAIN.fullmatch(x)) for cells in rows for x in cells]
        divides_most = 3 * sum(are_divided) >= len(rows)
        # Commas and spaces also stand within cells, so they are taken only where no other fits.
        is_plain = sheet.separator not in ", " and divides_most
        return (
            _most_names(sheet, request),
            divides_most,
            1.0 if is_plain else float(np.mean(numbers)),
        )

    return max(sheets, key=rank)


def _only_sheet(sheets: Sequence[Worksheet], request: Request) -> Worksheet:
    def rank(sheet: Worksheet) -> tuple[int, int]:
        rows = sum(has_numbers(row) and len(row.filled) > 1 for row in sheet.top)
        return _most_names(sheet, request), min(rows, 1)

    ranks = [rank(sheet) for sheet in sheets]
    best = [
        sheet for sheet, sheet_rank in zip(sheets, ranks, strict=True) if sheet_rank == max(ranks)
    ]
    if len(best) > 1 and any(max(ranks)):
        names = shorten(", ".join(repr(sheet.name) for sheet in best), 600)
        raise ValueError(
            f"The sheets {names} each hold a table. Choose one in read_traces, as in "
            f"sheet={best[0].name!r}."
        )
    if not max(ranks)[1]:
        best[0].require_calculated()
    return best[0]


def _sheet(path: str | os.PathLike[str], request: Request) -> Sheet:
    content = _content(path)
    if content.startswith(SIGNATURES):
        return _only_sheet(worksheets(content, request), request)
    if request.sheet is not None:
        raise ValueError("This is a text file, which has no sheets. Leave sheet out.")
    text = decode(content, request.encoding)[0]
    del content
    return _likeliest_separator(delimited_sheets(text, request), request)


def _within_header(table: Table, header: Header, request: Request) -> Table:
    """Without the empty columns at its end. A value that the header has no place for is refused."""
    is_empty = [pd.isna(column).all() for column in table.columns]
    width = max(i + 1 for i, name in enumerate(table.headers) if name or not is_empty[i] or not i)
    named = [i for i, name in enumerate(header.names) if name]
    # One title may stand over several replicates.
    has_titles = bool(named) and len(named) <= named[-1] - named[0]
    for position in range(named[-1] + 1 if named else width, width):
        is_filled = ~pd.isna(table.columns[position])
        has_field = position < len(header.names) or table.unit == "row"
        is_column = is_filled[0] and (has_field or has_titles)
        is_aside = has_field and position not in request.roles(table.headers[:width]).numeric
        if is_filled.any() and not is_column and not is_aside:
            raise too_many_values(table.place(int(np.argmax(is_filled))))
    return replace(table, headers=table.headers[:width], columns=table.columns[:width])


def _first_mark(top: list[Row], first: int, roles: Roles) -> str:
    """The decimal mark that the first rows' columns of numbers show, if they agree."""
    rows = [row for row in top if row.line >= first and has_numbers(row) and not row.is_comment]
    width = min(max((row.extent for row in rows), default=0), _JUDGED)
    others = set(range(width)).difference(roles.labels)
    columns = [[row.cell(i) for row in rows if row.cell(i)] for i in others]
    numbers = [cell for cells in columns if all(map(_PLAIN.fullmatch, cells)) for cell in cells]
    marks = {mark for x in numbers for mark in ".," if mark in x and not is_grouped(x)}
    return marks.pop() if len(marks) == 1 else ""


def read_table(path: str | os.PathLike[str], request: Request, notes: list[str]) -> Reading:
    sheet = _sheet(path, request)
    header = find_header(sheet.top, request, sheet.unit, notes)
    below = next((row.line for row in sheet.top if row.line >= header.below), None)
    if below is None:
        request.roles(header.names)
        raise ValueError("The table has no rows below its header.")
    if isinstance(sheet, Delimited) and header.line is not None:
        header = replace(header, names=sheet.with_row_names(header.names, below))
    width = next((x.extent for x in sheet.top if x.line >= below and has_numbers(x)), 0)
    names = header.names + [""] * (width - len(header.names))
    if header.line is not None:
        names = names[: max(width, Row(header.line, names).extent)]
    roles = request.roles(names)
    mark = _first_mark(sheet.top, below, roles)
    table = sheet.table(names, below, roles, mark, notes)
    if not len(table.lines):
        raise ValueError("The table has no rows below its header.")
    table, between = without_remarks(table, roles, notes)
    table = _within_header(table, header, request)
    roles = request.roles(table.headers)
    numeric = ((table.name(i), table.columns[i]) for i in roles.numeric)
    mark = decimal_mark(numeric, table.place, mark)
    table = without_summary_rows(table, roles, mark, notes)
    table = with_all_labels(table, roles, notes)
    cells = cell_numbers([table.columns[i] for i in roles.labels], len(table.lines))
    times: np.ndarray | None = np.zeros(len(cells))
    if roles.time is not None:
        times = elapsed_times(table.columns[roles.time], cells, mark, "time", notes)
    if times is not None and request.rows is None:
        require_one_block(table, header, sheet.top, between, roles, cells, times)
    return Reading(table, mark, None if roles.time is None else times)
