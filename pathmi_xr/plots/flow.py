"""The map of `information_flow`: a graph with an arrow for each rate, or a matrix."""

import re
from itertools import permutations
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..checks import between, one_of
from ..execution.computing import compute
from ..floats import GUARD
from .common import COLOURS, plain, variable_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_GRAPH = 12
_MOST_LABELS = 30
#: The widest arrow, in points.
_WIDEST = 7.0
#: The radius of a node, in points.
_RADIUS = 17.0
#: How far an arrow bends.
_BEND = 0.13
_FAINT = "0.55"


def plot_flow(
    ds: xr.Dataset, *, kind: str = "auto", ax: "Axes | None" = None, errors: float = 2.0
) -> "Axes":
    r"""Plot who informs whom, with arrows as wide as the rates and labelled with them.

    A rate that is exactly zero is left out. A question mark says that a pair has not converged. Of
    over 30 arrows, the widest 30 are labelled.

    Parameters
    ----------
    ds : xarray.Dataset
        A result of `information_flow`, at one point of any sweep.
    kind : {"auto", "graph", "matrix"}
        The first takes the graph for up to 12 species, and the matrix for more.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default there is a new figure.
    errors : float
        A rate within this many standard errors of zero is dotted and grey.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("Off -> On; a*Off \n On -> Off; On \n -> Y; On \n Off = 1; a = 1")
    >>> ax = pm.plot_flow(pm.information_flow(net, ["On", "Y"]))
    """
    one_of("kind", kind, ("auto", "graph", "matrix"))
    errors = between("errors", errors, 0, np.inf)
    expected_dims = "source", "target", "statistic"
    for dim in expected_dims:
        rates = variable_of(ds, "transfer_entropy_rate", (), dim)
    if others := [dim for dim in rates.dims if dim not in expected_dims and rates.sizes[dim] > 1]:
        raise ValueError(f"Select one point of the sweep first, as in ds.isel({others[0]}=0).")
    data = xr.Dataset({"rates": rates, "doubt": ds.get("doubt", 0)})
    data = compute(data.squeeze([x for x in rates.dims if x not in expected_dims]), progress=False)
    names = list(dict.fromkeys([*data["source"].values, *data["target"].values]))
    data = data.reindex(source=names, target=names).transpose(*expected_dims)
    mean = data["rates"].sel(statistic="mean").values
    sem = data["rates"].sel(statistic="sem").values
    doubted = np.broadcast_to(data["doubt"].values > 0, mean.shape) & (mean != 0)
    labels = np.char.add(np.char.mod("%.2g", mean), np.where(doubted, "?", ""))

    as_graph = kind == "graph" or (kind == "auto" and len(names) <= _LARGEST_GRAPH)
    if ax is None:
        from matplotlib import pyplot

        side = min(3.6 + 0.42 * len(names), 12)
        _, ax = pyplot.subplots(figsize=(side + 0.6, side), layout="constrained")
    (_graph if as_graph else _matrix)(
        ax, list(map(plain, names)), mean, mean > errors * sem, labels
    )
    units = rates.attrs.get("units", "nat / time unit")
    given = ", given the other species" if ds.attrs.get("conditioned") else ""
    ax.set_title(f"Transfer entropy rate [{units}]{given}", fontsize=10)
    return ax


def _places(mean: np.ndarray, clear: np.ndarray) -> np.ndarray:
    """On a circle, where no arrow runs through a node, with close partners side by side."""
    import networkx as nx

    weights = np.where(clear, mean, 0.0)
    order = nx.spectral_ordering(nx.from_numpy_array(weights + weights.T), seed=0)
    places = nx.circular_layout(order[:: 1 if order[0] < order[-1] else -1])
    return np.array([places[i] for i in range(len(mean))]) * [-1, 1]


def _graph(
    ax: "Axes", names: list[str], mean: np.ndarray, clear: np.ndarray, labels: np.ndarray
) -> None:
    from matplotlib.patches import FancyArrowPatch

    places = _places(mean, clear)
    largest = mean.max(where=clear, initial=GUARD)
    edges = sorted((x for x in permutations(range(len(names)), 2) if mean[x]), key=mean.__getitem__)
    taken = list(places)
    arcs = {(i, j): _arc(places[i], places[j], np.linspace(0, 1, 41)) for i, j in edges}
    for rank, edge in enumerate(edges[::-1]):
        start, end = places[list(edge)]
        share = mean[edge] / largest if clear[edge] else 0.0
        colour = COLOURS[0] if clear[edge] else _FAINT
        width = max(_WIDEST * share, 0.6)
        arrow = FancyArrowPatch(
            tuple(start),
            tuple(end),
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={_BEND}",
            mutation_scale=9 + 1.5 * width,
            shrinkA=_RADIUS,
            shrinkB=_RADIUS + 2,
            linewidth=width,
            linestyle="-" if clear[edge] else ":",
            color=colour,
            alpha=1.0 if len(edges) <= _MOST_LABELS else 0.25 + 0.75 * np.sqrt(share),
            joinstyle="miter",
        )
        ax.add_patch(arrow)
        if rank < _MOST_LABELS:
            others = [
                point for other in edges[-_MOST_LABELS:] if other != edge for point in arcs[other]
            ]
            taken.append(_free_spot(start, end, np.array(taken), np.array([*places, *others])))
            box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
            x, y = taken[-1]
            ink = "0.1" if clear[edge] else _FAINT
            ax.text(x, y, labels[edge], color=ink, ha="center", va="center", fontsize=8, bbox=box)
    ax.scatter(
        places[:, 0], places[:, 1], s=(2 * _RADIUS) ** 2, c="0.95", edgecolors="0.3", zorder=3
    )
    for name, (x, y) in zip(names, places, strict=True):
        ax.text(
            x, y, name, ha="center", va="center", fontsize=min(11, max(50 / len(name), 7)), zorder=4
        )
    if not all(clear[edge] for edge in edges):
        ax.plot([], [], ":", color=_FAINT, label="cannot be told from 0")
        ax.legend(frameon=False, fontsize=8, loc="lower right")
    ax.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
    ax.set_axis_off()


def _arc(start: np.ndarray, end: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The points that lie some shares of the way along an arrow, which is a quadratic curve."""
    bend = (start + end) / 2 + _BEND * (end - start)[::-1] * [1, -1]
    t = shares[:, None]
    return (1 - t) ** 2 * start + 2 * t * (1 - t) * bend + t**2 * end


def _free_spot(
    start: np.ndarray, end: np.ndarray, labels: np.ndarray, arrows: np.ndarray
) -> np.ndarray:
    """A point on an arrow that is near its middle, and clear of other labels and arrows."""
    spots = _arc(start, end, 0.5 + 0.05 * np.array([0, -1, 1, -2, 2, -3, 3, -4, 4, -5, 5]))
    to_label, to_arrow = (
        np.linalg.norm((spots[:, None] - points) * [0.5, 1], axis=2).min(axis=1)
        for points in (labels, arrows)
    )
    return spots[np.argmax(2 * np.minimum(to_label, 0.14) + np.minimum(to_arrow, 0.08))]


def _matrix(
    ax: "Axes", names: list[str], mean: np.ndarray, clear: np.ndarray, labels: np.ndarray
) -> None:
    largest = mean.max(where=clear, initial=0.0) or 1.0
    image = ax.imshow(np.where(clear, mean, np.nan), cmap="viridis_r", vmin=0, vmax=largest)
    ax.figure.colorbar(image, ax=ax, shrink=0.7)
    small = len(names) <= 20
    for i, j in permutations(range(len(names)), 2):
        if mean[i, j]:
            colour = "white" if clear[i, j] and mean[i, j] > 0.45 * largest else "0.1"
            text = labels[i, j] if small else re.sub(r"[^?]", "", labels[i, j])
            text, colour = (text, colour) if clear[i, j] else ("~0", _FAINT)
            ax.text(j, i, text, ha="center", va="center", fontsize=7, color=colour)
    ax.set_xticks(range(len(names)), names, rotation=90)
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel="target", ylabel="source")
