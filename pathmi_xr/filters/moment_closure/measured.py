"""Setting up a closure's update at frames, and judging whether it can be trusted."""

from collections.abc import Collection, Sequence

import numpy as np

from ...model.expression import degree, names
from ...model.measurements import Measurement
from ...observation.observers import Observer
from ...system.lowering import whole_slopes
from ..measurement_model import MeasurementModel
from ..protocol import Task
from .conditioning import COUNT, CURVED, KALMAN, UNREAD, Conditioner
from .count_distribution import CountDistribution
from .family import Family

#: Below this count, two moments describe a species too poorly between frames (empirical).
_LOW_COUNT = 10.0
#: Below this count, a Kalman update is notably worse than one over whole numbers (empirical).
_NORMAL_COUNT = 30.0


def _reading(
    measurement: Measurement,
    closed: Collection[str],
    low: Collection[str] = (),
    signals: Collection[str] = (),
) -> tuple[int, dict[str, float]]:
    """How a measurement reads some closed species, and their weights in u.

    Some of them may be `low` counts, or continuous `signals`, whose values are not whole.
    """
    kind, first, *others = measurement.distribution
    read = dict.fromkeys(sorted(names(measurement.distribution).intersection(closed)), 1.0)
    plain = all(names(x).isdisjoint(read) for x in others)
    if not read:
        return UNREAD, {}
    linear = kind == "normal" and plain and degree(first, set(read)) <= 1
    if linear and not read.keys() <= {*low}:
        return KALMAN, read
    if read.keys() <= {*signals} and not measurement.noise.reads_whole_numbers:
        return CURVED, read
    if len(read) == 1:
        return COUNT, read
    slopes = (plain and whole_slopes(first, read)) or {}
    if slopes and (min(slopes.values()) > 0 or max(slopes.values()) < 0):
        unit = np.gcd.reduce(list(slopes.values()))
        return COUNT, {name: abs(x) / unit for name, x in slopes.items()}
    return KALMAN if linear else CURVED, read


def is_kalman(measurement: Measurement, closed: Collection[str]) -> bool:
    """Whether some species that are normal stay so at a frame, and the update is then exact."""
    kind, first, *others = measurement.distribution
    read = names(measurement.distribution).intersection(closed)
    is_linear = degree(first, read) <= 1 and all(names(x).isdisjoint(read) for x in others)
    # The direction in which a curved mean reads several species is only a difference quotient.
    return not read or (
        is_linear and (kind == "normal" or (kind == "lognormal" and len(read) == 1))
    )


def _counted(task: Task, species: Collection[str]) -> list[str]:
    """Those of some species whose values are whole. A continuous signal's only stand for it."""
    net = task.paths.net
    others = {x.name for x in net.units if x.continuous}
    return [name for name in species if name not in others]


def make_conditioner(
    task: Task, family: Family, measurement_model: MeasurementModel, first: int
) -> Conditioner:
    """For a belief that begins at some row of the work matrix."""
    observer = family.observer
    closed = family.closed
    grid = family.states()
    counts = task.trial().counts
    low = [x for x in _counted(task, closed) if x in counts and counts[x].mean() < _NORMAL_COUNT]
    signals = set(closed).difference(_counted(task, closed))
    readings = [_reading(x, closed, low, signals) for x in observer.measurements]
    directions = np.array([[x.get(name, 0.0) for name in closed] for _, x in readings])
    return Conditioner(
        measurement_model=measurement_model,
        count=CountDistribution(),
        first=first,
        weighted=len(closed) < len(observer.hidden),
        grid=grid,
        closed=np.array([observer.hidden.index(name) for name in closed], np.int64),
        kinds=np.array([kind for kind, _ in readings], np.int64),
        directions=directions.reshape(len(readings), len(closed)),
        weights=np.zeros(len(grid)),
        means=np.zeros((len(grid), len(closed))),
        covariances=np.zeros((len(grid), len(closed), len(closed))),
        logs=np.zeros(len(grid)),
        direction=np.zeros(len(closed)),
        gain=np.zeros(len(closed)),
    )


def refusal(observer: Observer) -> str:
    """A density on the whole numbers needs a u that is a count."""
    for each in observer.measurements:
        if each.noise.reads_whole_numbers and _reading(each, observer.hidden)[0] == CURVED:
            return (
                f"This method cannot take the measurement {each.name}, which counts something "
                "other than one species or a sum of species. Use <reference> or <general>."
            )
    return ""


def low_counts(task: Task, families: Sequence[Family]) -> int:
    """The number of species whose counts are too low for what frames or a smoother ask of them.

    With no grid, that concerns every hidden species, and so it does in a smoother, which is linear.
    """
    doubted = set[str]()
    smooth = task.readout and task.readout.smooth
    for family in families:
        hidden = family.observer.hidden
        measured = family.observer.measurements
        if smooth or (measured and family.closed == hidden):
            doubted.update(hidden)
        doubted.update(
            x for each in measured for x in names(each.distribution) if x in family.closed
        )
    counts = task.trial().counts if doubted else {}
    return sum(counts[x].mean() < _LOW_COUNT for x in doubted.difference(task.paths.net.carried))
