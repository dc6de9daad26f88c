"""The finite state projection filter, which `method="exact"` selects.

It solves the filtering equation (Moor and Zechner, Eq. 5) for the distribution of the hidden
counts. The states are truncated to a box, the *window*, that moves with the probability, and time
advances by uniformization. What the truncation loses is reported as `lost_mass`. The public names
`max_cells`, `grid_cells` and `cell_updates` call a state of the window a grid cell.

The subfolder `fixed` keeps one box for all time. That serves smoothers, fits and many cells.

For finite state projection, see Munsky and Khammash, J. Chem. Phys. 124:044104, 2006.
"""

from functools import partial

import numpy as np

from ...checks import between, whole_number
from ...estimators.estimator import Integrand
from ...observation.observers import Observer, Problem
from ...simulation import status
from ...theory.forecast import Forecast
from ..protocol import Diagnostic, Filter, Load, Option, Settings, number
from . import fixed
from .running import SINGLE_TOLERANCE

#: A window spans about this many Poisson standard deviations of each hidden species, either way
#: (empirical).
_DEVIATIONS = 5.0
#: Between firings, a likelihood in single precision takes so many times less (empirical).
_CHEAPER = 3.0
#: The cost of a step, beside that of its states (empirical).
_STEP_COST = 1000
_OTHERS = "Use <general> or <fast>, or raise max_cells."
#: The cost of one reaction in one state during a step (empirical).
_UPDATE_COST = 1.5


def _window_size(observer: Observer, expected: Forecast) -> np.ndarray:
    states = np.ones(len(expected.firings))
    for name in observer.hidden:
        peak = expected.peaks[name]
        reach = _DEVIATIONS * np.sqrt(peak)
        width = np.minimum(peak, reach) + reach + 1 + np.where(peak > 0, _DEVIATIONS, 0)
        states = np.minimum(
            states * np.minimum(width, expected.bounds.get(name, np.inf) + 1), 1e100
        )
    return states


def _cost(load: Load) -> np.ndarray:
    states = np.minimum(
        _window_size(load.observer, load.forecast), int(number(load.settings, "max_cells"))
    )
    step = _STEP_COST + states * len(load.observer.laws) * _UPDATE_COST
    single = number(load.settings, "tolerance") >= SINGLE_TOLERANCE
    if single and load.estimator.integrand is Integrand.LOG_RATIO and not load.net.measured:
        step = step / _CHEAPER
    return (load.stops + load.unseen_firings / 3) * step


def _refusal(problem: Problem, expected: Forecast, settings: Settings) -> str:
    """A window that is clearly too large is refused. Closer calls fail as they run."""
    # The counts of a path that explodes say nothing: it stops at the event limit.
    finite = expected.firings.sum(axis=1) < number(settings, "max_events")
    for observer in problem.observers:
        states = np.max(_window_size(observer, expected)[finite], initial=0)
        if states > 2 * int(number(settings, "max_cells")):
            return (
                f"The exact filter would need about {states:.2g} grid cells for the hidden species "
                f"{', '.join(observer.hidden)}, past max_cells={settings['max_cells']:,}. {_OTHERS}"
            )
    return ""


FILTER = Filter(
    run=fixed.run,
    cost=_cost,
    role="reference",
    options=(
        Option("tolerance", 1e-4, partial(between, low=1e-16, high=0.1)),
        Option("max_cells", 1_000_000, partial(whole_number, least=1)),
    ),
    diagnostics=(
        Diagnostic("lost_mass", "probability mass cut off by the exact filters"),
        Diagnostic("grid_cells", "cells in the largest window"),
        Diagnostic("cell_updates", "updates of one cell by one reaction"),
    ),
    integrands=tuple(Integrand),
    distributions=True,
    measures=True,
    sharing=8.0,
    smooth_settings={"tolerance": 1e-12},
    likelihood=fixed.likelihood,
    lattices=(13, 21, 34, 55, 89, 144, 233, 377, 610, 987, 1597, 2584, 4181, 6765),
    # The mass that is lost lies far out, where it says little.
    tuned=lambda nats: {"tolerance": float(np.clip(10 * nats, 1e-15, 1e-4))},
    far_out=lambda settings, mass: {"tolerance": number(settings, "tolerance") * mass},
    failures={
        status.GRID_LIMIT: (
            "The exact filter needed {grid_cells:,.0f} cells or more, past "
            f"max_cells={{max_cells:,}}. {_OTHERS}"
        ),
        status.FILTER_LOST: (
            "No state in the filter could explain a firing or a frame, even after redoing the "
            "path. Lower the tolerance."
        ),
    },
    refusal=_refusal,
)
