"""The stationary distribution of some species, from the master equation on a box that holds it.

Steps out of the box are left out, and it grows until they no longer matter.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..blas import serial_algebra
from ..errors import ModelError, shorten
from ..model.distributions import narrowing
from ..model.expression import evaluate
from ..system.conservation import dependents, initial
from ..system.reaction_system import ReactionSystem
from ..theory.equilibria import all_fixed_points
from ..theory.forecast import bounds_at
from ..theory.kinetics import Kinetics
from .markov import absorption, closed_classes, iterated_distribution, stationary_distribution

#: The probability that may lie on the edge of the box (empirical).
_EDGE = 1e-9
#: A closed class counts if paths end in it with more than this chance (empirical).
_REACHED = 1e-6
#: The most states of the box, which bounds the memory (empirical).
MOST_STATES = 2_000_000
#: A factorisation is slow if a slice across the box has more states than this (empirical).
_WIDE = 600
#: The work for one state, beside that of the factorization (empirical).
_STATE_WORK = 3000.0
#: The least work for a state of the box (empirical).
_LEAST_STATE_WORK = 1000
#: A box is doubled if its edge holds this many times the probability that is allowed (empirical).
_FAR_SHORT = 1e5
#: A first box reaches so many Poisson deviations past a likely count (empirical).
_DEVIATIONS = 7
#: It reaches so many molecules further (empirical).
_SPARE = 8
#: An upper face that falls a little short rises by this factor (empirical).
_LARGER = 1.4


@dataclass(frozen=True)
class Solution:
    """States by species, with their probabilities."""

    states: np.ndarray
    weights: np.ndarray


def several_classes(species: tuple[str, ...]) -> ModelError:
    return ModelError(
        f'start="stationary" has no one meaning here: {shorten(", ".join(species))} can end up in '
        "several closed classes of states, which never reach each other. Start within one of "
        "them, or add reactions that join them."
    )


def likely_max_counts(
    net: ReactionSystem, species: tuple[str, ...], values: dict[str, np.ndarray]
) -> dict[str, float]:
    """The largest count of each species in a stable state of the mean field, at some points."""
    kinetics = Kinetics.of(net, values, species)
    with np.errstate(all="ignore"), serial_algebra():
        states, stable = all_fixed_points(kinetics)
    max_counts = np.where(stable[..., None], states, 0.0).max(axis=(0, 1))
    return dict(zip(kinetics.species, max_counts.tolist(), strict=True))


def holds_all(net: ReactionSystem, species: tuple[str, ...], point: Mapping[str, float]) -> bool:
    """Whether conservation keeps some species within the smallest box, whatever their rates."""
    bounds = bounds_at(net, point)
    return all(bounds.get(name, np.inf) <= _SPARE for name in species)


class _Box:
    """The states that the initial counts reach within a box, and the rates between them."""

    def __init__(
        self,
        net: ReactionSystem,
        species: tuple[str, ...],
        point: Mapping[str, float],
        max_counts: dict[str, int],
    ) -> None:
        shape = [max_count + 1 for max_count in max_counts.values()]
        grid = np.indices(shape).reshape(len(shape), -1)
        known = {**point, **{initial(name): point[name] for name in species}}
        known |= dict(zip(max_counts, grid.astype(float), strict=True))
        known |= {
            x.name: evaluate(x.formula, known) + 0.0 * grid[0]
            for x in dependents(net, _ordered(species, max_counts))
        }
        counts = np.array([known[name] for name in species])
        valid = (counts >= 0).all(axis=0)
        size = grid.shape[1]
        self.leaks = np.zeros(grid.shape)
        moves = []
        for law, change in zip(net.propensities, net.changes, strict=True):
            step = np.array([change.get(name, 0) for name in max_counts])[:, None]
            if not step.any():
                continue
            with np.errstate(all="ignore"):
                rates = evaluate(law, known, snap=True) + np.zeros(size)
            after = grid + step
            able = valid & (rates > 0) & (rates < np.inf) & (after >= 0).all(axis=0)
            beyond = after >= np.array(shape)[:, None]
            self.leaks += np.where(able & beyond, rates, 0.0)
            kept = np.flatnonzero(able & ~beyond.any(axis=0))
            moves.append((rates[kept], kept, np.ravel_multi_index(after[:, kept], shape)))
        rates, rows, columns = map(np.concatenate, zip(*moves, strict=True))
        graph = sparse.csr_array((rates, (rows, columns)), shape=(size, size))
        origin = np.ravel_multi_index([int(point[name]) for name in max_counts], shape)
        reached = csgraph.breadth_first_order(graph, origin, return_predecessors=False)
        self.rates = graph[reached][:, reached]
        self.leaks = self.leaks[:, reached]
        self.states = counts[:, reached].T
        self.longest = np.ptp(grid[:, reached], axis=1).max() + 1

    @property
    def work(self) -> float:
        """That of a banded factorisation, which a sparse one stays below."""
        return len(self.states) * (_STATE_WORK + (len(self.states) / self.longest) ** 2)


def _ordered(species: tuple[str, ...], first: Mapping[str, object]) -> list[str]:
    return [*first, *(name for name in species if name not in first)]


@dataclass(frozen=True)
class ClosedClasses:
    """The closed classes that a start reaches, their chances, and the probability at the edge.

    There are none if the box was too large, and `size` is its number of states.
    """

    classes: list[Solution]
    chances: np.ndarray
    lost_mass: float
    size: float
    work: float = 0.0


def solve(
    net: ReactionSystem,
    species: tuple[str, ...],
    point: Mapping[str, float],
    likely: Mapping[str, float],
    most_work: float,
    tails: bool = True,
) -> ClosedClasses:
    """Where some self-contained species settle, unless that takes more than `most_work`.

    With `tails`, even the smallest probabilities have to be right.
    """
    bounds = bounds_at(net, point)
    reach = {x: likely[x] + _DEVIATIONS * likely[x] ** 0.5 for x in species}
    wanted = {x: max(point[x], reach[x]) + _SPARE for x in species}
    wanted = {name: min(max_count, bounds.get(name, np.inf)) for name, max_count in wanted.items()}
    ordered = sorted(species, key=lambda name: (wanted[name], name))
    tied = {item.name for item in dependents(net, ordered)}
    max_counts = {name: int(wanted[name]) for name in ordered if name not in tied}
    allowed = _EDGE * narrowing(point)
    room = min(MOST_STATES, most_work / _LEAST_STATE_WORK)
    while (size := float(np.prod([x + 1.0 for x in max_counts.values()]))) < room:
        box = _Box(net, species, point, max_counts)
        if box.work > most_work:
            break
        classes = closed_classes(box.rates)
        chances = np.ones(1)
        escapes = np.zeros(len(max_counts))
        if not classes[0]:
            # A path may also leave the box on its way to a closed class, and never come back.
            ends = absorption(box.rates, classes, box.leaks)
            if not ends or np.isnan(ends[0]).any():
                break
            chances, escapes = ends
        edges = escapes * (allowed / _REACHED)
        solutions = []
        for number in np.flatnonzero(chances > _REACHED) + 1:
            kept = np.flatnonzero(classes == number)
            rates = box.rates[kept][:, kept]
            wide = len(kept) > _WIDE * box.longest
            weights = iterated_distribution(rates) if wide and not tails else None
            if weights is None and (weights := stationary_distribution(rates)) is None:
                return ClosedClasses([], np.zeros(0), np.nan, size)
            edges = edges + np.where(box.leaks[:, kept] > 0, weights, 0.0).sum(axis=1)
            solutions.append(Solution(box.states[kept][weights > 0], weights[weights > 0]))
        if edges.max() <= allowed:
            reached = chances[chances > _REACHED]
            lost = edges.sum() + escapes.sum() + chances[chances <= _REACHED].sum()
            return ClosedClasses(solutions, reached / reached.sum(), lost, size, box.work)
        for name, edge in zip(max_counts, edges, strict=True):
            if edge > allowed:
                max_counts[name] = int(
                    max_counts[name] * (2 if edge > _FAR_SHORT * allowed else _LARGER) + 1
                )
    return ClosedClasses([], np.zeros(0), np.nan, size)
