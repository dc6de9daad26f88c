"""Lowering a network's inputs to species and reactions that every filter already takes.

A signal becomes a species of its own name, which counts its units that are on. A continuous
variable becomes a species that drifts. A reaction that is observed gains a product of its own name,
which counts its firings.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from ..model.expression import Expr, evaluate, names, substitute
from ..model.network import Network, Reaction, Side
from ..model.origins import start_formulas
from ..model.signals import Units, units_of
from .reaction_system import ReactionSystem

#: The fewest units of a continuous signal. `theory.lattices` may choose more (empirical).
FEWEST_UNITS = 64.0


def _without(reaction: Reaction, dropped: Collection[str]) -> Reaction:
    """A reaction that names some species on neither side."""

    def others(side: Side) -> Side:
        return tuple((name, n) for name, n in side if name not in dropped)

    return replace(
        reaction, reactants=others(reaction.reactants), products=others(reaction.products)
    )


def unit_of(name: str) -> str:
    """The value that holds a continuous variable's unit. It is 1 until `theory.scaling` sets it."""
    return name + "@unit"


def amounts_of(continuous: Iterable[str]) -> dict[str, Expr]:
    """Each continuous variable, where its own name stands for so many of its unit."""
    return {name: ("mul", unit_of(name), name) for name in continuous}


def _with_drifts(net: Network) -> ReactionSystem:
    """The system of a network, with a reaction in place of each continuous variable's rule."""
    rates = dict(net.drives)
    reactions = [_without(x, net.continuous) for x in net.reactions]
    for name in net.continuous:
        law = ("div", rates.pop(name), unit_of(name))
        reactions.append(Reaction((), ((name, 1),), law, where=f"the rate rule of {name}"))
    system = replace(
        ReactionSystem.of(net),
        species=tuple(dict.fromkeys([*net.species, *net.continuous])),
        boundary=tuple(name for name in net.boundary if name not in net.continuous),
        reactions=tuple(reactions),
        values=(*net.values, *((unit_of(name), 1.0) for name in net.continuous)),
        drives=tuple(rates.items()),
        drifting=net.continuous,
    )
    amounts = amounts_of(net.continuous)
    return system.rewritten(lambda expr: substitute(expr, amounts))


def with_signals(net: Network) -> ReactionSystem:
    """The system of a network, in which each signal starts from its stationary distribution."""
    system = _with_drifts(net) if net.continuous else ReactionSystem.of(net)
    if not system.reactions:  # paths need something to wait for, if only for ever
        system = replace(system, reactions=(Reaction((), (), 0.0),))
    if not net.signals:
        return system
    signals = [Units.of(name, process) for name, process in net.signals.items()]
    levels = {x.name: x.value for x in signals}
    system = system.rewritten(lambda expr: substitute(expr, levels))
    values = {name: substitute(x, levels) for name, x in system.values}
    reactions = [_without(x, levels) for x in system.reactions]
    for each in signals:
        one = ((each.name, 1),)
        where = f"the signal {each.name}"
        off: Expr = ("add", each.count, ("neg", each.name))
        reactions.append(Reaction((), one, ("div", off, each.off_time), where=where))
        reactions.append(Reaction(one, (), ("div", each.name, each.on_time), where=where))
        values[each.name] = ("binomial", each.count, each.share)
        values |= {units_of(each.name): FEWEST_UNITS} if each.continuous else {}
    return replace(
        system,
        species=tuple(dict.fromkeys([*system.species, *levels])),
        boundary=tuple(name for name in system.boundary if name not in levels),
        reactions=tuple(reactions),
        values=tuple(values.items()),
        units=tuple(signals),
    )


def with_typical_signals(net: ReactionSystem) -> ReactionSystem:
    """For a stationary answer: a signal starts near its mean, unless a value is taken from it."""
    read = set().union(*(names(x) for n, x in start_formulas(net).items() if n not in net.moving))
    typical = {
        x.name: ("round", ("mul", x.count, x.share)) for x in net.units if x.name not in read
    }
    return replace(net, values=tuple((dict(net.values) | typical).items())) if typical else net


def with_firings(net: ReactionSystem, observed: Iterable[str]) -> ReactionSystem:
    """The network in which the reactions among some names are counted along each path."""
    wanted = set(observed)
    counted = [x.name for x in net.reactions if x.name in wanted]
    if not counted:
        return net
    reactions = (
        replace(x, products=(*x.products, (x.name, 1))) if x.name in wanted else x
        for x in net.reactions
    )
    return replace(
        net,
        species=(*net.species, *counted),
        reactions=tuple(reactions),
        values=(*net.values, *((name, 0.0) for name in counted)),
    )


def scales_of(net: ReactionSystem, values: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """For each signal, the offset and the step that turn its count of units into its value."""
    return {
        x.name: (
            evaluate(net.written_out(x.offset), values),
            evaluate(net.written_out(x.step), values),
        )
        for x in net.units
    }
