"""An SBML document, read with care: what is unsafe, invalid or out of reach is refused here."""

import re
import textwrap
from collections import Counter
from xml.parsers import expat

import libsbml

from ...errors import ModelError
from ...model.limits import MAX_TERMS, MAX_XML_DEPTH
from .conversion import report

#: The most operands of one operator (empirical).
_MAX_OPERANDS = 10_000
_DELAY = re.compile(
    r"<(?:\w+:)?DelayType\b[^>]*(?<!/)>\s*+(?!<|(?:type\s*=\s*)?none\b)", re.IGNORECASE
)
#: The packages that only draw or group things.
_DECORATION = re.compile(r"\b(layout|render|groups)", re.IGNORECASE)
#: libsbml's errors in annotations, notes, meta ids, ontology terms and the model's history.
_IN_NOTES = {*range(10307, 10310), *range(10401, 10405), *range(10701, 10720), *range(10801, 10806)}
#: Its errors for a list with nothing in it, which says the same as no list.
_EMPTY_LISTS = {
    libsbml.EmptyListElement,
    libsbml.EmptyListInReaction,
    libsbml.EmptyListInKineticLaw,
}


def read_document(text: str) -> libsbml.SBMLDocument:
    """A document whose model can be simulated, as far as its structure shows."""
    text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"\A<\?xml[^>]*\?>", "", text)
    _screen(text)
    document = libsbml.readSBMLFromString(text)
    _refuse_unsupported(document, _valid_model(document))
    return document


def _screen(text: str) -> None:
    """Refuse entities, and shapes that would exhaust libsbml's stack, before it sees them."""
    parser = expat.ParserCreate()
    children = [0]
    seen = Counter[str]()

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
    passed = []
    for error in map(document.getError, range(document.getNumErrors())):
        # An unknown required package is named by `_refuse_unsupported`.
        named = error.getErrorId() == libsbml.RequiredPackagePresent
        if error.getSeverity() < libsbml.LIBSBML_SEV_ERROR or named:
            continue
        # The rule that was broken comes first, and what broke it last.
        detail = " ".join(re.split(r"\nReference:.*\n", error.getMessage())[-1].split())
        detail = textwrap.shorten(detail or error.getShortMessage(), 300, placeholder=" ...")
        packages = [error.getPackage(), *re.findall(r"[Pp]ackage '?(\w+)", detail)]
        if any(map(_DECORATION.match, packages)):
            passed.append(f"line {error.getLine()} ({detail.rstrip('.')})")
        elif error.getErrorId() not in _IN_NOTES | _EMPTY_LISTS:
            raise ModelError(
                f"line {error.getLine()}: invalid SBML: {error.getShortMessage()}. {detail}"
            )
    report("Faulty markup that leaves the mathematics alone was passed over", passed[:3])
    if document.getLevel() < 2 or document.getModel() is None:
        raise ModelError("The document holds no model of SBML level 2 or 3; export it as one.")
    return document.getModel()


def _refuse_unsupported(document: libsbml.SBMLDocument, model: libsbml.Model) -> None:
    spaces = document.getNamespaces()
    is_level_3 = document.getLevel() == 3
    packages = []
    for i in range(spaces.getLength()):
        uri = spaces.getURI(i)
        is_required = is_level_3 and uri != document.getURI() and document.getPackageRequired(uri)
        if is_required and not _DECORATION.search(uri) and "/distrib/" not in uri:
            packages.append(spaces.getPrefix(i))
    rules = list(model.getListOfRules())
    species = list(model.getListOfSpecies())
    unsupported = {
        "required packages": packages,
        "algebraic rules": [f"line {rule.getLine()}" for rule in rules if rule.isAlgebraic()],
        "fast reactions": [item.getId() for item in model.getListOfReactions() if item.getFast()],
        "conversion factors": [
            item.getConversionFactor() for item in [model, *species] if item.isSetConversionFactor()
        ],
    }
    listed = [f"{kind} ({', '.join(items[:5])})" for kind, items in unsupported.items() if items]
    if listed:
        raise ModelError(f"Cannot simulate {' and '.join(listed)}; remove or rewrite them.")
    report(
        "These reactions have a delay in bioscrape's annotation. It is ignored, and so is whatever "
        "they make after it; write it as a chain of intermediate species",
        [x.getId() for x in model.getListOfReactions() if _DELAY.search(x.getAnnotationString())],
    )
    lines = [f"line {item.getLine()}" for item in model.getListOfConstraints()]
    report("Constraints do not affect the dynamics and are not checked", lines)
