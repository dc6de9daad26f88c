"""Drawing the `~` lines. A value depends on the seed, the sample's number and its name alone."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ..model.distributions import is_law, lattice, node, quantile
from ..model.expression import evaluate
from ..model.network import Network
from ..model.origins import random_names, start_formulas
from ..model.printing import format_formula
from ..model.values import checked_value, law_arguments
from ..simulation.streams import mix

#: Arrays of one length, by name.
Columns: TypeAlias = dict[str, np.ndarray]


def uniforms(seed: int, samples: np.ndarray, purpose: str) -> np.ndarray:
    """For each sample, a number strictly between 0 and 1."""
    scramble = mix.py_func  # type: ignore[attr-defined]
    words = scramble(np.full(len(samples), seed, np.uint64)) ^ samples.astype(np.uint64)
    words = scramble(scramble(words) ^ np.uint64(zlib.crc32(purpose.encode())))
    return ((scramble(words) >> np.uint64(12)) + 0.5) * 2.0**-52


def computed(net: Network, name: str, known: Mapping[str, Any], size: int) -> np.ndarray:
    """A value that is a formula of random ones."""
    formula = start_formulas(net)[name]
    with np.errstate(all="ignore"):
        value = evaluate(formula, known, snap=True) + np.zeros(size)
    label = f"For some draws, {name} = {format_formula(formula)}"
    count = name in net.species and name not in net.expanded_rules
    return checked_value(label, value, count, name in net.moving)


def arguments_of(net: Network, name: str, known: Mapping[str, Any], size: int) -> list[np.ndarray]:
    """The arguments of a name's law."""
    law = start_formulas(net)[name]
    label = f"For some draws, {name} ~ {format_formula(law)}"
    with np.errstate(all="ignore"):
        return [x + np.zeros(size) for x in law_arguments(label, law, known, name in net.species)]  # type: ignore[arg-type]


def draw_lines(
    net: Network, point: Mapping[str, float], size: int, shares: Callable[[str], np.ndarray]
) -> Columns:
    """All random values, with each drawn one at the `shares` of its law, and the choices' nodes."""
    found: Columns = {}
    for name in random_names(net):
        law, known = start_formulas(net)[name], {**point, **found}
        if not is_law(law):
            found[name] = computed(net, name, known, size)
            continue
        share = shares(name.removesuffix("@drawn"))
        if law[0] == "choice":
            found[node(name)] = np.floor(share * (len(law) - 1))
            values = lattice(name, law, known)[0][found[node(name)].astype(int)]
            found[name] = values.round() if name in net.species else values
        else:
            found[name] = quantile(law[0], arguments_of(net, name, known, size), share)
    return found


def rows_of(columns: Mapping[str, np.ndarray], names: tuple[str, ...], size: int) -> np.ndarray:
    """Some columns side by side."""
    return np.array([columns[name] for name in names], float).reshape(len(names), size).T


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in order, even of no columns, and which of them each row is."""
    labels = np.zeros(len(rows), np.int64)
    for column in rows.T:
        values, own = np.unique(column, return_inverse=True)
        labels = np.unique(labels * len(values) + own, return_inverse=True)[1]
    return rows[np.unique(labels, return_index=True)[1]], labels


def members(labels: np.ndarray) -> list[np.ndarray]:
    """For each label from 0 up, the positions that have it."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
