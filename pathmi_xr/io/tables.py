"""Tables as people save them: finding the header, the separator and the rows."""

import codecs
import csv
import io
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, islice
from typing import Any, BinaryIO, TypeAlias, TypeVar
from zipfile import BadZipFile, ZipFile, is_zipfile

import numpy as np
import pandas as pd

from ..errors import shorten
from ..model.limits import MAX_RECORD_BYTES, MAX_RECORD_COLUMNS, MAX_RECORD_ROWS
from .cells import NUMBER
from .files import encodings, not_text, opened, require_text

_Read = TypeVar("_Read")
Check: TypeAlias = Callable[[pd.DataFrame], object]
SEPARATORS = ("\t", ";", ",", "|", " ")
#: The header must be among so many first lines (empirical).
PREAMBLE = 1000
#: Text is read in blocks of so many characters, and no line may be longer (empirical).
_BLOCK = 2**22
#: Before version 3.1, pandas reads the last digit of a float right only on request.
EXACTLY = {"float_precision": "round_trip"} if np.lib.NumpyVersion(pd.__version__) < "3.1.0" else {}
#: A spreadsheet's #N/A is a missing value, and no comment.
_COMMENT = re.compile(r"(?m)^[ \t]*#(?![A-Z/0]+[!?]|N/A).*$")
_NO_HEADER = "No header with a time column was found. Name the columns, as in 'time,X,Y'."
#: A table is refused if it has over so many places for each that is filled, and the second number
#: more (empirical).
_SPARSEST, _SMALL = 4, 10**6


def heading(cell: object) -> str:
    """A column's name, less a comment mark, brackets, a unit and COPASI's suffix."""
    text = "" if pd.isna(cell) else str(cell).strip().lstrip("#\ufeff").strip().strip("\"'")
    text = re.sub(r"(?<=[\w\]])\s*(\([^()]*\)|\[[^\[\]]*\])$|\.ParticleNumber$", "", text)
    return re.sub(r"^\[(.*)\]$|^Unnamed: \d+$", r"\1", text).strip()


def _is_time(cell: object) -> bool:
    return heading(cell).casefold() in ("time", "t")


def require_rows(count: int) -> None:
    """Refuse a record that is too long."""
    if count > MAX_RECORD_ROWS:
        raise ValueError(
            f"The record has {count:,} rows, past the limit of {MAX_RECORD_ROWS:,}. Pass some of "
            "its samples at a time, or a shorter time."
        )


def read_table(
    path: str | os.PathLike[str], encoding: str | None, check: Check = lambda _: None
) -> tuple[pd.DataFrame, str]:
    """The cells below a file's header, indexed by their lines, and what a line is called.

    The top of a long text file is first given to `check`, which may refuse it.
    """
    return read_either(
        path, encoding, lambda x: (_workbook(x), "row"), lambda x: (_delimited(x, check), "line")
    )


def read_either(
    path: str | os.PathLike[str],
    encoding: str | None,
    workbook: Callable[[BinaryIO], _Read],
    text: Callable[[Iterator[str]], _Read],
) -> _Read:
    """Read a file as a workbook, or else as blocks of text in the first encoding that fits."""
    with opened(path) as file:
        if os.fstat(file.fileno()).st_size > MAX_RECORD_BYTES:
            raise _too_large()
        source = file if file.seekable() else io.BytesIO(file.read(MAX_RECORD_BYTES + 1))
        if (head := source.read(2**16)).startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
            return workbook(source)
        for candidate in (candidates := encodings(head, encoding)):
            source.seek(0)
            with suppress(UnicodeError, LookupError):
                return text(text_blocks(source, candidate))
    raise not_text(candidates)


def _too_large() -> ValueError:
    return ValueError(f"The file passes the limit of {MAX_RECORD_BYTES // 10**6} MB; split it.")


def too_many_values(place: str) -> ValueError:
    """The error for a row that is longer than the header."""
    return ValueError(
        f"{place}: there are more values than the header has names. Remove any stray value. If "
        "commas mark decimals, separate the columns with semicolons."
    )


def _header(
    lines: Iterable[Any], splitters: Sequence[Callable[[Any], list[Any]]]
) -> tuple[int, int] | None:
    """The last line that names a time column before numbers begin, and the way to split it."""
    header, column = None, 0
    for number, line in enumerate(islice(lines, PREAMBLE)):
        cells: list[Any] = splitters[header[1]](line) if header else []
        if any(NUMBER.fullmatch(str(x).strip()) for x in cells[column : column + 1]):
            break
        for way, split in enumerate(splitters):
            names = split(line)[: MAX_RECORD_COLUMNS + 1]
            if times := [i for i, name in enumerate(names) if name and _is_time(name)]:
                header, column = (number, way), times[0]
                if len(names) > 1:
                    break
    return header


def sheet_rows(file: BinaryIO) -> dict[str, Iterator[Sequence[Any]]]:
    """The rows of each sheet, as they are asked for."""
    if not is_zipfile(file):
        sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
        return {name: sheet.itertuples(index=False) for name, sheet in sheets.items()}
    from openpyxl import load_workbook

    if sum(item.file_size for item in ZipFile(file).infolist()) > MAX_RECORD_BYTES:
        raise ValueError(f"unpacked, it passes the limit of {MAX_RECORD_BYTES // 10**6} MB")
    book = load_workbook(file, read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # else every row is padded out to the last cell of any
    return {sheet.title: sheet.iter_rows(values_only=True) for sheet in book.worksheets}


@contextmanager
def reading_workbook() -> Iterator[None]:
    """Keep a workbook's warnings quiet, and turn its library's errors into one with a remedy."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    except (ImportError, BadZipFile, KeyError, OSError, SyntaxError, ValueError) as error:
        raise ValueError(
            f"This is no workbook that can be read ({shorten(str(error))}). Save it as .xlsx or "
            "as CSV."
        ) from None


def _workbook(file: BinaryIO) -> pd.DataFrame:
    def filled(row: Sequence[Any]) -> list[Any]:
        if row.count(None) == len(row):
            return []
        last = max((i + 1 for i, x in enumerate(row) if x not in (None, "")), default=0)
        return list(row[:last])

    with reading_workbook():
        sheets = sheet_rows(file)
        tops = {name: list(map(filled, islice(x, PREAMBLE))) for name, x in sheets.items()}
        headers = {name: x[0] for name, top in tops.items() if (x := _header(top, [list]))}
    if len(headers) != 1:
        raise ValueError(
            f"The sheets {', '.join(map(repr, headers))} each hold a table. Pass one of them, as "
            "in pandas.read_excel(path, sheet_name=...)."
            if headers
            else _NO_HEADER
        )
    (sheet, first), rows = headers.popitem(), dict[int, list[Any]]()
    names, *top = tops[sheet][first:]
    with reading_workbook():
        for number, row in enumerate(chain(top, sheets[sheet]), first + 2):
            if row and (values := filled(row)):
                rows[number] = values
                if len(values) > len(names):
                    break
    for number in (x for x, row in rows.items() if len(row) > len(names)):
        raise too_many_values(f"row {number}, column {len(rows[number])}")
    _require_size(len(rows), len(names), sum(len(row) for row in rows.values()))
    cells = [row + [None] * (len(names) - len(row)) for row in rows.values()]
    return pd.DataFrame(cells, list(rows), names, object)


def _require_size(rows: int, columns: int, size: int) -> None:
    """Refuse a table that would take far more memory than the `size` of its contents."""
    require_rows(rows)
    if columns > MAX_RECORD_COLUMNS:
        raise ValueError(
            f"The table has {columns:,} columns, past the limit of {MAX_RECORD_COLUMNS:,}. A "
            "record has a column for the time and for each species, and a row for each event."
        )
    if rows * columns > _SPARSEST * size + _SMALL:
        raise ValueError(f"The header has {columns:,} columns, but most rows have far fewer.")


def split_line(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit or a comment mark that stands apart is no column.
        line = re.sub(r"^\s*#|(?<=\S)\s+\([^()]*\)", "", line).strip()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def text_blocks(file: BinaryIO, encoding: str) -> Iterator[str]:
    """A file's text in whole lines, each with its end."""
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), True)
    rest = ""
    while data := file.read(_BLOCK):
        if file.tell() > MAX_RECORD_BYTES:
            raise _too_large()
        lines, end, rest = (rest + require_text(decoder.decode(data))).rpartition("\n")
        if len(rest) > _BLOCK // 4:
            raise ValueError(
                f"A line is over {_BLOCK // 4:,} characters long, which no record has."
            )
        yield lines + end
    yield (rest + decoder.decode(b"", True)).rstrip("\x1a") + "\n"


def _filled_lines(block: str, separator: str) -> tuple[bytes, np.ndarray, int]:
    """The lines that hold a value, their numbers from 0, and the count of all."""
    data = block.encode("utf-8", "replace")
    if not data.translate(None, blanks := f" \t\n{separator}".encode()):
        return b"", np.zeros(0, int), data.count(b"\n")
    codes = np.frombuffer(data, np.uint8)
    starts = np.append(0, np.flatnonzero(codes == ord("\n")) + 1)
    filled = np.logical_or.reduceat(~np.isin(np.arange(256), [*blanks])[codes], starts[:-1])
    return codes[np.repeat(filled, np.diff(starts))].tobytes(), np.flatnonzero(filled), len(filled)


def _is_row(line: str, names: list[str], separator: str) -> bool:
    """Whether a line that begins with # has a value in each column, and a number for the time."""
    cells = split_line(line.replace("#", "", 1), separator)
    times = [x for x, name in zip(cells, names, strict=False) if _is_time(name)]
    full = len(cells) >= len(names) and not line.startswith("# ")
    return full and any(NUMBER.fullmatch(x.strip()) for x in times)


def _labels_begin_with_hash(text: str, names: list[str], separator: str) -> bool:
    """Whether lines such as `#1,0.5,3` at the top of a table are rows, and not comments."""
    marked = (x[0].strip() for x in islice(_COMMENT.finditer(text), PREAMBLE))
    rows = [line for line in marked if _is_row(line, names, separator)]
    if not rows or _is_time(names[0]):
        return False
    others = islice(re.finditer(r"(?m)^[ \t]*[^#\s].*", text), PREAMBLE)
    labels = {label for line in others for label in split_line(line[0], separator)[:1]}
    numbered = bool(labels) and all(map(NUMBER.fullmatch, labels))
    if numbered and heading(names[0]).casefold() != "sample":
        return False
    if numbered or labels & {split_line(line[1:], separator)[0] for line in rows}:
        raise ValueError(
            f"{shorten(rows[0])!r} may be a comment, or a row whose label begins with #. Delete "
            "such lines, or put their labels in quotes."
        )
    return True


def has_row_names(rows: list[list[str]], names: list[str]) -> bool:
    """Whether each row begins with a name of its own that the header has no field for, as in R."""
    firsts = ["".join(row[:1]) for row in rows]
    longer = all(len(row) == len(names) + 1 and row[-1].strip() for row in rows)
    return bool(rows) and longer and len(set(firsts)) == len(firsts) and firsts[0].strip() != "0"


def _delimited(blocks: Iterator[str], check: Check) -> pd.DataFrame:
    lines = (next(blocks) or next(blocks)).split("\n", PREAMBLE)
    splitters = [lambda line, mark=mark: split_line(line, mark) for mark in SEPARATORS]
    if (header := _header(lines[:PREAMBLE], splitters)) is None:
        raise ValueError(_NO_HEADER)
    count, separator = header[0] + 1, SEPARATORS[header[1]]
    names = split_line(lines[header[0]].rstrip(separator + " "), separator)
    trailing = re.compile(rf"(?<![{separator}])[{separator}]++\n")
    parts, numbers, size, hashed = list[bytes](), list[np.ndarray](), 0, False
    for block in chain(["\n".join(lines[count:])], blocks):
        if "#" in block:
            hashed = hashed or _labels_begin_with_hash(block, names, separator)
            rows = hashed and (lambda x: x[0] * _is_row(x[0].strip(), names, separator))
            block = _COMMENT.sub(rows or "", block)
        text, filled, total = _filled_lines(block, separator)
        if f"{separator}\n".encode() in text:
            text = trailing.sub("\n", text.decode()).encode()
        parts += [text] * bool(text)
        numbers.append((count + 1 + filled).astype(np.int32))
        count, size = count + total, size + len(text)
        _require_size(sum(map(len, numbers)), len(names), size)
        if text and len(parts) == 1 and len(block) > _BLOCK // 8:
            check(_parsed(text, np.concatenate(numbers), names, separator))
    body = b"".join(parts)
    parts.clear()
    return _parsed(body, np.concatenate(numbers), names, separator)


def _parsed(body: bytes, places: np.ndarray, names: list[str], separator: str) -> pd.DataFrame:
    """The table in some lines, none of them blank, whose numbers in the file are the `places`."""
    if not body:
        return pd.DataFrame(columns=names)
    top = [split_line(x.decode(), separator) for x in islice(io.BytesIO(body), PREAMBLE)]
    names = [""] * has_row_names(top, names) + names
    for place, row in zip(places, top, strict=False):
        if "".join(row[len(names) :]).strip():
            raise too_many_values(f"line {place}")
    width = max(map(len, [names, *top])) + 1
    _require_size(len(places), width, len(body))
    # With decimal commas, 1.000 is not 1. A label is never a number, since 1.10 is not 1.1.
    plain = (b'"' if separator == "," else b",") not in body
    labels = [i for i, name in enumerate(names) if heading(name).casefold() == "sample"]
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            table = pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if separator == " " else separator,
                names=range(width),
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
                **EXACTLY,
                dtype=dict.fromkeys(labels, str) if plain else str,
            )
    except pd.errors.ParserError as error:
        message = re.sub(
            r"(?<=line )\d+", lambda x: str(places[min(int(x[0]), len(places)) - 1]), str(error)
        )
        raise ValueError(
            f"{message.strip()}. Give each line the header's columns, and close quotes."
        ) from None
    table = table.set_axis(names + [""] * (width - len(names)), axis=1)
    return table.set_axis(places[: len(table)])
