"""Sizing a job before it runs, from a rough mean field: its chunks, and the exact filter's grid.

Default chunks depend on the arguments alone, never on the machine or the cluster, so that a save
can be resumed anywhere. They change no value.
"""

from bisect import bisect
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice
from typing import TypeAlias

import numpy as np

from ..compiler.tape import LANES
from ..equations.conservation import upper_bounds, with_initial_counts
from ..equations.integration import march
from ..equations.kinetics import Kinetics
from ..equations.observers import Observer
from ..errors import suggestion
from ..model.expression import evaluate
from ..model.network import Network
from ..results.arguments import whole_number
from .job import Job
from .sweep import Sweep

Chunks: TypeAlias = int | Mapping[str, int] | None

#: A task should take between these many seconds, and return no more than these bytes.
_SHORTEST, _LONGEST, _LARGEST = 0.2, 1.0, 32e6
#: Jobs are cut into this many tasks, if those are not too short, to keep a cluster busy.
_TASKS = 256


@dataclass(frozen=True)
class Forecast:
    """Per point: the firings of each reaction, and the largest mean and bound of each species."""

    firings: np.ndarray
    peaks: dict[str, np.ndarray]
    bounds: dict[str, np.ndarray]


def forecast(net: Network, sweep: Sweep, horizon: float) -> Forecast:
    """Follow the mean field roughly, at as many points as take a moment."""
    size = max(len(net.dynamic), len(net.reactions))
    stride = -(-sweep.size // int(np.clip(1e5 // size**2, 1, 1000)))
    values = {name: value[::stride] for name, value in sweep.values.items()}
    kinetics = Kinetics.of(net, values, net.dynamic, range(len(net.reactions)))
    with np.errstate(all="ignore"):
        peaks, rates = kinetics.start.copy(), kinetics.rates(kinetics.start)
        firings, clock = np.zeros(rates.shape), np.zeros(len(rates))
        for now in islice(march(kinetics, horizon, 0.05, 1.0), 150 if size < 300 else 0):
            before, rates = rates, kinetics.rates(now.state)
            firings += (now.time - clock)[:, None] * (before + rates) / 2
            peaks, clock = np.maximum(peaks, now.state), now.time.copy()
        firings = np.nan_to_num(abs(firings + (horizon - clock)[:, None] * rates), posinf=1e18)
    nearest = np.arange(sweep.size) // stride
    known = with_initial_counts(net, sweep.values)
    bounds = upper_bounds(net) if size < 300 else {}
    return Forecast(
        firings[nearest],
        dict(zip(kinetics.species, peaks[nearest].T, strict=True)),
        {name: evaluate(bound, known) for name, bound in bounds.items()},
    )


def _cells(observer: Observer, expected: Forecast, deviations: float) -> np.ndarray:
    """A window that spans some Poisson standard deviations of each hidden species, either way."""
    cells = np.ones(len(expected.firings))
    for name in observer.hidden:
        peak = expected.peaks[name]
        reach = deviations * np.sqrt(peak)
        width = np.minimum(peak, reach) + reach + 1 + deviations * (peak > 0)
        cells = np.minimum(cells * np.minimum(width, expected.bounds.get(name, np.inf) + 1), 1e100)
    return cells


def refuse_large_grid(job: Job, expected: Forecast) -> None:
    """Raise if the exact filter's window is clearly too large. Closer calls fail as they run."""
    # The counts of a path that explodes say nothing: it stops at the event limit.
    finite = expected.firings.sum(axis=1) < job.settings.max_events
    for observer in job.problem().observers:
        cells = np.max(_cells(observer, expected, 5.0)[finite], initial=0)
        if cells > 2 * job.settings.max_cells:
            raise ValueError(
                f"The exact filter would need about {cells:.2g} grid cells for the hidden species "
                f"{', '.join(observer.hidden)}, past max_cells={job.settings.max_cells:,}. "
                'Use method="particles" or method="moments", or raise max_cells.'
            )


def largest_count(species: tuple[str, ...], sweep: Sweep, expected: Forecast) -> int:
    """A count that these species are unlikely to pass."""
    tops = [0.0]
    for name in species:
        peak = expected.peaks.get(name, sweep.values[name])
        top = 2 * peak + 10 * np.sqrt(peak) + 15 if name in expected.peaks else peak
        tops.append(np.minimum(top, expected.bounds.get(name, np.inf)).max())
    return int(max(tops))


def _seconds_per_sample(job: Job, expected: Forecast) -> np.ndarray:
    """The figures are nanoseconds on one core of a recent server, good to a factor of two or so."""
    problem, total = job.problem(), expected.firings.sum(axis=1)
    firings = expected.firings * np.minimum(1, job.settings.max_events / (total + 1))[:, None]
    outputs = len(job.times)
    stops = firings[:, sorted(problem.relevant())].sum(axis=1) + outputs
    cost = firings.sum(axis=1) * (2 + 0.4 * len(job.net.reactions)) + 30.0 * outputs + 300
    for observer in problem.observers:
        unseen, size = firings[:, list(observer.unseen)].sum(axis=1), len(observer.hidden)
        if job.method == "moments":
            cost += (stops + unseen / 10) * (4 + size * (size + 1))
        elif job.method == "exact":
            cells = np.minimum(_cells(observer, expected, 5.0), job.settings.max_cells)
            cost += (stops + unseen / 3) * (1000 + cells * len(observer.laws) * 1.5)
        elif size:
            per_particle = stops * (4 + job.intensity * 4) + unseen * (8 + len(observer.laws))
            cost += job.settings.particles * per_particle
    # Rounded, so that another machine's last digits give the same chunks.
    return 2.0 ** (np.round(4 * np.log2(cost * 1e-9)) / 4)


def plan_chunks(
    job: Job, sweep: Sweep, samples: int, expected: Forecast, asked: dict[str, int]
) -> tuple[tuple[int, ...], int]:
    """The chunks along the sweep's dimensions, and the samples in a chunk."""
    seconds, sizes = _seconds_per_sample(job, expected), job.sizes()
    numbers = sum(np.prod([sizes.get(d, 1) for d in dims]) for dims in job.variables().values())
    duration = np.clip(seconds.sum() * samples / _TASKS, _SHORTEST, _LONGEST)
    count = duration / seconds.max()
    if job.method in (None, "moments") or not job.problem().observers:
        # Lanes stand idle while a task's last paths end, so give each lane several.
        count = max(count, min(8 * LANES, 2 * _LONGEST / seconds.max()), LANES)
    count = int(max(1, min(count, _LARGEST / (8 * numbers))))
    tasks = -(-samples // count)
    count = min(asked.get("sample", -(-samples // (tasks + tasks % 2 * (tasks > 1)))), samples)
    # Cheap points share a task. The share of one is the larger of its time and its memory.
    shares = np.maximum(
        (seconds * count + 5e-4) / (0.7 * _SHORTEST), 8 * numbers * count / _LARGEST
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
    for dim in sizes.keys() - {"sample", *sweep.dims}:
        raise ValueError(
            f"Cannot chunk along {dim!r}. {suggestion(str(dim), ['sample', *sweep.dims])}"
        )
    return {d: 2**53 if n == -1 else whole_number("chunks", n, 1) for d, n in sizes.items()}
