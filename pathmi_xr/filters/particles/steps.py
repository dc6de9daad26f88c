"""The tapes of the particle filter: unseen firings, the weights' decay, and a seen firing."""

from ...compiler import lanes
from ...compiler.tape import Mask, Tape, Traced, Value
from ...equations.observers import Observer
from ...paths.constants import MAX_EVENTS, Constants
from ...paths.streams import Stream
from ..plan import Plan, trace_rates
from ..variates import trace_probes
from .cloud import Cloud, particle_rows

#: A particle whose share of the weight falls below this is dropped, lest it grow unchecked.
_NEGLIGIBLE = 1e-60


class Tracer:
    """The particles' states and rates on a new tape."""

    def __init__(self, constants: Constants, observer: Observer, plan: Plan) -> None:
        self.constants, self.observer, self.plan = constants, observer, plan
        self.tape, self.rows = Tape(streaming=True), particle_rows(plan)
        self.state: list[Traced] = [self.tape.load(row) for row in self.rows.hidden]
        self.rates = self.current_rates()

    def control(self, name: str) -> Value:
        return self.tape.control(Cloud.slot(name))

    def current_rates(self) -> list[Traced]:
        return trace_rates(self.tape, self.constants, self.observer, self.plan, self.state)

    def shift(self, condition: Mask, reaction: int) -> None:
        for i, n in enumerate(self.plan.shifts[reaction].tolist()):
            if n:
                self.state[i] = lanes.where(condition, self.state[i] + float(n), self.state[i])

    def store_state(self) -> None:
        for row, count in zip(self.rows.hidden, self.state, strict=True):
            self.tape.store(row, count)

    def store_weight(self, weight: Traced) -> None:
        self.tape.store(self.rows.weight, weight)
        self.tape.total(Cloud.slot("total"), weight)
        self.tape.total(Cloud.slot("squares"), weight * weight)


def trace_advance(tracer: Tracer) -> Tape:
    """Fire each particle's unseen reactions, up to the last before the end of the step."""
    tape, rows, unseen = tracer.tape, tracer.rows, tracer.plan.unseen
    clock, budget, step = tape.load(rows.clock), tape.load(rows.budget), tracer.control("step")
    total, seen = lanes.total(tracer.rates[:unseen]), lanes.total(tracer.rates[unseen:])
    exposure, events = tape.load(rows.exposure), tape.load(rows.events)
    alive = (
        (tape.load(rows.weight) > 0.0) & (exposure < 700.0) & (events < tape.constant(MAX_EVENTS))
    )
    fires, wait = alive & (budget < total * (step - clock)), lanes.divide(budget, total)
    stream = Stream(tape)
    reaction = stream.choose(tracer.rates[:unseen])
    for k in range(unseen):
        tracer.shift(fires & (reaction == float(k)), k)
    clock = tape.lift(lanes.where(fires, clock + wait, clock))
    budget = tape.lift(lanes.where(fires, tape.load(rows.next_budget), budget))
    tape.repeat(fires & (budget < lanes.total(tracer.current_rates()[:unseen]) * (step - clock)))
    tape.store(
        rows.next_budget, lanes.where(fires, stream.exponential(), tape.load(rows.next_budget))
    )
    stream.save(fires)
    tracer.store_state()
    tape.store(rows.clock, clock)
    tape.store(rows.budget, budget)
    tape.store(rows.exposure, lanes.where(fires, exposure + seen * wait, exposure))
    tape.store(rows.events, lanes.where(fires, events + 1.0, events))
    return tape


def trace_weigh(tracer: Tracer, estimator: str) -> Tape:
    """Finish the step: decay the weights, and sum each channel's rate and probe over them."""
    tape, rows, rates, unseen = tracer.tape, tracer.rows, tracer.rates, tracer.plan.unseen
    rest = tracer.control("step") - tape.load(rows.clock)
    decay = lanes.exp(-(tape.load(rows.exposure) + lanes.total(rates[unseen:]) * rest))
    weight = tape.load(rows.weight) * tracer.control("scale") * decay
    weight = lanes.where(weight > _NEGLIGIBLE, weight, 0.0)
    tracer.store_weight(weight)
    tape.total(Cloud.slot("firings"), tape.load(rows.events))
    tape.largest(Cloud.slot("busiest"), tape.load(rows.events))
    tape.total(Cloud.slot("activity"), weight * lanes.total(rates[:unseen]))
    for c, (first, last) in enumerate(zip(tracer.plan.first, tracer.plan.last, strict=True)):
        tape.total(Cloud.words + c, weight * lanes.total(rates[first:last]))
    probes = trace_probes(tracer.plan, estimator, tracer.state, rates)
    for slot, probe in enumerate(probes, Cloud.words + len(tracer.plan.first)):
        tape.total(slot, weight * probe)
    tape.store(rows.budget, tape.load(rows.budget) - lanes.total(rates[:unseen]) * rest)
    tape.store(rows.clock, 0.0)
    tape.store(rows.exposure, 0.0)
    return tape


def trace_fire(tracer: Tracer) -> Tape:
    """Weigh by the channel that `fired`, and apply one of its reactions, drawn in proportion."""
    tape, rows, plan = tracer.tape, tracer.rows, tracer.plan
    factor: Traced = 1.0
    stream, random = Stream(tape), False
    for c, (first, last) in enumerate(zip(plan.first.tolist(), plan.last.tolist(), strict=True)):
        fired, rates = tracer.control("fired") == float(c), tracer.rates[first:last]
        if plan.informative[c]:
            factor = lanes.where(fired, lanes.total(rates), factor)
        if (plan.shifts[first:last] == plan.shifts[first]).all():
            tracer.shift(fired, first)
            continue
        chosen, random = stream.choose(rates), True
        for k in range(first, last):
            tracer.shift(fired & (chosen == float(k - first)), k)
    if random:
        stream.save()
    tracer.store_state()
    tracer.store_weight(tape.load(rows.weight) * tracer.control("scale") * factor)
    return tape
