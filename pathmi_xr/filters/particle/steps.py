"""The tapes of the particle filter: unseen firings, the weights' decay, and a seen firing."""

from ..._jit import lanes
from ..._jit.tape import Mask, Tape, Traced, Value
from ...estimators.estimator import Estimator
from ...estimators.nodes import trace_probes
from ...estimators.observer_tables import ObserverTables, channel_rates
from ...estimators.variates import probes_of
from ...observation.observers import Observer
from ...simulation.constants import MAX_EVENTS, Constants
from ...simulation.streams import Stream, choice
from ..propensities import trace_rates
from .particle_set import ParticleSet, particle_rows

#: A particle whose share of the weight falls below this is dropped, lest it grow unchecked
#: (empirical).
_NEGLIGIBLE = 1e-60
#: Past this exposure a particle's weight underflows, so it fires no more (derived).
_LARGEST_EXPOSURE = 700.0


class ParticleTracer:
    """The particles' states and rates on a new tape."""

    def __init__(self, constants: Constants, observer: Observer, tables: ObserverTables) -> None:
        self.constants = constants
        self.observer = observer
        self.tables = tables
        self.tape = Tape(fuse=True, streaming=True)
        self.rows = particle_rows(tables)
        self.state: list[Traced] = [self.tape.load(row) for row in self.rows.hidden]
        self.rates = self.current_rates()

    def control(self, name: str) -> Value:
        return self.tape.control(ParticleSet.slot(name))

    def current_rates(self) -> list[Traced]:
        return trace_rates(self.tape, self.constants, self.observer, self.tables, self.state)

    def shift(self, condition: Mask, reaction: int) -> None:
        for i, n in enumerate(self.tables.shifts[reaction].tolist()):
            if n:
                self.state[i] = self.state[i] + lanes.where(condition, float(n), 0.0)

    def store_state(self) -> None:
        for row, count in zip(self.rows.hidden, self.state, strict=True):
            self.tape.store(row, count)

    def store_weight(self, weight: Traced) -> None:
        self.tape.store(self.rows.weight, weight)
        self.tape.total(ParticleSet.slot("total"), weight)
        self.tape.total(ParticleSet.slot("squares"), weight * weight)


def trace_drift(tracer: ParticleTracer) -> Tape:
    """Take each particle through the step as if it did not fire."""
    tape = tracer.tape
    rows = tracer.rows
    unseen = tracer.tables.unseen
    step = tracer.control("step")
    budget = tape.load(rows.budget) - lanes.total(tracer.rates[:unseen]) * step
    tape.store(rows.budget, lanes.where(tape.load(rows.weight) > 0.0, budget, 1.0))
    tape.store(rows.exposure, tape.load(rows.exposure) + lanes.total(tracer.rates[unseen:]) * step)
    return tape


def trace_advance(tracer: ParticleTracer) -> Tape:
    """Fire the unseen reactions of a crowd, and correct what it was taken to do since."""
    tape = tracer.tape
    rows = tracer.rows
    unseen = tracer.tables.unseen
    budget, exposure, events = map(tape.load, (rows.budget, rows.exposure, rows.events))
    total = lanes.total(tracer.rates[:unseen])
    seen = lanes.total(tracer.rates[unseen:])
    since = lanes.divide(-budget, total)
    until = exposure - seen * since
    able = (events >= 0.0) & (events < tape.constant(MAX_EVENTS)) & (until < _LARGEST_EXPOSURE)
    fires = (budget < 0.0) & able
    stream = Stream(tape)
    first, second = stream.pair()
    reaction = lanes.where(fires, choice(first, tracer.rates[:unseen]), -1.0)
    for k in range(unseen):
        tracer.shift(reaction == float(k), k)
    rates = tracer.current_rates()
    renewed = -lanes.positive_log(second, approximate=True) - lanes.total(rates[:unseen]) * since
    tape.repeat(fires & (renewed < 0.0) & (tracer.control("persistent") > 0.0))
    stream.save(fires)
    tracer.store_state()
    tape.store(rows.budget, lanes.where(fires, renewed, budget))
    tape.store(
        rows.exposure, lanes.where(fires, until + lanes.total(rates[unseen:]) * since, exposure)
    )
    tape.store(rows.events, events + (fired := lanes.where(fires, 1.0, 0.0)))
    tape.total(ParticleSet.slot("crowd_firings"), fired)
    tape.largest(ParticleSet.slot("busiest"), events + fired)
    return tape


def trace_weigh(tracer: ParticleTracer, estimator: Estimator) -> Tape:
    """Decay the weights, and sum each channel's rate and probe over them."""
    tape = tracer.tape
    rows = tracer.rows
    rates = tracer.rates
    unseen = tracer.tables.unseen
    decay = lanes.exp(-tape.load(rows.exposure), approximate=True)
    weight = tape.load(rows.weight) * tracer.control("scale") * decay
    weight = lanes.where(weight > _NEGLIGIBLE, weight, 0.0)
    tracer.store_weight(weight)
    tape.total(ParticleSet.slot("activity"), weight * lanes.total(rates[:unseen]))
    probes = trace_probes(tracer.tables, probes_of(tracer.tables, estimator), tracer.state, rates)
    for slot, x in enumerate([*channel_rates(tracer.tables, rates), *probes], ParticleSet.words):
        tape.total(slot, weight * x)
    tape.store(rows.exposure, 0.0)
    return tape


def trace_fire(tracer: ParticleTracer) -> Tape:
    """Weigh by the channel that `fired`, and apply one of its reactions, drawn in proportion."""
    tape = tracer.tape
    rows = tracer.rows
    tables = tracer.tables
    factor: Traced = 1.0
    stream = Stream(tape)
    random = False
    channels = zip(tables.first.tolist(), tables.last.tolist(), strict=True)
    for c, (first, last) in enumerate(channels):
        fired = tracer.control("fired") == float(c)
        rates = tracer.rates[first:last]
        if tables.informative[c]:
            factor = lanes.where(fired, lanes.total(rates), factor)
        if (tables.shifts[first:last] == tables.shifts[first]).all():
            tracer.shift(fired, first)
            continue
        chosen = stream.choose(rates)
        random = True
        for k in range(first, last):
            tracer.shift(fired & (chosen == float(k - first)), k)
    if random:
        stream.save()
    tracer.store_state()
    tracer.store_weight(tape.load(rows.weight) * tracer.control("scale") * factor)
    return tape
