"""The result of a fit: its variables, and the warnings that go with them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...errors import ClosureWarning, ConvergenceWarning, FitWarning
from ...filters.registry import advise
from ..resumption import Answer, Kinds
from .checks import Finding
from .optimize.draws import draws_around
from .optimize.profiles import ROOT, Branch
from .optimize.ranges import Ranges
from .optimize.shapes import Objective, Peak, Shape
from .plans import Fit, Plan
from .residuals import misfits, prediction_errors

DRAWS = 100
#: The sweeps over the draws, if the likelihood is smooth and fixes all parameters (empirical).
_FEW_SWEEPS = 4
#: Those for any other, which has twice as many if several parameters can form a ridge (empirical).
_MANY_SWEEPS = 10
#: The points at which each side of a profile is reported.
PROFILE_POINTS = 20
KINDS: Kinds = {
    **dict.fromkeys(("estimate", "lower", "upper"), (("parameter",), "f8")),
    **dict.fromkeys(("identified", "at_bound"), (("parameter",), "?")),
    **dict.fromkeys(("log_likelihood", "aic"), ((), "f8")),
    "converged": ((), "?"),
    "method": ((), "U16"),
    "profile_value": (("parameter", "profile_point"), "f8"),
    "profile_log_likelihood": (("parameter", "profile_point"), "f8"),
    "draws": (("parameter", "draw"), "f8"),
    "prediction_error": (("measurement", "sample", "frame"), "f8"),
}


@dataclass(frozen=True)
class Found:
    """Where a search ended. The `branches` are the lower and the upper side of each profile."""

    plan: Plan
    peak: Peak
    shape: Shape
    branches: list[Branch]
    finding: Finding

    @property
    def sides(self) -> list[tuple[Branch, Branch]]:
        return list(zip(self.branches[::2], self.branches[1::2], strict=True))


def _unfixed(fit: Fit, found: Found, identified: np.ndarray) -> Iterator[Warning]:
    names = fit.likelihood.names
    at_bound = fit.ranges.on_bound(found.peak.point)
    for i, (name, sides) in enumerate(zip(names, found.sides, strict=True)):
        partners = np.any([x.partners(found.shape) for x in sides], axis=0)
        each = fit.ranges.each[i]
        if found.peak.point[i] == fit.ranges.lower[i] and each.floor > each.low:
            yield FitWarning(
                f"The estimate of {name} runs to 0 (see at_bound), so it is held just above that. "
                "If it is a noise, the data have none, and log_likelihood and aic mean nothing. "
                "Write such a measurement with '=', as in 'every 1: N = X'."
            )
        elif at_bound[i]:
            yield FitWarning(
                f"The estimate of {name} lies on a bound (see at_bound). Widen its range."
            )
        if not identified[i] and partners.any():
            yield FitWarning(
                f"The data cannot fix {name}, which trades against "
                f"{', '.join(np.compress(partners, names))} (see identified). Give one of them a "
                "value, or fit their combination."
            )
        elif not identified[i] and not at_bound[i]:
            yield FitWarning(
                f"The data cannot fix {name}, whose interval reaches a bound (see identified). "
                "Give it a value, widen its range, or add data that depend on it."
            )


def _unconverged(fit: Fit, found: Found) -> Iterator[Warning]:
    if found.finding.plan or not found.peak.converged:
        yield ConvergenceWarning(
            "The fit has not converged: the search had not come to rest. Fit again from "
            "with_values(net, fit)."
        )
    if failed := dict.fromkeys(
        fit.likelihood.names[x.axis] for x in found.branches if x.has_failed
    ):
        yield ConvergenceWarning(
            f"The interval of {', '.join(failed)} is cut short, since the filter fails or takes "
            "far too long beyond it. Narrow the range, or see filter_record there."
        )
    if found.shape.noise > ROOT**2 / 2:
        message = (
            f"The particles' noise in the log-likelihood is {found.shape.noise:.2g}, which blurs "
            "the intervals. Raise particles, or use <reference> or <closer>."
        )
        yield FitWarning(advise(message))


def _sampled(ranges: Ranges, below: Branch, above: Branch) -> tuple[np.ndarray, np.ndarray]:
    """A profile at even steps on each side. Its signed root is interpolated."""
    from scipy.interpolate import PchipInterpolator

    axis = below.axis
    alone = Ranges([ranges.each[axis]])
    places = np.r_[below.points[:0:-1, axis], above.points[:, axis]]
    roots = np.r_[-below.roots[:0:-1], above.roots]
    places = places[np.isfinite(roots)]
    roots = roots[np.isfinite(roots)]
    ends = np.array([[places[0]], [below.points[0, axis]], [places[-1]]])
    steps = np.linspace(0, 2, 2 * PROFILE_POINTS + 1)
    if ranges.is_from_zero[axis]:
        wanted = alone.coordinates(np.interp(steps, range(3), alone.values(ends)[:, 0])[:, None])
    else:
        wanted = alone.nearest(np.interp(steps, range(3), ends[:, 0])[:, None])
    between = PchipInterpolator(places, roots)(wanted[:, 0]) if len(places) > 1 else 0 * steps
    return alone.values(wanted)[:, 0], below.heights[0] - between**2 / 2


def _draws(fit: Fit, found: Found, is_identified: bool) -> np.ndarray:
    peak = found.peak
    shape = found.shape
    ranges = fit.ranges

    def quadratic(point: np.ndarray) -> float:
        offsets = (point - peak.point) / shape.scales
        return peak.height - offsets @ shape.precision @ offsets / 2

    is_noisy = fit.function(found.plan, peak.point).is_noisy
    objective: Objective = quadratic if is_noisy else fit.objective(found.plan, peak.point)
    ends = np.reshape([x.points[-1, x.axis] for x in found.branches], (-1, 2)).T
    ends = np.where(ranges.is_from_zero, ranges.values(ends), ends)
    is_plain = is_identified and not shape.is_stepped.any()
    sweeps = _FEW_SWEEPS if is_plain else _MANY_SWEEPS * min(len(ranges), 2)
    seed = fit.likelihood.job.seed
    return draws_around(objective, ranges, peak, shape, ends[1] - ends[0], DRAWS, sweeps, seed)


def report(fit: Fit, found: Found) -> Answer:
    """A closure that a better filter has confirmed reports that filter's log-likelihood."""
    ranges = fit.ranges
    peak = found.peak
    plan = found.plan
    finding = found.finding
    lower, upper = np.reshape([x.end(ranges) for x in found.branches], (-1, 2)).T
    is_closed = [x.is_closed(ranges) and not x.has_failed for x in found.branches]
    identified = np.logical_and(is_closed[::2], is_closed[1::2])
    unconverged = list(_unconverged(fit, found))
    doubts = [finding.doubt] if finding.doubt else []
    is_accepted = fit.is_named and isinstance(finding.doubt, ClosureWarning)
    gap = 0.0 if finding.plan else finding.gap
    profiles = np.array([_sampled(ranges, *sides) for sides in found.sides])
    function = fit.function(plan, peak.point)
    job = replace(function.job, refinement=plan.resolution.refinement)
    of_filter: list[Warning] = []
    errors = prediction_errors(job, function.reference, function.cells, of_filter)
    lows = np.array([x.low for x in ranges.each])
    variables = {
        "estimate": ranges.values(peak.point),
        "lower": np.where(
            ranges.is_logarithmic & (lower == ranges.lower), lows, ranges.values(lower)
        ),
        "upper": ranges.values(upper),
        "identified": identified,
        "at_bound": ranges.on_bound(peak.point),
        "log_likelihood": peak.height + gap,
        "aic": 2 * len(ranges) - 2 * (peak.height + gap),
        "converged": not unconverged and (is_accepted or not doubts),
        "method": plan.method,
        "profile_value": profiles[:, 0],
        "profile_log_likelihood": profiles[:, 1] + gap,
        "draws": _draws(fit, found, all(is_closed)).T,
        "prediction_error": errors,
    }
    alerts = [*_unfixed(fit, found, identified), *unconverged, *doubts, *misfits(job, errors)]
    # The checks have said more of a closure than its own diagnostics can.
    return Answer(variables, alerts + [x for x in of_filter if not isinstance(x, ClosureWarning)])
