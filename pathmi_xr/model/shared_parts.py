"""Many formulas of arrays at once, in which a part that occurs twice is computed once.

Laws that read one rule all hold it written out, and their slopes hold it many times more.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .expression import Expr, operate


class Formulas:
    """It gives what `evaluate` gives for each formula, to the last bit."""

    def __init__(self, formulas: Sequence[Expr]) -> None:
        self.formulas = formulas

    @cached_property
    def _plan(self) -> tuple[list[Any], list[int], list[list[int]]]:
        """The distinct parts, the place of each formula, and the places that each part reads last.

        A part is a name, a number, or an operator with the places of its operands.
        """
        parts: list[Any] = []
        places: dict[object, int] = {}
        visited: dict[int, int] = {}
        last_reader: dict[int, int] = {}

        def place(expr: Expr) -> int:
            if id(expr) not in visited:
                part = (expr[0], *map(place, expr[1:])) if isinstance(expr, tuple) else expr
                key = part.hex() + "#" if isinstance(part, float) else part
                if key not in places:
                    places[key] = len(parts)
                    parts.append(part)
                    operands = part[1:] if isinstance(part, tuple) else ()
                    last_reader.update(dict.fromkeys(operands, places[key]))
                visited[id(expr)] = places[key]
            return visited[id(expr)]

        results = [*map(place, self.formulas)]
        spent: list[list[int]] = [[] for _ in parts]
        for operand in last_reader.keys() - set(results):
            spent[last_reader[operand]].append(operand)
        return parts, results, spent

    def at(self, values: Mapping[str, Any]) -> list[Any]:
        """The value of each formula."""
        parts, results, spent = self._plan
        known: list[Any] = []
        for part, done_with in zip(parts, spent, strict=True):
            if isinstance(part, tuple):
                known.append(operate(part[0], [known[i] for i in part[1:]], np))
            else:
                known.append(values[part] if isinstance(part, str) else part)
            for i in done_with:
                known[i] = None
        return [known[i] for i in results]
