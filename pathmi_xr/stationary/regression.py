"""Control variates by cross-fitted ridge regression.

The paths are dealt into a ring of folds, and the weights for one fold are fitted to the next few.
No path thus meets a weight that it has helped to fit, which would bias the estimate. Nor do two
folds ever fit each other's weights. Their errors would then be correlated, and the spread of the
paths would understate the error of their mean, by up to 40% where there are many controls.
"""

from dataclasses import dataclass

import numpy as np

from ..blas import serial_algebra
from ..floats import GUARD, WIDE_GUARD

#: The folds (empirical), and the most of them that each can be fitted to (derived).
_FOLDS = 7
_TRAINING = (_FOLDS - 1) // 2
#: The penalties to try, for controls scaled to unit variance. The least keeps the weights so small
#: that a filter's rounding and truncation cannot show through them (empirical).
_PENALTIES = 10.0 ** np.arange(2, -6, -1)
#: A control whose spread is below this share of its size is constant (empirical).
_CONSTANT = 1e-10
#: Neighbouring blocks are correlated, so a penalty is judged on this many parts of a path
#: (empirical).
PARTS = 4
#: Where one path has met a state that the others have not, their weights can raise the spread by
#: more than this factor. No controls are then used (empirical).
_HARMFUL = 2.0
#: The standard errors by which a penalty's variance is raised before it is compared (empirical).
_CAUTION = 3.0


@dataclass(frozen=True)
class Fit:
    """The weights over (path, control) that each path is to take."""

    weights: np.ndarray

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        """Over (path, block): the first column, less the others times their weights."""
        return columns[..., 0] - (columns[..., 1:] * self.weights[:, None]).sum(axis=-1)


def fit(columns: np.ndarray, windows: np.ndarray, enough: float) -> Fit:
    """Regress the first of (path, block, column) on the others, whose means are zero.

    The penalty is the largest that leaves the mean a standard error of `enough`, or else the one
    that leaves the least. Weights that cancel more than is needed leave only rare events, whose
    share no error bar can judge.
    """
    paths, controls = len(columns), columns[..., 1:]
    weights, spread = np.zeros((paths, controls.shape[2])), controls.std(axis=(0, 1))
    used = spread > _CONSTANT * abs(controls).max(axis=(0, 1), initial=0) + WIDE_GUARD
    if paths < _FOLDS or not used.any():
        return Fit(weights)
    # A block's variance falls as its length grows, so this gives all blocks about the same.
    scale = np.sqrt(windows / windows.mean())[:, None]
    y = (columns[..., 0] - np.average(columns[..., 0].mean(axis=1), weights=windows)) * scale
    x = controls[..., used] * scale[..., None]
    x /= (spread := np.sqrt((x * x).mean(axis=(0, 1))))
    fold_of, size = np.arange(paths) % _FOLDS, x.shape[2]
    both = np.concatenate([x, y[..., None]], axis=2)
    residuals, fitted = np.empty((len(_PENALTIES), *y.shape)), []
    with serial_algebra():
        rows = [both[fold_of == fold].reshape(-1, size + 1) for fold in range(_FOLDS)]
        sums = np.array([each.T @ each for each in rows])
        for fold, held_out in enumerate(rows):
            training = (fold + 1 + np.arange(_TRAINING)) % _FOLDS
            fitted.append(_ridge(sums[training].sum(axis=0) / sum(len(rows[i]) for i in training)))
            left = held_out[:, size] - fitted[-1] @ held_out[:, :size].T
            residuals[:, fold_of == fold] = left.reshape(len(_PENALTIES), -1, y.shape[1])
    parts = residuals.reshape(len(_PENALTIES), paths, PARTS, -1).mean(axis=3)
    for fold, own in enumerate(fitted):
        # A fold that chose its own penalty would choose one that flatters it.
        variances = _upper_variance(parts[:, fold_of != fold].reshape(len(_PENALTIES), -1))
        best = np.argmin(np.maximum(variances, enough**2 * paths * PARTS))
        weights[np.ix_(fold_of == fold, used)] = own[best] / spread
    result = Fit(weights)
    after, before = (x.mean(axis=1).std() for x in (result.residuals(columns), columns[..., 0]))
    return Fit(0 * weights) if after > _HARMFUL * before else result


def _upper_variance(residuals: np.ndarray) -> np.ndarray:
    """Per row, a variance that is raised where a few numbers make up most of it."""
    squares = (residuals - residuals.mean(axis=1, keepdims=True)) ** 2
    variance = squares.mean(axis=1) + GUARD
    return variance * np.exp(_CAUTION * squares.std(axis=1) / variance / np.sqrt(squares.shape[1]))


def _ridge(moments: np.ndarray) -> np.ndarray:
    """Weights over (penalty, control), from the second moments of the controls and the target."""
    variances, axes = np.linalg.eigh(moments[:-1, :-1])
    shrunk = (axes.T @ moments[:-1, -1]) / (np.maximum(variances, 0) + _PENALTIES[:, None])
    return shrunk @ axes.T
