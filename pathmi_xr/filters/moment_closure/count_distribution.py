"""A distribution on the whole numbers that has a given mean and variance.

If the variance is the larger, it is the negative binomial. Otherwise it is a Poisson distribution
times exp(a d + b d^2), where d is the deviation from the mean. That is close to the binomial with
those moments, and unlike it exists for every mean and rules no count out.
"""

import math

import numpy as np

from ..._jit.cache import helper, inlined
from ..._jit.structs import Struct

#: The negative binomial is taken past this ratio of variance to mean. Nearer to 1 it would lose
#: digits (empirical).
_DISPERSED = 1.0001
#: The least mean, and the least chance of a count next to the likeliest (empirical).
_LEAST = 1e-12
#: Below this variance, three counts hold nearly all the probability (empirical).
_NARROW = 0.3
#: Sums reach so many standard deviations either way (empirical).
_REACH = 9.0
#: They reach so many counts further (empirical).
_MARGIN = 4.0
#: Newton's method has converged when the standardised moments are off by less than this
#: (empirical).
_CONVERGED = 1e-12
#: It gives way to its start after so many steps (empirical).
_MOST_STEPS = 30
#: A variance this close to the least that whole counts allow needs no search (empirical).
_AT_LEAST_VARIANCE = 1e3 * _LEAST


class CountDistribution(Struct):
    """A negative binomial has a positive `shape`."""

    mean: float = 0.0
    shape: float = 0.0
    a: float = 0.0
    b: float = 0.0
    log_total: float = 0.0


@inlined
def log_mass(distribution: CountDistribution, count: float) -> float:
    """The logarithm of a count's probability."""
    d = count - distribution.mean
    rest = -math.lgamma(count + 1.0) - distribution.log_total
    if distribution.shape > 0.0:
        return math.lgamma(count + distribution.shape) + count * distribution.a + rest
    return count * np.log(distribution.mean) + d * (distribution.a + distribution.b * d) + rest


@helper
def _start(distribution: CountDistribution, variance: float) -> None:
    """Set a and b as a normal distribution would have them, or to fit three counts exactly."""
    distribution.a = 0.0
    distribution.b = 0.0
    if variance >= _NARROW:
        distribution.b = 0.5 * (1.0 / distribution.mean - 1.0 / variance)
        return
    middle = max(np.floor(distribution.mean + 0.5), 1.0)
    f = distribution.mean - middle
    below = 0.5 * (variance + f * f - f)
    above = 0.5 * (variance + f * f + f)
    low = np.log(max(below, _LEAST)) - log_mass(distribution, middle - 1.0)
    centre = np.log(max(1.0 - below - above, _LEAST)) - log_mass(distribution, middle)
    high = np.log(max(above, _LEAST)) - log_mass(distribution, middle + 1.0)
    distribution.b = min(0.5 * (low + high) - centre, 0.0)
    distribution.a = centre - low + distribution.b * (2.0 * f + 1.0)


@helper
def _newton_step(distribution: CountDistribution, variance: float, moving: bool) -> bool:
    """Normalise it. True if it has its moments, and otherwise it may be `moving` towards them."""
    sd = np.sqrt(max(variance, _LEAST))
    stride = max(np.floor(sd / 2.0), 1.0)
    centre = np.floor(distribution.mean + 0.5)
    distribution.log_total += log_mass(distribution, centre)
    steps = int((_REACH * sd + _MARGIN) / stride)
    total = 0.0
    first = second = third = fourth = 0.0
    for i in range(-min(steps, int(centre / stride)), steps + 1):
        x = (centre + i * stride - distribution.mean) / sd
        mass = np.exp(log_mass(distribution, centre + i * stride))
        total = total + mass
        first = first + mass * x
        second = second + mass * x * x
        third = third + mass * x**3
        fourth = fourth + mass * x**4
    distribution.log_total += np.log(total * stride)
    first = first / total
    second = second / total
    third = third / total
    fourth = fourth / total
    if abs(first) + abs(second - 1.0) < _CONVERGED * (1.0 + distribution.mean):
        return True
    if moving:
        p = second - first * first
        q = third - first * second
        r = fourth - second * second
        distribution.a -= (r * first - q * (second - 1.0)) / (p * r - q * q) / sd
        distribution.b -= (p * (second - 1.0) - q * first) / (p * r - q * q) / (sd * sd)
    return False


@helper
def match_moments(distribution: CountDistribution, mean: float, variance: float) -> None:
    """Give it these moments, or the nearest that whole numbers can have."""
    distribution.mean = max(mean, _LEAST)
    distribution.shape = 0.0
    distribution.log_total = 0.0
    if variance > _DISPERSED * distribution.mean:
        distribution.shape = distribution.mean**2 / (variance - distribution.mean)
        distribution.a = np.log1p(-distribution.mean / variance)
        distribution.log_total = math.lgamma(distribution.shape) - distribution.shape * np.log(
            distribution.mean / variance
        )
        return
    _start(distribution, variance)
    fraction = distribution.mean - np.floor(distribution.mean)
    has_room = variance > fraction * (1.0 - fraction) + _AT_LEAST_VARIANCE
    if has_room:
        for _ in range(_MOST_STEPS):
            if _newton_step(distribution, variance, True):
                return
    distribution.log_total = 0.0
    _start(distribution, variance)
    _newton_step(distribution, variance, False)
