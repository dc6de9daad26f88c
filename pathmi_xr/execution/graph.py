"""Building a dask graph over a sweep. Its layers are blockwise, so building takes no time."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import dask.array as da
import numpy as np

from ..fingerprint import digest
from ..inference.resumption import Kinds
from .local import Relayed, follow_local_computations
from .sweep import Sweep

#: Each variable's dimensions, and its values.
Lazy: TypeAlias = dict[str, tuple[tuple[str, ...], da.Array]]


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
        for name, (further, kind) in kinds.items():
            dims = (*self.dims, *further)
            added = {dim: sizes.get(dim, 2) for dim in further if dim not in axes}
            blocks = (results, (*self.dims, *axes))
            variable = self.layer(
                name, dims, operator.getitem, *blocks, name, None, kind=kind, new_axes=added
            )
            variables[name] = dims, variable
        return variables
