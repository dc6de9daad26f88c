import numpy as np
import pytest
import xarray as xr
from helpers import doubts_allowed, model

import pathmi_xr as pm

SENSOR = "-> Y; (1 - Y)*(1 + 9*X) | Y -> ; Y*(10 - 9*X)"
#: Each of the eight jumps of two switches has a rate of its own.
FREE = model(
    "-> X; (1 - X)*(a*Y + b*(1 - Y)) | X -> ; X*(c*Y + d*(1 - Y))"
    " | -> Y; (1 - Y)*(e*X + f*(1 - X)) | Y -> ; Y*(g*X + h*(1 - X)) | "
    + " | ".join(f"{x} = 1" for x in "abcdefgh")
)


@pytest.mark.parametrize("source", ["-> X; 1 - X | X -> ; X", "X ~ telegraph(0, 1, 1, 1)"])
def test_the_two_state_sensor(source):
    ds = pm.stationary_information(model(f"{source} | {SENSOR}"), "X", "Y")
    right = 11 / 13
    snapshot = np.log(2) + right * np.log(right) + (1 - right) * np.log(1 - right)
    found = ds.snapshot_information, ds.learning_rate, ds.entropy_production_rate
    np.testing.assert_allclose(found, [snapshot, 1.180210, 1.594097], atol=1e-6)
    assert ds.states == 4 and ds.lost_mass == 0


def test_bounds_on_random_networks():
    rates = np.random.default_rng(0).lognormal(size=(8, 6))
    parameters = {x: xr.DataArray(y, dims="case") for x, y in zip("abcdefgh", rates, strict=True)}
    forward, backward = (
        pm.stationary_information(FREE, *x, parameters=parameters) for x in ("XY", "YX")
    )
    np.testing.assert_allclose(forward.learning_rate, -backward.learning_rate, atol=1e-12)
    # One flux runs round the four states, and Y's jumps produce it times their log ratio.
    a, b, c, d, e, f, g, h = rates
    flux = forward.entropy_production_rate / np.log(b * e * c * h / (d * g * a * f))
    assert (forward.learning_rate <= flux * np.log(e * h / (g * f))).all()
    transfer = pm.information_rate(FREE, "X", "Y", parameters=parameters, precision=0.03)
    transfer = transfer.transfer_entropy_rate.sel(direction="forward").values
    assert (forward.learning_rate <= transfer[:, 0] + 3.5 * transfer[:, 1]).all()


def test_detailed_balance_produces_no_entropy():
    net = model("-> X; 3*exp(0.02*Y) | X -> ; X | -> Y; 2*exp(0.02*X) | Y -> ; Y")
    ds = pm.stationary_information(net, "X", "Y")
    assert (
        ds.entropy_production_rate < 1e-12
        and abs(ds.learning_rate) < 1e-12 < ds.snapshot_information
    )
    assert 0 < ds.lost_mass < 1e-8


def test_reactions_that_qualify_the_answer_are_named():
    with pytest.warns(pm.TheoryWarning, match="infinite: 'Y -> ; Y' has no reverse"):
        ds = pm.stationary_information(model("-> X; 1 | X -> ; X | -> Y; X | Y -> ; Y"), "X", "Y")
    assert ds.entropy_production_rate == np.inf and 0 < ds.learning_rate < 1
    cycle = model("A -> B; 3*A | B -> A; B | A -> B; A | B -> A; 5*B | A = 1")
    with pytest.warns(pm.TheoryWarning, match="lower bound"), pytest.warns(pm.SharedJumpWarning):
        ds = pm.stationary_information(cycle, "A", "B")
    assert np.isnan(ds.learning_rate) and ds.entropy_production_rate < 1e-12


@doubts_allowed
def test_closed_classes_are_weighed_by_the_start():
    fork = model("S -> X + Y; 3*S | S -> ; S | X -> X; X*Y | S = 1")
    drawn = model("X -> A; X | A -> X; A | Y -> B; Y | B -> Y; B | X ~ choice(0, 1) | Y = X")
    table = np.array([[5, 1], [1, 1]]) / 8
    expected = (table * np.log(table / np.outer(table.sum(1), table.sum(0)))).sum()
    assert pm.stationary_information(drawn, "X", "Y").snapshot_information == pytest.approx(
        expected
    )
    found = pm.stationary_information(fork, "X", "Y").snapshot_information
    assert found == pytest.approx(-0.75 * np.log(0.75) - 0.25 * np.log(0.25))


def test_a_stimulus_counts_as_it_ends():
    net = model(f"-> X; k*(1 - X) | X -> ; X | {SENSOR} | k = 7 | at time > 2: k = 1")
    assert pm.stationary_information(net, "X", "Y").learning_rate == pytest.approx(
        1.180210, abs=1e-6
    )


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("-> Y; 1e4*X | Y -> ; Y | k = 1000", "at least [0-9,]+ states"),
        ("-> Y; X | k = 1", "'Y' has no stationary"),
        ("-> Y; X | Y -> ; Y | k ~ choice(1, 2)", "no random parameter"),
    ],
)
def test_refusals(lines, message):
    with pytest.raises(ValueError, match=message):
        pm.stationary_information(model(f"-> X; k | X -> ; X | {lines}"), "X", "Y")


def test_three_species_are_solved_by_iteration_as_by_factorisation(monkeypatch):
    net = model("-> X; 6 | X -> ; X | -> Y; 1 + X | Y -> ; Y | -> Z; 1 + Y | Z -> ; Z")
    with monkeypatch.context() as patch:
        patch.setattr("pathmi_xr.initial.master_equation._WIDE", 0)
        patch.setattr("pathmi_xr.initial.master_equation.stationary_distribution", None)
        iterated = pm.stationary_information(net, "X", "Y")
    # Z reads Y and changes nothing else, so the first two have the same law without it.
    solved = pm.stationary_information(
        model("-> X; 6 | X -> ; X | -> Y; 1 + X | Y -> ; Y"), "X", "Y"
    )
    for name in ("snapshot_information", "learning_rate"):
        assert iterated[name] == pytest.approx(solved[name].item(), 1e-6)
