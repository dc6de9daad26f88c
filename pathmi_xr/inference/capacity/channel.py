"""The paths of a channel, each of them filtered under every input."""

from dataclasses import dataclass, replace

import numpy as np

from ...checks import first_of
from ...errors import ModelError, shorten
from ...initial.distribution import initial_distribution
from ...initial.drawing import Columns
from ...initial.tables import StartTable
from ...simulation import status
from ...simulation.journal import seen_events
from ...simulation.measuring import draw_frames, simulate_frames
from ...simulation.recorded import observed_changes
from ...simulation.request import Events, Paths, Stop
from ...system.start_structure import start_groups
from ..paths.alerts import explain_failure
from ..paths.beliefs import BeliefJob
from ..records.starts import filter_cells


@dataclass(frozen=True)
class Channel:
    """A filter's job, with the values of its names at each input."""

    job: BeliefJob
    points: np.ndarray
    stop: Stop

    def recorded(self, numbers: np.ndarray) -> tuple[Paths, Columns]:
        """So many paths of each input as one record, and their first counts."""
        job = self.job
        observer = self.job.problem().observers[0]
        size = len(self.points)
        counted = [name for name in job.observed if name not in job.measurements]
        parts = [self._simulated(x, numbers * size + i) for i, x in enumerate(self.points)]
        events = Events.joined([seen_events(x, counted) for x in parts])
        paths = replace(
            parts[0],
            samples=np.concatenate([x.samples for x in parts]),
            events=replace(events, changes=observed_changes(job.net, observer)),
            starts=None,
            origin=None,
        )
        if job.measurements:
            frames = [draw_frames(x, job.measurements)[0] for x in parts]
            times = np.concatenate([each.times for each in frames])
            values = np.concatenate([each.values for each in frames])
            paths = replace(paths, frames=replace(frames[0], times=times, values=values))
        return paths, {x: np.concatenate([_first(y, x) for y in parts]) for x in counted}

    def _simulated(self, values: np.ndarray, samples: np.ndarray) -> Paths:
        paths = self.job.started_paths(values, samples, self.stop)
        outcome = simulate_frames(replace(paths, times=paths.times[-1:]), self.job.measurements)
        self.stop.check()
        code = first_of(outcome.status[outcome.status > 0])
        if code is not None:
            cause = explain_failure(paths, outcome, code, None, self.job.settings)
            given = ", ".join(f"{x} = {y:.6g}" for x, y in zip(self.job.names, values, strict=True))
            raise ModelError(f"With {given}, a path fails before its end. {cause}")
        return paths

    def table(self, job: BeliefJob, paths: Paths, firsts: Columns) -> tuple[np.ndarray, float]:
        """The log-likelihoods by some filter's job, and the work that they took.

        A filter that gives up on another input's path gives it no likelihood. The chance that is
        lost so is that of giving up on a path of its own, and such a path counts as failed.
        """
        size = len(self.points)
        work = 0.0
        failed = np.zeros(len(paths.samples), bool)
        table = np.full((len(job.times), len(failed), size), -np.inf)
        makers = np.arange(size).repeat(len(failed) // size)
        for i, values in enumerate(self.points):
            at_input = replace(paths, point=job.paths(values, paths.samples, self.stop).point)
            start = start_logarithms(at_input, firsts)
            chosen = np.flatnonzero(start > -np.inf)
            if not len(chosen):
                continue
            outcome = filter_cells(
                job, at_input.select(chosen), {x: y[chosen] for x, y in firsts.items()}
            )
            self.stop.check()
            reached = np.arange(len(job.times)) < outcome.reached[:, None]
            table[:, chosen, i] = np.where(
                reached, outcome.records[0] + start[chosen, None], -np.inf
            ).T
            failed[chosen] |= (makers[chosen] == i) & (outcome.status != status.OK)
            work += outcome.work.sum()
        table[:, failed] = np.nan
        return table.reshape(len(job.times), size, -1, size), work


def _first(paths: Paths, name: str) -> np.ndarray:
    if paths.starts is None or name not in paths.net.dynamic:
        return np.full(len(paths.samples), paths.point[name])
    return paths.starts[:, paths.net.dynamic.index(name)]


def start_logarithms(paths: Paths, firsts: Columns) -> np.ndarray:
    """The log-probability of each sample's observed counts at time 0."""
    net = paths.net
    chances = np.ones(len(paths.samples))
    drawn = {name for group in start_groups(net) for name in group}
    for name in firsts.keys() - drawn:
        chances *= firsts[name] == paths.point[name]
    groups = initial_distribution(net, paths.point).groups if drawn & firsts.keys() else []
    for each in groups:
        if seen := tuple(name for name in firsts if name in each.group):
            if not isinstance(each, StartTable):
                raise ModelError(
                    f"A capacity needs the probability of {shorten(', '.join(seen))} at time 0, "
                    "and that distribution has too many states to list. Observe a measurement of "
                    "it, or start from fixed counts."
                )
            chances *= np.nan_to_num(each.probability(seen, firsts))
    with np.errstate(divide="ignore"):
        return np.log(chances)
