"""The numbers that stay fixed while a kernel runs, which tapes read from one array."""

from collections.abc import Mapping

import numpy as np

from ..compiler import lanes
from ..compiler.tape import STOP, Tape, Traced, Value
from ..equations.conservation import initial
from ..model.expression import Expr, evaluate, names
from ..model.network import Network

#: After STOP come the limit on events, the observed path's counts, and then the formulas.
MAX_EVENTS, CURRENT_COUNTS = STOP + 1, STOP + 2


class Constants:
    """The parts of formulas that stay fixed along a path. NumPy evaluates them, once per point.

    So parameters are run-time values, and a sweep compiles once.
    """

    def __init__(self, net: Network) -> None:
        self.net = net
        self.varying = set(net.dynamic)
        self.slots: dict[Expr, int] = {}

    def slot(self, expr: Expr) -> int:
        """Where a fixed formula's value is kept."""
        return self.slots.setdefault(expr, CURRENT_COUNTS + len(self.varying) + len(self.slots))

    def setting(self, tape: Tape, name: str) -> Value:
        """A number that is not the network's, such as a tolerance."""
        return tape.constant(self.slot(f"@{name}"))

    def trace(
        self, tape: Tape, expr: Expr, counts: Mapping[str, Traced], snap: bool = True
    ) -> Traced:
        """The traced value of a formula at these counts."""
        scalars: dict[str, Traced] = {}

        def hoist(part: Expr) -> Expr:
            if isinstance(part, float) or (isinstance(part, str) and part in self.varying):
                return part
            if isinstance(part, tuple) and (part[0] == "neg" or names(part) & self.varying):
                return (part[0], *map(hoist, part[1:]))
            slot = self.slot(part)
            scalars[f"#{slot}"] = tape.constant(slot)
            return f"#{slot}"

        hoisted = hoist(expr)
        used = {name: counts[name] for name in names(hoisted) & self.varying}
        return evaluate(hoisted, scalars | used, lanes, snap=snap)

    def current_counts(self, tape: Tape) -> dict[str, Traced]:
        """The path's counts, for a filter that follows one path at a time."""
        return {s: tape.constant(CURRENT_COUNTS + i) for i, s in enumerate(self.net.dynamic)}

    def evaluate(
        self, point: Mapping[str, float], max_events: int, settings: Mapping[str, object]
    ) -> np.ndarray:
        """The array of constants at one point."""
        known = {**point, **{initial(name): point[name] for name in self.net.dynamic}}
        with np.errstate(all="ignore"):
            named = known | {f"@{name}": value for name, value in settings.items()}
            values = [evaluate(expr, named, snap=True) for expr in self.slots]
        return np.array([0, max_events, *[0] * len(self.varying), *values], float)
