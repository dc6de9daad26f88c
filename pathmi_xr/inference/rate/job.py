"""What the tasks of a rate do at one point: go on with its cells, or make their pending calls."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from ...errors import ConvergenceWarning
from ...filters.registry import FILTERS, with_role
from ...model.measurements import Measurement
from ...model.values import point_values
from ...observation.frames import in_long_run
from ...observation.observers import (
    Flow,
    Problem,
    Term,
    both_measured,
    both_ways,
    flow_problem,
    shared_reactions,
)
from ...refinement import refine
from ...simulation.equilibration.convergence import EXPLANATIONS, ConvergenceStatus
from ...simulation.equilibration.rate_problem import RateProblem
from ...simulation.request import Paths, Stop
from ...system.ending import Ending, ending_of, lasting_structure, without_time
from ...system.lowering import with_overrides
from ...system.reaction_system import ReactionSystem
from ...theory.lattices import REFINEMENTS, lattice_errors, lattice_sizes
from ..resumption import Answer, Journal, Kinds, Reporter, Resumable, together
from .averaging import CellRule, average
from .estimate import Context, estimate_rates
from .quadrature import rule_for
from .variables import FLOW_KINDS, RATE_KINDS, flow_values, rate_values
from .verdict import Estimate, too_coarse

Values: TypeAlias = tuple[tuple[str, float], ...]
#: An odd number that spreads the cells' seeds.
_STRIDE = 0x9E3779B97F4A7C15
#: The most rounds in which an average over cells is refined (empirical).
_MOST_ROUNDS = 6
#: The least cap on the work at one node (empirical).
_LEAST_WORK = 1e8
#: The share of the precision by which the periods of frames may be changed (empirical).
_PERIOD_SHARE = 0.1
#: A finer rule is expected to take so many times the work of the last (empirical).
_NEXT_ROUND = 4
#: The standard errors that show two lattices to differ (empirical).
_SURE = 3.0


@dataclass(frozen=True)
class RateJob:
    """All that a worker needs besides its point, which is a value for each of the `names`.

    Each of the `pairs` is a source, a target and what is given. `max_work` is for one of them.
    """

    net: ReactionSystem
    names: tuple[str, ...]
    swept: tuple[str, ...]
    pairs: tuple[Flow, ...]
    observe: str
    precision: float
    max_work: float
    seed: int
    method: str | None = None
    #: The species of a map, whose pairs these are; or 0 for the rates of one pair.
    map_size: int = 0

    def at(self, values: np.ndarray, stop: Stop) -> "RatePoint":
        return RatePoint(self, dict(zip(self.names, values.tolist(), strict=True)), stop)

    @property
    def kinds(self) -> Kinds:
        if self.map_size:
            return FLOW_KINDS
        source, target, _ = self.pairs[0]
        if both_measured(self.net, source, target):
            return {**RATE_KINDS, "simultaneous_information_rate": (("statistic",), "f8")}
        return RATE_KINDS

    @property
    def sizes(self) -> dict[str, int]:
        return {"source": self.map_size, "target": self.map_size}

    @cached_property
    def plain(self) -> ReactionSystem:
        """The network of one cell."""
        return with_overrides(self.net, self.net.random)

    @cached_property
    def linked(self) -> list[bool]:
        """For each pair, whether the reactions link its sides at any values."""
        net = without_time(self.plain)
        return [bool(flow_problem(net, both_ways(*x), self.observe).observers) for x in self.pairs]

    def ending(self, point: dict[str, float]) -> Ending:
        """Raises if the network's schedule has none."""
        advice = "Use path_information, and stationary_rate over whole periods for a mean rate."
        return ending_of(self.plain, point, advice)


@dataclass(frozen=True)
class QuadratureNode:
    """The `values` of the random names, and what is asked there. Each `number` has its own seed."""

    values: Values
    number: int
    precision: float
    max_work: float
    #: The factor on the units of each continuous signal.
    refinement: float = 1.0


@dataclass(frozen=True)
class Scope:
    """What a call belongs to: a point, and a cell there."""

    overrides: Values
    cell: QuadratureNode


def on_fine_lattice(
    of_cell: Callable[[QuadratureNode], list[Estimate]], cell: QuadratureNode
) -> list[Estimate]:
    """A cell's estimates, on the first lattice of its signals that agrees with a coarser one."""
    work: list[list[float]] = []

    def estimates_with(refinement: float) -> list[Estimate]:
        work_left = max(cell.max_work - np.sum(work), _LEAST_WORK)
        share = min(refinement, 1)
        estimates = of_cell(replace(cell, refinement=refinement, max_work=share * work_left))
        work.append([x.work for x in estimates])
        return estimates

    def agree(coarse: list[Estimate], fine: list[Estimate]) -> bool:
        """A rate that is in doubt for another reason needs no finer lattice."""
        return all(
            y.doubt or _within(x, y, cell.precision) for x, y in zip(coarse, fine, strict=True)
        )

    refined = refine(REFINEMENTS, estimates_with, agree)
    estimates = refined.result if refined.holds else list(map(too_coarse, refined.result))
    return [
        replace(x, work=total) for x, total in zip(estimates, np.sum(work, axis=0), strict=True)
    ]


def _within(coarse: Estimate, fine: Estimate, precision: float) -> bool:
    """Whether two estimates differ by no more than the precision and their noise."""
    noise = _SURE * np.hypot(coarse.errors, fine.errors)
    allowed = precision * abs(fine.means[-1]) + noise
    return bool((abs(coarse.means - fine.means) <= allowed).all())


class RatePoint(Resumable):
    """A job at one point."""

    def __init__(self, job: RateJob, overrides: dict[str, float], stop: Stop) -> None:
        self.job = job
        self.stop = stop
        super().__init__(overrides, job.swept)

    def rule(self, level: int) -> CellRule:
        job = self.job
        return rule_for(
            job.net, point_values(job.net, self.overrides), level, job.precision, job.seed
        )

    def request(self, scope: Scope) -> RateProblem:
        return self.problem(scope.cell)

    def problem(self, cell: QuadratureNode) -> RateProblem:
        job = self.job
        net = self.job.plain
        overrides = self.overrides | dict(cell.values)
        flows = tuple(x for pair in job.pairs for x in both_ways(*pair))
        problem = flow_problem(without_time(net), flows, job.observe)
        filmed = replace(net, measurements=tuple(self._resolving(problem)))
        sizes = lattice_sizes(filmed, overrides, cell.precision)
        units = {name: cell.refinement * size for name, size in sizes.items()}
        point = point_values(net, overrides | units)
        errors = lattice_errors(filmed, overrides, cell.precision)
        coarseness = sum(errors.values()) / max(cell.refinement, 1)
        ending = job.ending(point)
        live = flow_problem(lasting_structure(net, ending.point), flows, job.observe).terms
        terms = [x if y.live else Term() for x, y in zip(problem.terms, live, strict=True)]
        seed = (job.seed + cell.number * _STRIDE) % 2**64
        prelude = (
            Paths(net, point, np.zeros(0), np.array([ending.time]), seed) if net.timed else None
        )
        problem = problem.with_terms(terms)
        lasting = in_long_run(
            net, ending.point, problem.measurements, _PERIOD_SHARE * cell.precision
        )
        return RateProblem(
            problem=problem,
            point=lasting,
            seed=seed,
            precision=cell.precision,
            max_work=cell.max_work,
            stop=self.stop,
            prelude=prelude,
            method=job.method,
            lattice_error=coarseness,
        )

    def _resolving(self, problem: Problem) -> Iterator[Measurement]:
        """The measurements that a signal's lattice has to be fine enough for.

        Kalman's filter has the right mean on any lattice.
        """
        fast = with_role("fast")
        if self.job.method not in (None, fast) or FILTERS[fast].exact_with(problem) is None:
            yield from (x for x in self.job.plain.measurements if x.name in problem.measurements)

    def cells(self, rule: CellRule, precision: float, first: int = 0) -> Iterator[QuadratureNode]:
        work = max(self.job.max_work / len(rule.cells), _LEAST_WORK) * len(self.job.pairs)
        for i, cell_precision in enumerate(rule.precisions(precision).tolist()):
            yield QuadratureNode(rule.cells[i], first + i, cell_precision, work)

    def run(self, journal: Journal, tell: Reporter) -> Answer:
        estimates = self.estimates(journal, tell)
        alerts = list(self.alerts(estimates))
        if self.job.map_size:
            return Answer(flow_values(estimates, self.job.map_size), alerts)
        return Answer(rate_values(estimates[0], self.has_shared_jumps()), alerts)

    def estimates(self, journal: Journal, tell: Reporter) -> list[Estimate]:
        """Each pair's."""

        def of_cell(cell: QuadratureNode) -> list[Estimate]:
            scope = Scope(tuple(self.overrides.items()), cell)
            return journal.once(
                scope, lambda: estimate_rates(Context(self.problem(cell), scope, journal, tell))
            )

        if any(signal.continuous for signal in self.job.net.units):
            return self._averaged(partial(on_fine_lattice, of_cell))
        return self._averaged(of_cell)

    def _averaged(self, of_cell: Callable[[QuadratureNode], list[Estimate]]) -> list[Estimate]:
        """Each pair's. A mean over cells that misses the precision gets more, or closer, cells."""
        job = self.job
        known = dict[Values, list[Estimate]]()
        level = 0
        precision = job.precision
        count = 0
        work = np.zeros(len(job.pairs))
        for _ in range(_MOST_ROUNDS):
            rule = self.rule(level)
            cells = [x for x in self.cells(rule, precision, count) if x.values not in known]
            added = together(partial(of_cell, cell) for cell in cells)
            work += np.sum([[x.work for x in each] for each in added], axis=0)
            known |= dict(zip((cell.values for cell in cells), added, strict=True))
            count += len(rule.cells)
            by_pair = zip(*(known[cell] for cell in rule.cells), strict=True)
            averages = [
                average(replace(rule, sampled=rule.sampled and linked), each, job.precision)
                for each, linked in zip(by_pair, job.linked, strict=True)
            ]
            missed = [
                coarse for each, coarse in averages if each.doubt == ConvergenceStatus.WORK_CAP
            ]
            if len(rule.cells) == 1 or not missed or _NEXT_ROUND * work.mean() > job.max_work:
                break
            if any(missed):
                level += 1
            else:
                known = {}
                precision = precision / 2
        return [replace(each, work=x) for (each, _), x in zip(averages, work, strict=True)]

    def has_shared_jumps(self) -> bool:
        """Whether, in some cell, a reaction goes on changing both sides of the first pair."""
        sides = self.job.pairs[0][:2]
        if not shared_reactions(self.job.net, *sides):
            return False
        asked = map(self.problem, self.cells(self.rule(0), self.job.precision))
        return any(
            shared_reactions(lasting_structure(self.job.plain, x.point), *sides) for x in asked
        )

    def alerts(self, estimates: list[Estimate]) -> Iterator[Warning]:
        """One warning for each kind of doubt."""
        job = self.job
        where = self.where
        where = f" One such point is {where}; `doubt` marks them all." if where else ""
        kinds = {
            x.doubt: (x, pair) for x, pair in zip(estimates, job.pairs, strict=True) if x.doubt
        }
        for doubt, (estimate, pair) in kinds.items():
            between = ""
            if len(job.pairs) > 1:
                between = f" One such pair is {pair[0][0]} and {pair[1][0]}."
            cause, remedy = EXPLANATIONS[doubt]
            if np.isnan(estimate.means[-1]):
                cause += ", and no path is left to give an estimate"
            elif doubt == ConvergenceStatus.FAILED_PATHS:
                cause = "some paths failed, and the estimate is that of the others"
            yield ConvergenceWarning(
                f"The rate has not converged: {cause}. {estimate.fault or remedy}{between}{where}"
            )
