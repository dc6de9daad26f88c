"""The family of the plain moment filter: one mean and covariance, kept to what counts can have."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement

import numpy as np

from ..._jit import lanes
from ..._jit.tape import SINGLE, Mask, Traced
from ...model.expression import Expr
from ...model.values import length_of
from ...observation.observers import Observer
from ...simulation.request import Factor
from ...system.conservation import upper_bounds
from ...system.reaction_system import ReactionSystem
from ..prior import starting_moments
from .closure import Closure, Moments
from .family import Belief, Evaluator, Resets

#: A repair counts when it moves a mean or variance by more than this (empirical).
_NOTABLE = 0.02
#: A mean below this is zero in single precision (empirical).
_SINGLE_FLUSHED = 1e-15
#: The same in double precision (empirical).
_FLUSHED = 1e-60
#: The most for a variance over its mean (empirical).
_LARGEST_FANO = 1e7
#: A correlation is always cut back to 1, but that counts as a repair only past this (empirical).
_NOTABLE_CORRELATION = 1.2


@dataclass(frozen=True)
class Plain:
    """A `Family` whose belief is the flattened `Moments`. `gamma` takes the paper's closure."""

    net: ReactionSystem
    observer: Observer
    gamma: bool

    @property
    def size(self) -> int:
        return len(self.closed) * (len(self.closed) + 3) // 2

    @property
    def closed(self) -> tuple[str, ...]:
        return self.observer.hidden

    def unflatten(self, belief: Belief) -> Moments:
        return Moments.unflatten(len(self.closed), belief)

    def states(self) -> np.ndarray:
        return np.zeros((1, len(self.closed)))

    def start(self, counts: dict[str, np.ndarray], factors: list[Factor]) -> np.ndarray:
        if not factors:
            beliefs = np.zeros((length_of(counts), self.size))
            for i, name in enumerate(self.closed):
                beliefs[:, i] = counts[name]
            return beliefs
        weights, means, covariances = starting_moments(counts, factors, self.closed)
        upper = covariances[:, 0, *np.triu_indices(len(self.closed))]
        return weights * np.hstack([means[:, 0], upper])

    def average(self, belief: Belief, value: Evaluator, expr: Expr) -> Traced:
        return value(expr, {})

    def at(self, belief: Belief, value: Evaluator, skew: list[Traced] | None = None) -> Closure:
        return Closure(self.net, self.observer, self.unflatten(belief), value, self.gamma, skew)

    def reset(self, belief: Belief, resets: Resets) -> Belief:
        moments = self.unflatten(belief)
        maps = [resets.get(x, (1.0, 0.0)) for x in self.closed]
        mean = [x * kept + added for x, (kept, added) in zip(moments.mean, maps, strict=True)]
        return [*mean, *(x * maps[i][0] * maps[j][0] for (i, j), x in moments.upper.items())]

    def spread(self, belief: Belief, weights: Sequence[float]) -> tuple[Traced, Traced]:
        return combination(belief, weights)

    def deviations(
        self, belief: Belief, error: Belief
    ) -> tuple[list[tuple[Traced, Traced]], Traced]:
        moments = self.unflatten(belief)
        wrong = self.unflatten(error)
        return [
            (
                lanes.absolute(x) + lanes.absolute(wrong.cov(i, i)),
                least_size(moments.mean[i], moments.cov(i, i)),
            )
            for i, x in enumerate(wrong.mean)
        ], 0.0

    def edge(self, belief: Belief) -> Traced:
        return 0.0

    def is_sound(self, belief: Belief, value: Evaluator) -> Mask:
        return is_sound(self.net, self.observer, self.unflatten(belief), value)

    def repair(self, belief: Belief, value: Evaluator, full: bool) -> tuple[Belief, Mask]:
        mended, moved = repair(self.net, self.observer, self.unflatten(belief), value, full)
        return mended.flatten(), moved


def least_variance(mean: Traced) -> Traced:
    """A whole count with a mean below 1 varies at least as much as one that is 0 or 1."""
    return lanes.maximum(mean - mean * mean, 0.0)


def least_size(mean: Traced, variance: Traced) -> Traced:
    """What an error in a mean or a variance is relative to."""
    return lanes.minimum(lanes.absolute(mean), lanes.absolute(variance))


def combination(flat: Sequence[Traced], weights: Sequence[float]) -> tuple[Traced, Traced]:
    """The first and second moment of a weighted sum, from the flattened ones of its terms."""
    size = len(weights)
    used = [i for i, weight in enumerate(weights) if weight]
    return lanes.total(flat[i] * weights[i] for i in used), lanes.total(
        flat[size + i * size - i * (i + 1) // 2 + j] * (weights[i] * weights[j] * (1 + (i < j)))
        for i, j in combinations_with_replacement(used, 2)
    )


def is_sound(net: ReactionSystem, observer: Observer, moments: Moments, value: Evaluator) -> Mask:
    """A quick test that `repair` has nothing to do.

    With bounds, it passes only where each mean is a standard deviation from its limits.
    """
    bounds = {x: bound for x, bound in upper_bounds(net).items() if x in observer.hidden}
    means = dict(zip(observer.hidden, moments.mean, strict=True))
    sound = lanes.all_of(value(item.formula, means) >= 0.0 for item in observer.dependents)
    for i, (name, mean) in enumerate(means.items()):
        least = least_variance(mean)
        sound = sound & (mean >= 0.0) & (moments.cov(i, i) >= least)
        if bounds or observer.dependents:
            room = lanes.minimum(mean, value(bounds[name], {}) - mean) if name in bounds else mean
            sound = sound & (moments.cov(i, i) <= room * lanes.absolute(room))
        for j in range(i):
            sound = sound & (
                moments.cov(i, j) * moments.cov(i, j) <= moments.cov(i, i) * moments.cov(j, j)
            )
    return sound


def repair(
    net: ReactionSystem, observer: Observer, moments: Moments, value: Evaluator, full: bool
) -> tuple[Moments, Mask]:
    """Moments that whole, non-negative counts can have, and whether they had to move notably.

    Without `full`, only each species' own mean and variance are mended.
    """
    hidden = observer.hidden
    bounds = upper_bounds(net)
    mean = list(moments.mean)
    upper = dict(moments.upper)
    shares = observer.shares()
    for item in observer.dependents:
        weights = shares[item.name]
        if any(weights):
            count = value(item.formula, dict(zip(hidden, mean, strict=True)))
            deficit = lanes.minimum(count, 0.0) * (1 / lanes.total(w * w for w in weights))
            mean = [m - deficit * w for m, w in zip(mean, weights, strict=True)]
    moved: Traced = 0.0
    room: dict[int, Traced] = {}
    for i, name in enumerate(hidden):
        # Flushing tiny means keeps the arithmetic out of slow subnormal numbers.
        mean[i] = lanes.where(
            mean[i] < (_SINGLE_FLUSHED if getattr(mean[i], "kind", "") == SINGLE else _FLUSHED),
            0.0,
            mean[i],
        )
        largest = _LARGEST_FANO * mean[i]
        if name in bounds:
            bound = value(bounds[name], {})
            mean[i] = lanes.minimum(mean[i], bound)
            room[i] = bound - mean[i]
            largest = mean[i] * room[i]
        least = least_variance(mean[i])
        moved = lanes.maximum(
            moved, lanes.maximum(lanes.absolute(mean[i] - moments.mean[i]), -upper[i, i])
        )
        upper[i, i] = lanes.minimum(lanes.maximum(upper[i, i], least), largest)
    if full:
        deviation = [lanes.sqrt(upper[i, i]) for i in range(len(hidden))]
        for i, j in combinations(range(len(hidden)), 2):
            limit = deviation[i] * deviation[j]
            moved = lanes.maximum(moved, lanes.absolute(upper[i, j]) - _NOTABLE_CORRELATION * limit)
            # Products of counts, and of what is left below a bound, cannot be negative.
            least = -lanes.minimum(limit, mean[i] * mean[j])
            most = limit
            for x, y in ((i, j), (j, i)):
                most = lanes.minimum(most, mean[x] * room[y]) if y in room else most
            upper[i, j] = lanes.minimum(lanes.maximum(upper[i, j], least), most)
    return Moments(mean, upper), moved > _NOTABLE
