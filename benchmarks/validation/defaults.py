"""Whether the default call is right, with its error bar. `seeds` runs on all cores."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from generated import rates_of_variants, standardised_differences
from networks import CASES, MEASURED, RATES

import pathmi_xr as pm

from ..common import on_one_core, table
from ..published import DRIVEN
from ..sections import section

#: The generated networks. Take others after any change that was made to suit these.
NETWORKS = range(200, 400)
SEEDS = 5
#: A tenth of the default cap keeps the whole check within half an hour of two cores.
MAX_WORK = 5e10


def agreement(runs):
    """The share of runs that converged, and the spread and the largest of their differences."""
    differences = np.concatenate([standardised_differences(rows) for rows in runs])
    converged = np.mean([rows[:, 2] == 0 for rows in runs])
    spread = np.sqrt(np.mean(differences**2))
    return f"{converged:.1%}", f"{spread:.2f}", f"{abs(differences).max():.1f}"


def quietly(number):
    warnings.simplefilter("ignore", pm.ConvergenceWarning)
    return rates_of_variants(number, SEEDS, max_work=MAX_WORK)


@section
def seeds():
    with ProcessPoolExecutor() as pool:
        runs = list(pool.map(quietly, NETWORKS))
    rows = [("Limit", "90%", "1.15", "5"), ("Found", *agreement(runs))]
    header = "", "Converged", "Spread", "Largest"
    table(f"{len(NETWORKS)} generated networks, {SEEDS} seeds each", header, rows)


@section
def published(biomodels):
    questions = {"The README's first command": (pm.example("feedforward"), "A", "C")}
    for number in (316, 860):
        source, target, process = DRIVEN[number]
        path = Path(biomodels) / f"BIOMD{number:010}.xml"
        with warnings.catch_warnings(action="ignore", category=pm.ConversionWarning):
            net = pm.read_network(path, counts_per_unit=100, repair_laws=True)
        questions[f"BioModel {number}"] = pm.extend(net, f"{source} ~ {process}"), source, target

    def rows():
        for name, question in questions.items():
            results = [on_one_core(pm.information_rate, *question, seed=x) for x in range(10)]
            rates = np.array([[*x.mutual_information_rate.values, x.doubt, 0] for _, x in results])
            seconds = np.median([seconds for seconds, _ in results])
            yield name, f"{rates[:, 0].mean():.4g}", *agreement([rates]), f"{seconds:.1f}"

    table("Ten seeds", ("Model", "Rate", "Converged", "Spread", "Largest", "Seconds"), rows())


@section
def filters():
    def rows():
        for name, case in [*RATES.items(), *CASES.items(), *MEASURED.items()]:
            question = (
                pm.path_information,
                pm.network(case["model"]),
                case["source"],
                case["target"],
            )
            options = {x: case[x] for x in ("observe", "given", "start") if x in case}
            options |= {"time": [case.get("time", 30)], "samples": 1000}
            chosen = on_one_core(*question, **options)[1]
            if (method := chosen.method.item()) == "exact":
                yield name, method, "0"
                continue
            exact = on_one_core(*question, method="exact", **options)[1].mutual_information
            errors = 100 * (chosen.mutual_information - exact).values / exact.values.mean()
            yield name, method, f"{errors.mean():+.2f} ± {errors.std() / errors.size**0.5:.2f}"

    header = "Network", "`method`", "Percent"
    table(
        "The default of path_information less the exact filter, on the same paths", header, rows()
    )
