"""Warnings about failed samples and doubtful filters, sent from wherever a task runs."""

from collections.abc import Callable, Iterator

import numpy as np

from ...errors import FailedSampleWarning, PathmiWarning, StartWarning
from ...filters.parameter_quadrature import UNRESOLVED
from ...filters.protocol import Filter, Settings
from ...filters.registry import advise
from ...initial.distribution import InitialDistribution
from ...model.expression import TIME
from ...simulation import status
from ...simulation.request import Outcome, Paths
from ...system.time.timing import timing_of
from ...system.validation import describe_fault

_FAILURES = {
    status.EVENT_LIMIT: (
        "A path passed max_events={max_events:,}, so the network may explode. "
        "Check its rates, shorten the time, or raise max_events."
    ),
    status.INVALID_EVENT: (
        "An event gave a count that is negative or fractional, a value that is not finite or a "
        "negative delay, or events triggered each other without end. Use round() and max() in its "
        "assignments, or add a delay."
    ),
    status.FILTER_LOST: "The filter ruled out a record that is possible. Use <reference>.",
    status.UNCHECKED_FILTER: (
        "No filter could be shown to be right. Raise max_work, shorten the time, or take one as it "
        "is, with <fast>, <closer> or <general>. For a continuous signal, a very steep law or a "
        "very sharp measurement of it has the same effect; write a smoother one."
    ),
    status.STEP_LIMIT: (
        "A filter needed more steps than max_events allows, since a hidden species is very "
        "fast or can explode. Try another method, or raise max_events."
    ),
}


def alerts_about(
    paths: Paths, outcome: Outcome, method: Filter | None, settings: Settings
) -> Iterator[Warning]:
    """Warnings about what a task found. A message's first sentence is the same for every task."""
    for code in sorted({*outcome.status.tolist()} - {status.OK, status.IMPOSSIBLE_RECORD}):
        yield FailedSampleWarning(
            f"Some samples failed and are NaN from then on, with status {code} "
            f"({status.MEANINGS[code]}). {explain_failure(paths, outcome, code, method, settings)}"
        )
    if np.max(outcome.diagnostics.get("quadrature_error", 0)) > UNRESOLVED:
        yield PathmiWarning(
            advise(
                "A random parameter's posterior is narrower than the finest lattice that fits (see "
                "quadrature_error). Use <reference> with a larger max_cells, a narrower law, a "
                "shorter time, or choice() with a few values."
            )
        )


def doubts_about(
    outcome: Outcome, method: Filter, statistic: Callable[[np.ndarray], float]
) -> list[Warning]:
    """A warning for each diagnostic whose `statistic` over the samples passes its limit."""
    return [
        method.warning(advise(each.doubt))
        for each in method.diagnostics
        if statistic(outcome.diagnostics.get(each.name, np.zeros(1))) > each.limit
    ]


def alerts_about_start(
    distribution: InitialDistribution, filtered: bool, error: float
) -> Iterator[Warning]:
    """Say what was done where the distribution at time 0 could not be listed."""
    if filtered and distribution.sampled:
        how = (
            f", each after a burn-in of {distribution.burn_in:.3g}" if distribution.burn_in else ""
        )
        known = (
            f" The mean of initial_information is good to about {error:.1g} nats." if error else ""
        )
        yield StartWarning(
            "The distribution at time 0 has too many states to list. Each filter starts from the "
            f"nearest of {distribution.ensemble_size:,} drawn states{how}.{known}"
        )
    if distribution.matched:
        yield StartWarning(
            "The stationary distribution is too large to solve for, and too slow to reach by "
            "simulation. Cells start with its means and covariances in the linear noise "
            "approximation, which are exact for linear laws, and then run for "
            f"{distribution.burn_in:.3g}."
        )
    if distribution.net.stationary and distribution.is_still:
        yield StartWarning(
            "The network dies out, so nothing happens in its stationary state. For the time before "
            'that, use start="initial".'
        )


def explain_failure(
    paths: Paths, outcome: Outcome, code: int, method: Filter | None, settings: Settings
) -> str:
    """The cause and the remedy, for the first sample with a status."""
    sample = int(np.argmax(outcome.status == code))
    known = dict(method.failures if method else {})
    if code == status.INVALID_MEASUREMENT:
        time = min(outcome.moment[sample, 0], paths.times[outcome.reached[sample]])
        needs = "; ".join(f"{x.name} needs {x.noise.needs}" for x in paths.net.measurements)
        return (
            f"By time {time:.12g}, sample {paths.samples[sample]} may be in a state where a "
            f"measurement is undefined: {needs}. Add a constant to the noise, or use max()."
        )
    if template := (_FAILURES | known).get(code):
        diagnostics = {name: values[sample] for name, values in outcome.diagnostics.items()}
        return advise(template.format(**settings, **diagnostics))
    moment = dict(zip((TIME, *timing_of(paths.net).held), outcome.moment[sample], strict=False))
    fault = describe_fault(paths.net, {**paths.point, **moment}, outcome.ending[sample])
    return fault or "The propensities overflowed; check the model for runaway growth."
