"""Drawing and listing the law on a `~` line. In `Network.values`, such a call is the formula.

A filter holds whole numbers. So a hidden parameter that need not be one is a function of a *node*:
the number of one of its choices, or of a point on a lattice. The lattice is even in a variable that
is nearly normal under the distribution, where the trapezoidal rule converges faster than any power.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeGuard, cast

import numpy as np

from .expression import Expr, derivative, evaluate, is_operation
from .laws import STARTS
from .laws.law import ContinuousLaw

#: The value that holds the number of points on each lattice.
NODES = "@nodes"
#: The value that holds how far the filters' support reaches, in standard deviations or the like.
REACH = "@reach"
#: Ever further reaches. Only a record can need more than the first.
REACHES = (5.0, 8.0, 13.0, 21.0, 29.0)
#: The probability that each end of a distribution of counts leaves out, in draws and in tables
#: alike (empirical).
_TAIL = 1e-13
#: Far out, a value is dropped if its probability is below this share of the tail's (empirical).
_LEAST_MASS = 1e-3
COUNTING = tuple(kind for kind, law in STARTS.items() if law.counts)
CONTINUOUS = tuple(kind for kind, law in STARTS.items() if isinstance(law, ContinuousLaw))
#: The distributions that give nothing below 0, whatever their arguments.
POSITIVE = tuple(kind for kind, law in STARTS.items() if law.is_positive)


def is_distribution(expr: Expr, kinds: Sequence[str] = tuple(STARTS)) -> TypeGuard[tuple[Any, ...]]:
    """Whether a formula is one of these distributions."""
    return is_operation(expr, *kinds)


def choice_values(distribution: tuple[Any, ...]) -> list[Expr]:
    """The values of a choice. One with weights holds each as ("weighted", value, weight)."""
    return [x[1] if is_operation(x, "weighted") else x for x in distribution[1:]]


def choice_weights(distribution: tuple[Any, ...], values: Mapping[str, Any]) -> np.ndarray:
    """The weights of a choice, along the first axis. Without any, they are all 1."""
    weights = (x[2] if is_operation(x, "weighted") else 1.0 for x in distribution[1:])
    return np.array(np.broadcast_arrays(*(evaluate(x, values, snap=True) for x in weights)))


def quantile(kind: str, arguments: Sequence[Any], share: Any) -> np.ndarray:
    """The value below which a share of a distribution lies, short of its far tails."""
    return STARTS[kind].quantile(np.clip(share, _TAIL, 1 - _TAIL), *arguments)


def continuous_law(kind: str) -> ContinuousLaw:
    return cast(ContinuousLaw, STARTS[kind])


def narrowing(point: Mapping[str, Any]) -> float:
    """The factor by which a point's `REACH` narrows the tails that are left out."""
    return math.exp((REACHES[0] ** 2 - point.get(REACH, REACHES[0]) ** 2) / 2)


def count_masses(
    kind: str, arguments: Sequence[Any], most: float, narrowed: float = 1.0
) -> tuple[np.ndarray, ...] | None:
    """For distributions of counts with 1-D arguments: the number of each, its values and masses.

    None if there are more than `most` values in all.
    """
    low = np.atleast_1d(quantile(kind, arguments, 0.0))
    high = np.atleast_1d(quantile(kind, arguments, 1.0))
    if narrowed < 1:
        # No quantile can be computed this far out, so take Bernstein's bound.
        mean = STARTS[kind].mean(*arguments)
        depth = -math.log(_TAIL * narrowed)
        room = np.sqrt(2 * depth * mean) + 2 * depth / 3
        low = np.maximum(np.floor(mean - room), 0)
        high = np.ceil(mean + room)
    sizes = (high - low + 1).astype(int)
    if sizes.sum() > most:
        return None
    owners = np.repeat(np.arange(len(sizes)), sizes)
    values = low[owners] + np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]
    masses = STARTS[kind].by_scipy("pmf", values, *(x[owners] for x in arguments))
    kept = masses > _LEAST_MASS * _TAIL * narrowed if narrowed < 1 else slice(None)
    return owners[kept], values[kept], masses[kept]


def node(name: str) -> str:
    """The name of a parameter's node."""
    return name + "@node"


def _spread(name: str, distribution: tuple[Any, ...]) -> Expr:
    """That of a continuous law, at a node."""
    spacing = ("div", ("mul", 2.0, REACH), NODES)
    z = ("add", ("mul", ("add", node(name), 0.5), spacing), ("mul", -1.0, REACH))
    kind, *arguments = distribution
    return continuous_law(kind).spread(z, *arguments)


def stand_in(name: str, distribution: tuple[Any, ...]) -> Expr:
    """A parameter as a formula of its node."""
    kind, *arguments = distribution
    if kind != "choice":
        return continuous_law(kind).from_spread(_spread(name, distribution), *arguments)
    *others, last = choice_values(distribution)
    cases = [(x, ("lt", node(name), i + 0.5)) for i, x in enumerate(others)]
    return ("piecewise", *(part for case in cases for part in case), last) if cases else last


def lattice(
    name: str, distribution: tuple[Any, ...], values: dict[str, Any]
) -> tuple[np.ndarray, ...]:
    """A parameter's value at each of its nodes, and their probabilities."""
    kind, *formulas = distribution
    count = len(formulas) if kind == "choice" else int(values[NODES])
    known = values | {node(name): np.arange(count, dtype=float)}
    if kind == "choice":
        weights = choice_weights(distribution, values).ravel()
    else:
        spread = _spread(name, distribution)
        arguments = (evaluate(formula, known) for formula in formulas)
        logs = continuous_law(kind).log_density_of_spread(evaluate(spread, known), *arguments)
        logs = logs + np.log(evaluate(derivative(spread, node(name)), known))
        weights = np.exp(logs - logs.max())
    with np.errstate(over="ignore"):  # far out, a uniform value is its bound
        values_at_nodes = evaluate(stand_in(name, distribution), known) + np.zeros(count)
    return values_at_nodes, weights / weights.sum()
