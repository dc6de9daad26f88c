"""SBML rules that add up species, as BioNetGen's observables do, turned into sums of counts.

Such a rule is in concentrations, like the symbols that it adds. As a species does, its name comes
to stand for the count, and the formulas that read it divide by the volume.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace

from ...model.expression import Expr, names, product, substitute, total
from ...model.propensities import factors
from .draft import Draft


def _terms(expr: Expr, species: Collection[str]) -> list[tuple[float, str, list[Expr]]] | None:
    """Each term of a sum of species as its whole weight, the species, and what it is divided by."""
    match expr:
        case 0.0:
            return []
        case ("add", *operands):
            parts = [_terms(x, species) for x in operands]
            return None if None in parts else [term for part in parts for term in part or ()]
        case ("div", numerator, denominator) if names(denominator).isdisjoint(species):
            terms = _terms(numerator, species)
            sizes, inverses = factors(denominator)
            return None if inverses else terms and [(n, x, down + sizes) for n, x, down in terms]
        case ("mul", float() as weight, rest) | ("mul", rest, float() as weight) if (
            weight.is_integer()
        ):
            terms = _terms(rest, species)
            return terms and [(weight * n, x, down) for n, x, down in terms]
    return [(1.0, expr, [])] if isinstance(expr, str) and expr in species else None


def count_observables(draft: Draft, sizes: Collection[str]) -> None:
    """Rewrite the rules whose terms are all divided by the same `sizes`, and by nothing else."""
    divided: dict[str, Expr] = {}
    for name in draft.rules.keys() - draft.species.keys():
        terms = _terms(draft.rules[name], draft.species.keys() - draft.rules.keys())
        down = terms[0][2] if terms else []
        alike = all(Counter(each) == Counter(down) for *_, each in terms or ())
        if terms and down and alike and all(x in sizes for x in down):
            draft.rules[name] = total(*(product(n, x) for n, x, _ in terms))
            divided[name] = ("div", name, product(*down))

    def converted(expr: Expr) -> Expr:
        return substitute(expr, divided)

    if divided:
        draft.reactions = [replace(x, propensity=converted(x.propensity)) for x in draft.reactions]
        draft.events = [event.rewritten(converted) for event in draft.events]
        for formulas in (draft.values, draft.rules, draft.drives):
            formulas |= {name: converted(expr) for name, expr in formulas.items()}
