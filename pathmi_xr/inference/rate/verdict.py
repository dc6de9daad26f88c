"""The result for one pair: its rates, what was chosen, and the first reason to doubt them."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ...filters import registry
from ...simulation.equilibration.convergence import ConvergenceStatus
from ...simulation.equilibration.ensemble import died_out
from .allocation import Study
from .routes import Setup

#: The length of an estimate's arrays.
PARTS = 4
_COARSE = (
    "Even the finest lattice of a continuous signal is too coarse, since a law that reads it is "
    "very steep, or a measurement of it very sharp. Write a smoother one, or ask for a larger "
    "precision."
)


@dataclass(frozen=True)
class Estimate:
    """One pair's. Each array holds the forward, backward and simultaneous values, and their sum."""

    means: np.ndarray
    errors: np.ndarray
    doubt: ConvergenceStatus = ConvergenceStatus.NONE
    bias: np.ndarray = field(default_factory=partial(np.zeros, PARTS))
    bias_errors: np.ndarray = field(default_factory=partial(np.zeros, PARTS))
    samples: int = 0
    cheap_samples: int = 0
    work: float = 0.0
    method: str = "none"
    burn_in: float = 0.0
    window: float = 0.0
    #: A cause that says more than the doubt's own remedy.
    fault: str = ""


def no_estimate(setup: Setup, work: float, capped: bool = False) -> Estimate:
    """Where the filter that was named does not fit, or no path succeeded. All may be `capped`."""
    equilibration = setup.equilibration
    method = setup.request.method
    unknown = np.full(PARTS, np.nan)
    fault = equilibration.fault
    if method and not fault:
        fault = registry.advise(setup.refusal(registry.FILTERS[method].role))
    cause = ConvergenceStatus.WORK_CAP if capped else ConvergenceStatus.FAILED_PATHS
    doubt = equilibration.doubt or cause
    return Estimate(unknown, unknown, doubt, unknown, unknown, work=work, fault=fault)


def too_coarse(estimate: Estimate) -> Estimate:
    """The estimate from a lattice that no other one has confirmed."""
    if estimate.doubt:
        return estimate
    return replace(estimate, doubt=ConvergenceStatus.UNCHECKED_BIAS, fault=_COARSE)


def _in_parts(values: np.ndarray) -> np.ndarray:
    return values if len(values) == PARTS else np.insert(values, 2, 0.0)


def verdict(
    setup: Setup, study: Study, pair: int, work: float, *, unfinished: bool, outgrown: bool
) -> Estimate:
    """From the best study. It is `outgrown` if as many particles as it has have proved too few."""
    equilibration = setup.equilibration
    request = setup.request
    route = study.route
    assessment = study.assessments[pair]
    first = next(iter(study.data.values())).succeeded()
    mean = assessment.means[-1]
    error = assessment.errors[-1]
    # Only the structure may prove a rate of 0, and then no path is run.
    unseen = not mean or not (setup.scored_rate or (mean > 2 * error and not assessment.flaw))
    died = died_out(request, equilibration.species, first.endings)
    shortened = route.memory < min(x.memory for x in setup.first_routes)
    missed = unfinished or shortened or not error <= request.precision * abs(mean)
    doubts = (
        (equilibration.doubt, equilibration.doubt),
        (ConvergenceStatus.TOO_RARE, unseen and not died),
        (ConvergenceStatus.FAILED_PATHS, study.failed),
        (ConvergenceStatus.DIES_OUT, died),
        (assessment.flaw, assessment.flaw),
        (ConvergenceStatus.UNCHECKED_BIAS, outgrown),
        (ConvergenceStatus.UNEVEN, missed and assessment.uneven),
        (ConvergenceStatus.WORK_CAP, missed),
    )
    before = request.prelude.times[-1] if request.prelude else 0.0
    before += (equilibration.warm_up if setup.stationary else 0.0) + setup.warm_up
    return Estimate(
        means=_in_parts(0.0 * abs(assessment.means) if unseen else assessment.means),
        errors=_in_parts(assessment.errors),
        doubt=next((doubt for doubt, holds in doubts if holds), ConvergenceStatus.NONE),
        bias=_in_parts(assessment.bias),
        bias_errors=_in_parts(assessment.bias_errors),
        samples=len(first.failed),
        cheap_samples=len(study.data["closure"].failed) if route.closure and route.reference else 0,
        work=work,
        method=route.method,
        burn_in=before + setup.burn_in(route, "reference"),
        window=float(first.windows.mean()),
        fault=equilibration.fault
        or (_COARSE if setup.lattice_error(route) > request.precision / 2 else ""),
    )
