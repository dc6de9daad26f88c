"""Signals, measured series and spectra: `python benchmarks/inputs.py BIOMODELS_FOLDER`."""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import on_one_core, table, timed, warm_ratio

import pathmi_xr as pm

#: For each model: its input, its output, and the telegraph that drives it.
DRIVEN = {
    325: ("L", "A", "telegraph(10, 200, 300, 300)"),
    316: ("X", "Z", "telegraph(0, 100, 3, 3)"),
    860: ("TF1", "TF1target_mRNA", "telegraph(10, 100, 1000, 1000)"),
}
GENE = "-> M; 5*{} \n M -> ; M \n M -> M + P; 4*M \n"


def checks():
    motif = pm.network("-> S; 100 \n S -> ; S \n S -> S + X; 10*S \n X -> ; X")
    logs = np.linspace(-16, 18, 600)
    ds = pm.spectra(motif, "S", "X", frequency=np.exp(logs))
    yield "Gain over noise", 0.05, f"{ds.gain_to_noise.mean():.6g}"
    integral = np.trapezoid(ds.information_density * ds.frequency, logs)
    yield "Integral of the information density", 1.158312, f"{integral:.7g}"
    smooth = pm.network("L ~ ornstein_uhlenbeck(100, 10, 1) \n -> Y; max(L, 0)")
    rate = pm.analytical_rate(smooth, "L", "Y").mutual_information_rate
    yield "Analytical rate of a continuous signal", 0.366025, f"{rate:.6g}"
    rates = pm.information_rate(smooth, "L", "Y", precision=0.002).compute()
    yield "Its exact rate", "within 1%", "{:.4f} ± {:.4f}".format(*rates.mutual_information_rate)
    pulse = pm.network("-> Y; piecewise(5, time < d, 0) \n d ~ choice(1, 2)")
    paths = pm.path_information(pulse, "d", "Y", time=[2], samples=100_000, method="exact")
    mean, _, sem = pm.summarize(paths).mutual_information.values.ravel()
    yield "A hidden duration", 0.67292, f"{mean:.4f} ± {sem:.4f}"


def costs():
    signal = pm.network(GENE.format("L") + "L ~ telegraph(0, 1, 2, 3)")
    written = pm.network(GENE.format("L") + "Off -> L; Off/2 \n L -> Off; L/3 \n Off = 1")

    def rates(net):
        return sum(on_one_core(pm.information_rate, net, "L", "P", seed=x)[0] for x in range(16))

    ratio = warm_ratio(partial(rates, signal), partial(rates, written), 3)
    yield "A telegraph's time over that of the model written out", "1.2", f"{ratio:.2f}"
    plain, generator = pm.network(GENE.format("u") + "u = 1"), np.random.default_rng(0)

    def seconds(points, compute=False):
        series = pd.Series(generator.random(points), np.linspace(0, 100, points))
        net = pm.with_stimulus(plain, "u", series) if points else plain
        call = on_one_core if compute else timed
        return call(pm.path_information, net, "M", "P", time=100, samples=64, method="exact")[0]

    extra = np.median([seconds(2000) - seconds(0) for _ in range(3)])
    yield "Seconds that 2,000 points add to the lazy call", "1", f"{extra:.2f}"
    for compute, what in ((False, "lazy call"), (True, "whole run")):
        ratio = warm_ratio(*(partial(seconds, n, compute) for n in (20_000, 2000)), 2)
        yield f"20,000 points over 2,000, {what}", "12", f"{ratio:.1f}"


def published(folder):
    for number, (source, target, process) in DRIVEN.items():
        path = Path(folder) / f"BIOMD{number:010}.xml"
        net = pm.read_network(path, counts_per_unit=100, repair_laws=True)
        driven = pm.extend(net, f"{source} ~ {process}")
        seconds, rates = on_one_core(pm.information_rate, driven, source, target)
        doubt = rates.doubt.flag_meanings.split()[rates.doubt.item()]
        rate = "{:.4g} ± {:.1g}".format(*rates.mutual_information_rate.values)
        yield number, f"`{source} ~ {process}`", rate, rates.method.item(), doubt, f"{seconds:.0f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", pm.PathmiWarning)
    table("Known values", ("Check", "Expected", "Found"), checks())
    table("Costs", ("Ratio", "At most", "Found"), costs())
    header = "BioModel", "Signal", "Rate", "Method", "Doubt", "Seconds"
    table("Published models", header, published(sys.argv[1]))
