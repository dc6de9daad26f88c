import os
import signal
import threading
import time

import dask
import pytest
import xarray as xr
from distributed import Client, LocalCluster, futures_of, wait
from helpers import METHODS, python
from networks import TELEGRAPH

import pathmi_xr as pm


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        # A worker may try to reach one that a test has killed, for this long.
        dask.config.set({"distributed.comm.timeouts.connect": "10s"}),
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("method", METHODS)
def test_every_scheduler_gives_the_same_bits(client, feedforward, method, capsys):
    options = {"time": 10, "samples": 12, "chunks": 4, "parameters": {"k1": [1, 2]}}
    lazy = pm.path_information(feedforward, "A", "C", method=method, **options)
    with dask.config.set(scheduler="synchronous"):
        expected = pm.compute(lazy, progress=False)
    xr.testing.assert_identical(lazy.compute(scheduler="threads"), expected)
    xr.testing.assert_identical(pm.compute(lazy), expected)
    assert "computing 100%" in "".join(capsys.readouterr())


def test_a_rate_is_the_same_on_a_cluster(client, tmp_path):
    lazy = pm.information_rate(pm.example("promoter"), "On", "P", parameters={"k_on": [0.3, 1]})
    saved = xr.load_dataset(pm.save(lazy, tmp_path / "rates.nc", progress=False))
    xr.testing.assert_identical(saved, lazy.compute(scheduler="threads"))
    with pytest.warns(pm.ConvergenceWarning, match="dies out"):
        pm.compute(pm.information_rate(pm.network("X -> ; X\n-> Y; X\nX = 3"), "X", "Y"))


def test_records_maps_and_searches_are_the_same_on_a_cluster(client):
    net = pm.network(TELEGRAPH % (1, 1, 1))
    record = pm.simulate_record(net, "Y", time=9, samples=4, start="stationary")
    for lazy in (
        pm.filter_record(net, record, start="stationary", parameters={"a": [1, 2]}, chunks=2),
        pm.information_flow(net, ["On", "Y"]),
        pm.maximize_information(net, "On", "Y", over={"a": (0.1, 10)}),
    ):
        xr.testing.assert_identical(pm.compute(lazy), lazy.compute(scheduler="threads"))


def test_movies_capacities_and_fits_are_the_same_on_a_cluster(client):
    net = pm.extend(pm.network(TELEGRAPH % (1, 1, 1)), "every 0.5: F ~ normal(On, 0.4)")
    movie = pm.simulate_record(net, "F", time=10, samples=6)
    for lazy in (
        pm.filter_record(net, movie, method="exact", smooth=True, chunks=2),
        pm.channel_capacity(net, "a", "F", inputs=[0.1, 3], time=[2], precision=0.05),
    ):
        xr.testing.assert_identical(pm.compute(lazy), lazy.compute(scheduler="threads"))
    there = pm.fit_record(net, movie, over={"a": (0.1, 10)})
    with dask.config.set(scheduler="threads"):
        xr.testing.assert_identical(there, pm.fit_record(net, movie, over={"a": (0.1, 10)}))


def test_tasks_on_every_worker_can_compute_and_fit(client):
    def task(seed):
        net = pm.network("-> X; k \n k = 1 \n every 1: N = X")
        pm.compute(pm.simulate(net, time=1, seed=seed), progress=False)
        fit = pm.fit_record(
            net, {"time": [1, 2], "N": [3, 8]}, over={"k": (0.1, 20)}, progress=False
        )
        return fit.estimate.item()

    assert [x.result(120) for x in client.map(task, range(2))] == pytest.approx([4, 4], 1e-3)


def test_one_run_serves_every_variable(client, tmp_path):
    lazy = pm.simulate(pm.network("X -> 2 X; X\nX = 1"), time=50, samples=6, max_events=9, chunks=2)
    for run in (pm.compute, lambda ds: pm.save(ds, tmp_path / "x.nc")):
        before = len(client.get_events("warn"))
        with pytest.warns(pm.FailedSampleWarning):
            run(lazy)
        assert len(client.get_events("warn")) - before == 3  # each run of a chunk warns once


def test_workers_may_die_and_join(client, feedforward):
    lazy = pm.path_information(feedforward, "A", "C", time=200, samples=10_000, chunks=250)
    lazy = lazy.isel(time=[-1])
    worker, victim = client.run(os.getpid).popitem()
    running = client.persist(lazy)
    futures = futures_of(running)
    while {x.key for x in futures}.isdisjoint(client.has_what()[worker]):
        time.sleep(0.01)
    os.kill(victim, signal.SIGKILL)
    assert not all(x.done() for x in futures)
    client.cluster.scale(3)
    wait(running)
    xr.testing.assert_identical(running.compute(), lazy.compute(scheduler="threads"))
    client.wait_for_workers(3)


def test_warnings_reach_the_client(client, tmp_path):
    lazy = pm.simulate(
        pm.network("X -> 2 X; X\nX = 1"), time=50, samples=8, max_events=99, chunks=2
    )
    for run in (pm.compute, lambda ds, progress: pm.save(ds, tmp_path / "x.nc", progress=progress)):
        with pytest.warns(pm.FailedSampleWarning, match="max_events=99") as caught:
            run(pm.summarize(lazy), progress=False)
        assert sum(item.category is pm.FailedSampleWarning for item in caught) == 1


def test_save_needs_no_shared_disk(client, feedforward, tmp_path):
    def hide(folder):
        import sys

        def audit(event, arguments):
            if event == "open" and str(arguments[0]).startswith(folder):
                raise FileNotFoundError(folder)

        sys.addaudithook(audit)

    client.run(hide, str(tmp_path))
    with pytest.raises(FileNotFoundError):
        client.submit(open, str(tmp_path / "probe"), "w").result()
    lazy = pm.simulate(feedforward, time=5, samples=300, chunks=10, parameters={"k1": [1, 2]})
    pm.save(lazy, tmp_path / "result.nc", progress=False)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), lazy.compute())


ENDLESS = """
import os, signal, sys, threading, warnings, distributed, pathmi_xr as pm
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell has it ignored
client = distributed.Client(sys.argv[1]) if sys.argv[1] else None
net, options = pm.example("switch"), {"samples": 4, "chunks": 1, "max_events": 1e15}
bursting = pm.network("-> G; 0.5\\n-> H; 1e12*G\\nH -> ; H\\n-> Y; 1 + 1e-15*H")
jobs = [lambda t: pm.simulate(net, time=[t], **options)]
jobs += [lambda t, m=m: pm.path_information(net, "A", "C", time=[t], method=m, **options)
         for m in ("moments", "exact", "particles")]
# Here one task's paths end at once, and its filter takes for ever.
jobs += [lambda t, m=m: pm.path_information(net, "A", "C", time=[min(t, 3e5)], method=m, **options)
         for m in ("exact", "particles")]
jobs += [lambda t: pm.filter_paths(bursting, "Y", time=[min(t, 1) ** 9], method="particles",
                                   max_events=1e15)]
ramped = pm.network(net.text + "-> C; min(time, 1)*B/1000")
jobs += [lambda t, m=m: pm.path_information(ramped, "A", "C", time=[min(t, 3e5)], method=m,
                                            **options) for m in ("exact", "particles")]
# And here the way to the start does.
warnings.simplefilter("ignore", pm.StartWarning)
jobs += [lambda t: pm.simulate(pm.example("feedforward"), time=[0], samples=int(min(t, 1e6)) + 1,
                               start="stationary", chunks=-1, parameters={"k1": 30})]
ways = [lambda ds: pm.compute(ds, progress=False), lambda ds: ds.compute()]
ways += [lambda ds: pm.save(ds, sys.argv[2], resume=False, progress=False)]
ways += [lambda ds: ds.compute(scheduler="synchronous")] * (not client)
for i, job in enumerate(jobs):
    job(0.01).compute()
    threading.Timer(0.6, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        ways[i % len(ways)](job(1e12))
    except KeyboardInterrupt:
        print(int(job(0.01).status.sum()))
"""


@pytest.mark.parametrize("distributed", [False, True])
def test_an_interrupt_stops_every_kernel(client, distributed, tmp_path):
    """Each task would take hours, and hold up the next call and the end of the process."""
    address = client.scheduler.address if distributed else ""
    with python(ENDLESS, address, tmp_path / "x.nc") as process:
        try:
            assert process.communicate(timeout=400)[0] == "0\n" * 10
        finally:
            process.kill()

    def busy():
        return sum(thread.name.startswith("pathmi_xr") for thread in threading.enumerate())

    for _ in range(600):
        if not any(client.run(busy).values()):
            return
        time.sleep(0.1)
    pytest.fail("a worker is still busy")


@pytest.mark.parametrize(
    ("method", "samples"), [("moments", 20_000), ("exact", 100), ("particles", 8)]
)
def test_one_point_is_shared_out(feedforward, method, samples):
    lazy = pm.path_information(feedforward, "A", "C", time=200, samples=samples, method=method)
    assert len(lazy.chunks["sample"]) >= 4
