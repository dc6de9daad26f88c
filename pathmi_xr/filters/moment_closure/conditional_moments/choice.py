"""Which species go on the grid, and how far it reaches, judged from a few simulated paths.

Two moments fail where a count meets a wall that observations can tell: at zero, at a bound, or in
a steep law. So these go on the grid, in this order, for as long as it stays small:

1. species with a low bound that a seen reaction reads;
2. species with low counts, in which some law is no polynomial;
3. species that a seen reaction reads, and that often run out;
4. other species with a low bound;
5. on a wide grid, other species with low counts that a seen reaction reads.

A measurement counts as a seen reaction here.

Random parameters are always on it, and each of their values has the same room. With less for a low
dose, a rare burst would rule that dose out for good, and too quickly for `edge_mass` to show it.
Two species that annihilate each other, and of which one is mostly absent, go on it together.
"""

from dataclasses import dataclass, replace

import numpy as np

from ....model.expression import degree, names
from ....observation.observers import Observer, Problem
from ....simulation.request import Paths
from ....simulation.trial import Trial
from .grid import Grid, annihilations, bounds_at, make_grid, part_length

#: The most numbers in a belief whose grid is chosen freely (empirical).
SMALL = 100
#: The most on a wide grid (empirical).
WIDE = 800
#: The most on a grid for a pair of species (empirical).
_FOR_PAIRS = 1500
#: The most that are allowed at all (empirical).
LARGEST = 10_000
#: A belief may also be this many times as long as with no grid (empirical).
_GROWTH = 4
#: A species goes on the grid if it is bounded by this (empirical).
_LOW_BOUND = 12
#: So does one that stays below this, if a law is curved in it or it is often at a bound
#: (empirical).
_LOW_COUNT = 48
#: The share of the time that is often (empirical).
_OFTEN = 0.03
#: Grids reach to one of these, so that neighbouring points of a sweep share their compiled code.
_TOPS = np.unique(np.round(2 ** (np.arange(60) / 3))).astype(int)
#: The factor by which a grid's highest counts rise when it is too small (empirical).
_LARGER = 1.4
#: The quantile of the smaller count of an annihilating pair that its grid holds (empirical).
_OVERLAP_QUANTILE = 0.95
#: The nodes of random parameters raise a grid's room up to this at most (empirical).
_WITH_NODES = LARGEST // 4


@dataclass(frozen=True)
class GridChoice:
    """One observer's grid: the largest count of each species, and the overlap of each pair."""

    max_counts: dict[str, int]
    overlaps: dict[tuple[str, str], int]

    def grid(self, paths: Paths, observer: Observer, numbers: int = LARGEST) -> Grid | None:
        """The grid, unless its beliefs would be longer than so many numbers."""
        most = numbers // part_length(len(observer.hidden) - len(self.max_counts))
        return make_grid(paths.net, observer, paths.point, self.max_counts, self.overlaps, most)

    def larger(self) -> "GridChoice":
        return replace(
            self, max_counts={name: _max_count(_LARGER * n) for name, n in self.max_counts.items()}
        )


def _max_count(count: float) -> int:
    return int(_TOPS[min(int(np.searchsorted(_TOPS, count + 1)), len(_TOPS) - 1)])


def _wishes(paths: Paths, observer: Observer, trial: Trial, wide: bool) -> list[tuple[str, ...]]:
    """The species, or pairs, that should go on the grid, the most needed first."""
    bounds = bounds_at(paths.net, paths.point)
    hidden = {*observer.hidden}
    counts = trial.counts
    read = observer.reads(observer.seen)
    read |= set().union(*(names(x.distribution) for x in observer.measurements))
    curved = {x for _, law in observer.laws for x in names(law) if degree(law, {x}) == np.inf}
    pairs = [
        (a, b)
        for _, a, b in annihilations(paths.net, observer)
        if np.mean(np.minimum(counts[a], counts[b]) == 0) > 0.5
    ]
    ranked: list[tuple[int, float, str]] = []
    for name in hidden.difference(*pairs, paths.net.carried):
        at_wall = np.mean((counts[name] == 0) | (counts[name] == bounds.get(name, 0))) > _OFTEN
        if bounds.get(name, np.inf) <= _LOW_BOUND:
            ranked.append((1 if name in read else 4, bounds[name], name))
        elif counts[name].max() < _LOW_COUNT and (name in curved or (at_wall and name in read)):
            ranked.append((2 if name in curved else 3, counts[name].max(), name))
        elif wide and counts[name].mean() < _LOW_COUNT and name in read:
            ranked.append((5, counts[name].max(), name))
    return [*pairs, *((name,) for *_, name in sorted(ranked))]


def _choice(paths: Paths, observer: Observer, trial: Trial, species: set[str]) -> GridChoice:
    bounds = bounds_at(paths.net, paths.point)
    counts = trial.counts
    max_counts = {}
    for name in species:
        is_bounded = bounds.get(name, np.inf) <= _LOW_BOUND or name in observer.nodes
        max_counts[name] = bounds[name] if is_bounded else _max_count(counts[name].max())
    overlaps: dict[tuple[str, str], int] = {}
    for _, a, b in annihilations(paths.net, observer):
        if {a, b} <= species.difference(*overlaps, bounds):
            smaller = np.minimum(counts[a], counts[b])
            overlaps[a, b] = max(int(np.quantile(smaller, _OVERLAP_QUANTILE)), 1)
    return GridChoice(max_counts, overlaps)


def made_of(observer: Observer, species: tuple[str, ...]) -> set[str]:
    """The hidden species that some species are, or that conservation ties them to."""
    shares = [weights for name, weights in observer.shares().items() if name in species]
    return {name for i, name in enumerate(observer.hidden) if any(x[i] for x in shares)}


def choose(
    problem: Problem, paths: Paths, trial: Trial, asked: tuple[str, ...] | None, least_room: int
) -> list[GridChoice]:
    """Each observer's grid. What has no room on one is on none, so that their errors cancel."""
    if asked is not None:
        return [_choice(paths, x, trial, made_of(x, asked) | {*x.nodes}) for x in problem.observers]
    chosen = {}
    refused = set[str]()
    for observer in sorted(problem.observers, key=lambda each: -len(each.hidden)):
        taken = set(observer.hidden).intersection(paths.net.carried)
        values = _choice(paths, observer, trial, taken).grid(paths, observer)
        if not values:
            taken = set(observer.nodes)
        room = max(least_room, _GROWTH * part_length(len(observer.hidden) - len(taken)))
        room = min(room * len(values.states), max(room, _WITH_NODES)) if values else room
        for wish in filter(refused.isdisjoint, _wishes(paths, observer, trial, least_room > SMALL)):
            wanted = max(room, _FOR_PAIRS) if len(wish) > 1 else room
            if _choice(paths, observer, trial, taken.union(wish)).grid(paths, observer, wanted):
                taken = taken.union(wish)
                room = wanted
            else:
                refused.update(wish)
        chosen[observer] = _choice(paths, observer, trial, taken)
    return [chosen[observer] for observer in problem.observers]
