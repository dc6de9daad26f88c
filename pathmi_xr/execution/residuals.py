"""Whether a network describes a record: each frame's error against what the filter predicted."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ..observation.record import Recording
from ..simulation.request import Stop
from .job import Job
from .records import run_recorded

#: What stands for the measurements in a record of events.
WAITS = "waiting times"
#: The cells that are filtered at once, since each has outputs at the others' times; and the most
#: frames of a cell that are kept (empirical).
_AT_ONCE, MOST_KEPT = 32, 2000


def error_shape(job: Job, cells: np.ndarray) -> tuple[int, int, int]:
    """That of the `prediction_errors`."""
    return len(job.measurements) or 1, len(cells), max(1, *(len(_times(job, x)) for x in cells))


def _times(job: Job, cell: Recording) -> np.ndarray:
    events = np.unique(cell.times[cell.reactions >= 0])
    return (cell.frame_times if job.measurements else events[events > 0])[:MOST_KEPT]


def prediction_errors(
    job: Job, values: np.ndarray, cells: np.ndarray, stop: Stop, alerts: list[Warning]
) -> np.ndarray:
    """Over (measurement, cell, frame): the value less its predicted mean, in standard deviations.

    Between two events, the log-likelihood falls by the integral of the marginal propensities. Under
    the right model that is exponential, and its normal deviate is the error of the waiting time.
    """
    errors = np.full(error_shape(job, cells), np.nan)
    for first in range(0, len(cells), _AT_ONCE):
        block = cells[first : first + _AT_ONCE]
        own = [_times(job, cell) for cell in block]
        times = np.concatenate(
            [[0.0], *own, *(np.nextafter(x, 0) for x in own if not job.measurements)]
        )
        times = np.unique(times)
        variables = run_recorded(replace(job, times=times), values, block, stop, alerts)
        for i, each in enumerate(own):
            places, row = np.searchsorted(times, each), errors[:, first + i, : len(each)]
            with np.errstate(all="ignore"):
                if job.measurements:
                    mean, variance = (
                        variables[f"predicted_{x}"][:, i, places] for x in ("mean", "variance")
                    )
                    row[:] = (block[i].values[: len(each)].T - mean) / np.sqrt(variance)
                else:
                    logs = variables["log_likelihood"][i]
                    row[:] = -ndtri(np.exp(logs[places - 1] - logs[np.append(0, places[:-1])]))
    return np.where(np.isfinite(errors), errors, np.nan)
