"""Warnings reach the user, and the same ones however the work is cut and wherever it runs."""

import subprocess
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr
from helpers import low_counts_allowed, python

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


def test_overlapping_calls_each_get_their_warnings_and_hide_no_later_one():
    """The call that begins first also ends first."""
    begun, ended = [threading.Event(), threading.Event()], threading.Event()

    def call(number):
        def wait(counts):
            begun[number].set()
            assert (ended if number else begun[1]).wait(60)
            return counts

        counts = pm.simulate(NET, time=10, samples=1, max_events=5 + number).counts
        waiting = counts.data.map_blocks(wait, meta=counts.data._meta)
        pm.compute(counts.copy(data=waiting), progress=False)
        ended.set()

    with warnings.catch_warnings(record=True, action="always") as caught:
        with ThreadPoolExecutor() as pool:
            first = pool.submit(call, 0)
            assert begun[0].wait(60)
            pool.submit(call, 1).result(), first.result()
        warnings.warn("later", stacklevel=1)
    texts = [str(x.message) for x in caught]
    assert ["max_events=5" in texts[0], "max_events=6" in texts[1], *texts[2:]] == [
        True,
        True,
        "later",
    ]


def test_progress_follows_the_environment():
    code = (
        "import pathmi_xr as pm; pm.compute(pm.simulate(pm.example('promoter'), time=1, chunks=9))"
    )
    runs = [python(code, env=x, stderr=subprocess.PIPE) for x in ({}, {"TQDM_DISABLE": 1})]
    piped, disabled = (run.communicate()[1] for run in runs)
    assert piped.count("computing") == 1 and "100%" in piped and not disabled


def test_without_the_compiler_theories_work_and_simulations_say_why_not():
    code = (
        "import pathmi_xr as pm; net = pm.example('promoter'); pm.mean_field(net, time=1); "
        "print('solved'); pm.simulate(net, time=1).compute()"
    )
    printed, error = python(
        code, env={"NUMBA_DISABLE_JIT": 1}, stderr=subprocess.PIPE
    ).communicate()
    assert "solved" in printed and "Unset that variable" in error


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
