"""Third parties, shared jumps, totals, and the map of a network."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from helpers import (
    METHODS,
    assert_extended,
    assert_mean,
    doubts_allowed,
    random_networks,
)
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from networks import EXTENDED, TELEGRAPH

import pathmi_xr as pm
from pathmi_xr.__main__ import main
from pathmi_xr.inference.paths import filtered

SIZES = {"exact": (2000, 0), "hybrid": (4000, 0.03), "particles": (300, 0.03)}
CASCADE = pm.network("-> A; 2\nA -> ; A\n-> B; A\nB -> ; B\n-> C; 2*B\nC -> ; C")
CONVERSION = pm.network("-> X; 30\nX -> Y; X\nX -> ; X\nY -> ; Y\nX = 15; Y = 15")
jumps_allowed = pytest.mark.filterwarnings("ignore::pathmi_xr.SharedJumpWarning")


@doubts_allowed
@jumps_allowed
@pytest.mark.parametrize("method", SIZES)
@pytest.mark.parametrize("name", list(EXTENDED)[-6:])
def test_reference_values(name, method):
    found = assert_extended(name, method, *SIZES[method], particles=1000)
    assert np.isposinf(found.mutual_information).all() == name.startswith("shared")


@doubts_allowed
@jumps_allowed
@pytest.mark.parametrize("estimator", ["intensity", "conditional"])
@pytest.mark.parametrize("name", ["shared_binding", "either_or_given", "sum_of_receptors"])
def test_the_other_estimators(name, estimator):
    assert_extended(name, "exact", 600, estimator=estimator)


@pytest.mark.parametrize("method", METHODS)
def test_what_a_third_party_explains_is_exactly_zero(method, monkeypatch):
    monkeypatch.setattr(filtered, "Task", None)
    assert not assert_extended("common_driver_given", method, 4).mutual_information.any()
    relayed = pm.path_information(CASCADE, "A", "C", given="B", time=3, method=method, samples=4)
    assert not relayed.mutual_information.any()


@jumps_allowed
@settings(max_examples=6)
@given(random_networks(), st.sampled_from(["counts", "reactions"]), st.randoms())
def test_the_chain_rule_holds_path_by_path(drawn, observe, random):
    assume(len(drawn[1]) > 2)
    net, (x, y, z) = pm.network("\n".join(drawn[0])), random.sample(drawn[1], 3)
    options = {"time": 2, "samples": 5, "method": "exact", "tolerance": 1e-9, "observe": observe}

    def flow(source, **more):
        return pm.path_information(net, source, y, **options, **more).transfer_entropy[0].values

    np.testing.assert_allclose(flow([x, z]), flow(z) + flow(x, given=z), atol=1e-5)


@doubts_allowed
@jumps_allowed
@settings(max_examples=5)
@given(random_networks(), st.sampled_from(["moments", "exact"]), st.randoms())
def test_names_their_order_and_a_sum_of_one_change_nothing(drawn, method, random):
    (lines, names), options = drawn, {"time": 2, "samples": 5, "tolerance": 1e-9, "method": method}
    options["step_tolerance"] = 1e-6

    def flow(text, source, target, *third):
        found = pm.path_information(pm.network(text), source, target, given=third[:1], **options)
        return found.transfer_entropy.values

    text, roles = "\n".join(lines), random.sample(names, len(names))
    plain = flow(text, *roles)
    for position in range(min(len(roles), 3)):
        summed = [*roles[:position], "tag", *roles[position + 1 :]]
        found = flow(f"{text}\ntag := {roles[position]}", *summed)
        np.testing.assert_allclose(found, plain, atol=1e-5)
    renaming = dict(zip(names, random.sample("PQRT", len(names)), strict=True))
    for old, new in renaming.items():
        text = text.replace(old, new)
    text = f"species {', '.join(sorted(renaming.values()))}\n{text}"
    np.testing.assert_allclose(flow(text, *map(renaming.get, roles)), plain, atol=1e-5)


def test_infinite_information_is_explained_once_and_goes_everywhere(tmp_path, capsys):
    with pytest.warns(pm.SharedJumpWarning, match="line 2: 'X -> Y; X'.*infinite") as caught:
        lazy = pm.path_information(CONVERSION, "X", "Y", time=20, samples=400)
        old = xr.load_dataset(pm.save(lazy, tmp_path / "x.nc", progress=False))
    assert len(caught) == 1
    summary = pm.summarize(pm.stationary_rate(old))
    assert summary.mutual_information_rate[0] == np.inf and np.isfinite(summary.rate_drift).all()
    assert pm.plot_paths(old).get_ylabel().startswith("transfer entropy")
    with pytest.warns(pm.SharedJumpWarning):
        rate = pm.information_rate(CONVERSION, "X", "Y").compute()
        theory = pm.analytical_rate(CONVERSION, "X", "Y")
    assert rate.converged and rate.mutual_information_rate[0] == theory.mutual_information_rate
    mean, sem = rate.transfer_entropy_rate.values[0]
    assert_mean(pm.stationary_rate(old).transfer_entropy_rate[0], mean, sem)
    assert theory.transfer_entropy_rate[0] == pytest.approx(mean, rel=0.05)
    assert main(["feedforward", "--source", "A", "--target", "C", "--given", "B", "--quiet"]) == 0
    assert "given B" in capsys.readouterr().out
    plt.close("all")


def test_a_rate_given_a_third_party_is_the_slope_of_its_paths():
    net = pm.network(EXTENDED["either_or"]["model"])
    mean, sem = pm.information_rate(net, "A", "Y", given="B").mutual_information_rate.values
    paths = pm.path_information(
        net, "A", "Y", given="B", time=60, method="exact", estimator="intensity", samples=200
    )
    assert_mean(pm.stationary_rate(paths, 6).mutual_information_rate, mean, sem)


def test_the_map_agrees_with_its_pairs_and_saves(tmp_path):
    lazy = pm.information_flow(CASCADE)
    found = xr.load_dataset(pm.save(lazy, tmp_path / "map.nc", progress=False))
    again = pm.information_flow(CASCADE, **pm.arguments_of(found)).compute()
    assert found.converged and again.equals(found)
    rates = found.transfer_entropy_rate
    assert np.isnan(np.diag(rates[..., 0])).all() and not np.tril(rates[..., 0], -1).any()
    for source, target in ("AB", "AC", "BC"):
        mean, sem = rates.sel(source=source, target=target).values
        alone = pm.information_rate(CASCADE, source, target, seed=1).mutual_information_rate.values
        assert sem <= 0.05 * mean and abs(mean - alone[0]) < 4 * np.hypot(sem, alone[1])


def test_the_conditioned_map_shows_only_direct_links():
    found = pm.information_flow(CASCADE, conditioned=True).compute()
    assert np.argwhere(found.transfer_entropy_rate.values[..., 0] > 0).tolist() == [[0, 1], [1, 2]]
    assert found.samples.sel(source="A", target="C") == 0
    widths = sorted(arrow.get_linewidth() for arrow in pm.plot_flow(found).patches)
    rates = np.sort(np.diag(found.transfer_entropy_rate[..., 0], 1))
    assert widths[0] / widths[1] == pytest.approx(rates[0] / rates[1])
    assert pm.plot_flow(found, kind="matrix").images
    assert {x.get_linestyle() for x in pm.plot_flow(found, errors=1e9).patches} == {":"}
    plt.close("all")


def test_a_conditioned_map_warns_of_what_conservation_hides():
    net = pm.network(TELEGRAPH % (1, 1, 1))
    with pytest.warns(pm.PathmiWarning, match="each of Off, On follows.*Leave On out"):
        hidden = pm.information_flow(net, conditioned=True)
    shown = pm.information_flow(net, ["On", "Y"], conditioned=True)
    link = {"source": "On", "target": "Y", "statistic": "mean"}
    assert hidden.transfer_entropy_rate.sel(link) == 0 < shown.transfer_entropy_rate.sel(link)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"target": "half"}, "no sum of species with whole weights"),
        ({"given": "Y"}, "target and given overlap"),
        ({"given": "a"}, "Make it random"),
    ],
)
def test_bad_roles(options, cause):
    net = pm.network(TELEGRAPH % (1, 1, 1) + "\nhalf := Y/2")
    with pytest.raises(ValueError, match=cause):
        pm.path_information(net, **{"source": "On", "target": "Y", "time": 1} | options)
