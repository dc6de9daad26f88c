"""Power spectra in the linear noise approximation (Tostevin and ten Wolde, PRL 102:218101, 2009).

With the Jacobian J and the diffusion matrix D = sum_k v_k v_k' rate_k at a stable fixed point,

    P(w) = (i w - J)^-1 D (-i w - J')^-1.

It is kept as a factor A with P = A A*, one column for each reaction. The noise is then the squared
length of what the source's row leaves of the target's, which does not cancel where it is small.
"""

import numpy as np

from .kinetics import Kinetics, solve

#: A default grid has so many frequencies in a decade, and reaches this factor beyond the network's
#: own rates either way (empirical).
_PER_DECADE, _BEYOND = 40, 1000.0
#: A rate below this share of the fastest belongs to a count that only accumulates (empirical).
_STILL = 1e-12


def _reduced(kinetics: Kinetics, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In the counts that conservation leaves free: J, a root of D, and how all counts follow."""
    drift, changes, directions = kinetics.reduced(state)
    roots = np.sqrt(np.maximum(kinetics.rates(state), 0))
    return drift, changes.T * roots[:, None], directions


def own_frequencies(kinetics: Kinetics, state: np.ndarray) -> np.ndarray:
    """A logarithmic grid that spans the relaxation rates at all points."""
    drift = _reduced(kinetics, state)[0]
    rates = abs(np.linalg.eigvals(drift[np.isfinite(drift).all(axis=(1, 2))]))
    rates = rates[rates > _STILL * rates.max(axis=1, keepdims=True, initial=0)]
    low, high = np.log10([rates.min() / _BEYOND, rates.max() * _BEYOND]) if rates.size else (-2, 2)
    steps = np.arange(np.floor(low) * _PER_DECADE, np.ceil(high) * _PER_DECADE + 1)
    return 10 ** (steps / _PER_DECADE)


def spectra_of(
    kinetics: Kinetics, state: np.ndarray, readings: np.ndarray, frequencies: np.ndarray
) -> dict[str, np.ndarray]:
    """Over (point, frequency). `readings` are the weights of the source and the target at each."""
    drifts, roots, directions = _reduced(kinetics, state)
    rows = np.full((len(state), len(frequencies), 2, roots.shape[2]), np.nan, complex)
    for i in np.flatnonzero(np.isfinite(drifts).all(axis=(1, 2))):
        matrices = 1j * frequencies[:, None, None] * np.eye(len(drifts[i])) - drifts[i]
        right = np.broadcast_to((readings[i] @ directions).T, (*matrices.shape[:2], 2))
        rows[i] = solve(matrices.mT, right + 0j).mT @ roots[i]
    source, target = rows[:, :, 0], rows[:, :, 1]
    source_power, target_power = ((abs(x) ** 2).sum(axis=2) for x in (source, target))
    gain = np.where(source_power == 0, 0, (target * source.conj()).sum(axis=2) / source_power)
    noise = (abs(target - gain[..., None] * source) ** 2).sum(axis=2)
    squared_gain = abs(gain) ** 2
    ratio = np.where(squared_gain == 0, 0, squared_gain / noise)
    return {
        "source_power": source_power,
        "target_power": target_power,
        "squared_gain": squared_gain,
        "noise": noise,
        "gain_to_noise": ratio,
        "coherence": np.where(squared_gain == 0, 0, squared_gain * source_power / target_power),
        "information_density": np.log1p(ratio * source_power) / (2 * np.pi),
    }
