"""Gaussian theory of a problem with frames, over time and in the long run."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..floats import GUARD
from ..model.instants import SAME_INSTANT
from ..observation.frame_scores import frame_scores
from ..observation.frames import CYCLE, frame_times, in_long_run
from ..observation.observers import Problem
from .courses import parts, system_of
from .fluctuations import Fluctuations
from .kalman import Sensor, flowed, gains_of, riccati_flow
from .ode import Now, time_course
from .riccati import Theory

#: The share by which periods with no common cycle may be changed, to give them one (empirical).
_PERIOD_TOLERANCE = 5e-4
#: The covariances have converged when they are within this share of their limit (empirical).
_CONVERGED = 1e-10
#: They are given up after so many frames (empirical).
_MOST_FRAMES = 300_000
#: Between frames, a rate is integrated by Gauss's rule of this order (empirical).
_ORDER = 8
#: It is applied on so many spans, which grow fourfold from a frame (empirical).
_STRETCHES = 12
#: A relative change below this is rounding (empirical).
_ROUNDING = 1e-14


def framed_course(
    theory: Theory, problem: Problem, point: int, times: np.ndarray, spreads: Sequence[Fluctuations]
) -> np.ndarray:
    """Both directions and the simultaneous information, by times."""
    kinetics = theory.kinetics.select(np.array([point]))
    system = system_of(theory, np.array([point]), spreads)
    instants, numbers = frame_times(problem.net, kinetics.point(), problem.measurements, times[-1])
    sensors = [Sensor.of(problem, i) for i in range(len(problem.observers))]
    gains = np.zeros((len(instants) + 1, 3))

    def measure(now: Now, flat: np.ndarray, number: int) -> None:
        state, covariances = parts(theory, flat)
        values = (
            kinetics.values
            | now
            | dict(zip(kinetics.species, kinetics.floored(state).T, strict=True))
        )
        scores = np.zeros((frame_scores(problem).rows, 2))
        pending = iter(covariances)
        for sensor, observer in zip(sensors, problem.observers, strict=True):
            covariance = next(pending)[0] if observer.hidden else np.zeros((0, 0))
            covariance[:] = sensor.update(
                sensor.linearised(values), covariance, numbers[number] > 0, scores
            )
        gains[number + 1] = gains_of(problem, scores)

    taken = np.searchsorted(instants, times * (1 + SAME_INSTANT), "right")
    outputs = np.maximum(times, np.append(0.0, instants)[taken])
    system = replace(system, frames=tuple(instants), measure=measure)
    between = time_course(problem.net, kinetics.point(), system, outputs).states[:, -2:].T
    return np.vstack([between, 0 * between[:1]]) + gains.cumsum(axis=0)[taken].T


def framed_rates(theory: Theory, problem: Problem, state: np.ndarray) -> np.ndarray:
    """Points by both directions and the simultaneous rate. NaN where there is no stationary one."""
    result = np.full((len(state), 3), np.nan)
    for i in np.flatnonzero(np.isfinite(state).all(axis=1)):
        at_point = replace(theory, kinetics=theory.kinetics.select(np.array([i])))
        result[i] = _rates(at_point, problem, state[i : i + 1])
    return result


def _rates(theory: Theory, problem: Problem, state: np.ndarray) -> np.ndarray:
    """Repeat one cycle of frames until the covariances converge, and then average over it."""
    kinetics = theory.kinetics
    point = in_long_run(problem.net, kinetics.point(), problem.measurements, _PERIOD_TOLERANCE)
    cycle = point[CYCLE]
    instants, numbers = frame_times(problem.net, point, problem.measurements, cycle)
    gaps = np.diff(instants, prepend=0.0)
    values = kinetics.values | dict(zip(kinetics.species, state.T, strict=True))
    rates = kinetics.noises(kinetics.rates(state))
    gradient = kinetics.gradient(state)
    scores = np.zeros((len(gaps), frame_scores(problem).rows, 2))
    between = np.zeros(3)
    filters = iter(theory.filters)
    for number, observer in enumerate(problem.observers):
        sensor = Sensor.of(problem, number)
        empty = np.zeros((1, 0, 0))
        terms = (
            next(filters).terms(rates, gradient, 0.0)
            if observer.hidden
            else [empty] * 3 + [np.zeros((1, 2, 0, 0))]
        )
        (*equation, shares) = (x[0] for x in terms)
        linear = sensor.linearised(values)
        flow = cache(partial(riccati_flow, *equation))
        covariances = [np.zeros(equation[0].shape)]
        change = np.inf
        for _ in range(_MOST_FRAMES // len(gaps) + 2):
            covariances = covariances[-1:]
            scores[:, sensor.rows.densities] = 0.0
            for gap, due, row in zip(gaps, numbers > 0, scores, strict=True):
                covariances.append(
                    sensor.update(linear, flowed(flow(gap), covariances[-1]), due, row)
                )
            scale = np.diagonal(flowed(flow(gaps[0]), covariances[-1])) + GUARD
            moved = abs(np.diagonal(covariances[-1] - covariances[0])) / scale
            before = change
            change = moved.max(initial=0)
            # Changes that shrink by a factor q have q/(1 - q) times the last still to come.
            if change <= max(_CONVERGED * (1 - change / before), _ROUNDING):
                break
        else:
            return np.full(3, np.nan)
        nodes, weights = _quadrature()
        if shares.any():
            for gap, covariance in zip(gaps, covariances, strict=False):
                mean = sum(
                    w * flowed(flow(float(f"{gap * x:.12e}")), covariance)
                    for x, w in zip(nodes, weights, strict=True)
                )
                between[:2] += gap * (shares * mean).sum(axis=(1, 2))
    return (between + sum(gains_of(problem, each) for each in scores)) / cycle


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights from 0 to 1, which resolve the fast transient just after a frame."""
    roots, weights = np.polynomial.legendre.leggauss(_ORDER)
    edges = np.append(0.0, 4.0 ** np.arange(1 - _STRETCHES, 1))[:, None]
    halves = np.diff(edges, axis=0) / 2
    return (edges[:-1] + halves * (roots + 1)).ravel(), (halves * weights).ravel()
