"""One filter's particles: their state, their start, a step in time and resampling."""

from dataclasses import dataclass

import numpy as np

from ..._jit.cache import helper
from ..._jit.emit import call
from ..._jit.layout import Layout
from ..._jit.structs import Integers, RealMatrix, Reals, Struct, WordMatrix, Words
from ...estimators.observer_tables import ObserverTables
from ...simulation.batch import Batch
from ...simulation.constants import MAX_EVENTS
from ...simulation.streams import STREAM_ROWS, mix, seed_lane
from ..prior import LATTICE, MOVING, Prior
from ..protocol import KNOWN_BELOW, PINNED_BELOW, PINNED_MEAN
from .resampling import choose_parents, take_from_parents

#: Few particles fire in one step, so those that do are gathered, this many at a time (empirical).
CROWD = 64
#: The most stretches in a row whose weights are left to be added later (empirical).
_MOST_DEFERRED = 8
#: A weighing is taken to cost at least this share of the effective size (empirical).
_LEAST_LOSS = 1e-3
#: The work of a weighing, beside that for each particle (empirical).
_WEIGHING_WORK = 50.0
#: The work of a firing, beside that for each reaction (empirical).
_FIRING_WORK = 10.0
#: The share of the effective size that the steps between two looks at it may take (empirical).
_DEFERRED_LOSS = 0.2
#: The work of weighing one particle (empirical).
_PARTICLE_WORK = 2.5
#: What each reaction adds to that (empirical).
_REACTION_WORK = 0.4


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


def particle_rows(tables: ObserverTables) -> ParticleRows:
    """The layout for one observer."""
    return ParticleRows.of(STREAM_ROWS, hidden=len(tables.hidden))


_EVENTS = ParticleRows.of(STREAM_ROWS, hidden=0).events
_BUDGET = ParticleRows.of(STREAM_ROWS, hidden=0).budget


class ParticleSet(Struct):
    """The particles are its lanes. It is also the controls of its tapes."""

    tables: ObserverTables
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
    #: Per channel: scratch for the integral of its rate over a step.
    integrals: Reals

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
    #: For a smoother: the number that each particle's ancestor had at the last output.
    ancestors: Reals
    #: Scratch for resampling.
    parents: Integers
    spare: Reals
    #: Scratch for the weight on each node of a lattice.
    on_nodes: Reals


@helper
def uniform(particles: ParticleSet) -> float:
    """A number strictly between 0 and 1."""
    particles.throws += np.uint64(1)
    return (float(mix(particles.key ^ mix(particles.throws)) >> np.uint64(12)) + 0.5) * 2.0**-52


@helper
def _draw_starts(particles: ParticleSet, position: int) -> bool:
    """Draw from the prior, evenly from its first factor. False if it is empty."""
    prior = particles.prior
    for factor in range(prior.spans.shape[1] // 2):
        first = prior.spans[position, 2 * factor]
        last = prior.spans[position, 2 * factor + 1]
        if first == last:
            return False
        for i in range(len(particles.weight)):
            share = (
                uniform(particles)
                if factor
                else (i % particles.size + uniform(particles)) / particles.size
            )
            low = first
            high = last - 1
            while low < high:
                middle = (low + high) // 2
                low, high = (
                    (middle + 1, high) if prior.cumulative[middle] < share else (low, middle)
                )
            for axis in range(len(particles.hidden)):
                if prior.factor_of[axis] == factor:
                    particles.hidden[axis, i] = prior.states[low, axis]
    return True


@helper
def collapse(particles: ParticleSet, batch: Batch) -> float:
    """The chance that two particles share a lattice's node; NaN if they have lost a true value.

    Resampling only ever drops values of a parameter, since no reaction makes new ones.
    """
    worst = 0.0
    prior = particles.prior
    for axis in range(len(particles.hidden)):
        if prior.kinds[axis] == MOVING:
            continue
        truth = batch.counts[particles.tables.hidden[axis], 0]
        lattice = prior.kinds[axis] == LATTICE
        below = False
        above = False
        total = 0.0
        squares = 0.0
        for i in range(particles.size):
            value = particles.hidden[axis, i]
            alive = particles.weight[i] > 0.0
            below |= alive and (value <= truth if lattice else value == truth)
            above |= alive and value >= truth
            if lattice:
                particles.on_nodes[int(value)] += particles.weight[i]
        if lattice:
            for i in range(len(particles.on_nodes)):
                total = total + particles.on_nodes[i]
                squares = squares + particles.on_nodes[i] ** 2
                particles.on_nodes[i] = 0.0
        if prior.checked[axis] and not (below and above):
            return np.nan
        worst = max(worst, squares / total**2) if total > 0.0 else worst
    return worst


@helper
def scatter(particles: ParticleSet, batch: Batch, purpose: int) -> bool:
    """Start the particles, or return False. The lanes that pad the set have no weight."""
    sample = batch.samples[batch.position[0]]
    seed_lane(particles.bits, 0, batch.seed, sample, purpose, -1)
    particles.key = particles.bits[0, 0]
    particles.throws = np.uint64(0)
    for i in range(len(particles.weight)):
        seed_lane(particles.bits, i, batch.seed, sample, purpose, i)
        particles.weight[i] = i < particles.size
        particles.exposure[i] = 0.0
        particles.budget[i] = -np.log(uniform(particles))
        for axis in range(len(particles.hidden)):
            particles.hidden[axis, i] = batch.counts[particles.tables.hidden[axis], 0]
    for i in range(CROWD):
        seed_lane(particles.crowd_bits, i, batch.seed, sample, purpose, -2 - i)
    for c in range(len(particles.rates)):
        particles.rates[c] = 0.0
    particles.firings = particles.busiest = particles.activity = 0.0
    particles.scale = 1.0 / particles.size
    particles.stale = True
    particles.deferred = 0
    particles.patience = 0
    particles.effective = particles.size
    particles.smallest = np.inf
    particles.weighings = particles.resamplings = particles.pinned = 0
    return _draw_starts(particles, batch.position[0])


@helper
def _is_pinned(particles: ParticleSet) -> bool:
    """Whether particles of equal weight pin some hidden count."""
    hidden = particles.hidden
    size = particles.size
    for axis in range(len(hidden)):
        first = second = 0.0
        for i in range(size):
            deviation = hidden[axis, i] - hidden[axis, 0]
            first = first + deviation
            second = second + deviation * deviation
        variance = second / size - (first / size) ** 2
        narrow = particles.prior.kinds[axis] == MOVING and KNOWN_BELOW < variance < PINNED_BELOW
        if narrow and hidden[axis, 0] + first / size > PINNED_MEAN:
            return True
    return False


@helper
def resample_if_needed(particles: ParticleSet) -> bool:
    """After the weights change: note the effective size, and resample systematically if it is low.

    False if no weight is left.
    """
    if not particles.squares > 0.0:
        return False
    weight = particles.weight
    hidden = particles.hidden
    effective = particles.total**2 / particles.squares
    size = particles.size
    particles.scale = 1.0 / particles.total
    if particles.deferred:
        return True
    if len(hidden):
        particles.smallest = min(particles.smallest, effective)
    particles.effective = effective if 2 * effective >= size else size
    if 2 * effective >= size:
        return True
    choose_parents(weight, size * particles.scale, uniform(particles), particles.parents)
    for axis in range(len(hidden)):
        take_from_parents(hidden[axis], particles.parents, particles.spare)
    if len(particles.ancestors):
        take_from_parents(particles.ancestors, particles.parents, particles.spare)
    for i in range(size):
        # A dropped particle stopped firing, so what is left of its budget means nothing.
        if weight[i] == 0.0:
            particles.budget[i] = -np.log(uniform(particles))
        weight[i] = 1.0
    particles.scale = 1.0 / size
    particles.resamplings += 1
    particles.pinned += _is_pinned(particles)
    return True


@helper
def _advance_members(particles: ParticleSet, constants: np.ndarray, count: int) -> int:
    """Advance the first so many `members`. Leaves there, and counts, those that must fire again."""
    members = particles.members
    left = np.uint64(0)
    for first in range(0, count, CROWD):
        size = min(CROWD, count - first)
        start = np.uint64(first)
        for row in range(_BUDGET, len(particles.rows)):
            of_set = particles.rows[row]
            crowd = particles.crowd[row]
            for i in range(size):
                crowd[np.uint64(i)] = of_set[members[start + np.uint64(i)]]
        for i in range(CROWD):
            particles.crowd[_EVENTS, np.uint64(i)] = 0.0 if i < size else -1.0
        call(particles.advance, particles.crowd, particles, constants, CROWD)
        for row in range(_BUDGET, len(particles.rows)):
            of_set = particles.rows[row]
            crowd = particles.crowd[row]
            for i in range(size):
                of_set[members[start + np.uint64(i)]] = crowd[np.uint64(i)]
        for i in range(size):
            members[left] = members[start + np.uint64(i)]
            left += np.uint64(particles.crowd[_BUDGET, np.uint64(i)] < 0.0)
        particles.firings += particles.crowd_firings
        if particles.busiest >= constants[MAX_EVENTS]:
            return 0
    particles.busiest = particles.firings / particles.size
    return int(left)


@helper
def move(particles: ParticleSet, constants: np.ndarray, step: float) -> None:
    """Take the particles through a step, and add to their exposures."""
    particles.step = step
    members = particles.members
    budget = particles.budget
    count = np.uint64(0)
    call(particles.drift, particles.rows, particles, constants, len(budget))
    particles.deferred += 1
    for i in range(particles.size):
        members[count] = i
        count += np.uint64(budget[np.uint64(i)] < 0.0)
    # Most fire once. The rest go on as a crowd of their own, so that few lanes wait for them.
    particles.persistent = 0.0
    left = _advance_members(particles, constants, int(count))
    particles.persistent = 1.0
    if left:
        _advance_members(particles, constants, left)


@helper
def weigh(particles: ParticleSet, constants: np.ndarray) -> float:
    """Take the exposures into the weights. Returns the seen rate's integral; NaN if all is lost."""
    call(particles.weigh, particles.rows, particles, constants, len(particles.weight))
    particles.activity /= particles.total
    for i in range(len(particles.means)):
        particles.means[i] /= particles.total
        particles.readings[i] = particles.means[i]
    # The steps since the last look took this share of the effective size.
    loss = max(1.0 - particles.total**2 / particles.squares / particles.effective, _LEAST_LOSS)
    particles.patience = min(
        int(_DEFERRED_LOSS / loss * particles.deferred), 2 * particles.deferred, _MOST_DEFERRED
    )
    particles.weighings += particles.deferred
    particles.deferred = 0
    particles.stale = False
    sound = particles.busiest < constants[MAX_EVENTS] and resample_if_needed(particles)
    return -np.log(particles.total) if sound else np.nan


@helper
def work_so_far(particles: ParticleSet) -> float:
    """The work that this path has taken."""
    reactions = len(particles.tables.shifts)
    lanes = len(particles.weight)
    weighing = _PARTICLE_WORK + _REACTION_WORK * reactions + len(particles.means)
    weighings = particles.weighings * (_WEIGHING_WORK + lanes * weighing)
    return weighings + particles.firings * (_FIRING_WORK + reactions)
