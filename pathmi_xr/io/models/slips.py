"""Warnings about a model that runs as typed, but was probably meant otherwise."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice, pairwise

import numpy as np

from ...errors import ModelError, PathmiWarning, near_miss, shorten, warn_at_call
from ...model.expression import COMPARISONS, TIME, Expr, is_operation, names, walk
from ...model.intervals import Span, enclose
from ...model.network import Network
from ...model.values import point_values
from ...system.ranges import ANY_VALUE, Ranges, in_any_state
from ...system.reaction_system import ReactionSystem
from ...system.time.switching import EndlessError, switches
from .formula import parse_formula, split_commas
from .text import normalize, without_comments

#: What separates formulas: line ends, semicolons, colons, signs of definition and event keywords.
_BETWEEN = re.compile(r"[\n;:~]|(?<![<>=!])=(?!=)|\b(?:at|after)\b")
#: Two meanings are compared up to this time (empirical).
_FOREVER = 1e15
#: They are compared over so many steps in it (empirical).
_MOST_STEPS = 200
#: The budget for finding those, which takes a few tenths of a second (empirical).
_BUDGET = 2_000_000


def warn_of_rate_constants(net: Network) -> None:
    """A reactant that is not used up and not read: a rate constant stands for the propensity."""
    for reaction, law, change in zip(net.reactions, net.propensities, net.changes, strict=True):
        unread = [x for x, _ in reaction.reactants if x not in (*names(law), *net.boundary)]
        unread = [x for x in unread if x not in net.expanded_rules]
        if unread and all(change.get(name, 0) >= 0 for name in unread):
            message = (
                f"{reaction.where}: '{shorten(str(reaction), 120)}' fires whether or not there is "
                f"any {unread[0]}, since what follows the semicolon is the whole propensity and no "
                f"rate constant. Multiply it by {'*'.join(unread)}, or take {unread[0]} out of the "
                "reaction."
            )
            warn_at_call(PathmiWarning(message))


def warn_of_unread_parameters(net: Network, among: Collection[str]) -> None:
    """One of some parameters that no formula reads."""
    read = set().union(*map(names, net.formulas()), net.random, net.signals, net.continuous)
    for name in [x for x in net.parameters if x in among and x not in read][:3]:
        hint = near_miss(name, read & {*net.parameters}) or "Use it in a formula, or remove it."
        if name.casefold() in ("delay", "tau_delay", "lag"):
            hint = "A reaction takes no delay; write one as a chain of intermediate species."
        message = f"Nothing reads the parameter {name!r}, so it has no effect. {hint}"
        warn_at_call(PathmiWarning(message))


def warn_of_frozen_parameters(net: Network) -> None:
    """A parameter that a law reads is a formula of one that changes, and keeps its first value."""
    timed = {name for name, x in net.expanded_rules.items() if TIME in names(x)}
    changing = {*timed, *net.assigned, *dict(net.drives)}.difference(net.moving)
    read = set().union(*map(names, net.propensities)).intersection(net.parameters)
    for name, formula in net.values:
        if name in read - changing and (moving := names(formula) & changing):
            message = (
                f"{name} keeps the value that it has at time 0, although {min(moving)} changes. To "
                f"have it follow, write '{name} := ...'. Otherwise give it a number."
            )
            warn_at_call(PathmiWarning(message))


def _stretches(conditions: Sequence[Expr], ranges: Ranges) -> Iterator[Span]:
    """Spans of time that cover all of it, on which conditions on the time alone stay the same."""
    plain = [
        x for x in conditions if not any(isinstance(ranges[y], Span) for y in names(x) - {TIME})
    ]
    times: list[float] = []
    with suppress(EndlessError):
        times += islice(switches(plain, ranges, 0.0, _FOREVER, _BUDGET), _MOST_STEPS)
    for start, end in pairwise([0.0, *times, _FOREVER]):
        yield Span(start, np.nextafter(end, 0))


def _may_differ(ours: Expr, theirs: Expr, ranges: Ranges) -> bool:
    """Whether the two readings of a formula cannot be shown to agree within some ranges."""
    low, high = enclose(ours, ranges)
    other = enclose(theirs, ranges)
    if ours == theirs or low == high == other.low == other.high:
        return False
    match ours, theirs:
        case ("floor", ratio), ("piecewise", _, _, ("floor", same)):
            return not enclose(ratio, ranges).low >= 0 or _may_differ(ratio, same, ranges)
        case (kind, *operands), (same, *others) if kind == same and len(operands) == len(others):
            return any(_may_differ(x, y, ranges) for x, y in zip(operands, others, strict=True))
    return True


def warn_of_two_meanings(text: str, net: Network, antimony: bool) -> None:
    """Say where a reaction list and Antimony would make different models of one text."""
    if "%" not in (text := without_comments(normalize(text))) and "||" not in text:
        return
    known = in_any_state(ReactionSystem.of(net), point_values(net, {}))
    for piece in (x for part in _BETWEEN.split(text) for x in split_commas(part)):
        try:
            readings = [parse_formula(piece, as_antimony=x) for x in (False, True)]
        except ModelError:
            continue
        ours, theirs = (net.written_out(x) for x in readings)
        ranges = dict.fromkeys(names(ours), ANY_VALUE) | known
        parts = [x for x in walk(theirs) if is_operation(x, *COMPARISONS)]
        with np.errstate(all="ignore"):
            if _may_differ(ours, theirs, ranges | {TIME: Span(0.0, _FOREVER)}) and any(
                _may_differ(ours, theirs, ranges | {TIME: x}) for x in _stretches(parts, ranges)
            ):
                warn_at_call(PathmiWarning(_two_meanings(piece, antimony)))


def _two_meanings(formula: str, antimony: bool) -> str:
    causes = []
    if "%" in formula:
        causes.append(
            "x % y is never negative in a reaction list, and has the sign of x in Antimony. Write "
            "x - y*floor(x/y) for the first, or rem(x, y) for the second."
        )
    if "||" in formula and "&&" in formula:
        causes.append(
            "In a reaction list && binds before ||, and Antimony takes them from left to right. "
            "Add brackets."
        )
    return (
        f"{shorten(formula)!r} has two meanings, and was read as "
        f"{'Antimony' if antimony else 'a reaction list'}. {' '.join(causes)}"
    )
