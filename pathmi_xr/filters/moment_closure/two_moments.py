"""The moment filter of Moor and Zechner, which `method="moments"` selects.

It keeps a mean and a covariance for the hidden species, and closes their third moments.
"""

from dataclasses import replace

from ...model.propensities import has_step
from ...observation.observers import Problem
from ...simulation.request import Outcome
from ..protocol import Task
from . import base
from .plain import Plain

_INSTEAD = "<closer> or <reference>"


def _families(task: Task) -> tuple[Plain, ...]:
    net, gamma = task.problem.net, task.settings["closure"] == "gamma"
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


FILTER = replace(
    base.stepped_filter(run, base.cost, "fast", base.refusal, _INSTEAD),
    doubt=_doubt,
    snapshots=lambda task, _: base.snapshots(task, _families(task)),
)
