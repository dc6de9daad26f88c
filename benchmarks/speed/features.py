"""The cost of random starts, maps and long records."""

from itertools import permutations

import numpy as np
from networks import TELEGRAPH

import pathmi_xr as pm

from ..common import in_new_process, numbers, on_one_core, side_by_side, table, warm_ratio
from ..sections import section

METHODS = ("moments", "hybrid", "exact", "particles")
SIX = {
    "cascade": "-> A; 2\nA -> ; A\n"
    + "".join(f"-> {y}; {x}\n{y} -> ; {y}\n" for x, y in zip("ABCDE", "BCDEF", strict=True)),
    "receptor, kinase and gene": """
        R -> A; R/(1 + P/3)
        A -> R; A
        K -> Kp; 2*A*K
        Kp -> K; Kp
        -> M; 2*Kp
        M -> ; M
        -> P; M
        P -> ; P
        R = 2; K = 2
    """,
}


def seconds(*call, **options):
    return lambda: on_one_core(*call, **options)[0]


def ratio(first, second, rounds=3):
    return f"{warm_ratio(first, second, rounds):.2g}"


@section
def doses():
    gene = "Off -> On; dose*Off\nOn -> Off; On\n-> Y; 5*On\nOff = 1"
    relay = "-> X; dose\nX -> ; X\n-> H; X\nH -> ; H\n-> Y; H"

    def rows():
        for name, text, source in (("gene", gene, "On"), ("relay", relay, "X")):
            random = pm.network(text + "\ndose ~ choice(1, 2, 3, 4, 5)")
            fixed = pm.with_values(random, {"dose": 3})
            for sender in (source, "dose"):
                found = []
                for method, samples in (("hybrid", 8000), ("exact", 1000), ("particles", 30)):
                    options = {"time": [20], "method": method, "samples": samples}
                    calls = ((random, sender), (fixed, source))
                    found.append(
                        ratio(*(seconds(pm.path_information, *x, "Y", **options) for x in calls))
                    )
                yield f"{name}, from {sender}", *found

    table("Five doses over one", ["network", *METHODS[1:]], rows())


@section
def maps():
    def rows():
        for name, text in SIX.items():
            net = pm.network(text)
            for conditioned in (False, True):
                whole = seconds(pm.information_flow, net, conditioned=conditioned)
                pairs = [
                    seconds(
                        *(pm.information_rate, net, *pair),
                        given=[x for x in net.species if conditioned and x not in pair],
                        precision=0.05,
                    )
                    for pair in permutations(net.species, 2)
                ]
                cold, warm = side_by_side(
                    whole, lambda pairs=pairs: sum(x() for x in pairs), rounds=2
                )
                yield (
                    name,
                    conditioned,
                    f"{warm[0]:.1f}",
                    *(f"{a / b:.2f}" for a, b in (warm, cold)),
                )

    header = ["network", "conditioned", "seconds", "over its 30 pairs", "on first use"]
    table("A map of six species", header, rows())


def long_record(rows, method, peak=False):
    """The seconds for a telegraph gene's record of so many rows, and for that path as simulated."""
    net, end = pm.network(TELEGRAPH % (1, 1, 20)), rows / 10
    record = pm.simulate_record(net, "Y", time=end, max_events=10**8)
    options = {"method": method, "max_events": 10**8, "particles": 100}
    if peak:
        import resource

        on_one_core(pm.filter_record, net, record[:99], **options)
        taken = on_one_core(pm.filter_record, net, record, **options)[0]
        return print(taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
    own, simulated = (
        [seconds(*call, time=time, **options) for time in (end, record.time.values)]
        for call in ((pm.filter_record, net, record), (pm.filter_paths, net, "Y"))
    )
    pairs = (own[0], simulated[0]), (own[1], simulated[1]), (own[1], simulated[0])
    return [ratio(*pair, rounds=1) for pair in pairs]


@section
def records():
    header = ["method", "101 outputs", "an output for each row", "that, over 101 of the path"]
    rows = ((x, *long_record(1e5 if x == "particles" else 1e6, x)) for x in METHODS)
    table("A million rows, or a tenth for particles, over filter_paths", header, rows)
    code = "from benchmarks.speed.features import long_record; long_record({}, 'moments', True)"
    sizes = (
        (f"{x:.0e}", *np.round(numbers(in_new_process(code.format(x))), 1)) for x in (1e6, 1e7)
    )
    table("Growth, with an output for each row", ["rows", "seconds", "peak MB"], sizes)
