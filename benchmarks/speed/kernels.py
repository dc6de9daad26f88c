"""The kernels on one core and on two, and how their time and memory grow."""

import tempfile
from functools import partial
from unittest import mock

import numpy as np

import pathmi_xr as pm
from pathmi_xr._jit.emit import call
from pathmi_xr._jit.tape import MOST_LANES
from pathmi_xr.filters.moment_closure import running
from pathmi_xr.filters.protocol import Task
from pathmi_xr.filters.registry import FILTERS, checked_settings
from pathmi_xr.observation.observers import information_problem
from pathmi_xr.simulation.request import Paths
from pathmi_xr.system.reaction_system import ReactionSystem

from ..common import (
    FEEDFORWARD,
    SETUPS,
    in_new_process,
    numbers,
    on_one_core,
    relay,
    side_by_side,
    table,
    timed,
    warm_ratio,
)
from ..sections import section
from .baselines import (
    rebop_mass_action,
    rebop_per_event,
    riccati_by_odeint,
    scipy_per_event,
    values_of,
)


def information(net, **options):
    return pm.path_information(net, "A", "C", **{"method": "moments"} | options)


def per_event(function, net, horizon, samples, counted="events", **options):
    seconds, result = on_one_core(function, net, time=horizon, samples=samples, **options)
    return seconds / float(result[counted].sum())


def against_rebop(ours, net, horizon):
    """Our nanoseconds, then rebop's and our ratio to it: per call, and for its inner loop."""
    ours()
    theirs = [partial(rebop_per_event, net, horizon, whole) for whole in (True, False)]
    rounds = side_by_side(ours, *theirs, rounds=15)
    ns, ratios = 1e9 * np.median(rounds, axis=0), np.median(rounds[:, :1] / rounds, axis=0)
    return [f"{ns[0]:,.1f}", *(f"{ratios[i]:.3g} ({ns[i]:.0f} ns)" for i in (1, 2))]


REBOP = ["ns per event", "ratio to rebop, a call per path", "ratio to rebop's inner loop"]


@section
def kernels():
    def rows():
        for name, (net, horizon, samples) in SETUPS.items():
            ours = partial(per_event, information, net, horizon, samples)
            cells = against_rebop(ours, net, horizon)
            rounds = side_by_side(ours, partial(scipy_per_event, net), rounds=3)
            yield [f"moments, {name}", *cells, f"{np.median(rounds[:, 1] / rounds[:, 0]):,.0f}"]
        ours = partial(per_event, information, relay(), 100, 256)
        ratio = warm_ratio(ours, partial(rebop_mass_action, relay()), rounds=5)
        yield ["moments, a relay of five kinases", f"{1e9 * ours():.1f}", "", f"{ratio:.3g}", ""]
        for name, (net, horizon, samples) in SETUPS.items():
            ours = partial(per_event, pm.simulate, net, horizon, 4 * samples)
            yield [f"simulate, {name}", *against_rebop(ours, net, horizon), ""]

    table("One core", ["job", *REBOP, "times faster than SciPy"], rows())


def repeat(address, rows, extra, constants, count):
    for _ in range(count):
        call(address, rows, extra, constants, MOST_LANES)


@section
def profile():
    """Time each part of the moment kernel by itself, on the lanes that a run leaves behind."""

    def rows():
        for name, (net, horizon, _) in SETUPS.items():
            with mock.patch.object(running, "follow", wraps=running.follow) as kernel:
                # The audit of a point runs once, and its paths are not the ones to time.
                for _ in range(2):
                    on_one_core(information, net, time=horizon, samples=MOST_LANES)
            paths, step, _ = kernel.call_args.args
            queue, draws = step.queue, step.queue.ahead.rows
            queue.ahead.waiting[:] = 0.0
            tapes = [
                (paths.tape, draws, queue.ahead.extra),
                (queue.peek, paths.rows, paths.rows),
                (step.aim, paths.rows, step.work),
                (step.advance, paths.rows, step.work),
                (step.jump, paths.rows, step.work),
            ]
            parts = [partial(timed, repeat, *tape, paths.constants, 1000) for tape in tapes]
            ns = np.min([[part()[0] for part in parts] for _ in range(300)], axis=0)
            ns *= 1e6 / MOST_LANES
            steps = step.totals[0].sum() / paths.total_events.sum()
            yield [name, *(f"{x:.1f}" for x in ns), f"{steps:.2f}"]

    header = ["set-up", "draw and queue", "fetch", "plan", "clock", "step", "steps per event"]
    table("The moment kernel's parts, ns per lane", header, rows())


@section
def filters():
    exact = partial(per_event, information, FEEDFORWARD, 200, 30, method="exact")
    particles = partial(
        per_event, information, FEEDFORWARD, 200, 4, "particle_events", method="particles"
    )
    rows = [
        ["exact, per event of the path", *against_rebop(exact, FEEDFORWARD, 200)],
        ["particles, per unseen firing of a particle", *against_rebop(particles, FEEDFORWARD, 200)],
    ]
    table("Exact and particle filters, Fig. 2", ["job", *REBOP], rows)
    seconds, result = on_one_core(information, FEEDFORWARD, time=200, samples=100, method="exact")
    print(
        f"\nThe exact filter takes {10 * seconds:.1f} ms per path and "
        f"{1e9 * seconds / float(result.cell_updates.sum()):.2f} ns per grid cell and reaction."
    )


@section
def stimuli():
    """A periodic input against a constant one of the same mean, in jobs of about a second."""
    rests = {
        "Fig. 2, period 50": (1, "1", 50, FEEDFORWARD.text.replace("-> A; k1", "-> A; k1*INPUT")),
        "two steps, period 3": (10, "2", 3, "-> A; INPUT\nA -> ; A\nA -> A + C; 3*A"),
    }
    jobs = {"simulate": 8000, "moments": 2000, "hybrid": 1000, "exact": 30, "particles": 1}

    def cost(text, method, size):
        options = {} if method == "simulate" else {"method": method}
        function = information if options else pm.simulate
        return partial(per_event, function, pm.network(text), 200, size * jobs[method], **options)

    def ratio(method, size, mean, period, text):
        laws = f"{mean}*(1 + sin(2*pi*time/{period}))", mean
        costs = (cost(text.replace("INPUT", law), method, size) for law in laws)
        return f"{warm_ratio(*costs, rounds=7):.1f}"

    rows = ([name, *(ratio(method, *x) for method in jobs)] for name, x in rests.items())
    table("A periodic input's time per event, over a constant one's", ["network", *jobs], rows)


@section
def theory():
    k3 = np.geomspace(0.1, 40, 1000)
    base = values_of(FEEDFORWARD)

    def ours():
        return pm.analytical_rate(
            FEEDFORWARD, "A", "C", parameters={"k3": k3}
        ).mutual_information_rate

    def theirs():
        return [riccati_by_odeint(base | {"k3": value}) for value in k3.tolist()]

    np.testing.assert_allclose(ours(), theirs(), rtol=1e-5)
    rounds = side_by_side(lambda: timed(ours)[0], lambda: timed(theirs)[0])
    row = [
        *(f"{1e3 * x:.0f}" for x in np.median(rounds, axis=0)),
        f"{np.median(rounds[:, 1] / rounds[:, 0]):.0f}",
    ]
    table("A stationary sweep of 1,000 points", ["ms", "ms with odeint", "times faster"], [row])


@section
def tasks():
    def rows():
        for name, function, samples, options in [
            ("simulate", pm.simulate, 100_000, {}),
            ("moments", information, 20_000, {}),
            ("exact", information, 200, {"method": "exact"}),
            ("particles", information, 20, {"method": "particles"}),
        ]:
            seconds = []
            for count in (samples, 100 * samples):
                lazy = function(FEEDFORWARD, time=200, samples=count, **options)
                first = partial(lazy.events.data.blocks[0].compute, scheduler="synchronous")
                seconds.append(f"{min(timed(first)[0] for _ in range(2)):.2f}")
            yield [name, *seconds]

    table("Seconds in a default task, Fig. 2", ["job", "small job", "100 times larger"], rows())


def rates(samples, **options):
    paths = information(FEEDFORWARD, time=200, samples=samples)
    return pm.summarize(pm.stationary_rate(paths)).compute(**options)


@section
def threads(samples=60_000):
    code = (
        "import benchmarks.speed.kernels as s; s.rates(9); "
        "print(s.timed(s.rates, %d, scheduler='synchronous')[0])"
    )
    system = ReactionSystem.of(FEEDFORWARD)
    problem = information_problem(system, ("A",), ("C",), "counts")

    def kernel_alone():
        for numbers_ in np.array_split(np.arange(samples), 15):
            paths = Paths(system, values_of(FEEDFORWARD), numbers_, np.linspace(0, 200, 101))
            FILTERS["moments"].run(Task(problem, paths, checked_settings(paths.max_events, {})))

    def two_processes():
        return max(
            numbers(each)[0] for each in [in_new_process(code % (samples // 2)) for _ in "12"]
        )

    rates(9)
    one, bare, two, apart = side_by_side(
        lambda: timed(rates, samples, scheduler="synchronous")[0],
        lambda: timed(kernel_alone)[0],
        lambda: timed(rates, samples, scheduler="threads", num_workers=2)[0],
        two_processes,
        rounds=3,
    ).T
    # Timing the kernel inside the job itself is free of the machine's drift between runs.
    inside, run = [], running.follow
    with mock.patch.object(running, "follow", lambda *x: inside.append(timed(run, *x)[0])):
        whole = timed(rates, samples, scheduler="synchronous")[0]
    rows = [
        ["one thread", f"{np.median(one):.1f} s"],
        ["speed-up on two threads", f"{np.median(one / two):.2f}"],
        ["speed-up of two independent processes", f"{np.median(one / apart):.2f}"],
        ["time added to the kernel, within one run", f"{whole / sum(inside) - 1:.1%}"],
        ["time added to the kernel, between runs", f"{np.median(one / bare) - 1:.1%}"],
    ]
    table(f"Threads and overhead: {samples:,} paths of Fig. 2", ["measure", "value"], rows)


FIRST_RESULT = """
import time
import numpy, scipy, numba, xarray, dask.array
start = time.perf_counter()
import pathmi_xr as pm
imported = time.perf_counter()
pm.path_information(pm.example(%r), "A", "C", time=10, samples=32, method=%r).compute()
print(imported - start, time.perf_counter() - imported)
"""


@section
def waiting():
    with tempfile.TemporaryDirectory() as folder:

        def first(name, method):
            return numbers(in_new_process(FIRST_RESULT % (name, method), PATHMI_XR_CACHE=folder))

        rows = []
        for method in ("moments", "exact", "particles"):
            cold, other = first("feedforward", method), first("switch", method)
            warm = np.median([first("feedforward", method) for _ in range(3)], axis=0)
            rows.append([method, *(f"{each[1]:.2f}" for each in (cold, other, warm))])
    table(
        "Seconds from import to a first result",
        ["method", "empty cache", "new network", "cached"],
        rows,
    )
    build = timed(
        information,
        FEEDFORWARD,
        time=200,
        samples=100_000,
        parameters={"k1": np.linspace(0.5, 2, 1000)},
    )
    print(f"\nImporting adds {warm[0]:.2f} s to numpy, scipy, numba, xarray and dask.array.")
    print(f"The graph for 1,000 points by 100,000 samples builds in {build[0]:.2f} s.")


GROWTH = """
import re, benchmarks.speed.kernels as s, pathmi_xr as pm
def job(**options):
    paths = s.information(s.FEEDFORWARD, method=%r, **options)
    pm.summarize(pm.stationary_rate(paths)).compute(scheduler="synchronous")
job(time=2, samples=1)
print(s.timed(job, time=%d, samples=%d)[0])
# Linux only. getrusage would report the parent's peak if that was higher.
print(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1])
"""


@section
def growth():
    def rows():
        for method, samples, longer, more in [
            ("moments", 100_000, 1, 10),
            ("moments", 20_000, 10, 1),
            ("exact", 50, 10, 1),
            ("particles", 5, 10, 1),
        ]:
            usual, large = (
                numbers(in_new_process(GROWTH % (method, 200 * t, samples * n)))
                for t, n in ((1, 1), (longer, more))
            )
            memory = f"{usual[1] / 1024:.0f} to {large[1] / 1024:.0f}"
            yield [
                method,
                f"{samples:,}",
                "horizon" if longer > 1 else "samples",
                f"{large[0] / usual[0]:.1f}",
                memory,
            ]

    table(
        "Ten times the size",
        ["method", "samples", "grown", "time ratio", "peak memory, MB"],
        rows(),
    )


@section
def cpus():
    code = """
import benchmarks.speed.kernels as s
for setup in s.SETUPS.values():
    s.information(setup[0], time=1, samples=1).compute()
    print(1e9 * min(s.per_event(s.information, *setup) for _ in range(2)))
"""
    targets = {
        "this CPU": {},
        "generic (SSE2)": {"NUMBA_CPU_NAME": "generic"},
    }
    rows = (
        [name, *(f"{x:.0f}" for x in numbers(in_new_process(code, **env)))]
        for name, env in targets.items()
    )
    table("Moments by instruction set, ns per event", ["compiled for", *SETUPS], rows)
