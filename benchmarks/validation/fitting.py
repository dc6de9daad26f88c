"""Whether fits are right. `generated_models` runs on all cores."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import dask
import numpy as np
import xarray as xr
from generated_fits import judged_fit

import pathmi_xr as pm

from ..common import table, timed
from ..published import PREDATION, read
from ..sections import section

#: The generated fits. Take others after any change that was made to suit these.
CASES = range(200)
BLINKING = """
Off -> On; a*Off
On -> Off; b*On
every 0.5: F ~ normal(gain*On, noise)
Off = 1; a = 0.3; b = 0.8; gain = 1; noise = 0.4
"""
#: Times are in minutes. Each of three equal steps takes a third of the dwell time. The noise is
#: the authors' estimate. Left free it runs to 0, since two values in five are exactly 0.
ELONGATION = """
Off -> On; k_on*Off
On -> Off; k_off*On
On -> On + P1; initiation*On
P1 -> P2; 3*P1/dwell
P2 -> P3; 3*P2/dwell
P3 -> ; 3*P3/dwell
every 1/3: F ~ normal(gain*(P1 + P2 + P3), noise)
Off = 1; k_on = 0.3; k_off = 0.4; initiation = 10; dwell = 380/60; gain = 3000; noise = 17143
"""


def fitted(*arguments, **options):
    """The seconds, the fit, and what it warned of."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        found = timed(pm.fit_record, *arguments, progress=False, **options)
    return *found, [str(x.message) for x in warned]


def coverage():
    net, truth = pm.network(BLINKING), {"a": 0.3, "b": 0.8, "gain": 1, "noise": 0.4}
    over, values = {x: (y / 10, 10 * y) for x, y in truth.items()}, [*truth.values()]
    records = (pm.simulate_record(net, "F", time=20, samples=30, seed=x) for x in range(100))
    fits = (fitted(net, record, over=over)[1] for record in records)
    covered = sum((x.lower.values <= values) & (values <= x.upper.values) for x in fits)
    return zip(truth, covered, strict=True)


def judged_quietly(number):
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        covered, worst, fit = judged_fit(number)
    is_rejected = any("reject the model" in str(x.message) for x in warned)
    return covered, worst, fit.converged.item(), is_rejected


def generated():
    with ProcessPoolExecutor() as pool:
        covered, worst, converged, rejected = zip(*pool.map(judged_quietly, CASES), strict=True)
    covered = np.concatenate(covered)
    yield "The largest disagreement of the three likelihoods", 0.1, f"{np.max(worst):.3f}"
    yield f"Of {len(covered)} intervals, those that cover", "92 to 98%", f"{covered.mean():.1%}"
    yield "Fits that converged", "", sum(converged)
    yield "Right models that their errors reject", "", sum(rejected)


def report(title, seconds, fit, warned, expected):
    rows = (
        (
            name,
            *(f"{fit[x].sel(parameter=name):.3g}" for x in ("estimate", "lower", "upper")),
            expected.get(name, ""),
        )
        for name in fit.parameter.values
    )
    title = (
        f"{title} ({fit.method.item()}, {seconds:.0f} s, log-likelihood {fit.log_likelihood:.1f})"
    )
    table(title, ("Parameter", "Estimate", "Lower", "Upper", "Published"), rows)
    errors = fit.prediction_error
    lagged = xr.corr(errors, errors.shift(frame=1))
    print(f"\nErrors: mean {errors.mean():.2f}, spread {errors.std():.2f}, lag 1 {lagged:.2f}")
    print(*warned, sep="\n", flush=True)


@section
def predation(traces):
    truth = {"birth": 1, "predation": 0.005, "death": 0.6}
    net = pm.with_values(pm.network(PREDATION), {x: 1.3 * y for x, y in truth.items()})
    over = {x: (y / 3, 3 * y) for x, y in truth.items()}
    report("Predation", *fitted(net, read(traces, "lv_noise10"), over=over), truth)


@section
def ush(traces):
    net, record = (
        pm.network(ELONGATION),
        read(traces, "ush_ms2_wide").query("region == 0 and time >= 4"),
    )
    record = record.assign(time=(record["time"] - 3) / 3).drop(columns="region")
    over = {
        "k_on": (0.02, 3),
        "k_off": (0.02, 3),
        "initiation": (0.3, 30),
        "gain": (100, 3e4),
    }
    found = fitted(net, record, over=over, method="hybrid", grid="On")
    report("ush", *found, {"k_on": 0.287, "k_off": 0.420})
    rate = pm.information_rate(pm.with_values(net, found[1]), "On", "F", precision=0.02)
    rate = pm.compute(pm.in_bits(rate), progress=False)
    mean, sem = rate.mutual_information_rate.values
    print(f"From On to F: {mean:.3f} ± {sem:.3f} bits a minute; converged: {rate.converged.item()}")


@section
def erk(traces):
    """Independent noise does not describe these traces, and the fit has to say so."""
    record = read(traces, "erk_egf_sustained_long").drop(columns="dose")
    net = pm.network("every 2: F ~ normal(level, noise) \n level = 1000; noise = 10")
    report("ERK", *fitted(net, record, over={"level": (0, 1e4), "noise": (0, 1e4)}), {})


@section
def blinking():
    table("100 data sets", ("Parameter", "Intervals that cover, at least 88"), coverage())


@section
def generated_models():
    table(f"{len(CASES)} generated fits", ("Figure", "Limit", "Found"), generated())
