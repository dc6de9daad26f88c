"""The queue of events for a course that is not random: a schedule, or the mean field."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...errors import ModelError
from ...model.events import Event, at_rest, coefficients
from ...model.expression import names
from ...model.limits import MAX_CASCADE
from .event_rules import event_rules
from .switching import value_at


class EventQueue:
    """The `queue` of `event_rules`. Events of equal priority go in the order typed."""

    def __init__(self, events: tuple[Event, ...]) -> None:
        self.events = events
        self.count = 0
        self.turned = list[int]()
        self.truths = [x.initially for x in events]
        self.persistent = [x.persistent for x in events]
        self.which = [0] * MAX_CASCADE
        self.due = [0.0] * MAX_CASCADE
        self.stored = np.empty((MAX_CASCADE if events else 0, 1), object)
        #: For each name, the events whose triggers read it.
        self.readers = defaultdict[str, list[int]](list)
        for number, event in enumerate(events):
            for name in names(event.trigger):
                self.readers[name.partition("@^")[0]].append(number)
        #: An event whose order was decided here, although the model leaves it to chance.
        self.tied: Event | None = None

    def execute_events(self, values: dict[str, Any], time: float, stale: Iterable[int]) -> set[int]:
        """Make every assignment that is due, and those that they trigger, in `values`.

        Only the `stale` triggers may have turned since the last call. Returns those, and the
        triggers that read what has been assigned.
        """
        self.values = values
        self.stale = set(stale)
        self.touched = set[int]()
        if not _execute_events(self, time):
            raise ModelError(
                f"{self.latest.where}: events trigger each other without end at time {time:g}, or "
                f"over {MAX_CASCADE:,} wait at once; change their delays."
            )
        return self.touched

    def _update_triggers(self, time: float) -> int:
        self.turned = []
        self.touched = self.touched | self.stale
        for number in sorted(self.stale):
            holds = value_at(self.events[number].trigger, self.values, time) != 0
            if self.truths[number] != holds:
                self.truths[number] = not self.truths[number]
                self.turned.append(number)
        return len(self.turned)

    def _assigned(self, event: Event, time: float) -> dict[str, Any]:
        return {name: value_at(expr, self.values, time) for name, expr in event.assignments}

    def _prepare(self, number: int, time: float) -> float:
        self.latest = event = self.events[number]
        self.stored[self.count, 0] = self._assigned(event, time) if event.from_trigger else None
        delay = float(value_at(event.delay or 0.0, self.values, time))
        if not delay >= 0:
            raise ModelError(
                f"{event.where}: the event's delay is {delay:g} at time {time:g}; give one of 0 or "
                "more."
            )
        return delay

    def _priority(self, number: int, time: float) -> float:
        expr = self.events[number].priority
        return -np.inf if expr is None else float(value_at(expr, self.values, time))

    def _wins_tie(self, place: int, rival: int, _: int) -> bool:
        first = self.events[self.which[rival]]
        second = self.events[self.which[place]]
        if first.disturbs(second) or second.disturbs(first):
            self.tied = self.tied or first
        return False

    def _assign(self, place: int, time: float) -> bool:
        event = self.events[self.which[place]]
        for name, value in (self.stored[place, 0] or self._assigned(event, time)).items():
            if not np.isfinite(value).all():
                raise ModelError(
                    f"{event.where}: the event sets {name} to {np.ravel(value)[0]} at time "
                    f"{time:g}; keep it finite."
                )
            self.values[name] = value
            self.values |= at_rest(name, value) if coefficients(name)[0] in self.values else {}
        self.stale = {number for name, _ in event.assignments for number in self.readers[name]}
        return True


_execute_events = event_rules(
    update_triggers=EventQueue._update_triggers,
    prepare=EventQueue._prepare,
    priority=EventQueue._priority,
    wins_tie=EventQueue._wins_tie,
    assign=EventQueue._assign,
)
