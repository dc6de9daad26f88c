import numpy as np
import pytest
import xarray as xr
from helpers import assert_mean, doubts_allowed, low_counts_allowed
from networks import CASES, RATES, RECEPTOR, TELEGRAPH
from scipy.integrate import quad

import pathmi_xr as pm
from pathmi_xr.model.expression import evaluate
from pathmi_xr.model.scalar_code import as_function

THEORIES = [
    (pm.analytical_rate, pm.analytical_information),
    (pm.gaussian_rate, pm.gaussian_information),
]


def rate(function, net, source="A", target="C", **parameters):
    return function(net, source, target, parameters=parameters).mutual_information_rate.values


@pytest.mark.parametrize(
    ("k3", "k4", "analytical", "gaussian"),
    [
        (0.1, 0.1, 0.0158553, 0.0141968),
        (1, 0.1, 0.0804965, 0.0717071),
        (5, 5, 0.1398171, 0.0991476),
    ],
)
def test_tabulated_rates(feedforward, k3, k4, analytical, gaussian):
    assert rate(pm.analytical_rate, feedforward, k3=k3, k4=k4) == pytest.approx(
        analytical, abs=5e-8
    )
    assert rate(pm.gaussian_rate, feedforward, k3=k3, k4=k4) == pytest.approx(gaussian, abs=5e-8)


def test_tabulated_time_course(feedforward):
    result = pm.analytical_information(feedforward, "A", "C", time=200)
    assert result.mutual_information[-1] == pytest.approx(3.069312, abs=5e-7)
    assert result.transfer_entropy.dims == ("direction", "time")


def test_equations_9_and_10(feedforward):
    k2 = xr.DataArray([1e-7, 0.1, 10, 1e3], dims="k2")
    limit, direct = ((np.sqrt(k2 * (k2 + n * 0.1)) - k2) / 2 for n in (1, 2))
    values = {"k1": 10 * k2, "k2": k2}
    np.testing.assert_allclose(
        rate(pm.analytical_rate, feedforward, target="B", **values), direct, 1e-7
    )
    np.testing.assert_allclose(
        rate(pm.gaussian_rate, feedforward, target="B", **values), limit, 1e-7
    )
    for function, _ in THEORIES:
        fast = rate(function, feedforward, k5=1e6, k6=1e5, k1=10 * k2[:2], k2=k2[:2])
        np.testing.assert_allclose(fast, limit[:2], 1e-3)
    ratio = rate(pm.analytical_rate, feedforward, target="B", **values) / limit
    np.testing.assert_allclose(ratio[[0, -1]], [np.sqrt(2), 2], 1e-3)
    assert (np.diff(ratio) > 0).all()


def spectral_rate(jacobian, noise, source, target):
    def integrand(log_frequency):
        frequency = np.exp(log_frequency)
        response = np.linalg.inv(1j * frequency * np.eye(len(noise)) - jacobian)
        power = response @ noise @ response.conj().T
        cross = power[np.ix_(source, target)]
        own = [power[np.ix_(side, side)] for side in (source, target)]
        coherence = np.linalg.solve(own[0], cross) @ np.linalg.solve(own[1], cross.conj().T)
        return -np.log1p(-np.linalg.eigvals(coherence).real).sum() * frequency / (2 * np.pi)

    return quad(
        integrand, -30, 40, points=range(-15, 20, 2), limit=500, epsabs=1e-14, epsrel=1e-10
    )[0]


@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("seed", range(8))
@low_counts_allowed
def test_gaussian_rate_is_the_spectral_integral(seed, feedback):
    rng, size = np.random.default_rng(seed), 5
    source, target = ([0], [4]) if seed % 2 else ([0, 1], [3, 4])
    unit, reactions = np.eye(size, dtype=int), []
    for i in range(size):
        reactions += [(None, unit[i], rng.uniform(1, 5)), (i, -unit[i], rng.uniform(2, 4))]
        for j in range(0 if feedback else i + 1, size):
            if i != j and (j == i + 1 or rng.random() < 0.5):
                converts = 2 in (i, j) and rng.random() < 0.6
                reactions.append((i, unit[j] - converts * unit[i], rng.uniform(0.1, 0.5)))
    reactions.append((source[0], unit[source].sum(axis=0) * 2, 0.1))
    lines, jacobian, inflow = [], np.zeros((size, size)), np.zeros(size)
    for reads, change, constant in reactions:
        sides = [
            " + ".join(f"{n} S{i}" for i, n in enumerate(s * change) if n > 0) for s in (-1, 1)
        ]
        lines.append(
            f"{sides[0]} -> {sides[1]}; {constant}" + ("" if reads is None else f"*S{reads}")
        )
        (inflow if reads is None else jacobian[:, reads])[:] += change * constant
    state = np.linalg.solve(jacobian, -inflow)
    noise = sum(np.outer(c, c) * k * (1 if i is None else state[i]) for i, c, k in reactions)
    sides = [[f"S{i}" for i in side] for side in (source, target)]
    ours = rate(pm.gaussian_rate, pm.network("\n".join(lines)), *sides)
    assert ours == pytest.approx(spectral_rate(jacobian, noise, source, target), rel=1e-6)


@pytest.mark.parametrize("velocity", [1e-3, 1, 1e3, 1e6])
@pytest.mark.parametrize("species", range(3))
def test_stiff_sweeps(feedforward, species, velocity):
    k = np.array([1, 0.1, 0.1, 0.1, 1, 0.1])
    k[2 * species : 2 * species + 2] *= velocity
    values = {f"k{i + 1}": value for i, value in enumerate(k)}
    jacobian = np.diag(-k[1::2]) + np.diag(k[2::2], -1)
    expected = spectral_rate(jacobian, np.diag(2 * k[1::2] * [10, 10, 100]), [0], [2])
    assert rate(pm.gaussian_rate, feedforward, **values) == pytest.approx(expected, rel=1e-6)
    course = pm.gaussian_information(feedforward, "A", "C", time=[4e5, 8e5], parameters=values)
    assert pm.stationary_rate(course).mutual_information_rate == pytest.approx(expected, rel=1e-4)


DIMER = "-> X; 4\nX -> ; X\n-> M; 2*X\n2 M -> D; 0.1*M*(M - 1)\nD -> 2 M; D\nM -> ; M\n-> Y; 3*D"
MODELS = [(case["model"], case["source"], case["target"]) for case in CASES.values()]
MODELS += [(RECEPTOR, "L", "Y"), (DIMER, "X", "Y")]


@pytest.mark.parametrize(("text", "source", "target"), MODELS)
@pytest.mark.parametrize(("stationary", "in_time"), THEORIES)
@low_counts_allowed
def test_the_slope_tends_to_the_stationary_rate(text, source, target, stationary, in_time):
    net = pm.network(text)
    slope = pm.stationary_rate(in_time(net, source, target, time=[300, 400]))
    expected = stationary(net, source, target).transfer_entropy_rate
    assert expected[0] > 0
    np.testing.assert_allclose(slope.transfer_entropy_rate, expected, rtol=1e-6)


@pytest.mark.parametrize("observe", ["counts", "reactions"])
def test_analytical_agrees_with_monte_carlo_at_large_counts(observe):
    net = pm.network("""
        -> X; 100 + 200*400/(400 + Y)
        X -> ; X
        X -> X + H; 2*X
        H -> Y; 2*H
        -> Y; 100
        Y -> ; Y
        X = 186; H = 186; Y = 472
    """)
    options = {"time": [10, 40], "observe": observe, "method": "moments"}
    paths = pm.path_information(net, "X", "Y", samples=500, estimator="intensity", **options)
    theory = pm.analytical_rate(net, "X", "Y", observe=observe)
    ratio = (pm.stationary_rate(paths) / theory).transfer_entropy_rate.compute()
    assert_mean(ratio.sel(direction="forward"), 1, slack=0.02)
    assert (ratio.sel(direction="backward") > 0).all()


def test_the_switch_s_fixed_points_and_folds():
    mu = [0.52095, 0.52105, 0.7, 4.45945, 4.45955]
    result = pm.fixed_points(pm.example("switch"), parameters={"mu": mu})
    counts = result.counts.sel(species="C")
    np.testing.assert_array_equal(counts.count("fixed_point"), [1, 3, 3, 3, 1])
    assert [f"{value:.5g}" for value in counts.sel(mu=0.7).values] == ["3.0753", "21.135", "67.305"]
    np.testing.assert_array_equal(result.stable.sel(mu=0.7), [True, False, True])


@pytest.mark.parametrize(
    ("start", "reached"), [(0, 3.0753), (20, 3.0753), (22, 67.305), (100, 67.305)]
)
@low_counts_allowed
def test_several_stable_states(start, reached):
    values = {"A": round(start / 10), "B": start + (start == 22) * 4, "C": start}
    with pytest.warns(pm.TheoryWarning, match="local"):
        result = pm.analytical_rate(pm.example("switch"), "A", "C", parameters=values)
    assert result.stationary_counts.sel(species="C") == pytest.approx(reached, rel=2e-5)
    assert (result.transfer_entropy_rate > 0).all()


@low_counts_allowed
def test_points_without_a_stable_state_are_nan_and_the_rest_stand():
    growth = pm.network("-> A; 1\n-> A; k*A\nA -> ; A\n-> C; A\nk = 0")
    with pytest.warns(
        pm.TheoryWarning, match=r"2 of 3 points \(the first is k = 1\).*without bound"
    ):
        assert np.isnan(rate(pm.gaussian_rate, growth, k=[0.5, 1, 2])).tolist() == [
            False,
            True,
            True,
        ]
    ring = "".join(f"-> {x}; 50/(1 + {y}^n)\n{x} -> ; {x}\n" for x, y in ("AC", "BA", "CB"))
    with pytest.warns(pm.TheoryWarning, match="oscillates"):
        rates = rate(pm.analytical_rate, pm.network(ring + "n = 1; A = 9"), n=[1, 4])
    assert np.isnan(rates).tolist() == [False, True]


def test_a_network_that_dies_out_has_no_rate():
    epidemic = pm.network("S -> I; 0.01*S*I\nI -> R; 0.5*I\n-> C; I\nS = 99; I = 1")
    assert rate(pm.analytical_rate, epidemic, source="S") == 0


def test_mean_field():
    net = pm.network("2 X -> D; 0.5*X*(X - 1)\ntotal := X + 2*D\nX = 1")
    result = pm.mean_field(net, time=10, parameters={"X": [1, 8]})
    expected = 1 / (1 / result.X + result.time)
    np.testing.assert_allclose(result.counts.sel(species="X"), expected, rtol=1e-7)
    np.testing.assert_allclose(result.counts.sel(species="total", X=8), 8)
    with pytest.warns(pm.TheoryWarning, match="without bound"):
        blown = pm.mean_field(pm.network("-> X; X^2\nX = 1"), time=[0.5, 2]).counts.squeeze()
    np.testing.assert_allclose(blown, [2, np.nan], rtol=1e-7)


def test_fixed_points_keep_conserved_totals_and_leave_sinks_open():
    net = pm.network(pm.example("promoter").text + "-> Sink; P")
    counts = pm.fixed_points(net, parameters={"Off": 8}).counts.squeeze()
    np.testing.assert_allclose(counts, [5, 3, 12, 72, np.nan])


def test_independent_species():
    net = pm.network("-> A; 1\n-> C; 1")
    assert rate(pm.gaussian_rate, net) == 0
    assert (pm.analytical_information(net, "A", "C", time=5).mutual_information == 0).all()


@pytest.mark.parametrize("name", RATES)
def test_the_theory_warns_where_it_is_far_off(name, recwarn):
    case = RATES[name]
    found = rate(pm.analytical_rate, pm.network(case["model"]), case["source"], case["target"])
    error = abs(found / (case["forward"][0] + case["backward"][0]) - 1)
    warned = any("needs large counts" in str(item.message) for item in recwarn)
    assert warned if error > 0.05 else not warned or error > 0.02


@pytest.mark.parametrize("function", [pm.analytical_information, pm.gaussian_information])
def test_a_time_course_warns_of_low_counts_and_not_of_an_empty_start(function, feedforward):
    with pytest.warns(pm.TheoryWarning, match="Off, On are too low.*information_rate"):
        function(pm.network(TELEGRAPH % (1, 1, 1)), "On", "Y", time=5)
    function(feedforward, "A", "C", time=200, parameters={"A": 0, "B": 0})


@doubts_allowed
def test_formulas_as_python_code_give_what_numpy_gives():
    texts = [
        "X^0.5/Y",
        "exp(1000*X)",
        "log(Y)",
        "max(log(X - 1), Y)",
        "piecewise(1/Y, Y > 0, k)",
        "sin(X*k) + min(X, Y, k)",
    ]
    formulas = pm.network(
        "\n".join(f"X + Y -> ; {x}" for x in texts) + "\n k = 2; X = 2; Y = 1"
    ).propensities
    with np.errstate(all="ignore"):
        for formula in formulas:
            function = as_function([formula], ["X", "Y"], {"k": 2.0})
            for x, y in [(0.5, 3.0), (2.0, 0.0), (-1.0, 1.0), (0.0, 0.0)]:
                expected = evaluate(formula, {"X": np.float64(x), "Y": np.float64(y), "k": 2.0})
                np.testing.assert_allclose(function([x, y]), expected, 1e-14)
