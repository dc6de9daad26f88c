"""What moments and hybrid share: no stalls, earned warnings, safe precision, large networks."""

import numpy as np
import pytest
from helpers import ESTIMATORS, assert_close_on_paths, doubts_allowed, information
from networks import HARD, RATES, cascade, tangle

import pathmi_xr as pm
from pathmi_xr._jit import emit
from pathmi_xr.filters.moment_closure import running
from pathmi_xr.simulation import status
from pathmi_xr.simulation.ssa import Draw
from pathmi_xr.simulation.trial import FIRST_TRIAL

STEPPED = ["moments", "hybrid"]
SOURCE = "-> X; 1\nX -> ; 0.5*X\nX = 2\n"


@pytest.fixture
def attempts(monkeypatch):
    """The scheme and the outcome of each run on the result's own paths."""
    found, attempt = [], running._attempt

    def noting(task, scheme, recorder=None):
        outcome = attempt(task, scheme, recorder)
        found.extend([] if task.paths.samples[0] >= FIRST_TRIAL else [(scheme, outcome)])
        return outcome

    monkeypatch.setattr(running, "_attempt", noting)
    return found


def test_antithetic_feedback_is_finite_and_warns():
    with pytest.warns(pm.ClosureWarning, match='method="hybrid"'):
        found = information(HARD["antithetic feedback"], samples=32)
    assert np.isfinite(found.transfer_entropy).all()


@pytest.mark.parametrize("method", STEPPED)
def test_a_choice_among_five(method):
    options = {"samples": 32, "time": [10]}
    found, exact = (
        information(HARD["choice among five"], method=x, **options) for x in (method, "exact")
    )
    np.testing.assert_allclose(found.mutual_information, exact.mutual_information, atol=0.02)


@pytest.mark.parametrize("method", STEPPED)
def test_a_fleeting_species_takes_stabilised_steps(method, attempts):
    """H lives so briefly that Y all but shows its births, as if X made Y itself."""
    fleeting = (SOURCE + "X -> X + H; 2*X\nH -> Y; 1e4*H", "X", "Y", 10)
    found = information(fleeting, samples=128, method=method, estimator="intensity")
    assert attempts[-1][0].stiff
    direct = information((SOURCE + "X -> X + Y; 2*X", "X", "Y", 10), samples=4000, method="exact")
    (mean, error), (other, spread) = (
        (x.mean(), x.std() / np.sqrt(x.size))
        for x in (found.mutual_information.values, direct.mutual_information.values)
    )
    assert abs(mean - other) < 4 * np.hypot(error, spread)


def test_a_path_that_cannot_go_on_fails_soon(attempts):
    """No path has any H, but a filter must allow for the one that would explode."""
    text = SOURCE + "-> H; 1e-9*X\nH -> 2 H; 1e3*H*H\n-> Y; X + 1e-30*H"
    with pytest.warns(pm.FailedSampleWarning):
        found = information((text, "X", "Y", 200), samples=8, chunks=8)
    assert found.status.all()
    events = pm.simulate(pm.network(text), time=[200], samples=8).events.mean()
    assert sum(x.diagnostics["filter_steps"].mean() for _, x in attempts) < 100 * events


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", ["ion_channels", "rare_bursts", "incoherent_loop"])
def test_a_wrong_closure_warns_even_for_one_sample(name, estimator):
    with pytest.warns(pm.ClosureWarning, match='contradict.*method="hybrid"'):
        found = information(RATES[name], samples=1, estimator=estimator, time=[100])
    assert 0.01 < found.closure_error < 0.3


@pytest.mark.parametrize("name", ["slow_telegraph", "refractory_gene", "push_pull"])
def test_a_right_closure_does_not(name):
    assert (information(RATES[name], samples=32, time=[100]).closure_error < 0.01).all()


def test_a_law_with_a_step_warns_at_the_call_and_needs_the_grid():
    text = "-> X; 2\nX -> ; X\n-> G; X\nG -> ; G\n-> Y; piecewise(5, G > 2, 1)"
    with pytest.warns(pm.ClosureWarning, match='changes in steps.*method="hybrid"'):
        pm.path_information(pm.network(text), "X", "Y", time=10, method="moments")
    found, exact = (
        information((text, "X", "Y", 20), samples=32, method=x) for x in ("hybrid", "exact")
    )
    assert_close_on_paths(found, exact, 0.005)


def test_wrong_variances_warn():
    with pytest.warns(pm.ClosureWarning, match="contradict"):
        pm.filter_paths(
            pm.network(RATES["diploid_telegraph"]["model"]), "M", time=100, method="moments"
        ).compute()


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", ["feedforward", "mutual_repression", "weak_coupling"])
def test_single_precision_changes_nothing_that_matters(name, estimator, monkeypatch, attempts):
    single = information(RATES[name], samples=32, estimator=estimator).mutual_information
    monkeypatch.setattr(running, "single_range", lambda *_: 0.0)
    double = information(RATES[name], samples=32, estimator=estimator).mutual_information
    assert attempts[0][0].single and not attempts[-1][0].single
    assert abs(single - double).mean() < 1e-3 * abs(double).mean()


@doubts_allowed
@pytest.mark.parametrize(
    "text",
    [
        "-> X; 2e4\nX -> ; X\n-> Y; X/1e3\nX = 2e4",
        "-> X; 0.1\nX -> ; X/1e3\n-> Y; 50*X\nX = 100",
        "-> X; 50\nX -> ; X\n-> Y; 9*X^30/(50^30 + X^30)\nX = 50",
        "-> X; 1e-30\nX -> ; 1e-31*X\n-> Y; 1e-30*X\nX = 10",
    ],
)
def test_large_counts_long_memories_and_wide_ranges_take_double_precision(text, attempts):
    information((text, "X", "Y", 1e32 if "1e-30" in text else 20), samples=1)
    assert not any(scheme.single for scheme, _ in attempts)


@doubts_allowed
def test_a_count_that_outgrows_single_precision_is_redone(attempts):
    text = "-> W; 1000\nX -> 2 X; X\n-> Y; X/100\nX = 5"
    found = information((text, "X", "Y", 8), samples=4, chunks=4)
    assert [scheme.single for scheme, _ in attempts] == [True, False] and not found.status.any()


@doubts_allowed
def test_a_long_cascade_is_its_short_end():
    """Species far upstream of a seen one add nothing but work, once that is the source."""
    found = pm.filter_paths(
        cascade(40), ["S37", "S39"], time=[3], samples=4, method="moments"
    ).compute()
    near = pm.filter_paths(
        cascade(40), ["S37", "S39"], time=[3], samples=4, species="S38", method="moments"
    )
    for name in ("conditional_mean", "conditional_variance"):
        np.testing.assert_allclose(found[name].sel(species=["S38"]), near[name], rtol=2e-3)


@doubts_allowed
def test_a_large_tangle_follows_the_particles():
    case = (tangle(24, 100).text, "S0", "S23", 4)
    found, reference = (information(case, samples=24, method=x) for x in ("moments", "particles"))
    assert_close_on_paths(found, reference, 0.03)


def test_a_large_network_has_the_same_paths_rolled_or_not(monkeypatch, tmp_path):
    net = tangle(60, 400)
    rolled = pm.simulate(net, time=2, samples=5).counts.values
    monkeypatch.setenv("PATHMI_XR_CACHE", str(tmp_path))
    monkeypatch.setattr(emit, "LONG", 10**6)
    monkeypatch.setattr(emit, "_compiled", {})
    monkeypatch.setattr("pathmi_xr.simulation.unfiltered._program", Draw.of)
    np.testing.assert_array_equal(pm.simulate(net, time=2, samples=5).counts, rolled)


@pytest.mark.parametrize("method", STEPPED)
def test_past_the_limit_the_call_is_refused(method):
    with pytest.raises(ValueError, match=r'301 hidden.*at most 300.*method="particles"'):
        pm.path_information(cascade(302), "S0", "S301", time=1, method=method)


@pytest.mark.filterwarnings("ignore::pathmi_xr.PathmiWarning")
def test_a_failed_path_keeps_every_output_before_its_fault():
    """The filter stops at few events here, so many outputs lie between the last and the fault."""
    net = pm.network("-> A; 0.02\n-> B; 30 + A\nB -> ; B\nB -> B + C; 0.001*B\nB = 30")
    whole = pm.path_information(
        net, "A", "C", time=20, samples=80, method="moments"
    ).mutual_information
    options = {"time": 20, "samples": 80, "max_events": 1200}
    cut = pm.path_information(net, "A", "C", **options).mutual_information.compute()
    reached = pm.simulate(net, **options).counts.sel(species="A", drop=True).notnull().compute()
    assert 0 < reached.all("time").sum() < 80
    np.testing.assert_array_equal(cut, whole.where(reached))


def test_a_propensity_that_turns_negative_fails_the_path():
    net = pm.network("-> A; 100\nA -> ; A\n-> C; k*A + 3\nk = 1\nat time > 1: k = -1")
    with pytest.warns(pm.FailedSampleWarning, match="negative"):
        result = pm.path_information(net, "A", "C", time=3, samples=4, method="moments").compute()
    assert (result.status == status.INVALID_PROPENSITY).all()
