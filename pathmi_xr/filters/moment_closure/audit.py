"""Checking an approximate filter against the paths, whose true propensities are known.

Under a right filter, a true propensity less the marginal one has mean zero, whatever the filter
knows at the time. So it is regressed on what the filter knows. What the regression explains is a
part of the filter's Kullback-Leibler rate from the right one, and the likelihood estimator is off
by the reduced filter's rate less the full one's. The intensity estimator is off by one more term,
which is measured directly. All are relative to the information itself.

A filter that is read out is checked by whether its variances match its squared errors.

The audit has its own paths, so that it is as strict for one sample as for a million, and is the
same in every chunk and for every seed. It takes more of them until the answer is clear or a budget
is spent, which is larger while a first look suggests a serious error.
"""

from dataclasses import replace
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ...blas import serial_algebra
from ...estimators.divergence import poisson_divergence
from ...estimators.estimator import Integrand
from ...floats import GUARD, WIDE_GUARD
from ...model.expression import degree
from ...model.values import length_of
from ...simulation import status
from ...simulation.request import Paths
from ...simulation.ssa import path_rows
from ...simulation.trial import BRIEF, MOST_EVENTS, Identified, Trial, try_out
from ...theory.forecast import bounds_at
from ..protocol import Task
from . import running
from .family import Family
from .reporting import AUDITABLE, Report
from .tracing import WILD_RATIO

#: A result warns if this much error is shown, since the features reveal only a part of it
#: (empirical).
LIMIT = 0.01
#: The standard errors that make a finding (empirical).
_SURE = 2.5
#: Those for the direct term, which is noisy (empirical).
_SURER = 4.0
#: The share of two filters' revealed errors that is not trusted to cancel (empirical).
_UNCANCELLED = 0.25
#: A propensity that comes in rare spikes shows nothing until so many snapshots have met one
#: (empirical).
_HITS = 50
#: The work past which the audit stops (empirical).
_BUDGET = 3e8
#: The work of a snapshot (empirical).
_SNAPSHOT_WORK = 600.0
#: The paths of its first look (empirical).
_FIRST_PATHS = 32
#: Their first sample number, which is no result's.
_FIRST_SAMPLE = 3 * 2**61
#: Linear laws need no audit while each count's spread is below this share of its room (empirical).
_NARROW = 0.35
#: The most species whose moments are features (empirical).
_SPECIES = 4
#: The snapshots back that features look (empirical).
_LAGS = (1, 3, 10)
#: A variance may be off by this many times as much as the information (empirical).
_VARIANCE_SLACK = 4.0
#: A feature with less than this share of its mean as spread is constant (empirical).
_CONSTANT = 1e-9
#: One that adds less than this share to the others is left out (empirical).
_DEPENDENT = 1e-6
#: This share of the mean rate is added to a rate before a logarithm or a division (empirical).
_LOW_RATE = 0.01
#: What is added so to a count (empirical).
_LOW_MEAN = 1e-3
#: What is added so to a variance (empirical).
_LOW_VARIANCE = 0.01
#: A channel has shown nothing if its true propensity averages this share of its marginal one
#: (empirical).
_UNMET = 1e-3
#: The events between two snapshots (empirical).
_EVENTS_APART = 4
#: The fewest snapshots of a path (empirical).
_FEWEST_SNAPSHOTS = 16
#: The audit stops once the error is surely below this (empirical).
_HARMLESS = 2.5 * LIMIT
#: An error that seems above this earns a larger budget (empirical).
_GRAVE = 5 * LIMIT
#: That budget, as a multiple of the usual one (empirical).
_LARGER_BUDGET = 20
#: The paths up to which it holds (empirical).
_ENOUGH_PATHS = 4 * _FIRST_PATHS

#: The records over (path, snapshot), by their row in a lane.
_Rows: TypeAlias = dict[int, np.ndarray]
#: A relative error, and the margin that chance could explain.
_Finding: TypeAlias = tuple[float, float]


def _features(rate: np.ndarray, moments: list[np.ndarray]) -> np.ndarray:
    """Over (feature, path, snapshot): bounded functions of what a filter knows."""

    def bounded(x: np.ndarray) -> np.ndarray:
        """Any function would do, so single precision loses nothing, and is far faster."""
        x = x - (mean := x.mean())
        x *= 1 / (2 * np.sqrt(np.vdot(x, x) / x.size) + _CONSTANT * abs(mean) + GUARD)
        return np.tanh(x, dtype=np.float32)

    level = bounded(np.log(rate + _LOW_RATE * rate.mean() + GUARD))
    earlier = [level[:, np.maximum(np.arange(level.shape[1]) - lag, 0)] for lag in _LAGS]
    powers = [np.ones(rate.shape), level, level * level, level * level * level]
    return np.array([*powers, *earlier, *(level * x for x in earlier), *map(bounded, moments)])


def _explained(true: np.ndarray, rate: np.ndarray, moments: list[np.ndarray]) -> np.ndarray:
    """Per path, a term whose mean is the divergence that the features reveal.

    Each path's score is paired with the other paths' alone, so that noise adds nothing.
    """
    features = _features(rate, moments)
    count = len(rate)
    scores = (features.swapaxes(0, 1) @ (true - rate)[..., None])[..., 0] / rate.shape[1]
    features *= np.sqrt(rate)
    flat = features.reshape(len(features), -1)
    weights = flat @ flat.T / rate.size
    others = (scores.sum(axis=0) - scores) / (count - 1)
    inverse = np.linalg.pinv(weights, _DEPENDENT, hermitian=True)
    return 0.5 * np.einsum("pi,ij,pj->p", scores, inverse, others)


def _finding(errors: np.ndarray, sure: float) -> _Finding:
    return float(abs(errors.mean())), float(sure * errors.std() / np.sqrt(len(errors)))


def _information_errors(task: Task, report: Report, rows: _Rows) -> list[_Finding]:
    """The sum's error, what is unseen, what is left if little cancels, and the direct term."""
    net = task.problem.net
    information = GUARD
    unseen = False
    coarse, fine, first = np.zeros((3, length_of(rows)))
    counts = dict(zip(net.dynamic, path_rows(net).counts, strict=True))

    def moments(observer: int) -> list[np.ndarray]:
        findings = []
        for name in _telling(task, observer):
            deviation, variance = (rows[i] for i in report.species[observer][name])
            mean = rows[counts[name]] + deviation
            findings += [mean, variance / (abs(mean) + _LOW_MEAN)]
        return findings

    for term, channels in zip(task.problem.terms, report.rates, strict=True):
        for true, a, b in ([np.maximum(rows[i], WIDE_GUARD) for i in each] for each in channels):
            ratio = np.log(a / np.maximum(b, a * (1 / WILD_RATIO)))
            information += np.mean(poisson_divergence(a, b, ratio))
            if true.sum() ** 2 < _HITS * (true * true).sum() or true.mean() < _UNMET * a.mean():
                unseen = True
                continue
            coarse += _explained(true, b, moments(term.reduced))
            fine += _explained(true, a, moments(term.full))
            first += np.mean((a - true) * ratio, axis=1)
    # Each path enters the other paths' terms too, which doubles its sway.
    both = coarse - fine, _UNCANCELLED * (coarse + fine)
    findings = [_finding(x / information, 2 * _SURE) for x in both]
    # A channel that has shown nothing yet keeps the audit going, but hides no other's error.
    findings.insert(1, (0.0, np.inf if unseen else 0.0))
    if task.estimator.integrand is Integrand.DIVERGENCE:
        findings.append(_finding(first / information, _SURER))
    return findings


def _variance_errors(task: Task, report: Report, rows: _Rows) -> list[_Finding]:
    """How far each reported species' squared error is from its variance."""
    findings = []
    for name in _telling(task, 0):
        deviation, variance = (rows[i] for i in report.species[0][name])
        excess = np.mean(deviation**2 - variance, axis=1) / (variance.mean() + _LOW_VARIANCE)
        findings.append(_finding(excess / _VARIANCE_SLACK, _SURER))
    return findings


def _telling(task: Task, number: int) -> list[str]:
    """The species that are reported, or else a few hidden ones, those that channels read first."""
    if task.readout:
        return [task.problem.net.dynamic[i] for i in task.readout.species]
    observer = task.problem.observers[number]
    read = observer.reads(observer.seen)
    return sorted(observer.hidden, key=lambda name: name not in read)[:_SPECIES]


def _is_at_risk(family: Family, paths: Paths, trial: Trial) -> bool:
    """Whether a law is nonlinear in what is closed, or such a count comes near zero or a bound."""
    if any(degree(law, set(family.closed)) > 1 for _, law in family.observer.laws):
        return True
    bounds = bounds_at(paths.net, paths.point)
    for name in family.closed:
        mean = trial.counts[name].mean()
        if trial.counts[name].std() > _NARROW * min(mean, bounds.get(name, np.inf) - mean):
            return True
    return False


@lru_cache(maxsize=1024)
def _measure(case: Identified[Task], families: tuple[Family, ...]) -> float:
    task = case.value
    paths = case.value.paths
    net = case.value.problem.net
    trial = try_out(paths)
    reports = list[Report]()
    wanted = list[int]()
    if not trial.horizon or not any(_is_at_risk(each, paths, trial) for each in families):
        return 0.0

    def recorder(report: Report) -> list[int]:
        rows = {row for term in report.rates for channel in term for row in channel}
        for number, species in enumerate(report.species):
            for name in _telling(task, number):
                rows.update(species[name], [path_rows(net).counts[net.dynamic.index(name)]])
        reports[:] = [report]
        wanted[:] = sorted(rows)
        return wanted

    snapshots = int(np.clip(trial.pace * trial.horizon / _EVENTS_APART, _FEWEST_SNAPSHOTS, BRIEF))
    times = (np.arange(snapshots) + 0.5) * (trial.horizon / snapshots)
    judge = _variance_errors if task.readout else _information_errors
    parts = []
    work = 0
    count = 0
    while True:
        samples = _FIRST_SAMPLE + np.arange(count, max(2 * count, _FIRST_PATHS))
        trial_paths = paths.others(samples, times, MOST_EVENTS)
        outcome = running.run(replace(task, paths=trial_paths), families, recorder)
        paths.stop.check()
        parts.append(outcome.records[:, outcome.status == status.OK])
        count = count + len(samples)
        records = np.concatenate(parts, axis=1)
        work += outcome.work.sum() + records[0].size * _SNAPSHOT_WORK
        if records.shape[1] < _FIRST_PATHS / 2:
            return np.nan
        with serial_algebra():
            findings = judge(task, reports[0], dict(zip(wanted, records, strict=True)))
        least = max(error - margin for error, margin in findings)
        most = max(map(sum, findings if task.readout else findings[:3]))
        grave = findings[0][0] > _GRAVE and count < _ENOUGH_PATHS
        budget = _BUDGET * (_LARGER_BUDGET if grave else 1)
        if least > LIMIT or most < _HARMLESS or 2 * work > budget:
            # The last digits depend on the processor.
            return round(max(least, 0.0), 4)


def audit(task: Task, families: tuple[Family, ...]) -> float:
    """The least relative error that the filters can be shown to make, at the task's point.

    It is NaN if they are too large to check, take frames, or fail on most paths.
    """
    if sum(family.size for family in families) > AUDITABLE or task.problem.measurements:
        return np.nan
    species = task.readout and task.readout.species.tobytes()
    readout = task.readout and replace(
        task.readout, rows=replace(task.readout.rows, smoothed_deviations=range(0))
    )
    case = replace(task, readout=readout).of_point(task.problem, task.estimator, species)
    return _measure(case, families)
