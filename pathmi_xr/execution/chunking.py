"""Cutting a job into chunks, by what it is expected to cost.

Default chunks depend on the arguments alone, never on the machine or the cluster, so that a save
can be resumed anywhere. They change no value.
"""

import math
from bisect import bisect
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._jit.tape import LANES
from ..checks import first_of, whole_number
from ..errors import suggestion
from ..filters.protocol import Role
from ..filters.registry import CLOSURES, with_role
from ..inference.paths.filtered import FilterJob
from ..inference.paths.job import Job
from ..theory.forecast import Forecast
from .sweep import Sweep

Chunks: TypeAlias = int | Mapping[str, int] | None

#: The fewest seconds that a task should take (empirical).
_SHORTEST = 0.2
#: The most seconds that it should take (empirical).
_LONGEST = 1.0
#: The most bytes that it should return (empirical).
_LARGEST = 32e6
#: The bytes for a record's cells, each of which costs more if fewer share a task (empirical).
_LARGEST_SHARED = 128e6
#: Jobs are cut into this many tasks, if those are not too short, to keep a cluster busy
#: (empirical).
_TASKS = 256
#: The seconds that a point takes before its first sample (empirical).
_POINT_SECONDS = 5e-4
#: The paths that a task should give each lane (empirical).
_PER_LANE = 8
#: The share of the shortest task that cheap points should fill together (empirical).
_FILLED = 0.7
#: Where a reference filter is chosen, a task may take so many times what it should, and any
#: longer if the job has so many tasks (empirical).
_MISJUDGED = 100.0
_ENOUGH_TASKS = 64
_REFERENCES: tuple[Role, ...] = ("reference", "general")


def _seconds_per_sample(job: Job, expected: Forecast, frames: np.ndarray) -> np.ndarray:
    cost = job.cost(expected, len(job.times) + frames)
    # Rounded, so that another machine's last digits give the same chunks.
    return 2.0 ** (np.round(4 * np.log2(cost * 1e-9)) / 4)


def _range_of_seconds(
    job: FilterJob, expected: Forecast, frames: np.ndarray, samples: int
) -> tuple[Job, np.ndarray]:
    """Before a filter is chosen: the job with the cheapest, and the seconds to plan for.

    Those allow for a reference filter, which may be chosen instead, unless there are so many
    samples that it would have enough tasks anyway.
    """
    jobs = {role: replace(job, method=with_role(role)) for role in (*CLOSURES, *_REFERENCES)}
    seconds = {
        role: _seconds_per_sample(each, expected, frames)
        for role, each in jobs.items()
        if not each.refusal(expected)
    }
    cheapest = min(seconds, key=lambda role: seconds[role].max())
    reference = np.min([seconds[role] for role in _REFERENCES if role in seconds], axis=0)
    enough_tasks = _LONGEST * _ENOUGH_TASKS / (samples * len(reference))
    cautious = np.minimum(reference / _MISJUDGED, enough_tasks)
    return jobs[cheapest], np.maximum(seconds[cheapest], cautious)


def plan_chunks(
    job: Job,
    sweep: Sweep,
    samples: int,
    expected: Forecast,
    asked: dict[str, int],
    frames: np.ndarray,
) -> tuple[tuple[int, ...], int]:
    """The chunks along the sweep's dimensions, and the samples in a chunk."""
    seconds = _seconds_per_sample(job, expected, frames)
    sizes = job.sizes()
    if isinstance(job, FilterJob) and job.max_work:
        job, seconds = _range_of_seconds(job, expected, frames, samples)
    numbers = sum(np.prod([sizes.get(d, 1) for d in dims]) for dims in job.variables().values())
    duration = np.clip(seconds.sum() * samples / _TASKS, _SHORTEST, _LONGEST)
    count = duration / seconds.max()
    largest = _LARGEST
    method = job.filter()
    if not method or method.paths_in_step:
        # Lanes stand idle while a task's last paths end, so give each lane several.
        count = max(count, min(_PER_LANE * LANES, 2 * _LONGEST / seconds.max()), LANES)
    elif job.measurements and not frames.any():
        # A record's cells share their matrices, and together take a fraction of their own times.
        count = count * method.sharing
        largest = _LARGEST_SHARED
    count = int(max(1, min(count, largest / (8 * numbers))))
    tasks = math.ceil(samples / count)
    if tasks > 1:
        tasks += tasks % 2  # an even number keeps two cores busy to the end
    count = min(asked.get("sample", math.ceil(samples / tasks)), samples)
    # Cheap points share a task. The share of one is the larger of its time and its memory.
    shares = np.maximum(
        (seconds * count + _POINT_SECONDS) / (_FILLED * _SHORTEST), 8 * numbers * count / _LARGEST
    )
    shares = shares.reshape(sweep.shape)
    along: list[int] = []
    for dim in reversed(sweep.dims):
        length = shares.shape[-1]
        size = asked.get(dim) or _even_size(shares.reshape(-1, length).max(axis=0))
        along.insert(0, min(size, length))
        shares = np.add.reduceat(shares, np.arange(0, length, size), axis=-1).max(axis=-1)
    return tuple(along), count


def _even_size(shares: np.ndarray) -> int:
    """The most neighbours that always fit in one task. Zarr needs chunks of one size."""
    totals = np.concatenate([[0], np.cumsum(shares)])
    sizes = range(1, len(shares) + 1)
    return max(1, bisect(sizes, 1.0, key=lambda size: (totals[size:] - totals[:-size]).max()))


def checked_chunks(wanted: Chunks, sweep: Sweep) -> dict[str, int]:
    """The `chunks` argument as a size per dimension; -1 is the whole dimension."""
    if wanted is None:
        return {}
    sizes = dict(wanted) if isinstance(wanted, Mapping) else {"sample": wanted}
    dim = first_of(sizes.keys() - {"sample", *sweep.dims})
    if dim is not None:
        raise ValueError(
            f"Cannot chunk along {dim!r}. {suggestion(str(dim), ['sample', *sweep.dims])}"
        )
    return {d: 2**53 if n == -1 else whole_number("chunks", n, 1) for d, n in sizes.items()}
