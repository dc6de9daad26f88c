"""Letting plain sequential code spread its dear steps over a fixed graph of tasks.

The code asks a `Journal` for the results of some calls. The journal looks them up, or makes them on
the spot if they are cheap. Otherwise it raises `Pending`. Other tasks then make those calls side by
side, and the code is run again from its beginning, this time finding them in the journal. Since
the code is deterministic, its result does not depend on where any call was made.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

_Result = TypeVar("_Result")
#: The tasks that share the pending calls (empirical).
SHARES = 16


@dataclass(frozen=True)
class Call:
    """`function(request, *arguments)` for one cell's request. Its `key` stands for all that."""

    cell: Any
    key: Hashable
    function: Callable[..., Any]
    arguments: tuple[object, ...]
    work: float


class Pending(Exception):
    """The calls that have to be made before the code can go on."""

    def __init__(self, calls: list[Call]) -> None:
        self.calls = calls


@dataclass
class Journal:
    """The results so far. `make` makes a call, and `allowance` is the work left for doing that."""

    make: Callable[[Call], Any]
    allowance: float
    results: dict[Hashable, Any] = field(default_factory=dict)

    def __call__(self, calls: Sequence[Call]) -> list[Any]:
        missing = [call for call in calls if (call.cell, call.key) not in self.results]
        if (work := sum(call.work for call in missing)) > self.allowance:
            raise Pending(missing)
        self.allowance -= work
        self.results |= {(call.cell, call.key): self.make(call) for call in missing}
        return [self.results[call.cell, call.key] for call in calls]

    def once(self, key: Hashable, function: Callable[[], _Result]) -> _Result:
        """The result of a step that is not to be repeated when the code is run again."""
        if key not in self.results:
            self.results[key] = function()
        return self.results[key]


def together(branches: Iterable[Callable[[], _Result]]) -> list[_Result]:
    """The results of independent branches of the code, whose pending calls are made together."""
    results, calls = [], []
    for branch in branches:
        try:
            results.append(branch())
        except Pending as pending:
            calls += pending.calls
    if calls:
        raise Pending(calls)
    return results
