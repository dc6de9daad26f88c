import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pathmi_xr as pm


def test_sweeps(feedforward):
    v = xr.DataArray([0.5, 2], dims="v", coords={"v": [0.5, 2]})
    sweep = {"k1": v, "k2": v / 10, "A": [0, 4, 8], "k3": 0.3}
    result = pm.simulate(feedforward, time=5, samples=4, parameters=sweep).compute()
    assert result.counts.dims == ("v", "A", "species", "sample", "time")
    assert result.k2.dims == ("v",)
    alone = pm.with_values(feedforward, {"k1": 2, "k2": 0.2, "A": 4, "k3": 0.3})
    expected = pm.simulate(alone, time=5, samples=4).counts
    np.testing.assert_array_equal(result.counts.sel(v=2, A=4), expected)
    grid = xr.Dataset({"k1": v, "k2": v / 10, "k3": 0.3}, {"A": [0, 4, 8]})
    xr.testing.assert_equal(pm.simulate(feedforward, time=5, samples=4, parameters=grid), result)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"source": "a"}, "Unknown species 'a'.*Did you mean 'A'"),
        ({"source": []}, "empty"),
        ({"source": 3}, "strings"),
        ({"source": ["A", "C"]}, "overlap"),
        ({"net": "-> A; 1"}, "Expected a Network"),
        ({"parameters": {"k11": 1}}, "Did you mean 'k1'"),
        ({"parameters": {"k1": [1, -1]}}, "negative"),
        ({"parameters": {"k1": np.nan}}, "finite"),
        ({"parameters": {"k1": np.inf}}, "finite"),
        ({"parameters": {"k1": None}}, "real numbers"),
        ({"parameters": {"k1": "1"}}, "real numbers"),
        ({"parameters": {"k1": []}}, "no values"),
        ({"parameters": {"k1": [[1.0]]}}, "DataArray"),
        ({"parameters": {"A": 1.5}}, "fractional"),
        ({"parameters": {"k1": xr.DataArray([1, 2], dims="sample")}}, "clashes"),
        (
            {
                "parameters": {
                    "k1": xr.DataArray([1], dims="v"),
                    "k2": xr.DataArray([1, 2], dims="v"),
                }
            },
            "agree",
        ),
        ({"time": [2, 1]}, "unsorted"),
        ({"time": -1}, "not negative"),
        ({"time": 0}, "positive"),
        ({"time": np.inf}, "finite"),
        ({"samples": 0}, "samples"),
        ({"samples": 2.5}, "samples"),
        ({"samples": range(-1, 2)}, "samples"),
        ({"seed": -1}, "seed"),
        ({"seed": 2**64}, "seed"),
        ({"method": "moment"}, "'moments'"),
        ({"estimator": "x"}, "'intensity'"),
        ({"observe": "x"}, "'reactions'"),
        ({"tolerance": 0}, "tolerance"),
        ({"particles": 0}, "particles"),
        ({"chunks": {"time": 3}}, "Cannot chunk"),
    ],
)
def test_bad_arguments(feedforward, options, cause):
    good = {"net": feedforward, "source": "A", "target": "C", "time": 10}
    with pytest.raises(ValueError, match=cause):
        pm.path_information(**good | options)


def ends(net, parameters):
    return pm.mean_field(net, time=[5], parameters=parameters).counts


@pytest.mark.parametrize(
    "k1",
    [
        xr.DataArray([1, 2], dims="k3", coords={"k3": [5, 6]}),
        xr.DataArray([1, 2], dims="v", coords={"k3": ("v", [5, 6]), "A": 3}),
    ],
)
def test_a_coordinate_with_a_known_name_sets_it(feedforward, k1):
    result = ends(feedforward, {"k1": k1})[1]
    values = {name: float(result[name]) for name in ("k1", "k3", "A") if name in result.coords}
    assert values["k3"] == 6
    np.testing.assert_array_equal(result, ends(feedforward, values))


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"k1": xr.DataArray([1, 2], {"k3": [5, 6]}), "k3": 1}, "k3 is also a coordinate"),
        ({"k1": xr.DataArray([1, 2], {"k1": [5, 6]})}, "k1 is also a coordinate"),
        ({"k1": xr.DataArray([1, 2], dims="k3")}, "k3 is a dimension"),
        ({"k1": xr.DataArray([1, 2], {"A": ["low", "high"]})}, "A must be given as real"),
        ({"k1": xr.DataArray([1, 2], {"total": [5, 6]})}, "defined by a rule"),
        ({"k1": 1, "k₁": 2}, "twice"),
        (xr.Dataset(coords={"K3": [5, 6]}), "Did you mean 'k3'"),
        (xr.Dataset(coords={"k1": [1, 2], "velocity": [5, 6]}), "would be ignored"),
        (xr.Dataset(coords={"k1": [1, 2], "K3": 5}), "Did you mean 'k3'"),
        (xr.Dataset({"k1": ("K3", [1, 2])}, {"K3": [5, 6]}), "Did you mean 'k3'"),
        (xr.Dataset({"k1": ("v", [1, 2])}, {"k33": ("v", [5, 6])}), "Did you mean 'k3'"),
        (xr.Dataset({"K3": ("v", [1, 2])}), "Did you mean 'k3'"),
    ],
)
def test_no_value_is_taken_and_ignored(feedforward, parameters, cause):
    with pytest.raises(ValueError, match=cause):
        ends(pm.network(feedforward.text + "total := A + B"), parameters)


def test_labels_that_are_meant_keep_working(feedforward):
    labels = {
        "a": [0.5, 2],
        "speed": ("a", ["slow", "fast"]),
        "temperature": ("a", [25, 37]),
        "K1": ("a", [10, 20]),
        "K3": ("a", [1, 2], {"long_name": "Michaelis constant"}),
        "run": 7,
    }
    result = ends(feedforward, xr.Dataset({"k1": ("a", [1, 2])}, labels))
    assert labels.keys() <= result.coords.keys()
    np.testing.assert_array_equal(result, ends(feedforward, {"k1": [1, 2]}))


@pytest.mark.parametrize("table", [dict, pd.DataFrame, xr.Dataset])
def test_data_is_not_taken_for_names(feedforward, table):
    data = table({"B": [10, 11, 12]})
    for call in (
        lambda: pm.filter_paths(feedforward, data, time=1),
        lambda: pm.filter_paths(feedforward, "C", time=1, species=data),
        lambda: pm.path_information(feedforward, "A", data, time=1),
        lambda: pm.analytical_rate(feedforward, data, "C"),
    ):
        with pytest.raises(ValueError, match="data would be ignored"):
            call()
