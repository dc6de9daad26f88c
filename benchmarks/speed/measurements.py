"""Filtering and smoothing movies."""

import tracemalloc
from functools import partial

import numpy as np
from forward_backward import CAMERA, M, forward, generator
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

import pathmi_xr as pm

from ..common import on_one_core, table, timed, warm_ratio
from ..sections import section


def speed():
    net = pm.network(CAMERA)
    sizes = (1000, 200), (10_000, 200), (1000, 2000)
    records = {x: pm.simulate_record(net, "F", time=x[1] / 2, samples=x[0]) for x in sizes}
    values, step = records[sizes[0]]["F"].to_numpy().reshape(sizes[0]), expm(generator() / 2)

    def ours(size=sizes[0], smooth=False):
        return on_one_core(pm.filter_record, net, records[size], method="exact", smooth=smooth)[0]

    def plain():
        return timed(forward, values, step, np.eye(len(M))[0], 20.0 * M + 100, 30)[0]

    def peak(size):
        tracemalloc.start()
        ours(size)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    yield "The filter's time over NumPy's", 2, f"{warm_ratio(ours, plain, 9):.1f}"
    yield (
        "The smoother's over the filter's",
        3,
        f"{warm_ratio(partial(ours, smooth=True), ours, 5):.1f}",
    )
    for size, what in zip(sizes[1:], ("cells", "frames"), strict=True):
        yield (
            f"Time for ten times the {what}",
            12,
            f"{warm_ratio(partial(ours, size), ours, 3):.1f}",
        )
        yield f"Memory for ten times the {what}", 10, f"{peak(size)[0] / peak(sizes[0])[0]:.1f}"


@section
def movies():
    with threadpool_limits(1):
        table("1,000 cells of 200 frames", ("Ratio", "At most", "Found"), speed())
