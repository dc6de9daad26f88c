"""This checkout's kernels against an earlier commit's and rebop's inner loop, taking turns."""

from functools import partial

import numpy as np
from networks import TEXTBOOK

import pathmi_xr as pm

from ..common import SETUPS, servers, side_by_side, table
from ..sections import section
from .baselines import rebop_mass_action, rebop_per_event

#: Run in each version: for each job that it is sent, it answers with the seconds per event.
RELEASE = "7585184"
SERVER = """
import sys, pathmi_xr as pm
from benchmarks import common
import networks
for line in sys.stdin:
    name, method, samples = line.split(",")
    options, sides = {"method": method}, ("A", "C")
    if name in common.SETUPS:
        net, horizon, _ = common.SETUPS[name]
    else:
        net, horizon, sides = pm.network(networks.TEXTBOOK[name]["model"]), 500, ("TF", "P")
        options["grid"] = ["On", "M"]
    call = (pm.simulate, net) if method == "simulate" else (pm.path_information, net, *sides)
    options = {} if method == "simulate" else options
    seconds, result = common.on_one_core(*call, time=horizon, samples=int(samples), **options)
    print(seconds / float(result.events.sum()), flush=True)
"""
JOBS = [
    *((name, "simulate", 2 * samples) for name, (*_, samples) in SETUPS.items()),
    *((name, "moments", samples // 2) for name, (*_, samples) in SETUPS.items()),
    ("Fig. 2", "exact", 100),
    ("Fig. 2", "particles", 1),
    ("factor_to_protein", "hybrid", 64),
]


def seconds(server, job):
    print(*job, sep=",", file=server.stdin, flush=True)
    return float(server.stdout.readline())


def rows(old, new):
    for job in JOBS:
        if job[0] in SETUPS:
            rebop = partial(rebop_per_event, *SETUPS[job[0]][:2], whole_calls=False)
        else:
            rebop = partial(rebop_mass_action, pm.network(TEXTBOOK[job[0]]["model"]))
        measures = partial(seconds, new, job), partial(seconds, old, job), rebop
        ours, *others = side_by_side(*measures, rounds=12)[1:].T
        ratios = (f"{np.median(ours / other):.2f}" for other in others)
        yield f"{job[1]}, {job[0]}", f"{np.median(ours) * 1e9:.3g}", *ratios


@section
def kernels(commit):
    with servers(commit, SERVER) as both:
        header = ["job", "ns per event", "ratio", "over rebop"]
        table(f"Time over that of commit {commit}", header, rows(*both))
