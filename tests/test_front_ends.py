"""The command line and the plots."""

import re
import subprocess

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from helpers import python

import pathmi_xr as pm
from pathmi_xr.__main__ import main


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_command_prints_the_rates_and_saves(tmp_path, capsys, feedforward):
    (tmp_path / "model.txt").write_text(feedforward.text)
    options = ["--source", "A", "--target", "C", "--time", "40", "--samples", "50", "--seed", "3"]
    paths = pm.path_information(feedforward, "A", "C", time=40, samples=50, seed=3)
    mean, _, sem = pm.summarize(pm.stationary_rate(paths)).mutual_information_rate.values
    for model in (["feedforward"], [str(tmp_path / "model.txt"), "--save", str(tmp_path / "x.nc")]):
        assert main([*model, *options]) == 0
        out, err = capsys.readouterr()
        assert (
            re.search(rf"mutual information +{mean:.5g} \+/- {sem:.2g}", out)
            and "100%" in out + err
        )
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "x.nc"), paths)


@pytest.mark.filterwarnings("default::pathmi_xr.PathmiWarning")
def test_command_reports_trouble(capsys):
    assert main(["feedfoward", "--source", "A", "--target", "C"]) == 2
    assert "Did you mean 'feedforward'" in capsys.readouterr().err
    assert main(["two_node", "--source", "A", "--target", "B", "--max-events", "9"]) == 1
    out, err = capsys.readouterr()
    assert "1000 samples failed" in out and "warning: Some samples failed" in err


@pytest.mark.parametrize("limit", [2_000, 30_000, 150_000])
def test_a_full_disk_has_one_line_and_a_status_of_its_own(tmp_path, limit):
    """A limit on the size of files stands in for the disk, at each stage of a save."""
    code = f"""
import resource, runpy, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
runpy.run_module("pathmi_xr", run_name="__main__")
"""
    options = [
        "two_node",
        "--source",
        "A",
        "--target",
        "B",
        "--time",
        "9000",
        "--samples",
        "64",
        "--quiet",
        "--save",
    ]
    process = python(code, *options, tmp_path / "x.nc", stderr=subprocess.PIPE)
    out, err = process.communicate()
    assert (process.returncode, out, len(err.splitlines())) == (3, "", 1), err
    assert err.startswith("error: ") and not (tmp_path / "x.nc").exists()


def test_paths_plot(feedforward):
    paths = pm.simulate(feedforward, time=5, samples=20).compute()
    _, ax = plt.subplots()
    assert pm.plot_paths(paths, ax=ax, paths=2) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time [time unit]", "count [molecules]")
    assert len(ax.lines) == 9 and len({line.get_color() for line in ax.lines}) == 3
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), paths.counts[2].mean("sample"))


def test_sweep_plot_keeps_labels_as_text(feedforward):
    sweep = {"k1": xr.DataArray([1.0, 2.0], dims=r"$\bad{$")}
    paths = pm.path_information(feedforward, "A", "C", time=20, samples=20, parameters=sweep)
    theory = pm.gaussian_rate(feedforward, "A", "C", parameters=sweep)
    ax = pm.plot_sweep(pm.stationary_rate(paths), "transfer_entropy_rate", theory=theory)
    ax.figure.canvas.draw()
    assert {text.get_text() for text in ax.get_legend().texts} == {
        "forward",
        "backward",
        "Gaussian",
    }
    assert any(np.array_equal(x.get_ydata(), theory.mutual_information_rate) for x in ax.lines)
    with pytest.raises(ValueError, match="Did you mean"):
        pm.plot_sweep(theory, "information_rate")


def test_a_sweep_joined_along_names_is_drawn_along_its_numbers(feedforward):
    rates = [pm.gaussian_rate(feedforward, "A", x, parameters={"k3": [1, 2]}) for x in "BC"]
    ax = pm.plot_sweep(xr.concat(rates, xr.DataArray(["B", "C"], dims="target")))
    assert [(x.get_label(), *x.get_xdata()) for x in ax.lines] == [("B", 1, 2), ("C", 1, 2)]


@pytest.mark.parametrize(("parameters", "copies"), [({}, 1), ({"Off": [3]}, 3)])
def test_a_filter_s_band_stays_within_the_possible_counts(parameters, copies):
    net = pm.network("Off -> On; Off \n On -> Off; 0.2*On \n -> Y; 6*On \n Off = 1")
    result = pm.filter_paths(net, "Y", time=20, method="exact", parameters=parameters)
    ax = pm.plot_filter(result, "On")
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == 1 if copies == 1 else top > 2
    ax.figure.draw_without_rendering()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_filter_and_bifurcation_plots(feedforward):
    result = pm.filter_paths(feedforward, "C", time=5, samples=2).compute()
    truth, mean = pm.plot_filter(result, "B", sample=1).lines
    np.testing.assert_array_equal(truth.get_ydata(), result.counts[1, 1])
    np.testing.assert_array_equal(mean.get_ydata(), result.conditional_mean[1, 1])
    points = pm.fixed_points(pm.example("switch"), parameters={"mu": [0.1, 0.7]})
    stable, unstable = pm.plot_fixed_points(points, "C").lines
    assert [np.isfinite(line.get_ydata()).sum() for line in (stable, unstable)] == [3, 1]
