"""A text file as rows: its separator, its quotes and its comments."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ...errors import shorten
from .numbers import NUMBER, looks_numeric, without_blanks
from .table import (
    COMMENT,
    FEWEST_TOP_ROWS,
    TOP_CELLS,
    TOP_ROWS,
    Request,
    Roles,
    Row,
    Table,
    require_size,
    too_many_values,
)

#: Those that labels and decimals seldom hold come first.
SEPARATORS = ("\t", ";", "|", ",", " ")
#: The most characters of a line (empirical).
_LONGEST_LINE = 2**20
#: Blank lines are looked for in blocks of so many bytes, which bounds the memory (empirical).
_BLOCK = 2**20
_COMMENT = re.compile(COMMENT.encode())
#: pandas reads these words for a missing value at full speed. Any other is found later.
_USUALLY_MISSING = ("NA", "NaN", "nan", "None", "#N/A")
_NEWLINE = ord("\n")


@dataclass(frozen=True)
class _Lines:
    """Some lines of a file in UTF-8, each with its end, and their numbers from 1."""

    text: bytes
    numbers: np.ndarray

    def lengths(self) -> np.ndarray:
        ends = np.flatnonzero(np.frombuffer(self.text, np.uint8) == _NEWLINE)
        return np.diff(ends, prepend=-1)

    def select(self, kept: np.ndarray) -> "_Lines":
        if kept.all():
            return self
        codes = np.frombuffer(self.text, np.uint8)
        return _Lines(codes[np.repeat(kept, self.lengths())].tobytes(), self.numbers[kept])

    def beginning_at(self, number: int) -> "_Lines":
        skipped = int(np.searchsorted(self.numbers, number))
        start = sum(len(line) for _, line in islice(self, skipped))
        return _Lines(self.text[start:], self.numbers[skipped:])

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        return zip(map(int, self.numbers), io.BytesIO(self.text), strict=True)


def _filled_lines(text: bytes, request: Request) -> _Lines:
    """Those of the request that hold more than separators and empty quotes."""
    is_content = ~np.isin(np.arange(256), [*"".join(SEPARATORS).encode(), _NEWLINE, ord('"')])
    parts = []
    start = count = 0
    while start < len(text):
        end = text.index(b"\n", min(start + _BLOCK, len(text) - 1)) + 1
        codes = np.frombuffer(text, np.uint8, end - start, start)
        ends = np.flatnonzero(codes == _NEWLINE)
        starts = np.append(0, ends[:-1] + 1)
        if (ends - starts).max() > _LONGEST_LINE:
            raise ValueError(f"A line is over {_LONGEST_LINE:,} characters long. Split the table.")
        numbers = np.arange(count + 1, count + 1 + len(ends), dtype=np.int32)
        is_quote = (codes[starts] == ord('"')) & (codes[np.minimum(starts + 1, ends)] != ord('"'))
        is_filled = is_quote | is_content[codes[starts]]
        if not is_filled.all():
            is_filled |= np.logical_or.reduceat(is_content[codes], starts)
        parts.append(_Lines(text[start:end], numbers).select(is_filled & request.holds(numbers)))
        start = end
        count += len(ends)
    return _Lines(b"".join(x.text for x in parts), np.concatenate([x.numbers for x in parts]))


def _fields(lines: Iterator[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        # A unit or a comment mark that stands apart is no column.
        lines = (re.sub(r"(?<=#)\s+|(?<=[^\W\d])\s+\([^()]*\)", "", x) for x in lines)
        lines = (x.strip().replace("\t", " ") + "\n" for x in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _split(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(_fields(iter([line]), separator), [])]
    except csv.Error:
        return [line.strip()]


def _holds_rows(cell: str, separator: str) -> bool:
    """Whether a quoted cell has swallowed the lines after it, rather than being a long text."""
    later = cell.strip().split("\n", 2)[1:2]
    fields = _split(later[0], separator) if later else []
    return len(fields) > 1 and any(map(NUMBER.fullmatch, fields))


def _open_quote(line: int) -> ValueError:
    return ValueError(f"line {line}: a quote is opened and not closed. Close it or delete it.")


def _top(lines: _Lines, separator: str) -> list[Row]:
    """A quoted cell may go on over a few lines. A quote that is left open ends with its line."""
    first = [(number, line.decode()) for number, line in islice(lines, TOP_ROWS)]
    rows: list[Row] = []
    position = size = 0
    while position < len(first) and (size < TOP_CELLS or len(rows) < FEWEST_TOP_ROWS):
        number, line = first[position]
        cells = _split(line, separator)
        span = 1
        if line.count('"') % 2:
            following = first[position : position + FEWEST_TOP_ROWS]
            quotes = np.cumsum([text.count('"') for _, text in following])
            joined_span = int(np.argmin(quotes % 2)) + 1
            joined = _split("".join(text for _, text in following[:joined_span]), separator)
            if any("\n" in x for x in joined) and not any(
                _holds_rows(x, separator) for x in joined
            ):
                cells = [" ".join(cell.split()) for cell in joined]
                span = joined_span
        rows.append(Row(number, cells))
        position += span
        size += len(cells)
    return rows


def _has_row_names(rows: list[Row], width: int) -> bool:
    """Whether each row begins with a name of its own that the header has no field for, as in R."""
    names = [row.cell(0) for row in rows]
    are_longer = all(len(row.cells) == row.extent == width + 1 for row in rows)
    return bool(rows) and are_longer and len(set(names)) == len(names) and names[0] != "0"


@dataclass
class Delimited:
    """A text, as one separator divides it."""

    lines: _Lines
    separator: str
    top: list[Row]
    name: str = ""
    unit: str = "line"

    def with_row_names(self, headers: list[str], first: int) -> list[str]:
        rows = [row for row in self.top if row.line >= first and not row.is_comment]
        return ["", *headers] if _has_row_names(rows, len(headers)) else headers

    def table(
        self, headers: list[str], first: int, roles: Roles, mark: str, notes: list[str]
    ) -> Table:
        lines = self.lines.beginning_at(first)
        if b"#" in lines.text:
            lines = lines.select(~self._comments(lines, headers, roles, notes))
        numbers = set(lines.numbers[:TOP_ROWS].tolist())
        top = [row for row in self.top if row.line in numbers]
        if not top:
            return Table(headers, [np.zeros(0)] * len(headers), np.zeros(0, int), self.unit)
        self._require_columns(headers, top, roles)
        separator = self.separator.encode()
        if separator + b"\n" in lines.text:
            trailing = re.compile(b"(?<![%b])[%b]++\n" % (separator, separator))
            lines = _Lines(trailing.sub(b"\n", lines.text), lines.numbers)
        width = max(len(headers), *(row.extent + 1 for row in top))
        require_size(len(lines.numbers), width, len(lines.text))
        frame = self._parsed(lines, width, top, roles, mark)
        starts = self._row_starts(lines, frame)
        columns = [_cells(column) for _, column in frame.items()]
        headers = headers + [""] * (width - len(headers))
        table = Table(headers, columns, starts, self.unit)
        if self.separator == " ":
            _require_no_gaps(table, lines, max(roles.numeric))
        return table

    def _comments(
        self, lines: _Lines, headers: list[str], roles: Roles, notes: list[str]
    ) -> np.ndarray:
        """Which lines begin with #, and are not rows whose label does."""
        is_comment = np.zeros(len(lines.numbers), bool)
        like_rows: dict[int, list[str]] = {}
        labels = set()
        for position, (_, line) in enumerate(lines):
            if not _COMMENT.match(line):
                labels.add(line.partition(self.separator.encode())[0].decode().strip())
                continue
            cells = _split(line.decode().replace("#", "", 1), self.separator)
            is_comment[position] = True
            if len(cells) > max(roles.numeric) and NUMBER.fullmatch(cells[min(roles.numeric)]):
                like_rows[position] = [line.decode().strip(), cells[0]]
        if not like_rows:
            return is_comment
        example = next(iter(like_rows.values()))[0]
        are_numbered = bool(labels) and all(map(NUMBER.fullmatch, labels))
        is_spaced = all(line.startswith("# ") for line, _ in like_rows.values())
        if is_spaced or 0 in roles.numeric or (are_numbered and 0 not in roles.labels):
            notes.append(
                f"{len(like_rows):,} rows that begin with # are left out, such as "
                f"{shorten(example)!r}."
            )
        elif are_numbered or labels & {label for _, label in like_rows.values()}:
            raise ValueError(
                f"{shorten(example)!r} may be a comment, or a row whose label begins with #. "
                "Delete such lines, or put their labels in quotes."
            )
        else:
            is_comment[list(like_rows)] = False
        return is_comment

    def _require_columns(self, headers: list[str], top: list[Row], roles: Roles) -> None:
        """Refuse a header that is longer than the rows, since any name may be the spare one."""
        width = max(len(row.cells) for row in top)
        lacking = [i for i in (*roles.numeric, *roles.labels) if i >= width and headers[i]]
        if lacking and top[-1].line == self.lines.numbers[-1]:
            raise ValueError(
                f"The header names the column {headers[lacking[0]]!r}, but the rows end before it, "
                f"after {width} values. Give each row a field for each name, or correct the header."
            )

    def _parsed(
        self, lines: _Lines, width: int, top: list[Row], roles: Roles, mark: str
    ) -> pd.DataFrame:
        # A label is never a number, since 1.10 is not 1.1.
        texts = set(roles.labels)
        for position in range(width):
            cells = [cell for row in top if (cell := row.cell(position))]
            if cells and not any(map(looks_numeric, cells)):
                texts.add(position)
        is_settled = mark == "." or (mark == "," and self.separator != ",")
        if not is_settled and self._has_commas_in_numbers(lines):  # so 1.000 need not be 1
            texts = set(range(width))
        words = [word for word in _USUALLY_MISSING if word.encode() in lines.text]
        missing: Any = [""]
        if words:  # pandas is slow to take a list for each of many columns
            missing = {i: [""] if i in texts else ["", *words] for i in range(width)}
        try:
            return pd.read_csv(
                io.BytesIO(lines.text),
                sep=r"\s+" if self.separator == " " else self.separator,
                names=range(width),
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=missing,
                decimal=mark if is_settled else ".",
                dtype=dict.fromkeys(texts, object),
                low_memory=False,
            )
        except pd.errors.ParserError as error:
            raise self._fault(lines, width, error) from None

    def _has_commas_in_numbers(self, lines: _Lines) -> bool:
        if self.separator != ",":
            return bool(re.search(rb",\d", lines.text))
        return bool(re.search(rb'"[-+]?[\d.]*,\d[\d.,eE+-]*"', lines.text))

    def _fault(self, lines: _Lines, width: int, error: Exception) -> ValueError:
        """The first line at which the rows stop making sense."""
        for number, line in lines:
            if line.count(b'"') % 2:
                return _open_quote(number)
            if len(_split(line.decode(), self.separator)) > width:
                return too_many_values(f"line {number}")
        return ValueError(f"{str(error).strip()}. Give each line the header's columns.")

    def _row_starts(self, lines: _Lines, frame: pd.DataFrame) -> np.ndarray:
        """The line on which each row begins, where quoted cells go on over several."""
        if len(frame) == len(lines.numbers):
            return lines.numbers
        spans = np.ones(len(frame), int)
        swallowing = []
        for column in (x for _, x in frame.items() if x.dtype.kind == "O"):
            for position, cell in enumerate(column.tolist()):
                if isinstance(cell, str) and "\n" in cell:
                    spans[position] += cell.count("\n")
                    if _holds_rows(cell, self.separator):
                        swallowing.append(position)
        starts = lines.numbers[np.minimum(np.cumsum(spans) - spans, len(lines.numbers) - 1)]
        if swallowing:
            raise _open_quote(starts[min(swallowing)])
        return starts


def _cells(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "iuf":
        return column.to_numpy(float)
    codes, distinct = pd.factorize(np.asarray(column.array, object))
    return np.append(without_blanks(distinct), [np.nan])[codes]


def _require_no_gaps(table: Table, lines: _Lines, last: int) -> None:
    """Where spaces align the columns, an empty cell moves those after it to the left."""
    short = set(table.lines[pd.isna(table.columns[last])].tolist())
    if short:
        for number, line in lines:
            cells = line.decode().split()
            is_aligned = b"  " in line.strip() and any(map(NUMBER.fullmatch, cells))
            if number in short and is_aligned and len(cells) <= last:
                raise ValueError(
                    f"line {number} has too few values, and spaces do not tell which is missing. "
                    "Write NA for it, or separate the columns with tabs."
                )


def delimited_sheets(text: str, request: Request) -> list[Delimited]:
    """The text as each separator that it holds would divide it."""
    encoded = text.encode("utf-8", "replace")
    if b"\r" in encoded:
        encoded = encoded.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    lines = _filled_lines(encoded if encoded.endswith(b"\n") else encoded + b"\n", request)
    beginning = b"".join(line for _, line in islice(lines, TOP_ROWS))
    separators = [x for x in SEPARATORS if x.encode() in beginning] or [","]
    return [Delimited(lines, x, _top(lines, x)) for x in separators]
