"""Clock times, dates and durations as elapsed time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from .numbers import decimal_mark, is_missing, number_in, numbers_in
from .table import as_text

_DAY = 86_400
#: Each unit's names, and its seconds.
_UNITS = {
    "ms|msec": 1e-3,
    "s|secs?|seconds?": 1.0,
    "m|mins?|minutes?|'": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": float(_DAY),
}
_UNIT_NAMES = {1e-3: "milliseconds", 1.0: "seconds", 60.0: "minutes", 3600.0: "hours", _DAY: "days"}
_TERM = re.compile(rf"(?i)(\d+(?:[.,]\d+)*)\s*({'|'.join(_UNITS)})(?![a-z])[\s,]*")
_CLOCK = re.compile(r"(?i)(?:(\d+)[.:](?=\d+:\d+:))?(\d+):(\d\d)(?::(\d\d))?([.,]\d+)?\s*([ap]m)?")
_DATES = ["%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%Y", "%d.%m.%y", "%d-%m-%Y"]
_DATES += ["%m-%d-%Y", "%Y/%m/%d", "%d-%b-%Y", "%d %b %Y", "%b %d, %Y"]
_TIMES = ["", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"]
#: The seconds that a computer's clock has counted from 1970 to 2001.
_TIMESTAMP = 1e9
#: Such times span less than this share of themselves (empirical).
_BRIEF = 0.1


@dataclass(frozen=True)
class _Duration:
    """So many of its `unit`, which is in seconds. With two fields, a clock's unit is unknown."""

    amount: float
    unit: float | None
    #: A clock's first field, if there is nothing but a clock.
    hours: int | None = None
    is_time_of_day: bool = False


def _on_clock(match: re.Match[str]) -> _Duration:
    days, hours, minutes, seconds, fraction, half = match.groups()
    first = int(hours)
    if half:
        first = first % 12 + (12 if half.lower() == "pm" else 0)
    amount = 60.0 * (24 * int(days or 0) + first) + int(minutes)
    if seconds:
        amount = 60 * amount + int(seconds)
    amount += float(f"0.{fraction[1:]}") if fraction else 0.0
    unit = 1.0 if seconds else 60.0 if half else None
    return _Duration(amount, unit, None if days else first, bool(half))


def _duration(text: str, mark: str) -> _Duration | None:
    """That of a text such as 5 min, 1 h 30 min, 0:25:00 or 1 day, 0:25:00."""
    sign = -1 if text.startswith(("-", "−")) else 1
    rest = text.lstrip("+-−")
    terms = []
    while match := _TERM.match(rest):
        unit = next(x for names, x in _UNITS.items() if re.fullmatch(names, match[2], re.I))
        terms.append((number_in(match[1], mark), unit))
        rest = rest[match.end() :]
    if match := _CLOCK.fullmatch(rest):
        clock = _on_clock(match)
        if not terms and sign > 0:
            return clock
        if not terms:
            return _Duration(-clock.amount, clock.unit)
        terms.append((clock.amount, clock.unit or 60.0))
    elif rest or not terms:
        return _Duration(0.0, np.inf) if number_in(text, mark) == 0 else None
    unit = min(unit for _, unit in terms)
    return _Duration(sign * sum(amount * (size / unit) for amount, size in terms), unit)


def _from_dates(texts: Sequence[str], name: str) -> np.ndarray | None:
    """The seconds since the earliest."""
    readings = []
    for style in ["ISO8601", *map("".join, product(_DATES, _TIMES))]:
        if pd.isna(pd.to_datetime(texts[0], format=style, errors="coerce", utc=True)):
            continue
        dates = pd.to_datetime(list(texts), format=style, errors="coerce", utc=True)
        if not dates.hasnans:
            readings.append((dates - dates.min()).total_seconds().to_numpy())
    if any(not np.array_equal(x, readings[0]) for x in readings):
        raise ValueError(
            f"The dates for {name}, such as {texts[0]!r}, may begin with the day or the month. "
            "Write them as in 2024-01-31 13:00:00."
        )
    return readings[0] if readings else None


def _past_midnight(times: np.ndarray, cells: np.ndarray, day: float) -> np.ndarray:
    """A clock that falls back by over half a day has gone on into the next."""
    steps = pd.Series(times).groupby(cells).diff().fillna(pd.Series(times - times[0]))
    return times + day * (steps < -day / 2).groupby(cells).cumsum().to_numpy()


def _from_texts(
    texts: np.ndarray, cells: np.ndarray, mark: str, name: str, notes: list[str]
) -> np.ndarray | None:
    codes, distinct = pd.factorize(texts)
    amounts = np.array([x[0] for text in distinct for x in _TERM.findall(text)], object)
    mark = decimal_mark([(name, amounts)], lambda _: "a row", mark)
    durations = []
    for text in distinct:
        duration = _duration(text, mark)
        if duration is None:
            is_dated = re.search(r"\d[-/. ]\w+[-/., ]+\d", distinct[0])
            seconds = _from_dates(distinct, name) if is_dated else None
            if seconds is not None:
                notes.append(f"The times are the seconds since {distinct[seconds.argmin()]}.")
            return None if seconds is None else seconds[codes]
        durations.append(duration)
    units = {x.unit for x in durations} - {None, np.inf}
    unit = min(filter(None, units), default=1.0)
    times = np.array([x.amount and x.amount * ((x.unit or unit) / unit) for x in durations])[codes]
    if len(units) > 1:
        notes.append(f"The times have several units, and are all given in {_UNIT_NAMES[unit]}.")
    hours = [x.hours for x in durations if x.hours is not None]
    is_time_of_day = len(hours) == len(durations) and max(hours) < 24 and hours[0] > 0
    if is_time_of_day or durations[0].is_time_of_day:
        times = _past_midnight(times, cells, _DAY / (unit if units else 60))
        if times.min() >= 3600 / (unit if units else 60) or durations[0].is_time_of_day:
            notes.append(
                f"The times are read as a clock's, and count from {texts[times.argmin()]}."
            )
            times = times - times.min()
    return times


def elapsed_times(
    column: np.ndarray, cells: np.ndarray, mark: str, name: str, notes: list[str]
) -> np.ndarray | None:
    """A column's times, with NaN where one is missing. None if it holds any other text.

    `cells` numbers each row's cell.
    """
    if column.dtype.kind in "mM":
        column = np.array([None if pd.isna(x) else str(x) for x in pd.Series(column)], object)
    times = numbers_in(column, mark)
    unread = np.isnan(times)
    unread[unread] = ~is_missing(column[unread])
    if unread.any():
        filled = unread | ~np.isnan(times)
        texts = np.array([as_text(x) for x in column[filled]], object)
        elapsed = _from_texts(texts, cells[filled], mark, name, notes)
        if elapsed is None:
            return None
        times[filled] = elapsed
        return times
    known = times[np.isfinite(times)]
    if len(known) and known.min() > _TIMESTAMP and 0 < np.ptp(known) < _BRIEF * known.min():
        notes.append(
            f"The times are read as a computer's clock, and count from {known.min():.15g}."
        )
        return np.round(times - known.min(), 6)
    return times
