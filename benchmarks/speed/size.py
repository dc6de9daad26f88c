"""Large networks: the wait for a first result from an empty cache, its memory, and the pace."""

import tempfile

from ..common import in_new_process, numbers, table
from ..sections import section

CODE = """
import resource, warnings, pathmi_xr as pm
from benchmarks import common
import networks
from networks import cascade, tangle
warnings.simplefilter("ignore", pm.ClosureWarning)
net = %s
by_moments = lambda *x, **y: pm.path_information(*x, method="moments", **y)
call = (pm.simulate, net) if %r else (by_moments, net, "S0", f"S{len(net.species) - 1}")
(first, _), (again, result) = (common.on_one_core(*call, time=5, samples=32) for _ in range(2))
print(first, resource.getrusage(0).ru_maxrss / 1e3, again / float(result.events.sum()) * 1e9)
"""
JOBS = [
    *((f"cascade({size})", False) for size in (50, 101)),
    ("tangle(101, 400)", False),
    ("tangle(250, 1500)", True),
]


def rows():
    for net, simulated in JOBS:
        with tempfile.TemporaryDirectory() as folder:
            found = numbers(in_new_process(CODE % (net, simulated), PATHMI_XR_CACHE=folder))
        yield (
            net,
            "simulate" if simulated else "moments",
            *(f"{float(f'{x:.2g}'):g}" for x in found),
        )


@section
def large_networks():
    table("Large networks", ["network", "job", "seconds", "MB", "ns per event"], rows())
