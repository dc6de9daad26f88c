"""Filtering a record ever more carefully, until one run confirms the one before it.

A filter cuts off unlikely states, and a record may favour those very states. Without them it may
even seem impossible.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ..refinement import refine_each
from ..simulation import status
from ..simulation.request import Outcome


@dataclass(frozen=True)
class Confirmation:
    """Per sample: the level that last changed it, or NaN; and whether no later run agreed."""

    levels: np.ndarray
    unconfirmed: np.ndarray


def confirm(
    outcome: Outcome,
    levels: Iterable[float],
    run: Callable[[float, np.ndarray], Outcome],
    differs: Callable[[Outcome, Outcome], np.ndarray],
    wanted: np.ndarray | bool = True,
) -> Confirmation:
    """Replace the `wanted` samples of an outcome with more careful ones, while those differ.

    `run` takes a level of care and the positions of some samples. `differs` takes their earlier
    and their later outcome.
    """
    size = len(outcome.status)
    result = Confirmation(np.full(size, np.nan), np.zeros(size, bool))

    def attempt(level: float, pending: np.ndarray) -> np.ndarray:
        earlier = outcome.select(pending)
        later = run(level, pending)
        ran = later.status == status.OK
        with np.errstate(invalid="ignore"):
            moved = ran & (differs(earlier, later) | (earlier.status != status.OK))
        outcome.put(pending[moved], later.select(moved))
        result.levels[pending[moved]] = level
        result.unconfirmed[pending[ran]] = moved[ran]
        return moved | (later.status == status.IMPOSSIBLE_RECORD)

    has_result = np.isin(outcome.status, (status.OK, status.IMPOSSIBLE_RECORD))
    refine_each(levels, np.flatnonzero(has_result & wanted), attempt)
    return result
