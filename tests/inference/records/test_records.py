"""Filtering recordings."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import METHODS, doubts_allowed
from networks import EXTENDED
from scipy.linalg import expm

import pathmi_xr as pm

GENE = pm.network("""
    Off -> On; a*Off
    On -> Off; b*On
    -> Y; lo*Off + hi*On
    Off = 1; a = 1; b = 1; lo = 0; hi = 1
""")
TIGHT = {"tolerance": 1e-10, "step_tolerance": 1e-7}


def rises(*times, end):
    return pd.DataFrame({"time": [0, *times, end], "Y": [*range(len(times) + 1), len(times)]})


RECORD = rises(0.5, 1.2, 1.3, end=2)


@pytest.mark.parametrize("method", ["exact", "hybrid"])
@pytest.mark.quick
def test_right_values(method):
    other = {"start": "stationary", "parameters": {"a": 0.2, "b": 0.5, "lo": 1, "hi": 5}}
    for record, options, right in (
        (RECORD, {}, (0.547303, -3.217319)),
        (rises(0.3, 0.4, 0.45, 1.7, 2.9, end=3), other, (0.145227, -2.871324)),
    ):
        found = pm.filter_record(GENE, record, method=method, **options, **TIGHT).compute()
        np.testing.assert_array_equal(found.time, record.time)
        last = found.isel(time=-1).sel(species="On")
        np.testing.assert_allclose([last.conditional_mean, last.log_likelihood], right, atol=1e-6)
        assert last.counts.isnull() and "sample" not in found.dims


SET_UPS = {
    "binding": (EXTENDED["shared_binding"]["model"], ["C"], "stationary"),
    "total": (EXTENDED["sum_of_receptors"]["model"], ["bound"], "initial"),
    "schedule": (
        "-> X; 3 + sin(time)\nX -> ; X\nX -> Y; X\nY -> ; Y\nat (time >= 2): X = 1, Y = 0\n"
        "at (time >= 3): Y = Y + 1",
        *(["Y"], "initial"),
    ),
    "known dose": (
        "-> X; d\nX -> ; X\n-> Y; X\nd ~ uniform(1, 4); X ~ poisson(2)",
        ["Y", "d"],
        "initial",
    ),
    "unknown dose": ("-> Y; d\nd ~ gamma(2, 1)", ["Y"], "initial"),
}


@doubts_allowed
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SET_UPS)
def test_a_simulated_record_is_filtered_as_its_path_is(name, method):
    text, observed, start = SET_UPS[name]
    net, shared = pm.network(text), {"time": 4, "seed": 5, "start": start}
    record = pm.simulate_record(net, observed, samples=range(3, 7), **shared)
    shared |= {"method": method, "particles": 2000}
    if (name, method) == ("unknown dose", "moments"):
        with pytest.raises(ValueError, match='use method="hybrid"'):
            pm.filter_record(net, record, **shared)
        return
    found = pm.filter_record(net, record, **shared).compute()
    right = pm.filter_paths(net, observed, samples=range(3, 7), **shared).compute()
    names = ["conditional_mean", "conditional_variance", "log_likelihood"]
    xr.testing.assert_allclose(found[names], right[names], atol=1e-9)


def test_a_simulated_record_holds_the_paths_of_simulate(feedforward):
    record = pm.simulate_record(feedforward, time=4000, samples=2, seed=3, parameters={"k1": 2})
    paths = pm.simulate(feedforward, time=4000, samples=2, seed=3, parameters={"k1": 2}).compute()
    for sample, rows in record.groupby("sample"):
        assert len(rows) == paths.events[sample] + 2
        held = rows.iloc[np.searchsorted(rows.time, paths.time, "right") - 1]
        np.testing.assert_array_equal(held[["A", "B", "C"]].T, paths.counts[:, sample])
    for options, cause in (({"parameters": {"k1": [1]}}, "sweep k1"), ({"max_events": 9}, "=9")):
        with pytest.raises(ValueError, match=cause):
            pm.simulate_record(feedforward, time=9, **options)


@pytest.mark.parametrize("method", METHODS)
def test_an_impossible_point_has_minus_infinity(method):
    sweep = {"hi": [0, 1], "a": [0, 1]}
    found = pm.filter_record(GENE, RECORD, parameters=sweep, method=method, particles=200)
    found = found.compute().stack(point=["hi", "a"])
    assert found.status.values.tolist() == [9, 9, 9, 0]
    assert (found.log_likelihood[0] == 0).all() and np.isneginf(found.log_likelihood[1:, :3]).all()


def test_a_record_may_favour_what_the_filter_had_cut_off():
    times = np.linspace(1, 2, 40, endpoint=False) ** 2
    values = {"a": 1e-9, "b": 0.1, "lo": 0.1, "hi": 10}
    found = pm.filter_record(GENE, rises(*times, end=4), method="exact", parameters=values)
    rates, belief = np.diag([0.1, 10]), np.array([1.0, 0])
    for i, gap in enumerate(np.diff([0, *times, 4])):
        belief = expm(gap * ([[-1e-9, 0.1], [1e-9, -0.1]] - rates)) @ (
            rates @ belief if i else belief
        )
    assert found.log_likelihood[-1].values == pytest.approx(np.log(belief.sum()), abs=1e-2)


@pytest.mark.parametrize("method", METHODS[:3])
def test_cells_of_different_lengths(method, tmp_path):
    cells = {"long": RECORD, "short": rises(0.7, 0.7, end=1), "quiet": rises(end=1.5)}
    record = (
        pd.concat(cells, names=["sample", "row"]).reset_index().sort_values("time", kind="stable")
    )
    options = {"method": method, "parameters": {"a": [1, 2]}, **TIGHT}
    lazy = pm.filter_record(GENE, record.drop(columns="row"), time=[0.9, 1.25, 2], **options)
    found = xr.load_dataset(pm.save(lazy, tmp_path / "cells.nc", progress=False))
    for name, rows in cells.items():
        alone = pm.filter_record(GENE, rows, **options).log_likelihood[:, -1]
        np.testing.assert_allclose(found.log_likelihood.sel(sample=name)[:, -1], alone, atol=1e-6)
    assert found.conditional_mean[0, 0].notnull().sum("time").values.tolist() == [3, 1, 2]
    assert pm.filter_record(GENE, **pm.arguments_of(found) | {"chunks": 1}).compute().equals(found)
    assert len(pm.plot_filter(found.sel(a=1), "On", sample="short").lines) == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"Y": [0, 1, 3, 4, 4]}, "row 2: no reaction takes Y from 1 to 3, at time 1.2. Each row"),
        ({"Y": [0, 1, 3, 4, 4], "time": range(5)}, "row 2: .* sampled on a grid, every 1,"),
        ({"time": [0, 1, 0.5, 2, 3]}, "row 2: time goes back"),
        ({"time": [1, 2, 3.5, 4, 6]}, "row 0: the record starts at time 1"),
        ({"Y": [0, 1, None, 3, 3]}, "row 2: Y is missing"),
        ({"Y": [0, 1, 1.5, 3, 3]}, "row 2: Y is 1.5, which is no count"),
        ({"Onn": 0}, "Did you mean 'On'"),
        ({"On": 1}, "row 0: the record starts with On = 1, but the network has 0"),
        ({"sample": [1, 1, None, 1, 1]}, "row 2: sample is missing"),
    ],
)
def test_a_bad_record_is_refused_with_its_row(change, cause):
    with pytest.raises(ValueError, match=cause):
        pm.filter_record(GENE, RECORD.assign(**change))


def test_times_and_sizes_are_checked(monkeypatch):
    with pytest.raises(ValueError, match="past the record's end at 2"):
        pm.filter_record(GENE, RECORD, time=3)
    with pytest.warns(pm.RecordWarning, match="sampled on a grid"):
        pm.filter_record(GENE, {"time": np.arange(9) / 8, "Y": np.arange(9) // 4})
    monkeypatch.setattr("pathmi_xr.io.tables.table.MAX_RECORD_ROWS", 4)
    with pytest.raises(ValueError, match="5 rows, past the limit of 4"):
        pm.filter_record(GENE, RECORD)


def test_a_record_gives_its_own_first_counts():
    net, record = pm.network("-> Y; 2\nY -> ; Y"), {"time": [0, 0.5, 2], "Y": [3, 2, 2]}
    with pytest.warns(pm.RecordWarning, match="other counts of Y"):
        found = pm.filter_record(net, record)
    assert found.log_likelihood.values[-1] == pytest.approx(np.log(3) - 5 * 0.5 - 4 * 1.5)
    swept = pm.filter_record(net, record, parameters={"Y": [2, 3]}).log_likelihood.values[:, -1]
    assert swept.tolist() == [-np.inf, found.log_likelihood.values[-1]]


def test_a_record_has_to_show_the_schedule():
    net = pm.network("-> Y; 2\nwhen = 1\nat (time >= when): Y = 0")
    record = {"time": [0, 0.5, 1, 2.5], "Y": [0, 1, 0, 0]}
    found = pm.filter_record(net, record, parameters={"when": [0.2, 0.7, 1]}).log_likelihood.values
    np.testing.assert_allclose(found[:, 1], np.log(2) - 1, atol=1e-6)
    np.testing.assert_allclose(found[:, -1], [-np.inf, -np.inf, np.log(2) - 5], atol=1e-6)
    for when, cause in (
        (0.7, "row 2: an event sets"),
        (2, "row 2: no reaction takes Y from 1 to 0"),
    ):
        with pytest.raises(ValueError, match=cause):
            pm.filter_record(net, record, parameters={"when": when})
