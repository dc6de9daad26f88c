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

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._jit import lanes
from .._jit.cache import built_once
from .._jit.emit import compile_tape
from .._jit.layout import Layout
from .._jit.tape import Tape, Traced
from ..floats import GUARD
from ..observation.observers import Channel, Problem
from ..simulation.constants import Constants
from ..simulation.ssa import is_one_of
from .divergence import poisson_divergence
from .observer_tables import NONE, ObserverTables, channel_rates, tabulate_observer

#: The estimator that `information_rate` asks for: the conditional one, with its control variates.
CONTROLLED = "controlled"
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


@dataclass(frozen=True)
class Readings(Layout):
    """What one filter reports at a node. `probes` are the means of `trace_probes`."""

    mass: int
    rates: range
    probes: range


@dataclass(frozen=True)
class NodeRows(Layout):
    """The first rows of the nodes: a quadrature weight, and any reaction that fires there."""

    weight: int
    fired: int


@dataclass(frozen=True)
class TermRows:
    """Where a term's control variates, and the features at each output time, lie in the records.

    The `controls` end with the integrals of the features' powers.
    """

    controls: range
    features: range


def probe_count(tables: ObserverTables, estimator: str) -> int:
    """The length of `trace_probes`."""
    counts = {"conditional": np.count_nonzero(tables.sign)}
    counts[CONTROLLED] = counts["conditional"] + len(tables.hidden)
    return int(counts.get(estimator, 0))


def trace_probes(
    tables: ObserverTables, estimator: str, state: list[Traced], rates: list[Traced]
) -> list[Traced]:
    """The functions of a hidden state to average: r log r for each term, and then the counts."""
    if not (count := probe_count(tables, estimator)):
        return []
    channels = channel_rates(tables, rates)
    terms = (joined_rates(tables, x, channels) for x in np.flatnonzero(tables.sign).tolist())
    return [*(lanes.total(map(times_log, own)) for own in terms), *state][:count]


def joined_rates(tables: ObserverTables, term: int, rates: list[Traced]) -> list[Traced]:
    """The rates of a term's channels, from those of an observer's."""
    wholes = sorted(set(tables.part_of[term].tolist()) - {NONE})
    parts = [np.flatnonzero(tables.part_of[term] == whole) for whole in wholes]
    return [lanes.total(rates[c] for c in channels) for channels in parts]


def times_log(rate: Traced) -> Traced:
    return rate * lanes.positive_log(lanes.maximum(rate, GUARD))


def reading_rows(tables_of_all: list[ObserverTables], estimator: str) -> list[Readings]:
    """Each observer's rows among the nodes."""
    layouts = []
    first = NodeRows.of().end
    for tables in tables_of_all:
        layouts.append(
            Readings.of(first, rates=len(tables.first), probes=probe_count(tables, estimator))
        )
        first = layouts[-1].end
    return layouts


def stops(problem: Problem, estimator: str) -> set[int]:
    """The reactions to stop at. An innovation needs its propensity to hold between stops."""
    reactions = problem.relevant()
    net = problem.net
    read = set[str]()
    if estimator == CONTROLLED:
        for term in problem.terms:
            rated = {k for k, law in problem.observers[term.full].laws if law != 0.0}
            read.update(*(net.reads[k] for k in reactions - rated))
    return reactions | {k for k, change in enumerate(net.changes) if read & change.keys()}


class _Observed:
    """One observer's readings on a tape, as one term sees them."""

    def __init__(self, tracer: "_Tracer", number: int, term: int) -> None:
        tables = tracer.tables_of_all[number]
        rows = tracer.readings[number]
        load = tracer.tape.load
        self.observer = observer = tracer.problem.observers[number]
        rates: list[Traced] = [lanes.maximum(load(row), 0.0) for row in rows.rates]
        self.rates = {
            c: x for c, x, on in zip(observer.channels, rates, tables.rated, strict=True) if on
        }
        self.scored = joined_rates(tables, term, rates)
        self.total = lanes.total(self.scored)
        probes = [load(row) for row in rows.probes]
        entropy = probes[np.count_nonzero(tables.sign[:term])]
        self.spread = entropy - lanes.total(map(times_log, self.scored))
        means = probes[np.count_nonzero(tables.sign) :]
        self.means: dict[str, Traced] = dict(zip(observer.hidden, means, strict=False))
        self.counts = {name: tracer.counts[name] for name in sorted(observer.driving())}

    def features(self, floor: Traced) -> list[Traced]:
        """Smooth functions of what this observer knows."""
        level = self.total + floor
        basic = [*self.means.values(), *self.counts.values(), lanes.positive_log(level)]
        return (
            [*basic, self.spread, self.spread / level, lanes.sqrt(level)] if self.means else basic
        )


class _Tracer:
    def __init__(self, problem: Problem, constants: Constants, estimator: str, width: int) -> None:
        self.problem = problem
        self.constants = constants
        self.estimator = estimator
        self.tape = Tape(fuse=True, lanes=width)
        nodes = NodeRows.of()
        self.tables_of_all = [tabulate_observer(problem, i) for i in range(len(problem.observers))]
        self.readings = reading_rows(self.tables_of_all, estimator)
        self.counts = constants.current_counts(self.tape)
        self.weight = self.tape.load(nodes.weight)
        self.fired = self.tape.load(nodes.fired)

    def firings(self, channel: Channel) -> Traced:
        return lanes.where(is_one_of(self.fired, channel), 1.0, 0.0)

    def known_rates(self, full: _Observed) -> dict[Channel, Traced]:
        """The true rates of the other events that move the full filter, by their effect."""
        net = self.problem.net
        rated = {k for channel in full.rates for k in channel}
        held = stops(self.problem, self.estimator)
        groups: dict[object, list[int]] = {}
        for k in sorted(self.problem.relevant() - rated):
            effect = [net.changes[k].get(x, 0) for x in (*full.counts, *full.means)]
            movers = {j for j, change in enumerate(net.changes) if net.reads[k] & change.keys()}
            if any(effect) and k not in full.observer.unseen and movers <= held:
                groups.setdefault(tuple(effect), []).append(k)
        return {
            tuple(group): lanes.total(
                self.constants.trace(self.tape, net.propensities[k], self.counts) for k in group
            )
            for group in groups.values()
        }

    def term(self, number: int) -> tuple[Traced, list[Traced], list[Traced]]:
        """What a node adds to a term and to its controls, and the features there."""
        term = self.problem.terms[number]
        weight = self.weight
        if not term.channels:
            return 0.0, [], []
        full, reduced = (_Observed(self, i, number) for i in (term.full, term.reduced))
        value = weight * (reduced.spread - full.spread)
        if self.estimator != CONTROLLED:
            return value, [], []
        floor = _RESOLUTION * self.constants.setting(self.tape, "typical_rate")
        intensity: Traced = 0.0
        for a, b in zip(full.scored, reduced.scored, strict=True):
            ratio = lanes.positive_log((a + _LEAST_SHARE * floor) / (b + _LEAST_SHARE * floor))
            intensity = intensity + weight * poisson_divergence(a, b, ratio)
        own = reduced.features(floor)
        contrast = (full.total - reduced.total) / (full.total + reduced.total + floor)
        features = _distinct([*own, *full.features(floor), contrast, contrast * contrast])
        means = [*reduced.means.values(), *full.means.values()]
        features += [contrast * x for x in means if len(means) <= _FEW]
        controls = [value - intensity]
        for channel, rate in (full.rates | self.known_rates(full)).items():
            innovation = self.firings(channel) - weight * rate
            controls += [innovation, *(innovation * x for x in features)]
        powers = [weight * x for x in features]
        for _ in range(_POWERS - 1):
            powers += [
                power * x for power, x in zip(powers[-len(features) :], features, strict=True)
            ]
        return value, controls + powers, features


def _distinct(values: list[Traced]) -> list[Traced]:
    return list({getattr(x, "index", None): x for x in values}.values())


@dataclass(frozen=True)
class Variates:
    """A tape over a matrix of nodes. After the readings, its rows from `first` are the records.

    Those are the terms and their controls, which are `summed` over nodes and steps, and then the
    features, of which the last node's count.
    """

    tape: Tape
    first: int
    summed: int
    records: int
    terms: tuple[TermRows, ...]

    @cached_property
    def address(self) -> int:
        return compile_tape(self.tape)


def trace_variates(problem: Problem, constants: Constants, estimator: str, width: int) -> Variates:
    """The arithmetic for `width` nodes at a time."""
    tracer = _Tracer(problem, constants, estimator, width)
    tape = tracer.tape
    first = tracer.readings[-1].end
    values, controls, features = zip(*map(tracer.term, range(len(problem.terms))), strict=True)
    sums = [*values, *(x for each in controls for x in each)]
    states = [x for y in features for x in y]
    for row, addition in enumerate(sums, first):
        tape.store(row, tape.load(row) + addition)
    for row, feature in enumerate(states, first + len(sums)):
        tape.store(row, feature)
    edges = np.cumsum([len(values), *map(len, (*controls, *features))]).tolist()
    spans = [range(a, b) for a, b in pairwise(edges)]
    terms = tuple(map(TermRows, spans[: len(values)], spans[len(values) :]))
    return Variates(tape, first, len(sums), len(sums) + len(states), terms)


@built_once
def term_rows(problem: Problem) -> tuple[TermRows, ...]:
    """The layout of the records that the CONTROLLED estimator gives."""
    return trace_variates(problem, Constants(problem.net), CONTROLLED, 1).terms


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
    by_channel = sums[..., 2:].reshape(paths, blocks, -1, 1 + len(varies))
    plain = by_channel[..., :1]
    weighed = (by_channel[..., 1:][..., varies] - middle * plain) / half
    innovations = np.concatenate([plain, weighed], axis=3).reshape(paths, blocks, -1)
    scaled = (features[..., varies] - middle) / half
    i, j = np.triu_indices(min(len(half), _QUADRATIC))
    states = np.concatenate([scaled, scaled[..., i] * scaled[..., j]], axis=2)
    changes = np.diff(states, axis=1) * (blocks / windows)[:, None, None]
    columns = np.concatenate([sums[..., :2], innovations, changes], axis=2)
    return columns, np.append(0.0, np.ones(columns.shape[2] - 2))
