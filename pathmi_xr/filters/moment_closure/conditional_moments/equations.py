"""The drift and the jump of conditional moments, which `mixture` describes.

A state that holds a pair of annihilating molecules can be very short-lived. Its weight is then let
settle over the time `lag`, and what it has yet to take up waits in the state after
the reaction. That leaves its steady weight and the pair's difference as they are, and the steps
can be long.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

from ...._jit import lanes
from ...._jit.tape import Mask, Traced
from ....model.expression import degree
from ....observation.observers import Channel
from ...propensities import usable_rate
from ..closure import Closure, Moments, Rate
from ..family import Belief, Evaluator
from .partition import Partition
from .parts import Move, Part, added, linear_change, pairwise_sum, raw_change, shifted

#: A classical step keeps weights positive only so far, in units of the fastest state's lifetime
#: (derived).
_REACH = 2.0
#: For a record in a tail, the steps to take in the fastest state's lifetime, since error control
#: does not see the faintest weights (empirical).
_CAREFUL = 2.0


class MixtureEquations:
    """A mixture's equations at one belief."""

    def __init__(self, family: Partition, parts: list[Part], value: Evaluator) -> None:
        self.family = family
        self.parts = parts
        self.closures = list[Closure]()
        laws = dict(family.observer.laws)
        for part, observer, evaluator in zip(
            parts, family.observers, family.evaluators(value), strict=True
        ):
            moments = family.conditional(part)
            closure = Closure(family.net, observer, moments, evaluator, family.gamma)
            for k, rate in closure.rates.items():
                # The grid may hold states that no path reaches, and a law may be infinite there.
                expected = usable_rate(rate.expected, laws[k], family.grid.species)
                closure.rates[k] = replace(rate, expected=expected)
            self.closures.append(closure)
        self.seen = list(family.observer.seen)
        self.changing = [k for k in family.observer.unseen if any(family.moves[k][0])]
        #: For each state with pairs to annihilate: its share of its own slope, and the heir.
        self.fleeting: dict[int, tuple[Traced, int]] = {}
        for number, (reactions, target) in family.annihilating.items():
            fast = self._rate(number, reactions)
            slow = self._rate(number, (k for k in self.seen + self.changing if k not in reactions))
            # A lag beyond the state's other lifetime could turn the heir's weight negative.
            lagged = fast * lanes.minimum(lanes.divide(1.0, slow), value("@lag", {}))
            self.fleeting[number] = 1.0 / lanes.maximum(lagged, 1.0), target

    def _rate(self, number: int, reactions: Iterable[int]) -> Traced:
        return lanes.total(self.closures[number].rates[k].expected for k in reactions)

    def marginal_propensity(self, channel: Iterable[int]) -> Traced:
        return pairwise_sum(part[0] * self._rate(n, channel) for n, part in enumerate(self.parts))

    def _flux(self, number: int, rates: list[Rate]) -> Part:
        """The weight and raw moments that leave a state through some reactions, per unit time."""
        part = self.parts[number]
        closure = self.closures[number]
        expected = lanes.total(x.expected for x in rates)
        informed = closure.informed(rates)
        change = raw_change(closure.moments.mean, informed)
        return [expected * x + part[0] * extra for x, extra in zip(part, change, strict=True)]

    def _arrivals(self, number: int, rates: dict[Move, list[Rate]], total: list[Part]) -> None:
        """Add what leaves a state through some moves to where it goes."""
        grid = self.family.grid
        for (step, shift), group in rates.items():
            target = grid.following(number, step)
            total[target] = added(total[target], shifted(self._flux(number, group), shift))

    def _within(self, number: int, local: list[int], renewal: Traced) -> Part:
        """A part's slope but for arrivals: what it loses, and what `local` reactions do inside."""
        family = self.family
        part = self.parts[number]
        closure = self.closures[number]
        laws = dict(closure.observer.laws)
        closed = set(family.closed)
        linear = [k for k in local if degree(laws[k], closed) <= 1 and any(family.moves[k][1])]
        others = [(closure.rates[k], [*family.moves[k][1]]) for k in local if k not in linear]
        leaving = [closure.rates[k] for k in self.seen + self.changing]
        changes = zip(
            closure.moved(others).flatten(), closure.informed(leaving).flatten(), strict=True
        )
        change = Moments.unflatten(len(closed), [gain - loss for gain, loss in changes])
        growth = renewal - lanes.total(rate.expected for rate in leaving)
        slope = [
            growth * x + part[0] * y
            for x, y in zip(part, raw_change(closure.moments.mean, change), strict=True)
        ]
        for k in linear:
            base = closure.value(laws[k], dict.fromkeys(closed, 0.0))
            slope = added(
                slope, linear_change(part, base, closure.rates[k].gradient, family.moves[k][1])
            )
        return slope

    def drift(self) -> Belief:
        family = self.family
        local = [k for k in family.observer.unseen if k not in self.changing]
        renewal = pairwise_sum(map(self.marginal_propensity, family.observer.channels))
        total = [self._within(number, local, renewal) for number in range(len(self.parts))]
        for number, closure in enumerate(self.closures):
            groups: dict[Move, list[Rate]] = {}
            for k in self.changing:
                groups.setdefault(family.moves[k], []).append(closure.rates[k])
            self._arrivals(number, groups, total)
        for number, (kept, target) in self.fleeting.items():
            total[target] = added(total[target], [x * (1.0 - kept) for x in total[number]])
            total[number] = [x * kept for x in total[number]]
        return [x for part in total for x in part]

    def jump(self, fired: Callable[[Channel], Mask]) -> Belief:
        family = self.family
        size = len(self.family.closed)
        observer = family.observer
        still = ((0,) * len(family.grid.species), (0,) * size)
        certain = Rate(1.0, [0.0] * size, [0.0] * size)
        # A channel whose rate and move are the same in every state tells nothing.
        mute = {
            channel
            for channel in observer.channels
            if len({family.moves[k] for k in channel}) == 1
            and observer.reads(channel).isdisjoint(observer.hidden)
        }
        acting = [c for c in observer.channels if c not in mute or family.moves[c[0]] != still]
        idle = lanes.where(lanes.any_of(map(fired, acting)), 0.0, 1.0)
        total: list[Part] = [[0.0] * family.width for _ in self.parts]
        for number, closure in enumerate(self.closures):
            groups = {still: [replace(certain, expected=idle)]}
            for channel in acting:
                for k in channel[:1] if channel in mute else channel:
                    rate = closure.only(
                        fired(channel), certain if channel in mute else closure.rates[k]
                    )
                    groups.setdefault(family.moves[k], []).append(rate)
            self._arrivals(number, groups, total)
        inverse = lanes.divide(1.0, pairwise_sum(part[0] for part in total))
        return [x * inverse for part in total for x in part]

    def _fastest(self, moves: float, inner: float) -> Traced:
        """The most, over states, of the seen rate plus so many times the other two kinds."""
        fastest: Traced = 0.0
        for n, (part, closure) in enumerate(zip(self.parts, self.closures, strict=True)):
            rate = self._rate(n, self.seen) + moves * self._rate(n, self.changing)
            rate = rate + inner * closure.stiffness(self.changing)
            rate = rate * self.fleeting.get(n, (1.0,))[0]
            fastest = lanes.maximum(lanes.where(part[0] > self.family.unseen, rate, 0.0), fastest)
        return fastest

    def stiffness(self) -> Traced:
        return self._fastest(moves=2.0, inner=1.0)

    def pace(self) -> Traced:
        margin = _CAREFUL if self.family.far_out else 1 / _REACH
        return self._fastest(moves=1.0, inner=0.5) * margin
