"""Estimators of a stationary transfer entropy rate, from what filters say at sample times.

For one channel, let a and b be its mean propensity as the full and the reduced observer know it,
and let d(a, b) = a log(a/b) - a + b. The rate is the mean of either of these:

    intensity:    d(a, b)
    conditional:  D(reduced) - D(full),  with D = E[r log r] - E[r] log E[r]

Here r is the true propensity, and E is one observer's conditional mean. Noise in a and b would bias
both. Two independent sets of particles show that noise, and a jackknife over them takes its effect
out (Quenouille, Biometrika 43:353, 1956).
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import xlogy

from ..floats import GUARD
from ..observation.observers import Problem
from ..simulation.request import Outcome
from .divergence import poisson_divergence

#: With more hidden species than this, their errors cost more as controls than they explain
#: (empirical).
_FEW = 8


@dataclass(frozen=True)
class Posterior:
    """What one observer knows. Every array ends in the axes (set, path, time).

    A closure has one set, and gives only `rates`.
    """

    #: By term: the mean propensity of each of its channels, and the sum of their E[r log r].
    rates: dict[int, np.ndarray]
    entropies: dict[int, np.ndarray] = field(default_factory=dict)
    #: By hidden species: the conditional mean less the true count, and the conditional variance.
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    variances: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class Snapshots:
    """Each observer's posterior at the output times. The outcome's records are the true counts."""

    problem: Problem
    outcome: Outcome
    posteriors: list[Posterior]
    #: The share of the full observer's propensity that the reduced one's is never taken to be
    #: below. A filter cannot tell smaller shares from 0.
    resolution: float
    #: Over (term, path, time): a closure's integral of the intensity estimator so far.
    integrals: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def sides(self, term: int) -> tuple[Posterior, Posterior]:
        """The full and the reduced observer of a term."""
        observers = self.problem.terms[term]
        return self.posteriors[observers.full], self.posteriors[observers.reduced]

    def divergence(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """d(a, b), summed over the channels on the first axis."""
        a = np.maximum(a, 0.0)
        b = np.maximum(b, self.resolution * a)
        return poisson_divergence(a, b, np.log((a + GUARD) / (b + GUARD))).sum(axis=0)


def intensity(snapshots: Snapshots, term: int, closure: Snapshots | None = None) -> np.ndarray:
    """Over (path, time): 2 d(mean a, mean b), less the mean of d(a, b) over pairs of sets.

    Given a closure's b', it is d(a, b') - d(b, b') instead. That has the same mean, since a
    averages to b whatever the reduced observer knows. It is far less biased where b is so small
    that few particles carry it, because it never divides by that b.
    """
    a, b = (side.rates[term] for side in snapshots.sides(term))
    if closure:
        guess = closure.sides(term)[1].rates[term]
        full, reduced = (
            2 * closure.divergence(x.mean(axis=1), guess[:, 0])
            - closure.divergence(x, guess).mean(axis=0)
            for x in (a, b)
        )
        return full - reduced
    pooled = snapshots.divergence(a.mean(axis=1), b.mean(axis=1))
    if a.shape[1] == 1:
        return pooled
    return 2 * pooled - snapshots.divergence(a[:, :, None], b[:, None]).mean(axis=(0, 1))


def conditional(snapshots: Snapshots, term: int) -> np.ndarray:
    """Over (path, time), with m log m for an observer's mean propensity m jackknifed likewise."""

    def spread(side: Posterior) -> np.ndarray:
        each = side.rates[term]
        pooled = side.rates[term].mean(axis=1)
        plug_in = 2 * xlogy(pooled, pooled) - xlogy(each, each).mean(axis=1)
        return side.entropies[term].mean(axis=0) - plug_in.sum(axis=0)

    full, reduced = snapshots.sides(term)
    return spread(reduced) - spread(full)


def controls(snapshots: Snapshots, term: int) -> list[np.ndarray]:
    """Quantities over (path, time) whose means are zero, up to the bias of the particles.

    The full observer's means average to the reduced one's, whatever that one knows. An observer's
    squared error averages to its variance. Where two of one observer's numbers are multiplied, they
    come from different sets, so that noise cancels.
    """
    full, reduced = snapshots.sides(term)
    a = full.rates[term]
    b = reduced.rates[term]
    gaps = a.mean(axis=1)[:, None] - b
    result = [*gaps.mean(axis=1), *(gaps * np.sqrt(b[:, ::-1])).mean(axis=1)]
    few = len(reduced.errors) <= _FEW
    for name, error in reduced.errors.items():
        seen = name not in full.errors
        if not (few or seen):
            continue
        # What the source adds to the knowledge of this species: all of it, if it is the source.
        full_error, unexplained = (
            (0 * error, 0.0) if seen else (full.errors[name], full.variances[name])
        )
        gain = full_error - error
        explained = reduced.variances[name] - unexplained
        result += [gain.mean(axis=0), gain[0] * gain[1] - explained.mean(axis=0)]
    return result
