"""The counts that a job reports, from those that its paths hold."""

import numpy as np

from ...initial.drawing import Columns
from ...model.expression import evaluate
from ...observation.observers import Species
from ...simulation.measuring import values_along
from ...simulation.request import Paths
from ...system.inputs import scales_of


def counts_of(names: Species, paths: Paths, records: np.ndarray) -> np.ndarray:
    """Over (name, sample, time). The `records` begin with the counts that change."""
    net = paths.net
    if names == net.dynamic:
        return records[: len(names)]
    known = values_along(paths, records)
    counts = np.empty((len(names), *records.shape[1:]))
    with np.errstate(all="ignore"):
        for row, name in zip(counts, names, strict=True):
            row[...] = (
                known[name] if name in net.dynamic else evaluate(net.written_out(name), known)
            )
    return counts


def put_in_levels(species: Species, paths: Paths, variables: Columns) -> None:
    """Turn each signal's count of units into its value, in variables that are over the species."""
    for signal, (offset, step) in scales_of(paths.net, paths.point).items():
        if signal not in species:
            continue
        for name, values in variables.items():
            units = values[species.index(signal)]
            units[...] = units * step**2 if name.endswith("variance") else offset + step * units
