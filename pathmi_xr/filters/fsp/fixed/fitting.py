"""A record's summed log-likelihood at many points, with its steps and its spaces laid out once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ....blas import serial_algebra
from ....model.distributions import lattice
from ....model.expression import TIME, names
from ....model.origins import start_formulas
from ....observation.frame_scores import frame_scores
from ....simulation import status
from ....simulation.request import Outcome, Paths
from ....system.start_structure import settling
from ....system.timing import timing_of
from ....theory.kinetics import solve
from ...meter import with_scores
from ...protocol import Task
from ...readout import MOST_KEPT
from .chain import ChainLayout, block_generators, program_of
from .passes import run_cells
from .running import MOST_LEVELS, block_size
from .space import box_for, start_weights
from .steps import make_steps
from .together import Together

#: A box is wide enough if the cells lose less than this on average, or if a wider one changes their
#: log-likelihood by less than this share of its size plus 1 (empirical).
_LOSS, _CHANGE = 1e-7, 1e-11
#: Every search for a box begins with the first of these levels that is ample at the task's own
#: point, and goes on in the steps that follow (empirical).
_FIRST_LEVELS, _STEPS = (0.0, 0.25, 0.5, 0.75), (0.0, 0.5, *range(1, MOST_LEVELS))
#: The most states for each value of the random parameters, and the most whose stationary
#: distribution is solved as a dense system (empirical).
_MOST_STATES, _DENSE = 20_000, 1500
#: A box is ample if it loses this many times less than it may (empirical).
_AMPLE = 100


def likelihood(task: Task, free: Sequence[str]) -> Callable[[Paths], float] | None:
    """The task's paths already stop at their frames. Those that are passed have only another point.

    Their `origin` is read only if it is needed.
    """
    return _Likelihood(task, free) if block_size(task, box_for(task, 0)) <= _MOST_STATES else None


class _Likelihood:
    def __init__(self, task: Task, free: Sequence[str]) -> None:
        net, observer, timing = task.paths.net, task.problem.observers[0], timing_of(task.paths.net)
        self.task, self.free, self.layouts = task, set(free), dict[float, ChainLayout | None]()
        scheduled = [
            *timing.levels,
            *timing.curves,
            *(x for e in timing.events for x in e.formulas()),
        ]
        scheduled += [net.written_out(x) for _, x in net.drives]
        read = set().union(*map(names, scheduled), (name for name, _ in net.drives))
        #: Whether the steps themselves depend on the point.
        self.moves = not self.free.isdisjoint(read)
        self.steps = make_steps(task, program_of(task.problem).tables, task.paths.events)  # type: ignore[arg-type]
        moving, drawn = set(observer.hidden).difference(observer.nodes), dict(observer.stand_ins)
        #: Whether the start is the stationary distribution of the chain itself.
        self.starts_stationary = (
            net.stationary
            and not observer.observed
            and moving <= {*settling(net)}
            and net.random.keys() <= drawn.keys()
            and not any(names(start_formulas(net)[x]) & drawn.keys() for x in net.moving)
        )
        #: Whether the states that can be reached do.
        self.rebuilds = self.moves or not self.free.isdisjoint(set(net.dynamic).difference(drawn))

        ample = (x for x in _FIRST_LEVELS if self._at(task.paths, x)[1] <= _LOSS / _AMPLE)
        self.first = next(ample, 1.0)

    def _layout(self, task: Task, level: float) -> ChainLayout | None:
        box, steps = box_for(task, level), self.steps
        if block_size(task, box) > _MOST_STATES:
            return None
        if self.moves:
            steps = make_steps(task, program_of(task.problem).tables, task.paths.events)  # type: ignore[arg-type]
        layout = ChainLayout(task, steps, box, int(level), () if self.rebuilds else self.free)
        return (
            layout
            if 0 < len(steps.current) * len(layout.space) * (len(layout.targets) + 1) < MOST_KEPT
            else None
        )

    def _at(self, paths: Paths, level: float) -> tuple[float, float]:
        """`_value` in the box of some level, or NaN if that is too large."""
        if self.rebuilds:
            layout = self._layout(replace(self.task, paths=paths), level)
        else:
            if level not in self.layouts:
                self.layouts[level] = self._layout(self.task, level)
            layout = self.layouts[level]
        with serial_algebra(), np.errstate(all="ignore"):
            return self._value(layout, paths) if layout else (np.nan, 0.0)

    def __call__(self, paths: Paths) -> float:
        before = np.nan
        for step in _STEPS:
            value, lost = self._at(paths, self.first + step)
            if lost <= _LOSS or abs(value - before) <= _CHANGE * (1 + abs(value)):
                return value
            if value == before:
                break
            before = value
        return np.nan

    def _value(self, layout: ChainLayout, paths: Paths) -> tuple[float, float]:
        """The log-likelihood in one box, and the probability that it loses."""
        outcome = with_scores(Outcome.empty(paths, 0), self.task.problem, paths)
        if self.starts_stationary and np.diff(layout.space.blocks).max() <= _DENSE:
            weights, cut_off = _stationary(layout, paths)
            starts = weights[None], np.zeros(len(paths.samples), np.int64)
        else:
            starts, cut_off = start_weights(paths, layout.space), 0.0
        chain = layout.chain(paths, outcome, starts)
        together = Together(layout, chain, paths, np.zeros((len(layout.space), 0)))
        for first, last in (
            ((x, x + 1) for x in together.run()) if together.fits() else [(0, len(paths.samples))]
        ):
            run_cells(chain, first, last)
        paths.stop.check()
        if outcome.status.any():
            return -np.inf, 1.0 * (outcome.status != status.INVALID_MEASUREMENT).all()
        total = np.take_along_axis(chain.likelihoods, outcome.reached[:, None] - 1, axis=1).sum()
        if paths.frames:
            of_all = frame_scores(self.task.problem).observers[0].densities[-1]
            total += outcome.of_frames["scores"][of_all].sum()
        return float(total), float(chain.lost.mean() + cut_off)


def _stationary(layout: ChainLayout, paths: Paths) -> tuple[np.ndarray, float]:
    """The stationary distribution within a space, and the weight on its edge."""
    space, unseen, point = layout.space, layout.program.tables.unseen, dict(paths.point)
    rates = layout.rates(point, {TIME: np.zeros(1)})[0, :unseen]
    generators = block_generators(space, layout.targets[:unseen], rates)
    weights = np.zeros(len(space))
    for generator, first, last in zip(generators, space.blocks, space.blocks[1:], strict=False):
        matrix = generator[: last - first, : last - first].T
        matrix = matrix - np.diag(matrix.sum(axis=0))
        matrix[0] = 1.0
        weights[first:last] = np.maximum(
            solve(matrix[None], np.eye(len(matrix), 1)[None]).ravel(), 0
        )
    known, net = space.known(point), paths.net
    shares = (
        lattice(name, start_formulas(net)[name], point)[1][known[axis].astype(int)]  # type: ignore[arg-type]
        for (name, _), axis in zip(space.observer.stand_ins, space.observer.nodes, strict=True)
    )
    weights = reduce(np.multiply, shares, weights)
    return weights, float(
        weights[((layout.targets[:unseen] == len(space)) & (rates > 0)).any(axis=0)].sum()
    )
