import numpy as np
import pytest
from scipy.special import xlogy

import pathmi_xr as pm
from pathmi_xr.filters.particle.emitters import emitters_of
from pathmi_xr.filters.particle.stretches import snapshots
from pathmi_xr.filters.protocol import Task
from pathmi_xr.model.values import point_values
from pathmi_xr.observation.observers import information_problem
from pathmi_xr.simulation import status
from pathmi_xr.simulation.request import Paths
from pathmi_xr.simulation.trial import Trial
from pathmi_xr.system.reaction_system import ReactionSystem

GENE = "-> X; 0.3\nX -> ; 0.2*X\n-> M; 0.05 + X^2\nM -> ; 0.8*M\nM = 3; X = 1\n"
TIMES = np.arange(1, 81) / 2


@pytest.fixture(autouse=True)
def at_any_cost(monkeypatch):
    monkeypatch.setattr("pathmi_xr.filters.particle.emitters._FIRINGS", 1e-9)


def task_of(text, **options):
    system = ReactionSystem.of(pm.network(text))
    paths = Paths(system, point_values(system, {}), np.arange(3), TIMES)
    return Task(information_problem(system, ("X",), ("Y",), "counts"), paths, {}, **options)


@pytest.mark.parametrize(
    "emissions", ["M -> M + Y; 6*M", "M -> Y; 3*M", "M -> M + Y; 4*M\nM -> 2 Y; M"]
)
def test_particles_that_sum_out_an_emitter_agree_with_the_exact_filter(emissions):
    net = pm.network(GENE + emissions)
    task = task_of(GENE + emissions)
    assert all(emitters_of(task.problem, task.paths.point, task.trial()))
    full, reduced = snapshots(task, 2048).sides(0)
    options = {"time": TIMES, "samples": 3, "method": "exact", "tolerance": 1e-9}
    right = pm.filter_paths(net, ["X", "Y"], species="M", distribution=True, **options).compute()
    right = right.sel(species="M").transpose("sample", "time", ...)
    # With X seen, nothing is left to draw, so the mean is exact.
    for errors in full.errors["M"]:
        np.testing.assert_allclose(errors + right.counts, right.conditional_mean, rtol=2e-4)

    def agree(estimates, expected):
        gaps = (estimates - expected.values).reshape(-1, 10).mean(axis=1)
        assert abs(gaps.mean()) < 4 * gaps.std() / len(gaps) ** 0.5 < 0.02 * abs(expected.mean())

    agree(full.variances["M"], right.conditional_variance)
    constants = full.rates[0][:, 0, 0, 0] / right.conditional_mean.values[0, 0]
    rates = constants[:, None] * np.arange(right.conditional_distribution.shape[-1])
    entropies = (right.conditional_distribution * xlogy(rates, rates).sum(axis=0)).sum("count")
    agree(full.entropies[0], entropies)
    right = pm.filter_paths(net, "Y", **options).compute()
    for name in "XM":
        own = right.sel(species=name).transpose("sample", "time")
        agree(reduced.errors[name] + own.counts.values, own.conditional_mean)


@pytest.mark.parametrize(
    "more",
    [
        "M -> M + Y; M^2",
        "M -> M + Y; X*M",
        "M -> M + Y; M\n-> Y; 1",
        "M -> M + Y; M\nM -> M + Z; M\nZ -> Y; Z",
        "M -> M + Y; M\n-> 2 M; 0.1",
        "M -> M + Y; M\n-> M; 0.1*M",
        "M -> M + Y; M\n-> M; 30\nM = 40",
    ],
)
def test_other_species_are_drawn(more):
    task = task_of(GENE.replace("M = 3; ", "") + more)
    own = task.problem.observers[-1]
    assert "M" in own.hidden
    assert not emitters_of(task.problem, task.paths.point, task.trial())[-1]


def test_a_count_that_outgrows_its_grid_fails_the_path():
    typical = Trial({"M": np.zeros(1), "X": np.ones(1), "Y": np.ones(1)}, 1.0, 1.0)
    task = task_of(GENE + "M -> M + Y; 6*M\n-> M; 700", typical=typical)
    assert (snapshots(task, 16).outcome.status == status.GRID_LIMIT).all()
