from unittest import mock

import numpy as np
import pytest

import pathmi_xr as pm
from pathmi_xr.filters.moment_closure import order, running

CHAIN = """
-> A; {birth}
A -> ; 0.1*A
-> B; 1 - w + 0.1*w*A
B -> ; 0.1*B
B -> B + C; k*B
C -> ; 0.1*C
A = 10; B = 10; C = 100; w = 1; k = 1
"""
BINDING = """
-> A; 3
A -> ; 0.1*A
R -> B; 0.01*A*R
B -> R; 0.3*B
-> C; 0.5*B
C -> ; 0.2*C
A = 30; R = 50; B = 50; C = 120
"""


def information(text, samples=3000, **options):
    """The values at the end, and whether the paths took steps of second order."""
    order._piloted_rate.cache_clear()
    with mock.patch.object(running, "_attempt", wraps=running._attempt) as attempts:
        result = pm.path_information(
            pm.network(text), "A", "C", time=60, samples=samples, **{"method": "moments"} | options
        )
        values = result.mutual_information.compute(scheduler="synchronous").values[..., -1]
    own = [x.args[1] for x in attempts.call_args_list if x.args[0].paths.samples[0] == 0]
    return values, any(scheme.second_order for scheme in own)


@pytest.mark.parametrize(
    "text",
    [
        CHAIN.format(birth="1"),
        CHAIN.format(birth="1 + 0.8*sin(time/20)"),
        CHAIN.format(birth="2*40^2/(40^2 + C^2) + 0.8"),
        CHAIN.format(birth="1") + "at time > 30: B = 25",
        BINDING,
    ],
    ids=["plain", "stimulus", "feedback", "event", "bounded"],
)
def test_cheap_steps_move_the_mean_by_less_than_half_a_percent(text):
    (quick, cheap), (right, _) = information(text), information(text, step_tolerance=1e-4)
    gaps = (quick - right) / right.mean()
    assert cheap
    assert 0 < abs(gaps.mean()) + 3 * gaps.std() / len(gaps) ** 0.5 < 0.005


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (CHAIN.format(birth="1"), {"parameters": {"w": 0.03}}),
        (CHAIN.format(birth="1") + "B -> ; 5*B\n-> B; 50", {}),
        (CHAIN.format(birth="0.1") + "-> B; 3*A", {"parameters": {"A": 1, "B": 31}}),
        (CHAIN.format(birth="1"), {"estimator": "intensity"}),
    ],
    ids=["weak coupling", "a fast species", "low counts", "intensity"],
)
def test_they_are_not_taken_where_they_would_bias(text, options):
    assert not information(text, samples=4, **options)[1]


def test_a_law_that_is_undefined_just_past_the_horizon_spoils_no_path():
    text = "-> A; 10\nA -> ; 0.1*A\n-> C; 0.1*A*(1 + 1e-7*(60.01 - time)^3.5)\nA = 100"
    quick, right = information(text, 64)[0], information(text, 64, step_tolerance=1e-4)[0]
    np.testing.assert_allclose(quick, right, atol=0.02)


def test_a_path_does_not_depend_on_its_company():
    text = CHAIN.format(birth="1")
    together, apart = information(text, 70)[0], information(text, 70, chunks=3)[0]
    np.testing.assert_array_equal(together, apart)
