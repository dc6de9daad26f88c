"""Look for a reachable whole-number state in which a propensity is impossible.

The search is bounded, so it proves faults and never their absence: what it misses, the simulator
reports through `status`. Laws whose form already shows them safe are not searched.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product

import numpy as np

from ..errors import ModelError, shorten
from ..model.expression import TIME, Expr, degree, evaluate, names, substitute, walk
from ..model.intervals import enclose
from ..model.overflow import overflow_advice, overflowing_part
from ..model.printing import format_formula
from ..model.propensities import plainly_nonnegative, repaired, vanishes_below
from ..model.values import Values, length_of
from .ranges import Ranges, in_any_state
from .reaction_system import ReactionSystem
from .time.timing import timing_of

_REPAIR = "Reading the model with repair_laws=True does so for you."
#: The points of a sweep at which a network is tried (empirical).
_POINTS = 4
#: Up to so many species, every way in which some of them can be absent is tried (empirical).
_FEW_SPECIES = 8
#: The firings from the start that are explored (empirical).
_LEVELS = 30
#: The most states that are kept in doing so (empirical).
_STATES = 1_500
#: The evaluations of a propensity that one point may spend on firing reactions over and over
#: (empirical).
_RUN_BUDGET = 2_000_000
#: The count past which an infinite rate is an explosion (empirical).
_FAR_OUT = 100
#: The most firings in a run (empirical).
_LONGEST_RUN = 100_000


def needs(net: ReactionSystem, reaction: int) -> dict[str, int]:
    """The molecules that a reaction uses up."""
    changes = net.changes[reaction].items()
    return {name: -n for name, n in changes if n < 0 and name not in net.expanded_rules}


def unguarded_needs(net: ReactionSystem, reaction: int) -> dict[str, int]:
    """The needs that the form of the propensity does not already respect."""
    law = net.propensities[reaction]
    return {s: n for s, n in needs(net, reaction).items() if not vanishes_below(law, s, n)}


def stoichiometry(net: ReactionSystem) -> np.ndarray:
    """The changes, as reactions by dynamic species."""
    matrix = [[change.get(name, 0) for name in net.dynamic] for change in net.changes]
    return np.array(matrix, float).reshape(len(net.reactions), len(net.dynamic))


def check_propensities(net: ReactionSystem, values: Values) -> None:
    """Raise if a short search, at a few points of a sweep, reaches an impossible state."""

    def positive(expr: Expr) -> bool:
        with np.errstate(all="ignore"):
            value = evaluate(expr, values, snap=True)
        return bool(np.all((value > 0) & np.isfinite(value)))

    fixed = {name: values[name] for name in values.keys() - {*net.dynamic, TIME}}
    for reaction, law in zip(net.reactions, net.propensities, strict=True):
        power = overflowing_part(law, fixed)
        if power and power[0] == "pow":
            raise ModelError(f"{reaction.where}: {overflow_advice(power)}")
    suspects = [
        k
        for k, law in enumerate(net.propensities)
        if unguarded_needs(net, k) or not plainly_nonnegative(law, set(net.dynamic), positive)
    ]
    if not suspects or any(not event.initially for event in net.events):
        return  # the values of time 0 may never be in force
    count = length_of(values)
    lowest = [np.argmin(value) for value in values.values() if value.min() < 0][:_POINTS]
    for index in np.unique(np.append(np.linspace(0, count - 1, _POINTS), lowest).astype(int)):
        _search(net, {name: float(value[index]) for name, value in values.items()}, suspects)


def describe_fault(
    net: ReactionSystem, point: Mapping[str, float], state: np.ndarray
) -> str | None:
    """Say which propensity is impossible in a state, and how to mend it."""
    rates, faults = _rates_and_faults(net, point, state[None])
    if not faults.any():
        return None
    k = int(np.argmax(faults[0]))
    reaction = net.reactions[k]
    rate = rates[0, k]
    law = substitute(reaction.propensity, net.expanded_rules)
    shown = net.reads[k] | needs(net, k).keys()
    counts = [f"{s} = {n:.0f}" for s, n in zip(net.dynamic, state, strict=True) if s in shown]
    counts += [f"{name} = {point[name]:.6g}" for name in [TIME] if name in names(law) or net.events]
    counts += [
        f"{name} = {point[name]:.6g}" for name in sorted(names(law)) if point.get(name, 0) < 0
    ]
    opening = f"{reaction.where}: the propensity of '{shorten(str(reaction), 120)}'"
    when = f" when {', '.join(counts)}" if counts else ""
    known = {**point, **dict(zip(net.dynamic, state, strict=True))}
    if not np.isfinite(rate) and (power := overflowing_part(net.written_out(law), known)):
        return f"{opening} cannot be computed{when}. {overflow_advice(power)}"
    if not np.isfinite(rate):
        return f"{opening} is {rate}{when}; keep it finite, for instance with max() or min()."
    if rate < 0:
        return (
            f"{opening} is negative ({rate:.4g}){when}. Write a net rate as two reactions, "
            f"or use max(0, {shorten(format_formula(reaction.propensity))}). {_REPAIR}"
        )
    fix = shorten(format_formula(repaired(law, needs(net, k))), 200).replace(" - ", "-")
    return (
        f"{opening} stays positive{when}, though what it uses up has run out. "
        f"Write {fix}, or another law that is zero there. {_REPAIR}"
    )


def propensities(net: ReactionSystem, point: Mapping[str, float], states: np.ndarray) -> np.ndarray:
    """States by reactions, from states by dynamic species."""
    values = {**point, **dict(zip(net.dynamic, states.T, strict=True))}
    rates = np.empty((len(states), len(net.reactions)))
    with np.errstate(all="ignore"):
        for k, law in enumerate(net.propensities):
            rates[:, k] = evaluate(law, values, snap=True)
    return rates


def _rates_and_faults(
    net: ReactionSystem, point: Mapping[str, float], states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The propensities in some states, and which of them are impossible."""
    rates = propensities(net, point, states)
    # Any series of firings may be over before a continuous variable has moved.
    rates[:, sorted(net.drifts)] = 0.0
    lacking = np.zeros(rates.shape, bool)
    for k in range(len(net.reactions)):
        for name, count in needs(net, k).items():
            lacking[:, k] |= states[:, net.dynamic.index(name)] < count
    return rates, ~np.isfinite(rates) | (rates < 0) | (lacking & (rates > 0))


def _search(net: ReactionSystem, point: Mapping[str, float], suspects: list[int]) -> None:
    def refuse(states: np.ndarray, rates: np.ndarray, faults: np.ndarray) -> None:
        # Overflow far out along a run is an explosion, which the simulator reports.
        faults = faults & ~(np.isinf(rates) & (states.max(axis=1, initial=0) > _FAR_OUT)[:, None])
        if faults.any():
            raise ModelError(describe_fault(net, point, states[np.argmax(faults.any(axis=1))]))

    # An event on the state may step in before any other is reached.
    changes = stoichiometry(net)
    levels = 1 if timing_of(net).reactive else _LEVELS
    frontier = np.array([[point[name] for name in net.dynamic]])
    seen = {frontier[0].tobytes()}
    starts: dict[int, np.ndarray] = {}
    for _ in range(levels):
        rates, faults = _rates_and_faults(net, point, frontier)
        refuse(frontier, rates, faults)
        fresh = []
        for row, k in zip(*np.nonzero(rates > 0), strict=True):
            starts.setdefault(int(k), frontier[row])
            state = frontier[row] + changes[k]
            if len(seen) < _STATES and state.tobytes() not in seen:
                seen.add(state.tobytes())
                fresh.append(state)
        if not fresh:
            break
        frontier = np.array(fresh)
    watched = set().union(*(net.reads[k] | needs(net, k).keys() for k in suspects))
    runs = [k for k in starts if watched & net.changes[k].keys() and levels > 1]
    for k in runs:
        length = min(_RUN_BUDGET // (len(runs) * max(changes.shape)), _LONGEST_RUN)
        states = starts[k] + np.arange(length + 1)[:, None] * changes[k]
        rates, faults = _rates_and_faults(net, point, states)
        stuck = np.append(~(rates[:, k] > 0) | faults.any(axis=1), True)
        end = int(np.argmax(stuck)) + 1
        refuse(states[:end], rates[:end], faults[:end])


def _may_be_undefined(net: ReactionSystem, reaction: int, values: Values, ranges: Ranges) -> bool:
    """Whether a law may be 0/0, or the like, where some of the counts that it reads are 0."""
    law = net.propensities[reaction]
    read = sorted(net.reads[reaction].difference(net.carried))
    parts = [part for part in walk(law) if isinstance(part, tuple)]
    poles = [x[2] for x in parts if x[0] == "div"]
    poles += [x[1] for x in parts if x[0] in ("ln", "log10")]
    with np.errstate(all="ignore"):
        poles += [x[1] for x in parts if x[0] == "pow" and np.any(enclose(x[2], ranges).low < 0)]
        spans = (enclose(pole, ranges) for pole in poles if names(pole).intersection(read))
        if all(np.all((low > 0) | (high < 0)) for low, high in spans):
            return False
        changing = {*net.carried, *timing_of(net).held, TIME}
        if len(read) > _FEW_SPECIES or names(law) & changing:
            return True
        # Each count is either 0 or not, and the first case has none at 0.
        cases = np.array(list(product((1.0, 0.0), repeat=len(read)))).T
        counts = {name: (3 + i) * cases[i][:, None] for i, name in enumerate(read)}
        return bool(np.isnan(evaluate(law, values | counts, snap=True)[1:]).any())


def with_limits(net: ReactionSystem, values: Values) -> ReactionSystem:
    """The network, with the laws marked that are undefined at some zero counts only."""
    species = set(net.dynamic)
    singular = []
    ranges = in_any_state(net, values)
    for k, law in enumerate(net.propensities):
        if degree(law, species) == np.inf and _may_be_undefined(net, k, values, ranges):
            singular.append(k)
    return replace(net, singular=(*singular,)) if singular else net
