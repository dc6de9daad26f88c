"""Small random models with data to fit, and their likelihoods by brute force.

The simulator and the forward algorithm here share no code with the package. A formula is written
once, as text that both Python and the package read.
"""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd
from generated import spanning
from scipy import stats
from scipy.linalg import expm, null_space
from scipy.special import logsumexp

import pathmi_xr as pm

#: The deviates on which a random gain is summed.
DEVIATES = np.linspace(-9, 9, 1801)
LAWS = {
    "normal": stats.norm,
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "poisson": stats.poisson,
    "binomial": stats.binom,
}


def value(formula, known):
    return eval(formula, {"log": np.log}, known)


@dataclass
class Case:
    """Species with their first counts and tops, reactions, and one measurement."""

    truth: dict = field(default_factory=dict)
    firsts: dict = field(default_factory=dict)
    tops: dict = field(default_factory=dict)
    reactions: list = field(default_factory=list)
    law: tuple = ()
    #: The names that may be fitted, and the ranges of those that are.
    fittable: list = field(default_factory=list)
    over: dict = field(default_factory=dict)
    stationary: bool = False
    #: Whether each cell has a gain g of its own, and whether the model is a drifting signal x.
    varied: bool = False
    drifts: bool = False
    times: np.ndarray = None
    frames: np.ndarray = None
    guess: dict = field(default_factory=dict)

    def network(self):
        lines = [f"every {float(self.times[0])!r}: F ~ {self.law[0]}({', '.join(self.law[1:])})"]
        for change, law in self.reactions:
            sides = (
                " + ".join(f"{abs(n)} {x}" for x, n in change.items() if n * sign > 0)
                for sign in (-1, 1)
            )
            lines.append(f"{' -> '.join(sides)}; {law}")
        lines += ["g ~ lognormal(0, spread)"] * self.varied
        lines += ["x ~ ornstein_uhlenbeck(0, size, tau)"] * self.drifts
        values = self.firsts | self.truth | self.guess
        return pm.network("\n".join([*lines, *(f"{name} = {x}" for name, x in values.items())]))

    def record(self):
        cells, count = self.frames.shape
        columns = np.arange(cells).repeat(count), np.tile(self.times, cells), self.frames.ravel()
        return pd.DataFrame(dict(zip(("sample", "time", "F"), columns, strict=True)))

    @property
    def start(self):
        return "stationary" if self.stationary else "initial"

    def noise(self, known):
        return LAWS[self.law[0]](*(value(x, known) for x in self.law[1:]))

    def first_counts(self, values):
        return {name: round(value(str(x), dict(values))) for name, x in self.firsts.items()}


def path(case, rng, begin):
    """The counts at each frame, by Gillespie's method from some time on."""
    counts, now = case.first_counts(case.truth), begin
    laws = [compile(law, "law", "eval") for _, law in case.reactions]
    for time in case.times:
        while True:
            rates = np.cumsum([value(law, case.truth | counts) for law in laws])
            now += rng.exponential(1 / rates[-1]) if len(rates) and rates[-1] else np.inf
            if now > time:
                break
            for name, n in case.reactions[np.searchsorted(rates, rng.random() * rates[-1])][
                0
            ].items():
                counts[name] += n
        now = time
        yield dict(counts)


def covariance(case, values):
    return values["size"] ** 2 * np.exp(-abs(case.times - case.times[:, None]) / values["tau"])


def simulated(case, rng, unit):
    """One cell's frames. A stationary cell has lived for many units of time."""
    known = dict(case.truth)
    if case.drifts:
        known["x"] = np.linalg.cholesky(covariance(case, known)) @ rng.normal(size=len(case.times))
    else:
        states = list(path(case, rng, -30 * unit * case.stationary))
        known |= {name: np.array([x[name] for x in states]) for name in case.firsts}
    if case.varied:
        known["g"] = np.exp(known["spread"] * rng.normal())
    return case.noise(known).rvs(len(case.times), random_state=rng)


def chain(case, values):
    """All states within the tops, the generator, and the distribution at time 0."""
    firsts = case.first_counts(values)
    states = list(product(*(range(top + 1) for top in case.tops.values())))
    states = [x for x in states if "On" not in firsts or x[0] + x[1] == 1]
    numbers = {state: i for i, state in enumerate(states)}
    counts = dict(zip(firsts, np.array(states, float).T, strict=True))
    generator = np.zeros((len(states), len(states)))
    for change, law in case.reactions:
        rates = value(law, values | counts) + np.zeros(len(states))
        for i, state in enumerate(states):
            after = tuple(n + change.get(name, 0) for name, n in zip(firsts, state, strict=True))
            if after in numbers:
                generator[i, numbers[after]] += rates[i]
    generator -= np.diag(generator.sum(axis=1))
    start = np.eye(len(states))[numbers[tuple(firsts.values())]]
    if case.stationary:
        start = abs(null_space(generator.T / abs(generator).max())[:, 0])
    return counts, generator, start / start.sum()


def brute_force(case, values):
    """The log-likelihood of all cells."""
    values = case.truth | values
    if case.drifts:
        total = covariance(case, values) + values["noise"] ** 2 * np.eye(len(case.times))
        scores = np.linalg.solve(
            root := np.linalg.cholesky(total), (case.frames - values["offset"]).T
        )
        return stats.norm.logpdf(scores).sum() - len(case.frames) * np.log(root.diagonal()).sum()
    counts, generator, start = chain(case, values)
    deviates = DEVIATES if case.varied else np.zeros(1)
    gains = np.exp(values.get("spread", 0) * deviates)[:, None]
    noise = case.noise(values | counts | {"g": gains})
    density = getattr(noise, "logpdf", None) or noise.logpmf
    weights = np.broadcast_to(start, (len(case.frames), len(gains), len(start)))
    logs = np.zeros(weights.shape[:2])
    for gap, frame in zip(np.diff(case.times, prepend=0), case.frames.T, strict=True):
        with np.errstate(divide="ignore"):
            joint = np.log(np.maximum(weights @ expm(generator * gap), 1e-300))
        joint += density(frame[:, None, None])
        logs += (total := logsumexp(joint, axis=2))
        weights = np.exp(joint - total[..., None])
    prior = -(deviates**2) / 2
    return (logsumexp(logs + prior, axis=1) - logsumexp(prior)).sum()


def promoter(rng, case, unit):
    case.firsts |= {"Off": 1, "On": 0}
    case.tops |= {"Off": 1, "On": 1}
    case.reactions += [({"Off": -1, "On": 1}, "k_on*Off"), ({"On": -1, "Off": 1}, "k_off*On")]
    case.truth |= {name: spanning(rng, 0.3, 1.5) / unit for name in ("k_on", "k_off")}
    case.fittable += ["k_on", "k_off"]
    return "On", 1.0


def birth_and_death(rng, case, unit, activity="1", most=80):
    mean, burst = spanning(rng, 3, most), int(rng.choice([1, 1, 2]))
    case.firsts["X"] = int(rng.choice([0, mean]))
    case.tops["X"] = int(3 * mean + 40)
    case.reactions += [({"X": burst}, f"birth*{activity}"), ({"X": -1}, "death*X")]
    case.truth |= {"birth": mean / burst / unit, "death": 1 / unit}
    case.fittable += ["birth", "death"]
    return "X", mean


def repressed(rng, case, unit):
    level, mean = birth_and_death(rng, case, unit, "K**2/(K**2 + X**2)", 40)
    case.truth["K"] = mean / 2
    return level, mean / 2


def gene(rng, case, unit):
    promoter(rng, case, unit)
    return birth_and_death(rng, case, unit, "On", 12)


def decay(rng, case, unit):
    """The first count is fitted."""
    case.firsts["X"] = str(rng.choice(["first", "round(first)"]))
    case.truth |= {"first": round(spanning(rng, 20, 100)), "death": 0.2 / unit}
    case.tops["X"] = 2 * case.truth["first"] + 30
    case.reactions.append(({"X": -1}, "death*X"))
    case.fittable += ["first", "death"]
    return "X", case.truth["first"] / 2


def camera(rng, case, level, size):
    """Frames that are sharp or dull, in an odd unit."""
    brightness = spanning(rng, 1e-6, 1e6)
    kind = rng.choice(["normal", "normal", "lognormal", "poisson", "binomial"][: 4 + (size > 1)])
    case.varied = size == 1 and rng.random() < 0.6
    gain = "g*gain" if case.varied else "gain"
    if kind == "normal":
        case.law = kind, f"{gain}*{level}", "noise"
        case.truth |= {
            "gain": brightness,
            "noise": spanning(rng, 0.05, 0.7) * size**0.5 * brightness,
        }
    elif kind == "lognormal":
        case.law = kind, f"log({gain}*(1 + {level}))", "noise"
        case.truth |= {"gain": brightness, "noise": spanning(rng, 0.05, 0.4)}
    elif kind == "poisson":
        case.law = kind, f"{gain}*(0.2 + {level})"
        case.truth["gain"] = spanning(rng, 2, 30) / size**0.5
    else:
        case.law = kind, level, "caught"
        case.truth["caught"] = rng.uniform(0.3, 0.9)
    case.fittable += ["noise"] * ("noise" in case.truth)
    if case.varied:
        case.truth["spread"] = spanning(rng, 0.2, 0.8)
        case.fittable += ["spread", "gain"]


def drift(rng, case, unit):
    size = spanning(rng, 1e-6, 1e6)
    case.drifts = True
    case.law = "normal", "x + offset", "noise"
    case.truth |= {"size": size, "tau": unit * spanning(rng, 1, 5), "offset": size * rng.normal()}
    case.truth["noise"] = size * spanning(rng, 0.3, 1)
    case.fittable += ["size", "tau", "offset", "noise"]


def search_range(rng, case, name):
    """Narrow or wide, and from 0 or not."""
    truth = case.truth[name]
    if name == "offset":
        return -1e3 * case.truth["size"], 1e4 * case.truth["size"]
    factor = rng.choice([10, 1000])
    return (0 if rng.random() < 0.5 else truth / factor), truth * factor


def generated_fit(number):
    """The case of that number, with its data."""
    rng, case = np.random.default_rng([2029, number]), Case()
    unit = spanning(rng, 1e-4, 1e4)
    family = rng.choice([promoter, promoter, birth_and_death, repressed, gene, decay, drift])
    if family is drift:
        drift(rng, case, unit)
    else:
        camera(rng, case, *family(rng, case, unit))
        case.stationary = family is not decay and rng.random() < 0.4
    gaps = rng.choice([1, 1, 1, 2] if rng.random() < 0.3 else [1], rng.integers(8, 25))
    case.times = np.cumsum(gaps) * spanning(rng, 0.2, 1) * unit
    case.frames = np.array([simulated(case, rng, unit) for _ in range(rng.integers(15, 40))])
    names = rng.choice(case.fittable, min(rng.integers(1, 4), len(case.fittable)), replace=False)
    case.over = {str(name): search_range(rng, case, name) for name in names}
    case.guess = {name: case.truth[name] * spanning(rng, 0.5, 2) for name in case.over}
    case.guess |= {"first": round(case.guess["first"])} if "first" in case.over else {}
    return case


def judged_fit(number):
    """Whether each interval covers the truth, the largest disagreement of the three likelihoods at
    the truth, the estimate and the ends, and the fit itself."""
    case = generated_fit(number)
    net, record, names = case.network(), case.record(), list(case.over)
    fit = pm.fit_record(net, record, over=case.over, start=case.start, progress=False)
    truth = np.array([case.truth[name] for name in names])
    axes = np.eye(len(names), dtype=bool)
    ends = [np.where(x, fit[side], fit.estimate) for x in axes for side in ("lower", "upper")]
    function = pm.likelihood_function(net, record, names, start=case.start)
    worst = abs(fit.log_likelihood.item() - function(fit.estimate.values))
    for point in (truth, fit.estimate.values, *ends):
        values = dict(zip(names, point.tolist(), strict=True))
        if not all(values.get(name, 1) for name in ("noise", "tau", "size")):
            continue  # the model has no meaning at this bound
        options = {"time": case.times[-1:], "parameters": values, "start": case.start}
        filtered = pm.filter_record(net, record, **options).log_likelihood.sum(skipna=False)
        three = function(point), filtered.compute().item(), brute_force(case, values)
        worst = np.max([worst, np.ptp(three)])
    return (fit.lower.values <= truth) & (truth <= fit.upper.values), worst, fit
