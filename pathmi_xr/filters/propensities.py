"""The traced propensities of an observer's reactions, over many hidden states."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._jit import lanes
from .._jit.tape import Tape, Traced
from ..estimators.observer_tables import NONE, ObserverTables, rated_reactions
from ..model.expression import TIME, Expr, degree, names
from ..model.propensities import vanishes_below
from ..observation.observers import Observer
from ..simulation.constants import BLEND, EARLY, LATE, Constants
from ..system.conservation import upper_bounds
from ..system.time.triggers import glides


def finite_part(rate: Traced) -> Traced:
    """A propensity, or 0 if it is negative, infinite or undefined."""
    return lanes.where(rate < np.inf, lanes.maximum(rate, 0.0), 0.0)


def usable_rate(rate: Traced, law: Expr, hidden: Collection[str]) -> Traced:
    """The `finite_part` of a law's rate. A polynomial in the hidden counts is always finite."""
    return finite_part(rate) if degree(law, set(hidden)) == np.inf else lanes.maximum(rate, 0.0)


def _frozen(
    tape: Tape, constants: Constants, law: Expr, known: dict[Any, Traced], snap: bool
) -> Traced:
    """A law, which if it changes with time is the blend that `magnus` has set."""
    if TIME not in names(law):
        return constants.trace(tape, law, known, snap)
    early, late = (
        constants.trace(tape, law, known | {TIME: tape.constant(slot)}) for slot in (EARLY, LATE)
    )
    return late + tape.constant(BLEND) * (early - late) if glides(law) else early


def trace_rates(
    tape: Tape,
    constants: Constants,
    observer: Observer,
    tables: ObserverTables,
    hidden: Sequence[Traced],
    observed: Mapping[str, Traced] | None = None,
    snap: bool = True,
) -> list[Traced]:
    """The rates of an observer's reactions in some hidden states.

    The `observed` counts are the path's present ones, unless they are given. Without `snap`, a
    difference that should be zero may keep a rounding error.

    A rate is zero where it would lead out of the possible states, or where its law is undefined.
    That of a channel which is not `rated` is zero too.
    """
    bounds = upper_bounds(constants.net)
    counts = constants.current_counts(tape) | dict(zip(observer.hidden, hidden, strict=True))
    counts |= observed or {}
    rates = []
    for k, shift in zip(rated_reactions(observer, tables), tables.shifts.tolist(), strict=True):
        law = 0.0 if k == NONE else dict(observer.laws)[k]
        rate = usable_rate(_frozen(tape, constants, law, counts, snap), law, observer.hidden)
        for name, n in zip(observer.hidden, shift, strict=True):
            if n < 0 and not vanishes_below(law, name, -n):
                rate = lanes.where(counts[name] >= float(-n), rate, 0.0)
            elif n > 0 and name in bounds:
                bound = constants.trace(tape, bounds[name], {})
                rate = lanes.where(counts[name] + float(n) <= bound, rate, 0.0)
        rates.append(rate)
    return rates
