"""The moment filter of Moor and Zechner, which `method="moments"` selects.

It keeps a mean and a covariance for the hidden species, and closes their third moments.
"""

from dataclasses import replace

from ...model.propensities import has_step
from ...observation.observers import Problem
from ...simulation.request import Outcome
from ..protocol import Settings, Task
from . import base, measured
from .plain import Plain

_INSTEAD = "<closer> or <reference>"
#: At this tolerance, the steps leave a log-likelihood right to about 1e-5 a frame (empirical).
_EXACT_STEPS = 1e-5


def _families(task: Task) -> tuple[Plain, ...]:
    net = task.problem.net
    gamma = task.settings["closure"] == "gamma"
    return tuple(Plain(net, each, gamma) for each in task.problem.observers)


def run(task: Task) -> Outcome:
    """The terms or, with a readout, the counts and the filter's moments."""
    return base.run(task, _families(task))


def _doubt(problem: Problem) -> str:
    """No average over two points sees a step in a law."""
    stepped = {
        f"'{problem.net.reactions[k]}' changes in steps with a hidden count"
        for observer in problem.observers
        for k, law in observer.laws
        if has_step(law, set(observer.hidden))
    }
    return base.doubt_of("; ".join(sorted(stepped)), _INSTEAD) if stepped else ""


def _exact_with(problem: Problem) -> Settings | None:
    """Where all that is hidden is normal, and is measured linearly, this is Kalman's filter."""
    signals = {x.name for x in problem.net.units if x.continuous}
    for observer in problem.observers:
        hidden = set(observer.hidden)
        if not hidden <= signals or observer.reads(observer.seen) & hidden:
            return None
        if not all(measured.is_kalman(x, hidden) for x in observer.measurements):
            return None
    return {"step_tolerance": _EXACT_STEPS}


FILTER = replace(
    base.stepped_filter(run, base.cost, "fast", base.refusal, _INSTEAD),
    doubt=_doubt,
    exact_with=_exact_with,
    snapshots=lambda task, _: base.snapshots(task, _families(task)),
)
