"""The stationary state of the linear noise approximation, as the theories' random start."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..model.expression import evaluate
from ..system.reaction_system import ReactionSystem
from .kinetics import Kinetics

#: A count adds nothing if less than this share of its spread is its own (empirical).
_DEPENDENT = 1e-6
#: Two counts are one if less than this share of the variance is unexplained (empirical).
_DETERMINED = 1e-12


@dataclass(frozen=True)
class Fluctuations:
    """Each count's deviation, as weights of independent standard normal numbers."""

    loadings: dict[str, np.ndarray]
    size: int

    @staticmethod
    def of(net: ReactionSystem, kinetics: Kinetics, state: np.ndarray) -> "Fluctuations":
        """Those around a stable state of a single point. Counters have none."""
        from scipy.linalg import solve_continuous_lyapunov

        (drift,), changes, directions = kinetics.reduced(state[None])
        rates = kinetics.noises(kinetics.rates(state[None]))[0]
        covariance = np.zeros(drift.shape)
        if rates.any() and drift.size:
            covariance = solve_continuous_lyapunov(drift, -(changes.T * rates) @ changes)
        variances, axes = np.linalg.eigh(covariance)
        rows = directions @ axes * np.sqrt(np.maximum(variances, 0))
        loadings = dict(zip(kinetics.species, rows, strict=True))
        for name, weights in net.totals:
            loadings[name] = sum(
                (n * loadings.get(x, 0.0) for x, n in weights), np.zeros(len(axes))
            )
        return Fluctuations(loadings, len(axes))

    @staticmethod
    def of_signals(net: ReactionSystem, point: Mapping[str, float]) -> "Fluctuations":
        """Those of a start at which only the signals are random."""
        counts, shares = np.array(
            [[evaluate(net.written_out(y), point) for y in (x.count, x.share)] for x in net.units]
        ).T
        rows = np.diag(np.sqrt(counts * shares * (1 - shares)))
        return Fluctuations(dict(zip((x.name for x in net.units), rows, strict=True)), len(rows))

    def _rows(self, names: tuple[str, ...]) -> np.ndarray:
        rows = [self.loadings.get(name, np.zeros(self.size)) for name in names]
        return np.array(rows).reshape(len(names), self.size)

    def _basis(self, names: tuple[str, ...], given: tuple[str, ...] = ()) -> np.ndarray:
        """Orthonormal rows that span what some counts say beyond others."""
        scales = np.linalg.norm(self._rows(names), axis=1, keepdims=True) + 1e-150
        _, sizes, rows = np.linalg.svd(self._rest(names, given) / scales, full_matrices=False)
        return rows[sizes > _DEPENDENT]

    def _rest(self, names: tuple[str, ...], given: tuple[str, ...]) -> np.ndarray:
        rows = self._rows(names)
        return rows - rows @ (known := self._basis(given)).T @ known if given else rows

    def covariance(self, hidden: tuple[str, ...], observed: tuple[str, ...]) -> np.ndarray:
        """That of some counts, given others."""
        rest = self._rest(hidden, observed)
        return rest @ rest.T

    def information(self, x: tuple[str, ...], y: tuple[str, ...], z: tuple[str, ...]) -> float:
        """I(X; Y | Z), from the canonical correlations."""
        correlations = np.linalg.svd(self._basis(x, z) @ self._basis(y, z).T, compute_uv=False)
        left = 1 - correlations**2
        return float(abs(np.log(left).sum()) / 2) if (left > _DETERMINED).all() else np.inf
