"""Compiling a scheme and running it, with a sturdier one for the paths that it cannot finish."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from ..._jit.cache import built_once
from ..._jit.emit import LONG, compile_tape
from ..._jit.structs import aligned_zeros
from ...estimators.estimator import Integrand
from ...simulation import status
from ...simulation.batch import extras_of
from ...simulation.constants import Constants
from ...simulation.lookahead import cut_short, open_queue
from ...simulation.queue_entries import Entries, QueueProgram
from ...simulation.request import DEFAULT_MAX_EVENTS, Outcome, Paths
from ...simulation.ssa import event_work, path_rows
from ...simulation.trial import try_out
from ...system.time.mesh import make_mesh
from ...system.time.timing import timing_of
from ..measurement_model import CompiledMeasurements, with_scores
from ..protocol import Task
from .conditioning import KALMAN, NODES, Conditioner
from .family import Family
from .integrators import shares, trace_aim, trace_stabilised_stage, trace_stage
from .loop import Stepper, follow
from .measured import make_conditioner
from .order import second_order_rate
from .precision import single_range
from .reporting import Report, trace_report
from .second_order import trace_clock, trace_plan, trace_step
from .smoothing import Copies, smooth, with_copies
from .steps import trace_advance, trace_jump, trace_repair, trace_reset, trace_review
from .tracing import ClosureTracer, Scheme, layouts

#: An ordinary path takes about a step per event, and may take so many (empirical).
_STEPS_PER_EVENT = 30
#: It may take so many stabilised ones (empirical).
_STABILISED_STEPS_PER_EVENT = 100
#: The events' worth of steps that it has in hand at the start (empirical).
_HEAD_START = 50
#: The factor on those limits for a log-likelihood, whose tolerance tightens as it goes (empirical).
_TIGHTENED = 10
#: The work of one operation in one lane, on a tape that is written out (empirical).
_OPERATION_WORK = 0.06
#: The same on a tape that is rolled up (empirical).
_ROLLED_WORK = 0.13
#: The work of one node of an update at a frame (empirical).
_NODE_WORK = 40.0
#: The default `step_tolerance`, for which the limits on steps were chosen (empirical).
STEP_TOLERANCE = 0.01
_NO_COPIES = Copies(
    originals=np.zeros(0, np.int64), moments=np.zeros((0, 0, 0)), counts=np.zeros(0)
)
_TALLIED = ("steps", "pinned", "stages", "repairs", "edge")

#: Picks the rows to record from a report, in place of those that the task asks for.
Recorder: TypeAlias = Callable[[Report], list[int]]


@dataclass(frozen=True)
class _Program:
    #: With the counts that the filters read, and with all.
    queues: tuple[QueueProgram, ...]
    tapes: dict[str, int]
    report: Report
    #: The work of a step's stages, and of the rest of it.
    stage_work: float
    step_work: float
    measurement_models: list[CompiledMeasurements]


@built_once
def _program(scheme: Scheme) -> _Program:
    constants = Constants(scheme.problem.net)
    tracer = partial(ClosureTracer, scheme, constants)
    traces = {
        "aim": trace_aim,
        "stage": trace_stabilised_stage if scheme.stiff else trace_stage,
        "advance": trace_advance,
        "jump": trace_jump,
        "repair": trace_repair,
        "review": trace_review,
    }
    if scheme.second_order:
        traces |= {"aim": trace_plan, "advance": trace_clock, "jump": trace_step}
        del traces["stage"]
    hidden = {name for observer in scheme.problem.observers for name in observer.hidden}
    if hidden.intersection(timing_of(scheme.problem.net).resets):
        traces["reset"] = trace_reset
    addresses = {"reset": 0, "stage": 0}
    work = {"stage": 0.0}
    for name, trace in traces.items():
        # One at a time, since the tapes of a large network take much memory.
        tape = trace(tracer(staged=name == "stage"))
        each = _ROLLED_WORK if len(tape.nodes) > LONG else _OPERATION_WORK
        addresses[name] = compile_tape(tape)
        work[name] = each * len(tape.nodes)
    stages = 1 if scheme.stiff else len(shares(scheme))
    slope_work = work["aim"] if scheme.second_order else stages * work["stage"]
    step_work = work["advance"] + work["jump"] + slope_work
    report = trace_report(tracer())
    measurement_models = CompiledMeasurements.of_all(scheme.problem, constants)
    net = scheme.problem.net
    stops = scheme.problem.relevant()
    queues = tuple(
        QueueProgram(constants, scheme.lanes, Entries.of(net, stops, carried, report.end))
        for carried in (scheme.problem.watched(), net.dynamic)
    )
    return _Program(queues, addresses, report, work["stage"], step_work, measurement_models)


def _has_stops(task: Task) -> bool:
    """Whether beliefs are changed or kept at the outputs."""
    return bool(task.paths.frames or (task.readout and task.readout.smooth))


def _recorded(task: Task, scheme: Scheme, report: Report) -> list[int]:
    net = task.problem.net
    sums = list(layouts(scheme)[0].sums)
    if not task.readout:
        return sums
    rows = [report.species[0][net.dynamic[i]] for i in task.readout.species]
    moments = [*(x for x, _ in rows), *(x for _, x in rows)]
    return [*sums, *path_rows(net).counts, *moments * (1 + task.readout.smooth)]


def _limits(task: Task, scheme: Scheme, program: _Program) -> dict[str, float]:
    """A tighter tolerance takes more steps, and a higher limit on events buys more patience."""
    patience = max(STEP_TOLERANCE / task.number("step_tolerance"), 1) ** (1 / 3)
    patience *= max(task.paths.max_events / DEFAULT_MAX_EVENTS, 1)
    patience *= _TIGHTENED if scheme.weighted and scheme.absolute else 1
    per_event = patience * (_STABILISED_STEPS_PER_EVENT if scheme.stiff else _STEPS_PER_EVENT)
    paths = task.paths
    head_start = _HEAD_START
    if paths.events:
        # A record leaves out the hidden events, which take steps all the same.
        head_start += int(min(try_out(paths).pace * paths.times[-1], paths.max_events))
    if paths.frames:
        head_start += len(paths.times)
    if timing_of(paths.net).active:
        head_start += len(make_mesh(paths.net, paths.point, paths.times[-1]).starts)
    return {
        "steps_per_event": per_event,
        "first_steps": per_event * head_start + 2 * len(task.paths.times),
        "max_steps": task.work_limit / program.step_work,
    }


def _attempt(task: Task, scheme: Scheme, recorder: Recorder | None = None) -> Outcome:
    outcome = _filtered(task, scheme, recorder, _NO_COPIES)
    if task.readout and task.readout.smooth:
        problem, family, originals = with_copies(task.problem, scheme.families[0])
        size = len(family.observer.hidden)
        moments = np.zeros((len(outcome.status), len(task.paths.times), size * (1 + size)))
        copies = Copies(originals=originals, moments=moments, counts=np.zeros(size))
        wide = replace(scheme, problem=problem, families=(family,))
        again = _filtered(replace(task, problem=problem), wide, lambda _: [], copies)
        outcome.status = np.where(outcome.status == status.OK, again.status, outcome.status)
        outcome.reached = np.minimum(outcome.reached, again.reached)
        with np.errstate(all="ignore"):
            smooth(task, outcome, copies)
        reached = np.arange(len(task.paths.times)) < outcome.reached[:, None]
        smoothed = outcome.records[task.readout.rows.smoothed_deviations.start :]
        broken = (reached & ~np.isfinite(smoothed)).any(axis=(0, 2)) & (outcome.status == status.OK)
        outcome.status[broken] = status.CLOSURE_FAILED
        outcome.reached[broken] = 0
    return outcome


def _first_beliefs(paths: Paths, scheme: Scheme, first_counts: np.ndarray) -> np.ndarray:
    """Each path's column of the work matrix at its start."""
    _, work, _ = layouts(scheme)
    counts = dict.fromkeys(scheme.families[0].closed, np.zeros(len(first_counts)))
    counts |= dict(zip(paths.net.dynamic, first_counts.T, strict=True))
    beliefs = [family.start(counts, paths.factors(family.observer)) for family in scheme.families]
    starts = np.zeros((len(first_counts), work.end))
    starts[:, work.beliefs] = np.hstack(beliefs)
    starts[:, work.step] = np.inf
    return starts


def _conditioners(
    task: Task, scheme: Scheme, program: _Program, outcome: Outcome
) -> list[Conditioner]:
    """What conditions each observer's belief on the frames."""
    _, work, _ = layouts(scheme)
    conditioners = []
    first = work.beliefs.start
    for family, compiled in zip(scheme.families, program.measurement_models, strict=True):
        states = max(NODES, len(family.closed) + 1)
        measurement_model = compiled.allocate(task.paths, outcome, states, task.readout)
        conditioners.append(make_conditioner(task, family, measurement_model, first))
        first += family.size
    return conditioners


def _filtered(task: Task, scheme: Scheme, recorder: Recorder | None, copies: Copies) -> Outcome:
    net = task.problem.net
    program = _program(scheme)
    paths = task.paths
    rows, work, stage = layouts(scheme)
    report = program.report
    recorded = recorder(report) if recorder else _recorded(task, scheme, report)
    outcome = with_scores(Outcome.empty(paths, len(recorded)), task.problem, paths)
    settings = {**task.settings, **_limits(task, scheme, program)}
    shows_all = _has_stops(task) or not set(recorded) <= set(rows.sums)
    draws = program.step_work / event_work(net)
    batch, queue = open_queue(paths, program.queues[shows_all], outcome, settings, draws, shows_all)
    count = len(shares(scheme))
    matrix = aligned_zeros(
        work.end + (count + 1) * stage.end, scheme.lanes // 2 if scheme.single else scheme.lanes
    )
    matrix = matrix.view(np.float32) if scheme.single else matrix
    stages = matrix[work.end :].reshape(-1, stage.end, scheme.lanes)
    stages[:count, stage.share] = np.array(shares(scheme))[:, None]
    conditioners = _conditioners(task, scheme, program, outcome) if _has_stops(task) else []
    scored = [
        i
        for i, term in enumerate(task.problem.terms)
        if term.channels and rows.sums[i] in recorded and not scheme.intensity
    ]
    stepper = Stepper(
        queue=queue,
        conditioners=tuple(conditioners),
        copies=copies,
        **program.tapes,  # type: ignore[arg-type]
        report=report.address if max(recorded, default=0) >= rows.end else 0,
        stiff=scheme.stiff,
        products=rows.views(batch.rows)["products"],
        work=matrix.view(float),
        stages=stages.view(float),
        double=np.zeros((0, scheme.lanes)) if scheme.single else matrix[: work.end],
        single=matrix[: work.end] if scheme.single else np.zeros((0, scheme.lanes), np.float32),
        scored=np.array(scored, np.int64),
        factors=np.ones((len(scored), *outcome.records.shape[1:])),
        starts=_first_beliefs(paths, scheme, batch.starts),
        recorded=np.array(recorded, np.int64),
        tallied=np.array([*(getattr(rows, name) for name in _TALLIED), *rows.sums], np.int64),
        recent=np.array([work.steps, work.pinned], np.int64),
        totals=np.zeros((len(_TALLIED) + len(rows.sums), len(paths.samples))),
    )
    follow(batch, stepper, extras_of(paths, bool(conditioners)))
    for term, factors in zip(scored, stepper.factors, strict=True):
        with np.errstate(all="ignore"):
            outcome.records[recorded.index(rows.sums[term])] += np.log(factors, out=factors)
    _conclude(paths, program, stepper, outcome)
    if not shows_all and len(short := cut_short(paths, outcome)):
        part = replace(paths.select(short), outputs=np.full(len(short), len(paths.times)))
        outcome.put(short, _filtered(replace(task, paths=part), scheme, recorder, copies))
    return outcome


def _conclude(paths: Paths, program: _Program, stepper: Stepper, outcome: Outcome) -> None:
    """Fill in the statuses, work and diagnostics that follow from the paths' totals."""
    totals = dict(zip(_TALLIED, stepper.totals, strict=False))
    horizon = paths.times[-1] or 1.0
    sums = stepper.totals[len(_TALLIED) :]
    if paths.events:
        ruled_out = (sums == -np.inf).any(axis=0)
        outcome.status[ruled_out | (outcome.status == status.FILTER_LOST)] = (
            status.IMPOSSIBLE_RECORD
        )
    # A step of second order looks ahead, to where a law may be undefined.
    undefined = np.isnan(sums).any(axis=0) & (outcome.status == status.OK)
    outcome.status[undefined | (outcome.status == status.FILTER_LOST)] = status.CLOSURE_FAILED
    outcome.work = totals["steps"] * program.step_work + totals["stages"] * program.stage_work
    outcome.work += 2 * outcome.events * event_work(paths.net)
    states = sum(
        len(x.weights) * np.where(x.kinds > KALMAN, NODES, 3).sum() for x in stepper.conditioners
    )
    outcome.work += _NODE_WORK * states * outcome.reached
    outcome.diagnostics = {
        "repair_fraction": totals["repairs"] / np.maximum(totals["steps"], 1),
        "pinned_fraction": totals["pinned"] / horizon,
        "edge_mass": totals["edge"] / horizon,
        "filter_steps": totals["steps"],
    }


def run(task: Task, families: tuple[Family, ...], recorder: Recorder | None = None) -> Outcome:
    """The terms or, with a readout, the counts and what the filter says of them.

    A path that breaks down in single precision or with steps of second order is redone without
    either. One that still takes too many steps is stiff, and is redone with stabilised ones.
    """
    plain = Scheme(task.problem, families, task.estimator.integrand is Integrand.DIVERGENCE)
    largest = 0.0 if _has_stops(task) else single_range(task, plain)
    task = replace(task, settings={**task.settings, "largest_count": largest})
    quick = replace(plain, single=largest > 0)
    if not _has_stops(task) and (rate := second_order_rate(task, quick, _attempt)):
        task = replace(task, settings={**task.settings, "stop_rate": rate})
        quick = replace(quick, second_order=True)
    outcome = _attempt(task, quick, recorder)
    mendable = [status.CLOSURE_FAILED] if quick != plain else []
    if quick.second_order:
        mendable.append(status.STEP_LIMIT)
    for codes, scheme in ((mendable, plain), ([status.STEP_LIMIT], replace(plain, stiff=True))):
        failed = np.flatnonzero(np.isin(outcome.status, codes) & (outcome.work < task.work_limit))
        if len(failed):
            part = replace(task, paths=task.paths.select(failed))
            outcome.put(failed, _attempt(part, scheme, recorder))
    return outcome
