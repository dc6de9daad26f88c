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
from xml.parsers import expat

import libsbml

from ..errors import ModelError
from ..model.expression import Expr, evaluate, literal, names, number, product
from ..model.limits import MAX_TERMS, MAX_XML_DEPTH
from ..model.network import Network, Reaction, Side
from ..model.values import resolve
from .conversion import Conversion, convert_powers, report, split_reactions, unused_name
from .draft import Draft, finish
from .formula import NAME, checked_name
from .mathml import MathReader

_AVOGADRO = 6.02214076e23
_MAX_OPERANDS = 10_000


def parse_sbml(text: str, conversion: Conversion, *, antimony: bool = False) -> Network:
    """Read an SBML document. One translated from `antimony` keeps that language's defaults."""
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"\A<\?xml[^>]*\?>", "", text)
    _screen(text)
    document = libsbml.readSBMLFromString(text)
    model = _valid_model(document)
    _refuse_unsupported(document, model)
    reader = _Reader(model, conversion.counts_per_unit, antimony)
    net = reader.network()
    if conversion.split_reversible or (conversion.split_reversible is None and not antimony):
        reversible = {item.getId() for item in model.getListOfReactions() if item.getReversible()}
        net = split_reactions(net, reversible)
    return convert_powers(net, conversion.falling_factorials)


def _screen(text: str) -> None:
    """Refuse entities, and shapes that would exhaust libsbml's stack, before it sees them."""
    parser, children, seen = expat.ParserCreate(), [0], Counter[str]()

    def refuse(cause: str) -> None:
        raise ModelError(f"line {parser.CurrentLineNumber}: {cause}.")

    def start(tag: str, _: object) -> None:
        tag = tag.rpartition(":")[2]
        if not seen and tag != "sbml":
            refuse(f"this XML is <{tag[:40]}>, not SBML; export the model as SBML")
        seen["elements"] += 1
        children[-1] += 1
        children.append(0 if tag == "apply" else -MAX_TERMS)
        if len(children) > MAX_XML_DEPTH or children[-2] > _MAX_OPERANDS:
            refuse(f"the XML passes the limit of depth {MAX_XML_DEPTH} or {_MAX_OPERANDS} operands")
        if seen["elements"] > MAX_TERMS:
            refuse(f"the XML passes the limit of {MAX_TERMS:,} elements")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: children.pop()
    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "a DOCTYPE can declare entities, which are never expanded; remove it"
    )
    try:
        parser.Parse(text.encode("utf-8", "replace"), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise ModelError(
            f"line {error.lineno}: the XML is broken ({cause}); export it again."
        ) from None


def _valid_model(document: libsbml.SBMLDocument) -> libsbml.Model:
    # An unknown required package is named by `_refuse_unsupported`; notes carry no meaning.
    excused = {libsbml.RequiredPackagePresent, *range(10401, 10405), *range(10801, 10806)}
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and error.getErrorId() not in excused:
            detail = " ".join(error.getMessage().split())[-300:]
            raise ModelError(
                f"line {error.getLine()}: invalid SBML: {error.getShortMessage()}. {detail}"
            )
    if document.getLevel() < 2 or document.getModel() is None:
        raise ModelError("The document holds no model of SBML level 2 or 3; export it as one.")
    return document.getModel()


def _refuse_unsupported(document: libsbml.SBMLDocument, model: libsbml.Model) -> None:
    spaces = document.getNamespaces()
    packages = [
        spaces.getPrefix(i)
        for i in range(spaces.getLength())
        if document.getLevel() == 3
        and spaces.getURI(i) != document.getURI()
        and document.getPackageRequired(spaces.getURI(i))
    ]
    rules, species = list(model.getListOfRules()), list(model.getListOfSpecies())
    found = {
        "required packages": packages,
        "events": [item.getId() or "unnamed" for item in model.getListOfEvents()],
        "rate rules": [rule.getVariable() for rule in rules if rule.isRate()],
        "algebraic rules": [f"line {rule.getLine()}" for rule in rules if rule.isAlgebraic()],
        "fast reactions": [item.getId() for item in model.getListOfReactions() if item.getFast()],
        "conversion factors": [
            item.getConversionFactor() for item in [model, *species] if item.isSetConversionFactor()
        ],
    }
    listed = [f"{kind} ({', '.join(items[:5])})" for kind, items in found.items() if items]
    if listed:
        raise ModelError(f"Cannot simulate {' and '.join(listed)}; remove or rewrite them.")
    lines = [f"line {item.getLine()}" for item in model.getListOfConstraints()]
    report("Constraints do not affect the dynamics and are not checked", lines)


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
        self.model, self.antimony, self.draft = model, antimony, Draft()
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
        self.math = MathReader(model, self.symbol)
        self.laws: dict[str, Expr] = {}
        self.scale: Expr = 1.0
        self.check_units(counts_per_unit)
        if counts_per_unit is not None:
            self.scale = self.new_parameter("counts_per_unit", counts_per_unit)

    def network(self) -> Network:
        draft, model = self.draft, self.model
        for name, item in self.species.items():
            with _located(item) as where:
                draft.add_species(_identifier(item), where)
                draft.declared.add(name)
                if item.getBoundaryCondition() or item.getConstant():
                    draft.boundary.add(name)
        assignments = [*model.getListOfRules(), *model.getListOfInitialAssignments()]
        for item in assignments:
            self.assign(item)
        assigned = {item.getId() for item in assignments}
        for item in [*model.getListOfSpecies(), *self.quantities]:
            if item.getId() not in assigned:
                self.declare(item)
        for item in model.getListOfReactions():
            with _located(item) as where:
                sides = self.side(item.getListOfReactants()), self.side(item.getListOfProducts())
                law = product(self.scale, self.law(item))
                draft.add_reaction(Reaction(*sides, law, _identifier(item), where))
        return self.with_whole_counts()

    def assign(self, item: libsbml.SBase) -> None:
        name = item.getId()
        with _located(item) as where:
            if name in self.references:
                raise ModelError("a computed stoichiometry is not supported; give a whole number")
            if name not in self.taken or name in self.reactions:
                raise ModelError("it sets no species, parameter or compartment")
            expr = self.math.read(item.getMath(), {})
            if name in self.species:
                expr = product(expr, self.divisor(self.species[name]))
            self.draft.claim(name, where)
            rule = item.getElementName() == "assignmentRule"
            (self.draft.rules if rule else self.draft.values)[name] = expr

    def declare(self, item: libsbml.SBase) -> None:
        with _located(item) as where:
            size: Expr = 1.0
            if item.getElementName() == "compartment":
                value = item.getSize() if item.isSetSize() else 1.0 if self.antimony else None
            elif item.getElementName() == "parameter":
                value = item.getValue() if item.isSetValue() else None
            elif item.isSetInitialConcentration():
                value = item.getInitialConcentration()
                size = product(item.getCompartment(), self.scale)
            elif item.isSetInitialAmount() or self.antimony:
                value, size = (
                    item.getInitialAmount() if item.isSetInitialAmount() else 0,
                    self.scale,
                )
            else:
                raise ModelError("it has no initial amount or concentration; give it one")
            if value is not None:
                self.draft.claim(_identifier(item), where)
                self.draft.values[item.getId()] = product(number(value), size)

    def new_parameter(self, name: str, value: float) -> str:
        name = checked_name(unused_name(name, self.taken))
        self.taken.add(name)
        self.draft.claim(name, f"parameter {name!r}")
        self.draft.values[name] = number(value)
        return name

    def divisor(self, species: libsbml.Species) -> Expr:
        """The count that one unit of the species' symbol stands for."""
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise ModelError(f"the compartment of {species.getId()!r} is not defined")
        pointlike = compartment.getSpatialDimensionsAsDouble() == 0
        if species.getHasOnlySubstanceUnits() or pointlike:
            return self.scale
        return product(compartment.getId(), self.scale)

    def symbol(self, name: str) -> Expr:
        if name in self.species:
            divisor = self.divisor(self.species[name])
            return name if divisor == 1.0 else ("div", name, divisor)
        if name in self.references:
            return float(self.stoichiometry(self.references[name]))
        return self.law(self.reactions[name]) if name in self.reactions else name

    def law(self, reaction: libsbml.Reaction) -> Expr:
        name, kinetics = reaction.getId(), reaction.getKineticLaw()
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

    def stoichiometry(self, reference: libsbml.SpeciesReference) -> int:
        count = reference.getStoichiometry()
        if reference.isSetStoichiometryMath():
            count = literal(self.math.read(reference.getStoichiometryMath().getMath(), {}))
        if count is None or not (count >= 0 and float(count).is_integer()):
            raise ModelError(
                f"{reference.getSpecies()!r} has a fractional stoichiometry, or one that is "
                "negative, computed or unset; give a whole number"
            )
        return int(count)

    def side(self, references: libsbml.ListOfSpeciesReferences) -> Side:
        counts: Counter[str] = Counter()
        for reference in references:
            if reference.getSpecies() not in self.species:
                raise ModelError(f"species {reference.getSpecies()!r} is not defined")
            counts[reference.getSpecies()] += self.stoichiometry(reference)
        return tuple((+counts).items())

    def check_units(self, counts_per_unit: float | None) -> None:
        model = self.model
        default = "substance" if model.getLevel() == 2 else model.getSubstanceUnits()
        units = {item.getSubstanceUnits() or default for item in self.species.values()}
        sizes = {
            unit: self.molecules(unit) for unit in sorted(units | {model.getExtentUnits()}) if unit
        }
        if len({f"{size:.9g}" for size in sizes.values()}) > 1:
            raise ModelError(f"The model mixes the substance units {list(sizes)}; use one for all.")
        for unit, size in sizes.items():
            if counts_per_unit is None and size != 1:
                hint = f"={size:.9g}, or a smaller system size" if size > 0 else "=..."
                raise ModelError(
                    f"Substance is in {unit!r}, which is moles or another unit that is not a count "
                    f"of molecules. State the conversion with counts_per_unit{hint}."
                )

    def molecules(self, unit: str) -> float:
        """The molecules in a unit of substance; NaN for a mass."""
        kinds = {"item": 1.0, "dimensionless": 1.0, "mole": _AVOGADRO, "avogadro": _AVOGADRO}
        definition = self.model.getUnitDefinition(unit)
        if definition is None:
            return kinds.get("mole" if unit == "substance" else unit, math.nan)
        try:
            return math.prod(
                math.pow(
                    kinds.get(libsbml.UnitKind_toString(part.getKind()), math.nan)
                    * (part.getMultiplier() * 10.0 ** part.getScale()),
                    part.getExponentAsDouble(),
                )
                for part in definition.getListOfUnits()
            )
        except (OverflowError, ValueError):
            return math.nan

    def with_whole_counts(self) -> Network:
        """Finish the draft. Counts are rounded only under a stated conversion, and reported."""
        draft = self.draft
        exact = {name: draft.values[name] for name in self.species if name in draft.values}
        draft.values |= {name: ("round", expr) for name, expr in exact.items()}
        net = finish(draft)
        values, notes = resolve(net), []
        for name, expr in exact.items():
            count = float((evaluate(expr, values) + 0 * values[name])[0])
            if abs(count - values[name][0]) > 1e-9:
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
