"""Runs of any filter on the first so many trial paths, of which none is run twice."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from ...filters.selection import MOST_TRIALS, Candidate, Selection
from ...initial.drawing import Columns
from ...model.values import as_arrays
from ...simulation.request import Stop
from ...simulation.trial import FIRST_TRIAL
from ...theory.forecast import forecast
from ..paths.filtered import FilterJob
from ..records.job import RecordJob

_Job = TypeVar("_Job", bound=FilterJob, covariant=True)
#: A path may always take so many times the work that it should (empirical).
_OVERRUN = 10


class Runs(Generic[_Job]):
    """A job at one point. The trial paths are simulated, unless they are a record's `cells`."""

    def __init__(self, job: _Job, values: np.ndarray, stop: Stop, cells: np.ndarray) -> None:
        self.job = replace(job, seed=0)
        self.values = values
        self.stop = stop
        #: The number of cells in the whole record, or 0.
        self.cells = job.cells if isinstance(job, RecordJob) else 0
        self.samples: np.ndarray = cells if self.cells else FIRST_TRIAL + np.arange(MOST_TRIALS)
        self.point = job.paths(values, np.arange(0), stop).point
        self.expected = forecast(job.net, as_arrays(self.point), job.times[-1])
        self._done: dict[Hashable, list[tuple[int, Columns]]] = {}

    def job_with(self, candidate: Candidate, count: int) -> _Job:
        """Its paths fail if its cost was so misjudged that so many would pass the cap."""
        job = self.job.with_filter(Selection(candidate))
        return replace(job, work_limit=max(job.max_work / count, _OVERRUN * candidate.cost))

    def events_seen(self, count: int) -> np.ndarray:
        """The events and frames in each of the first paths."""
        job = self.job
        if self.cells:
            return np.array([len(x.times) - 1 + len(x.frame_times) for x in self.samples[:count]])
        firings = self.expected.firings[0, list(job.problem().observers[0].seen)]
        return np.full(count, firings.sum() + job.frames(self.point))

    def first(self, key: Hashable, count: int, run: Callable[[slice], Columns]) -> Columns:
        """What `run` gives for the first paths, as arrays whose second axis is over those."""
        parts = self._done.setdefault(key, [])
        done = parts[-1][0] if parts else 0
        if done < count:
            parts.append((count, run(slice(done, count))))
            self.stop.check()
        return {
            name: np.concatenate([part[name] for _, part in parts], axis=1)[:, :count]
            for name in parts[0][1]
        }
