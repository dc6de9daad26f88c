"""What an estimator of a transfer entropy is to the filters, which are handed one.

With a and b the marginal propensities of a channel under the full and the reduced observer, the
kernels sum two integrands themselves (Eq. 4 of Moor and Zechner). Any other is written as plain
arithmetic on what the two observers know at a node of the filter's quadrature, and is compiled.
"""

from dataclasses import dataclass, field
from enum import Enum
from typing import TYPE_CHECKING

from .._jit.tape import Traced
from ..observation.observers import Problem

if TYPE_CHECKING:
    from .nodes import TermNode


class Integrand(Enum):
    """What a filter has to do for an estimator."""

    #: Sum log(a/b) over the firings, less the integral of a - b. Each observer keeps its own clock.
    LOG_RATIO = "log ratio"
    #: Integrate a log(a/b) - a + b.
    DIVERGENCE = "divergence"
    #: Report its observers' means at each node, and run the estimator's own arithmetic on those.
    TRACED = "traced"


@dataclass(frozen=True)
class Contribution:
    """What one node adds to a term and to its controls, and the features that it then has."""

    value: Traced
    controls: list[Traced] = field(default_factory=list)
    features: list[Traced] = field(default_factory=list)


@dataclass(frozen=True)
class Estimator:
    """A `TRACED` one is a subclass that gives `contribution`."""

    name: str
    integrand: Integrand = Integrand.TRACED
    #: Whether it reads the means of the hidden counts, and what was known just before each firing.
    reads_innovations: bool = False

    @property
    def is_traced(self) -> bool:
        return self.integrand is Integrand.TRACED

    def stops(self, problem: Problem) -> set[int]:
        """The reactions at which a filter has to stop for it."""
        return problem.relevant()

    def contribution(self, node: "TermNode") -> Contribution:
        raise NotImplementedError
