"""The functions that text and MathML may call, and their formulas in the package's operators."""

import math
from collections.abc import Callable
from functools import partial, reduce

from ...model.expression import FUNCTIONS, Expr

_PLAIN = ("exp", "ln", "log10", "sqrt", "abs", "floor", "ceil", "round", *FUNCTIONS)
_RECIPROCALS = {
    **{"sec": "cos", "csc": "sin", "cot": "tan"},
    **{"sech": "cosh", "csch": "sinh", "coth": "tanh"},
}


def _call(kind: str, *operands: Expr) -> Expr:
    return (kind, *operands)


def _quotient(x: Expr, y: Expr) -> Expr:
    """The whole part of x/y, rounded towards zero."""
    ratio: Expr = ("div", x, y)
    return ("piecewise", ("ceil", ratio), ("lt", ratio, 0.0), ("floor", ratio))


def _log(*operands: Expr) -> Expr:
    base = operands[0]
    x = operands[-1]
    return ("ln", x) if len(operands) == 1 else ("div", ("ln", x), ("ln", base))


def _xor(x: Expr, y: Expr) -> Expr:
    return ("ne", ("not", x), ("not", y))


#: The fewest and the most arguments of each function, and what makes its formula.
CALLS: dict[str, tuple[int, float, Callable[..., Expr]]] = {
    **{name: (1, 1, partial(_call, name)) for name in _PLAIN},
    **{
        name: (1, 1, partial(lambda kind, x: ("div", 1.0, (kind, x)), other))
        for name, other in _RECIPROCALS.items()
    },
    **{
        f"arc{name}": (1, 1, partial(lambda kind, x: (f"arc{kind}", ("div", 1.0, x)), other))
        for name, other in _RECIPROCALS.items()
    },
    **{name: (2, math.inf, partial(_call, name)) for name in ("min", "max")},
    "ceiling": (1, 1, partial(_call, "ceil")),
    "log": (1, 2, _log),
    "pow": (2, 2, partial(_call, "pow")),
    "root": (2, 2, lambda n, x: ("sqrt", x) if n == 2 else ("pow", x, ("div", 1.0, n))),
    "quotient": (2, 2, _quotient),
    "rem": (2, 2, lambda x, y: ("add", x, ("neg", ("mul", y, _quotient(x, y))))),
    "xor": (2, math.inf, lambda *operands: reduce(_xor, operands)),
    "implies": (2, 2, lambda x, y: ("or", ("not", x), y)),
    "piecewise": (3, math.inf, partial(_call, "piecewise")),
}
CALLS |= {f"a{name[3:]}": entry for name, entry in CALLS.items() if name.startswith("arc")}


def modulo(x: Expr, y: Expr) -> Expr:
    """x % y, which has the sign of y."""
    return ("add", x, ("neg", ("mul", y, ("floor", ("div", x, y)))))
