"""The numbers that stay fixed while a kernel runs, which tapes read from one array."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from .._jit import lanes
from .._jit.tape import STOP, Tape, Traced, Value
from ..model.expression import TIME, Expr, evaluate, names
from ..model.intervals import Span, enclose
from ..system.conservation import initial
from ..system.reaction_system import ReactionSystem
from ..system.time.timing import timing_of

#: After STOP come the limit on events; two times, and the first one's share, at which a filter that
#: follows one path takes the laws; that path's counts and levels; and then the formulas.
MAX_EVENTS, EARLY, LATE, BLEND, CURRENT_COUNTS = range(STOP + 1, STOP + 6)
#: What a formula may read on a tape, by name or by the part of the formula that it stands for.
Known: TypeAlias = Mapping[Any, Any]


class Constants:
    """The parts of formulas that stay fixed along a path. NumPy evaluates them, once per point.

    So parameters are run-time values, and a sweep compiles once.
    """

    def __init__(self, net: ReactionSystem) -> None:
        self.net = net
        self.varying = {*net.dynamic, *timing_of(net).held, TIME}
        self.current = (*net.dynamic, *timing_of(net).levels)
        self.slots: dict[Expr, int] = {}

    def slot(self, expr: Expr) -> int:
        """Where a fixed formula's value is kept."""
        return self.slots.setdefault(expr, CURRENT_COUNTS + len(self.current) + len(self.slots))

    def setting(self, tape: Tape, name: str) -> Value:
        """A number that is not the network's, such as a tolerance."""
        return tape.constant(self.slot(f"@{name}"))

    def _hoisted(self, tape: Tape, expr: Expr, known: Known) -> tuple[Expr, dict[str, Any]]:
        """A formula with a name for each part that is fixed or `known`, and their values."""
        values: dict[str, Any] = {}

        def named(label: str, value: Any) -> str:
            values[label] = value
            return label

        def hoist(part: Expr) -> Expr:
            if isinstance(part, float):
                return part
            if isinstance(part, str) and part in self.varying:
                return named(part, known[part])
            if self.net.timed and isinstance(part, tuple) and part in known:
                return named(f"%{len(values)}", known[part])
            if isinstance(part, tuple) and (part[0] == "neg" or names(part) & self.varying):
                return (part[0], *map(hoist, part[1:]))
            slot = self.slot(part)
            return named(f"#{slot}", tape.constant(slot))

        return hoist(expr), values

    def trace(self, tape: Tape, expr: Expr, known: Known, snap: bool = True) -> Traced:
        """The traced value of a formula at these counts, levels and time."""
        return evaluate(*self._hoisted(tape, expr, known), lanes, snap=snap)

    def enclose(self, tape: Tape, expr: Expr, known: Known) -> Span:
        """The traced bounds of a formula, where some of what is `known` are spans."""
        return enclose(*self._hoisted(tape, expr, known), lanes)

    def current_counts(self, tape: Tape) -> dict[Any, Traced]:
        """The path's counts and levels, for a filter that follows one path at a time."""
        return {x: tape.constant(slot) for slot, x in enumerate(self.current, CURRENT_COUNTS)}

    def evaluate(
        self, point: Mapping[str, float], max_events: int, settings: Mapping[str, object]
    ) -> np.ndarray:
        """The array of constants at one point."""
        known = {**point, **{initial(name): point[name] for name in self.net.dynamic}}
        with np.errstate(all="ignore"):
            named = known | {f"@{name}": value for name, value in settings.items()}
            values = [evaluate(expr, named, snap=True) for expr in self.slots]
        return np.array([0, max_events, 0, 0, 0, *[0] * len(self.current), *values], float)
