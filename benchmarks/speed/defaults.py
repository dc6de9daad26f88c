"""What the default calls cost, beside an earlier commit's."""

from functools import partial

import numpy as np
from networks import RATES

from ..common import SETUPS, servers, side_by_side, table
from ..sections import section

#: Run in each version: it answers each call that it is sent with the seconds.
SERVER = """
import sys, warnings, pathmi_xr as pm
from benchmarks import common
import networks
warnings.simplefilter("ignore")
for line in sys.stdin:
    name, turn = line.split(",")
    if name in common.SETUPS:
        net, horizon, _ = common.SETUPS[name]
        # Another horizon each time, so that no choice of a filter is remembered.
        call = pm.path_information, net, "A", "C"
        options = {"time": horizon + int(turn), "samples": 10_000 if int(turn) else 64}
    else:
        case = networks.RATES[name]
        call = pm.information_rate, pm.network(case["model"]), case["source"], case["target"]
        options = {"seed": int(turn)}
    print(common.on_one_core(*call, **options)[0], flush=True)
"""


@section
def times(commit):
    def seconds(server, name, turns):
        print(name, next(turns), sep=",", file=server.stdin, flush=True)
        return float(server.stdout.readline())

    def both(name, rounds):
        """This checkout's median seconds and the earlier commit's, after a turn that compiles."""
        measures = [partial(seconds, x, name, iter(range(rounds + 1))) for x in (new, old)]
        return np.median(side_by_side(*measures, rounds=rounds + 1)[1:], axis=0)

    def row(label, limit, ours, earlier):
        return label, f"{ours:.2f}", f"{earlier:.2f}", f"{ours / earlier:.2f}", limit

    def rows():
        medians = np.median([both(name, 3) for name in RATES], axis=0)
        yield row("`information_rate`, the median of `rates.toml`", 2, *medians)
        for name in SETUPS:
            yield row(f"`path_information`, 10,000 paths of {name}", 1.3, *both(name, 3))

    with servers(commit, SERVER) as (old, new):
        table("Times", ("Call", "Seconds", f"At {commit}", "Ratio", "Limit"), rows())
