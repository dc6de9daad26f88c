"""Checks of plain arguments. Each returns the value in its proper type, or names the remedy."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import TypeVar

_Item = TypeVar("_Item")


def whole_number(name: str, value: object, least: int, most: int = 2**53) -> int:
    """A whole number in a range. A float such as 1e6 will do."""
    if isinstance(value, Real) and not isinstance(value, bool):
        whole = isinstance(value, Integral) or float(value).is_integer()
        if whole and least <= (number := int(value)) <= most:  # type: ignore[call-overload]
            return number
    raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")


def between(name: str, value: object, low: float, high: float) -> float:
    """A number in a range."""
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def one_of(name: str, value: object, choices: Sequence[str]) -> str:
    """One of some words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def first_of(items: Iterable[_Item]) -> _Item | None:
    """The first of some things that are at fault, or None if there are none."""
    return next(iter(items), None)
