"""Warnings about failed samples and a doubtful closure, sent from wherever a task runs."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from ..equations.conservation import upper_bounds, with_initial_counts
from ..equations.observers import Problem
from ..errors import ClosureWarning, FailedSampleWarning, ParticleWarning, PathmiWarning
from ..model.expression import evaluate
from ..model.laws import has_step
from ..model.network import Network
from ..model.reachability import describe_fault
from ..model.values import Values
from ..paths import status
from ..paths.program import Outcome, Task

_CHECK = 'Check it against method="exact" on the same seed, or method="particles" if it is large.'
_PINNED = "observations pin a hidden count to within a molecule"
#: The mean of each diagnostic past which its method is doubted, and the warning to send.
_DOUBTS = {
    "repair_fraction": (
        0.002,
        ClosureWarning,
        "The moment closure may be wrong: its moments often had to be repaired "
        f"(see repair_fraction). {_CHECK}",
    ),
    "pinned_fraction": (
        0.25,
        ClosureWarning,
        f"The moment closure may be wrong: {_PINNED} (see pinned_fraction). {_CHECK}",
    ),
    "pinned_resamplings": (
        0.25,
        ParticleWarning,
        f"The particle filter may be far off: {_PINNED}, so few particles take each of its steps "
        '(see pinned_resamplings). Use method="exact", or raise particles until the result stops '
        "changing.",
    ),
}


def send(alerts: Iterable[Warning]) -> None:
    """Raise a task's warnings. On a worker, distributed.warn raises them in the client as well."""
    warn = getattr(sys.modules.get("distributed"), "warn", warnings.warn)
    for alert in alerts:
        warn(str(alert), type(alert))


def alerts_about(
    net: Network, task: Task, outcome: Outcome, distribution: np.ndarray | None
) -> Iterator[Warning]:
    """Warnings about what a task found. A message's first sentence is the same for every task."""
    for code in np.unique(outcome.status[outcome.status != status.OK]).tolist():
        sample = int(np.argmax(outcome.status == code))
        yield FailedSampleWarning(
            f"Some samples failed and are NaN from then on, with status {code} "
            f"({status.MEANINGS[code]}). {_explain(net, task, outcome, code, sample)}"
        )
    for name, (limit, category, message) in _DOUBTS.items():
        if name in outcome.diagnostics and outcome.diagnostics[name].mean() > limit:
            yield category(message)
    if distribution is not None and (distribution.sum(axis=-1) < 1 - 1e-6).any():
        yield PathmiWarning(
            f"Some probability lies above the largest count of conditional_distribution, "
            f"{task.bins - 1}. Pass a larger one, as in distribution={2 * task.bins}."
        )


def _explain(net: Network, task: Task, outcome: Outcome, code: int, sample: int) -> str:
    settings = task.settings
    match code:
        case status.EVENT_LIMIT:
            return (
                f"A path passed max_events={settings.max_events:,}, so the network may explode. "
                "Check its rates, shorten the time, or raise max_events."
            )
        case status.CLOSURE_FAILED:
            return 'The moment closure broke down. Use method="exact" or method="particles".'
        case status.STEP_LIMIT:
            return (
                "A filter needed more steps than max_events allows, since a hidden species is very "
                "fast or can explode. Try another method, or raise max_events."
            )
        case status.GRID_LIMIT:
            return (
                f"The exact filter needed {outcome.diagnostics['grid_cells'][sample]:,.0f} cells "
                f'or more, past max_cells={settings.max_cells:,}. Use method="particles" or '
                'method="moments", or raise max_cells.'
            )
        case status.FILTER_LOST:
            return (
                "No state in the filter could explain a firing, even after redoing the path. "
                'Raise particles, or use method="exact" with a lower tolerance.'
            )
    fault = describe_fault(net, task.point, outcome.ending[sample, 1:])
    return fault or "The propensities overflowed; check the model for runaway growth."


def alert_about_structure(problem: Problem, values: Values) -> None:
    """Warn, before anything runs, about species and laws that two moments describe badly."""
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
    if causes:
        message = f"The moment closure may be wrong: {'; '.join(causes)}. {_CHECK}"
        warnings.warn(message, ClosureWarning, stacklevel=4)


@contextmanager
def each_warning_once(
    earlier: Iterable[Warning] = (), keep: Callable[[list[Warning]], None] | None = None
) -> Iterator[None]:
    """Hold back the warnings of many tasks, then raise one of each kind, the `earlier` included.

    `keep` is given them all whenever one is added.
    """
    held, lock = {_kind(warning): warning for warning in earlier}, threading.Lock()

    def hold(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        with lock:
            if _kind(message) not in held:
                held[_kind(message)] = category(message) if isinstance(message, str) else message
                if keep:
                    keep(list(held.values()))

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", PathmiWarning)
            warnings.showwarning = hold
            yield
    finally:
        for warning in list(held.values()):
            warnings.warn(warning, stacklevel=4)


def _kind(message: Warning | str) -> str:
    return str(message).partition(". ")[0]
