"""The filters by name. This is the only place that lists them."""

import re
from collections.abc import Callable, Mapping
from importlib import import_module

import numpy as np
from numpy.typing import ArrayLike

from ..checks import first_of, one_of, whole_number
from ..errors import suggestion
from ..estimators.estimator import Estimator
from ..estimators.registry import LIKELIHOOD
from ..observation.observers import Problem
from ..theory.forecast import Forecast
from .protocol import Filter, Load, Option, Role, Setting, Settings, number

#: The cost of simulating an event (empirical).
_EVENT_COST = 2
#: What each reaction adds to that (empirical).
_REACTION_COST = 0.4
#: The cost of an output (empirical).
_OUTPUT_COST = 30.0


def from_folder(name: str) -> Filter:
    """The filter that a module or folder beside this file exports."""
    return import_module(f".{name}", __package__).FILTER


FILTERS = {
    "moments": from_folder("moment_closure.two_moments"),
    "hybrid": from_folder("moment_closure.conditional_moments"),
    "exact": from_folder("fsp"),
    "particles": from_folder("particle"),
}


#: The closures, the cheapest first.
CLOSURES: tuple[Role, ...] = ("fast", "closer")
#: What a path costs however short it is (empirical).
PATH_COST = 300.0


def with_role(role: Role) -> str:
    """The name of the first filter that plays a role."""
    return next(name for name, each in FILTERS.items() if each.role == role)


def advise(message: str) -> str:
    """A message with each role, such as `<fast>`, written out as an argument."""
    roles: dict[str, Role] = {f"<{each.role}>": each.role for each in FILTERS.values()}
    return re.sub(
        "<(fast|closer|reference|general)>", lambda x: f'method="{with_role(roles[x[0]])}"', message
    )


def methods_that(can: Callable[[Filter], bool]) -> str:
    """The filters that can do something, as arguments to suggest."""
    return " or ".join(f'method="{name}"' for name, each in FILTERS.items() if can(each))


def checked_method(method: object) -> str | None:
    """A filter's name, or None to have one chosen."""
    return None if method is None else one_of("method", method, list(FILTERS))


def options() -> dict[str, Option]:
    """The options of all filters. Any may be passed with any method, so that calls compare."""
    return {option.name: option for each in FILTERS.values() for option in each.options}


def checked_settings(
    max_events: object, given: Mapping[str, object], aliases: Mapping[str, str] | None = None
) -> dict[str, Setting]:
    """The limit on events and every option, at its default unless it is given.

    An option that lists species may name them by their `aliases`.
    """
    known = options()
    name = first_of(given.keys() - known.keys())
    if name is not None:
        raise TypeError(f"Unexpected keyword argument {name!r}. {suggestion(name, known)}")
    settings = {name: x.check(name, given.get(name, x.default)) for name, x in known.items()}
    for name, value in settings.items():
        if aliases and isinstance(value, tuple):
            settings[name] = tuple(sorted({aliases.get(x, x) for x in value}))
    return {"max_events": whole_number("max_events", max_events, 1), **settings}


def default_settings() -> dict[str, Setting]:
    """Every option at its default, with no limit on events."""
    return checked_settings(2**52, {})


def expected_cost(
    problem: Problem,
    method: str | None,
    expected: Forecast,
    outputs: ArrayLike,
    settings: Settings,
    estimator: Estimator = LIKELIHOOD,
) -> np.ndarray:
    """Roughly the nanoseconds that one path takes, at each point of a forecast."""
    outputs = np.asarray(outputs)
    total = expected.firings.sum(axis=1)
    firings = (
        expected.firings * np.minimum(1, number(settings, "max_events") / (total + 1))[:, None]
    )
    stops = firings[:, sorted(problem.relevant())].sum(axis=1) + outputs
    per_event = _EVENT_COST + _REACTION_COST * len(problem.net.reactions)
    cost = firings.sum(axis=1) * per_event + _OUTPUT_COST * outputs + PATH_COST
    for observer in problem.observers:
        unseen = firings[:, list(observer.unseen)].sum(axis=1)
        frames = outputs if observer.measurements else 0.0
        load = Load(problem.net, observer, stops, frames, unseen, expected, estimator, settings)
        cost += FILTERS[method].cost(load) if method else 0
    return cost
