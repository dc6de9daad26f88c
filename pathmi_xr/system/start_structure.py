"""The structure of a random start: which species settle, and which values depend on each other."""

from dataclasses import replace
from functools import lru_cache

from ..errors import ModelError
from ..model.distributions import node
from ..model.expression import names
from ..model.origins import random_names, start_formulas
from .conservation import dependents
from .ending import without_time
from .lowering import at_one_draw, scatter
from .reaction_system import ReactionSystem
from .time.timing import timing_of


@lru_cache(maxsize=64)
def before_start(net: ReactionSystem) -> ReactionSystem:
    """The network that a stationary cell has been living in: that of time 0, for one draw."""
    return replace(without_time(at_one_draw(net)), scattered=())


@lru_cache(maxsize=64)
def settling(net: ReactionSystem) -> tuple[str, ...]:
    """The species that a law reads, and then those that conservation ties to them.

    The other species that reactions change are counters.
    """
    earlier = before_start(net)
    in_laws = set().union(*earlier.reads)
    read = [name for name in earlier.dynamic if name in in_laws]
    tied = dependents(earlier, [*read, *(name for name in earlier.dynamic if name not in read)])
    followers = (x.name for x in tied if all(other in read for other, _ in x.weights))
    return tuple(dict.fromkeys([*read, *followers]))


def with_stationary_start(net: ReactionSystem) -> ReactionSystem:
    """The network whose paths start from its stationary distribution, but for its counters."""
    if event := timing_of(net).reactive:
        raise ModelError(
            f'{event.where}: start="stationary" takes no event that depends on the state. Simulate '
            "from the initial counts, and drop the early times."
        )
    counters = [name for name in net.moving if name not in settling(net)]
    return replace(scatter(net, [{name: 1} for name in counters]), stationary=True)


@lru_cache(maxsize=64)
def start_groups(net: ReactionSystem) -> tuple[tuple[str, ...], ...]:
    """The values that are random at time 0, in groups that are independent of each other."""
    if not net.random and not net.stationary:
        return ()
    from scipy.cluster.hierarchy import DisjointSet

    formulas = start_formulas(net)
    settled = set(settling(net) if net.stationary else ())
    random = {*random_names(net), *settled, *net.carried}
    random |= {name for name, _ in net.totals if names(formulas[name]) & random}
    links = [{name, node(name), *names(formulas[name])} for name in random - settled]
    links += [{name, *names(formulas[name])} for name in settled.intersection(random_names(net))]
    for change, read in zip(net.changes, net.reads, strict=True):
        if moved := settled & change.keys():
            links.append(moved | read)
    groups = DisjointSet(sorted(random))
    for link in links:
        for name in link & random:
            groups.merge(min(link & random), name)
    return tuple(sorted(tuple(sorted(group)) for group in groups.subsets()))
