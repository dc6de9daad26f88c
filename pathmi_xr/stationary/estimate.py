"""The loop that finds a rate: try routes briefly, and go on with the cheapest whose bias is known.

Each turn takes the route with the least work still to do. If its paths show a flaw, the remedy is
tried. If a neighbouring route can be tried for a small part of that work, it is. Otherwise the
route gets more paths, until it reaches the precision or the cap.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..filters import registry
from ..simulation.convergence import EXPLANATIONS, ConvergenceStatus
from ..simulation.equilibration import EquilibrationResult, died_out, equilibrate
from ..simulation.rate_problem import RateProblem
from .allocation import Allocation, Study, first_batches, first_work, parts_of
from .assessment import assess
from .resumption import Call, Journal, together
from .routes import LEAST_PATHS, SIZE_STEP, Route, Setting
from .sampling import Batch, Blocks, sample

#: Another reference filter is tried only where this much work is left, and a closure only where
#: there is this much, since each takes seconds to compile (empirical).
_WORTH_A_REFERENCE, _WORTH_A_CLOSURE = 1e10, 5e10
#: The routes that are passed over may take this share of the work that is left, and a look at one
#: goes beyond the briefest only for this share (empirical).
_TRIAL_SHARE, _AMPLE_SHARE = 0.3, 0.02
#: The first route's first look may take this share of the cap (empirical).
_FIRST_SHARE = 0.5
#: A route is given up if more than this share of its paths fail (empirical).
MOST_FAILED = 0.25
#: Where the precision needs this many times the cap, or is in doubt anyway, the whole cap would buy
#: little. The run then takes this share of it, or this much work if that is more (empirical).
_HOPELESS, _PART, _LEAST_PART = 10, 0.02, 3e9
#: Pairs share their paths if they need at most this many times the work of the median one
#: (empirical).
_ALIKE = 2.5
#: The user is told of a run that will take this much work, which is about half a minute.
_DEAR = 3e10
#: The usual work of an equilibration (empirical).
_EQUILIBRATION_WORK = 5e7


@dataclass(frozen=True)
class Estimate:
    """One pair's. Each array holds the forward value, the backward value, and that of their sum."""

    means: np.ndarray
    errors: np.ndarray
    doubt: ConvergenceStatus = ConvergenceStatus.NONE
    bias: np.ndarray = field(default_factory=partial(np.zeros, 3))
    bias_errors: np.ndarray = field(default_factory=partial(np.zeros, 3))
    samples: int = 0
    cheap_samples: int = 0
    work: float = 0.0
    method: str = "none"
    burn_in: float = 0.0
    window: float = 0.0
    #: A cause that says more than the doubt's own remedy.
    fault: str = ""


@dataclass(frozen=True)
class Context:
    """One cell's request, where its calls go, and how to tell the user of a stage or of news."""

    request: RateProblem
    cell: Any
    journal: Journal
    report: Callable[[str, bool], None]


def _equilibrate(request: RateProblem, pairs: Sequence[int]) -> EquilibrationResult:
    return equilibrate(request.about(pairs))


def _sample(
    request: RateProblem, pairs: Sequence[int], settled: EquilibrationResult, batch: Batch
) -> Blocks:
    return sample(Setting(request.about(pairs), settled), batch)


def _nothing(doubt: ConvergenceStatus, work: float, fault: str) -> Estimate:
    unknown = np.full(3, np.nan)
    return Estimate(unknown, unknown, doubt, unknown, unknown, work=work, fault=fault)


def estimate_rates(context: Context) -> list[Estimate]:
    """The estimate for each pair. Those with no channel have rates of exactly zero."""
    request = context.request
    live = tuple(i for i in range(request.pairs) if request.about([i]).problem.observers)
    estimates = dict.fromkeys(range(request.pairs), Estimate(np.zeros(3), np.zeros(3)))
    if live:
        context.report("equilibrating", False)
        call = Call(context.cell, "equilibration", _equilibrate, (live,), _EQUILIBRATION_WORK)
        (settled,) = context.journal([call])
        cheap = [i for i in live if Setting(request.about([i]), settled).exact_is_cheap()]
        groups = tuple(cheap), tuple(i for i in live if i not in cheap)
        share = settled.work / len(live)
        for group in together(_Group(context, settled, x, share).run for x in groups if x):
            estimates |= group
    return list(estimates.values())


class _Group:
    """Some pairs that share their paths. Each has had `spent` work before."""

    def __init__(
        self, context: Context, settled: EquilibrationResult, pairs: tuple[int, ...], spent: float
    ) -> None:
        self.context, self.settled, self.pairs = context, settled, pairs
        self.setting = Setting(context.request.about(pairs), settled)
        self.before, self.cap = spent * len(pairs), self.setting.request.max_work
        self.studies: dict[Route, Study] = {}

    @property
    def spent(self) -> float:
        return self.before + sum(study.work for study in self.studies.values())

    def run(self) -> dict[int, Estimate]:
        return self.context.journal.once((self.context.cell, self.pairs), self._run)

    def _run(self) -> dict[int, Estimate]:
        settled = self.settled
        if settled.doubt:
            self.context.report(f"it will not converge: {EXPLANATIONS[settled.doubt][0]}", True)
        if (settled.fault and not settled.warm_up) or not self._begin():
            method = self.setting.request.method
            refusal = self.setting.refusal(registry.FILTERS[method].role) if method else ""
            fault = settled.fault or registry.advise(refusal)
            doubt = settled.doubt or ConvergenceStatus.FAILED_PATHS
            return dict.fromkeys(self.pairs, _nothing(doubt, self.spent / len(self.pairs), fault))
        if len(parts := self._alike()) > 1:
            spent = self.spent / len(self.pairs)
            groups = together(_Group(self.context, settled, x, spent).run for x in parts)
            return {pair: each for group in groups for pair, each in group.items()}
        while self._step():
            pass
        best = self._best()
        return {pair: self._estimate(best, i) for i, pair in enumerate(self.pairs)}

    def _begin(self) -> bool:
        """Look at the first route that is affordable and works. False if no path succeeds."""
        routes = self.setting.first_routes
        for route in routes:
            budget = _FIRST_SHARE * max(self.cap - self.spent, self.cap / 8)
            share = budget / first_work(self.setting, route)
            if share < 1 and route != routes[-1]:
                continue
            # With nothing else left, paths that are too short are better than none.
            study = self._try(replace(route, memory=route.memory * min(share, 1)))
            if all(blocks.failed.mean() <= MOST_FAILED for blocks in study.data.values()):
                break
        return any(study.assessments for study in self.studies.values())

    def _alike(self) -> list[tuple[int, ...]]:
        """The pairs, with those apart that would make the others' paths far longer."""
        plan = Allocation(self.setting, self._best(), self._allowed())
        needs = np.array([plan.work(i) for i in range(len(self.pairs))]) + self.spent
        needy = needs > _ALIKE * np.quantile(needs, 0.5, method="lower")
        return [tuple(np.compress(x, self.pairs).tolist()) for x in (~needy, needy) if x.any()]

    def _allowed(self) -> np.ndarray:
        """Each pair's standard error to reach, by the study that knows its rate best.

        A rate that is still lost in its noise is taken to be as large as that noise.
        """
        studies = (x.assessments for x in self.studies.values() if x.assessments)
        best = (min(each, key=lambda x: x.errors[-1]) for each in zip(*studies, strict=True))
        rates = [max(abs(x.means[-1]), x.errors[-1]) for x in best]
        return self.setting.request.precision * np.array(rates)

    def _plan(self, study: Study) -> Allocation:
        """A study that is close to the precision is held to its own estimate of the rate."""
        precision, allowed = self.setting.request.precision, self._allowed()
        means, errors = np.array([(abs(x.means[-1]), x.errors[-1]) for x in study.assessments]).T
        return Allocation(
            self.setting, study, np.where(errors < 2 * allowed, precision * means, allowed)
        )

    def _best(self) -> Study:
        """The cheapest study that is sound. Failing that, the one whose flaw is the least."""

        def rank(study: Study) -> tuple[float, ...]:
            route = study.route
            superseded = any(
                x.remedy in self.studies and self.studies[x.remedy].assessments
                for x in study.assessments
            )
            # A bias of the particles is the same beside any closure, and at any smaller size.
            outgrown = 0 < route.size <= max(_too_few(x) for x in self.studies.values())
            faults = not route.reference, study.failed, superseded, outgrown, outgrown * -route.size
            return *faults, self._plan(study).work()

        return min((x for x in self.studies.values() if x.assessments), key=rank)

    def _step(self) -> bool:
        """Take one turn. False if there is nothing more to do, or no work left to do it with."""
        best, left = self._best(), self.cap - self.spent
        plan, flawed = self._plan(best), [x for x in best.assessments if x.flaw]
        needed = plan.work()
        if self.settled.doubt or not best.route.reference or needed > _HOPELESS * self.cap:
            left = min(left, max(_PART * self.cap, _LEAST_PART) - best.work)
        for route in () if self.settled.doubt else self._candidates(best, plan):
            if (
                route not in self.studies
                and first_work(self.setting, route) < self.cap - self.spent
            ):
                self._try(route, _AMPLE_SHARE * min(needed, self.cap))
                return True
        self._announce(best, needed)
        if flawed and best.route.reference and not self.settled.doubt:
            left = min(left, max(_PART * self.cap, _LEAST_PART) - best.work)
        if batches := plan.next_batches(left) if left > 0 else []:
            self.context.report(f"running {best.route}{_so_far(best)}", False)
            self._extend(best.route, batches, [plan.work_of([x]) for x in batches])
        return bool(batches)

    def _candidates(self, best: Study, plan: Allocation) -> list[Route]:
        """The routes that are worth a look: remedies, and then those that may be cheaper."""
        route, setting, needed = best.route, self.setting, plan.work()
        remedies = [x.remedy for x in best.assessments if x.remedy]
        if best.failed:
            return [*remedies, *(x for x in setting.first_routes if x.reference)]
        if remedies or not route.reference:
            return [*remedies, *setting.exact()]
        if len(best.data["reference"].failed) < LEAST_PATHS and needed < self.cap:
            return []  # so few paths say too little of the work that is left
        routes = (
            setting.other_reference(route) if needed > min(_WORTH_A_REFERENCE, self.cap) else []
        )
        if any(x.noisy for x in best.assessments):
            routes.append(replace(route, size=SIZE_STEP * route.size))
        if needed > min(_WORTH_A_CLOSURE, self.cap):
            if plan.dearest() == "closure":
                routes = setting.coarser(route)
            else:
                routes = [*map(setting.finest, [*routes, route]), *routes]
        spare = _TRIAL_SHARE * min(needed, self.cap) - (self.spent - self.before - best.work)
        return [x for x in routes if first_work(setting, x) < spare]

    def _announce(self, best: Study, needed: float) -> None:
        """Say once that the run will be dear, and once that it will pass the cap."""
        total = (self.spent + needed) / len(self.pairs)
        capped = self.spent + needed > self.cap
        if self.settled.doubt or not (capped or needed > _DEAR):
            return
        verdict = (
            "more than max_work allows" if capped else f"about {needed / 1e9:,.0f} s of one core"
        )
        news = f"the precision needs work of about {total:.0e}, which is {verdict}{_so_far(best)}"
        self.context.journal.once(
            (self.context.cell, self.pairs, capped), partial(self.context.report, news, True)
        )

    def _try(self, route: Route, ample: float = 0.0) -> Study:
        self.context.report(f"trying {route}", False)
        batches = first_batches(
            self.setting, route, max(self.cap - self.spent, self.cap / 8), ample
        )
        works = [x.count * self.setting.path_work(route, x.level) for x in batches]
        return self._extend(route, batches, works)

    def _extend(self, route: Route, batches: list[Batch], works: list[float]) -> Study:
        """Run some batches, each in as many parts as its work is worth, and assess the route."""
        calls, cell, journal = [], self.context.cell, self.context.journal
        for batch, work in zip(batches, works, strict=True):
            for part in (parts := parts_of(self.setting, batch, work)):
                arguments = self.pairs, self.settled, part
                calls.append(Call(cell, (self.pairs, part), _sample, arguments, work / len(parts)))
        by_level = (
            {x: [y] for x, y in self.studies[route].data.items()} if route in self.studies else {}
        )
        for call, blocks in zip(calls, journal(calls), strict=True):
            by_level.setdefault(call.key[1].level, []).append(blocks)  # type: ignore[index]
        data = {level: Blocks.joined(each) for level, each in by_level.items()}

        def assessed() -> list:
            good = {level: blocks.succeeded() for level, blocks in data.items()}
            pairs = range(len(self.pairs) * all(len(x.failed) for x in good.values()))
            return [assess(self.setting, route, good, pair) for pair in pairs]

        assessments = journal.once((cell, self.pairs, tuple(batches)), assessed)
        self.studies[route] = Study(route, data, assessments)
        return self.studies[route]

    def _estimate(self, study: Study, position: int) -> Estimate:
        """The rates of one pair, and the first reason to doubt them."""
        setting, settled, route = self.setting, self.settled, study.route
        request, own = setting.request, study.assessments[position]
        first = next(iter(study.data.values())).succeeded()
        mean, error = own.means[-1], own.errors[-1]
        # Only the structure may prove a rate of 0, and then no path is run.
        unseen = not mean or not (setting.scored_rate or mean > 2 * error)
        died = died_out(request, settled.species, first.endings)
        missed = not error <= request.precision * abs(mean)
        shortened = route.memory < min(x.memory for x in setting.first_routes)
        outgrown = 0 < route.size <= max(map(_too_few, self.studies.values()))
        doubts = {
            ConvergenceStatus.TOO_RARE: unseen and not died,
            ConvergenceStatus.FAILED_PATHS: study.failed,
            ConvergenceStatus.DIES_OUT: died,
            own.flaw: bool(own.flaw),
        }
        doubt = settled.doubt or next((x for x, holds in doubts.items() if holds), None)
        if not doubt and (missed or shortened or self._plan(study).work(position)):
            doubt = ConvergenceStatus.UNEVEN if own.uneven else ConvergenceStatus.WORK_CAP
        if not doubt and outgrown and len(self.pairs) == 1:
            doubt = ConvergenceStatus.UNCHECKED_BIAS
        before = request.prelude.times[-1] if request.prelude else 0.0
        before += settled.warm_up * setting.stationary + setting.warm_up
        return Estimate(
            means=0.0 * abs(own.means) if unseen else own.means,
            errors=own.errors,
            doubt=doubt or ConvergenceStatus.NONE,
            bias=own.bias,
            bias_errors=own.bias_errors,
            samples=len(first.failed),
            cheap_samples=len(study.data["closure"].failed) if route.closure and route.size else 0,
            work=self.spent / len(self.pairs),
            method=route.method,
            burn_in=before + setting.burn_in(route, "reference"),
            window=float(first.windows.mean()),
            fault=settled.fault,
        )


def _too_few(study: Study) -> int:
    """The study's number of particles if they have shown too large a bias, and else 0."""
    biased = any(x.flaw == ConvergenceStatus.UNCHECKED_BIAS for x in study.assessments)
    return study.route.size * biased


def _so_far(study: Study) -> str:
    """The rough estimate, if there is only one pair."""
    (first, *others) = study.assessments
    return "" if others else f"; so far {first.means[-1]:.3g} ± {first.errors[-1]:.1g}"
