"""From what a pilot measured to the cheapest run that reaches the precision."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..filters.protocol import Role
from .regression import batches, fit, weighted
from .sampling import Blocks, Design

#: With fewer paths, their spread would be too uncertain to serve as an error bar (empirical).
LEAST_PATHS = 32
#: Sizes are set so that only a shortfall of this many standard errors misses the precision
#: (empirical).
_SAFETY = 3.0
#: The numbers of low-fidelity paths for each full one that are considered (empirical).
_LOW_FIDELITY_RATIOS = (0, 3, 10, 30, 100, 300, 1000)


@dataclass(frozen=True)
class Weights:
    """A path's estimate is its value, less its weighted `controls`, less `cheap` times a cheap
    filter's value. The mean of that last part comes back from `ratio` times as many other paths.
    """

    controls: list[np.ndarray]
    cheap: np.ndarray
    ratio: float
    #: The approximate filter that gives the cheap values.
    role: Role = "fast"

    @staticmethod
    def joined(parts: Sequence["Weights"]) -> "Weights":
        """Those of several pairs, which have the same cheap paths."""
        controls = [each for part in parts for each in part.controls]
        return replace(parts[0], controls=controls, cheap=np.concatenate([x.cheap for x in parts]))


@dataclass(frozen=True)
class PilotStatistics:
    """What a pilot shows of the terms' sum, under the best weights."""

    weights: Weights
    #: The estimate over (path, block), out of sample, and the standard error of its mean.
    values: np.ndarray
    error: float
    #: Its variance times the time that it is averaged over, and the relative variance of that.
    noise: float
    uncertainty: float
    kurtosis: float
    #: The length of the batches behind `noise`.
    batch: float
    #: The mean of the extrapolation, and its standard error.
    richardson_correction: float
    correction_error: float
    #: Work per path for its warm-up, and per unit time after that; the cheap paths' included.
    fixed_work: float
    work_rate: float

    @property
    def rate(self) -> float:
        return float(self.values.mean())


def analyse(
    design: Design,
    blocks: Blocks,
    cheap: Blocks | None,
    precision: float,
    ratios: Sequence[float] = _LOW_FIDELITY_RATIOS,
) -> PilotStatistics:
    """Fit the weights of one pair, and find which of some `ratios` of cheap paths pays best."""
    good, length = ~blocks.failed, design.burn_in + design.window
    cheap_values = (0 * blocks.values if cheap is None else cheap.values[:, : len(good)])[:, good]
    targets = np.stack([blocks.values[:, good], cheap_values], axis=1)
    # With this variance in a block, the least run would be well within the precision.
    enough = LEAST_PATHS / 4 * (precision * targets[:, 0].sum(axis=0).mean()) ** 2
    fits = [fit(y, x[good], enough) for y, x in zip(targets, blocks.controls, strict=True)]
    own, other = np.array([each.residuals for each in fits]).swapaxes(0, 1)
    work_rate = (blocks.work - blocks.warm_up_work) / len(good) / length
    fixed_work = blocks.warm_up_work / len(good)
    whole, cheap_rate = cheap_values, 0.0
    if cheap is not None:
        whole = cheap.values
        cheap_rate = (cheap.work - cheap.warm_up_work) / len(cheap.failed) / length
    merged = design.blocks // batches(own).shape[-1]
    batch = design.window / design.blocks * merged
    whole = whole.reshape(*whole.shape[:2], -1, merged).mean(axis=3)

    def findings(ratio: float) -> PilotStatistics:
        beta = np.zeros(len(own))
        for term, (x, y) in enumerate(zip(batches(other), batches(own), strict=True)):
            if ratio and whole[term].var() > 0:
                beta[term] = np.mean((x - x.mean()) * y) / (x.var() + whole[term].var() / ratio)
        centred = other - other.mean(axis=(1, 2), keepdims=True)
        values = (own - beta[:, None, None] * centred).sum(axis=0)
        means = batches(values) - values.mean()
        added = (beta[:, None, None] * whole).sum(axis=0).var() / ratio if ratio else 0.0
        kurtosis = max(np.mean(means**4) / (np.mean(means**2) ** 2 + 1e-300), 3.0)
        controls = [
            each.weights[0] - b * each.weights[1] for each, b in zip(fits, beta, strict=True)
        ]
        richardson_correction = blocks.richardson_correction.sum(axis=0) - sum(
            map(weighted, blocks.richardson_controls, controls)
        )
        paths = (1 + ratio) * bool(ratio)
        return PilotStatistics(
            weights=Weights(controls, beta, ratio),
            values=values,
            error=float(batches(own.sum(axis=0)).std() / np.sqrt(means.size - 1)),
            noise=float(means.var(ddof=1) + added) * batch,
            uncertainty=float(kurtosis - 1) / means.size,
            kurtosis=float(kurtosis),
            batch=batch,
            richardson_correction=float(richardson_correction[good].mean()),
            correction_error=float(
                richardson_correction[good].std() / np.sqrt(richardson_correction[good].size)
            ),
            fixed_work=fixed_work * (1 + paths),
            work_rate=work_rate + paths * cheap_rate,
        )

    def price(statistics: PilotStatistics) -> float:
        # A small gain could be chance, so the cheap paths must promise a fifth.
        margin = 1.25 if statistics.weights.ratio else 1.0
        return margin * statistics.noise * (statistics.work_rate + statistics.fixed_work / length)

    return min(map(findings, ratios if cheap is not None else [0]), key=price)


@dataclass(frozen=True)
class Allocation:
    """A number of paths and their window, with the work that they should take."""

    paths: int
    window: float
    work: float


def allocate(
    design: Design, statistics: PilotStatistics, error: float, least_time: float
) -> Allocation:
    """The cheapest paths whose standard error will very probably come out below `error`.

    More paths make the error bar surer, and each costs a burn-in.
    """
    paths = np.unique(np.round(LEAST_PATHS * 1.2 ** np.arange(45)))
    needed = statistics.noise / error**2 if statistics.noise else 0.0
    excess = (
        (statistics.kurtosis - 3) * statistics.batch / max(needed, LEAST_PATHS * statistics.batch)
    )
    margin = np.exp(_SAFETY * np.sqrt(statistics.uncertainty + 2 / paths + excess))
    shortest = max(statistics.batch, 2 * design.burn_in)
    windows = np.maximum(np.maximum(needed * margin, least_time) / paths, shortest)
    work = paths * (statistics.fixed_work + statistics.work_rate * (design.burn_in + windows))
    best = int(np.argmin(work))
    return Allocation(int(paths[best]), float(windows[best]), float(work[best]))


def within(
    design: Design, statistics: PilotStatistics, wanted: Allocation, budget: float
) -> Allocation:
    """The most that a budget buys, by shorter windows and then by fewer paths."""
    if wanted.work <= budget:
        return wanted
    shortest = min(2 * design.burn_in, wanted.window)
    start = statistics.fixed_work + statistics.work_rate * design.burn_in
    each = start + statistics.work_rate * max(
        shortest, wanted.window * np.sqrt(budget / wanted.work)
    )
    paths = max(
        budget / each, min(LEAST_PATHS, budget / (start + statistics.work_rate * shortest)), 4
    )
    window = max((budget / int(paths) - start) / statistics.work_rate, shortest)
    return replace(wanted, paths=int(paths), window=window, work=budget)
