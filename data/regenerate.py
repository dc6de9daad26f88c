"""Run Figs. 1 to 3 of Moor and Zechner at the paper's full size, into this folder.

python data/regenerate.py
"""

import time
from pathlib import Path

import numpy as np
import xarray as xr

import pathmi_xr as pm


def labelled(name, values):
    return xr.DataArray(values, coords={name: values})


def figure_1():
    net = pm.with_values(pm.example("feedforward"), {"k3": 1, "B": 100, "C": 1000})
    paths = pm.path_information(net, "A", "C", time=np.linspace(0, 200, 150), samples=10_000)
    return pm.summarize(paths)


def figure_2():
    varied = labelled("varied", ["A", "B", "C"])
    v = labelled("velocity", [0.5, 0.75, 1, 2, 3, 5, 6, 10, 15, 20, 40])
    a, b, c = v.where(varied == "A", 1), v.where(varied == "B", 0.1), v.where(varied == "C", 1)
    sweep = {"k1": a, "k2": a / 10, "k3": b, "k4": b, "k5": c, "k6": c / 10}
    net = pm.example("feedforward")
    paths = pm.path_information(net, "A", "C", time=200, samples=10_000, parameters=sweep)
    return pm.summarize(pm.stationary_rate(paths, burn_in=0))


def figure_2_direct():
    paths = pm.path_information(pm.example("two_node"), "A", "B", time=200, samples=10_000)
    return pm.summarize(pm.stationary_rate(paths, burn_in=0))


def figure_3():
    sweep = {"mu": sorted([0.05, 0.55, *(np.arange(1, 16) / 10)])}
    times = [8361, 9164, 9967, 10_000]
    net = pm.example("switch")
    paths = pm.path_information(net, "A", "C", time=times, samples=5000, parameters=sweep)
    return pm.summarize(pm.stationary_rate(paths.sel(time=times[:3]), burn_in=8361))


def figure_3_counts():
    sweep = {"mu": [0.05, 0.7, 1]}
    return pm.simulate(pm.example("switch"), time=[10_000], samples=5000, parameters=sweep)


if __name__ == "__main__":
    start = time.perf_counter()
    for figure in (figure_1, figure_2, figure_2_direct, figure_3, figure_3_counts):
        print(pm.save(figure(), Path(__file__).with_name(f"{figure.__name__}.nc")).name)
    print(f"{time.perf_counter() - start:.0f} s in all")
