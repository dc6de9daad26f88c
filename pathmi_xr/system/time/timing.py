"""How a network depends on time, read off its formulas.

A *schedule* is the same on every path, so every observer knows it: laws in time, driven parameters,
and events at set times that give a parameter a value, set a count or add to one. It shows in the
laws as *levels*, which change in steps, and *curves*, which change smoothly between those steps.
Any other event makes the network *reactive*, and then all its events are followed path by path.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations

from ...errors import ModelError, shorten
from ...model.events import SINCE, SPAN, Event, assigned_by, coefficients
from ...model.expression import STEPS, TIME, Expr, evaluate, is_operation, names, walk
from ...model.values import point_values
from ..reaction_system import ReactionSystem
from .triggers import glides, with_instants


@dataclass(frozen=True)
class Timing:
    """All formulas here are written out."""

    #: The events, less their assignments to parameters that nothing reads.
    events: tuple[Event, ...] = ()
    #: The names, other than dynamic species, whose values change; and the species that are set.
    held: tuple[str, ...] = ()
    resets: tuple[str, ...] = ()
    #: The event that makes the network reactive, if any.
    reactive: Event | None = None
    #: The `held` names come first. A reactive network has no others, and no curves.
    levels: tuple[Expr, ...] = ()
    curves: tuple[Expr, ...] = ()
    #: The reactions whose laws change between the levels' steps.
    gliding: tuple[int, ...] = ()

    @property
    def active(self) -> bool:
        """Whether the paths depend on it."""
        return bool(self.events or self.levels or self.gliding)


def largest_parts(formulas: Iterable[Expr], wanted: Callable[[Expr], bool]) -> tuple[Expr, ...]:
    """The wanted parts of some formulas that are not within another, each once."""

    def search(expr: Expr) -> Iterator[Expr]:
        if wanted(expr):
            yield expr
        elif isinstance(expr, tuple):
            for operand in expr[1:]:
                yield from search(operand)

    return tuple(dict.fromkeys(part for expr in formulas for part in search(expr)))


def with_names(expr: Expr, parts: Mapping[Expr, Expr]) -> Expr:
    """A formula with some of its parts replaced, the largest first."""
    if expr in parts or not isinstance(expr, tuple):
        return parts.get(expr, expr)
    return (expr[0], *(with_names(operand, parts) for operand in expr[1:]))


def steps_in(formulas: Iterable[Expr], species: Iterable[str]) -> tuple[Expr, ...]:
    """The parts of some formulas that change with time in steps, whatever the counts."""
    return largest_parts(
        formulas, lambda x: TIME in names(x) and names(x).isdisjoint(species) and not glides(x)
    )


def _live_events(net: ReactionSystem) -> tuple[Event, ...]:
    formulas = [r.propensity for r in net.reactions] + [x for _, x in net.drives]
    formulas += [x for event in net.events for x in event.formulas()] + [*net.species]
    formulas += [x.distribution for x in net.measurements]
    read = set().union(*(names(net.expanded_rules.get(x, x)) for y in formulas for x in names(y)))
    events = (
        replace(event, assignments=tuple(x for x in event.assignments if x[0] in read))
        for event in net.events
    )
    written = (event.rewritten(net.written_out) for event in events if event.assignments)
    species = set(net.dynamic)
    return tuple(replace(x, trigger=with_instants(x.trigger, species)) for x in written)


def _reacts(event: Event, species: set[str], carried: tuple[str, ...]) -> bool:
    """Whether an event's time or effect depends on the path."""
    if any(names(x) & species for x in event.conditions()):
        return True
    for name, expr in event.assignments:
        terms = list(expr[1:]) if is_operation(expr, "add") else [expr]
        at_once = event.delay in (None, 0.0) or not event.from_trigger
        if name in terms and at_once and not any(is_operation(x, "neg") for x in terms):
            terms.remove(name)
        if name in carried or any(names(x) & species for x in terms):
            return True
    return False


def _tossed(net: ReactionSystem, events: tuple[Event, ...]) -> Iterator[Event]:
    """Events whose order is left to chance, since their priorities are equal, and matters.

    A tie that does not show in the formulas is refused when the schedule meets it.
    """
    ranked = [x for x in events if x.priority is not None]
    point = point_values(net, {}) if ranked else {}
    equals = defaultdict[float, list[Event]](list)
    for event in ranked:
        equals[float(evaluate(event.priority or 0.0, point))].append(event)
    for a, b in (pair for each in equals.values() for pair in combinations(each, 2)):
        together = (a.trigger, a.delay) == (b.trigger, b.delay) and (a.disturbs(b) or b.disturbs(a))
        shared = dict(a.assignments).keys() & dict(b.assignments)
        if together or (shared and a.priority == b.priority):
            yield b


@lru_cache(maxsize=64)
def timing_of(net: ReactionSystem) -> Timing:
    """Sort a network's dependence on time."""
    if not net.timed:
        return Timing()
    events = _live_events(net)
    species = set(net.dynamic)
    laws = net.propensities
    assigned = assigned_by(events)
    driven = dict(net.drives)
    held = sorted(assigned - species - driven.keys())
    held += [x for name in driven for x in coefficients(name)]
    if driven:
        held += [SINCE, SPAN]
    reacting = (x for x in events if _reacts(x, species, net.carried))
    reactive = next(reacting, next(_tossed(net, events), None))
    timing = Timing(events, tuple(held), tuple(sorted(assigned & species)), reactive, tuple(held))
    if reactive:
        return replace(timing, gliding=tuple(k for k, x in enumerate(laws) if TIME in names(x)))
    measured = (x for each in net.measured.values() for x in each.arguments)
    steps = steps_in((*laws, *measured), species)

    def is_curve(expr: Expr) -> bool:
        return expr in steps or (TIME in names(expr) and names(expr).isdisjoint(species))

    curves = [tuple(filter(glides, largest_parts([law], is_curve))) for law in laws]
    return replace(
        timing,
        levels=(*held, *steps),
        curves=tuple(dict.fromkeys(x for each in curves for x in each)),
        gliding=tuple(k for k, each in enumerate(curves) if each),
    )


def require_schedule(net: ReactionSystem) -> None:
    """Refuse what no filter or theory can follow."""
    if event := timing_of(net).reactive:
        shown = next(x for x in net.events if (x.where, x.name) == (event.where, event.name))
        raise ModelError(
            f"{event.where}: the event '{shorten(str(shown), 120)}' depends on the state or on a "
            "random value, which no filter or theory can follow; they take events at set times "
            "that give a value or add to a count, and events on parameters at times that "
            "choice() draws. Use simulate or mean_field, or write the event as a fast "
            "reaction."
        )
    if not net.timed:
        return
    for reaction, law in zip(net.reactions, net.propensities, strict=True):
        for part in walk(law):
            jumps = is_operation(part, *STEPS) and any(map(glides, part[1:]))
            if jumps and not names(part).isdisjoint(net.dynamic):
                raise ModelError(
                    f"{reaction.where}: '{shorten(str(reaction), 120)}' jumps at a time that "
                    "depends on a count or a continuous random value, which no filter or theory "
                    "can follow. Use simulate or mean_field, draw the time with choice(), or write "
                    "a smooth law."
                )
