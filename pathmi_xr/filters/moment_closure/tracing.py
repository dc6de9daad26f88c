"""The rows of a lane, and the parts that the tapes of a step share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

from ..._jit import lanes
from ..._jit.layout import Layout
from ..._jit.tape import LANES, MOST_LANES, Mask, Tape, Traced, Value
from ...estimators.divergence import poisson_divergence
from ...floats import WIDE_GUARD
from ...model.expression import TIME, Expr
from ...observation.observers import NOBODY, Channel, Problem
from ...simulation.constants import Constants
from ...simulation.queue_entries import queue_rows
from ...simulation.ssa import level_rows, path_rows
from ...system.time.timing import timing_of
from .family import Belief, Equations, Family

#: A firing that one filter thinks this much less likely than the other shows a broken closure
#: (empirical).
WILD_RATIO = 1e12
#: A lane is reviewed after this many steps (empirical).
_REVIEW = 256.0
#: The same for steps of second order (empirical).
_SECOND_ORDER_REVIEW = 2048.0
#: The rows of so many moments and reactions fit the processor's first cache, even with the most
#: lanes (empirical).
_SMALL_SCHEME = 64
#: In place of a reaction's number: a step meets nothing.
NO_EVENT = -1.0
#: It meets an output time.
OUTPUT = -2.0
#: There is no step.
NO_STEP = -3.0


@dataclass(frozen=True)
class Scheme:
    """All that decides the code of a step. A `stiff` one takes stabilised steps.

    A `second_order` one takes the cheaper steps of the module of that name.
    A `single` one keeps the beliefs in single precision, and the clock and the sums in double.
    """

    problem: Problem
    families: tuple[Family, ...]
    intensity: bool
    stiff: bool = False
    single: bool = False
    second_order: bool = False

    @property
    def lanes(self) -> int:
        """The paths that advance in step. More of them share what each call of a tape costs."""
        size = sum(family.size for family in self.families) + len(self.problem.net.reactions)
        return MOST_LANES if size <= _SMALL_SCHEME else LANES

    @property
    def review(self) -> float:
        """The steps between two reviews of a lane."""
        return _SECOND_ORDER_REVIEW if self.second_order else _REVIEW

    @property
    def plan_sizes(self) -> tuple[int, ...]:
        """The lengths of the fields of a `second_order` plan."""
        hidden = sum(len(family.closed) for family in self.families)
        rates = 2 * sum(len(term.channels) for term in self.problem.terms)
        return hidden, hidden, sum(family.size for family in self.families), rates, rates

    @property
    def weighted(self) -> bool:
        """Whether some belief holds probabilities."""
        return any(len(x.closed) < len(x.observer.hidden) for x in self.families)

    @property
    def absolute(self) -> bool:
        """Whether it sums a log-likelihood, in which no second filter cancels the steps' errors."""
        return any(term.reduced == NOBODY for term in self.problem.terms)

    @property
    def positive(self) -> bool:
        """Whether it takes the steps of order three, which best keep probabilities positive."""
        return self.weighted and not self.absolute


@dataclass(frozen=True)
class FilterRows(Layout):
    """The rows of a lane after its queue's. `goal` is the time at which the present step ends.

    Each term has a running product of a/b, to spare a logarithm per firing, and a sum of everything
    else. `pinned` and `edge` are integrals over time.
    """

    clock: int
    goal: int
    steps: int
    stages: int
    repairs: int
    pinned: int
    edge: int
    products: range
    sums: range


@dataclass(frozen=True)
class WorkRows(Layout):
    """A second matrix with all that a stage reads and writes, in single precision if it may be.

    `step` is the length to try, and `length` that taken. `meets` is what lies at its end, and
    `fired` the same once it is accepted. `steps` and `pinned` run from the last review, and `stage`
    and `last` count a stabilised step's stages. `levels` are the schedule's, and with one
    `start` is the time at which the step begins. `beliefs` holds each observer's in turn.
    """

    step: int
    length: int
    meets: int
    fired: int
    unsound: int
    steps: int
    pinned: int
    stage: int
    last: int
    counts: range
    levels: range
    start: range
    beliefs: range


@dataclass(frozen=True)
class StageRows(Layout):
    """Five of these follow: a share of the step, and the slopes of the beliefs and the sums.

    With a schedule, the time has a slope too, so any method reaches it as it should. A step of
    second order has one of these, which holds its plan in place of slopes.
    """

    share: int
    slopes: range


def layouts(scheme: Scheme) -> tuple[FilterRows, WorkRows, StageRows]:
    """The layouts for one scheme. Terms with no channels have no slope."""
    net = scheme.problem.net
    terms = scheme.problem.terms
    size = sum(family.size for family in scheme.families)
    timing = timing_of(net)
    timed = int(timing.active and not scheme.second_order)
    slopes = size + sum(bool(x.channels) for x in terms) + timed
    if scheme.second_order:
        slopes = sum(scheme.plan_sizes)
    sizes = {"start": timed, "beliefs": size}
    return (
        FilterRows.of(queue_rows(net).end, products=len(terms), sums=len(terms)),
        WorkRows.of(counts=len(net.dynamic), levels=len(timing.levels) * timed, **sizes),
        StageRows.of(slopes=slopes),
    )


class ClosureTracer:
    """A new tape. Its `extra` is the work matrix, unless it is a stage's, whose `rows` are that."""

    def __init__(self, scheme: Scheme, constants: Constants, staged: bool = False) -> None:
        self.scheme = scheme
        self.problem = scheme.problem
        self.constants = constants
        chained = staged and bool(timing_of(self.problem.net).gliding)
        self.tape = Tape(fuse=True, lanes=scheme.lanes, single=scheme.single, chained=chained)
        self.path = path_rows(self.problem.net)
        self.staged = staged
        self.rows, self.work, self.stage = layouts(scheme)
        self.terms = [number for number, term in enumerate(self.problem.terms) if term.channels]
        self.state: Belief = [self.read(row) for row in self.work.beliefs]
        counts = map(self.read, self.work.counts)
        self.counts: dict[Any, Traced] = dict(zip(self.problem.net.dynamic, counts, strict=True))
        if staged:
            levels = map(self.read, self.work.levels)
            self.counts |= dict(zip(timing_of(self.problem.net).levels, levels, strict=True))
        elif timing_of(self.problem.net).active:
            now = level_rows(self.problem.net, self.tape) | {TIME: self.tape.load(self.rows.clock)}
            self.counts |= {name: self.tape.convert(x, self.tape.real) for name, x in now.items()}

    def read(self, row: int) -> Value:
        """A row of the work matrix."""
        return self.tape.load(row, extra=not self.staged, single=self.scheme.single)

    def write(self, row: int, x: Traced, where: Mask = True) -> None:
        """Set a row of the work matrix."""
        self.tape.store(
            row,
            lanes.where(where, x, self.read(row)),
            extra=not self.staged,
            single=self.scheme.single,
        )

    def update(self, where: Mask, rows: Mapping[int, Traced]) -> None:
        """Set rows of a lane."""
        for row, value in rows.items():
            self.tape.store(row, lanes.where(where, value, self.tape.load(row)))

    def update_beliefs(self, where: Mask, beliefs: list[Belief]) -> None:
        for row, x in zip(self.work.beliefs, (x for each in beliefs for x in each), strict=True):
            self.write(row, x, where)

    def slope_rows(self, stage: int) -> list[int]:
        return [self.work.end + stage * self.stage.end + row for row in self.stage.slopes]

    def slopes(self, stage: int) -> list[Traced]:
        return [self.read(row) for row in self.slope_rows(stage)]

    def value(self, expr: Expr, hidden: Mapping[str, Traced]) -> Traced:
        return self.constants.trace(self.tape, expr, {**self.counts, **hidden}, snap=False)

    def split(self, flat: Sequence[Traced]) -> list[tuple[Family, Belief]]:
        edges = pairwise(accumulate((x.size for x in self.scheme.families), initial=0))
        return [(x, [*flat[a:b]]) for x, (a, b) in zip(self.scheme.families, edges, strict=True)]

    def equations(self, flat: Sequence[Traced]) -> list[Equations]:
        return [family.at(belief, self.value) for family, belief in self.split(flat)]

    def repaired(self, flat: Sequence[Traced], full: bool) -> list[tuple[Belief, Mask]]:
        return [family.repair(belief, self.value, full) for family, belief in self.split(flat)]

    def scored(
        self, filters: Sequence[Equations], number: int
    ) -> list[tuple[Channel, Traced, Traced]]:
        """Each channel of a term, with its marginal propensities a and b. NOBODY's is 0."""
        term = self.problem.terms[number]
        full = filters[term.full]
        reduced = filters[term.reduced]
        if term.reduced == NOBODY:
            return [(c, full.marginal_propensity(c), 0.0) for c in term.channels]
        return [
            (c, full.marginal_propensity(c), reduced.marginal_propensity(c)) for c in term.channels
        ]

    def drift(self, reach: Traced, slopes: Sequence[Traced]) -> list[Traced]:
        """The slopes of the beliefs and the sums, so far along some slopes from the state."""
        if self.work.start:
            self.counts[TIME] = self.read(self.work.start[0]) + reach * slopes[-1]
        filters = self.equations([y + reach * k for y, k in zip(self.state, slopes, strict=False)])
        derivatives = [slope for each in filters for slope in each.drift()]
        for term in self.terms:
            rates = [(a, b) for _, a, b in self.scored(filters, term)]
            derivatives.append(
                lanes.total(_divergence(a, b) if self.scheme.intensity else b - a for a, b in rates)
            )
        return derivatives + [1.0] * len(self.work.start)


def _divergence(a: Traced, b: Traced) -> Traced:
    a = lanes.maximum(lanes.widened(a), WIDE_GUARD)
    b = lanes.maximum(b, a * (1 / WILD_RATIO))
    return lanes.maximum(poisson_divergence(a, b, lanes.positive_log(a / b)), 0.0)
