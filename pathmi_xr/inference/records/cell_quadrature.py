"""Integrating each cell's likelihood over its random parameters, on nodes of its own.

The parameters are written as standard normal *deviates*. Each mode of a cell's posterior is found,
with its curvature (Pinheiro and Bates, J. Comput. Graph. Stat. 4:12, 1995). Nodes lie evenly near a
mode and ever further apart away from it. So they follow a posterior however sharp or far it is, and
however heavy its tails. The error falls faster than any power of their spacing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import TypeAlias

import numpy as np
from scipy.special import logsumexp, ndtri

#: It takes the numbers of some cells and deviates over (row, parameter), and gives a value a row.
LogLikelihood: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: The points for each parameter at which a search first looks, as a power of 2 (empirical).
_LOOKS = 4
#: They are spread so many times as widely as the prior (empirical).
_LOOK_SPREAD = 2.0
#: The most modes of a cell that are looked for (empirical).
_MOST_MODES = 3
#: The most steps of Newton's method (empirical).
_MOST_STEPS = 60
#: It ends with a step of less than this, in the posterior's standard deviations (empirical).
_CLOSE = 0.05
#: A mode is left out if it has less than this share of the largest one's weight (empirical).
_NEGLIGIBLE = 1e-9
#: Nodes begin to spread out at so many standard deviations from their mode (empirical).
_EVEN = 2.0
#: They end so many of the prior's standard deviations further out than their mode (empirical).
_BEYOND = 6.0
#: The most nodes of a mode (empirical).
_MOST_NODES = 300_000


@dataclass(frozen=True)
class NodeRule:
    """The spacing of the nodes at a mode, and their reach, in standard deviations."""

    spacing: float
    reach: float


#: Ever finer rules (empirical).
RULES = (
    NodeRule(1.0, 5.0),
    NodeRule(0.8, 9.0),
    NodeRule(0.65, 20.0),
    NodeRule(0.5, 100.0),
    *(NodeRule(0.35 * 0.7**i, np.inf) for i in range(13)),
)


@dataclass(frozen=True)
class Mode:
    """A posterior is nearly that of `centre` + `root` times standard normal numbers."""

    centre: np.ndarray
    root: np.ndarray
    height: float

    def distances(self, deviates: np.ndarray) -> np.ndarray:
        """In standard deviations."""
        return np.linalg.norm(np.linalg.solve(self.root, (deviates - self.centre).T), axis=0)

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.root)[1])


@dataclass(frozen=True)
class Nodes:
    """One cell's. The weights include the prior."""

    deviates: np.ndarray
    log_weights: np.ndarray
    #: Whether a node is so near to a mode that the integral needs it.
    needed: np.ndarray


def _log_prior(deviates: np.ndarray) -> np.ndarray:
    return -(deviates**2 + np.log(2 * np.pi)).sum(axis=-1) / 2


@cache
def _first_looks(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Some deviates, and the numbers of each one's nearest neighbours."""
    from scipy.spatial import KDTree
    from scipy.stats import qmc

    shares = qmc.Sobol(size, scramble=False).random_base2(_LOOKS + size - 1)[1:]
    neighbours = KDTree(shares).query(shares, 2 * size + 1)[1]
    return _LOOK_SPREAD * ndtri(shares), neighbours


@cache
def _stencil(size: int) -> np.ndarray:
    """The origin, a step along each axis and each pair of axes, and then the opposite steps."""
    axes = np.eye(size)
    steps = np.vstack([axes, *(a + b for a, b in combinations(axes, 2))])
    return np.vstack([np.zeros(size), steps, -steps])


def _gradient_and_precision(heights: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """From values over (row, point of the stencil)."""
    ahead, behind = np.split(heights[:, 1:], 2, axis=1)
    bends = 2 * heights[:, :1] - ahead - behind
    precision = bends[:, :size, None] * np.eye(size)
    for pair, (i, j) in enumerate(combinations(range(size), 2), size):
        precision[:, i, j] = precision[:, j, i] = (bends[:, pair] - bends[:, i] - bends[:, j]) / 2
    return (ahead - behind)[:, :size] / 2, precision


def _newton(log_posterior: LogLikelihood, cells: np.ndarray, starts: np.ndarray) -> list[Mode]:
    """Climb from all starts at once. Differences span one standard deviation, as last estimated."""
    count, size = starts.shape
    centres = starts.copy()
    steps = np.zeros_like(starts)
    roots = np.tile(np.eye(size) / 4, (count, 1, 1))
    best_heights = np.full(count, -np.inf)
    rows = np.arange(count)
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        points = (centres + steps)[rows, None] + _stencil(size) @ roots[rows].mT
        heights = log_posterior(cells[rows].repeat(points.shape[1]), points.reshape(-1, size))
        heights = heights.reshape(len(rows), -1)
        overshot = ~(heights[:, 0] > best_heights[rows] - 1)
        too_wide = ~overshot & ~np.isfinite(heights).all(axis=1)
        steps[rows[overshot]] /= 4
        roots[rows[too_wide]] /= 4
        is_sound = ~overshot & ~too_wide
        sound = rows[is_sound]
        centres[sound] += steps[sound]
        best_heights[sound] = heights[is_sound, 0]
        gradient, precision = _gradient_and_precision(heights[is_sound], size)
        sizes, axes = np.linalg.eigh(precision)
        sizes = np.maximum(abs(sizes), 1 / 4)  # a standard deviation at most doubles
        rescaling = axes / np.sqrt(sizes)[:, None] @ axes.mT
        roots[sound] = roots[sound] @ rescaling
        whitened = rescaling @ gradient[..., None]
        step = (roots[sound] @ whitened)[..., 0]
        longest = np.maximum(np.linalg.norm(centres[sound], axis=1), _EVEN)
        steps[sound] = step / np.maximum(np.linalg.norm(step, axis=1) / longest, 1)[:, None]
        changes = np.hstack([whitened[..., 0], np.log(sizes) / 2])
        rows = np.setdiff1d(rows, sound[(abs(changes) < _CLOSE).all(axis=1)])
    return [Mode(*each) for each in zip(centres + steps, roots, best_heights.tolist(), strict=True)]


def _distinct(modes: list[Mode]) -> list[Mode]:
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda x: -x.height - x.log_volume):
        heaviest = (kept or [mode])[0]
        log_share = mode.height + mode.log_volume - heaviest.height - heaviest.log_volume
        is_new = all(other.distances(mode.centre[None])[0] > 1 for other in kept)
        if is_new and log_share > np.log(_NEGLIGIBLE):
            kept.append(mode)
    return kept


def find_modes(log_likelihood: LogLikelihood, count: int, size: int) -> list[list[Mode]]:
    """Those of so many cells, which have so many parameters. An impossible cell has none."""

    def log_posterior(cells: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        logs = log_likelihood(cells, deviates) + _log_prior(deviates)
        return np.where(np.isnan(logs), -np.inf, logs)

    looks, neighbours = _first_looks(size)
    heights = log_posterior(np.arange(count).repeat(len(looks)), np.tile(looks, (count, 1)))
    heights = heights.reshape(count, -1)
    peaks = np.where(heights >= heights[:, neighbours].max(axis=2), heights, -np.inf)
    best = np.argsort(-peaks, axis=1)[:, :_MOST_MODES]
    cells, ranks = np.nonzero(np.take_along_axis(peaks, best, axis=1) > -np.inf)
    modes: list[list[Mode]] = [[] for _ in range(count)]
    found = _newton(log_posterior, cells, looks[best[cells, ranks]])
    for cell, mode in zip(cells, found, strict=True):
        modes[cell].append(mode)
    return list(map(_distinct, modes))


def _nodes_of_mode(mode: Mode, rule: NodeRule) -> Nodes | None:
    size = len(mode.centre)
    axes, deviations, _ = np.linalg.svd(mode.root)
    radius = np.linalg.norm(mode.centre) + _BEYOND
    reaches = np.minimum(2 * radius / deviations, rule.reach)
    counts = np.ceil(_EVEN * np.arcsinh(reaches / _EVEN) / rule.spacing)
    if np.prod(2 * counts + 1) > _MOST_NODES:
        return None
    lines = [np.arange(-count, count + 1) * rule.spacing / _EVEN for count in counts]
    even = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, size)
    offsets = _EVEN * np.sinh(even)
    deviates = mode.centre + (offsets * deviations) @ axes.T
    log_weights = np.log(rule.spacing * np.cosh(even)).sum(axis=1) + mode.log_volume
    distances = np.linalg.norm(offsets, axis=1)
    kept = (np.linalg.norm(deviates, axis=1) <= radius) & (distances <= rule.reach)
    log_weights += _log_prior(deviates)
    return Nodes(deviates[kept], log_weights[kept], distances[kept] < RULES[0].reach)


def nodes_around(modes: list[Mode], rule: NodeRule) -> Nodes | None:
    """None if they are too many. Each mode's nodes take its own share of the integrand."""
    parts = []
    for number, mode in enumerate(modes):
        nodes = _nodes_of_mode(mode, rule)
        if nodes is None:
            return None
        claims = [x.height - x.distances(nodes.deviates) ** 2 / 2 for x in modes]
        log_shares = claims[number] - logsumexp(claims, axis=0) if len(modes) > 1 else 0.0
        parts.append((nodes.deviates, nodes.log_weights + log_shares, nodes.needed))
    return Nodes(*map(np.concatenate, zip(*parts, strict=True)))
