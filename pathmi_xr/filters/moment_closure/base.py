"""The options, diagnostics, limits and cost that all stepped filters have."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ...checks import between, one_of
from ...errors import ClosureWarning
from ...estimators.registry import INTENSITY
from ...estimators.snapshots import Posterior, Snapshots
from ...observation.observers import Problem
from ...simulation import status
from ...simulation.request import Outcome
from ...simulation.ssa import path_rows
from ...theory.forecast import Forecast
from ..protocol import PINNED, Diagnostic, Filter, Load, Option, Role, Settings, Task
from . import measured, running
from .audit import LIMIT, audit
from .family import Family
from .reporting import AUDITABLE, Report
from .tracing import WILD_RATIO

#: The most hidden species of one observer. Seen reactions that read many of them lower it
#: (empirical).
MOST_HIDDEN = 300
#: The hidden species that seen reactions may read before they lower that limit (empirical).
_READS = 8
#: At this tolerance, a change in the steps that are taken no longer shows in a slope (empirical).
_SMOOTH_STEPS = 1e-6
#: The unseen firings for which a filter takes one more step (empirical).
_FIRINGS_PER_STEP = 10
#: A step's cost besides its moments (empirical).
_STEP_COST = 4
#: The cost of taking in a frame (empirical).
_FRAME_COST = 3000
#: A result warns if a hidden count is pinned for over this share of the time (empirical).
_OFTEN_PINNED = 0.25


def run(task: Task, families: tuple[Family, ...]) -> Outcome:
    """Filter the paths and, if the task asks for it, audit the filters."""
    outcome = running.run(task, families)
    if task.audited:
        outcome.diagnostics["closure_error"] = np.full(len(outcome.status), audit(task, families))
    outcome.diagnostics["low_counts"] = np.full(
        len(outcome.status), 1.0 * measured.low_counts(task, families)
    )
    return outcome


def snapshots(task: Task, families: tuple[Family, ...] | None) -> Snapshots:
    """Each observer's mean propensities at the output times, unless the filters are too large."""
    problem = task.problem
    counts = path_rows(task.problem.net).counts
    channels = [len(term.channels) for term in problem.terms]

    def recorder(report: Report) -> list[int]:
        rates = (row for term in report.rates for _, *rows in term for row in rows)
        return [*counts, *report.sums, *rates]

    if families is None or sum(family.size for family in families) > AUDITABLE:
        outcome = Outcome.empty(task.paths, len(counts) + len(channels) + 2 * sum(channels))
        outcome.status[:] = status.GRID_LIMIT
    else:
        outcome = running.run(replace(task, estimator=INTENSITY), families, recorder)
    cuts = [len(counts), len(counts) + len(channels)]
    posteriors = [Posterior({}) for _ in problem.observers]
    outcome.records, integrals, rates = np.split(outcome.records, cuts)
    for number, term_rates in enumerate(np.split(rates, 2 * np.cumsum(channels)[:-1])):
        term = problem.terms[number]
        if term.channels:
            posteriors[term.full].rates[number] = term_rates[0::2, None]
            posteriors[term.reduced].rates[number] = term_rates[1::2, None]
    return Snapshots(problem, outcome, posteriors, 1 / WILD_RATIO, integrals)


def failed(task: Task, code: int) -> Outcome:
    """An outcome in which no path has begun."""
    outcome = Outcome.empty(
        task.paths, task.readout.rows.end if task.readout else len(task.problem.terms)
    )
    outcome.status[:] = code
    return outcome


def cost(load: Load) -> np.ndarray:
    """That of a mean and a covariance."""
    size = len(load.observer.hidden)
    steps = load.stops + load.unseen_firings / _FIRINGS_PER_STEP
    return steps * (_STEP_COST + size * (size + 1)) + load.frames * _FRAME_COST


def refusal(problem: Problem, *_: object) -> str:
    """Each entry of a covariance has a term for each species that seen reactions read."""
    for observer in problem.observers:
        if cause := measured.refusal(observer):
            return cause
        seen = observer.reads(observer.seen)
        size = len(observer.hidden)
        reads = len(seen.intersection(observer.hidden))
        most = int(MOST_HIDDEN / max(reads / _READS, 1) ** 0.5)
        if size > most:
            return (
                f"A filter has {size} hidden species, of which seen reactions read {reads}. This "
                f"method takes at most {most}. Use <general>, or analytical_rate."
            )
    return ""


def doubt_of(cause: str, instead: str) -> str:
    """The text of a warning."""
    return (
        f"The moment closure may be wrong: {cause}. "
        f"Check it against {instead} on the same seed, or <general> if it is large."
    )


def stepped_filter(
    run: Callable[[Task], Outcome],
    cost: Callable[[Load], np.ndarray],
    role: Role,
    refusal: Callable[[Problem, Forecast, Settings], str],
    instead: str,
    options: tuple[Option, ...] = (),
    diagnostics: tuple[Diagnostic, ...] = (),
    failures: Mapping[int, str] | None = None,
    lattices: tuple[int, ...] = (),
) -> Filter:
    """A filter with its own parts added to the shared ones. Its advice is to use `instead`."""
    return Filter(
        run=run,
        cost=cost,
        role=role,
        options=(
            Option("closure", "discrete", partial(one_of, choices=("discrete", "gamma"))),
            Option("step_tolerance", running.STEP_TOLERANCE, partial(between, low=1e-10, high=0.1)),
            *options,
        ),
        diagnostics=(
            Diagnostic("repair_fraction", "repairs of the moments per step"),
            Diagnostic(
                "pinned_fraction",
                "share of the time with a hidden count pinned",
                limit=_OFTEN_PINNED,
                doubt=doubt_of(f"{PINNED} (see pinned_fraction)", instead),
            ),
            Diagnostic(
                "closure_error",
                "least relative error that the filters' predictions show",
                limit=LIMIT,
                doubt=doubt_of("the paths contradict its predictions (see closure_error)", instead),
            ),
            Diagnostic(
                "low_counts",
                "species whose counts are too low for a closure's frames or smoother",
                limit=0,
                doubt=doubt_of("frames or a smoother meet low counts (see low_counts)", instead),
                of_frames=True,
            ),
            *diagnostics,
        ),
        measures=True,
        smooth_settings={"step_tolerance": _SMOOTH_STEPS},
        paths_in_step=True,
        lattices=lattices,
        warning=ClosureWarning,
        failures={
            status.CLOSURE_FAILED: f"The moment closure broke down. Use {instead}, or <general>.",
            **(failures or {}),
        },
        refusal=refusal,
    )
