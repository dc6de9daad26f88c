"""With no method named, a result is within the limits of the exact filter, or is NaN."""

import numpy as np
import pytest
import xarray as xr
from helpers import BENT, assert_mean, assert_rate, model
from networks import RATES, cascade
from scipy.stats import multivariate_normal, poisson

import pathmi_xr as pm
from pathmi_xr.estimators.filter_errors import FAILED, Error
from pathmi_xr.filters.registry import default_settings
from pathmi_xr.filters.selection import Candidate, Reference, Selection, select
from pathmi_xr.inference.choice.resolution import well_resolved
from pathmi_xr.inference.choice.runs import Runs
from pathmi_xr.inference.paths.beliefs import BeliefJob
from pathmi_xr.inference.paths.filtered import FilterJob
from pathmi_xr.simulation import status
from pathmi_xr.simulation.request import Stop
from pathmi_xr.system.inputs import with_signals
from pathmi_xr.theory import lattices

GENE = model(
    "Off -> On; 0.3*Off | On -> Off; 0.5*On | On -> On + M; 8*On | M -> ; M | Off = 1 | "
    "every 0.5: F ~ normal(20*M + 100, noise) | noise = 30"
)


def computed(function, *arguments, **options):
    return pm.compute(function(*arguments, **options), progress=False)


@pytest.mark.parametrize("name", ["rare_bursts", "ion_channels", "autorepression"])
@pytest.mark.parametrize("estimator", ["likelihood", "intensity"])
def test_the_information_is_within_two_percent(name, estimator):
    case = RATES[name]
    question = pm.network(case["model"]), case["source"], case["target"]
    options = {"time": [20], "samples": 500, "estimator": estimator}
    chosen, exact = (
        computed(pm.path_information, *question, method=x, **options).mutual_information
        for x in (None, "exact")
    )
    assert_mean(chosen - exact, 0, slack=0.02 * exact.mean().item())


def test_each_point_takes_its_own_filter_whatever_the_samples(feedforward, tmp_path):
    """The moments hold at tens of molecules, and not where C pins B to within one."""
    options = {"time": [20], "parameters": {"k5": [1, 300], "k6": 1}}
    few = computed(pm.path_information, feedforward, "A", "C", samples=2, **options)
    assert few.method[0] == "moments" and few.method[1] != "moments"
    lazy = pm.path_information(feedforward, "A", "C", samples=5, chunks=2, **options)
    saved = xr.load_dataset(pm.save(lazy, tmp_path / "paths.nc", progress=False))
    xr.testing.assert_equal(saved.isel(sample=slice(2)), few)
    again = pm.path_information(pm.network_of(saved), **pm.arguments_of(saved))
    xr.testing.assert_identical(again.compute(), saved)
    xr.testing.assert_equal(pm.summarize(pm.stationary_rate(saved, 0)).method, few.method)


def test_a_long_run_is_judged_on_windows():
    lazy = pm.path_information(pm.example("switch"), "A", "C", time=10_000, max_work=2e10)
    assert lazy.method.compute() == "moments"  # two whole paths of the exact filter pass that cap


def test_a_sharp_frame_tells_no_more_than_the_entropy():
    net = model("-> M; 100 | M -> ; M | M = 100 | every 5: F ~ normal(20*M, 1)")
    paths = computed(pm.path_information, net, "M", "F", time=[5])
    assert_mean(paths.mutual_information, poisson(100).entropy())


@pytest.mark.parametrize("noise", [3, 30])
def test_a_movie_is_filtered_and_smoothed_within_the_limits(noise):
    net = pm.with_values(GENE, {"noise": noise})
    movie = pm.simulate_record(net, "F", time=20, samples=60)
    chosen, exact = (
        computed(pm.filter_record, net, movie, smooth=True, method=x) for x in (None, "exact")
    )
    for kind in ("conditional", "smoothed"):
        squares = (chosen[f"{kind}_mean"] - exact[f"{kind}_mean"]) ** 2
        over = ("sample", "time")
        assert (squares.mean(over) <= 0.01 * exact[f"{kind}_variance"].mean(over)).all()
    assert abs(chosen.log_likelihood - exact.log_likelihood).max() < 0.1
    assert chosen.smoothed_mean.sel(species="On").max() <= 1 + 1e-9


@pytest.mark.filterwarnings("ignore::pathmi_xr.ClosureWarning")
def test_the_hybrid_smoother_survives_weights_that_all_but_vanish():
    net = pm.with_values(GENE, {"noise": 3})
    movie = pm.simulate_record(net, "F", time=20, samples=3)
    cells = computed(pm.filter_record, net, movie, smooth=True, method="hybrid")
    assert np.isfinite(cells.smoothed_mean).all() and not cells.status.any()


def test_high_counts_take_a_closure_and_a_distribution_rules_it_out(feedforward):
    chosen, exact = (
        computed(pm.filter_paths, feedforward, "C", time=50, method=x) for x in (None, "exact")
    )
    squares = (chosen.conditional_mean - exact.conditional_mean) ** 2
    assert chosen.method == "moments"
    assert (squares.mean("time") <= 0.01 * exact.conditional_variance.mean("time")).all()
    assert computed(pm.filter_paths, feedforward, "C", time=5, distribution=True).method == "exact"


@pytest.mark.parametrize("function", [pm.path_information, pm.filter_paths])
def test_what_cannot_be_shown_is_nan(function):
    sides = ("S0", "S6") if function is pm.path_information else ("S6",)
    with pytest.warns(pm.FailedSampleWarning, match="Raise max_work.*method=.moments"):
        result = computed(function, cascade(7), *sides, time=100, samples=3, max_work=1e8)
    assert result.method == "none" and (result.status == status.UNCHECKED_FILTER).all()
    assert next(iter(result.values())).isnull().all()


def test_a_path_that_the_chosen_filter_loses_goes_to_the_reference(feedforward, monkeypatch):
    run = FilterJob._run

    def losing(job, paths, draws):
        outcome = run(job, paths, draws)
        if job.method == "moments":
            outcome.status[paths.samples == 1] = status.CLOSURE_FAILED
        return outcome

    options = {"time": [200], "samples": 2}
    named = [
        computed(pm.path_information, feedforward, "A", "C", method=x, **options)
        for x in ("moments", "exact")
    ]
    monkeypatch.setattr(FilterJob, "_run", losing)
    chosen = computed(pm.path_information, feedforward, "A", "C", **options).mutual_information
    assert [x.mutual_information[i] for i, x in enumerate(named)] == list(chosen)


def kalman(times, values, sd, tau, noise):
    covariance = sd**2 * np.exp(-abs(times[:, None] - times) / tau) + noise**2 * np.eye(len(times))
    return multivariate_normal(0 * times, covariance).logpdf(values)


@pytest.mark.parametrize(("noise", "law"), [(2, "normal(x"), (0.02, "lognormal(x"), (0.02, BENT)])
def test_a_recorded_signal_shows_no_lattice(noise, law):
    times, rng = 2.0 * np.arange(1, 21), np.random.default_rng(0)
    values = 0.5 + np.cumsum(rng.normal(0, 0.12, len(times)))
    expected = kalman(times, values, 0.5, 60, noise) - values.sum() * ("log" in law)
    net = model(f"x ~ ornstein_uhlenbeck(0, 0.5, 60) | every 2: F ~ {law}, {noise})")
    record = {"time": times, "F": np.exp(values) if "log" in law else values}
    cell = computed(pm.filter_record, net, record)
    assert abs(cell.log_likelihood[-1] - expected) < (0.1 if law == BENT else 1e-3)
    assert (cell.method == "moments") == (law != BENT)


def test_a_signal_that_no_lattice_resolves_is_nan_unless_all_is_normal():
    text = "x ~ ornstein_uhlenbeck(0, 1, 1) | every 1: F ~ %s, 1e-4)"
    paths = computed(pm.path_information, model(text % "normal(x"), "x", "F", time=[1], samples=200)
    assert_mean(paths.mutual_information, np.log(1e4))
    with pytest.warns(pm.FailedSampleWarning, match="very sharp"):
        paths = computed(pm.path_information, model(text % BENT), "x", "F", time=[1])
    assert paths.mutual_information.isnull().all()


@pytest.fixture
def blind_forecast(monkeypatch):
    """The forecast finds no error on any lattice, and so chooses the coarsest."""
    monkeypatch.setattr(lattices, "_errors", lambda *_: np.zeros(len(lattices._SIZES)))
    lattices._lattices.cache_clear()
    yield
    lattices._lattices.cache_clear()


def test_a_lattice_that_was_chosen_too_coarse_is_refined(blind_forecast):
    text = f"x ~ ornstein_uhlenbeck(0, 1, 1) | every 1: F ~ {BENT}, 0.06)"
    paths = computed(pm.path_information, model(text), "x", "F", time=[1], samples=2000)
    assert_mean(paths.mutual_information, np.log1p(1 / 0.06**2) / 2)
    assert_rate(text, "x", "F", np.log1p(-np.expm1(-2) / 0.06**2) / 2, 0.001)


def test_a_lattice_suits_a_measurement_that_is_sharp_in_only_some_states():
    signals = "x ~ ornstein_uhlenbeck(0, 1, 1) | y ~ ornstein_uhlenbeck(0, 1, 1) | "
    for gate in ("y", "(1 - L)"):
        net = model(f"{signals} L ~ telegraph(0, 1, 1, 1) | every 1: F ~ normal(x*{gate}, 0.03)")
        assert lattices.lattice_sizes(with_signals(net), {})["x@units"] >= 1024


@pytest.mark.parametrize(("least", "expected"), [(0.25, 1.0), (1.0, 4.0), (16.0, None)])
def test_an_ensemble_grows_until_two_agree(least, expected, monkeypatch):
    """The stand-in for a filter is off by a standard deviation with less than the least size."""
    monkeypatch.setattr("pathmi_xr.initial.tables._MOST_ROWS", 10)
    net = with_signals(model("-> A; k | -> B; A | A ~ poisson(9); B ~ poisson(A); k = 1"))
    job = BeliefJob(
        net=net,
        names=(),
        times=np.ones(1),
        seed=0,
        settings=default_settings(),
        species=("A",),
        observed=("B",),
    )

    def runner(job, values, samples, stop, alerts):
        ones = np.ones((1, len(samples), 1))
        shift = 1 / job.ensemble if job.ensemble < least else 0.0
        return {"conditional_mean": shift * ones, "conditional_variance": ones}

    monkeypatch.setattr(BeliefJob, "run_point", runner)
    runs = Runs(job, np.zeros(0), Stop(), None)
    chosen = well_resolved(Selection(Candidate("moments", 1.0)), runs).chosen
    assert (chosen and chosen.ensemble) == expected


class Scripted:
    """Each filter has an error, and a noise that falls with the trial paths."""

    share = 1.0

    def __init__(self, **errors):
        self.errors = errors

    def judge(self, candidate, reference, count):
        error, noise = self.errors[candidate.method]
        return Error(error - noise / count**0.5, error + noise / count**0.5)

    def fine_enough(self, candidate):
        return candidate


@pytest.mark.quick
@pytest.mark.parametrize(
    ("closure", "few", "max_work", "expected"),
    [
        ((0.5, 1), (9, 0), 1e12, "closure"),
        ((0.5, 4), (0.5, 0), 1e12, "closure"),  # but only on 64 paths
        ((0.99, 4), (0.5, 0), 1e12, "few"),
        ((3, 1), (9, 0), 1e12, "more"),
        ((3, 1), (9, 0), 1e9, None),
    ],
)
def test_the_knob_is_turned_until_a_filter_holds(closure, few, max_work, expected):
    sizes = [Candidate(x, cost) for x, cost in [("few", 3e7), ("more", 4e7), ("most", 16e7)]]
    references = [Reference(*sizes[:2]), Reference(*sizes[1:])]
    trials = Scripted(closure=closure, few=few, more=(0.5, 0))
    chosen = select([Candidate("closure", 1e4)], references, trials, 1000, max_work).chosen
    assert (chosen and chosen.method) == expected


@pytest.mark.quick
def test_the_exact_filter_still_holds_when_further_trials_run_out_of_work():
    class Tiring(Scripted):
        def judge(self, candidate, reference, count):
            return super().judge(candidate, reference, count) if count < 20 else FAILED

    exact, trials = Candidate("exact", 1e7), Tiring(closure=(1, 1), exact=(0, 0))
    selection = select([Candidate("closure", 1e4)], [Reference(exact, exact)], trials, 1000, 1e12)
    assert selection.chosen == exact


def test_the_papers_closure_names_the_moment_filter():
    options = {"time": 5, "samples": 4, "closure": "gamma"}
    unnamed, named = (
        pm.path_information(pm.example("feedforward"), "A", "C", **options, **x)
        for x in ({}, {"method": "moments"})
    )
    assert unnamed.identical(named)
