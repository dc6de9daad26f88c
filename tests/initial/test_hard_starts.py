"""Starts with rare switches, separate classes, narrow windows, and records far in their tails."""

import numpy as np
import pytest
from helpers import assert_mean, assert_rate, filtered, model
from scipy.linalg import solve_continuous_lyapunov
from scipy.special import gammaln

import pathmi_xr as pm

GENE = "Off -> On; Off | On -> Off; On | Off = 1 | d ~ uniform(0, 1) | -> Y; "
#: The rate of that gene if it makes Y at a rate of 5, by `information_rate` without a draw.
AT_FIVE = 1.198


def stationary_counts(text):
    return pm.simulate(model(text), time=[0], start="stationary").counts.compute()


@pytest.mark.parametrize("size", [1, 20])
def test_a_stationary_start_weighs_both_stable_states(size):
    """At the larger size, the valley between them is deeper than the smallest float."""
    x = np.arange(5000.0 * size)
    births = 0.00375 / size * x * (x - 1) + 800 * size
    deaths = 1e-4 / 96 / size**2 * x * (x - 1) * (x - 2) + 3.5 * x
    logs = np.append(0, np.cumsum(np.log(births[:-1] / deaths[1:])))
    text = (
        "-> X; 0.00375/V*X*(X - 1) + 800*V | X -> ; 1e-4/96/V^2*X*(X - 1)*(X - 2) + 3.5*X | "
        f"X = 320*V | V = {size}"
    )
    assert_mean(stationary_counts(text), np.average(x, weights=np.exp(logs - logs.max())))


def test_a_stationary_start_with_rates_far_apart():
    counts = stationary_counts("-> S; 5e-9 | S -> ; 1e-9*S | -> F; 1e4*(1 + S) | F -> ; 1e4*F")
    assert_mean(counts.sel(species="S"), 5)
    assert_mean(counts.sel(species="F"), 6)


def test_a_stationary_start_that_is_too_large_and_too_slow():
    with pytest.warns(pm.StartWarning, match="means and covariances"):
        counts = stationary_counts(
            "-> A; 1000 | A -> ; 1000*A | A -> A + B; 0.01*A | B -> ; 0.0001*B | B -> B + C; B | "
            "C -> ; 0.1*C"
        )
    for name, mean, variance in (("A", 1, 1), ("B", 100, 100), ("C", 1000, 10_990)):
        assert_mean(counts.sel(species=name), mean)
        assert_mean((counts.sel(species=name) - mean) ** 2, variance)


def test_extinction_is_stationary_however_late():
    with pytest.warns(pm.StartWarning, match="dies out"):
        assert not stationary_counts("X -> 2 X; 2*X | X -> ; X + X*X/300 | X = 100").any()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("X -> 2 X; X | 2 X -> X; X*(X - 1) | X ~ choice(1, 2, 0)", 0.4375),
        ("-> 2 X; 0.3 | 2 X -> ; X*(X - 1) | X ~ choice(0, 1)", 0.710),
        ("-> 2 X; 0.3 | 2 X -> ; X*(X - 1) | X ~ poisson(20)", 0.710),
    ],
)
def test_a_rate_averages_over_closed_classes(text, expected):
    assert_rate(f"{text} | -> Y; 5*X", "X", "Y", expected, error=5e-4)


@pytest.mark.parametrize("width", [0.35, 1e-4])
def test_a_rate_finds_a_window_of_a_random_parameter(width):
    law = f"piecewise(5, d > 0.55 && d < 0.55 + {width}, 0)*On"
    assert_rate(GENE + law, "On", "Y", width * AT_FIVE, error=1e-3 * width)


def test_a_record_in_the_tail_of_a_dose():
    times = np.sort(np.random.default_rng(0).uniform(0, 10, 300))
    rows = {"time": np.r_[0, times, 10], "Y": np.r_[0:301, 300]}
    result = filtered("-> Y; dose | dose ~ gamma(2, 1)", rows, method="exact")
    assert result.log_likelihood == pytest.approx(gammaln(302) - 302 * np.log(11), abs=0.01)
    assert result.conditional_mean.sel(species="dose") == pytest.approx(302 / 11, rel=1e-3)


@pytest.mark.parametrize("method", ["exact", "hybrid", "moments"])
def test_a_record_in_the_tail_of_a_count(method):
    times = np.sort(np.random.default_rng(0).uniform(0, 1, 20))
    rows = {"time": np.r_[0, times, 1], "Y": np.r_[0:21, 20]}
    result = filtered("A -> Y; A | A ~ poisson(2)", rows, method=method)
    expected = np.sum(np.log(2) - times) - 2 * (1 - 1 / np.e)
    assert result.log_likelihood == pytest.approx(expected, abs=0.01)


def test_a_record_in_the_tail_of_a_stationary_start():
    """The conversions of a Poisson count are a Poisson process, here of rate 2."""
    rows = {"time": np.r_[0:0.1:31j, 1], "Y": np.r_[0:31, 30]}
    with pytest.warns(pm.RecordWarning, match="grid"):
        result = filtered("-> A; 2 | A -> Y; A", rows, method="exact", start="stationary")
    assert result.log_likelihood == pytest.approx(30 * np.log(2) - 2, abs=0.01)


def test_particles_do_not_call_a_possible_record_impossible():
    rows = {"time": np.r_[0, np.geomspace(0.01, 0.9, 20), 1], "Y": np.r_[0:21, 20]}
    with pytest.warns(pm.FailedSampleWarning, match="filter_lost"):
        result = filtered("A -> Y; A | A ~ poisson(2)", rows, method="particles", particles=100)
    assert np.isnan(result.log_likelihood)


@pytest.mark.parametrize("time", [[0, 1, 2], [1, 2]])
def test_a_rate_leaves_out_the_information_at_the_start(time):
    net = model("-> X; 10 | X -> ; X | -> Y; X | X ~ poisson(10) | Y = X")
    paths = pm.path_information(net, "X", "Y", time=time, samples=4).compute()
    rates = pm.stationary_rate(paths, 0)
    assert (paths.initial_information > 1).all()
    np.testing.assert_allclose(
        rates.mutual_information_rate, rates.transfer_entropy_rate.sum("direction")
    )


@pytest.mark.parametrize("method", ["exact", "hybrid"])
def test_a_record_that_changes_its_mind_about_a_dose(method):
    """The silence makes the high dose less likely by 90 nats, and then it wins."""
    times = np.sort(np.random.default_rng(0).uniform(10, 20, 200))
    rows = {"time": np.r_[0, times, 20], "Y": np.r_[0:201, 200]}
    result = filtered("-> Y; dose | dose ~ choice(1, 10)", rows, method=method)
    assert result.log_likelihood == pytest.approx(200 * np.log(10) - 200 - np.log(2), abs=0.01)


@pytest.mark.filterwarnings("ignore::pathmi_xr.PathmiWarning")
def test_a_sampled_start_is_not_blurred_by_its_neighbourhood():
    """The cascade is linear and its counts are high, so they are all but normal."""
    net = pm.network(
        "-> A; 100\nA -> ; A\n-> B; 10*A\nB -> ; B\n-> C; B\nC -> ; C\nA = 100; B = 1000; C = 1000"
    )
    drift = np.array([[-1, 0, 0], [10, -1, 0], [0, 1, -1]])
    covariance = solve_continuous_lyapunov(drift, -np.diag([200, 2000, 2000]))
    options = {"time": [0], "start": "stationary", "method": "moments", "samples": 200}
    found = pm.filter_paths(net, ["A", "C"], **options).conditional_variance.sel(species="B")
    assert found.mean().values == pytest.approx(1 / np.linalg.inv(covariance)[1, 1], rel=0.07)
