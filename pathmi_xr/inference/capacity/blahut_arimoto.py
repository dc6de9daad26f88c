"""The best weights of a channel's inputs (Blahut, IEEE Trans. Inf. Theory 18:460, 1972).

The step is lengthened for as long as that raises the information, since the plain one is slow
where the information is small (Matz and Duhamel, IEEE Information Theory Workshop, 2004).
"""

import numpy as np
from scipy.special import xlogy

#: The most steps (empirical).
_MOST_STEPS = 5000
#: No weight falls below this, so that every input can come back (empirical).
_LEAST_WEIGHT = 1e-12
#: The factor by which a step lengthens after a gain (empirical).
_LONGER = 1.5
#: The factor by which it shortens after a loss (empirical).
_SHORTER = 4


def best_weights(
    channel: np.ndarray, start: np.ndarray, tolerance: float, floor: float
) -> tuple[np.ndarray, float, bool]:
    """The weights, their information, and whether it is within a relative `tolerance` of the best.

    Each row of `channel` is one input's distribution over the outputs. A gap below `floor` counts
    as none.
    """
    channel = channel[:, channel.any(axis=0)]
    negative_entropies = xlogy(channel, channel).sum(axis=1)

    def divergences(weights: np.ndarray) -> np.ndarray:
        return negative_entropies - channel @ np.log(weights @ channel + np.finfo(float).tiny)

    weights = start
    gains = divergences(start)
    length = 1.0
    for _ in range(_MOST_STEPS):
        if gains.max() - (value := weights @ gains) <= max(tolerance * value, floor):
            return weights, value, True
        tried = np.maximum(weights * np.exp(length * (gains - gains.max())), _LEAST_WEIGHT)
        tried /= tried.sum()
        if tried @ (after := divergences(tried)) >= value or length == 1:
            weights = tried
            gains = after
            length = _LONGER * length
        else:
            length = max(length / _SHORTER, 1.0)
    return weights, weights @ gains, False
