"""A network's schedule at one point: the epochs between its steps, and what holds in each."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from heapq import heapify, heappop, heappush
from itertools import islice
from typing import Any

import numpy as np

from ...errors import ModelError
from ...floats import HUGE
from ...model.events import DEGREE, SINCE, SPAN, at_rest, coefficients, driven_formula
from ...model.expression import TIME, Expr, evaluate, names
from ...model.intervals import Span, enclose
from ...model.limits import COUNT_ROUNDING, MAX_COUNT, MAX_STRETCHES
from ..reaction_system import ReactionSystem
from .event_queue import EventQueue
from .event_rules import next_due
from .switching import EndlessError, first_switch, switches, value_at
from .timing import steps_in, timing_of, with_names

#: Where in a step its polynomial is fitted, and the matrix that does so.
_NODES = (1 - np.cos(np.pi * np.arange(1, DEGREE + 1) / DEGREE)) / 2
_FIT = np.linalg.inv(_NODES[:, None] ** np.arange(1, DEGREE + 1))
#: A driven parameter below this is zero (empirical).
_AT_REST = 1e-150
#: The relative error allowed in a driven parameter's step (empirical).
_TOLERANCE = 1e-11
#: The absolute error allowed in it (empirical).
_FLOOR = 1e-200
#: A step is searched for a surprising rate between so many times (empirical).
_EDGES = 129
#: A rate is surprising if it passes what the solver met by this share (empirical).
_SURPRISE = 0.05
#: A first step is at most so many times the time so far, plus 1 (empirical).
_MOST_AHEAD = 10
#: The most times that it is shortened (empirical).
_MOST_TRIES = 30
#: A solver is taken to see one in so many of its edges (empirical).
_SEEN_EVERY = 16


@dataclass(frozen=True)
class Schedule:
    """Arrays over epochs. As one begins, each of `Timing.resets` becomes `kept` times it + `added`.

    The first epoch holds the values as they are given, and is empty if an event comes at once.
    """

    starts: np.ndarray
    held: dict[str, np.ndarray]
    kept: np.ndarray
    added: np.ndarray

    def values_at(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """All that changes, just after whatever happens at these times."""
        epochs = np.searchsorted(self.starts, times, side="right") - 1
        return {TIME: times} | {name: values[epochs] for name, values in self.held.items()}


def halt_drives(net: ReactionSystem, values: dict[str, Any], time: float) -> None:
    """Hold each driven parameter at its present value. One that has all but decayed is 0."""
    current = {name: float(value_at(driven_formula(name), values, time)) for name, _ in net.drives}
    for name, value in current.items():
        values |= at_rest(name, value * (abs(value) > _AT_REST))


class _Drives:
    """The driven parameters, integrated a step at a time. A step is a polynomial in time."""

    def __init__(self, net: ReactionSystem) -> None:
        self.step = np.inf
        self.names = [name for name, _ in net.drives]
        self.rates = [net.written_out(rate) for _, rate in net.drives]
        self.steps = steps_in(self.rates, ())

    def advance(self, values: dict[str, Any], time: float) -> float:
        """Put the next step's polynomials in `values`. Returns where they end."""
        if not self.names:
            return np.inf
        from scipy.integrate import DOP853

        fixed: dict[Expr, Expr] = {x: float(value_at(x, values, time)) for x in self.steps}
        rates = [with_names(rate, fixed) for rate in self.rates]
        constants = [coefficients(name)[0] for name in self.names]

        def velocity(t: float, y: np.ndarray) -> list[float]:
            known = values | {TIME: t} | dict(zip(constants, y, strict=True))
            return [evaluate(rate, known) for rate in rates]

        start = np.array([values[name] for name in constants])
        whole = Span(time, HUGE)
        if all(enclose(rate, values | {TIME: whole}) == (0, 0) for rate in rates):
            return np.inf
        step = _without_surprise(rates, values, time, min(self.step, _MOST_AHEAD * time + 1))
        solver = DOP853(
            velocity, time, start, np.inf, rtol=_TOLERANCE, atol=_FLOOR, first_step=step
        )
        solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            raise ModelError(
                f"The rate rules of {', '.join(self.names)} break down at time {time:g}; keep "
                "their rates finite, or shorten the time."
            )
        span = solver.t - time
        self.step = solver.h_abs
        changes = solver.dense_output()(time + span * _NODES) - start[:, None]
        for name, change in zip(self.names, changes, strict=True):
            values |= dict(zip(coefficients(name)[1:], (_FIT @ change).tolist(), strict=True))
        values |= {SINCE: time, SPAN: span}
        return float(solver.t)


def _without_surprise(rates: list[Expr], values: dict[str, Any], time: float, step: float) -> float:
    """A step in which no pulse hides between the times that a solver looks at."""
    for _ in range(_MOST_TRIES):
        edges = time + step * np.linspace(0, 1, _EDGES)
        hidden = False
        for rate in rates:
            low, high = enclose(rate, values | {TIME: Span(edges[:-1], edges[1:])})
            seen = value_at(rate, values, edges[::_SEEN_EVERY])
            excess = max(np.max(high) - np.max(seen), np.min(seen) - np.min(low))
            hidden |= excess > _SURPRISE * max(np.max(high), -np.min(low)) + _AT_REST
        if not hidden:
            break
        step /= 2
    return step


class _Turns:
    """The times at which triggers turn, kept in order so that an epoch costs the same however many.

    A trigger that reads nothing but the time and constants is searched once. The others are
    searched again whenever a value that they read has been set.
    """

    def __init__(
        self, net: ReactionSystem, values: dict[str, Any], start: float, horizon: float, most: int
    ) -> None:
        timing = timing_of(net)
        self.horizon = horizon
        self.triggers = [("not", event.trigger) for event in timing.events]
        held = set(timing.held)
        self.varying = {i for i, x in enumerate(self.triggers) if names(x) & held}
        self.driven = {i for i in self.varying if SINCE in names(self.triggers[i])}
        #: The next turn of each varying trigger, and a heap of all turns with their triggers.
        self.coming = dict[int, float]()
        self.heap = list[tuple[float, int]]()
        instants = set[float]()
        for i in set(range(len(self.triggers))) - self.varying:
            times = list(islice(switches([self.triggers[i]], values, start, horizon), most + 1))
            instants.update(times)
            if len(instants) > most:
                raise EndlessError(horizon)
            self.heap += [(time, i) for time in times]
        heapify(self.heap)

    def first(self, values: dict[str, Any], time: float, touched: set[int], end: float) -> float:
        """The next turn. Driven parameters are known only up to the `end`."""
        for i in self.varying & touched:
            until = min(end, self.horizon) if i in self.driven else self.horizon
            self.coming[i] = first_switch([self.triggers[i]], values, time, until)
            heappush(self.heap, (self.coming[i], i))
        while self.heap and self.coming.get(self.heap[0][1], self.heap[0][0]) != self.heap[0][0]:
            heappop(self.heap)
        return self.heap[0][0] if self.heap else np.inf

    def until(self, time: float) -> set[int]:
        """The triggers that may have turned by this time."""
        stale = set(self.driven)
        while self.heap and self.heap[0][0] <= time:
            stale.add(heappop(self.heap)[1])
        return stale


def _epochs(
    net: ReactionSystem, point: Mapping[str, float], start: float, horizon: float, most: int
) -> Iterator[list[float]]:
    """Each epoch's start, held values, and the counts that 0 and 1 molecules would become."""
    timing = timing_of(net)
    values = dict[str, Any](point)
    queue = EventQueue(timing.events)
    drives = _Drives(net)
    time = start
    turns = _Turns(net, values, start, horizon, most)
    stale = set(range(len(timing.events)))
    steps = timing.levels[len(timing.held) :]
    counts = np.array([0.0, 1.0])
    unchanged = [*counts] * len(timing.resets)
    while time <= horizon:
        values |= dict.fromkeys(timing.resets, counts)
        halt_drives(net, values, time)
        if time == start and any(not event.initially for event in timing.events):
            yield [time, *(values[name] for name in timing.held), *unchanged]
        touched = queue.execute_events(values, time, stale)
        if queue.tied:
            raise ModelError(
                f"{queue.tied.where}: at time {time:g} this event ties in priority with another, "
                "so chance would decide their order, and the order matters. Give them different "
                "priorities. For simulate, the same trigger and delay will do too."
            )
        end = min(next_due(queue), drives.advance(values, time))
        end = min(end, turns.first(values, time, touched, end))
        end = min(end, first_switch(drives.steps, values, time, min(end, horizon)))
        held = [values[name] for name in timing.held]
        yield [time, *held, *(x for name in timing.resets for x in values[name] + 0 * counts)]
        times = islice(switches(steps, values, time, min(end, horizon)), most + 1)
        yield from ([x, *held, *unchanged] for x in times if x < end)
        time = end
        stale = turns.until(end)


def make_schedule(
    net: ReactionSystem,
    point: Mapping[str, float],
    horizon: float,
    start: float = 0.0,
    most: int = MAX_STRETCHES,
) -> Schedule:
    """The schedule up to a horizon. A later horizon only adds to it."""
    timing = timing_of(net)
    with np.errstate(all="ignore"):
        table = np.array(list(islice(_epochs(net, point, start, horizon, most), most + 1)), float)
    if len(table) > most:
        raise EndlessError(horizon)
    starts, held, counts = np.split(table, [1, 1 + len(timing.held)], axis=1)
    added = counts[:, ::2]
    wrong = (added < 0) | (abs(added - added.round()) > COUNT_ROUNDING) | (added > MAX_COUNT)
    if wrong.any():
        epoch, i = np.argwhere(wrong)[0]
        name = timing.resets[i]
        where = next(x.where for x in timing.events if name in dict(x.assignments))
        raise ModelError(
            f"{where}: at time {starts[epoch, 0]:g} an event gives {name} {added[epoch, i]:.12g} "
            "molecules. Give a whole number from 0 to 2^53, with round() or max() if need be."
        )
    kept = (counts[:, 1::2] - added).round()
    return Schedule(starts[:, 0], dict(zip(timing.held, held.T, strict=True)), kept, added.round())
