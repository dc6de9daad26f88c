"""The notebook view of a network, as LaTeX. Names hold only letters, digits and underscores."""

from collections.abc import Sequence
from typing import TypeAlias

from .events import Event
from .expression import COMPARISONS, Expr, extent, is_operation
from .laws import NOISELESS
from .measurements import Measurement
from .printing import format_number
from .propensities import cancelled
from .signals import is_drawn

_Side: TypeAlias = Sequence[tuple[str, int]]
_Definitions: TypeAlias = Sequence[tuple[str, Expr]]

#: Larger networks show as text, since browsers typeset them slowly (empirical).
_MAX_TERMS = 2_000


def network_latex(
    species: set[str],
    reactions: Sequence[tuple[_Side, _Side, Expr]],
    rules: _Definitions,
    drives: _Definitions,
    values: _Definitions,
    events: Sequence[Event],
    measurements: Sequence[Measurement],
) -> str | None:
    """Reactions beside their propensities, then rules, parameters, initial counts and events."""
    formulas = [law for *_, law in reactions] + [x for _, x in (*values, *rules, *drives)]
    formulas += [x for event in events for x in event.formulas()]
    if sum(extent(expr, {})[0] for expr in formulas) > _MAX_TERMS:
        return None

    def side(terms: _Side) -> str:
        parts = [rf"{n if n > 1 else ''}\,{_formula(name, species)}" for name, n in terms]
        return " + ".join(parts) or r"\varnothing"

    def definitions(items: _Definitions, sign: str) -> list[str]:
        signed = ((name, r"\sim" if is_drawn(x) else sign, cancelled(x)) for name, x in items)
        parts = [f"{_formula(name, species)} {s} {_formula(x, species)}" for name, s, x in signed]
        return [r",\quad ".join(parts[i : i + 6]) for i in range(0, len(parts), 6)]

    def event_line(event: Event) -> str:
        delay = "" if event.delay is None else rf"{_formula(event.delay, species)} \text{{ after }}"
        options = "".join(
            rf",\ \mathrm{{{x}}} = {_formula(y, species)}" for x, y in event.options()
        )
        changes = r",\quad ".join(definitions(event.assignments, "="))
        return rf"\text{{at }} {delay} {_formula(event.trigger, species)}{options}:\quad {changes}"

    def measurement_line(each: Measurement) -> str:
        sign = "=" if each.kind == NOISELESS else r"\sim"
        period = _formula(each.period, species)
        name = _formula(each.name, species)
        shown = _formula(each.typed, species)
        return rf"\text{{every }} {period}:\quad {name} {sign} {shown}"

    lines = r" \\ ".join(
        rf"{side(reactants)} & \longrightarrow & {side(products)} & \qquad "
        + _formula(cancelled(law), species)
        for reactants, products, law in reactions
    )
    rows = [
        rf"\begin{{array}}{{rcll}} {lines} \end{{array}}",
        *definitions(rules, ":="),
        *definitions(drives, r"{}' ="),
        *definitions([item for item in values if item[0] not in species], "="),
        *definitions([item for item in values if item[0] in species], "="),
        *map(event_line, events),
        *map(measurement_line, measurements),
    ]
    return r"$\begin{array}{l} " + r" \\ ".join(rows) + r" \end{array}$"


def _formula(expr: Expr, species: set[str]) -> str:
    """LaTeX that keeps the order in which the formula was typed; species are upright."""

    def part(operand: Expr, *bracketed: str) -> str:
        text = _formula(operand, species)
        return rf"\left({text}\right)" if is_operation(operand, *bracketed) else text

    if isinstance(expr, str):
        return _name(expr, expr in species)
    if not isinstance(expr, tuple):
        digits, _, exponent = format_number(expr).partition("e")
        return rf"{digits}{{\times}}10^{{{int(exponent)}}}" if exponent else digits
    kind, *operands = expr
    loose = ("add", "and", "or", *COMPARISONS)
    match kind:
        case "add":
            return " + ".join(part(x, *loose) for x in operands).replace("+ -", "- ")
        case "neg":
            return "-" + part(operands[0], "neg", *loose)
        case "mul":
            return r" \cdot ".join(part(x, "neg", *loose) for x in operands)
        case "div":
            return rf"\frac{{{part(operands[0])}}}{{{part(operands[1])}}}"
        case "pow":
            base = part(operands[0], "neg", "mul", "div", "pow", *loose)
            return f"{{{base}}}^{{{part(operands[1])}}}"
        case "interpolate" | "previous":
            return rf"\text{{a series of {len(operands[1].times)} points}}"
        case "weighted":
            return rf"{part(operands[0])} \text{{ with weight }} {part(operands[1])}"
        case "sqrt":
            return rf"\sqrt{{{part(operands[0])}}}"
        case _ if kind in COMPARISONS:
            sign = {"lt": r"\lt", "gt": r"\gt", "eq": "="}.get(kind, "\\" + kind)
            return f" {sign} ".join(part(x, *loose[1:]) for x in operands)
    return rf"\operatorname{{{kind}}}\left({', '.join(map(part, operands))}\right)"


def _name(name: str, upright: bool) -> str:
    from sympy.printing.conventions import split_super_sub
    from sympy.printing.latex import greek_letters_set

    def word(text: str, font: str) -> str:
        escaped = text.replace("_", r"\_")
        return f"\\{text} " if text in greek_letters_set - {"lamda"} else rf"\{font}{{{escaped}}}"

    stem, above, below = split_super_sub(name)
    if upright or above or not stem or len(below) != 1 or not below[0]:
        return word(name, "mathrm" if upright else "mathit")
    return f"{{{word(stem, 'mathit')}}}_{{{word(below[0], 'mathrm')}}}"
