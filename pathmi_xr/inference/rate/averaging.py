"""The mean rate over cells that differ for good, as random parameters make them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...simulation.equilibration.convergence import ConvergenceStatus
from .verdict import Estimate

#: What matters in one cell only if it matters in their mean.
_IMPRECISE = (ConvergenceStatus.WORK_CAP, ConvergenceStatus.UNEVEN)
#: What a cell in which nothing happens is doubted for.
_IDLE = (ConvergenceStatus.DIES_OUT, ConvergenceStatus.TOO_RARE)
#: No cell's precision is coarser, since its error bar would not be sure (empirical).
_COARSEST = 0.1
#: A cell whose whole rate is below this share of the allowed error may drift by rounding alone
#: (empirical).
_NEGLIGIBLE = 0.03


@dataclass(frozen=True)
class CellRule:
    """Some cells, as the values of the random names, with their weights.

    Each row of `checks` is a weighted sum of the cells' rates. The rule's own squared error is the
    sum of their squares, less `slack` times what the rates' noise accounts for.
    """

    cells: list[tuple[tuple[str, float], ...]]
    weights: np.ndarray
    checks: np.ndarray
    slack: float = 1.0
    #: Whether the cells are a random sample, which may have missed all that have a rate.
    sampled: bool = False

    def precisions(self, precision: float) -> np.ndarray:
        """What each cell needs, for the mean to have a precision unless their rates vary widely."""
        shares = np.maximum(abs(self.weights), np.sqrt((self.checks**2).sum(axis=0)))
        wanted = precision / np.sqrt(np.minimum(3 * shares, 1))
        return np.minimum(wanted, max(precision, _COARSEST))


def _doubt_of_cells(cells: Sequence[Estimate], mean: float, precision: float) -> ConvergenceStatus:
    """The first doubt of some cell that also matters to the mean rate."""
    for cell in cells:
        rate = cell.means[-1]
        # Where nothing or next to nothing happens, as with no molecules at all, zero is the rate.
        is_idle = bool(mean) and cell.doubt in _IDLE and not rate
        is_negligible = not rate + cell.errors[-1] > _NEGLIGIBLE * precision * mean
        drifts_by_rounding = cell.doubt == ConvergenceStatus.DRIFTS and is_negligible
        is_only_imprecise = cell.doubt in _IMPRECISE and not cell.fault
        if cell.doubt and not (is_idle or drifts_by_rounding or is_only_imprecise):
            return cell.doubt
    return ConvergenceStatus.NONE


def average(rule: CellRule, cells: Sequence[Estimate], precision: float) -> tuple[Estimate, bool]:
    """One pair's mean, and whether the rule and not the cells' noise makes most of its error."""
    if len(cells) == 1:
        return cells[0], False

    def weighed(weights: np.ndarray, values: list[np.ndarray]) -> np.ndarray:
        return np.einsum("...c,ct->...t", weights, values)

    rates = [cell.means for cell in cells]
    variances = [cell.errors**2 for cell in cells]
    means = weighed(rule.weights, rates)
    noise = weighed(rule.weights**2, variances)
    checks = weighed(rule.checks, rates)
    noise_of_checks = weighed(rule.checks**2, variances)
    rule_variances = np.maximum((checks**2 - rule.slack * noise_of_checks).sum(axis=0), 0)
    doubt = _doubt_of_cells(cells, means[-1], precision)
    if not doubt and not means[-1] and rule.sampled:
        doubt = ConvergenceStatus.TOO_RARE
    if not doubt and not noise[-1] + rule_variances[-1] <= (precision * means[-1]) ** 2:
        doubt = ConvergenceStatus.WORK_CAP
    has_run = [bool(cell.samples) for cell in cells]
    heaviest = cells[int(np.argmax(np.where(has_run, rule.weights, 0.0)))]
    mean = replace(
        heaviest,
        means=means,
        errors=np.sqrt(noise + rule_variances),
        doubt=doubt,
        bias=weighed(rule.weights, [cell.bias for cell in cells]),
        bias_errors=np.sqrt(weighed(rule.weights**2, [cell.bias_errors**2 for cell in cells])),
        fault=max(cell.fault for cell in cells),
        samples=sum(cell.samples for cell in cells),
        cheap_samples=sum(cell.cheap_samples for cell in cells),
    )
    return mean, bool(rule_variances[-1] > noise[-1])
