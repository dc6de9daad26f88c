"""The points of a sweep are solved as one system, and each must come out as it does alone."""

import numpy as np
import pytest
from networks import TEXTBOOK

import pathmi_xr as pm

pytestmark = pytest.mark.filterwarnings("ignore:The theory may be far off")

CHAIN = "-> A; k\nA -> ; A\n-> B; A\nB -> ; B\n-> C; w*B\nC -> ; C\nk = 20; w = 1"


def information(text, name, values, sides=("A", "C"), function=pm.analytical_information, **more):
    """Over (point, direction, time): from one sweep, and from a call for each point."""

    def at(value):
        result = function(pm.network(text), *sides, time=[2, 5], parameters={name: value}, **more)
        return result.transfer_entropy.values

    return at(values), np.array([at(x) for x in values])


@pytest.mark.parametrize("start", ["initial", "stationary"])
@pytest.mark.parametrize("function", [pm.analytical_information, pm.gaussian_information])
def test_points_of_very_different_sizes(function, start):
    together, alone = information(CHAIN, "w", [1e-4, 1, 1e6], function=function, start=start)
    assert (alone[:, 0] > 0).all()
    np.testing.assert_allclose(together, alone, 1e-6)


@pytest.mark.filterwarnings("ignore:The theory is local")
def test_feedback():
    case = TEXTBOOK["switch"]
    sides = case["source"], case["target"]
    together, alone = information(case["model"], sides[0], [3, 10, 30], sides)
    assert (alone > 0).all()
    np.testing.assert_allclose(together, alone, 1e-7)


def test_a_count_grows_back_from_next_to_nothing_at_any_point():
    text = "A -> 2 A; 50*A*B/(1 + A)\nA -> ; k*A\n-> B; 1\n-> C; A\nA = 1; k = 1"
    together, alone = information(text, "k", [10, 50, 60])
    np.testing.assert_allclose(together, alone, 1e-5)


def test_a_point_that_breaks_down_spoils_no_other():
    text = "-> A; 10\nA -> 2 A; k*A^2\nA -> ; A\n-> C; A\nA = 10; k = 0"
    with pytest.warns(pm.TheoryWarning) as caught:
        together, alone = information(text, "k", [0, 0.01, 0.05, 0.02])
    assert "NaN at 1 of 4 points (the first is k = 0.05)" in str(caught[0].message)
    assert np.isnan(alone).any(axis=(1, 2)).tolist() == [False, False, True, False]
    np.testing.assert_allclose(together, alone, 1e-7)


def test_points_that_meet_a_step_in_a_law_are_solved_apart():
    text = CHAIN.replace("-> A; k", "-> A; piecewise(k, A < 10, 30)")
    np.testing.assert_array_equal(*information(text, "k", [15, 20]))
