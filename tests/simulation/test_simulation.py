from functools import partial

import numpy as np
import pytest
import xarray as xr
from helpers import METHODS, assert_mean, doubts_allowed
from scipy import stats

import pathmi_xr as pm
from pathmi_xr.inference.paths import job


def test_counts_have_the_exact_distribution():
    net = pm.network("-> A; 6\nA -> ; A")
    counts = pm.simulate(net, time=[0.7], samples=200_000).counts.values.ravel()
    expected = stats.poisson(6 * (1 - np.exp(-0.7)))
    observed = np.bincount(np.minimum(counts.astype(int), 11))
    shares = np.append(expected.pmf(np.arange(11)), expected.sf(10))
    assert stats.chisquare(observed, shares * len(counts)).pvalue > 1e-4
    assert_mean((counts[1:] - expected.mean()) * (counts[:-1] - expected.mean()), 0)


@doubts_allowed
@pytest.mark.parametrize("method", METHODS)
def test_a_path_depends_only_on_its_seed_and_number(method):
    net = pm.with_values(pm.example("switch"), {"A": 1, "B": 5, "C": 5})
    paths = pm.simulate(net, time=10, samples=6, seed=3).compute()
    options = {"time": paths.time[[30, 100]], "samples": range(2, 6), "seed": 3, "method": method}
    for observed in ("A", ["B", "C"]):
        other = pm.filter_paths(net, observed, **options).counts
        xr.testing.assert_equal(other, paths.counts.sel(time=other.time, sample=other["sample"]))
    np.testing.assert_array_equal(
        pm.path_information(net, "A", "C", **options).events, paths.events[2:]
    )
    assert not paths.counts.equals(pm.simulate(net, time=10, samples=6, seed=4).counts)


def test_building_a_result_runs_nothing(feedforward, monkeypatch):
    monkeypatch.setattr(job.Job, "run", None)
    sweep = {"k1": np.linspace(0.5, 2, 1000)}
    paths = pm.path_information(feedforward, "A", "C", time=200, samples=100_000, parameters=sweep)
    assert pm.summarize(pm.stationary_rate(paths)).mutual_information_rate.chunks is not None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("A -> ; k\nA = 5000", r"Write k\*A,"),
        ("2 X -> Y; k*X^2\nX = 101", r"Write k\*X\*\(X-1\),"),
        ("2 X -> Y; k*X^2\n-> X; 1", r"Write k\*X\*\(X-1\),"),
        ("-> X; k*(2.5 - X)", "negative.*X = 3"),
        ("-> X; k/X\nX = 0", "inf when X = 0"),
    ],
)
def test_impossible_propensities_are_refused_at_the_call(text, cause):
    with pytest.raises(pm.ModelError, match=f"line 1: .*{cause}"):
        pm.simulate(pm.network(text + "\nk = 1"), time=1)


@pytest.mark.parametrize(
    ("text", "end"),
    [
        ("-> X; 2*(7 - X)", 7),
        ("-> X; 0.3 - 0.1*X", 3),
        ("2 X -> Y; X^2\nX = 8", 0),
        ("X -> ; X\nX = 9", 0),
    ],
)
def test_a_network_that_comes_to_rest_stays_there(text, end):
    result = pm.simulate(pm.network(text), time=[500, 1e9], samples=50)
    assert (result.counts.sel(species="X") == end).all() and (result.status == 0).all()


@pytest.mark.parametrize(("law", "code"), [("X -> ; 1", 3), ("X -> ; X*(X - 0.5)*(X - 1.5)", 2)])
def test_faults_out_of_the_search_s_reach_fail_while_running(law, code):
    late = law.replace("; ", "; piecewise(1, Z > 40 && W > 40, 0)*")
    net = pm.network(f"-> Z; 1\n-> W; 1\n{late}\nX = 2")
    with pytest.warns(pm.FailedSampleWarning, match="line 3"):
        result = pm.compute(pm.simulate(net, time=45, samples=100), progress=False)
    assert set(result.status.values) == {0, code}
    np.testing.assert_array_equal(
        result.counts[..., -1].isnull().all("species"), result.status != 0
    )
    assert result.counts.sel(time=slice(20)).notnull().all()


@doubts_allowed
@pytest.mark.parametrize("method", METHODS)
def test_an_explosion_costs_no_other_sample(method):
    net = pm.network("X -> 2 X; 2*X\nX -> ; X\nX -> X + Y; X\nX = 1")
    options = {"time": 30, "samples": 24, "max_events": 2000, "method": method, "particles": 200}
    with pytest.warns(pm.FailedSampleWarning, match="max_events=2,000"):
        paths = pm.compute(pm.path_information(net, "X", "Y", **options), progress=False)
    assert set(paths.status.values) == {0, 1}
    np.testing.assert_array_equal(paths.mutual_information.isnull().any("time"), paths.status == 1)
    summary = pm.summarize(paths)
    assert summary.failed == (paths.status == 1).sum()
    failed_by_then = paths.mutual_information.isnull().any("sample")
    np.testing.assert_array_equal(
        summary.mutual_information.isnull().all("statistic"), failed_by_then
    )
    assert not failed_by_then[:4].any()


@pytest.mark.filterwarnings("ignore::pathmi_xr.PathmiWarning")
@pytest.mark.parametrize("method", METHODS)
def test_values_from_before_a_failure_are_kept(feedforward, method):
    options = {"time": 10, "samples": 8, "method": method, "particles": 100}
    for function, name in [
        (partial(pm.path_information, feedforward, "A", "C", **options), "transfer_entropy"),
        (partial(pm.filter_paths, feedforward, "C", **options), "conditional_variance"),
    ]:
        whole, cut = function().compute(), function(max_events=220).compute()
        assert set(cut.status.values) == {0, 1}
        for sample in range(8):
            kept = cut[name].isel(sample=sample).dropna("time")
            xr.testing.assert_equal(
                kept, whole[name].isel(sample=sample, time=slice(kept.time.size))
            )
            # The first NaN is at the first output time with too many events behind it.
            for time in whole.time.values[kept.time.size - 1 :][:2]:
                events = pm.simulate(feedforward, time=[time], samples=8).events[sample]
                assert (events <= 220) == (time in kept.time)


def test_the_default_event_limit_stops_an_explosion():
    with pytest.warns(pm.FailedSampleWarning, match="10,000,000"):
        result = pm.simulate(pm.network("X -> 2 X; X^2\nX = 1"), time=100, samples=2).compute()
    assert result.status.attrs["flag_meanings"].split()[result.status.values[0]] == "event_limit"
