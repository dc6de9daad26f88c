"""A first look at a point: a few paths that are among no result's, and the same for every seed."""

from dataclasses import dataclass

import numpy as np

from .request import Paths
from .simulation import simulate

_PATHS, _SNAPSHOTS, _FIRST_SAMPLE = 32, 128, 2**62


@dataclass(frozen=True)
class Trial:
    """Each species' counts at even times up to the `horizon`, and the events per unit time."""

    counts: dict[str, np.ndarray]
    horizon: float
    pace: float


def try_out(paths: Paths, events: int) -> Trial:
    """Simulate over the same time, or over as much of it as so many events a path cover."""
    samples, horizon = _FIRST_SAMPLE + np.arange(_PATHS), float(paths.times[-1])
    for _ in range(12):
        times = np.linspace(0, horizon, _SNAPSHOTS)
        found = simulate(Paths(paths.net, paths.point, samples, times, 0, events, stop=paths.stop))
        reached = np.maximum(found.reached, 1)
        horizon *= reached.mean() / _SNAPSHOTS
        if reached.mean() > _SNAPSHOTS / 4:
            break
    counts = found.records[:, np.arange(_SNAPSHOTS) < reached[:, None]]
    pace = float(found.events.mean()) / (horizon or 1.0)
    return Trial(dict(zip(paths.net.dynamic, counts, strict=True)), horizon, pace)
