import json
import time
import tracemalloc

import dask
import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, low_counts_allowed, python

import pathmi_xr as pm
from pathmi_xr.inference.paths import job
from pathmi_xr.simulation.trial import FIRST_TRIAL
from pathmi_xr.storage import pieces, saving

GREEK = pm.network("-> α; μ\nα -> ; α\n-> β; α\nβ -> ; β\nμ = 3")
SWEEP = {"parameters": {"\u00b5": [2, 3], "α": 1}}
SAMPLED = {"time": [1, 2, 3], "samples": range(3, 9, 2), "seed": 2**64 - 1, **SWEEP}
RESULTS = {
    "simulate": lambda: pm.simulate(GREEK, **SAMPLED | {"time": [2], "chunks": {"μ": 1}}),
    "many times": lambda: pm.simulate(GREEK, time=np.linspace(0, 1, 20_000), samples=1),
    "moments": lambda: pm.path_information(GREEK, "α", ["β"], **SAMPLED),
    "hybrid": lambda: pm.path_information(GREEK, "α", "β", method="hybrid", **SAMPLED),
    "a grid": lambda: pm.filter_paths(GREEK, "β", method="hybrid", grid=["α"], **SAMPLED),
    "no grid": lambda: pm.filter_paths(GREEK, "β", method="hybrid", grid=[], **SAMPLED),
    "particles": lambda: pm.path_information(GREEK, "α", "β", method="particles", **SAMPLED),
    "filter": lambda: pm.filter_paths(GREEK, "β", method="exact", distribution=True, **SAMPLED),
    "analytical": lambda: pm.analytical_information(GREEK, "α", "β", time=2, **SWEEP),
    "gaussian": lambda: pm.gaussian_information(GREEK, "α", "β", time=2),
    "analytical rate": lambda: pm.analytical_rate(GREEK, "α", "β"),
    "gaussian rate": lambda: pm.gaussian_rate(GREEK, "α", "β", **SWEEP),
    "mean field": lambda: pm.mean_field(GREEK, time=2, **SWEEP),
    "fixed points": lambda: pm.fixed_points(GREEK, **SWEEP),
}


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
@pytest.mark.parametrize("name", RESULTS)
@low_counts_allowed
def test_results_survive_netcdf_and_describe_themselves(tmp_path, name, engine):
    result = RESULTS[name]()
    assert all({"long_name", "units"} <= x.attrs.keys() for x in result.variables.values())
    result.to_netcdf(tmp_path / "plain.nc", engine=engine)
    saved, result = pm.save(result, tmp_path / "saved.nc", progress=False), result.compute()
    for path in (tmp_path / "plain.nc", saved):
        reopened = xr.load_dataset(path, engine=engine)
        xr.testing.assert_identical(reopened, result)
    again = getattr(pm, reopened.attrs["function"])(
        pm.network_of(reopened), **pm.arguments_of(reopened)
    )
    xr.testing.assert_identical(again.compute(), result)


def test_derived_results_from_a_reopened_file(tmp_path):
    result = RESULTS["moments"]()
    with xr.open_dataset(pm.save(result, tmp_path / "paths.nc", progress=False)) as reopened:
        summary = pm.summarize(pm.stationary_rate(reopened))
        assert pm.plot_paths(reopened).lines and pm.plot_sweep(summary).lines
    pm.save(pm.summarize(pm.stationary_rate(result)), tmp_path / "summary.nc", progress=False)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "summary.nc"), summary)
    assert all({"long_name", "units"} <= x.attrs.keys() for x in summary.variables.values())


def test_format_version_1():
    old = xr.load_dataset(ROOT / "tests" / "references" / "format_1.nc")
    assert pm.network_of(old) == GREEK
    arguments = pm.arguments_of(old)
    assert arguments["seed"] == 2**64 - 1 and arguments["samples"] == range(3, 9, 2)
    again = pm.path_information(pm.network_of(old), **arguments)
    xr.testing.assert_allclose(again.transfer_entropy, old.transfer_entropy, atol=1e-3)
    assert pm.summarize(pm.stationary_rate(old)).failed.sum() == 0
    with pytest.raises(ValueError, match="upgrade"):
        pm.network_of(old.assign_attrs(format_version=2))


@pytest.fixture
def runs(monkeypatch):
    """The first sample of each block that has run; set `runs.limit` to fail after that many."""

    class Runs(list):
        limit = np.inf

    calls, original = Runs(), job.Job.paths

    def counted(description, given, samples, *rest):
        if len(samples) and samples[0] < FIRST_TRIAL:
            if len(calls) >= calls.limit:
                raise MemoryError
            calls.append(samples[0])
        return original(description, given, samples, *rest)

    monkeypatch.setattr(job.Job, "paths", counted)
    return calls


def paths(seed=0):
    return pm.path_information(
        pm.example("two_node"), "A", "B", time=20, samples=80, chunks=10, seed=seed
    )


def test_one_run_serves_every_variable(runs, tmp_path):
    pm.compute(pm.summarize(pm.stationary_rate(paths())), progress=False)
    assert len(runs) == 8
    pm.save(paths(), tmp_path / "paths.nc", progress=False)
    pm.save(pm.summarize(pm.stationary_rate(paths())), tmp_path / "rates.nc", progress=False)
    paths().to_netcdf(tmp_path / "plain.nc")
    paths().compute()
    assert len(runs) == 40


def test_selecting_a_point_computes_only_its_chunks(runs, feedforward):
    sweep = {"k1": np.linspace(1, 2, 50)}
    lazy = pm.path_information(feedforward, "A", "C", time=200, samples=5000, parameters=sweep)
    lazy.isel(k1=7).compute()
    assert len(runs) == len(lazy.chunks["sample"])


def test_resume_keeps_finished_work_and_refuses_other_leftovers(runs, tmp_path):
    target, folder = tmp_path / "result.nc", tmp_path / "result.nc.partial"
    target.write_text("old")
    runs.limit = 5
    with dask.config.set(scheduler="synchronous"), pytest.raises(MemoryError):
        pm.save(paths(), target, progress=False)
    runs.limit, finished = np.inf, sorted(folder.glob("*.npz"))
    assert target.read_text() == "old" and len(finished) == 5
    for other in (paths(seed=1), paths().drop_vars("method") * 2):
        with pytest.raises(ValueError, match=r"different arguments.*resume=False"):
            pm.save(other, target)
    manifest = (folder / "manifest.json").read_text()
    (folder / "manifest.json").write_text(json.dumps(json.loads(manifest) | {"version": "0.0.1"}))
    with pytest.raises(ValueError, match=r"version 0\.0\.1"):
        pm.save(paths(), target)
    (folder / "manifest.json").write_text(manifest)
    finished[0].write_bytes(finished[0].read_bytes().replace(bytes(8), b"damaged!", 3))
    pm.save(paths(), target, progress=False)
    assert len(runs) == 5 + 4 and not folder.exists()
    xr.testing.assert_identical(xr.load_dataset(target), paths())


def test_a_failed_write_loses_nothing(runs, tmp_path, monkeypatch):
    def full_disk(ds, path, write=saving._write):
        if ("status" in ds and ds.sizes["sample"] == 1) or not ds.data_vars:
            return write(ds, path)  # the rehearsal fits
        path.write_text("half")
        raise OSError("No space left on device")

    target = tmp_path / "result.nc"
    target.write_text("old")
    with monkeypatch.context() as patch:
        patch.setattr(saving, "_write", full_disk)
        for result in (paths(), pm.fixed_points(GREEK)):
            with pytest.raises(OSError, match="No space"):
                pm.save(result, target, progress=False)
    assert target.read_text() == "old" and not list(tmp_path.rglob("*.tmp"))
    pm.save(paths(seed=1), target, resume=False, progress=False)
    assert xr.load_dataset(target).attrs["seed"] == 1


def test_a_folder_that_is_not_ours_is_left_alone(tmp_path):
    (tmp_path / "result.nc.partial").mkdir()
    (tmp_path / "result.nc.partial" / "notes").write_text("mine")
    with pytest.raises(ValueError, match="in the way"):
        pm.save(paths(), tmp_path / "result.nc", resume=False)
    with pytest.raises(ValueError, match="folder that exists"):
        pm.save(paths(), tmp_path / "nowhere" / "result.nc")


STALLING = """
import sys, time, pathmi_xr as pm
from pathmi_xr.storage import pieces
step, calls = getattr(pieces, sys.argv[2]), []
def stall(*args, **kwargs):
    calls.append(1)
    if len(calls) > 2:
        print("stalled", flush=True)
        time.sleep(600)
    return step(*args, **kwargs)
setattr(pieces, sys.argv[2], stall)
paths = pm.path_information(pm.example("two_node"), "A", "B", time=20, samples=80, chunks=10,
                            parameters={"k1": [1, 2, 3, 4]})
pm.save(pm.summarize(pm.stationary_rate(paths)), sys.argv[1], progress=False)
"""


@pytest.mark.parametrize("step", ["_store", "_load"])
def test_a_kill_while_computing_or_writing(tmp_path, runs, step):
    target = tmp_path / "result.nc"
    target.write_text("old")
    code = STALLING.replace("chunks=10", 'chunks={"sample": 10, "k1": 1}')
    with python(code, target, step) as process:
        assert process.stdout.readline().startswith("stalled")
        time.sleep(0.3)
        for other in (paths(), pm.fixed_points(GREEK)):
            with pytest.raises(ValueError, match=r"Another save is writing .*result\.nc"):
                pm.save(other, target, resume=False)
        process.kill()
    assert target.read_text() == "old"
    options = {"chunks": {"sample": 10, "k1": 1}, "parameters": {"k1": [1, 2, 3, 4]}}
    lazy = pm.path_information(pm.example("two_node"), "A", "B", time=20, samples=80, **options)
    summary = pm.summarize(pm.stationary_rate(lazy))
    pm.save(summary, target, progress=False)
    assert len(runs) == (16 if step == "_store" else 0)
    xr.testing.assert_identical(xr.load_dataset(target), summary.compute())
    assert list(tmp_path.iterdir()) == [target]


def test_a_refused_save_leaves_the_running_one_unharmed(tmp_path, monkeypatch):
    target, store, refusals = tmp_path / "result.nc", pieces._store, []
    (tmp_path / "link.nc").symlink_to(target)

    def intrude(*arguments, **blocks):
        store(*arguments, **blocks)
        with pytest.raises(ValueError, match="Another save") as caught:
            pm.save(paths(seed=1), tmp_path / "link.nc", resume=False)
        refusals.append(caught)

    monkeypatch.setattr(pieces, "_store", intrude)
    pm.save(paths(), target, progress=False)
    assert len(refusals) == 8
    xr.testing.assert_identical(xr.load_dataset(target), paths())


@pytest.mark.parametrize("options", [{}, {"engine": "h5netcdf"}, {"chunks": {}}])
def test_open_datasets_keep_the_old_file_and_new_ones_get_the_new(tmp_path, options):
    target = pm.save(paths(), tmp_path / "result.nc", progress=False)
    with xr.open_dataset(target, **options) as old, xr.open_dataset(target, **options) as twin:
        pm.save(paths(seed=1), target, progress=False)
        with xr.open_dataset(target, **options) as new:
            xr.testing.assert_identical(new, paths(seed=1))
        twin.close()
        xr.testing.assert_identical(old, paths())


def test_a_resumed_save_warns_as_an_unbroken_one(runs, tmp_path):
    net = pm.network("X -> 2 X; X")
    lazy = pm.simulate(net, time=50, samples=2, max_events=99, parameters={"X": [1, 0, 0]})
    lazy = pm.simulate(net, **pm.arguments_of(lazy) | {"chunks": {"X": 1}})
    with pytest.warns(pm.FailedSampleWarning) as unbroken:
        pm.save(lazy, tmp_path / "whole.nc", progress=False)
    with pytest.MonkeyPatch.context() as patch, pytest.warns(pm.FailedSampleWarning):
        patch.setattr(pieces, "_load", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            pm.save(lazy, tmp_path / "result.nc", progress=False)
    runs.limit = 0
    with pytest.warns(pm.FailedSampleWarning) as resumed:
        pm.save(lazy, tmp_path / "result.nc", progress=False)
    assert [str(x.message) for x in resumed] == [str(x.message) for x in unbroken]


@pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")
def test_default_chunks_suit_zarr(tmp_path, feedforward):
    sweep = {"k1": np.geomspace(0.1, 30, 23), "k3": [0.1, 0.2, 0.1]}
    lazy = pm.simulate(feedforward, time=5, samples=range(5, 400), parameters=sweep)
    assert 1 < len(lazy.chunks["k1"]) < 23
    lazy.to_zarr(tmp_path / "result.zarr")
    reopened = xr.open_zarr(tmp_path / "result.zarr")
    xr.testing.assert_equal(reopened, pm.simulate(feedforward, **pm.arguments_of(reopened)))


@pytest.mark.parametrize(
    "labels",
    [np.array(["2026-01-05", "2026-02-01T12:30"], "M8[ns]"), np.array([90, 3600], "m8[s]")],
)
def test_dates_and_durations_label_a_sweep(tmp_path, labels):
    sweep = {"μ": xr.DataArray([1, 2], {"when": labels})}
    result = pm.simulate(GREEK, time=1, samples=2, parameters=sweep)
    path = pm.save(result, tmp_path / "result.nc", progress=False)
    reopened = xr.load_dataset(path, decode_timedelta=True)
    xr.testing.assert_identical(reopened, result)
    xr.testing.assert_identical(pm.simulate(GREEK, **pm.arguments_of(reopened)), result)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda ds: ds.assign_attrs(note=None),
        lambda ds: ds.assign_coords(label=("sample", [{"a": 1}] * 80)),
        lambda ds: ds.assign(status=ds.status.assign_attrs(note={})),
        lambda ds: ds.rename(events="a/b"),
        lambda ds: ds.stack(point=["sample", "time"]),
        lambda ds: ds.drop_vars("method") * 1j,
    ],
)
def test_what_cannot_be_saved_is_refused_before_computing(runs, tmp_path, spoil):
    with pytest.raises(ValueError, match="NetCDF cannot hold"):
        pm.save(spoil(paths()), tmp_path / "result.nc", progress=False)
    assert not runs and not list(tmp_path.iterdir())


def test_save_streams(tmp_path, feedforward):
    result = pm.simulate(feedforward, time=np.linspace(0, 1, 1000), samples=10_000, chunks=100)
    result.isel(sample=0).compute()
    tracemalloc.start()
    with dask.config.set(num_workers=2):
        pm.save(result, tmp_path / "large.nc", progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.nbytes / 8


def test_progress_can_be_turned_off(tmp_path, capsys):
    for shown in (True, False):
        pm.compute(paths(), progress=shown)
        pm.save(paths(), tmp_path / "result.nc", progress=shown)
        printed = "".join(capsys.readouterr())
        assert ("computing 100%" in printed and "saving 100%" in printed) if shown else not printed


def test_a_large_graph_is_saved_in_batches(feedforward, tmp_path, monkeypatch):
    monkeypatch.setattr("pathmi_xr.storage.pieces._TASKS_AT_ONCE", 1)
    monkeypatch.setattr("pathmi_xr.storage.pieces._FEWEST_PIECES", 2)
    paths = pm.simulate(
        feedforward, time=5, samples=9, chunks={"sample": 3, "k1": 1}, parameters={"k1": [1, 2, 3]}
    )
    for lazy in (paths, pm.summarize(paths)):
        xr.testing.assert_identical(
            xr.load_dataset(pm.save(lazy, tmp_path / "x.nc")), lazy.compute()
        )
