"""Conditional moments: a weight, mean and covariance for each state of the species on a grid.

The method is that of Hasenauer, Wolf, Kazeroonian and Theis (J. Math. Biol. 69:687, 2014), with
observations added. A state's part of the belief is p, p E[x] and p E[x x'], not the mean and
covariance themselves: then a change of state only moves numbers from one part to another, and
nothing is singular where a weight is zero.

The grid ends somewhere. A reaction that would leave it stays in its state instead, and the weight
on such an `edge` tells when the grid is too small.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...._jit import lanes
from ...._jit.tape import Mask, Traced
from ....model.expression import Expr, substitute
from ....simulation.request import Factor
from ....system.conservation import upper_bounds
from ...prior import starting_moments
from .. import plain
from ..closure import Moments
from ..family import Belief, Evaluator, Resets
from .equations import MixtureEquations
from .partition import Partition
from .parts import Part, added, is_possible, pairwise_sum, shifted

#: Weights obey linear equations, and can have this much more error than a closure's moments
#: (empirical).
_LENIENCE = 4.0
#: A repair counts only in a state with more probability than this (empirical).
_NOTABLE_WEIGHT = 0.05


@dataclass(frozen=True)
class Mixture(Partition):
    """A `Family` with a part for each state of a grid."""

    def states(self) -> np.ndarray:
        states = np.zeros((len(self.grid.states), len(self.observer.hidden)))
        states[:, [self.observer.hidden.index(x) for x in self.grid.species]] = self.grid.states
        return states

    def start(self, counts: dict[str, np.ndarray], factors: list[Factor]) -> np.ndarray:
        states = np.array(self.grid.states, float)
        weights, means, covariances = starting_moments(
            counts, factors, self.closed, self.grid.species, states
        )
        raw = covariances + means[..., None] * means[..., None, :]
        parts = [np.ones((*weights.shape, 1)), means, raw[..., *np.triu_indices(len(self.closed))]]
        return (weights[..., None] * np.concatenate(parts, axis=2)).reshape(len(weights), -1)

    def average(self, belief: Belief, value: Evaluator, expr: Expr) -> Traced:
        states = (
            dict(zip(self.grid.species, map(float, x), strict=True)) for x in self.grid.states
        )
        values = (value(substitute(expr, known), {}) for known in states)
        return pairwise_sum(part[0] * x for part, x in zip(self.parts(belief), values, strict=True))

    def at(self, belief: Belief, value: Evaluator) -> MixtureEquations:
        return MixtureEquations(self, self.parts(belief), value)

    def reset(self, belief: Belief, resets: Resets) -> Belief:
        """A count that is set past the end of the grid stays on its edge."""
        maps = [resets.get(name, (1.0, 0.0)) for name in self.closed]
        grid = self.grid
        axes = [i for i, name in enumerate(grid.species) if name in resets]
        max_counts = [max(state[i] for state in grid.states) for i in axes]
        total: list[Part] = [[0.0] * self.width for _ in grid.states]
        for number, (state, part) in enumerate(zip(grid.states, self.parts(belief), strict=True)):
            raw = Moments.unflatten(len(maps), part[1:])
            mean = (x * kept for x, (kept, _) in zip(raw.mean, maps, strict=True))
            upper = (x * maps[i][0] * maps[j][0] for (i, j), x in raw.upper.items())
            part = shifted([part[0], *mean, *upper], [more for _, more in maps])
            counts = [
                lanes.minimum(
                    resets[grid.species[i]][0] * state[i] + resets[grid.species[i]][1], max_count
                )
                for i, max_count in zip(axes, max_counts, strict=True)
            ]
            for reached in product(*(range(max_count + 1) for max_count in max_counts)):
                goal = dict(zip(axes, reached, strict=True))
                target = grid.following(
                    number, tuple(goal.get(i, n) - n for i, n in enumerate(state))
                )
                goes = lanes.all_of(x == float(n) for x, n in zip(counts, reached, strict=True))
                total[target] = added(total[target], [lanes.where(goes, x, 0.0) for x in part])
        return [x for part in total for x in part]

    def _raw(self, belief: Belief, weights: Sequence[float]) -> tuple[Traced, Traced]:
        """The first two raw moments of a weighted sum of the hidden counts."""
        weight = dict(zip(self.observer.hidden, weights, strict=True))
        rest = [weight[name] for name in self.closed]
        firsts = []
        seconds = []
        for state, part in zip(self.grid.states, self.parts(belief), strict=True):
            on_grid = sum(
                weight[name] * n for name, n in zip(self.grid.species, state, strict=True)
            )
            first, second = plain.combination(part[1:], rest)
            firsts.append(part[0] * on_grid + first)
            seconds.append(part[0] * on_grid**2 + first * (2 * on_grid) + second)
        return pairwise_sum(firsts), pairwise_sum(seconds)

    def spread(self, belief: Belief, weights: Sequence[float]) -> tuple[Traced, Traced]:
        first, second = self._raw(belief, weights)
        return first, second - first * first

    def deviations(
        self, belief: Belief, error: Belief
    ) -> tuple[list[tuple[Traced, Traced]], Traced]:
        deviations = []
        wrong = [part[0] for part in self.parts(error)]
        hidden = self.observer.hidden
        for name, unit in zip(hidden, np.eye(len(hidden)).tolist(), strict=True):
            mean, variance = self.spread(belief, unit)
            first, second = self._raw(error, unit)
            if name in self.closed:
                deviation = lanes.absolute(first) + lanes.absolute(second - 2.0 * mean * first)
                deviations.append((deviation, plain.least_size(mean, variance)))
            else:
                deviations.append((lanes.absolute(first) * (1 / _LENIENCE), mean))
        return deviations, pairwise_sum(map(lanes.absolute, wrong)) * (1 / _LENIENCE)

    def edge(self, belief: Belief) -> Traced:
        parts = zip(self.grid.states, self.observers, self.parts(belief), strict=True)
        laws = dict(self.observer.laws)
        on_edge = []
        for state, observer, part in parts:
            possible = (k for k, law in observer.laws if law != 0.0 or laws[k] == 0.0)
            if any(self.grid.cuts_off(state, self.moves[k][0]) for k in possible):
                on_edge.append(part[0])
        return pairwise_sum(on_edge)

    def is_sound(self, belief: Belief, value: Evaluator) -> Mask:
        """Where counts have bounds, or the faintest weights matter, a repair is always worth it."""
        tied = {x for item in self.observer.dependents for x, _ in item.weights}
        if self.closed and (self.far_out or tied.union(upper_bounds(self.net)) & {*self.closed}):
            return False
        parts = self.parts(belief)
        possible = lanes.all_of(is_possible(part, len(self.closed)) for part in parts)
        return possible & (pairwise_sum(part[0] for part in parts) > 0.5)

    def repair(self, belief: Belief, value: Evaluator, full: bool) -> tuple[Belief, Mask]:
        mended = []
        notable = list[Mask]()
        states = zip(self.parts(belief), self.observers, self.evaluators(value), strict=True)
        for part, observer, evaluator in states:
            if full and self.closed:
                moments = self.conditional(part)
                moments, moved = plain.repair(self.net, observer, moments, evaluator, full)
                notable.append(moved & (part[0] > _NOTABLE_WEIGHT))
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
