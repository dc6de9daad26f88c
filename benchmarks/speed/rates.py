"""What `information_rate` costs on small networks."""

import numpy as np
from networks import RATES

import pathmi_xr as pm

from ..common import cpu, table
from ..common import question as question_of
from ..sections import section


@section
def sweep():
    net = pm.network(pm.example("feedforward").text.replace("k2 = 0.1", "k2 = k1/10"))
    options = {"parameters": {"k1": np.geomspace(0.1, 30, 12)}}

    def by_moments(samples):
        paths = pm.path_information(
            net, "A", "C", time=200, samples=samples, method="moments", **options
        )
        return pm.summarize(pm.stationary_rate(paths))

    cpu(by_moments, 2), cpu(pm.information_rate, net, "A", "C")
    (ours, found), (theirs, _) = (
        cpu(pm.information_rate, net, "A", "C", **options),
        cpu(by_moments, 4000),
    )
    row = f"{ours:.0f}", f"{theirs:.1f}", f"{ours / theirs:.1f}", int(found.converged.sum())
    table("The README's sweep", ["seconds", "by 4,000 moment paths", "ratio", "converged"], [row])


def likelihood_seconds(question, found, error):
    """What the exact filter's likelihood estimator would take for an error, its burn-in left out.

    Its variance is that of stretches of a few relaxation times, along paths of about two seconds.
    """
    start, stretch = float(found.burn_in), min(float(found.window), float(found.burn_in) / 4)
    options = {"time": start + stretch * np.arange(33), "method": "exact"}
    cpu(pm.path_information, *question, time=[1e-3], samples=1, method="exact")
    seconds, paths = cpu(pm.path_information, *question, samples=2, **options)
    if seconds < 1:
        seconds, paths = cpu(pm.path_information, *question, samples=int(3 / seconds), **options)
    variance = float(paths.mutual_information.diff("time").var()) / stretch
    return seconds / paths.sample.size / float(paths.time[-1]) * variance / error**2


@section
def gains(precision=0.003):
    ratios = []

    def rows():
        for name, case in RATES.items():
            question = question_of(case)
            seconds, found = cpu(pm.information_rate, *question, precision=precision)
            if seconds < 20:  # again, now that it is compiled
                seconds, found = cpu(pm.information_rate, *question, precision=precision)
            mean, sem = found.mutual_information_rate.values
            theirs = likelihood_seconds(question, found, precision * mean)
            ratios.append((theirs / seconds, theirs / seconds * (precision * mean / sem) ** 2))
            yield (
                name,
                bool(found.converged),
                f"{seconds:.2f}",
                f"{theirs:.1f}",
                *(f"{x:,.0f}" for x in ratios[-1]),
            )
        yield "median", "", "", "", *(f"{x:,.0f}" for x in np.median(ratios, axis=0))

    header = ["network", "converged", "seconds", "by likelihood", "gain", "gain at the sem reached"]
    table(f"Against the exact filter's likelihood, at a precision of {precision}", header, rows())
