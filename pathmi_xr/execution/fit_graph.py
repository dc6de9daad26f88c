"""The tasks of a fit at one point: climbs from several starts, the top, its profiles, the report.

A profile may find a higher point than the top. So the middle two steps come twice, and the second
time they do nothing unless that has happened.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np

from ..errors import ClosureWarning, ConvergenceWarning, FitWarning
from ..filters.registry import FILTERS, advise, with_role
from ..optimize.likelihood_search import (
    Objective,
    Peak,
    climb,
    climb_rough,
    draws_around,
    refine_peak,
    refine_rough_peak,
)
from ..optimize.profiles import ROOT, Branch, profile, rough_profile
from ..optimize.response_surface import Box
from ..simulation.request import Stop
from .likelihood import Likelihood
from .local import Relayed, send
from .residuals import prediction_errors
from .stopping import stoppable

#: The climbs, and the points among which each after the first chooses its start (empirical).
STARTS, _CANDIDATES = 4, 4
#: The draws, and their sweeps if all parameters are identified and if not (empirical).
DRAWS, _SWEEPS = 100, (4, 20)
#: The points at which each side of a profile is reported.
PROFILE_POINTS = 20
#: A profile that rises this far above the top has found a better one (empirical).
_HIGHER = 0.02
#: A closure matters if a better filter would move the top by this many standard errors, or change
#: the profile's mean depth at an interval's ends by this factor (empirical).
_SHIFT, _FACTOR = 0.5, 1.6
#: The seeds of particles that check a closure, and the standard errors that make a finding
#: (empirical).
_SEEDS, _SURE = 3, 2.5
#: Particles do the check if the exact filter turns out to need more work than this (empirical).
_CHECK_WORK = 3e9


@dataclass(frozen=True)
class Fit:
    """A likelihood within a box. A closure is checked by the filter that is named as `better`."""

    likelihood: Likelihood
    box: Box
    better: str | None

    def objective(self, point: np.ndarray | None = None, **changes: object) -> Objective:
        """In the box's coordinates, with any new reference `point` and changes to the job."""
        function = (
            self.likelihood
            if point is None
            else self.likelihood.around(self.box.values(point), **changes)
        )
        return lambda x: function.quietly(self.box.values(x), [])


def _climb(fit: Fit, number: int, _: Stop) -> Peak:
    """The first start is the network's own values."""
    likelihood, objective, widths = fit.likelihood, fit.objective(), fit.box.widths
    own = likelihood.reference[[likelihood.job.names.index(x) for x in likelihood.names]]
    points = fit.box.spread((STARTS - 1) * _CANDIDATES).reshape(STARTS - 1, _CANDIDATES, -1)
    start = max(points[number - 1], key=objective) if number else fit.box.coordinates(own)
    return (climb_rough if likelihood.rough else climb)(objective, start, widths)


def _top(fit: Fit, peaks: list[Peak], _: Stop) -> Peak:
    best = max(peaks, key=lambda peak: peak.height)
    if best.height == -np.inf:
        raise ValueError(
            "The record is impossible at every start of the search, or the filter fails there. "
            "filter_record shows the cells and the times. Widen the bounds, or try "
            'start="stationary".'
        )
    own = fit.objective(best.point), best.point, fit.box.widths
    return (
        refine_rough_peak(*own, fit.likelihood.job.seed)
        if fit.likelihood.rough
        else refine_peak(*own)
    )


def _branch(fit: Fit, peak: Peak, number: int, _: Stop) -> Branch:
    follow = rough_profile if fit.likelihood.rough else profile
    return follow(
        fit.objective(peak.point), peak, fit.box.widths, number // 2, 2 * (number % 2) - 1
    )


def _highest(branches: list[Branch]) -> Peak:
    best = max(branches, key=lambda branch: branch.heights.max())
    return Peak(best.points[np.argmax(best.heights)], best.heights.max())


def _new_top(fit: Fit, peak: Peak, branches: list[Branch], stop: Stop) -> Peak | None:
    higher = _highest(branches)
    return _top(fit, [higher], stop) if higher.height > peak.height + _HIGHER else None


def _new_branch(fit: Fit, peak: Peak | None, branch: Branch, number: int, stop: Stop) -> Branch:
    return _branch(fit, peak, number, stop) if peak else branch


def _doubts(
    fit: Fit, peak: Peak, branches: list[Branch], identified: np.ndarray, at_bound: np.ndarray
) -> Iterator[Warning]:
    names = fit.likelihood.names
    for i, name in enumerate(names):
        partners = np.any(
            [x.partners(peak, fit.box.widths) for x in branches[2 * i : 2 * i + 2]], axis=0
        )
        if at_bound[i]:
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


def _check(fit: Fit, peak: Peak, branches: list[Branch]) -> Iterator[Warning]:
    """Compare a closure with a better filter, at the top and near each end of each interval."""
    nearest = [int(np.argmin(abs(peak.height - x.heights - ROOT**2 / 2))) for x in branches]
    points = [peak.point, *(x.points[i] for x, i in zip(branches, nearest, strict=True))]
    better, limit = str(fit.better), _CHECK_WORK / len(fit.likelihood.cells)
    if FILTERS[better].smooth_settings is not None:
        tried = fit.objective(peak.point, method=better, work_limit=limit, attempts=1)(peak.point)
        better = better if np.isfinite(tried) else with_role("general")
    seeds = range(_SEEDS if FILTERS[better].smooth_settings is None else 1)
    heights = np.array(
        [[*map(fit.objective(peak.point, method=better, seed=x), points)] for x in seeds]
    )
    own = peak.height - np.array([x.heights[i] for x, i in zip(branches, nearest, strict=True)])
    with np.errstate(all="ignore"):
        noise = np.sqrt(heights.var(axis=0, ddof=1).mean() / len(seeds)) if len(seeds) > 1 else 0.0
        gaps = ((heights[:, :1] - heights[:, 1:]).mean(axis=0) - own).reshape(-1, 2)
    tilted = abs(gaps[:, 0] - gaps[:, 1]) > 2 * ROOT * _SHIFT + _SURE * 2**0.5 * noise
    bent = abs(gaps.mean(axis=1)) > (_FACTOR - 1) * ROOT**2 / 2 + _SURE * 1.5**0.5 * noise
    if not np.isfinite(heights[:, 0]).all():
        yield ClosureWarning(
            f'The fit rests on a closure, and method="{better}" failed to check it.'
        )
    elif (wrong := tilted | bent).any():
        yield ClosureWarning(
            "The closure matters to this fit: a better filter would give another estimate or "
            f"interval for {', '.join(np.compress(wrong, fit.likelihood.names))}. Fit with "
            f'method="{better}".'
        )


def _report(
    fit: Fit, first: Peak, second: Peak | None, branches: list[Branch], stop: Stop
) -> tuple[dict[str, Any], list[Warning]]:
    peak, likelihood, box, alerts = second or first, fit.likelihood, fit.box, list[Warning]()
    size, estimate = len(box.widths), box.values(peak.point)
    ends, closed = (
        np.array([x.end(peak.height, box.widths) for x in branches]).reshape(size, 2, 2).T
    )
    identified, at_bound = closed.all(axis=0), (peak.point <= 0) | (peak.point >= box.widths)
    alerts += _doubts(fit, peak, branches, identified, at_bound)
    alerts += _check(fit, peak, branches) if fit.better else ()
    converged = peak.converged and _highest(branches).height <= peak.height + _HIGHER
    if not converged:
        message = (
            "The fit has not converged: the log-likelihood was still rising. Fit again from "
            "with_values(net, fit)."
        )
        alerts.append(ConvergenceWarning(message))
    if peak.noise > ROOT**2 / 2:
        message = (
            f"The particles' noise in the log-likelihood is {peak.noise:.2g}, which blurs the "
            "intervals. Raise particles, or use <reference> or <closer>."
        )
        alerts.append(FitWarning(advise(message)))

    def quadratic(point: np.ndarray) -> float:
        return peak.height - (point - peak.point) @ peak.precision @ (point - peak.point) / 2

    objective = quadratic if likelihood.rough else fit.objective(peak.point)
    draws = draws_around(
        objective, peak, box.widths, DRAWS, _SWEEPS[not identified.all()], likelihood.job.seed
    )
    places, heights = np.array(
        [_sampled(peak, *branches[2 * i : 2 * i + 2]) for i in range(size)]
    ).swapaxes(0, 1)
    own = list[Warning]()
    errors = prediction_errors(
        likelihood.job, likelihood.values(estimate), likelihood.cells, stop, own
    )
    checked = fit.better == with_role("reference")
    return {
        "estimate": estimate,
        "lower": box.values(ends[0]),
        "upper": box.values(ends[1]),
        "identified": identified,
        "at_bound": at_bound,
        "log_likelihood": peak.height,
        "aic": 2 * size - 2 * peak.height,
        "converged": converged,
        "method": likelihood.method,
        "profile_value": box.values(places.T).T,
        "profile_log_likelihood": heights,
        "draws": box.values(draws).T,
        "prediction_error": errors,
    }, alerts + [x for x in own if not (checked and isinstance(x, ClosureWarning))]


def _sampled(peak: Peak, below: Branch, above: Branch) -> tuple[np.ndarray, np.ndarray]:
    """A profile at even steps on each side. It is the signed root that is interpolated."""
    from scipy.interpolate import PchipInterpolator

    places = np.r_[below.points[:0:-1, below.axis], above.points[:, below.axis]]
    heights = np.r_[below.heights[:0:-1], above.heights]
    places = places[heights > -np.inf]
    heights = heights[heights > -np.inf]
    top = peak.point[below.axis]
    wanted = np.r_[
        np.linspace(places[0], top, PROFILE_POINTS, endpoint=False),
        np.linspace(top, places[-1], PROFILE_POINTS + 1),
    ]
    roots = np.sign(places - top) * np.sqrt(np.maximum(peak.height - heights, 0))
    between = PchipInterpolator(places, roots)(wanted) if len(places) > 1 else 0 * wanted
    return wanted, peak.height - between**2


def _as_task(work: Callable[..., Any], *arguments: object) -> Any:
    return stoppable(partial(work, *arguments))


def _sent(report: tuple[dict[str, Any], list[Warning]]) -> dict[str, Any]:
    send(report[1])
    return report[0]


def lazy_fit(fit: Fit) -> Any:
    """The variables of one point's fit, as a delayed dictionary."""
    held, sides = dask.delayed(fit, traverse=False), range(2 * len(fit.box.lows))

    def task(work: Callable[..., Any], *arguments: object) -> Any:
        return dask.delayed(Relayed(_as_task))(work, held, *arguments)

    top = task(_top, [task(_climb, number) for number in range(STARTS)])
    branches = [task(_branch, top, number) for number in sides]
    new_top = task(_new_top, top, branches)
    branches = [task(_new_branch, new_top, branches[number], number) for number in sides]
    return dask.delayed(Relayed(_sent))(task(_report, top, new_top, branches))
