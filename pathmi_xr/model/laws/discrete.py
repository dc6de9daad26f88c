"""The laws whose values each have a probability."""

import math
from types import ModuleType
from typing import Any

import numpy as np

from ..expression import Expr, operate
from ..limits import COUNT_ROUNDING
from .law import Noise, StartLaw, Value, is_finite

# mypy: disable-error-code="override"

#: A computed value is a recorded or a whole one within this share (empirical).
_ROUNDING = 1e-9
#: What arithmetic alone leaves, as a share of a value (empirical).
_LAST_DIGITS = 1e-14
#: The largest count that a start may have as its mean or its number of trials.
_LARGEST = 1e9


def _times_log(xp: ModuleType, x: Value, y: Value) -> Value:
    return xp.where(x > 0.0, x * xp.log(y), 0.0)


class Counting(Noise, StartLaw):
    """A law of counts, which serves as noise and as a start."""

    gives = "whole numbers of 0 or more"
    counts = True
    is_discrete = True
    is_positive = True

    def possible(self, values: np.ndarray) -> np.ndarray:
        return (values >= 0) & (values == np.round(values))

    def quantile(self, share: Value, *arguments: Value) -> np.ndarray:
        return np.maximum(super().quantile(share, *arguments), 0.0)

    def mean(self, *arguments: Value) -> Value:
        return self.moments(np, *arguments)[0]


class Poisson(Counting):
    usage = "poisson(mean)"
    arity = 1
    needs = "a finite mean of 0 or more"
    needs_to_draw = "a mean from 0 to 1e9"

    def in_scipy(self, mean: Value) -> tuple[Any, ...]:
        return "poisson", mean

    def valid(self, xp: ModuleType, mean: Value) -> Value:
        return is_finite(mean) & (mean >= 0.0)

    def can_draw(self, mean: Value) -> Value:
        return (mean >= 0) & (mean <= _LARGEST)

    def log_density(self, xp: ModuleType, y: Value, log_factorial: Value, mean: Value) -> Value:
        return _times_log(xp, y, mean) - mean - log_factorial

    def moments(self, xp: ModuleType, mean: Value) -> tuple[Value, Value]:
        return mean, mean

    def normal_form(self, mean: Expr) -> tuple[Expr, Expr]:
        return mean, mean

    def tails(self, y: float, mean: Value) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import pdtr, pdtrc

        return np.where(y > 0, pdtr(y - 1, mean), 0.0), pdtrc(y, mean)


class Binomial(Counting):
    usage = "binomial(n, p)"
    needs = "a whole n of 0 or more, and a p from 0 to 1"
    needs_to_draw = "a whole n from 0 to 1e9, and a p from 0 to 1"
    reads_whole_numbers = True

    def in_scipy(self, n: Value, p: Value) -> tuple[Any, ...]:
        return "binom", np.round(n), p

    def valid(self, xp: ModuleType, n: Value, p: Value) -> Value:
        is_whole = abs(n - xp.floor(n + 0.5)) <= _ROUNDING * (1.0 + abs(n))
        return is_whole & (n > -0.5) & (p >= 0.0) & (p <= 1.0)

    def can_draw(self, n: Value, p: Value) -> Value:
        is_whole = abs(n - np.round(n)) < COUNT_ROUNDING
        return is_whole & (n >= 0) & (n <= _LARGEST) & (p >= 0) & (p <= 1)

    def log_density(
        self, xp: ModuleType, y: Value, log_factorial: Value, n: Value, p: Value
    ) -> Value:
        n = xp.floor(n + 0.5)
        rest = xp.maximum(n - y, 0.0)
        ways = (
            operate("log_factorial", [n], xp) - operate("log_factorial", [rest], xp) - log_factorial
        )
        return xp.where(
            n >= y, ways + _times_log(xp, y, p) + _times_log(xp, rest, 1.0 - p), -math.inf
        )

    def moments(self, xp: ModuleType, n: Value, p: Value) -> tuple[Value, Value]:
        return n * p, n * p * (1.0 - p)

    def normal_form(self, n: Expr, p: Expr) -> tuple[Expr, Expr]:
        return ("mul", n, p), ("mul", n, p, ("add", 1.0, ("neg", p)))


class Choice(StartLaw):
    """Here its values are equally likely, and go in the order typed."""

    usage = "choice(a, b, ...)"
    needs_to_draw = "finite values"

    def can_draw(self, *values: Value) -> Value:
        return True

    def mean(self, *values: Value) -> Value:
        return sum(values) / len(values)

    def quantile(self, share: Value, *values: Value) -> np.ndarray:
        number, *options = np.broadcast_arrays(np.floor(share * len(values)), *values)
        return np.take_along_axis(np.array(options), number.astype(int)[None], axis=0)[0]


class Noiseless(Noise):
    """A formula's exact value x. Its second argument is the `offset`, which is its fixed part."""

    usage = "a formula"
    needs = "a finite value"
    is_discrete = True
    reads_whole_numbers = True

    def valid(self, xp: ModuleType, x: Value, *_: Value) -> Value:
        return is_finite(x)

    def log_density(self, xp: ModuleType, y: Value, _: Value, x: Value, offset: Value) -> Value:
        """A record's rounding is allowed for in the part of a value that is not fixed."""
        allowed = _ROUNDING * (abs(x - offset) + abs(y - offset)) + _LAST_DIGITS * abs(offset)
        return xp.where(abs(x - y) <= allowed, 0.0, -math.inf)

    def moments(self, xp: ModuleType, x: Value, *_: Value) -> tuple[Value, Value]:
        return x, 0.0

    def normal_form(self, x: Expr, *_: Expr) -> tuple[Expr, Expr]:
        return x, 0.0

    def quantile(self, share: Value, x: Value, *_: Value) -> np.ndarray:
        return x + 0 * share

    def tails(self, y: float, x: Value, offset: Value) -> tuple[np.ndarray, np.ndarray]:
        differs = self.log_density(np, y, 0, x, offset) < 0
        return (differs & (x < y)).astype(float), (differs & (x > y)).astype(float)
