"""The moment filter: a mean and a covariance for the hidden species, with third moments closed."""

from functools import partial

import numpy as np

from ...checks import between, one_of
from ...equations.conservation import upper_bounds, with_initial_counts
from ...equations.observers import Problem
from ...errors import ClosureWarning
from ...model.expression import evaluate
from ...model.laws import has_step
from ...model.values import Values
from ...paths import status
from ...paths.request import Outcome
from ..interface import PINNED, Diagnostic, Filter, Load, Option, Task
from ..stepping import running
from ..stepping.plain import Plain

_DOUBT = (
    "The moment closure may be wrong: {}. "
    "Check it against <reference> on the same seed, or <general> if it is large."
)


def run(task: Task) -> Outcome:
    gamma = task.settings["closure"] == "gamma"
    return running.run(
        task, tuple(Plain(task.problem.net, x, gamma) for x in task.problem.observers)
    )


def _cost(load: Load) -> np.ndarray:
    size = len(load.observer.hidden)
    return (load.stops + load.unseen_firings / 10) * (4 + size * (size + 1))


def _doubt(problem: Problem, values: Values) -> str:
    """Species and laws that two moments describe badly."""
    net, bounds = problem.net, upper_bounds(problem.net)
    hidden = sorted({name for observer in problem.observers for name in observer.hidden})
    values = with_initial_counts(net, values)
    binary = [s for s in hidden if s in bounds and np.any(evaluate(bounds[s], values) == 1)]
    stepped = {
        str(net.reactions[k])
        for observer in problem.observers
        for k, law in observer.laws
        if has_step(law, set(observer.hidden))
    }
    causes = [f"hidden {', '.join(binary)} can only be 0 or 1"] if binary else []
    causes += [f"'{reaction}' changes in steps with a hidden count" for reaction in sorted(stepped)]
    return _DOUBT.format("; ".join(causes)) if causes else ""


FILTER = Filter(
    run=run,
    cost=_cost,
    role="fast",
    options=(
        Option("closure", "discrete", partial(one_of, choices=("discrete", "gamma"))),
        Option("step_tolerance", 0.01, partial(between, low=1e-10, high=0.1)),
    ),
    diagnostics=(
        Diagnostic(
            "repair_fraction",
            "repairs of the moments per step",
            limit=0.002,
            doubt=_DOUBT.format("its moments often had to be repaired (see repair_fraction)"),
        ),
        Diagnostic(
            "pinned_fraction",
            "share of the time with a hidden count pinned",
            limit=0.25,
            doubt=_DOUBT.format(f"{PINNED} (see pinned_fraction)"),
        ),
    ),
    paths_in_step=True,
    warning=ClosureWarning,
    failures={
        status.CLOSURE_FAILED: "The moment closure broke down. Use <reference> or <general>."
    },
    doubt=_doubt,
)
