"""Following the mean field in time, roughly, at many points at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .kinetics import Kinetics, solve

#: Growth is without bound past this count (empirical).
_UNBOUNDED = 1e15
#: The count must also pass so many times the largest at the start (empirical).
_GROWN = 1e6
#: The share by which the first step should change a count (empirical).
_FIRST_CHANGE = 0.01
#: The next step is this share of the one that would just meet the tolerance (empirical).
_SAFETY = 0.8
#: It is at least this factor times the last (empirical).
_MOST_SHRINKING = 0.1
#: It is at most this factor times the last (empirical).
_MOST_GROWTH = 5
#: The floor on a speed (empirical).
_LEAST_SPEED = 1e-30
#: The floor on a relative error (empirical).
_LEAST_ERROR = 1e-9
#: The error of a step that gave NaN (empirical).
_FAILED = 1e9


def unbounded(kinetics: Kinetics) -> np.ndarray:
    """Per point, the count past which the mean field is taken to grow without bound."""
    return np.maximum(_UNBOUNDED, _GROWN * abs(kinetics.start).max(axis=1, initial=0))


@dataclass
class March:
    """Where each point has got to. The caller clears `active` for points that it is done with."""

    time: np.ndarray
    state: np.ndarray
    active: np.ndarray


def march(kinetics: Kinetics, horizon: float, tolerance: float, floor: float) -> Iterator[March]:
    """Step all points, each at its own pace, until the horizon or unbounded growth.

    SciPy's stiff solvers take one system at a time, which is too slow for a sweep. This is the
    Rosenbrock pair of Shampine and Reichelt (SIAM J. Sci. Comput. 18:1, 1997). A step's error is
    kept below `tolerance` times (count + `floor`).
    """
    points, size = kinetics.start.shape
    now = March(np.zeros(points), kinetics.start.copy(), np.ones(points, bool))
    speed = abs(kinetics.velocity(now.state)) / (abs(now.state) + 1)
    steps = _FIRST_CHANGE / np.maximum(speed.max(axis=1, initial=0), _LEAST_SPEED)
    gamma = 1 / (2 + np.sqrt(2))
    identity = np.eye(size)
    while now.active.any():
        index = np.flatnonzero(now.active)
        part = kinetics.select(index)
        y = now.state[index]
        h = np.minimum(steps[index], horizon - now.time[index])[:, None]
        matrices = identity - gamma * h[..., None] * part.jacobian(y)
        inverse = solve(matrices, np.broadcast_to(identity, matrices.shape))
        f0 = part.velocity(y)
        k1 = _apply(inverse, f0)
        f1 = part.velocity(y + h / 2 * k1)
        k2 = _apply(inverse, f1 - k1) + k1
        new = y + h * k2
        k3 = _apply(inverse, part.velocity(new) - (6 + np.sqrt(2)) * (k2 - f1) - 2 * (k1 - f0))
        deviation = np.maximum(abs(h / 6 * (k1 - 2 * k2 + k3)), part.floored(new) - new)
        error = (deviation / (tolerance * (abs(y) + floor))).max(axis=1, initial=0)
        error = np.nan_to_num(error, nan=_FAILED)
        accepted = index[error <= 1]
        now.state[accepted] = part.floored(new[error <= 1])
        now.time[accepted] += h[error <= 1, 0]
        factors = _SAFETY * (error + _LEAST_ERROR) ** (-1 / 3)
        steps[index] = h[:, 0] * np.clip(factors, _MOST_SHRINKING, _MOST_GROWTH)
        bounded = abs(now.state).max(axis=1, initial=0) < unbounded(kinetics)
        now.active &= (now.time < horizon) & bounded
        yield now


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("pij,pj->pi", matrices, vectors)
