"""The pilot: choose a filter, check the burn-in, fit the weights and size the run.

None of its paths enter the estimate, so neither the weights nor the sizes can bias it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..filters import registry
from ..filters.protocol import Role
from ..simulation.convergence import ConvergenceStatus
from ..simulation.equilibration import EquilibrationResult, equilibrate
from ..simulation.rate_problem import RateProblem
from .allocation import LEAST_PATHS, Allocation, PilotStatistics, Weights, allocate, analyse, within
from .sampling import Blocks, Design, joined, low_fidelity_rates, rates

#: The burn-in and the filters' accuracy leave less bias than this share of the precision
#: (empirical).
ALLOWANCE = 0.03
#: A pilot's path has this many blocks, each of two relaxation times, and it begins with four paths
#: (empirical).
_BLOCKS, _FIRST_PATHS = 16, 4
#: A pilot goes on until it has taken this share of the run that it plans, or has this many paths
#: (empirical).
_SHARE, _MOST_PATHS = 0.2, 256
#: Pairs share their paths if they need at most this many times as many as the median one
#: (empirical).
_ALIKE = 2.5
#: Work so slight that a surer error bar is worth it (empirical).
_SLIGHT = 3e7
#: The numerical error of a path at first, and the least that rounding leaves, in nats (empirical).
_ACCURACY, _ROUNDING = 1e-5, 1e-13
#: The first size for a filter whose bias falls with it, and the factor by which it grows
#: (empirical).
_FIRST_SIZE, SIZE_STEP = 512, 4
#: The approximate filters, the cheapest first.
LOW_FIDELITY: tuple[Role, ...] = ("fast", "closer")
#: Each takes seconds to compile, so both are tried only for a run of this much work (empirical).
_LONG = 5e9
#: Where the reference filter looks that dear, a plan is first sought within this much work. It may
#: then do with the general filter, in seconds where the reference would take minutes (empirical).
_THRIFT = 1e11
_UNBIASED: tuple[Role, ...] = ("reference", "general")
#: The filter to turn to when too many paths fail.
_FALLBACKS: dict[Role, Role] = {"reference": "general", "general": "closer", "closer": "fast"}
#: With these, a longer window would be of no use, and might not be possible.
NEVER_STATIONARY = (
    ConvergenceStatus.GROWS,
    ConvergenceStatus.DIES_OUT,
    ConvergenceStatus.FAILED_PATHS,
)
#: A filter is given up if more than this share of its paths fail (empirical).
MOST_FAILED = 0.25
#: A network switches slowly if it takes this many of the filter's relaxation times (empirical).
_SLOW_SWITCH = 30
#: A filter is tried if its forecast work is below this share of the cap (empirical).
_AFFORDABLE = 0.7
#: A pilot's spread is believed from so many paths on, and a relative error below the second lets it
#: stop early (empirical).
_FEW_PATHS, _SURE_ENOUGH = 16, 0.1
#: A bias counts if it passes its allowance, and its standard error, this many times (empirical).
_SIGNIFICANT = 4
#: A run that needs this many times the cap gets only a part of it (empirical).
_HOPELESS = 10


@dataclass(frozen=True)
class SamplingPlan:
    """What the fan of tasks is to do. With no `paths`, the rates are `known` without any."""

    design: Design | None = None
    paths: int = 0
    #: The paths that go together, since a run has a small cost of its own.
    unit: int = 1
    #: The number of the first path.
    first: int = 0
    weights: Weights | None = None
    species: tuple[int, ...] = ()
    doubt: ConvergenceStatus = ConvergenceStatus.NONE
    #: Whether the cap cut the run short.
    capped: bool = False
    work: float = 0.0
    known: float = 0.0
    #: The request's pairs that it is for.
    pairs: tuple[int, ...] = (0,)
    #: The pilot's own rate of the neediest pair, and its error: good enough to steer a search by.
    preview: tuple[float, float] = (np.nan, np.nan)
    #: What is wrong with a propensity, if the equilibration met such a fault.
    fault: str = ""
    #: Whether the equilibration ever saw a positive propensity among those that are scored.
    sighted: bool = True


class _Pilot:
    def __init__(
        self, request: RateProblem, settled: EquilibrationResult, first: Role = "reference"
    ) -> None:
        self.request, self.equilibration = request, settled
        self.unbiased = _UNBIASED[_UNBIASED.index(first) :]
        self.work, self.doubt, self.used = settled.work, settled.doubt, 0
        self.pairs = range(request.pairs)
        #: Where the precision cannot be had, the whole cap would buy little more than this part.
        self.part = max(0.02 * request.max_work, min(request.max_work, 3e9))
        self.cap, self.accuracy = self.part if self.doubt else request.max_work, _ACCURACY
        # What filters know of their start fades from the information as exp(-2 t/memory).
        self.lives = max(2.5, 0.5 * np.log(1 / (8 * ALLOWANCE * request.precision)))
        firings = self.equilibration.forecast.firings[0]
        scored = [k for term in request.problem.terms for each in term.channels for k in each]
        self.typical_rate, self.sighted = float(firings[scored].sum()) or 1.0, firings[scored].any()
        self.event_time = 1 / (float(firings.sum()) or 1.0)
        #: The time that the least pilot and the least run take together, in relaxation times.
        self.least = _FIRST_PATHS * (self.lives + 2 * _BLOCKS) + LEAST_PATHS * 3 * self.lives

    def design(self, role: Role, memory: float, size: int = _FIRST_SIZE) -> Design:
        settled = self.equilibration
        warm_up, block = settled.warm_up, max(2 * memory, settled.rarest / 2)
        if settled.doubt in NEVER_STATIONARY:
            # Keep within the times that the equilibration got through.
            memory = min(memory, settled.warm_up / 4 / (self.lives + 2 * _BLOCKS))
            warm_up, block = settled.warm_up / 2, 2 * memory
        elif self.doubt:
            block = 2 * memory
        return Design(
            method=registry.with_role(role),
            size=size,
            warm_up=warm_up,
            burn_in=self.lives * memory,
            window=_BLOCKS * block,
            blocks=_BLOCKS,
            typical_rate=self.typical_rate,
            accuracy=self.accuracy,
            work_limit=max(self.cap / 8, 1e6),
        )

    def run(self, design: Design, count: int) -> Blocks:
        blocks = rates(self.request, design, "pilot", self.used, count)
        self.used, self.work = self.used + count, self.work + blocks.work
        return blocks

    def refuses(self, role: Role) -> bool:
        chosen, settings = (
            registry.FILTERS[registry.with_role(role)],
            registry.checked_settings(2**52, {}),
        )
        return bool(chosen.refusal(self.request.problem, self.equilibration.forecast, settings))

    def work_rate(self, role: Role, memory: float) -> float:
        """A filter's work per unit time, from two short paths. Infinite if it cannot run."""
        if self.refuses(role):
            return np.inf
        design, length = self.design(role, memory), min(memory, 500 * self.event_time)
        length = min(length, design.burn_in)
        limit = max(self.cap / 200, 1e6)
        blocks = self.run(
            replace(design, burn_in=length, window=length, blocks=1, work_limit=limit), 2
        )
        if blocks.failed.all():
            return np.inf
        # By the event, since two paths may both have been in a quiet state, or in a busy one.
        per_event = (blocks.work - blocks.warm_up_work) / (blocks.events.sum() + 4)
        return float(per_event / self.event_time)

    def reference_work(self) -> float:
        """The least work that the reference filter is expected to take, with no path run."""
        own = self.request.problem, registry.with_role("reference"), self.equilibration.forecast, 0
        cost = registry.expected_cost(*own, "conditional", registry.checked_settings(2**52, {}))[0]
        return (
            np.inf if self.refuses("reference") else cost * self.least * self.equilibration.memory
        )

    def choose(self) -> tuple[Role, float]:
        """The surest filter that the cap affords, and the relaxation time to allow for."""
        settled, memory = self.equilibration, self.equilibration.memory
        needed = max(self.least * memory, 0 if self.doubt else 200 * settled.rarest)
        # Rare switches between states make noise of their own, which takes many least runs.
        switches = settled.multistable and settled.network_time > _SLOW_SWITCH * settled.filter_time
        cap = self.part if switches else self.cap
        costs: dict[Role, float] = {}
        for role in self.unbiased:
            costs[role] = self.work_rate(role, memory)
            if costs[role] * needed < _AFFORDABLE * cap:
                return role, memory
        # It is the network that is slow, if an unbiased filter has the time to forget its start.
        shortest = min(max(settled.filter_time, 20 * self.event_time), memory)
        for role, cost in costs.items():
            affordable = self.part / (self.least * cost)
            if affordable > shortest:
                self._give_up(
                    ConvergenceStatus.TRAPPED if settled.multistable else ConvergenceStatus.WORK_CAP
                )
                return role, min(affordable, memory)
        self._give_up(
            ConvergenceStatus.TRAPPED if settled.multistable else ConvergenceStatus.UNCHECKED_BIAS
        )
        for cheap in LOW_FIDELITY[::-1]:
            affordable = self.cap / (self.least * self.work_rate(cheap, memory))
            if affordable > memory:
                break
        return cheap, min(max(affordable, shortest / 10), memory)

    def _give_up(self, doubt: ConvergenceStatus) -> None:
        self.doubt, self.cap = self.doubt or doubt, self.part

    def target(self, statistics: PilotStatistics) -> float:
        """The standard error to aim for, at the low end of what the rate may be."""
        rate = max(abs(statistics.rate) - 3 * statistics.error, statistics.error, 1e-100)
        bias = min(abs(statistics.richardson_correction) / (self.request.precision * rate), 0.7)
        return float(self.request.precision * rate * np.sqrt(1 - ALLOWANCE**2 - bias**2))

    def least_time(self, design: Design, statistics: PilotStatistics) -> float:
        """The time that the run must cover, whatever the noise."""
        rare = 0 if self.doubt else 150 * self.equilibration.rarest
        return max(rare, min(_SLIGHT / statistics.work_rate, 4 * LEAST_PATHS * design.window))

    def need(self, design: Design, statistics: PilotStatistics) -> Allocation:
        return allocate(
            design, statistics, self.target(statistics), self.least_time(design, statistics)
        )

    def analysed(self, design: Design, blocks: Blocks) -> dict[int, PilotStatistics]:
        """The findings for the pairs that need about as many paths as most do, or fewer."""
        precision = self.request.precision
        by_pair = {i: analyse(design, blocks.of_pair(i), None, precision) for i in self.pairs}
        needs = {i: self.need(design, each).work for i, each in by_pair.items()}
        most = _ALIKE * np.quantile(list(needs.values()), 0.5, method="lower")
        return {i: each for i, each in by_pair.items() if not needs[i] > most}

    def neediest(self, design: Design, by_pair: dict[int, PilotStatistics]) -> int:
        return max(by_pair, key=lambda pair: self.need(design, by_pair[pair]).work)

    def study(self, design: Design) -> dict[int, PilotStatistics] | None:
        """Run paths until more would not repay their work. None if too many fail."""
        first, parts = self.used, [self.run(design, _FIRST_PATHS)]
        wanted = design.method not in map(registry.with_role, LOW_FIDELITY)
        while True:
            blocks = joined(parts)
            count = len(blocks.failed)
            if blocks.failed.mean() > MOST_FAILED:
                return None
            enough = count >= _FEW_PATHS or blocks.work > 3 * _SLIGHT
            if enough:
                by_pair = self.analysed(design, blocks)
                worst = by_pair[self.neediest(design, by_pair)]
                run = self.need(design, worst)
                # If a few blocks make up the variance, there may be worse that it has not met.
                share = (
                    _SHARE * run.work
                    if worst.uncertainty < _SURE_ENOUGH
                    else run.work + 10 * _SLIGHT
                )
                left = min(share, 0.1 * self.cap) - blocks.work
                if left < blocks.work or count >= _MOST_PATHS:
                    break
            more = int(np.clip(left / blocks.work, 1, 3)) if enough else 3
            parts.append(self.run(design, min(more * count, _MOST_PATHS - count)))

        # Cheap paths can only help where the noise, and not the least run, sets the cost.
        if wanted and run.work > 2 * allocate(design, worst, np.inf, 0).work:
            roles = LOW_FIDELITY if run.work > _LONG else LOW_FIDELITY[:1]
            options = [
                by_pair,
                *(self.with_low_fidelity(design, blocks, x, first, by_pair) for x in roles),
            ]
            aims = {i: (self.target(x), self.least_time(design, x)) for i, x in by_pair.items()}
            by_pair = min(
                filter(None, options),
                key=lambda each: max(allocate(design, each[i], *aims[i]).work for i in aims),
            )
        if self.equilibration.multistable:
            # A few paths may all have been in a quiet state, where the run's will not be.
            pace = (blocks.events.mean() + 1) / (design.burn_in + design.window)
            factor = max(1 / (self.event_time * pace), 1)
            by_pair = {i: replace(x, work_rate=x.work_rate * factor) for i, x in by_pair.items()}
        if blocks.doubted:
            self.doubt = self.doubt or ConvergenceStatus.UNCHECKED_BIAS
        return by_pair

    def with_low_fidelity(
        self,
        design: Design,
        blocks: Blocks,
        role: Role,
        first: int,
        plain: dict[int, PilotStatistics],
    ) -> dict[int, PilotStatistics] | None:
        """The findings with an approximate filter as a control, if that pays."""
        count, method = len(blocks.failed), registry.with_role(role)
        if self.refuses(role):
            return None
        limited = replace(design, work_limit=blocks.work / count / (1 if role == "fast" else 5))
        cheap = low_fidelity_rates(self.request, limited, method, "pilot", first, max(count, 32))
        self.work += cheap.work
        if cheap.failed.any():
            return None
        precision, worst = self.request.precision, self.neediest(design, plain)
        inputs = {i: (design, blocks.of_pair(i), cheap.of_pair(i), precision) for i in plain}
        lead = analyse(*inputs[worst])
        by_pair = {
            i: lead if i == worst else analyse(*inputs[i], [lead.weights.ratio]) for i in plain
        }
        return {i: replace(x, weights=replace(x.weights, role=role)) for i, x in by_pair.items()}

    def still_settling(self, statistics: PilotStatistics) -> bool:
        """Whether the first block differs from the rest, by enough to bias a window."""
        excess = statistics.values[:, 0].mean() - statistics.values[:, 1:].mean()
        spread = max(statistics.values[:, 0].std(), statistics.values[:, 1:].std())
        matters = abs(excess) > _SIGNIFICANT * ALLOWANCE * self.request.precision * abs(
            statistics.rate
        )
        return bool(
            matters and abs(excess) > _SIGNIFICANT * spread / np.sqrt(len(statistics.values))
        )

    def too_biased(self, statistics: PilotStatistics) -> bool:
        """Whether the extrapolation is clearly a large share of the error that is allowed."""
        least = abs(statistics.richardson_correction) - 2 * statistics.correction_error
        return least > 0.5 * self.request.precision * abs(statistics.rate)

    def plan(self) -> SamplingPlan:
        (role, memory), size = self.choose(), _FIRST_SIZE
        while True:
            design, before = self.design(role, memory, size), self.work
            by_pair = None if self.refuses(role) else self.study(design)
            if by_pair is None:
                if role == "fast":
                    doubt = self.doubt or ConvergenceStatus.FAILED_PATHS
                    return SamplingPlan(
                        doubt=doubt, work=self.work, known=np.nan, pairs=(*self.pairs,)
                    )
                role = _FALLBACKS[role]
                if role in LOW_FIDELITY:
                    self._give_up(ConvergenceStatus.UNCHECKED_BIAS)
                continue
            unbiased = {i: each for i, each in by_pair.items() if not self.too_biased(each)}
            by_pair = unbiased or by_pair
            # A very small rate could otherwise be all numerical error.
            least_rate = min(abs(each.rate) for each in by_pair.values())
            allowed = 2 * ALLOWANCE * self.request.precision * least_rate * design.burn_in
            if not self.doubt and self.accuracy > max(allowed, _ROUNDING):
                self.accuracy = max(min(allowed, self.accuracy) / 10, _ROUNDING)
                continue
            worst = by_pair[self.neediest(design, by_pair)]
            least = allocate(design, worst, np.inf, 0).work + self.work - before
            if not self.doubt and any(map(self.still_settling, by_pair.values())):
                if self.work + 2 * least < self.cap:
                    memory *= 2
                    continue
                self.doubt = ConvergenceStatus.DRIFTS
            if self.doubt or unbiased or self.work + SIZE_STEP * least > self.cap:
                plan = self._sized(design, by_pair)
                return replace(plan, capped=plan.capped or not unbiased)
            size *= SIZE_STEP

    def _sized(self, design: Design, findings: dict[int, PilotStatistics]) -> SamplingPlan:
        statistics = findings[self.neediest(design, findings)]
        wanted = self.need(design, statistics)
        cap = self.cap if wanted.work < _HOPELESS * self.cap else self.part
        run = within(design, statistics, wanted, max(cap - self.work, 0.1 * cap))
        if self.equilibration.doubt in NEVER_STATIONARY:
            each = statistics.fixed_work + statistics.work_rate * (design.burn_in + design.window)
            run = replace(run, window=design.window, paths=int(np.clip(run.work / each, 4, 4096)))
        limit = max(30 * run.work / run.paths, 1e7)
        return SamplingPlan(
            design=replace(design, window=run.window, blocks=2, work_limit=limit),
            paths=run.paths,
            unit=int(np.ceil(_SLIGHT * run.paths / run.work)),
            weights=Weights.joined([each.weights for each in findings.values()]),
            species=tuple(self.equilibration.species),
            doubt=self.doubt,
            capped=run is not wanted,
            work=self.work,
            pairs=tuple(findings),
            sighted=bool(self.sighted),
            preview=(
                statistics.rate,
                float(np.hypot(statistics.error, statistics.richardson_correction)),
            ),
        )


def _plan(request: RateProblem, settled: EquilibrationResult, first: Role) -> SamplingPlan:
    """A thrifty plan, with no surer filter than `first`, if that leaves no doubt; else the best."""
    plain = not (settled.doubt or settled.multistable) and request.max_work > 2 * _THRIFT
    if plain and _LONG < _Pilot(request, settled).reference_work() < np.inf:
        plan = _Pilot(replace(request, max_work=_THRIFT), settled, first).plan()
        if not (plan.doubt or plan.capped):
            return plan
        settled = replace(settled, work=plan.work)
    return _Pilot(request, settled).plan()


def make_plans(request: RateProblem) -> list[SamplingPlan]:
    """Plans that cover the pairs of one point. Those with no channel have rates of exactly zero.

    Pairs share a plan, and so their paths and filters, if they suit the same filter and need about
    as many paths.
    """
    pairs = range(request.pairs)
    live = [i for i in pairs if request.about([i]).problem.observers]
    plans = [SamplingPlan(pairs=tuple(i for i in pairs if i not in live))] * (
        len(live) < len(pairs)
    )
    if not live:
        return plans
    settled = equilibrate(request.about(live))
    if settled.fault and not settled.warm_up:
        return [
            *plans,
            SamplingPlan(doubt=settled.doubt, known=np.nan, pairs=(*live,), fault=settled.fault),
        ]
    most = min(request.max_work / request.pairs, _LONG)
    suited = [
        i
        for i in live
        if len(live) == 1 or _Pilot(request.about([i]), settled).reference_work() < most
    ]
    groups: dict[Role, list[int]] = {
        "reference": suited,
        "general": [i for i in live if i not in suited],
    }
    for first, pending in groups.items():
        while pending:
            plan = _plan(request.about(pending), settled, first)
            plans.append(
                replace(plan, pairs=tuple(pending[i] for i in plan.pairs), fault=settled.fault)
            )
            pending = [i for i in pending if i not in plans[-1].pairs]
            settled = replace(settled, work=0.0)
    return plans
