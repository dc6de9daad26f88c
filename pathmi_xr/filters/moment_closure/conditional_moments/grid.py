"""The states that a hybrid filter keeps apart."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ....model.expression import evaluate
from ....observation.observers import Observer
from ....system.conservation import with_initial_counts
from ....system.reaction_system import ReactionSystem
from ....theory import forecast

State: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Grid:
    """The counts of some species. Those with a `cap` could pass it, and the others could not.

    Two species that annihilate each other are seldom there together. Each `overlap` gives their
    positions and the most pairs to keep: one more pair is taken to react at once.
    """

    species: tuple[str, ...]
    states: tuple[State, ...]
    caps: tuple[int | None, ...]
    overlaps: tuple[tuple[int, int, int], ...] = ()

    @cached_property
    def _numbers(self) -> dict[State, int]:
        return {state: number for number, state in enumerate(self.states)}

    def following(self, number: int, step: State) -> int:
        """The state that a step leads to: the nearest on the grid, or else the same."""
        counts = [n + by for n, by in zip(self.states[number], step, strict=True)]
        for i, j, most in self.overlaps:
            excess = max(min(counts[i], counts[j]) - most, 0)
            counts[i], counts[j] = counts[i] - excess, counts[j] - excess
        capped = (
            n if cap is None else min(n, cap) for n, cap in zip(counts, self.caps, strict=True)
        )
        return self._numbers.get(tuple(capped), number)

    def cuts_off(self, state: State, step: State) -> bool:
        """Whether a step would pass a cap."""
        counts = zip(state, step, self.caps, strict=True)
        return any(cap is not None and n + by > cap for n, by, cap in counts)


def part_length(closed: int) -> int:
    """The numbers that a state takes, with so many species off the grid."""
    return (closed + 1) * (closed + 2) // 2


def annihilations(net: ReactionSystem, observer: Observer) -> Iterator[tuple[int, str, str]]:
    """The unseen reactions that take one each of two hidden species, and read and make no other."""
    for k in observer.unseen:
        moved = {x: n for x, n in zip(observer.hidden, observer.shift(net, k), strict=True) if n}
        if [*moved.values()] == [-1, -1] and observer.reads([k]) & {*observer.hidden} == {*moved}:
            first, second = moved
            yield k, first, second


def bounds_at(net: ReactionSystem, point: Mapping[str, float]) -> dict[str, int]:
    """The largest count of each species that has one."""
    bounds = forecast.bounds_at(net, point)
    return {name: min(int(bound), 2**53) for name, bound in bounds.items()}


def make_grid(
    net: ReactionSystem,
    observer: Observer,
    point: Mapping[str, float],
    max_counts: Mapping[str, int],
    overlaps: Mapping[tuple[str, str], int],
    most: int,
) -> Grid | None:
    """All that conservation allows, up to the `max_counts`. None if there are over `most`."""
    bounds = bounds_at(net, point)
    species = tuple(sorted(max_counts))
    known = with_initial_counts(net, point)
    states = np.zeros((1, 0), int)
    for name in species:
        counts = np.arange(min(max_counts[name], bounds.get(name, np.inf), most) + 1)
        states = np.column_stack([states.repeat(len(counts), 0), np.tile(counts, len(states))])
        placed = dict(zip(species, states.T, strict=False))
        possible = np.ones(len(states), bool)
        for item in observer.dependents:
            # What is not yet placed takes the count that leaves most of this species.
            rest = {x: 0 if weight < 0 else bounds.get(x, np.inf) for x, weight in item.weights}
            possible &= evaluate(item.formula, known | rest | placed) > -0.5
        for (a, b), pairs in overlaps.items():
            possible &= np.minimum(placed.get(a, 0), placed.get(b, 0)) <= pairs
        states = states[possible]
        if len(states) > most:
            return None
    caps = tuple(max_counts[x] if max_counts[x] < bounds.get(x, np.inf) else None for x in species)
    kept = (
        (species.index(a), species.index(b), n)
        for (a, b), n in overlaps.items()
        if {a, b} <= {*max_counts}
    )
    return Grid(species, tuple(map(tuple, states.astype(int).tolist())), caps, tuple(kept))
