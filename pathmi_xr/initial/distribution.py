"""The whole law at time 0 of one point: a table or else an ensemble for each independent group."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ..errors import ModelError, shorten
from ..model.distributions import CONTINUOUS, NODES, is_law, lattice, node
from ..model.network import Network
from ..model.origins import random_names, start_formulas
from ..observation.observers import Observer, filter_problem
from ..simulation.convergence import Doubt
from ..simulation.equilibration import survey
from ..simulation.rate_problem import Question
from ..simulation.request import Factor, Paths, current_stop
from ..simulation.unfiltered import simulate
from ..system.ending import END, without_time
from ..system.ergodicity import has_one_class
from ..system.start_structure import before_start, settling, start_groups
from ..system.validation import propensities
from .drawing import Columns, computed, distinct, draw_lines, members, rows_of, uniforms
from .ensembles import Ensemble
from .master_equation import several_classes
from .moment_matching import MatchedMoments
from .tables import Table, TooLargeError

#: The shares of their laws at which all random values are tried together.
_PROBES = np.array([0.001, 0.5, 0.999])
#: An ensemble takes about so much work, within these sizes. Its sample numbers are no result's.
_WORK, _FEWEST, _MOST, _FIRST_SAMPLE = 3e9, 4000, 200_000, 5 * 2**60
#: The way to the stationary law has random numbers of its own.
_BURN_IN_SEED = 0x5BD1E995_9E3779B9
#: The events of a burn-in that begins with the stationary moments, for the fast species to settle.
_BRIEF = 1e5
_making = threading.RLock()


class StartLaw:
    """Use `start_law` to make one."""

    def __init__(self, net: Network, point: Mapping[str, float]) -> None:
        self.net, self.point = net, {**point, END: 0.0}
        size = len(_PROBES) if net.random else 1
        probes = draw_lines(net, self.point, size, lambda _: _PROBES)
        self.groups = [self._group(group, probes) for group in start_groups(net)]
        #: The names whose law is an ensemble.
        self.sampled = {name for x in self.groups if isinstance(x, Ensemble) for name in x.group}
        #: The species that reach their stationary law by simulation, and the time that they get.
        self.simulated = (
            tuple(x for x in settling(net) if x in self.sampled) if net.stationary else ()
        )
        self.burn_in, self.work = 0.0, 1.0
        #: Whether they are too slow for that, and so set out with their stationary moments.
        self.matched = False
        self.moments = lru_cache(maxsize=256)(self._moments)
        carried = tuple(probes)
        for case in distinct(rows_of(probes, carried, size))[0] if self.simulated else ():
            self._survey(self.point | dict(zip(carried, case, strict=True)))
        self.ensemble = lru_cache(maxsize=4)(lambda nodes: self.with_nodes(self._ensemble, nodes))

    def _group(self, group: tuple[str, ...], probes: Columns) -> Table | Ensemble:
        try:
            return Table(self.net, self.point, group, probes)
        except TooLargeError:
            return Ensemble(self.net, group, lambda nodes: self.ensemble(nodes))

    def _survey(self, point: dict[str, float]) -> None:
        problem = filter_problem(before_start(self.net), (), self.simulated, "counts")
        found = survey(Question(problem, point, 0, 0.01, 2e11, current_stop()))
        current_stop().check()
        if found.doubt == Doubt.DIES_OUT:
            raise several_classes(self.simulated)
        if found.doubt in (Doubt.DRIFTS, Doubt.TRAPPED) and has_one_class(problem.net, point):
            pace = MatchedMoments(problem.net, self.simulated, point).pace
            if pace > 0:
                self.burn_in = min(self.burn_in if self.matched else np.inf, _BRIEF / pace)
                self.matched, self.work = True, 12.0 * _BRIEF
                return
        if found.doubt:
            cause = {
                Doubt.GROWS: "some of them grow without bound",
                Doubt.FAILED_PATHS: "their paths fail, as simulate will explain",
            }.get(found.doubt, "they are too many to solve for, and too slow to settle")
            shown = shorten(", ".join(self.simulated))
            raise ModelError(
                f'start="stationary" finds no stationary law for {shown}: '
                f'{cause}. Use start="initial", or give what grows a decay.'
            )
        if not self.matched:
            self.burn_in = max(self.burn_in, found.warm_up)
            self.work = max(self.work, 12.0 * found.warm_up * found.forecast.firings.sum())

    def _moments(self, draws: tuple[tuple[str, float], ...]) -> MatchedMoments:
        return MatchedMoments(before_start(self.net), self.simulated, self.point | dict(draws))

    def _matched(self, draws: Columns, seed: int, samples: np.ndarray) -> Columns:
        """The simulated species' counts, with the stationary moments for each sample's draws."""
        drawn = tuple(name for name in random_names(self.net) if name in self.sampled)
        cases, labels = distinct(rows_of(draws, drawn, len(samples)))
        counts = {name: np.zeros(len(samples)) for name in self.simulated}
        for case, positions in zip(cases, members(labels), strict=True):
            current_stop().check()
            own = self.moments(tuple(zip(drawn, case, strict=True))).draw(seed, samples[positions])
            for name, values in counts.items():
                values[positions] = own[name]
        return counts

    @property
    def most_nodes(self) -> int:
        """The largest lattice that every group can take."""
        laws = self.net.random
        continuous = {name for name, law in laws.items() if is_law(law, CONTINUOUS)}
        return min((x.most_nodes for x in self.groups if continuous & {*x.group}), default=2**16)

    @property
    def ensemble_size(self) -> int:
        return int(np.clip(_WORK / self.work, _FEWEST, _MOST))

    @cached_property
    def _ensemble(self) -> Columns:
        return self.draw(0, _FIRST_SAMPLE + np.arange(self.ensemble_size))

    @cached_property
    def is_still(self) -> bool:
        """Whether no reaction can fire in a few draws, and no schedule could change that."""
        net, draws = self.net, self.draw(0, _FIRST_SAMPLE + np.arange(8))
        return (
            not net.timed
            and not propensities(net, self.point, rows_of(draws, net.dynamic, 8)).any()
        )

    def draw(self, seed: int, samples: np.ndarray) -> Columns:
        """Every count and random value at time 0, but for the nodes on lattices."""
        net, size = self.net, len(samples)
        found = {name: np.full(size, self.point[name]) for name in net.dynamic}
        found |= draw_lines(net, self.point, size, lambda name: uniforms(seed, samples, name))
        settled = [x.settle(found, seed, samples) for x in self.groups if isinstance(x, Table)]
        found |= self._matched(found, seed, samples) if self.matched else {}
        if self.simulated:
            times, starts = np.array([self.burn_in]), rows_of(found, net.dynamic, size)
            own = without_time(net), self.point, samples, times, seed ^ _BURN_IN_SEED
            paths = Paths(*own, int(1e4 * self.work + 1e7), starts=starts)
            outcome = simulate(paths)
            paths.stop.check()
            if outcome.status.any():
                raise ModelError(
                    'Some paths failed on their way to start="stationary". Call simulate with '
                    f"time={self.burn_in:.3g} to see why."
                )
            settled.append({x: outcome.ending[:, net.dynamic.index(x)] for x in self.simulated})
        for columns in settled:
            found |= columns
        return found | {x: computed(net, x, self.point | found, size) for x, _ in net.totals}

    def with_nodes(self, columns: Columns, nodes: int) -> Columns:
        """The same draws, each with its nearest node on a lattice of some size."""
        found = dict(columns)
        for name in self.net.carried:
            if is_law(law := start_formulas(self.net)[name], CONTINUOUS):
                values = lattice(name, law, self.point | {NODES: nodes})[0]
                edges = (values[1:] + values[:-1]) / 2
                # A law of no width leaves the node open, and then the middle one will do.
                number = np.searchsorted(edges, columns[name]) if np.ptp(values) else nodes // 2
                found[node(name)] = number + 0.0 * columns[name]
        return found

    def allows(self, counts: Columns, observer: Observer) -> np.ndarray:
        """Whether each sample's observed counts can be drawn.

        A solved stationary law ends where it is negligible, which matters only if it is needed.
        """
        found = np.ones(len(next(iter(counts.values()))), bool)
        for each in self.groups:
            seen = tuple(name for name in observer.observed if name in each.group)
            needed = not set(observer.hidden).isdisjoint(each.group)
            if isinstance(each, Table) and seen and (needed or not each.settling):
                found &= each.probability(seen, counts) > 0
        return found

    def information(
        self, sides: tuple[tuple[str, ...], ...], counts: Columns
    ) -> tuple[np.ndarray, float]:
        """Each sample's part in I(X0; Y0 | Z0), and their mean's error beyond their noise."""
        total, error = np.zeros(len(next(iter(counts.values())))), 0.0
        for each in self.groups:
            own = tuple(tuple(name for name in side if name in each.group) for side in sides)
            if own[0] and own[1]:
                values, doubt = each.information(own, counts)
                total, error = total + values, error + doubt
        return total, error


@lru_cache(maxsize=16)
def _start_law(net: Network, point: tuple[tuple[str, float], ...]) -> StartLaw:
    return StartLaw(net, dict(point))


def start_law(net: Network, point: Mapping[str, float]) -> StartLaw:
    """The law of a network that has a random start. Raises if it has no one stationary law."""
    with _making:
        return _start_law(net, tuple(point.items()))


@dataclass(frozen=True)
class Start:
    """An `Origin` whose lattices have so many nodes."""

    law: StartLaw
    nodes: int

    def counts(self, seed: int, samples: np.ndarray) -> np.ndarray:
        columns = self.law.with_nodes(self.law.draw(seed, samples), self.nodes)
        return rows_of(columns, self.law.net.dynamic, len(samples))

    def factors(self, observer: Observer, counts: np.ndarray) -> list[Factor]:
        columns, found = dict(zip(self.law.net.dynamic, counts.T, strict=True)), []
        for each in self.law.groups:
            seen, hidden = (
                tuple(name for name in names if name in each.group)
                for names in (observer.observed, observer.hidden)
            )
            found += [each.factor(seen, hidden, columns, self.nodes)] if hidden else []
        return found


def started(paths: Paths, law: StartLaw, draws: Columns, nodes: int) -> Paths:
    """Paths that begin at their draws, for filters whose lattices have so many nodes."""
    counts = rows_of(law.with_nodes(draws, nodes), paths.net.dynamic, len(paths.samples))
    point = {**paths.point, NODES: float(nodes)} if NODES in paths.point else paths.point
    return replace(paths, point=point, starts=counts, origin=Start(law, nodes))
