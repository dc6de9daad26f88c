"""The Kullback-Leibler rate between two Poisson processes: the paper's Eq. 4, per unit time."""

from typing import Any


def poisson_divergence(a: Any, b: Any, log_ratio: Any) -> Any:
    """a log(a/b) - a + b, for numbers, arrays or traced values.

    Callers take the logarithm themselves, since each has its own floor for a rate of 0.
    """
    return a * log_ratio + (b - a)
