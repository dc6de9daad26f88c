"""Every method against a brute-force master equation, on many random networks.

The networks have laws in time, events, random starts, totals and third parties. Each takes about
ten seconds, mostly to compile.
"""

import numpy as np
from against_brute_force import TOLERANCES, errors

from ..common import table
from ..sections import section


@section
def random_networks(count=60):
    runs = [errors(seed, samples=8) for seed in range(count)]
    rows = []
    for method, tolerance in TOLERANCES.items():
        found = np.array([run[method] for run in runs if method in run])
        figures = (f"{x:.1g}" for x in (np.median(found), found.max(), tolerance))
        rows.append([method, len(found), *figures])
    header = ["Method", "Networks", "Median", "Largest", "Tolerance"]
    table("The error on the worst of 8 paths, in nats", header, rows)
