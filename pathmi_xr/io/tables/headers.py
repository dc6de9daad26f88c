"""Finding a table's header among a file's first rows, or finding that it has none."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from ...errors import shorten
from .numbers import MISSING, NUMBER, looks_numeric, number_in
from .table import Request, Roles, Row

#: A header or a row of data is at least this share as wide as the table (empirical).
_WIDE = 0.8
#: A unit in brackets, or dashes in place of one.
UNIT = re.compile(r"[-–:]+|[(\[].*[)\]]")
#: What is left of a number that went wrong.
_SPOILED = re.compile(r"(?i)\d|^-?inf(inity)?$|^#")
#: Headers that stand over labels, and are none themselves.
_OVER_LABELS = re.compile(
    r"(?i)(?<![a-z])(cells?|wells?|samples?|tracks?|labels?|names?|ids?|roi|time|frames?)[\s_]*"
    r"(id|name|number|no\.?|\(.*\))?$"
)


@dataclass(frozen=True)
class Header:
    """The names of the columns, their line if there is one, and the first line below them."""

    names: list[str]
    line: int | None
    below: int

    @staticmethod
    def of(row: Row) -> "Header":
        names = [row.cell(0).lstrip("# "), *row.cells[1:]] if row.is_comment else row.cells
        return Header([names[0] or row.cell(0), *names[1:]], row.line, row.line + 1)


def has_numbers(row: Row) -> bool:
    return any(map(looks_numeric, row.cells))


def names_held(row: Row, request: Request) -> list[int]:
    """For each name that is asked for and stands in a row, its first position there."""
    keys = {request.key(name) for name in request.names}
    positions = {request.key(cell): i for i, cell in reversed(list(enumerate(row.cells))) if cell}
    return [positions[key] for key in keys & positions.keys()]


def find_header(top: list[Row], request: Request, unit: str, notes: list[str]) -> Header:
    if not top:
        raise ValueError(
            "The file holds no table." if request.rows is None else "rows holds no table."
        )
    header = _by_names(top, request) if request.names else None
    if header:
        _note_rows_above(top, header, request, unit, notes)
        return header
    width = _width(top)
    if request.names:  # the error for the names that are missing will list these
        return Header.of(next(row for row in top if row.extent >= _WIDE * width))
    roles = request.roles([""] * max(row.extent for row in top))
    if roles.time is None:
        return _over_frames(top, width, roles, request, unit, notes)
    return _over_times(top, roles, request, unit, notes)


def _width(top: list[Row]) -> int:
    """That which a quarter of the rows with numbers reach, since a table's rows may end early."""
    rows = [x for x in top if any(map(NUMBER.fullmatch, x.cells)) and not x.is_comment] or top
    extents = np.array([row.extent for row in rows])
    return int(np.quantile(extents, 0.75, method="inverted_cdf", weights=extents))


def _by_names(top: list[Row], request: Request) -> Header | None:
    """The row with most of the names. A title may have one too, but no numbers follow below it."""
    held = [names_held(row, request) for row in top]
    most = max(map(len, held))
    if not most:
        return None

    def rank(position: int) -> tuple[int, bool, bool]:
        row = top[position]
        later = (x for x, names in zip(top[position:], held[position:]) if len(names) < most)  # noqa: B905
        below = next(filter(has_numbers, later), row)
        leads_to_numbers = any(looks_numeric(below.cell(i)) for i in held[position])
        is_wide = 2 * len(row.filled) >= len(below.filled)
        exact = len(set(row.cells).intersection(request.names))
        return exact, leads_to_numbers and is_wide, not has_numbers(row)

    candidates = [position for position, names in enumerate(held) if len(names) == most]
    return Header.of(top[max(candidates, key=rank)])


def _note_rows_above(
    top: list[Row], header: Header, request: Request, unit: str, notes: list[str]
) -> None:
    """Sorting a sheet with its header leaves rows of the table above that."""
    named = next(row for row in top if row.line == header.line)
    positions = names_held(named, request)
    for row in (x for x in top if x.line < named.line and x.extent == named.extent):
        if sum(bool(NUMBER.fullmatch(row.cell(i))) for i in positions) > max(len(positions) / 2, 1):
            notes.append(
                f"{unit} {row.line} has numbers, but stands above the header on {unit} "
                f"{named.line}. All that is above the header is left out."
            )
            return


def _counts_columns(cells: Sequence[str]) -> bool:
    """Whether these are 0, 1, 2 and so on, which pandas writes where columns have no names."""
    return list(cells) == [str(i) for i in range(len(cells))]


def _over_times(
    top: list[Row], roles: Roles, request: Request, unit: str, notes: list[str]
) -> Header:
    """For a table with a column of times: the fullest row above the first times, if any."""
    time = roles.time or 0

    def is_frame(row: Row) -> bool:
        """Whether it has a time, or else numbers beside what is no name for a column of times."""
        if looks_numeric(row.cell(time)):
            return True
        values = [row.cell(i) for i in roles.values if row.cell(i)]
        if row.is_comment or not values or not all(map(NUMBER.fullmatch, values)):
            return False
        if not row.cell(time):
            return row is not top[0] or not all(map(str.isdigit, values))
        return row.cell(time).casefold() in MISSING or bool(_SPOILED.search(row.cell(time)))

    runs = [list(rows) for framed, rows in groupby(top, is_frame) if framed]
    if not runs:
        return Header.of(max(top, key=lambda row: len(row.filled)))
    width = _width(max(runs, key=lambda rows: sum(row.extent for row in rows)))
    run = next(rows for rows in runs if max(row.extent for row in rows) >= _WIDE * width)
    width = max(row.extent for row in run)
    above = [x for x in top if x.line < run[0].line and len(x.filled) >= min(width, 2)]
    above = [x for x in above if not all(map(UNIT.fullmatch, x.filled))]
    # Free text is no header, and a comment is one only if it fits the table exactly.
    above = [x for x in above if x.extent == width or not x.is_comment]
    # A shorter row is a title, if it stands apart.
    above = [x for x in above if len(x.cells) >= width or _leads_to(x, run[0], top)]
    if above:
        fullest = max(above, key=lambda x: (min(len({*x.filled}), width), not x.is_comment, x.line))
        return Header.of(fullest)
    if _counts_columns(run[0].cells) and len(run) > 1:
        if number_in(run[1].cell(time), ".") <= time:
            return Header.of(run[0])
        if width > 3 and request.rows is None:
            notes.append(
                f"{unit} {run[0].line} is read as a frame. If it only numbers the columns, pass "
                f"rows=slice({run[0].line}, None)."
            )
    return Header([""] * width, None, run[0].line)


def _leads_to(row: Row, later: Row, top: list[Row]) -> bool:
    """Whether no empty line comes between two rows."""
    return sum(row.line <= x.line < later.line for x in top) == later.line - row.line


def _shape(cell: str) -> str:
    return "9" if NUMBER.fullmatch(cell) else re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", cell))


def _over_frames(
    top: list[Row], width: int, roles: Roles, request: Request, unit: str, notes: list[str]
) -> Header:
    """For a table with a row for each cell. Its header may be numbers, like the rows below it."""
    frames = [i for i in roles.spread if i < width]
    wide = [row for row in top if sum(bool(row.cell(i)) for i in frames) >= _WIDE * len(frames) - 1]
    wide = [row for row in wide if row.extent >= _WIDE * width] or top
    wide = [row for row in wide if row.extent <= width or not _stands_apart(row, top)] or top
    wide = [row for row in wide if not row.is_comment or _is_commented_header(row, top)] or top
    first, *below = _without_titles(wide, frames)
    cells = [first.cell(i) for i in frames if first.cell(i).casefold() not in ("", *MISSING)]
    if first.is_comment or 2 * sum(not NUMBER.fullmatch(x) for x in cells) >= len(cells):
        return Header.of(first)
    others = [i for i in range(width) if i not in roles.spread]
    shapes = {i: {_shape(row.cell(i)) for row in below or [first]} for i in others}
    if any(
        _shape(first.cell(i)) not in shapes[i] or _OVER_LABELS.search(first.cell(i)) for i in others
    ):
        return Header.of(first)
    numbers = np.array([number_in(cell.replace(",", "."), ".") for cell in cells])
    steps = np.diff(numbers)
    is_even = len(steps) > 1 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.02)
    skipping = f"rows=slice({first.line}, None)"
    if request.times is not None:
        if np.array_equal(numbers, request.times):
            return Header.of(first)
        if request.rows is None and len(cells) > 2 and (steps == 1).all() and numbers[0] in (0, 1):
            raise ValueError(
                f"{unit} {first.line} may be a header or a cell. Pass {skipping} if it is a "
                f"header, and rows=slice({first.line - 1}, None) if it is a cell."
            )
        return Header([""] * max(row.extent for row in wide), None, first.line)
    is_labelled_alike = any("9" in _shape(first.cell(i)) for i in others)
    if not (steps > 0).all() or (is_labelled_alike and not is_even):
        raise ValueError(
            f"{unit} {first.line} looks like a cell's values, and not like times: "
            f"{shorten(', '.join(first.cells))}. Give the times, as in times=[0, 5, 10]. If that "
            f"{unit} is a header, pass {skipping} too."
        )
    if not is_even and numbers[0] != 0:
        notes.append(
            f"{unit} {first.line} is read as the times. If it is a cell, give them, as in "
            "times=[0, 5, 10]."
        )
    return Header.of(first)


def _stands_apart(row: Row, top: list[Row]) -> bool:
    return not any(abs(other.line - row.line) == 1 for other in top)


def _is_commented_header(row: Row, top: list[Row]) -> bool:
    """Whether a comment is the last before the data, and exactly as wide."""
    following = next((x for x in top if x.line > row.line), row)
    are_numbers = all(map(NUMBER.fullmatch, following.filled[1:]))
    is_numbered = all(re.search(r"\d", cell) for cell in row.filled[1:])
    return (
        not following.is_comment and following.extent == row.extent and are_numbers and is_numbered
    )


def _without_titles(rows: list[Row], frames: list[int]) -> list[Row]:
    """A row of text is a title if the next row with a number for each frame is clearly a header."""
    for position, row in enumerate(rows):
        cells = [row.cell(i) for i in frames]
        if all(re.search(r"\d", cell) for cell in cells):
            is_header = not any(map(NUMBER.fullmatch, cells)) or _OVER_LABELS.search(row.cell(0))
            is_below_text = not any(NUMBER.fullmatch(rows[0].cell(i)) for i in frames)
            return rows[position:] if is_header and is_below_text else rows
    return rows
