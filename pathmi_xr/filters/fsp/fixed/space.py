"""A fixed, finite set of one observer's hidden states, and the rates between them."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ....estimators.observer_tables import ObserverTables
from ....initial.drawing import distinct
from ....model.distributions import narrowing
from ....model.expression import evaluate, names
from ....observation.observers import Observer
from ....simulation.request import Factor, Paths
from ....system.conservation import with_initial_counts
from ....system.ranges import ANY_COUNT, ANY_VALUE, at_any_time, may_fire
from ....theory.forecast import bounds_at
from ...protocol import Task

#: The least and the largest count of each hidden species.
Box: TypeAlias = tuple[np.ndarray, np.ndarray]
#: A first box reaches past the trial paths' counts by this share of their distance from the mean
#: (empirical).
_MARGIN = 0.6
#: It reaches so many molecules further (empirical).
_LEAST_MARGIN = 4
#: Each further level widens it by this factor (empirical).
_GROWTH = 1.5
#: A start with less probability than this does not widen the box, at the usual reach
#: (empirical).
_UNLIKELY = 1e-12


@dataclass(frozen=True)
class Space:
    """The states within a box that can be reached, in *blocks* that share their random parameters.

    The number after the last state's stands for all that lies outside.
    """

    observer: Observer
    low: np.ndarray
    high: np.ndarray
    #: The state at each place of the box, and the hidden counts of each state.
    numbers: np.ndarray
    states: np.ndarray
    #: The first state of each block, and then the number of states.
    blocks: np.ndarray

    def __len__(self) -> int:
        return len(self.states)

    def find(self, counts: np.ndarray) -> np.ndarray:
        """The number of each of some states, which are over (..., axis)."""
        places = _places(counts, self.low, self.high)
        return np.where(places < 0, len(self), self.numbers[places])

    def known(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """Some values, with the hidden counts of all states."""
        return {**point, **dict(zip(self.observer.hidden, self.states.T, strict=True))}

    def start(self, counts: np.ndarray, factors: list[Factor], sample: int) -> np.ndarray:
        """A sample's distribution at time 0, from its hidden counts and those that are random."""
        weights = np.ones(len(self))
        drawn = list[int]()
        for factor in factors:
            axes = [self.observer.hidden.index(name) for name in factor.species]
            rows = slice(*factor.spans[sample])
            box = (self.low[axes], self.high[axes])
            places = _places(factor.states[rows], *box)
            size = int(np.prod(box[1] - box[0] + 1))
            table = np.bincount(places[places >= 0], factor.weights[rows][places >= 0], size)
            weights = weights * table[_places(self.states[:, axes], *box)]
            drawn = drawn + axes
        return weights * np.delete(self.states == counts, drawn, axis=1).all(axis=1)


def _places(counts: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Each state's place in a box, or -1 if it is outside."""
    sizes = (high - low + 1).astype(np.int64)
    strides = np.cumprod(np.append(1, sizes[:0:-1]))[::-1][: len(sizes)]
    inside = ((counts >= low) & (counts <= high)).all(axis=-1)
    return np.where(inside, ((counts - low) * strides).sum(axis=-1), -1).astype(np.int64)


def hidden_starts(paths: Paths, observer: Observer) -> np.ndarray:
    """Over (sample, axis). Those that a factor draws are only a reference."""
    if paths.starts is None:
        return np.tile([paths.point[name] for name in observer.hidden], (len(paths.samples), 1))
    return paths.starts[:, paths.net.positions(observer.hidden)]


def box_for(task: Task, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest count of each hidden species, at a level of effort from 0 up."""
    paths = task.paths
    observer = task.problem.observers[0]
    trial = task.trial()
    starts = hidden_starts(paths, observer)
    bounds = bounds_at(paths.net, paths.point)
    unlikely = _UNLIKELY * narrowing(paths.point)
    likely = {}
    for factor in paths.factors(observer):
        for name, column in zip(factor.species, factor.states.T, strict=True):
            least_weight = 0.0 if name in paths.net.carried else unlikely
            likely[name] = column[factor.weights > least_weight]
    low, high = np.zeros((2, len(observer.hidden)))
    for i, name in enumerate(observer.hidden):
        first = np.append(likely.get(name, []), starts[:, i])
        low[i] = first.min()
        high[i] = first.max()
        if name in observer.nodes:
            low[i] = 0
            high[i] = bounds[name]
        elif name not in paths.net.carried or level:
            counts = trial.counts[name]
            reach = (1 + _MARGIN) * (np.array([counts.min(), counts.max()]) - counts.mean())
            least, most = counts.mean() + reach + [-_LEAST_MARGIN, _LEAST_MARGIN]
            least = max(min(least, low[i]), 0)
            most = max(most, high[i])
            room = (_GROWTH**level - 1) * (most - least)
            low[i] = max(math.floor(least - room), 0)
            high[i] = (
                math.ceil(most + room)
                if name in paths.net.carried
                else min(math.ceil(most + room), bounds.get(name, np.inf))
            )
    return low, high


def make_space(
    task: Task,
    tables: ObserverTables,
    box: Box,
    resets: list[tuple[np.ndarray, np.ndarray]],
    free: Collection[str] = (),
) -> Space:
    """The states that the start reaches within a box, whatever values the `free` names take."""
    paths = task.paths
    observer = task.problem.observers[0]
    low, high = box
    shape = (high - low + 1).astype(int)
    counts = low + np.indices(shape).reshape(len(shape), math.prod(shape)).T
    size = len(counts)
    whole = Space(observer, low, high, np.arange(size), counts, np.array([0, size]))
    ranges = at_any_time(paths.net, with_initial_counts(paths.net, paths.point))
    ranges |= dict.fromkeys(observer.observed, ANY_COUNT) | dict.fromkeys(free, ANY_VALUE)
    known = whole.known(ranges)
    possible = np.ones(size + 1, bool)
    for item in observer.dependents:
        if (
            names(item.formula).isdisjoint({*observer.observed, *free})
            and item.name in paths.net.moving
        ):
            possible[:size] &= evaluate(item.formula, known) > -0.5
    moves = [whole.find(counts * kept + added) for kept, added in resets]
    for k, shift in zip(observer.reactions, tables.shifts, strict=True):
        law = dict(observer.laws)[k]
        fires = may_fire(law, known) | (law == 0.0 and k not in observer.unseen)
        moves.append(np.where(fires, whole.find(counts + shift), size))
    origins = np.flatnonzero(start_weights(paths, whole)[0].any(axis=0))
    # The number past the last state's leads to the starts, and all that leaves the box ends there.
    tails = np.concatenate([np.tile(np.arange(size), len(moves)), np.full(len(origins), size)])
    heads = np.concatenate([*moves, origins])
    graph = sparse.csr_array((possible[heads], (tails, heads)), shape=(size + 1, size + 1))
    graph.eliminate_zeros()
    reached = np.sort(csgraph.breadth_first_order(graph, size, return_predecessors=False)[1:])
    steady = [i for i, name in enumerate(observer.hidden) if name in paths.net.carried]
    labels = distinct(counts[reached][:, steady])[1]
    reached = reached[np.argsort(labels, kind="stable")]
    numbers = np.full(size, len(reached))
    numbers[reached] = np.arange(len(reached))
    return Space(
        observer, low, high, numbers, counts[reached], np.cumsum([0, *np.bincount(labels)])
    )


def start_weights(paths: Paths, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The distinct distributions at time 0, and which of them each sample has."""
    starts = hidden_starts(paths, space.observer)
    factors = paths.factors(space.observer)
    labels = distinct(np.hstack([starts, *(x.spans for x in factors)]))[1]
    firsts = np.unique(labels, return_index=True)[1]
    return np.array([space.start(starts[i], factors, i) for i in firsts]), labels
