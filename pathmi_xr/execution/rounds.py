"""The dask graph of a job that decides as it goes. Each point has a fixed number of rounds.

In a round, one task goes on with the point until it meets dear calls, and many tasks make
those. Once the point is done, the tasks of any later rounds return at once. The last task does
whatever is left by itself.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import dask.array as da
import numpy as np

from ..inference.resumption import SHARES, Progress, Resumable
from ..simulation.request import Stop
from .graph import Graph, Kinds
from .stages import reporter
from .stopping import stoppable

_Results: TypeAlias = dict[Hashable, Any]

#: The rounds, and the work that the leading task of one may do by itself (empirical).
_ROUNDS = (10, 3e8)
#: A sweep with more points than this keeps its cores busy anyway (empirical).
_FEW_POINTS = 16
#: The rounds and that work for such a sweep (empirical).
_ROUNDS_OF_SWEEPS = (2, 1e10)


@dataclass(frozen=True)
class Recipe:
    """What makes the job at a point, and what turns that and its result into variables."""

    at: Callable[[np.ndarray, Stop], Resumable]
    variables: Callable[[Any, Any], Mapping[str, object]]
    kinds: Kinds


def _advance(
    recipe: Recipe,
    allowance: float,
    overrides: list[np.ndarray],
    progress: Progress,
    shares: list[_Results],
) -> Progress:
    if progress.result is not None:
        return progress
    results = progress.results | {key: x for share in shares for key, x in share.items()}
    report = reporter(recipe.at(overrides[0], Stop()).where)
    return stoppable(lambda stop: recipe.at(overrides[0], stop).advance(results, allowance, report))


def _share(
    recipe: Recipe, overrides: np.ndarray, progress: Progress, number: np.ndarray
) -> _Results:
    if number[0] >= len(progress.pending):
        return {}
    return stoppable(lambda stop: recipe.at(overrides, stop).share(progress, int(number[0])))


def _finish(
    recipe: Recipe, overrides: list[np.ndarray], progress: Progress, shares: list[_Results]
) -> dict[str, np.ndarray]:
    result = _advance(recipe, np.inf, overrides, progress, shares).result
    values = recipe.variables(recipe.at(overrides[0], Stop()), result)
    return as_block(values, recipe.kinds, overrides[0])


def as_block(
    values: Mapping[str, object], kinds: Kinds, point: np.ndarray
) -> dict[str, np.ndarray]:
    """One point's variables, with an axis of length 1 for each dimension of the sweep."""
    axes = (None,) * (point.ndim - 1)
    return {name: np.array(values[name], kind)[*axes, ...] for name, (_, kind) in kinds.items()}


def in_rounds(graph: Graph, points: tuple[da.Array, tuple[str, ...]], recipe: Recipe) -> da.Array:
    """The layer that holds each point's variables. The points may themselves be lazy."""
    dims = graph.dims
    wide_dims = (*graph.dims, "share of the calls")
    numbers = graph.numbers(SHARES)
    rounds, allowance = _ROUNDS if points[0].npartitions <= _FEW_POINTS else _ROUNDS_OF_SWEEPS
    so_far: tuple[object, ...] = Progress(), None, (), None
    for i in range(rounds):
        given = recipe, None, allowance, None, *points, *so_far
        progress = graph.layer(f"plan-{i}", dims, _advance, *given), dims
        arguments = recipe, None, *points, *progress, numbers, wide_dims[-1:]
        shares = graph.layer(f"paths-{i}", wide_dims, _share, *arguments, concatenate=True)
        so_far = *progress, shares, wide_dims
    return graph.layer("rates", dims, _finish, recipe, None, *points, *so_far)
