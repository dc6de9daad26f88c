"""The set-ups and the stopwatch that the benchmarks share."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np

import pathmi_xr as pm

HERE = Path(__file__).parent
FEEDFORWARD = pm.example("feedforward")
#: The three published set-ups: a network, its horizon, and samples for about half a second.
SETUPS = {
    "Fig. 1": (pm.with_values(FEEDFORWARD, {"k3": 1, "B": 100, "C": 1000}), 200, 1024),
    "Fig. 2": (FEEDFORWARD, 200, 10_000),
    "Fig. 3": (pm.example("switch"), 10_000, 256),
}


def relay(kinases=5):
    """A signal A, and kinases of 100 molecules that each activate the next. C is the last."""
    lines = ["-> A; 5", "A -> ; 0.1*A", "A = 50"]
    active = ["A", *(f"P{i}" for i in range(1, kinases)), "C"]
    for i, (above, kinase) in enumerate(pairwise(active)):
        lines += [
            f"K{i} -> {kinase}; 0.02*{above}*K{i}",
            f"{kinase} -> K{i}; {kinase}",
            f"K{i} = 50; {kinase} = 50",
        ]
    return pm.network("\n".join(lines))


def timed(function, *arguments, **options):
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def on_one_core(function, *arguments, **options):
    """Time a whole job, from the call that builds it to the computed Dataset."""
    return timed(lambda: function(*arguments, **options).compute(scheduler="synchronous"))


def cpu(function, *arguments, **options):
    """The processor's seconds for a whole job on one thread, and its result."""
    start = time.process_time()
    result = function(*arguments, **options).compute(scheduler="synchronous")
    return time.process_time() - start, result


def side_by_side(*measures, rounds=5):
    """Rounds by measures. Taking turns cancels most of a shared machine's changes in speed."""
    return np.array([[measure() for measure in measures] for _ in range(rounds)])


def warm_ratio(first, second, rounds):
    """The median of one measure over another, after a round that warms both."""
    ours, others = side_by_side(first, second, rounds=rounds + 1)[1:].T
    return np.median(ours / others)


def in_new_process(code, package=HERE.parent, **env):
    """Start some code on the package in some folder. `numbers` gives what it printed."""
    env["PYTHONPATH"] = os.pathsep.join(map(str, (package, HERE.parent)))
    environment = os.environ | {name: str(value) for name, value in env.items()}
    command = [sys.executable, "-P", "-c", code]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=environment, **pipes)


@contextmanager
def servers(commit, code):
    """A process that runs some code on that commit's package, and one on this checkout's."""
    archive = subprocess.check_output(["git", "archive", commit, "pathmi_xr"], cwd=HERE.parent)
    with tempfile.TemporaryDirectory() as folder:
        tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder, filter="data")  # noqa: SIM115
        with (
            in_new_process(code, folder) as old,
            in_new_process(code) as new,
        ):
            yield old, new


def numbers(process):
    output = process.communicate()[0]
    if process.returncode:
        raise RuntimeError("a benchmark's process failed")
    return [float(word) for word in output.split()]


def table(title, header, rows):
    """Print a Markdown table, a row at a time."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def question(case):
    """The network, the source and the target of a reference case."""
    return pm.network(case["model"]), case["source"], case["target"]
