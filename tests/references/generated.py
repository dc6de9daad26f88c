"""Small random networks whose rates span many orders, for checks that need no reference.

A network is a source, perhaps a hidden relay, and a reporter. Its *variants* have the same rate:
they differ by a negligible side reaction, and by the units of time and of the measurement. So runs
of different variants with different seeds must agree within their errors.
"""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

import pathmi_xr as pm

#: The share of its neighbours' rates at which a side reaction fires.
NEGLIGIBLE = 1e-6


@dataclass
class Generated:
    """Lines of text, whose parameters are `rates`, `times`, `brightness` or plain `numbers`."""

    source: str = ""
    target: str = ""
    lines: list[str] = field(default_factory=list)
    side_reactions: list[str] = field(default_factory=list)
    rates: dict[str, float] = field(default_factory=dict)
    times: dict[str, float] = field(default_factory=dict)
    brightness: dict[str, float] = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)

    def text(self, time_unit=1.0, measured_unit=1.0, side_reaction=False):
        values = dict(self.numbers)
        values |= {name: rate * time_unit for name, rate in self.rates.items()}
        values |= {name: time / time_unit for name, time in self.times.items()}
        values |= {name: size / measured_unit for name, size in self.brightness.items()}
        lines = self.lines + (self.side_reactions if side_reaction else [])
        return "\n".join([*lines, *(f"{name} = {value!r}" for name, value in values.items())])


@dataclass(frozen=True)
class Level:
    """What the next stage reads: a formula with a mean near 1, and its correlation time."""

    formula: str
    time: float


def spanning(rng, low, high):
    """A number that is uniform on a logarithmic scale."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def promoter(rng, net):
    on, off = spanning(rng, 0.05, 5), spanning(rng, 0.05, 5)
    net.source = "On"
    net.lines += ["Off -> On; k_on*Off", "On -> Off; k_off*On", "Off = 1"]
    net.side_reactions += [f"On -> Dead; {NEGLIGIBLE}*k_off*On", "Dead -> Off; k_off*Dead"]
    net.rates |= {"k_on": on, "k_off": off}
    net.numbers["share"] = on / (on + off)
    return Level("On/share", 1 / (on + off))


def telegraph(rng, net):
    low, high = spanning(rng, 0.2, 20), spanning(rng, 0.2, 20)
    net.source = "L"
    net.lines.append("L ~ telegraph(basal, 1, low_time, high_time)")
    net.times |= {"low_time": low, "high_time": high}
    net.numbers["basal"] = float(rng.choice([0, spanning(rng, 0.01, 0.5)]))
    net.numbers["share"] = (high + net.numbers["basal"] * low) / (low + high)
    return Level("L/share", 1 / (1 / low + 1 / high))


def factor(rng, net):
    mean, decay, burst = spanning(rng, 0.3, 12), spanning(rng, 0.1, 10), rng.choice([1, 1, 3])
    net.source = "X"
    net.lines += [f"-> {burst} X; k_x", "X -> ; d_x*X"]
    net.side_reactions.append(f"-> 2 X; {NEGLIGIBLE}*k_x")
    net.rates |= {"k_x": float(mean * decay / burst), "d_x": decay}
    net.numbers["K"] = max(mean, 1.0)
    return Level(rng.choice(["X/K", "2*X^2/(K^2 + X^2)", "2*K/(K + X)"]), 1 / decay)


def wandering(rng, net):
    time = spanning(rng, 0.2, 20)
    net.source = "x"
    net.lines.append("x ~ ornstein_uhlenbeck(0, spread, tau)")
    net.times["tau"] = time
    net.numbers["spread"] = spanning(rng, 0.2, 0.7)
    return Level("exp(x)", time)


def relay(rng, net, level):
    """A transcript, which may live a thousandth as long as its source stays."""
    decay = spanning(rng, 0.5, 1000) / level.time
    mean = min(spanning(rng, 1, 50) / (level.time * decay), 8.0)
    net.lines += [f"-> M; k_m*{level.formula}", "M -> ; d_m*M"]
    net.rates |= {"k_m": mean * decay, "d_m": decay}
    net.numbers["mean_m"] = mean
    return Level("M/mean_m", level.time + 1 / decay)


def protein(rng, net, level):
    net.target = "Y"
    net.lines += [f"-> Y; k_y*{level.formula}", "Y -> ; d_y*Y"]
    net.side_reactions.append(f"-> 2 Y; {NEGLIGIBLE}*k_y*{level.formula}")
    net.rates["k_y"] = spanning(rng, 0.5, 100) / level.time
    net.rates["d_y"] = spanning(rng, 0.3, 10) / level.time


def camera(rng, net, level):
    """Frames that are sharp or dull, and fast or slow."""
    net.target = "F"
    net.times["dt"] = spanning(rng, 0.1, 2) * level.time
    if rng.random() < 0.3:
        net.lines.append(f"every dt: F ~ poisson(photons*{level.formula})")
        net.numbers["photons"] = spanning(rng, 0.5, 50)
    else:
        net.lines.append(f"every dt: F ~ normal(gain*{level.formula}, noise)")
        net.brightness |= {"gain": 1.0, "noise": spanning(rng, 0.03, 2)}


def generated(number):
    """The network of that number."""
    rng, net = np.random.default_rng([2027, number]), Generated()
    source = rng.choice([promoter, telegraph, factor, wandering], p=[0.35, 0.25, 0.3, 0.1])
    level = source(rng, net)
    has_frames = rng.random() < 0.3
    # A camera would seldom catch a transcript that is short-lived.
    if source is not wandering and rng.random() < (0.2 if has_frames else 0.7):
        level = relay(rng, net, level)
    (camera if has_frames else protein)(rng, net, level)
    return net


def rates_of_variants(number, seeds, **options):
    """For each seed a variant's rate in the plain units: the mean, `sem`, the doubt, the work."""
    net, rng, rows = generated(number), np.random.default_rng([2028, number]), []
    for seed in range(seeds):
        time_unit, measured_unit = 10 ** rng.uniform(-6, 6, 2) if seed else (1.0, 1.0)
        text = net.text(float(time_unit), float(measured_unit), side_reaction=seed % 2 == 1)
        lazy = pm.information_rate(pm.network(text), net.source, net.target, seed=seed, **options)
        result = lazy.compute(scheduler="synchronous")
        mean, sem = result.mutual_information_rate.values / time_unit
        rows.append((mean, sem, result.doubt.item(), result.work.item()))
    return np.array(rows)


def standardised_differences(rows):
    """Between each two converged runs of one network."""
    converged = [(mean, sem) for mean, sem, doubt, _ in rows if not doubt]
    return [(a - b) / np.hypot(s, t) for (a, s), (b, t) in combinations(converged, 2)]
