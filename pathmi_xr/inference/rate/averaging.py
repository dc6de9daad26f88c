"""The mean rate over cells that differ for good, as random parameters make them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...simulation.equilibration.convergence import ConvergenceStatus
from .verdict import Estimate

#: What matters in one cell only if it matters in their mean.
_IMPRECISE = (ConvergenceStatus.WORK_CAP, ConvergenceStatus.UNEVEN)
#: No cell's precision is coarser, since its error bar would not be sure (empirical).
_COARSEST = 0.1
#: A cell whose whole rate is below this share of the allowed error may drift by rounding alone
#: (empirical).
_NEGLIGIBLE = 0.03


@dataclass(frozen=True)
class Rule:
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


def average(rule: Rule, cells: Sequence[Estimate], precision: float) -> tuple[Estimate, bool]:
    """One pair's mean, and whether the rule and not the cells' noise makes most of its error."""
    if len(cells) == 1:
        return cells[0], False
    rates, errors = np.array([(x.means, x.errors) for x in cells]).swapaxes(0, 1)
    means, noise = (
        np.einsum("c,ct->t", *x) for x in ((rule.weights, rates), (rule.weights**2, errors**2))
    )
    seen, chance = (
        np.einsum("kc,ct->kt", *x) for x in ((rule.checks, rates), (rule.checks**2, errors**2))
    )
    own = np.maximum((seen**2 - rule.slack * chance).sum(axis=0), 0)
    # Where nothing or next to nothing happens, as with no molecules at all, zero is the rate.
    idle = (ConvergenceStatus.DIES_OUT, ConvergenceStatus.TOO_RARE) if means[-1] else ()
    lively = [x for x in cells if x.doubt not in idle or x.means[-1]]
    slight = _NEGLIGIBLE * precision * means[-1]
    lively = [
        x
        for x in lively
        if x.doubt != ConvergenceStatus.DRIFTS or x.means[-1] + x.errors[-1] > slight
    ]
    doubt = next(
        (x.doubt for x in lively if x.doubt and (x.fault or x.doubt not in _IMPRECISE)),
        ConvergenceStatus.NONE,
    )
    if not doubt and not means[-1] and rule.sampled:
        doubt = ConvergenceStatus.TOO_RARE
    if not doubt and not noise[-1] + own[-1] <= (precision * means[-1]) ** 2:
        doubt = ConvergenceStatus.WORK_CAP
    mean = replace(
        max(zip(rule.weights, cells, strict=True), key=lambda x: x[0] * bool(x[1].samples))[1],
        means=means,
        errors=np.sqrt(noise + own),
        doubt=doubt,
        bias=np.einsum("c,ct->t", rule.weights, [x.bias for x in cells]),
        bias_errors=np.sqrt(
            np.einsum("c,ct->t", rule.weights**2, [x.bias_errors**2 for x in cells])
        ),
        fault=max(x.fault for x in cells),
        samples=sum(x.samples for x in cells),
        cheap_samples=sum(x.cheap_samples for x in cells),
    )
    return mean, bool(own[-1] > noise[-1])
