"""What can happen at all: the ranges that values stay within, and the reactions that can fire.

This is reachability by interval arithmetic. It may take an impossible reaction for a possible one,
but never the reverse. So what it rules out is proven, and only that may count as an exact zero.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from ..model.distributions import is_distribution
from ..model.expression import TIME, Expr, names
from ..model.intervals import Span, enclose
from ..model.limits import MAX_COUNT
from ..model.origins import random_names, start_formulas
from .reaction_system import ReactionSystem
from .time.timing import timing_of

#: By name, a number or a `Span`. Either may hold arrays.
Ranges: TypeAlias = dict[str, Any]
ANY_COUNT = Span(0.0, MAX_COUNT)
ANY_VALUE = Span(-np.inf, np.inf)


#: What stands for a part of a law that is constant and not 0.
_CONSTANT = 1.0


def _support(distribution: tuple[Any, ...], ranges: Ranges) -> Span:
    arguments = [enclose(x, ranges) for x in distribution[1:]]
    match distribution[0]:
        case "choice" | "uniform":
            lows, highs = (np.broadcast_arrays(*ends) for ends in zip(*arguments, strict=True))
            return Span(np.min(lows, axis=0), np.max(highs, axis=0))
        case "binomial":
            return Span(0.0, arguments[0].high * (arguments[1].high > 0))
        case "poisson":
            return Span(0.0, MAX_COUNT * (arguments[0].high > 0))
    return Span(1e-100, 1e100)


def ranges_at_start(net: ReactionSystem, point: Mapping[str, Any]) -> Ranges:
    """A point's values at time 0, with the range of each one that is drawn or that drifts."""
    ranges = dict(point)
    formulas = start_formulas(net)
    with np.errstate(all="ignore"):
        for name in random_names(net):
            distribution = formulas[name]
            ranges[name] = (
                _support(distribution, ranges)
                if is_distribution(distribution)
                else enclose(distribution, ranges)
            )
    return ranges | dict.fromkeys(net.drifting, ANY_VALUE)


def at_any_time(net: ReactionSystem, ranges: Ranges) -> Ranges:
    """The same ranges, widened by whatever a schedule or an event might do."""
    timing = timing_of(net)
    changed = dict.fromkeys(timing.held, ANY_VALUE) | dict.fromkeys(timing.resets, ANY_COUNT)
    return ranges | changed | {TIME: Span(0.0, np.inf)}


def any_state(net: ReactionSystem, species: Collection[str]) -> Ranges:
    """All the values that some species can have."""
    return {name: ANY_VALUE if name in net.drifting else ANY_COUNT for name in species}


def in_any_state(net: ReactionSystem, point: Mapping[str, Any]) -> Ranges:
    """The ranges of a point's values at any time, and whatever the counts are."""
    return at_any_time(net, ranges_at_start(net, point)) | any_state(net, net.moving)


@lru_cache(maxsize=256)
def may_be_negative(net: ReactionSystem, point: tuple[tuple[str, float], ...]) -> bool:
    """False if it is proven that no propensity is below 0, whatever the counts are."""
    others = {*net.dynamic}.difference(net.moving).union(net.expanded_rules)
    ranges = in_any_state(net, dict(point)) | dict.fromkeys(others, ANY_VALUE)
    with np.errstate(all="ignore"):
        return not all(np.all(enclose(law, ranges).low >= 0) for law in net.propensities)


def may_fire(law: Expr, ranges: Ranges) -> np.ndarray:
    """False where a propensity is proven to be 0. A negative one is a fault that has to show."""
    with np.errstate(all="ignore"):
        low, high = enclose(law, ranges)
    return np.not_equal(low, 0.0) | np.not_equal(high, 0.0)


def widen(ranges: Ranges, change: Mapping[str, int], where: Any = True) -> None:
    """Allow for any number of such changes."""
    for name, step in change.items():
        low, high = enclose(name, ranges)
        low = np.where(where & (step < 0), 0.0, low)
        high = np.where(where & (step > 0), MAX_COUNT, high)
        ranges[name] = Span(low, high)


def reach(net: ReactionSystem, start: Ranges) -> tuple[list[np.ndarray], Ranges]:
    """Whether each reaction may ever fire from some ranges, and the ranges that paths stay in."""
    ranges = dict(start)
    possible = [np.array(False)] * len(net.reactions)
    readers: dict[str, list[int]] = {name: [] for name in net.dynamic}
    for k, read in enumerate(net.reads):
        for name in read:
            readers[name].append(k)
    pending = set(range(len(net.reactions)))
    while pending:
        k = pending.pop()
        fresh = may_fire(net.propensities[k], ranges) & ~possible[k]
        if fresh.any():
            possible[k] = possible[k] | fresh
            widen(ranges, net.changes[k], fresh)
            pending.update(j for x in net.changes[k] for j in readers[x] if not possible[j].all())
    return possible, ranges


def frozen_species(
    net: ReactionSystem, point: Mapping[str, float], states: np.ndarray
) -> np.ndarray:
    """States by species: whether a count is proven never to change again."""
    possible = reach(net, {**point, **dict(zip(net.dynamic, states.T, strict=True))})[0]
    frozen = np.ones(states.shape, bool)
    for fires, change in zip(possible, net.changes, strict=True):
        for name in change:
            frozen[:, net.dynamic.index(name)] &= ~fires
    return frozen


def _pruned(expr: Expr, ranges: Ranges, species: Collection[str]) -> Expr:
    """A formula less the parts that have only one value within the ranges."""
    low, high = enclose(expr, ranges)
    if low == high and (low == 0 or not names(expr).isdisjoint(species)):
        return 0.0 if low == 0 else _CONSTANT
    if not isinstance(expr, tuple) or expr[0] == "limit":
        return expr
    operands = [_pruned(x, ranges, species) for x in expr[1:]]
    if expr[0] == "piecewise":
        for i in range(1, len(operands), 2):
            never, always = enclose(("not", expr[i + 1]), ranges)
            if never:
                operands[i - 1] = 0.0
            elif not always:
                operands[i + 1 :] = [0.0] * len(operands[i + 1 :])
    return (expr[0], *operands)


def live_structure(net: ReactionSystem, ranges: Ranges) -> ReactionSystem:
    """A network less the reactions that cannot fire and the links that are cut, from some ranges.

    Only its structure means anything: which reactions there are, and what their laws read.
    """
    possible, reached = reach(net, ranges)
    with np.errstate(all="ignore"):
        laws = [_pruned(x, reached, net.dynamic) for x in net.propensities]
        seen = [
            x.rewritten(lambda y: _pruned(y, reached, net.dynamic)) for x in net.measured.values()
        ]
    pairs = zip(laws, net.reads, strict=True)
    if all(possible) and all(names(law) >= read for law, read in pairs) and not seen:
        return net
    kept = zip(net.reactions, laws, possible, strict=True)
    reactions = tuple(replace(x, propensity=law) for x, law, fires in kept if fires)
    return replace(net, reactions=reactions, singular=(), measurements=tuple(seen))
