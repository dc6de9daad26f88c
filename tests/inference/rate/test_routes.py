"""Every route gives the right rate, and the loop that chooses among them keeps its promises."""

import re

import numpy as np
import pytest
import xarray as xr
from helpers import model
from networks import RATES, TELEGRAPH, TELEGRAPH_RATES, TEXTBOOK, cascade

import pathmi_xr as pm
from pathmi_xr.execution import rounds as graph_of_rounds
from pathmi_xr.inference.rate import estimate, routes
from pathmi_xr.inference.rate.regression import evident_jumps, fit

BURSTS = pm.network(RATES["rare_bursts"]["model"])


def rate(*arguments, **options):
    return pm.compute(pm.information_rate(*arguments, **options), progress=False)


def assert_right(result, expected, error=0.0, slack=0.0):
    mean, sem = result.mutual_information_rate.values
    assert result.converged and sem <= result.attrs["precision"] * mean
    assert abs(mean - expected) <= 3.5 * np.hypot(sem, error) + slack * expected


@pytest.mark.parametrize("name", ["switch", "hes1", "michaelis_menten"])
def test_textbook_networks(name):
    case = TEXTBOOK[name]
    result = rate(pm.network(case["model"]), case["source"], case["target"], precision=0.02)
    assert_right(result, *case["rate"], case["slack"])


@pytest.mark.parametrize("method", ["exact", "particles", "hybrid", "moments"])
def test_a_named_method_has_its_bias_taken_out(method, monkeypatch):
    if method != "exact":
        monkeypatch.setattr("pathmi_xr.filters.fsp.running.filter_samples", None)
    result, case = rate(BURSTS, "X", "Y", method=method, precision=0.02), RATES["rare_bursts"]
    assert_right(result, *case["forward"])
    assert result.method == method and pm.arguments_of(result)["method"] == method
    bias, error = result.filter_bias.values / case["forward"][0]
    if method == "moments":
        assert abs(bias - case["moments"]) < 3.5 * error + 0.01 and result.cheap_samples
    if method == "exact":
        assert bias == error == 0


def test_an_exact_closure_shows_no_bias_where_few_particles_carry_the_rate():
    """While the gene is off, less than one particle in 256 has it on."""
    case = RATES["slow_telegraph"]
    result = rate(pm.network(case["model"]), "On", "M", method="moments", precision=0.02)
    assert_right(result, *case["forward"])
    assert abs(result.filter_bias[0]) < 3.5 * result.filter_bias[1] + 0.005 * case["forward"][0]


def test_a_closure_is_measured_against_the_exact_filter(monkeypatch):
    first = routes.Route("reference", 2.0, closure="fast")
    monkeypatch.setattr(routes.Setup, "first_routes", [first])
    result, case = rate(BURSTS, "X", "Y"), RATES["rare_bursts"]
    assert_right(result, *case["forward"])
    bias, error = result.filter_bias.values / case["forward"][0]
    assert result.method == "moments" and abs(bias - case["moments"]) < 3.5 * error + 0.01


def test_too_few_particles_show_their_bias_and_more_take_over(monkeypatch, terminal):
    monkeypatch.setattr(routes, "_FIRST_SIZE", 64)
    case = TEXTBOOK["switch"]
    lazy = pm.information_rate(pm.network(case["model"]), "A", "C", method="particles")
    assert_right(pm.compute(lazy), *case["rate"], case["slack"])
    assert re.search("trying (128|256) particles", "".join(terminal.readouterr()))


def test_a_slow_state_that_the_theory_misses_lengthens_the_burn_in(monkeypatch):
    """The particles first take the memory to be a hundredth of what it is."""
    monkeypatch.setattr(routes, "_MEMORY_MARGIN", 0.01)
    net = pm.network(TELEGRAPH % (1, 1, 1))
    assert_right(rate(net, "On", "Y", method="particles"), TELEGRAPH_RATES[1, 1, 1])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        # Two reactions share a channel and move the hidden counts differently.
        ("-> X; 2 | X -> ; X | X -> X + H; X | H -> Y; 2*H | -> Y; 0.5 | Y -> ; Y", {}),
        # A shared jump, with feedback.
        ("-> X; 4/(1 + Y) | X -> Y; X | X -> ; X | Y -> ; Y", {}),
        ("-> X; 2 | X -> ; X | -> Z; 2 | Z -> ; Z | -> Y; X*Z", {"given": "Z"}),
        # Single precision would overflow.
        ("-> X; 10 | X -> ; X | -> Y; 5*X^50/(10^50 + X^50) | X = 10", {}),
        ("-> X; k | X -> ; X | -> Y; X | k = 9 | at (time >= 5): k = 2", {}),
        ("-> X; k | X -> ; X | -> Y; X | k ~ choice(1, 3)", {}),
    ],
)
@pytest.mark.filterwarnings("ignore::pathmi_xr.SharedJumpWarning")
def test_particles_agree_with_the_exact_filter(text, options):
    exact, particles = (
        rate(model(text), "X", "Y", method=method, seed=seed, **options)
        for seed, method in enumerate(("exact", "particles"))
    )
    (a, a_error), (b, b_error) = (x.transfer_entropy_rate.values.T for x in (exact, particles))
    assert particles.converged and (abs(a - b) <= 3.5 * np.hypot(a_error, b_error)).all()


def test_a_named_filter_that_does_not_fit_says_why():
    with pytest.warns(pm.ConvergenceWarning, match="exact filter would need"):
        assert not rate(cascade(7), "S0", "S6", method="exact").converged


@pytest.mark.parametrize("rounds", [(0, 0), (3, 0), (10, 0)])
def test_where_the_calls_are_made_changes_nothing(rounds, monkeypatch):
    usual = rate(BURSTS, "X", "Y", method="moments", precision=0.02)
    monkeypatch.setattr(graph_of_rounds, "_ROUNDS", rounds)
    xr.testing.assert_identical(usual, rate(BURSTS, "X", "Y", method="moments", precision=0.02))


def test_a_point_that_will_not_converge_says_so_early(terminal):
    options = {"precision": 1e-4, "max_work": 1e9, "parameters": {"a": [1, 2]}}
    lazy = pm.information_rate(
        pm.network(TELEGRAPH % (1, 1, 1)), "On", "Y", method="particles", **options
    )
    with pytest.warns(pm.ConvergenceWarning):
        result = pm.compute(lazy)
    shown = "".join(terminal.readouterr())
    assert "a = 2: the precision needs work of about" in shown and "so far 0.3" in shown
    assert "a = 1: equilibrating" in shown and (result.work < 1.25e9).all()


def test_an_expensive_point_is_announced(monkeypatch, capsys):
    monkeypatch.setattr(estimate, "_EXPENSIVE", 0)
    monkeypatch.setattr(estimate, "_WORTH_A_REFERENCE", 1e8)
    pm.compute(pm.information_rate(BURSTS, "X", "Y", method="particles"))
    assert "".join(capsys.readouterr()).count("s of one core") == 1


def test_useless_controls_do_not_shrink_the_error_bar():
    rng, z = np.random.default_rng(0), []
    for _ in range(200):
        columns = rng.normal(size=(32, 16, 41))
        columns[..., 0] += 2 * columns[..., 1]
        jumps = evident_jumps(columns[..., 1:], np.ones(32), 0.25)
        means = fit(columns, np.ones(32), jumps, 0.0).residuals(columns).mean(axis=1)
        z.append(means.mean() / means.std(ddof=1) * np.sqrt(32))
        assert means.std() < 0.45  # it is 0.56 without the useful control, and 0.25 with it
    # Student's t with 31 degrees of freedom has a spread of 1.03, here known to 0.055.
    assert abs(np.std(z) - 1.03) < 3.5 * 0.055
