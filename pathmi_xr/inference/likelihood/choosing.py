"""The filter of a likelihood: the one that a fit begins with, and one that stands by itself."""

from dataclasses import replace
from functools import partial

from ...filters import registry
from ...filters.choice import exact_is_worth, right_by_itself
from ...filters.protocol import Role, Settings
from ...simulation.request import current_stop
from ..choice import select_at, trial_cells
from .frozen import Patience
from .function import REFINEMENTS, Likelihood

#: The exact filter is taken if one likelihood should take less work than this (empirical).
_AFFORDABLE = 3e8
#: The filters that it otherwise has to be worth its work beside.
_RIVALS: tuple[Role, ...] = ("closer", "general")
#: A filter that is only being tried, or that checks another, gives up at this work (empirical).
IN_TRIAL = Patience(overrun=100.0, least=2e9, most=1e10)
#: The most work of showing that a filter is right for `likelihood_function` (empirical).
_TRIAL_WORK = 1e11


def with_filter(function: Likelihood, method: str, options: Settings | None = None) -> Likelihood:
    """Kalman's filter gets the finest lattice, which leaves a signal the most room."""
    job = replace(
        function.job, method=method, settings={**function.job.settings, **(options or {})}
    )
    job = replace(job, refinement=REFINEMENTS[-1] if is_kalman(replace(function, job=job)) else 1.0)
    return replace(function, job=job)


def is_kalman(function: Likelihood) -> bool:
    """Whether its filter is a closure that makes no approximation here."""
    problem = replace(function.job, species=()).problem()
    return registry.FILTERS[function.method].exact_with(problem) is not None


def work_of(function: Likelihood, role: Role) -> float:
    """That of one call with some filter. It is infinite if that cannot be afforded at all."""
    function = with_filter(replace(function, patience=IN_TRIAL), registry.with_role(role))
    return function.work(function.first_resolution)


def is_worth_running(function: Likelihood, exact_work: float) -> bool:
    """Whether the exact filter is to be searched, if one likelihood takes so much work."""
    return exact_is_worth(exact_work, partial(work_of, function), _RIVALS, _AFFORDABLE)


def _right_by_itself(function: Likelihood) -> Likelihood | None:
    """With a filter that was named, or that needs no other to check it and is affordable."""
    if function.job.method:
        return with_filter(function, function.method)
    problem = replace(function.job, species=()).problem()
    chosen = right_by_itself(problem, partial(work_of, function), _RIVALS, _AFFORDABLE)
    return with_filter(function, chosen.method) if chosen else None


def with_first_filter(function: Likelihood) -> Likelihood:
    """A fit goes on to check it."""
    return _right_by_itself(function) or with_approximate_filter(function)


def with_approximate_filter(function: Likelihood) -> Likelihood:
    """The finer closure, if it can take the model."""
    closure = with_filter(function, registry.with_role("closer"))
    return with_filter(function, registry.with_role("general")) if closure.is_refused else closure


def with_checked_filter(function: Likelihood) -> Likelihood:
    """Unless one is right by itself, it is the one that `filter_record` takes at the reference."""
    if sound := _right_by_itself(function):
        return sound
    job = replace(function.job, species=(), max_work=_TRIAL_WORK)
    cells = trial_cells(function.cells)
    chosen = select_at(job, function.reference, cells, current_stop()).chosen
    if not chosen:
        raise ValueError(
            registry.advise(
                "No filter could be shown to be right for this record at the network's own values. "
                "Give it values that are nearer to the data's, as fit_record finds them, or take a "
                "filter as it is, with <closer> or <general>."
            )
        )
    return with_filter(function, chosen.method, chosen.options)
