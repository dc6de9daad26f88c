"""The mean field and the theories, at scales far from 1."""

import numpy as np
import pytest
from helpers import low_counts_allowed, model

import pathmi_xr as pm

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("turn", [50, 500])
def test_a_count_grows_back_from_next_to_nothing(turn):
    net = model(f"X -> ; d*X | X -> 2 X; X | X = 1000; d = 2 | at (time >= {turn}): d = 0")
    counts = pm.mean_field(net, time=[turn, 2 * turn]).counts
    np.testing.assert_allclose(counts, [[1000 * np.exp(-turn), 1000]], rtol=1e-6)


@pytest.mark.parametrize("size", [1, 1e6, 1e12])
def test_fixed_points_at_any_size(size):
    net = model(f"-> X; 6*V + 6*X^2/V | X -> ; 11*X + X^3/V^2 | V = {size}")
    np.testing.assert_allclose(pm.fixed_points(net).counts / size, [[1], [2], [3]])


@low_counts_allowed
@pytest.mark.parametrize("mean", [1e-14, 1e18])
def test_a_stationary_count_of_any_size(mean):
    net = model(f"-> X; {mean} | X -> ; X*(1 + 0*X) | -> Y; X")
    np.testing.assert_allclose(pm.analytical_rate(net, "X", "Y").stationary_counts[0], mean)


@pytest.mark.parametrize("function", [pm.analytical_information, pm.gaussian_information])
def test_a_rate_that_underflows(function):
    text = "-> T; 100 | T -> ; T | -> P; T*(exp(-((time - 20)/0.5)^2) + {}) | T = 100"
    bare, floored = (function(model(text.format(x)), "T", "P", time=40) for x in (0, 1e-12))
    np.testing.assert_allclose(bare.mutual_information, floored.mutual_information, atol=1e-7)


def test_the_mean_field_meets_a_brief_small_pulse_of_a_driven_parameter():
    pulse = "0.001*((time > 30) - 2*(time > 31) + (time > 32))"
    net = pm.network(f"-> A; k\nk' = {pulse} + 1e-9*cos(time/50)\nk = 1")
    made = 100 + 0.001 + 1e-9 * 50**2 * (1 - np.cos(2))
    assert pm.mean_field(net, time=[100]).counts.item() == pytest.approx(made, rel=1e-9)


def test_the_mean_field_follows_a_driven_parameter_that_an_event_sets():
    net = pm.network("-> A; k\nk' = -k/10\nk = 1\nat time > 20: k = 3")
    times = np.linspace(0, 50, 36)
    before, after = np.minimum(times, 20), np.maximum(times - 20, 0)
    made = 10 * (1 - np.exp(-before / 10)) + 30 * (1 - np.exp(-after / 10))
    np.testing.assert_allclose(pm.mean_field(net, time=times).counts.squeeze(), made, rtol=1e-8)
