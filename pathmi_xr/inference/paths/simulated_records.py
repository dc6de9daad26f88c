"""Simulated paths as the table of a record."""

import numpy as np
import pandas as pd

from ...checks import first_of
from ...io.tables.table import require_rows
from ...observation.frames import frame_times
from ...simulation.journal import journal
from ...simulation.measuring import draw_frames, simulate_frames
from ...simulation.request import Paths, Stop
from ...system.inputs import scales_of
from .alerts import explain_failure
from .job import Job

#: The column that marks frames, whose name no species can have.
_FRAME = "@frame"


def simulated_table(
    job: Job, values: np.ndarray, numbers: np.ndarray, names: tuple[str, ...], stop: Stop
) -> pd.DataFrame:
    """A column for each of the `names`, with a row for each change and for each frame."""
    paths = job.started_paths(values, numbers, stop)
    net = job.net
    measured = [name for name in names if name in net.measured]
    require_rows(len(numbers) * len(frame_times(net, paths.point, measured, job.times[-1])[0]))
    outcome = simulate_frames(paths, measured)
    i = first_of(np.flatnonzero(outcome.status > 0))
    if i is not None:
        cause = explain_failure(paths, outcome, outcome.status[i], None, job.settings)
        raise ValueError(f"Sample {numbers[i]} fails before its end. {cause}")
    counted = [name for name in names if name not in measured]
    table = _changes(paths, counted)
    if measured:
        table = pd.concat([table, _frames(paths, measured).assign(**{_FRAME: 1.0})])
        table = table.sort_values(["sample", "time"], kind="stable", ignore_index=True)
        table[counted] = table[counted].ffill()
        if set(counted).isdisjoint(net.species):
            table = table[table[_FRAME] == 1].reset_index(drop=True)
    whole = set(counted).intersection(net.species).difference(x.name for x in net.units)
    table = table.assign(sample=numbers[table["sample"].astype(int)])
    return table.astype(dict.fromkeys(whole, np.int64))[["sample", "time", *names]]


def _changes(paths: Paths, names: list[str]) -> pd.DataFrame:
    """Here, as in `_frames`, `sample` is the position among the paths."""
    changing = [name for name in names if name in paths.net.dynamic]
    parts = []
    for part in journal(paths, changing):
        paths.stop.check()
        parts.append(part)
        require_rows(sum(map(len, parts)))
    positions, times, _, *counts = np.concatenate(parts).T
    columns = {name: np.full(len(times), paths.point.get(name, np.nan)) for name in names}
    columns |= dict(zip(changing, counts, strict=True))
    for name, (offset, step) in scales_of(paths.net, paths.point).items():
        columns |= {name: offset + step * columns[name]} if name in columns else {}
    return pd.DataFrame({"sample": positions, "time": times, **columns})


def _frames(paths: Paths, names: list[str]) -> pd.DataFrame:
    frames = draw_frames(paths, names)[0]
    positions = np.arange(len(paths.samples)).repeat(frames.times.shape[1])
    columns = dict(zip(names, frames.values.reshape(-1, len(names)).T, strict=True))
    return pd.DataFrame({"sample": positions, "time": frames.times.ravel(), **columns})
