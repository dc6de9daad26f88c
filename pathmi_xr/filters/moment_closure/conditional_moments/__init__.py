"""The method of conditional moments, which `method="hybrid"` selects.

It keeps low counts on a grid, and the other species' moments for each of its states (Hasenauer,
Wolf, Kazeroonian and Theis, J. Math. Biol. 69:687, 2014).
"""

from dataclasses import replace

import numpy as np

from ....checks import first_of
from ....errors import suggestion
from ....estimators.snapshots import Snapshots
from ....model.values import canonical
from ....observation.observers import Observer, Problem
from ....simulation import status
from ....simulation.request import Outcome
from ....simulation.trial import THOROUGH
from ....theory.forecast import Forecast
from ...protocol import Diagnostic, Load, Option, Setting, Settings, Task
from .. import base
from ..family import Family
from ..plain import Plain
from .choice import LARGEST, SMALL, WIDE, GridChoice, choose, made_of
from .grid import annihilations, part_length
from .mixture import Mixture

#: A path whose filters spend more of their weight and time on the edge is redone on a larger grid
#: (empirical).
_EDGE = 0.005
#: The most times that it is (empirical).
_ENLARGEMENTS = 4
#: The lag that a grid may have, in times between events for each unit of `step_tolerance`
#: (empirical).
_EVENTS_PER_TOLERANCE = 100
#: The factor on the plain closure's cost for a grid with a pair of species (empirical).
_PAIR_COST = 300
#: That factor for any other grid (empirical).
_GRID_COST = 8
_SMALLER = "Name fewer species in grid, or use <general>."
#: A count whose mean stays below this is expected to go on the grid (empirical).
_LOW_PEAK = 10


def _species(name: str, value: object) -> Setting:
    if value is None:
        return None
    listed = value.replace(",", " ").split() if isinstance(value, str) else value
    if not isinstance(listed, list | tuple | set | np.ndarray):
        raise ValueError(f"{name} must be a list of species, or None to have them chosen.")
    return tuple(sorted(set(map(canonical, listed))))


def _families(task: Task, choices: list[GridChoice]) -> tuple[Family, ...] | None:
    net = task.problem.net
    gamma = task.settings["closure"] == "gamma"
    families = list[Family]()
    for observer, choice in zip(task.problem.observers, choices, strict=True):
        if not choice.max_counts:
            families.append(Plain(net, observer, gamma))
        elif grid := choice.grid(task.paths, observer):
            families.append(Mixture(net, observer, grid, gamma, "far_out" in task.settings))
        else:
            return None
    return tuple(families)


def _chosen(task: Task, room: int) -> tuple[Task, list[GridChoice]]:
    """The grid depends on the point and the horizon alone, so that chunks change nothing."""
    trial = task.trial(THOROUGH)
    asked = task.settings["grid"]
    named = asked if isinstance(asked, tuple) else None
    lag = _EVENTS_PER_TOLERANCE * task.number("step_tolerance") / (trial.pace or 1.0)
    choices = choose(task.problem, task.paths, trial, named, room)
    return replace(task, settings={**task.settings, "lag": lag}), choices


def _snapshots(task: Task, room: int) -> Snapshots:
    """All paths keep one grid, so that a bias measured on some of them holds for the others."""
    task, choices = _chosen(task, max(room, SMALL))
    return base.snapshots(task, _families(task, choices))


def _sizes(task: Task) -> list[int]:
    """Those that put more on a grid than the one before."""
    sizes = list[int]()
    before = [set[str]() for _ in task.problem.observers]
    for room in (SMALL, WIDE):
        on_grid = [set(x.max_counts) for x in _chosen(task, room)[1]]
        if on_grid != before:
            sizes = [*sizes, room]
            before = on_grid
    return sizes


def run(task: Task) -> Outcome:
    """The terms or a readout. A path that outgrows the grid is redone on a larger one.

    Frames get a wide grid, unless the setting `room` gives the length of a belief.
    """
    usual_room = WIDE if task.paths.frames else 0
    room = task.number("room") if "room" in task.settings else usual_room
    task, choices = _chosen(task, max(int(room), SMALL))
    families = _families(task, choices)
    if families is None:
        return base.failed(task, status.GRID_LIMIT)
    outcome = _run(task, families, audited=task.audited)
    for _ in range(_ENLARGEMENTS):
        broken = np.isin(outcome.status, (status.CLOSURE_FAILED, status.IMPOSSIBLE_RECORD))
        cramped = np.flatnonzero(broken | (outcome.diagnostics["edge_mass"] > _EDGE))
        choices = [choice.larger() for choice in choices]
        if not len(cramped) or (larger := _families(task, choices)) in (None, families):
            break
        families = larger or families
        outcome.put(cramped, _run(replace(task, paths=task.paths.select(cramped)), families))
    return outcome


def _run(task: Task, families: tuple[Family, ...], audited: bool = False) -> Outcome:
    outcome = base.run(replace(task, audited=audited), families)
    states = max(len(x.grid.states) if isinstance(x, Mixture) else 1 for x in families)
    outcome.diagnostics["grid_cells"] = np.full(len(outcome.status), float(states))
    return outcome


def _cost(load: Load) -> np.ndarray:
    observer = load.observer
    peaks = load.forecast.peaks
    low = np.any([peaks[name] < _LOW_PEAK for name in observer.hidden], axis=0)
    paired = any(annihilations(load.net, observer))
    return base.cost(load) * np.where(low, _PAIR_COST if paired else _GRID_COST, 1)


def _least_length(observer: Observer, asked: tuple[str, ...], expected: Forecast) -> float:
    """The product of the named species' mean counts, which a grid has to pass."""
    species = made_of(observer, asked)
    states = np.prod([1 + expected.peaks[name] for name in species], axis=0)
    if not species:
        return 0.0
    return float(np.max(states)) * part_length(len(observer.hidden) - len(species))


def _refusal(problem: Problem, expected: Forecast, settings: Settings) -> str:
    asked = settings["grid"]
    known = problem.net.species
    if isinstance(asked, tuple):
        if name := first_of(sorted(set(asked) - set(known))):
            return f"Unknown species {name!r} in grid. {suggestion(name, known)}"
        length = max((_least_length(x, asked, expected) for x in problem.observers), default=0)
        if length > LARGEST:
            return (
                f"A grid of {', '.join(asked)} would take over {length:.2g} numbers per filter, "
                f"past the limit of {LARGEST:,}. {_SMALLER}"
            )
    return base.refusal(problem, expected, settings)


_FILTER = base.stepped_filter(
    run=run,
    cost=_cost,
    role="closer",
    refusal=_refusal,
    instead="<reference>",
    options=(Option("grid", None, _species),),
    lattices=(13, 21, 34, 55, 89, 144, 233, 377),
    diagnostics=(
        Diagnostic("grid_cells", "cells in the largest window"),
        Diagnostic(
            "edge_mass",
            "mean probability on the edge of the grid",
            limit=2 * _EDGE,
            doubt=f"The counts outgrew the grid (see edge_mass). {_SMALLER}",
        ),
    ),
    failures={status.GRID_LIMIT: f"The grid would take over {LARGEST:,} numbers. {_SMALLER}"},
)
FILTER = replace(
    _FILTER, far_out=lambda _, mass: {"far_out": mass}, snapshots=_snapshots, sizes=_sizes
)
