"""A fit's estimate and intervals are right, also where its likelihood or its search is hard."""

import numpy as np
import pandas as pd
import pytest
from generated_fits import judged_fit
from helpers import BENT, model
from scipy import stats
from scipy.optimize import brentq

import pathmi_xr as pm
from pathmi_xr.inference.fit import checks, report
from pathmi_xr.inference.likelihood import choosing
from pathmi_xr.inference.likelihood.frozen import Patience

DEPTH = stats.chi2.ppf(0.95, 1) / 2
DECAY = "X -> ; d*X | every 1: F ~ normal(X, 2) | d = 0.2 | "
DECAYING = {"time": [1, 2, 3, 4], "F": [10.1, 8.3, 6.2, 5.4]}


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    """Refining the draws takes most of a fit."""
    monkeypatch.setattr(report, "_FEW_SWEEPS", 0)
    monkeypatch.setattr(report, "_MANY_SWEEPS", 0)


def table(frames, first=1.0):
    cells, count = np.shape(frames)
    times = np.tile(first + np.arange(count), cells)
    return pd.DataFrame(
        {"sample": np.arange(cells).repeat(count), "time": times, "F": np.ravel(frames)}
    )


def fitted(text, record, over, **options):
    return pm.fit_record(model(text), record, over=over, progress=False, **options)


def found(fit, name):
    one = fit.sel(parameter=name)
    return [one[x].item() for x in ("lower", "estimate", "upper")]


def assert_fit(fit, name, height, best, ends, share=0.005):
    """`height` is the profile, which has its maximum at `best` and its interval within `ends`."""
    lower, upper = (brentq(lambda x: height(best) - height(x) - DEPTH, best, x) for x in ends)
    np.testing.assert_allclose(found(fit, name), [lower, best, upper], 0, share * (upper - lower))
    assert fit.converged and fit.log_likelihood == pytest.approx(height(best), abs=0.02)


def test_a_cell_far_in_the_tail_of_a_random_parameter():
    logs = np.append(np.random.default_rng(0).normal(0, 0.2, 199), 4)

    def height(spread):
        return stats.norm.logpdf(logs, 0, np.hypot(spread, 0.1)).sum() - logs.sum()

    text = "g ~ lognormal(0, sg) | every 1: F ~ lognormal(log(g), 0.1) | sg = 0.3"
    fit = fitted(text, table(np.exp(logs)[:, None]), {"sg": (0.01, 5)})
    assert_fit(fit, "sg", height, np.sqrt(np.mean(logs**2) - 0.01), (0.1, 1))
    errors = logs / np.hypot(fit.estimate.item(), 0.1)
    assert fit.prediction_error.values.ravel() == pytest.approx(errors, abs=0.05)


def test_cells_that_each_fix_their_random_parameter():
    logs = np.random.default_rng(0).normal(size=12)

    def height(mu):
        return stats.norm.logpdf(logs, mu, np.hypot(1, 0.005)).sum() - logs.sum()

    text = "g ~ lognormal(mu, 1) | every 1: F ~ lognormal(log(g), 0.005) | mu = 0"
    record = table(np.exp(logs)[:, None])
    fit = fitted(text, record, {"mu": (-3, 3)})
    assert_fit(fit, "mu", height, logs.mean(), (-3, 3))
    assert fit.prediction_error.values.ravel() == pytest.approx(logs - logs.mean(), abs=0.05)
    assert pm.likelihood_function(model(text), record, "mu")([9]) == pytest.approx(
        height(9), abs=0.01
    )


@pytest.mark.parametrize(
    ("law", "prior"),
    [("gamma(2, 0.5)", stats.gamma(2, 0, 0.5)), ("uniform(0, 50)", stats.uniform(0, 50))],
)
def test_sharp_frames_of_other_random_parameters(law, prior):
    values = np.array([1e-3, 0.4, 2.0, 40.0])
    net = model(f"g ~ {law} | every 1: F ~ normal(g, s) | s = 1e-6")
    record = table(values[:, None])
    filtered = pm.filter_record(net, record).log_likelihood[:, -1]
    np.testing.assert_allclose(filtered, prior.logpdf(values), 0, 1e-3)
    function = pm.likelihood_function(net, record, "s")
    assert function([1e-6]) == pytest.approx(prior.logpdf(values).sum(), abs=1e-3)


def test_two_lattices_that_agree_by_chance_are_not_believed():
    """Among so many posteriors, some lie where two coarse lattices have the same error."""
    logs = np.linspace(-2, 2, 4001)
    net = model("g ~ lognormal(0, 1) | every 1: F ~ lognormal(log(g), s) | s = 0.12")
    function = pm.likelihood_function(net, table(np.exp(logs)[:, None]), "s")
    expected = stats.norm.logpdf(logs, 0, np.hypot(1, 0.12)).sum() - logs.sum()
    assert function([0.12]) == pytest.approx(expected, abs=0.01)


def test_the_shape_of_a_random_rate_can_vary():
    net = model("g ~ gamma(a, 1) | -> X; g | every 1: N = X | a = 1")
    function = pm.likelihood_function(net, {"time": [1], "N": [4]}, "a")
    assert function([3]) == pytest.approx(stats.nbinom.logpmf(4, 3, 0.5), abs=1e-4)


def test_both_modes_of_a_random_parameter_count():
    net = model("g ~ lognormal(0, 1) | every 1: F ~ normal(log(g)^2, 1e-5)")
    cell = pm.filter_record(net, {"time": [1], "F": [2.0]}, smooth=True).compute()
    assert cell.log_likelihood.item() == pytest.approx(stats.chi2.logpdf(2, 1), abs=1e-3)
    assert cell.smoothed_mean.item() == pytest.approx(np.cosh(2**0.5), 1e-3)


def test_two_sharp_random_parameters_are_filtered_at_every_frame():
    times, rng = np.arange(4.0), np.random.default_rng(0)
    covariance = 1 + 0.09 * np.outer(times + 1, times + 1) + 0.003**2 * np.eye(4)
    logs = rng.multivariate_normal(np.zeros(4), covariance, 3)
    net = model(
        "g ~ lognormal(0, 1); h ~ lognormal(0, 0.3) | "
        "every 1: F ~ lognormal(log(g) + (time + 1)*log(h), 0.003)"
    )
    cells = pm.filter_record(net, table(np.exp(logs), first=0)).compute()
    for n in range(1, 5):
        normal = stats.multivariate_normal(np.zeros(n), covariance[:n, :n])
        expected = normal.logpdf(logs[:, :n]) - logs[:, :n].sum(axis=1)
        np.testing.assert_allclose(cells.log_likelihood[:, n - 1], expected, 0, 2e-3)
    np.testing.assert_allclose(cells.predicted_mean[0, :, 0], np.exp(covariance[0, 0] / 2), 5e-3)


@pytest.mark.parametrize(("law", "method"), [("normal(x", "moments"), (BENT, "exact")])
def test_a_continuous_signal_shows_no_lattice(law, method):
    times, rng = np.arange(1.0, 101), np.random.default_rng(0)
    signal = np.exp(-abs(times - times[:, None]) / 20)
    frames = rng.multivariate_normal(0 * times, signal + 0.4**2 * np.eye(100))

    def height(noise):
        return stats.multivariate_normal(0 * times, signal + noise**2 * np.eye(100)).logpdf(frames)

    text = f"x ~ ornstein_uhlenbeck(0, 1, 20) | every 1: F ~ {law}, s) | s = 3"
    fit = fitted(text, {"time": times, "F": frames}, {"s": (0.1, 10)})
    best = brentq(lambda x: height(x + 1e-4) - height(x - 1e-4), 0.2, 1)
    assert_fit(fit, "s", height, best, (0.1, 1), share=0.02)
    assert fit.method == method


def test_a_stationary_start_has_both_its_modes_and_its_tails():
    net = model("-> X; b + 400*X^4/(170^4 + X^4) | X -> ; X | every 1: F ~ normal(X, 10) | b = 20")
    function = pm.likelihood_function(net, {"time": [1], "F": [400]}, "b", start="stationary")
    assert function([20]) == pytest.approx(-4.952, abs=1e-3)
    net = model("X -> ; X | X ~ poisson(m) | every 1: N = X | m = 5")
    function = pm.likelihood_function(net, {"time": [1], "N": [40]}, "m")
    expected = stats.poisson.logpmf(40, 5 / np.e)
    assert function([5]) == pytest.approx(expected, abs=1e-3)
    cell = pm.filter_record(net, {"time": [1], "N": [40]}).compute()
    assert cell.log_likelihood.item() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("affordable", [True, False])
def test_sharp_frames_of_many_molecules(affordable, monkeypatch):
    """If a closure has to go first, the exact filter finds the maximum that it lacks."""
    text = "-> X; 100 | X -> ; X | every 1: F ~ normal(X, s) | X = 100; s = 0.1"
    record = pm.simulate_record(model(text), "F", time=15, samples=20)
    if not affordable:
        monkeypatch.setattr(choosing, "_AFFORDABLE", 0)
        monkeypatch.setattr("pathmi_xr.filters.choice._RIVAL_SHARE", np.inf)
    fit = fitted(text.replace("s = 0.1", "s = 1"), record, {"s": (0.01, 10)})
    expected = (record["F"] - record["F"].round()).pow(2).mean() ** 0.5
    assert fit.estimate.item() == pytest.approx(expected, 1e-3) and fit.method == "exact"


def test_a_closure_is_corrected_to_the_exact_fit(monkeypatch):
    text = "-> 10 X; k | X -> ; X | every 0.5: F ~ normal(X, 2) | X = 40; k = 4"
    record = pm.simulate_record(model(text), "F", time=20, samples=20)
    exact = fitted(text, record, {"k": (0.1, 30)})
    monkeypatch.setattr(choosing, "_AFFORDABLE", 0)
    monkeypatch.setattr("pathmi_xr.filters.choice._RIVAL_SHARE", np.inf)
    fit = fitted(text, record, {"k": (0.1, 30)}, grid=[])
    assert (exact.method, fit.method, fit.converged) == ("exact", "hybrid", True)
    width = (exact.upper - exact.lower).item()
    np.testing.assert_allclose(found(fit, "k"), found(exact, "k"), 0, 0.02 * width)
    assert fit.log_likelihood.item() == pytest.approx(exact.log_likelihood.item(), abs=0.01)
    monkeypatch.setattr(checks, "IN_TRIAL", Patience(1, 1, 1))
    monkeypatch.setattr(checks, "_PARTICLE_WORK", 0)
    with pytest.warns(pm.ClosureWarning, match="too large for a better filter"):
        assert not fitted(text, record, {"k": (0.1, 30)}, grid=[]).converged


def test_a_maximum_at_an_edge():
    record = {"time": [0, 2.1, 2.3, 2.9, 3, 3.4, 3.9, 4.2, 4.8, 5], "Y": [*range(9), 8]}
    fit = fitted("-> Y; 3*(time > t0) | t0 = 1", record, {"t0": (0, 5)})
    np.testing.assert_allclose(found(fit, "t0"), [2.1 - DEPTH / 3, 2.1, 2.1], 0, 2e-3)
    assert fit.log_likelihood == pytest.approx(8 * np.log(3) - 3 * 2.9, abs=1e-3)


@pytest.mark.parametrize(
    ("start", "name", "step"),
    [
        ("X = x0; x0 = 8", "x0", 1),
        ("X = 8", "X", 1),
        ("X = round(x0); x0 = 8", "x0", 1),
        ("X = 4*x0; x0 = 2", "x0", 0.25),
    ],
)
def test_a_first_count_is_searched_over_whole_numbers(start, name, step):
    fit = fitted(DECAY + start, DECAYING, {name: (0.3, 50)})
    assert found(fit, name) == [8 * step, 12 * step, 17 * step]
    assert (fit.draws % step == 0).all() and fit.draws.std() > step
    assert pm.mean_field(pm.with_values(model(DECAY + start), fit), time=[0]).counts == 12


def test_another_parameters_profile_lets_a_count_vary():
    record = pm.simulate_record(model(DECAY + "X = 30"), "F", time=8, seed=1)
    function = pm.likelihood_function(model(DECAY + "X = 30"), record, "X, d")
    fit = fitted(DECAY + "X = round(x0); x0 = 20", record, {"x0": (1, 200), "d": (0.01, 5)})
    depths = [
        fit.log_likelihood - max(function([n, d]) for n in range(15, 60)) for d in found(fit, "d")
    ]
    np.testing.assert_allclose(depths, [DEPTH, 0, DEPTH], 0, 0.03)


def test_two_counts_and_a_rate():
    """The rate's interval is closed, although a count meets 0 on the way."""
    text = "A -> B; k*A | A = 20; B = 3; k = 0.3"
    text += " | every 1: F ~ normal(A, 2) | every 2: G ~ normal(B, 8)"
    record = pm.simulate_record(model(text), ["F", "G"], time=6, samples=2)
    with pytest.warns(pm.FitWarning, match=" B"):
        fit = fitted(text, record, {"A": (1, 40), "B": (0, 20), "k": (0, 3)})
    function = pm.likelihood_function(model(text), record, "A, B, k")
    a, b, k = fit.estimate.values
    around = [function([a + i, max(b + j, 0), k]) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    assert max(around) == pytest.approx(fit.log_likelihood.item(), abs=1e-6)
    assert fit.identified.values.tolist() == [True, False, True]


def test_a_count_that_cannot_stay_whole_is_refused():
    with pytest.raises(ValueError, match=r"round\(\)"):
        fitted(DECAY + "X = a*b; a = 2; b = 4", DECAYING, {"a": (1, 5), "b": (1, 9)})
    with pytest.raises(ValueError, match="fewer than two"):
        fitted(DECAY + "X = 8", DECAYING, {"X": (7.5, 8.5)})


def test_a_noise_that_the_data_lack_leaves_the_other_estimates_right():
    text = "-> X; k | X -> ; X | X = 5; k = 5 | every 1: F "
    record = pm.simulate_record(model(text + "= X"), "F", time=20, samples=5)
    exact = fitted(text + "= X", record, {"k": (0.1, 50)})
    with pytest.warns(pm.FitWarning, match="s runs to 0"):
        fit = fitted(text + "~ normal(X, s) | s = 1", record, {"k": (0.1, 50), "s": (0, 5)})
    np.testing.assert_allclose(found(fit, "k"), found(exact, "k"), 1e-3)
    assert fit.at_bound.values.tolist() == [False, True] and found(fit, "s")[0] == 0


@pytest.mark.parametrize(
    ("unit", "ends"), [(1, (0, 1e4)), (1, (0, 1e12)), (1e-9, (0, 10)), (1e9, (1e-6, 1e15))]
)
def test_nothing_depends_on_the_unit_or_on_the_width_of_a_range(unit, ends):
    frames = unit * np.random.default_rng(0).normal(5, 1, 200)

    def height(mean):
        return stats.norm.logpdf(frames, mean, np.sqrt(np.mean((frames - mean) ** 2))).sum()

    text = "every 1: F ~ normal(b, s) | b = 1; s = 1"
    fit = fitted(text, table([frames]), {"b": ends, "s": ends})
    assert_fit(fit, "b", lambda x: height(x), frames.mean(), (4 * unit, 6 * unit))
    assert fit.draws[0].std() == pytest.approx(frames.std() / 200**0.5, 4 / 200**0.5)


def test_an_interval_covers_a_second_maximum_that_is_as_likely():
    frames = np.random.default_rng(0).normal(1, 0.1, (1, 20))
    fit = fitted("every 1: F ~ normal((b - 3)^2, 0.1) | b = 3.5", table(frames), {"b": (1, 5)})
    assert fit.lower < 2 and fit.upper > 4


@pytest.mark.parametrize("method", ["exact", "moments"])
@pytest.mark.parametrize("law", ["lognormal(log(1 + X), 1)", "poisson(0.3*X)", "binomial(X, 0.2)"])
def test_prediction_errors_are_normal_under_any_noise(law, method):
    text = f"-> X; k | X -> ; X | every 1: F ~ {law} | X = 5; k = 5"
    record = pm.simulate_record(model(text), "F", time=40, samples=25)
    errors = fitted(text, record, {"k": (1, 20)}, method=method).prediction_error
    assert stats.kstest(errors.values.ravel(), "norm").pvalue > 1e-3


def test_the_prediction_error_is_the_normal_quantile():
    logs = np.array([[0.3, -1.2, 0.1, 1.7]])
    fit = fitted("every 1: F ~ lognormal(mu, 1) | mu = 0", table(np.exp(logs)), {"mu": (-5, 5)})
    np.testing.assert_allclose(fit.prediction_error[0], logs - logs.mean(), 0, 1e-3)


def test_errors_that_reject_the_model_warn():
    drift = np.cumsum(np.random.default_rng(0).normal(size=(5, 60)), axis=1)
    with pytest.warns(pm.FitWarning, match="neighbours correlate at 0.9.*ornstein_uhlenbeck"):
        fitted("every 1: F ~ normal(0, s) | s = 1", table(drift), {"s": (0.1, 100)})
    noise = np.random.default_rng(0).normal(0, 2, (5, 60))
    with pytest.warns(pm.FitWarning, match="spread is 2.0"):
        fitted("every 1: F ~ normal(b, 1) | b = 0", table(noise), {"b": (-9, 9)})


def test_the_short_waits_of_short_records_reject_no_model():
    record = pm.simulate_record(model("-> Y; 1"), "Y", time=1, samples=600)
    errors = fitted("-> Y; k | k = 1", record, {"k": (0.1, 10)}).prediction_error
    assert abs(errors.mean()) < 4 / 600**0.5


def test_cells_with_their_own_times_give_a_result_in_proportion_to_the_table():
    net = model("L ~ telegraph(0, 1, 1, 1) | every 1: F ~ normal(L, 1)")
    rng = np.random.default_rng(0)
    record = table(rng.normal(size=(300, 40)))
    record["time"] += rng.uniform(0, 0.5, len(record))
    cells = pm.filter_record(net, record)
    assert cells.nbytes < 20 * record.memory_usage().sum()
    alone = pm.filter_record(net, record[record["sample"] == 7])
    assert len(alone.time) == 40
    np.testing.assert_allclose(cells.log_likelihood[7, -1], alone.log_likelihood[0, -1])


@pytest.mark.parametrize("number", [1004, 1011, 1019, 1020])
def test_three_likelihoods_agree_on_generated_fits(number):
    """Some quick ones. The validation takes 200, whatever they cost."""
    _, worst, fit = judged_fit(number)
    assert worst < 0.1 and fit.converged
