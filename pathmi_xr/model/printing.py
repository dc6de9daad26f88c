"""Formulas as text that reads back the same."""

from .expression import COMPARISONS, Expr, is_operation

#: How tightly each kind of formula binds.
_OR, _AND, _COMPARISON, _SUM, _PRODUCT, _SIGNED, _POWER, _ATOM = range(8)


def format_number(value: float) -> str:
    """The shortest text that reads back as the same float."""
    return repr(float(value)).removesuffix(".0")


def format_formula(expr: Expr, level: int = _OR) -> str:
    """Text that reads back as the same formula."""
    text, binding = _format(expr)
    return f"({text})" if binding < level else text


def _format(expr: Expr) -> tuple[str, int]:
    if not isinstance(expr, tuple):
        return (expr if isinstance(expr, str) else format_number(expr)), _ATOM
    kind, first, *rest = expr
    match kind:
        case "add":
            pieces = [format_formula(first, _PRODUCT)]
            for term in rest:
                minus = is_operation(term, "neg")
                pieces += [
                    "-" if minus else "+",
                    format_formula(term[1] if minus else term, _PRODUCT),
                ]
            return " ".join(pieces), _SUM
        case "mul":
            quotient = is_operation(first, "div")
            left = format_formula(first, _PRODUCT if quotient else _SIGNED)
            return "*".join([left, *(format_formula(x, _SIGNED) for x in rest)]), _PRODUCT
        case "div":
            return f"{format_formula(first, _PRODUCT)}/{format_formula(rest[0], _SIGNED)}", _PRODUCT
        case "neg" | "not":
            return ("-" if kind == "neg" else "!") + format_formula(first, _SIGNED), _SIGNED
        case "pow":
            return f"{format_formula(first, _ATOM)}^{format_formula(rest[0], _ATOM)}", _POWER
        case "and" | "or":
            symbol, binding = (" && ", _AND) if kind == "and" else (" || ", _OR)
            return symbol.join(format_formula(x, _COMPARISON) for x in expr[1:]), binding
        case "interpolate" | "previous":
            times = ", ".join(map(format_number, rest[0].times))
            values = ", ".join(map(format_number, rest[0].values))
            return f"{kind}({first}, [{times}], [{values}])", _ATOM
        case "choice" if is_operation(first, "weighted"):
            values = ", ".join(format_formula(value) for _, value, _ in expr[1:])
            weights = ", ".join(format_formula(weight) for _, _, weight in expr[1:])
            return f"choice({values}, weights = [{weights}])", _ATOM
        case _ if kind in COMPARISONS:
            sides = (format_formula(x, _SUM) for x in expr[1:])
            return f" {COMPARISONS[kind]} ".join(sides), _COMPARISON
    return f"{kind}({', '.join(format_formula(x) for x in expr[1:])})", _ATOM
