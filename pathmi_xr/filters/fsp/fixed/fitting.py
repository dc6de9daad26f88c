"""A record's log-likelihoods at many points, with its steps and its spaces laid out once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....blas import serial_algebra
from ....model.expression import names
from ....observation.frame_scores import frame_scores
from ....simulation import status
from ....simulation.request import Outcome, Paths
from ....system.time.timing import timing_of
from ...measurement_model import with_scores
from ...protocol import FastLikelihood, Task
from ...readout import MOST_KEPT
from .chain import ChainLayout, program_of
from .passes import run_cells
from .running import MOST_LEVELS, block_size
from .space import box_for, start_weights
from .steps import Steps, make_steps
from .together import Together

#: A box is wide enough if the cells lose less than this on average (empirical).
_LOSS = 1e-7
#: So it is if a wider one changes the log-likelihood by less than this share of its size plus 1
#: (empirical).
_CHANGE = 1e-11
#: Every search for a box begins with the first of these levels that is ample at the task's own
#: point (empirical).
_FIRST_LEVELS = (0.0, 0.25, 0.5, 0.75)
#: It goes on by these steps (empirical).
_STEPS = (0.0, 0.5, *range(1, MOST_LEVELS))
#: A box is ample if it loses this many times less than it may (empirical).
_AMPLE = 100
#: The most states for each value of the random parameters, and for all of them (empirical).
_MOST_STATES = 20_000
_MOST_IN_ALL = 2_000_000


@dataclass(frozen=True)
class _InBox:
    """Each cell's log-likelihood in one box, and the mean probability that they lose from it."""

    logs: np.ndarray
    lost: float


def likelihood(task: Task, free: Sequence[str]) -> FastLikelihood | None:
    """The task's paths already stop at their frames. Those that are passed have only another point.

    Their `origin` is read only if it is needed.
    """
    shortcut = _Likelihood(task, free)
    return shortcut if shortcut.work < np.inf else None


def _steps(task: Task) -> Steps:
    assert task.paths.events is not None
    return make_steps(task, program_of(task.problem).tables, task.paths.events)


class _Likelihood:
    def __init__(self, task: Task, free: Sequence[str]) -> None:
        net = task.paths.net
        timing = timing_of(net)
        self.task = task
        self.free = set(free)
        self.layouts: dict[float, ChainLayout | None] = {}
        self.first_level: float | None = None
        scheduled = [*timing.levels, *timing.curves, *(net.written_out(x) for _, x in net.drives)]
        scheduled += [formula for event in timing.events for formula in event.formulas()]
        read = set().union(*map(names, scheduled), (name for name, _ in net.drives))
        #: Whether the steps themselves depend on the point.
        self.moves = not self.free.isdisjoint(read)
        drawn = dict(task.problem.observers[0].stand_ins)
        #: Whether the states that can be reached do.
        self.rebuilds = self.moves or not self.free.isdisjoint(set(net.dynamic).difference(drawn))
        self.steps = _steps(task)
        layout = self._layout_at(task.paths, _FIRST_LEVELS[0])
        with np.errstate(all="ignore"):
            self.work = layout.work(layout.rates(task.paths.point)) if layout else np.inf

    def _layout(self, task: Task, level: float) -> ChainLayout | None:
        low, high = box = box_for(task, level)
        if block_size(task, box) > _MOST_STATES or np.prod(high - low + 1) > _MOST_IN_ALL:
            return None
        steps = _steps(task) if self.moves else self.steps
        layout = ChainLayout(task, steps, box, int(level), () if self.rebuilds else self.free)
        rates = len(steps.current) * len(layout.space) * (len(layout.targets) + 1)
        return layout if 0 < rates < MOST_KEPT else None

    def _layout_at(self, paths: Paths, level: float) -> ChainLayout | None:
        if self.rebuilds:
            return self._layout(replace(self.task, paths=paths), level)
        if level not in self.layouts:
            self.layouts[level] = self._layout(self.task, level)
        return self.layouts[level]

    def _is_ample(self, level: float, work_limit: float) -> bool:
        result = self._in_box(self.task.paths, level, work_limit)
        return result is None or result.lost <= _LOSS / _AMPLE

    def __call__(self, paths: Paths, work_limit: float) -> np.ndarray | None:
        if self.first_level is None:
            self.first_level = next((x for x in _FIRST_LEVELS if self._is_ample(x, np.inf)), 1.0)
        before = np.nan
        for step in _STEPS:
            result = self._in_box(paths, self.first_level + step, work_limit)
            if result is None:
                break
            total = float(result.logs.sum())
            is_settled = abs(total - before) <= _CHANGE * (1 + abs(total))
            if result.lost <= _LOSS or is_settled:
                return result.logs
            if total == before:
                break
            before = total
        return None

    def _in_box(self, paths: Paths, level: float, work_limit: float) -> _InBox | None:
        """None if the box of that level is too large."""
        layout = self._layout_at(paths, level)
        if not layout:
            return None
        cells = len(paths.samples)
        with serial_algebra(), np.errstate(all="ignore"):
            rates = layout.rates(paths.point)
            if work_limit < np.inf and layout.work(rates) > work_limit:
                return _InBox(np.full(cells, np.nan), 0.0)
            outcome = with_scores(Outcome.empty(paths, 0), self.task.problem, paths)
            chain = layout.chain(paths, outcome, rates, start_weights(paths, layout.space))
            together = Together(layout, chain, paths, np.zeros((len(layout.space), 0)))
            if together.fits():
                for cell in together.run():
                    run_cells(chain, cell, cell + 1)
            else:
                run_cells(chain, 0, cells)
        paths.stop.check()
        if outcome.status.any():
            # A cell may only seem impossible, for want of the hidden states beyond this box.
            is_invalid = (outcome.status == status.INVALID_MEASUREMENT).any()
            is_sure = is_invalid or not layout.space.observer.hidden
            return _InBox(np.full(cells, -np.inf), 0.0 if is_sure else 1.0)
        logs = chain.likelihoods[np.arange(cells), outcome.reached - 1]
        if paths.frames:
            of_all = frame_scores(self.task.problem).observers[0].densities[-1]
            logs += outcome.of_frames["scores"][of_all].sum(axis=1)
        return _InBox(logs, float(chain.lost.mean()))
