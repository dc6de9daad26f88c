"""SBML's MathML, as libsbml parses it, turned into formulas (SBML L3V2, section 3.4)."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise

import libsbml

from ...errors import ModelError
from ...model.expression import TIME, Expr, extent, number
from ...model.limits import MAX_DEPTH, MAX_TERMS
from .distrib import DRAWS, drawn
from .functions import CALLS

#: Among the local names of an initial assignment, this holds the name that it sets.
SETTING = "~"


def _kinds(prefix: str, **kinds: str) -> dict[int, str]:
    return {getattr(libsbml, prefix + name.upper()): kind for name, kind in kinds.items()}


#: The functions that the text has under the same name.
_NAMED = {
    getattr(libsbml, constant): entry
    for name, entry in CALLS.items()
    for constant in (f"AST_FUNCTION_{name.upper()}", f"AST_LOGICAL_{name.upper()}")
    if hasattr(libsbml, constant)
}
_BINARY = _kinds("AST_", divide="div", power="pow", function_power="pow")
_CHAINS = _kinds("AST_", plus="add", times="mul", function_min="min", function_max="max")
_CHAINS |= {libsbml.AST_LOGICAL_AND: "and", libsbml.AST_LOGICAL_OR: "or"}
_RELATIONS = _kinds("AST_RELATIONAL_", lt="lt", leq="le", gt="gt", geq="ge", eq="eq", neq="ne")
_CONSTANTS: dict[int, Expr] = {
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,  # the value that SBML fixes
}
_REFUSED = {
    libsbml.AST_FUNCTION_DELAY: "delays in formulas are not supported, since a path would need its "
    "past; write the delay as a chain of hidden species, or as a delayed event",
    libsbml.AST_FUNCTION_RATE_OF: "rateOf terms are not supported, since a count has no "
    "derivative; write out the rates that are meant",
}


class MathReader:
    """Reads one model's formulas, writing out function definitions within one budget of terms."""

    def __init__(
        self, model: libsbml.Model, symbol: Callable[[str], Expr], draw: Callable[[str, Expr], str]
    ) -> None:
        self.functions = {item.getId(): item for item in model.getListOfFunctionDefinitions()}
        self.symbol = symbol
        self.draw = draw
        self.terms = 0
        self.depth = 0

    def read(self, node: libsbml.ASTNode, local: Mapping[str, Expr]) -> Expr:
        """The formula of a node; `local` names shadow the model's."""
        if node is None:
            raise ModelError("its formula is missing; add one")
        self.terms += 1
        self.depth += 1
        if self.terms > MAX_TERMS or self.depth > MAX_DEPTH:
            raise ModelError(
                f"with functions written out, the formulas are circular or pass the limit of "
                f"{MAX_TERMS:,} terms or a depth of {MAX_DEPTH}"
            )
        expr = self._convert(node, local)
        self.depth -= 1
        return expr

    def _convert(self, node: libsbml.ASTNode, local: Mapping[str, Expr]) -> Expr:
        kind = node.getType()
        if kind in _REFUSED:
            raise ModelError(_REFUSED[kind])
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if node.isNumber():
            if not math.isfinite(node.getValue()):
                raise ModelError(f"{node.getValue()} is not a finite number")
            return number(node.getValue())
        if kind == libsbml.AST_NAME:
            expr = local[node.getName()] if node.getName() in local else self.symbol(node.getName())
            size, depth = extent(expr, {})
            self.terms += size - 1 + (MAX_TERMS if depth > MAX_DEPTH else 0)
            return expr
        operands = [self.read(child, local) for child in _children(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), operands, local)
        if kind in DRAWS and SETTING not in local:
            raise ModelError(
                f"{DRAWS[kind]}() would be drawn anew along a path, which is not supported; draw "
                "a parameter once, in an initial assignment"
            )
        if kind in DRAWS:
            return drawn(DRAWS[kind], operands, partial(self.draw, str(local[SETTING])))
        expr_or_none = _operation(kind, operands)
        if expr_or_none is None:
            name = node.getName() or node.getOperatorName()
            raise ModelError(f"{name!r} with {len(operands)} argument(s) is not supported")
        if kind in (libsbml.AST_FUNCTION_QUOTIENT, libsbml.AST_FUNCTION_REM):
            self.terms += extent(expr_or_none, {})[0]
        return expr_or_none

    def _call(self, name: str, operands: list[Expr], local: Mapping[str, Expr]) -> Expr:
        function = self.functions.get(name)
        if function is None or function.getNumArguments() != len(operands):
            raise ModelError(f"no function {name!r} of {len(operands)} argument(s) is defined")
        bound = {function.getArgument(i).getName(): x for i, x in enumerate(operands)}
        return self.read(function.getBody(), bound | {x: local[x] for x in [SETTING] if x in local})


def _children(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """A node's operands. libsbml nests long sums and products to the left; undo that."""
    kind = node.getType()
    reverse = list[libsbml.ASTNode]()
    while True:
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        if kind not in _CHAINS or not children or children[0].getType() != kind:
            return children + reverse[::-1]
        reverse += children[:0:-1]
        node = children[0]


def _operation(kind: int, operands: list[Expr]) -> Expr | None:
    if kind in _CHAINS:
        empty = {"add": 0.0, "mul": 1.0, "and": 1.0, "or": 0.0}.get(_CHAINS[kind])
        return (_CHAINS[kind], *operands) if len(operands) > 1 else next(iter(operands), empty)
    if kind in _RELATIONS and len(operands) > 1:
        tests = [(_RELATIONS[kind], *pair) for pair in pairwise(operands)]
        return ("and", *tests) if len(tests) > 1 else tests[0]
    match kind, operands:
        case libsbml.AST_LOGICAL_NOT, [x]:
            return ("not", x)
        case _, [x, y] if kind in _BINARY:
            return (_BINARY[kind], x, y)
        case libsbml.AST_MINUS, [x]:
            return ("neg", x)
        case libsbml.AST_MINUS, [("add", *terms), y]:
            return ("add", *terms, ("neg", y))
        case libsbml.AST_MINUS, [x, y]:
            return ("add", x, ("neg", y))
        case libsbml.AST_FUNCTION_LOG, [base, x]:
            return ("log10", x) if base == 10 else ("div", ("ln", x), ("ln", base))
        case libsbml.AST_FUNCTION_PIECEWISE, [x]:
            return x
        case libsbml.AST_LOGICAL_XOR, [] | [_]:
            return next(iter(operands), 0.0)
        case libsbml.AST_FUNCTION_PIECEWISE, [_, _, *_]:
            # Without <otherwise> the value is undefined, and 0/0 is reported if it is reached.
            return (
                ("piecewise", *operands)
                if len(operands) % 2
                else ("piecewise", *operands, ("div", 0.0, 0.0))
            )
    fewest, most, formula = _NAMED.get(kind, (1, 0, None))
    return (
        formula(*operands) if formula and fewest <= len(operands) <= min(most, MAX_DEPTH) else None
    )
