"""`information_rate` on networks at their real sizes, beside a brute-force baseline.

That program takes a file of cases and a name, and prints its estimate as JSON.
"""

import json
import subprocess
import sys
import time
import tomllib

import numpy as np

import pathmi_xr as pm
from pathmi_xr.filters.particle.stretches import snapshots
from pathmi_xr.filters.protocol import Task
from pathmi_xr.model.values import point_values
from pathmi_xr.observation.observers import information_problem
from pathmi_xr.simulation.request import Paths
from pathmi_xr.system.reaction_system import ReactionSystem

from ..common import HERE, cpu, question, table
from ..sections import section

FILES = HERE.parent / "tests" / "references" / "textbook.toml", HERE / "speed" / "pathways.toml"
CASES = {name: (file, x) for file in FILES for name, x in tomllib.loads(file.read_text()).items()}
#: The share of its time that the baseline gives to its filters.
FILTERED = 0.92


def run_baseline(program, name):
    """Its result, from a longer run if a short one has too few blocks."""
    for seconds in ("20", "150", "400"):
        command = [sys.executable, program, CASES[name][0], name, "--seconds", seconds]
        run = subprocess.run(command, capture_output=True, text=True)
        if not run.returncode:
            return json.loads(run.stdout)
    raise RuntimeError(run.stderr)


def warm(function, *arguments, **options):
    """A long job is not run twice, and its time then includes the compiler's."""
    seconds, result = cpu(function, *arguments, **options)
    return cpu(function, *arguments, **options) if seconds < 60 else (seconds, result)


@section
def rates(baseline):
    def rows():
        for name in CASES:
            case, theirs = CASES[name][1], run_baseline(baseline, name)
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


@section
def particles(baseline):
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
        for name in CASES:
            own = run_baseline(baseline, name)
            size, stretch, block = own["particles"], own["stretch"], own["block"]
            # It drops its first block, and on average stops halfway past its time in the last.
            theirs = FILTERED * own["seconds"] / ((own["blocks"] + 0.5) * block * size)
            ours = seconds_per_particle(CASES[name][1], size, stretch, block)
            yield name, f"{1e9 * ours:,.0f}", f"{1e9 * theirs:,.0f}", f"{ours / theirs:.2f}"

    title = "Nanoseconds per particle and unit of time, for all sets"
    table(title, ["network", "ours", "the baseline's", "ratio"], rows())
