"""Power spectra in the linear noise approximation (Tostevin and ten Wolde, PRL 102:218101, 2009).

With the Jacobian J and the diffusion matrix D = sum_k v_k v_k' rate_k at a stable fixed point,

    P(w) = (i w - J)^-1 D (-i w - J')^-1.

It is kept as a factor A with P = A A*, one column for each reaction. The noise is then the squared
length of what the source's row leaves of the target's, which does not cancel where it is small.
"""

import numpy as np

from .kinetics import Kinetics, solve

#: A default grid begins with so many frequencies in a decade (empirical).
_PER_DECADE = 40
#: It begins this factor beyond the network's own rates either way (empirical).
_BEYOND = 1000.0
#: Each of its ends, and its spacing, may leave out this share of the information (empirical).
_LEFT_OUT = 6e-4
#: The trapezoidal rule's error is its change from twice the spacing, over this (derived).
_TRAPEZOID = 3
#: The most times that it is made wider or finer (empirical).
_MOST_REFINEMENTS = 12
#: The limit at frequency 0 is taken at this share of the slowest rate (empirical).
_NEAR_ZERO = 1e-6
#: A rate below this share of the fastest belongs to a count that only accumulates (empirical).
_STILL = 1e-12


def _reduced(kinetics: Kinetics, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In the counts that conservation leaves free: J, a root of D, and how all counts follow."""
    drift, changes, directions = kinetics.reduced(state)
    roots = np.sqrt(kinetics.noises(kinetics.rates(state)))
    return drift, changes.T * roots[:, None], directions


def _rates(kinetics: Kinetics, state: np.ndarray) -> np.ndarray:
    """The relaxation rates at all points, or 1 if there are none."""
    drift = _reduced(kinetics, state)[0]
    rates = abs(np.linalg.eigvals(drift[np.isfinite(drift).all(axis=(1, 2))]))
    rates = rates[rates > _STILL * rates.max(axis=1, keepdims=True, initial=0)]
    return rates if rates.size else np.ones(1)


def own_frequencies(
    kinetics: Kinetics, state: np.ndarray, readings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A logarithmic grid that is widened and refined until the integral over it holds.

    Also gives the points at which it still does not.
    """
    rates = _rates(kinetics, state)
    low = np.floor(np.log10(rates.min() / _BEYOND))
    high = np.ceil(np.log10(rates.max() * _BEYOND))
    per_decade = _PER_DECADE
    _, roots, directions = _reduced(kinetics, state)
    # With shared jumps the density never falls, and there is no integral to reach.
    finite = ~(readings @ directions @ roots).prod(axis=1).any(axis=1)
    for _ in range(_MOST_REFINEMENTS):
        frequencies = 10 ** (np.arange(low * per_decade, high * per_decade + 1) / per_decade)
        density = _spectra(kinetics, state, readings, frequencies)["information_density"]
        integral = np.trapezoid(density, frequencies)
        allowed = np.where(finite, _LEFT_OUT * integral, np.inf)
        coarser = np.trapezoid(density[:, ::2], frequencies[::2])
        is_short_above = density[:, -1] * frequencies[-1] > allowed
        is_short_below = density[:, 0] * frequencies[0] > allowed
        is_coarse = abs(integral - coarser) / _TRAPEZOID > allowed
        if is_short_above.any():
            high += 1
        elif is_short_below.any():
            low -= 1
        elif is_coarse.any():
            per_decade *= 2
        else:
            break
    return frequencies, is_short_above | is_short_below | is_coarse


def spectra_of(
    kinetics: Kinetics, state: np.ndarray, readings: np.ndarray, frequencies: np.ndarray
) -> dict[str, np.ndarray]:
    """Over (point, frequency). `readings` are the weights of the source and the target at each.

    A count that only accumulates has infinite power at frequency 0. So each value there is a limit,
    which is 0 or infinite if it goes as a power of the frequency.
    """
    zero = frequencies == 0
    nearest = _NEAR_ZERO * _rates(kinetics, state).min()
    spectra = _spectra(kinetics, state, readings, np.where(zero, nearest, frequencies))
    if zero.any():
        for name, further in _spectra(kinetics, state, readings, np.array([2 * nearest])).items():
            near = spectra[name][:, zero]
            limits = [near > 2 * further, 2 * near < further]
            spectra[name][:, zero] = np.select(limits, [np.inf, 0.0], near)
    return spectra


def _spectra(
    kinetics: Kinetics, state: np.ndarray, readings: np.ndarray, frequencies: np.ndarray
) -> dict[str, np.ndarray]:
    drifts, roots, directions = _reduced(kinetics, state)
    rows = np.full((len(state), len(frequencies), 2, roots.shape[2]), np.nan, complex)
    for i in np.flatnonzero(np.isfinite(drifts).all(axis=(1, 2))):
        matrices = 1j * frequencies[:, None, None] * np.eye(len(drifts[i])) - drifts[i]
        right = np.broadcast_to((readings[i] @ directions).T, (*matrices.shape[:2], 2))
        rows[i] = solve(matrices.mT, right + 0j).mT @ roots[i]
    source = rows[:, :, 0]
    target = rows[:, :, 1]
    source_power = (abs(source) ** 2).sum(axis=2)
    target_power = (abs(target) ** 2).sum(axis=2)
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
