"""Frames: when measurements are taken, and how those instants fall among the output times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from math import lcm
from typing import Any

import numpy as np

from ..errors import ModelError
from ..model.expression import evaluate
from ..model.limits import MAX_FRAMES
from ..system.mesh import make_mesh
from ..system.reaction_system import ReactionSystem
from ..system.timing import timing_of

#: Instants coincide within this share, or 3*0.1 would come after 0.3 (empirical).
SAME_INSTANT = 1e-9
#: Periods that share no cycle within so many of the longest are taken to have none (empirical).
LONGEST_CYCLE = 64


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
        count, size = len(self.times), len(outputs)
        if self.times.shape[1] == size and (self.times == outputs).all():
            return self, np.broadcast_to(np.arange(size), (count, size))
        following = np.searchsorted(outputs, self.times * (1 - SAME_INSTANT))
        inside = following < size
        apart = inside & (np.append(outputs, 0)[following] > self.times * (1 + SAME_INSTANT))
        own = following + np.cumsum(apart, axis=1) - apart
        gaps = (following + size * np.arange(count)[:, None])[apart]
        before = np.bincount(gaps, minlength=count * size).reshape(count, size).cumsum(axis=1)
        places = np.arange(size) + before
        times = np.zeros((count, places.max() + 1))
        values = np.full((*times.shape, len(self.names)), np.nan)
        np.put_along_axis(times, places, outputs[None], axis=1)
        taken = np.nonzero(inside)[0], own[inside]
        times[taken] = np.maximum(times[taken], self.times[inside])
        values[taken] = self.values[inside]
        return Frames(self.names, np.maximum.accumulate(times, axis=1), values), places


def periods_of(net: ReactionSystem, values: Mapping[str, Any], names: Sequence[str]) -> list[Any]:
    """The period of each of some measurements."""
    return [evaluate(net.measured[name].period, values, snap=True) for name in names]


def count_frames(
    net: ReactionSystem, values: Mapping[str, Any], names: Sequence[str], horizon: float
) -> Any:
    """The frames of some measurements up to a horizon. Too many for one path are refused."""
    counts = [horizon / np.asarray(period) for period in periods_of(net, values, names)]
    for name, count in zip(names, counts, strict=True):
        if (most := np.max(count)) > MAX_FRAMES * (1 + SAME_INSTANT):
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
    end, periods = horizon * (1 + SAME_INSTANT), np.array(periods_of(net, point, names), float)
    counts = np.floor(end / periods).astype(int)
    columns = np.repeat(np.arange(len(names)), counts)
    numbers = 1 + np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    order = np.argsort(numbers * periods[columns], kind="stable")
    times = (numbers * periods[columns])[order]
    last = np.diff(times, append=np.inf) > SAME_INSTANT * times
    table = np.zeros((last.sum(), len(names)), np.int64)
    table[np.cumsum(last) - last, columns[order]] = numbers[order]
    instants, timing = times[last], timing_of(net)
    if timing.active and not timing.reactive:
        steps = make_mesh(net, point, end).schedule.starts
        latest = steps[np.searchsorted(steps, instants * (1 + SAME_INSTANT), "right") - 1]
        instants = np.maximum(instants, latest)
    return instants, table


def cycle_of(periods: Sequence[float]) -> float | None:
    """The time after which the frames of some periods repeat, if they do so soon."""
    longest = max(periods)
    ratios = [Fraction(longest / x).limit_denominator(LONGEST_CYCLE) for x in periods]
    count = lcm(*(x.denominator for x in ratios))
    exact = np.allclose([longest / x for x in periods], list(map(float, ratios)), SAME_INSTANT, 0)
    return count * longest if exact and count <= LONGEST_CYCLE else None
