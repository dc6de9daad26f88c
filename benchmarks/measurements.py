"""Frames: `python benchmarks/measurements.py TRACES_FOLDER [references speed]`."""

import sys
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import MEASURED, on_one_core, table, timed, warm_ratio
from forward_backward import CAMERA, M, forward, generator
from scipy.linalg import expm
from threadpoolctl import threadpool_limits
from traces import PREDATION, facts, read

import pathmi_xr as pm

TESTS = Path(__file__).parent.parent / "tests"
PARTS = "forward", "backward", "simultaneous"


def references(samples=8000):
    for name, case in MEASURED.items():
        sides, found = (pm.network(case["model"]), case["source"], case["target"]), {}
        options = {"given": case.get("given", ()), "time": [case["time"]], "samples": samples}
        for method in ("exact", "hybrid", "particles", "moments"):
            if method == "moments" and sides[0].random.keys() - {*sides[0].species}:
                continue
            with warnings.catch_warnings(record=True) as warned:
                warnings.simplefilter("always")
                paths = pm.compute(
                    pm.path_information(*sides, method=method, **options), progress=False
                )
            both = paths.get("simultaneous_information", 0 * paths.mutual_information)
            found[method] = np.vstack([paths.transfer_entropy[..., 0], both.T]), bool(warned)
        exact, expected = found.pop("exact")[0], np.array([case[x] for x in PARTS]).T
        errors = np.hypot(exact.std(axis=1) / samples**0.5, expected[1]) + 1e-12
        gaps = {
            method: f"{(x - exact).sum() / exact.sum():+.1%}" + ", warns" * warned
            for method, (x, warned) in found.items()
        }
        worst = (abs(exact.mean(axis=1) - expected[0]) / errors).max()
        yield (
            f"`{name}`",
            f"{worst:.1f}",
            gaps["hybrid"],
            gaps["particles"],
            gaps.get("moments", "refuses"),
        )


def predation(folder):
    net, record = pm.network(PREDATION), read(folder, "lv_noise10")
    for method, options in (("exact", {}), ("particles", {"particles": 100_000}), ("moments", {})):
        seconds, ds = on_one_core(pm.filter_record, net, record, method=method, **options)
        yield method, f"{ds.log_likelihood[-1]:.2f}", f"{seconds:.0f}"


def speed():
    net = pm.network(CAMERA)
    sizes = (1000, 200), (10_000, 200), (1000, 2000)
    records = {x: pm.simulate_record(net, "F", time=x[1] / 2, samples=x[0]) for x in sizes}
    values, step = records[sizes[0]]["F"].to_numpy().reshape(sizes[0]), expm(generator() / 2)

    def ours(size=sizes[0], smooth=False):
        return on_one_core(pm.filter_record, net, records[size], method="exact", smooth=smooth)[0]

    def plain():
        return timed(forward, values, step, np.eye(len(M))[0], 20.0 * M + 100, 30)[0]

    def peak(size):
        tracemalloc.start()
        ours(size)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    yield "The filter's time over NumPy's", 2, f"{warm_ratio(ours, plain, 9):.1f}"
    yield (
        "The smoother's over the filter's",
        3,
        f"{warm_ratio(partial(ours, smooth=True), ours, 5):.1f}",
    )
    for size, what in zip(sizes[1:], ("cells", "frames"), strict=True):
        yield (
            f"Time for ten times the {what}",
            12,
            f"{warm_ratio(partial(ours, size), ours, 3):.1f}",
        )
        yield f"Memory for ten times the {what}", 10, f"{peak(size)[0] / peak(sizes[0])[0]:.1f}"


if __name__ == "__main__":
    folder, wanted = sys.argv[1], sys.argv[2:] or ("references", "speed")
    table("Public tables", ("File", "Cells", "Values", "Sum", "As published"), facts(folder))
    if "references" in wanted:
        header = "Case", "Exact, in standard errors", "Hybrid", "Particles", "Moments"
        table("Reference values", header, references())
        table(
            "Predation, -143.97 ± 0.05", ("Method", "Log-likelihood", "Seconds"), predation(folder)
        )
    if "speed" in wanted:
        with threadpool_limits(1):
            table("1,000 cells of 200 frames", ("Ratio", "At most", "Found"), speed())
