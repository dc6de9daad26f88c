"""The one check of an approximation: make it finer, until two results in a row agree.

It may be made for many samples at once, of which each goes on only as far as it needs.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

Setting = TypeVar("Setting")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Refined(Generic[Setting, Result]):
    """The last setting that was tried, its result, and whether the one before agreed with that."""

    setting: Setting
    result: Result
    holds: bool


def refine_each(
    settings: Iterable[Setting],
    pending: np.ndarray,
    attempt: Callable[[Setting, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Try ever finer settings on some samples, and give those that none of them settles.

    `attempt` takes a setting and the samples that are still pending. It keeps their results, and
    says which of them need a finer one.
    """
    remaining = iter(settings)
    while len(pending):
        try:
            setting = next(remaining)
        except StopIteration:
            break
        pending = pending[attempt(setting, pending)]
    return pending


def refine(
    settings: Iterable[Setting],
    compute: Callable[[Setting], Result],
    agree: Callable[[Result, Result], bool],
) -> Refined[Setting, Result]:
    """The same for one result. The `settings` come the coarsest first, as `agree` takes results."""
    last: Refined[Setting, Result] | None = None

    def attempt(setting: Setting, _: np.ndarray) -> np.ndarray:
        nonlocal last
        result = compute(setting)
        holds = last is not None and agree(last.result, result)
        last = Refined(setting, result, holds)
        return np.array([not holds])

    refine_each(settings, np.arange(1), attempt)
    assert last is not None
    return last
