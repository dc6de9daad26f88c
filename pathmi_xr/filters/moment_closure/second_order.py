"""A cheap step, for plain moments that change little between the events that a filter sees.

The covariances take one Euler step, and the means one of second order. With the slopes k at the
start and k' after a fixed short time e, a step of length h gives

    m(h) = m + h k + h^2 (k' - k)/(2 e),    a(h) = a + h (a' - a)/e,    and b likewise,

where a and b are the marginal propensities. The closure's skews stay as they were at the start, up
to and including the jump. The score takes the logarithm of those a/b at a firing, and the exact
integral of those b - a. The longest h follows from the same slopes, so no step is ever rejected,
and nothing depends on when the next event comes. The score is therefore a true likelihood ratio,
and the step's error enters its mean squared. Observers do stop at each other's events, which adds
an error of first order in the step's own; the validation's `steps` measures the two together.
Giving each observer steps of its own is slower and less accurate, since the errors of shared steps
cancel between the observers. A step of first order would save little, and double the error.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import islice
from typing import cast

from ..._jit import lanes
from ..._jit.tape import Tape, Traced
from ...model.expression import TIME
from .closure import Closure
from .family import Belief
from .integrators import copy_counts, flag_for_review, step_end
from .plain import Plain
from .steps import SMALL, fired_rates, integrate, jump, move_clock, spreads
from .tracing import NO_STEP, ClosureTracer

#: The time e, in mean times between two stops (empirical).
_PROBE = 2.0
#: The longest step, in the same unit (empirical).
_LONGEST = 10.0
#: The longest step times the stiffness. Euler steps are stable up to 2 (derived).
_STABLE = 1.5
#: A mean's term in h^2 may be so many times `step_tolerance` of its size. The error is of the next
#: order (empirical).
_BEND = 1.5
#: In a step, a marginal propensity may change by this share (empirical).
_DRIFT = 0.375
#: A propensity's change counts in ratio down to so many firings in the time e (empirical).
_FEW_FIRINGS = 1e-5


@dataclass(frozen=True)
class _Plan:
    """What a step needs from its start, for all observers in turn."""

    #: For each hidden species, the closure's skew and the mean's k' - k.
    skews: list[Traced]
    bends: list[Traced]
    #: The k of each number in the beliefs.
    slopes: list[Traced]
    #: a and b of each channel of each term, and their a' - a and b' - b.
    rates: list[Traced]
    rises: list[Traced]

    def write(self, tracer: ClosureTracer) -> None:
        values = *self.skews, *self.bends, *self.slopes, *self.rates, *self.rises
        for row, x in zip(tracer.slope_rows(0), values, strict=True):
            tracer.write(row, x)

    @staticmethod
    def read(tracer: ClosureTracer) -> "_Plan":
        values = iter(tracer.slopes(0))
        return _Plan(*([*islice(values, size)] for size in tracer.scheme.plan_sizes))


def _closures(tracer: ClosureTracer, beliefs: Belief, skews: list[Traced]) -> list[Closure]:
    remaining = iter(skews)
    return [
        cast(Plain, family).at(belief, tracer.value, [*islice(remaining, len(family.closed))])
        for family, belief in tracer.split(beliefs)
    ]


def _scored_rates(tracer: ClosureTracer, filters: list[Closure]) -> list[Traced]:
    return [x for term in tracer.terms for _, *pair in tracer.scored(filters, term) for x in pair]


def _probe(tracer: ClosureTracer) -> Traced:
    """The time e."""
    return _PROBE / tracer.constants.setting(tracer.tape, "stop_rate")


def _plan(tracer: ClosureTracer, first: list[Closure], probe: Traced) -> _Plan:
    skews = [x for f in first for x in f.skew]
    slopes = [k for f in first for k in f.drift()]
    if TIME in tracer.counts:
        tracer.counts[TIME] = tracer.counts[TIME] + probe
    moved = [y + probe * k for y, k in zip(tracer.state, slopes, strict=True)]
    later = _closures(tracer, moved, skews)
    bends = [
        after - before
        for (_, drifts), closure in zip(tracer.split(slopes), later, strict=True)
        for before, after in zip(drifts, closure.mean_drift(), strict=False)
    ]
    rates = _scored_rates(tracer, first)
    probed = _scored_rates(tracer, later)
    return _Plan(skews, bends, slopes, rates, [y - x for x, y in zip(rates, probed, strict=True)])


def _least_ratio(sizes: Iterable[Traced], changes: list[Traced]) -> Traced:
    ratios = [lanes.absolute(lanes.divide(x, y)) for x, y in zip(sizes, changes, strict=True)]
    return reduce(lanes.minimum, ratios) if ratios else math.inf


def trace_plan(tracer: ClosureTracer) -> Tape:
    """Write each lane's plan, and the longest step that it allows. Flags lanes to review."""
    copy_counts(tracer)
    flag_for_review(tracer)
    first = cast(list[Closure], tracer.equations(tracer.state))
    probe = _probe(tracer)
    stiffness = reduce(lanes.maximum, (each.stiffness() for each in first))
    plan = _plan(tracer, first, probe)
    plan.write(tracer)
    tracer.tape.split(stiffness, *plan.bends, *plan.rates, *plan.rises)
    sizes = (lanes.minimum(*x) for each in tracer.split(tracer.state) for x in spreads(*each))
    allowed = 2 * _BEND * tracer.constants.setting(tracer.tape, "step_tolerance") * probe
    limits = [
        probe * (_LONGEST / _PROBE),
        lanes.divide(_STABLE, stiffness),
        (_DRIFT * probe) * _least_ratio((x + _FEW_FIRINGS / probe for x in plan.rates), plan.rises),
        lanes.sqrt(allowed * _least_ratio((x + SMALL for x in sizes), plan.bends)),
    ]
    tracer.write(tracer.work.step, reduce(lanes.minimum, limits))
    return tracer.tape


def trace_clock(tracer: ClosureTracer) -> Tape:
    """Move each lane's clock to the end of its step. Flags the lanes that reach an output."""
    goal, meets = step_end(tracer, tracer.read(tracer.work.step))
    tracer.write(tracer.work.length, goal - tracer.tape.load(tracer.rows.clock))
    move_clock(tracer, goal, meets)
    return tracer.tape


def _beliefs_after(tracer: ClosureTracer, plan: _Plan, length: Traced, share: Traced) -> Belief:
    bends = iter(plan.bends)
    new = []
    states = tracer.split(tracer.state)
    trends = tracer.split(plan.slopes)
    for (family, old), (_, slopes) in zip(states, trends, strict=True):
        for i in range(len(family.closed)):
            slopes[i] = slopes[i] + (0.5 * share) * next(bends)
        new += [y + length * k for y, k in zip(old, slopes, strict=True)]
    return new


def trace_step(tracer: ClosureTracer) -> Tape:
    """Follow the plan to the clock, and jump. Flags the lanes that need `trace_repair`."""
    work = tracer.work
    plan = _Plan.read(tracer)
    length = tracer.read(tracer.work.length)
    stepped = tracer.read(work.fired) > NO_STEP
    share = length * (1.0 / _probe(tracer))
    tracer.write(work.steps, lanes.add_where(stepped, tracer.read(work.steps)))
    both_ends = ((x, x + share * rise) for x, rise in zip(plan.rates, plan.rises, strict=True))
    gains = []
    rates = []
    for term in tracer.terms:
        ends = []
        gaps = []
        for channel in tracer.problem.terms[term].channels:
            (a, a_end), (b, b_end) = islice(both_ends, 2)
            ends.append((channel, a_end, b_end))
            gaps.append((b - a) + (b_end - a_end))
        gains.append((0.5 * length) * lanes.total(gaps))
        rates.append(fired_rates(tracer, ends))
    new = _beliefs_after(tracer, plan, length, share)
    integrate(tracer, stepped, new, gains)
    return jump(tracer, new, _closures(tracer, new, plan.skews), rates)
