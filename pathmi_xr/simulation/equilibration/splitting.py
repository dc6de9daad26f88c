"""The far tails of a stationary distribution, by a weighted ensemble of paths.

Paths run for a short time, and are then resampled so that every level of every species keeps some,
however improbable it is (Huber and Kim, Biophys. J. 70:97, 1996). A reaction that no path is likely
to fire is fired in a few copies, which take its probability. The intervals first suit the slowest
species, and then ever faster ones. The weights are good to a small factor.
"""

from dataclasses import dataclass

import numpy as np

from ...system.validation import propensities, stoichiometry
from .. import status
from ..unfiltered import simulate
from .rate_problem import RateProblem, sample_numbers

#: The paths for each species, and the most in all (empirical).
_PER_SPECIES = 512
_MOST_PATHS = 2048
#: The rounds at each interval, the share of a relaxation time that the first lasts, and the factor
#: from one interval to the next (empirical).
_ROUNDS = 64
_FIRST_INTERVAL = 0.1
_SHORTER = 16
#: They end with one in which no path expects over so many events (empirical).
_FEW_EVENTS = 8
#: A level is this many standard deviations wide, or else one molecule (empirical).
_LEVEL_WIDTH = 0.5
#: Levels of less probability than this get no more paths (empirical).
_UNREACHABLE = 1e-15
#: The copies in which a rare reaction is fired (empirical).
_COPIES = 4
#: The later rounds at an interval are pooled into this many times the paths (empirical).
_KEPT = 4
#: The rounds take their random numbers from the legs after this one.
_FIRST_LEG = 1 << 13


@dataclass(frozen=True)
class WeightedStates:
    """Counts over (state, dynamic species), whose weights sum to 1."""

    states: np.ndarray
    weights: np.ndarray
    work: float


def level_widths(states: np.ndarray) -> np.ndarray:
    """For each species, the molecules that make one level."""
    return np.maximum(np.round(_LEVEL_WIDTH * states.std(axis=0)), 1)


def resampled(shares: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """So many positions, in proportion to their shares, by systematic resampling."""
    totals = np.cumsum(shares)
    return np.searchsorted(totals, (np.arange(count) + rng.random()) / count * totals[-1])


def _with_rare_firings(
    request: RateProblem,
    species: list[int],
    states: np.ndarray,
    weights: np.ndarray,
    interval: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    net = request.problem.net
    rates = np.nan_to_num(propensities(net, request.point, states), posinf=0).clip(0)
    changes = stoichiometry(net)
    expected = interval * rates.sum(axis=0)
    all_states = [states]
    all_weights = [weights]
    for k in np.flatnonzero((expected > 0) & (expected < 1) & changes[:, species].any(axis=1)):
        fluxes = weights * rates[:, k]
        all_states.append(states[resampled(fluxes, _COPIES, rng)] + changes[k])
        all_weights.append(np.full(_COPIES, interval * fluxes.sum() / _COPIES))
    return np.concatenate(all_states), np.concatenate(all_weights)


def _evened(
    states: np.ndarray,
    weights: np.ndarray,
    species: list[int],
    widths: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """So many states and their weights, with about as many at each level of each species."""
    shares = np.zeros(len(weights))
    for levels in (states[:, species] // widths).T:
        labels = np.unique(levels, return_inverse=True)[1]
        shares += weights / (np.bincount(labels, weights)[labels] + _UNREACHABLE * weights.sum())
    order = np.lexsort(states[:, species].T)
    chosen = order[resampled(shares[order], count, rng)]
    weights = weights[chosen] / shares[chosen]
    return states[chosen], weights / weights.sum()


def with_tails(
    request: RateProblem, species: list[int], typical: np.ndarray, relaxation: float, budget: float
) -> WeightedStates:
    """From some `typical` states of a stationary network, which relaxes in so much time."""
    net = request.problem.net
    rng = np.random.default_rng(request.seed)
    count = min(_PER_SPECIES * len(species), _MOST_PATHS)
    widths = level_widths(typical[:, species])
    moves_species = stoichiometry(net)[:, species].any(axis=1)
    states = typical
    weights = np.full(len(typical), 1 / len(typical))
    interval = _FIRST_INTERVAL * relaxation
    work = 0.0
    leg = _FIRST_LEG
    while True:
        fastest = 0.0
        rounds = []
        for _ in range(_ROUNDS):
            states, weights = _evened(states, weights, species, widths, count, rng)
            states, weights = _with_rare_firings(request, species, states, weights, interval, rng)
            rates = np.nan_to_num(propensities(net, request.point, states), posinf=0)
            fastest = max(fastest, rates[:, moves_species].sum(axis=1).max())
            leg += 1
            numbers = sample_numbers("equilibration", len(states), leg=leg)
            paths = request.paths(numbers, np.array([interval]), states, max(budget / count, 1))
            outcome = simulate(paths)
            request.stop.check()
            # A path that fails stays where it was. The run itself reports such faults.
            states = np.where(outcome.status[:, None] == status.OK, outcome.ending, states)
            work += outcome.work.sum()
            rounds.append((states, weights))
        states, weights = map(np.concatenate, zip(*rounds[_ROUNDS // 3 :], strict=True))
        states, weights = _evened(states, weights, species, widths, _KEPT * count, rng)
        if interval * fastest < _FEW_EVENTS or work > budget:
            return WeightedStates(states, weights, work)
        interval /= _SHORTER
