"""Random starts, third parties and searches, against their reference values."""

import numpy as np
from networks import EXTENDED, TELEGRAPH, TELEGRAPH_OPTIMA

import pathmi_xr as pm

from ..common import on_one_core, side_by_side, table
from ..sections import section

#: The feedforward network with fixed means, and a velocity for each species.
VELOCITIES = """
    -> A; a \n A -> ; a*A/10 \n -> B; b*A \n B -> ; b*B \n -> C; c*B \n C -> ; c*C/10
    a = 1; b = 0.1; c = 1; A = 10; B = 10; C = 100
"""


def seconds(*call, **options):
    return lambda: on_one_core(*call, **options)[0]


@section
def references():
    """The forward and backward transfer entropies' sum, on the same paths for every method."""

    def rows():
        for name, case in EXTENDED.items():
            options = {key: case[key] for key in ("start", "given") if key in case}
            options |= {"time": [case["time"]], "samples": 8000, "particles": 1000}
            call = pm.path_information, pm.network(case["model"]), case["source"], case["target"]
            exact, *others = (
                on_one_core(*call, method=x, **options)[1].transfer_entropy.values.sum(axis=0)
                for x in ("exact", "hybrid", "particles")
            )
            right, errors = np.transpose([case["forward"], case["backward"]])
            error = np.linalg.norm([*errors, exact.std() / exact.size**0.5]) or 1.0
            gaps = (f"{100 * (x - exact).mean() / (exact.mean() or 1):+.1f}" for x in others)
            yield name, f"{(exact.mean() - right.sum()) / error:+.1f}", *gaps

    header = [
        "case",
        "exact, in standard errors",
        "hybrid less exact, %",
        "particles less exact, %",
    ]
    table("Against extended.toml", header, rows())


@section
def searches():
    def rows():
        for c, (a, rate) in TELEGRAPH_OPTIMA.items():
            call = pm.maximize_information, pm.network(TELEGRAPH % (1, 1, c)), "On", "Y"
            found = [on_one_core(*call, over={"a": (0.01, 100)}, seed=i)[1] for i in range(20)]
            factors = np.exp([abs(np.log(x.optimum.item() / a)) for x in found])
            means, errors = np.transpose([x.mutual_information_rate.values for x in found])
            scores = abs(means - rate) / errors
            good = np.sum((factors < 1.3) & (scores < 3.5))
            yield c, good, f"{factors.max():.2f}", f"{scores.max():.1f}"

    table("The best a", ["c", "right of 20 seeds", "largest factor", "largest z"], rows())

    def costs():
        near = {"k1": (0.3, 3), "k2": (0.05, 0.5), "k3": (0.03, 0.3)}
        for net, over in (
            (pm.network(VELOCITIES), {"a": (0.1, 30), "b": (0.01, 10), "c": (0.1, 10)}),
            (pm.example("feedforward"), near),
        ):
            search = pm.maximize_information, net, "A", "C"
            best = dict(zip(over, on_one_core(*search, over=over)[1].optimum.values, strict=True))
            rates = (seconds(pm.information_rate, net, "A", "C", parameters=x) for x in ({}, best))
            times = side_by_side(seconds(*search, over=over), *rates, rounds=2)[-1]
            yield ", ".join(over), *(f"{times[0] / x:.0f}" for x in times[1:])

    header = ["free", "calls at the network's own values", "calls at the optimum"]
    table("Three parameters of the feedforward network", header, costs())
