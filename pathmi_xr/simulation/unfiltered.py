"""Paths alone, with no filter: their counts at the output times."""

import numpy as np

from .._jit.cache import built_once, kernel
from .._jit.tape import LANES, STOP
from ..system.time.timing import timing_of
from . import status
from .batch import (
    Batch,
    begin,
    draw,
    end,
    extras_of,
    fault,
    last_flagged,
    open_batch,
    record,
    vacate,
)
from .request import Outcome, Paths
from .ssa import Draw, event_work, path_rows
from .ssa_events import simulate_reactive

_program = built_once(Draw.of)
#: Up to so many paths are faster one after another than side by side (empirical).
_FEW = 4


@kernel
def _simulate(batch: Batch, recorded: np.ndarray, extras: bool | None) -> None:
    """Run all paths. A lane whose path ends takes the next, since paths differ in length."""
    started = batch.in_use
    for lane in range(len(batch.position)):
        begin(batch, lane, min(lane, started - 1))
    while batch.in_use and not batch.constants[STOP]:
        flagged = draw(batch, extras)
        while flagged:
            lane = last_flagged(flagged)
            flagged ^= 1 << lane
            code = fault(batch, lane)
            over = code != status.OK
            while not over and batch.event_time[lane] > batch.next_output[lane]:
                over = record(batch, lane, recorded)
            if over:
                end(batch, lane, code)
                if started < len(batch.samples):
                    begin(batch, lane, started)
                    started += 1
                else:
                    vacate(batch, lane)


def simulate(paths: Paths) -> Outcome:
    """The counts of the dynamic species, and then any values that events on the state set."""
    if timing_of(paths.net).reactive:
        return simulate_reactive(paths)
    outcome = Outcome.empty(paths, len(paths.net.dynamic))
    lanes = 1 if len(paths.samples) <= _FEW else LANES
    batch = open_batch(paths, _program(paths.net, lanes), outcome)
    _simulate(batch, np.array(path_rows(paths.net).counts, np.int64), extras_of(paths))
    outcome.work = (outcome.events + len(paths.times)) * event_work(paths.net)
    return outcome
