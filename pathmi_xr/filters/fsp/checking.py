"""The exact filter on given events, which may favour the very states that it has cut off.

On the network's own paths, lost mass stays as small as it was, on average. A record under the
wrong parameters can magnify it without bound. So each is redone at far lower tolerances, until its
log-likelihood stops changing. A long one is judged by its beginning.
"""

from dataclasses import replace

import numpy as np

from ...simulation.request import Outcome
from ..confirmation import confirm
from ..protocol import Task
from . import running

#: The factors by which a check tightens the tolerance, one after another (empirical).
_TIGHTER = (1e-6, 1e-14, 1e-30, 1e-60, 1e-120)
#: The window itself drops any probability that is a little below this (empirical).
_TIGHTEST = 1e-190
#: The fewest events that are checked (empirical).
_EVENTS = 20_000
#: The least share of all events that is checked (empirical).
_SHARE = 0.05
#: The change that is accepted, in tolerances (empirical).
_ACCEPTED = 30.0
#: The change that rounding explains, for each event (empirical).
_ROUNDING = 1e-6


def _run(task: Task, positions: np.ndarray, factor: float) -> Outcome:
    settings = {**task.settings, "tolerance": max(task.number("tolerance") * factor, _TIGHTEST)}
    return running.run(replace(task, paths=task.paths.select(positions), settings=settings))


def _confirmed(task: Task, positions: np.ndarray, scale: float) -> tuple[Outcome, np.ndarray]:
    """Each sample at the first tolerance that the next confirms, and the factor that gives it."""
    terms = len(task.problem.terms)
    least = _ACCEPTED * max(task.number("tolerance"), _ROUNDING)

    def differs(coarse: Outcome, fine: Outcome) -> np.ndarray:
        change = abs(fine.records[:terms] - coarse.records[:terms]).max(axis=(0, 2))
        if "scores" in fine.of_frames:
            gaps = fine.of_frames["scores"][0] - coarse.of_frames["scores"][0]
            change += abs(gaps.cumsum(axis=1)).max(axis=1)
        updates = 1 + fine.events + (fine.reached if fine.of_frames else 0)
        return change > least + _ROUNDING * np.sqrt(updates)

    def run_tighter(factor: float, pending: np.ndarray) -> Outcome:
        return _run(task, positions[pending], scale * factor)

    outcome = _run(task, positions, scale)
    return outcome, np.nan_to_num(confirm(outcome, _TIGHTER, run_tighter, differs).levels, nan=1.0)


def run(task: Task) -> Outcome:
    """Filter some paths, with that check if they are given."""
    events = task.paths.events
    times = task.paths.times
    if not events or not task.audited or not task.problem.terms or not task.readout:
        return running.run(task)
    sizes = np.diff(events.spans).ravel()
    if task.paths.frames is not None:  # a record with frames is checked whole
        sizes = np.zeros_like(sizes)
    short = np.flatnonzero(sizes <= _EVENTS)
    outcome = Outcome.empty(task.paths, task.readout.rows.end)
    if len(short):
        outcome.put(short, _confirmed(task, short, 1.0)[0])
    for position in np.flatnonzero(sizes > _EVENTS)[:, None]:
        last = events.spans[position, 0] + max(_EVENTS, int(_SHARE * sizes[position[0]]))
        until = np.minimum(events.times[last], times[-1])
        beginning = replace(task, paths=replace(task.paths, times=until, outputs=None))
        factor = _confirmed(beginning, position, until[0] / times[-1] if until[0] else 1.0)[1][0]
        outcome.put(position, _run(task, position, factor))
    return outcome
