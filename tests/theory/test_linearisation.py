"""The theories are right where a law is straight over the values it meets, and warn elsewhere."""

import gc
import tracemalloc
import warnings

import numpy as np
import pytest
from helpers import low_counts_allowed, model

import pathmi_xr as pm

SIGNAL = "v ~ ornstein_uhlenbeck(0, 1, 1) | -> Y; "


def gaussian_rate(text, source):
    return pm.gaussian_rate(model(text), source, "Y").mutual_information_rate.item()


@pytest.mark.parametrize(
    ("text", "source"),
    [
        (SIGNAL + "max(100 + 10*max(v, 0) - 10*max(-v, 0), 0)", "v"),
        (SIGNAL + "max(100 + 10*v*(v > 0) + 10*v*(v < 0), 0)", "v"),
        ("-> X; 100 | X -> ; X | -> Y; 100 + max(X - 100, 0) - max(100 - X, 0)", "X"),
    ],
)
def test_a_straight_law_with_a_kink_in_its_formula(text, source):
    assert gaussian_rate(text, source) == pytest.approx(0.366025, rel=1e-5)


@low_counts_allowed
def test_a_telegraph_takes_the_chord():
    rates = [
        gaussian_rate(f"L ~ telegraph(1, 3, 1, 2) | -> Y; {x}", "L") for x in ("L^2", "4*L - 3")
    ]
    assert rates[0] == pytest.approx(rates[1], rel=1e-9)


@low_counts_allowed
@pytest.mark.parametrize("law", ["100*max(v, 0)", "100*exp(v)", "100 + 10*abs(v)"])
@pytest.mark.parametrize(
    "function", [pm.analytical_rate, pm.spectra, lambda *x: pm.gaussian_information(*x, time=[1])]
)
def test_a_law_that_bends_is_warned_of(law, function):
    with pytest.warns(pm.TheoryWarning, match="bends within the spread of v"):
        function(model(SIGNAL + law), "v", "Y")


def test_the_spectra_of_a_counter_at_frequency_zero():
    spectra = pm.spectra(model("-> S; 100 | S -> ; S | -> X; 10*S"), "S", "X", frequency=[0])
    assert spectra.source_power.item() == pytest.approx(200)
    assert spectra.gain_to_noise.item() == pytest.approx(0.1)
    assert spectra.target_power.item() == spectra.squared_gain.item() == np.inf


@pytest.mark.parametrize("gain", [1e-3, 10, 1e9])
def test_the_default_frequencies_hold_the_integral(gain):
    net = model(f"-> S; 100 | S -> ; S | -> X; {gain}*S | X -> ; X")
    integral = pm.spectra(net, "S", "X").information_density.integrate("frequency")
    expected = pm.gaussian_rate(net, "S", "X").mutual_information_rate
    assert integral.item() == pytest.approx(expected.item(), rel=2e-3)


@pytest.mark.filterwarnings("ignore:The theory may be far off")
def test_periods_that_slip_past_each_other_meet_in_every_phase():
    text = (
        "x ~ ornstein_uhlenbeck(0, 1, 1) | every 1: F ~ normal(x, 1) | every %g: Y ~ normal(x, 1)"
    )
    slowly, faster = (gaussian_rate(text % period, "F") for period in (1.00001, 63 / 62))
    assert slowly == pytest.approx(faster, rel=0.02)


def test_the_solver_keeps_no_memory():
    chain = " | ".join(f"X{i} -> X{i + 1}; X{i}" for i in range(8))
    net = model(f"-> X0; 500 | {chain} | X8 -> ; X8 | every 1: F ~ normal(X8, 3)")
    kept = []
    for _ in range(2):
        tracemalloc.start()
        with warnings.catch_warnings(action="ignore", category=pm.TheoryWarning):
            pm.gaussian_information(net, "X0", "F", time=20)
        gc.collect()
        kept.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert kept[1] < 1e6
