"""Arithmetic on one state's part of a hybrid belief: its weight p, and p E[x] and p E[x x']."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

from ...._jit import lanes
from ...._jit.tape import Mask, Traced
from ..closure import Moments, is_zero
from .grid import State

#: A state's covariance is at most this times the product of its means, plus the smaller
#: (empirical).
WIDEST = 1000.0

#: One state's share of a belief: its weight, and that times the raw moments.
Part: TypeAlias = list[Traced]
#: How a reaction moves the grid's species, and how the others.
Move: TypeAlias = tuple[State, State]


def pairwise_sum(terms: Iterable[Traced]) -> Traced:
    """The sum in pairs, so that few additions wait on each other."""
    rest = [x for x in terms if not is_zero(x)] or [0.0]
    while len(rest) > 1:
        rest = [lanes.total(rest[i : i + 2]) for i in range(0, len(rest), 2)]
    return rest[0]


def added(first: Part, second: Part) -> Part:
    return [x + y for x, y in zip(first, second, strict=True)]


def raw_change(mean: list[Traced], change: Moments) -> Part:
    """What a change of the mean and covariance does to a part of weight 1."""
    step = change.mean
    upper = (x + (mean[i] * step[j] + step[i] * mean[j]) for (i, j), x in change.upper.items())
    return [0.0, *step, *upper]


def is_possible(part: Part, size: int) -> Mask:
    """Whether whole counts can have a part's moments, with a spread that is not absurd."""
    raw = Moments.unflatten(size, part[1:])
    sound = list[Mask]()
    spread = {(i, j): part[0] * x - raw.mean[i] * raw.mean[j] for (i, j), x in raw.upper.items()}
    for (i, j), x in raw.upper.items():
        if i == j:
            mean = raw.mean[i]
            widest = WIDEST * raw.mean[i] * (raw.mean[i] + part[0])
            sound += [
                lanes.minimum(lanes.minimum(mean, x - mean), spread[i, i]) >= 0.0,
                spread[i, i] <= widest,
            ]
        else:
            sound += [x >= 0.0, spread[i, j] * spread[i, j] <= spread[i, i] * spread[j, j]]
    return lanes.all_of(sound)


def linear_change(part: Part, base: Traced, gradient: list[Traced], shift: State) -> Part:
    """What a reaction of the rate base + gradient . x does to a part. That needs no closure."""
    raw = Moments.unflatten(len(shift), part[1:])
    size = len(shift)
    rate = base * part[0] + lanes.total(g * x for g, x in zip(gradient, raw.mean, strict=True))
    with_count = [
        base * raw.mean[i] + lanes.total(gradient[j] * raw.cov(i, j) for j in range(size))
        for i in range(size)
    ]
    upper = (
        with_count[j] * (shift[i] * (1 + (i == j)))
        + with_count[i] * (shift[j] * (i != j))
        + rate * (shift[i] * shift[j])
        for i, j in raw.upper
    )
    return [0.0, *(rate * n for n in shift), *upper]


def shifted(part: Part, shift: Sequence[Traced]) -> Part:
    """A part with all its counts moved."""
    weight = part[0]
    raw = Moments.unflatten(len(shift), part[1:])
    mean = [x + weight * n for x, n in zip(raw.mean, shift, strict=True)]
    upper = (x + raw.mean[i] * shift[j] + mean[j] * shift[i] for (i, j), x in raw.upper.items())
    return [weight, *mean, *upper]
