"""What every reader collects, and the checks that turn it into a `Network`."""

import math
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter

from ...checks import first_of
from ...errors import ModelError, shorten, suggestion
from ...model.distributions import COUNTING
from ...model.events import Event, assigned_by
from ...model.expression import TIME, Expr, extent, literal, names, names_through, substitute
from ...model.limits import (
    MAX_DEPTH,
    MAX_EVENT_RULES,
    MAX_REACTIONS,
    MAX_SPECIES,
    MAX_STOICHIOMETRY,
    MAX_TERMS,
)
from ...model.measurements import Measurement
from ...model.network import Network, Reaction
from ...model.origins import random_names, start_formulas
from ...model.signals import is_drawn, is_signal
from ...model.values import resolve


@dataclass
class Draft:
    """A model's statements. `species` and `where` give the place of each name in the source."""

    species: dict[str, str] = field(default_factory=dict)
    declared: set[str] = field(default_factory=set)
    boundary: set[str] = field(default_factory=set)
    reactions: list[Reaction] = field(default_factory=list)
    values: dict[str, Expr] = field(default_factory=dict)
    rules: dict[str, Expr] = field(default_factory=dict)
    drives: dict[str, Expr] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    measurements: list[Measurement] = field(default_factory=list)
    where: dict[str, str] = field(default_factory=dict)

    def formulas(self) -> list[tuple[str, Expr]]:
        """Every formula, with its place."""
        placed = [(r.where, r.propensity) for r in self.reactions]
        placed += [(self.where[name], x) for name, x in (self.values | self.rules).items()]
        placed += [(self.where[f"{name}'"], x) for name, x in self.drives.items()]
        placed += [
            (each.where, x) for each in self.measurements for x in (each.period, each.distribution)
        ]
        return placed + [(event.where, x) for event in self.events for x in event.formulas()]

    def claim(self, name: str, where: str) -> None:
        """Reserve a name for one definition."""
        if name in self.where:
            raise ModelError(f"{name!r} is defined twice, first at {self.where[name]}; keep one")
        self.where[name] = where

    def add_species(self, name: str, where: str) -> None:
        """Note a species where it first appears."""
        self.species.setdefault(name, where)
        if len(self.species) > MAX_SPECIES:
            raise ModelError(f"the model passes the limit of {MAX_SPECIES:,} species")

    def add_reaction(self, reaction: Reaction) -> None:
        """Note a reaction and its name."""
        if any(n > MAX_STOICHIOMETRY for _, n in reaction.reactants + reaction.products):
            raise ModelError(f"a stoichiometry passes the limit of {MAX_STOICHIOMETRY:,}")
        if reaction.name:
            self.claim(reaction.name, reaction.where)
        self.reactions.append(reaction)
        if len(self.reactions) > MAX_REACTIONS:
            raise ModelError(f"the model passes the limit of {MAX_REACTIONS:,} reactions")

    def add_measurement(self, measurement: Measurement) -> None:
        """Note a measurement and its name."""
        self.claim(measurement.name, measurement.where)
        self.measurements.append(measurement)

    def add_event(self, event: Event) -> None:
        """Note an event and its name."""
        if event.name:
            self.claim(event.name, event.where)
        self.events.append(event)
        if len(self.events) > MAX_EVENT_RULES:
            raise ModelError(f"the model passes the limit of {MAX_EVENT_RULES:,} events")


def finish(draft: Draft) -> Network:
    """Check a draft as a whole. The order of its definitions does not matter."""
    if not draft.reactions and not draft.measurements:
        raise ModelError("The model has no reaction; write one per line, as in 'A -> B; k*A'.")
    formulas = draft.formulas()
    read = set().union(*(names(expr) for _, expr in formulas))
    if "pi" in read and "pi" not in draft.where | draft.species:
        draft.values["pi"] = math.pi
    _check_names(draft, formulas)
    _check_targets(draft)
    follow(draft, {name for name, x in draft.values.items() if is_signal(x)})
    _check_case(draft, read)
    _check_size(draft, formulas, _definition_order(draft))
    values = dict.fromkeys(draft.species.keys() - draft.rules.keys(), 0.0) | draft.values
    species = [*draft.species, *_counting_rules(draft)]
    order = sorted(values.keys() - draft.species.keys()) + [s for s in species if s in values]
    net = Network(
        species=tuple(species),
        reactions=tuple(draft.reactions),
        values=tuple((name, values[name]) for name in order),
        rules=tuple(sorted(draft.rules.items())),
        boundary=tuple(name for name in species if name in draft.boundary),
        events=tuple(draft.events),
        drives=tuple(sorted(draft.drives.items())),
        measurements=tuple(draft.measurements),
    )
    _check_species(draft, net, read)
    _check_distributions(draft, net)
    _check_inputs(draft, net)
    _check_drives(draft, net)
    resolve(net, where=draft.where)
    return net


def follow(draft: Draft, changing: set[str]) -> None:
    """Make a rule of each parameter that is a formula of some names which change over time.

    A count, a random value, and what an event reads or sets, keep their values at time 0.
    """
    in_events = [x for event in draft.events for x in event.formulas()]
    kept = {*draft.species, *draft.drives, *assigned_by(draft.events)}
    kept = kept.union(*(names_through(x, draft.rules) for x in in_events))
    counts = {x for r in draft.reactions for x, _ in r.reactants + r.products} - draft.boundary
    changing = set(changing)
    if changing:
        for name in _definition_order(draft):
            formula = draft.rules.get(name, draft.values.get(name, 0.0))
            if names(formula).isdisjoint(changing) or name in changing:
                continue
            if name not in draft.rules:
                if name in kept or is_drawn(formula):
                    continue
                count = first_of(sorted(names(formula) & counts - changing))
                if count is not None:
                    raise ModelError(
                        f"{draft.where[name]}: {name!r} is a formula of what changes over time, "
                        f"and of the first count of {count!r}. Write "
                        f"'{name} := ...' with a parameter in place of that count."
                    )
                draft.rules[name] = draft.values.pop(name)
            changing.add(name)


def _check_names(draft: Draft, formulas: list[tuple[str, Expr]]) -> None:
    known = {**draft.species, **draft.values, **draft.rules}
    measured = {x.name for x in draft.measurements}
    if TIME in known or TIME in measured:
        where = draft.where.get(TIME) or draft.species[TIME]
        raise ModelError(f"{where}: 'time' is the clock, and cannot be set or counted; rename it.")
    labelled: list[Reaction | Event | Measurement] = [
        *draft.reactions,
        *draft.events,
        *draft.measurements,
    ]
    for item in labelled:
        if item.name in known:
            raise ModelError(
                f"{item.where}: {item.name!r} is defined twice, as a label and as a species; "
                "rename the label."
            )
    for where, expr in formulas:
        name = first_of(sorted(names(expr) - known.keys() - {TIME}))
        if name is not None:
            if name in measured:
                raise ModelError(
                    f"{where}: {name!r} is a measurement, which no propensity or other formula can "
                    "read. Use the counts that it measures."
                )
            if name in ("t", "T", "Time", "TIME"):
                raise ModelError(
                    f"{where}: {name!r} has no value. For the time write 'time', and else add "
                    f"'{name} = ...'."
                )
            if name.lower() in ("nan", "inf", "infinity"):
                raise ModelError(f"{where}: {name} is not a finite number; give one that is.")
            raise ModelError(
                f"{where}: {name!r} has no value: it is read, but never set or made. "
                f"Add '{name} = ...', or correct the name. {suggestion(name, known)}"
            )


def _check_targets(draft: Draft) -> None:
    """What an event or a rate changes must have a value of its own."""
    targets = [(x.where, name) for x in draft.events for name, _ in x.assignments]
    for where, name in targets + [(draft.where[f"{name}'"], name) for name in draft.drives]:
        if name in draft.rules:
            raise ModelError(f"{where}: {name!r} has a rule, so nothing else can set it; drop one.")
        if name not in draft.values and name not in draft.species:
            raise ModelError(
                f"{where}: {name!r} has no value to start from. Add '{name} = ...', or correct the "
                f"name. {suggestion(name, {**draft.species, **draft.values})}"
            )


def _check_drives(draft: Draft, net: Network) -> None:
    """A rate rule makes a schedule, which is not random, or else a continuous variable."""
    for name, rate in net.drives:
        where = draft.where[f"{name}'"]
        opening = f"{where}: the rate rule of {name!r}"
        if name in net.moving:
            raise ModelError(
                f"{opening} changes a count that a reaction changes too. Write ${name} in the "
                f"reactions, or write the rule as reactions: {name}' = a - b becomes "
                f"'-> {name}; a' and '{name} -> ; b'."
            )
        if name in net.continuous and name in net.assigned:
            raise ModelError(
                f"{opening} makes it a continuous variable, which no event can set. Have the "
                "event set a parameter of that rule."
            )
        read = names(substitute(rate, net.expanded_rules))
        random = (read | {name}).intersection(random_names(net))
        if random and name not in net.continuous:
            raise ModelError(
                f"{opening} involves {min(random)!r}, which is random, so it is no schedule. Write "
                f"'{name} := ...' as a formula in time."
            )


def _check_distributions(draft: Draft, net: Network) -> None:
    """Only a distribution of counts takes random arguments."""
    formulas = start_formulas(net)
    random = set(random_names(net))
    for name, distribution in net.random.items():
        if distribution[0] not in COUNTING and (read := sorted(names(formulas[name]) & random)):
            raise ModelError(
                f"{draft.where[name]}: the arguments of {distribution[0]}() cannot be random, as "
                f"{read[0]!r} is. Draw with fixed ones, and combine the two in a formula, as in "
                f"'{name} = {read[0]}*u'."
            )


def _check_inputs(draft: Draft, net: Network) -> None:
    """A signal changes by itself alone, and frames come at set times."""
    changed = {*net.moving, *net.assigned, *draft.drives}
    varying = {TIME, *changed, *net.signals, *random_names(net)}
    for each in net.measured.values():
        if read := sorted(names(each.period) & varying):
            raise ModelError(
                f"{each.where}: the period of {each.name!r} must be constant, and {read[0]!r} is "
                "not. A record that is passed to filter_record may have any times."
            )
    for name, process in net.signals.items():
        if name in changed:
            raise changed_signal(draft.where[name], name)
        if read := sorted(names(substitute(process, net.expanded_rules)) & varying):
            raise ModelError(
                f"{draft.where[name]}: the arguments of the signal {name!r} must be constant, and "
                f"{read[0]!r} is not. Give it fixed ones, and combine the two in a rule."
            )


def changed_signal(where: str, name: str) -> ModelError:
    """The error for a signal that something else would change."""
    return ModelError(
        f"{where}: {name!r} is a signal, so no reaction, event or rate rule can change it. Write "
        f"${name} in the reactions, or let the signal drive the making of a species."
    )


def _check_case(draft: Draft, read: set[str]) -> None:
    """`a` beside `A` is a slip, unless each is set or declared and has a use."""
    by_case: dict[str, str] = {}
    unused = [name for name in draft.values if name not in read and name not in draft.species]
    for name in [*draft.species, *unused]:
        other = by_case.setdefault(name.casefold(), name)
        if other == name or other not in draft.species:
            continue
        meant = {name, other} if name in draft.species else {other}
        if not all(each in draft.where or each in draft.declared for each in meant):
            raise ModelError(
                f"{draft.species.get(name) or draft.where[name]}: {name!r} differs from the "
                f"species {other!r} only by case. Use one spelling or, if both are meant, "
                "give each a value."
            )


def _definition_order(draft: Draft) -> list[str]:
    uses = {name: sorted(names(x)) for name, x in (draft.values | draft.rules).items()}
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        cycle = error.args[1]
        raise ModelError(
            f"{draft.where[cycle[0]]}: circular definition {shorten(' -> '.join(cycle))}; "
            "give one of these a number."
        ) from None


def _check_size(draft: Draft, formulas: list[tuple[str, Expr]], order: list[str]) -> None:
    """Measure formulas with their rules written out, without writing them out."""
    known: dict[str, tuple[int, int]] = {}
    for name in order:
        if name in draft.rules:
            size, depth = extent(draft.rules[name], known)
            known[name] = min(size, MAX_TERMS + 1), depth
    terms = 0
    for where, expr in formulas:
        size, depth = extent(expr, known)
        terms += size
        # Printed with brackets, a level of a formula costs the parser up to two.
        if terms > MAX_TERMS or depth > MAX_DEPTH // 2:
            raise ModelError(
                f"{where}: with rules written out, the formulas pass the limit of {MAX_TERMS:,} "
                f"terms or a depth of {MAX_DEPTH // 2}; simplify them."
            )


def _counting_rules(draft: Draft) -> list[str]:
    """Rules that add up species, such as `total := A + 2*B`, are counted with the species."""

    def counts(expr: Expr) -> bool:
        if not isinstance(expr, tuple):
            return expr in draft.species or (isinstance(expr, float) and expr.is_integer())
        return expr[0] in ("add", "neg", "mul") and all(map(counts, expr[1:]))

    expanded: dict[str, Expr] = {}
    for name in _definition_order(draft):
        if name in draft.rules:
            expanded[name] = substitute(draft.rules[name], expanded)
    return sorted(
        name
        for name, expr in expanded.items()
        if name not in draft.species and literal(expr) is None and names(expr) and counts(expr)
    )


def _check_species(draft: Draft, net: Network, read: set[str]) -> None:
    made = {name for change in net.changes for name, n in change.items() if n > 0}
    made |= net.assigned | draft.drives.keys()
    for name, where in draft.species.items():
        if name in draft.rules and name in net.dynamic:
            raise ModelError(
                f"{draft.where[name]}: {name!r} has a rule and is changed by a reaction; "
                f"drop the rule, or write ${name} in the reactions."
            )
        if name in read and name not in made and name not in draft.where:
            raise ModelError(
                f"{where}: species {name!r} is read, but never set or made, so it would stay 0. "
                f"Add '{name} = ...' (0 will do), or correct the name."
            )
