"""Where a finite Markov chain settles, however far apart its rates are.

Inverse iteration with a sparse factorisation is fast, but its subtractions lose any rate that is
far below the others, such as that of a switch between two long-lived states. It checks for that.
The elimination of Grassmann, Taksar and Heyman (Oper. Res. 33:1107, 1985) never subtracts, and
takes over.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import bicgstab, splu

from ..blas import serial_algebra
from ..simulation.request import current_stop

#: Inverse iteration looks this far ahead, as an inverse in units of the shortest wait (empirical).
_SHIFT = 1e-13
#: It is trusted if, that far ahead, the start changes a probability by less than this share. Each
#: of its steps then gains as much, and rounding is a thousand times below it (empirical).
_MIXED = 1e-3
#: The most numbers in the band that an elimination may hold (empirical).
_MOST_ENTRIES = 1e8
#: The sweeps that look for a likely state (empirical).
_SWEEPS = 300
#: The most steps of BiCGSTAB (empirical).
_MOST_STEPS = 3000
#: Its most restarts (empirical).
_RESTARTS = 4
#: The total error that it has to prove (empirical).
_PROVEN = 1e-10
#: The share of its residual that one round of the iteration leaves (empirical).
_ROUND_TOLERANCE = 1e-7
#: The residual allowed in the mean times, well within the 0.5 that their use needs (empirical).
_TIME_RESIDUAL = 0.1
#: The steps of inverse iteration, which leave an error of `_MIXED` to this power (derived).
_INVERSE_STEPS = 4


def stationary_distribution(rates: sparse.csr_array) -> np.ndarray | None:
    """That of a chain in which every state leads to every other. None if it is too large."""
    outflow = rates.sum(axis=1)
    shift = _SHIFT * (outflow.max() or 1.0)
    matrix = (sparse.diags_array(outflow + shift) - rates.T).tocsc()
    with serial_algebra():
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        weights = np.eye(1, len(outflow))[0]
        for _ in range(_INVERSE_STEPS):
            weights = abs(factors.solve(weights))
            weights /= weights.sum()
        arrival = factors.solve(np.eye(1, len(outflow), int(np.argmax(weights)))[0], "T")
    return weights if np.ptp(arrival) <= _MIXED * arrival.max() else _eliminated(rates)


def iterated_distribution(rates: sparse.csr_array) -> np.ndarray | None:
    """The same by BiCGSTAB, which is faster in three or more dimensions. None if it has no proof.

    One likely state's weight is held at 1. A residual in another state then moves the total by at
    most its size, times the mean time from there to the held state. Tails are right only to that.
    """
    outflow = rates.sum(axis=1)
    size = rates.shape[0]
    inflow = rates.T.tocsr()
    guess = np.full(size, 1 / size)
    for _ in range(_SWEEPS):
        guess = (guess + inflow @ guess / outflow) / 2
    free = np.arange(size) != (held := np.argmax(guess))
    matrix = (sparse.diags_array(outflow) - inflow)[free][:, free].tocsr()
    source = rates[[held]].toarray()[0, free]
    scaling = sparse.diags_array(1 / outflow[free])
    options = {"M": scaling, "maxiter": _MOST_STEPS, "callback": lambda _: current_stop().check()}
    with serial_algebra(), np.errstate(all="ignore"):
        backward = matrix.T.tocsr()
        ones = np.ones(size - 1)
        times = bicgstab(backward, ones, rtol=0, atol=_TIME_RESIDUAL, **options)[0]
        if not (matrix.T @ times > 0.5).all():
            return None
        weights = guess[free] / guess[held]
        for _ in range(_RESTARTS):
            residual = source - matrix @ weights
            weights += bicgstab(matrix, residual, rtol=_ROUND_TOLERANCE, **options)[0]
            if 2 * times @ abs(source - matrix @ weights) < _PROVEN * weights.sum():
                weights = np.insert(np.maximum(weights, 0), held, 1.0)
                return weights / weights.sum()
    return None


def _eliminated(rates: sparse.csr_array) -> np.ndarray | None:
    order = csgraph.reverse_cuthill_mckee(sparse.csr_matrix(rates + rates.T), symmetric_mode=True)
    moves = rates[order][:, order].tocoo()
    size = len(order)
    stop = current_stop()
    width = int(abs(moves.row - moves.col).max())
    if size * (2 * width + 1) > _MOST_ENTRIES:
        return None
    # Rows that overlap in memory, so that only the band of the square matrix is stored.
    band = np.zeros(size * (2 * width + 1))
    matrix = as_strided(band, (size, size), (2 * width * band.itemsize, band.itemsize))
    matrix[moves.row, moves.col] = moves.data
    for i in range(size - 1, 0, -1):
        stop.check()
        near = slice(max(i - width, 0), i)
        leaving = matrix[i, near].sum()
        if not leaving > 0:
            return None
        matrix[near, i] /= leaving
        matrix[near, near] += matrix[near, i, None] * matrix[i, near]
    # Logarithms, since a valley between two peaks may be deeper than the smallest float.
    logs = np.zeros(size)
    with np.errstate(divide="ignore"):
        for i in range(1, size):
            near = slice(max(i - width, 0), i)
            logs[i] = np.logaddexp.reduce(logs[near] + np.log(matrix[near, i]))
    weights = np.exp(logs - logs.max())[np.argsort(order)]
    return weights / weights.sum()


def closed_classes(rates: sparse.csr_array) -> np.ndarray:
    """The number of each state's closed class, from 1; 0 for a state that is left for good."""
    _, labels = csgraph.connected_components(rates, connection="strong")
    rows, columns = rates.nonzero()
    closed = ~np.isin(labels, labels[rows[labels[rows] != labels[columns]]])
    return np.unique(np.append(np.where(closed, labels + 1, 0), 0), return_inverse=True)[1][:-1]


def absorption(
    rates: sparse.csr_array, classes: np.ndarray, exits: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """From the first state, the chance of ending in each closed class, or of taking each exit.

    `exits` holds rates out of the chain, over (exit, state). The chances are the stationary weights
    in a chain that starts anew from each ending.
    """
    passing = np.flatnonzero(classes == 0)
    count = classes.max()
    members = sparse.csr_array(
        ((classes > 0).astype(float), (np.arange(len(classes)), np.maximum(classes - 1, 0)))
    )
    endings = sparse.hstack(
        [rates[passing] @ members, sparse.csr_array(exits[:, passing].T)]
    ).tocsr()
    used = np.flatnonzero(endings.sum(axis=0))
    back = sparse.csr_array(
        (np.full(len(used), rates.max()), (np.arange(len(used)), 0 * used)),
        shape=(len(used), len(passing)),
    )
    chain = sparse.block_array([[rates[passing][:, passing], endings[:, used]], [back, None]])
    weights = stationary_distribution(chain.tocsr())
    if weights is None:
        return None
    chances = np.zeros(endings.shape[1])
    chances[used] = weights[len(passing) :] / (weights[len(passing) :].sum() or np.nan)
    return chances[:count], chances[count:]
