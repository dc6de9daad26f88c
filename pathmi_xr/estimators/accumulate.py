"""Summing each `Integrand` along one path. Each filter brings its own quadrature."""

import numpy as np

from .._jit.cache import inlined
from .._jit.emit import call
from .._jit.structs import Flags, Integers, RealCube, RealMatrix, Reals, Struct
from ..simulation.batch import Batch
from .divergence import poisson_divergence
from .observer_tables import NONE, ObserverTables

_divergence = inlined(poisson_divergence)


class Scoring(Struct):
    """What to do with the filters: sum the terms, and read out the first."""

    likelihood: bool
    intensity: bool
    #: The weights of the filter's quadrature, over a step of length 1.
    quadrature: Reals
    #: The address of the tape of `Variates`, or 0 if the estimator needs none.
    variates: int
    #: That tape's rows: the fields of `NodeRows`, all readings, then what it sums and the features.
    nodes: RealMatrix
    weight: Reals
    fired: Reals
    summed: RealMatrix
    features: RealMatrix
    #: The work of a call to that tape, the work on this path so far, and its limit.
    variates_work: float
    work: float = 0.0
    work_limit: float
    total_work: Reals
    #: Per event, whether some filter has to stop at it.
    relevant: Flags
    #: Per term: its two observers, its number of channels, and its sum so far.
    full: Integers
    reduced: Integers
    channels: Integers
    sums: Reals
    #: The `Readout`, and the fields of its `ReadoutRows` as views of the records.
    species: Integers
    weights: RealMatrix
    node_axes: Integers
    node_values: RealMatrix
    bins: int
    terms: RealCube
    counts: RealCube
    deviations: RealCube
    variances: RealCube
    histograms: RealCube


@inlined
def _joined(
    tables: ObserverTables, term: int, channel: int, rates: np.ndarray, first: int, step: int
) -> float:
    """The rate of a term's channel, from those of the observer's own at `rates[first::step]`."""
    total = 0.0
    for c in range(len(tables.first)):
        if tables.part_of[term, c] == channel:
            total += rates[first + c * step]
    return total


@inlined
def score_firing(scoring: Scoring, tables: ObserverTables, channel: int, rates: np.ndarray) -> None:
    """Add one observer's log a, or take away its log b, for a firing.

    `rates` are its channels' from just before. Only the fired one's is read, unless it is `split`.
    """
    if scoring.likelihood:
        for term in range(len(scoring.sums)):
            if tables.part_of[term, channel] != NONE:
                rate = _joined(tables, term, tables.part_of[term, channel], rates, 0, 1)
                scoring.sums[term] += tables.sign[term] * np.log(rate)


@inlined
def score_silence(scoring: Scoring, tables: ObserverTables, total: float, each: np.ndarray) -> None:
    """Take away one observer's integral of a, or add that of b, over a step with no firing.

    `total` is the integral for all its channels together. `each` holds that for each channel, and
    is only read if the tables are `partial`.
    """
    for term in range(len(scoring.sums)):
        if tables.whole[term]:
            scoring.sums[term] -= tables.sign[term] * total
        for c in range(0 if tables.whole[term] else len(tables.first)):
            if tables.part_of[term, c] != NONE:
                scoring.sums[term] -= tables.sign[term] * each[c]


@inlined
def score_intensity(
    scoring: Scoring,
    term: int,
    length: float,
    full: ObserverTables,
    full_rates: np.ndarray,
    reduced: ObserverTables,
    reduced_rates: np.ndarray,
    floor: float,
) -> None:
    """Add a step to one term. Rates are over (channel, node), flat, and b is at least `floor` a."""
    nodes = len(scoring.quadrature)
    for channel in range(scoring.channels[term]):
        for node in range(nodes):
            a = _joined(full, term, channel, full_rates, node, nodes)
            b = max(_joined(reduced, term, channel, reduced_rates, node, nodes), floor * a)
            rate = max(_divergence(a, b, np.log(a / b)), 0.0) if a > 0.0 else b
            scoring.sums[term] += length * scoring.quadrature[node] * rate


@inlined
def score_nodes(batch: Batch, scoring: Scoring, reaction: int) -> None:
    """Run the tape of `Variates`. The `reaction`, unless it is NONE, fires at the last node."""
    for node in range(len(scoring.fired)):
        scoring.fired[node] = NONE
    scoring.fired[len(scoring.fired) - 1] = reaction
    call(scoring.variates, scoring.nodes, scoring.nodes, batch.constants, len(scoring.fired))
    scoring.work += scoring.variates_work
