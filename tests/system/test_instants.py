"""What happens at one instant, and which parameters follow a name that changes."""

import numpy as np
import pandas as pd
import pytest
from helpers import METHODS, doubts_allowed, model

import pathmi_xr as pm

FOLLOWER = model("-> P; K | K = 2*J | J = L | L = 1 | P = round(3*L)")


@pytest.mark.parametrize(
    ("period", "condition", "expected"),
    [
        (1, "time == 2", [0, 1, 0, 0]),
        (1, "time <= 2", [1, 1, 0, 0]),
        (1, "time > 2", [0, 0, 1, 1]),
        (0.7, "time < 2.1", [1, 1, 0, 0]),
        (0.1, "time <= 0.3", [1, 1, 1, 0]),
        (0.7, "time % 2.1 == 0", [0, 0, 1, 0]),
    ],
)
def test_a_frame_reads_its_own_time(period, condition, expected):
    net = model(f"every {period}: F ~ normal(piecewise(100, {condition}, 0), 1)")
    movie = pm.simulate_record(net, "F", time=4 * period)
    assert (movie.F > 50).tolist() == list(map(bool, expected))
    assert pm.filter_record(net, movie).log_likelihood.min() > -20


@doubts_allowed
@pytest.mark.parametrize("method", METHODS)
def test_a_recorded_frame_comes_after_the_event_of_its_instant(method):
    net = model("-> X; 1e-9 | at (time >= 2.1): X = 50 | every 0.7: F ~ normal(X, 1)")
    cell = pm.filter_record(net, {"time": [0.7, 0.7 * 3], "F": [0, 50]}, method=method)
    assert cell.log_likelihood[-1].values == pytest.approx(-np.log(2 * np.pi), abs=1e-4)


def test_so_does_an_output():
    net = model("-> X; 1e-9 | at (time >= 2.1): X = 50")
    assert pm.simulate(net, time=[2.0999, 0.7 * 3], samples=1).counts.values.ravel().tolist() == [
        0,
        50,
    ]


def test_binomial_noise_takes_no_negative_number():
    with pytest.raises(ValueError, match="whole n of 0 or more"):
        model("every 1: F ~ binomial(-1, 0.5)")


@pytest.mark.parametrize(
    "driven",
    [
        lambda: pm.with_stimulus(FOLLOWER, "L", pd.Series([1, 3], [0, 1e-6])),
        lambda: pm.extend(FOLLOWER, "L := 1 + 2*(time > 0)"),
        lambda: pm.extend(FOLLOWER, "at (time >= 1e-6): L = 3"),
    ],
)
def test_a_parameter_follows_a_stimulus_and_a_count_does_not(driven):
    assert pm.mean_field(driven(), time=[1]).counts.item() == pytest.approx(3 + 6, rel=1e-4)
    assert pm.network(str(driven())) == driven()


def test_a_parameter_follows_a_signal():
    typed = model("-> P; K | K = 2*L | L ~ telegraph(0, 1, 5, 5)")
    assert typed == pm.extend(model("-> P; K | K = 2*L | L = 1"), "L ~ telegraph(0, 1, 5, 5)")
    assert typed == model("-> P; K | K := 2*L | L ~ telegraph(0, 1, 5, 5)")


def test_what_an_event_reads_keeps_its_first_value():
    net = pm.extend(model("-> P; k | k = 1"), "k0 = k \n at (time >= 1): k = 3*k0")
    assert pm.mean_field(net, time=[2]).counts.item() == pytest.approx(4)


def test_a_parameter_that_cannot_follow_says_so():
    with pytest.warns(pm.PathmiWarning, match="K keeps the value.*K :="):
        model("-> P; K | K = 2*L | L := time")
    with pytest.raises(ValueError, match="first count of 'P'"):
        model("-> P; K | K = L*P | P = 2 | L ~ telegraph(0, 1, 5, 5)")


def test_what_is_given_is_named_in_the_label():
    net = model("-> X; 9 | X -> ; X | -> Z; X | Z -> ; Z | -> Y; X + Z")
    plain, given = (pm.path_information(net, "X", "Y", time=1, given=x) for x in ((), "Z"))
    assert "causally" not in plain.mutual_information.long_name
    assert "causally conditioned" in given.mutual_information.long_name
    assert "causally conditioned" in pm.stationary_rate(given).mutual_information_rate.long_name
