"""Lowering random values, so that a path carries them like counts.

A random parameter becomes a species that no reaction changes. What is computed from it becomes a
rule. An event at a set time that gives a random value instead gives the number of its formula, so
that the schedule stays the same on every path.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import starmap

from ..model.distributions import CONTINUOUS, COUNTING, NODES, REACH, REACHES, is_distribution, node
from ..model.expression import TIME, Expr, degree, derivative, evaluate, names, rewrite, substitute
from ..model.network import Side
from ..model.origins import random_names, start_formulas
from .reaction_system import ReactionSystem

#: The nodes of a continuous parameter, until a filter chooses their number (empirical).
_FIRST_NODES = 21.0


def with_overrides(net: ReactionSystem, overrides: Collection[str]) -> ReactionSystem:
    """The network in which some names are not random, since each point gives them a number."""
    fixed = set(random_names(net)).intersection(overrides)
    values = tuple((name, 1.0 if name in fixed else expr) for name, expr in net.values)
    return replace(net, values=values) if fixed else net


def at_one_draw(net: ReactionSystem) -> ReactionSystem:
    """The network of one path, in which what is carried is a parameter."""
    return replace(net, carried=(), scattered=(), stationary=False, totals=())


def present(name: str) -> str:
    """The rule that gives the present value of a name that events set to random values."""
    return name + "@now"


def whole_slopes(expr: Expr, variables: Collection[str]) -> dict[str, int] | None:
    """The weight of each variable, if a formula is linear in them with whole numbers."""
    if is_distribution(expr) or degree(expr, set(variables)) > 1:
        return None
    slopes = {name: derivative(expr, name) for name in sorted(names(expr).intersection(variables))}
    if any(names(x) or not float(evaluate(x, {})).is_integer() for x in slopes.values()):
        return None
    return {name: int(evaluate(x, {})) for name, x in slopes.items()}


class _Lowering:
    def __init__(self, net: ReactionSystem) -> None:
        self.net = net
        self.formulas = start_formulas(net)
        self.random = set(random_names(net))
        self.values = dict(net.values)
        self.rules = dict(net.rules)
        self.changing = {*net.dynamic, *net.assigned, *dict(net.drives), TIME}
        self.events = net.events
        self.now = dict[str, Expr]()

    def read(self, expr: Expr) -> set[str]:
        return names(substitute(expr, self.net.expanded_rules))

    def at_start(self, expr: Expr) -> Expr:
        """A formula of the values at time 0, in names that keep their values."""

        def lasting(part: Expr) -> Expr:
            if not isinstance(part, str):
                return part
            if part in self.random and part not in self.net.random:
                return self.at_start(self.formulas[part])
            if part in self.net.random and part in self.net.moving:
                self.values |= {(alias := part + "@drawn"): self.formulas[part], part: alias}
                return alias
            if part in self.changing and part not in self.random:
                self.values[alias := part + "@start"] = part
                return alias
            return part

        return rewrite(expr, lasting)

    def lift_events(self) -> bool:
        """Turn assignments of random values into a choice of formula. False if some cannot be."""
        net = self.net
        assignments = [each for event in net.events for each in event.assignments]
        lifted = {name for name, x in assignments if self.read(x) & self.random}
        lifted |= {name for name, _ in assignments if name in self.random - {*net.moving}}
        conditions = [x for event in net.events for x in event.conditions()]
        if (
            any(self.read(x) & (lifted | self.random - {*net.moving}) for x in conditions)
            or any(
                self.read(x) & (self.changing if n in lifted else lifted) for n, x in assignments
            )
            or lifted.intersection(net.moving)
        ):
            only_counts = all(self.read(x) & self.random <= {*net.moving} for x in conditions)
            return only_counts and lifted <= {*net.moving}
        options = {
            name: [x for other, x in assignments if other == name] for name in sorted(lifted)
        }

        def by_number(name: str, formula: Expr) -> tuple[str, Expr]:
            """An assignment to a lifted name sets the number of its formula instead."""
            if name not in lifted:
                return name, formula
            return f"{name}@by", 1.0 + options[name].index(formula)

        self.events = tuple(
            replace(event, assignments=tuple(starmap(by_number, event.assignments)))
            for event in net.events
        )
        self.now = {name: present(name) for name in lifted}
        self.rules = {name: substitute(x, self.now) for name, x in net.rules}
        self.changing -= lifted
        for name, formulas in options.items():
            cases = ((x, ("eq", f"{name}@by", 1.0 + i)) for i, x in enumerate(formulas))
            self.rules[present(name)] = ("piecewise", *(x for case in cases for x in case), name)
            self.values[f"{name}@by"] = 0.0
        return True

    def lowered(self) -> ReactionSystem:
        net = self.net
        steady = [name for name in random_names(net) if name not in net.dynamic]
        derived = [name for name in steady if name not in net.random]
        if self.lift_events():
            formulas = [x.propensity for x in net.reactions] + [*net.species]
            formulas += [x for event in net.events for x in event.formulas()]
            formulas += [x.distribution for x in net.measurements]
            formulas += [name for name, _ in net.rules if name.endswith(present(""))]
            for name in sorted(set().union(*map(self.read, formulas)).intersection(derived)):
                self.rules[name] = self.at_start(self.formulas[name])
                del self.values[name]
            derived = []
        drawn = [
            name for name, x in self.values.items() if is_distribution(x) and name not in net.moving
        ]
        for name in (x for x in drawn if x in net.random and net.random[x][0] not in COUNTING):
            self.values[name] = self.at_start(self.formulas[name])
        nodes = [node(name) for name in drawn if not is_distribution(self.values[name], COUNTING)]
        self.values |= dict.fromkeys(nodes, 0.0)
        if any(is_distribution(x, CONTINUOUS) for x in self.values.values()):
            self.values |= {NODES: _FIRST_NODES, REACH: REACHES[0]}
        return replace(
            net.rewritten(lambda expr: substitute(expr, self.now)),
            events=self.events,
            values=tuple(self.values.items()),
            rules=tuple(self.rules.items()),
            carried=(*drawn, *derived, *nodes),
        )


def _directions(net: ReactionSystem) -> list[dict[str, int]]:
    """How the counts at time 0 move together. What is not linear moves on its own."""
    formulas = start_formulas(net)
    random = random_names(net)
    directions = list[dict[str, int]]()
    for name in random:
        slopes = whole_slopes(formulas[name], random)
        if slopes is None:
            directions.append({name: 1})
            continue
        for direction in directions:
            direction[name] = sum(n * direction.get(x, 0) for x, n in slopes.items())
    counts = {*net.moving, *(x for x in net.carried if is_distribution(formulas[x], COUNTING))}
    directions = [
        {name: n for name, n in each.items() if n and name in counts} for each in directions
    ]
    return [*filter(None, directions), *({name: 1} for name in net.carried if name not in counts)]


def scatter(net: ReactionSystem, directions: list[dict[str, int]]) -> ReactionSystem:
    """The network whose paths' starts may also differ in these directions."""
    sides: list[Side] = [tuple(net.with_totals(x).items()) for x in directions]
    return replace(net, scattered=(*net.scattered, *sides))


def with_draws(net: ReactionSystem) -> ReactionSystem:
    """The network whose paths carry their random values."""
    if not net.random:
        return net
    net = _Lowering(net).lowered()
    return scatter(net, _directions(net))
