"""The exact filter on given events, which may favour the very states that it has cut off.

On the network's own paths, lost mass stays as small as it was, on average. A record under the
wrong parameters can magnify it without bound. So each is redone at far lower tolerances, until its
log-likelihood stops changing. A long one is judged by its beginning.
"""

from dataclasses import replace

import numpy as np

from ...simulation import status
from ...simulation.request import Outcome
from ..protocol import Task
from . import running

#: The factors by which a check tightens the tolerance, one after another (empirical).
_TIGHTER = (1e-6, 1e-14, 1e-30, 1e-60, 1e-120)
#: The window itself drops any probability that is a little below this (empirical).
_TIGHTEST = 1e-190
#: The events that are checked: so many, or a share of all (empirical).
_EVENTS, _SHARE = 20_000, 0.05
#: The change that is accepted, in tolerances, and for each event what rounding explains
#: (empirical).
_ACCEPTED, _ROUNDING = 30.0, 1e-6


def _run(task: Task, positions: np.ndarray, factor: float) -> Outcome:
    settings = {**task.settings, "tolerance": max(task.number("tolerance") * factor, _TIGHTEST)}
    return running.run(replace(task, paths=task.paths.select(positions), settings=settings))


def _settled(task: Task, positions: np.ndarray, scale: float) -> tuple[Outcome, np.ndarray]:
    """Each sample at the first tolerance that the next confirms, and the factor that gives it."""
    outcome, factors = _run(task, positions, scale), np.ones(len(positions))
    # A record that seems impossible may need states that were cut off, too.
    pending = np.flatnonzero(np.isin(outcome.status, (status.OK, status.IMPOSSIBLE_RECORD)))
    terms = len(task.problem.terms)
    for factor in _TIGHTER:
        if not len(pending):
            break
        fine = _run(task, positions[pending], scale * factor)
        change = abs(fine.records[:terms] - outcome.records[:terms, pending]).max(axis=(0, 2))
        if "scores" in fine.of_frames:
            with np.errstate(invalid="ignore"):
                gaps = fine.of_frames["scores"][0] - outcome.of_frames["scores"][0, pending]
            change += abs(gaps.cumsum(axis=1)).max(axis=1)
        allowed = _ACCEPTED * max(task.number("tolerance"), _ROUNDING) + _ROUNDING * np.sqrt(
            1 + fine.events + fine.reached * bool(fine.of_frames)
        )
        lost = outcome.status[pending] != status.OK
        moved = (fine.status == status.OK) & ((change > allowed) | lost)
        outcome.put(pending[moved], fine.select(moved))
        factors[pending[moved]] = factor
        pending = pending[moved | lost & (fine.status == status.IMPOSSIBLE_RECORD)]
    return outcome, factors


def run(task: Task) -> Outcome:
    """Filter some paths, with that check if they are given."""
    events, times = task.paths.events, task.paths.times
    if not events or not task.audited or not task.problem.terms or not task.readout:
        return running.run(task)
    sizes = np.diff(events.spans).ravel() * (task.paths.frames is None)
    short = np.flatnonzero(sizes <= _EVENTS)
    outcome = Outcome.empty(task.paths, task.readout.rows.end)
    if len(short):
        outcome.put(short, _settled(task, short, 1.0)[0])
    for position in np.flatnonzero(sizes > _EVENTS)[:, None]:
        last = events.spans[position, 0] + max(_EVENTS, int(_SHARE * sizes[position[0]]))
        until = np.minimum(events.times[last], times[-1])
        beginning = replace(task, paths=replace(task.paths, times=until, outputs=None))
        factor = _settled(beginning, position, until[0] / times[-1] if until[0] else 1.0)[1][0]
        outcome.put(position, _run(task, position, factor))
    return outcome
