"""The bootstrap particle filter in continuous time, which `method="particles"` selects.

Each particle is a hidden state that fires the unseen reactions by Gillespie's method. Its weight is
the likelihood of what has been seen, and the particles are resampled systematically.

For the bootstrap filter, see Gordon, Salmond and Smith, IEE Proc. F 140:107, 1993.
"""

from functools import partial

import numpy as np

from ...checks import whole_number
from ...errors import ParticleWarning
from ...estimators.estimator import Integrand
from ...simulation import status
from ..protocol import PINNED, Diagnostic, Filter, Load, Option, number
from .running import run
from .stretches import snapshots

#: One particle's cost of a stop, with an estimator that reads it only at events (empirical).
_LIKELIHOOD_STOP = 4
#: That cost with one that integrates between them (empirical).
_INTENSITY_STOP = 8
#: Its cost of a firing, besides its propensities (empirical).
_FIRING = 8


def _cost(load: Load) -> np.ndarray:
    per_stop = (
        _LIKELIHOOD_STOP if load.estimator.integrand is Integrand.LOG_RATIO else _INTENSITY_STOP
    )
    weighing = load.stops * per_stop
    firing = load.unseen_firings * (_FIRING + len(load.observer.laws))
    return (int(number(load.settings, "particles")) if load.observer.hidden else 0) * (
        weighing + firing
    )


FILTER = Filter(
    run=run,
    cost=_cost,
    role="general",
    options=(Option("particles", 4_000, partial(whole_number, least=2, most=10**8)),),
    diagnostics=(
        Diagnostic(
            "effective_sample_size",
            "smallest effective number of particles",
            least=10,
            misfit="Few particles explain the record at some of these values (see "
            "effective_sample_size), so its log-likelihood may be far too low there. Use "
            "<reference>, or raise particles.",
        ),
        Diagnostic("particles_used", "particles per filter"),
        Diagnostic("particle_events", "reaction events of all particles"),
        Diagnostic(
            "pinned_resamplings",
            "share of resamplings with a hidden count pinned",
            limit=0.25,
            doubt=f"The particle filter may be far off: {PINNED}, so few particles take each of "
            "its steps (see pinned_resamplings). Use <reference>, or raise particles until the "
            "result stops changing.",
        ),
        Diagnostic(
            "parameter_collapse",
            "chance that two particles share their value of a continuous parameter",
            limit=0.03,
            doubt="The particles have collapsed on a few values of a random parameter (see "
            "parameter_collapse). Use <reference> or <closer>, or raise particles.",
        ),
    ),
    integrands=tuple(Integrand),
    distributions=True,
    measures=True,
    lattices=(8192,),
    snapshots=snapshots,
    sized=lambda size: {"particles": size},
    warning=ParticleWarning,
    failures={
        status.GRID_LIMIT: (
            "The smoother cannot keep so many particles at so many times. Ask for fewer."
        ),
        status.FILTER_LOST: (
            "No particle could explain a firing or a frame, or they collapsed on wrong values of a "
            "random parameter, even after redoing the path. Raise particles, or use <reference>."
        ),
    },
)
