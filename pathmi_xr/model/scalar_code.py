"""Many formulas as one Python function of floats, for a solver that calls it again and again.

The code names only numbered places, so no text of a model ever enters it. What is constant is
worked out once, and a part that occurs twice is computed once.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .expression import COMPARISONS, Expr, evaluate, names, operate

#: What Python computes as NumPy does, unless it raises. Other operators go through `operate`.
_JOINED = {"add": " + ", "mul": " * "}
_FORMS = {
    ("neg", 1): "-{0}",
    ("div", 2): "{0} / {1} if {1} else np.divide({0}, {1})",
    ("pow", 2): "math.pow({0}, {1})",
    ("min", 2): "{0} if {0} <= {1} or {0} != {0} else {1}",
    ("max", 2): "{0} if {0} >= {1} or {0} != {0} else {1}",
    ("exp", 1): "math.exp({0})",
    ("ln", 1): "math.log({0})",
    ("piecewise", 3): "{0} if {1} != 0.0 else {2}",
    **{(kind, 2): f"1.0 if {{0}} {sign} {{1}} else 0.0" for kind, sign in COMPARISONS.items()},
}


def as_function(
    formulas: Sequence[Expr], varying: Sequence[str], known: Mapping[str, Any]
) -> Callable[[list[float]], list[float]]:
    """The function of the `varying` names. The others are `known`."""
    places: dict[object, str] = {name: f"v{i}" for i, name in enumerate(varying)}
    scope: dict[str, Any] = {"math": math, "np": np, "operate": operate}
    lines = [f"[{', '.join(places.values())}] = values"]
    moving = set(varying)

    def constant(value: object) -> str:
        scope[name := f"c{len(scope)}"] = (
            float(value) if isinstance(value, np.ndarray | float) else value
        )
        return name

    def place(expr: Expr) -> str:
        if not isinstance(expr, str | tuple):
            return constant(expr)
        if expr not in places and moving.isdisjoint(names(expr)):
            places[expr] = constant(evaluate(expr, known))
        elif expr not in places:
            kind = expr[0]
            operands = [*map(place, expr[1:])]
            if kind in _JOINED:
                text = _JOINED[kind].join(operands)
            elif (kind, len(operands)) in _FORMS:
                text = _FORMS[kind, len(operands)].format(*operands)
            else:
                text = f"float(operate({constant(kind)}, [{', '.join(operands)}], np))"
            places[expr] = f"v{len(places)}"
            lines.append(f"{places[expr]} = {text}")
        return places[expr]

    results = ", ".join(map(place, formulas))
    exec("\n    ".join(["def function(values):", *lines, f"return [{results}]"]), scope)
    function = scope["function"]

    def guarded(values: list[float]) -> list[float]:
        try:
            return function(values)
        except (ArithmeticError, ValueError):
            given = {**known, **dict(zip(varying, np.array(values), strict=True))}
            return [evaluate(x, given) for x in formulas]

    return guarded
