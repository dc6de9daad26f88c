"""The same two passes for many cells at once, if they all have their frames at the same times.

A step is then one product of matrices, with a column for each cell. Whatever is unusual, such as a
value that all but no state explains, is left to the passes over single cells.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from ....estimators.observer_tables import NONE
from ....model.expression import TIME, evaluate
from ....model.measurements import noise_of
from ....simulation.request import Paths
from ....system.conservation import with_initial_counts
from .chain import ChainLayout
from .passes import Chain

#: With fewer cells than this, the passes over single cells are faster (empirical).
_FEWEST_CELLS = 24
#: So they are with fewer states than this in all cells together (empirical).
_FEWEST_STATES = 2000
#: The numbers in the cells' distributions at one step, so that they stay in the processor's cache
#: (empirical).
_AT_ONCE = 36_000
#: The numbers in their distributions at all steps, which a smoother keeps (empirical).
_KEPT = 10_000_000
#: A frame's density may have underflowed if it is below this share of the likeliest state's
#: (empirical).
_FAINT = 1e-100
#: A floor on its logarithm in one state, which keeps clear of slow subnormal numbers (derived).
_DEEPEST = -300.0
# The first rows of `Together._readings`.
_TOTAL = 0
_ON_EDGE = 1
_FIRST_FEATURE = 2


class Together:
    """`sums` is over (filter or smoother, column of the `features`, stop, cell).

    They are not normalised, and the first of any features is 1.
    """

    def __init__(
        self, layout: ChainLayout, chain: Chain, paths: Paths, features: np.ndarray
    ) -> None:
        self.layout = layout
        self.chain = chain
        self.paths = paths
        self.features = features
        self.longest = longest = int(np.argmax(chain.counts))
        self.steps = range(chain.counts[longest])
        passes = 2 if len(chain.smoothed) else 1
        self.sums = np.zeros((passes, features.shape[1], *chain.likelihoods.T.shape))
        self.edge = np.isin(np.arange(len(layout.space)), chain.edge).astype(float)
        length = int(np.argmax(layout.classes > 0)) or len(layout.classes)
        cycle = np.arange(len(layout.kinds)).repeat(length)
        regular = np.array_equal(layout.classes, np.tile(cycle, len(layout.space) // len(cycle)))
        #: If the states cycle through the classes in runs of one length, that length; else 0.
        self.run_length = length if regular else 0
        self.has_gaps = bool(np.isnan(chain.measurement_model.values).any())
        self.blocks = list(pairwise(chain.blocks.tolist()))
        self.readings: dict[object, np.ndarray] = {}
        self.noises: dict[object, list[tuple[Any, list[np.ndarray], np.ndarray]]] = {}

    def fits(self) -> bool:
        """Whether all cells see frames alone, and share the longest one's steps while they last."""
        chain = self.chain
        longest = self.longest
        taken = np.arange(chain.stops.shape[1]) < chain.counts[:, None]
        alike = all(
            ((x == x[longest]) | ~taken).all() for x in (chain.shared, chain.stops, chain.contexts)
        )
        shared = ((chain.shared[longest] != NONE) | (chain.lengths[longest] == 0)).all()
        return bool(
            len(taken) >= max(_FEWEST_CELLS, _FEWEST_STATES / len(self.edge))
            and len(chain.measurement_model.sets)
            and not chain.measurement_model.argument_tape
            and alike
            and shared
            and not self.layout.space.observer.channels
            and (chain.jumps == NONE).all()
        )

    def run(self) -> np.ndarray:
        """Fill in the chain's results and the `sums`. Returns the cells that have to be redone."""
        chain = self.chain
        states = len(self.edge)
        smooth = len(self.sums) > 1
        size = max(_AT_ONCE // states, 4 * _FEWEST_CELLS)
        if smooth:
            size = min(size, _KEPT // (states * len(self.steps) + 1) + 1)
        cells = len(chain.counts)
        for batch in np.array_split(np.arange(cells), math.ceil(cells / size)):
            self.paths.stop.check()
            self._passes(slice(batch[0], batch[-1] + 1), smooth)
        chain.reached[:] = (
            np.take_along_axis(chain.stops, chain.counts[:, None] - 1, axis=1)[:, 0] + 1
        )
        return np.flatnonzero(~np.isfinite(chain.lost))

    def _moved(self, matrices: np.ndarray, step: int, columns: np.ndarray) -> np.ndarray:
        matrix = matrices[self.chain.shared[self.longest, step]]
        moved = np.empty_like(columns)
        for first, last in self.blocks:
            np.matmul(
                matrix[first:last, : last - first], columns[first:last], out=moved[first:last]
            )
        return moved

    def _weigh(self, columns: np.ndarray, factors: np.ndarray) -> None:
        """Multiply each state's row by that of its class."""
        if self.run_length:
            shape = -1, len(factors), self.run_length, columns.shape[1]
            columns.reshape(shape)[...] *= factors[:, None]
        else:
            columns *= factors.take(self.layout.classes, 0)

    def _noises(self, step: int) -> list[tuple[Any, list[np.ndarray], np.ndarray]]:
        """For each measurement: its noise, its arguments by class, and its raw moments by state."""
        layout = self.layout
        context = self.chain.contexts[self.longest, step]
        observer = layout.space.observer
        time = self.chain.times[self.longest, step]
        key = context, (time if self.paths.net.timed else 0.0)
        if key not in self.noises:
            known = with_initial_counts(self.paths.net, self.paths.point)
            known |= {name: x[context] for name, x in layout.steps.values.items()} | {TIME: time}
            known |= {
                observer.hidden[i]: x[:, None]
                for i, x in zip(layout.read, layout.kinds.T, strict=True)
            }
            self.noises[key] = []
            for kind, *formulas in (x.distribution for x in observer.measurements):
                noise = noise_of(kind)
                arguments = [np.asarray(evaluate(x, known, snap=True)) for x in formulas]
                first = np.where(noise.valid(np, *arguments), arguments[0], np.nan)
                arguments[0] = first + np.zeros((len(layout.kinds), 1))
                mean, variance = noise.moments(np, *arguments)
                raw_moments = np.hstack([mean, variance + mean**2])[layout.classes].T
                self.noises[key].append((noise, arguments, raw_moments))
        return self.noises[key]

    def _factors(
        self, step: int, stop: int, batch: slice, total: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A stop's density over (class, cell), over the total and its maximum; and log(maximum)."""
        measurement_model = self.chain.measurement_model
        logs = None
        for i, (noise, arguments, _) in enumerate(self._noises(step)):
            values = measurement_model.values[batch, stop, measurement_model.columns[i]].copy()
            density = noise.log_density_at(values, *arguments)
            if math.isnan(arguments[0].sum()):
                density[:] = np.nan
            if self.has_gaps:
                density[:, np.isnan(values)] = 0.0
            logs = density if logs is None else logs + density
        assert logs is not None
        max_log = logs.max(axis=0)
        logs -= max_log + np.log(total)
        return np.exp(np.maximum(logs, _DEEPEST, out=logs), out=logs), max_log

    def _readings(self, step: int) -> np.ndarray:
        """All the rows that are applied to p before a step, so that one product serves them all.

        They give its total, its weight on the edge and the features' sums; and then what leaks out
        during the step, and each measurement's raw moments after it.
        """
        chain = self.chain
        noises = self._noises(step) if self.chain.measurement_model.predicting else []
        shared = chain.shared[self.longest, step] if chain.lengths[self.longest, step] else NONE
        key = shared, (id(noises) if noises else 0)
        if key not in self.readings:
            states = len(self.edge)
            raw = np.vstack([np.zeros((0, states)), *(moments for *_, moments in noises)])
            leaks = np.zeros(states)
            if shared != NONE:
                leaks = chain.leaks[shared]
                raw = self._moved(chain.propagators, step, raw.T.copy()).T
            self.readings[key] = np.vstack(
                [np.ones(states), self.edge, self.features.T, leaks, raw]
            )
        return self.readings[key]

    def _passes(self, batch: slice, smooth: bool) -> None:
        """p is normalised only with the next factors, so `total` is what it sums to."""
        chain = self.chain
        longest = self.longest
        measurement_model = self.chain.measurement_model
        kept = {}
        p = chain.starts[chain.start_of[batch]].T.copy()
        stops = chain.stops[longest]
        sums = self._readings(0) @ p
        leak = _FIRST_FEATURE + self.features.shape[1]
        count = stops.max() + 1
        total = sums[_TOTAL]
        losses = np.zeros((len(self.steps), p.shape[1]))
        max_logs, totals = np.zeros((2, count, len(total)))
        moments = np.zeros((count, len(measurement_model.columns), 2, len(total)))
        start = np.maximum(1 - total, 0)
        for step, stop in enumerate(stops[: len(self.steps)].tolist()):
            losses[step] = sums[leak] / total
            if chain.lengths[longest, step] > 0:
                p = self._moved(chain.transposes, step, p)
            if stop != NONE:
                if measurement_model.predicting:
                    remaining = total - sums[leak]
                    moments[stop] = (sums[leak + 1 :] / remaining).reshape(-1, 2, len(total))
                factors, max_logs[stop] = self._factors(step, stop, batch, total)
                self._weigh(p, factors)
            sums = self._readings(min(step + 1, self.steps[-1])) @ p
            if stop == NONE:
                continue
            self.sums[0, :, stop, batch] = sums[_FIRST_FEATURE:leak]
            totals[stop] = sums[_TOTAL]
            total = sums[_TOTAL]
            losses[step] += sums[_ON_EDGE] / total
            if smooth:
                kept[step] = p, factors
                still = step + 1 in self.steps and not chain.lengths[longest, step + 1]
                if still:  # the next step would weigh the p that is kept
                    p = p.copy()
        going = np.arange(len(self.steps))[:, None] < chain.counts[batch]
        chain.lost[batch] = start + losses.sum(axis=0, where=going)
        measurement_model.densities[0, batch, :count] = (max_logs + np.log(totals)).T
        if measurement_model.predicting:
            means, squares = moments.transpose(2, 1, 3, 0)
            measurement_model.means[:, batch, :count] = means
            measurement_model.variances[:, batch, :count] = np.maximum(squares - means**2, 0)
        if smooth:
            self._backward(batch, kept)
            totals = np.minimum(totals, self.sums[1, 0, :count, batch])
        chain.lost[batch][~(totals > _FAINT).all(axis=0)] = np.nan

    def _backward(self, batch: slice, kept: dict[int, tuple[np.ndarray, np.ndarray]]) -> None:
        """`kept` holds p and the factors at each step that has a stop."""
        chain = self.chain
        b = np.ones((len(self.edge), batch.stop - batch.start))
        for step in reversed(self.steps):
            ending = step == chain.counts[batch] - 1
            if ending.any():
                b[:, ending] = 1.0
            if step in kept:
                p, factors = kept.pop(step)
                p *= b
                sums = self.sums[1, :, chain.stops[self.longest, step], batch] = self.features.T @ p
                self._weigh(b, factors / sums[0])
            if chain.lengths[self.longest, step] > 0:
                b = self._moved(chain.propagators, step, b)
