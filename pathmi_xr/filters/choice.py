"""Which filter goes first, by what each should cost. Every question begins with this choice.

A closure that makes no approximation goes before all. Then comes the exact filter, unless it costs
far more than a rival. Whatever else is taken has yet to be shown right, by `selection` or by the
question's own checks, which turn the knobs that are listed here.
"""

import math
from collections.abc import Callable, Iterable

from ..observation.observers import Problem
from .protocol import Role
from .registry import CLOSURES, FILTERS, with_role
from .selection import Candidate

#: The factor from each setting of a knob to the next.
KNOB_STEP = 4
#: Ever more particles (empirical).
PARTICLES = tuple(256 * KNOB_STEP**i for i in range(7))
#: Ever larger factors on the units of a continuous signal's lattice (empirical).
LATTICES = tuple(float(KNOB_STEP**i) for i in range(5))
#: The exact filter goes before a rival that should take over this share of its work, since that has
#: to be checked, and is seldom enough (empirical).
_RIVAL_SHARE = 0.3


def exact_closure(problem: Problem, methods: Iterable[str] | None = None) -> Candidate | None:
    """The first of some closures that makes no approximation here, such as Kalman's filter."""
    for method in map(with_role, CLOSURES) if methods is None else methods:
        options = FILTERS[method].exact_with(problem)
        if options is not None:
            return Candidate(method, 0.0, options)
    return None


def prefers_exact(work: float, rival_work: float) -> bool:
    """Whether the exact filter goes first, if it takes some work and a rival some other."""
    return work < math.inf and _RIVAL_SHARE * work <= rival_work


def exact_is_worth(
    work: float, work_of: Callable[[Role], float], rivals: Iterable[Role], slight_work: float
) -> bool:
    """The same beside several rivals, whose work is not even asked for if its own is slight."""
    return work < slight_work or all(prefers_exact(work, work_of(role)) for role in rivals)


def right_by_itself(
    problem: Problem, work_of: Callable[[Role], float], rivals: Iterable[Role], slight_work: float
) -> Candidate | None:
    """A filter that needs no other to check it, if one is worth its work beside some rivals.

    `work_of` is infinite for a filter that cannot take the problem.
    """
    closure = exact_closure(problem)
    if closure and any(observer.hidden for observer in problem.observers):
        return closure
    work = work_of("reference")
    if exact_is_worth(work, work_of, rivals, slight_work):
        return Candidate(with_role("reference"), work)
    return None
