"""What a job will meet, judged before it runs from a rough mean field."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from ..model.expression import TIME, evaluate
from ..model.values import Values, as_arrays, length_of
from ..system.conservation import upper_bounds, with_initial_counts
from ..system.lowering import at_one_draw
from ..system.reaction_system import ReactionSystem
from ..system.time.timing import timing_of
from .kinetics import Kinetics
from .ode import Now, System, time_course
from .rosenbrock import march

#: A schedule is followed one point at a time, so at few (empirical).
_TIMED_POINTS = 4
#: Otherwise, the most entries in all points' Jacobians (empirical).
_MOST_ENTRIES = 1e5
#: The most points (empirical).
_MOST_POINTS = 1000
#: With so many species or reactions, a network is not followed at all (empirical).
_LARGE = 300
#: The most steps with a schedule (empirical).
_TIMED_STEPS = 1000
#: Their tolerance (empirical).
_TIMED_TOLERANCE = 1e-3
#: The most steps without one (empirical).
_STEPS = 150
#: Their tolerance (empirical).
_TOLERANCE = 0.05
#: A count is expected to stay within twice its mean's peak and so many Poisson deviations
#: (empirical).
_DEVIATIONS = 10
#: It may pass that by so many molecules (empirical).
_SPARE = 15


@dataclass(frozen=True)
class Forecast:
    """Per point: the firings of each reaction, and the largest mean and bound of each species."""

    firings: np.ndarray
    peaks: dict[str, np.ndarray]
    bounds: dict[str, np.ndarray]


def forecast(
    net: ReactionSystem, sweep: Values, horizon: float, at_every_point: bool = False
) -> Forecast:
    """Follow the mean field roughly, by default at as many points as take a moment.

    Events on the state are left out, and random values are in the middle of their distributions.
    """
    bounds = bounds_at(net, sweep)
    counted = net.dynamic
    net = at_one_draw(net)
    points = length_of(sweep)
    size = max(len(net.dynamic), len(net.reactions))
    scheduled = timing_of(net).active and not timing_of(net).reactive
    most = _TIMED_POINTS if scheduled else int(np.clip(_MOST_ENTRIES // size**2, 1, _MOST_POINTS))
    stride = 1 if at_every_point else -(-points // most)
    is_followed = at_every_point or size < _LARGE
    values = {name: value[::stride] for name, value in sweep.items()}
    kinetics = Kinetics.of(net, values, net.dynamic, range(len(net.reactions)))
    with np.errstate(all="ignore"):
        if scheduled:
            each = (kinetics.select(np.array([i])).point() for i in range(len(kinetics.start)))
            steps = _TIMED_STEPS if is_followed else 0
            courses = [_scheduled(net, tuple(x.items()), float(horizon), steps) for x in each]
            firings, peaks = map(np.array, zip(*courses, strict=True))
        else:
            firings, peaks = _marched(kinetics, horizon, _STEPS if is_followed else 0)
    firings = np.nan_to_num(abs(firings), posinf=1e18)
    nearest = np.arange(points) // stride
    peaks_at = dict(zip(kinetics.species, peaks[nearest].T, strict=True))
    for name in counted[len(net.dynamic) :]:
        peak = abs(evaluate(net.written_out(name), sweep | peaks_at))
        peaks_at[name] = peak + bounds.get(name, 0.0)
    return Forecast(firings[nearest], peaks_at, bounds)


def _marched(kinetics: Kinetics, horizon: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
    peaks = abs(kinetics.start)
    rates = kinetics.rates(kinetics.start)
    firings = np.zeros(rates.shape)
    clock = np.zeros(len(rates))
    for now in islice(march(kinetics, horizon, _TOLERANCE, 1.0), steps):
        before = rates
        rates = kinetics.rates(now.state)
        firings += (now.time - clock)[:, None] * (before + rates) / 2
        peaks = np.maximum(peaks, abs(now.state))
        clock = now.time.copy()
    return firings + (horizon - clock)[:, None] * rates, peaks


@lru_cache(maxsize=64)
def _scheduled(
    net: ReactionSystem, point: tuple[tuple[str, float], ...], horizon: float, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """One point's firings and peaks. Past so many steps, it is taken to go on as it began."""
    values = as_arrays(dict(point))
    kinetics = Kinetics.of(net, values, net.dynamic, range(len(net.reactions)))
    size = len(kinetics.species)
    peaks = abs(kinetics.start[0])
    latest = np.zeros(1)
    totals = np.zeros(len(kinetics.laws))

    def velocity(now: Now, flat: np.ndarray) -> np.ndarray:
        rates = kinetics.when(now).rates(flat[None, :size])[0]
        if np.isfinite(flat).all() and now[TIME] >= latest[0]:
            np.maximum(peaks, abs(kinetics.floored(flat[:size])), out=peaks)
            latest[0] = now[TIME]
            totals[:] = flat[size:]
        return np.concatenate([rates @ kinetics.changes, rates])

    system = System(kinetics.species, np.append(kinetics.start[0], totals), velocity)
    time_course(net, kinetics.point(), system, np.array([horizon]), _TIMED_TOLERANCE, steps)
    return (totals / latest[0] if latest[0] else kinetics.rates(kinetics.start)[0]) * horizon, peaks


def bounds_at(net: ReactionSystem, sweep: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The largest count of each bounded species, unless the network is too large to tell."""
    known = with_initial_counts(net, sweep)
    size = max(len(net.dynamic), len(net.reactions))
    bounds = upper_bounds(net) if size < _LARGE or net.carried else {}
    return {name: evaluate(bound, known) for name, bound in bounds.items()}


def largest_count(species: tuple[str, ...], sweep: Values, expected: Forecast) -> int:
    """A count that these species are unlikely to pass."""
    max_counts = [0.0]
    for name in species:
        peak = expected.peaks.get(name, sweep[name])
        max_count = (
            2 * peak + _DEVIATIONS * np.sqrt(peak) + _SPARE if name in expected.peaks else peak
        )
        max_counts.append(np.minimum(max_count, expected.bounds.get(name, np.inf)).max())
    return int(max(max_counts))
