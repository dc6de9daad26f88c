"""Running any filter on paths with measurements.

A kernel meets a frame as one more output time, and reports its predictive densities there. Here the
frames are drawn or taken from a record, and joined with the outputs into *stops*. Afterwards the
densities are summed into the terms, and only the outputs are kept.
"""

from dataclasses import replace

import numpy as np

from ..observation.frame_scores import frame_scores
from ..observation.frames import Frames, count_frames
from ..observation.observers import NOBODY, Problem
from ..simulation.measuring import blocks_of, draw_frames, fail_from
from ..simulation.request import Outcome, Paths
from .protocol import Filter, Task


def run_filter(method: Filter, task: Task) -> Outcome:
    """Filter some paths. With measurements, the outcome has these `of_frames`:

    - `simultaneous`, for each pair of terms;
    - with a readout, each measurement's `latest` value, its `frame_time`, and `means` and
      `variances` as they were predicted;
    - for a `controlled` task, `controls`, of which `control_owners` gives the terms.
    """
    paths = task.paths
    names = task.problem.measurements
    if not names:
        return method.run(task)
    if paths.frames:
        count = paths.frames.times.shape[1]
    else:
        count = count_frames(paths.net, paths.point, names, paths.times[-1])
    blocks = blocks_of(len(paths.samples), count + len(paths.times))
    if len(blocks) == 1:
        return _run_block(method, task)
    parts = [_run_block(method, replace(task, paths=paths.select(x))) for x in blocks]
    outcome = Outcome.empty(paths, len(parts[0].records))
    for positions, part in zip(blocks, parts, strict=True):
        outcome.put(positions, part)
    return outcome


def with_stops(task: Task, frames: Frames) -> tuple[Paths, np.ndarray]:
    """The paths that stop at their frames too, and each output's place among those stops."""
    paths = task.paths
    if task.unseen:
        frames = replace(
            frames, values=np.where(np.isin(frames.names, task.unseen), np.nan, frames.values)
        )
    stops, places = frames.among(paths.times)
    wanted = np.full(len(places), len(paths.times)) if paths.outputs is None else paths.outputs
    outputs = np.take_along_axis(places, wanted[:, None] - 1, axis=1)[:, 0] + 1
    times = np.full(stops.times.shape[1], stops.times.max())
    return replace(paths, times=times, frames=stops, outputs=outputs), places


def _run_block(method: Filter, task: Task) -> Outcome:
    problem = task.problem
    frames = task.paths.frames
    invalid = None
    if frames is None:
        frames, invalid = draw_frames(task.paths, problem.measurements)
    paths, places = with_stops(task, frames)
    outcome = method.run(replace(task, paths=paths))
    layout = frame_scores(problem)
    assert paths.frames is not None
    scores = outcome.of_frames.pop("scores", np.zeros((layout.rows, *paths.frames.times.shape)))
    every = places.shape[1] == scores.shape[2]

    def at_outputs(rows: np.ndarray) -> np.ndarray:
        return rows if every else np.take_along_axis(rows, places[None], axis=2)

    def summed(weights: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(weights), *scores.shape[1:]))
        for row, column in np.argwhere(weights):
            sums[row] += weights[row, column] * scores[column]
        return at_outputs(sums.cumsum(axis=2))

    outcome.records = at_outputs(outcome.records)
    outcome.reached = (places < outcome.reached[:, None]).sum(axis=1)
    with np.errstate(all="ignore"):  # the scores of a failed path mean nothing
        outcome.records[: len(problem.terms)] += summed(layout.terms)
        outcome.of_frames["simultaneous"] = summed(layout.simultaneous)
        if task.controlled:
            outcome.of_frames["controls"] = at_outputs(
                _controls(problem, paths.frames, scores).cumsum(axis=2)
            )
    if task.readout:
        rows = layout.observers[0]
        latest, times = (
            frames.latest(task.paths.times) if task.unseen else paths.frames.latest_at(places)
        )
        outcome.of_frames |= {"latest": latest, "frame_time": times}
        outcome.of_frames |= {
            x: at_outputs(scores[getattr(rows, x)]) for x in ("means", "variances")
        }
    if invalid is not None:
        fail_from(outcome, task.paths.times, invalid)
    return outcome


def control_owners(problem: Problem) -> np.ndarray:
    """The term that each of the `controls` is for."""
    return np.repeat(
        np.arange(len(problem.terms)), [2 * len(x.measurements) for x in problem.terms]
    )


def _controls(problem: Problem, frames: Frames, scores: np.ndarray) -> np.ndarray:
    """Over (control, sample, stop): the noise in a frame's log ratio, were both densities normal.

    Each is a function of the past, times a value's deviation from what the full observer expects,
    or its square less that observer's variance. So its mean is zero if that observer is right.
    """
    controls = []
    layout = frame_scores(problem)

    def predicted(observer: int, name: str) -> tuple[np.ndarray, np.ndarray]:
        i = [x.name for x in problem.observers[observer].measurements].index(name)
        rows = layout.observers[observer]
        return scores[rows.means[i]], scores[rows.variances[i]]

    for term in (x for x in problem.terms if x.reduced != NOBODY):
        for name in term.measurements:
            (mean, variance), (other, wider) = (
                predicted(x, name) for x in (term.full, term.reduced)
            )
            deviation = frames.values[..., frames.names.index(name)] - mean
            scale = (variance + wider) / 2
            controls.append(deviation * (mean - other) / scale)
            controls.append((deviation**2 - variance) * (variance - wider) / scale**2)
    return np.nan_to_num(np.array(controls).reshape(-1, *scores.shape[1:]), posinf=0, neginf=0)
