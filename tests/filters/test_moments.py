"""The moment method against the paper's published values and against exact ones.

The published figures are from the data files that Moor and Zechner released with their code.
"""

import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import ESTIMATORS, METHODS, assert_mean, doubts_allowed, run_case
from networks import CASES, RECEPTOR, cascade

import pathmi_xr as pm


@pytest.mark.quick
def test_figure_1(feedforward):
    values, times = {"k3": 1, "B": 100, "C": 1000}, [20.134, 100.67, 198.66]
    paths = pm.path_information(
        feedforward, "A", "C", time=times, samples=3000, parameters=values, method="moments"
    )
    published = [(1.2961, 1.2966), (7.8285, 3.1152), (15.766, 4.3984)]
    for samples, (mean, std) in zip(paths.mutual_information.values.T, published, strict=True):
        assert_mean(samples, mean, std / 100)
        assert_mean((samples - samples.mean()) ** 2, std**2, std**2 * np.sqrt(2) / 100)


@pytest.mark.parametrize(
    ("values", "rate", "sem", "samples"),
    [
        ({}, 0.01548, 0.0001323, 10_000),
        ({"k1": 40, "k2": 4}, 0.002446, 5.713e-05, 4000),
        ({"k3": 40, "k4": 40}, 0.1781, 0.0003345, 2000),
        ({"k5": 40, "k6": 4}, 0.02192, 0.0001562, 1500),
    ],
)
def test_figure_2(feedforward, values, rate, sem, samples):
    paths = pm.path_information(
        feedforward, "A", "C", time=200, samples=samples, parameters=values, method="moments"
    )
    assert_mean(pm.stationary_rate(paths, burn_in=0).mutual_information_rate, rate, sem)


@pytest.mark.parametrize(
    ("mu", "published"),
    [
        (0.1, [(0.04754, 1.004e-4), (6.397e-5, 4.259e-6)]),
        (0.7, [(0.04813, 8.003e-5), (0.002488, 3.147e-5)]),
    ],
)
def test_figure_3(mu, published):
    net = pm.with_values(pm.example("switch"), {"mu": mu})
    paths = pm.path_information(net, "A", "C", time=[8361, 9967], samples=800, method="moments")
    rates = pm.stationary_rate(paths, burn_in=8361).transfer_entropy_rate.values
    for samples, (rate, sem) in zip(rates, published, strict=True):
        assert_mean(samples, rate, sem, slack=0.05 * rate + 5e-5)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", CASES)
def test_exact_values(name, estimator):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if name == "promoter" else "error", pm.ClosureWarning)
        result = run_case(name, samples=10_000, estimator=estimator)
    for direction in ("forward", "backward"):
        value, error = CASES[name][direction]
        slack = 0 if name.endswith("_node") else 0.06 * value
        assert_mean(result.transfer_entropy.sel(direction=direction), value, error, slack)


@doubts_allowed
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("name", "values", "time"),
    [
        ("feedforward", {}, 200),
        ("feedforward", {"k3": 40, "k4": 40}, 20),
        ("feedforward", {"k1": 40, "k2": 4}, 100),
        ("feedforward", {"A": 0, "B": 0, "C": 0}, 50),
        ("switch", {"A": 0, "B": 0, "C": 0}, 500),
        ("promoter", {}, 30),
    ],
)
def test_a_far_tighter_step_changes_little(name, values, time, estimator):
    net = pm.with_values(pm.example(name), values)
    ends = ("On", "P") if name == "promoter" else ("A", "C")
    options = {"time": [time], "samples": 1000, "estimator": estimator, "method": "moments"}
    usual, tight = (
        float(
            pm.path_information(net, *ends, **options, **extra).mutual_information.mean(
                skipna=False
            )
        )
        for extra in ({}, {"step_tolerance": 1e-6})
    )
    assert usual == pytest.approx(tight, rel=0.003)


@doubts_allowed
def test_the_paper_s_closure_is_further_from_the_truth_at_low_counts():
    options = {"samples": 1000, "estimator": "intensity"}
    exact = run_case("common_driver", method="exact", **options).mutual_information
    for closure, error in (("discrete", -0.02), ("gamma", -0.16)):
        closed = run_case("common_driver", closure=closure, **options).mutual_information
        assert_mean((closed - exact) / exact.mean(), error, slack=0.01)


def test_a_pinned_count_warns(feedforward):
    values = {"k5": 1000, "k6": 100}
    paths = pm.path_information(
        feedforward, "A", "C", time=20, samples=32, parameters=values, method="moments"
    )
    with pytest.warns(pm.ClosureWarning, match='within a molecule.*method="exact"'):
        pm.compute(paths, progress=False)


@doubts_allowed
@pytest.mark.parametrize(
    "law",
    [
        "6*H/(4 + H)",
        "2*sqrt(H)",
        "min(H, 6)",
        "3*log(1 + H)",
        "8*exp(-H/5)",
        "H**2/8",
        "max(1, H)",
        "X*H/4",
    ],
)
def test_nonlinear_laws_follow_the_exact_filter(law):
    net = pm.network(f"-> X; 2\nX -> ; X/2\n-> H; 2*X\nH -> ; 2*H\n-> Y; 2*{law}\nX = 4; H = 4")
    moments, exact = (
        pm.path_information(
            net, "X", "Y", time=[15], samples=200, method=method
        ).mutual_information.values
        for method in ("moments", "exact")
    )
    assert_mean(moments - exact, 0, slack=0.06 * exact.mean())


@pytest.mark.parametrize(
    ("net", "source", "target"), [(cascade(7), "S0", "S6"), (pm.network(RECEPTOR), "L", "Y")]
)
def test_many_hidden_species_follow_the_particle_filter(net, source, target):
    options = {"time": [20], "samples": 40}
    moments, particles = (
        pm.path_information(net, source, target, method=method, **options).mutual_information.values
        for method in ("moments", "particles")
    )
    assert_mean(moments - particles, 0, slack=0.06 * particles.mean())
    assert np.corrcoef(moments.ravel(), particles.ravel())[0, 1] > 0.9


def test_conservation_does_not_depend_on_the_order_of_species():
    nets = [pm.network(f"species {order}" + RECEPTOR) for order in ("R, B, P", "P, Y, B, R")]
    xr.testing.assert_equal(
        *(pm.path_information(n, "L", "Y", time=10, samples=20, method="moments") for n in nets)
    )


@doubts_allowed
@pytest.mark.parametrize("method", METHODS)
def test_filters_are_calibrated_and_respect_conservation(method):
    net = pm.network(RECEPTOR)
    result = pm.filter_paths(
        net, "Y", time=[0, 4], samples=300, method=method, particles=500
    ).compute()
    total = result.conditional_mean.sel(species=["R", "B", "P"]).sum("species")
    np.testing.assert_allclose(total, 10)
    assert (result.conditional_variance.sel(time=0) == 0).all()
    for name in net.species:
        one = result.sel(species=name, time=4)
        error, variance = one.counts - one.conditional_mean, one.conditional_variance
        assert_mean(error, 0)
        assert_mean(error**2 - variance, 0)
