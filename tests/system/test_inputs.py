"""Signals, hidden timings, measured series, observed reactions, and editing a network."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_mean, model

import pathmi_xr as pm
from pathmi_xr.system.inputs import with_signals
from pathmi_xr.theory.lattices import lattice_sizes

TELEGRAPH = "L ~ telegraph(2, 7, 1, tau) | tau = 3 | make: -> Y; L"
SMOOTH = "L ~ ornstein_uhlenbeck(100, 10, 1) | -> Y; max(L, 0)"
DURATION = "-> Y; piecewise(5, time < d, 0) | d ~ choice(1, 2)"


def rate_of(net, *sides, **options):
    rates = pm.compute(pm.information_rate(net, *sides, **options), progress=False)
    assert rates.converged
    return rates.mutual_information_rate.values


@pytest.mark.quick
def test_new_networks_print_pickle_and_read_back_equal():
    lit = pm.with_stimulus(model("-> Y; u | u = 1"), "u", pd.Series([0.1, -0.0, 3], [-1, 0, 2.5]))
    weighted = model("-> Y; d | w = 2 | d ~ choice(10, 20, 50, weights = [w, 1, 1])")
    for net in (model(TELEGRAPH), model(SMOOTH), lit, weighted):
        assert pm.network(str(net)) == net == pickle.loads(pickle.dumps(net))
        assert pm.network_of(pm.mean_field(net, time=1)) == net and net._repr_latex_()
    assert pm.mean_field(weighted, time=[1]).counts.item() == pytest.approx(22.5)


@pytest.mark.parametrize(
    ("text", "mean", "variance", "tau"),
    [(TELEGRAPH, 5.75, 25 * 3 / 16, 0.75), (SMOOTH, 100, 100, 1)],
)
def test_a_signal_starts_stationary_and_forgets_in_its_own_time(text, mean, variance, tau):
    first, second = (
        pm.simulate(model(text), time=[0, 1], samples=4000).counts.sel(species="L").T.values
    )
    assert_mean(first, mean)
    assert_mean((second - mean) ** 2, variance)
    assert_mean((first - mean) * (second - mean), variance * np.exp(-1 / tau))
    assert pm.mean_field(model(text), time=[2]).counts.sel(species="L") == pytest.approx(mean)


def test_a_telegraph_and_a_reaction_give_the_rate_of_the_model_written_out():
    written = model("Off -> On; Off | On -> Off; On/3 | -> Y; 2 + 5*On | Off = 1")
    expected, error = rate_of(written, "On", "Y")
    for target in ("Y", "make"):
        mean, sem = rate_of(model(TELEGRAPH), "L", target)
        assert abs(mean - expected) < 4 * np.hypot(sem, error)


def test_filters_and_records_give_a_signal_in_its_own_unit():
    net = model(TELEGRAPH)
    beliefs = pm.filter_paths(net, "Y", time=[0, 3], samples=500, method="exact").compute()
    beliefs = beliefs.sel(species="L")
    np.testing.assert_allclose(beliefs.conditional_mean[:, 0], 5.75)
    assert_mean(
        ((beliefs.counts - beliefs.conditional_mean) ** 2 - beliefs.conditional_variance)[:, 1], 0
    )
    record = pm.simulate_record(net, ["L", "Y"], time=20)
    assert set(record["L"]) == {2, 7}
    gaps, levels = np.diff(record["time"]), record["L"].to_numpy()[:-1]
    leaving = np.where(levels == 2, 1, 1 / 3)
    fired = np.where(np.diff(record["Y"]), levels, np.where(np.diff(record["L"]), leaving, 1))
    assert pm.filter_record(
        net, record, time=[20], method="exact"
    ).log_likelihood.values == pytest.approx(
        np.log(fired).sum() - gaps @ (levels + leaving), abs=1e-3
    )


def test_a_continuous_signal_meets_its_closed_form():
    net = model(SMOOTH)
    assert pm.analytical_rate(net, "L", "Y").mutual_information_rate == pytest.approx(
        0.366025, 1e-5
    )
    course = pm.analytical_information(net, "L", "Y", time=[1e-4]).mutual_information
    assert course == pytest.approx(1e-4 * 100 / (2 * 100), 1e-3)  # its whole variance is unknown
    mean, sem = rate_of(net, "L", "Y")
    assert abs(mean - 0.366025) < 0.01 * mean + 3 * sem


def test_sharper_and_steeper_laws_get_finer_lattices():
    def size(law, precision=0.01):
        net = with_signals(model(f"x ~ ornstein_uhlenbeck(0, 1, 1) | -> Y; {law}"))
        return lattice_sizes(net, {}, precision)["x@units"]

    assert size("max(100 + 10*x, 0)") < size("max(1e5 + 2e4*x, 0)")
    assert size("exp(x)") < min(size("exp(2*x)"), size("exp(x)", 0.001))
    with pytest.warns(pm.PathmiWarning, match="finest lattice"):
        pm.simulate(model("x ~ ornstein_uhlenbeck(0, 1, 1) | -> Y; x > 4"), time=1)


@pytest.mark.parametrize(
    "text", [DURATION, "-> Y; u | u = 5 | end = 2*d | at (2*time >= end): u = 0 | d ~ choice(1, 2)"]
)
def test_a_hidden_duration(text):
    paths = pm.path_information(model(text), "d", "Y", time=[1, 3], samples=4000, method="exact")
    early, late = paths.mutual_information.values.T
    assert abs(early).max() < 1e-4
    assert_mean(late, 0.67292)


def test_weights_set_the_draws_the_prior_and_the_mean_rate():
    net = model(DURATION.replace("2)", "2, weights = [3, 1])"))
    beliefs = pm.filter_paths(net, "Y", time=[0.5], samples=2000, method="exact").compute()
    assert_mean(beliefs.d, 1.25)
    np.testing.assert_allclose(beliefs.conditional_mean.sel(species="d"), 1.25, 1e-5)
    text = "Off -> On; Off | On -> Off; On/3 | -> Y; 2 + k*On | Off = 1 | k "
    mean, sem = rate_of(model(text + "~ choice(0, 5, weights = [3, 1])"), "On", "Y")
    expected, error = rate_of(model(text + "= 5"), "On", "Y") / 4
    assert abs(mean - expected) < 4 * np.hypot(sem, error)


@pytest.mark.parametrize(
    ("interpolation", "made"), [("linear", [2, 7, 11, 17]), ("previous", [2, 4, 12, 18])]
)
def test_a_measured_series_is_followed_before_between_and_after_its_points(interpolation, made):
    series = xr.DataArray([8.0, 2, 0, 3], {"t": [2, 1, 3, 3 + 1e-9]})
    net = pm.with_stimulus(model("-> Y; u | u = 1"), "u", series, interpolation=interpolation)
    np.testing.assert_allclose(pm.mean_field(net, time=[1, 2, 3, 5]).counts[0], made, 1e-6)
    counts = pm.simulate(net, time=[1, 2, 3, 5], samples=2000).counts.values[0]
    for column, expected in zip(counts.T, made, strict=True):
        assert_mean(column, expected)


@pytest.mark.quick
def test_extend_replaces_a_definition_with_all_that_set_it():
    net = model("bind: $L -> C; k*L | k = 1 | L = 3 | r := 2*k | at (time >= 1): k = 2, L = 0")
    expected = "species $L, C | bind: L -> C; r*L | k = 4 | L = 3 | r = 5 | at (time >= 1): L = 0"
    with pytest.warns(pm.PathmiWarning, match="Nothing reads"):
        assert pm.extend(net, "bind: L -> C; r*L \n k = 4; r = 5") == model(expected)
    assert pm.extend(net, "species L").moving == ("L", "C")
    assert pm.extend(pm.extend(net, "species L"), "L ~ telegraph(0, 1, 1, 1)").moving == ("C",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("-> Y; L | L ~ ornstein_uhlenbeck(100, 10, 1)", r"negative. Write max\(L, 0\), or exp"),
        ("-> Y; L*Y | L ~ telegraph(-1, 2, 1, 1)", "the signal L can be -1"),
        ("-> Y; L | L ~ telegraph(1, 2, 0, 1)", "positive mean time"),
        ("-> Y; exp(L) | L ~ ornstein_uhlenbeck(0, 1, -1)", "positive correlation time"),
        ("L -> Y; L | L ~ telegraph(1, 2, 1, 1)", "no reaction, event or rate rule can change"),
        ("-> Y; c | c = 0 | c' = d | d ~ uniform(1, 2)", "'d', which is random"),
        ("-> Y; L | L ~ telegraph(1, 2, Y, 1)", "must be constant"),
        ("-> Y; d | d ~ choice(1, 2, weights = [1])", "2 values but 1 weights"),
        ("-> Y; d | d ~ choice(1, 2, weights = [1, -1])", "weights of 0 or more"),
    ],
)
def test_bad_models_are_refused(text, message):
    with pytest.raises(pm.ModelError, match=message):
        model(text)


def test_bad_calls_are_refused():
    net = model("-> Y; u | u = 1")
    for series, message in [
        (pd.Series([1, 2], [0, 0]), "repeats the time 0"),
        (pd.Series([1, None], [0, 1]), "missing"),
        (pd.Series([1], pd.to_datetime(["2020-01-01"])), "plain numbers"),
        ([1, 2], "pandas Series"),
    ]:
        with pytest.raises(ValueError, match=message):
            pm.with_stimulus(net, "u", series)
    with pytest.raises(ValueError, match="is a signal"):
        pm.extend(model(TELEGRAPH), "L -> ; L")
    with pytest.raises(ValueError, match="is a signal"):
        pm.simulate(model(TELEGRAPH), time=1, parameters={"L": 1})
    with pytest.raises(ValueError, match=r"draw the time with choice"):
        pm.path_information(
            model(DURATION.replace("choice", "uniform")), "d", "Y", time=1, method="exact"
        )
