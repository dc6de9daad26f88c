"""Formulas as plain data, and one evaluator for them.

A formula is a number (`float`), a name (`str`) or a tuple of an operator and its operands, so it
is hashable, picklable and never code. The evaluator takes its arithmetic from a namespace: NumPy
for arrays, or `_jit.lanes` to generate machine code.
"""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from types import ModuleType
from typing import Any, TypeAlias, TypeGuard

import numpy as np

Expr: TypeAlias = float | str | tuple[Any, ...]

COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
LOGIC = frozenset({"and", "or", "not"})
#: Operators whose value changes in steps, so that their derivative is zero where it exists.
STEPS = frozenset({"floor", "ceil", "round", "previous", *LOGIC, *COMPARISONS})
#: A difference smaller than this share of its terms is rounding error: 0.3 - 0.1*3 is zero
#: (empirical).
CANCELLATION = 1e-14
#: The name under which formulas read the time.
TIME = "time"
#: A limit exists if two values on the way to it agree to this share (empirical).
_STEADY = 0.01
#: As a count nears 0, a law that falls by this factor vanishes (empirical).
_VANISHING = 0.1
#: One that rises by over this factor diverges (empirical).
_DIVERGING = 30.0

_SQUARE: Expr = ("pow", "x", 2.0)
_BELOW_ONE: Expr = ("add", 1.0, ("neg", _SQUARE))
#: Further functions of one number, by NumPy's names, with their derivatives at "x".
FUNCTIONS: dict[str, Expr] = {
    "sin": ("cos", "x"),
    "cos": ("neg", ("sin", "x")),
    "tan": ("pow", ("cos", "x"), -2.0),
    "sinh": ("cosh", "x"),
    "cosh": ("sinh", "x"),
    "tanh": ("add", 1.0, ("neg", ("pow", ("tanh", "x"), 2.0))),
    "arcsin": ("pow", _BELOW_ONE, -0.5),
    "arccos": ("neg", ("pow", _BELOW_ONE, -0.5)),
    "arctan": ("div", 1.0, ("add", 1.0, _SQUARE)),
    "arcsinh": ("pow", ("add", _SQUARE, 1.0), -0.5),
    "arccosh": ("pow", ("neg", _BELOW_ONE), -0.5),
    "arctanh": ("div", 1.0, _BELOW_ONE),
    "factorial": (
        "mul",
        5e4,
        ("add", ("factorial", ("add", "x", 1e-5)), ("neg", ("factorial", ("add", "x", -1e-5)))),
    ),
}


def number(value: float) -> Expr:
    """A literal, in the form that the parser gives it."""
    return ("neg", float(-value)) if value < 0 else float(value) + 0.0


def literal(expr: Expr) -> float | None:
    """The value of a literal, or None for any other formula."""
    match expr:
        case float():
            return expr
        case ("neg", float() as value):
            return -value
    return None


def is_operation(expr: Expr, *kinds: str) -> TypeGuard[tuple[Any, ...]]:
    """Whether a formula's outermost operator is one of these."""
    return isinstance(expr, tuple) and expr[0] in kinds


def total(*terms: Expr) -> Expr:
    """A sum without its zeros."""
    kept = [term for term in terms if term != 0.0]
    return ("add", *kept) if len(kept) > 1 else kept[0] if kept else 0.0


def product(*factors: Expr) -> Expr:
    """A product without its ones."""
    if 0.0 in factors:
        return 0.0
    kept = [factor for factor in factors if factor != 1.0]
    return ("mul", *kept) if len(kept) > 1 else kept[0] if kept else 1.0


def negative(expr: Expr) -> Expr:
    """Minus a formula."""
    return 0.0 if expr == 0.0 else ("neg", expr)


def walk(expr: Expr) -> Iterator[Expr]:
    """Every part of a formula, itself first."""
    pending = [expr]
    while pending:
        part = pending.pop()
        yield part
        if isinstance(part, tuple):
            pending.extend(part[:0:-1])


def names(expr: Expr) -> set[str]:
    """The names that a formula reads."""
    return {part for part in walk(expr) if isinstance(part, str)}


def names_through(expr: Expr, definitions: Mapping[str, Expr]) -> set[str]:
    """The names that a formula reads, and all that their `definitions` lead to."""
    read = set[str]()
    pending = names(expr)
    while pending:
        read.add(name := pending.pop())
        pending |= names(definitions.get(name, 0.0)) - read
    return read


def rewrite(expr: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Apply a rule to every part of a formula, from the leaves up."""
    if isinstance(expr, tuple):
        expr = (expr[0], *(rewrite(operand, rule) for operand in expr[1:]))
    return rule(expr)


def substitute(expr: Expr, formulas: Mapping[str, Expr]) -> Expr:
    """Replace names by formulas."""
    return rewrite(expr, lambda part: formulas.get(part, part) if isinstance(part, str) else part)


def in_steps(expr: Expr) -> Expr:
    """A formula whose interpolated series are straight lines with coefficients that step."""
    match expr:
        case ("interpolate", time, series):
            value, since, slope = (("previous", time, x) for x in series.lines)
            return ("add", value, ("mul", slope, ("add", time, ("neg", since))))
    return expr


def without_zeros(expr: Expr) -> Expr:
    """A formula in which each product or quotient with a factor of zero is zero."""

    if not isinstance(expr, tuple):
        return expr
    if expr[0] == "limit":
        return expr  # 0/0 has to stay what it is
    kind = expr[0]
    operands = list(map(without_zeros, expr[1:]))
    if 0.0 in (operands if kind == "mul" else operands[:1] if kind in ("div", "neg") else ()):
        return 0.0
    return total(*operands) if kind == "add" else (kind, *operands)


def extent(expr: Expr, known: Mapping[str, tuple[int, int]]) -> tuple[int, int]:
    """The terms and depth that a formula would have with the `known` names written out."""
    if not isinstance(expr, tuple):
        return known.get(expr, (1, 1)) if isinstance(expr, str) else (1, 1)
    sizes = [extent(operand, known) for operand in expr[1:]]
    return 1 + sum(size for size, _ in sizes), 1 + max(depth for _, depth in sizes)


def degree(expr: Expr, variables: set[str]) -> float:
    """The polynomial degree in some variables; infinite if the formula is no polynomial."""
    if not isinstance(expr, tuple):
        return float(expr in variables)
    degrees = [degree(operand, variables) for operand in expr[1:]]
    if max(degrees) == 0:
        return 0.0
    match expr:
        case ("add" | "neg", *_):
            return max(degrees)
        case ("mul", *_):
            return sum(degrees)
        case ("div", _, _) if degrees[1] == 0:
            return degrees[0]
        case ("pow", _, float() as exponent) if exponent.is_integer() and exponent > 0:
            return degrees[0] * exponent
        case ("piecewise", *_) if not any(degrees[1::2]):
            return max(degrees)
    return math.inf


def derivative(expr: Expr, name: str) -> Expr:
    """The derivative by one name; at a kink, that of one side."""
    if not isinstance(expr, tuple):
        return float(expr == name)
    kind, *operands = expr
    slopes = [derivative(operand, name) for operand in operands]
    if kind in STEPS or all(slope == 0.0 for slope in slopes):
        return 0.0
    first = operands[0]
    slope = slopes[0]
    match kind:
        case "add":
            return total(*slopes)
        case "neg":
            return negative(slope)
        case "mul":
            rest = (operands[:i] + operands[i + 1 :] for i in range(len(operands)))
            return total(*(product(s, *others) for s, others in zip(slopes, rest, strict=True)))
        case "div":
            return ("div", total(slope, negative(product(expr, slopes[1]))), operands[1])
        case "pow":
            lowered = ("pow", first, total(operands[1], -1.0))
            by_exponent = product(expr, ("ln", first), slopes[1])
            return total(product(operands[1], lowered, slope), by_exponent)
        case "exp":
            return product(expr, slope)
        case "ln":
            return ("div", slope, first)
        case "log10":
            return ("div", slope, product(first, math.log(10)))
        case "sqrt":
            return ("div", slope, product(2.0, expr))
        case _ if kind in FUNCTIONS:
            return product(substitute(FUNCTIONS[kind], {"x": first}), slope)
        case "limit":
            return slope
        case "abs":
            return ("piecewise", negative(slope), ("lt", first, 0.0), slope)
        case "min" | "max":
            pieces = [(s, ("eq", x, expr)) for s, x in zip(slopes, operands, strict=True)]
            return ("piecewise", *(part for piece in pieces[:-1] for part in piece), slopes[-1])
    return (kind, *(operands[i] if i % 2 else slopes[i] for i in range(len(operands))))


def evaluate(
    expr: Expr, values: Mapping[str, Any], xp: ModuleType = np, *, snap: bool = False
) -> Any:
    """The value of a formula. With `snap`, differences that cancel to rounding error are zero."""
    if isinstance(expr, str):
        return values[expr]
    if not isinstance(expr, tuple):
        return expr
    kind, *parts = expr
    operands = [evaluate(part, values, xp, snap=snap) for part in parts]
    result = operate(kind, operands, xp)
    if snap and kind == "add":
        for part, value in zip(parts, operands, strict=True):
            if _may_cancel(part):
                result = xp.where(abs(result) < CANCELLATION * abs(value), 0.0, result)
    return result


def operate(kind: str, operands: list[Any], xp: ModuleType) -> Any:
    """The value of one operator."""
    first = operands[0]
    match kind:
        case "add":
            return reduce(operator.add, operands)
        case "mul":
            return reduce(operator.mul, operands)
        case "neg":
            return -first
        case "div":
            return xp.divide(*operands)
        case "pow":
            return xp.power(*operands)
        case "ln":
            return xp.log(first)
        case "log10":
            return xp.divide(xp.log(first), math.log(10))
        case "factorial" if xp is np:
            from scipy.special import gamma

            return gamma(first + 1.0)
        case "log_factorial":
            from scipy.special import gammaln

            return gammaln(first + 1.0) if xp is np else xp.log_factorial(first)
        case "log_gamma_quantile":
            # Only ever of parameters: a shape, and the normal deviate of the share.
            from scipy.special import gammaincinv, ndtr

            return np.log(gammaincinv(first, ndtr(operands[1])))
        case _ if kind in FUNCTIONS or kind in ("exp", "sqrt", "floor", "ceil"):
            return getattr(xp, kind)(first)
        case "limit":
            # The operands are those of `propensities.with_limit`.
            _, near, nearer, able, present = operands
            bounded = abs(nearer) <= _DIVERGING * abs(near)
            none = xp.where((present == 0.0) & bounded, 0.0, math.nan)
            steady = abs(nearer - near) <= _STEADY * abs(nearer)
            vanishes = (abs(nearer) < _VANISHING * abs(near)) | (able == 0.0)
            limit = xp.where(vanishes, 0.0, xp.where(steady, nearer, none))
            # Just above a count of 0, a denominator may be rounded to 0 before its numerator is.
            rounded = steady & (abs(first) == math.inf) & (abs(nearer) < math.inf)
            return xp.where(first == first, xp.where(rounded, nearer, first), limit)
        case "previous":
            return operands[1].previous(first)
        case "interpolate":
            value, since, slope = (x.previous(first) for x in operands[1].lines)
            return value + slope * (first - since)
        case "weighted":
            return first
        case "abs":
            return abs(first)
        case "round":
            return xp.floor(first + 0.5)
        case "min" | "max":
            return reduce(xp.minimum if kind == "min" else xp.maximum, operands)
        case "piecewise":
            result = operands[-1]
            for value, condition in zip(operands[-3::-2], operands[-2::-2], strict=True):
                result = xp.where(condition != 0.0, value, result)
            return result
        case "and" | "or":
            truth = reduce(getattr(operator, kind + "_"), (x != 0.0 for x in operands))
        case "not":
            truth = first == 0.0
        case _:
            truth = getattr(operator, kind)(*operands)
    return xp.where(truth, 1.0, 0.0)


def _may_cancel(term: Expr) -> bool:
    """Whether a term is subtracted and is not the whole number of a falling factorial."""
    value = literal(term)
    return is_operation(term, "neg") and not (value and value.is_integer())
