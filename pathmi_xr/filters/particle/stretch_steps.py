"""The tapes of the particle filter for stationary rates, which works a stretch at a time.

Within a stretch, each particle runs on its own clock. It fires the unseen reactions by Gillespie's
method, and takes the seen events from a table as it comes to them. Its weight is multiplied by

    the product of r(seen event) over the table, times exp(-integral of the seen propensities).

The particles' counts and weights are kept in double precision. A walk through a stretch works on a
copy of them, which may be in single precision.

The reactions of an emitter are not drawn. The walk follows only its mean m, and leaves that at each
entry of the table for `emitter_grid`.
"""

import math
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from ..._jit import lanes
from ..._jit.layout import Layout
from ..._jit.tape import BLOCK, SINGLE, Mask, Tape, Traced, Value
from ...estimators.nodes import joined_rates, times_log
from ...estimators.observer_tables import NONE, ObserverTables, channel_rates
from ...floats import GUARD
from ...observation.observers import Observer
from ...simulation.constants import Constants
from ...simulation.streams import STREAM_ROWS, ShortStream
from ..propensities import trace_rates
from .emitter_grid import GRID_ROWS, MEANS, STRETCH
from .emitters import Emitter
from .stretch_set import DEAD, LIFT, StretchSet


@dataclass(frozen=True)
class SetRows(Layout):
    """A set's rows of double precision. They follow those of its generators.

    `hidden` has the counts, with an emitter's n for its count, and then each emitter's m.
    """

    log_weight: int
    weight: int
    hidden: range
    mean_counts: range
    drawn_counts: range


@dataclass(frozen=True)
class WalkRows(Layout):
    """A particle within a stretch. Its weight has been multiplied by `factor` exp(`gain`).

    It has come to the entry `place` of the table, and `elapsed` is the time since the one before.
    """

    place: int
    elapsed: int
    factor: int
    gain: int
    steps: int
    counts: range


@dataclass(frozen=True)
class StretchControls(Layout):
    """What follows the fields of a `StretchSet`, where the tapes can reach it."""

    observed: range
    #: For each emitter: K, 1/K and k/K.
    turnovers: range
    readings: range
    table: range


class Stretches:
    """One observer's layouts and tapes."""

    def __init__(
        self,
        constants: Constants,
        observer: Observer,
        tables: ObserverTables,
        emitters: tuple[Emitter, ...],
        single: bool,
    ) -> None:
        self.constants = constants
        self.observer = observer
        self.tables = tables
        self.emitters = emitters
        self.single = single
        changes = constants.net.changes
        self.watched = sorted(observer.driving())
        effects = [
            (int(tables.channel_of[k]), tuple(change.get(name, 0) for name in self.watched))
            for k, change in enumerate(changes)
        ]
        #: The kinds of seen event, each a channel and a change of the watched counts. In a table
        #: they are numbered from 1, and 0 ends the stretch.
        self.kinds = sorted({(c, change) for c, change in effects if c != NONE or any(change)})
        self.kind_of = [self.kinds.index(x) + 1 if x in self.kinds else 0 for x in effects]
        self.kind_mask = 2 ** len(self.kinds).bit_length() - 1
        self.terms = np.flatnonzero(tables.sign).tolist()
        self.channels = [len({*tables.part_of[term].tolist()} - {NONE}) for term in self.terms]
        hidden = len(observer.hidden)
        summed = len(emitters)
        self.rows = SetRows.of(
            STREAM_ROWS // 2, hidden=hidden + summed, mean_counts=summed, drawn_counts=summed
        )
        counts = len(self.rows.hidden) + len(self.watched)
        self.walk = WalkRows.of(self.rows.end * (1 + single), counts=counts)
        #: The first row of each emitter's grid, and the last's end, in rows of single precision.
        first = 2 * -(-self.walk.end // (1 + single))
        self.grids = range(first, first + (summed + 1) * GRID_ROWS, GRID_ROWS)
        self.controls = StretchControls.of(
            StretchSet.words,
            observed=len(self.watched),
            turnovers=3 * summed,
            readings=sum(self.channels) + len(self.terms) + 2 * hidden,
            table=STRETCH // 2 + 1,
        )

    def trace_enter(self) -> Tape:
        """Put the particles at the start of a stretch."""
        tape = Tape(streaming=True)
        walk = self.walk
        counts = [*map(tape.load, self.rows.hidden), *map(tape.control, self.controls.observed)]
        values: dict[int, Traced] = dict(zip(walk.counts, counts, strict=True))
        values |= dict.fromkeys((walk.place, walk.elapsed, walk.gain, walk.steps), 0.0)
        for row, value in (values | {walk.factor: 1.0}).items():
            tape.store(row, value, single=self.single)
        return tape

    def trace_walk(self) -> Tape:
        """Take each particle to its next event, seen or unseen, until the stretch ends."""
        tape = Tape(fuse=True, streaming=True, single=self.single, width=BLOCK)
        walk = self.walk
        tables = self.tables
        stream = ShortStream(tape)

        def load(row: int) -> Value:
            return tape.load(row, single=self.single)

        counts: list[Traced] = [*map(load, walk.counts)]
        hidden = counts[: len(tables.hidden)]
        observed = counts[len(self.rows.hidden) :]
        known = dict(zip(self.watched, observed, strict=True))
        # A rate that is only a rounding error is too small for these random numbers to pick.
        rates = trace_rates(tape, self.constants, self.observer, tables, hidden, known, snap=False)
        order = self.observer.reactions
        births = [lanes.total(rates[order.index(k)] for k in x.births) for x in self.emitters]
        summed = {order.index(k) for x in self.emitters for k in x.births + x.decays + x.emissions}
        rates = [0.0 if k in summed else rate for k, rate in enumerate(rates)]
        drawn = [k for k in range(tables.unseen) if k not in summed]
        channels = channel_rates(tables, rates)
        entry = tape.gather(self.controls.table.start, load(walk.place))
        interval = tape.convert((entry & (2**31 - 1 - self.kind_mask)).as_kind(SINGLE), tape.real)
        left = interval - load(walk.elapsed)
        wait = lanes.divide(
            -lanes.positive_log(stream.uniform(), approximate=True),
            lanes.total(rates[k] for k in drawn),
        )
        unseen = left > wait
        pick = stream.uniform()
        kind = lanes.where(unseen, -1.0, (entry & self.kind_mask).as_number())
        fired = dict(zip(drawn, _one_of(unseen, pick, [rates[k] for k in drawn]), strict=True))
        factor: Traced = 1.0
        moves: list[tuple[Mask, list[int]]] = []
        for number, (c, change) in enumerate(self.kinds, 1):
            seen = kind == float(number)
            moves.append((seen, [0] * len(self.rows.hidden) + list(change)))
            if c == NONE or tables.first[c] in summed:
                continue
            first = int(tables.first[c])
            last = int(tables.last[c])
            factor = lanes.where(seen, channels[c], factor) if tables.informative[c] else factor
            mixed = (tables.shifts[first:last] != tables.shifts[first]).any()
            fired |= enumerate(_one_of(seen, pick, rates[first:last]) if mixed else [seen], first)
        moves += [(mask, tables.shifts[k].tolist()) for k, mask in fired.items()]
        for mask, shift in moves:
            for i, n in enumerate(shift):
                counts[i] = counts[i] + lanes.where(mask, float(n), 0.0)
        mantissa, exponent = lanes.split(tape.lift(load(walk.factor) * factor))
        seen_rate = lanes.total(x for x, on in zip(channels, tables.informative, strict=True) if on)
        gain: Traced = (
            load(walk.gain) + exponent * math.log(2) - seen_rate * lanes.minimum(wait, left)
        )
        for number, birth in enumerate(births):
            row = len(hidden) + number
            passed = lanes.minimum(wait, left)
            counts[row], silence = self._unmarked(tape, number, counts[row], birth, passed)
            tape.scatter(self.grids[number] + MEANS, load(walk.place), counts[row])
            gain = gain - silence
        gain = lanes.where(factor > 0.0, gain, 2 * DEAD)
        steps = load(walk.steps) + 1.0
        last_place = tape.control(StretchSet.slot("last_place"))
        most = tape.control(StretchSet.slot("most_steps"))
        tape.repeat((kind != 0.0) & (gain > DEAD) & (steps < most))
        stream.save()
        place = lanes.minimum(load(walk.place) + lanes.where(unseen, 0.0, 1.0), last_place)
        values = {
            walk.place: place,
            walk.elapsed: lanes.where(unseen, load(walk.elapsed) + wait, 0.0),
            walk.factor: mantissa,
            walk.gain: gain,
            walk.steps: steps,
        }
        for row, value in (values | dict(zip(walk.counts, counts, strict=True))).items():
            tape.store(row, value, single=self.single)
        return tape

    def _unmarked(
        self, tape: Tape, number: int, mean: Traced, birth: Traced, time: Traced
    ) -> tuple[Traced, Traced]:
        """An emitter's m after some time, and the integral of k m over it."""
        turnover, lifetime, share = map(tape.control, self.controls.turnovers[3 * number :][:3])
        faded = 1.0 - lanes.exp(lanes.widened(-turnover * time), approximate=True)
        change = (birth * lifetime - mean) * tape.convert(faded, tape.real)
        return mean + change, share * (birth * time - change)

    def trace_leave(self) -> Tape:
        """Take the counts and the weights back from the end of a stretch."""
        tape = Tape(fuse=True, streaming=True, width=BLOCK // 2)
        rows = self.rows
        walk = self.walk

        def load(row: int) -> Traced:
            return lanes.widened(tape.load(row, single=self.single))

        gain = load(walk.gain) + lanes.positive_log(load(walk.factor), approximate=True)
        log_weight = tape.load(rows.log_weight) + lanes.where(gain > DEAD, gain, -math.inf)
        tape.store(rows.log_weight, log_weight)
        for row, walked in zip(rows.hidden, walk.counts, strict=False):
            tape.store(row, lanes.where(gain > DEAD, load(walked), tape.load(row)))
        tape.largest(StretchSet.slot("max_log"), log_weight + LIFT)
        tape.largest(StretchSet.slot("busiest"), load(walk.steps))
        tape.total(StretchSet.slot("steps"), load(walk.steps))
        return tape

    def trace_weigh(self) -> Tape:
        """Scale the weights so that the largest is 1, and sum them and their squares."""
        tape = Tape(fuse=True, streaming=True, width=BLOCK // 2)
        rows = self.rows
        log_weight = tape.load(rows.log_weight) - (tape.control(StretchSet.slot("max_log")) - LIFT)
        weight = lanes.exp(log_weight, approximate=True)
        tape.store(rows.log_weight, log_weight)
        tape.store(rows.weight, weight)
        tape.total(StretchSet.slot("total"), weight)
        tape.total(StretchSet.slot("squares"), weight * weight)
        return tape

    def trace_read(self) -> Tape:
        """The weighted sums of each term's r, then of its r log r, the errors and their squares."""
        tape = Tape(fuse=True, streaming=True, width=BLOCK // 2)
        tables = self.tables
        hidden: list[Traced] = [*map(tape.load, self.rows.hidden[: len(tables.hidden)])]
        drawn = hidden.copy()
        for emitter, *rows in zip(
            self.emitters, self.rows.mean_counts, self.rows.drawn_counts, strict=True
        ):
            hidden[emitter.axis], drawn[emitter.axis] = map(tape.load, rows)
        scored = self._scored_rates(tape, hidden)
        sampled = self._scored_rates(tape, drawn)
        truth = self.constants.current_counts(tape)
        errors = [x - truth[name] for x, name in zip(hidden, self.observer.hidden, strict=True)]
        probes = [rate for each in scored for rate in each]
        probes += [lanes.total(map(_mean_times_log, *x)) for x in zip(scored, sampled, strict=True)]
        probes += errors
        for error, mean, count in zip(errors, hidden, drawn, strict=True):
            probes.append(
                error * error + (0.0 if count is mean else (count - mean) * (count - mean))
            )
        for slot, probe in zip(self.controls.readings, probes, strict=True):
            tape.total(slot, tape.load(self.rows.weight) * probe)
        return tape

    def _scored_rates(self, tape: Tape, hidden: list[Traced]) -> list[list[Traced]]:
        """The rates of each term's channels. An emitter's count need not be whole."""
        rates = trace_rates(tape, self.constants, self.observer, self.tables, hidden)
        channels = channel_rates(self.tables, rates)
        return [joined_rates(self.tables, term, channels) for term in self.terms]


def _mean_times_log(mean: Traced, drawn: Traced) -> Traced:
    """An estimate of E[r log r], from E[r] and a draw of r whose first-order noise cancels."""
    if not isinstance(mean, Value) or mean.index == mean.tape.lift(drawn).index:
        return times_log(mean)
    slope = 1.0 + lanes.positive_log(lanes.maximum(mean, GUARD))
    return times_log(drawn) - (drawn - mean) * slope


def _one_of(happens: Mask, uniform: Value, rates: list[Traced]) -> list[Mask]:
    """For each of some rates, whether it is the one that fires, drawn in proportion."""
    if not rates:
        return []
    sums = list(accumulate(rates))
    passed = [happens & (uniform * sums[-1] < x) for x in sums[:-1]] + [happens]
    return [
        passed[0],
        *(
            x ^ before  # type: ignore[operator]
            for x, before in zip(passed[1:], passed, strict=False)
        ),
    ]
