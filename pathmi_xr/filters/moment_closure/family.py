"""What a family of distributions must provide, for one observer's filter to be stepped.

A belief is a flat list of traced numbers. All of this is arithmetic on traced values, which runs
once and becomes machine code.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np

from ..._jit.tape import Mask, Traced
from ...model.expression import Expr
from ...observation.observers import Channel, Observer
from ...simulation.request import Factor

Belief: TypeAlias = list[Traced]
#: The value of a formula, given the hidden counts.
Evaluator: TypeAlias = Callable[[Expr, Mapping[str, Traced]], Traced]
#: For the species that an event sets: a factor for the count, 0 or 1, and a number to add.
Resets: TypeAlias = Mapping[str, tuple[Traced, Traced]]


class Equations(Protocol):
    """A filter's equations at one belief."""

    def marginal_propensity(self, channel: Channel) -> Traced:
        """The expected rate of a channel, given what has been seen."""

    def drift(self) -> Belief:
        """The rate of change between seen firings."""

    def jump(self, fired: Callable[[Channel], Mask]) -> Belief:
        """The belief after a firing. `fired(channel)` is true for at most one channel."""

    def stiffness(self) -> Traced:
        """A bound on the fastest rate at which a disturbance of the belief decays."""

    def pace(self) -> Traced:
        """The inverse of the longest explicit step, where error control is not enough; else 0."""


class Family(Protocol):
    """It is hashable, since the compiled code is remembered by it."""

    def __hash__(self) -> int: ...

    @property
    def observer(self) -> Observer: ...

    @property
    def size(self) -> int:
        """The length of a belief."""

    @property
    def closed(self) -> tuple[str, ...]:
        """The hidden species that only their moments describe."""

    def states(self) -> np.ndarray:
        """Over (state of its grid, hidden species): the counts, with 0 for the closed species."""

    def start(self, counts: dict[str, np.ndarray], factors: list[Factor]) -> np.ndarray:
        """Samples by numbers: a belief that is sure of each sample's counts, but for `factors`."""

    def at(self, belief: Belief, value: Evaluator) -> Equations: ...

    def reset(self, belief: Belief, resets: Resets) -> Belief:
        """The belief after an event."""

    def spread(self, belief: Belief, weights: Sequence[float]) -> tuple[Traced, Traced]:
        """The mean and variance of a weighted sum of the hidden counts."""

    def average(self, belief: Belief, value: Evaluator, expr: Expr) -> Traced:
        """The mean of a formula of the species that are not closed."""

    def deviations(
        self, belief: Belief, error: Belief
    ) -> tuple[list[tuple[Traced, Traced]], Traced]:
        """An error in each hidden species, with the size to judge it by, and in probabilities."""

    def edge(self, belief: Belief) -> Traced:
        """The probability of being where the family runs out of room."""

    def is_sound(self, belief: Belief, value: Evaluator) -> Mask:
        """A quick test that a full `repair` has nothing to do."""

    def repair(self, belief: Belief, value: Evaluator, full: bool) -> tuple[Belief, Mask]:
        """A belief that counts can have, and whether it had to move notably."""
