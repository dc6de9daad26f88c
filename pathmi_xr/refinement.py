"""The one check of an approximation: make it finer, until two results in a row agree."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

Setting = TypeVar("Setting")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Refined(Generic[Setting, Result]):
    """The last setting that was tried, its result, and whether the one before agreed with that."""

    setting: Setting
    result: Result
    holds: bool


def refine(
    settings: Iterable[Setting],
    compute: Callable[[Setting], Result],
    agree: Callable[[Result, Result], bool],
) -> Refined[Setting, Result]:
    """The `settings` come the coarsest first, and `agree` takes the coarser result first."""
    last: Refined[Setting, Result] | None = None
    for setting in settings:
        result = compute(setting)
        holds = last is not None and agree(last.result, result)
        last = Refined(setting, result, holds)
        if holds:
            break
    assert last is not None
    return last
