"""Measurements: values that are drawn from the state at frames, and their kinds of noise.

A `Noise`'s functions take its arguments' values and a namespace `xp`, which is NumPy or the
compiler's, so that every filter and theory shares one statement of it.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np

from .distributions import quantile
from .expression import Expr, degree, operate, substitute
from .printing import format_formula

#: The kind of `every dt: N = formula`.
NOISELESS = "noiseless"
#: A computed value is a recorded or a whole one within this share (empirical).
_ROUNDING = 1e-9
#: What arithmetic alone leaves, as a share of a value (empirical).
_LAST_DIGITS = 1e-14
_LOG_ROOT_TAU = math.log(math.tau) / 2


@dataclass(frozen=True)
class Measurement:
    """`distribution` is a call of one of `NOISES`. `where` places it in its source."""

    name: str
    period: Expr
    distribution: tuple[Any, ...]
    where: str = field(default="", compare=False)

    @property
    def kind(self) -> str:
        return self.distribution[0]

    @property
    def noise(self) -> "Noise":
        return NOISES[self.kind]

    @property
    def arguments(self) -> tuple[Expr, ...]:
        return self.distribution[1:]

    @property
    def typed(self) -> Expr:
        """What follows its `=` or its `~`."""
        return self.arguments[0] if self.kind == NOISELESS else self.distribution

    def rewritten(self, change: Callable[[Expr], Expr]) -> "Measurement":
        """The measurement with every argument changed."""
        return replace(self, distribution=(self.kind, *map(change, self.arguments)))

    def with_offset(self, counts: Collection[str]) -> "Measurement":
        """An exact one with a second argument: its value at no counts, if it is a polynomial."""
        if self.kind != NOISELESS:
            return self
        formula = self.arguments[0]
        offset = substitute(formula, dict.fromkeys(counts, 0.0))
        is_polynomial = degree(formula, set(counts)) < math.inf
        return replace(self, distribution=(NOISELESS, formula, offset if is_polynomial else 0.0))

    def __str__(self) -> str:
        period = format_formula(self.period)
        sign = "=" if self.kind == NOISELESS else "~"
        return f"every {period}: {self.name} {sign} {format_formula(self.typed)}"


@dataclass(frozen=True)
class Noise:
    """One kind. `needs` and `gives` say in words what `valid` and `possible` test."""

    usage: str
    needs: str
    valid: Callable[..., Any]
    gives: str
    possible: Callable[[np.ndarray], np.ndarray]
    #: It takes `xp`, the value y and log(y!) before the arguments.
    log_density: Callable[..., Any]
    #: The mean and the variance.
    moments: Callable[..., tuple[Any, Any]]
    #: The value below which a share lies. It takes that share before the arguments.
    quantile: Callable[..., np.ndarray]
    #: As formulas of the arguments': the mean and variance on the scale where the noise is closest
    #: to normal.
    normal_form: Callable[..., tuple[Expr, Expr]]
    #: The probability below a value and that above it. It takes the value before the arguments.
    tails: Callable[..., tuple[np.ndarray, np.ndarray]]
    #: The number of its arguments.
    arity: int = 2
    #: Whether its density is the probability of a value.
    is_discrete: bool = False
    #: It takes values to the scale of `normal_form`.
    to_normal_scale: Callable[[np.ndarray], np.ndarray] = np.asarray

    @property
    def counts(self) -> bool:
        """Whether its values are counts, so that its density reads log(y!)."""
        return self.possible is _is_count

    def log_density_at(self, values: Any, *arguments: Any) -> np.ndarray:
        """By NumPy."""
        log_factorials = operate("log_factorial", [values], np) if self.counts else 0
        return self.log_density(np, values, log_factorials, *arguments)


def _is_finite(x: Any) -> Any:
    return abs(x) < math.inf


def _times_log(xp: ModuleType, x: Any, y: Any) -> Any:
    return xp.where(x > 0.0, x * xp.log(y), 0.0)


def _normal(xp: ModuleType, y: Any, _: Any, mean: Any, sd: Any) -> Any:
    score = (y - mean) * xp.divide(math.sqrt(0.5), sd)
    return -(xp.log(sd) + _LOG_ROOT_TAU) - score * score


def _binomial(xp: ModuleType, y: Any, log_factorial: Any, n: Any, p: Any) -> Any:
    n = xp.floor(n + 0.5)
    rest = xp.maximum(n - y, 0.0)
    ways = operate("log_factorial", [n], xp) - operate("log_factorial", [rest], xp) - log_factorial
    return xp.where(n >= y, ways + _times_log(xp, y, p) + _times_log(xp, rest, 1.0 - p), -math.inf)


def _noiseless(xp: ModuleType, y: Any, _: Any, x: Any, offset: Any) -> Any:
    """A record's rounding is allowed for in the part of a value that is not its fixed `offset`."""
    allowed = _ROUNDING * (abs(x - offset) + abs(y - offset)) + _LAST_DIGITS * abs(offset)
    return xp.where(abs(x - y) <= allowed, 0.0, -math.inf)


def _lognormal_moments(xp: ModuleType, mu: Any, sigma: Any) -> tuple[Any, Any]:
    mean = xp.exp(mu + 0.5 * sigma * sigma)
    return mean, mean * mean * (xp.exp(sigma * sigma) - 1.0)


def _is_count(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values == np.round(values))


def _deviate(share: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri(share)


def _normal_tails(y: float, mean: Any, sd: Any) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import ndtr

    return ndtr((y - mean) / sd), ndtr((mean - y) / sd)


def _poisson_tails(y: float, mean: Any) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import pdtr, pdtrc

    return np.where(y > 0, pdtr(y - 1, mean), 0.0), pdtrc(y, mean)


def _binomial_tails(y: float, n: Any, p: Any) -> tuple[np.ndarray, np.ndarray]:
    from scipy.stats import binom

    return binom.cdf(y - 1, np.round(n), p), binom.sf(y, np.round(n), p)


def _noiseless_tails(y: float, x: Any, offset: Any) -> tuple[np.ndarray, np.ndarray]:
    differs = _noiseless(np, y, 0, x, offset) < 0
    return 1.0 * (differs & (x < y)), 1.0 * (differs & (x > y))


NOISES = {
    "normal": Noise(
        "normal(mean, sd)",
        "a finite mean and a positive sd",
        lambda xp, mean, sd: _is_finite(mean) & _is_finite(sd) & (sd > 0.0),
        "finite numbers",
        np.isfinite,
        _normal,
        lambda xp, mean, sd: (mean, sd * sd),
        lambda share, mean, sd: mean + sd * _deviate(share),
        lambda mean, sd: (mean, ("mul", sd, sd)),
        tails=_normal_tails,
    ),
    "lognormal": Noise(
        "lognormal(mu, sigma)",
        "a finite mu and a positive sigma",
        lambda xp, mu, sigma: _is_finite(mu) & _is_finite(sigma) & (sigma > 0.0),
        "positive numbers",
        lambda values: values > 0,
        lambda xp, y, _, mu, sigma: _normal(xp, xp.log(y), _, mu, sigma) - xp.log(y),
        _lognormal_moments,
        lambda share, mu, sigma: np.exp(mu + sigma * _deviate(share)),
        lambda mu, sigma: (mu, ("mul", sigma, sigma)),
        tails=lambda y, mu, sigma: _normal_tails(np.log(y), mu, sigma),
        to_normal_scale=np.log,
    ),
    "poisson": Noise(
        "poisson(mean)",
        "a finite mean of 0 or more",
        lambda xp, mean: _is_finite(mean) & (mean >= 0.0),
        "whole numbers of 0 or more",
        _is_count,
        lambda xp, y, log_factorial, mean: _times_log(xp, y, mean) - mean - log_factorial,
        lambda xp, mean: (mean, mean),
        lambda share, mean: quantile("poisson", [mean], share),
        lambda mean: (mean, mean),
        tails=_poisson_tails,
        arity=1,
        is_discrete=True,
    ),
    "binomial": Noise(
        "binomial(n, p)",
        "a whole n of 0 or more, and a p from 0 to 1",
        lambda xp, n, p: (
            (abs(n - xp.floor(n + 0.5)) <= _ROUNDING * (1.0 + abs(n)))
            & (n > -0.5)
            & (p >= 0.0)
            & (p <= 1.0)
        ),
        "whole numbers of 0 or more",
        _is_count,
        _binomial,
        lambda xp, n, p: (n * p, n * p * (1.0 - p)),
        lambda share, n, p: quantile("binomial", [n, p], share),
        lambda n, p: (("mul", n, p), ("mul", n, p, ("add", 1.0, ("neg", p)))),
        tails=_binomial_tails,
        is_discrete=True,
    ),
    NOISELESS: Noise(
        "a formula",
        "a finite value",
        lambda xp, x, *_: _is_finite(x),
        "finite numbers",
        np.isfinite,
        _noiseless,
        lambda xp, x, *_: (x, 0.0),
        lambda share, x, *_: x + 0 * share,
        lambda x, *_: (x, 0.0),
        tails=_noiseless_tails,
        is_discrete=True,
    ),
}
