"""Networks and comparisons that several test files use."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st
from networks import CASES, EXTENDED

import pathmi_xr as pm

ROOT = Path(__file__).parent.parent
METHODS = ["moments", "hybrid", "exact", "particles"]
ESTIMATORS = ["likelihood", "intensity"]
doubts_allowed = pytest.mark.filterwarnings("ignore::pathmi_xr.ClosureWarning")
low_counts_allowed = pytest.mark.filterwarnings("ignore:The theory may be far off")


def run_case(name, **options):
    """The transfer entropies at the horizon of a case of exact.toml."""
    case = CASES[name]
    arguments = {"time": [case["time"]], "observe": case["observe"], "method": "moments"} | options
    lazy = pm.path_information(
        pm.network(case["model"]), case["source"], case["target"], **arguments
    )
    return pm.compute(lazy, progress=False).isel(time=-1)


def assert_extended(name, method, samples, share=0.0, **options):
    """A case of extended.toml is met within 4 combined standard errors, and a share beyond."""
    case = EXTENDED[name]
    options |= {key: case[key] for key in ("start", "given") if key in case}
    found = information(case, method=method, samples=samples, **options)
    for direction in ("forward", "backward"):
        mean, error = case[direction]
        values = found.transfer_entropy.sel(direction=direction)
        assert_mean(values, mean, error, slack=share * mean)
    return found


def mean_and_sem(samples):
    samples = np.asarray(samples)
    return samples.mean(), samples.std(ddof=1) / np.sqrt(samples.size)


#: The start of a law that is as good as linear in x, but that Kalman's filter is not chosen for.
BENT = "normal(x + 1e-12*x^3"


def assert_mean(samples, expected, error=0.0, slack=0.0):
    """Within 4 combined standard errors, plus any stated slack."""
    mean, sem = mean_and_sem(samples)
    assert abs(mean - expected) <= 4 * np.hypot(sem, error) + slack, (mean, sem, expected)


def python(code, *arguments, env=None, **options):
    """Run some code in a new process."""
    environment = os.environ | {name: str(value) for name, value in (env or {}).items()}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True, **options)


@st.composite
def random_networks(draw, feedback=True, prefix="S"):
    """Small stable networks of catalysis, conversion and repression, as lists of lines.

    The first and the last species never change together.
    """
    names = [f"{prefix}{i}" for i in range(draw(st.integers(2, 4)))]
    rate = st.sampled_from([0.5, 1, 1.5, 2])
    lines = [f"-> {names[0]}; {draw(rate)}"]
    for i, name in enumerate(names):
        lines += [f"{name} -> ; {draw(rate)}*{name}", f"{name} = {draw(st.integers(0, 4))}"]
        if i:
            parent = names[draw(st.integers(0, i - 1))]
            converts = draw(st.booleans()) and (parent, name) != (names[0], names[-1])
            kept = "" if converts else f"{parent} + "
            lines.append(f"{parent} -> {kept}{name}; {draw(rate)}*{parent}")
    if feedback and draw(st.booleans()):
        lines.append(f"-> {names[0]}; {draw(rate)}*4/(2 + {names[-1]})")
    return lines, names


def information(case, **options):
    """A case's paths at its horizon. It is a table of a .toml file, or one of HARD."""
    if isinstance(case, dict):
        case = case["model"], case["source"], case["target"], case.get("time", 30)
    text, source, target, horizon = case
    options = {"time": [horizon], "method": "moments"} | options
    lazy = pm.path_information(pm.network(text), source, target, **options)
    return pm.compute(lazy, progress=False).isel(time=-1)


def assert_close_on_paths(found, reference, share):
    """The same paths' mean information is within a share of the reference's."""
    found, reference = found.mutual_information.values, reference.mutual_information.values
    assert_mean(found - reference, 0, slack=share * reference.mean())


def model(text, **options):
    """A network from one line, in which a bar stands for a line break."""
    return pm.network(text.replace(" | ", "\n"), **options)


def assert_rate(text, source, target, expected, error=0.0):
    """`information_rate` converges, within 4 combined standard errors of a value."""
    rates = pm.compute(pm.information_rate(model(text), source, target), progress=False)
    mean, sem = rates.mutual_information_rate.values
    assert rates.converged and abs(mean - expected) <= 4 * np.hypot(sem, error), (mean, sem)


def filtered(text, rows, **options):
    """`filter_record` at the end of a record."""
    lazy = pm.filter_record(model(text), rows, time=[rows["time"][-1]], **options)
    return pm.compute(lazy, progress=False).isel(time=0)
