"""The moment filter: a mean and a covariance for the hidden species, with third moments closed."""

from ...paths.request import Outcome
from ..interface import Task
from ..stepping import base
from ..stepping.plain import Plain


def run(task: Task) -> Outcome:
    """The terms or, with a readout, the counts and the filter's moments."""
    net, gamma = task.problem.net, task.settings["closure"] == "gamma"
    return base.run(task, tuple(Plain(net, each, gamma) for each in task.problem.observers))


FILTER = base.stepped_filter(run, base.cost, "fast", base.refusal, "<closer> or <reference>")
