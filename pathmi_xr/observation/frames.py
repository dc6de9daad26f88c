"""Frames: when measurements are taken, and how those instants fall among the output times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from math import lcm
from typing import Any

import numpy as np

from ..errors import ModelError
from ..model.expression import evaluate
from ..model.instants import SAME_INSTANT
from ..model.limits import MAX_FRAMES
from ..system.reaction_system import ReactionSystem
from ..system.time.schedule import make_schedule
from ..system.time.timing import timing_of

#: Periods are independent if they share no cycle within so many of the longest (empirical).
_SHORT_CYCLE = 64
#: Independent periods are rounded to a cycle of at least so many frames (empirical).
_LONG_CYCLE = 1024
#: That may change them by so many times the tolerance (empirical).
_LEEWAY = 2.5
#: The harmonics of their phases that cancel over such a cycle (empirical).
_HARMONICS = 15
#: The value that holds the cycle of all frames, in the point of a long run.
CYCLE = "@cycle"


@dataclass(frozen=True)
class Frames:
    """Some samples' frames. `times` is over (sample, frame), and infinite past a sample's last.

    `values` is over (sample, frame, name), and NaN where a measurement has none.
    """

    names: tuple[str, ...]
    times: np.ndarray
    values: np.ndarray

    def select(self, positions: np.ndarray | slice) -> "Frames":
        """Those of some samples."""
        return replace(self, times=self.times[positions], values=self.values[positions])

    def latest(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over (name, sample, time): the latest value at some times, and the time of its frame."""
        stops, outputs = self.among(times)
        return stops.latest_at(outputs)

    def latest_at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same at some of its own frames, whose places are over (sample, time)."""
        values = np.moveaxis(self.values, 2, 0)
        numbers = np.where(np.isnan(values), 0, np.arange(values.shape[2]))
        last = np.take_along_axis(np.maximum.accumulate(numbers, axis=2), places[None], axis=2)
        latest = np.take_along_axis(values, last, axis=2)
        return latest, np.take_along_axis(self.times[None], last, axis=2) + 0 * latest

    def among(self, outputs: np.ndarray) -> tuple["Frames", np.ndarray]:
        """The frames up to the last output, joined by the outputs as frames with no values.

        Also gives each output's place among those, over (sample, output).
        """
        count = len(self.times)
        size = len(outputs)
        if self.times.shape[1] == size and (self.times == outputs).all():
            return self, np.broadcast_to(np.arange(size), (count, size))
        following = np.searchsorted(outputs, self.times * (1 - SAME_INSTANT))
        inside = following < size
        apart = inside & (np.append(outputs, 0)[following] > self.times * (1 + SAME_INSTANT))
        new_places = following + np.cumsum(apart, axis=1) - apart
        gaps = (following + size * np.arange(count)[:, None])[apart]
        before = np.bincount(gaps, minlength=count * size).reshape(count, size).cumsum(axis=1)
        places = np.arange(size) + before
        times = np.zeros((count, places.max() + 1))
        values = np.full((*times.shape, len(self.names)), np.nan)
        np.put_along_axis(times, places, outputs[None], axis=1)
        taken = np.nonzero(inside)[0], new_places[inside]
        times[taken] = np.maximum(times[taken], self.times[inside])
        values[taken] = self.values[inside]
        return Frames(self.names, np.maximum.accumulate(times, axis=1), values), places


def periods_of(net: ReactionSystem, values: Mapping[str, Any], names: Sequence[str]) -> list[Any]:
    """The period of each of some measurements."""
    typed = (evaluate(net.measured[name].period, values, snap=True) for name in names)
    return [values.get(f"{name}@period", x) for name, x in zip(names, typed, strict=True)]


def count_frames(
    net: ReactionSystem, values: Mapping[str, Any], names: Sequence[str], horizon: float
) -> Any:
    """The frames of some measurements up to a horizon. Too many for one path are refused."""
    counts = [horizon / np.asarray(period) for period in periods_of(net, values, names)]
    for name, count in zip(names, counts, strict=True):
        most = np.max(count)
        if most > MAX_FRAMES * (1 + SAME_INSTANT):
            raise ModelError(
                f"The measurement {name} would have {most:.3g} frames by time {horizon:g}, past "
                f"the limit of {MAX_FRAMES:,}. Lengthen its period, shorten the time, or observe "
                "the species itself."
            )
    return sum(counts)


def frame_times(
    net: ReactionSystem, point: Mapping[str, float], names: Sequence[str], horizon: float
) -> tuple[np.ndarray, np.ndarray]:
    """The instants of some measurements' frames, and over (instant, name) each frame's number.

    That is 0 where a measurement has no frame. A frame at a step of the schedule comes after it.
    """
    end = horizon * (1 + SAME_INSTANT)
    periods = np.array(periods_of(net, point, names), float)
    counts = np.floor(end / periods).astype(int)
    columns = np.repeat(np.arange(len(names)), counts)
    numbers = 1 + np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    order = np.argsort(numbers * periods[columns], kind="stable")
    times = (numbers * periods[columns])[order]
    last = np.diff(times, append=np.inf) > SAME_INSTANT * times
    table = np.zeros((last.sum(), len(names)), np.int64)
    table[np.cumsum(last) - last, columns[order]] = numbers[order]
    return after_steps(net, point, times[last], horizon), table


@lru_cache(maxsize=16)
def _steps(net: ReactionSystem, point: tuple[tuple[str, float], ...], horizon: float) -> np.ndarray:
    return make_schedule(net, dict(point), horizon * (1 + SAME_INSTANT)).starts


def after_steps(
    net: ReactionSystem,
    point: Mapping[str, float],
    times: np.ndarray,
    horizon: float,
    within: float = SAME_INSTANT,
) -> np.ndarray:
    """Some times, each moved past any step of the schedule that follows `within` a share of it."""
    timing = timing_of(net)
    if not timing.active or timing.reactive:
        return times
    steps = _steps(net, tuple(point.items()), float(horizon))
    latest = steps[np.searchsorted(steps, times * (1 + within), "right") - 1]
    return np.maximum(times, latest)


def _short_cycle(periods: Sequence[float]) -> float | None:
    """The time after which the frames of some periods repeat, if they do so soon."""
    longest = max(periods)
    ratios = [Fraction(longest / x).limit_denominator(_SHORT_CYCLE) for x in periods]
    count = lcm(*(x.denominator for x in ratios))
    exact = np.allclose([longest / x for x in periods], list(map(float, ratios)), SAME_INSTANT, 0)
    return count * longest if exact and count <= _SHORT_CYCLE else None


def in_long_run(
    net: ReactionSystem, point: Mapping[str, float], names: Sequence[str], tolerance: float
) -> dict[str, float]:
    """A point at which some measurements' frames repeat after a `CYCLE`, as a long run sees them.

    Independent periods slip past each other, however slowly, and so meet in every phase. They are
    changed by about the `tolerance` at most, so that they do that evenly within one cycle.
    """
    periods = dict(zip(names, map(float, periods_of(net, point, names)), strict=True))
    groups: list[dict[str, float]] = []
    for name in sorted(periods, key=periods.__getitem__, reverse=True):
        joined = (x for x in groups if _short_cycle([*x.values(), periods[name]]))
        group = next(joined, None)
        if group is None:
            groups.append(group := {})
        group[name] = periods[name]
    cycles = [_short_cycle([*group.values()]) or 0.0 for group in groups]
    if len(groups) < 2:
        return {**point, CYCLE: max(cycles, default=0.0)}
    frames = max(_LONG_CYCLE, round(1 / tolerance))
    while frames <= MAX_FRAMES:
        cycle = frames * max(cycles)
        stretches = cycle / (_unrelated_counts(cycle / np.array(cycles)) * cycles)
        if abs(stretches - 1).max() <= _LEEWAY * tolerance:
            rounded = {
                f"{name}@period": period * stretch
                for group, stretch in zip(groups, stretches.tolist(), strict=True)
                for name, period in group.items()
            }
            return {**point, **rounded, CYCLE: cycle}
        frames *= 2
    raise ModelError(
        f"The frames of {', '.join(names)} slip past each other too slowly for a rate to average "
        "over all their phases. Give measurements that are taken together the same period."
    )


def _unrelated_counts(wanted: np.ndarray) -> np.ndarray:
    """Whole numbers near some others, with no shared factor and no small multiples that cancel.

    Frames that come so many times in a cycle meet in every combination of their phases.
    """
    counts = np.ones(len(wanted), int)
    multiples = np.arange(-_HARMONICS, _HARMONICS + 1)
    sums = np.zeros(1, int)
    for i in np.argsort(wanted, kind="stable"):
        count = round(wanted[i])
        while (np.gcd(count, counts) > 1).any() or np.isin(
            count * multiples[multiples > 0], sums
        ).any():
            count += 1
        counts[i] = count
        sums = np.unique(sums[:, None] + count * multiples)
    return counts
