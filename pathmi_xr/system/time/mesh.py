"""Cutting a schedule's epochs into intervals, on which the laws are smooth and well bounded.

Thinning is exact under any true bound, and intervals only make it cheap. Filters and integrators
stop at each interval's end, so they cannot step over a pulse. Intervals are halved until two things
hold. Every part of a law that is curved in time is close to a parabola and hides nothing between
nine samples, unless a bound shows that it hardly matters at any counts. And at a low and a high
reference state, every law has a bound that wastes few draws. No interval depends on the horizon,
and so no path does.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ...model.distributions import is_distribution, quantile
from ...model.events import SINCE, SPAN, coefficients, driven_formula
from ...model.expression import (
    STEPS,
    TIME,
    Expr,
    degree,
    derivative,
    evaluate,
    names,
    rewrite,
    substitute,
)
from ...model.intervals import Span, enclose
from ...model.limits import MAX_STRETCHES
from ..reaction_system import ReactionSystem
from .schedule import Schedule, make_schedule
from .switching import EndlessError, value_at
from .timing import timing_of, with_names
from .triggers import glides

_SAMPLES = np.linspace(0, 1, 9)
#: The parabola through the first, the middle and the last sample, at all of them.
_PARABOLA = np.vander(_SAMPLES, 3) @ np.linalg.inv(np.vander(_SAMPLES[::4], 3))
#: The range that a law may have on an interval, as a share of its size (empirical).
_RANGE = 0.5
#: Its gap from a parabola, as such a share (empirical).
_GAP = 0.02
#: The draws that a bound may waste, in expected firings (empirical).
_WASTE = 1.0
#: An error that is too small to matter, in expected firings (empirical).
_SLIGHT = 1e-5
#: The widths that an epoch's first interval may have. Later ones begin as wide as all before them.
_WIDTHS = 4.0 ** np.arange(-30, 31)
#: The most intervals that are bounded in one batch (empirical).
_AT_ONCE = 20_000
#: So many intervals cost about as much to bound as one batch costs in itself (empirical).
_BATCH = 300
#: An interval below this share of its time is within a few roundings of it, 2.2e-16 (derived).
_ROUNDING = 1e-14
#: What a part does to a law is bounded at counts up to so many times the initial ones, plus one
#: (empirical).
_HEADROOM = 1e3
#: The bound on that which stands in for an infinite one (empirical).
_MOST_SENSITIVE = 1e12
#: A part that mixes the time with counts is followed at so many of each (empirical).
_STATES = 48
#: A value beyond this has overflowed, or is about to (derived).
_OVERFLOW = 1e300
#: A law is first tried at a count so far above twice the initial one (empirical).
_HIGH = 30
#: The counts at which it is then tried reach so far above that (empirical).
_HIGHEST = 60
#: No interval is narrower than this (empirical).
_NARROWEST = 1e-60


@dataclass(frozen=True)
class Mesh:
    """Arrays over intervals. The last ends past the horizon."""

    schedule: Schedule
    starts: np.ndarray
    epochs: np.ndarray
    #: Intervals by `Timing.levels`, and the bounds by `Timing.curves`.
    levels: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    #: The time over which the laws are smooth, and their largest relative change over it. The
    #: time is infinite where they are constant.
    widths: np.ndarray
    variations: np.ndarray

    @property
    def ends(self) -> np.ndarray:
        return np.append(self.starts[1:], np.inf)

    def resets(self) -> tuple[np.ndarray, np.ndarray]:
        """The schedule's `kept` and `added`, for the end of each interval."""
        following = np.append(self.epochs[1:], self.epochs[-1])
        changes = (following != self.epochs)[:, None]
        kept = self.schedule.kept[following]
        added = self.schedule.added[following]
        return np.where(changes, kept, 1.0), np.where(changes, added, 0.0)

    def seamless(self, net: ReactionSystem) -> np.ndarray:
        """Whether nothing jumps at the end of each interval but the last.

        A driven parameter's polynomial may be renewed there, from the value that it has reached.
        """
        drives = [name for name, _ in net.drives]
        held = self.schedule.held
        renewed = {SINCE, SPAN, *(x for name in drives for x in coefficients(name))}
        others = self.levels[:, [x not in renewed for x in timing_of(net).levels]]
        kept, added = self.resets()
        same = np.hstack([others[1:] == others[:-1], kept[:-1] == 1, added[:-1] == 0]).all(axis=1)
        before = {name: values[self.epochs[:-1]] for name, values in held.items()}
        for name in drives:
            reached = value_at(driven_formula(name), before, self.starts[1:])
            same &= reached == held[coefficients(name)[0]][self.epochs[1:]]
        return (self.epochs[1:] == self.epochs[:-1]) | (same & bool(drives))


def _variants(law: Expr, species: set[str]) -> set[Expr]:
    """A law, and what it is on the branches that the reference states may not take."""

    def forced(truth: float) -> Expr:
        def rule(part: Expr) -> Expr:
            if not isinstance(part, tuple) or names(part).isdisjoint(species):
                return part
            if part[0] in STEPS:
                return ("add", *part[1:]) if any(map(glides, part[1:])) else truth
            return ("add", *part[1:]) if part[0] in ("min", "max") else part

        return rewrite(law, rule)

    return {law, forced(0.0), forced(1.0)}


def _curved_parts(expr: Expr) -> Iterator[Expr]:
    """The parts of a formula that can be far from a parabola in time although their own are not."""
    if not isinstance(expr, tuple) or expr[0] in STEPS or (order := degree(expr, {TIME})) <= 2:
        return
    timed = [TIME in names(x) for x in expr[1:]]
    scaled = (expr[0] == "mul" and sum(timed) == 1) or (expr[0] == "div" and not timed[1])
    if order < np.inf or not (scaled or expr[0] in ("add", "neg", "piecewise", "limit")):
        yield expr
    if order == np.inf:
        for operand in expr[1:2] if expr[0] == "limit" else expr[1:]:
            yield from _curved_parts(operand)


def _spread_of_states(net: ReactionSystem, point: Mapping[str, float]) -> dict[str, np.ndarray]:
    """For each count every low value and some high ones, and for a drawn value its quantiles."""
    states = {}
    shuffle = np.random.default_rng(0).permutation
    for name in net.dynamic:
        high = np.geomspace(_STATES // 2, 2 * abs(point[name]) + _HIGHEST, _STATES // 2 - 1).round()
        values = np.r_[np.arange(_STATES // 2), high, point[name]]
        if name in net.carried and is_distribution(distribution := net.random.get(name, 0.0)):
            arguments = [evaluate(net.written_out(x), point) for x in distribution[1:]]
            values = quantile(distribution[0], arguments, (np.arange(_STATES) + 0.5) / _STATES)
        states[name] = shuffle(values)[:, None, None]
    return states


def _shape(
    expr: Expr, values: dict[str, Any], times: np.ndarray, spans: Span
) -> tuple[np.ndarray, ...]:
    """Per interval: a formula's size, its range, and how far it may be from its samples' parabola.

    That last is 0 where the formula is undefined throughout, or about to overflow.
    """
    seen = evaluate(expr, values | {TIME: times})
    bounds = enclose(expr, values | {TIME: spans})
    low = bounds.low.min(axis=-1)
    high = bounds.high.max(axis=-1)
    bend = abs(seen - seen[..., ::4] @ _PARABOLA.T).max(axis=-1)
    hidden = np.maximum(high - seen.max(axis=-1), seen.min(axis=-1) - low)
    defined = (abs(seen) < _OVERFLOW).any(axis=-1)
    gap = np.where(np.isfinite(high - low), np.maximum(bend, hidden), np.nan)
    return np.maximum(high, -low), *(np.where(defined, x, 0.0) for x in (high - low, gap))


class _Judge:
    """The laws of a network, with each level as a name whose values are given per epoch."""

    def __init__(self, net: ReactionSystem, point: Mapping[str, float], schedule: Schedule) -> None:
        timing = timing_of(net)
        self.point = point
        self.origins = schedule.starts
        labels = {x: x if isinstance(x, str) else f"@{i}" for i, x in enumerate(timing.levels)}
        known = {**point, **schedule.held}
        self.levels = {
            name: np.broadcast_to(value_at(x, known, self.origins), self.origins.shape)
            for x, name in labels.items()
        }
        self.curves = [with_names(x, labels) for x in timing.curves]
        laws = [with_names(net.propensities[k], labels) for k in timing.gliding]
        #: Each curved part, with the derivatives of the laws by it.
        self.parts = defaultdict[Expr, list[Expr]](list)
        for law in laws:
            for part in set(_curved_parts(law)):
                slope = derivative(with_names(law, {part: "@part"}), "@part")
                self.parts[part].append(substitute(slope, {"@part": part}))
        max_counts = {name: _HEADROOM * (abs(point[name]) + 1) for name in net.dynamic}
        self.ranges = {
            x: Span(-max_count if x in net.carried else 0.0, max_count)
            for x, max_count in max_counts.items()
        }
        mixed = any(names(part) & max_counts.keys() for part in self.parts)
        self.spread = _spread_of_states(net, point) if mixed else {}
        self.laws = [x for law in laws for x in _variants(law, {*net.dynamic}) if TIME in names(x)]
        self.states = {
            name: np.array([max(point[name], 1), 2 * point[name] + _HIGH])[:, None, None]
            for name in net.dynamic
        }

    def values(self, intervals: np.ndarray) -> tuple[dict[str, Any], np.ndarray, Span]:
        """For columns of (epoch, offset, width): the values, samples and spans between."""
        epochs = intervals[0].astype(int)
        levels = {name: values[epochs, None] for name, values in self.levels.items()}
        offsets = intervals[1, :, None] + intervals[2, :, None] * _SAMPLES
        times = self.origins[epochs, None] + offsets
        return {**self.point, **levels, **self.states}, times, Span(times[:, :-1], times[:, 1:])

    def verdicts(self, intervals: np.ndarray) -> np.ndarray:
        """Whether each interval will do, and the largest relative change on it."""
        if intervals.shape[1] > _AT_ONCE:
            return np.hstack([self.verdicts(x) for x in np.array_split(intervals, 2, axis=1)])
        values, times, spans = self.values(intervals)
        width = intervals[2]
        fine = np.ones(len(width), bool)
        variation = np.zeros(len(width))
        for law in self.laws:
            size, spread, gap = _shape(law, values, times, spans)
            good = spread <= np.fmax(_RANGE * size, _WASTE / width)
            good &= gap <= np.fmax(_GAP * size, _SLIGHT / width)
            fine &= np.atleast_2d(good).all(axis=0)
            variation = np.fmax(variation, np.atleast_2d(np.nan_to_num(spread / size)).max(axis=0))
        anywhere = values | self.ranges | {TIME: Span(times[:, :1], times[:, -1:])}
        for part, slopes in self.parts.items():
            size, spread, gap = _shape(part, values | self.spread, times, spans)
            variation = np.fmax(variation, np.atleast_2d(np.fmin(spread / size, 2)).max(axis=0))
            good = (gap <= _GAP * size) | (gap == 0)
            if not good.all():
                sizes = (np.maximum(*map(abs, enclose(slope, anywhere))) for slope in slopes)
                effect = np.fmin(sum(sizes), _MOST_SENSITIVE).reshape(-1)
                good |= (effect == 0) | (gap * effect * width <= _SLIGHT)
            fine &= np.atleast_2d(good).all(axis=0)
        indivisible = width <= np.maximum(_ROUNDING * times[:, 0], _NARROWEST)
        return np.array([fine | indivisible, variation])


def _roots(judge: _Judge, lengths: np.ndarray) -> np.ndarray:
    """Each epoch's first interval, as wide as will do, and those that follow up to its length."""
    # For each epoch, how many of the widths will do. Those lost in the time's rounding always do.
    passed = np.searchsorted(_WIDTHS, _ROUNDING * judge.origins, side="right")
    trying = np.flatnonzero(passed < len(_WIDTHS))
    while trying.size:
        picks = passed[trying, None] + np.arange(min(-(-_BATCH // len(trying)), len(_WIDTHS)))
        intervals = np.broadcast_arrays(trying[:, None], 0.0, _WIDTHS.take(picks, mode="clip"))
        fine = judge.verdicts(np.reshape(intervals, (3, -1)))[0].reshape(picks.shape) > 0
        fine = np.logical_and.accumulate(fine & (picks < len(_WIDTHS)), axis=1)
        passed[trying] += fine.sum(axis=1)
        trying = trying[fine[:, -1]]
    offsets = _WIDTHS[np.maximum(passed - 1, 0)]
    roots = [np.array([np.arange(len(lengths)), 0 * offsets, offsets])]
    while (more := np.flatnonzero(offsets <= lengths)).size:
        roots.append(np.array([more, offsets[more], offsets[more]]))
        offsets = 2 * offsets
    return np.hstack(roots)


def _intervals(judge: _Judge, lengths: np.ndarray, horizon: float) -> np.ndarray:
    """Columns of (epoch, offset, width, variation), in order."""
    pending = _roots(judge, lengths)
    accepted = []
    count = 0
    while pending.size:
        fine, variation = judge.verdicts(pending)
        accepted.append(np.vstack([pending, variation])[:, fine > 0])
        epochs, offsets, widths = pending[:, fine == 0]
        pending = np.hstack([[epochs, offsets + half * widths, widths / 2] for half in (0, 0.5)])
        pending = pending[:, pending[1] <= lengths[pending[0].astype(int)]]
        if (count := count + accepted[-1].shape[1]) + pending.shape[1] > MAX_STRETCHES:
            raise EndlessError(horizon)
    intervals = np.hstack(accepted)
    return intervals[:, np.lexsort(intervals[1::-1])]


def make_mesh(
    net: ReactionSystem, point: Mapping[str, float], horizon: float, start: float = 0.0
) -> Mesh:
    """The intervals up to a horizon."""
    return _mesh(net, tuple(point.items()), float(horizon), start)


@lru_cache(maxsize=16)
def _mesh(
    net: ReactionSystem, point: tuple[tuple[str, float], ...], horizon: float, start: float
) -> Mesh:
    schedule = make_schedule(net, dict(point), horizon, start)
    origins = schedule.starts
    ends = np.append(schedule.starts[1:], np.inf)
    with np.errstate(all="ignore"):
        judge = _Judge(net, dict(point), schedule)
        intervals = np.outer([1, 0, 0, 0], np.arange(len(origins), dtype=float))
        if judge.curves:
            intervals = _intervals(judge, np.minimum(ends, horizon) - origins, horizon)
        epochs = intervals[0].astype(int)
        starts = origins[epochs] + intervals[1]
        within = (intervals[1] == 0) | (starts < ends[epochs])
        intervals = intervals[:, within]
        epochs = epochs[within]
        starts = starts[within]
        values, _, spans = judge.values(intervals)
        bounds = [enclose(curve, values | {TIME: spans}) for curve in judge.curves]

    def columns(arrays: list[np.ndarray]) -> np.ndarray:
        return np.array(arrays, float).reshape(len(arrays), len(starts)).T

    lows = columns([x.low.min(axis=-1) for x in bounds])
    highs = columns([x.high.max(axis=-1) for x in bounds])
    return Mesh(
        schedule=schedule,
        starts=starts,
        epochs=epochs,
        levels=columns([x[epochs] for x in judge.levels.values()]),
        lows=lows,
        highs=highs,
        widths=np.where((lows == highs).all(axis=1), np.inf, intervals[2]),
        variations=intervals[3],
    )
