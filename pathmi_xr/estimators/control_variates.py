"""The conditional estimator and its control variates, from what filters read at quadrature nodes.

With D = E[r log r] - E[r] log E[r] for a channel's true propensity r under one filter, the
conditional estimator integrates the reduced observer's D minus the full one's. It is a function of
the filters alone, so all its noise comes from the firings that they see. These have mean zero under
exact filters, and together explain nearly all of that noise:

- an observer's innovation, dN - E[r] dt, weighed by any feature of what was known just before;
- the change of a feature, or of a product of two, in a stationary network;
- the difference between the intensity estimator and the conditional one.

The features need not be right in any sense. A regression finds what each is worth.
"""

import numpy as np

from .._jit import lanes
from .._jit.tape import Traced
from ..floats import GUARD
from ..observation.observers import Channel, Problem
from .divergence import poisson_divergence
from .estimator import Contribution, Estimator
from .nodes import Knowledge, TermNode

#: The first columns of a term that has two estimators: one of them, and its excess over the other.
ESTIMATE = 0
EXCESS = 1
#: Features tell rates apart down to this share of the setting `typical_rate` (empirical).
_RESOLUTION = 0.01
#: With more hidden species than this, products of features cost more than they explain (empirical).
_FEW = 6
#: A feature whose range is below this share of its size is constant (empirical).
_CONSTANT = 1e-9
#: The most features whose products with each other are controls too (empirical).
_QUADRATIC = 8
#: The powers of each feature that are integrated, after the controls (derived).
_POWERS = 4
#: In a ratio, a propensity counts as at least this share of the typical rate (empirical).
_LEAST_SHARE = 1e-12


class Conditional(Estimator):
    def contribution(self, node: TermNode) -> Contribution:
        return Contribution(node.weight * (node.reduced.spread - node.full.spread))


class Controlled(Conditional):
    """Its controls are the excess, the innovations, and the integrals of the features' powers."""

    def stops(self, problem: Problem) -> set[int]:
        """An innovation needs its propensity to hold between stops."""
        reactions = problem.relevant()
        net = problem.net
        read: set[str] = set()
        for term in problem.terms:
            rated = {k for k, law in problem.observers[term.full].laws if law != 0.0}
            read.update(*(net.reads[k] for k in reactions - rated))
        return reactions | {k for k, change in enumerate(net.changes) if read & change.keys()}

    def _known_rates(self, node: TermNode) -> dict[Channel, Traced]:
        """The true rates of the other events that move the full filter, by their effect."""
        net = node.problem.net
        full = node.full
        rated = {k for channel in full.rates for k in channel}
        stops = self.stops(node.problem)
        groups: dict[object, list[int]] = {}
        for k in sorted(node.problem.relevant() - rated):
            effect = [net.changes[k].get(x, 0) for x in (*full.counts, *full.means)]
            movers = {j for j, change in enumerate(net.changes) if net.reads[k] & change.keys()}
            if any(effect) and k not in full.observer.unseen and movers <= stops:
                groups.setdefault(tuple(effect), []).append(k)
        return {tuple(group): lanes.total(map(node.true_rate, group)) for group in groups.values()}

    def contribution(self, node: TermNode) -> Contribution:
        value = super().contribution(node).value
        floor = _RESOLUTION * node.setting("typical_rate")
        intensity: Traced = 0.0
        for a, b in zip(node.full.scored, node.reduced.scored, strict=True):
            ratio = lanes.positive_log((a + _LEAST_SHARE * floor) / (b + _LEAST_SHARE * floor))
            intensity = intensity + node.weight * poisson_divergence(a, b, ratio)
        features = _features(node.full, node.reduced, floor)
        controls = [value - intensity]
        for channel, rate in (node.full.rates | self._known_rates(node)).items():
            innovation = node.firings(channel) - node.weight * rate
            controls += [innovation, *(innovation * x for x in features)]
        powers = [node.weight * x for x in features]
        controls += powers
        for _ in range(_POWERS - 1):
            powers = [power * x for power, x in zip(powers, features, strict=True)]
            controls += powers
        return Contribution(value, controls, features)


def _features_of(knowledge: Knowledge, floor: Traced) -> list[Traced]:
    """Smooth functions of what one observer knows."""
    level = knowledge.total + floor
    features = [*knowledge.means.values(), *knowledge.counts.values(), lanes.positive_log(level)]
    if knowledge.means:
        features += [knowledge.spread, knowledge.spread / level, lanes.sqrt(level)]
    return features


def _features(full: Knowledge, reduced: Knowledge, floor: Traced) -> list[Traced]:
    """Those of both, and of the contrast between them. None is there twice."""
    features = _features_of(reduced, floor)
    contrast = (full.total - reduced.total) / (full.total + reduced.total + floor)
    features += [*_features_of(full, floor), contrast, contrast * contrast]
    features = list({getattr(x, "index", None): x for x in features}.values())
    means = [*reduced.means.values(), *full.means.values()]
    if len(means) <= _FEW:
        features += [contrast * mean for mean in means]
    return features


def _reach(powers: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """How far features stray from a `middle`, by their mean powers over (power, feature).

    The fourth moment over the second gives the size of excursions, however brief they are.
    """
    m1, m2, m3, m4 = powers
    second = m2 - 2 * middle * m1 + middle**2
    fourth = m4 - 4 * middle * m3 + 6 * middle**2 * m2 - 4 * middle**3 * m1 + middle**4
    return np.sqrt(np.maximum(fourth - _CONSTANT * m4, 0) / (abs(second) + GUARD))


def with_centred_features(
    sums: np.ndarray, features: np.ndarray, windows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A term's columns for the regression, and the least that each control can jump by.

    `sums` are the means of the term and its controls over (path, block, column), and `features` are
    over (path, edge of a block, feature). Each feature is scaled to lie between -1 and 1, between
    the edges too. A firing can then add 1 to an innovation, whether or not the run has met any.
    """
    paths, blocks, _ = sums.shape
    sums, powers = np.split(sums, [-_POWERS * features.shape[2]], axis=2)
    powers = np.average(powers.mean(axis=1), axis=0, weights=windows).reshape(_POWERS, -1)
    low = features.min(axis=(0, 1))
    high = features.max(axis=(0, 1))
    varies = high - low > _CONSTANT * np.maximum(abs(low), abs(high))
    middle = (low + high)[varies] / 2
    half = (high - low)[varies] / 2
    half = np.maximum(half, _reach(powers[:, varies], middle))
    by_channel = sums[..., EXCESS + 1 :].reshape(paths, blocks, -1, 1 + len(varies))
    plain = by_channel[..., :1]
    weighed = (by_channel[..., 1:][..., varies] - middle * plain) / half
    innovations = np.concatenate([plain, weighed], axis=3).reshape(paths, blocks, -1)
    scaled = (features[..., varies] - middle) / half
    i, j = np.triu_indices(min(len(half), _QUADRATIC))
    states = np.concatenate([scaled, scaled[..., i] * scaled[..., j]], axis=2)
    changes = np.diff(states, axis=1) * (blocks / windows)[:, None, None]
    columns = np.concatenate([sums[..., : EXCESS + 1], innovations, changes], axis=2)
    return columns, np.append(0.0, np.ones(columns.shape[2] - 2))
