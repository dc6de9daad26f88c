"""Snapshot information, the learning rate and entropy production, from a stationary distribution.

The definitions are those of Hartich, Barato and Seifert (Phys. Rev. E 93:022116, 2016).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..initial.drawing import distinct
from ..initial.long_run import LongRun
from ..model.expression import evaluate
from ..system.reaction_system import ReactionSystem


@dataclass(frozen=True)
class _Jump:
    """One change of the counts: its reactions' rates in each state, and the state that it leads to.

    That is -1 beyond the edge of the states that were solved for.
    """

    reactions: list[int]
    rates: np.ndarray
    ends: np.ndarray

    def firing_in(self, states: np.ndarray) -> list[int]:
        """Its reactions that can fire in some of these states."""
        return [
            k for k, rates in zip(self.reactions, self.rates, strict=True) if rates[states].any()
        ]


@dataclass(frozen=True)
class Balance:
    """The three quantities, and the numbers of the reactions that qualify them."""

    snapshot_information: float
    learning_rate: float
    entropy_production_rate: float
    irreversible: list[int]
    shared: list[int]
    merged: list[int]


def _jumps(
    net: ReactionSystem, species: tuple[str, ...], run: LongRun
) -> Iterator[tuple[tuple[int, ...], _Jump]]:
    states = run.solution.states
    by_change = dict[tuple[int, ...], list[int]]()
    known = {**run.point, **dict(zip(species, states.T, strict=True))}
    for k, change in enumerate(net.changes):
        by_change.setdefault(tuple(change.get(name, 0) for name in net.moving), []).append(k)
    for key, reactions in (x for x in by_change.items() if any(x[0])):
        with np.errstate(all="ignore"):
            laws = (net.propensities[k] for k in reactions)
            rates = np.array([evaluate(x, known, snap=True) + 0.0 * states[:, 0] for x in laws])
        after = states + [net.changes[reactions[0]].get(name, 0) for name in species]
        labels = distinct(np.vstack([states, after]))[1]
        places = np.full(labels.max() + 1, -1)
        places[labels[: len(states)]] = np.arange(len(states))
        rates = np.where((rates > 0) & (after >= 0).all(axis=1), rates, 0.0)
        yield key, _Jump(reactions, rates, places[labels[len(states) :]])


def balance(
    net: ReactionSystem,
    species: tuple[str, ...],
    run: LongRun,
    source: tuple[str, ...],
    target: tuple[str, ...],
) -> Balance:
    states = run.solution.states
    weights = run.solution.weights

    def labels_of(side: Sequence[str]) -> np.ndarray:
        return distinct(states[:, [species.index(name) for name in side]])[1]

    x = labels_of(source)
    y = labels_of(target)
    both = labels_of(source + target)
    of_x = np.log(np.bincount(x, weights))[x]
    of_y = np.log(np.bincount(y, weights))[y]
    of_both = np.log(np.bincount(both, weights))[both]
    jumps = dict(_jumps(net, species, run))
    learning = 0.0
    entropy = 0.0
    irreversible = list[int]()
    shared = list[int]()
    merged = list[int]()
    for change, jump in jumps.items():
        rates = jump.rates.sum(axis=0)
        here = np.flatnonzero((rates > 0) & (jump.ends >= 0))
        if not len(here):
            continue
        there = jump.ends[here]
        flows = weights[here] * rates[here]
        firing = jump.firing_in(here)
        if (y[here] != y[there]).any():
            shared += firing if (x[here] != x[there]).any() else []
            learning += flows @ ((of_both - of_y)[there] - (of_both - of_y)[here])
        reverse = jumps.get(tuple(-n for n in change))
        back = reverse.rates.sum(axis=0)[there] if reverse else np.zeros(len(here))
        if back.all():
            entropy += flows @ np.log(rates[here] / back)
        else:
            irreversible += jump.firing_in(here[back == 0])
        merged += firing if ((jump.rates > 0).sum(axis=0) > 1).any() else []
    return Balance(
        snapshot_information=max(weights @ (of_both - of_x - of_y), 0.0),
        learning_rate=np.nan if shared else learning,
        entropy_production_rate=np.inf if irreversible else max(entropy, 0.0),
        irreversible=irreversible,
        shared=shared,
        merged=[] if irreversible else merged,
    )
