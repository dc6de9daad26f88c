"""How far a filter is from a better one on the same paths, as a multiple of what is allowed.

The better filter comes as a pair of runs, the second finer than the first. A squared error is then
the product of the two differences, in which their own noise cancels. An exact filter is both.

The likelihood estimator on a filter is biased by K(reduced) - K(full), where K is the
Kullback-Leibler divergence from an observer's right predictions to its filter's. Over a stretch of
time, let x be the filter's log-likelihood less the right one. Then K is the mean of -x. Since
exp(x) has the mean 1, it is also that of exp(x) - 1 - x, which is about x^2/2 and far less noisy.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..floats import GUARD

#: The limits of the default method. That of the information is relative, that of a mean is in
#: conditional standard deviations, and a log-likelihood may be off by the larger of the last two.
INFORMATION_LIMIT = 0.02
MEAN_LIMIT = 0.1
LIKELIHOOD_LIMIT = 0.1
LIMIT_PER_EVENT = 0.002
#: The standard errors that show an error to be within its limit, or past it (empirical).
_SURE = 3.0
#: The standard errors that show it where many noisy tests are made (empirical).
_SURER = 5.0
#: A log ratio counts as at most this, so that one rare firing does not swamp the rest (empirical).
_LARGEST_RATIO = 3.0
#: The information of this share of the first output times is too small to be judged by itself, and
#: is held to the same absolute error as the next (empirical).
_EARLY = 0.1
#: A variance counts as at least this share of its mean over the path (empirical).
_LEAST_SHARE = 1e-3
#: It counts as at least this share of the squared mean, which is rounding (empirical).
_ROUNDING = 1e-12
#: One path's log-likelihood may be off by this many times the root mean square (empirical).
_WORST_PATH = 2.0


@dataclass(frozen=True)
class Error:
    """Bounds on an error, where 1 is the most that is allowed."""

    least: float
    most: float

    @staticmethod
    def worst(errors: Iterable["Error"]) -> "Error":
        bounds = np.array([(0.0, 0.0), *((x.least, x.most) for x in errors)])
        return Error(*np.nan_to_num(bounds, nan=np.inf).max(axis=0).tolist())


FAILED = Error(np.inf, np.inf)


def _mean_and_sem(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the paths on the first axis. One path is the whole record, and has no error."""
    return values.mean(axis=0), values.std(axis=0) / np.sqrt(max(len(values) - 1, 1))


def _divergence(log_ratios: np.ndarray) -> np.ndarray:
    capped = np.minimum(log_ratios, _LARGEST_RATIO)
    return np.expm1(capped) - capped


@dataclass(frozen=True)
class Gains:
    """What one filter gained over each stretch of some paths. The last axes are (path, stretch)."""

    #: By term: the information, by the estimator that was asked for.
    information: np.ndarray
    #: By term: the log-likelihood of its full and of its reduced observer.
    full: np.ndarray
    reduced: np.ndarray


def first_judged(outputs: np.ndarray) -> float:
    """Of some values at the output times, the first that is judged by itself."""
    return float(outputs[int(_EARLY * len(outputs))])


def _path_information(reference: Gains, weights: np.ndarray) -> np.ndarray:
    """Over (path, output). Its mean falls short where one observer all but rules a firing out."""
    return _divergence(reference.reduced - reference.full).sum(axis=0) @ weights


def information_so_far(reference: Gains, weights: np.ndarray) -> np.ndarray:
    """The mean at each output time. It is seldom too high, even where it is noisy.

    The `weights` are over (stretch, output).
    """
    mean, sem = _mean_and_sem(reference.information.sum(axis=0) @ weights)
    return np.maximum(_path_information(reference, weights).mean(axis=0), mean - _SURE * sem)


def _excess_divergence(judged: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """K for a filter's log-likelihoods, less what the noise of the other two adds."""
    between = _divergence(first - second) + _divergence(second - first)
    return (_divergence(judged - first) + _divergence(judged - second)) / 2 - between / 4


def information_error(
    judged: Gains, first: Gains, second: Gains, weights: np.ndarray, is_likelihood: bool
) -> Error:
    """Of each direction and of their sum.

    It must be shown to be small at the last output time, and not be seen to be large at any.
    """

    def relative(differences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The size of the mean and its standard error, over (direction or sum, output)."""
        with_sum = np.concatenate([differences, differences.sum(axis=0, keepdims=True)])
        errors = with_sum @ weights
        mean = errors.mean(axis=1, keepdims=True)
        # It is the ratio to the information that counts, and both vary from path to path.
        sem = _mean_and_sem((errors - mean * shares).swapaxes(0, 1))[1]
        return abs(mean[:, 0]) / allowed, sem / allowed

    information = information_so_far(second, weights)
    allowed = INFORMATION_LIMIT * np.maximum(information, first_judged(information)) + GUARD
    shares = _path_information(second, weights) + GUARD
    shares /= shares.mean(axis=0)
    size, sem = relative(judged.information - second.information)
    least = (size - _SURER * sem).max()
    if is_likelihood:
        reduced = _excess_divergence(judged.reduced, first.reduced, second.reduced)
        full = _excess_divergence(judged.full, first.full, second.full)
        size, sem = relative(reduced - full)
    least = max(least, (size - _SURE * sem).max())
    return Error(least, max(least, (size + _SURE * sem)[:, -1].max()))


def is_same_information(coarse: np.ndarray, fine: np.ndarray) -> bool:
    """Whether two means, from values over (path, output), are not seen to differ past the limit."""
    known = np.isfinite(coarse + fine)
    difference, sem = _mean_and_sem(np.where(known, coarse - fine, 0.0))
    information = abs(np.where(known, fine, 0.0).mean(axis=0))
    allowed = INFORMATION_LIMIT * np.maximum(information, first_judged(information))
    return bool((abs(difference) <= allowed + _SURE * sem).all())


def _from_squares(squares: np.ndarray) -> Error:
    """From each path's squared error, where 1 is allowed."""
    mean, sem = _mean_and_sem(squares)
    return Error(*np.sqrt(np.maximum([mean - _SURE * sem, mean + _SURE * sem], 0)).tolist())


@dataclass(frozen=True)
class Beliefs:
    """Over (species, path, time). They are NaN past a path's end."""

    means: np.ndarray
    variances: np.ndarray


def moment_error(judged: Beliefs, first: Beliefs, second: Beliefs) -> Error:
    """Of the means and of the standard deviations, for the species that is furthest off."""
    known = np.isfinite(first.means + second.means)
    times = np.maximum(known.sum(axis=2), 1)
    variances = np.where(known, second.variances, 0.0)
    usual = variances.sum(axis=2) / times
    floor = _LEAST_SHARE * usual[..., None] + _ROUNDING * second.means**2 + GUARD
    deviations = [np.sqrt(x.variances) for x in (judged, first, second)]
    errors = []
    for x, p, q in ([judged.means, first.means, second.means], deviations):
        products = np.where(known, (x - p) * (x - q), 0.0)
        ratios = np.where(known, products / (variances + floor), 0.0).sum(axis=2) / times
        pooled = products.sum(axis=2) / times / (usual.mean(axis=1, keepdims=True) + GUARD)
        pooled[~usual.any(axis=1)] = 0.0
        errors += [_from_squares(each / MEAN_LIMIT**2) for each in (*ratios, *pooled)]
    return Error.worst(errors)


def likelihood_error(
    judged: np.ndarray, first: np.ndarray, second: np.ndarray, events: np.ndarray, summed: int
) -> Error:
    """Of each path's log-likelihood, and of the sum over so many paths like these.

    `events` counts each path's events and frames.
    """
    known = np.isfinite(first + second)
    allowed = np.maximum(LIKELIHOOD_LIMIT, LIMIT_PER_EVENT * events)
    products = np.where(known, (judged - first) * (judged - second), 0.0)
    each = _from_squares(products * (_WORST_PATH / allowed) ** 2)
    mean, sem = _mean_and_sem(np.where(known, judged - second, 0.0))
    share = max(LIKELIHOOD_LIMIT / summed, LIMIT_PER_EVENT * events.mean())
    total = Error(float(abs(mean) - _SURE * sem) / share, float(abs(mean) + _SURE * sem) / share)
    return Error.worst([each, total])
