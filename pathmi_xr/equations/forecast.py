"""What a job will meet, judged before it runs from a rough mean field."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..model.expression import evaluate
from ..model.network import Network
from ..model.values import Values
from .conservation import upper_bounds, with_initial_counts
from .integration import march
from .kinetics import Kinetics


@dataclass(frozen=True)
class Forecast:
    """Per point: the firings of each reaction, and the largest mean and bound of each species."""

    firings: np.ndarray
    peaks: dict[str, np.ndarray]
    bounds: dict[str, np.ndarray]


def forecast(net: Network, sweep: Values, horizon: float) -> Forecast:
    """Follow the mean field roughly, at as many points as take a moment."""
    points = len(next(iter(sweep.values()), [0]))
    size = max(len(net.dynamic), len(net.reactions))
    stride = -(-points // int(np.clip(1e5 // size**2, 1, 1000)))
    values = {name: value[::stride] for name, value in sweep.items()}
    kinetics = Kinetics.of(net, values, net.dynamic, range(len(net.reactions)))
    with np.errstate(all="ignore"):
        peaks, rates = kinetics.start.copy(), kinetics.rates(kinetics.start)
        firings, clock = np.zeros(rates.shape), np.zeros(len(rates))
        for now in islice(march(kinetics, horizon, 0.05, 1.0), 150 if size < 300 else 0):
            before, rates = rates, kinetics.rates(now.state)
            firings += (now.time - clock)[:, None] * (before + rates) / 2
            peaks, clock = np.maximum(peaks, now.state), now.time.copy()
        firings = np.nan_to_num(abs(firings + (horizon - clock)[:, None] * rates), posinf=1e18)
    nearest = np.arange(points) // stride
    peaks_at = dict(zip(kinetics.species, peaks[nearest].T, strict=True))
    return Forecast(firings[nearest], peaks_at, bounds_at(net, sweep))


def bounds_at(net: Network, sweep: Values) -> dict[str, np.ndarray]:
    """The largest count of each bounded species, unless the network is too large to tell."""
    known, size = with_initial_counts(net, sweep), max(len(net.dynamic), len(net.reactions))
    bounds = upper_bounds(net) if size < 300 else {}
    return {name: evaluate(bound, known) for name, bound in bounds.items()}


def largest_count(species: tuple[str, ...], sweep: Values, expected: Forecast) -> int:
    """A count that these species are unlikely to pass."""
    tops = [0.0]
    for name in species:
        peak = expected.peaks.get(name, sweep[name])
        top = 2 * peak + 10 * np.sqrt(peak) + 15 if name in expected.peaks else peak
        tops.append(np.minimum(top, expected.bounds.get(name, np.inf)).max())
    return int(max(tops))
