"""Making deterministic laws stochastic, where they change sign or outlive their reactants.

Both changes leave the mean field as it was, for as long as no amount would be negative.
"""

from dataclasses import replace

import numpy as np

from ...model.expression import TIME, Expr, evaluate, names, negative, product
from ...model.network import Network, Reaction
from ...model.propensities import capacity, gate, opposing_terms, vanishes_below
from ...model.values import point_values
from ...system.conservation import capacities
from ...system.reaction_system import ReactionSystem
from ...system.time.timing import timing_of
from .conversion import in_two, quoted, report

#: The random states at which a law is tried (empirical).
_TRIALS = 4096
#: The share of the trials in which a value's size is drawn apart from the others' (empirical).
_APART = 0.3


class _Trials:
    """States of all sizes, at times of all sizes, and with all that events change scaled too."""

    def __init__(self, net: ReactionSystem) -> None:
        self.net = net
        self.point = point_values(net, {})
        random = np.random.default_rng(0)

        def scattered(low: int, high: int) -> np.ndarray:
            level = np.linspace(low, high, _TRIALS) + random.normal(0, 1, _TRIALS)
            is_apart = random.random(_TRIALS) < _APART
            return 10 ** np.where(is_apart, random.uniform(low, high, _TRIALS), level)

        self.values: dict[str, object] = {**self.point, TIME: random.permutation(scattered(-3, 6))}
        for name in sorted(timing_of(net).held):
            other = scattered(-2, 2) * (self.point[name] or 1)
            self.values[name] = np.where(random.random(_TRIALS) < 0.5, self.point[name], other)
        for name in net.dynamic:
            self.values[name] = np.floor(scattered(-1, 10))

    def rates(self, law: Expr, **counts: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(evaluate(self.net.written_out(law), self.values | counts, snap=True))

    def is_capped(self, law: Expr, name: str) -> bool:
        """Whether a factor N - X, in every law that makes X, keeps X from passing a whole N."""
        limit = capacity(law, name)
        if limit is None or {limit} != {*capacities(self.net, name)}:
            return False
        max_count = float(evaluate(limit, self.point))
        return max_count.is_integer() and self.point[name] <= max_count

    def changes_sign(self, law: Expr) -> bool:
        law = self.net.written_out(law)
        capped = [name for name in names(law) & {*self.net.dynamic} if self.is_capped(law, name)]
        return bool((self.rates(law, **dict.fromkeys(capped, 0.0)) < 0).any())

    def lacking(self, law: Expr, change: dict[str, int]) -> list[Expr]:
        """The gates that a law needs, to be zero without what its reaction uses up."""
        gates = []
        for name, n in change.items():
            if n >= 0 or vanishes_below(self.net.written_out(law), name, -n):
                continue
            if any((self.rates(law, **{name: few}) > 0).any() for few in {0.0, -n - 1.0}):
                gates.append(gate(name, -n))
        return gates

    def halves(self, law: Expr, change: dict[str, int]) -> tuple[Expr, Expr]:
        """The two terms of a reversible law, or else its positive and its negative part."""
        terms = opposing_terms(self.net.written_out(law))
        back = {x: -n for x, n in change.items()}
        if (
            terms
            and not self.net.drives
            and min(change.values()) < 0 < max(change.values())
            and not any(map(self.changes_sign, terms))
            and not any(map(self.lacking, terms, (change, back)))
        ):
            return terms
        return ("max", 0.0, law), ("max", 0.0, negative(law))


def with_repaired_laws(net: Network) -> Network:
    """The network with every law fit to be a propensity. Each change is reported."""
    taken = {*dict(net.values + net.rules), *(x.name for x in (*net.reactions, *net.events))}  # type: ignore[attr-defined]
    trials = _Trials(ReactionSystem.of(net))
    reactions = list[Reaction]()
    splits = []
    gates = []

    for reaction, change in zip(net.reactions, net.changes, strict=True):
        parts = [reaction]
        reverse = {species: -n for species, n in change.items()}
        if trials.changes_sign(reaction.propensity):
            parts = in_two(reaction, trials.halves(reaction.propensity, change or {"": 0}), taken)
            splits.append(quoted(*parts))
        for part, part_change in zip(parts, (change, reverse), strict=False):
            if needed := trials.lacking(part.propensity, part_change):
                part = replace(part, propensity=product(part.propensity, *needed))
                gates.append(quoted(part))
            reactions.append(part)
    report("Laws that change sign were split in two", splits)
    report("Reactions were kept from firing without their reactants", gates)
    return replace(net, reactions=tuple(reactions))
