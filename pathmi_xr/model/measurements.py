"""Measurements: values that are drawn from the state at frames."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any, cast

from .expression import Expr, degree, substitute
from .laws import LAWS, NOISELESS
from .laws.law import Noise
from .printing import format_formula


def noise_of(kind: str) -> Noise:
    return cast(Noise, LAWS[kind])


@dataclass(frozen=True)
class Measurement:
    """`distribution` is a call of a law that is a `Noise`. `where` places it in its source."""

    name: str
    period: Expr
    distribution: tuple[Any, ...]
    where: str = field(default="", compare=False)

    @property
    def kind(self) -> str:
        return self.distribution[0]

    @property
    def noise(self) -> Noise:
        return noise_of(self.kind)

    @property
    def arguments(self) -> tuple[Expr, ...]:
        return self.distribution[1:]

    @property
    def typed(self) -> Expr:
        """What follows its `=` or its `~`."""
        return self.arguments[0] if self.kind == NOISELESS else self.distribution

    def rewritten(self, change: Callable[[Expr], Expr]) -> "Measurement":
        """The measurement with every argument changed."""
        return replace(self, distribution=(self.kind, *map(change, self.arguments)))

    def with_offset(self, counts: Collection[str]) -> "Measurement":
        """An exact one with a second argument: its value at no counts, if it is a polynomial."""
        if self.kind != NOISELESS:
            return self
        formula = self.arguments[0]
        offset = substitute(formula, dict.fromkeys(counts, 0.0))
        is_polynomial = degree(formula, set(counts)) < math.inf
        return replace(self, distribution=(NOISELESS, formula, offset if is_polynomial else 0.0))

    def __str__(self) -> str:
        period = format_formula(self.period)
        sign = "=" if self.kind == NOISELESS else "~"
        return f"every {period}: {self.name} {sign} {format_formula(self.typed)}"
