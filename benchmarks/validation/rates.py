"""How right and how honest `information_rate` is on small networks."""

import numpy as np
from networks import RATES, TELEGRAPH, TELEGRAPH_RATES

import pathmi_xr as pm

from ..common import cpu, table
from ..common import question as question_of
from ..sections import section


@section
def references():
    def rows():
        for name, case in RATES.items():
            question = question_of(case)
            cpu(pm.information_rate, *question)
            seconds, found = cpu(pm.information_rate, *question)
            ours, theirs = (
                found.transfer_entropy_rate.values,
                np.array([case["forward"], case["backward"]]),
            )
            distance = (ours - theirs)[:, 0] / (np.hypot(ours[:, 1], theirs[:, 1]) + 1e-300)
            mean, sem = found.mutual_information_rate.values
            cells = (
                bool(found.converged),
                f"{mean:.5g}",
                f"{sem / mean:.2%}",
                f"{abs(distance).max():.1f}",
            )
            yield name, *cells, f"{seconds:.1f}"

    header = [
        "network",
        "converged",
        "rate",
        "sem",
        "standard errors off",
        "seconds",
    ]
    table("Default arguments", header, rows())


@section
def coverage(seeds=200):
    def rows():
        for values, truth in TELEGRAPH_RATES.items():
            net = pm.network(TELEGRAPH % values)
            runs = [cpu(pm.information_rate, net, "On", "Y", seed=seed)[1] for seed in range(seeds)]
            mean, sem = np.transpose([run.mutual_information_rate.values for run in runs])
            covered = np.mean(abs(mean - truth) <= 1.96 * sem)
            yield (
                values,
                f"{covered:.1%}",
                f"{np.median(sem / mean):.2%}",
                sum(bool(x.converged) for x in runs),
            )

    table(f"Closed forms, {seeds} seeds", ["a, b, c", "covered", "median sem", "converged"], rows())
