"""`information_rate` on networks at their real sizes, beside a brute-force baseline.

python benchmarks/textbook.py BASELINE [rates] [particles] [methods] [spread] [NETWORK ...]

BASELINE is the path of the baseline's `rate.py`. That program is not in this repository. It takes a
file of cases and a name, and prints its estimate as JSON.
"""

import json
import subprocess
import sys
import time
import tomllib
import warnings
from functools import cache

import numpy as np
from common import HERE, RATES, TEXTBOOK, table
from rates import cpu

import pathmi_xr as pm
from pathmi_xr.filters.particle.stretches import snapshots
from pathmi_xr.filters.protocol import Task
from pathmi_xr.model.values import point_values
from pathmi_xr.observation.observers import information_problem
from pathmi_xr.simulation.request import Paths
from pathmi_xr.system.reaction_system import ReactionSystem

FILES = HERE.parent / "tests" / "textbook.toml", HERE / "pathways.toml"
CASES = {name: (file, x) for file in FILES for name, x in tomllib.loads(file.read_text()).items()}
NAMES = [name for name in CASES if name in sys.argv] or list(CASES)
#: The share of its time that the baseline gives to its filters.
FILTERED = 0.92


def question(case):
    return pm.network(case["model"]), case["source"], case["target"]


@cache
def baseline(name):
    """Its result, from a longer run if a short one has too few blocks."""
    for seconds in ("20", "150", "400"):
        command = [sys.executable, sys.argv[1], CASES[name][0], name, "--seconds", seconds]
        run = subprocess.run(command, capture_output=True, text=True)
        if not run.returncode:
            return json.loads(run.stdout)
    raise RuntimeError(run.stderr)


def warm(function, *arguments, **options):
    """A long job is not run twice, and its time then includes the compiler's."""
    seconds, result = cpu(function, *arguments, **options)
    return cpu(function, *arguments, **options) if seconds < 60 else (seconds, result)


def rates():
    def rows():
        for name in NAMES:
            case, theirs = CASES[name][1], baseline(name)
            precision, (right, error) = (
                case.get("precision", 0.01),
                case.get("rate", theirs["rate"]),
            )
            seconds, result = warm(pm.information_rate, *question(case), precision=precision)
            mean, sem = result.mutual_information_rate.values
            excess = max(abs(mean - right) - case.get("slack", 0.005) * right, 0)
            needed = theirs["seconds"] * (theirs["rate"][1] / (precision * right)) ** 2
            allowed = needed / 5 if needed > 60 else max(2 * needed, 10)
            doubt = result.doubt.attrs["flag_meanings"].split()[result.doubt.item()]
            figures = f"{mean:.4g} ± {sem:.2g}", f"{excess / np.hypot(sem, error):.1f}"
            times = (f"{x:.0f}" for x in (seconds, needed, allowed))
            yield name, result.method.item(), doubt, *figures, *times

    header = ["network", "method", "doubt", "rate", "errors off, beyond the slack", "seconds"]
    table("Default arguments", [*header, "the baseline's", "allowed"], rows())


def particles():
    def seconds_per_particle(case, size, stretch, block):
        net, source, target = question(case)
        system = ReactionSystem.of(net)
        problem = information_problem(system, (source,), (target,), "counts")
        point = point_values(system, {})
        for length in (stretch, 2 * block):  # the first run compiles
            paths = Paths(system, point, np.arange(2), np.arange(0, length, stretch) + stretch)
            start = time.process_time()
            snapshots(Task(problem, paths, {}), size)
        return (time.process_time() - start) / (2 * length * size)

    def rows():
        for name in NAMES:
            own = baseline(name)
            size, stretch, block = own["particles"], own["stretch"], own["block"]
            # It drops its first block, and on average stops halfway past its time in the last.
            theirs = FILTERED * own["seconds"] / ((own["blocks"] + 0.5) * block * size)
            ours = seconds_per_particle(CASES[name][1], size, stretch, block)
            yield name, f"{1e9 * ours:,.0f}", f"{1e9 * theirs:,.0f}", f"{ours / theirs:.2f}"

    title = "Nanoseconds per particle and unit of time, for all sets"
    table(title, ["network", "ours", "the baseline's", "ratio"], rows())


def methods():
    def rows():
        for method in ("exact", "particles", "hybrid", "moments"):
            distances, total = [], 0.0
            for case in RATES.values():
                options = {"method": method, "precision": 0.02}
                seconds, result = cpu(pm.information_rate, *question(case), **options)
                (mean, sem), total = result.mutual_information_rate.values, total + seconds
                values, errors = np.transpose([case["forward"], case["backward"]])
                if result.converged:
                    distances.append(abs(mean - values.sum()) / np.linalg.norm([sem, *errors]))
            yield (
                method,
                f"{len(distances)} of {len(RATES)}",
                f"{max(distances):.1f}",
                f"{total:.0f}",
            )

    header = ["method", "converged", "most errors off", "seconds, compiling included"]
    table("Each method on the small networks, at a precision of 2%", header, rows())


def spread(seeds=40, precision=0.02):
    def rows():
        for name in ("switch", "michaelis_menten"):
            case = TEXTBOOK[name]
            runs = [
                cpu(pm.information_rate, *question(case), precision=precision, seed=seed)[1]
                for seed in range(seeds)
            ]
            mean, sem = np.transpose([run.mutual_information_rate.values for run in runs])
            shares = mean / case["rate"][0] - 1
            off = f"{shares.mean():+.1%} ± {shares.std() / seeds**0.5:.1%}"
            yield (
                name,
                f"{mean.std(ddof=1) / np.median(sem):.2f}",
                off,
                sum(x.converged.item() for x in runs),
            )

    header = ["network", "spread over median sem", "mean against the reference", "converged"]
    table(f"{seeds} seeds at a precision of {precision}", header, rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore", pm.ConvergenceWarning)
    sections = rates, particles, methods, spread
    for section in [x for x in sections if x.__name__ in sys.argv] or sections:
        section()
