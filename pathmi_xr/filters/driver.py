"""The event loop of the filters that follow one path at a time and spend their lanes on states.

A filter keeps p(h, t), the distribution of the hidden counts h given what its observer has seen
(Moor and Zechner, Eq. 5). The loop draws or replays the path. It has the filter *predict* up to the
next event or output, *update* for the event or for a frame, and *read out* at an output. A
filter gives those operations to `event_loop`, which binds them at compile time.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._jit.cache import helper, inlined, pruned
from .._jit.tape import STOP
from ..estimators.accumulate import Scoring
from ..estimators.observer_tables import NONE, ObserverTables
from ..simulation import status
from ..simulation.batch import Batch, begin, draw, end, fault, is_resetting, pass_output
from ..simulation.constants import CURRENT_COUNTS
from .magnus import count_parts, freeze

#: When a filter is told that the propensities have changed: as a piece of time begins, for the
#: instant of a stop, and as an interval of the mesh begins.
PIECE, INSTANT, INTERVAL = range(3)


def event_loop(
    *,
    initialize: Callable[[Any], int],
    invalidate: Callable[[Any, int], None],
    predict: Callable[[Any, float, float, int, bool], int],
    update_jump: Callable[[Any, int], int],
    reset: Callable[[Any], int],
    update_measurement: Callable[[Any], int],
    read_out: Callable[[Any], None],
) -> Callable[[Any, bool | None], int]:
    """The helper that filters the path that has begun, and returns its status.

    Each operation takes the filter's `run`, a struct with a `batch`, a `scoring` and `pieces`, and
    acts on all of its observers. Those that can fail return a status.

    - `initialize(run)` sets p at time 0.
    - `invalidate(run, when)` says that the propensities have changed with time.
    - `predict(run, start, end, reaction, last)` goes on under constant propensities, and scores the
      silence. `reaction` fires at the end of the `last` such call, unless it is NONE.
    - `update_jump(run, reaction)` conditions p on an event, and scores it.
    - `reset(run)` maps p as the event that ends an interval maps the counts.
    - `update_measurement(run)` conditions p on any frames at the output that is due.
    - `read_out(run)` tallies the first observer's p at the output that is due.

    The helper's second argument is `extras_of` the paths, with a readout among those wanted.
    """

    @pruned
    def advance(run: Any, start: float, stop: float, reaction: int, extras: bool | None) -> int:
        """Predict in pieces, and leave the propensities as they are at `stop`."""
        if extras is None:
            return predict(run, start, stop, reaction, True)
        parts = count_parts(run.batch, run.pieces, stop - start)
        clock = start
        for part in range(parts + 1):
            reached = stop
            if parts:
                reached = freeze(run.batch, start if part < parts else stop, stop, part, parts)
                invalidate(run, PIECE if part < parts else INSTANT)
            code = predict(run, clock, reached, reaction, reached == stop)
            clock = reached
            if code != status.OK:
                return code
        return status.OK

    @pruned
    def follow(run: Any, extras: bool | None) -> int:
        batch = run.batch
        scoring = run.scoring
        clock = 0.0
        interval = -1.0
        code = initialize(run)
        while code == status.OK:
            code = _next_stop(batch, scoring, extras)
            timed = code == status.OK and len(batch.interval) > 0
            if extras is not None and timed and batch.clock.number[0] != interval:
                interval = batch.clock.number[0]
                freeze(batch, clock, clock, 0, 1)
                invalidate(run, INTERVAL)
                code = predict(run, clock, clock, NONE, True)
            while code == status.OK and not _is_passed_over(batch, scoring):
                stop = min(batch.event_time[0], batch.next_output[0])
                reaction = int(batch.reaction[0]) if batch.event_time[0] == stop else NONE
                code = advance(run, clock, stop, reaction, extras)
                clock = stop
                if code != status.OK or reaction != NONE:
                    break
                if extras is not None:
                    code = update_measurement(run)
                    if code != status.OK:
                        break
                    if len(scoring.species):
                        read_out(run)
                if _write_output(batch, scoring):
                    return status.OK
            if code == status.OK:
                code = update_jump(run, int(batch.reaction[0]))
            if extras is not None and code == status.OK and is_resetting(batch, 0):
                code = reset(run)
        return code

    return follow


@helper
def begin_path(batch: Batch, scoring: Scoring, position: int) -> None:
    """Start a path, with nothing summed."""
    begin(batch, 0, position)
    scoring.work = 0.0
    for term in range(len(scoring.sums)):
        scoring.sums[term] = 0.0
    for row in range(len(scoring.summed)):
        for node in range(len(scoring.weight)):
            scoring.summed[row, node] = 0.0


@helper
def end_path(batch: Batch, scoring: Scoring, code: int) -> None:
    """Note how the path ended."""
    end(batch, 0, code)
    scoring.total_work[batch.position[0]] += scoring.work


@helper
def _next_stop(batch: Batch, scoring: Scoring, extras: bool | None) -> int:
    """Draw up to the next event that a filter sees or that passes an output. Returns a status."""
    while not batch.constants[STOP]:
        due = draw(batch, extras)
        if batch.reaction[0] < 0.0:
            return fault(batch, 0)
        if due or scoring.relevant[int(batch.reaction[0])]:
            for i in range(len(batch.counts)):
                batch.constants[CURRENT_COUNTS + i] = batch.counts[i, 0]
            return status.OK
    return status.STOPPED


@inlined
def _is_passed_over(batch: Batch, scoring: Scoring) -> bool:
    """Whether the pending event was a stop only for the outputs before it, which are written."""
    unseen = not scoring.relevant[int(batch.reaction[0])]
    return unseen and batch.event_time[0] <= batch.next_output[0]


@helper
def _write_output(batch: Batch, scoring: Scoring) -> bool:
    """Record the sums, or the counts, at the output that is due. True if it was the last."""
    position = batch.position[0]
    output = batch.output[0]
    for term in range(len(scoring.sums)):
        batch.records[term, position, output] = scoring.sums[term]
    for row in range(len(scoring.summed)):
        batch.records[row, position, output] = 0.0
        for node in range(len(scoring.weight)):
            batch.records[row, position, output] += scoring.summed[row, node]
    for i in range(len(scoring.features)):
        last = scoring.features[i, len(scoring.weight) - 1]
        batch.records[len(scoring.summed) + i, position, output] = last
    for i in range(len(scoring.counts)):
        scoring.counts[i, position, output] = batch.counts[i, 0]
    return pass_output(batch, 0)


@helper
def tally(
    batch: Batch, scoring: Scoring, tables: ObserverTables, state: np.ndarray, weight: float
) -> None:
    """Add one hidden state to the readout at the output that is due."""
    position = batch.position[0]
    output = batch.output[0]
    for i in range(len(scoring.species)):
        deviation = 0.0
        for j in range(len(tables.hidden)):
            deviation += scoring.weights[i, j] * (state[j] - batch.counts[tables.hidden[j], 0])
        if scoring.node_axes[i] != NONE:
            deviation = scoring.node_values[i, int(state[scoring.node_axes[i]])]
            deviation -= batch.counts[scoring.species[i], 0]
        scoring.deviations[i, position, output] += weight * deviation
        scoring.variances[i, position, output] += weight * deviation * deviation
        value = int(batch.counts[scoring.species[i], 0] + deviation + 0.5)
        if 0 <= value < scoring.bins:
            scoring.histograms[i * scoring.bins + value, position, output] += weight
