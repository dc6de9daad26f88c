"""Letting plain sequential code spread its expensive steps over a fixed graph of tasks.

The code asks a `Journal` for the results of some calls. The journal looks them up, or makes them on
the spot if they are cheap. Otherwise it raises `Pending`. Other tasks then make those calls side by
side, and the code is run again from its beginning, this time finding them in the journal. Since
the code is deterministic, its result does not depend on where any call was made.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from ..simulation.request import Stop

_Result = TypeVar("_Result")
#: Each variable's dimensions after those of the sweep, and its type.
Kinds: TypeAlias = Mapping[str, tuple[tuple[str, ...], str]]
#: It takes a text for the user, and whether that is news and not just a stage.
Reporter: TypeAlias = Callable[[str, bool], None]
#: The tasks that share the pending calls (empirical).
SHARES = 16


@dataclass(frozen=True)
class Call:
    """`function(request, *arguments)` for a `scope`'s request. Its `key` stands for the rest."""

    scope: Any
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
        missing = [call for call in calls if (call.scope, call.key) not in self.results]
        work = sum(call.work for call in missing)
        if work > self.allowance:
            raise Pending(missing)
        self.allowance -= work
        self.results |= {(call.scope, call.key): self.make(call) for call in missing}
        return [self.results[call.scope, call.key] for call in calls]

    def once(self, key: Hashable, function: Callable[[], _Result]) -> _Result:
        """The result of a step that is not to be repeated when the code is run again."""
        if key not in self.results:
            self.results[key] = function()
        return self.results[key]


def together(branches: Iterable[Callable[[], _Result]]) -> list[_Result]:
    """The results of independent branches of the code, whose pending calls are made together."""
    results = []
    calls = []
    for branch in branches:
        try:
            results.append(branch())
        except Pending as pending:
            calls += pending.calls
    if calls:
        raise Pending(calls)
    return results


@dataclass(frozen=True)
class Answer:
    """The variables at one point, and the warnings that go with them."""

    variables: Mapping[str, object]
    alerts: Sequence[Warning] = ()


@dataclass(frozen=True)
class Progress:
    """How far a point has come: to its `answer`, or to calls that have yet to be made."""

    answer: Answer | None = None
    pending: list[Call] = field(default_factory=list)
    #: What its journal holds.
    results: dict[Hashable, Any] = field(default_factory=dict)


class Resumable(ABC):
    """A question at one point, whose code asks a journal for its expensive steps."""

    def __init__(self, overrides: dict[str, float], swept: Collection[str]) -> None:
        self.overrides = overrides
        #: The values that tell this point from the others of its sweep.
        self.where = ", ".join(f"{x} = {y:.6g}" for x, y in overrides.items() if x in swept)

    @abstractmethod
    def request(self, scope: Any) -> Any:
        """The first argument of a call's function."""

    @abstractmethod
    def run(self, journal: Journal, tell: Reporter) -> Answer:
        """The sequential code, and its answer. It may `tell` of a stage, or of news."""

    def share(self, progress: Progress, number: int) -> dict[Hashable, Any]:
        """The results of one share of the pending calls, which are dealt out the largest first."""
        calls = sorted(progress.pending, key=lambda call: -call.work)[number::SHARES]
        return {(call.scope, call.key): self._make(call) for call in calls}

    def _make(self, call: Call) -> Any:
        return call.function(self.request(call.scope), *call.arguments)

    def journal(self, results: dict[Hashable, Any], allowance: float = math.inf) -> Journal:
        return Journal(self._make, allowance, results)

    def advance(
        self,
        results: dict[Hashable, Any],
        allowance: float = math.inf,
        report: Reporter = lambda *_: None,
    ) -> Progress:
        """Go on from the results so far, until the calls made here would pass the allowance."""
        journal = self.journal(results, allowance)

        def tell(text: str, news: bool) -> None:
            """The code is run again after each pause, and must not say the same again."""
            journal.once(text, partial(report, text, news))

        try:
            return Progress(self.run(journal, tell))
        except Pending as pending:
            return Progress(None, pending.calls, journal.results)


class Question(Protocol):
    """What is asked at every point of a sweep. It is a dataclass of all that matters to it."""

    def at(self, values: np.ndarray, stop: Stop) -> Resumable:
        """At one point, which is a value for each name that the sweep sets."""

    @property
    def kinds(self) -> Kinds:
        """The variables of an answer."""

    @property
    def sizes(self) -> Mapping[str, int]:
        """The lengths of their dimensions. One that is not here has the length 2."""
