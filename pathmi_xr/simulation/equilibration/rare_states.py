"""How much of a rate may lie in states that a run meets seldom or never.

A run stands for the counts that it meets often, and for those beyond as long as the laws go on in a
straight line. So for each *link*, which is a law or a measurement with one species that it reads,
the law in the rare states is compared with that line. The divergence between the two bounds what
those states can tell anyone. It is taken to reach the target no better than the link's variation in
the common states does.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...floats import GUARD
from ...model.expression import Expr, degree, evaluate, names
from ...observation.frames import periods_of
from ...system.validation import propensities, stoichiometry
from .rate_problem import RateProblem
from .splitting import WeightedStates, level_widths, with_tails

#: A run has met a level often if it has come there so many times, or if the level takes one part in
#: so many of the time (empirical).
_OFTEN = 30.0
#: The lengths of run that are worked out, in relaxation times (empirical).
_LENGTHS = 2.0 ** np.arange(5, 56)
#: A divergence below this share of a propensity is rounding (empirical).
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Link:
    """Both arrays are over the lengths of run, in nats per unit time."""

    #: The number of a reaction, or the name of a measurement.
    reader: int | str
    #: What the rare states may tell, less as far as a run of that length averages over them.
    rare: np.ndarray
    #: What the common states may tell.
    common: np.ndarray


@dataclass(frozen=True)
class RareStates:
    """The links that leave their straight line in some rare state."""

    lengths: np.ndarray
    links: list[Link]
    work: float = 0.0

    def error(self, readers: Collection[int | str], rate: float, length: float) -> float:
        """What the links of some readers may add to a rate, or take from it, in such a run."""
        errors = [0.0]
        for link in (x for x in self.links if x.reader in readers):
            reaching = (abs(rate) + GUARD) / np.maximum(link.common, abs(rate) + GUARD)
            errors.append(np.interp(np.log(length), np.log(self.lengths), link.rare * reaching))
        return float(max(errors))


NO_RARE_STATES = RareStates(np.zeros(0), [])


@dataclass(frozen=True)
class _Reader:
    """A propensity, or the mean and the variance of a measurement with its period."""

    name: int | str
    formulas: tuple[Expr, ...]
    period: float = 0.0

    def values(self, known: dict[str, Any], size: int) -> np.ndarray:
        """Over (formula, state)."""
        return np.nan_to_num([evaluate(x, known) + np.zeros(size) for x in self.formulas])

    def divergence(
        self, true: np.ndarray, expected: np.ndarray, surprise: np.ndarray, pace: np.ndarray
    ) -> np.ndarray:
        """Per state and unit time. The state takes so much `surprise` to name, and changes so fast.

        A frame tells no more than which state it is. Firings tell no more than that for each
        change, with how closely they time it.
        """
        if self.period:
            variance = np.minimum(true[1], abs(expected[1])) + GUARD
            gaps = (true[0] - expected[0]) ** 2 + (true[1] ** 0.5 - abs(expected[1]) ** 0.5) ** 2
            gaps = np.maximum(gaps - _ROUNDING * true[0] ** 2, 0)
            return np.minimum(gaps / variance / 2, 1 + surprise) / self.period
        a = np.maximum(true[0], 0)
        b = np.maximum(expected[0], 0)
        b = np.maximum(b, a * np.exp(-1 - surprise))
        told = np.maximum(a * np.log((a + GUARD) / (b + GUARD)) - a + b - _ROUNDING * a, 0)
        return np.minimum(told, pace * (1 + surprise + np.log1p(told / (pace + GUARD))))


def _readers(request: RateProblem) -> list[_Reader]:
    problem = request.problem
    net = request.problem.net
    reactions = sorted({k for each in problem.observers for k, law in each.laws if law != 0.0})
    readers = [_Reader(k, (net.propensities[k],)) for k in reactions]
    periods = periods_of(net, request.point, problem.measurements)
    for name, period in zip(problem.measurements, periods, strict=True):
        measurement = net.measured[name]
        forms = measurement.noise.normal_form(*measurement.arguments)
        readers.append(_Reader(name, forms, float(period)))
    return readers


class _Tails:
    """One species' levels, and how often a path comes to each from the middle."""

    def __init__(
        self, request: RateProblem, ensemble: WeightedStates, i: int, relaxation: float
    ) -> None:
        net = request.problem.net
        self.weights = ensemble.weights
        self.name = net.dynamic[i]
        self.known = {**request.point, **dict(zip(net.dynamic, ensemble.states.T, strict=True))}
        self.counts = counts = ensemble.states[:, i]
        rates = np.nan_to_num(propensities(net, request.point, ensemble.states), posinf=0)
        self.pace = rates @ (stoichiometry(net)[:, i] != 0)
        self.levels, self.level_of = np.unique(counts, return_inverse=True)
        masses = np.bincount(self.level_of, self.weights)
        below = np.cumsum(masses)
        above = np.cumsum(masses[::-1])[::-1]
        self.middle = int(np.argmax(np.minimum(below, above)))
        #: The probability of each level, together with those beyond it.
        self.beyond = np.minimum(below, above)
        # A stay beyond a level of depth d takes about d^2 events, and leaves it d times.
        distances = abs(self.levels[:, None] - self.levels) + 1
        is_beyond = (self.levels - self.levels[:, None]) * (
            self.levels[:, None] - self.levels[self.middle]
        ) >= 0
        depths = (is_beyond * distances) @ masses / (is_beyond @ masses + GUARD)
        events = is_beyond @ np.bincount(self.level_of, self.weights * self.pace)
        by_diffusion = events / (2 * depths**2)
        # A species that others drive leaves sooner, as the network relaxes.
        by_relaxation = np.minimum(self.beyond / relaxation, events / 2)
        self.visits = np.maximum(by_diffusion, by_relaxation)
        self.width = float(level_widths(counts[_likely(self.weights), None])[0])

    def at(self, reader: _Reader, count: Any) -> np.ndarray:
        return reader.values(self.known | {self.name: count}, len(self.counts))

    def link(self, reader: _Reader, lengths: np.ndarray) -> Link:
        visits = np.minimum(self.visits, self.beyond / reader.period if reader.period else np.inf)
        surprise = -np.log(self.beyond + GUARD)[self.level_of]
        true = self.at(reader, self.counts)
        usual = self.at(reader, self.levels[self.middle])
        variation = self.weights * reader.divergence(true, usual, surprise, self.pace)
        rare, common = np.zeros((2, len(lengths)))
        excesses = dict[tuple[float, float], np.ndarray]()
        for place, length in enumerate(lengths):
            met = self.levels[(visits * length >= _OFTEN) | (self.beyond >= 1 / _OFTEN)]
            low = met.min()
            high = met.max()
            is_rare = (self.counts < low) | (self.counts > high)
            if not is_rare.any():
                break
            if (low, high) not in excesses:
                line = self._line(reader, low, high)
                excesses[low, high] = self.weights * reader.divergence(
                    true, line, surprise, self.pace
                )
            averaged = np.sqrt(1 + visits[self.level_of] * length)
            rare[place] = (excesses[low, high] / averaged)[is_rare].sum()
            common[place] = variation[~is_rare].sum()
        return Link(reader.name, rare, common)

    def _line(self, reader: _Reader, low: float, high: float) -> np.ndarray:
        """The reader's values if it went on straight from the ends of a range."""
        edges = np.clip(self.counts, low, high)
        step = min(self.width, high - low) * np.sign(self.counts - edges)
        at_edges = self.at(reader, edges)
        slopes = (at_edges - self.at(reader, edges - step)) / np.where(step, step, 1)
        return at_edges + slopes * (self.counts - edges)


def _likely(weights: np.ndarray) -> np.ndarray:
    """Positions that stand for the weights evenly."""
    return np.searchsorted(np.cumsum(weights), (np.arange(100) + 0.5) / 100 * weights.sum())


def _suspects(request: RateProblem, typical: np.ndarray) -> Iterator[tuple[_Reader, int]]:
    """The links that are curved, or whose species seldom shows a second level to draw a line by."""
    net = request.problem.net
    for reader in _readers(request):
        for name in sorted(set().union(*map(names, reader.formulas)).intersection(net.moving)):
            i = net.dynamic.index(name)
            curved = any(degree(x, {name}) > 1 for x in reader.formulas)
            if curved or _is_nearly_constant(typical[:, i]):
                yield reader, i


def _is_nearly_constant(counts: np.ndarray) -> bool:
    """Whether some counts differ from the most usual one too seldom for any run to be sure to."""
    return bool(np.mean(counts != np.median(counts)) < 1 / _OFTEN)


def find_rare_states(
    request: RateProblem, species: list[int], typical: np.ndarray, relaxation: float, budget: float
) -> RareStates:
    """From some `typical` states of a stationary network, in which these `species` matter."""
    suspects = list(_suspects(request, typical))
    if not suspects:
        return NO_RARE_STATES
    ensemble = with_tails(request, species, typical, relaxation, budget)
    lengths = relaxation * _LENGTHS
    with np.errstate(all="ignore"):
        tails = {i: _Tails(request, ensemble, i, relaxation) for _, i in suspects}
        links = [tails[i].link(reader, lengths) for reader, i in suspects]
    return RareStates(lengths, [link for link in links if link.rare.any()], ensemble.work)
