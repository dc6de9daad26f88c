"""Triggers that test equality, rewritten so that rounding cannot make them miss.

A quantity that changes smoothly passes a value between two floating-point times, so a test for
equality would mostly be false at both. Such a test becomes one for a narrow band.
"""

from collections.abc import Collection

from ...model.expression import (
    STEPS,
    TIME,
    Expr,
    derivative,
    is_operation,
    names,
    negative,
    product,
    rewrite,
    total,
    walk,
)

#: A formula's rounding error, as a share of its terms. It is eight units in the last place
#: (empirical).
ROUNDING = 2.0**-49


def glides(expr: Expr) -> bool:
    """Whether a formula reads the time other than through a step."""
    if not isinstance(expr, tuple):
        return expr == TIME
    return expr[0] not in STEPS and any(map(glides, expr[1:]))


def _gap_and_size(left: Expr, right: Expr) -> tuple[Expr, Expr]:
    """The difference of two sides, and the size of the terms that it is rounded by."""
    gap = total(left, negative(right))
    terms = left, right, product(TIME, derivative(gap, TIME))
    return gap, total(*(("abs", x) for x in terms if x != 0.0))


def with_instants(trigger: Expr, species: Collection[str]) -> Expr:
    """A trigger whose equalities in time hold for a few floats from the instant that they mean."""

    def rule(part: Expr) -> Expr:
        match part:
            case ("eq" | "ne", _, _):
                pass
            case ("le" | "gt", side, 0.0) | ("ge" | "lt", 0.0, side) if any(
                is_operation(x, "floor") for x in walk(side)
            ):
                pass  # a remainder only touches 0
            case _:
                return part
        kind, left, right = part
        smooth = [side for side in (left, right) if glides(side)]
        if smooth in ([], [TIME]) or not names(part).isdisjoint(species):
            return part
        gap, size = _gap_and_size(left, right)
        past: Expr = ("piecewise", gap, ("ge", derivative(gap, TIME), 0.0), negative(gap))
        holds: Expr = ("and", ("ge", past, 0.0), ("le", past, product(ROUNDING, size)))
        if kind not in ("eq", "ne"):
            holds = ("or", holds, ("le", total(left, right), 0.0))
        return ("not", holds) if kind in ("ne", "gt", "lt") else holds

    return rewrite(trigger, rule)


def with_bands(trigger: Expr, species: Collection[str], share: float) -> Expr:
    """A trigger whose equalities of counts hold within a share of the sizes of their terms."""

    def rule(part: Expr) -> Expr:
        match part:
            case ("eq" | "ne" as kind, left, right) if read := names(part).intersection(species):
                gap, size = _gap_and_size(left, right)
                slopes = (("abs", product(x, derivative(gap, x))) for x in sorted(read))
                band = product(share, total(size, *slopes))
                holds: Expr = ("and", ("ge", gap, negative(band)), ("le", gap, band))
                if {left, right} == {0.0, min(read)}:
                    holds = ("le", gap if right == 0.0 else right, 0.0)  # no count is below 0
                return holds if kind == "eq" else ("not", holds)
        return part

    return rewrite(trigger, rule)
