"""Drawing the frames of simulated paths.

A frame's noise depends on the seed, the sample, the measurement's name and the frame's number
alone. So no path depends on which measurements there are, and no measurement on the others.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..model.expression import TIME, evaluate
from ..model.measurements import noise_of
from ..observation.frames import Frames, count_frames, frame_times
from ..system.time.mesh import make_mesh
from ..system.time.timing import timing_of
from . import status
from .request import Outcome, Paths
from .streams import uniforms
from .unfiltered import simulate

#: The frames of all the samples that are drawn or filtered at once, which bounds a task's memory
#: (empirical).
AT_ONCE = 1_000_000


def values_along(paths: Paths, records: np.ndarray) -> dict[str, Any]:
    """Every value at the output times, from records that begin with the counts."""
    net = paths.net
    timing = timing_of(paths.net)
    known = {**paths.point, TIME: paths.times, **dict(zip(net.dynamic, records, strict=False))}
    if timing.reactive:
        return known | dict(zip(timing.held, records[len(net.dynamic) :], strict=True))
    if timing.active:
        return known | make_mesh(net, paths.point, paths.times[-1]).schedule.values_at(paths.times)
    return known


def draw_frames(paths: Paths, names: Sequence[str]) -> tuple[Frames, np.ndarray]:
    """The frames up to the last output, and each sample's first time with an invalid argument.

    Values are NaN from that time on, and where a path has failed.
    """
    times, numbers = frame_times(paths.net, paths.point, names, paths.times[-1])
    shape = len(paths.samples), len(times)
    values = np.full((*shape, len(names)), np.nan)
    invalid = np.full(shape[0], np.inf)
    if len(times):
        at_frames = replace(paths, times=times, outputs=None)
        outcome = simulate(at_frames)
        known = values_along(at_frames, outcome.records)
        reached = outcome.reached[:, None]
    for i, name in enumerate(names if len(times) else ()):
        kind, *formulas = paths.net.measured[name].distribution
        due = (numbers[:, i] > 0) & (np.arange(len(times)) < reached)
        with np.errstate(all="ignore"):
            arguments = [np.broadcast_to(evaluate(x, known, snap=True), shape) for x in formulas]
            valid = noise_of(kind).valid(np, *arguments)
            shares = uniforms(paths.seed, paths.samples, f"@frames of {name}", numbers[:, i])
            drawn = due & valid
            values[drawn, i] = noise_of(kind).quantile(*(x[drawn] for x in (shares, *arguments)))
        invalid = np.minimum(invalid, np.where(due & ~valid, times, np.inf).min(axis=1))
    values[times >= invalid[:, None]] = np.nan
    return Frames(tuple(names), np.broadcast_to(times, shape), values), invalid


def fail_from(outcome: Outcome, times: np.ndarray, invalid: np.ndarray) -> None:
    """Fail the samples whose measurements are invalid from some time on."""
    reached = np.searchsorted(times, invalid)
    failed = (invalid < np.inf) & ((outcome.status == status.OK) | (reached < outcome.reached))
    outcome.status[failed] = status.INVALID_MEASUREMENT
    outcome.reached[failed] = np.minimum(reached[failed], len(times) - 1)
    outcome.moment[failed, 0] = invalid[failed]


def blocks_of(samples: int, frames: float) -> list[np.ndarray]:
    """The positions of some samples, in blocks whose frames fit in memory."""
    size = max(int(AT_ONCE / (frames + 1)), 1)
    return np.split(np.arange(samples), range(size, samples, size))


def simulate_frames(paths: Paths, names: Sequence[str]) -> Outcome:
    """`simulate`, with the `latest` value of each of some measurements at the output times."""
    outcome = simulate(paths)
    if names:
        latest = outcome.of_frames["latest"] = np.zeros((len(names), *outcome.records.shape[1:]))
        invalid = np.zeros(len(paths.samples))
        count = count_frames(paths.net, paths.point, names, paths.times[-1])
        for positions in blocks_of(len(invalid), count + len(paths.times)):
            frames, invalid[positions] = draw_frames(paths.select(positions), names)
            latest[:, positions] = frames.latest(paths.times)[0]
        fail_from(outcome, paths.times, invalid)
    return outcome
