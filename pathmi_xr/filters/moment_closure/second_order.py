"""A cheap step, for plain moments that change little between the events that a filter sees.

The covariances take one Euler step, and the means one of second order. With the slopes k at the
start and k' after a short time e, a step of length h gives

    m(h) = m + h k + h^2 (k' - k)/(2 e),    a(h) = a + h (a' - a)/e,    and b likewise,

where a and b are the marginal propensities. The score takes the logarithm of those a/b at a firing,
and the exact integral of those b - a. Neither e nor the check of the error depends on h, and so on
when the next event comes. The score is therefore a true likelihood ratio, and the step's error
enters its mean squared. Observers do stop at each other's events, which adds an error of first
order in the step's own; `benchmarks/steps.py` measures the two together.
"""

from functools import partial, reduce
from typing import cast

from ..._jit import lanes
from ..._jit.tape import Tape, Traced
from ...model.expression import TIME
from ...simulation.ssa import is_one_of
from .closure import Closure, Moments
from .family import Equations
from .plain import least_variance
from .steps import SMALL, accept, spreads
from .tracing import Tracer

#: The time e, as a share of the longest step that is planned (empirical).
_PROBE = 0.4
#: Over that time, a marginal propensity may change by this share of itself, or by so many expected
#: firings (empirical).
_DRIFT, _FEW_FIRINGS = 0.15, 1e-6
#: The longest step times the stiffness. Euler steps are stable up to 2 (derived).
_STABLE = 1.5
#: The next step may be 1.7 times as long if the errors are so many times too small (empirical).
_MARGIN = 3.5


def _scored_rates(tracer: Tracer, filters: list[Equations]) -> list[Traced]:
    """a and b of each channel of each term."""
    return [x for term in tracer.terms for _, *pair in tracer.scored(filters, term) for x in pair]


def trace_start(tracer: Tracer) -> Tape:
    """The one stage: the slopes, the marginal propensities and the stiffness at the start."""
    if tracer.work.start:
        tracer.counts[TIME] = tracer.read(tracer.work.start[0])
    filters = tracer.equations(tracer.state)
    stiffness = reduce(lanes.maximum, (each.stiffness() for each in filters))
    values = [*(k for each in filters for k in each.drift()), *_scored_rates(tracer, filters)]
    for row, x in zip(tracer.slope_rows(1), [*values, stiffness], strict=True):
        tracer.tape.store(row, x, single=tracer.scheme.single)
    return tracer.tape


def trace_finish(tracer: Tracer) -> Tape:
    """The rest of the step, which leaves each term's a/b. Flags lanes that reach an output."""
    work, size, (*first, stiffness) = tracer.work, len(tracer.state), tracer.slopes(1)
    length, planned = tracer.read(work.length), tracer.read(work.step)
    probe = _PROBE * planned
    per_probe = lanes.divide(1.0, probe)
    share = length * per_probe
    if work.start:
        tracer.counts[TIME] = tracer.read(work.start[0]) + probe
    probed = tracer.equations([y + probe * k for y, k in zip(tracer.state, first, strict=False)])
    allowed = tracer.constants.setting(tracer.tape, "step_tolerance") * per_probe
    # Each error, as a share of the most that it may be.
    new, errors = [], [planned * stiffness * (1 / _STABLE)]
    for (family, old), (_, slopes), later in zip(
        tracer.split(tracer.state), tracer.split(first), cast(list[Closure], probed), strict=True
    ):
        for i, (slope, spread) in enumerate(
            zip(later.mean_drift(), spreads(family, old), strict=True)
        ):
            rise = slope - slopes[i]
            slopes[i] = slopes[i] + (0.5 * share) * rise
            errors.append(lanes.absolute(rise / (allowed * (lanes.minimum(*spread) + SMALL))))
        moments = Moments.unflatten(
            len(family.closed), [y + length * k for y, k in zip(old, slopes, strict=True)]
        )
        for i, mean in enumerate(moments.mean):
            moments.upper[i, i] = lanes.maximum(moments.upper[i, i], least_variance(mean))
        new += moments.flatten()
    rates = [(x, y - x) for x, y in zip(first[size:], _scored_rates(tracer, probed), strict=True)]
    errors += [lanes.absolute(dx / (_DRIFT * x + _FEW_FIRINGS * per_probe)) for x, dx in rates]
    worst, pairs = reduce(lanes.maximum, errors), zip(rates[::2], rates[1::2], strict=True)
    meets, gains, ratios = partial(is_one_of, tracer.read(work.meets)), [], []
    for term in tracer.terms:
        own = list(zip(tracer.problem.terms[term].channels, pairs, strict=False))
        full: Traced = 1.0
        reduced: Traced = 1.0
        for channel, ((a, da), (b, db)) in own:
            full = lanes.where(meets(channel), a + share * da, full)
            reduced = lanes.where(meets(channel), b + share * db, reduced)
        ratios.append(lanes.divide(full, reduced))
        mean_gaps = ((b - a) + (0.5 * share) * (db - da) for _, ((a, da), (b, db)) in own)
        gains.append(length * lanes.total(mean_gaps))
    accepted = accept(tracer, new, gains, worst <= 1.0, worst <= 1 / _MARGIN, planned)
    for term, ratio in zip(tracer.terms, ratios, strict=True):
        tracer.write(work.ratios[term], lanes.where(accepted, ratio, 1.0))
    tracer.update_beliefs(accepted, [new])
    return tracer.tape
