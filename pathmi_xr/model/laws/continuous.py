"""The laws of values that need not be whole."""

import math
from types import ModuleType
from typing import Any

import numpy as np

from ..expression import Expr, negative
from .law import ContinuousLaw, Noise, Value, is_finite

# mypy: disable-error-code="override"

#: A Gamma distribution's lattice is fitted at this many standard deviations either way.
_REACH = 5.0
#: This bends it, and keeps it rising for every shape.
_BEND = 0.7
#: The logit of a uniform value is about a cubic in a standard normal one, which spaces its nodes.
#: This is the linear term (empirical).
_LOGIT_SLOPE = 1.6
#: The cubic term (empirical).
_LOGIT_CUBIC = 0.056
_LOG_ROOT_TAU = math.log(math.tau) / 2


class Normal(Noise):
    usage = "normal(mean, sd)"
    needs = "a finite mean and a positive sd"

    def valid(self, xp: ModuleType, mean: Value, sd: Value) -> Value:
        return is_finite(mean) & is_finite(sd) & (sd > 0.0)

    def log_density(self, xp: ModuleType, y: Value, _: Value, mean: Value, sd: Value) -> Value:
        score = (y - mean) * xp.divide(math.sqrt(0.5), sd)
        return -(xp.log(sd) + _LOG_ROOT_TAU) - score * score

    def moments(self, xp: ModuleType, mean: Value, sd: Value) -> tuple[Value, Value]:
        return mean, sd * sd

    def normal_form(self, mean: Expr, sd: Expr) -> tuple[Expr, Expr]:
        return mean, ("mul", sd, sd)

    def quantile(self, share: Value, mean: Value, sd: Value) -> np.ndarray:
        from scipy.special import ndtri

        return mean + sd * ndtri(share)

    def tails(self, y: float, mean: Value, sd: Value) -> tuple[np.ndarray, np.ndarray]:
        from scipy.special import ndtr

        return ndtr((y - mean) / sd), ndtr((mean - y) / sd)


class Lognormal(Normal, ContinuousLaw):
    usage = "lognormal(mu, sigma)"
    needs = "a finite mu and a positive sigma"
    gives = "positive numbers"
    needs_to_draw = "a sigma of 0 or more"
    is_positive = True

    def log_density(self, xp: ModuleType, y: Value, _: Value, mu: Value, sigma: Value) -> Value:
        return super().log_density(xp, xp.log(y), _, mu, sigma) - xp.log(y)

    def moments(self, xp: ModuleType, mu: Value, sigma: Value) -> tuple[Value, Value]:
        mean = xp.exp(mu + 0.5 * sigma * sigma)
        return mean, mean * mean * (xp.exp(sigma * sigma) - 1.0)

    def to_normal_scale(self, values: np.ndarray) -> np.ndarray:
        return np.log(values)

    def possible(self, values: np.ndarray) -> np.ndarray:
        return values > 0

    def quantile(self, share: Value, mu: Value, sigma: Value) -> np.ndarray:
        return np.exp(super().quantile(share, mu, sigma))

    def tails(self, y: float, mu: Value, sigma: Value) -> tuple[np.ndarray, np.ndarray]:
        return super().tails(np.log(y), mu, sigma)

    def can_draw(self, mu: Value, sigma: Value) -> Value:
        return sigma >= 0

    def mean(self, mu: Value, sigma: Value) -> Value:
        return np.exp(mu + sigma**2 / 2)

    def at_deviate(self, deviates: np.ndarray, mu: Value, sigma: Value) -> np.ndarray:
        return np.exp(mu + sigma * deviates)

    def spread(self, z: Expr, mu: Expr, sigma: Expr) -> Expr:
        return z

    def from_spread(self, spread: Expr, mu: Expr, sigma: Expr) -> Expr:
        return ("exp", ("add", mu, ("mul", sigma, spread)))

    def log_density_of_spread(self, spread: np.ndarray, *_: Value) -> np.ndarray:
        return -(spread**2) / 2


class Gamma(ContinuousLaw):
    """Its spread is the logarithm of its value at a scale of 1."""

    usage = "gamma(shape, scale)"
    needs_to_draw = "a shape of 0.05 or more, and a positive scale"
    is_positive = True

    def in_scipy(self, shape: Value, scale: Value) -> tuple[Any, ...]:
        return "gamma", shape, 0.0, scale

    def can_draw(self, shape: Value, scale: Value) -> Value:
        return (shape >= 0.05) & (scale > 0)

    def mean(self, shape: Value, scale: Value) -> Value:
        return shape * scale

    def at_deviate(self, deviates: np.ndarray, shape: Value, scale: Value) -> np.ndarray:
        from scipy.special import gammainccinv, gammaincinv, ndtr

        tails = ndtr(-abs(deviates))
        return scale * np.where(deviates < 0, gammaincinv(shape, tails), gammainccinv(shape, tails))

    def spread(self, z: Expr, shape: Expr, scale: Expr) -> Expr:
        """A line and an exponential, which meet the quantiles at three points."""
        low = ("log_gamma_quantile", shape, -_REACH)
        middle = ("log_gamma_quantile", shape, 0.0)
        high = ("log_gamma_quantile", shape, _REACH)
        curve: Expr = ("add", middle, middle, negative(low), negative(high))
        curve = ("div", curve, 2 * float(np.cosh(_BEND * _REACH)) - 2)
        rise = ("add", high, negative(middle), ("mul", curve, float(np.expm1(-_BEND * _REACH))))
        bent = ("add", 1.0, ("neg", ("exp", ("mul", -_BEND, z))))
        return ("add", middle, ("mul", ("div", rise, _REACH), z), ("mul", curve, bent))

    def from_spread(self, spread: Expr, shape: Expr, scale: Expr) -> Expr:
        return ("mul", scale, ("exp", spread))

    def log_density_of_spread(self, spread: np.ndarray, shape: Value, scale: Value) -> np.ndarray:
        return shape * spread - np.exp(spread)


class Uniform(ContinuousLaw):
    """Its spread is the logit of its place between the ends."""

    usage = "uniform(low, high)"
    needs_to_draw = "a low that is not above its high"

    def quantile(self, share: Value, low: Value, high: Value) -> np.ndarray:
        return low + (high - low) * share

    def can_draw(self, low: Value, high: Value) -> Value:
        return low <= high

    def mean(self, low: Value, high: Value) -> Value:
        return (low + high) / 2

    def at_deviate(self, deviates: np.ndarray, low: Value, high: Value) -> np.ndarray:
        from scipy.special import ndtr

        return self.quantile(ndtr(deviates), low, high)

    def spread(self, z: Expr, low: Expr, high: Expr) -> Expr:
        return ("mul", z, ("add", _LOGIT_SLOPE, ("mul", _LOGIT_CUBIC, z, z)))

    def from_spread(self, spread: Expr, low: Expr, high: Expr) -> Expr:
        width = ("add", high, negative(low))
        return ("add", low, ("div", width, ("add", 1.0, ("exp", negative(spread)))))

    def log_density_of_spread(self, spread: np.ndarray, *_: Value) -> np.ndarray:
        return -2 * np.logaddexp(spread / 2, -spread / 2)
