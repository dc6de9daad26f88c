"""SBML's rules for triggering and executing events (SBML Level 3, section 4.12.7).

They are written once, as plain Python over arrays. The schedule and the mean field run them as they
are, and the simulator compiles them. Each brings a `queue` with these fields:

- `truths` and `persistent`, for each event, and `turned`, for the events whose triggers just
  turned;
- `count`, the number of events that wait, and for each of those its number in `which`, its time in
  `due`, and a row of `stored` for the values that it is to assign.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...model.limits import MAX_CASCADE


def next_due(queue: Any) -> float:
    """When the next delay ends."""
    soonest = np.inf
    for place in range(queue.count):
        soonest = min(soonest, queue.due[place])
    return soonest


def _drop(queue: Any, place: int) -> None:
    queue.count -= 1
    for i in range(place, queue.count):
        queue.which[i] = queue.which[i + 1]
        queue.due[i] = queue.due[i + 1]
        for j in range(queue.stored.shape[1]):
            queue.stored[i, j] = queue.stored[i + 1, j]


def event_rules(
    *,
    update_triggers: Callable[[Any, float], int],
    prepare: Callable[[Any, int, float], float],
    priority: Callable[[Any, int, float], float],
    wins_tie: Callable[[Any, int, int, int], bool],
    assign: Callable[[Any, int, float], bool],
    compiled: Callable[[Any], Any] = lambda function: function,
) -> Callable[[Any, float], bool]:
    """The function that executes every event that is due at a time, and those that they trigger.

    It returns False if an event is invalid, or if they trigger each other without end.

    - `update_triggers(queue, time)` sets `truths`, lists the changes in `turned`, and counts them.
    - `prepare(queue, event, time)` stores its values in the next free row, and gives its delay.
    - `priority(queue, event, time)` is minus infinity if the event has none.
    - `wins_tie(queue, place, rival, equals)` chooses among the first so many `equals`.
    - `assign(queue, place, time)` makes a waiting event's assignments, if they are valid.
    """
    drop = compiled(_drop)

    @compiled
    def most_urgent(queue: Any, time: float) -> int:
        chosen = -1
        highest = -np.inf
        equals = 0
        for place in range(queue.count):
            if queue.due[place] <= time:
                rank = priority(queue, queue.which[place], time)
                if chosen < 0 or rank > highest:
                    chosen = place
                    highest = rank
                    equals = 1
                elif rank == highest and rank > -np.inf:
                    equals += 1
                    chosen = place if wins_tie(queue, place, chosen, equals) else chosen
        return chosen

    @compiled
    def execute_events(queue: Any, time: float) -> bool:
        for _ in range(MAX_CASCADE):
            for i in range(update_triggers(queue, time)):
                event = queue.turned[i]
                if queue.truths[event]:
                    delay = prepare(queue, event, time) if queue.count < len(queue.due) else -1.0
                    if not delay >= 0.0:
                        return False
                    queue.which[queue.count] = event
                    queue.due[queue.count] = time + delay
                    queue.count += 1
                elif not queue.persistent[event]:
                    for place in range(queue.count - 1, -1, -1):
                        if queue.which[place] == event:
                            drop(queue, place)
            place = most_urgent(queue, time)
            if place < 0:
                return True
            if not assign(queue, place, time):
                return False
            drop(queue, place)
        return False

    return execute_events
