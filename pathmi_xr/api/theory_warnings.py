"""Warnings that a theory's assumptions fail at some points."""

import numpy as np

from ..errors import shorten
from ..execution.sweep import Sweep
from ..observation.observers import Problem
from ..theory.equilibria import all_fixed_points
from ..theory.kinetics import Kinetics
from ..theory.linearisation import curved_in
from ..theory.riccati import FEW, Theory
from .deterministic import warn_at_points


def warn_if_local(sweep: Sweep, kinetics: Kinetics) -> None:
    if not kinetics.linear:
        reason = (
            "there are several stable states, and it describes only the one reached from the "
            "initial counts. Use path_information to include switching between them."
        )
        warn_at_points(
            sweep, all_fixed_points(kinetics)[1].sum(axis=1) > 1, "The theory is local", reason
        )


def warn_if_curved(sweep: Sweep, curved: dict[str, np.ndarray]) -> None:
    for name, points in curved.items():
        reason = (
            f"it takes each law as a straight line, and one bends within the spread of {name}. Use "
            "information_rate or path_information."
        )
        warn_at_points(sweep, points, "The theory may be far off", reason)


def warn_if_far_off(sweep: Sweep, theory: Theory, problem: Problem, state: np.ndarray) -> None:
    hidden = theory.hidden
    measurements = problem.measurements
    warn_if_curved(sweep, curved_in(sweep.net, theory.kinetics, state, hidden, measurements))
    low = theory.effective_counts(state) < FEW
    few = [name for i, name in enumerate(theory.kinetics.species) if low[:, i].any()]
    reason = (
        f"it needs large counts, and those of {shorten(', '.join(few))} are too low for the rates "
        "that read them. Use information_rate or path_information."
    )
    warn_at_points(sweep, low.sum(axis=1) > 0, "The theory may be far off", reason)
