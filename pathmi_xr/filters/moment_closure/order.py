"""When steps of second order will do, which cost less than those of four stages.

A filter stops at every event that it sees. Let r be the fastest rate at which its belief changes,
over the rate of those stops. Such steps then put a marginal propensity off by about r^2 of itself.
That must be small, and also small beside the gap between two observers' propensities, which carries
the information. Low counts keep four stages, since their moments lie near the edge of the possible.

All of this is judged from the point and the horizon alone, so that chunks change nothing. Every
step still checks its own error.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ...model.expression import evaluate, names
from ...observation.observers import Observer
from ...simulation import status
from ...simulation.request import Outcome
from ...simulation.trial import FIRST_TRIAL, MOST_EVENTS, Identified
from ...system.conservation import upper_bounds, with_initial_counts
from ...system.reaction_system import ReactionSystem
from ...system.time.mesh import make_mesh
from ...system.time.timing import timing_of
from ..protocol import Task
from .tracing import Scheme

#: The most for r, at which the information is off by up to 0.3% (empirical).
_SLOW = 0.11
#: The least mean of a hidden count, and of what it leaves below its bound (empirical).
_FEW = 3.0
#: The tightest `step_tolerance` that such steps are used for (empirical).
_TIGHTEST = 0.005
#: The states of the trial paths at which the rates are looked at (empirical).
_STATES = 256
#: The paths of the pilot that measures the information (empirical).
_PATHS = 32
#: Its output times (empirical).
_OUTPUTS = 16

_Values: TypeAlias = dict[str, np.ndarray]
_Attempt: TypeAlias = Callable[[Task, Scheme], Outcome]


def _fastest_rate(net: ReactionSystem, observer: Observer, values: _Values) -> np.ndarray:
    """In each state, how fast the reactions that change or reveal a species answer to its count."""
    fastest = np.zeros(1)
    for name in observer.hidden:
        more = {**values, name: values[name] + 1}
        relaxation_rate = np.zeros(1)
        for k, law in observer.laws:
            weight = abs(net.changes[k].get(name, 0)) if k in observer.unseen else 1
            if weight and name in names(law):
                relaxation_rate = relaxation_rate + weight * abs(
                    evaluate(law, more) - evaluate(law, values)
                )
        fastest = np.maximum(fastest, relaxation_rate)
    return fastest


def _paces(task: Task) -> tuple[float, float]:
    """The rate of stops, and r. That is infinite where counts are low."""
    net = task.problem.net
    point = task.paths.point
    observers = task.problem.observers
    counts = task.trial().counts
    fastest = np.zeros(1)
    values = with_initial_counts(net, point)
    values |= {name: x[:: len(x) // _STATES + 1] for name, x in counts.items()}
    if timing_of(net).active:
        mesh = make_mesh(net, point, horizon := task.paths.times[-1])
        values |= mesh.schedule.values_at(np.linspace(0, horizon, len(values[net.dynamic[0]])))
        fastest += 1 / mesh.widths.min()
    for name in {name for observer in observers for name in observer.hidden}:
        room = evaluate(upper_bounds(net).get(name, np.inf), values) - values[name]
        if min(np.mean(values[name]), np.mean(room)) < _FEW:
            return 0.0, np.inf
    with np.errstate(all="ignore"):
        stops = np.mean(sum(evaluate(net.propensities[k], values) for k in task.problem.relevant()))
        for observer in observers:
            fastest = np.maximum(fastest, _fastest_rate(net, observer, values))
        return float(stops), float(np.mean(fastest) / stops)


@lru_cache(maxsize=1024)
def _piloted_rate(case: Identified[Task], scheme: Scheme, attempt: _Attempt) -> float:
    task = case.value
    stops, ratio = _paces(task)
    horizon = task.trial().horizon
    if not (ratio < _SLOW and 0 < stops * horizon < np.inf):
        return 0.0
    times = np.linspace(0, horizon, _OUTPUTS + 1)[1:]
    paths = task.paths.others(FIRST_TRIAL + np.arange(_PATHS), times, MOST_EVENTS)
    pilot = attempt(
        replace(task, paths=paths, settings={**task.settings, "stop_rate": stops}), scheme
    )
    paths.stop.check()
    if (pilot.status != status.OK).any():
        return 0.0
    # The variance of a small log-likelihood ratio is twice its mean, and far easier to measure.
    gains = np.diff(pilot.records[[bool(x.channels) for x in task.problem.terms]], prepend=0.0)
    per_stop = (
        np.min((gains**2).mean(axis=(1, 2)), initial=np.inf) * _OUTPUTS / (2 * stops * horizon)
    )
    return stops if ratio**4 < per_stop else 0.0


def second_order_rate(task: Task, scheme: Scheme, attempt: _Attempt) -> float:
    """The rate of stops if steps of second order will do, or 0 if the point needs four stages."""
    if scheme.intensity or scheme.absolute or scheme.weighted or task.readout:
        return 0.0
    if task.number("step_tolerance") < _TIGHTEST or not task.problem.net.dynamic:
        return 0.0
    case = replace(task, work_limit=np.inf).of_point()
    return _piloted_rate(case, replace(scheme, second_order=True), attempt)
