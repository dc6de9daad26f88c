"""Measurements on simulated paths: right values, and what must hold whatever the values."""

import pickle

import numpy as np
import pytest
from forward_backward import CAMERA
from helpers import assert_mean, doubts_allowed, low_counts_allowed, model
from networks import MEASURED

import pathmi_xr as pm

RELAY = "-> X; 2 | X -> ; X | X -> X + Y; 3*X | Y -> ; 2*Y | X = 2 | Y = 3 | "
LINEAR = (
    "-> S; 50 | S -> ; S | S -> S + X; 10*S | X -> ; 10*X"
    " | every 0.05: A = S | every dt: B = X | dt = 0.05"
)


def parts(name, method, samples=1500):
    """Over (part, sample): both directions, and the simultaneous information."""
    case = MEASURED[name]
    sides = pm.network(case["model"]), case["source"], case["target"]
    options = {"given": case.get("given", ()), "samples": samples, "particles": 2000}
    paths = (
        pm.path_information(*sides, time=[case["time"]], method=method, **options)
        .compute()
        .isel(time=0)
    )
    found = np.vstack(
        [paths.transfer_entropy, paths.get("simultaneous_information", np.zeros(samples))]
    )
    np.testing.assert_allclose(
        found.sum(axis=0),
        paths.mutual_information + 0 * found[0] - paths.get("initial_information", 0),
        atol=1e-12,
    )
    return found


@pytest.mark.parametrize("name", MEASURED)
def test_the_exact_filter_meets_the_reference(name):
    for values, part in zip(
        parts(name, "exact"), ("forward", "backward", "simultaneous"), strict=True
    ):
        assert_mean(values, *MEASURED[name][part])


@pytest.mark.parametrize("method", ["hybrid", "particles"])
@pytest.mark.parametrize("name", ["two_colours", "feedback_through_frames"])
def test_the_others_follow_it_on_the_same_paths(name, method):
    exact = parts(name, "exact", 100)
    for gaps in parts(name, method, 100) - exact:
        assert_mean(gaps, 0, slack=0.01 * exact.sum(axis=0).mean())


def test_moments_warn_at_low_counts_and_are_right_at_high_ones():
    with pytest.warns(pm.ClosureWarning, match="low counts"):
        parts("two_colours", "moments", 32)
    net = model(LINEAR + " | every 0.1: F ~ normal(X, 5)")
    for target in ("B", "F"):
        options = {"time": [2], "start": "stationary"}
        expected = pm.gaussian_information(net, "A", target, **options).mutual_information.item()
        paths = pm.path_information(net, "A", target, samples=1000, **options)
        assert_mean(paths.mutual_information, expected, slack=0.02 * expected)


@pytest.mark.quick
def test_the_kalman_filter_meets_its_known_values():
    course = pm.gaussian_information(model(LINEAR), "A", "B", time=[0.1, 1], start="stationary")
    np.testing.assert_allclose(course.mutual_information, [0.348312, 1.349611], 2e-6)
    assert pm.gaussian_rate(model(LINEAR), "A", "B").mutual_information_rate == pytest.approx(
        1.083705, 1e-6
    )
    net = pm.with_values(model(LINEAR), {"dt": 0.075})
    slope = pm.gaussian_information(
        net, "A", "B", time=[6, 6.15], start="stationary"
    ).mutual_information
    assert pm.gaussian_rate(net, "A", "B").mutual_information_rate == pytest.approx(
        np.diff(slope)[0] / 0.15, 1e-5
    )
    with pytest.raises(ValueError, match="takes no measurement, as 'B'"):
        pm.analytical_rate(net, "S", "B")


def test_faster_frames_rise_to_the_species_and_noise_only_loses():
    net = model(RELAY + "every dt: N = Y | every 0.25: F ~ normal(Y, noise) | dt = 1 | noise = 1")

    def information(target, **sweep):
        paths = pm.path_information(
            net, "X", target, time=[2], samples=400, method="exact", parameters=sweep
        )
        return paths.mutual_information.values[..., 0]

    whole, halved = information("Y"), information("N", dt=2.0 ** -np.arange(0, 10, 3))
    assert (np.diff(halved.mean(axis=1)) > 0).all()
    assert_mean(halved[-1] - whole, 0, slack=0.02 * whole.mean())
    assert (np.diff(information("F", noise=[0.3, 1, 3, 10]).mean(axis=1)) < 0).all()


@pytest.mark.quick
def test_frames_are_drawn_at_their_instants_and_change_no_path():
    text = "-> X; 5 | X -> ; X | at (time >= 0.9): X = 100"
    net = model(
        text
        + " | every 0.3: N = X | every 0.1: F ~ poisson(2*X + 1) | every 0.1: K ~ binomial(X, 0.5)"
    )
    assert pm.network(str(net)) == net == pickle.loads(pickle.dumps(net)) and net._repr_latex_()
    times = [0.05, 0.3, 0.35, 0.9]
    paths = pm.simulate(net, time=times, samples=2000).compute()
    assert paths.counts.equals(pm.simulate(model(text), time=times, samples=2000).counts)
    exact, counts = paths.measurements.sel(measurement="N").values.T, paths.counts.values[0].T
    assert np.isnan(exact[0]).all() and (exact[1:3] == counts[1]).all() and (exact[3] == 100).all()
    for name, mean, variance in (("F", 201, 201), ("K", 50, 25)):
        values = paths.measurements.sel(measurement=name, time=0.9).values
        assert_mean(values, mean)
        assert_mean((values - mean) ** 2, variance)
    record = pm.simulate_record(net, "F", time=0.9, samples=3)
    assert (
        record["F"].tolist()[8::9]
        == paths.measurements.sel(measurement="F")[:3, -1].values.tolist()
    )


def test_a_measurement_needs_no_reaction():
    net = model("x ~ choice(0, 0.01, 0.1, 1, 10, 100) | every 1: F ~ normal(10*x/(1 + x), 1)")
    assert_mean(
        pm.path_information(
            net, "x", "F", time=[1], samples=4000, method="exact"
        ).mutual_information,
        1.035830,
    )


@pytest.fixture(scope="module")
def slopes():
    net = pm.network(MEASURED["two_colours"]["model"])
    paths = pm.path_information(net, "Red", "Green", time=[4, 104], samples=300, method="exact")
    return pm.stationary_rate(paths, 4).compute()


@pytest.mark.parametrize("method", [None, "particles", "moments"])
def test_a_rate_is_the_slope_over_whole_periods(method, slopes):
    net = pm.network(MEASURED["two_colours"]["model"])
    rates = pm.compute(
        pm.information_rate(net, "Red", "Green", method=method, precision=0.04), progress=False
    )
    assert rates.converged
    for name in ("mutual_information_rate", "simultaneous_information_rate"):
        assert_mean(slopes[name], *rates[name].values)


@doubts_allowed
@low_counts_allowed
def test_a_map_and_a_cut_link():
    net = pm.network(CAMERA)
    flows = pm.compute(
        pm.information_flow(net, ["On", "F"], parameters={"gain": [0, 20]}), progress=False
    )
    cut, linked = flows.transfer_entropy_rate.sel(source="On", target="F").values
    assert flows.converged.all() and not cut.any() and abs(linked[0] - 0.38) < 4 * linked[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("every 1: F ~ normal(Y, 0)", "positive sd"),
        ("every 0: F = Y", "has the period 0"),
        ("every Y: F = Y", "period of 'F' must be constant"),
        ("every 1: F = Y | -> X; F", "is a measurement, which no propensity"),
        ("every 1: F ~ gamma(Y, 1)", "Those are normal"),
        ("every 1 F = Y", "as a measurement"),
    ],
)
def test_bad_measurements_are_refused(line, message):
    with pytest.raises(pm.ModelError, match=message):
        model(RELAY + line)


def test_too_many_frames_and_a_noise_that_vanishes():
    with pytest.raises(ValueError, match="past the limit of 1,000,000"):
        pm.path_information(model(RELAY + "every 1e-7: F = Y"), "X", "F", time=1, method="moments")
    with pytest.warns(pm.FailedSampleWarning, match=r"By time .* sample \d+ .* positive sd"):
        paths = pm.compute(
            pm.simulate(model(RELAY + "every 1: F ~ normal(Y, Y)"), time=3, samples=50),
            progress=False,
        )
    assert set(paths.status.values) == {0, 10}
