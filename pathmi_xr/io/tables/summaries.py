"""Rows and columns that sum up the others, and so are no cells or frames.

A label such as "Mean" only raises the question, and the numbers settle it.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from .numbers import numbers_in, numeric_cells
from .table import Roles, Table, as_text

_Statistic = Callable[[pd.DataFrame], pd.Series]
_SPREADS: list[_Statistic] = [partial(pd.DataFrame.std, ddof=x) for x in (0, 1)]
_ERRORS: list[_Statistic] = [partial(pd.DataFrame.sem, ddof=x) for x in (0, 1)]
#: For each word: what it may stand for.
_STATISTICS: dict[str, list[_Statistic]] = {
    "mean|average|avg|mittelwert|moyenne": [pd.DataFrame.mean],
    "median": [pd.DataFrame.median],
    "(grand)?(sum|summe|totals?)": [pd.DataFrame.sum],
    "sd|std|st(d|andard)?dev(iation)?": _SPREADS,
    "sem?|err|st(d|andard)err(or)?": _ERRORS,
    "min(imum)?": [pd.DataFrame.min],
    "max(imum)?": [pd.DataFrame.max],
    "n|count": [pd.DataFrame.count],
    "var(iance)?": [pd.DataFrame.var],
    "cv": [lambda x: x.std() / x.mean(), lambda x: 100 * x.std() / x.mean()],
}
_WORD = re.compile(rf"(?i)(?:{'|'.join(f'({x})' for x in _STATISTICS)})")
#: Labels that are as likely to be a cell's. They are noted only if their numbers are a summary.
_SHORT = 2
#: The most runs of such rows whose numbers are checked (empirical).
_MOST_CHECKED = 200
#: A summary may be off by this share besides its rounding (empirical).
_SLACK = 1e-6


def _statistics(cell: object) -> list[_Statistic]:
    if not isinstance(cell, str) or len(cell) > 30:
        return []
    word = re.sub(r"\([^()]*\)$|[\s._:%]", "", cell)
    if not _WORD.fullmatch(word):
        return []
    return next(x for words, x in _STATISTICS.items() if re.fullmatch(words, word, re.IGNORECASE))


def _sums_up(values: np.ndarray, others: np.ndarray, statistics: list[_Statistic]) -> bool:
    """Whether most values are a statistic of the columns of `others`, as far as their digits go."""
    filled = np.isfinite(values)
    if not len(others) or not filled.any():
        return False
    values = values[filled]
    digits = [len(np.format_float_positional(x, trim="-").partition(".")[2]) for x in values]
    rounding = 0.5 * 10.0 ** -np.array(digits) + _SLACK * abs(values)
    with np.errstate(all="ignore"):
        results = [statistic(pd.DataFrame(others[:, filled])) for statistic in statistics]
    return any((abs(values - x.to_numpy()) <= rounding).mean() > 0.5 for x in results)


def _runs(positions: Sequence[int]) -> Iterator[np.ndarray]:
    yield from np.split(np.array(positions), np.flatnonzero(np.diff(positions) > 1) + 1)


def _confirmed(words: dict[int, str], values: np.ndarray) -> list[int]:
    """The rows in each run that holds a summary, of all other rows or of those just above it."""
    is_ordinary = np.ones(len(values), bool)
    is_ordinary[list(words)] = False
    confirmed: list[int] = []
    start = 0
    runs = list(_runs(sorted(words)))
    for run in runs[:_MOST_CHECKED]:
        groups = [values[start : run[0]]]
        if run is runs[0] or run is runs[-1]:
            groups.append(values[is_ordinary])
        if any(_sums_up(values[i], x, _statistics(words[i])) for i in run for x in groups):
            confirmed += run.tolist()
        start = run[-1] + 1
    return confirmed


def _words(table: Table) -> tuple[dict[int, str], dict[int, int]]:
    """For each row that is labelled like a summary: its word, and the column of that."""
    words: dict[int, str] = {}
    columns: dict[int, int] = {}
    for position, column in enumerate(table.columns):
        if column.dtype.kind != "O":
            continue
        codes, cells = pd.factorize(column)
        for code in (i for i, cell in enumerate(cells) if _statistics(cell)):
            rows = np.flatnonzero(codes == code).tolist()
            if 2 * len(rows) <= len(column):
                words |= dict.fromkeys(rows, cells[code])
                columns |= dict.fromkeys(rows, position)
    return words, columns


def _listed(words: Sequence[str]) -> str:
    return ", ".join(map(repr, list(dict.fromkeys(words))[:8]))


def without_summary_rows(table: Table, roles: Roles, mark: str, notes: list[str]) -> Table:
    words, columns = _words(table)
    if not words:
        return table
    values = np.column_stack([numbers_in(table.columns[i], mark) for i in roles.values])
    dropped = set(_confirmed(words, values))
    if roles.time is not None:
        is_timed = numeric_cells(table.columns[roles.time])
        dropped.update(row for row in words if not is_timed[row])
    last = len(table.lines) - 1
    kept = [x for x in sorted(words) if x not in dropped and len(words[x]) >= _SHORT]
    kept = [x for x in kept if columns[x] in roles.labels or x == last]
    if dropped:
        rows = sorted(dropped)
        notes.append(
            f"{table.places(rows)}: {_listed([words[x] for x in rows])} sum up other rows, and are "
            "left out. To keep such a row, give it another label."
        )
    if kept:
        notes.append(
            f"{table.places(kept)}: {_listed([words[x] for x in kept])} is kept, since its numbers "
            "do not sum up the other rows. If it is a summary anyway, leave it out with rows=."
        )
    return table.select(~np.isin(np.arange(len(table.lines)), list(dropped)))


def summary_columns(table: Table, cells: Sequence[int], mark: str, notes: list[str]) -> list[int]:
    """Those of some columns, which stand for a cell each, that sum up the others."""
    words = {i: table.headers[x] for i, x in enumerate(cells) if _statistics(table.headers[x])}
    if not words or len(words) == len(cells):
        return []
    values = np.array([numbers_in(table.columns[x], mark) for x in cells])
    dropped = _confirmed(words, values)
    kept = [word for i, word in words.items() if i not in dropped and len(as_text(word)) >= _SHORT]
    if dropped:
        notes.append(
            f"The columns {_listed([words[i] for i in dropped])} sum up the others, and are left "
            "out. To keep one, ask for it by its header."
        )
    if kept:
        notes.append(
            f"The columns {_listed(kept)} are kept as cells, since their numbers do not sum up the "
            "others. If they are summaries all the same, end the slice before them."
        )
    return [cells[i] for i in dropped]
