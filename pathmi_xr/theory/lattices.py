"""The number of units that stand for an Ornstein-Uhlenbeck signal, at one point.

With n units the information is off for three reasons. Each is worked out on lattices of every size,
and the first is taken from which on their sum is small enough.

- The signal's distribution is binomial and not normal. For each law r that reads it, that changes
  E[r log r] - E[r] log E[r], which is what the law's firings would tell an observer who knew
  nothing. The relative change from the continuous signal is worked out directly.
- An observer may know the signal to within a step. Even one who sees every reaction is left with
  the share 2/(1 + sqrt(1 + 2 F tau)) of its variance, where F is four times the variance of the
  root of each law, summed, plus each measurement's Fisher information per unit time. The error is
  in proportion to a step's square over that variance.
- One frame may tell neighbouring levels apart. If they lie z standard deviations of the noise
  apart, its density has ripples of about exp(-2 pi^2/z^2). As z grows, it tells
  log(1 + z^2/(2 pi e))/2 less than of a continuous signal. The product stands for the error.

Formulas are taken in some states: all else that they read is spread over the range that the mean
field reaches in some correlation times. This is a forecast. Rates, capacities and the default
method check it against another lattice.
"""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import gammaln, ndtri, xlogy

from ..floats import GUARD
from ..model.expression import TIME, Expr, evaluate, names
from ..model.measurements import Measurement
from ..model.signals import Units, units_of
from ..model.values import as_arrays, point_values
from ..system.inputs import FEWEST_UNITS
from ..system.lowering import at_one_draw
from ..system.reaction_system import ReactionSystem
from ..system.time.schedule import make_schedule
from ..system.time.timing import timing_of
from .forecast import forecast

#: The sizes to choose from (empirical).
_SIZES = FEWEST_UNITS * 2.0 ** np.arange(9)
#: A size that stands for the continuous signal itself (empirical).
_CONTINUUM = 2.0**22
#: The share of the precision that the lattice may take (empirical).
_SHARE = 0.5
#: The relative error, times the units and the share of the variance that is left. It is twice what
#: the exact filter shows for a Poisson reporter on 8 to 512 units (empirical).
_STEP_ERROR = 0.03
#: The correlation times for which the mean field is followed (empirical).
_HORIZON = 30.0
#: The states in which formulas are taken (empirical).
_STATES = 16
#: The distribution is summed over so many standard deviations either way (empirical).
_REACH = 10.0
#: Levels that lie so many standard deviations of the noise apart are never confused (empirical).
_APART = 12.0
#: The factors on the units that are chosen, with which the choice is checked and then improved.
REFINEMENTS = (0.25, 1.0, 4.0, 16.0)
#: The precision for which paths are drawn, unless a rate asks for another.
USUAL_PRECISION = 0.01


def lattice_sizes(
    net: ReactionSystem, overrides: Mapping[str, float], precision: float = USUAL_PRECISION
) -> dict[str, float]:
    """For each continuous signal's `units_of`, the fewest that will do, or else the most."""
    return {units_of(x): size for x, size, _ in _lattices(net, tuple(overrides.items()), precision)}


def lattice_errors(
    net: ReactionSystem, overrides: Mapping[str, float], precision: float = USUAL_PRECISION
) -> dict[str, float]:
    """The relative error that each of those lattices may leave in the information."""
    return {name: error for name, _, error in _lattices(net, tuple(overrides.items()), precision)}


@lru_cache(maxsize=1024)
def _lattices(
    net: ReactionSystem, overrides: tuple[tuple[str, float], ...], precision: float
) -> list[tuple[str, float, float]]:
    lattices = []
    for signal in (x for x in net.units if x.continuous):
        with np.errstate(all="ignore"):
            errors = _errors(net, signal, point_values(net, dict(overrides)))
        # A step in a law may happen to fall well on one lattice, so the finer ones must agree.
        errors = np.maximum.accumulate(errors[::-1])[::-1]
        chosen = int(np.argmax(np.append(errors[:-1] <= _SHARE * precision, True)))
        lattices.append((signal.name, float(_SIZES[chosen]), float(errors[chosen])))
    return lattices


def _typical(net: ReactionSystem, point: dict[str, float], horizon: float) -> dict[str, Any]:
    """The values at which laws are taken. Those that change are columns, with a row to a state."""
    peaks = forecast(net, as_arrays(point), horizon).peaks
    rng = np.random.default_rng(0)
    known: dict[str, Any] = {**point, TIME: horizon}
    for name in net.moving:
        counts = np.round(np.linspace(0, 1, _STATES + 1)[1:] * max(peaks[name][0], 1.0))
        known[name] = rng.permutation(counts)[:, None]
    for signal in net.units:
        units = evaluate(net.written_out(signal.count), point)
        quantiles = ndtri((np.arange(_STATES) + 0.5) / _STATES)
        levels = np.round((units + np.sqrt(units) * quantiles) / 2).clip(0, units)
        known[signal.name] = rng.permutation(levels)[:, None]
    if net.timed and not timing_of(plain := at_one_draw(net)).reactive:
        values = make_schedule(plain, point, horizon).values_at(np.linspace(0, horizon, _STATES))
        known |= {name: x[:, None] for name, x in values.items()}
    return known


def _levels(signal: Units, known: dict[str, Any], size: float) -> tuple[dict[str, Any], np.ndarray]:
    """The values with the signal at each likely level of a lattice, and the levels' weights."""
    half = min(_REACH * size**0.5, size) // 2
    counts = size / 2 + np.arange(-half, half + 1)
    logs = -gammaln(counts + 1) - gammaln(size - counts + 1)
    weights = np.exp(logs - logs.max())
    return known | {signal.name: counts, units_of(signal.name): size}, weights / weights.sum()


def _spreads(
    laws: list[Expr], signal: Units, known: dict[str, Any], size: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each law r on one lattice: E[r log r] - E[r] log E[r], and the variance of its root."""
    values, weights = _levels(signal, known, size)
    for law in laws:
        rates = np.atleast_2d(np.nan_to_num(np.maximum(evaluate(law, values), 0.0), posinf=0.0))
        mean = (rates * weights).sum(axis=1, keepdims=True)
        entropy = (xlogy(rates, rates / (mean + GUARD)) - rates + mean) @ weights
        yield entropy, mean[:, 0] - (np.sqrt(rates) @ weights) ** 2


def _frame_errors(
    measurement: Measurement, signal: Units, known: dict[str, Any], size: float, period: float
) -> tuple[float, float]:
    """A frame's Fisher information of the standardised signal, and the share lost to the lattice.

    The `period` is in correlation times.
    """
    values, weights = _levels(signal, known, size)
    forms = measurement.noise.normal_form(*measurement.arguments)
    means, variances = np.broadcast_arrays(
        *(np.atleast_2d(evaluate(x, values) + 0 * weights) for x in forms)
    )
    pooled = (variances[:, 1:] + variances[:, :-1]) / 2
    squares = np.diff(means) ** 2 / pooled + (np.diff(variances) / pooled) ** 2 / 2
    squares = np.minimum(np.nan_to_num(squares), _APART**2)
    between = (weights[1:] + weights[:-1]) / 2
    fisher = squares @ between * size / 4
    lost = np.exp(-2 * np.pi**2 / squares) * np.log1p(squares / (2 * np.pi * math.e)) @ between
    told = np.log1p(fisher * -np.expm1(-2 * period))
    return float(fisher.max()), float((lost / (told + GUARD)).max())


def _errors(net: ReactionSystem, signal: Units, point: dict[str, float]) -> np.ndarray:
    """The relative error at each of the sizes."""
    pairs = zip(net.propensities, net.changes, strict=True)
    laws = [x for x, change in pairs if signal.name in names(x) and signal.name not in change]
    measurements = [x for x in net.measured.values() if signal.name in names(x.distribution)]
    tau = float(evaluate(net.written_out(signal.on_time), point)) / 2
    known = _typical(net, point, _HORIZON * tau)
    limits = list(_spreads(laws, signal, known, _CONTINUUM))
    of_laws = max(4 * tau * sum(variance.max() for _, variance in limits), 0)
    errors = np.zeros(len(_SIZES))
    for i, size in enumerate(_SIZES):
        spreads = zip(_spreads(laws, signal, known, size), limits, strict=True)
        gaps = (
            abs(on_lattice - limit).max() / (limit.max() + GUARD)
            for (on_lattice, _), (limit, _) in spreads
        )
        errors[i] = max(gaps, default=0.0)
        sharpness = of_laws
        for each in measurements:
            period = float(evaluate(each.period, point)) / tau
            fisher, lost = _frame_errors(each, signal, known, size, period)
            sharpness += fisher / period
            errors[i] += lost
        errors[i] += _STEP_ERROR * (1 + np.sqrt(1 + 2 * sharpness)) / 2 / size
    return errors
