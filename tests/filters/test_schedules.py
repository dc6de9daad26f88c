"""Filters, theories and rates on networks that change with time."""

import numpy as np
import pytest
import xarray as xr
from helpers import (
    METHODS,
    assert_close_on_paths,
    assert_extended,
    assert_mean,
    doubts_allowed,
    information,
    low_counts_allowed,
)
from networks import EXTENDED, TELEGRAPH, TELEGRAPH_RATES

import pathmi_xr as pm

SIZES = {"exact": (3000, 0), "particles": (200, 0.03), "hybrid": (8000, 0.03)}


@doubts_allowed
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["periodic_input", "stimulus_and_washout"])
def test_reference_values(name, method):
    samples, share = SIZES.get(method, (8000, 0.08))
    assert_extended(name, method, samples, share, estimator="intensity", particles=1000)


def test_the_exact_filter_converges_under_a_law_in_time():
    """The hybrid filter with all on its grid solves the same equation by another method."""
    text = "Off -> On; 3*(1 + sin(5*time))*Off\nOn -> Off; On\n-> Y; 4*exp(-time/3)*On\nOff = 1"
    case = text, "On", "Y", 5
    right = information(case, samples=30, method="hybrid", step_tolerance=1e-7).mutual_information
    for tolerance in (1e-4, 1e-8):
        found = information(case, samples=30, method="exact", tolerance=tolerance)
        np.testing.assert_allclose(found.mutual_information, right, atol=30 * tolerance + 2e-6)


@doubts_allowed
@pytest.mark.parametrize("method", METHODS)
def test_an_event_maps_the_filter_as_it_maps_the_count(method):
    net = pm.network(EXTENDED["stimulus_and_washout"]["model"] + "at (time >= 2): H = H + 2")
    times = [2 - 1e-9, 2, 3 - 1e-9, 3]
    found = pm.filter_paths(net, "Y", time=times, method=method, samples=3).compute()
    mean, variance = found.conditional_mean, found.conditional_variance
    np.testing.assert_allclose(mean.sel(species="H").diff("time")[:, 0], 2, atol=0.03)
    assert (variance.sel(species="X")[:, 2] > 0.3).all()
    np.testing.assert_allclose([x.sel(species="X", time=3) for x in (mean, variance)], 0, atol=1e-9)


def test_a_law_in_time_alone_tells_nothing():
    found = information(("-> X; 1 + sin(time)\n-> Y; 1 + sin(time)", "X", "Y", 9), samples=3)
    assert (found.mutual_information == 0).all()


def test_the_theory_follows_a_schedule():
    text = "-> X; k*(1 + sin(time))\nX -> ; X\n-> Y; X/5\nk = 50; X = 50\nat (time >= 4): X = 20"
    found = information((text, "X", "Y", 6), samples=20_000, estimator="intensity")
    theory = pm.analytical_information(pm.network(text), "X", "Y", time=[6]).mutual_information
    assert_mean(found.mutual_information, theory.item(), slack=0.02 * theory.item())
    assert_close_on_paths(*(information((text, "X", "Y", 6), method=x) for x in METHODS[::2]), 0.01)


@low_counts_allowed
def test_stationary_rates_are_those_after_the_schedule():
    net = pm.network(TELEGRAPH % (1, 1, 7) + "\nat (time >= 30): c = 1")
    found = pm.information_rate(net, "On", "Y").compute()
    mean, sem = found.mutual_information_rate.values
    assert abs(mean - TELEGRAPH_RATES[1, 1, 1]) < 4 * sem and found.burn_in > 30
    after = pm.network(TELEGRAPH % (1, 1, 1))
    xr.testing.assert_allclose(*(pm.analytical_rate(x, "On", "Y") for x in (net, after)))
    xr.testing.assert_allclose(*(pm.fixed_points(x) for x in (net, after)))


@pytest.mark.parametrize("function", [pm.information_rate, pm.analytical_rate, pm.gaussian_rate])
@pytest.mark.parametrize("line", ["-> Y; 1 + sin(time)", "at (time % 5 > 1): a = 3", "a' = 1"])
def test_a_schedule_that_never_ends_has_no_stationary_rate(function, line):
    with pytest.raises(ValueError, match=r"never ends.*Use \w+_information"):
        function(pm.network(TELEGRAPH % (1, 1, 1) + f"\n{line}"), "On", "Y")


@pytest.mark.parametrize(
    "call",
    [
        lambda net: pm.path_information(net, "On", "Y", time=1, method="moments"),
        lambda net: pm.filter_paths(net, "Y", time=1, method="particles"),
        lambda net: pm.information_rate(net, "On", "Y"),
        lambda net: pm.gaussian_information(net, "On", "Y", time=1),
    ],
)
def test_events_on_the_state_are_refused_by_name(call):
    with pytest.raises(ValueError, match=r"'at \(Y > 3\): Y = 0' depends on the state.*simulate"):
        call(pm.network(TELEGRAPH % (1, 1, 1) + "\nat (Y > 3): Y = 0"))


@doubts_allowed
def test_a_schedule_saves_and_replays(tmp_path):
    net = pm.network(EXTENDED["stimulus_and_washout"]["model"])
    lazy = pm.path_information(
        net, "X", "Y", time=5, samples=9, parameters={"k": [0.1, 1]}, method="moments"
    )
    old = xr.load_dataset(pm.save(lazy, tmp_path / "pulse.nc", progress=False))
    again = pm.path_information(pm.network_of(old), **pm.arguments_of(old) | {"chunks": 2})
    assert again.equals(old)
