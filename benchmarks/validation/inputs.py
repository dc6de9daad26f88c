"""Signals and spectra, against closed forms."""

import numpy as np

import pathmi_xr as pm

from ..common import table
from ..sections import section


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


@section
def known_values():
    table("Known values", ("Check", "Expected", "Found"), checks())
