"""SciPy's BDF method, for a system that solves the linear equations of a step by itself.

A covariance of n species has n^2 entries, and a general solver factors a matrix of n^4. Its own
equations are Lyapunov's, which take n^3 operations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

#: For a Jacobian J and a step h, it gives the function from b to the x of (1 - h J) x = b.
Implicit: TypeAlias = Callable[[float], Callable[[np.ndarray], np.ndarray]]
#: Newton's method ends within this share of the tolerance, as SciPy's does at loose ones
#: (empirical).
_NEWTON = 0.03


@dataclass(frozen=True)
class _Jacobian:
    """It stands for J in SciPy's `I - step * J`, and only notes the step."""

    implicit: Implicit
    step: float = 1.0
    __array_ufunc__ = None

    def __rmul__(self, step: float) -> "_Jacobian":
        return replace(self, step=step)

    def __rsub__(self, identity: object) -> "_Jacobian":
        return self


def bdf_solver(
    velocity: Callable[[float, np.ndarray], np.ndarray],
    linearised: Callable[[float, np.ndarray], Implicit],
    state: np.ndarray,
    length: float,
    **options: Any,
) -> Any:
    """A solver from time 0. What is `linearised` may be rough, which only costs it iterations."""
    from scipy.integrate import BDF
    from scipy.sparse import csc_matrix

    def correction(solve: Callable[[np.ndarray], np.ndarray], right: np.ndarray) -> np.ndarray:
        """SciPy takes corrections that do not shrink for a failure, even if they are rounding."""
        change = solve(right)
        tolerance = solver.atol + solver.rtol * abs(solver.y)
        return np.zeros_like(change) if (abs(change) < _NEWTON * tolerance).all() else change

    solver = BDF(velocity, 0.0, state, length, jac=csc_matrix((len(state),) * 2), **options)
    # A velocity that is undefined at the start makes the first step NaN, which never fails.
    solver.h_abs = np.nan_to_num(solver.h_abs)
    solver.jac = lambda time, y: _Jacobian(linearised(time, y))
    solver.J = solver.jac(0.0, state)
    solver.I = 1.0
    solver.lu = lambda matrix: matrix.implicit(matrix.step)
    solver.solve_lu = correction
    solver.newton_tol = _NEWTON
    return solver


def implicit_lyapunov(drift: np.ndarray) -> Implicit:
    """The `Implicit` of a covariance S that changes at A S + S A', with this A."""
    from scipy.linalg import lapack, schur

    triangle, axes = schur(np.nan_to_num(drift))

    def with_step(step: float) -> Callable[[np.ndarray], np.ndarray]:
        half = np.eye(len(drift)) / 2 - step * triangle

        def solve(right: np.ndarray) -> np.ndarray:
            turned, scale, _ = lapack.dtrsyl(half, half, axes.T @ right @ axes, tranb="T")
            solution = axes @ turned @ axes.T / scale
            # The equations read only the symmetric part, so nothing damps rounding in the rest.
            return (solution + solution.T + right - right.T) / 2

        return solve

    return with_step
