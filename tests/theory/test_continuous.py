"""Continuous variables in the mean field and the theories."""

import numpy as np
import pytest
import xarray as xr
from helpers import model
from networks import chemotaxis

import pathmi_xr as pm
from pathmi_xr.theory import courses

pytestmark = pytest.mark.filterwarnings("ignore:The theory may be far off")

SOURCE = "-> X; 50 | X -> ; X | X = 50 | "
#: Its variable c is negative, and u is the unit that it is typed in.
FILTERED = SOURCE + (
    "c' = u*(X - 70) - 3*c | c = 0 | u = 1 | -> Y; 100*exp(c/u/20) | Y -> ; Y"
    " | every 0.5: F ~ normal(c/u, 1)"
)
#: Its variable only fluctuates around 0.
CENTRED = (
    "X ~ ornstein_uhlenbeck(0, 1, 1) | c' = u*X - 3*c | c = 0 | u = 1 | -> Y; 100*exp(c/u)"
    " | Y -> ; Y | every 0.5: F ~ normal(c/u, 1)"
)


def test_the_mean_field_has_its_closed_form():
    times = np.array([0.1, 2])
    found = pm.mean_field(model(FILTERED), time=times).counts.sel(species="c")
    assert found.values == pytest.approx(-20 / 3 * (1 - np.exp(-3 * times)), rel=1e-7)


def test_the_rate_is_that_of_the_spectrum():
    """A counter at the rate r + c has the rate of the integral of log(1 + P_c/r)/(2 pi)."""
    from scipy.integrate import quad

    def density(w):
        return np.log1p(100 / (1 + w**2) / (9 + w**2) / (20 - 20 / 3)) / (2 * np.pi)

    net = model(SOURCE + "c' = X - 70 - 3*c | c = 0 | -> Y; 20 + c")
    expected = quad(density, 0, np.inf)[0]
    assert pm.analytical_rate(net, "X", "Y").mutual_information_rate == pytest.approx(expected)
    course = pm.analytical_information(net, "X", "Y", time=[30, 40]).mutual_information
    assert course.diff("time").item() / 10 == pytest.approx(expected)


@pytest.mark.parametrize("text", [FILTERED, CENTRED], ids=["negative", "centred"])
def test_no_result_depends_on_the_unit(text):
    net = model(text)
    units = {"parameters": {"u": [1, 1e-19, 1e15]}}
    results = [
        pm.analytical_information(net, "X", "Y", time=[3], **units).mutual_information,
        pm.gaussian_information(
            net, "X", "F", time=[1], start="stationary", **units
        ).mutual_information,
        pm.gaussian_rate(net, "X", "F", **units).mutual_information_rate,
        pm.spectra(net, "X", "Y", frequency=[1], **units).coherence,
    ]
    for result in results:
        first, *others = result.values.ravel()
        assert first > 0.01 and others == pytest.approx([first, first], rel=1e-6)


def test_a_variable_that_wanders_has_a_course_and_no_rate():
    """The position is the integral of a velocity, and a counter reads it."""
    net = model("v ~ ornstein_uhlenbeck(0, 1, 1) | x' = v | x = 0 | -> Y; 100*exp(x/10)")
    course = pm.analytical_information(net, "v", "Y", time=[50, 100]).mutual_information
    # The spectrum of the counter is 1 + 2/(w^2 (1 + w^2)) times its noise.
    expected = (np.sqrt(1 + 2 * np.sqrt(2)) - 1) / 2
    assert course.diff("time").item() / 50 == pytest.approx(expected)
    with pytest.warns(pm.TheoryWarning, match="The rate is NaN"):
        assert pm.analytical_rate(net, "v", "Y").mutual_information_rate.isnull()


def test_chemotaxis_agrees_with_an_independent_solution():
    net = pm.with_values(pm.network(chemotaxis(6, 400)), {"g": 0.4})
    course = pm.analytical_information(net, "v", "Yp", time=[100, 200]).mutual_information
    assert course.diff("time").item() / 100 / np.log(2) == pytest.approx(0.1469, rel=1e-3)


def test_both_solvers_agree(monkeypatch):
    net = model(FILTERED + " | at (time >= 1): X = 0")
    general = pm.gaussian_information(net, "X", "Y", time=[2]).mutual_information
    monkeypatch.setattr(courses, "_LARGE", 0)
    by_lyapunov = pm.gaussian_information(net, "X", "Y", time=[2]).mutual_information
    assert by_lyapunov.item() == pytest.approx(general.item(), rel=1e-7)


def test_fixed_points_have_either_sign():
    points = pm.fixed_points(model(SOURCE + "c' = X*c/50 - c^3 | c = 0.1 | -> Y; exp(c)"))
    assert points.counts.sel(species="c").values == pytest.approx([-1, 0, 1])
    assert points.stable.values.tolist() == [True, False, True]


def test_it_follows_a_schedule_and_may_be_a_species():
    text = SOURCE + "species c | c' = k*X - c | c = 0.25 | k = 0 | at (time >= 1): k = 0.1"
    net = model(text + " | -> Y; c")
    assert pm.network(net.text) == net
    found = pm.mean_field(net, time=[1, 40]).counts.sel(species="c")
    assert found.values == pytest.approx([0.25 / np.e, 5])
    counts = pm.analytical_rate(net, "X", "Y").stationary_counts
    assert counts.sel(species="c") == pytest.approx(5)


def test_a_variable_that_blows_up_is_nan():
    with pytest.warns(pm.TheoryWarning, match="without bound"):
        course = pm.mean_field(model(SOURCE + "c' = X*c^2 | c = 0.02"), time=[0.5, 2])
    before, after = course.counts.sel(species="c").values
    assert before == pytest.approx(0.04) and np.isnan(after)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: pm.analytical_rate(net, "c", "Y"), "Name what drives it, or measure it"),
        (lambda net: pm.simulate(net, time=1), "continuous variable.*mean_field"),
        (lambda net: pm.information_rate(net, "X", "Y"), "continuous variable.*mean_field"),
        (lambda net: pm.extend(net, "X' = 1"), "a reaction changes too"),
        (lambda net: pm.extend(net, "at (time > 1): c = 0"), "no event can set"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(model(FILTERED))


def test_a_start_may_be_swept_or_random_and_results_save(tmp_path):
    text = SOURCE + "c' = X - 50 - c | "
    assert pm.mean_field(model(text + "c ~ uniform(1, 2)"), time=[0]).counts.sel(species="c") == 1.5
    net = model(text + "c = 0")
    pm.save(pm.mean_field(net, time=[1], parameters={"c": [-1.5, 2e-9]}), tmp_path / "field.nc")
    saved = xr.load_dataset(tmp_path / "field.nc")
    assert pm.network_of(saved) == net
    found = saved.counts.sel(species="c", time=1)
    assert found.values == pytest.approx(saved.c.values / np.e, rel=1e-6, abs=0)
