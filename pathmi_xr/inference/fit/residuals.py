"""Whether a network describes a record: each frame's error against what the filter predicted.

The *prediction error* is the normal quantile of the predictive probability below the frame's value.
Under the right model these are independent and standard normal, whatever the noise.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtr, chdtrc, ndtr, ndtri

from ...errors import FitWarning
from ...floats import GUARD
from ...observation.record import Recording
from ...simulation.request import current_stop
from ..records.job import RecordJob

#: What stands for the measurements in a record of events.
WAITS = "waiting times"
#: The cells that are filtered at once, since each has outputs at the others' times (empirical).
_AT_ONCE = 32
#: The most frames of a cell that are kept (empirical).
MOST_KEPT = 2000
#: A right model fails one test of its errors with this chance.
_CHANCE = 1e-4
#: A mean, a correlation or a change of the spread below this is too slight to warn of (empirical).
_SLIGHT = 0.05


def error_shape(job: RecordJob, cells: np.ndarray) -> tuple[int, int, int]:
    """That of the `prediction_errors`."""
    return len(job.measurements) or 1, len(cells), max(1, *(len(_times(job, x)) for x in cells))


def _times(job: RecordJob, cell: Recording) -> np.ndarray:
    events = np.unique(cell.times[cell.reactions >= 0])
    return (cell.frame_times if job.measurements else events[events > 0])[:MOST_KEPT]


def _quantiles(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """From the smaller tail, which has the more digits."""
    return np.sign(below - above) * -ndtri(np.clip(np.minimum(below, above), GUARD, 0.5))


def _of_frames(
    job: RecordJob, values: np.ndarray, cells: np.ndarray, alerts: list[Warning]
) -> Iterator[np.ndarray]:
    frames = [_times(job, cell) for cell in cells]
    times = np.unique(np.concatenate([job.times[-1:] * 0, *frames]))
    job = replace(job, times=times, tails=True)
    variables = job.run_point(values, cells, current_stop(), alerts)
    for i, (cell, own_times) in enumerate(zip(cells, frames, strict=True)):
        places = np.searchsorted(times, own_times)
        errors = _quantiles(
            *(variables[f"probability_{x}"][:, i, places] for x in ("below", "above"))
        )
        yield np.where(np.isnan(cell.values[: len(places)].T), np.nan, errors)


def _of_waits(
    job: RecordJob, values: np.ndarray, cells: np.ndarray, alerts: list[Warning]
) -> Iterator[np.ndarray]:
    """For each cell, the fall of its log-likelihood before each event, and after the last."""
    events = [_times(job, cell) for cell in cells]
    ends = [
        cell.times[-1] if len(x) < MOST_KEPT else x[-1]
        for cell, x in zip(cells, events, strict=True)
    ]
    times = np.unique(np.concatenate([[0.0], ends, *events, *(np.nextafter(x, 0) for x in events)]))
    variables = replace(job, times=times).run_point(values, cells, current_stop(), alerts)
    for logs, own_times, end in zip(variables["log_likelihood"], events, ends, strict=True):
        places = np.searchsorted(times, own_times)
        yield logs[np.append(0, places)] - logs[np.append(places - 1, np.searchsorted(times, end))]


def prediction_errors(
    job: RecordJob, values: np.ndarray, cells: np.ndarray, alerts: list[Warning]
) -> np.ndarray:
    """Over (measurement, cell, frame).

    Between two events, the log-likelihood falls by the integral of the marginal propensities, which
    is exponential under the right model. The wait that a cell's end cuts off goes on in the next
    cell, since the waits that fit into a record are the shorter ones.
    """
    job = replace(job, species=())
    of_block = _of_frames if job.measurements else _of_waits
    blocks = (cells[first : first + _AT_ONCE] for first in range(0, len(cells), _AT_ONCE))
    errors = np.full(error_shape(job, cells), np.nan)
    unfinished = 0.0
    with np.errstate(all="ignore"):
        for i, row in enumerate(
            x for block in blocks for x in of_block(job, values, block, alerts)
        ):
            if not job.measurements:
                row[0] += unfinished
                unfinished = np.nan_to_num(row[-1])
                row = _quantiles(-np.expm1(-row[:-1]), np.exp(-row[:-1]))
            errors[:, i, : row.shape[-1]] = row
    return errors


def _faults(errors: np.ndarray) -> Iterator[tuple[str, str]]:
    """What is wrong with one measurement's errors, which are over (cell, frame), and what helps."""
    cells, _ = np.nonzero(~np.isnan(errors))
    errors = errors[~np.isnan(errors)]
    if len(errors) < 2:
        return
    mean = errors.mean()
    spread = errors.std(ddof=1)
    centred = errors - mean
    products = (centred[1:] * centred[:-1])[np.diff(cells) == 0]
    correlation = products.mean() / (spread**2 + GUARD) if len(products) else 0.0
    if abs(correlation) > _SLIGHT and 2 * ndtr(-abs(correlation) * len(products) ** 0.5) < _CHANCE:
        yield (
            f"neighbours correlate at {correlation:.2f}",
            "a slow drift, such as an ornstein_uhlenbeck signal in the measurement, a parameter "
            "that differs between cells, or another hidden step",
        )
    freedom = len(errors) - 1
    chance = 2 * min(tail(freedom, freedom * spread**2) for tail in (chdtr, chdtrc))
    if abs(spread - 1) > _SLIGHT and chance < _CHANCE:
        yield (
            f"their spread is {spread:.2f} and not 1",
            "a fitted noise, or another law for the noise",
        )
    if abs(mean) > _SLIGHT and 2 * ndtr(-abs(mean) * len(errors) ** 0.5) < _CHANCE:
        yield f"their mean is {mean:.2f} and not 0", "a fitted offset, gain or start"


def misfits(job: RecordJob, errors: np.ndarray) -> Iterator[Warning]:
    """A warning for each measurement whose errors reject the model."""
    for name, own_errors in zip(job.measurements or [f"the {WAITS}"], errors, strict=True):
        if faults := list(_faults(own_errors)):
            findings, remedies = zip(*faults, strict=True)
            yield FitWarning(
                f"The prediction errors of {name} reject the model: {', and '.join(findings)}. Its "
                "intervals and its information can then be far off. What usually "
                f"helps is {'; or '.join(remedies)}. See plot_fit."
            )
