"""The speed that the package is held to, beside what this machine gives."""

from functools import partial
from itertools import chain

import numpy as np
from llvmlite.binding import get_host_cpu_features

from ..common import SETUPS, relay, servers, table, warm_ratio
from ..sections import section
from . import release, waits
from .baselines import rebop_mass_action, rebop_per_event
from .kernels import information, per_event

WIDE = get_host_cpu_features().get("avx512f", False)
#: The most for the moment filter's time over that of rebop's inner loop, with AVX2 and AVX-512.
MOMENTS = {"Fig. 1": (0.4, 0.22), "Fig. 2": (0.4, 0.3), "Fig. 3": (0.4, 0.3), "relay": (0.3, 0.17)}
#: The least factor by which a method is to be faster than at the release.
GAINS = {"exact": 1.5, "hybrid": 2}


def moments():
    for name, limits in MOMENTS.items():
        if name in SETUPS:
            setup, rebop = SETUPS[name], partial(rebop_per_event, *SETUPS[name][:2], False)
        else:
            setup, rebop = (relay(), 100, 256), partial(rebop_mass_action, relay())
        ratio = warm_ratio(partial(per_event, information, *setup), rebop, rounds=15)
        yield f"Moments over rebop's inner loop, {name}", limits[WIDE], f"{ratio:.3f}"


def gains():
    with servers(release.RELEASE, release.SERVER) as (old, new):
        for job in (x for x in release.JOBS if x[1] in GAINS):
            ratio = warm_ratio(*(partial(release.seconds, x, job) for x in (new, old)), rounds=15)
            label = f"{job[1].capitalize()} over commit {release.RELEASE}, {job[0]}"
            yield label, f"{1 / GAINS[job[1]]:.3f}", f"{ratio:.3f}"


def mean_field(folder):
    times = (map(float, row[1:]) for row in waits.mean_fields(folder))
    worst = max(ours / np.fmax(5 * theirs, 1) for ours, theirs in times)
    yield "The slowest `mean_field`, over 5 times LSODA's or 1 s", 1, f"{worst:.2f}"


@section
def ratios():
    title = f"Targets with {'AVX-512' if WIDE else 'no AVX-512'}"
    table(title, ["Figure", "At most", "Found"], chain(moments(), gains()))


@section
def slowest_mean_field(biomodels):
    table("Mean fields", ["Figure", "At most", "Found"], mean_field(biomodels))
