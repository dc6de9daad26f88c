"""A record of some cells: a row for each change of the observed counts, and for each frame."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from ..errors import shorten

#: In place of a reaction: a row with no change.
IDLE = -1
#: A row with a change that no reaction gives.
UNEXPLAINED = -2

ON_GRID = (
    "The record looks sampled on a grid, every {:.6g}, rather than at each change. Export a row "
    "for every event, or declare a measurement, as in 'every 1: N = X', and name the column for it"
)
#: Times are even if their gaps differ by less than this share, as rounded ones may (empirical).
_JITTER = 0.11


@dataclass(frozen=True)
class Recording:
    """One sample's rows. Its `number` seeds a filter's random numbers."""

    number: int
    times: np.ndarray
    counts: np.ndarray
    reactions: np.ndarray
    label: object = 0
    #: The times of its frames, and the values over (frame, measurement).
    frame_times: np.ndarray = field(default_factory=partial(np.zeros, 0))
    values: np.ndarray = field(default_factory=partial(np.zeros, (0, 0)))
    #: The values of the parameters that it sets for itself.
    conditions: tuple[float, ...] = ()


@dataclass(frozen=True)
class Record:
    """All rows, a sample after another. `counts` is over (row, name)."""

    names: tuple[str, ...]
    times: np.ndarray
    counts: np.ndarray
    #: The first row of each sample, and then the number of rows.
    edges: np.ndarray
    #: The samples' labels, if the table has any.
    labels: np.ndarray | None
    #: Each row's number in the table, and how a message begins that gives it.
    places: np.ndarray
    unit: str
    #: By name: each row's value of a measurement, or NaN; and each sample's value of a parameter.
    measured: dict[str, np.ndarray] = field(default_factory=dict)
    conditions: dict[str, np.ndarray] = field(default_factory=dict)

    def error(self, row: int | np.integer, message: str) -> ValueError:
        where = f"{self.unit} {self.places[row]}"
        if self.measured:
            sample = np.searchsorted(self.edges, row, "right") - 1
            cell = "" if self.labels is None else f"cell {self.labels[sample]}, "
            where += f" ({cell}time {self.times[row]:.12g})"
        return ValueError(f"{where}: {message}")

    def change(self, row: int) -> str:
        """What happens in a row."""
        pairs = zip(self.names, self.counts[row - 1], self.counts[row], strict=True)
        changes = ", ".join(f"{x} from {a:.15g} to {b:.15g}" for x, a, b in pairs if a != b)
        return f"{shorten(changes, 200)}, at time {self.times[row]:.12g}"

    def grid_step(self, row: int) -> float:
        """The step of the even times of a row's sample, or 0 if they are uneven or few."""
        sample = np.searchsorted(self.edges, row, "right")
        gaps = np.diff(self.times[self.edges[sample - 1] : self.edges[sample]][:1000])
        gaps = gaps[:-1] if len(gaps) > 3 else gaps
        return float(gaps.mean()) if len(gaps) > 2 and np.ptp(gaps) < _JITTER * gaps.mean() else 0.0

    def unexplained(self, row: int) -> ValueError:
        """The error for a change that no reaction gives."""
        step = self.grid_step(row)
        advice = (
            ON_GRID.format(step)
            if step
            else "Each row must hold one event; check the record and the network's stoichiometry"
        )
        return self.error(row, f"no reaction takes {self.change(row)}. {advice}.")

    def table(self) -> pd.DataFrame:
        """A clean table that gives this record."""
        labels = {} if self.labels is None else {"sample": self.labels.repeat(np.diff(self.edges))}
        counts = dict(zip(self.names, self.counts.T, strict=True))
        conditions = {name: x.repeat(np.diff(self.edges)) for name, x in self.conditions.items()}
        return pd.DataFrame({**labels, "time": self.times, **counts, **self.measured, **conditions})
