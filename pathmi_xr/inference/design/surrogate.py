"""Surrogates that guide a search: cheap, biased rates from a theory or a moment closure."""

from dataclasses import replace

import numpy as np

from ...blas import serial_algebra
from ...estimators.registry import INTENSITY
from ...filters import registry
from ...filters.framing import run_filter
from ...model.values import Values
from ...observation.observers import Problem
from ...simulation import status
from ...simulation.equilibration.rate_problem import RateProblem
from ...simulation.equilibration.time_scales import equilibrate
from ...theory.equilibria import stationary_state
from ...theory.riccati import FEW, Theory
from ..rate.estimate import MOST_FAILED
from ..rate.routes import Route, Setup
from ..rate.sampling import LevelBatch, warmed_up

#: The work that a surrogate rate aims at (empirical).
_WORK = 1e8
#: The most that it or its equilibration may take (empirical).
_MOST_WORK = 3e9
#: Its paths (empirical).
_PATHS = 32
#: Their burn-in, in relaxation times (empirical).
_BURN_IN = 2.5
#: Their shortest window, in the same unit (empirical).
_SHORTEST = 10.0
#: Their longest window (empirical).
_LONGEST = 2000.0


def by_theory(problem: Problem, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """At many points: the analytical rate of all terms, or NaN; and whether counts are large."""
    theory = Theory.of(problem, values, gaussian=False)
    with np.errstate(all="ignore"), serial_algebra():
        state = stationary_state(theory.kinetics)[0]
        large = (theory.effective_counts(state) < FEW).sum(axis=1) == 0
        return theory.stationary_rates(state).sum(axis=1), large


def surrogate_rate(request: RateProblem) -> tuple[float, float]:
    """The rate of all terms and its noise, with the filter's bias left in. NaN if out of reach.

    Every point of a search takes the same random numbers.
    """
    if not request.problem.observers:
        return 0.0, 0.0
    request = replace(request, max_work=min(request.max_work, _MOST_WORK))
    setup = Setup(request, equilibrate(request))
    forecast = setup.equilibration.forecast
    memory = setup.equilibration.memory
    for role in registry.CLOSURES:
        if not setup.stationary or setup.refusal(role):
            continue
        method = registry.with_role(role)
        options = registry.default_settings()
        frames = sum(1 / x for x in setup.periods)
        cost = registry.expected_cost(request.problem, method, forecast, frames, options, INTENSITY)
        lives = _WORK / (_PATHS * memory * (cost[0] - registry.PATH_COST) + 1)
        window = setup.in_cycles(float(np.clip(lives, _SHORTEST, _LONGEST)) * memory)
        route = Route("", memory, closure=role)
        batch = LevelBatch(route, "closure", 0, _PATHS, window, _MOST_WORK / _PATHS)
        warm, task = warmed_up(
            setup, batch, setup.in_cycles(_BURN_IN * memory) + np.array([0, window])
        )
        outcome = run_filter(registry.FILTERS[method], replace(task, estimator=INTENSITY))
        failed = (warm.status != status.OK) | (outcome.status != status.OK)
        if failed.mean() <= MOST_FAILED:
            sums = np.concatenate(
                [outcome.records, outcome.of_frames.get("simultaneous", outcome.records[:0])]
            )
            rates = np.diff(sums[:, ~failed]).sum(axis=0) / window
            return float(rates.mean()), float(rates.std(ddof=1) / np.sqrt(rates.size))
    return np.nan, np.nan
