"""Following one system of differential equations through a network's schedule and events."""

import weakref
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np

from ..floats import GUARD
from ..model.events import SINCE, Event
from ..model.expression import LOGIC, STEPS, TIME, Expr, is_operation, names, walk
from ..system.reaction_system import ReactionSystem
from ..system.time.event_queue import EventQueue
from ..system.time.event_rules import next_due
from ..system.time.mesh import make_mesh
from ..system.time.schedule import halt_drives
from ..system.time.switching import first_switch, switches, value_at
from ..system.time.timing import steps_in, timing_of
from ..system.time.triggers import with_bands
from .implicit import Implicit, bdf_solver

#: The time, and the values that change with it.
Now: TypeAlias = dict[str, Any]
#: Whether something holds at a time and state, or at each of several.
_Test: TypeAlias = Callable[[Any, np.ndarray], Any]
#: Events on the state may hold a count at their threshold, by firing ever faster (empirical).
_MOST_LEGS = 10_000
#: A real-valued count equals a value within this share of it, which is above the solver's error
#: (empirical).
_BAND = 1e-9
#: The counts that can multiply are followed down to this, at first, and then lower in such steps
#: (empirical).
_FAINT = 1e-60
#: A solver is watched for chatter over spells of so many steps (empirical).
_SPELL = 500
#: It chatters only if so many more spells would be needed (empirical).
_ENDLESS = 1e4
#: Its steps must also move the state by fewer than so many tolerances on average (empirical).
_LITTLE = 1e3
#: No step counts for more tolerances than this (empirical).
_FAR = 1e6
#: The absolute tolerance, as a share of the relative one (empirical).
_FLOOR = 1e-3
#: The factor on it after a stall (empirical).
_LOOSER = 1e3
#: A span is skipped if it is below this share of the time (empirical).
_INSTANT = 1e-13
#: So is one that ends before this (empirical).
_SHORTEST = 1e-100
#: A state past this has grown without bound (empirical).
_BLOWN_UP = 1e100
#: A solver that fails within so many steps has stalled (empirical).
_FEW_STEPS = 50
#: It may stall so often in a row (empirical).
_MOST_STALLS = 8
#: Intervals within this factor of one another's width are solved as one stretch (empirical).
_ALIKE = 4


@dataclass(frozen=True)
class System:
    """The state begins with the counts of some `species`."""

    species: tuple[str, ...]
    start: np.ndarray
    velocity: Callable[[Now, np.ndarray], np.ndarray]
    #: What it does to the rest of the state, in place, that a species is set to a known count.
    forget: Callable[[np.ndarray, str], None] = lambda *_: None
    #: The positions of the counts that can grow back from next to nothing, so that no absolute
    #: error in them is too small to matter.
    multiplying: tuple[int, ...] = ()
    #: The times of frames, and what the one with some number does to the state, in place.
    frames: tuple[float, ...] = ()
    measure: Callable[[Now, np.ndarray, int], None] = lambda *_: None
    #: The velocity's derivative by the state, if it is known.
    jacobian: Callable[[Now, np.ndarray], np.ndarray] | None = None
    #: For a large system, what solves the linear equations of a step without that matrix.
    linearised: Callable[[Now, np.ndarray], Implicit] | None = None
    #: The state may be those of so many points in turn, if the network has no schedule.
    points: int = 1


@dataclass(frozen=True)
class ODESolution:
    """Over the output times: the states, and the held values. NaN from where it breaks down."""

    states: np.ndarray
    held: dict[str, np.ndarray]
    #: An event whose order the model leaves to chance, and that was taken in the order typed.
    tied: Event | None = None


class _Pace:
    """Tells when a solver is held at a threshold of a law, which it crosses back and forth."""

    def __init__(self, length: float, rtol: float, atol: float, state: np.ndarray) -> None:
        self.length = length
        self.rtol = rtol
        self.atol = atol
        self.steps = 0
        self.chatters = False
        self.time = 0.0
        self.state = state
        self.way = 0.0

    def is_chattering(self, time: float, state: np.ndarray) -> bool:
        """Whether the last steps hardly moved the state, and very many more would be needed."""
        moved = abs(state - self.state) / (self.rtol * abs(state) + self.atol)
        self.steps = self.steps + 1
        self.state = state.copy()
        self.way += min(moved.max(), _FAR)
        if self.steps % _SPELL == 0:
            slow = self.length - time > _ENDLESS * (time - self.time)
            self.chatters = slow and self.way < _SPELL * _LITTLE
            self.time = time
            self.way = 0.0
        return self.chatters


def _free_with(solver: Any) -> None:
    """SciPy 1.17 keeps a reference to LSODA's work array for good, so empty it with its solver."""
    work = solver._lsoda_solver._integrator.rwork
    weakref.finalize(solver, work.resize, 0, refcheck=False)


class _StepFailedError(Exception):
    pass


def _fail_quietly(solver: Any) -> None:
    """SciPy warns of a step that fails, and no thread can hide a warning from itself alone."""
    integrator = solver._lsoda_solver._integrator
    runner = integrator.runner

    def run(*arguments: Any) -> tuple[np.ndarray, float, int]:
        state, time, outcome = runner(*arguments)
        if outcome < 0:
            raise _StepFailedError
        return state, time, outcome

    integrator.runner = run


class _Walk:
    def __init__(
        self,
        system: System,
        times: np.ndarray,
        held: tuple[str, ...],
        tolerance: float,
        steps: float,
    ) -> None:
        self.system = system
        self.times = times
        self.tolerance = tolerance
        self.steps = steps
        self.time = 0.0
        self.state = system.start.copy()
        self.done = 0
        self.broken = False
        self.now: Now = {}
        #: The times within the present stretch at which `now` is renewed, and what it was before.
        self.seams = list[float]()
        self.earlier = list[Now]()
        self.tied: Event | None = None
        states = np.full((len(times), len(self.state)), np.nan)
        self.course = ODESolution(states, {name: np.full(len(times), np.nan) for name in held})

    def at(self, time: float) -> Now:
        """All that holds at a time in the present stretch."""
        epoch = bisect_right(self.seams, time)
        return (self.earlier[epoch] if epoch < len(self.seams) else self.now) | {TIME: time}

    def record(self, until: float, states: Callable[[np.ndarray], np.ndarray]) -> None:
        """Fill in the outputs before a time."""
        if self.done == len(self.times) or until <= self.times[self.done]:
            return
        due = slice(self.done, int(np.searchsorted(self.times, until)))
        self.course.states[due] = states(self.times[due]).T
        self.done = due.stop
        if self.course.held:
            moments = [*map(self.at, self.times[due])]
            for name, values in self.course.held.items():
                values[due] = [now[name] for now in moments]

    def solve(
        self, end: float, longest: float
    ) -> Iterator[tuple[float, Callable[..., np.ndarray]]]:
        """Each step's end, and the states on it. Laws are never asked for the next stretch's."""
        from scipy.integrate import LSODA

        start = self.time
        state = self.state
        last = np.nextafter(end, 0)

        def by_clock(function: Callable[[Now, np.ndarray], Any]) -> Callable[..., Any]:
            return lambda elapsed, y: function(self.at(min(start + elapsed, last)), y)

        velocity = by_clock(self.system.velocity)
        jacobian = by_clock(self.system.jacobian) if self.system.jacobian else None

        def states(times: np.ndarray) -> np.ndarray:
            if isinstance(times, float) and times == start + solver.t:
                return solver.y.copy()
            return solver.dense_output()(times - start)

        rtol = self.tolerance
        atol = _FLOOR * self.tolerance
        stalls = 0
        multiplying = list(self.system.multiplying)
        together = self.system.points > 1
        band = len(state) // self.system.points - 1 if together else None
        while end - start >= _INSTANT * end and end >= _SHORTEST and len(state):
            floors = np.full(len(state), atol)
            sizes = abs(state[multiplying])
            floors[multiplying] = np.maximum(
                _FAINT * np.where(sizes, np.minimum(sizes, 1), 1), GUARD
            )
            options: dict[str, Any] = {"max_step": longest, "rtol": rtol, "atol": floors}
            if self.system.linearised:
                linearised = by_clock(self.system.linearised)
                solver = bdf_solver(velocity, linearised, state, end - start, **options)
            else:
                options |= {"jac": jacobian, "lband": band, "uband": band}
                solver = LSODA(velocity, 0.0, state, end - start, **options)
                _free_with(solver)
                _fail_quietly(solver)
            pace = _Pace(end - start, rtol, atol, state)
            faded = False
            watched = [i for i in multiplying if state[i] and floors[i] > GUARD]
            while solver.status == "running" and not (
                faded or pace.is_chattering(solver.t, solver.y)
            ):
                before = solver.t
                self.steps -= 1
                try:
                    solver.step()
                except _StepFailedError:
                    solver.status = "failed"
                self.broken = self.steps < 0 or not abs(solver.y).max() < _BLOWN_UP
                if self.broken:
                    return
                if solver.status == "failed" or solver.t == before:
                    break
                yield start + solver.t if solver.status == "running" else end, states
                faded = bool(watched) and (rtol * abs(solver.y[watched]) < floors[watched]).any()
            if solver.status == "finished":
                return
            start += solver.t
            state = solver.y
            if faded:
                continue
            # A law jumps with a count. A clock that starts anew is finer, and may get across.
            stalls = stalls + 1 if pace.steps < _FEW_STEPS else 0
            coarsest = _FLOOR * rtol * abs(state).max()
            if (pace.chatters and 2 * atol > coarsest) or stalls > _MOST_STALLS or together:
                self.broken = True
                return
            if stalls or pace.chatters:
                atol = max(atol, min(_LOOSER * atol, coarsest))
                multiplying = []
        yield end, lambda times: np.multiply.outer(state, np.ones(np.shape(times)))

    def advance(self, until: float, longest: float, interrupts: _Test | None) -> bool:
        """Go on within one stretch. False if that is interrupted, or breaks down."""
        for end, states in self.solve(until, longest):
            hit = _first(self.time, end, states, interrupts) if interrupts else None
            self.record(hit or end, states)
            self.time = hit or end
            self.state = states(hit or end)
            if hit:
                return False
        return not self.broken

    def follow(
        self,
        net: ReactionSystem,
        point: Mapping[str, float],
        horizon: float,
        interrupts: _Test | None = None,
    ) -> None:
        """Go through a schedule, up to the horizon or the first time that `interrupts`."""
        mesh = make_mesh(net, point, horizon, self.time)
        resets = timing_of(net).resets
        kept, added = mesh.resets()
        ends = mesh.ends
        first = 0
        frames = deque(enumerate(self.system.frames))
        # A test for interruptions reads `now`, which must then hold for the whole stretch.
        seamless = np.diff(mesh.epochs) == 0 if interrupts else mesh.seamless(net)
        # No step may pass over a whole polynomial of a driven parameter.
        spans = np.minimum(mesh.widths, ends - mesh.starts) if net.drives else mesh.widths
        for interval in range(len(ends)):
            # Intervals of about one width make one stretch, since a solver is slow to start.
            widths = spans[[first, min(interval + 1, len(ends) - 1)]]
            alike = widths.max() <= _ALIKE * widths.min()
            if alike and interval + 1 < len(ends) and seamless[interval]:
                continue
            epochs = np.unique(mesh.epochs[first : interval + 1])
            held = mesh.schedule.held
            *self.earlier, self.now = (self.now | {x: held[x][i] for x in held} for i in epochs)
            self.seams = mesh.schedule.starts[epochs[1:]].tolist()
            longest = spans[first : interval + 1].min()
            first = interval + 1
            while frames and frames[0][1] < ends[interval]:
                number, time = frames.popleft()
                if not self.advance(time, longest, interrupts):
                    return
                self.system.measure(self.at(time), self.state, number)
            if not self.advance(min(ends[interval], horizon), longest, interrupts):
                return
            for name, keep, add in zip(resets, kept[interval], added[interval], strict=True):
                if name in self.system.species:
                    i = self.system.species.index(name)
                    self.state[i] = keep * self.state[i] + add
                if not keep:
                    self.system.forget(self.state, name)

    def react(self, net: ReactionSystem, point: Mapping[str, float], horizon: float) -> None:
        """Go from event to event. The counts are real numbers, so none is rounded."""
        timing = timing_of(net)
        species = self.system.species
        plain = replace(net, events=())
        events = (
            replace(
                x,
                trigger=with_bands(x.trigger, species, _BAND),
                assignments=tuple((name, _unrounded(y, species)) for name, y in x.assignments),
            )
            for x in timing.events
        )
        queue = EventQueue(tuple(events))
        self.now = {name: point[name] for name in timing.held}
        steps = steps_in((x.trigger for x in timing.events), (*species, SINCE))
        # What no event can move is searched once, for all legs.
        moved = [x for x in steps if not names(x).isdisjoint(timing.held)]
        turns = switches([x for x in steps if x not in moved], point, 0.0, horizon)
        turn = 0.0
        # A trigger may hold only briefly, but each comparison in it changes for good.
        parts = {part for x in queue.events for part in walk(x.trigger) if isinstance(part, tuple)}
        tests = [x for x in parts if x[0] in STEPS - LOGIC and names(x) & {*species, SINCE}]

        def known(state: np.ndarray) -> dict[str, Any]:
            return {**point, **self.now, **dict(zip(species, state, strict=True))}

        def outcomes(time: Any, state: np.ndarray) -> list[Any]:
            values = known(state)
            return [np.where((x := value_at(test, values, time)) == x, x, 0.0) for test in tests]

        def differs(before: list[Any], time: Any, state: np.ndarray) -> Any:
            pairs = zip(outcomes(time, state), before, strict=True)
            return reduce(np.logical_or, (now != then for now, then in pairs), np.less(time, 0))

        for _ in range(_MOST_LEGS):
            values = known(self.state)
            halt_drives(net, values, self.time)
            queue.execute_events(values, self.time, range(len(queue.events)))
            self.tied = queue.tied
            self.state = np.array([values[name] for name in species], float)
            self.now = {name: float(values[name]) for name in timing.held}
            if self.time >= horizon or self.broken:
                return
            while turn <= self.time:
                turn = next(turns, np.inf)
            end = min(next_due(queue), turn, horizon)
            before = outcomes(self.time, self.state)
            end = min(end, first_switch(moved, values, self.time, end))
            self.follow(plain, {**point, **self.now}, end, partial(differs, before))
        self.broken = True


def _unrounded(expr: Expr, species: tuple[str, ...]) -> Expr:
    rounds = is_operation(expr, "round") and names(expr).intersection(species)
    return expr[1] if rounds else expr  # type: ignore[index]


def _first(
    start: float,
    end: float,
    states: Callable[..., np.ndarray],
    holds: _Test,
) -> float | None:
    """The first time in a step at which something holds, to the last bit."""
    third = (end - start) / 3
    tried = [start, start + third, start + 2 * third, end]
    later = np.array(tried[1:])
    if not holds(later, states(later)).any():
        return None
    # One at a time, as the bisection will, since a last bit may differ.
    first = next((i for i in (1, 2, 3) if holds(tried[i], states(tried[i]))), None)
    if first is None:
        return None
    low, high = tried[first - 1 : first + 1]
    for _ in range(64):
        if not low < (middle := (low + high) / 2) < high:
            break
        low, high = (low, middle) if holds(middle, states(middle)) else (middle, high)
    return high


def time_course(
    net: ReactionSystem,
    point: Mapping[str, float],
    system: System,
    times: np.ndarray,
    tolerance: float = 1e-10,
    steps: float = np.inf,
) -> ODESolution:
    """Integrate to a relative `tolerance`, within so many `steps`."""
    timing = timing_of(net)
    horizon = float(times[-1])
    solution = _Walk(system, times, timing.held, tolerance, steps)
    with np.errstate(all="ignore"):
        (solution.react if timing.reactive else solution.follow)(net, point, horizon)
    if not solution.broken:
        solution.record(np.inf, lambda _: solution.state)
    return replace(solution.course, tied=solution.tied)
