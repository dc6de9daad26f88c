"""Choose the closure for three different species, by comparison with the particle filter.

python benchmarks/closure.py
"""

from common import RECEPTOR, cascade, table
from methods import error, run

import pathmi_xr as pm
from pathmi_xr._jit.cache import built_once
from pathmi_xr.filters.moment_closure import closure, running

WEIGHTS = {"0": 0, "1/3": 1 / 3, "2/3": 2 / 3, "1": 1}
JOBS = {
    "five hidden species, counts of 10": (cascade(7), "S0", "S6", 40, "counts", 200),
    "five hidden species, counts of 2": (cascade(7, 2), "S0", "S6", 100, "counts", 300),
    "receptor with three states": (pm.network(RECEPTOR), "L", "Y", 20, "counts", 300),
}


def rows():
    for name, job in JOBS.items():
        truth, cells = run(job, "particles", "likelihood")[0], []
        for weight in WEIGHTS.values():
            closure.THREE_SPECIES_WEIGHT = weight
            running._program = built_once(running._program.__wrapped__)  # forget the last weight
            values = run(job, "moments", "likelihood")[0]
            cells.append(f"{error(values, truth)} ({(values - truth).std() / truth.std():.2f})")
        yield name, *cells


if __name__ == "__main__":
    table("Error in percent (and scatter) by weight", ["network", *WEIGHTS], rows())
