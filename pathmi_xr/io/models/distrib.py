"""The draws of SBML's distrib package, as the distributions of `~` lines."""

from collections.abc import Callable

import libsbml

from ...errors import ModelError
from ...model.expression import Expr, product, total
from ...model.laws import STARTS

_PREFIX = "AST_DISTRIB_FUNCTION_"
#: Each draw's name, by its type of node.
DRAWS = {getattr(libsbml, x): x.removeprefix(_PREFIX).lower() for x in dir(libsbml) if _PREFIX in x}


def drawn(kind: str, operands: list[Expr], named: Callable[[Expr], str]) -> Expr:
    """A draw as a formula of a new random value, to which `named` gives a name."""
    match kind, operands:
        case ("poisson", [_]) | ("binomial" | "gamma" | "lognormal" | "uniform", [_, _]):
            return named((kind, *operands))
        case "bernoulli", [chance]:
            return named(("binomial", 1.0, chance))
        case "exponential", [rate]:
            return named(("gamma", 1.0, ("div", 1.0, rate)))
        case "chisquare", [freedom]:
            return named(("gamma", ("div", freedom, 2.0), 2.0))
        case "normal", [mean, spread]:
            return total(mean, product(spread, ("ln", named(("lognormal", 0.0, 1.0)))))
    usable = ", ".join([*(x for x in STARTS if x != "choice"), "bernoulli, exponential, chisquare"])
    raise ModelError(
        f"{kind}() with {len(operands)} argument(s) is not supported; use {usable} or normal, "
        "without truncation"
    )
