"""How right, how honest and how fast `information_rate` is.

python benchmarks/rates.py [references] [coverage] [sweep] [gains]
"""

import sys
import time

import numpy as np
from common import RATES, TELEGRAPH, TELEGRAPH_RATES, table

import pathmi_xr as pm


def cpu(function, *arguments, **options):
    """The processor's seconds for a whole job on one thread, and its result."""
    start = time.process_time()
    result = function(*arguments, **options).compute(scheduler="synchronous")
    return time.process_time() - start, result


def questions():
    for name, case in RATES.items():
        question = pm.network(case["model"]), case["source"], case["target"]
        yield name, case, question


def references():
    def rows():
        for name, case, question in questions():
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


def gains(precision=0.003):
    ratios = []

    def rows():
        for name, _, question in questions():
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


if __name__ == "__main__":
    for section in (references, coverage, sweep, gains):
        if section.__name__ in sys.argv or len(sys.argv) == 1:
            section()
