"""Surrogates that guide a search: cheap, biased rates from a theory or a moment closure."""

from dataclasses import replace

import numpy as np

from ..blas import serial_algebra
from ..filters import registry
from ..model.values import Values
from ..observation.observers import Problem
from ..simulation.equilibration import equilibrate
from ..simulation.rate_problem import RateProblem
from ..stationary.pilot import LOW_FIDELITY, MOST_FAILED, NEVER_STATIONARY
from ..stationary.sampling import Design, low_fidelity_rates
from ..theory.equilibria import stationary_state
from ..theory.riccati import FEW, Theory

#: The work that a surrogate rate aims at, and the most that it or its equilibration may take
#: (empirical).
_WORK, _MOST_WORK = 1e8, 3e9
#: Its paths, and in relaxation times their burn-in and their shortest and longest window
#: (empirical).
_PATHS, _BURN_IN, _SHORTEST, _LONGEST = 32, 2.5, 10.0, 2000.0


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
    settled, settings = equilibrate(request), registry.checked_settings(2**52, {})
    memory = settled.memory
    for method in (
        () if settled.doubt in NEVER_STATIONARY else map(registry.with_role, LOW_FIDELITY)
    ):
        if registry.FILTERS[method].refusal(request.problem, settled.forecast, settings):
            continue
        cost = registry.expected_cost(
            request.problem, method, settled.forecast, 0, "intensity", settings
        )
        lives = np.clip(
            _WORK / (_PATHS * memory * (cost[0] - registry.PATH_COST) + 1), _SHORTEST, _LONGEST
        )
        times = settled.warm_up, _BURN_IN * memory, lives * memory
        design = Design(
            registry.with_role("reference"), 0, *times, 1, 1.0, 1e-5, _MOST_WORK / _PATHS
        )
        blocks = low_fidelity_rates(request, design, method, "cheap", 0, _PATHS)
        if blocks.failed.mean() <= MOST_FAILED:
            rates = blocks.values.sum(axis=0)[~blocks.failed]
            return float(rates.mean()), float(rates.std(ddof=1) / np.sqrt(rates.size))
    return np.nan, np.nan
