"""Counts with the stationary means and covariances of the linear noise approximation.

They stand in for the stationary distribution where that is too large to solve for and too slow to
reach by simulation. For linear laws those moments are exact. Each count is Poisson, binomial or
negative binomial, as its variance asks, and a Gaussian copula joins them.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from ..blas import serial_algebra
from ..errors import ModelError
from ..model.expression import evaluate
from ..model.values import as_arrays
from ..simulation.streams import uniforms
from ..system.conservation import dependents, initial
from ..system.reaction_system import ReactionSystem
from ..theory.equilibria import all_fixed_points
from ..theory.fluctuations import Fluctuations
from ..theory.kinetics import Kinetics
from .drawing import Columns

#: A variance within this share of the mean is taken for a Poisson count's (empirical).
_POISSON = 1e-3
#: The draws to try for counts that leave no other count negative (empirical).
_TRIES = 100


def _quantiles(mean: float, variance: float, shares: np.ndarray) -> np.ndarray:
    from scipy import stats

    if abs(variance - mean) <= _POISSON * mean or not mean:
        return stats.poisson.ppf(shares, mean)
    if variance > mean:
        return stats.nbinom.ppf(shares, mean**2 / (variance - mean), mean / variance)
    trials = max(round(mean**2 / (mean - variance)), np.ceil(mean))
    return stats.binom.ppf(shares, trials, mean / trials)


class MatchedMoments:
    """The stand-in at one point. `pace` is its events per unit time, or NaN if there is none."""

    def __init__(
        self, net: ReactionSystem, species: tuple[str, ...], point: Mapping[str, float]
    ) -> None:
        kinetics = Kinetics.of(net, as_arrays(point), species)
        self.start = {initial(name): point[name] for name in species}
        self.pace = np.nan
        with np.errstate(all="ignore"), serial_algebra():
            (states,), (stable,) = all_fixed_points(kinetics)
            if len(states) == 1 and stable[0]:
                self.means = dict(zip(kinetics.species, states[0], strict=True))
                self.spread = Fluctuations.of(net, kinetics, states[0])
                self.tied = dependents(net, sorted(self.means, key=self.means.__getitem__))
                self.pace = float(kinetics.rates(states).sum())

    def draw(self, seed: int, samples: np.ndarray) -> Columns:
        """The counts of some samples."""
        if np.isnan(self.pace):
            raise ModelError(
                'start="stationary" finds no stationary distribution for some draws. Narrow the '
                'distributions of the random parameters, or use start="initial".'
            )
        counts = {x: np.zeros(len(samples)) for x in self.means}
        pending = np.arange(len(samples))
        for attempt in range(_TRIES):
            purposes = (f"@normal {attempt} {i}" for i in range(self.spread.size))
            normals = special.ndtri([uniforms(seed, samples[pending], x) for x in purposes])
            for name, mean in self.means.items():
                size = np.linalg.norm(loadings := self.spread.loadings[name])
                scores = (loadings[:, None] * normals).sum(axis=0) / (size or 1.0)
                counts[name][pending] = _quantiles(mean, size**2, special.ndtr(scores))
            counts |= {
                x.name: evaluate(x.formula, self.start | counts) + 0 * counts[x.name]
                for x in self.tied
            }
            pending = np.flatnonzero(
                np.any([(x < 0) | (x % 1 != 0) for x in counts.values()], axis=0)
            )
            if not len(pending):
                return counts
        raise ModelError(
            'start="stationary" cannot draw counts that keep the conserved totals. Use '
            'start="initial", and drop the early times.'
        )
