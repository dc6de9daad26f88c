"""How a hybrid belief divides into parts, and what each reaction does to the grid's states."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from ...._jit import lanes
from ....model.expression import Expr, substitute, without_zeros
from ....observation.observers import Observer
from ....system.reaction_system import ReactionSystem
from ..closure import Moments
from ..family import Belief, Evaluator
from .grid import Grid, annihilations, part_length
from .parts import WIDEST, Move, Part

#: Less weight than this is none, which keeps the arithmetic out of slow subnormal numbers
#: (empirical).
_NOTHING = 1e-18
#: A state with less weight than this does not shorten the step, until its error has grown to it. If
#: it has moments it is emptied, since unstable steps would let those run away (empirical).
_UNSEEN = 1e-11
#: For a record in a tail: the least weight, whose square is still a float (derived).
_FAINTEST = 1e-150


@dataclass(frozen=True)
class Partition:
    """An observer's hidden counts, split by the states of a grid."""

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
    def moves(self) -> dict[int, Move]:

        def changes(k: int, species: Iterable[str]) -> tuple[int, ...]:
            return tuple(self.net.changes[k].get(name, 0) for name in species)

        return {
            k: (changes(k, self.grid.species), changes(k, self.closed))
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

    def parts(self, belief: Belief) -> list[Part]:
        return [belief[i : i + self.width] for i in range(0, self.size, self.width)]

    def evaluators(self, value: Evaluator) -> Iterator[Evaluator]:
        """For each state, one that knows its counts."""
        for state in self.grid.states:
            known = dict(zip(self.grid.species, map(float, state), strict=True))
            yield lambda expr, hidden, known=known: value(expr, {**known, **hidden})  # type: ignore[misc]

    def conditional(self, part: Part) -> Moments:
        """The mean and covariance in one state; zero if it has no weight.

        A step may all but cancel a small weight and not its moments, so their ratios are held to
        what counts allow, such as E[x] <= E[x^2]/E[x], and to a spread that is not absurd.
        """
        weight = part[0]
        size = len(self.closed)
        inverse = weight / (weight * weight + self.nothing**2)
        raw = Moments.unflatten(size, [x * inverse for x in part[1:]])
        mean = [
            lanes.maximum(lanes.minimum(lanes.absolute(raw.cov(i, i)) / x + 1.0, x), 0.0)
            for i, x in enumerate(raw.mean)
        ]
        upper = {}
        for (i, j), x in raw.upper.items():
            least = mean[i] * mean[j]
            most = WIDEST * (least + (lanes.minimum(mean[i], mean[j]) if i < j else mean[i]))
            upper[i, j] = lanes.minimum(lanes.maximum(x - least, -least * (i < j)), most)
        return Moments(mean, upper)
