"""Whether a fit's function holds at its maximum and at the ends of its intervals, and what to do.

It is compared with the same filter on finer lattices and tails, and with `filter_record`. A closure
is also compared with the exact filter, or else with particles, which then correct it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from scipy.special import logsumexp

from ...errors import ClosureWarning, ConvergenceWarning
from ...estimators.filter_errors import LIKELIHOOD_LIMIT
from ...filters import registry
from ...filters.protocol import number
from ..likelihood.choosing import IN_TRIAL, is_kalman, with_filter
from ..likelihood.frozen import Patience
from ..likelihood.function import Resolution
from .optimize.corrections import Correction
from .plans import NEAR_MAXIMUM, Fit, Plan

#: It calls a function with the fit and each tuple of arguments, side by side, at some work for
#: each.
Spread: TypeAlias = Callable[[Callable[..., Any], Sequence[tuple[object, ...]], float], list[Any]]

#: A resolution is kept if a finer one changes the log-likelihood by less than this (empirical).
_KEPT = LIKELIHOOD_LIMIT / 3
#: The work of a check by the same filter, in calls of the function (empirical).
_CHECK_CALLS = 20
#: The exact filter also looks at these multiples of each estimate, for a maximum that a closure
#: lacks
#: (empirical).
_LOOKS = 0.05, 0.3, 3.0
#: The particles of a first check, the seeds of each, and the most work of one (empirical).
_PARTICLES = 4000
_SEEDS = 4
_PARTICLE_WORK = 1e11
#: They are raised until their standard error is below the first number. Above the second, they can
#: show that a closure is wrong, but not that it is right (empirical).
_QUIET = 0.1
_TOO_NOISY = 0.3
#: The standard errors that make a finding (empirical).
_SURE = 2.5
#: A closure gives way to the better filter after so many corrections (empirical).
_MOST_CORRECTIONS = 4
#: One that was named matters if a profile's end is off by this much, which is about a quarter of
#: the way to it (empirical).
_MATTERS = 1.0
_UNRESOLVED = (
    "The fit has not converged: its likelihood could not be confirmed on finer lattices, at the "
    "estimate or at the end of an interval. filter_record says more there."
)


@dataclass(frozen=True)
class Finding:
    """A better `plan`, if there is one. Without one, the fit holds unless there is a `doubt`."""

    plan: Plan | None = None
    #: Where to go on from, if not from the maximum.
    start: np.ndarray | None = None
    #: The better function less this one, at the maximum.
    gap: float = 0.0
    doubt: Warning | None = None


@dataclass(frozen=True)
class _Probe:
    """The log-likelihood at one point: as it was searched, when checked, and by `filter_record`."""

    searched: float
    resolved: float
    resolution: Resolution
    filtered: float


def _probe(fit: Fit, plan: Plan, around: np.ndarray, point: np.ndarray) -> _Probe:
    function = fit.function(plan, around)
    values = fit.ranges.values(point)
    resolved, resolution = function.resolved(values, plan.resolution)
    filtered = resolved
    if plan.shortcuts and plan.method == registry.with_role("reference"):
        filtered = function.as_filtered(values, resolution.refinement)
    return _Probe(function.at(values, plan.resolution), resolved, resolution, filtered)


def _differ(first: float, second: float, limit: float) -> bool:
    """A value that could not be computed differs from none."""
    return not np.isnan(second) and not np.isclose(first, second, 0, limit)


def check_resolution(
    fit: Fit, plan: Plan, points: np.ndarray, spread: Spread, work: float
) -> Finding:
    """The first point is the maximum. One call of the function takes some `work`."""
    arguments = [(plan, points[0], point) for point in points]
    probes: list[_Probe] = spread(_probe, arguments, _CHECK_CALLS * work)
    if coarse := [x for x in probes if _differ(x.searched, x.resolved, _KEPT)]:
        resolution = reduce(Resolution.joined, (x.resolution for x in coarse), plan.resolution)
        resolution = fit.function(plan, points[0]).in_two_tiers(resolution)
        gap = probes[0].resolved - probes[0].searched
        return Finding(replace(plan, resolution=resolution), gap=gap)
    if any(np.isnan(x.resolved) for x in probes):
        return Finding(doubt=ConvergenceWarning(_UNRESOLVED))
    if any(_differ(x.resolved, x.filtered, LIKELIHOOD_LIMIT) for x in probes):
        return Finding(replace(plan, shortcuts=False), gap=probes[0].filtered - probes[0].searched)
    return Finding()


@dataclass(frozen=True)
class _Better:
    """A better filter's log-likelihoods at some points, and their standard error."""

    plan: Plan
    heights: np.ndarray
    noise: float = 0.0


def _height(
    fit: Fit, plan: Plan, patience: Patience, around: np.ndarray, point: np.ndarray, seed: int = 0
) -> float:
    function = fit.function(plan, around, patience)
    function = replace(function, job=replace(function.job, seed=function.job.seed ^ seed))
    return function.resolved(fit.ranges.values(point), plan.resolution)[0]


def _work(fit: Fit, plan: Plan, patience: Patience, around: np.ndarray) -> float:
    return fit.function(plan, around, patience).work(plan.resolution)


def _by_exact_filter(fit: Fit, points: np.ndarray, spread: Spread) -> _Better | None:
    plan = Plan.of(with_filter(fit.likelihood, registry.with_role("reference")))
    (work,) = spread(_work, [(plan, IN_TRIAL, points[0])], 0.0)
    if work == np.inf:
        return None
    heights = np.array(spread(_height, [(plan, IN_TRIAL, points[0], x) for x in points], work))
    return None if np.isnan(heights).any() else _Better(plan, heights)


def _by_particles(fit: Fit, points: np.ndarray, spread: Spread) -> _Better | None:
    """With ever more of them, for as long as that can still make their noise small."""
    method = registry.with_role("general")
    better = None
    particles = _PARTICLES
    while True:
        plan = Plan.of(
            with_filter(fit.likelihood, method), registry.FILTERS[method].sized(particles)
        )
        (work,) = spread(_work, [(plan, NEAR_MAXIMUM, points[0])], 0.0)
        room = _PARTICLE_WORK / (work * _SEEDS * len(points))
        if room < 1 or (better and better.noise / np.sqrt(4 * room) > _TOO_NOISY):
            return better
        arguments = [
            (plan, NEAR_MAXIMUM, points[0], x, seed)
            for seed in range(1, _SEEDS + 1)
            for x in points
        ]
        logs = np.reshape(spread(_height, arguments, work), (_SEEDS, -1))
        if not np.isfinite(logs).all():
            return better
        noise = float(np.sqrt(logs.var(axis=0, ddof=1).mean() / _SEEDS))
        better = _Better(plan, logsumexp(logs, axis=0) - np.log(_SEEDS), noise)
        if noise < _QUIET or fit.is_named:
            return better
        particles *= 4


def _higher_point(
    fit: Fit, exact: _Better, maximum: np.ndarray, spread: Spread
) -> np.ndarray | None:
    """One far from a closure's maximum. Sharp frames of whole counts can make such a point."""
    values = fit.ranges.values(maximum)
    axes = np.eye(len(maximum), dtype=bool)
    looks = [np.where(axis, factor * values, values) for axis in axes for factor in _LOOKS]
    points = np.unique(fit.ranges.coordinates(np.array(looks)), axis=0)
    heights = spread(_height, [(exact.plan, IN_TRIAL, maximum, x) for x in points], IN_TRIAL.least)
    heights = np.nan_to_num(heights, nan=-np.inf).tolist()
    is_higher = max(heights) > exact.heights.max() + LIKELIHOOD_LIMIT
    return points[np.argmax(heights)] if is_higher else None


def _named_closure(fit: Fit, better: _Better | None, gaps: np.ndarray, is_higher: bool) -> Finding:
    if better is None:
        return Finding(
            doubt=ClosureWarning("The fit rests on a closure, and no filter could check it.")
        )
    matters = ~(abs(gaps[1:] - gaps[0]) <= _MATTERS + _SURE * np.sqrt(2) * better.noise)
    names = np.compress(matters.reshape(-1, 2).any(axis=1) | is_higher, fit.likelihood.names)
    message = (
        "The closure matters to this fit: a better filter would give another estimate or interval "
        f"for {', '.join(names)}. Leave method out."
    )
    return Finding(doubt=ClosureWarning(message) if len(names) else None)


def check_closure(
    fit: Fit, plan: Plan, points: np.ndarray, heights: np.ndarray, spread: Spread
) -> Finding:
    """The points are the maximum and then both ends of each interval, with the `heights` there."""
    is_closure = registry.FILTERS[plan.method].role in registry.CLOSURES
    if not is_closure or is_kalman(with_filter(fit.likelihood, plan.method)):
        return Finding()
    exact = _by_exact_filter(fit, points, spread)
    higher = _higher_point(fit, exact, points[0], spread) if exact else None
    better = exact or _by_particles(fit, points, spread)
    with np.errstate(invalid="ignore"):
        gaps = better.heights - heights if better else heights
        if fit.is_named:
            return _named_closure(fit, better, gaps, higher is not None)
        errors = abs(gaps[1:] - gaps[0])
    if better is None or better.noise > _TOO_NOISY:
        message = (
            "The fit has not converged: it rests on a closure, and the model and the record are "
            "too large for a better filter to confirm that. Fit a part of the record to judge it, "
            "or take it as it is with <closer>."
        )
        return Finding(doubt=ClosureWarning(registry.advise(message)))
    if higher is not None or not np.isfinite(gaps).all():
        return Finding(replace(better.plan, is_last=True), start=higher)
    # A first correction is made wherever it should remove more error than its own noise adds.
    noise = np.sqrt(2) * better.noise * (_SURE if plan.corrections else 1)
    if (errors <= LIKELIHOOD_LIMIT + noise).all():
        return Finding(gap=float(gaps[0]))
    if plan.corrections == _MOST_CORRECTIONS:
        return Finding(replace(better.plan, is_last=True))
    added = np.array(list(map(plan.correction, points))) if plan.correction else 0.0
    correction = Correction.through(points, gaps + added)
    return Finding(replace(plan, correction=correction, corrections=plan.corrections + 1))


def check_particles(fit: Fit, plan: Plan, noise: float, work: float) -> Finding:
    """Particles that were not named are raised, until their `noise` hardly blurs the intervals."""
    if noise <= _QUIET * _SEEDS or fit.is_named or 4 * work > IN_TRIAL.most:
        return Finding()
    settings = with_filter(fit.likelihood, plan.method, plan.options).job.settings
    sized = registry.FILTERS[plan.method].sized
    particles = max(int(number(settings, name)) for name in sized(1))
    return Finding(replace(plan, options=sized(4 * particles)))
