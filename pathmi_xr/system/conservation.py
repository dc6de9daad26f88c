"""Conservation laws: the species that they determine, and the counts that they bound."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..model.distributions import NODES, node
from ..model.expression import TIME, Expr, names, negative, number, product, total
from ..model.propensities import capacity
from ..model.values import resolve
from .reaction_system import ReactionSystem
from .time.timing import timing_of

#: This is added to each count's cost, so that none is free (empirical).
_LEAST_COST = 1e-3
#: This is added to a bound before it is rounded down (empirical).
_ROUNDING = 1e-6


def initial(name: str) -> str:
    """The name under which formulas read a species' initial count."""
    return name + "@0"


def with_initial_counts(net: ReactionSystem, values: Mapping[str, Any]) -> dict[str, Any]:
    """The values, with each initial count under its `initial` name as well."""
    return dict(values) | {initial(name): values[name] for name in net.dynamic}


@dataclass(frozen=True)
class Dependent:
    """A species whose change since time 0 is sum(weight * change of another) / denominator."""

    name: str
    weights: tuple[tuple[str, int], ...]
    denominator: int

    @property
    def formula(self) -> Expr:
        """The count. Whole numbers are added before the division, so it is exact."""
        start = total(
            product(float(self.denominator), initial(self.name)),
            *(product(number(-weight), initial(other)) for other, weight in self.weights),
        )
        terms = (
            product(float(weight), other)
            if weight > 0
            else negative(product(float(-weight), other))
            for other, weight in self.weights
        )
        count = total(start, *terms)
        return count if self.denominator == 1 else ("div", count, float(self.denominator))


def _changes(net: ReactionSystem, ordered: Sequence[str]) -> np.ndarray:
    """By some species, the reactions and a step either way along each of `liberties`."""
    free = [{name: sign * n for name, n in side} for side in net.liberties for sign in (1, -1)]
    changes = [*net.changes, *free]
    rows = [[change.get(name, 0) for name in ordered] for change in changes]
    return np.array(rows, int).reshape(len(changes), len(ordered))


def dependents(net: ReactionSystem, ordered: Sequence[str]) -> tuple[Dependent, ...]:
    """The species that those before them in `ordered` determine."""
    columns = _changes(net, ordered)
    if not ordered or np.linalg.matrix_rank(columns) == len(ordered):
        return ()
    from sympy import QQ
    from sympy.polys.matrices import DomainMatrix

    echelon, pivots = DomainMatrix.from_list(columns.tolist(), QQ).to_sparse().rref()
    rows = echelon.to_list()
    tied = []
    for column in sorted(set(range(len(ordered))) - set(pivots)):
        shares = {ordered[p]: rows[i][column] for i, p in enumerate(pivots) if rows[i][column]}
        denominator = math.lcm(*(int(share.denominator) for share in shares.values()))
        weights = tuple((other, int(share * denominator)) for other, share in shares.items())
        tied.append(Dependent(ordered[column], weights, denominator))
    return tuple(tied)


@lru_cache(maxsize=32)
def upper_bounds(net: ReactionSystem) -> dict[str, Expr]:
    """A formula for the largest count of each species that has one.

    A bound comes from a non-negative weighted sum that no reaction raises (the tightest at the
    network's own initial counts), or from a factor N - X in every reaction that makes X.
    """
    ordered = sorted((*net.moving, *net.carried))
    changes = _changes(net, ordered)
    # A reaction that uses up nothing in the sum would raise it, so its products are outside.
    unbounded = np.zeros(len(ordered), bool)
    while True:
        free = ~(changes[:, ~unbounded] < 0).any(axis=1)
        grown = unbounded | (changes[free] > 0).any(axis=0)
        if (grown == unbounded).all():
            break
        unbounded = grown
    values = resolve(net)
    candidates = [name for name, out in zip(ordered, unbounded, strict=True) if not out]
    costs = [values[name][0] + _LEAST_COST for name in candidates]
    changes = changes[:, ~unbounded]
    bounds = dict[str, Expr]()
    for name in ordered:
        if limits := capacities(net, name):
            bounds[name] = ("max", initial(name), *(("ceil", x) for x in limits))
        elif name in candidates and (bound := _by_sum(changes, costs, candidates, name)):
            bounds[name] = bound
    for name, distribution in net.random.items():
        if node(name) in net.carried:
            bounds[node(name)] = (
                len(distribution) - 2.0 if distribution[0] == "choice" else total(NODES, -1.0)
            )
    return bounds


def _by_sum(changes: np.ndarray, costs: list[float], species: list[str], name: str) -> Expr | None:
    from scipy.optimize import linprog

    limits = [(1, 1) if other == name else (0, None) for other in species]
    solution = linprog(costs, A_ub=changes, b_ub=np.zeros(len(changes)), bounds=limits)
    if not solution.success:
        return None
    terms = (product(float(w), initial(s)) for w, s in zip(solution.x, species, strict=True))
    return ("floor", total(*terms, _ROUNDING))


def can_go_on(
    net: ReactionSystem, species: Sequence[str], firing: np.ndarray, may_grow: bool = False
) -> bool:
    """Whether the reactions marked as `firing` can all do so for ever, with the help of any others.

    They can if some rates of theirs leave each of the `species` as it is, or else let it grow.
    """
    from scipy.optimize import linprog

    changes = _changes(net, species).T
    if may_grow:
        changes = np.hstack([changes, -np.eye(len(species))])
    least = np.pad(firing, (0, changes.shape[1] - len(firing))).astype(float)
    limits = [(x, None) for x in least]
    return bool(
        linprog(0 * least, A_eq=changes, b_eq=np.zeros(len(species)), bounds=limits).success
    )


def capacities(net: ReactionSystem, name: str) -> list[Expr]:
    """The fixed N of a factor N - X in each reaction that makes X, or none unless all have one."""
    limits = []
    changing = {*net.dynamic, *timing_of(net).held, TIME}
    for law, change in zip(net.propensities, net.changes, strict=True):
        if change.get(name, 0) > 0:
            limit = capacity(law, name)
            if change[name] > 1 or limit is None or names(limit) & changing:
                return []
            limits.append(limit)
    return [] if name in net.unconserved else limits
