"""Control variates by cross-fitted ridge regression, with an allowance for events not yet met.

The paths are dealt into a ring of folds, and the weights for one fold are fitted to the next few.
No path thus meets a weight that it has helped to fit, which would bias the estimate. Nor do two
folds ever fit each other's weights. Their errors would then be correlated, and the spread of the
paths would understate the error of their mean, by up to 40% where there are many controls.

A control may have a mean of zero only thanks to events that the run has not met. Without them it
is a smooth function, and a large weight on it can remove the signal and leave no spread. So each
control has a *jump*, which is what one more event could add to its integral. The fit takes it that
every control makes such a jump, and that nothing cancels it. That is the least penalty of the
ridge, and it is a part of the error bar.
"""

from dataclasses import dataclass

import numpy as np

from ...blas import serial_algebra
from ...floats import GUARD

#: The folds (empirical), and the most of them that each can be fitted to (derived).
_FOLDS = 7
_TRAINING = (_FOLDS - 1) // 2
#: The penalties to try, as the number of jumps that each control is taken to make (empirical).
_PENALTIES = np.array([np.inf, 1e4, 1e3, 100, 10, 1])
#: Neighbouring blocks are correlated, so a penalty is judged on this many parts of a path
#: (empirical).
PARTS = 4
#: The standard errors by which a penalty's variance is raised before it is compared, and past which
#: a control's mean shows that events are missing (empirical).
_CAUTION = 3.0


@dataclass(frozen=True)
class Regression:
    """The weights over (path, control) that each path is to take."""

    weights: np.ndarray
    #: What one more jump of each control would change the mean by.
    unmet_error: float = 0.0

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        """Over (path, block): the first column, less the others times their weights."""
        return columns[..., 0] - (columns[..., 1:] * self.weights[:, None]).sum(axis=-1)


def evident_jumps(controls: np.ndarray, windows: np.ndarray, memory: float) -> np.ndarray:
    """Each control's jump, as far as its means over (path, block, control) show it.

    A sum of random jumps has the square of their size as its fourth cumulant over its second. An
    ordinary excursion lasts for a `memory`. A mean that is not zero takes a jump to cancel it.
    """
    if not controls.size:
        return np.zeros(0)
    lengths = windows.repeat(PARTS)[:, None] / PARTS
    integrals = (
        controls.reshape(len(lengths), controls.shape[1] // PARTS, -1).mean(axis=1) * lengths
    )
    scales = abs(integrals).max(axis=0) + GUARD
    integrals /= scales
    variance = (integrals**2).sum(axis=0) / lengths.sum()
    cumulant = (integrals**4 - 3 * (variance * lengths) ** 2).sum(axis=0) / lengths.sum()
    single = np.maximum(cumulant, 0) / (variance + GUARD)
    totals = integrals.sum(axis=0)
    scatter = np.linalg.norm(integrals - totals * lengths / lengths.sum(), axis=0)
    lacking = np.maximum(abs(totals) - _CAUTION * scatter, 0)
    return scales * np.sqrt(single + variance * memory + lacking**2)


def fit(columns: np.ndarray, windows: np.ndarray, jumps: np.ndarray, enough: float) -> Regression:
    """Regress the first of (path, block, column) on the others, whose means are zero.

    The penalty is the largest that leaves the mean a standard error of `enough`, or else the one
    that leaves the least. Weights that cancel more than is needed leave only rare events, whose
    share no error bar can judge.
    """
    paths, blocks, _ = columns.shape
    weights = np.zeros((paths, len(jumps)))
    used = jumps > 0
    if paths < _FOLDS or not used.any():
        return Regression(weights)
    time = windows.sum()
    # A block's variance falls as its length grows, so this gives all blocks that of a unit of time.
    scale = np.sqrt(windows / blocks)[:, None]
    target = (columns[..., 0] - np.average(columns[..., 0].mean(axis=1), weights=windows)) * scale
    controls = columns[..., 1:][..., used] * (scale[..., None] / jumps[used])
    both = np.concatenate([controls, target[..., None]], axis=2)
    fold_of = np.arange(paths) % _FOLDS
    residuals = np.empty((len(_PENALTIES), paths, blocks))
    fitted = []
    with serial_algebra():
        rows = [both[fold_of == fold].reshape(-1, both.shape[2]) for fold in range(_FOLDS)]
        sums = np.array([each.T @ each for each in rows])
        for fold, held_out in enumerate(rows):
            training = (fold + 1 + np.arange(_TRAINING)) % _FOLDS
            moments = sums[training].sum(axis=0) / sum(len(rows[i]) for i in training)
            fitted.append(_ridge(moments * time))
            left = held_out[:, -1] - fitted[-1] @ held_out[:, :-1].T
            residuals[:, fold_of == fold] = left.reshape(len(_PENALTIES), -1, blocks)
    parts = residuals.reshape(len(_PENALTIES), paths, PARTS, -1).mean(axis=3)
    for fold, candidates in enumerate(fitted):
        # A fold that chose its own penalty would choose one that flatters it.
        others = parts[:, fold_of != fold].reshape(len(_PENALTIES), -1)
        variances = _upper_variance(others) * (blocks / PARTS) / time
        variances += (candidates**2).sum(axis=1) / time**2
        best = np.argmin(np.maximum(variances, enough**2))
        weights[np.ix_(fold_of == fold, used)] = candidates[best] / jumps[used]
    unmet = np.average(((weights * jumps) ** 2).sum(axis=1), weights=windows)
    return Regression(weights, float(np.sqrt(unmet) / time))


def _upper_variance(residuals: np.ndarray) -> np.ndarray:
    """Per row, a variance that is raised where a few numbers make up most of it."""
    squares = (residuals - residuals.mean(axis=1, keepdims=True)) ** 2
    variance = squares.mean(axis=1) + GUARD
    unevenness = (squares / variance[:, None]).std(axis=1) / np.sqrt(squares.shape[1])
    return variance * np.exp(_CAUTION * unevenness)


def _ridge(moments: np.ndarray) -> np.ndarray:
    """Weights over (penalty, control), from the second moments of the controls and the target.

    The controls are in units of their jumps, and the moments are those of the whole run.
    """
    variances, axes = np.linalg.eigh(moments[:-1, :-1])
    shrunk = (axes.T @ moments[:-1, -1]) / (np.maximum(variances, 0) + _PENALTIES[:, None])
    return shrunk @ axes.T
