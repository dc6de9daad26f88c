"""The cells that a stationary rate is averaged over, when some random values never fade.

A few such values get a product rule: choices and counts are listed, and continuous distributions
take Gauss nodes, checked against a rule of lower order. Large counts take such nodes too, where the
rate is known to be smooth in them. Many values get scrambled Sobol points, checked by the spread of
independent scramblings, and so do those that no product rule is known to suit.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from ...initial.drawing import arguments_of, distinct, draw_lines, rows_of
from ...model.distributions import COUNTING, choice_weights, count_masses
from ...model.expression import TIME, Expr, degree, evaluate, names, substitute
from ...model.origins import random_names, start_formulas
from ...model.propensities import has_step
from ...system.conservation import dependents, initial, upper_bounds
from ...system.ending import without_time
from ...system.ergodicity import has_one_class
from ...system.lowering import with_overrides
from ...system.ranges import at_any_time, ranges_at_start
from ...system.reaction_system import ReactionSystem
from ...system.time.timing import largest_parts, timing_of, with_names
from .averaging import CellRule
from .composite_rules import gauss_rule, resolving_pieces

#: The nodes of each distribution at each level of refinement, after those that the first is checked
#: by (empirical).
_ORDERS = (3, 5, 9, 17, 33)
#: The most nodes of a product rule at the first level (empirical).
_MOST_CELLS = 200
#: The scramblings of a Sobol sequence that take its place past that (empirical).
_SCRAMBLINGS = 16
#: The points of each scrambling at the first level (empirical).
_FIRST_POINTS = 8
#: The most nodes of a product rule, before those with the same inputs are merged (empirical).
_MOST_NODES = 100_000
#: A count is left out if its probability, over the largest, is below this share of the precision
#: (empirical).
_UNLISTED = 1e-3
#: A count with up to so many likely values is summed over them all (empirical).
_FEW_VALUES = 16
#: Two rules differ only by what exceeds this many times the variance of the rates' noise
#: (empirical).
_SLACK = 4.0


class _Dependence:
    """How a stationary rate may depend on a network's random values, as its formulas show."""

    def __init__(self, net: ReactionSystem, point: Mapping[str, float]) -> None:
        plain = with_overrides(net, net.random)
        random = set(random_names(net))
        self.net = net
        late = without_time(plain)
        held = set(timing_of(plain).held)
        formulas = [*plain.propensities, *(x for event in net.events for x in event.formulas())]
        measured = [x for each in plain.measured.values() for x in each.arguments]
        formulas += measured
        formulas = list(map(plain.written_out, formulas + [x for _, x in net.drives]))
        read = set().union(*map(names, formulas))
        changing = {*net.moving, *held, TIME}
        with np.errstate(all="ignore"):
            forgets = has_one_class(plain, at_any_time(plain, ranges_at_start(net, point)))
        kept = [*upper_bounds(late).values(), *(x.formula for x in dependents(late, late.moving))]
        in_kept = set().union(*map(names, kept))
        counts = {name for name in net.moving if initial(name) in in_kept}
        counts |= set() if forgets else read.intersection(net.moving)
        parts = largest_parts(formulas, lambda x: names(x).isdisjoint(changing))
        #: The formulas through which alone the random values act.
        self.inputs = [x for x in (*parts, *sorted(counts | held)) if names(x) & random]
        labels: dict[Expr, Expr] = dict.fromkeys(self.inputs, "@input")
        laws = [with_names(law, labels) for law in (*plain.propensities, *measured)]
        #: Whether the rate is continuous in those, and whether it is smooth in counts as well.
        self.continuous = not any(has_step(law, {"@input"}) for law in laws)
        self.smooth = forgets and not any(has_step(law, {"@input", *net.moving}) for law in laws)
        self.in_draws = [self.expanded(x) for x in self.inputs]
        read_in_draws = set().union(*map(names, self.in_draws))
        self.drawn = [name for name in net.random if name in read_in_draws]
        self.nested = any(names(start_formulas(net)[x]) & random for x in self.drawn)
        if self.nested:
            for name in random_names(net)[::-1]:
                read = names(start_formulas(net)[name]) if name in self.drawn else set()
                parents = set().union(*(names(self.expanded(x)) for x in read))
                self.drawn = [x for x in net.random if x in self.drawn or x in parents]

    def expanded(self, expr: Expr) -> Expr:
        """A formula in terms of what is drawn, and not of what is computed from that."""
        for name in random_names(self.net)[::-1]:
            if name not in self.net.random:
                expr = substitute(expr, {name: start_formulas(self.net)[name]})
        return expr


def _axes(
    dependence: _Dependence,
    point: Mapping[str, float],
    name: str,
    orders: Sequence[int],
    precision: float,
) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """For each order, one name's nodes as quantiles, and their weights. None if none will do."""
    net = dependence.net
    readers = [x for x in dependence.in_draws if name in names(x)]
    distribution = net.random[name]
    if distribution[0] == "choice":
        weights = choice_weights(start_formulas(net)[name], point)  # type: ignore[arg-type]
        shares = (np.cumsum(weights) - weights / 2) / weights.sum()
        return [(shares[weights > 0], weights[weights > 0])] * 2
    if distribution[0] in COUNTING:
        smooth = dependence.smooth and all(degree(x, {name}) < np.inf for x in readers)
        return [_count_axis(net, point, name, n if smooth else np.inf, precision) for n in orders]
    others = set(dependence.drawn) - {name}
    steps = (names(x) & others and has_step(x, {name, *others}) for x in readers)
    if not dependence.continuous or any(steps):
        return None
    pieces = resolving_pieces(net, point, name, readers, orders, precision)
    return pieces and [gauss_rule(pieces, order) for order in orders]  # type: ignore[return-value]


def _count_axis(
    net: ReactionSystem, point: Mapping[str, float], name: str, order: float, precision: float
) -> tuple[np.ndarray, np.ndarray]:
    """Every likely value of a random count or, if they are many, those near Gauss's nodes."""
    from scipy.interpolate import BarycentricInterpolator
    from scipy.special import ndtr, roots_hermitenorm

    distribution = net.random[name]
    *_, masses = count_masses(distribution[0], arguments_of(net, name, point, 1), np.inf) or ()
    totals = np.cumsum(masses)
    shares = totals - masses / 2
    listed = masses > _UNLISTED * precision * masses.max()
    if listed.sum() <= max(_FEW_VALUES, 2 * order):
        return shares[listed], masses[listed]
    # Nodes have to be whole, so the weights are those of the polynomial through them.
    nodes = np.unique(np.searchsorted(totals[:-1], ndtr(roots_hermitenorm(order)[0])))
    basis = BarycentricInterpolator(nodes, np.eye(len(nodes)), rng=0)(np.arange(len(masses)))
    return shares[nodes], np.einsum("v,vn->n", masses, basis)


def _product(axes: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    shares = np.array(np.meshgrid(*(x for x, _ in axes), indexing="ij")).reshape(len(axes), -1)
    weights = reduce(np.multiply.outer, (w for _, w in axes)).ravel()
    return shares.T, weights / weights.sum()


def rule_for(
    net: ReactionSystem, point: Mapping[str, float], level: int, precision: float, seed: int
) -> CellRule:
    """The cells at a level of refinement, from 0 up. Other random values take a typical one."""
    dependence = _Dependence(net, point) if net.random else None
    if not dependence or not (drawn := dependence.drawn):
        return CellRule([tuple((x, point[x]) for x in net.random)], np.ones(1), np.zeros((0, 1)))

    def rule(shares: np.ndarray, rows: np.ndarray, slack: float, sampled: bool) -> CellRule:
        """The cells at some quantiles. Those that have the same inputs are one."""
        columns = dict(zip(drawn, shares.T, strict=True))
        size = len(shares)
        values = draw_lines(net, point, size, lambda name: columns.get(name, np.full(size, 0.5)))
        with np.errstate(all="ignore"):
            inputs = [evaluate(x, {**point, **values}) for x in dependence.inputs]
        labels = distinct(np.array(inputs).T)[1]
        cells = rows_of(values, tuple(net.random), size)[np.unique(labels, return_index=True)[1]]
        named = [tuple(zip(net.random, cell, strict=True)) for cell in cells.tolist()]
        weights, *checks = (np.bincount(labels, row) for row in rows)
        return CellRule(named, weights, np.array(checks), slack, sampled)

    orders = _ORDERS[level : level + 2]
    if len(orders) == 2 and not dependence.nested:
        axes = [_axes(dependence, point, name, orders, precision) or [] for name in drawn]
        if all(axes) and math.prod(len(fine[0]) for _, fine in axes) <= _MOST_NODES:
            (coarse, coarse_weights), (fine, weights) = map(_product, zip(*axes, strict=True))
            mean = np.concatenate([weights, np.zeros(len(coarse))])
            check = np.concatenate([weights, -coarse_weights])
            product = rule(np.vstack([fine, coarse]), np.array([mean, check]), _SLACK, False)
            if np.count_nonzero(product.weights) <= _MOST_CELLS << level:
                return product
    from scipy.stats import qmc

    count = _FIRST_POINTS << level
    seeds = np.random.SeedSequence(seed).spawn(_SCRAMBLINGS)
    engines = (qmc.Sobol(len(drawn), rng=np.random.default_rng(x)) for x in seeds)
    means = np.repeat(np.eye(_SCRAMBLINGS), count, axis=1) / count
    spread = (means - means.mean(axis=0)) / np.sqrt(_SCRAMBLINGS * (_SCRAMBLINGS - 1))
    shares = np.vstack([each.random(count) for each in engines])
    return rule(shares, np.vstack([means.mean(axis=0), spread]), 1.0, True)
