"""Run Figs. 1 to 3 of Moor and Zechner at the paper's full size, into this folder.

python data/regenerate.py [NAME ...]

The tests call the same functions with smaller sizes, and compare the results with the files.
"""

import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

import pathmi_xr as pm

VELOCITIES = (0.5, 0.75, 1, 2, 3, 5, 6, 10, 15, 20, 40)
STRENGTHS = tuple(sorted([0.05, 0.55, *(np.arange(1, 16) / 10)]))


def labelled(name, values):
    return xr.DataArray(values, coords={name: values})


def figure_1(samples=10_000):
    net = pm.with_values(pm.example("feedforward"), {"k3": 1, "B": 100, "C": 1000})
    paths = pm.path_information(
        net, "A", "C", time=np.linspace(0, 200, 150), samples=samples, method="moments"
    )
    return pm.summarize(paths)


def velocities(values):
    varied = labelled("varied", ["A", "B", "C"])
    v = labelled("velocity", list(values))
    a, b, c = v.where(varied == "A", 1), v.where(varied == "B", 0.1), v.where(varied == "C", 1)
    return {"k1": a, "k2": a / 10, "k3": b, "k4": b, "k5": c, "k6": c / 10}


def figure_2(precision=0.01, velocity=VELOCITIES):
    net, sweep = pm.example("feedforward"), velocities(velocity)
    return pm.information_rate(net, "A", "C", parameters=sweep, precision=precision)


def figure_2_transient(samples=10_000, velocity=VELOCITIES):
    """What the paper plots: I(200)/200, by moments."""
    net, sweep = pm.example("feedforward"), velocities(velocity)
    paths = pm.path_information(
        net, "A", "C", time=200, samples=samples, parameters=sweep, method="moments"
    )
    return pm.summarize(pm.stationary_rate(paths, burn_in=0))


def figure_2_direct(precision=0.01):
    return pm.information_rate(pm.example("two_node"), "A", "B", precision=precision)


def figure_3(precision=0.004, mu=STRENGTHS):
    net, sweep = pm.example("switch"), {"mu": list(mu)}
    return pm.information_rate(net, "A", "C", parameters=sweep, precision=precision)


def figure_3_moments(samples=5000, mu=STRENGTHS):
    """What the paper plots: the growth from t = 8361 to 9967, by moments."""
    sweep = {"mu": list(mu)}
    times = [8361, 9164, 9967, 10_000]
    net = pm.example("switch")
    paths = pm.path_information(
        net, "A", "C", time=times, samples=samples, parameters=sweep, method="moments"
    )
    return pm.summarize(pm.stationary_rate(paths.sel(time=times[:3]), burn_in=8361))


def figure_3_counts(samples=5000):
    sweep = {"mu": [0.05, 0.7, 1]}
    return pm.simulate(pm.example("switch"), time=[10_000], samples=samples, parameters=sweep)


if __name__ == "__main__":
    start = time.perf_counter()
    for name in sys.argv[1:] or [name for name in globals() if name.startswith("figure_")]:
        print(pm.save(globals()[name](), Path(__file__).with_name(f"{name}.nc")).name)
    print(f"{time.perf_counter() - start:.0f} s in all")
