"""Whatever changes a result changes its dask keys, by which `save` resumes. Nothing else does."""

import inspect

import dask
import numpy as np
import pandas as pd
import pytest

import pathmi_xr as pm

pytestmark = pytest.mark.quick

TEXT = """
    -> X; k
    X -> ; d*X
    -> Y; c*X
    Y -> ; Y
    -> Z; Y
    -> W; k2
    k = 2; d = 1; c = 1; k2 = 1
"""
NET = pm.network(TEXT)
RECORD = pd.DataFrame({"time": [0, 1, 2], "Y": [0, 1, 1]})
#: Two values for each argument of any lazy function.
VALUES = {
    "net": (NET, pm.with_values(NET, {"k": 2 + 1e-15})),
    "source": ("X", "Z"),
    "target": ("Y", ["Y", "W"]),
    "observed": ("Y", "Z"),
    "given": ((), "W"),
    "species": (["X", "Y"], ["Y", "X"]),
    "record": (RECORD, RECORD.assign(time=[0, 1 + 1e-15, 2])),
    "time": ([1, 2], [1.5, 2]),
    "samples": (range(4), range(1, 5)),
    "parameters": ({"k": [1, 2]}, {"d": [1, 2]}),
    "start": ("initial", "stationary"),
    "method": ("exact", "particles"),
    "estimator": ("likelihood", "intensity"),
    "observe": ("counts", "reactions"),
    "seed": (0, 1),
    "max_events": (1000, 1001),
    "chunks": ({"k": 1}, {"k": 2}),
    "distribution": (5, 6),
    "closure": ("discrete", "gamma"),
    "step_tolerance": (0.01, 0.001),
    "grid": (None, []),
    "tolerance": (1e-4, 1e-5),
    "max_cells": (10**6, 10**7),
    "particles": (100, 101),
    "precision": (0.01, 0.02),
    "max_work": (1e9, 2e9),
    "conditioned": (False, True),
    "smooth": (False, True),
    "inputs": ([1, 2], [1, 3]),
    "over": ({"c": (1, 2)}, {"c": (1, 3)}),
}
LAZY = [
    *(pm.simulate, pm.path_information, pm.filter_paths, pm.filter_record),
    *(pm.information_rate, pm.information_flow, pm.maximize_information, pm.channel_capacity),
]


def keys(ds):
    return {array.data.name for array in ds.data_vars.values()}


@pytest.mark.filterwarnings("ignore::pathmi_xr.PathmiWarning")
@pytest.mark.parametrize("function", LAZY, ids=lambda function: function.__name__)
def test_every_argument_enters_the_keys(function):
    # A file's encoding only matters through the record that it gives.
    names = set(inspect.signature(function).parameters) - {"encoding"}
    values = VALUES | ({"source": ("c", "k2")} if function is pm.channel_capacity else {})
    usual = {name: values[name][0] for name in names}
    if function is pm.information_flow:
        usual["species"] = ["X", "Y", "Z"]
    first = keys(function(**usual))
    assert keys(function(**usual)) == first
    for name in names:
        changed = {name: values[name][1]} | ({"chunks": None} if name == "parameters" else {})
        changed = {key: value for key, value in changed.items() if key in names}
        # A method that is named leaves no choice for max_work to limit.
        base = usual | {"method": None} if name == "max_work" and "method" in names else usual
        before = first if base is usual else keys(function(**base))
        assert not keys(function(**base | changed)) & before, name


def test_both_starts_computed_together():
    net = pm.network("-> X; 10\nX -> ; X")
    lazy = [pm.simulate(net, time=[0.1], start=x).counts.mean() for x in VALUES["start"]]
    expected = np.array([10 * (1 - np.exp(-0.1)), 10])
    assert (abs(np.array(dask.compute(*lazy)) - expected) < 4 * np.sqrt(expected / 1000)).all()


def test_an_order_that_means_nothing_does_not_enter_the_keys():
    def call(given, **parameters):
        return keys(pm.path_information(NET, "X", "Y", time=1, given=given, parameters=parameters))

    assert call({"Z", "W"}, k=3, c=[1, 2], d=2) == call(["W", "Z"], d=2, k=3, c=[1, 2])
