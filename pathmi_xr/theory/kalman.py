"""Gaussian theory at frames, which is the Kalman filter.

A measurement is linearised to H h plus normal noise of variance R. An observer with the covariance
S then predicts its values with the covariance C = H S H' + R, and is left with S - S H' C^-1 H S.
Its mean log predictive density is -log det(C)/2, up to what is the same for every observer.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.expression import Expr, derivative, evaluate
from ..model.measurements import noise_of
from ..observation.frame_scores import ScoreRows, frame_scores
from ..observation.observers import Problem
from .riccati import doubled

#: A measurement whose variance falls below this share by the others' values is known (empirical).
_KNOWN = 1e-12
#: The flow is first taken over a time in which its fastest rate acts this much (empirical).
_SHORT = 0.25


@dataclass(frozen=True)
class Sensor:
    """One observer's measurements: their places among the problem's, H, and R."""

    places: list[int]
    slopes: list[list[Expr]]
    variances: list[Expr]
    rows: ScoreRows

    @staticmethod
    def of(problem: Problem, number: int) -> "Sensor":
        observer = problem.observers[number]
        slopes = []
        variances = []
        for each in observer.measurements:
            kind, *arguments = problem.net.measured[each.name].distribution
            mean, variance = noise_of(kind).normal_form(*arguments)
            parts = [(derivative(mean, name), x) for name, x in observer.shares().items()]
            slopes.append(
                [
                    ("add", 0.0, *(("mul", slope, x[i]) for slope, x in parts))
                    for i in range(len(observer.hidden))
                ]
            )
            variances.append(variance)
        places = [problem.measurements.index(x.name) for x in observer.measurements]
        return Sensor(places, slopes, variances, frame_scores(problem).observers[number])  # type: ignore[arg-type]

    def linearised(self, values: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """H and the diagonal of R, at one point's values and counts."""

        def at(expr: Expr) -> float:
            return float(np.ravel(evaluate(expr, values))[0])

        slopes = np.array([list(map(at, row)) for row in self.slopes])
        return slopes.reshape(len(self.places), slopes.size // max(len(self.places), 1)), np.array(
            list(map(at, self.variances))
        )

    def update(
        self,
        linear: tuple[np.ndarray, np.ndarray],
        covariance: np.ndarray,
        due: np.ndarray,
        scores: np.ndarray,
    ) -> np.ndarray:
        """The covariance after the measurements that are `due`. Fills in its rows of the scores.

        Those have two columns: the finite part, and the number of values that are known for sure.
        """
        after = covariance
        for row, chosen in zip(self.rows.densities, self.rows.sets, strict=True):
            after = covariance
            for i in np.flatnonzero(chosen & due[self.places]):
                slope = linear[0][i]
                noise = linear[1][i]
                gain = after @ slope
                variance = slope @ gain + noise
                if variance <= _KNOWN * abs(slope @ covariance @ slope):
                    scores[row, 1] += 1
                    continue
                scores[row, 0] -= np.log(variance) / 2
                after = after - np.outer(gain, gain) / variance
        return after


def gains_of(problem: Problem, scores: np.ndarray) -> np.ndarray:
    """What one instant adds to both directions, and to the simultaneous information."""
    layout = frame_scores(problem)
    finite, certain = (np.vstack([layout.terms, layout.simultaneous]) @ scores).T
    return np.where(certain > 0, np.inf, finite)


def riccati_flow(
    drift: np.ndarray, noise: np.ndarray, gain: np.ndarray, time: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(F, G, Q) such that dS/dt = A S + S A' + N - S M S takes S to Q + F S (1 + G S)^-1 F'."""
    from scipy.linalg import expm

    size = len(drift)
    if not size:
        return drift, gain, noise
    hamiltonian = np.block([[-drift.T, gain], [noise, drift]])
    speed = abs(np.linalg.eigvals(hamiltonian)).max() * time
    doublings = int(np.ceil(np.log2(max(speed / _SHORT, 1))))
    flow = expm(hamiltonian * (time / 2**doublings))
    inverse = np.linalg.inv(flow[:size, :size])
    step = inverse[None]
    dual = (inverse @ flow[:size, size:])[None]
    added = (flow[size:, :size] @ inverse)[None]
    for _ in range(doublings):
        step, dual, change = doubled(step, dual, added)
        added = added + change
    return step[0].T, dual[0], added[0]


def flowed(flow: tuple[np.ndarray, np.ndarray, np.ndarray], covariance: np.ndarray) -> np.ndarray:
    """A covariance after a `riccati_flow`."""
    step, dual, added = flow
    after = (
        added + step @ np.linalg.solve(np.eye(len(step)) + covariance @ dual, covariance) @ step.T
    )
    return (after + after.T) / 2
