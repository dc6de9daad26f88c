"""SBML's rules for events, for a course that is not random (SBML Level 3, section 4.12.7)."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import ModelError
from ..model.events import Event, at_rest, coefficients
from ..model.expression import names
from ..model.limits import MAX_CASCADE
from .switching import value_at


@dataclass(eq=False)
class _Waiting:
    event: Event
    due: float
    values: dict[str, Any] | None


class Agenda:
    """The triggers as they last were, and the events that wait. Equals go in the order typed."""

    def __init__(self, events: tuple[Event, ...]) -> None:
        self.events, self.waiting = events, list[_Waiting]()
        self.truths = [event.initially for event in events]
        #: For each name, the events whose triggers read it.
        self.readers = defaultdict[str, list[int]](list)
        for number, event in enumerate(events):
            for name in names(event.trigger):
                self.readers[name.partition("@^")[0]].append(number)
        #: An event whose order was decided here, although the model leaves it to chance.
        self.tied: Event | None = None

    @property
    def due(self) -> float:
        """When the next delay ends."""
        return min((each.due for each in self.waiting), default=np.inf)

    def settle(self, values: dict[str, Any], time: float, stale: Iterable[int]) -> set[int]:
        """Make every assignment that is due, and those that they trigger, in `values`.

        Only the `stale` triggers may have turned since the last call. Returns those, and the
        triggers that read what has been assigned.
        """
        touched = set(stale)
        stale = set(touched)

        def assigned(event: Event) -> dict[str, Any]:
            return {name: value_at(expr, values, time) for name, expr in event.assignments}

        def priority(each: _Waiting) -> float:
            expr = each.event.priority
            return -np.inf if expr is None else float(value_at(expr, values, time))

        for _ in range(MAX_CASCADE):
            for number in sorted(stale):
                event, was = self.events[number], self.truths[number]
                self.truths[number] = now = bool(value_at(event.trigger, values, time) != 0)
                if now and not was:
                    delay = float(value_at(event.delay or 0.0, values, time))
                    if not delay >= 0:
                        raise ModelError(
                            f"{event.where}: the event's delay is {delay:g} at time {time:g}; "
                            "give one of 0 or more."
                        )
                    found = assigned(event) if event.from_trigger else None
                    self.waiting.append(_Waiting(event, time + delay, found))
                elif was and not now and not event.persistent:
                    self.waiting = [x for x in self.waiting if x.event is not event]
            if self.due > time:
                return touched
            chosen = max((x for x in self.waiting if x.due <= time), key=priority)
            self.waiting.remove(chosen)
            first = chosen.event
            for other in self.waiting if first.priority is not None else ():
                equal = other.due <= time and priority(other) == priority(chosen)
                if equal and (first.disturbs(other.event) or other.event.disturbs(first)):
                    self.tied = self.tied or first
            stale = {number for name, _ in first.assignments for number in self.readers[name]}
            touched |= stale
            for name, value in (chosen.values or assigned(chosen.event)).items():
                if not np.isfinite(value).all():
                    raise ModelError(
                        f"{chosen.event.where}: the event sets {name} to {np.ravel(value)[0]} at "
                        f"time {time:g}; keep it finite."
                    )
                values[name] = value
                values |= at_rest(name, value) if coefficients(name)[0] in values else {}
        raise ModelError(
            f"{chosen.event.where}: events trigger each other without end at time {time:g}; "
            "give one of them a delay."
        )
