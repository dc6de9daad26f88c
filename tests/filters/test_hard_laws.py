"""Laws that a few probes would misjudge: brief in time, singular, or far from a scale of 1."""

import numpy as np
import pytest
from helpers import METHODS, assert_close_on_paths, doubts_allowed, filtered, information, model
from scipy.special import erf

import pathmi_xr as pm

PULSE = "40*exp(-((time - {})/0.05)^2)"
AREA = 40 * 0.05 * np.sqrt(np.pi) * erf(20)
SILENT = {
    "a ripple beside a count": (
        "Off -> On; 0.01*Off | On -> Off; 10*On | -> Y; 100*On + 1 + sin(10*time) | Off = 1",
        *(3, -3.11176),
    ),
    "a pulse on a difference": (
        f"-> T; 2 | T -> ; T - Y | -> Y; (T - Y)*{PULSE.format(2)} | Y -> ; Y",
        *(4, -1.78656),
    ),
    "a slight ripple": ("-> Y; 101 + sin(10*time)", 3, -303 - (1 - np.cos(30)) / 10),
    "a pulse at a random time": (f"-> Y; {PULSE.format('d')} | d ~ choice(1, 2, 3)", 4, -AREA),
}


@pytest.mark.parametrize("method", ["exact", "hybrid", "particles"])
@pytest.mark.parametrize("name", SILENT)
def test_no_filter_steps_over_a_change_in_time(name, method):
    text, end, expected = SILENT[name]
    result = filtered(text, {"time": [0, end], "Y": [0, 0]}, method=method, particles=100_000)
    assert result.log_likelihood == pytest.approx(
        expected, abs=0.03 if method == "particles" else 2e-3
    )


@doubts_allowed
@pytest.mark.parametrize("method", ["hybrid", "moments"])
@pytest.mark.parametrize(
    "case",
    [
        ("-> X; 1 | X -> ; X | -> Y; 5*X/(exp(X) - 1)", "X", "Y", 10),
        ("P -> Q; P/(1 + R) | Q -> R; Q | R -> P; R | -> Y; P | P = 20", "P", "Y", 2),
        (
            "-> A; 1 - A | A -> ; A | -> G; 1 - G | G -> ; G | -> Y; 5*A/(1 + G) | S := G + A",
            "S",
            "Y",
            2,
        ),
    ],
)
def test_closures_where_a_law_is_singular_nearby(case, method):
    case = case[0].replace(" | ", "\n"), *case[1:]
    closed, exact = (information(case, method=x, samples=400) for x in (method, "exact"))
    assert_close_on_paths(closed, exact, 0.02 if method == "hybrid" else 0.12)


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("line", ["k = 0", "k ~ choice(0)"])
def test_a_limit_is_the_same_for_a_random_parameter(line, method):
    text = f"-> X; 1 | X -> ; X | -> Y; 5*X/(k + X) | {line}"
    result = filtered(text, {"time": [0, 1, 2], "Y": [0, 1, 1]}, method=method)
    assert result.log_likelihood == pytest.approx(np.log(5) - 10, abs=1e-3)


def test_thinning_takes_the_limit_too():
    net = model("species X | -> Y; 5*X*(1 + sin(time))/(exp(X*(1 + time)) - 1) | X -> ; X | X = 0")
    times = np.linspace(0, 3, 3001)
    expected = np.trapezoid(5 * (1 + np.sin(times)) / (1 + times), times)
    mean = pm.simulate(net, time=[3]).counts.sel(species="Y").mean().compute()
    assert abs(mean - expected) < 4 * np.sqrt(expected / 1000)


def test_the_conditional_estimator_of_a_tiny_rate():
    case = "-> X; 10\nX -> ; X\n-> Y; 10 + 1e-4*X\nX = 10", "X", "Y", 40
    paths = information(case, method="exact", estimator="conditional", samples=8)
    # The integral of Var(X) 1e-8/(2 * 10.001), with Var(X) = 10 (1 - exp(-2 t)).
    np.testing.assert_allclose(paths.mutual_information, 39.5e-7 / 20.002, rtol=2e-3)


@pytest.mark.parametrize("rate", [10, 100])
def test_the_hybrid_likelihood_does_not_drift(rate):
    net = model(f"Off -> On; Off | On -> Off; On | -> Y; {rate}*On | Off = 1")
    record = pm.simulate_record(net, "Y", time=2000)
    hybrid, exact = (
        pm.filter_record(net, record, time=[2000], method=x).log_likelihood.compute().item()
        for x in ("hybrid", "exact")
    )
    assert hybrid == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize(
    "lines",
    [
        "X -> Y; z*X | z = 0 | at (time >= 5): z = 1",
        "X -> Y; max(0, time - 5)*X",
        "X + E -> Y + E; E*X | E = 0 | at (time >= 5): E = 1",
        "X + E -> Y + E; E*X | -> E; piecewise(1, time > 5, 0)",
    ],
)
def test_a_shared_jump_counts_only_once_it_can_fire(lines):
    net = model(f"-> X; 10 | X -> ; X | -> Y; X | X = 10 | {lines}")
    for function, options in ((pm.path_information, {"samples": 2}), (pm.gaussian_information, {})):
        assert np.isfinite(function(net, "X", "Y", time=[5], **options).mutual_information).all()
    with pytest.warns(pm.SharedJumpWarning):
        paths = pm.path_information(net, "X", "Y", time=[5, 5.01], samples=1, method="moments")
    assert np.isinf(paths.mutual_information).values.tolist() == [[False, True]]
