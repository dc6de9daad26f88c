"""The routes to a rate: which there are, what each should cost, and in what order to try them.

A route is a multilevel Monte Carlo estimate (Giles, Acta Numerica 24:259, 2015). It sums the means
of up to three *levels*, each over paths of its own:

    reference:  an exact or particle filter's estimate, less the closure's on the same path
    closure:    the estimate of the moment or hybrid filter
    bare:       no filter; it gives the means of the powers of the counts, which are controls

So with a closure, the first level is minus that closure's bias. Without one it is the rate itself.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Literal, TypeAlias

import numpy as np

from ...estimators.registry import CONDITIONAL
from ...filters import registry
from ...filters.protocol import Role, Settings, Task
from ...model.instants import SAME_INSTANT
from ...observation.frames import CYCLE, periods_of
from ...simulation.equilibration.convergence import NEVER_STATIONARY
from ...simulation.equilibration.rate_problem import RateProblem
from ...simulation.equilibration.time_scales import EquilibrationResult
from ...simulation.request import Paths
from ...simulation.ssa import event_work

Level: TypeAlias = Literal["reference", "closure", "bare"]

#: The burn-in and the filters' accuracy leave less bias than this share of the precision
#: (empirical).
ALLOWANCE = 0.03
#: The blocks of a window (empirical).
BLOCKS = 16
#: With fewer paths, their spread would be too uncertain to serve as an error bar (empirical).
LEAST_PATHS = 32
#: The particles in a set at first (empirical).
_FIRST_SIZE = 256
#: The fewest particles in a set (empirical).
_LEAST_SIZE = 64
#: The factor from one size to the next (empirical).
SIZE_STEP = 4
#: The numerical error of the exact filter on a path at first, in nats (empirical).
_FIRST_ACCURACY = 1e-5
#: The shortest burn-in, in units of the filters' memory (empirical).
_LEAST_BURN_IN = 2.5
#: The shortest window, in the same unit (empirical).
_LEAST_WINDOW = 4.0
#: The particles' memory is first taken to be this many times that of the linear theory's filters,
#: where the network itself is slower. Their paths show if that is too short (empirical).
_MEMORY_MARGIN = 1.5
#: The bare simulation that parts two paths from a shared start, in units of the network's
#: relaxation time (empirical).
_PARTING = 2.0
#: The shortest window of the bare level, in the same unit (empirical).
_LEAST_BARE_WINDOW = 8.0
#: The exact filter goes first if its least run should take less work than this (empirical).
_CHEAP = 5e9
#: The work of one particle for one event, in both sets and at both sizes (empirical).
_PARTICLE_WORK = 15.0
#: The work of a closure with a grid for one event, for each number in a belief (empirical).
_GRID_WORK = 4.0


@dataclass(frozen=True)
class Route:
    """The filters, by their roles, and their settings. A route has a reference or a closure."""

    reference: Role
    #: The time in which the filters forget their start.
    memory: float
    #: The particles in a set. They also run at a quarter of that, which shows their bias.
    size: int = 0
    closure: Role = ""
    closure_size: int = 0
    accuracy: float = _FIRST_ACCURACY

    @property
    def method(self) -> str:
        """The filter that the estimate rests on."""
        return registry.with_role(self.closure or self.reference)

    def __str__(self) -> str:
        filters = []
        if self.closure:
            filters.append(f'the closure "{self.method}"')
        if self.reference:
            filters.append(f"{self.size:,} particles" if self.size else "the exact filter")
        return " against ".join(filters)


@dataclass(frozen=True)
class Setup:
    """A request and its equilibration, which together fix how the paths of any route are run."""

    request: RateProblem
    equilibration: EquilibrationResult

    @property
    def stationary(self) -> bool:
        """If not, paths start from the beginning and keep within the times that were explored."""
        return self.equilibration.doubt not in NEVER_STATIONARY

    @property
    def lives(self) -> float:
        """The burn-in, in memories. What filters know of their start fades as exp(-2 t/memory)."""
        allowed = 2 * _LEAST_WINDOW * ALLOWANCE * self.request.precision
        return max(_LEAST_BURN_IN, 0.5 * float(np.log(1 / allowed)))

    @property
    def scored_rate(self) -> float:
        """The mean propensity of all channels that are scored, and the frames in a unit of time."""
        terms = self.request.problem.terms
        scored = [k for term in terms for channel in term.channels for k in channel]
        firings = float(self.equilibration.forecast.firings[0, scored].sum())
        return firings + sum(1 / x for x in self.periods)

    @cached_property
    def periods(self) -> list[float]:
        """Those of the measurements that the filters take in."""
        problem = self.request.problem
        return list(map(float, periods_of(problem.net, self.request.point, problem.measurements)))

    def in_cycles(self, time: float) -> float:
        """With frames, the next window whose two halves are whole cycles of them.

        So are its blocks, unless the cycle is longer than those.
        """
        if not self.periods:
            return time
        cycle = self.request.point[CYCLE]
        unit = cycle * (BLOCKS if cycle < BLOCKS * max(self.periods) else 2)
        return unit * max(math.ceil(time / unit - SAME_INSTANT), 1)

    def is_sampled(self, route: Route) -> bool:
        """Whether a route is read at snapshots, which also give the powers of the counts."""
        return bool(route.size or (route.reference and route.closure)) and not self.periods

    @property
    def warm_up(self) -> float:
        """The bare simulation with which each path begins."""
        equilibration = self.equilibration
        return (
            _PARTING * equilibration.network_time if self.stationary else equilibration.warm_up / 2
        )

    def levels(self, route: Route) -> tuple[Level, ...]:
        """The exact filter has controls of its own, and an unsettled network has no means."""
        if not route.reference:
            return ("closure",)
        filtered: tuple[Level, ...] = ("reference", "closure") if route.closure else ("reference",)
        return (
            (*filtered, "bare")
            if self.is_sampled(route) and not self.equilibration.doubt
            else filtered
        )

    def burn_in(self, route: Route, level: Level) -> float:
        """With frames it ends at one, as the blocks then do."""
        if level == "bare":
            return 0.0
        time = self.lives * route.memory
        period = max(self.periods, default=0.0)
        return period * math.ceil(time / period) if period else time

    def least_window(self, route: Route, level: Level) -> float:
        if level == "bare":
            return _LEAST_BARE_WINDOW * (self.equilibration.network_time or route.memory)
        return self.in_cycles(_LEAST_WINDOW * route.memory)

    def exact_options(self, role: Role) -> Settings | None:
        """The options with which a closure makes no approximation here, if there are any."""
        return registry.FILTERS[registry.with_role(role)].exact_with(self.request.problem)

    def is_checked(self, route: Route) -> bool:
        """Whether a route's bias is known."""
        return bool(route.reference) or self.exact_options(route.closure) is not None

    def lattice_error(self, route: Route) -> float:
        """A closure that is exact by itself is so for the continuous signal."""
        is_exact = not route.reference and self.is_checked(route)
        return 0.0 if is_exact else self.request.lattice_error

    def refusal(self, role: Role) -> str:
        """Why a filter cannot take the request, or ""."""
        chosen = registry.FILTERS[registry.with_role(role)]
        options = registry.default_settings()
        return chosen.refusal(self.request.problem, self.equilibration.forecast, options)

    def work_rate(self, route: Route, role: Role) -> float:
        """The work that one of a route's filters should take per unit time, roughly."""
        problem = self.request.problem
        forecast = self.equilibration.forecast
        frames = sum(1 / x for x in self.periods)
        if role == "general":
            by_observer = (replace(problem, observers=(x,)) for x in problem.observers if x.hidden)
            met = [k for x in by_observer for k in {*x.observers[0].unseen, *x.relevant()}]
            return float(_PARTICLE_WORK * route.size * (forecast.firings[0, met].sum() + frames))
        # A filter's work goes where the counts are high, so each state is weighed by its count.
        counts = self.equilibration.typical.counts.items()
        peaks = {name: np.array([(x * x).sum() / (x.sum() + 1)]) for name, x in counts}
        forecast = replace(forecast, peaks=peaks)
        method = registry.with_role(role)
        options = registry.default_settings()
        cost = registry.expected_cost(problem, method, forecast, frames, options, CONDITIONAL)[0]
        grid = 0.0
        if role == route.closure:
            grid = _GRID_WORK * route.closure_size / self.equilibration.event_time
        return float(cost - registry.PATH_COST + grid)

    def path_work(self, route: Route, level: Level) -> float:
        """The same for the shortest path of a level."""
        roles = {
            "reference": [route.closure, route.reference],
            "closure": [route.closure],
            "bare": [],
        }[level]
        bare = event_work(self.request.problem.net) / self.equilibration.event_time
        work_rate = bare + sum(self.work_rate(route, role) for role in roles if role)
        length = self.burn_in(route, level) + self.least_window(route, level)
        return bare * self.warm_up + work_rate * length

    def task(self, paths: Paths, options: Mapping[str, object], work_limit: float) -> Task:
        """The task of filtering some paths."""
        settings = registry.checked_settings(paths.max_events, options)
        settings["typical_rate"] = self.scored_rate or 1.0
        return Task(
            self.request.problem,
            paths,
            settings,
            work_limit=work_limit,
            typical=self.equilibration.typical,
        )

    def least_work(self, route: Route) -> float:
        """The same for the least run of a whole route."""
        return LEAST_PATHS * sum(self.path_work(route, level) for level in self.levels(route))

    def _memory(self, wanted: float) -> float:
        explored = self.equilibration.warm_up / 2 / (self.lives + _LEAST_WINDOW)
        return wanted if self.stationary else min(wanted, explored)

    def exact(self) -> list[Route]:
        """The route of the exact filter, if it fits and may be used."""
        is_allowed = self.request.method in (None, registry.with_role("reference"))
        if not is_allowed or self.refusal("reference"):
            return []
        return [Route("reference", self._memory(self.equilibration.memory))]

    def closures(self, route: Route) -> Iterator[Route]:
        """The same route with each closure that fits and may be used."""
        task = self.task(self.request.paths(np.arange(0), np.ones(1), None, 1), {}, 0.0)
        for role in registry.CLOSURES:
            method = registry.with_role(role)
            if self.request.method in (None, method) and not self.refusal(role):
                sizes = registry.FILTERS[method].sizes(task)
                if self.request.method and not sizes:  # one that is named runs in any case
                    sizes = [0]
                yield from (replace(route, closure=role, closure_size=x) for x in sizes)

    def exact_is_cheap(self) -> bool:
        return any(self.least_work(route) < _CHEAP for route in self.exact())

    @cached_property
    def first_routes(self) -> list[Route]:
        """Where to begin: with the first of these that is affordable and whose paths succeed."""
        equilibration = self.equilibration
        method = self.request.method
        if method == registry.with_role("reference"):
            return self.exact()
        memory = self._memory(
            min(equilibration.memory, _MEMORY_MARGIN * equilibration.filter_time or np.inf)
        )
        particles = [Route("general", memory, size) for size in (_FIRST_SIZE, _LEAST_SIZE)]
        if method not in (None, registry.with_role("general")):
            particles = [x for route in particles for x in list(self.closures(route))[:1]]
        alone = {x.closure: replace(x, closure_size=0) for x in self.closures(Route("", memory))}
        if exact_alone := [x for x in alone.values() if self.is_checked(x)]:
            return exact_alone
        place = 0 if self.exact_is_cheap() else 1
        return [*particles[:place], *self.exact(), *particles[place:], *reversed(alone.values())]

    def other_reference(self, route: Route) -> list[Route]:
        """The route with the exact filter in place of particles, or the reverse."""
        particles = [first for first in self.first_routes if first.size]
        others = self.exact() if route.size else particles[:1]
        return [replace(x, closure=route.closure, closure_size=route.closure_size) for x in others]

    def finest(self, route: Route) -> Route:
        """The same route with the closure that should be the closest, if any may be used."""
        return [route, *self.closures(route)][-1]

    def coarser(self, route: Route) -> list[Route]:
        """The same route with the next cheaper closure."""
        return list(takewhile(route.__ne__, self.closures(route)))[-1:]
