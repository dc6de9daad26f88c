"""What changes a network other than its reactions: events, and parameters driven by a rate."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from .expression import TIME, Expr, names
from .printing import format_formula

#: Antimony's names for the switches of an event, all of which are true unless they are given.
SWITCHES = {"t0": "initially", "persistent": "persistent", "fromTrigger": "from_trigger"}
#: A driven parameter is a polynomial of this degree on each stretch of time (empirical).
DEGREE = 7
SINCE = "@since"
SPAN = "@span"


@dataclass(frozen=True)
class Event:
    """Assignments made each time that a trigger turns true (SBML Level 3, section 4.12).

    The trigger is taken to be `initially` true or false just before time 0. An event that is not
    `persistent` is called off if its trigger turns false while it waits. The values are those of
    the moment of the trigger, or without `from_trigger` those of the moment that they are assigned.
    """

    trigger: Expr
    assignments: tuple[tuple[str, Expr], ...]
    delay: Expr | None = None
    priority: Expr | None = None
    initially: bool = True
    persistent: bool = True
    from_trigger: bool = True
    name: str = ""
    where: str = field(default="", compare=False)

    def conditions(self) -> list[Expr]:
        """The formulas that decide when it happens."""
        return [x for x in (self.trigger, self.delay, self.priority) if x is not None]

    def formulas(self) -> list[Expr]:
        return [*self.conditions(), *(expr for _, expr in self.assignments)]

    def disturbs(self, other: "Event") -> bool:
        """Whether it can matter to another event that this one is executed just before it."""
        watched = [other.priority or 0.0, 0.0 if other.persistent else other.trigger]
        watched += [
            name if other.from_trigger else ("add", name, x) for name, x in other.assignments
        ]
        return any(name in names(x) for name, _ in self.assignments for x in watched)

    def rewritten(self, change: Callable[[Expr], Expr]) -> "Event":
        """The event with every formula changed."""
        return replace(
            self,
            trigger=change(self.trigger),
            assignments=tuple((name, change(expr)) for name, expr in self.assignments),
            delay=None if self.delay is None else change(self.delay),
            priority=None if self.priority is None else change(self.priority),
        )

    def options(self) -> list[tuple[str, Expr]]:
        """What differs from the defaults, as it is written."""
        options = [] if self.priority is None else [("priority", self.priority)]
        return options + [(word, "false") for word, x in SWITCHES.items() if not getattr(self, x)]

    def __str__(self) -> str:
        label = f"{self.name}: " if self.name else ""
        delay = "" if self.delay is None else f"({format_formula(self.delay)}) after "
        options = "".join(f", {word} = {format_formula(x)}" for word, x in self.options())
        changes = ", ".join(f"{name} = {format_formula(x)}" for name, x in self.assignments)
        return f"{label}at {delay}({format_formula(self.trigger)}){options}: {changes}"


def assigned_by(events: Iterable[Event]) -> frozenset[str]:
    """The names that some events set."""
    return frozenset(name for event in events for name, _ in event.assignments)


def coefficients(name: str) -> list[str]:
    """The names of a driven parameter's coefficients, the constant first."""
    return [f"{name}@^{power}" for power in range(DEGREE + 1)]


def driven_formula(name: str) -> Expr:
    """A driven parameter within one stretch of time."""
    share: Expr = ("div", ("add", TIME, ("neg", SINCE)), SPAN)
    *lower, highest = coefficients(name)
    formula: Expr = highest
    for coefficient in reversed(lower):
        formula = ("add", coefficient, ("mul", share, formula))
    return formula


def at_rest(name: str, value: Any) -> dict[str, Any]:
    """The values that make a `driven_formula` constant."""
    first, *rest = coefficients(name)
    return {SINCE: 0.0, SPAN: 1.0, first: value} | dict.fromkeys(rest, 0.0)
