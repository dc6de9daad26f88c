"""An observer as tables, for the filters that keep whole distributions of the hidden counts."""

import numpy as np

from .._jit import lanes
from .._jit.structs import Flags, IntegerMatrix, Integers, Reals, Struct
from .._jit.tape import Traced
from ..model.expression import TIME
from ..observation.observers import Observer, Problem
from ..simulation.clock import PSEUDO_EVENTS
from ..system.time.timing import timing_of

NONE = -1


class ObserverTables(Struct):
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
    #: Per term: 1 if this is its full observer, -1 if its reduced, and else 0.
    sign: Reals
    #: Per term: whether it takes exactly the rated channels. Their integral is then minus the
    #: logarithm of the surviving mass. If some term does not, the tables are `partial`.
    whole: Flags
    partial: bool
    #: Terms by channels: the term's channel that this one is part of, or NONE.
    part_of: IntegerMatrix
    #: Per channel: whether it is only a part of some term's channel.
    split: Flags


def tabulate_observer(problem: Problem, number: int) -> ObserverTables:
    """Tabulate one of a problem's observers."""
    net = problem.net
    observer = problem.observers[number]
    order = observer.reactions
    shifts = np.array([observer.shift(net, k) for k in order], np.int64)
    shifts = shifts.reshape(len(order), len(observer.hidden))
    first = np.array([order.index(channel[0]) for channel in observer.channels], np.int64)
    last = first + np.array(list(map(len, observer.channels)), np.int64)
    changes = [*net.changes, *({} for _ in PSEUDO_EVENTS)]
    channel_of = np.full(len(changes), NONE)
    informative = np.zeros(len(first), bool)
    sign = np.array([term.sign(number) for term in problem.terms], float)
    part_of = np.full((len(sign), len(first)), NONE)
    for c, channel in enumerate(observer.channels):
        mixed = (shifts[first[c] : last[c]] != shifts[first[c]]).any()
        informative[c] = mixed or bool(observer.reads(channel) & set(observer.hidden))
        channel_of[list(channel)] = c
        for t in np.flatnonzero(sign):
            wholes = enumerate(problem.terms[t].channels)
            part_of[t, c] = next((i for i, whole in wholes if channel[0] in whole), NONE)
    scored = part_of != NONE
    watched = observer.driving()
    rated = informative | scored.any(axis=0)
    whole = (sign != 0) & (scored == rated).all(axis=1)
    resets = timing_of(net).resets
    return ObserverTables(
        unseen=len(observer.unseen),
        shifts=shifts,
        hidden=net.positions(observer.hidden),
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
        channels_timed=TIME in observer.reads(observer.seen),
        sign=sign,
        whole=whole,
        partial=bool(((sign != 0) & ~whole).any()),
        part_of=part_of,
        split=(scored & ((part_of[:, :, None] == part_of[:, None]).sum(axis=2) > 1)).any(axis=0),
    )


def rated_reactions(observer: Observer, tables: ObserverTables) -> list[int]:
    """An observer's reactions, with NONE for each whose rate is not needed."""
    channels = zip(observer.channels, tables.rated, strict=True)
    reactions = list(observer.unseen)
    for channel, is_rated in channels:
        reactions += channel if is_rated else [NONE] * len(channel)
    return reactions


def channel_rates(tables: ObserverTables, rates: list[Traced]) -> list[Traced]:
    """The rate of each channel, from those of all reactions."""
    return [lanes.total(rates[a:b]) for a, b in zip(tables.first, tables.last, strict=True)]
