import pickle

import numpy as np
import pytest
import xarray as xr
from forward_backward import CAMERA, forward
from helpers import doubts_allowed, model
from scipy.linalg import expm
from scipy.optimize import brentq, minimize, minimize_scalar

import pathmi_xr as pm

BLINKING = model(
    "Off -> On; a*Off | On -> Off; b*On | every 0.5: F ~ normal(gain*scale*On, 0.4)"
    " | Off = 1 | a = 0.3 | b = 0.8 | gain = 1 | scale = 1"
)
RATES = {"a": (0.01, 10), "b": (0.01, 10)}


def fitted(net, record, over, **options):
    return pm.fit_record(net, record, over=over, progress=False, **options)


@pytest.fixture(scope="module")
def movie():
    return pm.simulate_record(BLINKING, "F", time=20, samples=30, start="stationary")


@pytest.fixture(scope="module")
def fit(movie):
    return fitted(pm.with_values(BLINKING, {"a": 3, "b": 0.05}), movie, RATES, start="stationary")


def test_estimates_and_intervals_are_those_of_a_hidden_markov_model(movie, fit):
    def likelihood(a, b):
        step, start = expm(0.5 * np.array([[-a, a], [b, -b]])), np.array([b, a]) / (a + b)
        return forward(movie["F"].to_numpy().reshape(30, -1), step, start, np.arange(2), 0.4).sum()

    best = minimize(lambda x: -likelihood(*np.exp(x)), [0, 0], method="Nelder-Mead", tol=1e-8)
    np.testing.assert_allclose(fit.estimate, np.exp(best.x), 1e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4) and fit.aic == pytest.approx(
        4 + 2 * best.fun
    )
    for i, order in enumerate((1, -1)):

        def excess(value, order=order):
            other = minimize_scalar(lambda x: -likelihood(*[value, x][::order]), bounds=(0.05, 5))
            return other.fun - best.fun - 1.959964**2 / 2

        ends = [brentq(excess, *np.exp(best.x[i] + np.array([0, side]))) for side in (-1, 1)]
        np.testing.assert_allclose([fit.lower[i], fit.upper[i]], ends, 2e-3)
    assert fit.converged and fit.identified.all() and fit.method == "exact"


def test_a_fit_saves_plots_and_passes_its_uncertainty_on(fit, tmp_path):
    pm.save(fit, tmp_path / "fit.nc", progress=False)
    saved = xr.load_dataset(tmp_path / "fit.nc")
    assert pm.with_values(BLINKING, saved) == pm.with_values(
        BLINKING, fit.estimate.to_series().to_dict()
    )
    assert pm.arguments_of(saved)["over"] == {"a": [0.01, 10], "b": [0.01, 10]}
    assert len(pm.plot_fit(saved)) == 4
    errors = fit.prediction_error.values
    assert (
        abs(errors.mean()) < 4 / errors.size**0.5
        and abs(errors.var() - 1) < 4 * (errors**2).std() / errors.size**0.5
    )
    logs = np.log(fit.draws)
    np.testing.assert_allclose(logs.std("draw"), np.log(fit.upper / fit.lower) / 3.92, 4 / 200**0.5)
    assert np.corrcoef(logs)[0, 1] > 0.3
    counts = pm.mean_field(BLINKING, time=[50], parameters=fit.draws.to_dataset("parameter")).counts
    np.testing.assert_allclose(
        counts.sel(species="On")[:, 0], fit.draws[0] / fit.draws.sum("parameter"), 1e-6
    )


def test_a_trade_off_and_a_bound_are_named(movie):
    with pytest.warns(pm.FitWarning) as caught:
        fit = fitted(
            BLINKING, movie, {"gain": (0.2, 5), "scale": (0.1, 10), "a": (0.01, 10), "b": (2, 10)}
        )
    text = " ".join(str(x.message) for x in caught)
    assert (
        "fix gain, which trades against scale " in text
        and "fix scale, which trades against gain " in text
    )
    assert "estimate of b lies on a bound" in text
    assert fit.identified.values.tolist() == [
        False,
        False,
        True,
        False,
    ] and fit.at_bound.values.tolist() == [False] * 3 + [True]
    assert fit.draws[0].std() > 0.5 and (fit.draws[0] * fit.draws[1]).std() < 0.1


def test_events_with_a_condition_for_each_cell():
    net = model("-> Y; k*dose | k = 2 | dose = 1")
    cells = [
        pm.simulate_record(
            net, "Y", time=20, samples=range(i, i + 1), parameters={"dose": i}
        ).assign(dose=i)
        for i in (1, 3)
    ]
    fit = fitted(
        net, {x: np.concatenate([cell[x] for cell in cells]) for x in cells[0]}, {"k": (0.1, 10)}
    )
    assert fit.estimate.item() == pytest.approx(sum(x["Y"].max() for x in cells) / 80, 1e-4)
    assert np.nanstd(fit.prediction_error) == pytest.approx(1, abs=4 / 320**0.5)


@doubts_allowed
@pytest.mark.parametrize("method", ["exact", "hybrid", "moments"])
def test_the_likelihood_is_the_filters_and_is_smooth(method):
    net = pm.network(CAMERA)
    record = pm.simulate_record(net, "F", time=10, samples=30)
    function = pickle.loads(
        pickle.dumps(pm.likelihood_function(net, record, "r, noise", method=method))
    )
    expected = pm.filter_record(net, record, time=[10], method=method, step_tolerance=1e-6)
    assert function([8, 30]) == pytest.approx(
        expected.log_likelihood.sum().compute().item(), abs=0.01
    )
    slopes = [(function([9 + h, 25]) - function([9 - h, 25])) / (2 * h) for h in (1e-8, 1e-4)]
    assert slopes[0] == pytest.approx(slopes[1], 1e-3)
    assert function([-1, 25]) == function([9, 0]) == function([np.nan, 1]) == -np.inf


def test_the_likelihood_follows_values_far_from_the_networks_own_and_suits_scipy():
    net = model(
        "-> X; k*gain | X -> ; X | X ~ poisson(m) | every 1: N ~ poisson(X) | k = 1 | m = 1"
        " | gain ~ choice(0.8, 1.2)"
    )
    record = pm.simulate_record(net, "N", time=3, samples=4, parameters={"k": 30, "m": 20})
    for start in ("stationary", "initial"):
        function = pm.likelihood_function(net, record, ["k", "m"], start=start)
        expected = pm.filter_record(
            net, record, time=[3], method="exact", start=start, parameters={"k": 30, "m": 20}
        )
        assert function([30, 20]) == pytest.approx(
            expected.log_likelihood.sum().compute().item(), abs=0.02
        )
    found = minimize(lambda x: -function([x[0], 20]), [20], method="L-BFGS-B", bounds=[(1, 50)])
    assert found.success and -found.fun > function([30, 20]) and abs(found.x[0] - 30) < 12


def test_particles_give_the_same_fit_within_their_noise(movie):
    few, options = movie[movie["sample"] < 8], {"start": "stationary"}
    exact, rough = (
        fitted(BLINKING, few, {"a": RATES["a"]}, method=x, **options)
        for x in ("exact", "particles")
    )
    for name in ("estimate", "lower", "upper"):
        assert abs(np.log(rough[name] / exact[name])) < 0.15 * np.log(exact.upper / exact.lower)


@pytest.fixture
def rough_draws(monkeypatch):
    """Refining the draws takes most of a fit, and some tests do not look at them."""
    for name in ("_FEW_SWEEPS", "_MANY_SWEEPS"):
        monkeypatch.setattr(f"pathmi_xr.inference.fit.report.{name}", 0)


def test_a_closure_that_matters_warns(rough_draws):
    net, rare = pm.network(CAMERA), {"k_on": 0.05, "k_off": 2, "r": 20, "noise": 10}
    record = pm.simulate_record(net, "F", time=10, samples=40, parameters=rare)
    with pytest.warns(pm.ClosureWarning, match="closure matters.*k_on"):
        fitted(pm.with_values(net, rare), record, {"k_on": (0.01, 1)}, method="moments")


def test_a_fit_sweeps_with_a_stimulus_and_a_hidden_signal(rough_draws):
    net = model(
        "L ~ telegraph(0, 1, 2, 2) | every 0.5: F ~ normal(gain*L + step, 0.5)"
        " | gain = 2 | step = 0 | height = 1 | at time > 5: step = height"
    )
    record = pm.simulate_record(net, "F", time=10, samples=30)
    with pytest.warns(pm.FitWarning, match="reject the model.*their mean is"):
        fit = fitted(net, record, {"gain": (0.1, 10)}, parameters={"height": [1, 3]})
    right = fit.sel(height=1, parameter="gain")
    assert abs(right.estimate - 2) < right.upper - right.lower < 0.3
    assert fit.log_likelihood.idxmax() == 1


def test_bad_fits_are_refused(movie):
    for over, message in [
        ({"c": (1, 2)}, "Unknown parameter"),
        ({"a": (2, 2)}, "low below"),
        ({}, "over must map"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted(BLINKING, movie, over)
    with pytest.raises(ValueError, match="impossible at every start"):
        fitted(
            model("-> X; k | k = 1 | every 1: N = X"), {"time": [1, 2], "N": [3, 2]}, {"k": (1, 2)}
        )
