"""Formulas from text. A recursive-descent parser, so the text is only ever data."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ...errors import ModelError, near_miss, shorten, suggestion
from ...model.expression import COMPARISONS, TIME, Expr, extent, is_operation, literal
from ...model.laws import STARTS
from ...model.limits import MAX_DEPTH, MAX_NAME_LENGTH, MAX_TERMS
from ...model.series import INTERPOLATIONS, Series
from ...model.signals import PROCESSES
from .functions import CALLS, modulo

NAME = r"[^\W\d]\w*+"
NUMBER = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"
_TOKEN = re.compile(rf"\s*+(?:({NUMBER})|({NAME})|(\*\*|[<>=!]=|&&|\|\||\S))")
_OPERATOR_OF = {symbol: kind for kind, symbol in COMPARISONS.items()}
_DRAWN: dict[str, Any] = {**STARTS, **PROCESSES}
_COMMA = "write decimals with a point, as in 0.5, and numbers without separators"

_NORMAL = ("normal", "gauss", "gaussian", "rnorm", "randn")
#: Functions of other tools, and what to write instead.
_ELSEWHERE = {
    **dict.fromkeys(
        _NORMAL,
        "a random value has a line of its own. For a positive one write 'k ~ lognormal(mu, sigma)' "
        "or 'k ~ gamma(shape, scale)', and for a normal one 'u ~ lognormal(0, 1)' and then "
        "'k = 5 + 1*ln(u)', with your mean and standard deviation",
    ),
    **dict.fromkeys(
        ("heaviside", "step", "unitstep", "theta", "if", "ifelse"),
        "write a step as a condition, as in piecewise(1, time >= 5, 0)",
    ),
    "mod": "write the remainder as x % y",
}
#: The most terms in a formula that repeats its operands (empirical).
_MOST_REPEATED = MAX_TERMS // 100


def parse_formula(text: str, *, as_antimony: bool = False) -> Expr:
    """Read one formula. `as_antimony` gives `%`, `&&` and `||` their meanings in Antimony."""
    parser = _Parser(text, as_antimony)
    expr = parser.either()
    if parser.token:
        raise parser.unexpected("an operator")
    return expr


def parse_rule(text: str) -> Expr:
    """Read what follows a `:=`, which may be a series such as `previous(time, [0, 5], [1, 0])`."""
    parser = _Parser(text)
    kind = parser.take()
    if kind not in INTERPOLATIONS.values() or parser.token != "(":
        return parse_formula(text)
    parser.expect("(", TIME, ",")
    times = parser.listed()
    parser.expect(",")
    columns = [[literal(x) for x in each] for each in (times, parser.listed())]
    parser.expect(")", "")
    if len(columns[0]) != len(columns[1]) or None in columns[0] + columns[1]:
        raise ModelError(f"{kind}() needs a list of times and one of values, all plain numbers")
    if (np.diff(np.array(columns[0])) <= 0).any():
        raise ModelError(f"the times of {kind}() must increase; sort them, and drop any repeat")
    return (kind, TIME, Series.of(*np.array(columns)))


def parse_distribution(text: str, kinds: Mapping[str, Any] = _DRAWN) -> Expr:
    """Read what follows a `~`, which must be one of some `kinds`."""
    parser = _Parser(text)
    usages = ", ".join(each.usage for each in kinds.values())
    kind = parser.take()
    if kind.casefold() in _NORMAL and kinds is _DRAWN:
        raise ModelError(f"{kind!r} is no distribution here; {_ELSEWHERE['normal']}")
    if kind not in kinds or parser.token != "(":
        hint = near_miss(kind, kinds) if kind not in kinds else ""
        raise ModelError(
            f"{shorten(text.strip())!r} is no distribution. Those are {usages}. {hint}".strip()
        )
    arguments, commas = parser.arguments(weighted=kind == "choice")
    if parser.token:
        raise ModelError(
            f"a distribution stands alone after the ~; write 'u ~ {kinds[kind].usage}', then a "
            "formula of u"
        )
    miscounted = kind != "choice" and len(arguments) != kinds[kind].usage.count(",") + 1
    if any(commas) and (miscounted or not all(commas)):
        raise ModelError(
            f"{kind}(...) may hold a decimal comma; {_COMMA}, or put a space after each comma"
        )
    if miscounted:
        raise ModelError(f"{kind}() has {len(arguments)} arguments; write {kinds[kind].usage}")
    return (kind, *arguments)


def checked_name(name: str) -> str:
    """A name, unless it is too long."""
    if len(name) > MAX_NAME_LENGTH:
        raise ModelError(f"{shorten(name, 30)!r} passes the limit of {MAX_NAME_LENGTH} letters")
    return name


def split_commas(text: str) -> list[str]:
    """Split at the commas outside brackets, leaving what looks like a decimal comma."""
    pieces = []
    depth = 0
    start = 0
    for match in re.finditer(r"[()]|(?<![0-9]),|,(?![0-9])", text):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        if match[0] == "," and depth == 0:
            pieces.append(text[start : match.start()].strip())
            start = match.end()
    return [*pieces, text[start:].strip()]


def _bounded(expr: Expr) -> Expr:
    """A formula that repeats its operands, which nesting would make grow without bound."""
    if extent(expr, {})[0] > _MOST_REPEATED:
        raise ModelError(f"a remainder or quotient passes the limit of {_MOST_REPEATED:,} terms")
    return expr


class _Parser:
    """One method per level of precedence, loosest first."""

    def __init__(self, text: str, as_antimony: bool = False) -> None:
        self.text = text.strip()
        self.as_antimony = as_antimony
        self.matches: Iterator[re.Match[str]] = _TOKEN.finditer(self.text)
        self.token = ""
        self.kind = 0
        self.position = 0
        self.depth = 0
        self.count = 0
        self.take()

    def take(self) -> str:
        taken = self.token
        match = next(self.matches, None)
        self.kind = (match.lastindex or 0) if match else 0
        self.token = match[self.kind] if match else ""
        self.position = match.start(self.kind) if match else len(self.text)
        self.count += 1
        if self.count > 2 * MAX_TERMS:
            raise ModelError(f"the formula passes the limit of {MAX_TERMS:,} terms")
        return taken

    def at_decimal_comma(self) -> bool:
        around = self.text[max(self.position - 1, 0) : self.position + 2]
        return re.fullmatch(r"\d,\d", around) is not None

    def unexpected(self, wanted: str) -> ModelError:
        quoted = repr(shorten(self.text))
        if self.at_decimal_comma():
            return ModelError(f"{quoted} has a decimal comma; {_COMMA}")
        met = repr(shorten(self.token, 30)) if self.token else "the end"
        hint = "; write products with *" if self.kind in (1, 2) or self.token == "(" else ""
        return ModelError(f"expected {wanted} but found {met} in {quoted}{hint}")

    def deeper(self, levels: int) -> None:
        self.depth += levels
        if self.depth > MAX_DEPTH:
            raise ModelError(f"the formula passes the depth limit of {MAX_DEPTH}; simplify it")

    def chain(self, symbol: str, kind: str, operand: Callable[[], Expr]) -> Expr:
        operands = [operand()]
        while self.token == symbol:
            self.take()
            operands.append(operand())
        return (kind, *operands) if len(operands) > 1 else operands[0]

    def either(self) -> Expr:
        if not self.as_antimony:
            return self.chain("||", "or", self.both)
        expr = self.comparison()
        while self.token in ("&&", "||"):
            kind = "and" if self.take() == "&&" else "or"
            operand = self.comparison()
            same = is_operation(expr, kind)
            expr = (*expr, operand) if same else (kind, expr, operand)  # type: ignore[misc]
        return expr

    def both(self) -> Expr:
        return self.chain("&&", "and", self.comparison)

    def comparison(self) -> Expr:
        left = self.sum()
        return (_OPERATOR_OF[self.take()], left, self.sum()) if self.token in _OPERATOR_OF else left

    def sum(self) -> Expr:
        terms = [self.product()]
        while self.token in ("+", "-"):
            terms.append(self.product() if self.take() == "+" else ("neg", self.product()))
        return ("add", *terms) if len(terms) > 1 else terms[0]

    def product(self) -> Expr:
        factors = [self.signed()]
        divisions = 0
        while self.token in ("*", "/", "%"):
            symbol = self.take()
            if symbol == "*":
                factors.append(self.signed())
                continue
            self.deeper(1)
            divisions += 1
            left = ("mul", *factors) if len(factors) > 1 else factors[0]
            right = self.signed()
            remainder = CALLS["rem"][2] if self.as_antimony else modulo
            factors = [("div", left, right) if symbol == "/" else _bounded(remainder(left, right))]
        self.deeper(-divisions)
        return ("mul", *factors) if len(factors) > 1 else factors[0]

    def signed(self) -> Expr:
        self.deeper(1)
        if self.token in ("-", "+", "!"):
            sign = self.take()
            expr = self.signed()
            expr = expr if sign == "+" else ("neg" if sign == "-" else "not", expr)
        else:
            expr = self.atom()
            if self.token in ("^", "**"):
                self.take()
                expr = ("pow", expr, self.signed())
        self.deeper(-1)
        return expr

    def atom(self) -> Expr:
        if self.kind == 1:
            if math.isinf(float(self.token)):
                raise ModelError(f"{shorten(self.token, 30)} is infinite; use a smaller number")
            return float(self.take())
        if self.kind == 2:
            name = checked_name(self.take())
            return self.call(name) if self.token == "(" else name
        if self.token != "(":
            raise self.unexpected("a number, a name or '('")
        self.take()
        self.deeper(1)
        expr = self.either()
        self.close()
        return expr

    def close(self) -> None:
        if self.token != ")":
            raise self.unexpected("')'")
        self.take()
        self.deeper(-1)

    def expect(self, *tokens: str) -> None:
        for token in tokens:
            if self.token != token:
                raise self.unexpected(repr(token) if token else "the end")
            self.take()

    def listed(self) -> list[Expr]:
        """Formulas in square brackets."""
        self.expect("[")
        items = [self.either()]
        while self.token == ",":
            self.take()
            items.append(self.either())
        self.expect("]")
        return items

    def with_weights(self, values: list[Expr]) -> list[Expr]:
        self.expect("weights", "=")
        weights = self.listed()
        if len(weights) != len(values):
            raise ModelError(f"choice() has {len(values)} values but {len(weights)} weights")
        return [("weighted", *pair) for pair in zip(values, weights, strict=True)]

    def arguments(self, weighted: bool = False) -> tuple[list[Expr], list[bool]]:
        """A bracketed list, and for each comma whether it lies between two digits."""
        self.take()
        self.deeper(1)
        arguments = [self.either()]
        commas = []
        while self.token == ",":
            commas.append(self.at_decimal_comma())
            self.take()
            if weighted and re.match(r"weights\s*=(?!=)", self.text[self.position :]):
                arguments = self.with_weights(arguments)
                commas = commas[:-1]
                break
            arguments.append(self.either())
        self.close()
        return arguments, commas

    def call(self, name: str) -> Expr:
        if name in INTERPOLATIONS.values():
            raise ModelError(f"a series is a rule of its own, as in 'u := {name}(time, [0], [1])'")
        if name in _DRAWN:
            raise ModelError(
                f"{name!r} is a distribution; draw from it with a line 'x ~ {_DRAWN[name].usage}'"
            )
        if name.casefold() in _ELSEWHERE:
            raise ModelError(f"{name!r} is not a function here; {_ELSEWHERE[name.casefold()]}")
        if name not in CALLS:
            hint = suggestion(name, CALLS)
            raise ModelError(f"{name!r} is not a function. {hint} For a product write {name}*(...)")
        arguments, commas = self.arguments()
        fewest, most, formula = CALLS[name]
        unpaired = name == "piecewise" and len(arguments) % 2 == 0
        miscounted = unpaired or not fewest <= len(arguments) <= most
        if any(commas) and (miscounted or (len(arguments) > fewest and name != "piecewise")):
            raise ModelError(
                f"{name}(...) may hold a decimal comma; {_COMMA}, or put a space after the comma"
            )
        if miscounted:
            wanted = f"{fewest}" if fewest == most else f"{fewest} or more"
            wanted = {"piecewise": "value, condition, ..., otherwise as", "log": "1 or 2"}.get(
                name, wanted
            )
            raise ModelError(f"{name}() takes {wanted} arguments, but has {len(arguments)}")
        if name == "xor":
            self.deeper(len(arguments))
            self.deeper(-len(arguments))
        return _bounded(formula(*arguments)) if name in ("quotient", "rem") else formula(*arguments)
