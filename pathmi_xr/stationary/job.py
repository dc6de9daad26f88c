"""What the tasks of a rate do at one point: plan its cells, run their shares, and sum them up."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ..errors import ConvergenceWarning
from ..model.values import point_values
from ..observation.observers import Flow, Term, both_ways, flow_problem, shared_reactions
from ..simulation.convergence import EXPLANATIONS, ConvergenceStatus
from ..simulation.rate_problem import RateProblem
from ..simulation.request import Paths, Stop
from ..system.ending import Ending, ending_of, lasting_structure, without_time
from ..system.lowering import with_overrides
from ..system.reaction_system import ReactionSystem
from .averaging import Rule, average
from .estimate import SHARES, Estimate, PartialResult, conclude, run_share
from .pilot import SamplingPlan, make_plans
from .quadrature import rule_for

Values: TypeAlias = tuple[tuple[str, float], ...]
#: An odd number that spreads the cells' seeds.
_STRIDE = 0x9E3779B97F4A7C15
#: The most rounds in which an average over cells is refined (empirical).
_MOST_ROUNDS = 6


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


#: A cell's plans; and then, for each of them, what one share or all found.
Planned: TypeAlias = list[tuple[QuadratureNode, list[SamplingPlan]]]
Shares: TypeAlias = list[list[list[PartialResult]]]


class RatePoint:
    """A job at one point."""

    def __init__(self, job: RateJob, values: np.ndarray, stop: Stop) -> None:
        self.job, self.stop = job, stop
        self.overrides = dict(zip(job.names, values.ravel().tolist(), strict=True))

    def rule(self, level: int) -> Rule:
        job = self.job
        return rule_for(
            job.net, point_values(job.net, self.overrides), level, job.precision, job.seed
        )

    def request(self, cell: QuadratureNode) -> RateProblem:
        job, net = self.job, self.job.plain
        point = point_values(net, self.overrides | dict(cell.values))
        ending, flows = job.ending(point), tuple(x for pair in job.pairs for x in both_ways(*pair))
        problem = flow_problem(without_time(net), flows, job.observe)
        live = flow_problem(lasting_structure(net, ending.point), flows, job.observe).terms
        terms = [x if y.channels else Term() for x, y in zip(problem.terms, live, strict=True)]
        seed = (job.seed + cell.number * _STRIDE) % 2**64
        prelude = (
            Paths(net, point, np.zeros(0), np.array([ending.time]), seed) if net.timed else None
        )
        effort = seed, cell.precision, cell.max_work, self.stop
        return RateProblem(problem.with_terms(terms), ending.point, *effort, prelude)

    def cells(self, rule: Rule, precision: float, first: int = 0) -> Iterator[QuadratureNode]:
        work = max(self.job.max_work / len(rule.cells), 1e8) * len(self.job.pairs)
        for i, own in enumerate(rule.precisions(precision).tolist()):
            yield QuadratureNode(rule.cells[i], first + i, own, work)

    def plan(self, cells: list[QuadratureNode] | None = None) -> Planned:
        """The pilots of some cells, by default those of the first rule."""
        cells = list(self.cells(self.rule(0), self.job.precision)) if cells is None else cells
        return [(cell, make_plans(self.request(cell))) for cell in cells]

    def share(self, planned: Planned, number: int) -> Shares:
        """One share of every plan. The cells take turns, since small plans fill only some."""
        requests = ((self.request(cell), cell.number, plans) for cell, plans in planned)
        return [[run_share(x, plan, (number + i) % SHARES) for plan in y] for x, i, y in requests]

    def _concluded(self, planned: Planned, shares: list[Shares]) -> dict[Values, list[Estimate]]:
        by_cell = {}
        for i, (cell, plans) in enumerate(planned):
            request, pairs = self.request(cell), dict[int, Estimate]()
            for j, plan in enumerate(plans):
                pairs |= conclude(request, plan, [x for share in shares for x in share[i][j]])
            by_cell[cell.values] = [pairs[pair] for pair in range(request.pairs)]
        return by_cell

    def estimates(self, planned: Planned, shares: list[Shares]) -> list[Estimate]:
        """Each pair's. A mean over cells that misses the precision gets more, or closer, cells."""
        job, known = self.job, self._concluded(planned, shares)
        level, precision, count = 0, job.precision, len(known)
        work = np.sum([[x.work for x in each] for each in known.values()], axis=0)
        for _ in range(_MOST_ROUNDS):
            rule = self.rule(level)
            cells = [x for x in self.cells(rule, precision, count) if x.values not in known]
            more = self.plan(cells)
            added = self._concluded(more, [self.share(more, i) for i in range(SHARES)])
            work += np.sum([[x.work for x in each] for each in added.values()], axis=0)
            known, count = known | added, count + len(rule.cells)
            by_pair = zip(*(known[cell] for cell in rule.cells), strict=True)
            averages = [
                average(replace(rule, sampled=rule.sampled and linked), each, job.precision)
                for each, linked in zip(by_pair, job.linked, strict=True)
            ]
            missed = [
                coarse for each, coarse in averages if each.doubt == ConvergenceStatus.WORK_CAP
            ]
            if len(rule.cells) == 1 or not missed or 4 * work.mean() > job.max_work:
                break
            if any(missed):
                level += 1
            else:
                known, precision = {}, precision / 2
        return [replace(each, work=x) for (each, _), x in zip(averages, work, strict=True)]

    def has_shared_jumps(self, planned: Planned) -> bool:
        """Whether, in some cell, a reaction goes on changing both sides of the first pair."""
        sides = self.job.pairs[0][:2]
        asked = (self.request(x) for x, _ in planned if shared_reactions(self.job.net, *sides))
        return any(
            shared_reactions(lasting_structure(self.job.plain, x.point), *sides) for x in asked
        )

    def alerts(self, estimates: list[Estimate]) -> Iterator[Warning]:
        """One warning for each kind of doubt."""
        job = self.job
        where = ", ".join(
            f"{x} = {value:.6g}" for x, value in self.overrides.items() if x in job.swept
        )
        where = f" One such point is {where}; `doubt` marks them all." if where else ""
        kinds = {x.doubt: (x.fault, y) for x, y in zip(estimates, job.pairs, strict=True)}
        for doubt, (fault, pair) in kinds.items():
            between = f" One such pair is {pair[0][0]} and {pair[1][0]}." * (len(job.pairs) > 1)
            if doubt:
                cause, remedy = EXPLANATIONS[doubt]
                yield ConvergenceWarning(
                    f"The rate has not converged: {cause}. {fault or remedy}{between}{where}"
                )
