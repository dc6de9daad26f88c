"""The rows of a table that are no data: units, remarks, and the headings of further blocks."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from ...errors import shorten
from .headers import UNIT, Header, has_numbers
from .numbers import MISSING, looks_numeric, number_in, numbers_in, numeric_cells
from .table import Roles, Row, Table, as_text

#: Labels are compared with those of so many rows (empirical).
_COMPARED = 200
#: The most blocks that a message lists.
_LISTED = 6
_TIME = re.compile(r"(?i)(t|time|times|minutes|seconds|hours)\s*([(\[].*[)\]])?")


def _is_unlike_labels(table: Table, row: Row, is_data: np.ndarray) -> bool:
    """Whether a row without values holds a remark, rather than the label of a cell."""
    others = np.flatnonzero(is_data)[:_COMPARED]
    for cell, column in zip(row.cells, table.columns, strict=True):
        if not cell or cell.casefold() in MISSING:
            continue
        labels = [as_text(x) for x in column[others]]
        words = max((len(label.split()) for label in labels), default=0)
        if len(cell.split()) > words or cell.endswith(":") or not re.search(r"\w", cell):
            return True
        if all(map(looks_numeric, labels)) and not looks_numeric(cell):
            return True
    return False


def _has_gap_before(table: Table) -> np.ndarray:
    """Whether more is skipped before each row than before most."""
    steps = np.diff(table.lines, prepend=table.lines[0])
    return steps > max(np.quantile(steps, 0.25, method="higher"), 1)


def _repeats_header(table: Table, roles: Roles) -> np.ndarray:
    """A name that is no number tells. Numbers could be data, unless their label is missing too."""
    every = range(len(table.headers))
    for position in [*roles.labels, *every] if roles.time is None else [roles.time]:
        name = table.headers[position]
        if name and not looks_numeric(name):
            return table.columns[position] == name
    is_unnamed = [not table.headers[i] for i in roles.labels or roles.numeric[:1]]
    is_equal = np.full(len(table.lines), all(is_unnamed) and any(table.headers))
    for name, column in zip(table.headers, table.columns, strict=True):
        if not is_equal.any():
            break
        is_equal &= (
            pd.isna(column) if not name else (column == name) | (column == number_in(name, "."))
        )
    return is_equal


def _footer(table: Table, roles: Roles, has_gap: np.ndarray) -> int:
    """Where the rows begin that stand apart at the end, and have no time or else no value."""
    is_data = np.zeros(len(table.lines), bool)
    if roles.time is not None:
        is_data = numeric_cells(table.columns[roles.time])
    if roles.time is None:
        for position in roles.values:
            column = table.columns[position][~is_data]
            is_data[~is_data] = np.isfinite(numbers_in(column, ".")) | np.isfinite(
                numbers_in(column, ",")
            )
    if not is_data.any():
        return len(is_data)
    end = np.flatnonzero(is_data)[-1] + 1
    return int(end + np.argmax(np.append(has_gap[end:], True)))


def _data_rows(table: Table, roles: Roles, is_heading: np.ndarray) -> np.ndarray:
    """Those with a number where one is wanted, and those of cells without values."""
    is_data = np.zeros(len(table.lines), bool)
    for position in roles.numeric:
        rest = np.flatnonzero(~is_data)
        is_data[rest] = numeric_cells(table.columns[position][rest])
    is_data &= ~is_heading
    has_gap = _has_gap_before(table)
    footer = _footer(table, roles, has_gap)
    is_data[footer:] = False
    if roles.time is not None:
        return is_data
    has_values = is_data.copy()
    for position in np.flatnonzero(~(has_values | is_heading)[:footer]).tolist():
        row = table.row(position)
        is_units = bool(row.filled) and all(UNIT.fullmatch(row.cell(i)) for i in roles.spread)
        is_units |= not position and bool(roles.labels) and not row.cell(roles.labels[0])
        is_title = is_heading[position + 1 : position + 2].any() or has_gap[position]
        is_title &= len(row.filled) == 1 and row.filled[0].casefold() not in MISSING
        is_data[position] = not (is_units or is_title or _is_unlike_labels(table, row, has_values))
    return is_data


def without_remarks(table: Table, roles: Roles, notes: list[str]) -> tuple[Table, list[Row]]:
    """The rows of data, and the other rows that stand between those."""
    is_heading = _repeats_header(table, roles)
    is_data = _data_rows(table, roles, is_heading)
    if not is_data.any():
        return table, []
    first, last = np.flatnonzero(is_data)[[0, -1]]
    if roles.time is None and _TIME.fullmatch(table.row(first).cell(0)):
        raise ValueError(
            f"{table.place(first)} holds times, below another header. Pass "
            f"rows=slice({table.lines[first] - 1}, None) to make it the header."
        )
    # Above the first data stand units, and more rows of the header.
    others = first + np.flatnonzero(~is_data[first:])
    remarks = others[~is_heading[others]]
    remarks = np.array([x for x in remarks if re.search(r"\w", "".join(table.row(x).cells))], int)
    if len(remarks):
        example = shorten(", ".join(table.row(remarks[0]).filled))
        notes.append(f"{table.places(remarks)}: {example!r} is no row of data, and is left out.")
    return table.select(is_data), [table.row(x) for x in others if x < last]


def _starts_again(table: Table, cells: np.ndarray, times: np.ndarray, starts: np.ndarray) -> bool:
    """Whether some cell's time goes back where a block starts, and never elsewhere."""
    order = np.argsort(cells, kind="stable")
    blocks = np.searchsorted(starts, table.lines, "right")[order]
    is_same_cell = np.diff(cells[order]) == 0
    crosses = np.diff(blocks) > 0
    steps = np.diff(times[order])
    rises_within = not (is_same_cell & ~crosses & (steps < 0)).any()
    return rises_within and bool((is_same_cell & crosses & (steps <= 0)).any())


def require_one_block(
    table: Table,
    header: Header,
    top: list[Row],
    between: list[Row],
    roles: Roles,
    cells: np.ndarray,
    times: np.ndarray,
) -> None:
    """Refuse a file that holds several tables, such as one for each channel.

    A header that only comes again, above more cells or later times, starts no new table.
    """
    headings = [row for row in between if len(row.filled) > 1 and not _is_remark(row, roles)]
    names = [x for x in header.names if x]
    is_new = any(row.filled != names for row in headings)
    lines = {row.line for row in between}
    is_new |= any(row.line - 1 in lines for row in headings)  # it has a title
    starts = np.array([row.line for row in between], int)
    if not headings and _has_gap_before(table).sum() < len(table.lines) / 2 - 0.5:
        starts = np.union1d(starts, table.lines[_has_gap_before(table)])
    if not len(starts):
        return
    if not is_new:
        if roles.time is None and not roles.labels and not headings:
            return
        if not _starts_again(table, cells, times, starts):
            return
    raise _several_blocks(table, header, [*top, *between], headings, starts)


def _is_remark(row: Row, roles: Roles) -> bool:
    """Whether a row between the data says something, rather than naming columns."""
    return sum(bool(row.cell(i)) for i in {*roles.numeric, *roles.labels}) < 2


def _several_blocks(
    table: Table, header: Header, others: list[Row], headings: list[Row], starts: np.ndarray
) -> ValueError:
    edges = np.unique([0, *np.searchsorted(table.lines, starts), len(table.lines)])
    choices = []
    previous_end = 0
    for start, stop in pairwise(edges[: _LISTED + 1]):
        first, last = table.lines[[start, stop - 1]].tolist()
        lines = [row.line for row in headings if previous_end < row.line < first]
        heading = header.line if not start else min(lines, default=None)
        if heading is not None:
            rows = f"slice({heading - 1}, {last})"
        elif header.line is None:
            rows = f"slice({first - 1}, {last})"
        else:
            rows = f"[{header.line - 1}, slice({first - 1}, {last})]"
        titles = [x for x in others if previous_end < x.line < (heading or first)]
        titles = [x for x in titles if len(x.filled) == 1 or not has_numbers(x)]
        title = (
            f" for {shorten(titles[-1].filled[0], 40)!r}" if titles and titles[-1].filled else ""
        )
        choices.append(f"rows={rows}{title}")
        previous_end = last
    more = ", and so on" if len(edges) > _LISTED + 1 else ""
    return ValueError(
        f"The file holds {len(edges) - 1} blocks of rows. Choose one in read_traces, with "
        f"{', or '.join(choices)}{more}. To read all as one table, pass rows=slice(0, None)."
    )
