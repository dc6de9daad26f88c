"""Whether the default call is right, with its error bar, and what that costs.

python benchmarks/defaults.py FOLDER [seeds] [published] [filters] [times]

FOLDER holds BioModels 316 and 860. `seeds` runs on all cores, and the rest on one.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from common import CASES, MEASURED, RATES, SETUPS, on_one_core, servers, side_by_side, table
from generated import rates_of_variants, standardised_differences
from inputs import DRIVEN

import pathmi_xr as pm

#: The generated networks. Take others after any change that was made to suit these.
NETWORKS = range(200, 400)
SEEDS = 5
#: A tenth of the default cap keeps the whole check within half an hour of two cores.
MAX_WORK = 5e10
#: The release before the defaults were checked.
EARLIER = "0a7d270"
#: Run in each version: it answers each call that it is sent with the seconds.
SERVER = """
import sys, warnings, common, pathmi_xr as pm
warnings.simplefilter("ignore")
for line in sys.stdin:
    name, turn = line.split(",")
    if name in common.SETUPS:
        net, horizon, _ = common.SETUPS[name]
        # Another horizon each time, so that no choice of a filter is remembered.
        call = pm.path_information, net, "A", "C"
        options = {"time": horizon + int(turn), "samples": 10_000 if int(turn) else 64}
    else:
        case = common.RATES[name]
        call = pm.information_rate, pm.network(case["model"]), case["source"], case["target"]
        options = {"seed": int(turn)}
    print(common.on_one_core(*call, **options)[0], flush=True)
"""


def agreement(runs):
    """The share of runs that converged, and the spread and the largest of their differences."""
    differences = np.concatenate([standardised_differences(rows) for rows in runs])
    converged = np.mean([rows[:, 2] == 0 for rows in runs])
    spread = np.sqrt(np.mean(differences**2))
    return f"{converged:.1%}", f"{spread:.2f}", f"{abs(differences).max():.1f}"


def quietly(number):
    warnings.simplefilter("ignore", pm.ConvergenceWarning)
    return rates_of_variants(number, SEEDS, max_work=MAX_WORK)


def seeds(_):
    with ProcessPoolExecutor() as pool:
        runs = list(pool.map(quietly, NETWORKS))
    rows = [("Limit", "90%", "1.15", "5"), ("Found", *agreement(runs))]
    header = "", "Converged", "Spread", "Largest"
    table(f"{len(NETWORKS)} generated networks, {SEEDS} seeds each", header, rows)


def published(folder):
    questions = {"The README's first command": (pm.example("feedforward"), "A", "C")}
    for number in (316, 860):
        source, target, process = DRIVEN[number]
        path = Path(folder) / f"BIOMD{number:010}.xml"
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


def filters(_):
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


def times(_):
    def seconds(server, name, turns):
        print(name, next(turns), sep=",", file=server.stdin, flush=True)
        return float(server.stdout.readline())

    def both(name, rounds):
        """This checkout's median seconds and the earlier commit's, after a turn that compiles."""
        measures = [partial(seconds, x, name, iter(range(rounds + 1))) for x in (new, old)]
        return np.median(side_by_side(*measures, rounds=rounds + 1)[1:], axis=0)

    def row(label, limit, ours, earlier):
        return label, f"{ours:.2f}", f"{earlier:.2f}", f"{ours / earlier:.2f}", limit

    def rows():
        medians = np.median([both(name, 3) for name in RATES], axis=0)
        yield row("`information_rate`, the median of `rates.toml`", 2, *medians)
        for name in SETUPS:
            yield row(f"`path_information`, 10,000 paths of {name}", 1.3, *both(name, 3))

    with servers(EARLIER, SERVER) as (old, new):
        table("Times", ("Call", "Seconds", f"At {EARLIER}", "Ratio", "Limit"), rows())


if __name__ == "__main__":
    for section in (seeds, published, filters, times):
        if section.__name__ in sys.argv or len(sys.argv) == 2:
            section(sys.argv[1])
