"""What the layout promises: a filter is one folder, and takes any paths, observers and terms."""

import re
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from helpers import ESTIMATORS, METHODS, ROOT, assert_mean
from scipy.linalg import expm

import pathmi_xr as pm
from pathmi_xr import filters
from pathmi_xr.estimators.registry import estimator_named
from pathmi_xr.filters import registry
from pathmi_xr.filters.protocol import Task
from pathmi_xr.model.values import point_values
from pathmi_xr.observation.observers import Problem, Term, information_problem, observer_of
from pathmi_xr.simulation.request import Events, Paths
from pathmi_xr.simulation.unfiltered import simulate
from pathmi_xr.system.reaction_system import ReactionSystem


def test_the_manual_s_toy_filter_is_one_folder_and_one_line(tmp_path, monkeypatch, feedforward):
    manual = (ROOT / "docs" / "code.md").read_text("utf-8")
    (tmp_path / "steady").mkdir()
    (tmp_path / "steady" / "__init__.py").write_text(re.search(r"```py\n(.*?)```", manual, re.S)[1])
    monkeypatch.setattr(filters, "__path__", [*filters.__path__, str(tmp_path)])
    monkeypatch.setitem(registry.FILTERS, "steady", registry.from_folder("steady"))

    options = {"time": [1, 4], "samples": 3, "method": "steady", "parameters": {"k1": [1, 2]}}
    lazy = pm.path_information(feedforward, "A", "C", pace=0.5, **options)
    saved = xr.load_dataset(pm.save(lazy, tmp_path / "steady.nc", progress=False))
    assert (saved.mutual_information == 0.5 * saved.time).all()
    assert saved.haste.attrs["long_name"] == "events per unit time"
    xr.testing.assert_identical(pm.path_information(feedforward, **pm.arguments_of(saved)), saved)
    with pytest.warns(pm.PathmiWarning, match='too busy.*method="exact"'):
        pm.path_information(
            feedforward, "A", "C", **options | {"parameters": {"k1": 500}}
        ).compute()
    with pytest.raises(ValueError, match="pace must be"):
        pm.path_information(feedforward, "A", "C", pace=-1, **options)
    with pytest.raises(ValueError, match=r'cannot give estimator="intensity".*method="moments"'):
        pm.path_information(feedforward, "A", "C", estimator="intensity", **options)
    with pytest.raises(ValueError, match="only gives information"):
        pm.filter_paths(feedforward, "C", **options)


def test_no_file_outside_a_filter_s_folder_names_it():
    package = ROOT / "pathmi_xr"
    for path in set(package.rglob("*.py")) - {package / "filters" / "registry.py"}:
        code = re.sub(
            r'(?s)""".*?"""|(method: str =|default=|join=) ?"\w+"', "", path.read_text("utf-8")
        )
        for name in (
            registry.FILTERS.keys() - {"particles"} if "particle" in path.parts else METHODS
        ):
            assert not re.search(rf"""["']{name}["']""", code), (path, name)


def test_a_misspelt_option_is_refused(feedforward):
    with pytest.raises(TypeError, match="Did you mean 'particles'"):
        pm.path_information(feedforward, "A", "C", time=1, particle=3, method="moments")


def paths_of(net, samples=3, horizon=3.0):
    net = ReactionSystem.of(net)
    return Paths(net, point_values(net, {}), np.arange(samples), np.linspace(1, horizon, 3))


def run(method, problem, paths, estimator="likelihood"):
    settings = registry.checked_settings(10**6, {"tolerance": 1e-11, "step_tolerance": 1e-6})
    outcome = registry.FILTERS[method].run(
        Task(problem, paths, settings, estimator_named(estimator))
    )
    assert not outcome.status.any()
    return outcome.records


@pytest.mark.parametrize("method", METHODS)
def test_filters_take_given_events(method):
    """One firing at 0.5, of a gene that has turned on at 0.25 and may turn off."""
    net = pm.network("Off -> On; Off\nOn -> Off; On\n-> Y; 4 + On\nOff = 1")
    spans, ends = np.array([[0, 2], [2, 2]]), np.full(2, np.inf)
    events = Events(np.array([0.25, 0.5]), np.array([0, 2]), spans, ends)
    paths = replace(paths_of(net, 2), events=events)
    assert simulate(paths).records[:, :, -1].T.tolist() == [[0, 1, 1], [1, 0, 0]]

    def flow(time):
        return expm(time * np.array([[-5, 1], [1, -6]]))

    marginal = [(flow(2.5) @ np.diag([4, 5]) @ flow(0.5))[:, 0].sum(), flow(3)[:, 0].sum()]
    expected = [np.log(5) - 4 * 3 - 2.75, -4 * 3] - np.log(marginal)
    found = run(method, information_problem(paths.net, ("On",), ("Y",), "counts"), paths)[0, :, -1]
    # With one on/off species the closure is exact. The particles' error is about 1/sqrt(4000).
    np.testing.assert_allclose(found, expected, atol=0.06 if method == "particles" else 1e-6)


@pytest.fixture(scope="module")
def nested():
    """Four observers who each see one more species, their paths, and the last term run alone.

    Z is made along with Y at times, so those who see Z split Y's channel.
    """
    net = pm.network("""
        -> X; 4
        X -> ; X
        -> H; X
        H -> ; H
        -> Y; H
        -> Y + Z; X
        -> W; H
        X = 4; H = 4
    """)
    net = ReactionSystem.of(net)
    seen = [("Y",), ("Y", "Z"), ("Y", "Z", "W"), ("Y", "Z", "W", "X")]
    observers = tuple(
        observer_of(net, tuple(sorted(each)), "counts", [Term(channels=((4, 5),))]) for each in seen
    )
    terms = tuple(Term(a, b, ((4, 5),)) for a, b in [(1, 0), (2, 1), (3, 2), (3, 0)])
    paths, outermost = paths_of(net, 200), Problem(net, observers[::3], (Term(1, 0, ((4, 5),)),))
    alone = {x: run("exact", outermost, paths, x)[0, :, -1] for x in ESTIMATORS}
    return Problem(net, observers, terms), paths, alone


@pytest.mark.parametrize("method", METHODS)
def test_many_observers_and_terms_in_one_run(method, nested):
    problem, paths, alone = nested
    if method == "particles":  # they are only compared path by path
        paths = paths.select(np.arange(60))
    terms = {x: run(method, problem, paths, x)[..., -1] for x in ESTIMATORS}
    for estimator, expected in alone.items():
        difference = terms[estimator][3] - expected[: len(paths.samples)]
        assert abs(difference).mean() < (1e-8 if method == "exact" else 0.1 * expected.std())
    if method != "particles":
        *parts, whole = terms["likelihood"]
        np.testing.assert_allclose(sum(parts), whole, atol=1e-8)  # the chain rule
        for difference in terms["likelihood"] - terms["intensity"]:
            assert_mean(difference, 0)
