"""Every method against a brute-force master equation, on many random networks.

python benchmarks/differential.py [NETWORKS]

The networks have laws in time, events, random starts, totals and third parties. Each takes about
ten seconds, mostly to compile. The script fails if any error passes the tests' tolerance.
"""

import sys

import numpy as np
from common import HERE, table

sys.path.insert(0, str(HERE.parent / "tests"))
from against_brute_force import TOLERANCES, errors

if __name__ == "__main__":
    runs = [errors(seed, samples=8) for seed in range(int((sys.argv[1:] or [60])[0]))]
    rows, passed = [], True
    for method, tolerance in TOLERANCES.items():
        own = np.array([run[method] for run in runs if method in run])
        rows.append(
            [method, len(own), *(f"{x:.1g}" for x in (np.median(own), own.max(), tolerance))]
        )
        passed &= own.max() <= tolerance
    header = ["Method", "Networks", "Median", "Largest", "Tolerance"]
    table("The error on the worst of 8 paths, in nats", header, rows)
    sys.exit(not passed)
