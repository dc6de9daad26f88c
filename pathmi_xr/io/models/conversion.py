"""Turning a deterministic model into a stochastic one, only as asked and always reported."""

import math
import warnings
from collections.abc import Container
from dataclasses import dataclass, replace
from numbers import Real

from ...errors import ConversionWarning, ModelError, shorten
from ...model.expression import Expr
from ...model.network import Network, Reaction
from ...model.printing import format_formula
from ...model.propensities import (
    cancelled,
    opposing_terms,
    vanishes_below,
    vanishes_without,
    with_falling_factorials,
)


@dataclass(frozen=True)
class Conversion:
    """The options of `network` and `read_network`."""

    counts_per_unit: float | None
    falling_factorials: bool
    split_reversible: bool | None
    repair_laws: bool

    def __post_init__(self) -> None:
        scale = self.counts_per_unit
        if scale is not None and not (isinstance(scale, Real) and 0 < scale < math.inf):
            raise ModelError(f"counts_per_unit must be a positive number, not {scale!r}.")


def report(heading: str, items: list[str]) -> None:
    """Tell the user what was changed."""
    if items:
        warnings.warn(f"{heading}: {'; '.join(items)}.", ConversionWarning, stacklevel=2)


def unused_name(name: str, taken: Container[str]) -> str:
    """The name, with underscores added until it is free."""
    while name in taken:
        name += "_"
    return name


def in_two(reaction: Reaction, laws: tuple[Expr, Expr], taken: set[str]) -> list[Reaction]:
    """A reaction and its reverse, with these laws. The reverse's name is added to the `taken`."""
    taken.add(name := reaction.name and unused_name(f"{reaction.name}_back", taken))
    reverse = Reaction(reaction.products, reaction.reactants, laws[1], name, reaction.where)
    return [replace(reaction, propensity=laws[0]), reverse]


def quoted(*reactions: Reaction) -> str:
    """Some reactions, as a report shows them."""
    return " and ".join(f"'{replace(x, propensity=cancelled(x.propensity))}'" for x in reactions)


def split_reactions(net: Network, reversible: Container[str] | None = None) -> Network:
    """Split each reversible reaction whose law is a forward term minus a backward term."""
    taken = {*dict(net.values + net.rules), *(reaction.name for reaction in net.reactions)}
    reactions = []
    notes = []
    for reaction, law, change in zip(net.reactions, net.propensities, net.changes, strict=True):
        terms = opposing_terms(law) if reversible is None or reaction.name in reversible else None
        if not terms or not all(vanishes_without(terms[n > 0], s) for s, n in change.items()):
            reactions.append(reaction)
            continue
        reactions += in_two(reaction, terms, taken)
        notes.append(quoted(*reactions[-2:]))
    report("Reversible reactions were split in two", notes)
    return replace(net, reactions=tuple(reactions))


def convert_powers(net: Network, allowed: bool) -> Network:
    """Turn laws such as k*X^2 for 2 X -> Y into falling factorials, or else refuse them."""
    reactions = []
    notes = []
    for reaction, law in zip(net.reactions, net.propensities, strict=True):
        taken = {
            name: count
            for name, count in reaction.reactants
            if name not in net.boundary and not vanishes_below(law, name, count)
        }
        converted = with_falling_factorials(law, taken)
        if converted == law:
            reactions.append(reaction)
            continue
        if not allowed:
            fix = shorten(format_formula(converted), 200).replace(" - ", "-")
            raise ModelError(
                f"{reaction.where}: '{shorten(str(reaction), 120)}' has a deterministic law, which "
                f"lets a molecule react with itself. Write {fix}, or pass falling_factorials=True."
            )
        reactions.append(replace(reaction, propensity=converted))
        notes.append(f"'{reactions[-1]}'")
    report("Powers became falling factorials", notes)
    return replace(net, reactions=tuple(reactions))
