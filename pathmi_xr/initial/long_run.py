"""The distribution that a network reaches in the long run, from its own start."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..errors import ModelError, shorten
from ..model.values import as_arrays
from ..system.ending import ending_of
from ..system.reaction_system import ReactionSystem
from ..system.start_structure import before_start
from ..system.time.timing import timing_of
from .distribution import initial_distribution
from .drawing import distinct
from .master_equation import MOST_STATES, Solution, likely_max_counts, solve
from .tables import StartTable

#: The work of all the solutions at one point (empirical).
_MOST_WORK = 1e12
#: The most random starts (empirical).
_MOST_STARTS = 100_000
_INSTEAD = "For rates of information, use information_rate."


@dataclass(frozen=True)
class LongRun:
    """The distribution of some species under the values that hold in the end."""

    point: Mapping[str, float]
    solution: Solution
    lost_mass: float


def _starts(
    net: ReactionSystem, species: tuple[str, ...], point: Mapping[str, float]
) -> list[tuple[dict[str, float], float]]:
    """Each set of random first counts, with its probability."""
    if not net.random:
        return [({}, 1.0)]
    options = []
    size = 1
    for each in initial_distribution(net, point).groups:
        if in_group := tuple(name for name in species if name in each.group):
            factor = (
                each.factor((), in_group, {"": np.zeros(1)}, 1)
                if isinstance(each, StartTable)
                else None
            )
            if not factor or (size := size * len(factor.weights)) > _MOST_STARTS:
                raise ModelError(
                    f"The random first counts of {shorten(', '.join(in_group))} have too many "
                    "values to solve for. Give them numbers with `parameters`."
                )
            rows = zip(factor.states, factor.weights, strict=True)
            options.append([(dict(zip(in_group, x, strict=True)), chance) for x, chance in rows])
    cases = []
    for case in product(*options):
        first_counts = {name: x for counts, _ in case for name, x in counts.items()}
        cases.append((first_counts, float(np.prod([share for _, share in case]))))
    return cases


def long_run(net: ReactionSystem, species: tuple[str, ...], point: Mapping[str, float]) -> LongRun:
    """That of some self-contained species. Closed classes are weighed by the start."""
    if set(timing_of(net).resets).intersection(species):
        raise ModelError(f"An event sets counts here. Start from the counts after it. {_INSTEAD}")
    plain = before_start(net)
    starts = _starts(net, species, point)
    point = ending_of(net, dict(point), "Use path_information.").point if net.timed else point
    classes = list[Solution]()
    lost = 0.0
    chances = dict[int, float]()
    homes = dict[bytes, int]()
    for counts, chance in sorted(starts, key=lambda start: -start[1]):
        start_values = {**point, **counts}
        home = homes.get(np.array([start_values[name] for name in species]).tobytes())
        if home is not None:
            chances[home] += chance
            continue
        likely = likely_max_counts(plain, species, as_arrays(start_values))
        ends = solve(
            plain, species, start_values, likely, _MOST_WORK / (1 + len(classes)), tails=False
        )
        if not ends.classes:
            raise ModelError(
                f"The stationary master equation of {shorten(', '.join(species))} needs at least "
                f"{ends.size:,.0f} states, or has no solution since they grow. It is solved up to "
                f"{MOST_STATES:,} states for one or two free species, and about a tenth of that "
                f"for more. {_INSTEAD}"
            )
        lost += chance * ends.lost_mass
        for each, share in zip(ends.classes, ends.chances, strict=True):
            home = homes.get((each.states[np.argmax(each.weights)] + 0.0).tobytes(), len(classes))
            if home == len(classes):
                classes.append(each)
                if len(starts) > 1:
                    homes |= dict.fromkeys((x.tobytes() for x in each.states + 0.0), home)
            chances[home] = chances.get(home, 0.0) + chance * share
        if net.timed and len(ends.classes) > 1:
            raise ModelError(
                "The network can end in several closed classes of states, and its stimulus decides "
                "their weights. Give the parameters the values that hold in the end."
            )
    states, labels = distinct(np.vstack([x.states for x in classes]))
    weights = np.bincount(
        labels, np.concatenate([chances[i] * x.weights for i, x in enumerate(classes)])
    )
    kept = weights > 0
    return LongRun(point, Solution(states[kept], weights[kept] / weights.sum()), lost)
