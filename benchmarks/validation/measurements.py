"""Frames, against reference values and public tables."""

import warnings

import numpy as np
from networks import MEASURED

import pathmi_xr as pm

from ..common import on_one_core, table
from ..published import PREDATION, facts, read
from ..sections import section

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


@section
def filters():
    header = "Case", "Exact, in standard errors", "Hybrid", "Particles", "Moments"
    table("Reference values", header, references())


@section
def tables(traces):
    table("Public tables", ("File", "Cells", "Values", "Sum", "As published"), facts(traces))
    table("Predation, -143.97 ± 0.05", ("Method", "Log-likelihood", "Seconds"), predation(traces))
