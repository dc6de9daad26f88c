"""Building a dask graph over a sweep. Its layers are blockwise, so building takes no time."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.base import tokenize

from ..version import __version__
from .local import Relayed, follow_local_computations
from .sweep import Sweep

#: Each variable's dimensions after those of the sweep, and its type.
Kinds: TypeAlias = Mapping[str, tuple[tuple[str, ...], str]]
#: Each variable's dimensions, and its values.
Lazy: TypeAlias = dict[str, tuple[tuple[str, ...], da.Array]]


def _contents(value: object) -> object:
    """All that a value holds, as plain data whose `repr` is the same in every process."""
    if is_dataclass(value):
        return [(x.name, _contents(getattr(value, x.name))) for x in fields(value) if x.compare]
    if isinstance(value, Mapping):
        return sorted((key, _contents(item)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return list(map(_contents, value))
    return tokenize(value) if isinstance(value, np.ndarray) else value


def digest(value: object) -> str:
    """A name that changes with any field of a value, and with the package's version."""
    return tokenize(__version__, repr(_contents(value)))


class Graph:
    """Layers over the points of a sweep, by default in chunks of one.

    Their keys are a digest of every field of `job`, and `save` resumes by those keys. So `job`
    must hold all that the tasks' results depend on, apart from the sweep.
    """

    def __init__(self, job: object, sweep: Sweep, chunks: tuple[int, ...] | None = None) -> None:
        follow_local_computations()
        grid = sweep.grid()
        self.dims = sweep.dims
        chunks = (1,) * len(self.dims) if chunks is None else chunks
        self.token = digest((job, grid, chunks))
        self.points = self.array("points", grid, (*chunks, -1)), (*self.dims, "given values")

    def array(self, name: str, values: np.ndarray, chunks: int | tuple[int, ...]) -> da.Array:
        """An input of the tasks."""
        return da.from_array(values, chunks, f"{name}-{self.token}")

    def numbers(self, count: int) -> da.Array:
        """The input that tells apart so many tasks of one point."""
        return self.array(f"up-to-{count}", np.arange(count), 1)

    def layer(
        self,
        name: str,
        axes: tuple[str, ...],
        function: Callable[..., object],
        *arguments: object,
        kind: Any = object,
        **options: Any,
    ) -> da.Array:
        """A task for each block. Each of the `arguments` is followed by its axes, or by None."""
        options |= {"name": f"{name}-{self.token}", "meta": np.empty((0,) * len(axes), kind)}
        return da.blockwise(Relayed(function), axes, *arguments, align_arrays=False, **options)

    def variables(
        self, results: da.Array, kinds: Kinds, sizes: Mapping[str, int], axes: tuple[str, ...] = ()
    ) -> Lazy:
        """Each variable, from a layer of dictionaries over the sweep and any further `axes`.

        A dimension that is not in `sizes` has length 2.
        """
        variables = {}
        for name, (own, kind) in kinds.items():
            dims = (*self.dims, *own)
            added = {x: sizes.get(x, 2) for x in own if x not in axes}
            call = operator.getitem, results, (*self.dims, *axes), name, None
            variables[name] = dims, self.layer(name, dims, *call, kind=kind, new_axes=added)
        return variables
