"""`information_rate` with each method named, and its error bar on pathways."""

import numpy as np
from networks import RATES, TEXTBOOK

import pathmi_xr as pm

from ..common import cpu, question, table
from ..sections import section


@section
def methods():
    def rows():
        for method in ("exact", "particles", "hybrid", "moments"):
            distances, total = [], 0.0
            for case in RATES.values():
                options = {"method": method, "precision": 0.02}
                seconds, result = cpu(pm.information_rate, *question(case), **options)
                (mean, sem), total = result.mutual_information_rate.values, total + seconds
                values, errors = np.transpose([case["forward"], case["backward"]])
                if result.converged:
                    distances.append(abs(mean - values.sum()) / np.linalg.norm([sem, *errors]))
            yield (
                method,
                f"{len(distances)} of {len(RATES)}",
                f"{max(distances):.1f}",
                f"{total:.0f}",
            )

    header = ["method", "converged", "most errors off", "seconds, compiling included"]
    table("Each method on the small networks, at a precision of 2%", header, rows())


@section
def spread(seeds=40, precision=0.02):
    def rows():
        for name in ("switch", "michaelis_menten"):
            case = TEXTBOOK[name]
            runs = [
                cpu(pm.information_rate, *question(case), precision=precision, seed=seed)[1]
                for seed in range(seeds)
            ]
            mean, sem = np.transpose([run.mutual_information_rate.values for run in runs])
            shares = mean / case["rate"][0] - 1
            off = f"{shares.mean():+.1%} ± {shares.std() / seeds**0.5:.1%}"
            yield (
                name,
                f"{mean.std(ddof=1) / np.median(sem):.2f}",
                off,
                sum(x.converged.item() for x in runs),
            )

    header = ["network", "spread over median sem", "mean against the reference", "converged"]
    table(f"{seeds} seeds at a precision of {precision}", header, rows())
