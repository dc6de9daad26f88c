"""The gene of `gene_on_camera` as a hidden Markov model, by plain NumPy and SciPy."""

import numpy as np
from scipy.linalg import expm

CAMERA = """
Off -> On; k_on*Off
On -> Off; k_off*On
On -> On + M; r*On
M -> ; M
every dt: F ~ normal(gain*M + 100, noise)
Off = 1; k_on = 0.3; k_off = 0.5; r = 8; gain = 20; noise = 30; dt = 0.5
"""
TOP = 32
ON, M = np.indices((2, TOP + 1)).reshape(2, -1)


def generator(k_on=0.3, k_off=0.5, r=8.0):
    """Over (from, to)."""
    same, up = M[:, None] == M, M[:, None] + 1 == M
    rates = same * np.where(ON[:, None] < ON, k_on, k_off * (ON[:, None] > ON))
    rates = rates + (ON[:, None] == ON) * (up * r * ON[:, None] + up.T * M[:, None])
    return rates - np.diag(rates.sum(axis=1))


def stationary(rates):
    matrix = np.vstack([rates.T[:-1], np.ones(len(rates))])
    return np.linalg.solve(matrix, np.eye(len(rates))[-1])


def densities(values, means, noise):
    """Over (cell, state)."""
    return np.exp(-0.5 * ((values[:, None] - means) / noise) ** 2) / (noise * np.sqrt(2 * np.pi))


def forward(values, step, start, means, noise):
    """The log-likelihood of each cell's values, which are over (cell, frame)."""
    p, total = np.tile(start, (len(values), 1)), np.zeros(len(values))
    for frame in values.T:
        p = (p @ step) * densities(frame, means, noise)
        sums = p.sum(axis=1)
        p, total = p / sums[:, None], total + np.log(sums)
    return total


def forward_backward(times, values, rates, start):
    """For one cell, over (frame, ...): the log-likelihood, and the three distributions."""
    steps = [expm(rates * gap) for gap in np.diff(times, prepend=0)]
    weights = np.nan_to_num(densities(values, 20.0 * M + 100, 30), nan=1.0)
    p, predicted, filtered, logs = start, [], [], []
    for step, weight in zip(steps, weights, strict=True):
        predicted.append(p := p @ step)
        logs.append(np.log(p @ weight))
        filtered.append(p := p * weight / (p @ weight))
    b, smoothed = np.ones(len(start)), []
    for step, weight, p in zip(steps[::-1], weights[::-1], filtered[::-1], strict=True):
        smoothed.insert(0, p * b / (p @ b))
        b = step @ (weight * b) / (weight @ b)
    return np.cumsum(logs), *map(np.array, (predicted, filtered, smoothed))
