"""Names for the rows of a matrix of lanes, shared by the tapes and the kernel that use it.

A layout is a dataclass whose `int` fields take one row each, and whose `range` fields take several.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Layout:
    """`end` is the row after the last."""

    end: int

    @classmethod
    def of(cls, first: int = 0, **lengths: int) -> Self:
        """Number the rows from `first` on. `lengths` gives the size of each `range` field."""
        rows: dict[str, int | range] = {}
        for item in fields(cls)[1:]:
            length = lengths[item.name] if item.type is range else 1
            rows[item.name] = range(first, first + length) if item.type is range else first
            first += length
        return cls(first, **rows)

    def views(self, matrix: np.ndarray) -> dict[str, np.ndarray]:
        """Each field's part of a matrix, by name, for a struct."""
        rows = {item.name: getattr(self, item.name) for item in fields(self)[1:]}
        return {
            name: matrix[row.start : row.stop] if isinstance(row, range) else matrix[row]
            for name, row in rows.items()
        }
