"""The public single-cell tables: how each is read, and the facts that its authors' files give."""

from pathlib import Path

import pathmi_xr as pm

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


def read(folder, name):
    return pm.read_traces(Path(folder) / f"{name}.csv", FILES[name][0])


def facts(folder):
    for name, (_, *expected) in FILES.items():
        table = read(folder, name)
        values = table.filter(["F", "G"])
        found = table["sample"].nunique() if "sample" in table else 1, values.count().sum()
        found = *found, float(f"{values.sum().sum():.6g}")
        yield f"`{name}.csv`", *found, "yes" if [*found] == expected else "NO"
