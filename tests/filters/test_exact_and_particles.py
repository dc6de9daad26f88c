from functools import cache

import numpy as np
import pytest
from helpers import ESTIMATORS, assert_mean, mean_and_sem, run_case
from networks import CASES, cascade
from scipy.integrate import quad
from scipy.linalg import expm

import pathmi_xr as pm
from pathmi_xr.blas import serial_algebra
from pathmi_xr.filters.fsp import running


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", CASES)
def test_exact_values(name, estimator):
    samples = 300 if name == "three_node" else 1500
    result = run_case(name, method="exact", estimator=estimator, samples=samples)
    for direction in ("forward", "backward"):
        assert_mean(result.transfer_entropy.sel(direction=direction), *CASES[name][direction])
    assert (result.lost_mass <= result.attrs["tolerance"]).all() and (result.lost_mass > 0).all()


@pytest.mark.parametrize("name", ["two_node", "three_node"])
def test_ordinary_paths_are_filtered_once_and_in_single_precision(name, monkeypatch):
    """A path that is redone in double precision is still right, but takes far longer."""
    asked, program = [], running._program
    monkeypatch.setattr(running, "_program", lambda *x: asked.append(x[-1]) or program(*x))
    run_case(name, method="exact", samples=24)
    assert asked and all(asked)


def test_a_rare_and_busy_state_is_not_lost_in_rounding():
    """Over a long silence, its terms of both signs are far larger than their sum."""
    net = pm.network("Off -> On; 0.003*Off\nOn -> Off; 0.1*On\n-> Y; 30*On + 0.5\nOff = 1")
    options = {"time": 50, "samples": 200, "method": "exact"}
    single, double = (
        pm.path_information(net, "On", "Y", tolerance=x, **options).mutual_information.values
        for x in (1e-5, 1e-12)
    )
    np.testing.assert_allclose(single, double, rtol=0, atol=1e-3)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", CASES)
def test_particles_follow_the_exact_filter(name, estimator):
    options = {"estimator": estimator, "samples": 24 if name.endswith("_node") else 60}
    exact = run_case(name, method="exact", **options).transfer_entropy.values
    particles = run_case(name, method="particles", **options).transfer_entropy.values
    for ours, truth in zip(particles, exact, strict=True):
        assert_mean(ours - truth, 0, slack=0.02 * truth.mean())


def test_the_bias_falls_as_particles_are_added():
    options = {"estimator": "intensity", "samples": 300, "time": [30]}
    exact = run_case("three_node", method="exact", **options).mutual_information
    runs = [run_case("three_node", method="particles", particles=n, **options) for n in (30, 240)]
    (few, few_error), (many, many_error) = (
        mean_and_sem(r.mutual_information - exact) for r in runs
    )
    assert many + 4 * many_error < (few - 4 * few_error) / 2
    assert (runs[1].effective_sample_size <= 240).all()


TINY = """
    -> X; 0.8*(2 - X)
    X -> ; 0.6*X + 0.2*X*H
    -> H; (0.3 + X)*(3 - H)
    H -> ; 0.5*H
    H -> Y; 0.9*H
    -> Y; 0.4 + 0.3*X^2
    X = 1; H = 1
"""
STATES = [(x, h) for x in range(3) for h in range(4)]
#: Each reaction's rate, and its change of X, H and Y.
REACTIONS = [
    (lambda x, h: 0.8 * (2 - x), (1, 0, 0)),
    (lambda x, h: 0.6 * x + 0.2 * x * h, (-1, 0, 0)),
    (lambda x, h: (0.3 + x) * (3 - h), (0, 1, 0)),
    (lambda x, h: 0.5 * h, (0, -1, 0)),
    (lambda x, h: 0.9 * h, (0, -1, 1)),
    (lambda x, h: 0.4 + 0.3 * x**2, (0, 0, 1)),
]


def flows(chosen):
    matrix = np.zeros((len(STATES), len(STATES)))
    for rate, change in REACTIONS:
        for i, (x, h) in enumerate(STATES):
            if chosen(change) and rate(x, h):
                matrix[STATES.index((x + change[0], h + change[1])), i] += rate(x, h)
    return matrix


def tiny_path(horizon):
    """The firing times and changes of sample 0, to rounding, by zooming in on `simulate`."""

    def counts(times):
        return pm.simulate(pm.network(TINY), time=times, samples=1).counts.values[:, 0].T

    grid = np.linspace(0, horizon, 10_001)
    changes = np.diff(counts(grid), axis=0)
    found = np.flatnonzero(changes.any(axis=1))
    low, width = grid[found], grid[1]
    for _ in range(3):
        times = low[:, None] + np.linspace(0, width, 1001)
        moved = np.diff(counts(times.ravel()).reshape(*times.shape, 3), axis=1).any(axis=2)
        assert (moved.sum(axis=1) == 1).all()
        low, width = times[np.arange(len(low)), moved.argmax(axis=1)], width / 1000
    return list(zip(low, changes[found], strict=True))


def dense_filter(path, seen):
    """The distribution just before any time, by matrix exponentials."""
    generator = flows(lambda c: not any(c[i] for i in seen)) - np.diag(flows(any).sum(axis=0))

    jumps = [
        (when, flows(lambda c, change=change: (np.array(c)[seen] == change[seen]).all()))
        for when, change in path
        if change[seen].any()
    ]

    @cache
    def at(time):
        mass, clock = np.eye(len(STATES))[STATES.index((1, 1))], 0.0
        for when, jump in jumps:
            if when < time:
                mass, clock = jump @ expm(generator * (when - clock)) @ mass, when
        mass = expm(generator * (time - clock)) @ mass
        return mass / mass.sum()

    return at


@serial_algebra()  # BLAS's threads are slow on tiny matrices
@pytest.mark.quick
def test_the_filter_matches_dense_matrix_exponentials():
    net, path = pm.network(TINY), tiny_path(3)
    assert (
        sum(change[2] for _, change in path) >= 3 and sum(abs(change[0]) for _, change in path) >= 2
    )
    options = {"time": [3], "samples": 1, "method": "exact", "tolerance": 1e-12}
    own, joint, source = (dense_filter(path, seen) for seen in ([2], [0, 2], [0]))
    result = pm.filter_paths(net, "Y", distribution=3, species=["X", "H"], **options).squeeze()
    table = own(3).reshape(3, 4)
    marginals = np.array([[*table.sum(axis=1), 0], table.sum(axis=0)])
    mean = marginals @ np.arange(4)
    np.testing.assert_allclose(result.conditional_distribution, marginals, atol=1e-8, rtol=0)
    np.testing.assert_allclose(result.conditional_mean, mean, atol=1e-8, rtol=0)
    variance = marginals @ np.arange(4) ** 2 - mean**2
    np.testing.assert_allclose(result.conditional_variance, variance, atol=1e-8, rtol=0)

    expected = {name: np.zeros(2) for name in ESTIMATORS}
    edges = [0, *(when for when, _ in path), 3]
    for direction, marginal, axis, step in [(0, own, 2, 1), (1, source, 0, 1), (1, source, 0, -1)]:
        rates = flows(lambda c, axis=axis, step=step: c[axis] == step).sum(axis=0)

        def integrand(t, intensity, rates=rates, marginal=marginal):
            a, b = rates @ joint(t), rates @ marginal(t)
            return b - a + (a * np.log(a / b) if intensity and a > 0 else 0)

        for intensity, name in enumerate(ESTIMATORS):
            pieces = (
                quad(integrand, *edges[i : i + 2], args=(intensity,)) for i in range(len(path) + 1)
            )
            expected[name][direction] += sum(value for value, _ in pieces)
        for when in (when for when, change in path if change[axis] == step):
            expected["likelihood"][direction] += np.log(
                rates @ joint(when) / (rates @ marginal(when))
            )
    for name in ESTIMATORS:
        ours = pm.path_information(net, "X", "Y", estimator=name, **options).transfer_entropy
        np.testing.assert_allclose(ours.squeeze(), expected[name], atol=1e-8, rtol=0)
        options_many = options | {"method": "particles", "particles": 400_000}
        ours = pm.path_information(net, "X", "Y", estimator=name, **options_many).transfer_entropy
        # The particles' standard error is about 2/sqrt(particles).
        np.testing.assert_allclose(
            ours.squeeze(), expected[name], atol=4 * 2 / 400_000**0.5, rtol=0
        )


def test_the_shortest_step_adds_nothing():
    options = {"time": [5e-324, 1], "samples": 4, "method": "exact", "start": "stationary"}
    found = pm.path_information(pm.example("promoter"), "On", "P", **options).transfer_entropy
    assert np.isfinite(found).all() and abs(found.isel(time=0)).max() < 1e-6


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_the_tolerance_bounds_the_lost_mass(tolerance):
    loose, tight = (
        run_case("promoter", method="exact", samples=100, tolerance=t) for t in (tolerance, 1e-11)
    )
    assert (loose.lost_mass <= tolerance).all() and (tight.lost_mass <= 1e-11).all()
    assert abs(loose.mutual_information - tight.mutual_information).mean() < 10 * tolerance


def test_a_large_grid_is_refused_at_the_call():
    with pytest.raises(ValueError, match=r"about .*e\+\d+ grid cells.*particles.*moments"):
        pm.path_information(cascade(7), "S0", "S6", time=50, method="exact")


def test_a_grid_that_outgrows_its_limit_fails():
    with pytest.warns(pm.FailedSampleWarning, match=r"needed \d+ cells.*max_cells=600.*particles"):
        result = run_case("three_node", method="exact", samples=3, max_cells=600)
    assert (result.status == 6).all() and result.mutual_information.isnull().all()


def test_particles_warn_when_a_count_is_pinned(feedforward):
    options = {"time": [5], "samples": 2, "method": "particles", "particles": 500}
    paths = pm.path_information(feedforward, "A", "C", parameters={"k5": [1, 1000]}, **options)
    with pytest.warns(pm.ParticleWarning, match='within a molecule.*method="exact"'):
        share = pm.compute(paths, progress=False).pinned_resamplings
    assert (share.sel(k5=1) == 0).all() and (share.sel(k5=1000) > 0.5).all()


def test_unexplained_firings_are_redone_with_more_particles():
    result = run_case("promoter", method="particles", particles=8, samples=60)
    assert (result.particles_used > 8).any() and np.isfinite(result.mutual_information).all()


@pytest.mark.filterwarnings("ignore::pathmi_xr.ParticleWarning")
def test_a_firing_that_stays_unexplained_fails():
    counters = "".join(f"-> H{i}; 30\n-> Y{i}; piecewise(1e3, H{i} == W, 0)\n" for i in range(5))
    net = pm.network(f"-> W; 30\n{counters}")
    seen = [f"Y{i}" for i in range(5)]
    with pytest.warns(pm.FailedSampleWarning, match="Raise particles"):
        result = pm.filter_paths(
            net, seen, time=[3], samples=3, method="particles", particles=2
        ).compute()
    assert (result.status == 7).any()
    np.testing.assert_array_equal(
        result.conditional_mean.isnull().all(["species", "time"]), result.status != 0
    )


@pytest.mark.parametrize("method", ["exact", "particles"])
def test_distributions_agree_with_their_moments(method):
    net = pm.example("promoter")
    result = pm.filter_paths(
        net, "P", time=5, samples=3, method=method, distribution=True
    ).compute()
    np.testing.assert_allclose(result.conditional_distribution.sum("count"), 1)
    mean = (result.conditional_distribution * result["count"]).sum("count")
    np.testing.assert_allclose(mean, result.conditional_mean, atol=1e-9)
    with pytest.warns(pm.PathmiWarning, match="above the largest count"):
        pm.filter_paths(net, "P", time=5, method=method, distribution=1).compute()


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("method", ["moments", "exact", "particles"])
def test_information_stops_growing_once_a_network_has_died_out(method, estimator):
    net = pm.network("A -> ; A\n-> B; 3*A\nB -> ; B\n-> C; 2*B\nA = 3")
    options = {"time": [60, 1e9], "samples": 10, "method": method, "estimator": estimator}
    early, late = pm.path_information(net, "A", "C", **options).mutual_information.values.T
    np.testing.assert_allclose(late, early, atol=1e-3)
    assert early.any()


def test_an_exact_filter_that_would_need_too_many_steps_fails():
    net = pm.network("-> A; 1e-3\nA -> ; A\n-> B; 1e-3 + A\nB -> ; 1e7*B\n-> C; 1e3*B")
    paths = pm.path_information(net, "A", "C", time=[100], samples=1, method="exact")
    with pytest.warns(pm.FailedSampleWarning, match="step_limit"):
        assert paths.compute().mutual_information.isnull().all()


def test_half_whole_conservation():
    """Given Y, the monomer follows from the dimer."""
    net = pm.network("2 P -> D; 0.1*P*(P - 1)\nD -> 2 P; D\n-> Y; P\nP = 11")
    result = pm.filter_paths(net, "Y", time=4, samples=2, method="exact").compute()
    np.testing.assert_allclose(result.conditional_mean[0] + 2 * result.conditional_mean[1], 11)
    assert (result.grid_cells == 6).all()


@pytest.mark.parametrize(
    "name", ["promoter", "conversion_from_input", "common_driver", "leaky_counts"]
)
def test_the_conditional_estimator(name):
    exact = run_case(name, method="exact", estimator="conditional", samples=600).transfer_entropy
    particles = run_case(name, method="particles", estimator="conditional", samples=30)
    for direction in ("forward", "backward"):
        truth = exact.sel(direction=direction)
        assert_mean(truth, *CASES[name][direction])
        ours = particles.transfer_entropy.sel(direction=direction)
        assert_mean(ours - truth, 0, slack=0.02 * float(truth.mean()))
    with pytest.raises(ValueError, match='method="exact" or method="particles"'):
        run_case(name, estimator="conditional")
