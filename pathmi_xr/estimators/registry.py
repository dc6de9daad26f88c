"""The estimators by name. This is the only place that lists them."""

from ..checks import one_of
from .control_variates import Conditional, Controlled
from .estimator import Estimator, Integrand

LIKELIHOOD = Estimator("likelihood", Integrand.LOG_RATIO)
INTENSITY = Estimator("intensity", Integrand.DIVERGENCE)
CONDITIONAL = Conditional("conditional")
#: The one that a stationary rate takes from the exact filter.
CONTROLLED = Controlled("controlled", reads_innovations=True)

#: Those that a user may name.
ESTIMATORS = {each.name: each for each in (LIKELIHOOD, INTENSITY, CONDITIONAL)}


def estimator_named(name: object) -> Estimator:
    return ESTIMATORS[one_of("estimator", name, list(ESTIMATORS))]
