"""When beliefs can be kept in single precision, which doubles the lanes in a register.

Each update rounds a mean m by up to 6e-8 m, and a filter remembers that for as many steps as there
are events in a hidden species' lifetime. Both are kept so small that even errors all of one sign
would stay far below a molecule. No part of a law may come near the ends of the range either.
Nor may the time be rounded by a notable part of a stretch over which the laws change. The limit of
a law that is 0/0 always takes double precision.
"""

import numpy as np

from ...floats import GUARD
from ...model.expression import evaluate, walk
from ...system.conservation import with_initial_counts
from ...system.time.mesh import make_mesh
from ...system.time.timing import timing_of
from ...system.validation import propensities, stoichiometry
from ..protocol import Task
from .tracing import Scheme

#: The most numbers in all beliefs for single precision (empirical).
_LONGEST = 100
#: The tightest `step_tolerance` for it (empirical).
_TIGHTEST = 1e-3
#: A hidden parameter repeats a belief for each value. The longer wait for the compiler then pays
#: (empirical).
_LONGEST_RANDOM = 4 * _LONGEST
#: The most for a count times the events in its lifetime (empirical).
_MOST_ROUNDINGS = 1e6
#: The most for any count that a law reads (empirical).
_LARGEST_COUNT = 1e4
#: A belief with probabilities holds raw moments, in which a variance is a difference of squares
#: (empirical).
_LARGEST_WEIGHED = 50
#: The parts of laws must lie within this factor of 1, at counts up to the end of the range
#: (empirical).
_RANGE = 1e18
#: The longest horizon, in units of the shortest time over which a law is smooth (empirical).
_MOST_STRETCHES = 1e4
#: The range ends at this many times the trial paths' largest count (empirical).
_HEADROOM = 4
#: It reaches so many counts further (empirical).
_LEAST_ROOM = 100
#: One in so many states of the trial paths shows the mean propensities (empirical).
_EVERY = 16


def single_range(task: Task, scheme: Scheme) -> float:
    """The count up to which single precision will do, or 0 if it will not.

    It is judged from the point and the horizon alone, so that chunks change nothing.
    """
    net = task.problem.net
    point = task.paths.point
    observers = task.problem.observers
    size = sum(family.size for family in scheme.families)
    if (
        (scheme.weighted and task.readout)
        or net.singular
        or size > (_LONGEST_RANDOM if any(each.nodes for each in observers) else _LONGEST)
        or task.number("step_tolerance") < _TIGHTEST
    ):
        return 0.0
    trial = task.trial()
    laws = {law for each in observers for _, law in each.laws}
    counts = np.array([trial.counts[name] for name in net.dynamic]).T
    read = set().union(*(each.reads(dict(each.laws)) | {*each.hidden} for each in observers))
    largest = max((trial.counts[name].max() for name in read.intersection(net.dynamic)), default=0)
    if largest > (_LARGEST_WEIGHED if scheme.weighted else _LARGEST_COUNT):
        return 0.0
    rates = np.nan_to_num(propensities(net, point, counts[::_EVERY])).mean(axis=0)
    turnover = dict(zip(net.dynamic, rates @ abs(stoichiometry(net)) / 2, strict=True))
    for name in {name for each in observers for name in each.hidden}:
        mean = trial.counts[name].mean()
        lifetime = min(mean / (turnover[name] + GUARD), task.paths.times[-1])
        if (mean + 1) * lifetime * trial.pace > _MOST_ROUNDINGS:
            return 0.0
    most = _HEADROOM * float(largest) + _LEAST_ROOM
    values = with_initial_counts(net, point)
    if timing_of(net).active:
        mesh = make_mesh(net, point, horizon := task.paths.times[-1])
        if horizon > _MOST_STRETCHES * mesh.widths.min():
            return 0.0
        values |= mesh.schedule.values_at(np.append(mesh.starts[mesh.starts < horizon], horizon))
    values |= dict.fromkeys(net.dynamic, np.array([[1.0], [most]]))
    with np.errstate(all="ignore"):
        sizes = np.hstack(
            [1.0, *(np.ravel(abs(evaluate(part, values))) for law in laws for part in walk(law))]
        )
    return most if np.all((sizes == 0) | ((sizes > 1 / _RANGE) & (sizes < _RANGE))) else 0.0
