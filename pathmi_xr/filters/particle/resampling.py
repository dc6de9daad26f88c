"""Systematic resampling, for both particle filters."""

import numpy as np

from ..._jit.cache import helper


@helper
def choose_parents(weights: np.ndarray, scale: float, phase: float, parents: np.ndarray) -> None:
    """With no branch that depends on a weight. `parents` has one spare place at its end.

    The weights times the `scale` sum to the number of particles, and the `phase` is uniform.
    """
    size = len(parents) - 1
    cumulative = phase
    for i in range(size):
        parents[i] = 0
    # Each particle marks the place of its first child. One with none is overwritten by the next.
    for i in range(size):
        parents[np.uint64(min(int(cumulative), size))] = i
        cumulative += weights[i] * scale
    parent = parents[0]
    for i in range(size):
        parents[i] = parent = max(parent, parents[i])


@helper
def take_from_parents(values: np.ndarray, parents: np.ndarray, spare: np.ndarray) -> None:
    """Give each particle its parent's value."""
    size = len(parents) - 1
    for i in range(size):
        spare[i] = values[parents[i]]
    for i in range(size):
        values[i] = spare[i]
