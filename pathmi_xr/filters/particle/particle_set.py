"""One filter's particles: their state, their start, a step in time and resampling."""

from dataclasses import dataclass

import numpy as np

from ..._jit.cache import helper
from ..._jit.emit import call
from ..._jit.layout import Layout
from ..._jit.structs import Integers, RealMatrix, Reals, Struct, WordMatrix, Words
from ...estimators.observer_tables import Plan
from ...simulation.batch import Batch
from ...simulation.constants import MAX_EVENTS
from ...simulation.streams import STREAM_ROWS, mix, seed_lane
from ..prior import LATTICE, MOVING, Prior
from ..protocol import KNOWN_BELOW, PINNED_BELOW, PINNED_MEAN

#: Few particles fire in one step, so those that do are gathered, this many at a time.
CROWD = 64
_MOST_DEFERRED = 8


@dataclass(frozen=True)
class ParticleRows(Layout):
    """A particle next fires when its unseen rates have used up its `budget`.

    Its `exposure` is the integral of its seen rates since it was last weighed. `events` counts
    its firings in a step, in a crowd; it is -1 in a lane that pads one.
    """

    weight: int
    events: int
    budget: int
    exposure: int
    hidden: range


def particle_rows(plan: Plan) -> ParticleRows:
    """The layout for one plan."""
    return ParticleRows.of(STREAM_ROWS, hidden=len(plan.hidden))


_EVENTS, _BUDGET = (
    getattr(ParticleRows.of(STREAM_ROWS, hidden=0), x) for x in ("events", "budget")
)


class Cloud(Struct):
    """The particles are its lanes. It is also the controls of its tapes."""

    plan: Plan
    prior: Prior
    # The addresses of the tapes.
    drift: int
    advance: int
    weigh: int
    fire: int

    size: int
    rows: RealMatrix
    #: `rows`, viewed as 64-bit words.
    bits: WordMatrix
    # The fields of ParticleRows, as views of `rows`.
    weight: Reals
    budget: Reals
    exposure: Reals
    hidden: RealMatrix
    #: Rows of the same layout for the particles that fire, CROWD at a time, and which those are.
    crowd: RealMatrix
    crowd_bits: WordMatrix
    members: Words

    # What tapes read: the step, the factor that makes the weights sum to 1, the channel that fired.
    step: float = 0.0
    scale: float = 0.0
    fired: float = 0.0
    #: Whether a crowd is to fire until the end of the step, and not just once.
    persistent: float = 0.0
    # What they write: the sums of the weights, their squares and the events; the most events of
    # one particle; the mean unseen rate.
    total: float = 0.0
    squares: float = 0.0
    crowd_firings: float = 0.0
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

    # The path so far: the smallest effective size, events, steps, resamplings, pinned ones.
    smallest: float = 0.0
    firings: float = 0.0
    weighings: int = 0
    resamplings: int = 0
    pinned: int = 0

    #: The steps since the last weighing, the most before the next, and the last effective size.
    deferred: int = 0
    patience: int = 0
    effective: float = 0.0

    #: The generator for resampling and quadrature.
    key: np.uint64 = np.uint64(0)
    throws: np.uint64 = np.uint64(0)
    #: Scratch for resampling.
    parents: Integers
    spare: Reals
    #: Scratch for the weight on each node of a lattice.
    on_nodes: Reals


@helper
def uniform(cloud: Cloud) -> float:
    """A number strictly between 0 and 1."""
    cloud.throws += np.uint64(1)
    return (float(mix(cloud.key ^ mix(cloud.throws)) >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def _draw_starts(cloud: Cloud, position: int) -> bool:
    """Draw from the prior, evenly from its first factor. False if it is empty."""
    prior = cloud.prior
    for factor in range(prior.spans.shape[1] // 2):
        first, last = prior.spans[position, 2 * factor], prior.spans[position, 2 * factor + 1]
        if first == last:
            return False
        for i in range(len(cloud.weight)):
            share = uniform(cloud) if factor else (i % cloud.size + uniform(cloud)) / cloud.size
            low, high = first, last - 1
            while low < high:
                middle = (low + high) // 2
                low, high = (
                    (middle + 1, high) if prior.cumulative[middle] < share else (low, middle)
                )
            for axis in range(len(cloud.hidden)):
                if prior.factor_of[axis] == factor:
                    cloud.hidden[axis, i] = prior.states[low, axis]
    return True


@helper
def collapse(cloud: Cloud, batch: Batch) -> float:
    """The chance that two particles share a lattice's node; NaN if they have lost a true value.

    Resampling only ever drops values of a parameter, since no reaction makes new ones.
    """
    worst, prior = 0.0, cloud.prior
    for axis in range(len(cloud.hidden)):
        if prior.kinds[axis] == MOVING:
            continue
        truth, lattice = batch.counts[cloud.plan.hidden[axis], 0], prior.kinds[axis] == LATTICE
        below, above, total, squares = False, False, 0.0, 0.0
        for i in range(cloud.size):
            value, alive = cloud.hidden[axis, i], cloud.weight[i] > 0.0
            below |= alive and (value <= truth if lattice else value == truth)
            above |= alive and value >= truth
            if lattice:
                cloud.on_nodes[int(value)] += cloud.weight[i]
        for i in range(len(cloud.on_nodes) if lattice else 0):
            total, squares = total + cloud.on_nodes[i], squares + cloud.on_nodes[i] ** 2
            cloud.on_nodes[i] = 0.0
        if prior.checked[axis] and not (below and above):
            return np.nan
        worst = max(worst, squares / total**2) if total > 0.0 else worst
    return worst


@helper
def scatter(cloud: Cloud, batch: Batch, purpose: int) -> bool:
    """Start the particles, or return False. The lanes that pad the cloud have no weight."""
    sample = batch.samples[batch.position[0]]
    seed_lane(cloud.bits, 0, batch.seed, sample, purpose, -1)
    cloud.key, cloud.throws = cloud.bits[0, 0], np.uint64(0)
    for i in range(len(cloud.weight)):
        seed_lane(cloud.bits, i, batch.seed, sample, purpose, i)
        cloud.weight[i], cloud.exposure[i] = i < cloud.size, 0.0
        cloud.budget[i] = -np.log(uniform(cloud))
        for axis in range(len(cloud.hidden)):
            cloud.hidden[axis, i] = batch.counts[cloud.plan.hidden[axis], 0]
    for i in range(CROWD):
        seed_lane(cloud.crowd_bits, i, batch.seed, sample, purpose, -2 - i)
    for c in range(len(cloud.rates)):
        cloud.rates[c] = 0.0
    cloud.firings = cloud.busiest = cloud.activity = 0.0
    cloud.scale, cloud.stale = 1.0 / cloud.size, True
    cloud.deferred, cloud.patience, cloud.effective = 0, 0, cloud.size
    cloud.smallest, cloud.weighings, cloud.resamplings, cloud.pinned = np.inf, 0, 0, 0
    return _draw_starts(cloud, batch.position[0])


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
        narrow = cloud.prior.kinds[axis] == MOVING and KNOWN_BELOW < variance < PINNED_BELOW
        if narrow and hidden[axis, 0] + first / size > PINNED_MEAN:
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
    cloud.scale = 1.0 / cloud.total
    if cloud.deferred:
        return True
    if len(hidden):
        cloud.smallest = min(cloud.smallest, effective)
    cloud.effective = effective if 2 * effective >= size else size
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
def _advance_members(cloud: Cloud, constants: np.ndarray, count: int) -> int:
    """Advance the first so many `members`. Leaves there, and counts, those that must fire again."""
    members, left = cloud.members, np.uint64(0)
    for first in range(0, count, CROWD):
        size, start = min(CROWD, count - first), np.uint64(first)
        for row in range(_BUDGET, len(cloud.rows)):
            own, crowd = cloud.rows[row], cloud.crowd[row]
            for i in range(size):
                crowd[np.uint64(i)] = own[members[start + np.uint64(i)]]
        for i in range(CROWD):
            cloud.crowd[_EVENTS, np.uint64(i)] = 0.0 if i < size else -1.0
        call(cloud.advance, cloud.crowd, cloud, constants, CROWD)
        for row in range(_BUDGET, len(cloud.rows)):
            own, crowd = cloud.rows[row], cloud.crowd[row]
            for i in range(size):
                own[members[start + np.uint64(i)]] = crowd[np.uint64(i)]
        for i in range(size):
            members[left] = members[start + np.uint64(i)]
            left += np.uint64(cloud.crowd[_BUDGET, np.uint64(i)] < 0.0)
        cloud.firings += cloud.crowd_firings
        if cloud.busiest >= constants[MAX_EVENTS]:
            return 0
    cloud.busiest = cloud.firings / cloud.size
    return int(left)


@helper
def move(cloud: Cloud, constants: np.ndarray, step: float) -> None:
    """Take the particles through a step, and add to their exposures."""
    cloud.step, members, budget, count = step, cloud.members, cloud.budget, np.uint64(0)
    call(cloud.drift, cloud.rows, cloud, constants, len(budget))
    cloud.deferred += 1
    for i in range(cloud.size):
        members[count] = i
        count += np.uint64(budget[np.uint64(i)] < 0.0)
    # Most fire once. The rest go on as a crowd of their own, so that few lanes wait for them.
    cloud.persistent = 0.0
    left = _advance_members(cloud, constants, int(count))
    cloud.persistent = 1.0
    if left:
        _advance_members(cloud, constants, left)


@helper
def weigh(cloud: Cloud, constants: np.ndarray) -> float:
    """Take the exposures into the weights. Returns the seen rate's integral; NaN if all is lost."""
    call(cloud.weigh, cloud.rows, cloud, constants, len(cloud.weight))
    cloud.activity /= cloud.total
    for i in range(len(cloud.means)):
        cloud.means[i] /= cloud.total
        cloud.readings[i] = cloud.means[i]
    # So many steps are likely to take a fifth of the effective size.
    loss = max(1.0 - cloud.total**2 / cloud.squares / cloud.effective, 1e-3)
    cloud.patience = min(int(0.2 / loss * cloud.deferred), 2 * cloud.deferred, _MOST_DEFERRED)
    cloud.weighings, cloud.deferred, cloud.stale = cloud.weighings + cloud.deferred, 0, False
    sound = cloud.busiest < constants[MAX_EVENTS] and settle(cloud)
    return -np.log(cloud.total) if sound else np.nan


@helper
def work_so_far(cloud: Cloud) -> float:
    """The work that this path has taken."""
    reactions, lanes = len(cloud.plan.shifts), len(cloud.weight)
    weighing = 2.5 + 0.4 * reactions + len(cloud.means)
    return cloud.weighings * (50.0 + lanes * weighing) + cloud.firings * (10.0 + reactions)
