"""Sums of species that an observer sees: each is one more species, which reactions change too."""

from collections.abc import Iterable
from dataclasses import replace

from ..checks import first_of
from ..errors import ModelError
from ..model.network import Network, Side
from ..model.origins import random_names
from .lowering import whole_slopes
from .reaction_system import ReactionSystem


def weights_of(net: Network, name: str) -> Side:
    """The weights of a rule that sums species. Raises for any other rule."""
    formula = net.expanded_rules[name]
    weights = whole_slopes(formula, net.species) if name in net.species else None
    if not weights:
        raise ModelError(
            f"{name!r} is defined by a rule that is no sum of species with whole weights. List the "
            f"species that it reads, or write it as in '{name} := A + 2*B'."
        )
    assigned = {*net.assigned, *dict(net.drives), *set(random_names(net)).difference(net.moving)}
    other = first_of(sorted(assigned & weights.keys()))
    if other is not None:
        raise ModelError(
            f"The sum {name!r} holds {other!r}, which an event, a rate rule or a draw sets and no "
            "reaction accounts for. Write that change as a fast reaction, or list the species."
        )
    return tuple((other, n) for other, n in weights.items() if n)


def with_totals(net: ReactionSystem, observed: Iterable[str]) -> ReactionSystem:
    """The network in which the rules among some names are counted along each path."""
    rules = sorted(net.expanded_rules.keys() & set(observed))
    return replace(net, totals=tuple((x, weights_of(net, x)) for x in rules)) if rules else net
