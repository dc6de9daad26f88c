"""Finding the very times at which formulas step, however briefly, by interval arithmetic."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from ...errors import ModelError
from ...model.expression import COMPARISONS, TIME, Expr, names
from ...model.intervals import Span, enclose
from ...model.limits import MAX_STRETCHES

#: The most spans of time that are searched in one batch (empirical).
_MOST_AT_ONCE = 4096
#: A round of splitting counts as at least so many spans (empirical).
_LEAST_CHARGE = 5000
#: The parts into which a span is cut while there are fewer spans than this (empirical).
_MANY_PARTS = 64
#: The parts into which it is cut after that (empirical).
_FEW_PARTS = 4


class EndlessError(ModelError):
    """A schedule with more stretches than are allowed."""

    def __init__(self, horizon: float) -> None:
        super().__init__(
            f"The schedule changes too often before time {horizon:g}: the limit is "
            f"{MAX_STRETCHES:,} smooth stretches. Shorten the time, or replace an input that is "
            "far faster than the reactions by its mean."
        )


def value_at(expr: Expr, values: Mapping[str, Any], time: Any) -> Any:
    """A formula's value, by the same arithmetic that `switches` bounds it with."""
    if not isinstance(expr, tuple):
        return time if expr == TIME else values[expr] if isinstance(expr, str) else expr
    with np.errstate(all="ignore"):
        return enclose(expr, {**values, TIME: Span(time, time)}).low


def _differ(x: Any, y: Any) -> Any:
    return (x != y) & ((x == x) | (y == y))


@lru_cache(maxsize=4096)
def _thresholds(expr: Expr) -> list[Expr] | None:
    """What a formula compares the time with, or None if it reads the time in any other way."""
    if not isinstance(expr, tuple):
        return None if expr == TIME else []
    if expr[:2] == ("previous", TIME):
        return list(expr[2].times)
    if expr[0] in COMPARISONS and TIME in expr[1:]:
        other = expr[1] if expr[2] == TIME else expr[2]
        return None if TIME in names(other) else [other]
    parts = list(map(_thresholds, expr[1:]))
    return None if None in parts else [x for part in parts for x in part or ()]


def switches(
    formulas: Sequence[Expr],
    values: Mapping[str, Any],
    start: float,
    end: float,
    budget: int = 400 * MAX_STRETCHES,
) -> Iterator[float]:
    """In order, each time after `start`, up to `end`, at which a formula differs from just before.

    Times are split as the whole numbers that their bits are, so the depth is bounded whatever the
    scale. Ever more spans are split at once, so that the first time comes soon. An `EndlessError`
    is raised once about `budget` spans have been examined.
    """

    def changed(after: np.ndarray) -> np.ndarray:
        both = np.array([np.nextafter(after, 0), after])
        pairs = (np.broadcast_to(value_at(x, values, both), both.shape) for x in formulas)
        return np.any([_differ(*pair) for pair in pairs], axis=0)

    if not formulas or not start < end:
        return
    thresholds = _thresholds(("add", *formulas))
    if thresholds is not None:
        times = np.array([value_at(x, values, start) for x in thresholds], float)
        times = np.unique([times, np.nextafter(times, np.inf)])
        times = times[(times > start) & (times <= end)]
        yield from times[changed(times)].tolist() if len(times) else ()
        return
    pending = [np.array([[start], [end]], float).view(np.int64)]
    batch = 1
    while pending:
        spans = pending.pop()
        # Spans of one float are finished once all before them are.
        ready = int(np.argmax(np.append(spans[1] - spans[0] > 1, True)))
        if ready:
            times = spans[1, :ready].view(float)
            batch = min(2 * batch, _MOST_AT_ONCE)
            yield from times[changed(times)].tolist()
        if spans.shape[1] > ready + batch:
            pending.append(spans[:, ready + batch :])
        low, high = spans[:, ready : ready + batch, None]
        parts = _MANY_PARTS if len(low) < _MANY_PARTS else _FEW_PARTS
        edges = np.minimum(low + -((low - high) // parts) * np.arange(parts + 1), high)
        spans = np.array([edges[:, :-1].ravel(), edges[:, 1:].ravel()])
        known = {**values, TIME: Span(*spans.view(float))}
        with np.errstate(all="ignore"):
            bounds = [_differ(*enclose(expr, known)) for expr in formulas if len(low)]
        unsure = reduce(np.logical_or, bounds, False) & (spans[0] < spans[1])
        if unsure.any():
            pending.append(np.ascontiguousarray(spans[:, unsure]))
        budget = budget - max(len(unsure), _LEAST_CHARGE)
        if budget < 0:
            raise EndlessError(end)


def first_switch(
    formulas: Sequence[Expr], values: Mapping[str, Any], start: float, end: float
) -> float:
    """The first of the `switches`, or infinity."""
    match formulas:
        case [("not", ("ge" | "gt" as kind, "time", other))] if TIME not in names(other):
            # An event that sets its own next time asks this at each step, so it has to be quick.
            time = float(value_at(other, values, start))
            time = time if kind == "ge" else math.nextafter(time, math.inf)
            return time if start < time <= end else math.inf
    return next(switches(formulas, values, start, end), np.inf)
