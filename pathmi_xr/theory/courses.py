"""The theories' time courses: the mean field and the equations of `riccati`, as one system.

NumPy takes about as long over the small matrices of one point as over those of a hundred. So the
points of a sweep are solved together, as one system whose Jacobian is banded. LSODA bounds the
error of each component on its own, so every point is as accurate as it would be alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from ..model.propensities import has_step
from ..system.reaction_system import ReactionSystem
from .fluctuations import Fluctuations
from .implicit import Implicit, implicit_lyapunov
from .kinetics import TINY, PointKinetics
from .ode import Now, System, time_course
from .riccati import Theory

#: The most points in one system (empirical).
_MOST_POINTS = 256
#: The most entries in their blocks of its Jacobian (empirical).
_MOST_ENTRIES = 100_000
#: A point with a larger state is solved alone, by Lyapunov's equations (empirical).
_LARGE = 1000
#: Each reading has the noise of so many more molecules, since an empty start gives 0/0 (empirical).
_NOISE_FLOOR = 1e-9

_Coefficients: TypeAlias = tuple[np.ndarray, list[list[np.ndarray]]]


def parts(theory: Theory, flat: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Views of the counts and of each covariance in a state. Each begins with the points' axis."""
    cuts = theory.cuts
    state = flat.reshape(-1, cuts[-1] + 2)
    sizes = (len(each.hidden) for each in theory.filters)
    blocks = zip(pairwise(cuts), sizes, strict=True)
    return state[:, : cuts[0]], [state[:, a:b].reshape(-1, n, n) for (a, b), n in blocks]


def _implicit(
    theory: Theory,
    jacobian: np.ndarray,
    terms: list[list[np.ndarray]],
    covariances: list[np.ndarray],
) -> Implicit:
    """The equations of a step, from the mean field's Jacobian and each filter's state."""
    from scipy.linalg import lu_factor, lu_solve

    filters = [
        (implicit_lyapunov(drift[0] - covariance[0] @ gain[0]), shares[0])
        for (drift, _, gain, shares), covariance in zip(terms, covariances, strict=True)
    ]

    def with_step(step: float) -> Callable[[np.ndarray], np.ndarray]:
        factors = lu_factor(np.eye(len(jacobian)) - step * jacobian, check_finite=False)
        solvers = [(lyapunov(step), shares) for lyapunov, shares in filters]

        def solve(right: np.ndarray) -> np.ndarray:
            solution = right.copy()
            counts, blocks = parts(theory, solution)
            counts[0] = lu_solve(factors, counts[0], check_finite=False)
            for (solver, shares), block in zip(solvers, blocks, strict=True):
                block[0] = solver(block[0])
                solution[-2:] += step * (shares * block[0]).sum(axis=(1, 2))
            return solution

        return solve

    return with_step


def system_of(theory: Theory, points: np.ndarray, spreads: Sequence[Fluctuations]) -> System:
    """The equations of some points, from a known start or from the sweep's `spreads`."""
    kinetics = theory.kinetics.select(points)
    size = theory.cuts[-1] + 2
    alone = PointKinetics(kinetics) if len(points) == 1 else None

    @lru_cache(maxsize=1)
    def coefficients(counts: bytes, *moment: tuple[str, float]) -> _Coefficients | None:
        """The mean field's velocity and each filter's terms. A steady state keeps them."""
        state = np.frombuffer(counts).reshape(kinetics.start.shape)
        now = dict(moment)
        if alone:
            rates = alone.rates(now, state[0])[None]
            gradient = alone.gradient(now, state[0], TINY)[None]
        else:
            rates = kinetics.rates(state)
            gradient = kinetics.gradient(state)
        is_suspect = (rates[:, ~kinetics.drifts] < 0).any()
        negative = is_suspect and kinetics.when(now).has_negative_rate(state).any()
        if negative or not np.isfinite(rates.sum() + gradient.sum()):
            return None
        terms = [x.terms(kinetics.noises(rates), gradient, _NOISE_FLOOR) for x in theory.filters]
        return rates @ kinetics.changes, terms

    def velocity(now: Now, flat: np.ndarray) -> np.ndarray:
        state, covariances = parts(theory, flat)
        known = coefficients(state.tobytes(), *now.items())
        if not known:
            return np.full(len(flat), np.nan)
        growth = np.zeros((len(points), 2))
        changes = [known[0]]
        for (drift, noise, gain, shares), covariance in zip(known[1], covariances, strict=True):
            covariance = (covariance + covariance.mT) / 2
            half = (drift - covariance @ gain / 2) @ covariance
            changes.append((half + half.mT + noise).reshape(len(points), -1))
            growth += (shares * covariance[:, None]).sum(axis=(2, 3))
        return np.concatenate([*changes, growth], axis=1).ravel()

    def linearised(now: Now, flat: np.ndarray) -> Implicit:
        """A single point's Jacobian, less the mean field's effect on the filters."""
        state, covariances = parts(theory, flat)
        known = coefficients(state.tobytes(), *now.items())
        if not known or not alone:
            return lambda _: np.copy
        jacobian = kinetics.changes.T @ alone.gradient(now, state[0], TINY)
        return _implicit(theory, jacobian, known[1], covariances)

    def forget(flat: np.ndarray, name: str) -> None:
        for each, covariance in zip(theory.filters, parts(theory, flat)[1], strict=True):
            known = np.array(each.hidden) == name
            covariance[:, known] = covariance[:, :, known] = 0.0

    counts, covariances = parts(theory, start := np.zeros(len(points) * size))
    counts[:] = kinetics.start
    if spreads:
        for each, covariance in zip(theory.filters, covariances, strict=True):
            covariance[:] = [spreads[i].covariance(each.hidden, each.observed) for i in points]
    growing = kinetics.multiplying()
    multiplying = tuple(first + i for first in range(0, len(start), size) for i in growing)
    system = System(kinetics.species, start, velocity, forget, multiplying, points=len(points))
    return replace(system, linearised=linearised) if size > _LARGE else system


def courses(
    theory: Theory, net: ReactionSystem, times: np.ndarray, spreads: Sequence[Fluctuations]
) -> np.ndarray:
    """The transfer entropies over (point, direction, time)."""

    def solve(points: np.ndarray) -> np.ndarray:
        """Points that break down together are halved, so that the fault spoils no other."""
        first = theory.kinetics.select(points).point()
        system = system_of(theory, points, spreads)
        states = time_course(net, first, system, times).states.reshape(len(times), len(points), -1)
        if len(points) > 1 and np.isnan(states).any():
            return np.concatenate([solve(half) for half in np.array_split(points, 2)])
        return states[..., -2:].transpose(1, 2, 0)

    size = theory.cuts[-1] + 2
    count = len(theory.kinetics.start)
    # Each point has its own schedule, and would hold up the others at a step in a law.
    apart = net.timed or any(has_step(x, {*net.dynamic}) for x in theory.kinetics.laws)
    most = 1 if apart or size > _LARGE else int(np.clip(_MOST_ENTRIES // size**2, 1, _MOST_POINTS))
    return np.concatenate([solve(x) for x in np.array_split(np.arange(count), -(-count // most))])
