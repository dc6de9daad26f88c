import numpy as np
import pytest
import xarray as xr
from helpers import model
from scipy.stats import poisson

import pathmi_xr as pm
from pathmi_xr.inference.capacity.blahut_arimoto import best_weights

COUNTER = model("-> Y; x | x = 1")
INPUTS = [0, 1, 2, 4, 8]


def capacity(*arguments, **options):
    return pm.compute(pm.channel_capacity(*arguments, **options), progress=False)


def solved(table):
    """The capacity of a channel whose rows are its inputs, by the plain iteration."""
    weights = np.full(len(table), 1 / len(table))
    for _ in range(3000):
        gains = (table * np.log((table + 1e-300) / (weights @ table + 1e-300))).sum(axis=1)
        weights = weights * np.exp(gains) / (weights @ np.exp(gains))
    return weights @ gains


def assert_near(estimate, expected):
    mean, sem = (estimate.sel(statistic=key).values for key in ("mean", "sem"))
    assert (abs(mean - expected) <= 3.5 * sem + 1e-7).all()


def test_the_weights_of_a_z_channel_and_of_a_faint_one():
    weights, value, converged = best_weights(
        np.array([[1, 0], [0.5, 0.5]]), np.array([0.5, 0.5]), 1e-9, 0
    )
    assert (
        converged
        and value == pytest.approx(np.log(1.25))
        and weights[1] == pytest.approx(0.4, 1e-4)
    )
    faint = 0.5 + 1e-3 * np.outer([-1, 0.3, 1], [1, -1])
    weights, value, converged = best_weights(faint, np.ones(3) / 3, 1e-4, 0)
    assert converged and value == pytest.approx(2e-6, 1e-3) and weights[1] < 1e-3


def test_a_counter_over_time_with_an_input_that_others_rule_out():
    ds = capacity(COUNTER, "x", "Y", inputs=INPUTS, time=[0, 0.5, 2], precision=0.003)
    early = solved(poisson.pmf(np.arange(60), 0.5 * np.c_[INPUTS]))
    assert_near(ds.capacity, [0, early, 1.064820])
    assert_near(ds.uniform_information[-1], 0.993419)
    np.testing.assert_allclose(
        ds.input_probability[-1], [0.324, 0.140, 0.104, 0.152, 0.280], atol=0.05
    )
    assert ds.converged and (ds.upper_bound >= ds.capacity.sel(statistic="mean")).all()
    assert ds.capacity.sel(statistic="sem").max() <= 0.003 * ds.capacity.max()


def test_one_frame_of_a_saturating_response():
    net = model("-> Y; 1 | x = 1 | every 1: F ~ normal(10*x/(1 + x), 1)")
    ds = capacity(net, "x", "F", inputs=[0, 0.01, 0.1, 1, 10, 100], time=[1], precision=0.003)
    assert_near(ds.capacity, 1.105318)
    assert_near(ds.uniform_information, 1.035830)


@pytest.mark.parametrize("method", ["exact", "particles"])
def test_extrinsic_noise(method):
    net, counts = model("-> Y; x*gain | x = 1 | gain ~ choice(1, 2)"), np.arange(80)
    ds = capacity(net, "x", "Y", inputs=[1, 3, 9], time=[1], method=method, precision=0.02)
    assert_near(
        ds.capacity, solved(sum(poisson.pmf(counts, x * np.c_[[1, 3, 9]]) for x in (1, 2)) / 2)
    )
    assert ds.converged and ds.method == method


def test_first_counts_tell_of_the_input():
    net = model("-> Y; x | Y -> ; Y | x = 1 | Y = y | y = 0")
    ds = capacity(net, "x", "Y", inputs=[0, 1, 4], time=[0, 1], start="stationary")
    assert_near(ds.capacity[0], solved(poisson.pmf(np.arange(40), np.c_[[0, 1, 4]])))
    assert ds.capacity[1, 0] > ds.capacity[0, 0]
    assert_near(capacity(net, "y", "Y", inputs=[0, 1, 4], time=[0, 1]).capacity, np.log(3))


def test_no_information_and_rare_information():
    net = model("-> Y; x | -> Z; other | x = 1 | other = 1")
    for ds in (
        capacity(net, "other", "Y", inputs=[1, 2], time=[1]),
        capacity(net, "x", "Y", inputs=[2], time=[1]),
    ):
        assert ds.converged and abs(ds.capacity).max() < 1e-12
    with pytest.warns(pm.ConvergenceWarning, match="work cap"):
        rare = capacity(net, "x", "Y", inputs=[0, 1e-5], time=[1], max_work=1e8)
    assert_near(rare.capacity, 1e-5 / np.e)


def test_it_sweeps_saves_replays_and_plots(tmp_path):
    net = model("-> Y; x*k | x = 1 | k = 1")
    lazy = pm.channel_capacity(net, "x", "Y", inputs=INPUTS, time=[1, 2], parameters={"k": [1, 2]})
    pm.save(pm.in_bits(lazy), tmp_path / "capacity.nc", progress=False)
    saved = xr.load_dataset(tmp_path / "capacity.nc")
    assert_near(saved.capacity.sel(k=2, time=1), 1.064820 / np.log(2))
    again = pm.channel_capacity(pm.network_of(saved), **pm.arguments_of(saved))
    np.testing.assert_allclose(pm.in_bits(again).capacity, saved.capacity)
    assert (
        len(pm.plot_capacity(saved).collections)
        == len(pm.plot_capacity(saved.isel(time=0)).lines)
        == 2
    )
    assert pm.plot_sweep(saved.isel(time=-1), "capacity").get_xlabel().startswith("k")


@pytest.mark.parametrize(
    ("lines", "source", "target", "inputs", "message"),
    [
        ("", "Y", "Y", [1, 2], "is a species"),
        ("", "z", "Y", [1, 2], "Unknown parameter"),
        ("", "x", "Y", [1, 2, 1], "1 more than once"),
        ("", "x", "Y", [], "inputs must list"),
        ("| every x: F = Y", "x", "F", [1, 2], "period of F"),
        ("| at time > 1: Y = x", "x", "Y", [1, 2], "An event sets Y"),
        ("| S ~ telegraph(0, x, 1, 1)", "x", "S", [1, 2], "is a signal"),
    ],
)
def test_refusals(lines, source, target, inputs, message):
    with pytest.raises(ValueError, match=message):
        pm.channel_capacity(
            model(f"-> Y; x | x = 1 {lines}"), source, target, inputs=inputs, time=2
        )
