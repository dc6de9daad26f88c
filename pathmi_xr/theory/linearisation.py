"""Straight lines for the theories to take in place of laws, and where those are far off.

A theory takes each law's tangent at the mean. A telegraph is never near its mean, and the chord
between its two values is exact. A law with a kink or a step has no tangent to speak of, so for a
continuous signal it takes the line that fits best over the signal's values.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..floats import GUARD
from ..model.expression import Expr, degree, evaluate, negative, number, product, substitute, total
from ..model.propensities import has_kink
from ..model.signals import Units, units_of
from ..system.reaction_system import ReactionSystem
from .kinetics import Kinetics

#: The nodes at which a line is fitted (empirical).
_NODES = 12
#: A line is compared with its law at these many standard deviations from the mean (empirical).
_SCORES = np.linspace(-5, 5, 1001)
#: A law is curved if its line leaves out over this share of its variance (empirical).
_CURVED = 0.05
#: A law that varies by less than this share of itself is constant but for rounding (empirical).
_ROUNDING = 1e-9


def _straightened(expr: Expr, signal: Units) -> Expr:
    name = signal.name
    if degree(expr, {name}) <= 1 or (signal.continuous and not has_kink(expr, {name})):
        return expr
    if not signal.continuous:
        low = substitute(expr, {name: 0.0})
        high = substitute(expr, {name: 1.0})
        return total(product(low, total(1.0, negative(name))), product(high, name))
    mean = product(0.5, signal.count)
    deviation = product(0.5, ("sqrt", signal.count))
    score = ("div", total(name, negative(mean)), deviation)
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    terms = (
        product(
            weight,
            total(1.0, product(number(node), score)),
            substitute(expr, {name: total(mean, product(number(node), deviation))}),
        )
        for node, weight in zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True)
    )
    return total(*terms)


def with_straight_signals(net: ReactionSystem) -> ReactionSystem:
    """The network whose laws and measurements take a line wherever a tangent will not do."""

    def straightened(expr: Expr) -> Expr:
        written = line = substitute(expr, net.expanded_rules)
        for signal in net.units:
            line = _straightened(line, signal)
        return expr if line is written else line

    reactions = (replace(x, propensity=straightened(x.propensity)) for x in net.reactions)
    measurements = (x.rewritten(straightened) for x in net.measurements)
    return replace(net, reactions=tuple(reactions), measurements=tuple(measurements))


def _is_curved(law: Expr, values: dict[str, np.ndarray], name: str, sd: np.ndarray) -> np.ndarray:
    """At each point: whether the best line misses much of a law, over one name's spread."""
    weights = np.exp(-(_SCORES**2) / 2)
    weights /= weights.sum()
    spread = {x: y[:, None] for x, y in values.items()}
    spread[name] = spread[name] + sd[:, None] * _SCORES
    curve = np.nan_to_num(evaluate(law, spread))
    mean = curve @ weights
    curve = curve - mean[:, None]
    variance = curve**2 @ weights
    explained = (curve @ (weights * _SCORES)) ** 2
    return variance - explained > _CURVED * variance + (_ROUNDING * mean) ** 2 + GUARD


def curved_in(
    net: ReactionSystem,
    kinetics: Kinetics,
    state: np.ndarray,
    hidden: Collection[str],
    measurements: Collection[str],
) -> dict[str, np.ndarray]:
    """For some hidden names, the points at which a law of the unchanged `net` is far from a line.

    A continuous signal has its own spread. A count is taken to have a Poisson one, and only kinks
    are looked for, since `Theory.effective_counts` tells where a smooth law is too steep. The
    spread of a continuous variable is not known here, so any kink counts.
    """
    values = {**kinetics.values, **dict(zip(kinetics.species, state.T, strict=True))}
    laws = [net.propensities[k] for k in kinetics.reactions]
    for each in (net.measured[name] for name in measurements):
        laws.append(each.noise.normal_form(*each.arguments)[0])
    signals = {x.name: x for x in net.units}
    curved = {}
    for name in (x for x in kinetics.species if x in hidden):
        if name in net.drifting:
            if any(has_kink(x, {name}) for x in laws):
                curved[name] = np.ones(len(state), bool)
            continue
        if name not in signals:
            bent = [x for x in laws if has_kink(x, {name})]
            sd = np.sqrt(values[name])
        elif signals[name].continuous:
            bent = [x for x in laws if degree(x, {name}) > 1]
            sd = values[units_of(name)] ** 0.5 / 2
        else:
            continue
        if bent:
            curved[name] = np.any([_is_curved(x, values, name, sd) for x in bent], axis=0)
    return curved
