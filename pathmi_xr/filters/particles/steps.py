"""The tapes of the particle filter: unseen firings, the weights' decay, and a seen firing."""

from typing import Any

from ...compiler import lanes
from ...compiler.tape import Tape
from ...equations.observers import Observer
from ...paths.program import MAX_EVENTS, Constants
from ...paths.streams import STREAM_ROWS, Stream
from ..following import (
    FIRST,
    LAST,
    Plan,
    trace_rates,
)

#: Rows of the particles. A particle next fires when its unseen rates have used up its BUDGET.
#: The next budget is drawn ahead, so that the decision to go on does not wait for a logarithm.
WEIGHT, CLOCK, BUDGET, NEXT_BUDGET, EXPOSURE, EVENTS, HIDDEN = range(STREAM_ROWS, STREAM_ROWS + 7)
#: Controls. From MEANS on, each channel's weighted rate.
STEP, SCALE, FIRED, TOTAL, SQUARES, FIRINGS, BUSIEST, ACTIVITY, STALE, MEANS = range(10)
#: A particle whose share of the weight falls below this is dropped, lest it grow unchecked.
_NEGLIGIBLE = 1e-60


class Tracer:
    """The particles' states and rates on a new tape."""

    def __init__(self, constants: Constants, observer: Observer, plan: Plan) -> None:
        self.constants, self.observer, self.plan = constants, observer, plan
        self.tape = Tape(streaming=True)
        self.state = [self.tape.load(HIDDEN + i) for i in range(len(plan.hidden))]
        self.rates = self.current_rates()

    def current_rates(self) -> list[Any]:
        return trace_rates(self.tape, self.constants, self.observer, self.plan, self.state)

    def shift(self, condition: Any, reaction: int) -> None:
        for i, n in enumerate(self.plan.shifts[reaction].tolist()):
            if n:
                self.state[i] = lanes.where(condition, self.state[i] + float(n), self.state[i])

    def store_state(self) -> None:
        for i, count in enumerate(self.state):
            self.tape.store(HIDDEN + i, count)

    def store_weight(self, weight: Any) -> None:
        self.tape.store(WEIGHT, weight)
        self.tape.total(TOTAL, weight)
        self.tape.total(SQUARES, weight * weight)


def trace_advance(tracer: Tracer) -> Tape:
    """Fire each particle's unseen reactions, up to the last before the end of the step."""
    tape, unseen = tracer.tape, tracer.plan.unseen
    clock, budget, step = tape.load(CLOCK), tape.load(BUDGET), tape.control(STEP)
    total, seen = sum(tracer.rates[:unseen]), sum(tracer.rates[unseen:])
    exposure, events = tape.load(EXPOSURE), tape.load(EVENTS)
    alive = (tape.load(WEIGHT) > 0.0) & (exposure < 700.0) & (events < tape.constant(MAX_EVENTS))
    fires, wait = alive & (budget < total * (step - clock)), lanes.divide(budget, total)
    stream = Stream(tape)
    reaction = stream.choose(tracer.rates[:unseen])
    for k in range(unseen):
        tracer.shift(fires & (reaction == float(k)), k)
    clock = lanes.where(fires, clock + wait, clock)
    budget = lanes.where(fires, tape.load(NEXT_BUDGET), budget)
    tape.repeat(fires & (budget < sum(tracer.current_rates()[:unseen]) * (step - clock)))
    tape.store(NEXT_BUDGET, lanes.where(fires, stream.exponential(), tape.load(NEXT_BUDGET)))
    stream.save(fires)
    tracer.store_state()
    tape.store(CLOCK, clock)
    tape.store(BUDGET, budget)
    tape.store(EXPOSURE, lanes.where(fires, exposure + seen * wait, exposure))
    tape.store(EVENTS, lanes.where(fires, events + 1.0, events))
    return tape


def trace_weigh(tracer: Tracer) -> Tape:
    """Finish the step: decay the weights, and sum each channel's rate over them."""
    tape, rates, unseen = tracer.tape, tracer.rates, tracer.plan.unseen
    rest = tape.control(STEP) - tape.load(CLOCK)
    decay = lanes.exp(-(tape.load(EXPOSURE) + sum(rates[unseen:]) * rest))
    weight = tape.load(WEIGHT) * tape.control(SCALE) * decay
    weight = lanes.where(weight > _NEGLIGIBLE, weight, 0.0)
    tracer.store_weight(weight)
    tape.total(FIRINGS, tape.load(EVENTS))
    tape.largest(BUSIEST, tape.load(EVENTS))
    tape.total(ACTIVITY, weight * sum(rates[:unseen]))
    for c, channel in enumerate(tracer.plan.channels):
        tape.total(MEANS + c, weight * sum(rates[channel[FIRST] : channel[LAST]]))
    tape.store(BUDGET, tape.load(BUDGET) - sum(rates[:unseen]) * rest)
    tape.store(CLOCK, 0.0)
    tape.store(EXPOSURE, 0.0)
    return tape


def trace_fire(tracer: Tracer) -> Tape:
    """Weigh by the channel in FIRED, and apply one of its reactions, drawn in proportion."""
    tape, factor = tracer.tape, 1.0
    stream, random = Stream(tape), False
    for c, (first, last, informative, _) in enumerate(tracer.plan.channels.tolist()):
        fired, rates = tape.control(FIRED) == float(c), tracer.rates[first:last]
        if informative:
            factor = lanes.where(fired, sum(rates), factor)
        if (tracer.plan.shifts[first:last] == tracer.plan.shifts[first]).all():
            tracer.shift(fired, first)
            continue
        chosen, random = stream.choose(rates), True
        for k in range(first, last):
            tracer.shift(fired & (chosen == float(k - first)), k)
    if random:
        stream.save()
    tracer.store_state()
    tracer.store_weight(tape.load(WEIGHT) * tape.control(SCALE) * factor)
    return tape
