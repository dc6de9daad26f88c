"""How long a network and its filters remember: from an ensemble of paths, and from theory."""

from dataclasses import dataclass

import numpy as np

from ...floats import WIDE_GUARD
from ...observation.observers import Problem
from ...theory.riccati import Theory

#: A direction with less variance than this does not fluctuate (empirical).
_STILL = 1e-6
#: An autocorrelation below this is too noisy to give a time (empirical).
_FORGOTTEN = 0.15
#: A rate below this share of the fastest belongs to a conserved sum (empirical).
_CONSERVED = 1e-9
#: A count is cut off at so many standard deviations (empirical).
_FAR_OUT = 8
#: The highest correlation that is believed, which keeps a time finite (empirical).
_HIGHEST = 1 - 1e-9


@dataclass(frozen=True)
class Relaxation:
    """In units of the gap between snapshots. `time` is infinite if no decay was seen."""

    time: float
    #: Whether it is long enough for the snapshots to show.
    resolved: bool


def relaxation(counts: np.ndarray) -> Relaxation:
    """The slowest mode in some counts over (path, snapshot, species).

    That is the largest eigenvalue of their correlation across a lag, as in time-lagged independent
    component analysis. Its modulus also follows the envelope of an oscillation, and a trend or a
    state that some paths never leave keeps it near 1.
    """
    paths, snapshots, _ = counts.shape
    centred = counts - counts.mean(axis=(0, 1))
    # A few huge excursions would otherwise decide the correlations alone.
    spread = np.maximum(centred.std(axis=(0, 1)), WIDE_GUARD)
    flat = np.clip(centred / spread, -_FAR_OUT, _FAR_OUT).reshape(paths * snapshots, -1)
    flat -= flat.mean(axis=0)
    variances, axes = np.linalg.eigh(flat.T @ flat / len(flat))
    kept = variances > _STILL
    if not kept.any():
        return Relaxation(0.0, True)
    white = (flat @ (axes[:, kept] / np.sqrt(variances[kept]))).reshape(paths, snapshots, -1)
    time = 0.0
    for lag in 2 ** np.arange(int(np.log2(snapshots - 1))):
        early = white[:, :-lag].reshape(-1, white.shape[2])
        late = white[:, lag:].reshape(-1, white.shape[2])
        correlation = abs(np.linalg.eigvals(early.T @ late / len(early))).max()
        noise = (np.sqrt(white.shape[2]) + 3) * np.sqrt(max(time, 1) / len(early))
        if correlation < max(noise, _FORGOTTEN):
            return Relaxation(time or 0.5, time > 0)
        time = max(time, lag / -np.log(min(correlation, _HIGHEST)))
    return Relaxation(np.inf, True)


def filter_memory(
    problem: Problem, values: dict[str, np.ndarray], means: dict[str, float]
) -> float:
    """The slowest time in which a linearised filter forgets its start, or 0 if that is unknown.

    It can be far longer than the network's own, as when feedback through an observed species
    steadies a hidden one that would by itself be slow.
    """
    theory = Theory.of(problem, values, gaussian=False)
    with np.errstate(all="ignore"):
        rates = theory.forgetting_rates(
            np.array([[means[name] for name in theory.kinetics.species]])
        )
    # A count that is known for good, or a direction that no channel shows, has no rate to wait for.
    rates = rates[rates > _CONSERVED * rates.max(initial=0)]
    return float(1 / rates.min(initial=np.inf))
