"""Each method's error against the exact filter on the same paths, and its cost."""

import time
import warnings

from networks import CASES

import pathmi_xr as pm

from ..common import FEEDFORWARD, table
from ..sections import section

STEEP = "-> X; 2\nX -> ; X/2\n-> H; 2*X\nH -> ; H\n-> Y; 20*H^4/(8^4 + H^4)\nX = 4; H = 8"
BURSTS = "-> X; 0.2\nX -> ; X\n-> H; 5*X\nH -> ; H\n-> Y; 5*H"
SWITCH = pm.with_values(pm.example("switch"), {"A": 3, "B": 30, "C": 30})
#: A network, its source and target, the horizon, what is observed, and the number of paths.
JOBS = {
    **{
        name: (pm.network(c["model"]), c["source"], c["target"], c["time"], c["observe"], 400)
        for name, c in CASES.items()
    },
    "switch from 3, 30, 30": (SWITCH, "A", "C", 100, "counts", 100),
    "C's velocity 1000": (
        pm.with_values(FEEDFORWARD, {"k5": 1000, "k6": 100}),
        "A",
        "C",
        10,
        "counts",
        60,
    ),
    "B's velocity 0.75": (
        pm.with_values(FEEDFORWARD, {"k3": 0.75, "k4": 0.75}),
        "A",
        "C",
        50,
        "counts",
        400,
    ),
    "switch, low state": (
        pm.with_values(SWITCH, {"mu": 0.05, "A": 0, "B": 3, "C": 3}),
        "A",
        "C",
        300,
        "counts",
        200,
    ),
    "steep Hill law": (pm.network(STEEP), "X", "Y", 20, "counts", 400),
    "rare bursts": (pm.network(BURSTS), "X", "Y", 50, "counts", 400),
}


def run(job, method, estimator, closure="discrete"):
    """The information at the horizon, the processor's milliseconds per path, and any warning."""
    net, source, target, horizon, observe, samples = job
    options = {"method": method, "estimator": estimator, "observe": observe, "closure": closure}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pm.PathmiWarning)
        pm.path_information(net, source, target, time=[1e-3], samples=1, **options).compute()
        caught.clear()  # that run was only to compile
        lazy = pm.path_information(net, source, target, time=[horizon], samples=samples, **options)
        start = time.process_time()
        values = lazy.mutual_information.values.ravel()
    warned = any(item.category in (pm.ClosureWarning, pm.ParticleWarning) for item in caught)
    return values, 1e3 * (time.process_time() - start) / samples, warned


def error(values, truth):
    """The mean difference with its standard error, in percent of the mean."""
    difference = 100 * (values - truth) / truth.mean()
    return f"{difference.mean():+.1f} ± {difference.std(ddof=1) / len(truth) ** 0.5:.1f}"


def rows():
    for name, job in JOBS.items():
        cells, costs = {}, {}
        for estimator in ("intensity", "likelihood"):
            truth, costs["exact"], _ = run(job, "exact", estimator)
            for method in ("moments", "particles"):
                values, costs[method], warned = run(job, method, estimator)
                cells[method, estimator] = error(values, truth) + " (warns)" * warned
                cells[method, "scatter"] = f"{(values - truth).std() / truth.std():.2f}"
        cells["gamma"] = error(run(job, "moments", "likelihood", "gamma")[0], truth)
        columns = [
            (m, x) for m in ("moments", "particles") for x in ("likelihood", "intensity", "scatter")
        ]
        yield (
            name,
            *(cells[key] for key in [*columns, "gamma"]),
            " / ".join(f"{float(f'{x:.2g}'):g}" for x in costs.values()),
        )


@section
def errors_and_costs():
    errors = [
        f"{m}, {x}"
        for m in ("moments", "particles")
        for x in ("likelihood, %", "intensity, %", "scatter")
    ]
    table(
        "Errors and costs",
        ["case", *errors, "Gamma closure, %", "ms per path: exact / moments / particles"],
        rows(),
    )
