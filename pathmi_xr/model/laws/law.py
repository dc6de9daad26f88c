"""What a probability law has to say of itself. Every method ends in the law's own arguments.

Some take a namespace `xp`, which is NumPy or the compiler's, so that every filter and theory shares
one statement of the law.
"""

import math
from abc import ABC, abstractmethod
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from ..expression import Expr, operate

#: A number, an array of them, or a traced value.
Value: TypeAlias = Any


def is_finite(value: Value) -> Value:
    return abs(value) < math.inf


class Law:
    """Its quantiles and its tails are SciPy's, unless it has simpler ones."""

    #: How it is typed, with the names of its arguments.
    usage: str

    def in_scipy(self, *arguments: Value) -> tuple[Any, ...]:
        """Its name in `scipy.stats`, and its arguments there."""
        raise NotImplementedError

    def by_scipy(self, method: str, at: Value, *arguments: Value) -> Value:
        """A frozen distribution would take far longer to make than to ask, and a fit asks often."""
        from scipy import stats

        name, *scipy_arguments = self.in_scipy(*arguments)
        return getattr(getattr(stats, name), method)(at, *scipy_arguments)

    def quantile(self, share: Value, *arguments: Value) -> np.ndarray:
        """The value below which a share lies."""
        return self.by_scipy("ppf", share, *arguments)


class Noise(Law, ABC):
    """A law from which a measurement is drawn at each frame."""

    #: In words: what `valid` asks of its arguments, and the values that are `possible`.
    needs: str
    gives = "finite numbers"
    #: The number of its arguments.
    arity = 2
    #: Whether its density is the probability of a value.
    is_discrete = False
    #: Whether its values are counts, so that its density reads log(y!).
    counts = False
    #: Whether it has a density only where what it reads is whole.
    reads_whole_numbers = False

    @abstractmethod
    def valid(self, xp: ModuleType, *arguments: Value) -> Value:
        """Whether it has a density at these arguments. 1 must be valid for each."""

    @abstractmethod
    def log_density(
        self, xp: ModuleType, y: Value, log_factorial: Value, *arguments: Value
    ) -> Value:
        """That of the value y, whose log(y!) is given if it is a count."""

    @abstractmethod
    def moments(self, xp: ModuleType, *arguments: Value) -> tuple[Value, Value]:
        """The mean and the variance."""

    @abstractmethod
    def normal_form(self, *arguments: Expr) -> tuple[Expr, Expr]:
        """As formulas: the mean and the variance on the scale where it is closest to normal."""

    def to_normal_scale(self, values: np.ndarray) -> np.ndarray:
        return values

    def possible(self, values: np.ndarray) -> np.ndarray:
        return np.isfinite(values)

    def tails(self, y: float, *arguments: Value) -> tuple[np.ndarray, np.ndarray]:
        """The probability below a value, and that above it."""
        below = y - 1 if self.counts else y
        return self.by_scipy("cdf", below, *arguments), self.by_scipy("sf", y, *arguments)

    def log_density_at(self, values: Value, *arguments: Value) -> np.ndarray:
        """By NumPy."""
        log_factorials = operate("log_factorial", [values], np) if self.counts else 0
        return self.log_density(np, values, log_factorials, *arguments)


class StartLaw(Law, ABC):
    """A law from which a parameter or a first count is drawn, once for each cell."""

    #: In words: what `can_draw` asks of its arguments.
    needs_to_draw: str
    #: Whether it gives counts.
    counts = False
    #: Whether it gives nothing below 0, whatever its arguments.
    is_positive = False

    @abstractmethod
    def can_draw(self, *arguments: Value) -> Value:
        """Whether some finite arguments are valid."""

    @abstractmethod
    def mean(self, *arguments: Value) -> Value: ...


class ContinuousLaw(StartLaw):
    """A filter holds it on a lattice that is even in a nearly normal variable z.

    Its *spread* is the function of z whose density has a simple form.
    """

    @abstractmethod
    def at_deviate(self, deviates: np.ndarray, *arguments: Value) -> np.ndarray:
        """Its quantiles at the shares of some standard normal values, precise in both tails."""

    @abstractmethod
    def spread(self, z: Expr, *arguments: Expr) -> Expr: ...

    @abstractmethod
    def from_spread(self, spread: Expr, *arguments: Expr) -> Expr:
        """The value itself."""

    @abstractmethod
    def log_density_of_spread(self, spread: np.ndarray, *arguments: Value) -> np.ndarray:
        """Up to a constant."""
