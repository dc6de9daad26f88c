"""One filter's particles: their state, their start, a step in time and resampling."""

from dataclasses import dataclass

import numpy as np

from ...compiler.cache import helper
from ...compiler.emit import call
from ...compiler.layout import Layout
from ...compiler.structs import Integers, RealMatrix, Reals, Struct, WordMatrix
from ...paths.batch import Batch
from ...paths.constants import MAX_EVENTS
from ...paths.streams import STREAM_ROWS, mix, seed_lane
from ..interface import KNOWN_BELOW, PINNED_BELOW, PINNED_MEAN
from ..plan import Plan


@dataclass(frozen=True)
class ParticleRows(Layout):
    """A particle next fires when its unseen rates have used up its `budget`.

    The next budget is drawn ahead, so that the decision to go on does not wait for a logarithm.
    """

    weight: int
    clock: int
    budget: int
    next_budget: int
    exposure: int
    events: int
    hidden: range


def particle_rows(plan: Plan) -> ParticleRows:
    """The layout for one plan."""
    return ParticleRows.of(STREAM_ROWS, hidden=len(plan.hidden))


class Cloud(Struct):
    """The particles are its lanes. It is also the controls of its tapes."""

    plan: Plan
    # The addresses of the tapes.
    advance: int
    weigh: int
    fire: int

    size: int
    rows: RealMatrix
    #: `rows`, viewed as 64-bit words.
    bits: WordMatrix
    # The fields of ParticleRows, as views of `rows`.
    weight: Reals
    clock: Reals
    budget: Reals
    next_budget: Reals
    exposure: Reals
    events: Reals
    hidden: RealMatrix

    # What tapes read: the step, the factor that makes the weights sum to 1, the channel that fired.
    step: float = 0.0
    scale: float = 0.0
    fired: float = 0.0
    # What they write: the sums of the weights, their squares and the events; the most events of
    # one particle; the mean unseen rate.
    total: float = 0.0
    squares: float = 0.0
    firings: float = 0.0
    busiest: float = 0.0
    activity: float = 0.0
    #: The controls that follow the fields: each channel's mean rate, and then each probe's mean.
    means: Reals
    rates: Reals
    #: Where the `Readings` take those.
    readings: Reals
    #: Whether the rates are out of date.
    stale: bool = True
    #: Per channel: its share of the seen rate at the start of an interval.
    shares: Reals

    # The path so far: the smallest effective size, steps, resamplings, those with a count pinned.
    smallest: float = 0.0
    weighings: int = 0
    resamplings: int = 0
    pinned: int = 0

    #: The generator for resampling and quadrature.
    key: np.uint64 = np.uint64(0)
    throws: np.uint64 = np.uint64(0)
    #: Scratch for resampling.
    parents: Integers
    spare: Reals


@helper
def uniform(cloud: Cloud) -> float:
    """A number strictly between 0 and 1."""
    cloud.throws += np.uint64(1)
    return (float(mix(cloud.key ^ mix(cloud.throws)) >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def scatter(cloud: Cloud, batch: Batch, purpose: int) -> None:
    """Put every particle at the path's start. The lanes that pad the cloud have no weight."""
    sample = batch.samples[batch.position[0]]
    seed_lane(cloud.bits, 0, batch.seed, sample, purpose, -1)
    cloud.key, cloud.throws = cloud.bits[0, 0], np.uint64(0)
    for i in range(len(cloud.weight)):
        seed_lane(cloud.bits, i, batch.seed, sample, purpose, i)
        cloud.weight[i] = i < cloud.size
        cloud.clock[i] = cloud.exposure[i] = cloud.events[i] = 0.0
        cloud.budget[i] = -np.log(uniform(cloud))
        cloud.next_budget[i] = -np.log(uniform(cloud))
        for axis in range(len(cloud.hidden)):
            cloud.hidden[axis, i] = batch.counts[cloud.plan.hidden[axis], 0]
    for c in range(len(cloud.rates)):
        cloud.rates[c] = 0.0
    cloud.firings = cloud.busiest = cloud.activity = 0.0
    cloud.scale, cloud.stale = 1.0 / cloud.size, True
    cloud.smallest, cloud.weighings, cloud.resamplings, cloud.pinned = np.inf, 0, 0, 0


@helper
def _is_pinned(cloud: Cloud) -> bool:
    """Whether particles of equal weight pin some hidden count."""
    hidden, size = cloud.hidden, cloud.size
    for axis in range(len(hidden)):
        first = second = 0.0
        for i in range(size):
            deviation = hidden[axis, i] - hidden[axis, 0]
            first, second = first + deviation, second + deviation * deviation
        variance = second / size - (first / size) ** 2
        if KNOWN_BELOW < variance < PINNED_BELOW and hidden[axis, 0] + first / size > PINNED_MEAN:
            return True
    return False


@helper
def settle(cloud: Cloud) -> bool:
    """After the weights change: note the effective size, and resample systematically if it is low.

    False if no weight is left.
    """
    if not cloud.squares > 0.0:
        return False
    weight, hidden, parents, spare = cloud.weight, cloud.hidden, cloud.parents, cloud.spare
    effective, size = cloud.total**2 / cloud.squares, cloud.size
    if len(hidden):
        cloud.smallest = min(cloud.smallest, effective)
    cloud.scale = 1.0 / cloud.total
    if 2 * effective >= size:
        return True
    scale, cumulative, filled, parent = size * cloud.scale, uniform(cloud), 0, 0
    for i in range(size):
        cumulative += weight[i] * scale
        parent = i if weight[i] > 0.0 else parent
        while filled < min(int(cumulative), size):
            parents[filled] = i
            filled += 1
    for i in range(filled, size):
        parents[i] = parent
    for axis in range(len(hidden)):
        for i in range(size):
            spare[i] = hidden[axis, parents[i]]
        for i in range(size):
            hidden[axis, i] = spare[i]
    for i in range(size):
        # A dropped particle stopped firing, so what is left of its budget means nothing.
        if weight[i] == 0.0:
            cloud.budget[i] = -np.log(uniform(cloud))
        weight[i] = 1.0
    cloud.scale = 1.0 / size
    cloud.resamplings += 1
    cloud.pinned += _is_pinned(cloud)
    return True


@helper
def take_step(cloud: Cloud, constants: np.ndarray, step: float) -> float:
    """Advance a cloud. Returns the integral of its seen rate; NaN if it cannot go on."""
    cloud.step, cloud.stale = step, False
    if step > 0.0 and cloud.plan.unseen:
        call(cloud.advance, cloud.rows, cloud, constants, len(cloud.weight))
    call(cloud.weigh, cloud.rows, cloud, constants, len(cloud.weight))
    cloud.activity /= cloud.total
    for i in range(len(cloud.means)):
        cloud.means[i] /= cloud.total
        cloud.readings[i] = cloud.means[i]
    cloud.weighings += 1
    sound = cloud.busiest < constants[MAX_EVENTS] and settle(cloud)
    return -np.log(cloud.total) if sound else np.nan


@helper
def work_so_far(cloud: Cloud) -> float:
    """The work that this path has taken."""
    reactions, lanes = len(cloud.plan.shifts), len(cloud.weight)
    weighing = 4.0 + 0.7 * reactions + len(cloud.means)
    return cloud.weighings * (50.0 + lanes * weighing) + cloud.firings * (12.0 + reactions)
