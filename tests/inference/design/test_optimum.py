"""The search for the best parameters."""

import numpy as np
import pytest
import xarray as xr
from networks import TELEGRAPH, TELEGRAPH_OPTIMA

import pathmi_xr as pm
from pathmi_xr.inference.design.response_surface import Box, SearchState

GENE = pm.network(TELEGRAPH % (1, 1, 1))


def test_right_values_along_a_sweep(tmp_path):
    options = {"over": {"a": (0.01, 100)}, "parameters": {"c": [*TELEGRAPH_OPTIMA]}}
    lazy = pm.maximize_information(GENE, "On", "Y", **options)
    found = xr.load_dataset(pm.save(lazy, tmp_path / "best.nc", progress=False))
    for c, (a, rate) in TELEGRAPH_OPTIMA.items():
        mean, sem = found.mutual_information_rate.sel(c=c).values
        assert (
            abs(np.log(found.optimum.sel(c=c) / a)) < np.log(1.3) and abs(mean - rate) < 3.5 * sem
        )
    assert found.settled.all() and found.converged.all() and not (found.at_bound | found.flat).any()
    there = pm.information_rate(
        GENE, "On", "Y", parameters={"a": found.optimum[:, 0].drop_vars("parameter")}
    )
    np.testing.assert_array_equal(there.mutual_information_rate, found.mutual_information_rate)
    assert pm.maximize_information(GENE, **pm.arguments_of(found)).compute().equals(found)
    assert pm.plot_sweep(found, "optimum").get_xlabel().startswith("c")


def test_a_bound_and_a_flat_top_are_reported():
    net = pm.network(GENE.text + "-> Z; idle\nidle = 1")
    lazy = pm.maximize_information(
        net, "On", "Y", over={"c": (0, 10), "idle": (1, 9), "a": (0.1, 9)}
    )
    with pytest.warns(pm.OptimumWarning) as caught:
        found = pm.compute(lazy, progress=False)
    assert found.optimum[0] == 10 and found.at_bound.values[[0, 2]].tolist() == [True, False]
    assert found.flat.values.tolist() == [False, True, False]
    assert abs(np.log(found.optimum[2] / TELEGRAPH_OPTIMA[10][0])) < np.log(1.3)
    messages = " ".join(str(x.message) for x in caught)
    assert "best c lies on a bound" in messages and "flat in idle" in messages


def climbed(rate, start):
    climb = SearchState(Box((1.0, 1.0), (1e4, 1e4)), np.array(start))
    for _ in range(5):
        if points := climb.points():
            rates = np.array([rate(*point) for point in points])
            climb = climb.after(rates, 1e-3 * abs(rates), 0.01)
    return climb


def test_stencils_correct_a_wrong_start():
    climb = climbed(
        lambda x, y: np.exp(-((x - 4) ** 2 + (y - 5) ** 2 + (x - 4) * (y - 5)) / 8), [2.0, 6.0]
    )
    assert climb.settled and not climb.flat.any()
    np.testing.assert_allclose(climb.centre, [4, 5], atol=0.1)
    climb = climbed(lambda x, y: (1 + x) * np.exp(-((y - 5) ** 2) / 8), [0.0, 5.0])
    assert climb.settled and climb.at_bound.tolist() == [True, False] and climb.centre[0] > 0
    assert climbed(lambda x, y: np.exp(-((x - y) ** 2) / 8), [4.0, 4.2]).flat.all()
    assert not climbed(lambda x, y: x if x < 3 else np.nan, [2.0, 2.0]).settled


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"over": ["a"]}, "over must map"),
        ({"over": {"A": (1, 2)}}, "Did you mean 'a'"),
        ({"over": {"a": (2, 1)}}, "low below high"),
        ({"over": {"Off": (1, 2)}}, "is a count"),
        ({"over": {"a": (-1, 1)}}, "negative"),
        ({"over": {"a": (1, 2)}, "parameters": {"a": 1}}, "both over and parameters"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        pm.maximize_information(GENE, "On", "Y", **options)


def test_rates_that_are_too_rough_do_not_move_the_optimum():
    state = SearchState(Box((1.0,), (1e4,)), np.array([4.0]))
    rates = np.array([1.0, 1.05, 0.9])
    assert state.after(rates, np.full(3, 0.1), 0.01).centre == 4
    assert state.after(rates, np.full(3, 0.01), 0.01).centre > 4
