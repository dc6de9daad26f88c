import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from networks import RATES, TELEGRAPH, TELEGRAPH_RATES, cascade

import pathmi_xr as pm
from pathmi_xr.__main__ import main
from pathmi_xr.simulation.equilibration import relaxation

GENE = pm.network(TELEGRAPH % (1, 1, 1))
READER = "\nX -> X + Y; X\nY -> ; Y"


def rate(*arguments, **options):
    return pm.compute(pm.information_rate(*arguments, **options), progress=False)


def assert_rate(found, expected, error=0.0):
    mean, sem = found.mutual_information_rate.values
    assert abs(mean - expected) <= 3.5 * np.hypot(sem, error), (mean, sem, expected)


@pytest.mark.parametrize("name", sorted(RATES.keys() - {"mirna_titration", "enzyme"}))
def test_reference_rates(name):
    case = RATES[name]
    found = rate(pm.network(case["model"]), case["source"], case["target"])
    assert found.converged and found.method == "exact"
    mean, sem = found.mutual_information_rate.values
    assert sem <= 0.01 * mean
    for direction in ("forward", "backward"):
        mean, sem = found.transfer_entropy_rate.sel(direction=direction).values
        assert abs(mean - case[direction][0]) <= 3.5 * np.hypot(sem, case[direction][1])


@pytest.mark.parametrize("values", TELEGRAPH_RATES)
@pytest.mark.quick
def test_the_error_bar_can_be_believed(values):
    net = pm.network(TELEGRAPH % values)
    runs = [rate(net, "On", "Y", seed=seed).mutual_information_rate for seed in range(30)]
    mean, sem = np.transpose(runs)
    z = (mean - TELEGRAPH_RATES[values]) / sem
    # For 30 standard normal numbers, the mean has an error of 0.18 and the spread one of 0.13.
    assert abs(z.mean()) < 4 * 0.18 and abs(z.std() - 1) < 4 * 0.13


def test_a_very_small_rate_is_still_right():
    """To first order in g it is g^2 Var(X)/(2 E[rate])."""
    found = rate(pm.network("-> X; 10\nX -> ; X\n-> Y; 5 + 1e-6*X\nX = 10"), "X", "Y")
    assert found.converged
    assert_rate(found, 1e-12)


def test_what_is_ruled_out_is_exactly_zero_at_no_cost(feedforward):
    found = rate(feedforward, "A", "B", parameters={"k3": [0, 0.1]})
    assert found.converged.all() and found.work[0] == found.samples[0] == 0
    assert (found.transfer_entropy_rate[0] == 0).all()
    assert (found.transfer_entropy_rate.sel(direction="backward") == 0).all()


@pytest.mark.parametrize(
    ("net", "ends", "options", "doubt", "cause"),
    [
        (pm.example("promoter"), ("On", "P"), {"precision": 1e-4}, "work_cap", "Raise max_work"),
        ("X -> 2 X; X\nX = 1" + READER, "XY", {}, "grows", "explodes"),
        ("-> X; 1" + READER, "XY", {}, "grows", "without bound"),
        ("X -> ; X\nX = 5" + READER, "XY", {}, "dies_out", "dies out"),
        ("X -> 2 X; 0.3*X*(8 - X)\nX -> ; X\nX = 4" + READER, "XY", {}, "dies_out", "dies out"),
        ("-> X; E\nX -> ; X\nE -> ; 1e-9*E\nE = 3" + READER, "XY", {}, "dies_out", "dies out"),
        ("X -> W; X\nW -> X; W\nW -> ; 1e-8*W\nX = 1" + READER, "XY", {}, "dies_out", "dies out"),
        (pm.with_values(pm.example("switch"), {"K": 300, "mu": 7}), "AC", {}, "trapped", "leave"),
        (cascade(7), ("S0", "S6"), {"max_work": 1e8}, "unchecked_bias", "could not be checked"),
    ],
)
def test_each_doubt_is_named_and_leaves_an_estimate(net, ends, options, doubt, cause):
    net, options = pm.network(net) if isinstance(net, str) else net, {"max_work": 2e9} | options
    with pytest.warns(pm.ConvergenceWarning, match=cause):
        found = rate(net, *ends, **options)
    assert not found.converged and np.isfinite(found.mutual_information_rate).all()
    assert found.doubt.attrs["flag_meanings"].split()[found.doubt.item()] == doubt
    assert found.work < 1.25 * options["max_work"]


def test_a_species_that_is_seldom_made_and_never_lost_grows():
    net = pm.network("-> X; 1\nX -> ; X\n-> E; 1e-9\n-> Y; E" + READER)
    with pytest.warns(pm.ConvergenceWarning, match="without bound"):
        assert not rate(net, "X", "Y", max_work=1e9).converged


def test_a_far_start_is_waited_out():
    net = pm.network("-> X; 2\nX -> ; X" + READER)
    near, far = (rate(net, "X", "Y", parameters={"X": x}, seed=x) for x in (2, 3000))
    assert far.converged
    assert_rate(far, *near.mutual_information_rate.values)


def test_the_slowest_mode_is_found_behind_a_fast_one():
    rng, modes = np.random.default_rng(0), np.zeros((400, 333, 2))
    for t in range(1, 333):
        modes[:, t] = modes[:, t - 1] * np.exp([-1, -1 / 4]) + rng.normal(size=(400, 2))
    found = relaxation.relaxation(modes[:, -33:] @ [[1, 1], [0.1, -0.1]])
    assert found.time == pytest.approx(4, rel=0.15)


def test_it_is_lazy_and_saves_and_replays(tmp_path):
    lazy = pm.information_rate(GENE, "On", "Y", parameters={"a": [1, 2], "c": [1, 3]}, seed=5)
    assert lazy.chunks and lazy.transfer_entropy_rate.dims == ("a", "c", "direction", "statistic")
    assert all({"long_name", "units"} <= x.attrs.keys() for x in lazy.variables.values())
    saved = xr.load_dataset(pm.save(lazy, tmp_path / "rates.nc", progress=False))
    again = getattr(pm, saved.attrs["function"])(pm.network_of(saved), **pm.arguments_of(saved))
    xr.testing.assert_identical(saved, again.compute(scheduler="synchronous"))
    alone = rate(GENE, "On", "Y", parameters={"a": 2, "c": 3}, seed=5)
    np.testing.assert_array_equal(saved.transfer_entropy_rate[1, 1], alone.transfer_entropy_rate)


def test_points_that_have_not_converged_are_hollow():
    found = rate(GENE, "On", "Y", parameters={"a": [1, 2, 3]})
    ax = pm.plot_sweep(found.assign(converged=found.a != 2))
    hollow = [x for x in ax.lines if x.get_markerfacecolor() == "white"]
    assert [list(x.get_xdata()) for x in hollow] == [[2], []]
    assert [x.get_text() for x in ax.get_legend().texts] == ["not converged"]
    plt.close("all")


@pytest.mark.filterwarnings("default::pathmi_xr.PathmiWarning")
def test_the_command_line(tmp_path, capsys):
    (tmp_path / "gene.txt").write_text(GENE.text)
    command = [str(tmp_path / "gene.txt"), "--source", "On", "--target", "Y", "--quiet"]
    assert main([*command, "--precision", "0.02", "--save", str(tmp_path / "x.nc")]) == 0
    mean = rate(GENE, "On", "Y", precision=0.02).mutual_information_rate[0]
    assert f"{mean:.5g} +/-" in capsys.readouterr().out
    capped = ["--source", "On", "--target", "P", "--precision", "1e-4", "--max-work", "1e9"]
    assert main(["promoter", *capped]) == 5
    assert "NOT converged" in capsys.readouterr().out
    assert main([*command, "--precision", "0.02", "--method", "particles"]) == 0
    assert "particles" in capsys.readouterr().out
    assert main([*command, "--precision", "0.02", "--samples", "9"]) == 2
    assert main([*command, "--max-work", "1e9", "--time", "5"]) == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"precision": 0}, "precision"),
        ({"method": "fast"}, "method"),
        ({"max_work": 60}, "max_work"),
        ({"given": "On"}, "overlap"),
        ({"parameters": {"a": xr.DataArray([1], dims="window")}}, "clashes"),
    ],
)
@pytest.mark.quick
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        pm.information_rate(GENE, **{"source": "On", "target": "Y"} | options)
