"""A rate that cannot be had says why, and one that can is not refused."""

import numpy as np
import pytest
from helpers import assert_rate, model

import pathmi_xr as pm


def doubted(text, source, target, match, **options):
    with pytest.warns(pm.ConvergenceWarning, match=match):
        lazy = pm.information_rate(model(text), source, target, precision=0.05, **options)
        return pm.compute(lazy, progress=False)


@pytest.mark.parametrize("function", [pm.fixed_points, lambda x: pm.information_rate(x, "G", "Y")])
def test_a_law_that_changes_only_at_some_counts_never_ends(function):
    with pytest.raises(ValueError, match="never ends"):
        function(model("-> G; max(0, 1 - G)*(1 + sin(time)) | G -> ; G | -> Y; 5*G"))


@pytest.mark.parametrize("ramp", ["min(1, time/100)", "1 - max(0, 1 - time)", "1 - exp(-time)"])
def test_a_ramp_that_ends(ramp):
    assert_rate(f"-> G; 1 - G | G -> ; G | -> Y; ({ramp})*G", "G", "Y", 0.320493)


@pytest.mark.parametrize(
    "text",
    [
        "-> X; 10 | X -> ; X | -> Y; piecewise(5, X > 1000, 0)",
        "Off -> X; 1e-9*Off | X -> Off; X | -> Y; 1e-3*X | Off = 1",
    ],
)
def test_only_the_structure_proves_a_zero(text):
    rates = doubted(text, "X", "Y", "too rare")
    assert rates.doubt == 9 and rates.mutual_information_rate.sel(statistic="mean") >= 0


def test_a_huge_count_is_not_said_to_grow():
    text = "L -> A; 1e-14*L | A -> ; A | -> Y; A | L = 1e15"
    assert pm.analytical_rate(model(text), "A", "Y").stationary_counts[0] == 0
    doubted(text, "A", "Y", "still drift", max_work=1e9)


@pytest.mark.parametrize("lines", ["k = 3", "j = 3 | k := j | at (time >= 5): j = 1"])
def test_a_negative_rate_spoils_only_its_own_point(lines):
    text, sweep = f"-> X; k - 2 | X -> ; X | -> Y; X | {lines}", {"k": [3, 1, 4, 5, 6, 7, 8, 9]}
    rates = doubted(
        text, "X", "Y", r"is negative \(-1\)", parameters=sweep if "j" not in lines else {}
    )
    failed = np.atleast_1d(rates.doubt == 7)
    assert failed.sum() == 1 and (failed | rates.converged.values).all()


@pytest.mark.parametrize(
    "function", [pm.analytical_rate, lambda *x, **y: pm.gaussian_information(*x, time=[3], **y)]
)
def test_the_theories_at_a_negative_rate(function):
    net, sweep = model("-> X; k - 2 | X -> ; X | -> Y; X | k = 3"), [30, 1, 40, 50, 60, 70, 80, 90]
    with pytest.warns(pm.TheoryWarning, match="k = 1.*negative"):
        result = next(iter(function(net, "X", "Y", parameters={"k": sweep}).values()))
    assert result.isnull().values.ravel().tolist() == [k == 1 for k in sweep]


@pytest.mark.parametrize("values", ["X = 2000 | K = 2000", "X = 1200 | K = 1211"])
def test_a_power_that_overflows(values):
    net = model(f"-> X; 1 | X -> ; X | -> Y; 10*X^100/(K^100 + X^100) | {values}")
    with pytest.raises(ValueError, match=r"\^100 overflows.*1/\(1 \+ \(K/X\)\^n\)"):
        pm.simulate(net, time=1)
