"""What a belief says at an output time, for `filter_paths` and for the audit."""

from dataclasses import dataclass
from functools import cached_property

from ..._jit import lanes
from ..._jit.emit import compile_tape
from ..._jit.tape import Tape, Traced
from ...simulation.ssa import count_rows
from .tracing import ClosureTracer

#: With more numbers in the beliefs than this, an audit would cost more than most jobs (empirical).
AUDITABLE = 2000


@dataclass(frozen=True)
class Report:
    """The rows that `tape` writes, after a lane's own and up to `end`."""

    tape: Tape
    #: Per observer and species: the mean's deviation from the true count, and the variance.
    species: list[dict[str, tuple[int, int]]]
    #: Per term and channel: the true propensity, and the full and the reduced marginal one.
    rates: list[list[tuple[int, int, int]]]
    #: Per term: the row, among the lane's own, of its sum so far.
    sums: range
    end: int

    @cached_property
    def address(self) -> int:
        return compile_tape(self.tape)


def trace_report(tracer: ClosureTracer) -> Report:
    """Report on every species that a filter follows, and on every channel that is scored."""
    tape = tracer.tape
    net = tracer.problem.net
    end = tracer.rows.end
    truth = count_rows(net, tape)

    def put(x: Traced) -> int:
        nonlocal end
        tape.store(end, x)
        end += 1
        return end - 1

    species = []
    for family, belief in tracer.split(tracer.state):
        hidden = family.observer.hidden
        spreads = {}
        for name, weights in family.observer.shares().items():
            mean, variance = family.spread(belief, weights)
            true = lanes.total(truth.get(x, 0.0) * w for x, w in zip(hidden, weights, strict=True))
            spreads[name] = put(mean - true), put(variance)
        for name, expr in family.observer.stand_ins:
            mean = family.average(belief, tracer.value, expr)
            square = family.average(belief, tracer.value, ("mul", expr, expr))
            spreads[name] = put(mean - truth[name]), put(square - mean * mean)
        species.append(spreads)
    if len(tracer.state) > AUDITABLE:
        return Report(tape, species, [], tracer.rows.sums, end)
    filters = tracer.equations(tracer.state)
    laws = net.propensities
    rates = [
        [
            (put(lanes.total(tracer.value(laws[k], truth) for k in channel)), put(a), put(b))
            for channel, a, b in tracer.scored(filters, number)
        ]
        for number in range(len(tracer.problem.terms))
    ]
    return Report(tape, species, rates, tracer.rows.sums, end)
