"""The moment filter's equations for any observer: the drift and the jump of a mean and covariance.

Third central moments are closed by K_iij = 2 d_i S_ij. With F = S_ii/m_i, the paper's Gamma closure
is d = F. That ignores that counts are whole, and is 20% off at counts of a few. Here

- d = F - F^2/2 for F < 1 is the skew of a Poisson prior times the likelihood of counted firings. It
  is the Gamma closure when observations dominate, and Poisson's when there are none;
- d = F - 1/2 for F > 1 is the negative binomial's;
- below a mean of 2, d = F/2 for F < 1, faded in as (2/m)^2. This part is fitted to exact filters;
- a species that is bounded, or that a seen or nonlinear reaction uses up, always takes F - 1/2,
  which is exact for Poisson, binomial and on/off species and keeps their means above zero.

A nonlinear propensity is averaged over the two points that match each hidden species' mean,
variance and skew. That is second order like a Taylor term and exact for cubics, but it stays
positive and needs no derivative, so laws such as sqrt(X) and min(X, 5) work.

Two species that use each other up are the exception. When that is fast, one of them is nearly
always absent, and the closure above keeps them reacting until the moments are impossible. Their
factorial moments are closed as a lognormal's instead, so every change vanishes with the rate.

Everything here is arithmetic on traced values, which runs once and becomes machine code.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement

from ..._jit import lanes
from ..._jit.tape import Mask, Traced
from ...model.expression import Expr, degree, derivative, names
from ...model.propensities import vanishes_below
from ...observation.observers import Channel, Observer
from ...system.conservation import upper_bounds
from ...system.reaction_system import ReactionSystem
from ..propensities import finite_part
from .family import Belief, Evaluator

#: For three different species, K_ijk = w_i S_ij S_ik/m_i + w_j S_ij S_jk/m_j + w_k S_ik S_jk/m_k.
#: Depleted species take w = 2/3, which is exact for a multinomial. The others take this, the best
#: of 0, 1/3, 2/3 and 1 against particles, on cascades and receptors (empirical).
THREE_SPECIES_WEIGHT = 1 / 3
#: The closure divides by means, so this is added to them. Smaller ones need not be accurate
#: (empirical).
NEGLIGIBLE = 1e-11
#: A firing whose marginal propensity is below this is impossible, and updates nothing (empirical).
IMPOSSIBLE = 1e-100
#: The variance that keeps apart the two points over which a law is averaged (empirical).
_LEAST_VARIANCE = 1e-8
#: That average never falls below this share of the law's value at the mean (empirical).
_LEAST_SHARE = 1e-3


def pairs(size: int) -> list[tuple[int, int]]:
    """The stored entries of a covariance matrix."""
    return list(combinations_with_replacement(range(size), 2))


@dataclass(frozen=True)
class Moments:
    """A mean and a covariance matrix, or their rates of change."""

    mean: list[Traced]
    upper: dict[tuple[int, int], Traced]

    @staticmethod
    def unflatten(size: int, flat: list[Traced]) -> "Moments":
        return Moments(flat[:size], dict(zip(pairs(size), flat[size:], strict=True)))

    def flatten(self) -> list[Traced]:
        return [*self.mean, *self.upper.values()]

    def cov(self, i: int, j: int) -> Traced:
        return self.upper[min(i, j), max(i, j)]


@dataclass(frozen=True)
class Rate:
    """A propensity's expectation, its gradient, and its covariance with each hidden species."""

    expected: Traced
    gradient: list[Traced]
    covariance: list[Traced]


def _skew(variance: Traced, inverse_mean: Traced, depleted: bool) -> Traced:
    """2 d in K_iij = 2 d S_ij. The module's docstring gives the reasons."""
    fano = variance * inverse_mean
    if depleted:
        return (fano + fano) - 1.0
    capped = lanes.minimum(fano, 1.0)
    low_count = lanes.minimum((2.0 * inverse_mean) * (2.0 * inverse_mean), 1.0)
    return (fano + fano) - capped * (capped + (low_count - capped * low_count))


class Closure:
    """One observer's equations at one value of its moments. `gamma` takes the paper's closure.

    A given `skew` is used in place of the one that these moments imply.
    """

    def __init__(
        self,
        net: ReactionSystem,
        observer: Observer,
        moments: Moments,
        value: Evaluator,
        gamma: bool,
        skew: list[Traced] | None = None,
    ) -> None:
        self.net = net
        self.observer = observer
        self.moments = moments
        self.value = value
        self.gamma = gamma
        self.indices = range(len(observer.hidden))
        self.at_mean = dict(zip(observer.hidden, moments.mean, strict=True))
        variances = [moments.cov(i, i) for i in self.indices]
        self.inverse_mean = [1.0 / (lanes.absolute(mean) + NEGLIGIBLE) for mean in moments.mean]
        depleted = _depleted(net, observer)
        self.skew = skew or [
            2.0 * (variances[i] * self.inverse_mean[i])
            if gamma
            else _skew(variances[i], self.inverse_mean[i], name in depleted)
            for i, name in enumerate(observer.hidden)
        ]
        self.weight_per_mean = [
            inverse * (2 / 3 if name in depleted else THREE_SPECIES_WEIGHT)
            for name, inverse in zip(observer.hidden, self.inverse_mean, strict=True)
        ]
        self.rates = {k: self._rate(k, law) for k, law in observer.laws}

    def marginal_propensity(self, channel: Channel) -> Traced:
        """The expected rate of a channel, given what has been seen."""
        return lanes.total(self.rates[k].expected for k in channel)

    def drift(self) -> Belief:
        """The rate of change between seen firings: the moments of the paper's Eq. 5."""
        seen = [self.rates[k] for k in self.observer.seen]
        moved = self.moved([(self.rates[k], self._shift(k)) for k in self.observer.unseen])
        informed = self.informed(seen)
        changes = zip(moved.flatten(), informed.flatten(), strict=True)
        return [gain - loss for gain, loss in changes]

    def mean_drift(self) -> list[Traced]:
        """The first part of the drift, without the cost of the rest."""
        seen = [self.rates[k] for k in self.observer.seen]
        moves = [(self.rates[k].expected, self._shift(k)) for k in self.observer.unseen]
        return [
            lanes.total(rate * shift[i] for rate, shift in moves)
            - lanes.total(rate.covariance[i] for rate in seen)
            for i in self.indices
        ]

    def jump(self, fired: Callable[[Channel], Mask]) -> Belief:
        """The moments after a firing. `fired(channel)` is true for at most one channel."""
        size = len(self.indices)
        mean = list(self.moments.mean)
        telling = []
        for channel in self.observer.channels:
            now = fired(channel)
            base = self._shift(channel[0])
            mean = [
                m + lanes.where(now, float(n), 0.0) if n else m
                for m, n in zip(mean, base, strict=True)
            ]
            extra = [[n - b for n, b in zip(self._shift(k), base, strict=True)] for k in channel]
            if any(map(any, extra)) or self.observer.reads(channel) & self.at_mean.keys():
                telling.append((now, [*zip(channel, extra, strict=True)]))
        if not telling:
            return Moments(mean, self.moments.upper).flatten()
        # With one such channel, it is enough to mask the weight.
        alone = len(telling) == 1
        moves = [
            (self.only(alone or now, self.rates[k]), x)
            for now, firings in telling
            for k, x in firings
        ]
        weight = lanes.total(rate.expected for rate, _ in moves)
        inverse = lanes.where(
            (weight > IMPOSSIBLE) & (not alone or telling[0][0]), 1.0 / weight, 0.0
        )
        informed = self.informed([rate for rate, _ in moves])
        moved = self.moved(moves)
        parts = zip(informed.flatten(), moved.flatten(), strict=True)
        change = Moments.unflatten(size, [(a + b) * inverse for a, b in parts])
        step = change.mean
        return Moments(
            [m + d for m, d in zip(mean, step, strict=True)],
            {
                (i, j): old + change.upper[i, j] - step[i] * step[j]
                for (i, j), old in self.moments.upper.items()
            },
        ).flatten()

    def stiffness(self, selecting: Collection[int] = ()) -> Traced:
        """Twice the trace of the means' Jacobian, since a variance decays twice as fast.

        The `selecting` reactions are unseen, and yet pick among the counts as seen ones do.
        """
        moving = set(self.observer.unseen).difference(selecting)
        return 2.0 * lanes.total(
            lanes.absolute(slope) * (abs(n) if k in moving else 1.0 + lanes.absolute(skew))
            for k, rate in self.rates.items()
            for slope, n, skew in zip(rate.gradient, self._shift(k), self.skew, strict=True)
            if not is_zero(slope)
        )

    def pace(self) -> Traced:
        return 0.0

    def _shift(self, reaction: int) -> list[int]:
        return self.observer.shift(self.net, reaction)

    def only(self, condition: Mask, rate: Rate) -> Rate:
        def keep(x: Traced) -> Traced:
            return lanes.where(condition, x, 0.0)

        return Rate(keep(rate.expected), [*map(keep, rate.gradient)], [*map(keep, rate.covariance)])

    def moved(self, moves: list[tuple[Rate, list[int]]]) -> Moments:
        """What firing these reactions does to the moments, per unit time."""
        touching = [{n for n, (_, shift) in enumerate(moves) if shift[i]} for i in self.indices]

        def covariance_drift(i: int, j: int) -> Traced:
            terms = []
            for number in sorted(touching[i] | touching[j]):
                rate, shift = moves[number]
                # On the diagonal the two cross terms are one, which is counted twice.
                of_i, of_j = (2 * shift[i], 0) if i == j else (shift[i], shift[j])
                jump = shift[i] * shift[j]
                terms.append(
                    rate.covariance[j] * of_i + rate.covariance[i] * of_j + rate.expected * jump
                )
            return lanes.total(terms)

        means = [
            lanes.total(rate.expected * shift[i] for rate, shift in moves) for i in self.indices
        ]
        return Moments(means, {(i, j): covariance_drift(i, j) for i, j in self.moments.upper})

    def informed(self, rates: list[Rate]) -> Moments:
        """The covariance of the moments with the sum of these propensities: S g and K g."""
        gradient = [lanes.total(rate.gradient[k] for rate in rates) for k in self.indices]
        read = [k for k in self.indices if not is_zero(gradient[k])]
        return Moments(
            [lanes.total(rate.covariance[i] for rate in rates) for i in self.indices],
            {
                (i, j): lanes.total(self._third(i, j, k, gradient[k]) for k in read)
                for i, j in self.moments.upper
            },
        )

    def _third(self, i: int, j: int, k: int, factor: Traced) -> Traced:
        """K_ijk times a factor, grouped so that entries share their products."""
        cov = self.moments.cov
        inverse = self.weight_per_mean
        if k in (i, j):
            return self.skew[k] * (cov(i + j - k, k) * factor)
        if i == j:
            return self.skew[i] * (cov(i, k) * factor)
        with_i = cov(i, k) * factor
        with_j = cov(j, k) * factor
        through_pair = cov(i, j) * (with_i * inverse[i] + with_j * inverse[j])
        return through_pair + with_i * (cov(j, k) * inverse[k])

    def _rate(self, k: int, law: Expr) -> Rate:
        hidden = self.observer.hidden
        cov = self.moments.cov
        read = [i for i in self.indices if hidden[i] in names(law)]
        gradient: list[Traced] = [0.0] * len(hidden)
        curvature: dict[tuple[int, int], Traced] = {}
        if self._is_encounter(k, law, read):
            return self._encounter(law, *read)
        if degree(law, set(hidden)) <= 1:
            expected = self.value(law, self.at_mean)
            for i in read:
                gradient[i] = self.value(derivative(law, hidden[i]), self.at_mean)
        else:
            expected, slopes, curvature = self._quadrature(law, read)
            for i in read:
                gradient[i] = slopes[i]
        covariance = [
            lanes.total(cov(x, i) * gradient[i] for i in read)
            + lanes.total(self._third(x, i, j, value) for (i, j), value in curvature.items())
            for x in self.indices
        ]
        return Rate(expected, gradient, covariance)

    def _is_encounter(self, reaction: int, law: Expr, read: list[int]) -> bool:
        """Whether a law is k A B, and its reaction uses up both."""
        hidden = self.observer.hidden
        shift = self._shift(reaction)
        both = all(shift[i] < 0 and vanishes_below(law, hidden[i], 1) for i in read)
        return both and len(read) == 2 == degree(law, set(hidden)) and not self.gamma

    def _encounter(self, law: Expr, a: int, b: int) -> Rate:
        """The rate k A B. Picking a pair raises a mean by the product of what A and B do alone."""
        mean = self.moments.mean
        cov = self.moments.cov
        inverse = self.inverse_mean
        k = self.value(law, dict.fromkeys(self.observer.hidden, 1.0))
        expected = k * lanes.maximum(mean[a] * mean[b] + cov(a, b), 0.0)
        covariance = []
        for x in self.indices:
            first = (cov(x, a) - mean[x] * (x == a)) * inverse[a]
            second = (cov(x, b) - mean[x] * (x == b)) * inverse[b]
            # Two rises are only added, since their product has no bound as the mean falls.
            cross = lanes.where((first > 0.0) & (second > 0.0), 0.0, first * second * inverse[x])
            covariance.append(expected * (float(x in (a, b)) + first + second + cross))
        gradient = [k * mean[a + b - x] if x in (a, b) else 0.0 for x in self.indices]
        return Rate(expected, gradient, covariance)

    def _quadrature(
        self, law: Expr, read: list[int]
    ) -> tuple[Traced, dict[int, Traced], dict[tuple[int, int], Traced]]:
        """The expectation, slopes and mixed second differences of a nonlinear law."""
        hidden = self.observer.hidden
        mean = self.moments.mean
        cov = self.moments.cov
        polynomial = degree(law, set(hidden)) < float("inf")
        low = {}
        high = {}
        per_count = {}
        for i in read:
            offset = 0.5 * self.skew[i]
            half = lanes.sqrt(lanes.absolute(cov(i, i)) + _LEAST_VARIANCE + offset * offset)
            low[i] = mean[i] + offset - half
            high[i] = mean[i] + offset + half
            per_count[i] = 0.5 / half

        def at(point: dict[int, Traced]) -> Traced:
            counts = self.at_mean | {hidden[i]: x for i, x in point.items()}
            if polynomial:
                return self.value(law, counts)
            counts = {name: lanes.maximum(x, 0.0) for name, x in counts.items()}
            # Between whole numbers, or past a bound, a law may be undefined: that counts as 0.
            return finite_part(self.value(law, counts))

        slopes = {i: (at({i: high[i]}) - at({i: low[i]})) * per_count[i] for i in read}
        expected = lanes.total(at({i: low[i]}) + slopes[i] * (mean[i] - low[i]) for i in read)
        curvature = {}
        for i, j in combinations(read, 2):
            rises = [at({i: high[i], j: x}) - at({i: low[i], j: x}) for x in (low[j], high[j])]
            curvature[i, j] = (rises[1] - rises[0]) * (per_count[i] * per_count[j])
            expected = expected + curvature[i, j] * cov(i, j)
        central = at({})
        expected = expected - (len(read) - 1) * central
        floor = 0.0 if len(read) == 1 else _LEAST_SHARE * lanes.maximum(central, 0.0)
        return lanes.maximum(expected, floor), slopes, curvature


def is_zero(value: Traced) -> bool:
    return isinstance(value, int | float) and value == 0


def _depleted(net: ReactionSystem, observer: Observer) -> set[str]:
    """The species that take the binomial form of the closure."""
    depleted = set(upper_bounds(net))
    for k, law in observer.laws:
        if k not in observer.unseen or degree(law, set(observer.hidden)) > 1:
            depleted.update(name for name in names(law) if net.changes[k].get(name, 0) < 0)
    return depleted
