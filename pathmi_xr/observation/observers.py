"""Who sees what: the channels and hidden species of each observer, with the rest pruned.

Given the observed paths, the hidden species fall into independent groups: two are linked when one
reaction, or one channel, reads or moves both. The target's filter needs only the groups that hold
a source species, and only channels that read such a group carry information. If there is none,
that transfer entropy is exactly zero and no filter runs. A random start links species too, and one
whose count the observer can work out links nothing. A measurement counts like a channel that moves
nothing.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeAlias

from ..model.distributions import node, stand_in
from ..model.expression import Expr, names, substitute
from ..model.measurements import Measurement
from ..model.propensities import with_floors
from ..system.conservation import Dependent, dependents
from ..system.reaction_system import ReactionSystem
from ..system.start_structure import start_groups
from ..system.time.timing import require_schedule

#: The reactions that an observer cannot tell apart.
Channel: TypeAlias = tuple[int, ...]
Species: TypeAlias = tuple[str, ...]
#: The two transfer entropies of a pair, in the order of its terms.
DIRECTIONS = ("forward", "backward")
#: A transfer entropy that is asked for: its sender, its receiver, and what is given.
Flow: TypeAlias = tuple[Species, Species, Species]
#: In place of a reduced observer, this makes a term the full one's log-likelihood.
NOBODY = -1
#: The `observe` mode of Gaussian theory, in which all changes of a species blur into one noise.
BLURRED = "blurred"


@dataclass(frozen=True)
class Observer:
    """One filter. `laws` gives its reactions in terms of `hidden` and `observed` species."""

    observed: tuple[str, ...]
    hidden: tuple[str, ...]
    dependents: tuple[Dependent, ...]
    unseen: tuple[int, ...]
    channels: tuple[Channel, ...]
    laws: tuple[tuple[int, Expr], ...]
    #: The hidden parameters that are formulas of a node among the `hidden` species.
    stand_ins: tuple[tuple[str, Expr], ...] = ()
    #: The measurements whose frames it takes in, with arguments in the same terms.
    measurements: tuple[Measurement, ...] = ()

    @property
    def nodes(self) -> tuple[str, ...]:
        return tuple(node(name) for name, _ in self.stand_ins)

    @property
    def seen(self) -> tuple[int, ...]:
        """The reactions of each channel in turn."""
        return sum(self.channels, ())

    @property
    def reactions(self) -> tuple[int, ...]:
        """All of them, in the order of a filter's tables."""
        return self.unseen + self.seen

    def shift(self, net: ReactionSystem, reaction: int) -> list[int]:
        """How a reaction moves the hidden species."""
        return [net.changes[reaction].get(name, 0) for name in self.hidden]

    def shares(self) -> dict[str, list[float]]:
        """How each hidden or dependent species moves with the hidden ones."""
        weights = {name: {name: 1.0} for name in self.hidden}
        for item in self.dependents:
            weights[item.name] = {name: weight / item.denominator for name, weight in item.weights}
        return {name: [w.get(other, 0.0) for other in self.hidden] for name, w in weights.items()}

    def reads(self, reactions: Iterable[int]) -> set[str]:
        """The names that some of the laws read."""
        laws = dict(self.laws)
        return set().union(*(names(laws[k]) for k in reactions))

    def driving(self) -> set[str]:
        """The observed species that a law reads."""
        return self.reads(self.reactions).intersection(self.observed)

    def watched(self) -> set[str]:
        """Those, and the observed species that a dependent species reads."""
        tied = (names(item.formula) for item in self.dependents)
        return self.driving().union(*tied).intersection(self.observed)


@dataclass(frozen=True)
class Term:
    """One transfer entropy: what observer number `full` knows of some channels, beyond `reduced`.

    Each channel is one of each observer's own, or a union of them. At a frame, the term takes the
    receiver's `measurements`, after those that are `given`. With neither, the term is zero.
    """

    full: int = 0
    reduced: int = 0
    channels: tuple[Channel, ...] = ()
    receiver: Species = ()
    measurements: Species = ()
    given: Species = ()

    @property
    def live(self) -> bool:
        """Whether it needs filters."""
        return bool(self.channels or self.measurements)

    def sign(self, observer: int) -> int:
        """The sign with which an observer's log-likelihood of the channels enters the term."""
        if not self.channels:
            return 0
        return (observer == self.full) - (observer == self.reduced)


@dataclass(frozen=True)
class Problem:
    """The filters to run beside a network's paths, and the terms to sum along them."""

    net: ReactionSystem
    observers: tuple[Observer, ...]
    terms: tuple[Term, ...] = ()

    def with_terms(self, terms: Sequence[Term]) -> "Problem":
        """The problem of some of its terms, less the observers that only the others need."""
        used = sorted({x for term in terms if term.live for x in (term.full, term.reduced)})
        renumbered = (
            replace(x, full=used.index(x.full), reduced=used.index(x.reduced)) if x.live else x
            for x in terms
        )
        return Problem(self.net, tuple(self.observers[i] for i in used), tuple(renumbered))

    def by_observer(self) -> "Problem":
        """The problem in which each term is two: its full and its reduced log-likelihood."""
        terms = []
        for term in self.terms:
            for observer in (term.full, term.reduced):
                terms.append(replace(term, full=observer, reduced=NOBODY) if term.live else term)
        return replace(self, terms=tuple(terms))

    @property
    def measurements(self) -> Species:
        """Those that some filter takes in."""
        return tuple(sorted({x.name for each in self.observers for x in each.measurements}))

    def measured_species(self) -> set[str]:
        """The species that those read."""
        read = (names(self.net.measured[name].distribution) for name in self.measurements)
        return set().union(*read).intersection(self.net.dynamic)

    def watched(self) -> set[str]:
        """The observed counts that some filter reads."""
        return set().union(*(observer.watched() for observer in self.observers))

    def relevant(self) -> set[int]:
        """The reactions at which some filter has to stop."""
        read = set().union(*(observer.driving() for observer in self.observers))
        changing = {k for k, change in enumerate(self.net.changes) if read & change.keys()}
        return changing.union(*(observer.seen for observer in self.observers))


def both_ways(source: Species, target: Species, given: Species = ()) -> tuple[Flow, Flow]:
    """The forward and the backward flow."""
    return (source, target, given), (target, source, given)


def information_problem(
    net: ReactionSystem, source: Species, target: Species, observe: str, given: Species = ()
) -> Problem:
    """The forward and the backward term."""
    return flow_problem(net, both_ways(source, target, given), observe)


@lru_cache(maxsize=256)
def flow_problem(net: ReactionSystem, flows: tuple[Flow, ...], observe: str) -> Problem:
    """A term for each flow, and one filter for each set of species that some term observes.

    The observers' order ignores that of the flows.
    """
    require_schedule(net)
    needed: dict[Species, list[Term]] = {}
    triples: list[tuple[Species, Species, Term]] = []
    for sender, receiver, given in flows:
        reduced = tuple(sorted({*receiver, *given, *()}))
        full = tuple(sorted({*receiver, *given, *sender}))
        view = _view(net, reduced, observe)
        seeds = view.measures(sender).union(sender)
        linked = view.linked(seeds, view.closure(seeds))
        receiving = _view(net, tuple(sorted(receiver)), observe)
        term = Term(
            channels=tuple(x for x in receiving.channels if view.reads(x) & linked),
            receiver=receiver,
            measurements=tuple(x for x in receiving.measurements if view.measures([x]) & linked),
            given=tuple(sorted(net.measured.keys() & given)),
        )
        triples.append((full, reduced, term))
        if term.live:
            for observed in (full, reduced):
                needed.setdefault(observed, []).append(term)
    finest = {full for full, *_ in triples}
    order = sorted(needed, key=lambda observed: (observed not in finest, observed))
    terms = (
        replace(term, full=order.index(full), reduced=order.index(reduced)) if term.live else Term()
        for full, reduced, term in triples
    )
    observers = (observer_of(net, each, observe, needed[each]) for each in order)
    return Problem(net, tuple(observers), tuple(terms))


@lru_cache(maxsize=64)
def filter_problem(
    net: ReactionSystem, observed: Species, wanted: Species, observe: str, scored: bool = False
) -> Problem:
    """One observer that follows the `wanted` species and, if `scored`, sums its log-likelihood."""
    require_schedule(net)
    view = _view(net, tuple(sorted(observed)), observe)
    channels = view.channels if scored else []
    terms = (Term(0, NOBODY, tuple(channels), measurements=view.measurements),) if scored else ()
    return Problem(net, (view.observer(channels, view.measurements, set(wanted)),), terms)


def observer_of(
    net: ReactionSystem, observed: Species, observe: str, terms: Sequence[Term]
) -> Observer:
    """The filter that scores some terms' frames and channels, or the parts that it sees."""
    view = _view(net, observed, observe)
    reactions = {k for term in terms for channel in term.channels for k in channel}
    channels = [channel for channel in view.channels if reactions.intersection(channel)]
    return view.observer(channels, [name for term in terms for name in term.measurements])


def shared_reactions(
    net: ReactionSystem, source: Iterable[str], target: Iterable[str]
) -> list[int]:
    """The reactions that change both sides, whose mutual information is then infinite."""
    return [k for k, x in enumerate(net.changes) if x.keys() & source and x.keys() & target]


def both_measured(net: ReactionSystem, source: Species, target: Species) -> bool:
    """Whether both sides have frames, which can then carry simultaneous information."""
    return all(net.measured.keys() & side for side in (source, target))


def _groups(links: Iterable[set[str]]) -> list[set[str]]:
    """Merge the sets that overlap."""
    groups: list[set[str]] = []
    for link in links:
        touching = [group for group in groups if group & link]
        groups = [group for group in groups if not group & link] + [link.union(*touching)]
    return groups


class _View:
    """A network as one set of observed species shows it."""

    def __init__(self, net: ReactionSystem, observed: set[str], observe: str) -> None:
        self.net = net
        self.observed = observed
        self.observe = observe
        self.hidden = set(net.dynamic) - observed
        self.unseen = [k for k, change in enumerate(net.changes) if not observed & change.keys()]
        blurred = _groups(observed & change.keys() for change in net.changes)
        channels: dict[object, list[int]] = {}
        for k, change in enumerate(net.changes):
            seen = {name: n for name, n in change.items() if name in observed}
            if seen and observe == BLURRED:
                key: object = next(min(group) for group in blurred if group & seen.keys())
            else:
                key = frozenset(seen.items()) if observe == "counts" else k
            if seen:
                channels.setdefault(key, []).append(k)
        self.channels = [tuple(channel) for channel in channels.values()]
        self.measurements = tuple(sorted(observed & net.measured.keys()))
        self.seen = sorted(observed.intersection(net.dynamic))
        unsure = self.moves(self.unseen, self.hidden).union(*map(self.uncertain, self.channels))
        tied = dependents(net, self.seen + sorted(self.hidden))
        #: The hidden species whose counts follow from the observed path.
        self.certain = self.hidden.difference(unsure, *start_groups(net))
        self.certain |= self.hidden & {x.name for x in tied if observed >= dict(x.weights).keys()}

    def reads(self, reactions: Iterable[int]) -> set[str]:
        return self.hidden & set().union(*(self.net.reads[k] for k in reactions))

    def measures(self, named: Iterable[str]) -> set[str]:
        """The hidden species that the measurements among some names read."""
        measurements = (self.net.measured[name] for name in named if name in self.net.measured)
        return self.hidden & set().union(*(names(x.distribution) for x in measurements))

    def moves(self, reactions: Iterable[int], among: set[str]) -> set[str]:
        return among & set().union(*(self.net.changes[k] for k in reactions))

    def uncertain(self, channel: Channel) -> set[str]:
        """What a channel moves by an unknown amount. A shift that all its parts share is known."""
        changes = [self.net.changes[k] for k in channel]
        return {
            name
            for name in self.moves(channel, self.hidden)
            if self.observe == BLURRED or len({change.get(name, 0) for change in changes}) > 1
        }

    def closure(self, wanted: set[str]) -> set[str]:
        """The hidden species that matter to the channels or to the `wanted` species."""
        matter = self.reads(k for channel in self.channels for k in channel) | wanted & self.hidden
        matter |= self.measures(self.measurements)
        while True:
            grown = matter | self.reads(k for k in self.unseen if self.moves([k], matter))
            if grown == matter:
                return matter
            matter = grown

    def linked(self, seeds: set[str], matter: set[str]) -> set[str]:
        """The uncertain species that are not independent of the seeds, given the observed paths."""
        matter = matter - self.certain
        links = [{name} for name in matter] + [{*group} for group in start_groups(self.net)]
        links += [
            moved | self.reads([k]) for k in self.unseen if (moved := self.moves([k], matter))
        ]
        links += [self.reads(channel) | self.uncertain(channel) for channel in self.channels]
        links += [self.measures([name]) for name in self.measurements]
        groups = _groups(link & matter for link in links)
        return set().union(*(group for group in groups if group & seeds))

    def observer(
        self, scored: list[Channel], frames: Sequence[str], wanted: set[str] | None = None
    ) -> Observer:
        net = self.net
        wanted = wanted or set()
        seeds = wanted.union(*map(self.reads, scored), self.measures(frames))
        matter = self.linked(seeds, self.closure(wanted))
        unseen = [k for k in self.unseen if self.moves([k], matter)]
        telling = [x for x in self.channels if self.reads(x) & matter or self.uncertain(x) & matter]
        taken = [x for x in self.measurements if x in frames or self.measures([x]) & matter]
        seeds |= self.measures(taken)
        matter |= self.certain & seeds.union(self.reads(unseen), *map(self.reads, telling))
        channels = [x for x in self.channels if x in scored + telling or self.moves(x, matter)]
        # Keep the species that channels read and complexes, whose parts then have whole weights.
        read = self.reads(k for channel in channels for k in channel)
        totals = dict(net.totals)
        read |= self.measures(taken)
        step = {name: max(abs(c.get(name, 0)) for c in net.changes) for name in matter}
        ordered = sorted(matter, key=lambda x: (x in totals, step[x], x not in read, x))
        tied = tuple(item for item in dependents(net, self.seen + ordered) if item.name in matter)
        noded = sorted(name for name in matter if node(name) in net.carried)
        stand_ins = {name: stand_in(name, net.random[name]) for name in noded}
        formulas = {item.name: item.formula for item in tied} | stand_ins
        counts = {item.name for item in tied}.difference(totals, net.carried)

        def in_own_terms(expr: Expr) -> Expr:
            return substitute(with_floors(expr, counts), formulas)

        def law(k: int) -> Expr:
            return in_own_terms(net.propensities[k])

        laws = {k: law(k) for k in unseen}
        for channel in channels:
            # A channel that reads a pruned group only brings a known shift; its rate is unused.
            pruned = self.reads(channel) - matter
            laws |= {k: 0.0 if pruned else law(k) for k in channel}
        return Observer(
            observed=tuple(self.seen),
            hidden=tuple(sorted(matter.difference(formulas).union(map(node, noded)))),
            dependents=tied,
            unseen=tuple(unseen),
            channels=tuple(channels),
            laws=tuple(sorted(laws.items())),
            stand_ins=tuple(stand_ins.items()),
            measurements=tuple(net.measured[name].rewritten(in_own_terms) for name in taken),
        )


@lru_cache(maxsize=512)
def _view(net: ReactionSystem, observed: Species, observe: str) -> _View:
    return _View(net, set(observed), observe)
