"""A channel's information, from a table of each path's log-likelihood under every input.

A table is over (time, input that made the path, path, input that is tried), and each input makes
equally many paths. A path counts for every input, in proportion to its *ratio*: that input's
likelihood over the mean of all. This removes the noise of which input made the path.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from ...filters.choice import KNOB_STEP
from .blahut_arimoto import best_weights

#: Information below this is within the filters' own arithmetic, and counts as none (empirical).
FLOOR = 1e-7
#: The weights are sought to this relative gap, which is far below any sampling error (empirical).
_TOLERANCE = 2e-4
#: In the check, a path's ratio under its own input counts as at least this (empirical).
_LEAST_RATIO = 1e-9
#: A mean that should be zero is a finding beyond this many standard errors (empirical).
_SURE = 4.0
#: A search starts from this share of the last weights (empirical).
_KEPT = 0.99
#: It spreads this share evenly (empirical).
_SPREAD = 0.01
#: The weights are found to a gap so many times below the least error of a capacity (empirical).
_WELL_BELOW = 100
#: A filter has so many times the particles of the one that shows its bias, and of the one that it


def ratios_of(table: np.ndarray) -> np.ndarray:
    """They are NaN for a path that has failed, and 1 for one that no input explains."""
    with np.errstate(invalid="ignore"):
        max_log = table.max(axis=-1, keepdims=True)
        scaled = np.where(max_log == -np.inf, 1.0, np.exp(table - max_log))
    return scaled / scaled.mean(axis=-1, keepdims=True)


@dataclass(frozen=True)
class InputWeights:
    """At each time: the weights, their information on the paths that chose them, and whether the
    search converged."""

    weights: np.ndarray
    values: np.ndarray
    converged: bool

    @staticmethod
    def of(ratios: np.ndarray) -> "InputWeights":
        size = ratios.shape[-1]
        optima = []
        weights = np.full(size, 1 / size)
        for table in ratios:
            channel = np.nan_to_num(table.reshape(-1, size).T).astype(float, order="C")
            channel[~channel.any(axis=1)] = 1.0
            channel /= channel.sum(axis=1, keepdims=True)
            start = _KEPT * weights + _SPREAD / size
            optima.append(best_weights(channel, start, _TOLERANCE, FLOOR / _WELL_BELOW))
            weights = optima[-1][0]
        chosen, values, converged = map(np.array, zip(*optima, strict=True))
        return InputWeights(chosen, values, bool(converged.all()))


@dataclass(frozen=True)
class Summary:
    """Each over time. `errors` are those of `informations`, whose rows are for the chosen and for
    equal weights. `misfit` is the part of them that more paths may not remove."""

    informations: np.ndarray
    errors: np.ndarray
    misfit: np.ndarray
    upper_bound: np.ndarray
    failed: float
    #: Whether that misfit is the particles', and not that of paths that were never drawn.
    biased: bool


def _informations(ratios: np.ndarray, choice: InputWeights) -> tuple[np.ndarray, np.ndarray]:
    """Each path's part in the information under both weights, and in each input's divergence."""
    weights = choice.weights[:, None, None]
    values = choice.values[:, None, None, None]
    log_terms = xlogy(ratios, ratios)
    mixed = (ratios * weights).sum(axis=-1, keepdims=True)
    # A ratio has mean 1, so the last term only takes noise away.
    divergences = log_terms - ratios * np.log(mixed) - values * (ratios - 1)
    return np.stack(
        [(divergences * weights).sum(axis=-1), log_terms.mean(axis=-1)], axis=-1
    ), divergences


def score(ratios: np.ndarray, coarser: np.ndarray | None, choice: InputWeights) -> np.ndarray:
    """Sums over the paths, over (power 0 to 2, time, input that made them, column). They add up.

    `coarser` holds the ratios from a quarter of the particles, or of a signal's units, which have
    four times the bias.
    """
    informations, divergences = _informations(ratios, choice)
    bias = 0 * informations
    if coarser is not None:
        bias = (_informations(coarser, choice)[0] - informations) / (KNOB_STEP - 1)
    true_ratios = np.einsum("tipi->tip", ratios)
    check = informations[..., 1] - np.log(np.maximum(true_ratios, _LEAST_RATIO))
    columns = np.concatenate(
        [informations - bias, bias, check[..., None], ratios - 1, divergences], axis=-1
    )
    good = ~np.isnan(columns).any(axis=(0, 3), keepdims=True)
    columns = np.where(good, columns, 0.0)
    return np.stack(
        [(good + 0 * columns).sum(axis=2), columns.sum(axis=2), (columns**2).sum(axis=2)]
    )


def summarise(sums: np.ndarray, paths: int) -> Summary:
    """From the `score` of so many paths for each input.

    With right likelihoods, each ratio has mean 1, and counting a path for its own input alone gives
    the same information. What is missing from either is added to the errors, as is the bias.
    """
    size = sums.shape[2]
    with np.errstate(all="ignore"):
        counts = sums[0]
        means = sums[1] / sums[0]
        variances = np.maximum(sums[2] / counts - means**2, 0) / (counts - 1)
    means = means.mean(axis=1).T
    errors = np.sqrt(variances.sum(axis=1)).T / size
    excess = np.maximum(abs(means) - _SURE * errors, 0)
    edges = np.cumsum([2, 2, 1, size])  # between the columns of `score`
    informations, biases, _, _, divergences = np.split(means, edges)
    *_, check, ratios, _ = np.split(excess, edges)
    bias = np.maximum(abs(biases), check)
    unseen = ratios.max(axis=0)
    misfit = np.maximum(bias, unseen)
    bound = np.minimum(divergences.max(axis=0) - biases[0], np.log(size))
    return Summary(
        informations=informations,
        errors=np.hypot(errors[:2], misfit),
        misfit=misfit[0],
        upper_bound=np.maximum(bound, informations[0]),
        failed=paths * size - counts[0, :, 0].sum(),
        biased=bool(bias.max() >= unseen.max()),
    )
