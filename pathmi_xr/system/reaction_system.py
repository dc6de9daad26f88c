"""The network that the package computes with: the user's, as one call has lowered it."""

from dataclasses import dataclass, fields
from functools import cached_property

from ..model.expression import Expr
from ..model.network import Network, Side
from ..model.propensities import with_limit
from ..model.signals import Units


@dataclass(frozen=True, repr=False)
class ReactionSystem(Network):
    """A `Network` with what a call adds to it. Users never see one, and none is ever saved."""

    #: The reactions whose propensities are 0/0 at some zero counts, and take their limits there.
    singular: tuple[int, ...] = ()
    #: The rules that are counted like species, each with its weights.
    totals: tuple[tuple[str, Side], ...] = ()
    #: The random values that paths carry like counts, though no reaction changes them.
    carried: tuple[str, ...] = ()
    #: The directions, beside those of the reactions, in which two paths' starts may differ.
    scattered: tuple[Side, ...] = ()
    #: Whether paths start from the stationary distribution.
    stationary: bool = False
    #: The user's signals. Here each is a species that counts its units.
    units: tuple[Units, ...] = ()
    #: The user's continuous variables. Here each is a species with one reaction of its own, whose
    #: law is its rate of change, of either sign, and has no noise.
    drifting: tuple[str, ...] = ()

    @staticmethod
    def of(net: Network) -> "ReactionSystem":
        """The system of a network to which nothing has been added yet."""
        return ReactionSystem(**{item.name: getattr(net, item.name) for item in fields(net)})

    @cached_property
    def model(self) -> Network:
        """The same reactions and values, without what has been added."""
        return Network(**{item.name: getattr(self, item.name) for item in fields(Network)})

    @cached_property
    def changes(self) -> tuple[dict[str, int], ...]:
        """For each reaction, the net change of each species and total that it changes."""
        return tuple(map(self.with_totals, self.model.changes))

    def with_totals(self, change: dict[str, int]) -> dict[str, int]:
        """A change of species, with what it does to the `totals`."""
        sums = {name: sum(w * change.get(x, 0) for x, w in side) for name, side in self.totals}
        return change | {name: n for name, n in sums.items() if n}

    @cached_property
    def moving(self) -> tuple[str, ...]:
        """The species that reactions change."""
        return self.model.moving

    @cached_property
    def continuous(self) -> tuple[str, ...]:
        """The continuous variables, whether they have been lowered or not."""
        return (*self.model.continuous, *self.drifting)

    @cached_property
    def drifts(self) -> frozenset[int]:
        """The reactions that stand for the rate rules of the `drifting` species."""
        return frozenset(k for k, x in enumerate(self.changes) if x.keys() & set(self.drifting))

    @cached_property
    def dynamic(self) -> tuple[str, ...]:
        """What a path holds: the species that reactions change, the `carried` and the `totals`."""
        return (*self.moving, *self.carried, *dict(self.totals))

    @cached_property
    def propensities(self) -> tuple[Expr, ...]:
        """Each propensity in terms of species, parameters and the time, with any limit."""
        laws = list(self.model.propensities)
        for k in self.singular:
            laws[k] = with_limit(laws[k], set(self.moving), self.changes[k])
        return tuple(laws)

    @cached_property
    def liberties(self) -> tuple[Side, ...]:
        """The directions in which counts differ for other causes than reactions."""
        return (*self.scattered, *(((name, 1),) for name in self.dynamic if name in self.assigned))

    @cached_property
    def unconserved(self) -> frozenset[str]:
        """The species that those `liberties` move."""
        return frozenset(name for side in self.liberties for name, _ in side)
