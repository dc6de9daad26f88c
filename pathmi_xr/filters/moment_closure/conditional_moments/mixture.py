"""Conditional moments: a weight, mean and covariance for each state of the species on a grid.

The method is that of Hasenauer, Wolf, Kazeroonian and Theis (J. Math. Biol. 69:687, 2014), with
observations added. A state's part of the belief is p, p E[x] and p E[x x'], not the mean and
covariance themselves: then a change of state only moves numbers from one part to another, and
nothing is singular where a weight is zero.

The grid ends somewhere. A reaction that would leave it stays in its state instead, and the weight
on such an `edge` tells when the grid is too small.

A state that holds a pair of annihilating molecules can be very short-lived. Its weight is then let
settle over the time `lag`, and what it has yet to take up waits in the state after
the reaction. That leaves its steady weight and the pair's difference as they are, and the steps
can be long.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import TypeAlias

import numpy as np

from ...._jit import lanes
from ...._jit.tape import Mask, Traced
from ....model.expression import Expr, degree, substitute, without_zeros
from ....observation.observers import Channel, Observer
from ....simulation.request import Factor
from ....system.reaction_system import ReactionSystem
from ...prior import starting_moments
from .. import plain
from ..closure import Closure, Moments, Rate, finite_part, is_zero
from ..family import Belief, Evaluator, Resets
from .grid import Grid, State, annihilations, part_length

#: Less weight than this is none, which keeps the arithmetic out of slow subnormal numbers
#: (empirical).
_NOTHING = 1e-18
#: A state with less weight than this does not shorten the step, until its error has grown to it. If
#: it has moments it is emptied, since unstable steps would let those run away (empirical).
_UNSEEN = 1e-11
#: A classical step keeps weights positive only so far, in units of the fastest state's lifetime
#: (derived).
_REACH = 2.0
#: For a record in a tail: the least weight, whose square is still a float, and the steps to take in
#: the fastest state's lifetime, since error control does not see such weights (empirical).
_FAINTEST, _CAREFUL = 1e-150, 2.0
#: Weights obey linear equations, and can have this much more error than a closure's moments
#: (empirical).
_LENIENCE = 4.0
#: A state's covariance is at most this times the product of its means, plus the smaller
#: (empirical).
_WIDEST = 1000.0

#: One state's share of a belief: its weight, and that times the raw moments.
_Part: TypeAlias = list[Traced]
#: How a reaction moves the grid's species, and how the others.
_Move: TypeAlias = tuple[State, State]


@dataclass(frozen=True)
class Mixture:
    """A `Family` with a part for each state of a grid."""

    net: ReactionSystem
    observer: Observer
    grid: Grid
    gamma: bool
    #: Whether it follows even the faintest weights, since a record may come to favour them.
    far_out: bool = False

    @property
    def nothing(self) -> float:
        return _FAINTEST if self.far_out else _NOTHING

    @property
    def unseen(self) -> float:
        return _FAINTEST if self.far_out else _UNSEEN

    @cached_property
    def closed(self) -> tuple[str, ...]:
        return tuple(name for name in self.observer.hidden if name not in self.grid.species)

    @cached_property
    def width(self) -> int:
        """The length of a part."""
        return part_length(len(self.closed))

    @property
    def size(self) -> int:
        return self.width * len(self.grid.states)

    @cached_property
    def observers(self) -> list[Observer]:
        """For each state, the observer of the other species, with the state written in."""
        observers = []
        for state in self.grid.states:
            known: dict[str, Expr] = dict(zip(self.grid.species, map(float, state), strict=True))
            laws = tuple((k, without_zeros(substitute(x, known))) for k, x in self.observer.laws)
            observers.append(replace(self.observer, hidden=self.closed, laws=laws))
        return observers

    @cached_property
    def moves(self) -> dict[int, _Move]:
        return {
            k: (
                tuple(self.net.changes[k].get(name, 0) for name in self.grid.species),
                tuple(self.net.changes[k].get(name, 0) for name in self.closed),
            )
            for k, _ in self.observer.laws
        }

    @cached_property
    def annihilating(self) -> dict[int, tuple[list[int], int]]:
        """For each state with a pair in it: the reactions that take it, and the next state."""
        pairs = {}
        for number, state in reversed(list(enumerate(self.grid.states))):
            for i, j, _ in self.grid.overlaps:
                step = tuple(-(x in (i, j)) for x in range(len(state)))
                reactions = [
                    k
                    for k, *_ in annihilations(self.net, self.observer)
                    if self.moves[k][0] == step
                ]
                if state[i] and state[j]:
                    pairs[number] = reactions, self.grid.following(number, step)
        return pairs

    def parts(self, belief: Belief) -> list[_Part]:
        return [belief[i : i + self.width] for i in range(0, self.size, self.width)]

    def evaluators(self, value: Evaluator) -> Iterator[Evaluator]:
        """For each state, one that knows its counts."""
        for state in self.grid.states:
            known = dict(zip(self.grid.species, map(float, state), strict=True))
            yield lambda expr, hidden, known=known: value(expr, {**known, **hidden})  # type: ignore[misc]

    def conditional(self, part: _Part) -> Moments:
        """The mean and covariance in one state; zero if it has no weight.

        A step may all but cancel a small weight and not its moments, so their ratios are held to
        what counts allow, such as E[x] <= E[x^2]/E[x], and to a spread that is not absurd.
        """
        weight, size = part[0], len(self.closed)
        inverse = weight / (weight * weight + self.nothing**2)
        raw = Moments.unflatten(size, [x * inverse for x in part[1:]])
        mean = [
            lanes.maximum(lanes.minimum(lanes.absolute(raw.cov(i, i)) / x + 1.0, x), 0.0)
            for i, x in enumerate(raw.mean)
        ]
        upper = {}
        for (i, j), x in raw.upper.items():
            least = mean[i] * mean[j]
            most = _WIDEST * (least + (lanes.minimum(mean[i], mean[j]) if i < j else mean[i]))
            upper[i, j] = lanes.minimum(lanes.maximum(x - least, -least * (i < j)), most)
        return Moments(mean, upper)

    def states(self) -> np.ndarray:
        states = np.zeros((len(self.grid.states), len(self.observer.hidden)))
        states[:, [self.observer.hidden.index(x) for x in self.grid.species]] = self.grid.states
        return states

    def start(self, counts: dict[str, np.ndarray], factors: list[Factor]) -> np.ndarray:
        grid = self.grid.species, np.array(self.grid.states, float)
        weights, means, covariances = starting_moments(counts, factors, self.closed, *grid)
        raw = covariances + means[..., None] * means[..., None, :]
        parts = [np.ones((*weights.shape, 1)), means, raw[..., *np.triu_indices(len(self.closed))]]
        return (weights[..., None] * np.concatenate(parts, axis=2)).reshape(len(weights), -1)

    def average(self, belief: Belief, value: Evaluator, expr: Expr) -> Traced:
        states = (
            dict(zip(self.grid.species, map(float, x), strict=True)) for x in self.grid.states
        )
        values = (value(substitute(expr, known), {}) for known in states)
        return _sum(part[0] * x for part, x in zip(self.parts(belief), values, strict=True))

    def at(self, belief: Belief, value: Evaluator) -> "_Equations":
        return _Equations(self, self.parts(belief), value)

    def reset(self, belief: Belief, resets: Resets) -> Belief:
        """A count that is set past the end of the grid stays on its edge."""
        maps, grid = [resets.get(name, (1.0, 0.0)) for name in self.closed], self.grid
        axes = [i for i, name in enumerate(grid.species) if name in resets]
        tops = [max(state[i] for state in grid.states) for i in axes]
        total: list[_Part] = [[0.0] * self.width for _ in grid.states]
        for number, (state, part) in enumerate(zip(grid.states, self.parts(belief), strict=True)):
            raw = Moments.unflatten(len(maps), part[1:])
            mean = (x * kept for x, (kept, _) in zip(raw.mean, maps, strict=True))
            upper = (x * maps[i][0] * maps[j][0] for (i, j), x in raw.upper.items())
            part = _shifted([part[0], *mean, *upper], [added for _, added in maps])
            counts = [
                lanes.minimum(
                    resets[grid.species[i]][0] * state[i] + resets[grid.species[i]][1], top
                )
                for i, top in zip(axes, tops, strict=True)
            ]
            for reached in product(*(range(top + 1) for top in tops)):
                goal = dict(zip(axes, reached, strict=True))
                target = grid.following(
                    number, tuple(goal.get(i, n) - n for i, n in enumerate(state))
                )
                goes = lanes.all_of(x == float(n) for x, n in zip(counts, reached, strict=True))
                total[target] = _added(total[target], [lanes.where(goes, x, 0.0) for x in part])
        return [x for part in total for x in part]

    def _raw(self, belief: Belief, weights: Sequence[float]) -> tuple[Traced, Traced]:
        """The first two raw moments of a weighted sum of the hidden counts."""
        weight = dict(zip(self.observer.hidden, weights, strict=True))
        rest = [weight[name] for name in self.closed]
        firsts, seconds = [], []
        for state, part in zip(self.grid.states, self.parts(belief), strict=True):
            own = sum(weight[name] * n for name, n in zip(self.grid.species, state, strict=True))
            first, second = plain.combination(part[1:], rest)
            firsts.append(part[0] * own + first)
            seconds.append(part[0] * own**2 + first * (2 * own) + second)
        return _sum(firsts), _sum(seconds)

    def spread(self, belief: Belief, weights: Sequence[float]) -> tuple[Traced, Traced]:
        first, second = self._raw(belief, weights)
        return first, second - first * first

    def deviations(
        self, belief: Belief, error: Belief
    ) -> tuple[list[tuple[Traced, Traced]], Traced]:
        deviations, wrong = [], [part[0] for part in self.parts(error)]
        hidden = self.observer.hidden
        for name, unit in zip(hidden, np.eye(len(hidden)).tolist(), strict=True):
            (mean, variance), (first, second) = self.spread(belief, unit), self._raw(error, unit)
            if name in self.closed:
                deviation = lanes.absolute(first) + lanes.absolute(second - 2.0 * mean * first)
                deviations.append((deviation, plain.least_size(mean, variance)))
            else:
                deviations.append((lanes.absolute(first) * (1 / _LENIENCE), mean))
        return deviations, _sum(map(lanes.absolute, wrong)) * (1 / _LENIENCE)

    def edge(self, belief: Belief) -> Traced:
        parts = zip(self.grid.states, self.observers, self.parts(belief), strict=True)
        return _sum(
            part[0]
            for state, observer, part in parts
            if any(
                self.grid.cuts_off(state, self.moves[k][0])
                for k, law in observer.laws
                if law != 0.0 or dict(self.observer.laws)[k] == 0.0
            )
        )

    def is_sound(self, belief: Belief, value: Evaluator) -> Mask:
        return not self.closed and _sum(belief) > 0.5

    def repair(self, belief: Belief, value: Evaluator, full: bool) -> tuple[Belief, Mask]:
        mended, notable = [], list[Mask]()
        states = zip(self.parts(belief), self.observers, self.evaluators(value), strict=True)
        for part, observer, evaluator in states:
            if full and self.closed:
                moments = self.conditional(part)
                moments, moved = plain.repair(self.net, observer, moments, evaluator, full)
                notable.append(moved & (part[0] > 0.05))
                mean = [part[0] * x for x in moments.mean]
                upper = (
                    part[0] * x + mean[i] * moments.mean[j] for (i, j), x in moments.upper.items()
                )
                part = [part[0], *mean, *upper]
            mended += [
                lanes.where(part[0] < (self.unseen if self.closed else self.nothing), 0.0, x)
                for x in part
            ]
        return mended, lanes.any_of(notable)


class _Equations:
    """A mixture's equations at one belief."""

    def __init__(self, family: Mixture, parts: list[_Part], value: Evaluator) -> None:
        self.family, self.parts, self.closures = family, parts, list[Closure]()
        laws = dict(family.observer.laws)
        for part, observer, evaluator in zip(
            parts, family.observers, family.evaluators(value), strict=True
        ):
            moments = family.conditional(part)
            closure = Closure(family.net, observer, moments, evaluator, family.gamma)
            for k, rate in closure.rates.items():
                # The grid may hold states that no path reaches, and a law may be infinite there.
                curved = degree(laws[k], set(family.grid.species)) == np.inf
                expected = (
                    finite_part(rate.expected) if curved else lanes.maximum(rate.expected, 0.0)
                )
                closure.rates[k] = replace(rate, expected=expected)
            self.closures.append(closure)
        self.seen = [k for channel in family.observer.channels for k in channel]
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
        return _sum(part[0] * self._rate(n, channel) for n, part in enumerate(self.parts))

    def _flux(self, number: int, rates: list[Rate]) -> _Part:
        """The weight and raw moments that leave a state through some reactions, per unit time."""
        part, closure = self.parts[number], self.closures[number]
        expected, informed = lanes.total(x.expected for x in rates), closure.informed(rates)
        change = _raw_change(closure.moments.mean, informed)
        return [expected * x + part[0] * extra for x, extra in zip(part, change, strict=True)]

    def _arrivals(self, number: int, rates: dict[_Move, list[Rate]], total: list[_Part]) -> None:
        """Add what leaves a state through some moves to where it goes."""
        grid = self.family.grid
        for (step, shift), group in rates.items():
            target = grid.following(number, step)
            total[target] = _added(total[target], _shifted(self._flux(number, group), shift))

    def drift(self) -> Belief:
        family = self.family
        local = [k for k in family.observer.unseen if k not in self.changing]
        renewal = _sum(map(self.marginal_propensity, family.observer.channels))
        total = [[renewal * x for x in part] for part in self.parts]
        for number, (part, closure) in enumerate(zip(self.parts, self.closures, strict=True)):
            moved = closure.moved([(closure.rates[k], [*family.moves[k][1]]) for k in local])
            own = [part[0] * x for x in _raw_change(closure.moments.mean, moved)]
            lost = self._flux(number, [closure.rates[k] for k in self.seen + self.changing])
            total[number] = [x + a - b for x, a, b in zip(total[number], own, lost, strict=True)]
            groups: dict[_Move, list[Rate]] = {}
            for k in self.changing:
                groups.setdefault(family.moves[k], []).append(closure.rates[k])
            self._arrivals(number, groups, total)
        for number, (kept, target) in self.fleeting.items():
            total[target] = _added(total[target], [x * (1.0 - kept) for x in total[number]])
            total[number] = [x * kept for x in total[number]]
        return [x for part in total for x in part]

    def jump(self, fired: Callable[[Channel], Mask]) -> Belief:
        family, size = self.family, len(self.family.closed)
        observer, still = family.observer, ((0,) * len(family.grid.species), (0,) * size)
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
        total: list[_Part] = [[0.0] * family.width for _ in self.parts]
        for number, closure in enumerate(self.closures):
            groups = {still: [replace(certain, expected=idle)]}
            for channel in acting:
                for k in channel[:1] if channel in mute else channel:
                    rate = closure.only(
                        fired(channel), certain if channel in mute else closure.rates[k]
                    )
                    groups.setdefault(family.moves[k], []).append(rate)
            self._arrivals(number, groups, total)
        inverse = lanes.divide(1.0, _sum(part[0] for part in total))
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
        return self._fastest(moves=1.0, inner=0.5) * (
            _CAREFUL if self.family.far_out else 1 / _REACH
        )


def _sum(terms: Iterable[Traced]) -> Traced:
    """The sum in pairs, so that few additions wait on each other."""
    rest = [x for x in terms if not is_zero(x)] or [0.0]
    while len(rest) > 1:
        rest = [lanes.total(rest[i : i + 2]) for i in range(0, len(rest), 2)]
    return rest[0]


def _added(first: _Part, second: _Part) -> _Part:
    return [x + y for x, y in zip(first, second, strict=True)]


def _raw_change(mean: list[Traced], change: Moments) -> _Part:
    """What a change of the mean and covariance does to a part of weight 1."""
    step = change.mean
    upper = (x + (mean[i] * step[j] + step[i] * mean[j]) for (i, j), x in change.upper.items())
    return [0.0, *step, *upper]


def _shifted(part: _Part, shift: Sequence[Traced]) -> _Part:
    """A part with all its counts moved."""
    weight, raw = part[0], Moments.unflatten(len(shift), part[1:])
    mean = [x + weight * n for x, n in zip(raw.mean, shift, strict=True)]
    upper = (x + raw.mean[i] * shift[j] + mean[j] * shift[i] for (i, j), x in raw.upper.items())
    return [weight, *mean, *upper]
