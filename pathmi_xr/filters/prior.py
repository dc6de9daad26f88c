"""What a filter believes at time 0, in the forms that the filters take it in."""

from collections.abc import Sequence

import numpy as np

from .._jit.structs import Flags, IntegerMatrix, Integers, RealMatrix, Reals, Struct
from ..estimators.observer_tables import NONE
from ..floats import GUARD
from ..model.distributions import CONTINUOUS, is_distribution, node
from ..model.values import length_of
from ..observation.observers import Observer
from ..simulation.request import Factor, Paths

#: What a hidden axis is: a species, a parameter with separate values, or one on a lattice.
MOVING, DISCRETE, LATTICE = range(3)


class Prior(Struct):
    """The rows of all `Factor`s together, with 0 for the species that are another's."""

    states: RealMatrix
    weights: Reals
    #: The running sum of the weights, within each span.
    cumulative: Reals
    #: Per sample, where each factor's rows begin and end.
    spans: IntegerMatrix
    #: Per hidden species: its factor, or NONE if the observer knows it; and its kind.
    factor_of: Integers
    kinds: Integers
    #: Whether its true count is at hand, and is one that a right filter gives some weight.
    checked: Flags


def lattice_nodes(paths: Paths, observer: Observer) -> list[str]:
    """An observer's hidden nodes that stand for continuous parameters."""
    distributions = paths.net.random
    return [
        node(name)
        for name, _ in observer.stand_ins
        if is_distribution(distributions[name], CONTINUOUS)
    ]


def make_prior(paths: Paths, observer: Observer) -> Prior:
    """Tabulate an observer's distribution at time 0, for each of some paths."""
    factors = paths.factors(observer)
    hidden = observer.hidden
    firsts = np.cumsum([0, *(len(each.weights) for each in factors)])
    states = np.zeros((firsts[-1], len(hidden)))
    factor_of = np.full(len(hidden), NONE)
    spans = np.zeros((len(paths.samples), 0), np.int64)
    checked = np.full(len(hidden), not paths.events)
    for number, factor in enumerate(factors):
        axes = [hidden.index(name) for name in factor.species]
        states[firsts[number] : firsts[number + 1], axes] = factor.states
        factor_of[axes] = number
        spans = np.hstack([spans, factor.spans + firsts[number]])
        checked[axes] &= not factor.is_sample
    weights = np.concatenate([np.zeros(0), *(each.weights for each in factors)])
    lattices = lattice_nodes(paths, observer)
    carried = paths.net.carried
    kind_of = dict.fromkeys(carried, DISCRETE) | dict.fromkeys(lattices, LATTICE)
    kinds = [kind_of.get(name, MOVING) for name in hidden]
    return Prior(
        states=states,
        weights=weights,
        cumulative=np.concatenate([np.zeros(0), *map(_running_sums, factors)]),
        spans=spans,
        factor_of=factor_of,
        kinds=np.array(kinds, np.int64),
        checked=checked,
    )


def _running_sums(factor: Factor) -> np.ndarray:
    sums = np.zeros(len(factor.weights))
    for first, last in np.unique(factor.spans, axis=0):
        sums[first:last] = np.cumsum(factor.weights[first:last])
    return sums


def _columns_of(factor: Factor, names: Sequence[str]) -> tuple[list[int], np.ndarray]:
    """The positions of those of some names that a factor draws, and their values in its states."""
    positions = [i for i, name in enumerate(names) if name in factor.species]
    columns = [factor.states[:, factor.species.index(names[i])] for i in positions]
    return positions, np.array(columns).reshape(len(columns), len(factor.weights)).T


def _matches(grid: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Labels for the rows of a grid and for some states, which are equal where those are."""
    both = np.vstack([grid, np.minimum(states, grid.max(axis=0))])
    both = np.column_stack([both, np.zeros(len(both))])  # there may be no other column
    labels = np.unique(both, axis=0, return_inverse=True)[1].ravel()
    return labels[: len(grid)], labels[len(grid) :]


def starting_moments(
    counts: dict[str, np.ndarray],
    factors: list[Factor],
    closed: Sequence[str],
    kept: Sequence[str] = (),
    grid: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over (sample, state of the `kept` species): a weight, and the others' mean and covariance.

    A random count beyond the `grid` is put on its edge. A known one that is has no weight at all.
    """
    grid = np.zeros((1, 0)) if grid is None else grid
    drawn = {x for each in factors for x in each.species}
    shape = (length_of(counts), len(grid))
    weights = np.ones(shape)
    means = np.zeros((*shape, len(closed)))
    covariances = np.zeros((*shape, len(closed), len(closed)))
    for i, name in enumerate(kept):
        if name not in drawn:
            weights *= counts[name][:, None] == grid[:, i]
    for i, name in enumerate(closed):
        if name not in drawn:
            means[..., i] = counts[name][:, None]
    every_state = np.arange(len(grid))
    for factor in factors:
        axes, on_grid = _columns_of(factor, kept)
        positions, values = _columns_of(factor, closed)
        others = np.array(positions, int)
        grid_labels, state_labels = _matches(grid[:, axes], on_grid)
        spans, span_of_sample = np.unique(factor.spans, axis=0, return_inverse=True)
        for number, (first, last) in enumerate(spans):
            rows = slice(first, last)
            samples = np.flatnonzero(span_of_sample.ravel() == number)
            shares = np.where(grid_labels[:, None] == state_labels[rows], factor.weights[rows], 0.0)
            total = shares.sum(axis=1)
            shares /= np.maximum(total, GUARD)[:, None]
            centre = np.einsum("r,ri->i", factor.weights[rows], values[rows])
            offsets = values[rows] - centre
            mean = np.einsum("gr,ri->gi", shares, offsets)
            squares = np.einsum("gr,ri,rj->gij", shares, offsets, offsets)
            weights[samples] *= total
            means[np.ix_(samples, every_state, others)] = centre + mean
            covariance = squares - mean[:, :, None] * mean[:, None]
            covariances[np.ix_(samples, every_state, others, others)] = covariance
    if factors:
        with np.errstate(all="ignore"):
            weights /= weights.sum(axis=1, keepdims=True)
    return weights, means, covariances
