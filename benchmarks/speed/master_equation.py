"""The stationary master equation."""

import pathmi_xr as pm

from ..common import table, timed
from ..sections import section


def sizes():
    cascade = "-> X; k \n X -> ; X \n -> Y; 1 + X \n Y -> ; Y \n"
    for name, text in {"Two": "k = 200", "Three": "k = 10 \n -> Z; 1 + Y \n Z -> ; Z"}.items():
        seconds, ds = timed(pm.stationary_information, pm.network(cascade + text), "X", "Y")
        yield name, f"{ds.states.item():,}", f"{ds.lost_mass:.0e}", f"{seconds:.1f}"


@section
def solving():
    table("The master equation", ("Species", "States", "Lost mass", "Seconds"), sizes())
