"""Read, simulate and integrate every SBML file in a folder, beside libroadrunner if it is there.

The mean fields are compared at a system size large enough for initial counts not to be rounded,
relative to each species' largest amount.
"""

from importlib.util import find_spec

import numpy as np

import pathmi_xr as pm

from ..common import table, timed
from ..published import OPTIONS, horizon_of
from ..sections import section


def simulated(path):
    net = pm.read_network(path, counts_per_unit=100, **OPTIONS)
    horizon = horizon_of(net)
    while True:
        status = pm.simulate(net, time=horizon, samples=4, max_events=10**6).status.values
        if not (status == 1).any():
            return f"to {horizon:.3g}" + (f", status {status.max()}" if status.any() else "")
        horizon /= 10


def disagreement(path):
    import roadrunner

    for size in (1e14, 1e9, 1e6, 1e3):
        try:
            net = pm.read_network(path, counts_per_unit=size, **OPTIONS)
            break
        except pm.ModelError:
            continue
    times = np.linspace(0, horizon_of(net), 101)
    runner, names = roadrunner.RoadRunner(str(path)), list(net.dynamic or net.species)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-14
    runner.integrator.maximum_num_steps = 10**6
    try:
        theirs = np.array(runner.simulate(times=times, selections=names)).T
    except RuntimeError:
        return "libroadrunner fails"
    ours = pm.mean_field(net, time=times).counts.sel(species=names).values / size
    errors = abs(ours - theirs) / (abs(theirs).max(axis=1, keepdims=True) + 1e-100)
    note = " (its amounts go negative)" if theirs.min() < -1e-9 else ""
    return f"{errors.max():.1e}{note}"


def rows(folder):
    for path in sorted(folder.glob("*.xml")):
        try:
            seconds, outcome = timed(simulated, path)
        except pm.ModelError as error:
            yield path.stem, f"refused: {str(error).partition(': ')[2][:300]}", "", ""
            continue
        yield path.stem, outcome, f"{seconds:.1f}", find_spec("roadrunner") and disagreement(path)


@section
def reading(biomodels):
    header = ["file", "simulated", "seconds", "mean field against libroadrunner"]
    table("Real models", header, rows(biomodels))
