"""Moments and hybrid against the exact filter on the same paths: errors, costs and warnings."""

import warnings

import numpy as np
from networks import CASES, HARD, RATES

import pathmi_xr as pm

from ..common import on_one_core, table
from ..sections import section

ESTIMATORS = ("likelihood", "intensity")
#: The exact filter gets these many paths where its grid is large, and else the rest.
FEW, MANY = {"mirna_titration": 32, "enzyme": 96, "feedforward": 256, "three_node": 256}, 256


def run(case, method, estimator, samples):
    """The information, the seconds per path when warm, and whether the closure was doubted."""
    call = pm.path_information, pm.network(case["model"]), case["source"], case["target"]
    options = {"time": [case.get("time", 100)], "observe": case.get("observe", "counts")}
    options |= {"method": method, "estimator": estimator, "chunks": -1}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pm.PathmiWarning)
        on_one_core(*call, samples=1 if method in ("exact", "particles") else samples, **options)
        seconds, result = on_one_core(*call, samples=samples, **options)
    warned = any(item.category is pm.ClosureWarning for item in caught)
    return result.mutual_information.values.ravel(), seconds / samples, warned


def rows(cases, found, reference="exact", samples=None):
    for name, case in cases.items():
        cells, costs = {}, {}
        for estimator in ESTIMATORS[: 1 if samples else 2]:
            count = samples or FEW.get(name, MANY)
            truth, costs[reference, estimator], _ = run(case, reference, estimator, count)
            for method in ("moments", "hybrid"):
                values, costs[method, estimator], warned = run(case, method, estimator, count)
                errors = 100 * (values - truth) / truth.mean()
                found.append((name, method, estimator, errors.mean(), warned))
                text = f"{errors.mean():+.1f} ± {errors.std(ddof=1) / count**0.5:.1f}"
                cells[method, estimator] = text + " (warns)" * warned
        own = costs["hybrid", "likelihood"]
        ratios = [own / costs[other, "likelihood"] for other in ("moments", reference)]
        found.append((name, "costs", *ratios, None))
        yield (
            name,
            *(cells[key] for key in sorted(cells, reverse=True)),
            *(f"{x:.2g}" for x in ratios),
        )


def summary(found):
    own = [x for x in found if x[0] in RATES]
    for estimator in ESTIMATORS:
        errors = np.abs([x[3] for x in own if x[1:3] == ("hybrid", estimator)])
        yield f"hybrid within 1%, {estimator}", f"{np.sum(errors < 1)} of {len(errors)}"
        yield f"its largest error, {estimator}", f"{errors.max():.1f}%"
    medians = np.median([x[2:4] for x in own if x[1] == "costs"], axis=0)
    yield "its median cost over moments, and over exact", f"{medians[0]:.2g}, {medians[1]:.2g}"
    errors, warned = np.array([(abs(x[3]), x[4]) for x in found if x[1] != "costs"]).T
    for label, chosen in (("over 5%", errors > 5), ("under 1%", errors < 1)):
        yield f"errors {label} that warn", f"{warned[chosen].sum():.0f} of {chosen.sum()}"


@section
def closures():
    found, costs = [], ["cost over moments", "over the reference"]
    columns = [f"{method}: {x}, %" for method in ("moments", "hybrid") for x in ESTIMATORS]
    table("Against the exact filter", ["network", *columns, *costs], rows(RATES | CASES, found))
    table("Summary", ["measure", "value"], summary(found))
    keys = "model", "source", "target", "time"
    hard = {name: dict(zip(keys, case, strict=True)) for name, case in HARD.items()}
    table("Against particles", ["network", *columns[::2], *costs], rows(hard, [], "particles", 32))
