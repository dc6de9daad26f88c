"""Drawing the `~` lines. A value depends on the seed, the sample's number and its name alone."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, cast

import numpy as np

from ..model.distributions import choice_weights, is_distribution, lattice, node, quantile
from ..model.expression import evaluate
from ..model.origins import random_names, start_formulas
from ..model.printing import format_formula
from ..model.values import checked_value, distribution_arguments
from ..system.reaction_system import ReactionSystem

#: Arrays of one length, by name.
Columns: TypeAlias = dict[str, np.ndarray]


def computed(net: ReactionSystem, name: str, known: Mapping[str, Any], size: int) -> np.ndarray:
    """A value that is a formula of random ones."""
    formula = start_formulas(net)[name]
    with np.errstate(all="ignore"):
        value = evaluate(formula, known, snap=True) + np.zeros(size)
    label = f"For some draws, {name} = {format_formula(formula)}"
    count = name in net.species and name not in net.expanded_rules
    return checked_value(label, value, count, name in net.moving)


def arguments_of(
    net: ReactionSystem, name: str, known: Mapping[str, Any], size: int
) -> list[np.ndarray]:
    """The arguments of a name's distribution."""
    distribution = cast(tuple[Any, ...], start_formulas(net)[name])
    label = f"For some draws, {name} ~ {format_formula(distribution)}"
    with np.errstate(all="ignore"):
        return [
            x + np.zeros(size)
            for x in distribution_arguments(label, distribution, known, name in net.species)
        ]


def draw_lines(
    net: ReactionSystem, point: Mapping[str, float], size: int, shares: Callable[[str], np.ndarray]
) -> Columns:
    """All random values and the choices' nodes, with each draw at its quantile from `shares`."""
    draws: Columns = {}
    for name in random_names(net):
        distribution = start_formulas(net)[name]
        known = {**point, **draws}
        if not is_distribution(distribution):
            draws[name] = computed(net, name, known, size)
            continue
        share = shares(name.removesuffix("@drawn"))
        if distribution[0] == "choice":
            edges = np.cumsum(choice_weights(distribution, point))
            draws[node(name)] = 1.0 * np.searchsorted(edges[:-1], share * edges[-1], side="right")
            values = lattice(name, distribution, known)[0][draws[node(name)].astype(int)]
            draws[name] = values.round() if name in net.species else values
        else:
            draws[name] = quantile(distribution[0], arguments_of(net, name, known, size), share)
    return draws


def rows_of(columns: Mapping[str, np.ndarray], names: tuple[str, ...], size: int) -> np.ndarray:
    """Some columns side by side."""
    return np.array([columns[name] for name in names], float).reshape(len(names), size).T


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in order, even of no columns, and which of them each row is."""
    labels = np.zeros(len(rows), np.int64)
    for column in rows.T:
        values, codes = np.unique(column, return_inverse=True)
        labels = np.unique(labels * len(values) + codes, return_inverse=True)[1]
    return rows[np.unique(labels, return_index=True)[1] if rows.shape[1] else slice(1)], labels


def members(labels: np.ndarray) -> list[np.ndarray]:
    """For each label from 0 up, the positions that have it."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
