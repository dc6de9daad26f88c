"""The reaction network: frozen data that prints as the text that would make it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Any, Self, TypeAlias

import numpy as np

from .distributions import is_distribution
from .events import Event, assigned_by, driven_formula
from .expression import TIME, Expr, in_steps, names, names_through, substitute
from .instants import at_instants
from .measurements import Measurement
from .printing import format_formula
from .signals import is_drawn, is_signal
from .typeset import network_latex

Side: TypeAlias = tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Reaction:
    """One reaction with its whole propensity. `where` places it in its source, for messages."""

    reactants: Side
    products: Side
    propensity: Expr
    name: str = ""
    where: str = field(default="", compare=False)

    def __str__(self) -> str:

        def written(side: Iterable[tuple[str, int]]) -> str:
            return " + ".join(name if count == 1 else f"{count} {name}" for name, count in side)

        left = written(self.reactants)
        right = written(self.products)
        label = f"{self.name}: " if self.name else ""
        return label + f"{left} -> {right}; {format_formula(self.propensity)}".lstrip()


@dataclass(frozen=True, repr=False)
class Network:
    """A stochastic reaction network. Make one with `network`, `read_network` or `example`.

    `species` names what `simulate` counts. `values` holds the formula or distribution of each
    parameter and initial count, `rules` each `name := formula` and `drives` each `name' = formula`.
    A `continuous` variable is one whose drive reads a count or a signal.
    Reactions never change a `boundary` species. `measurements` holds each `every` line.
    """

    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    values: tuple[tuple[str, Expr], ...]
    rules: tuple[tuple[str, Expr], ...] = ()
    boundary: tuple[str, ...] = ()
    events: tuple[Event, ...] = ()
    drives: tuple[tuple[str, Expr], ...] = ()

    measurements: tuple[Measurement, ...] = field(default=(), kw_only=True)
    #: Other names that calls may use, each with the name that it stands for. They come from SBML.
    aliases: tuple[tuple[str, str], ...] = field(default=(), compare=False, kw_only=True)

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names that have a value and are not species."""
        species = set(self.species)
        return tuple(name for name, _ in self.values if name not in species)

    @cached_property
    def changes(self) -> tuple[dict[str, int], ...]:
        """For each reaction, the net change of each species that it changes."""
        fixed = set(self.boundary)
        changes = []
        for reaction in self.reactions:
            change = {name: -count for name, count in reaction.reactants}
            for name, count in reaction.products:
                change[name] = change.get(name, 0) + count
            changes.append({name: n for name, n in change.items() if n and name not in fixed})
        return tuple(changes)

    @cached_property
    def moving(self) -> tuple[str, ...]:
        """The species that reactions change."""
        changed = set().union(*self.changes)
        return tuple(name for name in self.species if name in changed)

    @cached_property
    def dynamic(self) -> tuple[str, ...]:
        """The counts that a path holds. Other species act as parameters."""
        return self.moving

    @cached_property
    def continuous(self) -> tuple[str, ...]:
        """The names whose rate rules read a count, a signal, or another such name.

        Any other rate rule is part of the schedule, which is the same on every path.
        """
        rates = {name: substitute(rate, self.expanded_rules) for name, rate in self.drives}
        stochastic = {*self.moving, *self.signals, *rates.keys() & set(self.species)}
        return tuple(name for name, x in rates.items() if names_through(x, rates) & stochastic)

    @cached_property
    def assigned(self) -> frozenset[str]:
        """The names that events set."""
        return assigned_by(self.events)

    def positions(self, counts: Iterable[str]) -> np.ndarray:
        """Where some counts stand among the `dynamic` ones."""
        return np.array([self.dynamic.index(name) for name in counts], np.int64)

    @cached_property
    def random(self) -> dict[str, tuple[Any, ...]]:
        """The distribution of each name that is drawn."""
        return {name: expr for name, expr in self.values if is_distribution(expr)}

    @cached_property
    def signals(self) -> dict[str, tuple[Any, ...]]:
        """The process of each name that changes at random by itself."""
        return {name: expr for name, expr in self.values if is_signal(expr)}

    @cached_property
    def expanded_rules(self) -> dict[str, Expr]:
        """Each rule with the rules that it uses written out."""
        rules = dict(self.rules)
        expanded = dict[str, Expr]()
        uses = {name: sorted(names(expr) & rules.keys()) for name, expr in self.rules}
        for name in TopologicalSorter(uses).static_order():
            expanded[name] = substitute(in_steps(rules[name]), expanded)
        return expanded

    @cached_property
    def propensities(self) -> tuple[Expr, ...]:
        """Each propensity in terms of species, parameters and the time alone."""
        return tuple(self.written_out(reaction.propensity) for reaction in self.reactions)

    @cached_property
    def measured(self) -> dict[str, Measurement]:
        """Each measurement by name, in terms of species, parameters and the time alone."""

        def at_frames(expr: Expr) -> Expr:
            return at_instants(self.written_out(expr), self.dynamic)

        return {
            x.name: replace(
                x.rewritten(at_frames).with_offset(self.dynamic), period=self.written_out(x.period)
            )
            for x in self.measurements
        }

    def formulas(self) -> list[Expr]:
        """Every formula, as it was typed."""
        formulas = [x.propensity for x in self.reactions]
        formulas += [x for event in self.events for x in event.formulas()]
        formulas += [x for each in self.measurements for x in (each.period, each.distribution)]
        return formulas + [x for _, x in (*self.values, *self.rules, *self.drives)]

    def rewritten(self, change: Callable[[Expr], Expr]) -> Self:
        """The network with a change to every formula that is read as time goes on."""
        return replace(
            self,
            reactions=tuple(replace(x, propensity=change(x.propensity)) for x in self.reactions),
            rules=tuple((name, change(x)) for name, x in self.rules),
            events=tuple(x.rewritten(change) for x in self.events),
            measurements=tuple(x.rewritten(change) for x in self.measurements),
        )

    def written_out(self, expr: Expr) -> Expr:
        """A formula without rules, and with each driven parameter as a polynomial in time."""
        expr = substitute(expr, self.expanded_rules)
        return substitute(expr, {name: driven_formula(name) for name, _ in self.drives})

    @cached_property
    def timed(self) -> bool:
        """Whether anything but reactions makes a change."""
        formulas = [r.propensity for r in self.reactions] + [x for _, x in self.rules]
        formulas += [x.distribution for x in self.measurements]
        return bool(self.events or self.drives) or any(TIME in names(x) for x in formulas)

    @cached_property
    def reads(self) -> tuple[frozenset[str], ...]:
        """For each reaction, the dynamic species that its propensity reads."""
        dynamic = frozenset(self.dynamic)
        return tuple(dynamic & names(law) for law in self.propensities)

    @cached_property
    def text(self) -> str:
        """Text that `network` reads back as an equal network."""
        declared = ", ".join(f"${name}" if name in self.boundary else name for name in self.species)
        lines = [f"species {declared}"] if declared else []
        lines += [str(reaction) for reaction in self.reactions]
        lines += [f"{name} := {format_formula(expr)}" for name, expr in self.rules]
        lines += [f"{name}' = {format_formula(expr)}" for name, expr in self.drives]
        lines += [f"{name} {'=~'[is_drawn(x)]} {format_formula(x)}" for name, x in self.values]
        lines += map(str, (*self.events, *self.measurements))
        return "\n".join(lines) + "\n"

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        body = "".join(f"    {line}\n" for line in self.text.splitlines())
        return f'network("""\n{body}""")'

    def _repr_latex_(self) -> str | None:
        reactions = [(r.reactants, r.products, r.propensity) for r in self.reactions]
        parts = reactions, self.rules, self.drives, self.values, self.events, self.measurements
        return network_latex(set(self.species), *parts)

    def __getstate__(self) -> dict[str, object]:
        """Leave the cached properties out of pickles and dask's tokens."""
        return {item.name: getattr(self, item.name) for item in fields(self)}
