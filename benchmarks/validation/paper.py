"""The exact values, and the stored full-size runs against the paper's.

The folder `paper` holds Moor and Zechner's values, which are theirs and so not in this repository:
published_fig1.csv (time, mean, std), published_fig2.csv (species, velocity, rate, sem) and
published_fig3.csv (mu, forward, forward_sem, backward, backward_sem). A share of the allowance
above 1 is a miss; docs/accuracy.md explains those of the default closure.
"""

import numpy as np
import pandas as pd
import xarray as xr
from networks import CASES

import pathmi_xr as pm

from ..common import FEEDFORWARD, HERE, table
from ..sections import section


def compare(ours, expected, error, slack=0.0):
    """The largest difference in combined standard errors, and as a share of what is allowed."""
    mean, sem = (ours.sel(statistic=name).values for name in ("mean", "sem"))
    combined = np.hypot(sem, np.asarray(error)) + 1e-300
    difference = abs(mean - np.asarray(expected))
    share = np.max(difference / (4 * combined + np.asarray(slack)))
    return f"{np.max(difference / combined):.1f}", f"{share:.3f}"


def published(folder):
    tables = [pd.read_csv(folder / f"published_fig{i}.csv") for i in (1, 2, 3)]
    stored = [
        xr.load_dataset(HERE.parent / "data" / f"figure_{i}.nc")
        for i in (1, "2_transient", "3_moments")
    ]
    assert not any(each.failed.any() for each in stored)
    theirs, ours = (
        tables[0],
        stored[0].mutual_information.sel(time=tables[0].time.values, method="nearest"),
    )
    yield "Fig. 1", *compare(ours, theirs["mean"], theirs["std"] / 100)
    for name, theirs in tables[1].groupby("species"):
        ours = stored[1].mutual_information_rate.sel(varied=name, velocity=theirs.velocity.values)
        yield f"Fig. 2, velocity of {name}", *compare(ours, theirs.rate, theirs["sem"])
    for way in ("forward", "backward"):
        theirs, ours = (
            tables[2],
            stored[2].transfer_entropy_rate.sel(direction=way, mu=tables[2].mu.values),
        )
        yield (
            f"Fig. 3, {way}",
            *compare(ours, theirs[way], theirs[f"{way}_sem"], 0.05 * theirs[way] + 5e-5),
        )


def with_gamma_closure(folder):
    """The sweeps where the closure matters, run again with the paper's."""
    options = {"source": "A", "target": "C", "method": "moments", "closure": "gamma"}
    theirs = pd.read_csv(folder / "published_fig2.csv").query("species == 'B'")
    v = xr.DataArray(theirs.velocity.values, dims="v")
    sweep = {"k3": v, "k4": v}
    paths = pm.path_information(
        FEEDFORWARD, time=[200], samples=10_000, parameters=sweep, **options
    )
    ours = pm.summarize(pm.stationary_rate(paths, 0)).mutual_information_rate.compute()
    yield "Fig. 2, velocity of B", *compare(ours, theirs.rate, theirs["sem"])
    theirs = pd.read_csv(folder / "published_fig3.csv").query("mu <= 0.6")
    options |= {"time": [8361, 9967], "samples": 5000, "parameters": {"mu": theirs.mu.values}}
    paths = pm.path_information(pm.example("switch"), **options)
    ours = pm.summarize(pm.stationary_rate(paths, 8361)).transfer_entropy_rate.compute()
    for way in ("forward", "backward"):
        errors = theirs[f"{way}_sem"], 0.05 * theirs[way] + 5e-5
        yield f"Fig. 3, {way}, mu to 0.6", *compare(ours.sel(direction=way), theirs[way], *errors)


def exact_values():
    for name, case in CASES.items():
        expected, error = np.transpose([case["forward"], case["backward"]])
        for method, samples in (
            ("moments", 40_000),
            ("exact", 1000 if name == "three_node" else 5000),
        ):
            row = [f"{name}, {method}"]
            slack = 0.06 * expected * (method == "moments" and not name.endswith("_node"))
            for estimator in ("likelihood", "intensity"):
                paths = pm.path_information(
                    pm.network(case["model"]),
                    *(case["source"], case["target"]),
                    **{"time": [case["time"]], "observe": case["observe"], "samples": samples},
                    **{"method": method, "estimator": estimator},
                )
                ours = pm.compute(pm.summarize(paths), progress=False).transfer_entropy.isel(time=0)
                row += compare(ours, expected, error, slack)
            yield row


@section
def figures(paper):
    header = ["values", "standard errors", "share of allowance"]
    table("Largest difference from the paper", header, published(paper))
    table("The same with closure='gamma'", header, with_gamma_closure(paper))


@section
def exact():
    header = ["case", *["standard errors", "share of allowance"] * 2]
    table("Difference from exact values: likelihood, then intensity", header, exact_values())
