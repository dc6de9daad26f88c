"""The values at time 0 as formulas, and which of them differ from path to path."""

from collections.abc import Iterable
from functools import lru_cache
from graphlib import TopologicalSorter

from .expression import TIME, Expr, names, substitute
from .network import Network


@lru_cache(maxsize=64)
def start_formulas(net: Network) -> dict[str, Expr]:
    """The formula of each value and total at time 0, with rules written out."""
    totals = {name: name for name in net.dynamic if name in net.expanded_rules}
    formulas = dict(net.values) | totals
    return {
        name: substitute(substitute(expr, net.expanded_rules), {TIME: 0.0})
        for name, expr in formulas.items()
    }


@lru_cache(maxsize=64)
def random_names(net: Network) -> tuple[str, ...]:
    """The values that are drawn or computed from a draw, each after those that it reads."""
    if not net.random:
        return ()
    uses = {name: sorted(names(x)) for name, x in start_formulas(net).items()}
    ordered: list[str] = []
    for name in TopologicalSorter(uses).static_order():
        if name in net.random or not set(uses[name]).isdisjoint(ordered):
            ordered.append(name)
    return tuple(ordered)


def with_followers(net: Network, varying: Iterable[str]) -> set[str]:
    """Some names, and all values that are computed from them."""
    followers = set(varying)
    while more := {x for x, y in start_formulas(net).items() if names(y) & followers} - followers:
        followers |= more
    return followers
