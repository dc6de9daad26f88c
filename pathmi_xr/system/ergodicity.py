"""A proof that a network forgets its initial counts, apart from its conserved totals."""

from ..model.intervals import Span, enclose
from ..model.limits import MAX_COUNT
from .conservation import dependents
from .ranges import ANY_COUNT, Ranges
from .reaction_system import ReactionSystem


def has_one_class(net: ReactionSystem, ranges: Ranges) -> bool:
    """Whether all states with the same conserved totals are proven to lead to one and the same.

    That is so if the species that laws read can be emptied one after another, each by a reaction
    that takes one molecule whatever else is there, until only species are left that conservation
    fixes. False means that there may be several closed classes, or that they are hard to rule out.
    """
    in_laws = set().union(*net.reads)
    read = [name for name in net.moving if name in in_laws]
    anywhere = ranges | dict.fromkeys(net.moving, ANY_COUNT)
    products: dict[str, list[set[str]]] = {name: [] for name in read}
    for law, change in zip(net.propensities, net.changes, strict=True):
        match [(name, step) for name, step in change.items() if step < 0 and name in products]:
            case [(name, -1)] if enclose(law, anywhere | {name: Span(1.0, MAX_COUNT)}).low > 0:
                products[name].append(change.keys() & products.keys() - {name})
    emptied = list[str]()
    kept = list[str]()
    left = set(read)
    while left:
        ready = sorted(x for x in left if any(left.isdisjoint(each) for each in products[x]))
        emptied += ready
        kept += [] if ready else [min(left, key=lambda name: (len(products[name]), name))]
        left -= {*emptied, *kept}
    return {item.name for item in dependents(net, emptied + kept)} >= {*kept}
