"""The dask graph of a question that decides as it goes. Each point has a fixed number of rounds.

In a round, one task goes on with the point until it meets expensive calls, and many tasks make
those. Once the point is done, the tasks of any later rounds return at once. The last task does
whatever is left by itself.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..inference.resumption import SHARES, Progress, Question
from ..simulation.request import Stop
from .graph import Graph, Lazy
from .local import send
from .stages import reporter
from .stopping import stoppable
from .sweep import Sweep

_Results: TypeAlias = dict[Hashable, Any]

#: The rounds, and the work that the leading task of one may do by itself (empirical).
_ROUNDS = (10, 3e8)
#: A sweep with more points than this keeps its cores busy anyway (empirical).
_FEW_POINTS = 16
#: The rounds and that work for such a sweep (empirical).
_ROUNDS_OF_SWEEPS = (2, 1e10)


@dataclass(frozen=True)
class _Tasks:
    """The tasks of a question. As an argument of theirs, dask would search it in every layer."""

    question: Question

    def advance(
        self, allowance: float, points: list[np.ndarray], progress: Progress, shares: list[_Results]
    ) -> Progress:
        """dask hands over a point as a list of one block, which has an axis for each dimension."""
        if progress.answer is not None:
            return progress
        at_point = partial(self.question.at, points[0].ravel())
        results = progress.results | {key: x for share in shares for key, x in share.items()}
        report = reporter(at_point(Stop()).where)
        return stoppable(lambda stop: at_point(stop).advance(results, allowance, report))

    def share(self, point: np.ndarray, progress: Progress, number: np.ndarray) -> _Results:
        """Make one share of the calls that are pending."""
        share = int(number[0])
        if share >= len(progress.pending):
            return {}
        return stoppable(lambda stop: self.question.at(point.ravel(), stop).share(progress, share))

    def finish(
        self, points: list[np.ndarray], progress: Progress, shares: list[_Results]
    ) -> dict[str, np.ndarray]:
        """One point's variables, with an axis of length 1 for each dimension of the sweep."""
        answer = self.advance(np.inf, points, progress, shares).answer
        assert answer is not None
        send(answer.alerts)
        axes = (None,) * (points[0].ndim - 1)
        return {
            name: np.array(answer.variables[name], kind)[*axes, ...]
            for name, (_, kind) in self.question.kinds.items()
        }


def lazy_answers(question: Question, sweep: Sweep) -> Lazy:
    """The variables of a question at each point of a sweep."""
    graph = Graph(question, sweep)
    dims = graph.dims
    share_dims = (*dims, "share of the calls")
    tasks = _Tasks(question)
    # As dask takes arguments, each is followed by its axes.
    numbers = (graph.numbers(SHARES), share_dims[-1:])
    progress: tuple[object, ...] = (Progress(), None)
    shares: tuple[object, ...] = ((), None)
    rounds, allowance = _ROUNDS if sweep.size <= _FEW_POINTS else _ROUNDS_OF_SWEEPS
    for i in range(rounds):
        inputs = (allowance, None, *graph.points, *progress, *shares)
        progress = (graph.layer(f"plan-{i}", dims, tasks.advance, *inputs), dims)
        inputs = (*graph.points, *progress, *numbers)
        shares = (
            graph.layer(f"paths-{i}", share_dims, tasks.share, *inputs, concatenate=True),
            share_dims,
        )
    answers = graph.layer("answers", dims, tasks.finish, *graph.points, *progress, *shares)
    return graph.variables(answers, question.kinds, question.sizes)
