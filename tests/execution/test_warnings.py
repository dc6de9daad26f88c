"""Warnings reach the user, and the same ones however the work is cut and wherever it runs."""

import warnings

import pytest
import xarray as xr
from helpers import low_counts_allowed

import pathmi_xr as pm
from pathmi_xr._jit.cache import cache_folder

pytestmark = pytest.mark.quick

NET = pm.network("-> X; 10\nX -> ; X\n-> Y; k*X\nk = 1; X = 10")


def test_the_processes_scheduler():
    lazy = pm.simulate(NET, time=10, samples=2, max_events=5)
    with pytest.warns(pm.FailedSampleWarning, match="max_events=5"):
        lazy.compute(scheduler="processes", num_workers=1)


@pytest.mark.parametrize(("horizon", "expected"), [(0.02, 1), (0.1, 0)])
def test_chunks_change_no_warning(horizon, expected):
    """Early on, the hidden count is pinned on all paths, and later on only a few."""
    for chunks in (1, 64):
        lazy = pm.path_information(
            NET, "X", "Y", time=horizon, samples=64, chunks=chunks, method="moments"
        )
        with warnings.catch_warnings(record=True, action="always") as caught:
            pm.compute(lazy, progress=False)
        assert len(caught) == expected


def test_code_without_a_module_name():
    with pytest.warns(pm.SharedJumpWarning):
        exec(
            "f(net, 'A', 'B', time=1)",
            {"f": pm.path_information, "net": pm.network("A -> B; A\nA = 1")},
        )


def test_a_repeated_sample():
    paths = pm.simulate(NET, time=1, samples=3)
    with pytest.warns(pm.PathmiWarning, match="Sample 0 occurs more than once"):
        pm.summarize(xr.concat([paths, paths], "sample"))


def test_the_cache_folder_may_begin_with_a_tilde(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATHMI_XR_CACHE", "~/kernels")
    assert cache_folder() == tmp_path / "kernels"


@low_counts_allowed
def test_a_dollar_in_a_label():
    sweep = {"k": xr.DataArray([1, 2], {"price": ["$1_$2", "$^$"]})}
    rates = pm.analytical_rate(NET, "X", "Y", parameters=sweep)
    ax = pm.plot_sweep(rates, theory=rates)
    ax.figure.canvas.draw()
    assert [x.get_text().replace("\\", "") for x in ax.get_xticklabels()] == ["$1_$2", "$^$"]
