"""The cost of signals and measured series, and of rates of published models."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pathmi_xr as pm

from ..common import on_one_core, table, timed, warm_ratio
from ..published import DRIVEN
from ..sections import section

GENE = "-> M; 5*{} \n M -> ; M \n M -> M + P; 4*M \n"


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


@section
def signals():
    table("Costs", ("Ratio", "At most", "Found"), costs())


@section
def published_models(biomodels):
    header = "BioModel", "Signal", "Rate", "Method", "Doubt", "Seconds"
    table("Published models", header, published(biomodels))
