"""A likelihood and its search, beside plain NumPy."""

from functools import partial

import numpy as np
from forward_backward import CAMERA, M, forward, generator
from scipy.linalg import expm
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import pathmi_xr as pm

from ..common import table, timed, warm_ratio
from ..sections import section


def speed():
    net, names = pm.network(CAMERA), ["k_on", "k_off", "r", "gain", "noise"]
    record = pm.simulate_record(net, "F", time=50, samples=200)
    values, truth = record["F"].to_numpy().reshape(200, -1), np.log([0.3, 0.5, 8, 20, 30])
    starts = truth + np.random.default_rng(0).uniform(-0.5, 0.5, (3, 5))

    def plain(x):
        step = expm(generator(*x[:3]) / 2)
        return forward(values, step, np.eye(len(M))[0], x[3] * M + 100, x[4]).sum()

    def search(make):
        function, bounds = make(), np.c_[truth - 1, truth + 1]
        found = (minimize(lambda x: -function(np.exp(x)), x, bounds=bounds) for x in starts)
        return min(found, key=lambda x: x.fun).x

    ours = partial(pm.likelihood_function, net, record, names)
    gap = abs(search(ours) - search(lambda: plain)).max()
    ratio = warm_ratio(lambda: timed(search, ours)[0], lambda: timed(search, lambda: plain)[0], 3)
    yield f"The search's time over NumPy's (the estimates differ by {gap:.1%})", 1.5, f"{ratio:.2f}"
    function, inside = ours(), []
    frozen = function._frozen(0, np.arange(200), 1.0, function.levels[0])
    shortcut = frozen.shortcut

    def timed_shortcut(*arguments):
        inside.append(timed(shortcut, *arguments))
        return inside[-1][1]

    timed_shortcut.work = shortcut.work
    frozen.shortcut = timed_shortcut
    added = [timed(function, np.exp(truth))[0] - inside[-1][0] for _ in range(50)]
    yield "Milliseconds that a call adds to the filter's", 2, f"{1e3 * np.median(added):.2f}"


@section
def likelihood():
    with threadpool_limits(1):
        table("200 cells of 100 frames", ("Figure", "At most", "Found"), speed())
