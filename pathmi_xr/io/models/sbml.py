"""SBML levels 2 and 3 as networks of molecule counts.

A species' name is always its count. Where SBML means a concentration, the formula divides by the
compartment's size. A kinetic law is substance per time, so it is a propensity once the substance
is counted in molecules.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from graphlib import CycleError

import libsbml
import numpy as np

from ...errors import ModelError
from ...model.distributions import COUNTING, is_distribution
from ...model.events import Event
from ...model.expression import (
    TIME,
    Expr,
    evaluate,
    is_operation,
    literal,
    names,
    names_through,
    number,
    product,
    total,
)
from ...model.limits import COUNT_ROUNDING
from ...model.network import Network, Reaction, Side
from ...model.values import canonical, resolve
from .conversion import Conversion, convert_powers, report, split_reactions, unused_name
from .document import read_document
from .draft import Draft, finish
from .formula import NAME, checked_name
from .mathml import SETTING, MathReader
from .observables import count_observables
from .units import changed_by, relative_sizes

#: A priority above any of a model's own (derived).
_FIRST = 1e300


def parse_sbml(text: str, conversion: Conversion, *, antimony: bool = False) -> Network:
    """Read an SBML document. One translated from `antimony` keeps that language's defaults."""
    document = read_document(text)
    model = document.getModel()
    if not model.getNumReactions():
        raise ModelError(
            "The model has no reaction, so it is one of differential equations. Write each term as "
            "a reaction: x' = a - b becomes '-> x; a' and 'x -> ; b'."
        )
    if item := model.getElementBySId(TIME):
        taken = {each.getId() for each in model.getListOfAllElements()}
        item.setId(other := unused_name(TIME, taken))
        for each in model.getListOfAllElements():
            each.renameSIdRefs(TIME, other)
        report("The name 'time' is the clock's", [f"the model's own is now {other!r}"])
    reader = _Reader(model, conversion.counts_per_unit, antimony)
    net = reader.network()
    if conversion.split_reversible or (conversion.split_reversible is None and not antimony):
        reversible = {item.getId() for item in model.getListOfReactions() if item.getReversible()}
        net = split_reactions(net, reversible)
    net = convert_powers(net, conversion.falling_factorials)
    return replace(net, aliases=reader.aliases(net))


def _place(item: libsbml.SBase) -> str:
    return f"{item.getElementName()} {item.getId()!r}"


@contextmanager
def _located(item: libsbml.SBase) -> Iterator[str]:
    try:
        yield _place(item)
    except ModelError as error:
        raise ModelError(f"{_place(item)}: {error}.") from None


class _Reader:
    """Fills a draft from one libsbml model."""

    def __init__(self, model: libsbml.Model, counts_per_unit: float | None, antimony: bool) -> None:
        self.model = model
        self.antimony = antimony
        self.draft = Draft()
        self.species = {item.getId(): item for item in model.getListOfSpecies()}
        self.reactions = {item.getId(): item for item in model.getListOfReactions()}
        self.quantities = [*model.getListOfCompartments(), *model.getListOfParameters()]
        self.references = {
            reference.getId(): reference
            for item in self.reactions.values()
            for reference in [*item.getListOfReactants(), *item.getListOfProducts()]
            if reference.isSetId()
        }
        self.taken = {*self.species, *self.reactions, *(item.getId() for item in self.quantities)}
        self.math = MathReader(model, self.symbol, self.draw)
        self.draws: set[str] = set()
        self.laws: dict[str, Expr] = {}
        self.scale: Expr = 1.0
        self.sizes = relative_sizes(model, counts_per_unit)
        #: The names that change with time, what was assumed for lack of a value, and the
        #: parameters that a stoichiometry was computed from.
        self.changing = {x.getVariable() for x in model.getListOfRules() if x.isRate()}
        for event in model.getListOfEvents():
            self.changing |= {x.getVariable() for x in event.getListOfEventAssignments()}
        self.assumed: dict[str, str] = {}
        self.baked: set[str] = set()
        #: The species that some reaction lists with no stoichiometry, as PySB does.
        self.counted_once: dict[str, None] = {}
        if counts_per_unit is not None:
            self.scale = self.new_parameter("counts_per_unit", counts_per_unit)

    def network(self) -> Network:
        draft = self.draft
        model = self.model
        for name, item in self.species.items():
            with _located(item) as where:
                draft.add_species(_identifier(item), where)
                draft.declared.add(name)
                if item.getBoundaryCondition() or item.getConstant():
                    draft.boundary.add(name)
        assignments = [*model.getListOfRules(), *model.getListOfInitialAssignments()]
        for item in assignments:
            if item.getId() not in self.references:
                self.assign(item)
        assigned = {item.getId() for item in assignments if item.getElementName() != "rateRule"}
        for item in [*model.getListOfSpecies(), *self.quantities]:
            if item.getId() not in assigned:
                self.declare(item)
        for item in model.getListOfReactions():
            with _located(item) as where:
                sides = self.side(item.getListOfReactants()), self.side(item.getListOfProducts())
                size = next((self.sizes[name] for name in changed_by(model, item)), 1.0)
                law = product(self.scale, size, self.law(item))
                draft.add_reaction(Reaction(*sides, law, _identifier(item), where))
        for item in model.getListOfEvents():
            with _located(item) as where:
                for event in self.events(item, where):
                    draft.add_event(event)
        volumes = {item.getId() for item in model.getListOfCompartments()}
        count_observables(draft, {*volumes - self.changing - draft.rules.keys(), str(self.scale)})
        needed = self.changing.union(self.species, *(names(x) for _, x in draft.formulas()))
        for name in self.assumed.keys() - needed:
            del self.assumed[name], draft.values[name], draft.where[name]
        report("Values that the model leaves out were assumed", [*self.assumed.values()])
        report("A stoichiometry was computed once, and will not follow these", sorted(self.baked))
        report("With no stoichiometry, each listing of these counts once", [*self.counted_once])
        return self.with_whole_counts()

    def aliases(self, net: Network) -> tuple[tuple[str, str], ...]:
        """Each `name` that no other element has, as a name or an id, with its element's id."""
        ids = dict(net.values + net.rules)
        items = [*self.species.values(), *self.quantities]
        named = [(canonical(x.getName()).strip(), x.getId()) for x in items if x.getId() in ids]
        counts = Counter(name for name, _ in named)
        return tuple((x, y) for x, y in named if x and counts[x] == 1 and x not in ids)

    def assigned(self, name: str, node: libsbml.ASTNode, at_start: bool = False) -> Expr:
        """What a formula sets a name to. A species is set to a count."""
        if name in self.references:
            raise ModelError("a stoichiometry that changes is not supported; give a whole number")
        if name not in self.taken or name in self.reactions:
            raise ModelError("it sets no species, parameter or compartment")
        expr = self.math.read(node, {SETTING: name} if at_start else {})
        return product(expr, self.divisor(self.species[name])) if name in self.species else expr

    def assign(self, item: libsbml.SBase) -> None:
        name = item.getId()
        kind = item.getElementName()
        draft = self.draft
        with _located(item) as where:
            expr = self.assigned(name, item.getMath(), kind == "initialAssignment")
            counting = is_distribution(draft.values.get(str(expr), 0.0), COUNTING)
            if expr in self.draws and (counting or name not in self.species):
                del draft.where[str(expr)]
                expr = draft.values.pop(str(expr))
            if kind == "rateRule" and name in self.species:
                volume = self.model.getCompartment(self.species[name].getCompartment())
                concentration = volume.getId() in names(self.divisor(self.species[name]))
                if concentration and not volume.getConstant():
                    raise ModelError(
                        "it drives a concentration in a changing volume; drive the amount"
                    )
            draft.claim(f"{name}'" if kind == "rateRule" else name, where)
            kinds = {"assignmentRule": draft.rules, "rateRule": draft.drives}
            kinds.get(kind, draft.values)[name] = expr

    def events(self, item: libsbml.Event, where: str) -> list[Event]:
        """The event, unless it can do nothing, and any that completes it.

        A concentration from the time of the trigger becomes a count by the volume at the time of
        the assignment. If that can differ, the event only sets the concentration aside, and a
        second one follows at once and makes all of its assignments.
        """

        def formula(part: libsbml.SBase | None) -> Expr | None:
            return self.math.read(part.getMath(), {}) if part and part.isSetMath() else None

        changes = {}
        trigger = formula(item.getTrigger())
        for each in filter(libsbml.EventAssignment.isSetMath, item.getListOfEventAssignments()):
            name = each.getVariable()
            expr = self.assigned(name, each.getMath())
            changes[name] = self.whole(name, expr) if name in self.species else expr
        if trigger is None or not changes:
            return []
        event = Event(
            trigger=trigger,
            assignments=tuple(changes.items()),
            delay=formula(item.getDelay()),
            priority=formula(item.getPriority()),
            initially=item.getTrigger().getInitialValue(),
            persistent=item.getTrigger().getPersistent(),
            from_trigger=item.getUseValuesFromTriggerTime(),
            name=_identifier(item) if item.isSetId() else "",
            where=where,
        )
        if not event.from_trigger or not any(self.is_resized(item, name) for name in changes):
            return [event]
        label = event.name or "event"
        aside = {}
        final = dict[str, Expr]()
        for each in filter(libsbml.EventAssignment.isSetMath, item.getListOfEventAssignments()):
            name = each.getVariable()
            final[name] = kept = self.new_parameter(f"{label}_{name}", 0.0)
            aside[kept] = self.math.read(each.getMath(), {})
            if name in self.species:
                final[name] = ("round", product(kept, self.divisor(self.species[name])))
        due = self.new_parameter(f"{label}_due", 0.0)
        second = Event(
            ("gt", due, 0.0),
            (*final.items(), (due, 0.0)),
            None,
            _FIRST * (1 + len(self.draft.events)),
            where=where,
        )
        return [replace(event, assignments=(*aside.items(), (due, 1.0))), second]

    def is_resized(self, item: libsbml.Event, name: str) -> bool:
        """Whether a species' volume may change between an event's trigger and its execution."""
        if name not in self.species:
            return False
        read = names_through(self.divisor(self.species[name]), self.draft.rules)
        if item.isSetDelay():
            return not read.isdisjoint({*self.changing, *self.species, TIME})
        others = (x for x in self.model.getListOfEvents() if x != item)
        return any(y.getVariable() in read for x in others for y in x.getListOfEventAssignments())

    def whole(self, name: str, count: Expr) -> Expr:
        """A count, rounded. A dose that is added stays a sum, which a schedule can hold."""
        symbol = self.symbol(name)
        divisor = self.divisor(self.species[name])
        match count if divisor != 1.0 else ("mul", count, 1.0):
            case ("mul", ("add", *terms), factor) if symbol in terms and factor == divisor:
                terms.remove(symbol)
                if not any(is_operation(x, "neg") for x in terms):
                    return ("add", name, self.whole(name, product(total(*terms), divisor)))
        value = literal(count)
        return count if value is not None and value.is_integer() else ("round", count)

    def declare(self, item: libsbml.SBase) -> None:
        with _located(item) as where:
            size: Expr = 1.0
            if item.getElementName() == "parameter":
                value = item.getValue() if item.isSetValue() else None
            elif item.getElementName() == "compartment":
                value = item.getSize() if item.isSetSize() else None
                if value is None and item.getSpatialDimensionsAsDouble() != 0:
                    value = self.assume(item, 1)
            elif item.isSetInitialConcentration():
                value = item.getInitialConcentration()
                size = product(item.getCompartment(), self.scale, self.sizes[item.getId()])
            else:
                value = (
                    item.getInitialAmount() if item.isSetInitialAmount() else self.assume(item, 0)
                )
                size = product(self.scale, self.sizes[item.getId()])
            if value is not None:
                self.draft.claim(_identifier(item), where)
                self.draft.values[item.getId()] = product(number(value), size)

    def assume(self, item: libsbml.SBase, value: float) -> float:
        """The value that Antimony, and other simulators, give to what has none."""
        if not self.antimony:
            self.assumed[item.getId()] = f"{item.getId()} = {value}"
        return value

    def new_parameter(self, name: str, value: float) -> str:
        name = checked_name(unused_name(name, self.taken))
        self.taken.add(name)
        self.draft.claim(name, f"parameter {name!r}")
        self.draft.values[name] = number(value)
        return name

    def draw(self, owner: str, distribution: Expr) -> str:
        """A new parameter with a distribution."""
        name = self.new_parameter(f"{owner}_draw", 0.0)
        self.draft.values[name] = distribution
        self.draws.add(name)
        return name

    def divisor(self, species: libsbml.Species) -> Expr:
        """The count that one unit of the species' symbol stands for."""
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise ModelError(f"the compartment of {species.getId()!r} is not defined")
        pointlike = compartment.getSpatialDimensionsAsDouble() == 0
        amount = species.getHasOnlySubstanceUnits() or pointlike
        volume = 1.0 if amount else compartment.getId()
        return product(volume, self.scale, self.sizes[species.getId()])

    def symbol(self, name: str) -> Expr:
        if name in self.species:
            divisor = self.divisor(self.species[name])
            return name if divisor == 1.0 else ("div", name, divisor)
        if name in self.references:
            return float(self.stoichiometry(self.references[name]))
        return self.law(self.reactions[name]) if name in self.reactions else name

    def law(self, reaction: libsbml.Reaction) -> Expr:
        name = reaction.getId()
        kinetics = reaction.getKineticLaw()
        if kinetics is None:
            raise ModelError("its kinetic law is missing; add one")
        if name not in self.laws:
            local: dict[str, Expr] = {}
            for item in map(kinetics.getParameter, range(kinetics.getNumParameters())):
                if not item.isSetValue():
                    raise ModelError(f"its local parameter {item.getId()!r} has no value")
                label = f"{_identifier(reaction)}_{_identifier(item)}"
                local[item.getId()] = self.new_parameter(label, item.getValue())
            self.laws[name] = self.math.read(kinetics.getMath(), local)
        return self.laws[name]

    def constant(self, node: libsbml.ASTNode) -> float:
        """The value of a formula that must not change along a path."""
        expr = self.math.read(node, {})
        draft = self.draft
        formulas = draft.values | draft.rules
        needed = sorted(names_through(expr, formulas))
        for name in needed:
            varies = name in self.changing or name in self.species or name not in formulas
            if varies or is_distribution(formulas[name]):
                raise ModelError(f"a stoichiometry reads {name!r}, which may change; give a number")
        self.baked.update(needed)
        try:
            values = resolve(Network((), (), tuple((name, formulas[name]) for name in needed)))
        except CycleError:
            raise ModelError("a stoichiometry has a circular definition") from None
        with np.errstate(all="ignore"):
            return float(np.ravel(evaluate(expr, values))[0])

    def stoichiometry(self, reference: libsbml.SpeciesReference) -> int:
        count = reference.getStoichiometry()
        name = reference.getId()
        if reference.isSetStoichiometryMath():
            count = self.constant(reference.getStoichiometryMath().getMath())
        elif name and name in self.changing:
            raise ModelError("a stoichiometry that changes is not supported; give a whole number")
        elif name and (item := self.model.getRule(name) or self.model.getInitialAssignment(name)):
            count = self.constant(item.getMath())
        elif math.isnan(count) and not reference.isSetStoichiometry():
            count = 1
            self.counted_once[reference.getSpecies()] = None
        if not (0 <= count < math.inf and abs(count - round(count)) < COUNT_ROUNDING):
            raise ModelError(
                f"{reference.getSpecies()!r} has a fractional stoichiometry, or a negative one; "
                "give a whole number, by rescaling the species if need be"
            )
        return round(count)

    def side(self, references: libsbml.ListOfSpeciesReferences) -> Side:
        counts: Counter[str] = Counter()
        for reference in references:
            if reference.getSpecies() not in self.species:
                raise ModelError(f"species {reference.getSpecies()!r} is not defined")
            counts[reference.getSpecies()] += self.stoichiometry(reference)
        return tuple((+counts).items())

    def with_whole_counts(self) -> Network:
        """Finish the draft. Counts are rounded only under a stated conversion, and reported."""
        draft = self.draft
        exact = {name: draft.values[name] for name in self.species if name in draft.values}
        exact = {name: expr for name, expr in exact.items() if not is_distribution(expr)}
        draft.values |= {name: ("round", expr) for name, expr in exact.items()}
        net = finish(draft)
        amounts = {name: exact.pop(name) for name in net.continuous if name in exact}
        net = replace(net, values=tuple((dict(net.values) | amounts).items()))
        values = resolve(net)
        notes = []
        for name, expr in exact.items():
            count = float((evaluate(expr, values | {TIME: 0.0}) + 0 * values[name])[0])
            if abs(count - values[name][0]) > COUNT_ROUNDING:
                notes.append(f"{name} from {count:.10g} to {values[name][0]:.0f}")
        if self.scale != 1.0:
            report("Initial counts were rounded", notes)
            exact = {name: expr for name, expr in exact.items() if not names(expr)}
        elif notes:
            raise ModelError(
                f"Initial amounts are fractional, and would be rounded ({notes[0]}). "
                "State the conversion to molecules with counts_per_unit=..."
            )
        return replace(net, values=tuple((n, exact.get(n, expr)) for n, expr in net.values))


def _identifier(item: libsbml.SBase) -> str:
    if not re.fullmatch(NAME, item.getId(), re.ASCII):
        raise ModelError("its id is not an SBML identifier")
    return checked_name(item.getId())
