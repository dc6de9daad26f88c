"""Composite Gauss rules over one continuous distribution, for formulas that are not smooth in it.

A rule's nodes could all miss a window or a peak. So a rule is first tried on the formulas that the
rate depends on, against their bounds over fine slices, and the distribution is cut up until it
passes.
"""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from scipy.special import ndtr, roots_hermitenorm, roots_legendre

from ...floats import GUARD, HUGE
from ...model.distributions import quantile
from ...model.expression import Expr, evaluate
from ...model.intervals import Span, enclose
from ...model.origins import random_names, start_formulas
from ...system.reaction_system import ReactionSystem

#: Pieces are ranges of the normal score, within this many standard deviations (empirical).
_WHOLE = (-7.0, 7.0)
#: The slices over which a formula is bounded (empirical).
_SLICES = 256
#: The most pieces of a rule (empirical).
_MOST_PIECES = 100
#: The error of the formulas' means that is accepted, as a share of the precision (empirical).
_IN_PIECES = 0.05
#: The same over the whole distribution, where rules of two orders show what is left (empirical).
_AS_A_WHOLE = 1.0
#: A bound that passes the values at a slice's ends by this share may hide a peak (empirical).
_HIDING = 0.25

Piece = tuple[float, float]


def gauss_rule(pieces: Sequence[Piece], order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, as quantiles, and their weights: Hermite's for the whole range, else Legendre's."""
    if pieces == [_WHOLE]:
        scores, weights = roots_hermitenorm(order)
        return ndtr(scores), weights / weights.sum()
    roots, weights = roots_legendre(order)
    low, high = ndtr(np.array(pieces).T[..., None])
    return (low + (high - low) * (roots + 1) / 2).ravel(), ((high - low) * weights / 2).ravel()


def resolving_pieces(
    net: ReactionSystem,
    point: Mapping[str, float],
    name: str,
    formulas: Sequence[Expr],
    orders: Sequence[int],
    precision: float,
) -> list[Piece] | None:
    """Pieces of a name's range on which rules of these orders resolve some formulas, or None."""
    distribution = cast(tuple[Any, ...], start_formulas(net)[name])
    arguments = [evaluate(x, point) for x in distribution[1:]]

    def sizes(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Over (formula, slice): the most that each can be in size, between two shares."""
        known = {
            **point,
            name: Span(*(quantile(distribution[0], arguments, x) for x in (low, high))),
        }
        for other in (x for x in random_names(net) if x not in net.random):
            known[other] = enclose(start_formulas(net)[other], known)
        bounds = (np.maximum(*map(abs, enclose(x, known))) + 0 * low for x in formulas)
        return np.nan_to_num(np.array(list(bounds)), posinf=HUGE)

    def squashed(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The same, brought below 1."""
        largest = sizes(low, high)
        return largest / (largest + scales)

    def judged(piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        """Each formula's mean over a piece, squashed to below 1, and the rules' error in it."""
        edges = ndtr(np.linspace(*piece, _SLICES + 1))
        at = squashed(edges, edges)
        most = squashed(edges[:-1], edges[1:])
        mean = (at[:, :-1] + at[:, 1:]) / 2 @ np.diff(edges)
        excess = most - np.maximum(at[:, :-1], at[:, 1:])
        hidden = np.where(excess > _HIDING * most, excess, 0.0) @ np.diff(edges)
        rules = [gauss_rule([piece], n) for n in (orders[-1:] if piece == _WHOLE else orders)]
        sums = [squashed(nodes, nodes) @ weights for nodes, weights in rules]
        return mean, hidden + abs(np.array(sums) - mean).max(axis=0)

    with np.errstate(all="ignore"):
        edges = ndtr(np.linspace(*_WHOLE, _SLICES + 1))
        scales = (sizes(edges[:-1], edges[1:]) @ np.diff(edges))[:, None] + GUARD
        pieces = {_WHOLE: judged(_WHOLE)}
        while len(pieces) < _MOST_PIECES:
            means, errors = np.array(list(pieces.values())).swapaxes(0, 1)
            shares = errors / (means.sum(axis=0) + GUARD)
            allowed = _IN_PIECES if pieces.keys() - {_WHOLE} else _AS_A_WHOLE
            if shares.sum(axis=0).max() <= precision * allowed:
                return sorted(pieces)
            low, high = list(pieces)[np.argmax(shares.max(axis=1))]
            del pieces[low, high]
            middle = (low + high) / 2
            pieces |= {half: judged(half) for half in ((low, middle), (middle, high))}
    return None
