"""The probability laws by name. This is the only place that lists them.

One that is a `Noise` can follow the `~` of a measurement, and a `StartLaw` that of a parameter or a
count.
"""

from .continuous import Gamma, Lognormal, Normal, Uniform
from .discrete import Binomial, Choice, Noiseless, Poisson
from .law import Law, Noise, StartLaw

#: The kind of `every dt: N = formula`.
NOISELESS = "noiseless"

LAWS: dict[str, Law] = {
    "normal": Normal(),
    "poisson": Poisson(),
    "binomial": Binomial(),
    "choice": Choice(),
    "gamma": Gamma(),
    "lognormal": Lognormal(),
    "uniform": Uniform(),
    NOISELESS: Noiseless(),
}
STARTS = {kind: law for kind, law in LAWS.items() if isinstance(law, StartLaw)}


def noises() -> dict[str, Noise]:
    return {kind: law for kind, law in LAWS.items() if isinstance(law, Noise)}
