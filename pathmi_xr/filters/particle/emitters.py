"""Which hidden species are summed out within each particle, and the tapes that do it.

An *emitter* is a species that the observer meets only through first-order reactions, as it meets a
transcript through the proteins that are made from it. Its molecules are born at a rate b that may
depend on the rest of the particle, and each decays unseen at the rate g. Each also *emits*, that is
it fires a seen reaction, at the rate k. Nothing else reads or changes it.

Particles that drew such a count would be picked by that luck, and soon be alike in everything else.
So its distribution is worked out instead, which is Rao-Blackwellisation (Doucet, de Freitas, Murphy
and Russell, UAI 2000). Given the rest of a particle, the molecules that have never emitted are
Poisson with a mean m, and n others have emitted, with probabilities p(n). With K = g + k,

    between emissions:  dm/dt = b - K m,   the weight falls at the rate k m,
                        dp(n)/dt = g (n + 1) p(n + 1) - K n p(n);
    at an emission:     p(n) <- n p(n) + m p(n - 1), less one molecule if the reaction uses it up.

The sum of the new p(n) is a further factor of the weight. All of this is exact.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..._jit import lanes
from ..._jit.tape import BLOCK, Tape, Traced
from ...model.expression import Expr, evaluate, names
from ...model.propensities import factors
from ...observation.observers import Observer, Problem
from ...simulation.trial import Trial
from ...system.conservation import upper_bounds
from ...system.reaction_system import ReactionSystem
from ...system.validation import propensities
from .emitter_grid import BAND, BELOW, SCALE, TOTAL, EmitterGrid

#: An emitter is summed out if it is absent for this share of the time (empirical).
_OFTEN = 0.01
#: It must also never have more molecules than this. Drawing does well enough for the others
#: (empirical).
_MOST = 300
#: A particle must also have so many other unseen firings for each emission. With fewer, plain
#: particles are so much cheaper that more of them do as well (empirical).
_FIRINGS = 1.0
#: Smaller probabilities are 0, which keeps slow subnormal numbers away (empirical).
_NOTHING = 1e-25


@dataclass(frozen=True)
class Emitter:
    """A hidden species, by its place among them, and its reactions of each kind."""

    name: str
    axis: int
    births: tuple[int, ...]
    decays: tuple[int, ...]
    emissions: tuple[int, ...]

    def constants(self, observer: Observer, point: Mapping[str, float]) -> tuple[float, float]:
        """The rates g and k of one molecule."""
        laws = dict(observer.laws)
        one = {**point, self.name: 1.0}
        g = sum(evaluate(laws[j], one) for j in self.decays)
        k = sum(evaluate(laws[j], one) for j in self.emissions)
        return float(g), float(k)


def emitters_of(
    problem: Problem, point: Mapping[str, float], trial: Trial
) -> tuple[tuple[Emitter, ...], ...]:
    """Each observer's emitters that are worth summing out at a point.

    If one observer's are, all observers' are, so that their particles' biases still cancel.
    """
    net = problem.net
    emitters = []
    cheap = False
    states = np.array([trial.counts[name] for name in net.dynamic]).T
    rates = np.nan_to_num(propensities(net, point, states)).mean(axis=0)
    for observer in problem.observers:
        candidates = filter(None, (_as_emitter(net, observer, name) for name in observer.hidden))
        emitters.append(tuple(x for x in candidates if _is_scarce(x, observer, point, trial)))
        for emitter in emitters[-1]:
            others = [k for k in observer.unseen if k not in emitter.births + emitter.decays]
            cheap |= _FIRINGS * rates[[*emitter.emissions]].sum() < rates[others].sum()
    return tuple(emitter if cheap else () for emitter in emitters)


def _is_scarce(
    emitter: Emitter, observer: Observer, point: Mapping[str, float], trial: Trial
) -> bool:
    counts = trial.counts[emitter.name]
    decay, emission = emitter.constants(observer, point)
    return bool(
        np.mean(counts == 0) > _OFTEN and counts.max() <= _MOST and decay >= 0 and emission > 0
    )


def _is_first_order(net: ReactionSystem, law: Expr, name: str) -> bool:
    """Whether a law is a constant times a count."""
    up, down = factors(law)
    counted = [x for x in (*up, *down) if not names(x).isdisjoint(net.dynamic)]
    return counted == [name] and name in up


def _as_emitter(net: ReactionSystem, observer: Observer, name: str) -> Emitter | None:
    axis = observer.hidden.index(name)
    tied = (names(x.formula) for x in observer.dependents)
    if name in set(upper_bounds(net)).union(*tied):
        return None
    births = []
    decays = []
    emissions = []
    for k, law in observer.laws:
        shift = observer.shift(net, k)
        step = shift[axis]
        alone = not any(shift[:axis] + shift[axis + 1 :])
        if name not in names(law) and not step:
            continue
        if k in observer.unseen and alone and step == 1 and name not in names(law):
            births.append(k)
        elif not (alone and _is_first_order(net, law, name)):
            return None
        elif k in observer.unseen and step == -1:
            decays.append(k)
        elif (k,) in observer.channels and step in (0, -1):
            emissions.append(k)
        else:
            return None
    return Emitter(name, axis, (*births,), (*decays,), (*emissions,)) if emissions else None


def trace_row() -> Tape:
    """One n: the decays of a short time, then any emission. The lowest n must go first."""
    tape = Tape(fuse=True, streaming=True, single=True, width=BLOCK)
    slot = EmitterGrid.slot

    def load(place: str, row: int = 0) -> Traced:
        return tape.load(row, offset=slot(place), single=True)

    terms = (load("source", j) * tape.control(EmitterGrid.words + j) for j in range(BAND))
    thinned = lanes.total(terms) * load("scratch", SCALE)
    new = tape.control(slot("marked")) * thinned + load("scratch", BELOW) * (
        tape.control(slot("emitting")) * load("unmarked")
    )
    new = lanes.where(new > _NOTHING, new, 0.0)
    tape.store(0, new, offset=slot("target"), single=True)
    for row, value in {BELOW: thinned, TOTAL: load("scratch", TOTAL) + new}.items():
        tape.store(row, value, offset=slot("scratch"), single=True)
    return tape


def trace_rescale(log_weight: int) -> Tape:
    """After the last n: move the sum of the p(n) into the weight, whose logarithm has that row."""
    tape = Tape(fuse=True, streaming=True, width=BLOCK // 2)
    slot = EmitterGrid.slot
    total = lanes.widened(tape.load(TOTAL, offset=slot("scratch"), single=True))
    gain = lanes.positive_log(total, approximate=True) + tape.control(slot("gain"))
    tape.store(log_weight, tape.load(log_weight) + lanes.where(total > 0.0, gain, -math.inf))
    scale = lanes.where(total > 0.0, 1.0 / total, 0.0)
    for row, value in {SCALE: scale, BELOW: 0.0, TOTAL: 0.0}.items():
        tape.store(row, value, offset=slot("scratch"), single=True)
    return tape
