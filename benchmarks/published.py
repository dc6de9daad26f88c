"""Other people's tables and models: how each is read, and the facts that its source gives."""

from pathlib import Path

import pathmi_xr as pm
from pathmi_xr.model.expression import walk

#: For each file: its columns, and then its cells, its values and their sum.
FILES = {
    "ush_ms2_wide": ({"sample": 1, "region": 2, "F": slice(8, 98)}, 119, 10497, 5.97643e8),
    "lv_noise10": ({"time": "time", "F": "prey", "G": "predator"}, 1, 32, 4739.92),
    "sfp1_nuclear_long": ({"sample": "cell", "time": "times", "F": "nucLoc"}, 55, 5320, 9823.30),
    "nfkb_tnf_wide": ({"dose": "signal", "F": slice(1, 6)}, 1309, 5417, 4461.42),
    "erk_egf_sustained_long": (
        {"sample": ["fov", "trackid"], "time": "realtime", "F": "meas", "dose": "treat"},
        40,
        4032,
        4.99974e6,
    ),
    "erk_fgf_pulses_long": (
        {"sample": ["fov", "id"], "time": "realtime", "F": "intensity_ekar", "dose": "group"},
        60,
        7252,
        9.26125e6,
    ),
    "per2_trackmate_long": (
        {"sample": "TRACK_ID", "time": "FRAME", "F": "MEAN_INTENSITY"},
        1,
        654,
        400801,
    ),
    "stl1_smfish_snapshots": (
        {"sample": ["Replica", "time", "Cell_id"], "time": "time", "F": "RNA_STL1_total_TS3Full"},
        2501,
        2501,
        12140,
    ),
}
PREDATION = """
X -> 2 X;     birth*X
X + Y -> 2 Y; predation*X*Y
Y -> ;        death*Y
birth = 1; predation = 0.005; death = 0.6
X ~ poisson(50); Y ~ poisson(100)
every 2: F ~ normal(X, 10)
every 2: G ~ normal(Y, 10)
"""
#: For each model: its input, its output, and the telegraph that drives it.
DRIVEN = {
    325: ("L", "A", "telegraph(10, 200, 300, 300)"),
    316: ("X", "Z", "telegraph(0, 100, 3, 3)"),
    860: ("TF1", "TF1target_mRNA", "telegraph(10, 100, 1000, 1000)"),
}
OPTIONS = {"falling_factorials": True, "repair_laws": True}


def horizon_of(net):
    """A time past the schedule's first steps."""
    conditions = [x for event in net.events for x in event.conditions()]
    parts = (dict(net.values).get(part, part) for x in conditions for part in walk(x))
    return 1.3 * max([77.0, *(x for x in parts if isinstance(x, float) and x < 1e4)])


def read(folder, name):
    return pm.read_traces(Path(folder) / f"{name}.csv", FILES[name][0])


def facts(folder):
    for name, (_, *expected) in FILES.items():
        table = read(folder, name)
        values = table.filter(["F", "G"])
        found = table["sample"].nunique() if "sample" in table else 1, values.count().sum()
        found = *found, float(f"{values.sum().sum():.6g}")
        yield f"`{name}.csv`", *found, "yes" if [*found] == expected else "NO"
