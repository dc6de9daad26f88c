"""The hybrid filter against the exact one, on the same paths."""

import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import assert_close_on_paths, assert_mean, doubts_allowed, information
from networks import CASES, HARD, RATES

import pathmi_xr as pm
from pathmi_xr.__main__ import main
from pathmi_xr.filters.moment_closure import conditional_moments
from pathmi_xr.filters.moment_closure.conditional_moments.choice import GridChoice


@pytest.mark.parametrize(
    ("name", "estimator", "cells"),
    [
        ("diploid_telegraph", "likelihood", 3),
        ("proofreading", "intensity", 10),
        ("rare_bursts", "likelihood", 20),
        ("incoherent_loop", "intensity", 12),
        ("enzyme", "intensity", 4),
        ("conversion_from_input", "likelihood", 6),
    ],
)
def test_it_is_right_where_two_moments_are_not(name, estimator, cells):
    case, options = (RATES | CASES)[name], {"samples": 64, "estimator": estimator}
    found = information(case, method="hybrid", **options)
    assert (found.grid_cells >= cells).all()
    exact = information(case, method="exact", **options)
    assert_close_on_paths(found, exact, 0.005)
    with warnings.catch_warnings(action="ignore", category=pm.ClosureWarning):
        moments = information(case, method="moments", **options)
    # The tolerance above allows for noise, and some of these would pass it by moments alone.
    ours, plain = (x.mutual_information - exact.mutual_information for x in (found, moments))
    on_paths, in_the_mean = abs(ours).mean() / abs(plain).mean(), abs(ours.mean() / plain.mean())
    assert on_paths < 1 and min(on_paths, in_the_mean) < 0.1


def test_a_fast_annihilation_follows_the_particles():
    options = {"samples": 16, "time": [8]}
    found = information(HARD["antithetic feedback"], method="hybrid", **options)
    reference = information(HARD["antithetic feedback"], method="particles", **options)
    assert_close_on_paths(found, reference, 0.02)


def test_with_all_on_the_grid_it_is_the_exact_filter():
    options = {"time": 6, "samples": 3, "step_tolerance": 1e-8, "tolerance": 1e-10}
    net = pm.network(RATES["two_component"]["model"])
    found, exact = (
        pm.filter_paths(net, ["X", "Y"], method=method, **options) for method in ("hybrid", "exact")
    )
    for name in ("conditional_mean", "conditional_variance"):
        np.testing.assert_allclose(found[name], exact[name], atol=1e-6)


@doubts_allowed
@pytest.mark.parametrize(("name", "grid"), [("feedforward", None), ("ion_channels", [])])
def test_with_none_on_the_grid_it_is_the_moment_filter(name, grid):
    found, moments = (
        information(RATES[name], samples=40, method=x, grid=grid) for x in ("hybrid", "moments")
    )
    xr.testing.assert_equal(found[list(moments)], moments)


def test_the_grid_can_be_named_by_any_species_of_a_conserved_set():
    case = RATES["ion_channels"]
    found = [
        information(case, samples=8, method="hybrid", grid=x) for x in (None, "Shut", ["Open"])
    ]
    xr.testing.assert_equal(found[0], found[1])
    xr.testing.assert_equal(found[0], found[2])


def test_a_grid_that_is_too_small_grows(monkeypatch):
    monkeypatch.setattr(
        conditional_moments, "choose", lambda *_: [GridChoice({}, {}), GridChoice({"X": 9}, {})]
    )
    found, exact = (
        information(RATES["rare_bursts"], samples=64, method=x) for x in ("hybrid", "exact")
    )
    assert found.grid_cells.max() > 20 and found.edge_mass.max() <= 0.005
    assert_close_on_paths(found, exact, 0.005)
    monkeypatch.setattr(conditional_moments, "_ENLARGEMENTS", 0)
    with pytest.warns(pm.ClosureWarning, match="outgrew the grid"):
        information(RATES["rare_bursts"], samples=64, method="hybrid")


def test_a_rare_burst_does_not_rule_a_low_dose_out():
    net = pm.network("""
        Off -> On; dose*Off \n On -> Off; 0.3*On \n -> H; 6*On \n H -> ; H \n -> Y; 0.02 + 3*H
        Off = 1 \n dose ~ choice(0.0001, 0.05)
    """)
    found, exact = (
        pm.path_information(net, "dose", "Y", time=[200], samples=400, method=method).compute()
        for method in ("hybrid", "exact")
    )
    assert ((exact.dose < 0.01) & (exact.events > 30)).any()
    np.testing.assert_allclose(found.mutual_information, exact.mutual_information, atol=0.1)


def test_conditional_moments_are_calibrated():
    net = pm.network(RATES["diploid_telegraph"]["model"])
    found = pm.filter_paths(net, "M", time=[10], samples=2000, method="hybrid").compute()
    for name in ("X", "On", "Off"):
        one = found.sel(species=name)
        assert_mean(one.counts - one.conditional_mean, 0)
        assert_mean((one.counts - one.conditional_mean) ** 2 - one.conditional_variance, 0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"grid": "b"}, "Unknown species 'b' in grid. Did you mean 'B'"),
        ({"grid": 3}, "list of species"),
        ({"grid": [3]}, "named by strings"),
        ({"grid": "A, B", "parameters": {"k1": 100}}, 'past the limit.*method="particles"'),
    ],
)
def test_bad_grids(feedforward, options, cause):
    with pytest.raises(ValueError, match=cause):
        pm.path_information(feedforward, "A", "C", time=100, method="hybrid", **options)


def test_a_grid_that_turns_out_too_large_fails_its_samples(feedforward):
    options = {"time": 100, "samples": 2, "method": "hybrid", "parameters": {"k1": 8}}
    with pytest.warns(pm.FailedSampleWarning, match="Name fewer species"):
        found = pm.path_information(feedforward, "A", "C", grid="A, B", **options).compute()
    assert found.mutual_information.isnull().all()


def test_the_command_line(capsys):
    command = "promoter --source On --target P --time 20 --samples 64 --quiet --method hybrid"
    assert main([*command.split(), "--grid", "On,M"]) == 0
    assert "+/-" in capsys.readouterr().out
