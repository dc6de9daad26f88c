"""The mean field: macroscopic rates and their Jacobian, at many points of a sweep at once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from ..model.expression import Expr, degree, derivative, product, substitute, total
from ..model.propensities import has_kink, macroscopic, vanishes_without
from ..model.scalar_code import as_function
from ..model.shared_parts import Formulas
from ..model.values import Values, length_of
from ..system.conservation import dependents
from ..system.reaction_system import ReactionSystem
from .ode import Now, System

#: Slopes are taken at no less than this count, since sqrt(X) has none at zero (empirical).
TINY = 1e-30
#: The relative error in a count that may explain a negative rate (empirical).
_COUNT_ERROR = 1e-6
#: The slopes either side of a kink are taken this share of a count away (empirical).
_BESIDE = 1e-9


@lru_cache(maxsize=4096)
def _slope(law: Expr, name: str) -> Expr:
    """The derivative. At a kink, whose parts may each take another side, the mean of both."""
    slope = derivative(law, name)
    if not has_kink(law, {name}):
        return slope
    sides = (substitute(slope, {name: ("mul", name, 1 + x)}) for x in (-_BESIDE, _BESIDE))
    return product(0.5, total(*sides))


@dataclass(frozen=True)
class Kinetics:
    """Some species of a network, and the reactions whose rates are wanted.

    States are arrays of points by species. `conserved` holds one law per species that the others
    determine, in that species' row; its other rows are zero. A species that is `signed` is a
    continuous variable, and the reaction that `drifts` is its rate of change, which has no noise.
    """

    species: tuple[str, ...]
    reactions: tuple[int, ...]
    laws: tuple[Expr, ...]
    slopes: tuple[tuple[int, int, Expr], ...]
    changes: np.ndarray
    conserved: np.ndarray
    values: Values
    start: np.ndarray
    signed: np.ndarray
    drifts: np.ndarray
    #: The `laws` and the `slopes` again, to be evaluated together.
    all_laws: Formulas
    all_slopes: Formulas

    @staticmethod
    def of(
        net: ReactionSystem,
        values: Values,
        species: Iterable[str] = (),
        reactions: Iterable[int] = (),
    ) -> "Kinetics":
        """The smallest self-contained part of a network that holds these species and reactions."""
        kept = set(species)
        firing = set(reactions)
        while True:
            firing |= {k for k, change in enumerate(net.changes) if kept & change.keys()}
            grown = kept.union(*(net.reads[k] for k in firing))
            if grown == kept:
                break
            kept = grown
        names = [name for name in net.dynamic if name in kept]
        order = sorted(firing)
        laws = [macroscopic(net.propensities[k], kept.difference(net.drifting)) for k in order]
        place = {name: i for i, name in enumerate(names)}
        conserved = np.zeros((len(names), len(names)))
        for item in dependents(net, names):
            conserved[place[item.name], place[item.name]] = 1
            for other, weight in item.weights:
                conserved[place[item.name], place[other]] = -weight / item.denominator
        points = length_of(values)
        changes = [[net.changes[k].get(name, 0) for name in names] for k in order]
        slopes = tuple(
            (row, place[name], _slope(laws[row], name))
            for row, k in enumerate(order)
            for name in sorted(net.reads[k])
        )
        return Kinetics(
            species=tuple(names),
            reactions=tuple(order),
            laws=tuple(laws),
            slopes=slopes,
            changes=np.array(changes, float).reshape(len(order), len(names)),
            conserved=conserved,
            values=values,
            start=np.array([values[name] for name in names]).reshape(len(names), points).T,
            signed=np.array([name in net.drifting for name in names], bool),
            drifts=np.array([k in net.drifts for k in order], bool),
            all_laws=Formulas(laws),
            all_slopes=Formulas([slope for *_, slope in slopes]),
        )

    @property
    def linear(self) -> bool:
        """Whether every rate is linear in the counts, so that one fixed point is all there is."""
        return all(degree(law, set(self.species)) <= 1 for law in self.laws)

    def select(self, points: np.ndarray) -> "Kinetics":
        """The same kinetics at some of the points."""
        values = {name: value[points] for name, value in self.values.items()}
        return replace(self, values=values, start=self.start[points])

    def point(self) -> dict[str, float]:
        """The values at the first point."""
        return {name: float(value[0]) for name, value in self.values.items()}

    def when(self, now: Now) -> "Kinetics":
        """The same kinetics at another time."""
        return replace(self, values=self.values | now)

    def system(self) -> System:
        """The equations of the first point."""
        at_point = PointKinetics(self)

        def velocity(now: Now, state: np.ndarray) -> np.ndarray:
            return np.dot(at_point.rates(now, state), self.changes)

        def jacobian(now: Now, state: np.ndarray) -> np.ndarray:
            gradient = at_point.gradient(now, state, 0.0)
            is_inside = self.signed | (state > 0)
            return self.changes.T @ np.where(np.isfinite(gradient) & is_inside, gradient, 0.0)

        return System(
            self.species, self.start[0], velocity, multiplying=self.multiplying(), jacobian=jacobian
        )

    def multiplying(self) -> tuple[int, ...]:
        """The species on a loop of production in which some step gives more than it takes."""
        from scipy.sparse.csgraph import connected_components

        reads = np.zeros(self.changes.shape, bool)
        for k, i, _ in self.slopes:
            reads[k, i] = True
        made = np.maximum(self.changes, 0)
        # A continuous variable cannot be followed in relative terms if it may pass through 0.
        for k, i in np.argwhere(made * self.signed):
            made[k, i] = vanishes_without(self.laws[k], self.species[i])
        loops = connected_components(reads.T @ made, connection="strong")[1]
        growing = {
            loops[i]
            for k, i in np.argwhere(reads)
            if made[k, loops == loops[i]].sum() > max(-self.changes[k, i], 0)
        }
        return tuple(i for i, loop in enumerate(loops) if loop in growing)

    def floored(self, state: np.ndarray, least: float = 0.0) -> np.ndarray:
        """A state in which each count is at `least` so much."""
        return np.where(self.signed, state, np.maximum(state, least))

    def _at(self, state: np.ndarray, least: float) -> Values:
        return self.values | dict(zip(self.species, self.floored(state, least).T, strict=True))

    def noises(self, rates: np.ndarray) -> np.ndarray:
        """The variance of each reaction's firings in unit time, from the `rates`."""
        return np.where(self.drifts, 0.0, np.maximum(rates, 0))

    def rates(self, state: np.ndarray) -> np.ndarray:
        """Points by reactions."""
        values = self._at(state, 0.0)
        rates = np.empty((len(state), len(self.laws)))
        for k, rate in enumerate(self.all_laws.at(values)):
            rates[:, k] = rate
        return rates

    def gradient(self, state: np.ndarray) -> np.ndarray:
        """Points by reactions by species."""
        values = self._at(state, TINY)
        gradient = np.zeros((len(state), len(self.laws), len(self.species)))
        for (k, i, _), slope in zip(self.slopes, self.all_slopes.at(values), strict=True):
            gradient[:, k, i] = slope
        return gradient

    def has_negative_rate(self, state: np.ndarray) -> np.ndarray:
        """Per point, whether a rate is below 0 by more than an error in the counts explains."""
        rates = np.where(self.drifts, 0.0, self.rates(state))
        if not (rates < 0).any():
            return np.zeros(len(state), bool)
        slack = _COUNT_ERROR * np.einsum("pks,ps->pk", abs(self.gradient(state)), 1 + abs(state))
        return (rates < -slack).any(axis=1)

    def velocity(self, state: np.ndarray) -> np.ndarray:
        """The rate of change of the counts."""
        return self.rates(state) @ self.changes

    def jacobian(self, state: np.ndarray) -> np.ndarray:
        """The velocity's derivative by the counts."""
        return self.changes.T @ self.gradient(state)

    def reduced(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """In the counts that conservation leaves free: the Jacobian, and the `changes`.

        The third array says how all counts move with those.
        """
        free = np.diagonal(self.conserved) == 0
        directions = np.where(free[:, None], np.eye(len(free)), -self.conserved)[:, free]
        return (self.jacobian(state) @ directions)[:, free], self.changes[:, free], directions


class PointKinetics:
    """The rates and their gradient at the first point alone, which a solver asks for very often."""

    def __init__(self, kinetics: Kinetics) -> None:
        slopes = kinetics.slopes
        point = kinetics.point()
        self.shape = kinetics.changes.shape
        self.floored = kinetics.floored
        self.places = tuple(np.array([x[:2] for x in slopes], int).reshape(-1, 2).T)

        @cache
        def function(changing: tuple[str, ...], of_slopes: bool) -> Callable[..., list[float]]:
            formulas = [x for *_, x in slopes] if of_slopes else kinetics.laws
            return as_function(formulas, kinetics.species + changing, point)

        self.function = function

    def rates(self, now: Now, state: np.ndarray) -> np.ndarray:
        values = [*self.floored(state).tolist(), *now.values()]
        return np.array(self.function(tuple(now), False)(values), float)

    def gradient(self, now: Now, state: np.ndarray, least: float) -> np.ndarray:
        """Reactions by species, at counts of at `least` so much."""
        values = [*self.floored(state, least).tolist(), *now.values()]
        gradient = np.zeros(self.shape)
        gradient[self.places] = self.function(tuple(now), True)(values)
        return gradient


def solve(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve a stack of linear systems; a singular one gets its least-squares solution."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        matrices = np.nan_to_num(matrices, posinf=0, neginf=0)
        singular = np.linalg.slogdet(matrices).sign == 0
        result = np.empty(right.shape, right.dtype)
        result[singular] = np.linalg.pinv(matrices[singular]) @ right[singular]
        result[~singular] = np.linalg.solve(matrices[~singular], right[~singular])
        return result
