import numpy as np
import pytest
from helpers import low_counts_allowed, model, random_networks
from hypothesis import given, settings

import pathmi_xr as pm

MOTIF = "-> S; 100 | S -> ; S | S -> S + X; k*S | X -> ; X | k = 10"


def assert_integral_is_the_rate(net, source, target):
    logs = np.linspace(-16, 18, 600)
    density = pm.spectra(net, source, target, frequency=np.exp(logs)).information_density
    expected = pm.gaussian_rate(net, source, target).mutual_information_rate.item()
    assert np.trapezoid(density * np.exp(logs), logs) == pytest.approx(expected, 1e-4, 1e-12)


@pytest.mark.quick
def test_closed_forms():
    ds = pm.spectra(model(MOTIF), "S", "X")
    np.testing.assert_allclose(ds.source_power, 200 / (1 + ds.frequency**2))
    np.testing.assert_allclose(ds.squared_gain, 100 / (1 + ds.frequency**2))
    np.testing.assert_allclose(ds.gain_to_noise, 0.05)
    np.testing.assert_allclose(ds.coherence, 1 - ds.noise / ds.target_power, 1e-6)
    assert ds.information_density.integrate("frequency") == pytest.approx(1.158312, 2e-3)
    driven = model("L ~ ornstein_uhlenbeck(100, 10, 2) | -> Y; max(L, 0)")
    ds = pm.spectra(driven, "L", "Y", frequency=[0.5])
    assert (ds.source_power.item(), ds.squared_gain.item()) == pytest.approx((200, 4))
    assert pm.spectra(pm.network_of(ds), **pm.arguments_of(ds)).identical(ds)


@low_counts_allowed
@settings(max_examples=15)
@given(random_networks())
def test_the_density_integrates_to_the_gaussian_rate(case):
    lines, names = case
    assert_integral_is_the_rate(pm.network("\n".join(lines)), names[0], names[-1])


def test_so_it_does_with_conservation_and_feedback():
    net = model(
        "-> S; 90/(1 + Xp/50) | S -> ; S | X -> Xp; 0.02*S*X | Xp -> X; Xp | X = 100"
        " | out: -> Y; Xp"
    )
    for target in ("Xp", "X", "out"):
        assert_integral_is_the_rate(net, "S", target)


def test_plots():
    sweep = {"k": [1, 10, 100], "S": [0, 1]}
    assert len(pm.plot_spectra(pm.spectra(model(MOTIF), "S", "X", parameters=sweep)).lines) == 21
    rates = pm.gaussian_rate(model(MOTIF), "S", "X", parameters=sweep)
    ax = pm.plot_sweep(rates.assign(converged=rates.k < 100), x="k", y="S")
    np.testing.assert_array_equal(ax.collections[0].get_array(), rates.mutual_information_rate.T)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    assert ax.lines[0].get_xydata().tolist() == [[100, 0], [100, 1]]
