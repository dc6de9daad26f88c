"""The distributions that a `~` line may name. In `Network.values`, such a call is the formula.

A filter holds whole numbers. So a hidden parameter that need not be one is a function of a *node*:
the number of one of its choices, or of a point on a lattice. The lattice is even in a variable that
is nearly normal under the distribution, where the trapezoidal rule converges faster than any power.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

from .expression import Expr, derivative, evaluate, is_operation, negative
from .limits import COUNT_ROUNDING

#: The value that holds the number of points on each lattice.
NODES = "@nodes"
#: The value that holds how far the filters' support reaches, in standard deviations or the like.
REACH = "@reach"
#: Ever further reaches. Only a record can need more than the first.
REACHES = (5.0, 8.0, 13.0, 21.0, 29.0)
#: The probability that each end of a distribution of counts leaves out, in draws and in tables
#: alike (empirical).
_TAIL = 1e-13
#: A Gamma distribution's lattice is fitted at this many standard deviations either way.
_REACH = REACHES[0]
#: This bends it, and keeps it rising for every shape.
_BEND = 0.7
#: Far out, a value is dropped if its probability is below this share of the tail's (empirical).
_LEAST_MASS = 1e-3
#: The logit of a uniform value is about a cubic in a standard normal one, which spaces its nodes.
#: This is the linear term (empirical).
_LOGIT_SLOPE = 1.6
#: The cubic term (empirical).
_LOGIT_CUBIC = 0.056


@dataclass(frozen=True)
class Distribution:
    """Each function takes the arguments. `scipy` gives the name and arguments in `scipy.stats`."""

    usage: str
    needs: str
    valid: Callable[..., Any]
    mean: Callable[..., Any]
    scipy: Callable[..., Any] | None = None


DISTRIBUTIONS = {
    "poisson": Distribution(
        "poisson(mean)",
        "a mean from 0 to 1e9",
        lambda m: (m >= 0) & (m <= 1e9),
        lambda m: m,
        lambda m: ("poisson", m),
    ),
    "binomial": Distribution(
        "binomial(n, p)",
        "a whole n from 0 to 1e9, and a p from 0 to 1",
        lambda n, p: (
            (n >= 0) & (n <= 1e9) & (abs(n - np.round(n)) < COUNT_ROUNDING) & (p >= 0) & (p <= 1)
        ),
        lambda n, p: n * p,
        lambda n, p: ("binom", np.round(n), p),
    ),
    "choice": Distribution(
        "choice(a, b, ...)", "finite values", lambda *_: True, lambda *x: sum(x) / len(x)
    ),
    "gamma": Distribution(
        "gamma(shape, scale)",
        "a shape of 0.05 or more, and a positive scale",
        lambda shape, scale: (shape >= 0.05) & (scale > 0),
        lambda shape, scale: shape * scale,
        lambda shape, scale: ("gamma", shape, 0.0, scale),
    ),
    "lognormal": Distribution(
        "lognormal(mu, sigma)",
        "a sigma of 0 or more",
        lambda _, sigma: sigma >= 0,
        lambda mu, sigma: np.exp(mu + sigma**2 / 2),
    ),
    "uniform": Distribution(
        "uniform(low, high)",
        "a low that is not above its high",
        lambda low, high: low <= high,
        lambda low, high: (low + high) / 2,
    ),
}
COUNTING = ("poisson", "binomial")
CONTINUOUS = ("gamma", "lognormal", "uniform")
#: The distributions that give nothing below 0, whatever their arguments.
POSITIVE = (*COUNTING, "gamma", "lognormal")


def is_distribution(
    expr: Expr, kinds: Sequence[str] = tuple(DISTRIBUTIONS)
) -> TypeGuard[tuple[Any, ...]]:
    """Whether a formula is one of these distributions."""
    return is_operation(expr, *kinds)


def choice_values(distribution: tuple[Any, ...]) -> list[Expr]:
    """The values of a choice. One with weights holds each as ("weighted", value, weight)."""
    return [x[1] if is_operation(x, "weighted") else x for x in distribution[1:]]


def choice_weights(distribution: tuple[Any, ...], values: Mapping[str, Any]) -> np.ndarray:
    """The weights of a choice, along the first axis. Without any, they are all 1."""
    weights = (x[2] if is_operation(x, "weighted") else 1.0 for x in distribution[1:])
    return np.array(np.broadcast_arrays(*(evaluate(x, values, snap=True) for x in weights)))


def _by_scipy(method: str, at: Any, kind: str, arguments: Sequence[Any]) -> Any:
    """A frozen distribution would take far longer to make than to ask, and a fit asks often."""
    from scipy import stats

    name, *own = DISTRIBUTIONS[kind].scipy(*arguments)  # type: ignore[misc]
    return getattr(getattr(stats, name), method)(at, *own)


def quantile(kind: str, arguments: Sequence[Any], share: Any) -> np.ndarray:
    """The value below which a share of a distribution lies. Choices go in the order typed."""
    from scipy.special import ndtri

    first = arguments[0]
    last = arguments[-1]
    share = np.clip(share, _TAIL, 1 - _TAIL)
    match kind:
        case "choice":
            number, *options = np.broadcast_arrays(np.floor(share * len(arguments)), *arguments)
            return np.take_along_axis(np.array(options), number.astype(int)[None], axis=0)[0]
        case "lognormal":
            return np.exp(first + last * ndtri(share))
        case "uniform":
            return first + (last - first) * share
    return np.maximum(_by_scipy("ppf", share, kind, arguments), 0.0)


def at_deviate(kind: str, arguments: Sequence[Any], deviates: np.ndarray) -> np.ndarray:
    """A continuous distribution's quantiles at the shares of some standard normal values.

    Unlike `quantile`, it keeps its precision far out in both tails.
    """
    from scipy.special import gammainccinv, gammaincinv, ndtr

    first, last = arguments
    if kind == "lognormal":
        return np.exp(first + last * deviates)
    if kind == "uniform":
        return first + (last - first) * ndtr(deviates)
    tails = ndtr(-abs(deviates))
    return last * np.where(deviates < 0, gammaincinv(first, tails), gammainccinv(first, tails))


def narrowing(point: Mapping[str, Any]) -> float:
    """The factor by which a point's `REACH` narrows the tails that are left out."""
    return math.exp((REACHES[0] ** 2 - point.get(REACH, REACHES[0]) ** 2) / 2)


def count_masses(
    kind: str, arguments: Sequence[Any], most: float, narrowed: float = 1.0
) -> tuple[np.ndarray, ...] | None:
    """For distributions of counts with 1-D arguments: the number of each, its values and masses.

    None if there are more than `most` values in all.
    """
    low, high = (np.atleast_1d(quantile(kind, arguments, share)) for share in (0.0, 1.0))
    if narrowed < 1:
        # No quantile can be computed this far out, so take Bernstein's bound.
        mean = DISTRIBUTIONS[kind].mean(*arguments)
        depth = -math.log(_TAIL * narrowed)
        room = np.sqrt(2 * depth * mean) + 2 * depth / 3
        low = np.maximum(np.floor(mean - room), 0)
        high = np.ceil(mean + room)
    sizes = (high - low + 1).astype(int)
    if sizes.sum() > most:
        return None
    owners = np.repeat(np.arange(len(sizes)), sizes)
    values = low[owners] + np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]
    masses = _by_scipy("pmf", values, kind, [x[owners] for x in arguments])
    kept = masses > _LEAST_MASS * _TAIL * narrowed if narrowed < 1 else slice(None)
    return owners[kept], values[kept], masses[kept]


def node(name: str) -> str:
    """The name of a parameter's node."""
    return name + "@node"


def _spread(name: str, distribution: tuple[Any, ...]) -> Expr:
    """At a node: the standard normal, log of the standard Gamma, or logit of the uniform value."""
    z: Expr = (
        "add",
        ("mul", ("add", node(name), 0.5), ("div", ("mul", 2.0, REACH), NODES)),
        ("mul", -1.0, REACH),
    )
    if distribution[0] != "gamma":
        logit = ("mul", z, ("add", _LOGIT_SLOPE, ("mul", _LOGIT_CUBIC, z, z)))
        return z if distribution[0] == "lognormal" else logit
    low, middle, high = (("log_gamma_quantile", distribution[1], x) for x in (-_REACH, 0.0, _REACH))
    curve: Expr = ("add", middle, middle, negative(low), negative(high))
    curve = ("div", curve, 2 * float(np.cosh(_BEND * _REACH)) - 2)
    rise = ("add", high, negative(middle), ("mul", curve, float(np.expm1(-_BEND * _REACH))))
    bent = ("add", 1.0, ("neg", ("exp", ("mul", -_BEND, z))))
    return ("add", middle, ("mul", ("div", rise, _REACH), z), ("mul", curve, bent))


def stand_in(name: str, distribution: tuple[Any, ...]) -> Expr:
    """A parameter as a formula of its node."""
    kind = distribution[0]
    first = distribution[1]
    last = distribution[-1]
    if kind == "choice":
        *others, last = choice_values(distribution)
        cases = [(x, ("lt", node(name), i + 0.5)) for i, x in enumerate(others)]
        return ("piecewise", *(part for case in cases for part in case), last) if cases else last
    spread = _spread(name, distribution)
    if kind == "uniform":
        width = ("add", last, negative(first))
        return ("add", first, ("div", width, ("add", 1.0, ("exp", negative(spread)))))
    if kind == "gamma":
        return ("mul", last, ("exp", spread))
    return ("exp", ("add", first, ("mul", last, spread)))


def lattice(
    name: str, distribution: tuple[Any, ...], values: dict[str, Any]
) -> tuple[np.ndarray, ...]:
    """A parameter's value at each of its nodes, and their probabilities."""
    count = len(distribution) - 1 if distribution[0] == "choice" else int(values[NODES])
    known = values | {node(name): np.arange(count, dtype=float)}
    logs = np.zeros(count)
    if distribution[0] != "choice":
        spread = _spread(name, distribution)
        u, slope = (evaluate(x, known) for x in (spread, derivative(spread, node(name))))
        if distribution[0] == "gamma":
            logs = evaluate(distribution[1], known) * u - np.exp(u)
        else:
            logs = (
                -(u**2) / 2 if distribution[0] == "lognormal" else -2 * np.logaddexp(u / 2, -u / 2)
            )
        logs = logs + np.log(slope)
    weights = np.exp(logs - logs.max())
    if distribution[0] == "choice":
        weights = choice_weights(distribution, values).ravel()
    with np.errstate(over="ignore"):  # far out, a uniform value is its bound
        values_at_nodes = evaluate(stand_in(name, distribution), known) + np.zeros(count)
    return values_at_nodes, weights / weights.sum()
