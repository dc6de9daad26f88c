"""Stationary starts, random counts and random parameters."""

import numpy as np
import pytest
import xarray as xr
from helpers import assert_extended, assert_mean, doubts_allowed, information
from networks import EXTENDED, TELEGRAPH, TELEGRAPH_RATES, cascade
from scipy import stats

import pathmi_xr as pm

SIZES = {"exact": (2000, 0), "hybrid": (4000, 0.03), "particles": (300, 0.03)}
MEMORY = EXTENDED["stationary_start_with_memory"]
DOSE = "-> Y; dose\ndose ~ gamma(2, 1)"


@doubts_allowed
@pytest.mark.parametrize("method", SIZES)
@pytest.mark.parametrize("name", list(EXTENDED)[:7])
def test_reference_values(name, method):
    found = assert_extended(name, method, *SIZES[method], particles=1000)
    initial = found.get("initial_information", xr.zeros_like(found.events))
    assert_mean(initial, EXTENDED[name]["initial"], slack=1e-3)
    total = found.transfer_entropy.sum("direction") + initial
    np.testing.assert_allclose(found.mutual_information, total)


@pytest.mark.parametrize(
    ("method", "error"), [("exact", 2e-3), ("hybrid", 2e-3), ("particles", 0.3)]
)
def test_a_gamma_dose_path_by_path(method, error):
    """The count at the end says it all, and is negative binomial."""
    found = information((DOSE, "dose", "Y", 5), method=method, samples=200, step_tolerance=1e-5)
    y = pm.simulate(pm.network(DOSE), time=[5], samples=200).counts.values.ravel()
    right = stats.poisson.logpmf(y, 5 * found.dose) - stats.nbinom.logpmf(y, 2, 1 / 6)
    np.testing.assert_allclose(found.mutual_information, right, atol=error)
    assert_mean(found.mutual_information, 0.854607)


def test_single_precision_holds_while_the_window_shrinks():
    """Each smaller window lays its rows over what the other precision has left."""
    net = pm.network("""
        Off -> On; gain*dose*Off \n On -> Off; On \n -> Y; 10*On \n Off = 1
        dose ~ choice(0.02, 0.1, 0.5, 2.5, 12.5) \n gain ~ lognormal(0, 0.7)
    """)
    options = {"time": [300], "samples": range(28, 29), "method": "exact"}
    single, double = (
        pm.path_information(net, "dose", "Y", tolerance=x, **options).compute()
        for x in (1e-4, 1e-8)
    )
    np.testing.assert_allclose(single.mutual_information, double.mutual_information, atol=0.01)


def test_the_posterior_of_a_dose_narrows_on_its_lattice():
    found = pm.filter_paths(pm.network(DOSE), "Y", time=[0, 2, 300], samples=3, method="exact")
    found = found.compute()
    shape, rate = 2 + found.counts.sel(species="Y"), 1 + found.time
    dose = found.sel(species="dose")
    np.testing.assert_allclose(dose.conditional_mean, shape / rate, rtol=2e-3)
    np.testing.assert_allclose(dose.conditional_variance, shape / rate**2, rtol=2e-2)
    assert pm.plot_filter(found, "dose").get_ylabel() == "dose"


def test_the_band_of_a_positive_parameter_ends_at_zero():
    net = pm.network("-> Y; dose\ndose ~ gamma(0.5, 1)")
    ax = pm.plot_filter(pm.filter_paths(net, "Y", time=[0, 0.01], method="exact"), "dose")
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == 0


def test_particles_do_not_collapse_in_silence():
    lazy = pm.filter_paths(pm.network(DOSE), "Y", time=[3000], method="particles", particles=100)
    with pytest.warns(pm.PathmiWarning, match="collapsed"):
        lazy.compute()


def test_information_on_a_choice_rises_to_its_entropy():
    net = pm.network(EXTENDED["random_dose"]["model"])
    found = pm.path_information(net, "dose", "Y", time=400, samples=50, method="exact").compute()
    assert found.mutual_information.max() < np.log(5) + 1e-3
    np.testing.assert_allclose(found.mutual_information[:, -1], np.log(5), atol=0.01)


def test_the_slope_of_a_stationary_cell_is_the_rate():
    net = pm.network(TELEGRAPH % (1, 1, 1))
    options = {"time": [4, 24], "start": "stationary", "method": "exact", "estimator": "intensity"}
    rates = pm.stationary_rate(pm.path_information(net, "On", "Y", **options), burn_in=4)
    assert_mean(rates.mutual_information_rate, TELEGRAPH_RATES[1, 1, 1])


def test_draws_follow_their_laws_and_the_rules_for_seeds():
    net = pm.network("""
        -> X; a + b + c + d
        Z -> ; Z
        X ~ poisson(m); Z ~ binomial(10, 0.3); m = 3
        a ~ gamma(2, 0.5); b ~ lognormal(0, 0.5); c ~ uniform(1, 3); d ~ choice(1, 2, 6)
    """)
    assert pm.network(str(net)) == net
    found = pm.simulate(net, time=[0, 1], samples=4000, parameters={"m": [3, 30]}).compute()
    for name, mean in {"X": 30, "Z": 3, "a": 1, "b": np.exp(1 / 8), "c": 2, "d": 3}.items():
        assert_mean(found[name].sel(m=30), mean)
    np.testing.assert_array_equal(found.X, found.counts.sel(species="X", time=0))
    part = pm.simulate(net, time=[1], samples=range(7, 20), parameters={"m": [3]}, chunks=3)
    xr.testing.assert_equal(part, found.sel(time=[1], m=[3], sample=range(7, 20)))


def test_a_stationary_start_keeps_totals_and_counters():
    net = pm.network(
        "-> M; 4*On\nM -> ; M\nOff -> On; Off\nOn -> Off; 3*On\n-> Y; M\nOff = 2; Y = 7"
    )
    first = pm.simulate(net, time=[0], start="stationary", samples=4000).counts.squeeze().compute()
    assert (first.sel(species=["On", "Off"]).sum("species") == 2).all()
    assert (first.sel(species="Y") == 7).all()
    assert_mean(first.sel(species="M"), 2)


@doubts_allowed
def test_a_law_too_large_to_solve_is_sampled_and_says_so():
    net, options = cascade(5, 30), {"time": [1], "start": "stationary"}
    with pytest.warns(pm.StartWarning, match="drawn states.*good to about"):
        found = pm.path_information(net, "S0", "S4", samples=2000, **options).compute()
    theory = pm.analytical_information(net, "S0", "S4", **options)
    assert (found.start_burn_in > 0).all()
    error = found.initial_error[0].item()
    assert_mean(found.initial_information, theory.initial_information.item(), slack=error)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("-> X; 1\n-> Y; X", "grow without bound"),
        ("U -> X; U\nU -> Z; U\n-> Y; X + 2*Z\nU = 1", "several closed classes"),
    ],
)
def test_no_one_stationary_law(text, cause):
    with pytest.raises(pm.ModelError, match=cause):
        pm.simulate(pm.network(text), time=1, start="stationary")


def test_the_theories_take_a_stationary_start():
    """X and Y have variances 2 and 28/3, and the covariance 8/3, times the size."""
    net = pm.network(MEMORY["model"].replace("-> X; 1", "-> X; 100"))
    for function in (pm.analytical_information, pm.gaussian_information):
        found = function(net, "X", "Y", time=[0, 30, 40], start="stationary")
        found = found.mutual_information.values
        assert found[0] == pytest.approx(-0.5 * np.log(1 - (8 / 3) ** 2 / (2 * 28 / 3)))
    rate = pm.gaussian_rate(net, "X", "Y").mutual_information_rate.item()
    assert (found[2] - found[1]) / 10 == pytest.approx(rate, rel=1e-4)


def test_a_rate_is_the_mean_over_cells():
    """The rate is smooth in c, so three Gauss nodes give its mean over a uniform law."""
    net = pm.network(TELEGRAPH % (1, 1, 1))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    cells = pm.information_rate(net, "On", "Y", parameters={"c": [*(2 + nodes), 1, 4]}).compute()
    means, errors = cells.mutual_information_rate.values.T
    for law, shares in {
        "uniform(1, 3)": [*weights / 2, 0, 0],
        "choice(1, 4)": [0, 0, 0, 0.5, 0.5],
    }.items():
        random = pm.network(net.text.replace("c = 1", f"c ~ {law}"))
        found = pm.information_rate(random, "On", "Y").compute()
        mean, sem = found.mutual_information_rate.values
        assert found.converged
        assert abs(mean - means @ shares) < 4 * np.hypot(sem, np.linalg.norm(errors * shares))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda net: pm.information_rate(net, "dose", "Y"), "no rate. Use path_information"),
        (
            lambda net: pm.path_information(net, "dose", "Y", time=1, method="moments"),
            'use method="hybrid"',
        ),
        (lambda net: pm.analytical_rate(net, "dose", "Y"), "take no random value"),
        (lambda net: pm.simulate(net, time=1, start="steady"), "start must be"),
        (lambda _: pm.network("-> X; 1\nX ~ gamma(2, 1)"), "fractional counts"),
        (lambda _: pm.network("-> X; k\nk ~ uniform(2, 1)"), "not above its high"),
    ],
)
def test_refusals_name_the_remedy(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(pm.network(DOSE))


def test_an_event_may_give_a_random_dose():
    text = "-> Y; k\nk = 0; dose ~ choice(1, 3)\nat (time >= 2): k = dose"
    found = information((text, "dose", "Y", 3), method="exact", samples=50)
    y = pm.simulate(pm.network(text), time=[3], samples=50).counts.values.ravel()
    chances = stats.poisson.pmf(y, found.dose) / stats.poisson.pmf(y, [[1], [3]]).mean(axis=0)
    np.testing.assert_allclose(found.mutual_information, np.log(chances), atol=1e-3)


def test_a_random_start_saves_and_replays(tmp_path):
    net = pm.network(MEMORY["model"].replace("2*X", "g*X") + "g ~ choice(1, top); top = 2")
    options = {"time": 1, "samples": 5, "method": "exact", "parameters": {"top": [2, 3]}}
    lazy = pm.path_information(net, "g", "Y", start="stationary", **options)
    old = xr.load_dataset(pm.save(lazy, tmp_path / "cells.nc", progress=False))
    assert pm.network_of(old) == net and old.initial_information.any()
    assert pm.path_information(net, **pm.arguments_of(old) | {"chunks": 2}).equals(old)


def test_sbml_distrib_gives_the_same_laws():
    antimony = pytest.importorskip("antimony")
    text = "J: -> X; k; K: X -> ; X; X = poisson(3); k = gamma(2, 0.5); substanceOnly species X"
    assert antimony.loadAntimonyString(text) > 0
    net = pm.network(antimony.getSBMLString(antimony.getMainModuleName()))
    found = pm.simulate(net, time=[0], samples=3000).compute()
    assert_mean(found.counts, 3)
    assert_mean((found.counts - 3) ** 2, 3)
    assert_mean((found.k - 1) ** 2, 0.5)
