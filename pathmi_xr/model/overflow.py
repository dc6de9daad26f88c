"""Finding the power that makes a propensity overflow, to say how to rewrite it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import shorten
from .expression import Expr, evaluate, is_operation, names, walk
from .printing import format_formula

_STEEP = ("pow", "exp", "sinh", "cosh", "factorial")


def overflowing_part(expr: Expr, values: Mapping[str, Any]) -> tuple[Any, ...] | None:
    """A power or exponential that is too large for a float, among those that the values fix."""
    for part in walk(expr):
        if is_operation(part, *_STEEP) and names(part) <= values.keys():
            with np.errstate(all="ignore"):
                value = evaluate(part, values)
                first = evaluate(part[1], values)
            if np.any(np.isinf(value) & np.isfinite(first) & (first != 0)):
                return part
    return None


def overflow_advice(part: Expr) -> str:
    """What is wrong with an `overflowing_part`, and what to do."""
    return (
        f"{shorten(format_formula(part))} overflows, since no number may pass 1.8e308. Divide "
        "before raising to a power: write X^n/(K^n + X^n) as 1/(1 + (K/X)^n), and "
        "exp(x)/(1 + exp(x)) as 1/(1 + exp(-x))."
    )
