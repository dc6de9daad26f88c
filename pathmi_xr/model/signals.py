"""Signals, which change at random by themselves. In `Network.values`, the call is the formula.

Each is a number of independent *units* that flip on and off, and its value is linear in the count
of those that are on. A telegraph signal has one unit. An Ornstein-Uhlenbeck signal is the limit of
many (Ehrenfest's urn), and has the right mean, variance and autocorrelation with any number.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeGuard

from .distributions import is_distribution
from .expression import Expr, is_operation


@dataclass(frozen=True)
class Process:
    """`valid` and `mean` take the arguments."""

    usage: str
    needs: str
    valid: Callable[..., Any]
    mean: Callable[..., Any]


PROCESSES = {
    "telegraph": Process(
        "telegraph(low, high, low_time, high_time)",
        "two different values, and a positive mean time at each",
        lambda low, high, low_time, high_time: (low != high) & (low_time > 0) & (high_time > 0),
        lambda low, high, low_time, high_time: low + (high - low) / (1 + low_time / high_time),
    ),
    "ornstein_uhlenbeck": Process(
        "ornstein_uhlenbeck(mean, sd, tau)",
        "a positive sd, and a positive correlation time tau",
        lambda _, sd, tau: (sd > 0) & (tau > 0),
        lambda mean, *_: mean,
    ),
}


def is_signal(expr: Expr) -> TypeGuard[tuple[Any, ...]]:
    """Whether a formula is one of these processes."""
    return is_operation(expr, *PROCESSES)


def is_drawn(expr: Expr) -> bool:
    """Whether a definition is written with a `~`."""
    return is_distribution(expr) or is_signal(expr)


def units_of(name: str) -> str:
    """The value that holds the number of a continuous signal's units."""
    return name + "@units"


@dataclass(frozen=True)
class Units:
    """A signal is `offset` + `step` times the units that are on, of which there may be `count`."""

    name: str
    count: Expr
    offset: Expr
    step: Expr
    #: The mean time for which a unit stays off, and on.
    off_time: Expr
    on_time: Expr

    @staticmethod
    def of(name: str, process: tuple[Any, ...]) -> "Units":
        if process[0] == "telegraph":
            _, low, high, low_time, high_time = process
            return Units(name, 1.0, low, ("add", high, ("neg", low)), low_time, high_time)
        _, mean, sd, tau = process
        root = ("sqrt", units_of(name))
        offset = ("add", mean, ("neg", ("mul", sd, root)))
        stay = ("mul", 2.0, tau)
        return Units(name, units_of(name), offset, ("div", ("mul", 2.0, sd), root), stay, stay)

    @property
    def continuous(self) -> bool:
        return self.count != 1.0

    @property
    def share(self) -> Expr:
        """The chance that a unit is on."""
        return ("div", self.on_time, ("add", self.off_time, self.on_time))

    @property
    def value(self) -> Expr:
        """The signal, where its own name stands for the units that are on."""
        return ("add", self.offset, ("mul", self.step, self.name))
