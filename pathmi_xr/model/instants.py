"""Instants: times that differ only by rounding are one, so that 0.7*3 is 2.1."""

from collections.abc import Collection

from .expression import (
    COMPARISONS,
    TIME,
    Expr,
    derivative,
    names,
    negative,
    product,
    rewrite,
    total,
)

#: Instants coincide within this share (empirical).
SAME_INSTANT = 1e-9
#: An output may be meant to come just before an event, so only this share is rounding (empirical).
SAME_OUTPUT = 1e-14
#: A frame may have been moved by that share to follow an event, so a formula that it reads allows
#: for this many times as much (derived).
_AT_FRAMES = 4.0


def _leeway(expr: Expr) -> Expr:
    """How far a formula moves within one instant."""
    return product(_AT_FRAMES * SAME_INSTANT, ("abs", product(TIME, derivative(expr, TIME))))


def at_instants(expr: Expr, counts: Collection[str]) -> Expr:
    """A formula whose steps in time are taken as if the times of frames had no rounding."""

    def rule(part: Expr) -> Expr:
        if not isinstance(part, tuple) or part[0] not in (*COMPARISONS, "floor", "ceil"):
            return part
        kind, first, *others = part
        gap = total(first, *map(negative, others))
        if derivative(gap, TIME) == 0.0 or not names(gap).isdisjoint(counts):
            return part
        leeway = _leeway(gap)
        match kind:
            case "floor":
                return (kind, total(gap, leeway))
            case "ceil":
                return (kind, total(gap, negative(leeway)))
            case "le" | "gt":
                return (kind, gap, leeway)
            case "lt" | "ge":
                return (kind, gap, negative(leeway))
        return ("le" if kind == "eq" else "gt", ("abs", gap), leeway)

    return rewrite(expr, rule) if TIME in names(expr) else expr
