"""From steps on a space to the numbers of a `Chain` at one point: rates, and shared propagators."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...._jit.cache import built_once
from ...._jit.structs import aligned_zeros
from ...._jit.tape import BLOCK
from ....estimators.observer_tables import NONE, ObserverTables, rated_reactions, tabulate_observer
from ....initial.drawing import distinct
from ....model.expression import TIME, evaluate, names
from ....observation.observers import Problem
from ....simulation.constants import Constants
from ....simulation.request import Outcome, Paths
from ....system.conservation import with_initial_counts
from ....system.time.triggers import glides
from ....theory.forecast import bounds_at
from ...measurement_model import STATE_WORK, STATES, CompiledMeasurements
from ...protocol import Task
from .passes import Chain
from .space import Space, make_space
from .steps import Steps

#: The nanoseconds of a series' term, for one state and reaction (empirical).
_TERM_COST = 1.0
#: The nanoseconds of applying one entry of a propagator (empirical).
_ENTRY_COST = 0.1
#: The nanoseconds of one multiplication in computing a propagator (empirical).
_PRODUCT_COST = 0.05
#: The terms of a propagator's series, over a time in which the fastest rate fires at most once.
#: A few more may be taken. What is left is below the rounding error (derived).
_TERMS = 18
#: The most entries of all propagators together (empirical).
_MOST_ENTRIES = 30_000_000
#: The share at which a series ends (empirical).
_REMAINDER = 1e-18
#: The factor on that share at each further level (empirical).
_DEEPER = 1e-30
#: The least such share that does not underflow (derived).
_LEAST_REMAINDER = 1e-250
#: The least entry of a matrix whose square does not underflow (derived).
_FLUSHED = 1e-140
#: In nanoseconds: a product of matrices, beside its multiplications (empirical).
_CALL_COST = 5e3
#: The terms that a series takes for each firing that is expected in its step (empirical).
_PER_FIRING = 2.5


@dataclass(frozen=True)
class ChainProgram:
    """What is compiled once for a problem."""

    constants: Constants
    measurement_model: CompiledMeasurements
    tables: ObserverTables


@built_once
def program_of(problem: Problem) -> ChainProgram:
    constants = Constants(problem.net)
    return ChainProgram(
        constants, CompiledMeasurements.of_all(problem, constants)[0], tabulate_observer(problem, 0)
    )


class ChainLayout:
    """All of a chain that does not depend on the values of the `free` names."""

    def __init__(
        self,
        task: Task,
        steps: Steps,
        box: tuple[np.ndarray, np.ndarray],
        level: int,
        free: Collection[str] = (),
    ) -> None:
        self.task = task
        self.steps = steps
        self.level = level
        self.program = program_of(task.problem)
        observer = task.problem.observers[0]
        tables = self.program.tables
        paths = task.paths
        self.space = space = make_space(task, tables, box, steps.resets, free)
        moved = [space.states + shift for shift in tables.shifts]
        moved += [space.states * kept + added for kept, added in steps.resets]
        counts = np.array(moved).reshape(len(moved), *space.states.shape)
        bounds = bounds_at(paths.net, paths.point)
        max_counts = [np.inf if free else bounds.get(name, np.inf) for name in observer.hidden]
        self.targets = space.find(counts)
        #: Over (row, state): whether a move leads to counts that can be.
        self.allowed = ((counts >= 0) & (counts <= max_counts)).all(axis=2)
        read = set().union(*(names(x.distribution) for x in observer.measurements))
        self.read = [i for i, name in enumerate(observer.hidden) if name in read]
        self.kinds, self.classes = distinct(space.states[:, self.read])
        taken = (np.arange(steps.lengths.shape[1]) < steps.counts[:, None]) & (steps.lengths > 0)
        #: The distinct pairs of a context and a length, and which of them each step is.
        self.pairs, self.pair_of = _pairs(steps, taken)
        self.uses = np.bincount(self.pair_of[taken], minlength=len(self.pairs))

    def rates(self, point: Mapping[str, float]) -> np.ndarray:
        """Over (context, row, state)."""
        observer = self.space.observer
        steps = self.steps
        tables = self.program.tables
        known = self.space.known(with_initial_counts(self.task.paths.net, point))
        known |= {name: x[:, None] for name, x in steps.values.items()}
        rates = np.ones((len(steps.current), *self.targets.shape))
        laws = dict(observer.laws)
        for row, k in enumerate(rated_reactions(observer, tables)):
            if k != NONE:
                rates[:, row] = _rate(laws[k], known)
                if len(steps.blend) and glides(laws[k]):
                    early = _rate(laws[k], known | {TIME: steps.early[:, None]})
                    rates[:, row] += steps.blend[:, None] * (early - rates[:, row])
        return rates * self.allowed

    def _outflows(self, rates: np.ndarray) -> np.ndarray:
        """Over (context, state): the rate at which a state's weight decays."""
        tables = self.program.tables
        decaying = np.r_[np.ones(tables.unseen), tables.rated.repeat(tables.last - tables.first)]
        return np.einsum("cks,k->cs", rates[:, : len(decaying)], decaying)

    def work(self, rates: np.ndarray) -> float:
        """That of a forward pass over all cells, with these `rates`."""
        fastest = self._outflows(rates).max(axis=1, initial=0)
        alone, shared = self._costs(fastest)
        chosen = self._worth_sharing(fastest)
        frames = self.steps.counts.sum() * len(self.kinds) * STATE_WORK
        return float(alone.sum() - (alone - shared)[chosen].sum() + frames)

    def chain(
        self,
        paths: Paths,
        outcome: Outcome,
        rates: np.ndarray,
        starts: tuple[np.ndarray, np.ndarray],
        group: int = 0,
    ) -> Chain:
        """At the paths' point. It has room for the distributions of a `group` of so many cells."""
        steps = self.steps
        space = self.space
        tables = self.program.tables
        readout = self.task.readout
        size = len(space)
        outflows = self._outflows(rates)
        fastest = outflows.max(axis=1, initial=0)
        chosen = self._worth_sharing(fastest)
        propagators, transposes, leaks = _propagators(self, rates, outflows, self.pairs[chosen])
        numbers = np.full(len(self.pairs) + 1, NONE)
        numbers[chosen] = np.arange(len(chosen))
        measurement_model = self.program.measurement_model.allocate(
            paths, outcome, len(self.kinds), readout if group else None, laid_out=True
        )
        for axis, column in zip(self.read, self.kinds.T, strict=True):
            measurement_model.rows[(STATES + axis) * measurement_model.padded :][: len(column)] = (
                column
            )
        measured = len(measurement_model.columns) > 0
        smooth = bool(group and readout and readout.smooth)
        leaving = ((self.targets == size) & (rates != 0).any(axis=0))[: tables.unseen].any(axis=0)
        resets = len(tables.shifts) + np.arange(len(steps.resets))
        stops = len(paths.times)
        return Chain(
            constants=paths.stop.watch(self.program.constants.evaluate(paths.point, 0, {})),
            rates=rates,
            targets=self.targets,
            unseen=tables.unseen,
            first=np.append(tables.first, resets),
            last=np.append(tables.last, resets + 1),
            outflows=outflows,
            fastest=fastest,
            remainder=max(_REMAINDER * _DEEPER**self.level, _LEAST_REMAINDER),
            propagators=propagators,
            transposes=transposes,
            leaks=leaks,
            blocks=space.blocks,
            **{
                x: getattr(steps, x)
                for x in ("lengths", "contexts", "jumps", "stops", "times", "counts", "current")
            },
            shared=numbers[self.pair_of],
            starts=starts[0],
            start_of=starts[1],
            measurement_model=measurement_model,
            classes=self.classes[: size * measured],
            class_count=len(self.kinds),
            edge=np.flatnonzero(leaving),
            likelihoods=np.zeros((len(steps.counts), stops)),
            status=outcome.status,
            reached=outcome.reached,
            lost=np.zeros(len(steps.counts)),
            filtered=np.zeros((group, stops, size)),
            smoothed=np.zeros((group * smooth, stops, size)),
            factors=np.zeros((group * smooth, stops, len(self.kinds))),
            **{
                x: aligned_zeros(size + propagators.shape[2] + BLOCK)
                for x in ("vector", "other", "term", "following")
            },
        )

    @cached_property
    def _width(self) -> int:
        """The states of the largest block."""
        return int(np.diff(self.space.blocks).max(initial=1))

    def _costs(self, fastest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each pair, the work of all its steps by a series, and by a propagator."""
        size = len(self.space)
        width = self._width
        firings = fastest[self.pairs[:, 0].astype(int)] * self.pairs[:, 1]
        terms = _PER_FIRING * firings + _TERMS
        series = terms * size * (2 + self.program.tables.unseen) * _TERM_COST
        making = (_TERMS + np.log2(1 + firings)) * (size * width**2 * _PRODUCT_COST + _CALL_COST)
        return self.uses * series, self.uses * size * width * _ENTRY_COST + making

    def _worth_sharing(self, fastest: np.ndarray) -> np.ndarray:
        """The pairs for which a propagator saves time, as far as there is room."""
        saved = np.subtract(*self._costs(fastest))
        count = min((saved > 0).sum(), _MOST_ENTRIES // (2 * len(self.space) * self._width + 1))
        return np.argsort(-saved, kind="stable")[:count]


def _pairs(steps: Steps, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths, numbers = np.unique(steps.lengths[taken], return_inverse=True)
    pair_of = np.full(taken.shape, NONE)
    keys = steps.contexts[taken] * len(lengths) + numbers
    keys, pair_of[taken] = (
        np.unique(keys, return_inverse=True)
        if len(steps.current) > 1
        else (np.arange(len(lengths)), numbers)
    )
    contexts, numbers = np.divmod(keys, max(len(lengths), 1))
    return np.column_stack([contexts, lengths[numbers]]), pair_of


def _rate(law: Any, known: Mapping[str, Any]) -> np.ndarray:
    """A law is zero where it is undefined."""
    rate = evaluate(law, known, snap=True)
    return np.where((rate > 0) & (rate < np.inf), rate, 0.0)


def _block_generators(space: Space, targets: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Over (block, from, to): the rates of some rows. The last place stands for the outside."""
    sizes = np.diff(space.blocks)
    block = np.repeat(np.arange(len(sizes)), sizes)
    width = sizes.max() + 1
    first = space.blocks[block]
    rows = block * width + np.arange(len(space)) - first
    places = rows * width + np.where(targets == len(space), width - 1, targets - first)
    return (
        np.bincount(places.ravel(), rates.ravel(), len(sizes) * width**2)
        .reshape(-1, width, width)
        .astype(float)
    )


def _propagators(
    layout: ChainLayout, rates: np.ndarray, outflows: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """exp(Q t) by squaring a series with no negative term, so that small entries are right too."""
    space = layout.space
    unseen = layout.program.tables.unseen
    sizes = np.diff(layout.space.blocks)
    block = np.repeat(np.arange(len(sizes)), sizes)
    place = np.arange(len(space)) - space.blocks[block]
    width = sizes.max(initial=0)
    padded = math.ceil(width / BLOCK) * BLOCK if len(pairs) else 0
    forward, backward = (aligned_zeros(len(pairs), len(space), padded) for _ in range(2))
    leaks = np.zeros((len(pairs), len(space)))
    for i, (context, length) in enumerate(zip(pairs[:, 0].astype(int), pairs[:, 1], strict=True)):
        fastest = outflows[context].max()
        identity = np.eye(width + 1)
        squarings = int(np.ceil(np.log2(max(fastest * length, 1)))) + layout.level
        step = _block_generators(space, layout.targets[:unseen], rates[context, :unseen])
        step[block, place, place] += fastest - outflows[context]
        step[:, -1, -1] = fastest
        step *= length / 2**squarings
        # Horner's rule in the cube of the step, which takes fewer products.
        square = step @ step
        matrix = 0 * step
        cube = square @ step
        for n in range(_TERMS - _TERMS % 3, -1, -3):
            three_terms = identity + step / (n + 1) + square / ((n + 1) * (n + 2))
            matrix = three_terms / math.factorial(n) + cube @ matrix
        matrix *= np.exp(-fastest * length / 2**squarings)
        for _ in range(squarings):
            matrix = np.where(abs(matrix) > _FLUSHED, matrix, 0.0)
            matrix = matrix @ matrix
        forward[i, :, :width] = matrix[block, place, :-1]
        leaks[i] = matrix[block, place, -1]
        backward[i, :, :width] = matrix[block, :-1, place]
    return forward, backward, leaks
