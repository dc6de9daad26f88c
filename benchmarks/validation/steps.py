"""What steps of second order do to the information, against four stages on the same paths.

The intensity estimator and a hybrid filter's grid always take four stages, so they are left out.
The mean may shift by 0.5% at most, and no further path may fail.
"""

from functools import partial
from unittest import mock

import numpy as np
from networks import CASES, RATES, TEXTBOOK

import pathmi_xr as pm
from pathmi_xr.filters.moment_closure import running

from ..common import on_one_core, table
from ..sections import section

NETWORKS = {**CASES, **{f"{name} (rates)": x for name, x in RATES.items()}, **TEXTBOOK}
#: The events of a path where a case has no horizon, and of all paths.
PATH_EVENTS, EVENTS = 2e4, 4e7


def horizon_and_events(net, case):
    horizon = case.get("time", 10.0)
    for _ in range(1 if "time" in case else 3):
        events = float(pm.simulate(net, time=horizon, samples=32).events.mean())
        horizon *= 1 if "time" in case else min(PATH_EVENTS / max(events, 1), 100)
    return horizon, events if "time" in case else PATH_EVENTS


def compare(case):
    """Each path's relative shift, the further failures and the time ratio; or None if unused."""
    net = pm.network(case["model"])
    horizon, events = horizon_and_events(net, case)
    options = {"time": [horizon], "observe": case.get("observe", "counts")}

    samples = int(EVENTS / events)

    def run():
        question = (
            partial(pm.path_information, method="moments"),
            net,
            case["source"],
            case["target"],
        )
        on_one_core(*question, samples=1, **options)
        seconds, result = on_one_core(*question, samples=samples, **options)
        return seconds, result.mutual_information.values.ravel()

    with mock.patch.object(running, "_attempt", wraps=running._attempt) as attempts:
        seconds, new = run()
    if not any(
        x.args[1].second_order and x.args[0].paths.samples[0] == 0 for x in attempts.call_args_list
    ):
        return None
    with mock.patch.object(running, "second_order_rate", return_value=0.0):
        before, old = run()
    gaps = (new - old)[np.isfinite(new - old)] / np.nanmean(old)
    return gaps, np.isnan(new).sum() - np.isnan(old).sum(), seconds / before


def rows(names):
    for name in names:
        if compared := compare(NETWORKS[name]):
            gaps, failures, ratio = compared
            shift = f"{gaps.mean():+.3%} ± {gaps.std() / len(gaps) ** 0.5:.3%}"
            yield name, shift, f"{gaps.std():.2%}", failures, f"{ratio:.2f}"


@section
def second_order():
    header = ["network", "shift of the mean", "of one path", "further failures", "time ratio"]
    table("The networks that take steps of second order", header, rows(NETWORKS))
