"""The distribution at time 0: a table, or else an ensemble, for each independent group."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ..errors import ModelError, shorten
from ..model.distributions import CONTINUOUS, NODES, is_distribution, lattice, node
from ..model.expression import names
from ..model.origins import random_names, start_formulas
from ..model.values import length_of
from ..observation.observers import Observer, filter_problem
from ..simulation.equilibration.convergence import ConvergenceStatus
from ..simulation.equilibration.rate_problem import RateProblem
from ..simulation.equilibration.time_scales import equilibrate
from ..simulation.request import Factor, Paths, current_stop
from ..simulation.streams import uniforms
from ..simulation.trial import Identified
from ..simulation.unfiltered import simulate
from ..system.ending import END, without_time
from ..system.ergodicity import has_one_class
from ..system.reaction_system import ReactionSystem
from ..system.start_structure import before_start, settling, start_groups
from ..system.validation import propensities
from .drawing import Columns, computed, distinct, draw_lines, members, rows_of
from .ensembles import SampledStart
from .master_equation import several_classes
from .moment_matching import MatchedMoments
from .tables import START_WORK, StartTable, TooLargeError

#: The shares of their distributions at which all random values are tried together.
_PROBES = np.array([0.001, 0.5, 0.999])
#: The work that an ensemble should take (empirical).
_WORK = 3e9
#: Its least size (empirical).
_FEWEST = 4000
#: Its largest size (empirical).
_MOST = 200_000
#: Its first sample number, which is no result's.
_FIRST_SAMPLE = 5 * 2**60
#: The way to the stationary distribution has random numbers of its own.
_BURN_IN_SEED = 0x5BD1E995_9E3779B9
#: The events of a burn-in that begins with the stationary moments, for the fast species to settle
#: (empirical).
_BRIEF = 1e5
#: The precision for which a stationary start is equilibrated (empirical).
_PRECISION = 0.01
#: The `max_work` for that (empirical).
_MOST_WORK = 2e11
#: On its way to a start, a path may take so many events for each unit of the expected work
#: (empirical).
_OVERRUN = 1e4
#: It may take so many more (empirical).
_SPARE_EVENTS = 1e7
#: The work of one event of a burn-in (empirical).
_EVENT_WORK = 12.0
#: The draws in which a start is tried for stillness (empirical).
_TRIED = 8
#: The value in a point that holds a factor on the size of its ensemble.
ENSEMBLE = "@ensemble"
_making = threading.RLock()


class InitialDistribution:
    """Use `initial_distribution` to make one."""

    def __init__(self, net: ReactionSystem, point: Mapping[str, float]) -> None:
        self.net = net
        self.point = {**point, END: 0.0}
        size = len(_PROBES) if net.random else 1
        probes = draw_lines(net, self.point, size, lambda _: _PROBES)
        self.groups = [self._group(group, probes) for group in start_groups(net)]
        #: The names whose distribution is an ensemble.
        self.sampled = {
            name for x in self.groups if isinstance(x, SampledStart) for name in x.group
        }
        #: The species that reach their stationary distribution by simulation, and the time that
        #: they get.
        self.simulated = (
            tuple(x for x in settling(net) if x in self.sampled) if net.stationary else ()
        )
        self.burn_in = 0.0
        self.work = 1.0
        #: Whether they are too slow for that, and so set out with their stationary moments.
        self.matched = False
        self.moments = lru_cache(maxsize=256)(self._moments)
        carried = tuple(probes)
        if self.simulated:
            for case in distinct(rows_of(probes, carried, size))[0]:
                self._equilibrate(self.point | dict(zip(carried, case, strict=True)))
        self.ensemble = lru_cache(maxsize=4)(lambda nodes: self.with_nodes(self._ensemble, nodes))

    def _group(self, group: tuple[str, ...], probes: Columns) -> StartTable | SampledStart:
        try:
            return StartTable(self.net, self.point, group, probes)
        except TooLargeError:
            if START_WORK in self.point:
                raise
            return SampledStart(self.net, group, lambda nodes: self.ensemble(nodes))

    def _equilibrate(self, point: dict[str, float]) -> None:
        problem = filter_problem(before_start(self.net), (), self.simulated, "counts")
        equilibration = equilibrate(
            RateProblem(problem, point, 0, _PRECISION, _MOST_WORK, current_stop())
        )
        current_stop().check()
        if equilibration.doubt == ConvergenceStatus.DIES_OUT:
            raise several_classes(self.simulated)
        slow = ConvergenceStatus.DRIFTS, ConvergenceStatus.TRAPPED, ConvergenceStatus.WORK_CAP
        if equilibration.doubt in slow and has_one_class(problem.net, point):
            pace = MatchedMoments(problem.net, self.simulated, point).pace
            if pace > 0:
                self.burn_in = min(self.burn_in if self.matched else np.inf, _BRIEF / pace)
                self.matched = True
                self.work = _EVENT_WORK * _BRIEF
                return
        if equilibration.doubt:
            cause = {
                ConvergenceStatus.GROWS: "some of them grow without bound",
                ConvergenceStatus.FAILED_PATHS: "their paths fail, as simulate will explain",
            }.get(equilibration.doubt, "they are too many to solve for, and too slow to settle")
            shown = shorten(", ".join(self.simulated))
            raise ModelError(
                f'start="stationary" finds no stationary distribution for {shown}: '
                f'{cause}. Use start="initial", or give what grows a decay.'
            )
        if not self.matched:
            self.burn_in = max(self.burn_in, equilibration.warm_up)
            work = _EVENT_WORK * equilibration.warm_up * equilibration.forecast.firings.sum()
            self.work = max(self.work, work)

    def _moments(self, draws: tuple[tuple[str, float], ...]) -> MatchedMoments:
        return MatchedMoments(before_start(self.net), self.simulated, self.point | dict(draws))

    def _matched(self, draws: Columns, seed: int, samples: np.ndarray) -> Columns:
        """The simulated species' counts, with the stationary moments for each sample's draws."""
        drawn = tuple(name for name in random_names(self.net) if name in self.sampled)
        cases, labels = distinct(rows_of(draws, drawn, len(samples)))
        counts = {name: np.zeros(len(samples)) for name in self.simulated}
        for case, positions in zip(cases, members(labels), strict=True):
            current_stop().check()
            case_draws = self.moments(tuple(zip(drawn, case, strict=True))).draw(
                seed, samples[positions]
            )
            for name, values in counts.items():
                values[positions] = case_draws[name]
        return counts

    @property
    def most_nodes(self) -> int:
        """The largest lattice that every group can take."""
        continuous = {x for x, y in self.net.random.items() if is_distribution(y, CONTINUOUS)}
        return min((x.most_nodes for x in self.groups if continuous & {*x.group}), default=2**16)

    @property
    def solving_work(self) -> float:
        """That of the most expensive stationary distribution that has been solved for."""
        return max((x.work for x in self.groups if isinstance(x, StartTable)), default=0.0)

    @property
    def ensemble_size(self) -> int:
        usual = np.clip(_WORK / self.work, _FEWEST, _MOST)
        return int(usual * self.point.get(ENSEMBLE, 1.0))

    @cached_property
    def _ensemble(self) -> Columns:
        return self.draw(0, _FIRST_SAMPLE + np.arange(self.ensemble_size))

    @cached_property
    def is_still(self) -> bool:
        """Whether no reaction can fire in a few draws, and no schedule could change that."""
        net = self.net
        draws = self.draw(0, _FIRST_SAMPLE + np.arange(_TRIED))
        return (
            not net.timed
            and not propensities(net, self.point, rows_of(draws, net.dynamic, _TRIED)).any()
        )

    def draw(self, seed: int, samples: np.ndarray) -> Columns:
        """Every count and random value at time 0, but for the nodes on lattices."""
        net = self.net
        size = len(samples)
        draws = {name: np.full(size, self.point[name]) for name in net.dynamic}
        draws |= draw_lines(net, self.point, size, lambda name: uniforms(seed, samples, name))
        stationary = [
            x.sample_stationary(draws, seed, samples)
            for x in self.groups
            if isinstance(x, StartTable)
        ]
        draws |= self._matched(draws, seed, samples) if self.matched else {}
        if self.simulated:
            times = np.array([self.burn_in])
            starts = rows_of(draws, net.dynamic, size)
            max_events = int(_OVERRUN * self.work + _SPARE_EVENTS)
            paths = Paths(
                without_time(net),
                self.point,
                samples,
                times,
                seed ^ _BURN_IN_SEED,
                max_events,
                starts=starts,
            )
            outcome = simulate(paths)
            paths.stop.check()
            if outcome.status.any():
                raise ModelError(
                    'Some paths failed on their way to start="stationary". Call simulate with '
                    f"time={self.burn_in:.3g} to see why."
                )
            stationary.append({x: outcome.ending[:, net.dynamic.index(x)] for x in self.simulated})
        for columns in stationary:
            draws |= columns
        return draws | {x: computed(net, x, self.point | draws, size) for x, _ in net.totals}

    def with_nodes(self, columns: Columns, nodes: int) -> Columns:
        """The same draws, each with its nearest node on a lattice of some size."""
        draws = dict(columns)
        for name in self.net.carried:
            if is_distribution(distribution := start_formulas(self.net)[name], CONTINUOUS):
                values = lattice(name, distribution, self.point | {NODES: nodes})[0]
                edges = (values[1:] + values[:-1]) / 2
                # A distribution of no width leaves the node open, and then the middle one will do.
                number = np.searchsorted(edges, columns[name]) if np.ptp(values) else nodes // 2
                draws[node(name)] = number + 0.0 * columns[name]
        return draws

    def allows(self, counts: Columns, observer: Observer) -> np.ndarray:
        """Whether each sample's observed counts can be drawn.

        A solved stationary distribution ends where it is negligible, which matters only if it is
        needed.
        """
        allowed = np.ones(length_of(counts), bool)
        for each in self.groups:
            seen = tuple(name for name in observer.observed if name in each.group)
            needed = not set(observer.hidden).isdisjoint(each.group)
            if not isinstance(each, StartTable) or set(seen) <= set(each.continuous):
                continue
            if needed or not each.settling:
                allowed &= each.probability(seen, counts) > 0
        return allowed

    def has_tails(self, observer: Observer) -> bool:
        """Whether an observer's filter, or the test of what it sees, leaves any tail out."""
        return any(
            not isinstance(x, StartTable) or x.has_tails(observer.observed) for x in self.groups
        )

    def information(
        self, sides: tuple[tuple[str, ...], ...], counts: Columns
    ) -> tuple[np.ndarray, float]:
        """Each sample's part in I(X0; Y0 | Z0), and their mean's error beyond their noise."""
        total = np.zeros(length_of(counts))
        error = 0.0
        for each in self.groups:
            in_group = tuple(tuple(name for name in side if name in each.group) for side in sides)
            if in_group[0] and in_group[1]:
                values, doubt = each.information(in_group, counts)
                total = total + values
                error = error + doubt
        return total, error


@lru_cache(maxsize=64)
def _only_measured(net: ReactionSystem) -> set[str]:
    """The parameters that measurements read, and that the start does not depend on."""
    formulas = [*net.propensities, *start_formulas(net).values(), *net.expanded_rules.values()]
    formulas += [formula for event in net.events for formula in event.formulas()]
    measured = set().union(*(names(x.distribution) for x in net.measurements))
    return measured.difference(*map(names, formulas), net.dynamic)


@lru_cache(maxsize=16)
def _cached(net: ReactionSystem, point: Identified[Mapping[str, float]]) -> InitialDistribution:
    return InitialDistribution(net, point.value)


def initial_distribution(net: ReactionSystem, point: Mapping[str, float]) -> InitialDistribution:
    """That of a network with a random start. Raises if it has no one stationary distribution."""
    key = tuple(item for item in point.items() if item[0] not in _only_measured(net))
    with _making:
        return _cached(net, Identified(key, point))


@dataclass(frozen=True)
class Start:
    """An `Origin` whose lattices have so many nodes."""

    distribution: InitialDistribution
    nodes: int

    def counts(self, seed: int, samples: np.ndarray) -> np.ndarray:
        columns = self.distribution.with_nodes(self.distribution.draw(seed, samples), self.nodes)
        return rows_of(columns, self.distribution.net.dynamic, len(samples))

    def factors(self, observer: Observer, counts: np.ndarray) -> list[Factor]:
        columns = dict(zip(self.distribution.net.dynamic, counts.T, strict=True))
        factors = []
        for each in self.distribution.groups:
            seen = tuple(name for name in observer.observed if name in each.group)
            hidden = tuple(name for name in observer.hidden if name in each.group)
            factors += [each.factor(seen, hidden, columns, self.nodes)] if hidden else []
        return factors


def started(paths: Paths, distribution: InitialDistribution, draws: Columns, nodes: int) -> Paths:
    """Paths that begin at their draws, for filters whose lattices have so many nodes."""
    counts = rows_of(distribution.with_nodes(draws, nodes), paths.net.dynamic, len(paths.samples))
    point = {**paths.point, NODES: float(nodes)} if NODES in paths.point else paths.point
    return replace(paths, point=point, starts=counts, origin=Start(distribution, nodes))
