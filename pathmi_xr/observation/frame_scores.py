"""What frames add to the terms of a problem, as signed sums of log predictive densities.

Write L(S) for an observer's predictive density of the values that the measurements S take at one
instant. With Y the receiver's measurements, X the sender's and Z those that are given,

    a transfer entropy gains            log L(Y, Z)/L(Z) of the full less the reduced observer
    the simultaneous information gains  log L(X, Y, Z) L(Z)/(L(X, Z) L(Y, Z)) of the full observer

So a filter need only report log L(S) for a few sets S, and then condition on all that it sees.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .observers import NOBODY, Problem


@dataclass(frozen=True)
class ScoreRows:
    """One observer's rows: log L for each set, and each measurement's predicted mean and variance.

    `sets` is over (set, its measurement), and the last set holds them all.
    """

    sets: np.ndarray
    densities: range
    means: range
    variances: range


@dataclass(frozen=True)
class FrameScores:
    """Each observer's rows, and the weights of all rows in each term and in each pair of terms."""

    observers: list[ScoreRows]
    terms: np.ndarray
    simultaneous: np.ndarray

    @property
    def rows(self) -> int:
        return self.terms.shape[1]


@lru_cache(maxsize=256)
def frame_scores(problem: Problem) -> FrameScores:
    """Lay out the scores of a problem."""
    terms = problem.terms
    measured = [[x.name for x in each.measurements] for each in problem.observers]
    sums: list[list[tuple[int, tuple[str, ...], int]]] = []
    for term in terms:
        sides = ((term.full, 1), (term.reduced, -1)) if term.measurements else ()
        sets = (term.measurements + term.given, 1), (term.given, -1)
        sums.append([(x, names, a * b) for x, a in sides if x != NOBODY for names, b in sets])
    for forward, backward in zip(terms[::2], terms[1::2], strict=False):
        y = forward.measurements
        x = backward.measurements
        z = forward.given
        parts = ((x + y + z, 1), (z, 1), (x + z, -1), (y + z, -1)) if x and y else ()
        parts = () if forward.reduced == NOBODY else parts
        sums.append([(forward.full, names, sign) for names, sign in parts])
    entries = []
    for row, summands in enumerate(sums):
        for observer, names, sign in summands:
            is_in_set = tuple(name in names for name in measured[observer])
            entries.append((row, observer, is_in_set, sign))
    observers = []
    places = dict[object, int]()
    first = 0
    for number, seen in enumerate(measured):
        wanted = {flags for _, observer, flags, _ in entries if observer == number}
        ordered = sorted(filter(any, wanted | {(True,) * len(seen)}))
        places |= {(number, flags): first + i for i, flags in enumerate(ordered)}
        edges = first + np.cumsum([0, len(ordered), len(seen), len(seen)])
        flags = np.array(ordered, bool).reshape(len(ordered), len(seen))
        observers.append(ScoreRows(flags, *map(range, edges[:-1], edges[1:])))
        first = int(edges[-1])
    weights = np.zeros((len(sums), first))
    for row, observer, chosen, sign in entries:
        if any(chosen):
            weights[row, places[observer, chosen]] += sign
    return FrameScores(observers, weights[: len(terms)], weights[len(terms) :])
