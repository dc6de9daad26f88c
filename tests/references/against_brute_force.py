"""Comparing each method, path by path, with the brute-force filters of `master_equation`."""

import warnings

import numpy as np
from master_equation import HORIZON, NAMES, information, random_case

import pathmi_xr as pm

#: The largest error on a path, in nats. Every count fits the hybrid grid, so that filter is exact
#: but for its steps. The particles' bound is over four times their noise. These counts are the
#: worst that the moment closure can meet, so it only has to be of the right size, or else warn.
TOLERANCES = {"exact": 2e-3, "hybrid": 2e-3, "particles": 0.15, "moments": 1.5}
OPTIONS = {"hybrid": {"grid": NAMES, "step_tolerance": 1e-4}, "particles": {"particles": 40_000}}


def errors(seed, samples, methods=tuple(TOLERANCES)):
    """By method, the largest error on any path of one random network, unless a closure warns."""
    case, shared = random_case(seed), {"samples": samples, "seed": seed}
    net = pm.network(case.text)
    names, right = [*NAMES, *["d"] * ("d" in net.random)], []
    for _, rows in pm.simulate_record(net, names, time=HORIZON, **shared).groupby("sample"):
        path = rows.assign(d=rows.get("d", 1.5))[[*NAMES, "d"]].to_numpy(float)
        right.append(information(case, rows.time.to_numpy(), path))
    largest = {}
    for method in (x for x in methods if x != "moments" or "d" not in net.random):
        options = {"given": case.given, "method": method, **shared, **OPTIONS.get(method, {})}
        with warnings.catch_warnings(record=True, action="always") as caught:
            lazy = pm.path_information(net, case.source, case.target, time=[HORIZON], **options)
            paths = pm.compute(lazy, progress=False).isel(time=0)
        if method == "moments" and any(x.category is pm.ClosureWarning for x in caught):
            continue
        initial = paths.get("initial_information", np.zeros(samples))
        largest[method] = abs(np.vstack([paths.transfer_entropy, initial]).T - right).max()
    return largest
