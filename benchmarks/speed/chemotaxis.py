"""The analytical approximation on bacterial chemotaxis, beside the published rates."""

import time

import numpy as np
from networks import chemotaxis

import pathmi_xr as pm

from ..common import table
from ..sections import section

GRADIENTS = (0.1, 0.2, 0.3, 0.4)
#: In bits per second, by receptors in a cluster and clusters. They are from Path Weight Sampling,
#: in Reinhardt, Tkačik and ten Wolde, Phys. Rev. X 13:041017, 2023.
PUBLISHED = {(6, 400): (0.0084, 0.0425, 0.0932, 0.151), (15, 50): (0.010, 0.044, 0.087, 0.165)}


def rows():
    for (size, clusters), published in PUBLISHED.items():
        net = pm.network(chemotaxis(size, clusters))
        for gradient, rate in zip(GRADIENTS, published, strict=True):
            start = time.perf_counter()
            course = pm.analytical_information(
                net, "v", "Yp", time=[100, 200], parameters={"g": gradient}
            )
            seconds = time.perf_counter() - start
            slope = course.mutual_information.diff("time").item() / 100 / np.log(2)
            yield f"{clusters} of {size}", gradient, rate, f"{slope:.4f}", f"{seconds:.1f}"


@section
def theory():
    table("Chemotaxis", ["clusters", "g", "published", "analytical", "seconds"], rows())
