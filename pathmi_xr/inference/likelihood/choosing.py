"""The filter of a likelihood: the one that a fit begins with, and one that stands by itself."""

from dataclasses import replace

from ...filters import registry
from ...filters.protocol import Role, Settings
from ...simulation.request import current_stop
from ..choice import select_at, trial_cells
from ..records.filtering import run_recorded
from .frozen import Patience
from .function import REFINEMENTS, Likelihood

#: The exact filter is taken if one likelihood should take less work than this (empirical).
_AFFORDABLE = 3e8
#: So it is if that is less than so many times another filter's (empirical).
_DEARER = 3.0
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
    if exact_work < _AFFORDABLE:
        return True
    others: tuple[Role, ...] = "closer", "general"
    return all(exact_work < _DEARER * work_of(function, x) for x in others)


def _right_by_itself(function: Likelihood) -> Likelihood | None:
    """With a filter that was named, or that needs no other to check it and is affordable."""
    if function.job.method:
        return with_filter(function, function.method)
    fast = with_filter(function, registry.with_role("fast"))
    if is_kalman(fast) and replace(fast.job, species=()).problem().observers[0].hidden:
        return fast
    if is_worth_running(function, work_of(function, "reference")):
        return with_filter(function, registry.with_role("reference"))
    return None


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
    chosen = select_at(run_recorded, job, function.reference, cells, current_stop()).chosen
    if not chosen:
        raise ValueError(
            registry.advise(
                "No filter could be shown to be right for this record at the network's own values. "
                "Give it values that are nearer to the data's, as fit_record finds them, or take a "
                "filter as it is, with <closer> or <general>."
            )
        )
    return with_filter(function, chosen.method, chosen.options)
