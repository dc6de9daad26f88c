"""Lowering a stimulus whose timing is drawn by `choice`, so that the schedule is the same for all.

The schedule then holds every timing that could have been drawn, and a law picks among them by the
drawn value. So a hidden duration is one more hidden parameter to a filter.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

from ..model.distributions import choice_values, is_distribution
from ..model.events import assigned_by
from ..model.expression import STEPS, Expr, names, rewrite, substitute
from ..model.origins import random_names, start_formulas
from .lowering import present
from .reaction_system import ReactionSystem
from .time.triggers import glides

#: The most timings of one stimulus, since the laws grow with them (empirical).
_MOST_CASES = 256
#: A drawn value is a choice within this share, which single precision can tell (derived).
_SAME = 1e-6

#: The formula of each random value, and the condition on the draws under which that holds.
_Case = tuple[dict[str, Expr], Expr]


class _Timings:
    def __init__(self, net: ReactionSystem) -> None:
        self.net = net
        self.formulas = start_formulas(net)
        self.random = set(random_names(net)).difference(net.moving)
        self.changing = {*net.moving, *net.assigned, *dict(net.drives)}

    def drawn(self, name: str) -> Expr:
        """A value in terms of what is drawn."""
        if name not in self.random or name in self.net.random:
            return name
        formula = self.formulas[name]
        return substitute(formula, {x: self.drawn(x) for x in names(formula)})

    def cases(self, formulas: Iterable[Expr]) -> list[_Case]:
        """Every way in which the random values of some formulas can fall, if all are choices."""
        read = set().union(*map(names, formulas)) & self.random
        distributions = {name: self.drawn(name) for name in read}
        inputs = read.union(*map(names, distributions.values()))
        choices = {x: self.formulas[x] for x in sorted(inputs.intersection(self.net.random))}
        listed = all(is_distribution(x, ["choice"]) for x in choices.values())
        if not choices or not listed or inputs & self.changing:
            return []
        cases = list[_Case]()
        for values in product(*map(choice_values, choices.values())):  # type: ignore[arg-type]
            known = dict(zip(choices, values, strict=True))
            tests = [
                ("le", ("abs", ("add", name, ("neg", x))), ("mul", _SAME, ("abs", x)))
                for name, x in known.items()
            ]
            fixed = {name: substitute(x, known) for name, x in distributions.items()}
            cases.append((fixed, ("and", *tests) if len(tests) > 1 else tests[0]))
            if len(cases) > _MOST_CASES:
                return []
        return cases

    def in_laws(self, expr: Expr) -> Expr:
        """A formula in which each step at a drawn time is a choice among steps at set times."""

        def rule(part: Expr) -> Expr:
            if not isinstance(part, tuple) or part[0] not in STEPS:
                return part
            written = substitute(part, self.net.expanded_rules)
            cases = self.cases([written]) if any(map(glides, written[1:])) else []  # type: ignore[index]
            return _chosen([substitute(written, x) for x, _ in cases], cases) if cases else part

        return rewrite(expr, rule)

    def in_events(self) -> ReactionSystem:
        """Give each timing its own copy of the events, and of the parameters that those set."""
        net = self.net
        events = [x.rewritten(lambda y: substitute(y, net.expanded_rules)) for x in net.events]
        conditions = [x for event in events for x in event.conditions()]
        copied = [x for x in events if any(names(y) & self.random for y in x.conditions())]
        while True:
            targets = assigned_by(copied)
            touching = [
                x
                for x in events
                if x in copied
                or targets & set().union(dict(x.assignments), *map(names, x.formulas()))
            ]
            if len(touching) == len(copied):
                break
            copied = touching
        rates = set().union(*(names(net.written_out(x)) for _, x in net.drives), dict(net.drives))
        cases = self.cases(conditions)
        if not cases or targets & {*net.moving, *rates}:
            return net
        kept = [x for x in events if x not in copied]
        values = list(net.values)
        for i, (fixed, _) in enumerate(cases):
            copies = {name: f"{name}@{i}" for name in sorted(targets)}
            values += [(copy, name) for name, copy in copies.items()]
            for event in (x.rewritten(lambda y: substitute(y, fixed | copies)) for x in copied):  # noqa: B023
                assignments = tuple((copies[name], x) for name, x in event.assignments)
                kept.append(replace(event, assignments=assignments))
        now = {name: present(name) for name in targets}
        net = replace(net, events=()).rewritten(lambda x: substitute(x, now))
        rules = (
            (present(name), _chosen([f"{name}@{i}" for i in range(len(cases))], cases))
            for name in sorted(targets)
        )
        return replace(net, events=tuple(kept), values=tuple(values), rules=(*net.rules, *rules))


def _chosen(formulas: list[Expr], cases: list[_Case]) -> Expr:
    pairs = zip(formulas[:-1], (test for _, test in cases), strict=False)
    parts = [part for pair in pairs for part in pair]
    return ("piecewise", *parts, formulas[-1]) if parts else formulas[-1]


def with_set_times(net: ReactionSystem) -> ReactionSystem:
    """The network in which no step and no event on parameters comes at a time that is a choice."""
    if not net.random or not net.timed:
        return net
    net = _Timings(net).in_events()
    lowered = replace(net, events=()).rewritten(_Timings(net).in_laws)
    return replace(lowered, events=net.events)
