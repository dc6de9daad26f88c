"""What the form of a rate law shows: its factors, its sign, its macroscopic limit."""

import math
from collections import Counter
from collections.abc import Callable, Mapping

from .expression import (
    STEPS,
    Expr,
    degree,
    is_operation,
    literal,
    names,
    product,
    rewrite,
    substitute,
    total,
)

#: The first of two counts at which a law's limit at zero is taken (empirical).
_NEAR = 1e-6
#: The second (empirical).
_NEARER = 1e-10
#: The slope of the ramp that stands for a step at a count of zero (empirical).
_STEEP = 1e6
#: The powers of a count that are written out as factors (empirical).
_ORDERS = range(1, 11)


def factors(expr: Expr) -> tuple[list[Expr], list[Expr]]:
    """The factors above and below the line. Small whole powers are written out."""
    match expr:
        case ("mul", *operands):
            parts = [factors(operand) for operand in operands]
            return [x for up, _ in parts for x in up], [x for _, down in parts for x in down]
        case ("div", numerator, denominator):
            up, down = factors(numerator)
            return up, [*down, denominator]
        case ("pow", str() as base, float() as exponent) if exponent in _ORDERS:
            return [base] * int(exponent), []
    return [expr], []


def _quotient(up: list[Expr], down: list[Expr]) -> Expr:
    return ("div", product(*up), product(*down)) if down else product(*up)


def cancelled(expr: Expr) -> Expr:
    """A formula for reading: nested products as one fraction, less the names on both its sides."""

    def flat(part: Expr) -> tuple[list[Expr], list[Expr]]:
        match part:
            case ("mul", *operands):
                parts = list(map(flat, operands))
                return [x for up, _ in parts for x in up], [x for _, down in parts for x in down]
            case ("div", numerator, denominator):
                up, down = flat(numerator)
                under, over = flat(denominator)
                return up + over, down + under
            case ("pow", ("div" | "mul", *_) as base, float() as n) if n in _ORDERS[1:]:
                up, down = flat(base)
                return up * int(n), down * int(n)
        return [part], []

    def powers(counts: Counter[Expr]) -> list[Expr]:
        return [x if n == 1 else ("pow", x, float(n)) for x, n in counts.items()]

    def rule(part: Expr) -> Expr:
        up, down = map(Counter, flat(part))
        shared = Counter[Expr]({x: n for x, n in (up & down).items() if isinstance(x, str)})
        return _quotient(powers(up - shared), powers(down - shared)) if shared else part

    def top_down(part: Expr) -> Expr:
        part = rule(part)
        return (part[0], *map(top_down, part[1:])) if isinstance(part, tuple) else part

    return top_down(expr)


def _lowered(name: str, by: int) -> Expr:
    return ("add", name, ("neg", float(by))) if by else name


def falling_factorial(name: str, count: int) -> list[Expr]:
    """The factors X, X - 1, ..., X - count + 1."""
    return [_lowered(name, by) for by in range(count)]


def vanishes_below(law: Expr, name: str, count: int) -> bool:
    """Whether the law is plainly zero while a species has fewer than `count` molecules."""
    up, _ = factors(law)
    if gate(name, count) in up:
        return True
    return count <= len(up) and all(factor in up for factor in falling_factorial(name, count))


def gate(name: str, count: int) -> Expr:
    """A factor that is 1 if a species has so many molecules, and else 0."""
    return ("gt", name, count - 1.0)


def with_limit(law: Expr, species: set[str], change: Mapping[str, int]) -> Expr:
    """A law that takes its limit where it is 0/0 at zero counts, or 0 if a reactant has run out.

    The limit is found from two directions. A law that has none stays undefined, unless a species
    that it is in proportion to is absent.
    """
    read = sorted(names(law) & species)
    near = {name: ("max", name, _NEAR) for name in read}
    nearer = {name: ("max", name, _NEARER * (1 + i)) for i, name in enumerate(read)}
    able = product(*(gate(name, -change[name]) for name in read if change.get(name, 0) < 0))
    present = product(*(gate(name, 1) for name in read if vanishes_without(law, name)))
    return ("limit", law, substitute(law, near), substitute(law, nearer), able, present)


def with_floors(law: Expr, counts: set[str]) -> Expr:
    """A law that reads some counts as 0 if they are negative, wherever that could break it.

    A count that conservation gives is negative in the impossible states that a closure looks at.
    """
    if not isinstance(law, tuple) or names(law).isdisjoint(counts):
        return law
    floored: dict[str, Expr] = {name: ("max", name, 0.0) for name in counts}
    if law[0] == "div":
        return ("div", with_floors(law[1], counts), substitute(law[2], floored))
    if law[0] in ("add", "mul", "neg", "piecewise", *STEPS) or degree(law, counts) < math.inf:
        return (law[0], *(with_floors(operand, counts) for operand in law[1:]))
    return substitute(law, floored)


def vanishes_without(law: Expr, name: str) -> bool:
    """Whether the law is plainly zero when a species is absent."""
    match law:
        case ("mul", *operands):
            return any(vanishes_without(operand, name) for operand in operands)
        case ("add" | "neg" | "sqrt" | "abs", *operands):
            return all(vanishes_without(operand, name) for operand in operands)
        case ("div" | "pow", first, _) | ("max", 0.0, first):
            return vanishes_without(first, name)
    return law == name


def plainly_nonnegative(law: Expr, species: set[str], positive: Callable[[Expr], bool]) -> bool:
    """Whether no state makes the law negative or undefined, judging by its form alone."""

    def strictly(expr: Expr) -> bool:
        if not names(expr) & species:
            return positive(expr)
        match expr:
            case ("add", *terms):
                return all(map(weakly, terms)) and any(map(strictly, terms))
            case ("mul", *operands):
                return all(map(strictly, operands))
        return False

    def weakly(expr: Expr) -> bool:
        if not isinstance(expr, tuple) or not names(expr) & species:
            return expr in species or expr == 0.0 or positive(expr)
        match expr:
            case ("div", numerator, denominator):
                return weakly(numerator) and strictly(denominator)
            case ("add" | "mul" | "pow" | "min" | "max" | "sqrt", *operands):
                return all(map(weakly, operands))
        return False

    return weakly(macroscopic(law, species))


def macroscopic(law: Expr, species: set[str]) -> Expr:
    """The law for real-valued amounts: falling factorials such as X*(X - 1) become powers.

    A factor X > 0 rises over a millionth of a molecule, so that a count can rest at zero.
    """

    def rule(expr: Expr) -> Expr:
        match expr:
            case ("gt", str() as name, 0.0) if name in species:
                return ("min", 1.0, ("mul", _STEEP, name))
            case ("add", square, ("neg", str() as name)) if name in species:
                return square if factors(square) == ([name, name], []) else expr
            case ("mul", *_):
                up, down = factors(expr)
                before = list(up)
                for name in sorted(species.intersection(x for x in up if isinstance(x, str))):
                    by = 1
                    while _lowered(name, by) in up:
                        up[up.index(_lowered(name, by))] = name
                        by += 1
                return expr if up == before else _quotient(up, down)
        return expr

    return rewrite(law, rule)


def with_falling_factorials(law: Expr, reactants: Mapping[str, int]) -> Expr:
    """Turn X^n into X*(X - 1)*... for each reactant that is taken n at a time."""
    up, down = factors(law)
    changed = False
    for name, count in reactants.items():
        # A concentration X/V puts its volume below the line once per factor.
        for i in reversed(range(len(up))):
            match up[i]:
                case ("pow", ("div", base, size), float() as n) if base == name and n == count:
                    up[i : i + 1] = [name] * count
                    down += [size] * count
        places = [i for i, factor in enumerate(up) if factor == name]
        if count > 1 and len(places) >= count:
            changed = True
            for i, factor in zip(places, falling_factorial(name, count), strict=False):
                up[i] = factor
    return _quotient(up, down) if changed else law


def repaired(law: Expr, needs: Mapping[str, int]) -> Expr:
    """A law like this one that is zero whenever the reaction lacks what it `needs`."""
    up, down = factors(with_falling_factorials(law, needs))
    for name, count in needs.items():
        wanted = Counter(falling_factorial(name, min(count, _ORDERS[-1])))
        up += (wanted - Counter(up)).elements()
    return _quotient(up, down)


def opposing_terms(law: Expr) -> tuple[Expr, Expr] | None:
    """The two terms of a law that is a difference, with any common factors carried into each."""
    match law:
        case ("add", *terms):
            minus = [t[1] for t in terms if is_operation(t, "neg")]
            plus = [t for t in terms if not is_operation(t, "neg")]
            return (total(*plus), total(*minus)) if plus and minus else None
        case ("mul" | "div" as kind, *operands):
            candidates = operands if kind == "mul" else operands[:1]
            differences = [
                (i, pair) for i, x in enumerate(candidates) if (pair := opposing_terms(x))
            ]
            if len(differences) == 1:
                i, (plus_term, minus_term) = differences[0]
                before = operands[:i]
                after = operands[i + 1 :]
                return (kind, *before, plus_term, *after), (kind, *before, minus_term, *after)
    return None


def capacity(law: Expr, name: str) -> Expr | None:
    """N, if the law has a factor N - X and so cannot take the species X past N."""
    for factor in factors(law)[0]:
        match factor:
            case ("add", limit, ("neg", other)) if other == name:
                return limit
    return None


def has_step(law: Expr, variables: set[str]) -> bool:
    """Whether the law jumps as these variables change."""
    if not isinstance(law, tuple) or literal(law) is not None:
        return False
    if law[0] == "limit":
        return has_step(law[1], variables)
    if law[0] in STEPS and names(law) & variables:
        return True
    return any(has_step(operand, variables) for operand in law[1:])


def has_kink(law: Expr, variables: set[str]) -> bool:
    """Whether the law or its slope jumps as these variables change."""
    if not isinstance(law, tuple) or names(law).isdisjoint(variables):
        return False
    if law[0] == "limit":
        return has_kink(law[1], variables)
    return law[0] in (*STEPS, "min", "max", "abs") or any(has_kink(x, variables) for x in law[1:])
