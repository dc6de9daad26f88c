"""Checks of the arguments that the public functions share. Each error names the remedy."""

from collections.abc import Iterable, Mapping
from itertools import combinations, compress
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..checks import between, first_of, one_of, whole_number
from ..errors import ModelError, PathmiWarning, SharedJumpWarning, shorten, suggestion, warn_at_call
from ..execution.sweep import Parameters, Sweep, make_sweep
from ..model.expression import TIME, walk
from ..model.expression import names as names_in
from ..model.network import Network
from ..model.origins import random_names
from ..model.values import Values, as_numbers, canonical, own_name, require_network, settable
from ..observation.observers import Flow, Species, both_ways, flow_problem, shared_reactions
from ..simulation.equilibration.rate_problem import MOST_WORK
from ..system.conservation import dependents
from ..system.ending import ending_of, lasting_structure
from ..system.inputs import with_firings, with_typical_signals
from ..system.lowering import with_draws
from ..system.onset import onsets
from ..system.random_timing import with_set_times
from ..system.ranges import at_any_time, live_structure, ranges_at_start, reach
from ..system.reaction_system import ReactionSystem
from ..system.start_structure import with_stationary_start
from ..system.time.switching import value_at
from ..system.time.timing import timing_of
from ..system.totals import weights_of, with_totals
from ..theory.lattices import USUAL_PRECISION, lattice_errors
from .labels import reserved_names

Names: TypeAlias = str | Iterable[str]
OBSERVE_MODES = ("counts", "reactions")
STARTS = ("initial", "stationary")


def species_names(net: Network, names: Names, role: str, optional: bool = False) -> Species:
    """What can be observed, from a list or from names joined by commas."""
    require_network(net)
    if isinstance(names, Mapping) or hasattr(names, "columns"):
        raise ValueError(
            f"{role} takes species' names, not a {type(names).__name__}, whose data would be "
            'ignored. Pass the names alone, as in ["B"], or give a recording to filter_record.'
        )
    if isinstance(names, str) and canonical(names) in dict(net.aliases):
        names = [names]
    if isinstance(names, str):
        names = [name.strip() for name in names.split(",") if names or not optional]
    names = () if names is None and optional else names
    names = sorted(names, key=str) if isinstance(names, set | frozenset) else names
    listed = names if isinstance(names, Iterable) else [names]
    chosen = tuple(dict.fromkeys(own_name(net, name) for name in listed))
    if not chosen and not optional:
        raise ValueError(f"{role} is empty; name at least one species.")
    others = [*net.signals, *net.measured, *(x.name for x in net.reactions if x.name)]
    for name in (x for x in chosen if x not in others):
        if name in net.continuous:
            raise ValueError(
                f"{name!r} in {role} is a continuous variable, which has no events to observe. "
                f"Name what drives it, or measure it, as in 'every 1: F ~ normal({name}, 0.1)'."
            )
        if name in net.expanded_rules:
            weights_of(net, name)
        elif name in random_names(net) and name not in (*net.random, *net.moving):
            raise ValueError(f"{name!r} in {role} is computed from a random value; name that one.")
        elif name in net.parameters and name not in net.random:
            raise ValueError(
                f"{name!r} in {role} is a parameter with one value, so there is nothing to learn "
                f"about it. Make it random, as in '{name} ~ choice(1, 2)', make it a signal with "
                f'extend(net, "{name} ~ telegraph(...)"), or name a species.'
            )
        elif name not in net.species and name not in net.random:
            known = suggestion(name, [*dict(net.aliases), *net.species, *net.random, *others])
            raise ValueError(f"Unknown species {name!r} in {role}. {known}")
    return chosen


def sides(net: Network, source: Names, target: Names, given: Names) -> Flow:
    """The source, the target and what is given, with no name in common."""
    roles = {"source": source, "target": target, "given": given}
    by_role = {role: species_names(net, x, role, role == "given") for role, x in roles.items()}
    for first, second in combinations(by_role, 2):
        if shared := [name for name in by_role[first] if name in by_role[second]]:
            raise ValueError(
                f"{first} and {second} overlap: both hold {', '.join(shared)}. A path says all "
                "there is about itself; give each species one role."
            )
    return by_role["source"], by_role["target"], by_role["given"]


def sweep_for(
    net: Network,
    parameters: Parameters,
    named: Species,
    start: str = "initial",
    taken: Iterable[str] = (),
    drawn: bool = True,
    placeholders: Mapping[str, float] | None = None,
    has_paths: bool = True,
) -> Sweep:
    """The sweep of a call that observes the `named`. If `drawn`, its paths carry random values."""
    require_network(net)
    if has_paths and net.continuous:
        raise ModelError(
            f"The rate rule of {net.continuous[0]!r} reads a count or a signal, so it is a "
            "continuous variable, and no path with one can be simulated or filtered. Use "
            "mean_field or a theory such as analytical_information, or write the rule as reactions."
        )
    stationary = one_of("start", start, STARTS) == "stationary"

    def lower(system: ReactionSystem) -> ReactionSystem:
        name = first_of(
            x for x in named if x in net.random and x not in (*net.species, *system.random)
        )
        if name is not None:
            raise ValueError(
                f"parameters gives {name} a number, so it is no longer random; drop one."
            )
        system = with_totals(with_firings(system, named), named)
        system = with_typical_signals(system) if stationary or not drawn else system
        system = with_draws(with_set_times(system)) if drawn else system
        return with_stationary_start(system) if stationary else system

    return make_sweep(net, parameters, reserved_names().union(taken), lower, placeholders)


def warn_of_sides(
    sweep: Sweep, source: Species, target: Species, times: np.ndarray | None = None
) -> None:
    """Say why a mutual information is infinite, up to some times or ever; or why it has to be 0."""
    net = sweep.net
    start = ranges_at_start(net, sweep.values)
    fires = [np.any(each) for each in reach(net, at_any_time(net, start))[0]]
    shared = [k for k in shared_reactions(net, source, target) if fires[k]]
    if shared and times is not None:
        earliest = (onsets(net, point, times) for point in sweep.points())
        shared = next(filter(None, ([k for k in shared if x[k] < times[-1]] for x in earliest)), [])
    if shared:
        reaction = sweep.model.reactions[shared[0]]
        warn_at_call(
            SharedJumpWarning(
                f"{reaction.where}: '{shorten(str(reaction), 120)}' changes both the source and "
                "the target. They share its firing times, so their mutual information is infinite. "
                "Each transfer entropy is finite; read those."
            )
        )
    varying = set(random_names(net)).union(*compress(net.changes, fires))
    varying |= net.measured.keys()
    for name in (x for x in source + target if varying.isdisjoint(names_in(net.written_out(x)))):
        if name in net.boundary:
            cause = "it is a boundary species, which reactions leave alone. Write it without the $"
        elif name in net.dynamic:
            cause = "no reaction that changes it can fire. Check the initial counts and the rates"
        else:
            cause = "no reaction changes it. Add one, or name another species"
        message = f"{name} is the same in every cell, so it carries no information: {cause}."
        warn_at_call(PathmiWarning(message))


def warn_of_ended_links(sweep: Sweep, net: ReactionSystem, flow: Flow) -> None:
    """Say where a stationary rate is 0 only because the schedule switches the link off."""

    def is_linked(structure: ReactionSystem) -> bool:
        return bool(flow_problem(structure, both_ways(*flow), "counts").observers)

    if net.timed:
        for point in sweep.some_points():
            ending = ending_of(net, point, "")
            ever = live_structure(net, at_any_time(net, ranges_at_start(net, point)))
            if not is_linked(lasting_structure(net, ending.point)) and is_linked(ever):
                message = (
                    "The stationary rate is 0, since the schedule switches off every link between "
                    "the source and the target in the long run. For the information that passes "
                    "before that, use path_information."
                )
                return warn_at_call(PathmiWarning(message))


def warn_of_lattices(sweep: Sweep, net: ReactionSystem) -> None:
    """Say where no lattice is fine enough for a continuous signal."""
    points = sweep.some_points() if net.units else []
    for point in points:
        overrides = {x: point[x] for x in (*sweep.overrides, *sweep.model.random) if x in point}
        errors = lattice_errors(net, overrides)
        for name, error in (x for x in errors.items() if x[1] > USUAL_PRECISION):
            message = (
                f"Even the finest lattice of the signal {name} may put the information {error:.1%} "
                "off, since a law that reads it is very steep, or a measurement of it very sharp. "
                "Write a smoother one."
            )
            return warn_at_call(PathmiWarning(message))


def warn_of_conserved(net: ReactionSystem, names: Species) -> None:
    """A species that the others fix tells nothing beyond them, which hides its links in a map."""
    tied = [item for item in dependents(net, names) if item.weights]
    if tied:
        hidden = {x for item in tied for x in (item.name, *dict(item.weights))}
        warn_at_call(
            PathmiWarning(
                f"By conservation, each of {', '.join(x for x in names if x in hidden)} follows "
                "from the rest of the map, so given the rest, no flow from it shows. Leave "
                f"{', '.join(item.name for item in tied)} out of species, or another of each law."
            )
        )


def output_times(time: ArrayLike) -> np.ndarray:
    """Increasing times, or 101 even ones from 0 to a horizon."""
    times = as_numbers("time", time)
    if not np.isfinite(times).all() or (times < 0).any():
        raise ValueError(f"time must be finite and not negative, but is {shorten(str(time))}.")
    if times.ndim == 0 and times > 0:
        return np.linspace(0.0, float(times), 101)
    if times.ndim != 1 or not len(times):
        raise ValueError("time must be a positive horizon, or a 1-D sequence of output times.")
    if (np.diff(times) <= 0).any():
        raise ValueError("time is unsorted or repeats a value; give strictly increasing times.")
    return times


def sample_numbers(samples: int | range) -> range:
    """The samples to draw, from a count or a range."""
    if not isinstance(samples, range):
        return range(whole_number("samples (unless it is a range)", samples, 1))
    if not samples or min(samples[0], samples[-1]) < 0 or max(samples[0], samples[-1]) >= 2**62:
        raise ValueError(f"samples must hold numbers from 0 to 2**62, but is {samples!r}.")
    return samples


def checked_seed(seed: object) -> int:
    """A seed that fits 64 bits."""
    return whole_number("seed", seed, 0, 2**64 - 1)


def checked_work(max_work: object) -> float:
    """A cap on the work at one point."""
    return between("max_work", max_work, 1e8, MOST_WORK)


def warn_of_idle_events(net: ReactionSystem, values: Values) -> None:
    """By Antimony's rule, `at (time >= 0)` never fires, which in a sweep is seldom meant."""
    for event in timing_of(net).events:
        if event.initially and TIME in walk(event.trigger):
            before = value_at(event.trigger, values, -1e-300) != 0
            now = value_at(event.trigger, values, 0.0) != 0
            if np.any(now & ~np.asarray(before)):
                message = (
                    f"{event.where}: the trigger already holds at time 0, so the event does not "
                    "fire then. If it should, write 'at (trigger), t0 = false: ...'."
                )
                warn_at_call(PathmiWarning(message))


def ranges_of(
    net: Network, over: Mapping[str, ArrayLike], most: int
) -> dict[str, tuple[float, float]]:
    """The bounds of each parameter of a search."""
    if not isinstance(over, Mapping) or not 1 <= len(over) <= most:
        raise ValueError(
            f'over must map 1 to {most} parameters to ranges, as in {{"k1": (0.1, 10)}}.'
        )
    ranges = {}
    for key, value in over.items():
        name = settable(net, key)
        ends = as_numbers(f"The range of {key}", value)
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] >= ends[1]:
            raise ValueError(
                f"The range of {name} must be two finite numbers (low, high), with low below "
                f"high, not {value!r}. To fix it, use parameters."
            )
        ranges[name] = float(ends[0]), float(ends[1])
    return ranges
