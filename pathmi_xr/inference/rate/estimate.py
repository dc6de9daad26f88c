"""The loop that finds a rate: try routes briefly, and go on with the cheapest whose bias is known.

Each turn takes the route with the least work still to do. If its paths show a flaw, the remedy is
tried. If a neighbouring route can be tried for a small part of that work, it is. Otherwise the
route gets more paths, until it reaches the precision or the cap.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_
from typing import Any

import numpy as np

from ...filters.protocol import Role
from ...simulation.equilibration.convergence import EXPLANATIONS, ConvergenceStatus
from ...simulation.equilibration.rate_problem import RateProblem
from ...simulation.equilibration.time_scales import EquilibrationResult, equilibrate
from ..resumption import Call, Journal, Reporter, together
from .allocation import Allocation, Study, first_batches, first_work, parts_of
from .assessment import APART, Assessment, assess
from .routes import SIZE_STEP, Route, Setup
from .sampling import Blocks, LevelBatch, sample
from .verdict import PARTS, Estimate, no_estimate, verdict

#: Another reference filter is tried only where this much work is left, since it takes seconds to
#: compile (empirical).
_WORTH_A_REFERENCE = 1e10
#: The same for a closure (empirical).
_WORTH_A_CLOSURE = 5e10
#: A route's paths say how much work is left once they have taken this share of the first of those
#: amounts (empirical).
_TELLING = 0.2
#: The routes that are passed over may take this share of the work that is left (empirical).
_TRIAL_SHARE = 0.3
#: A look at one goes beyond the briefest only for this share (empirical).
_AMPLE_SHARE = 0.02
#: A first look may take this share of the work that is left (empirical).
_FIRST_SHARE = 0.5
#: A route is given up if more than this share of its paths fail (empirical).
MOST_FAILED = 0.25
#: Where the precision needs this many times the cap, the whole cap would buy little (empirical).
_HOPELESS = 10
#: Such a run, or one that is in doubt anyway, takes this share of the cap (empirical).
_PART = 0.02
#: It takes at least this much work (empirical).
_LEAST_PART = 3e9
#: Pairs share their paths if they need at most this many times the work of the median one
#: (empirical).
_ALIKE = 2.5
#: The user is told of a run that will take this much work, which is about half a minute (derived).
_EXPENSIVE = 3e10
#: The usual work of an equilibration (empirical).
_EQUILIBRATION_WORK = 5e7
#: A first look counts on at least one part in so many of the cap being left (empirical).
_RESERVED_PART = 10


@dataclass(frozen=True)
class Context:
    """One cell's request, where its calls go, and how to tell the user of a stage or of news."""

    request: RateProblem
    scope: Any
    journal: Journal
    report: Reporter


def _equilibrate(request: RateProblem, pairs: Sequence[int]) -> EquilibrationResult:
    return equilibrate(request.about(pairs))


def _sample(
    request: RateProblem,
    pairs: Sequence[int],
    equilibration: EquilibrationResult,
    batch: LevelBatch,
) -> Blocks:
    return sample(Setup(request.about(pairs), equilibration), batch)


def estimate_rates(context: Context) -> list[Estimate]:
    """The estimate for each pair. Those with no channel have rates of exactly zero."""
    request = context.request
    live = tuple(i for i in range(request.pairs) if request.about([i]).problem.observers)
    estimates = dict.fromkeys(range(request.pairs), Estimate(np.zeros(PARTS), np.zeros(PARTS)))
    if not live:
        return list(estimates.values())
    context.report("equilibrating", False)
    call = Call(context.scope, "equilibration", _equilibrate, (live,), _EQUILIBRATION_WORK)
    (equilibration,) = context.journal([call])
    spent = equilibration.work / len(live)
    if equilibration.fault and not equilibration.warm_up:
        groups = [dict.fromkeys(live, no_estimate(Setup(request, equilibration), spent))]
    else:
        cheap = tuple(i for i in live if Setup(request.about([i]), equilibration).exact_is_cheap())
        parts = filter(None, (cheap, tuple(i for i in live if i not in cheap)))
        groups = together(_Group(context, equilibration, pairs, spent).run for pairs in parts)
    return list(reduce(or_, groups, estimates).values())


class _Group:
    """Some pairs that share their paths. Each has had `spent` work before."""

    def __init__(
        self,
        context: Context,
        equilibration: EquilibrationResult,
        pairs: tuple[int, ...],
        spent: float,
    ) -> None:
        self.context = context
        self.equilibration = equilibration
        self.pairs = pairs
        self.setup = Setup(context.request.about(pairs), equilibration)
        self.before = spent * len(pairs)
        self.cap = self.setup.request.max_work
        self.studies: dict[Route, Study] = {}
        #: For each reference filter, the work of its last first look over the forecast.
        self.misjudged: dict[Role, float] = defaultdict(lambda: 1.0)

    @property
    def spent(self) -> float:
        return self.before + sum(study.work for study in self.studies.values())

    def run(self) -> dict[int, Estimate]:
        return self.context.journal.once((self.context.scope, self.pairs), self._run)

    def _run(self) -> dict[int, Estimate]:
        equilibration = self.equilibration
        if equilibration.doubt:
            self.context.report(
                f"it will not converge: {EXPLANATIONS[equilibration.doubt][0]}", True
            )
        if not self._begin():
            blocks = [x for study in self.studies.values() for x in study.data.values()]
            capped = any(x.capped.all() for x in blocks)
            nothing = no_estimate(self.setup, self.spent / len(self.pairs), capped)
            return dict.fromkeys(self.pairs, nothing)
        parts = self._alike()
        if len(parts) > 1:
            spent = self.spent / len(self.pairs)
            groups = together(_Group(self.context, equilibration, x, spent).run for x in parts)
            return reduce(or_, groups)
        while self._step():
            pass
        best = self._best()
        work = self.spent / len(self.pairs)
        plan = self._plan(best)
        size = best.route.size
        return {
            pair: verdict(
                self.setup,
                best,
                i,
                work,
                unfinished=plan.work(i) > 0,
                outgrown=0 < size <= self._too_few([i]),
            )
            for i, pair in enumerate(self.pairs)
        }

    @property
    def trial_budget(self) -> float:
        """The work that a first look may take. Even past the cap, there must be some estimate."""
        return _FIRST_SHARE * max(self.cap - self.spent, self.cap / _RESERVED_PART)

    def _too_few(self, positions: Iterable[int]) -> int:
        """The most particles that have shown too large a bias, for any of some pairs."""
        flaws = ((x.route.size, x.assessments[i].flaw) for i in positions for x in self._assessed())
        return max((n for n, flaw in flaws if flaw == ConvergenceStatus.UNCHECKED_BIAS), default=0)

    def _assessed(self) -> list[Study]:
        """The studies that have an estimate, unless the exact filter shows it to be wrong."""
        studies = [study for study in self.studies.values() if study.assessments]
        return [x for x in studies if not any(_overrules(exact, x) for exact in studies)]

    def _begin(self) -> bool:
        """Look at the first route that is affordable and works. False if no path succeeds."""
        routes = self.setup.first_routes
        for route in routes:
            share = self.trial_budget / first_work(self.setup, route)
            if share < 1 and route != routes[-1]:
                continue
            # With nothing else left, paths that are too short are better than none.
            study = self._try(replace(route, memory=route.memory * min(share, 1)))
            if all(blocks.failed.mean() <= MOST_FAILED for blocks in study.data.values()):
                break
        return bool(self._assessed())

    def _alike(self) -> list[tuple[int, ...]]:
        """The pairs, with those apart that would make the others' paths far longer."""
        plan = Allocation(self.setup, self._best(), self._allowed())
        needs = np.array([plan.work(i) for i in range(len(self.pairs))]) + self.spent
        needy = needs > _ALIKE * np.quantile(needs, 0.5, method="lower")
        return [tuple(np.compress(x, self.pairs).tolist()) for x in (~needy, needy) if x.any()]

    def _allowed(self) -> np.ndarray:
        """Each pair's standard error to reach, by the study that knows its rate best.

        A rate that is still lost in its noise is taken to be as large as that noise.
        """
        studies = (study.assessments for study in self._assessed())
        best = (min(each, key=lambda x: x.errors[-1]) for each in zip(*studies, strict=True))
        rates = [max(abs(x.means[-1]), x.errors[-1]) for x in best]
        return self.setup.request.precision * np.array(rates)

    def _plan(self, study: Study) -> Allocation:
        """A study that is close to the precision is held to its own estimate of the rate."""
        precision = self.setup.request.precision
        allowed = self._allowed()
        means, errors = np.array([(abs(x.means[-1]), x.errors[-1]) for x in study.assessments]).T
        return Allocation(
            self.setup, study, np.where(errors < 2 * allowed, precision * means, allowed)
        )

    def _best(self) -> Study:
        """The cheapest study that is sound. Failing that, the one whose flaw is the least."""

        def rank(study: Study) -> tuple[float, ...]:
            route = study.route
            superseded = any(
                x in self.studies and self.studies[x].assessments for x in _remedies(study)
            )
            # A bias of the particles is the same beside any closure, and at any smaller size.
            outgrown = 0 < route.size <= self._too_few(range(len(self.pairs)))
            unchecked = not self.setup.is_checked(route)
            shortfall = -route.size if outgrown else 0  # the more particles, the better
            return (
                unchecked,
                study.failed,
                superseded,
                outgrown,
                shortfall,
                self._plan(study).work(),
            )

        return min(self._assessed(), key=rank)

    def _step(self) -> bool:
        """Take one turn. False if there is nothing more to do, or no work left to do it with."""
        best = self._best()
        left = self.cap - self.spent
        shown = any(x.means[-1] > 2 * x.errors[-1] for x in best.assessments)
        if not (self.setup.scored_rate or shown):
            return False  # no path has yet been in a state that could carry information
        plan = self._plan(best)
        flawed = any(x.flaw for x in best.assessments)
        needed = plan.work()
        if self.equilibration.doubt or flawed or needed > _HOPELESS * self.cap:
            left = min(left, max(_PART * self.cap, _LEAST_PART) - best.work)
        if not self.equilibration.doubt:
            for route in self._candidates(best, plan):
                least = self.misjudged[route.reference] * self.setup.least_work(route)
                # A route that is only to save work must not be tried for more than it could save.
                most = np.inf if flawed or best.failed else needed
                if route not in self.studies and least < min(most, self.cap - self.spent):
                    self._try(route, _AMPLE_SHARE * min(needed, self.cap), _TRIAL_SHARE * most)
                    return True
        self._announce(best, needed)
        if batches := plan.next_batches(left) if left > 0 else []:
            self.context.report(f"running {best.route}{_so_far(best)}", False)
            self._extend(best.route, batches, [plan.work_of([x]) for x in batches])
        return bool(batches)

    def _is_telling(self, study: Study) -> bool:
        """A brief look fits its controls poorly, and so overstates the work that is left."""
        return study.work > _TELLING * min(_WORTH_A_REFERENCE, self.cap)

    def _candidates(self, best: Study, plan: Allocation) -> list[Route]:
        """The routes that are worth a look: remedies, and then those that may be cheaper."""
        route = best.route
        setup = self.setup
        needed = plan.work()
        remedies = _remedies(best)
        if best.failed:
            return [*remedies, *(x for x in setup.first_routes if x.reference)]
        if not route.reference and setup.is_checked(route):
            return remedies
        if remedies or not route.reference:
            return [*remedies, *setup.exact()]
        cheaper = (x for x in self._assessed() if self._plan(x).work() < needed and not x.failed)
        cures = [route for study in cheaper for route in _remedies(study)]
        if not self._is_telling(best):
            return cures
        routes = setup.other_reference(route) if needed > min(_WORTH_A_REFERENCE, self.cap) else []
        if any(x.noisy for x in best.assessments):
            routes.append(replace(route, size=SIZE_STEP * route.size))
        if needed > min(_WORTH_A_CLOSURE, self.cap):
            if plan.most_expensive() == "closure":
                routes = setup.coarser(route)
            else:
                plain = [] if route.size else routes  # particles are quick to try by themselves
                routes = [*plain, *map(setup.finest, [*routes, route]), *routes]
        spare = _TRIAL_SHARE * min(needed, self.cap) - (self.spent - self.before - best.work)
        return cures + [
            x for x in routes if self.misjudged[x.reference] * first_work(setup, x) < spare
        ]

    def _announce(self, best: Study, needed: float) -> None:
        """Say once that the run will be expensive, and once that it will pass the cap."""
        total = (self.spent + needed) / len(self.pairs)
        capped = self.spent + needed > self.cap
        # The best route may have had only a brief look, while others used up the work.
        clear = self._is_telling(best) or 2 * self.spent > self.cap
        if self.equilibration.doubt or not clear or not (capped or needed > _EXPENSIVE):
            return
        cost = "more than max_work allows" if capped else f"about {needed / 1e9:,.0f} s of one core"
        news = f"the precision needs work of about {total:.0e}, which is {cost}{_so_far(best)}"
        self.context.journal.once(
            (self.context.scope, self.pairs, capped), partial(self.context.report, news, True)
        )

    def _try(self, route: Route, ample: float = 0.0, most: float = np.inf) -> Study:
        self.context.report(f"trying {route}", False)
        batches = first_batches(self.setup, route, min(self.trial_budget, most), ample)
        works = [x.count * self.setup.path_work(route, x.level) for x in batches]
        study = self._extend(route, batches, works)
        if not study.failed:
            self.misjudged[route.reference] = study.work / sum(works)
        return study

    def _extend(self, route: Route, batches: list[LevelBatch], works: list[float]) -> Study:
        """Run some batches, each in as many parts as its work is worth, and assess the route."""
        calls = []
        levels = []
        scope = self.context.scope
        journal = self.context.journal
        for batch, work in zip(batches, works, strict=True):
            parts = parts_of(self.setup, batch, work)
            for part in parts:
                levels.append(part.level)
                arguments = self.pairs, self.equilibration, part
                calls.append(Call(scope, (self.pairs, part), _sample, arguments, work / len(parts)))
        earlier = self.studies[route].data if route in self.studies else {}
        by_level = {level: [blocks] for level, blocks in earlier.items()}
        for level, blocks in zip(levels, journal(calls), strict=True):
            by_level.setdefault(level, []).append(blocks)
        data = {level: Blocks.joined(each) for level, each in by_level.items()}

        def assessed() -> list[Assessment]:
            good = {level: blocks.succeeded() for level, blocks in data.items()}
            if not all(len(blocks.failed) for blocks in good.values()):
                return []
            return [assess(self.setup, route, good, pair) for pair in range(len(self.pairs))]

        assessments = journal.once((scope, self.pairs, tuple(batches)), assessed)
        self.studies[route] = Study(route, data, assessments)
        return self.studies[route]


def _overrules(exact: Study, other: Study) -> bool:
    """Whether a route falls far short of the exact filter, which alone sees rare hidden states."""
    if not (other.route.size or other.route.closure):
        return False
    for sure, doubted in zip(exact.assessments, other.assessments, strict=True):
        highest = doubted.means[-1] + APART * doubted.errors[-1]
        if highest < sure.low_quantile and not (sure.flaw or doubted.flaw):
            return True
    return False


def _remedies(study: Study) -> list[Route]:
    return [x.remedy for x in study.assessments if x.remedy]


def _so_far(study: Study) -> str:
    """The rough estimate, if there is only one pair."""
    (first, *others) = study.assessments
    return "" if others else f"; so far {first.means[-1]:.3g} ± {first.errors[-1]:.1g}"
