"""The times that a wide table's headers give."""

import re

import numpy as np

from ...errors import shorten
from .clocks import elapsed_times
from .numbers import decimal_mark, is_grouped, numbers_in

#: A header's last number, with the text before it and after it.
_PARTS = re.compile(r"(.*?)(\d+(?:[.,']\d+)*(?:[eE][-+]?\d+)?)(\D*)", re.DOTALL)
#: R and MATLAB write these for a minus sign and for a decimal point.
_MANGLED = re.compile(r"X\.|x_|[xX]\d+_")


def _unclear(name: str, header: str, cause: str) -> ValueError:
    return ValueError(
        f"The header {header!r}, for {name}, {cause}. Give the times yourself, as in "
        'times=[0, 0.5, 1]. If the table has a column of times, give that as "time".'
    )


def _time_texts(headers: list[str], name: str) -> list[str]:
    """Each header's number, with its sign and whatever follows it."""
    matches = [_PARTS.fullmatch(header) for header in headers]
    for header, match in zip(headers, matches, strict=True):
        if not match:
            raise _unclear(name, header, "does not end in a number, which would be its time")
    parts = [match.groups() for match in matches if match]
    prefixes = {prefix.casefold() for prefix, _, _ in parts}
    # In t-1 and t-2 the dash is no sign, and in t-1 and t0 it is.
    is_always_dashed = all(prefix.endswith(("-", "−")) for prefix in prefixes)
    has_one_suffix = len({suffix for _, _, suffix in parts}) == 1
    texts = []
    for header, (prefix, number, suffix) in zip(headers, parts, strict=True):
        if _MANGLED.fullmatch(prefix) or (len(prefixes) > 1 and re.search(r"\d\D?$|\.$", prefix)):
            raise _unclear(name, header, "could stand for more than one time")
        is_dash = is_always_dashed and re.search(r"[^\W_][-−]$", prefix)
        sign = "-" if prefix.endswith(("-", "−")) and not is_dash else ""
        texts.append(sign + number + ("" if has_one_suffix else re.sub(r"[()\[\]_]", "", suffix)))
    return [text.strip() for text in texts]


def times_in_headers(headers: list[str], name: str, mark: str, notes: list[str]) -> np.ndarray:
    """`mark` is the decimal one of the table's values, if they show any."""
    one_cell = np.zeros(len(headers), int)

    def read(texts: list[str]) -> np.ndarray | None:
        column = np.array(texts, object)
        try:
            own_mark = decimal_mark([(name, column)], lambda _: "the header", mark)
            return elapsed_times(column, one_cell, own_mark, name, notes)
        except ValueError:
            marked = next((x for x in headers if re.search(r"\d[,/]\d", x)), headers[0])
            raise _unclear(name, marked, "could stand for more than one time") from None

    texts = [re.sub(r"^[^\d+−-]*", "", header) for header in headers]
    is_clock = all(re.search(r"\d:\d\d|\d[-/]\d+[-/]\d|\d\s*h\s*\d|^0$", x) for x in texts)
    times = read(texts) if is_clock else None
    if times is None:
        texts = _time_texts(headers, name)
        times = read(texts)
    if times is None or np.isnan(times).any():
        unread = np.isnan(numbers_in(np.array(texts, object), mark))
        raise _unclear(name, headers[np.argmax(unread)], "does not end in a number or a time")
    if len(np.unique(times)) < len(times):
        raise ValueError(
            f"The headers for {name} repeat a time: {shorten(', '.join(headers), 200)}. Choose one "
            "column for each, or give the times, as in times=[0, 0.5, 1]."
        )
    # A reading that is in doubt must at least keep the file's order.
    for position in np.flatnonzero(np.diff(times) < 0) + 1:
        header = headers[position]
        if is_clock or is_grouped(texts[position]) or re.search(r"[^\W_]-\d+$", header):
            raise _unclear(name, header, f"would be the time {times[position]:g}, out of order")
    return times
