"""What the controls are worth: ridge regression, judged on paths that it was not fitted to."""

from dataclasses import dataclass

import numpy as np

from ..blas import serial_algebra

#: The folds of the cross-validation (empirical).
_FOLDS = 4
#: The penalties to try, for controls scaled to unit variance. The least keeps the weights so small
#: that a filter's rounding and truncation cannot show through them.
_PENALTIES = 10.0 ** np.arange(1, -6, -1)
#: A control whose spread is below this share of its size is constant (empirical).
_CONSTANT = 1e-10


@dataclass(frozen=True)
class Fit:
    """For each target: its `weights`, and over (path, block) its `residuals` out of sample."""

    weights: np.ndarray
    residuals: np.ndarray


def fit(targets: np.ndarray, controls: np.ndarray, enough: float) -> Fit:
    """Regress (target, path, block) on controls, with the penalty that suits the first target.

    That is the largest whose residuals have a variance of `enough`, or else are the least. Weights
    that cancel more than is needed leave only rare events, whose share no error bar can judge.
    """
    paths, size = controls.shape[0], controls.shape[2]
    spread = controls.std(axis=(0, 1))
    # What varies only by rounding is no control.
    used = spread > _CONSTANT * abs(controls).max(axis=(0, 1), initial=0) + 1e-100
    weights = np.zeros((len(targets), size))
    if paths < _FOLDS or not used.any():
        return Fit(weights, targets)
    x, y = controls[..., used] / spread[used], np.moveaxis(targets, 0, -1)
    folds = [np.arange(paths) % _FOLDS == fold for fold in range(_FOLDS)]
    residuals = np.empty((len(_PENALTIES), *y.shape))
    with serial_algebra():
        both = np.concatenate([x, y - y.mean(axis=(0, 1))], axis=2)
        flat = [both[fold].reshape(-1, both.shape[2]) for fold in folds]
        sums, rows = np.array([each.T @ each for each in flat]), paths * y.shape[1]
        for fold, own, held_out in zip(folds, sums, flat, strict=True):
            path = _ridge((sums.sum(axis=0) - own) / (rows - len(held_out)), x.shape[2])
            explained = held_out[:, : x.shape[2]] @ path
            residuals[:, fold] = y[fold] - explained.reshape(len(path), -1, *y.shape[1:])
        best = int(np.argmin(np.maximum(_upper_variance(residuals[..., 0]), enough)))
        weights[:, used] = _ridge(sums.sum(axis=0) / rows, x.shape[2])[best].T / spread[used]
    return Fit(weights, np.moveaxis(residuals[best], -1, 0))


def _upper_variance(residuals: np.ndarray) -> np.ndarray:
    """Per penalty, a variance that is raised where a few blocks make up most of it."""
    squares = (residuals - residuals.mean(axis=(1, 2), keepdims=True)) ** 2
    variance = squares.mean(axis=(1, 2)) + 1e-300
    return variance * np.exp(3 * squares.std(axis=(1, 2)) / variance / np.sqrt(squares[0].size))


def _ridge(moments: np.ndarray, size: int) -> np.ndarray:
    """Weights over (penalty, control, target), from the second moments of controls and targets."""
    variances, axes = np.linalg.eigh(moments[:size, :size])
    shrunk = 1 / (np.maximum(variances, 0) + _PENALTIES[:, None])
    return axes @ (shrunk[:, :, None] * (axes.T @ moments[:size, size:]))


def weighted(controls: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The controls' sum, without BLAS, whose rounding would depend on how many paths there are."""
    return (controls * weights).sum(axis=-1)


def batches(blocks: np.ndarray) -> np.ndarray:
    """Means over (..., path, batch), in batches as long as leaves some 256 of them.

    Neighbouring blocks are correlated, and the longer the batch, the less that matters.
    """
    while blocks.shape[-1] % 2 == 0 and blocks.shape[-1] * blocks.shape[-2] >= 512:
        blocks = (blocks[..., ::2] + blocks[..., 1::2]) / 2
    return blocks
