"""How long a user waits for what should be quick."""

import compileall
import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import pathmi_xr as pm
from pathmi_xr.model.printing import format_formula
from pathmi_xr.model.propensities import macroscopic
from pathmi_xr.model.values import point_values

from ..common import (
    FEEDFORWARD,
    in_new_process,
    numbers,
    on_one_core,
    side_by_side,
    table,
    timed,
)
from ..published import OPTIONS, horizon_of
from ..sections import section

FIRST = """
from pathmi_xr.__main__ import main
import contextlib, io
with contextlib.redirect_stdout(io.StringIO()):
    main("feedforward --source A --target C --precision 0.01 --quiet".split())
"""
SAVING = """
import os, sys, time, dask.callbacks, numpy as np, pathmi_xr as pm
def first(key, graph, _):
    if len(graph) > 500:
        print(time.perf_counter() - start, flush=True)
        os._exit(0)
start, sweep = time.perf_counter(), {"k5": np.linspace(0.5, 2, 1000)}
paths = pm.path_information(pm.example("feedforward"), "A", "C", time=200, samples=100_000,
                            parameters=sweep, method="moments")
with dask.callbacks.Callback(pretask=first):
    pm.save(pm.summarize(pm.stationary_rate(paths)), os.environ["FILE"], progress=False)
"""


def stiff(size=50):
    """Enzymes that bind fast and turn over slowly, each making the next one's substrate."""
    lines = ["-> S0; 5"]
    for i in range(steps := size // 3):
        lines += [f"S{i} + E{i} -> C{i}; 1e3*S{i}*E{i}", f"C{i} -> S{i} + E{i}; 1e4*C{i}"]
        lines += [f"C{i} -> E{i} + S{i + 1}; C{i}", f"E{i} = 20"]
    return pm.network("\n".join([*lines, f"S{steps} -> P; S{steps}", "P -> ; P/10"]))


def plain_lsoda(net, horizon):
    """Its seconds with a right-hand side in plain Python. Events are left out."""
    names, point = list(net.moving), point_values(net, {})
    laws = (format_formula(macroscopic(x, set(names))).replace("^", "**") for x in net.propensities)
    known = vars(np) | {"ln": np.log, "min": min, "max": max} | point
    try:
        rates = eval(f"lambda time, {', '.join(names)}: [{', '.join(laws)}]", known)
        changes = np.array([[x.get(name, 0) for name in names] for x in net.changes], float)
        problem = (
            lambda t, y: rates(t, *y.tolist()) @ changes,
            (0, horizon),
            [point[x] for x in names],
        )
        return timed(solve_ivp, *problem, method="LSODA", rtol=1e-8, atol=1e-10)[0]
    except (ArithmeticError, NameError, SyntaxError, TypeError, ValueError):
        return np.nan


def mean_fields(folder):
    """Those that take over half a second, and the stiff network."""
    cases = {"A stiff network of 50 species": (stiff(), 200)}
    for path in sorted(Path(folder).glob("*.xml")):
        try:
            net = pm.read_network(path, counts_per_unit=100, **OPTIONS)
            cases[path.stem] = net, horizon_of(net)
        except pm.ModelError:
            continue
    for i, (name, (net, horizon)) in enumerate(cases.items()):
        if (seconds := timed(pm.mean_field, net, time=horizon)[0]) > 0.5 or not i:
            yield name, f"{seconds:.2f}", f"{plain_lsoda(net, horizon):.2f}"


def first_answer():
    def seconds(code):
        with tempfile.TemporaryDirectory() as empty:
            return timed(lambda: numbers(in_new_process(code, PATHMI_XR_CACHE=empty)))[0]

    compileall.compile_dir(Path(pm.__file__).parent, quiet=1)  # as an installation does
    imports = "import numba, scipy.stats, xarray, dask.array"
    ours, theirs = side_by_side(lambda: seconds(FIRST), lambda: seconds(imports), rounds=5).T
    yield (
        f"The first command ({np.median(ours):.0f} s), over the imports",
        6,
        f"{np.median(ours / theirs):.1f}",
    )


def others():
    driven = pm.network(FEEDFORWARD.text.replace("-> A; k1", "-> A; k1*(1 + sin(time/8))"))
    calls = [
        lambda x=x: on_one_core(
            pm.path_information, x, "A", "C", time=200, samples=8, method="moments"
        )[0]
        for x in (driven, FEEDFORWARD)
    ]
    ours, plain = side_by_side(*calls, rounds=21)[1:].T
    yield (
        "Milliseconds that a stimulus adds to a second call",
        10,
        f"{1e3 * np.median(ours - plain):.0f}",
    )
    sweeps = [
        lambda x=x: timed(
            pm.analytical_information, FEEDFORWARD, "A", "C", time=200, parameters={"k1": x}
        )[0]
        for x in (np.linspace(0.5, 2, 100), 2.0)
    ]
    many, one = side_by_side(*sweeps)[1:].T
    yield "`analytical_information` of 100 points, over one", "", f"{np.median(many / one):.1f}"
    with tempfile.TemporaryDirectory() as folder:
        (seconds,) = numbers(in_new_process(SAVING, FILE=Path(folder) / "rates.nc"))
    yield "Seconds to the first task of saving 1,000 points", 5, f"{seconds:.1f}"


@section
def mean_field(biomodels):
    table("Mean fields", ("Model", "Seconds", "LSODA's"), mean_fields(biomodels))


@section
def short_jobs():
    table("Waits", ("Wait", "At most", "Found"), [*first_answer(), *others()])
