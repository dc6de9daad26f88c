"""An observer as tables, for the filters that keep whole distributions of the hidden counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..compiler import lanes
from ..compiler.structs import Flags, IntegerMatrix, Integers, Reals, Struct
from ..compiler.tape import Tape, Traced
from ..equations.conservation import upper_bounds
from ..equations.observers import Observer, Problem
from ..model.expression import TIME, Expr, degree, names
from ..model.laws import vanishes_below
from ..model.timing import timing_of
from ..model.triggers import glides
from ..paths.clock import PSEUDO_EVENTS
from ..paths.constants import BLEND, EARLY, LATE, Constants

NONE = -1


class Plan(Struct):
    """Its reactions are the `unseen` ones, then those of each channel from `first` to `last`."""

    unseen: int
    #: Its reactions by its hidden species.
    shifts: IntegerMatrix
    #: The position of each hidden species among the counts.
    hidden: Integers
    #: The position of each among the species that events set, or NONE.
    reset_of: Integers
    first: Integers
    last: Integers
    #: Per channel: whether a firing says anything, and whether its rate is needed at all.
    informative: Flags
    rated: Flags
    #: Per event of a path: its channel or NONE, and whether it changes any rate here.
    channel_of: Integers
    changes_rates: Flags
    #: Whether any of its laws reads the time, and whether a channel's does.
    timed: bool
    channels_timed: bool
    #: Per term: 1 if this is its finer observer, -1 if its coarser, and else 0.
    sign: Reals
    #: Per term: whether it takes exactly the rated channels. Their integral is then minus the
    #: logarithm of the surviving mass. If some term does not, the plan is `partial`.
    whole: Flags
    partial: bool
    #: Terms by channels: the term's channel that this one is part of, or NONE.
    part_of: IntegerMatrix
    #: Per channel: whether it is only a part of some term's channel.
    split: Flags


def make_plan(problem: Problem, number: int) -> Plan:
    """Tabulate one of a problem's observers."""
    net, observer = problem.net, problem.observers[number]
    order = [*observer.unseen, *(k for channel in observer.channels for k in channel)]
    shifts = np.array([observer.shift(net, k) for k in order], np.int64)
    shifts = shifts.reshape(len(order), len(observer.hidden))
    first = np.array([order.index(channel[0]) for channel in observer.channels], np.int64)
    last = first + np.array(list(map(len, observer.channels)), np.int64)
    changes = [*net.changes, *({} for _ in PSEUDO_EVENTS)]
    channel_of, informative = np.full(len(changes), NONE), np.zeros(len(first), bool)
    sign = np.array([term.sign(number) for term in problem.terms], float)
    part_of = np.full((len(sign), len(first)), NONE)
    for c, channel in enumerate(observer.channels):
        mixed = (shifts[first[c] : last[c]] != shifts[first[c]]).any()
        informative[c] = mixed or bool(observer.reads(channel) & set(observer.hidden))
        channel_of[list(channel)] = c
        for t in np.flatnonzero(sign):
            wholes = enumerate(problem.terms[t].channels)
            part_of[t, c] = next((i for i, whole in wholes if channel[0] in whole), NONE)
    scored, watched = part_of != NONE, observer.reads(order) & set(observer.observed)
    rated = informative | scored.any(axis=0)
    whole = (sign != 0) & (scored == rated).all(axis=1)
    resets = timing_of(net).resets
    return Plan(
        unseen=len(observer.unseen),
        shifts=shifts,
        hidden=np.array([net.dynamic.index(name) for name in observer.hidden], np.int64),
        first=first,
        last=last,
        informative=informative,
        rated=rated,
        channel_of=channel_of,
        changes_rates=np.array([bool(watched & change.keys()) for change in changes]),
        reset_of=np.array(
            [resets.index(x) if x in resets else NONE for x in observer.hidden], np.int64
        ),
        timed=TIME in observer.reads(order),
        channels_timed=TIME in observer.reads(order[len(observer.unseen) :]),
        sign=sign,
        whole=whole,
        partial=bool(((sign != 0) & ~whole).any()),
        part_of=part_of,
        split=(scored & ((part_of[:, :, None] == part_of[:, None]).sum(axis=2) > 1)).any(axis=0),
    )


def _frozen(tape: Tape, constants: Constants, law: Expr, known: dict[Any, Traced]) -> Traced:
    """A law, which if it changes with time is the blend that `freezing` has set."""
    if TIME not in names(law):
        return constants.trace(tape, law, known)
    early, late = (
        constants.trace(tape, law, known | {TIME: tape.constant(slot)}) for slot in (EARLY, LATE)
    )
    return late + tape.constant(BLEND) * (early - late) if glides(law) else early


def trace_rates(
    tape: Tape, constants: Constants, observer: Observer, plan: Plan, hidden: Sequence[Traced]
) -> list[Traced]:
    """The rates of a plan's reactions in some hidden states.

    A rate is zero where it would lead out of the possible states, or where its law is undefined.
    That of a channel which is not `rated` is zero too.
    """
    bounds = upper_bounds(constants.net)
    counts = constants.current_counts(tape) | dict(zip(observer.hidden, hidden, strict=True))
    needed = list(observer.unseen)
    for channel, rated in zip(observer.channels, plan.rated, strict=True):
        needed += [k if rated else NONE for k in channel]
    rates = []
    for k, shift in zip(needed, plan.shifts.tolist(), strict=True):
        law = 0.0 if k == NONE else dict(observer.laws)[k]
        rate = lanes.maximum(_frozen(tape, constants, law, counts), 0.0)
        if degree(law, set(observer.hidden)) == np.inf:
            rate = lanes.where(rate < np.inf, rate, 0.0)
        for name, n in zip(observer.hidden, shift, strict=True):
            if n < 0 and not vanishes_below(law, name, -n):
                rate = lanes.where(counts[name] >= float(-n), rate, 0.0)
            elif n > 0 and name in bounds:
                bound = constants.trace(tape, bounds[name], {})
                rate = lanes.where(counts[name] + float(n) <= bound, rate, 0.0)
        rates.append(rate)
    return rates
