"""Interval arithmetic: bounds that a formula cannot leave while some names stay within theirs.

The bounds are sure but not tight, since each mention of a name is taken apart from the others. They
close in as the spans shrink. Like `evaluate`, this takes NumPy's arithmetic or the compiler's.
"""

import math
from collections.abc import Mapping
from functools import lru_cache, partial, reduce
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .expression import Expr, evaluate, names, operate


class Span(NamedTuple):
    """The least and the greatest value. If they are one object, the value is known."""

    low: Any
    high: Any


#: The functions that never fall, with the ends of their domains.
_RISING: dict[str, tuple[float, float] | None] = {
    **dict.fromkeys(("exp", "floor", "ceil", "round", "sinh", "tanh", "arctan", "arcsinh")),
    **dict.fromkeys(("ln", "log10", "sqrt"), (0.0, math.inf)),
    **dict.fromkeys(("arcsin", "arctanh"), (-1.0, 1.0)),
    "arccosh": (1.0, math.inf),
}
#: Where x! is least for x > -1 (derived).
_TROUGH = 0.4616321449683623
#: A little less than its value there (derived).
_LEAST_FACTORIAL = 0.8856


_names = lru_cache(maxsize=2**16)(names)


def enclose(
    expr: Expr, values: Mapping[str, Any], xp: ModuleType = np, *, strict: bool = False
) -> Span:
    """Bounds of a formula, where each of the `values` is a number or a `Span`.

    0/0 counts as 0, unless it is `strict`: then it could be anything, as a limit could.
    """
    if not any(isinstance(values[name], Span) for name in _names(expr)):
        value = evaluate(expr, values, xp, snap=True)
        return Span(value, value)
    if not isinstance(expr, tuple):
        return values[str(expr)]
    spans = [
        enclose(x, values, xp, strict=strict or (expr[0] == "limit" and i == 0))
        for i, x in enumerate(expr[1:])
    ]
    arithmetic = _Arithmetic(xp)
    bounds = arithmetic.apply(expr[0], spans)
    if strict and expr[0] == "div":
        return arithmetic.unless((spans[1].low <= 0.0) & (spans[1].high >= 0.0), bounds)
    return bounds


class _Arithmetic:
    def __init__(self, xp: ModuleType) -> None:
        self.xp = xp
        self.where = xp.where

    def plain(self, kind: str, *operands: Any) -> Any:
        return operate(kind, list(operands), self.xp)

    def apply(self, kind: str, spans: list[Span]) -> Span:
        x = spans[0]
        y = spans[-1]
        plain = partial(self.plain, kind)
        match kind:
            case "add" | "min" | "max":
                return Span(*(plain(*ends) for ends in zip(*spans, strict=True)))
            case "and" | "or":
                return Span(*(plain(*ends) for ends in zip(*map(self.truth, spans), strict=True)))
            case "neg":
                return Span(-x.high, -x.low)
            case "not":
                return Span(*(1.0 - end for end in self.truth(x)[::-1]))
            case "mul":
                return reduce(partial(self.corners, "mul"), spans)
            case "div":
                return self.unless((y.low < 0.0) & (y.high >= 0.0), self.corners(kind, x, y))
            case "pow":
                return self.power(x, y)
            case "lt" | "le":
                return Span(plain(x.high, y.low), plain(x.low, y.high))
            case "gt" | "ge":
                return Span(plain(x.low, y.high), plain(x.high, y.low))
            case "eq":
                return self.apply("and", [self.apply(each, spans) for each in ("le", "ge")])
            case "ne":
                return self.apply("not", [self.apply("eq", spans)])
            case "abs":
                return Span(
                    self.plain("max", x.low, -x.high, 0.0), self.plain("max", -x.low, x.high)
                )
            case "cosh":
                return Span(*map(plain, self.apply("abs", spans)))
            case "arccos":
                return Span(*map(plain, self.within(x, -1.0, 1.0)[::-1]))
            case "sin" | "cos":
                return self.wave(kind, x)
            case "tan":
                return self.unless(self.meets(x, 0.5, math.pi), Span(*map(plain, x)))
            case "factorial":
                ends = self.hull(*map(plain, x))
                dips = (x.low < _TROUGH) & (x.high > _TROUGH)
                bounds = Span(self.where(dips, _LEAST_FACTORIAL, ends.low), ends.high)
                return self.unless(x.low <= -1.0, bounds)
            case "piecewise":
                for value, condition in zip(spans[-3::-2], spans[-2::-2], strict=True):
                    y = self.chosen(self.truth(condition), value, y)
                return y
            case "previous":
                return Span(*y.low.bounds(*x))
            case "log_gamma_quantile":
                # It rises with the shape. The deviate is always a number.
                ends = Span(*(self.plain(kind, shape, y.low) for shape in x))
                return self.unless((x.low <= 0.0) | (x.high == math.inf), ends)
            case "weighted":
                return x
            case "limit":
                _, _, nearer, able, _ = spans
                near = Span(0.0, self.where(able.high == 0.0, 0.0, nearer.high))
                known = (x.low > -math.inf) & (x.high < math.inf)
                return Span(*(self.where(known, a, b) for a, b in zip(x, near, strict=True)))
        domain = _RISING[kind]
        return Span(*map(plain, self.within(x, *domain) if domain else x))

    def hull(self, *values: Any) -> Span:
        return Span(self.plain("min", *values), self.plain("max", *values))

    def unless(self, unbounded: Any, span: Span) -> Span:
        return Span(
            self.where(unbounded, -math.inf, span.low), self.where(unbounded, math.inf, span.high)
        )

    def within(self, x: Span, least: float, most: float) -> Span:
        """The part in a domain. A span that lies wholly outside stays there."""
        return Span(
            self.where((x.low < least) & (x.high >= least), least, x.low),
            self.where((x.high > most) & (x.low <= most), most, x.high),
        )

    def corners(self, kind: str, x: Span, y: Span) -> Span:
        """For an operator that is monotone in each operand. 0 times infinity, and 0/0, are 0."""
        first = x[:1] if x.low is x.high else x
        second = y[:1] if y.low is y.high else y
        values = [self.plain(kind, a, b) for a in first for b in second]
        if kind != "pow":
            zeros = [(a == 0.0) | (kind == "mul" and b == 0.0) for a in first for b in second]
            values = [
                self.where(zero, 0.0, value) for zero, value in zip(zeros, values, strict=True)
            ]
        return self.hull(*values)

    def power(self, x: Span, n: Span) -> Span:
        if n.low is not n.high:
            return self.unless(x.low < 0.0, self.corners("pow", x, n))
        whole = self.plain("floor", n.low) == n.low
        x = Span(self.where(whole, x.low, self.within(x, 0.0, math.inf).low), x.high)
        ends = self.corners("pow", x, n)
        crosses = (x.low < 0.0) & (x.high >= 0.0)
        low = self.where(crosses & (n.low > 0.0), self.plain("min", ends.low, 0.0), ends.low)
        return self.unless(crosses & (n.low < 0.0), Span(low, ends.high))

    def meets(self, x: Span, phase: float, period: float) -> Any:
        """Whether a span holds a point that lies so far into a period."""
        first, last = (self.plain("floor", end * (1 / period) - phase) for end in x)
        return (last > first) | (x.high - x.low >= period)

    def wave(self, kind: str, x: Span) -> Span:
        ends = self.hull(*(self.plain(kind, end) for end in x))
        crest = 0.25 if kind == "sin" else 0.0
        return Span(
            self.where(self.meets(x, crest + 0.5, math.tau), -1.0, ends.low),
            self.where(self.meets(x, crest, math.tau), 1.0, ends.high),
        )

    def truth(self, x: Span) -> Span:
        """Whether it is surely not zero, and whether it may not be."""
        surely = (x.low > 0.0) | (x.high < 0.0)
        never = (x.low == 0.0) & (x.high == 0.0)
        return Span(self.where(surely, 1.0, 0.0), self.where(never, 0.0, 1.0))

    def chosen(self, truth: Span, yes: Span, no: Span) -> Span:
        """Either branch. One that is undefined cannot be the one that is meant."""
        ends = []
        for a, b, kind in zip(yes, no, ("min", "max"), strict=True):
            either = self.where(a == a, self.where(b == b, self.plain(kind, a, b), a), b)
            ends.append(self.where(truth.low > 0.0, a, self.where(truth.high > 0.0, either, b)))
        return Span(*ends)
