"""A first look at a point: a few paths that are among no result's, and the same for every seed."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Generic, TypeVar

import numpy as np

from .request import Paths
from .unfiltered import simulate

_Value = TypeVar("_Value")
#: The paths of a trial (empirical).
_PATHS = 32
#: The snapshots of each (empirical).
_SNAPSHOTS = 128
#: The number of the first trial path, which is past those of any result.
FIRST_TRIAL = 2**62
#: The events of a path in a quick look (empirical).
BRIEF = 3000
#: The events of a path in a look from which a grid is chosen (empirical).
THOROUGH = 20_000
#: The events at which a path is given up, in a look that should be as quick (empirical).
MOST_EVENTS = 30 * BRIEF
#: The most times that the horizon is shortened (empirical).
_MOST_TRIES = 12
#: It is short enough once a path reaches over so many snapshots (empirical).
_FEWEST_REACHED = _SNAPSHOTS / 4


@dataclass(frozen=True)
class Trial:
    """Each species' counts at even times up to the `horizon`, and the events per unit time."""

    counts: dict[str, np.ndarray]
    horizon: float
    pace: float


@dataclass(frozen=True)
class Identified(Generic[_Value]):
    """An argument for a cached function, which knows the `value` by its `key` alone."""

    key: Hashable
    value: _Value = field(compare=False)


def try_out(paths: Paths, events: int = BRIEF) -> Trial:
    """Simulate over the same time, or over as much of it as so many events a path cover."""
    point = tuple(paths.point.items())
    horizon = float(paths.times[-1])
    bare = paths.select(np.arange(0))
    return _tried(Identified((paths.net, point), bare), horizon, events)


@lru_cache(maxsize=8)
def _tried(case: Identified[Paths], horizon: float, events: int) -> Trial:
    paths = case.value
    samples = FIRST_TRIAL + np.arange(_PATHS)
    for _ in range(_MOST_TRIES):
        outcome = simulate(paths.others(samples, np.linspace(0, horizon, _SNAPSHOTS), events))
        paths.stop.check()
        reached = np.maximum(outcome.reached, 1)
        horizon *= reached.mean() / _SNAPSHOTS
        if reached.mean() > _FEWEST_REACHED:
            break
    counts = outcome.records[:, np.arange(_SNAPSHOTS) < reached[:, None]]
    pace = float(outcome.events.mean()) / (horizon or 1.0)
    return Trial(dict(zip(paths.net.dynamic, counts, strict=True)), horizon, pace)
