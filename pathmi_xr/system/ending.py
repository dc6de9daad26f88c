"""What a network is once its schedule is over, for the functions that give a stationary answer."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..errors import ModelError
from ..model.events import coefficients, driven_formula
from ..model.expression import TIME, derivative, substitute
from ..model.intervals import Span, enclose
from .ranges import any_state, live_structure
from .reaction_system import ReactionSystem
from .time.schedule import make_schedule
from .time.switching import EndlessError
from .time.timing import timing_of

#: A schedule that has not ended by this time never does (empirical).
_FOREVER = 1e100
#: Nor does one that has not ended within so many epochs (empirical).
_MOST_EPOCHS = 2000
#: The waits after a schedule's last step at which a ramp may have ended, each a tenth longer.
_WAITS = np.geomspace(1e-12, 1e12, 600)
#: The parameter that stands for the time, which no law then depends on.
END = "@end"
#: Each event allows so many more epochs (empirical).
_PER_EVENT = 4


@dataclass(frozen=True)
class Ending:
    """The time at which a schedule is over, and all values from then on."""

    time: float
    point: dict[str, float]


@lru_cache(maxsize=64)
def without_time(net: ReactionSystem) -> ReactionSystem:
    """The network after its schedule. Its points are those of `ending_of`."""
    if not net.timed:
        return net
    return replace(
        net.rewritten(lambda expr: substitute(expr, {TIME: END})),
        values=((END, 0.0), *net.values),
        events=(),
        drives=(),
        scattered=net.liberties,
    )


def lasting_structure(net: ReactionSystem, point: Mapping[str, float]) -> ReactionSystem:
    """The `live_structure` of a network after its schedule, at the point of its `Ending`."""
    unknown = any_state(net, net.dynamic) if net.timed else {}
    return live_structure(without_time(net), {**point, **unknown})


def ending_of(net: ReactionSystem, point: Mapping[str, float], instead: str) -> Ending:
    """Refuse a schedule that never ends, with the advice to call something `instead`."""
    ending = _ending(net, tuple(point.items()), instead) if net.timed else Ending(0.0, dict(point))
    return replace(ending, point=dict(ending.point))


def _constant_from(net: ReactionSystem, values: dict[str, float], start: float) -> float:
    """A time from which bounds show that no law changes at any counts, or else infinity."""
    slopes = [derivative(net.propensities[k], TIME) for k in timing_of(net).gliding]
    slopes += [derivative(x, TIME) for each in net.measured.values() for x in each.arguments]
    known = {**values, **any_state(net, net.dynamic)}
    times = start + np.append(0.0, _WAITS * max(start, 1.0))
    constant = np.ones(len(times), bool)
    for slope in slopes:
        low, high = enclose(slope, known | {TIME: Span(times, _FOREVER)})
        constant &= (low == 0) & (high == 0)
    return float(times[constant].min(initial=np.inf))


@lru_cache(maxsize=256)
def _ending(net: ReactionSystem, items: tuple[tuple[str, float], ...], instead: str) -> Ending:
    point = dict(items)
    refusal = ModelError(
        "The network's schedule never ends (a law goes on changing with time, or events go on "
        f"recurring), so it has no stationary state. {instead}"
    )
    try:
        most = _MOST_EPOCHS + _PER_EVENT * len(net.events)
        schedule = make_schedule(net, point, _FOREVER, most=most)
    except EndlessError:
        raise refusal from None
    end = float(schedule.starts[-1])
    values = {**point, **{name: float(x[-1]) for name, x in schedule.held.items()}}
    with np.errstate(all="ignore"):
        driven = (driven_formula(name) for name, _ in net.drives)
        if any(np.less(*enclose(x, values | {TIME: Span(end, _FOREVER)})) for x in driven):
            raise refusal
        end = _constant_from(net, values, end)
    if end == np.inf:
        raise refusal
    values |= {name: values[coefficients(name)[0]] for name, _ in net.drives}
    # Well past the last step, no rounding can put a formula on its earlier side.
    return Ending(end, {name: x for name, x in values.items() if name != TIME} | {END: 2 * end + 1})
