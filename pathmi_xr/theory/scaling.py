"""Units in which continuous variables are as large as counts.

The solvers' floors are in molecules, and a continuous variable may be typed in moles or in metres.
So each is followed in a unit of its own, and no result depends on the one that it was typed in.
"""

from dataclasses import replace

import numpy as np

from ..model.expression import Expr, product, substitute, total
from ..model.values import Values
from ..system.inputs import unit_of
from ..system.reaction_system import ReactionSystem
from .forecast import forecast

#: A variable's peak is about so many of its units (empirical).
_PEAK = 1024.0
#: The units hold if a new mean field would change none by more than this factor (empirical).
_HOLDS = 64.0
#: The most times that they are changed (empirical).
_MOST_CHANGES = 8
#: Rate rules read counts that are off by up to this share, and this many molecules (empirical).
_NUDGE = 0.01


def _nudged(net: ReactionSystem) -> ReactionSystem:
    """The network in which a continuous variable moves even if it only fluctuates around 0."""
    counts = [name for name in net.dynamic if name not in net.drifting]
    # No two are alike, so that they do not cancel in a difference.
    nudges = _NUDGE * np.random.default_rng(0).uniform(0.1, 1, len(counts))
    off: dict[str, Expr] = {
        name: total(product(1 + x, name), x)
        for name, x in zip(counts, nudges.tolist(), strict=True)
    }
    reactions = list(net.reactions)
    for k in net.drifts:
        law = substitute(reactions[k].propensity, net.expanded_rules)
        reactions[k] = replace(reactions[k], propensity=substitute(law, off))
    return replace(net, reactions=tuple(reactions))


def in_own_units(net: ReactionSystem, values: Values, horizon: float) -> Values:
    """The same values, with the units that a rough mean field up to the horizon calls for."""
    if not net.drifting:
        return values
    nudged = _nudged(net)
    values = dict(values)
    for _ in range(_MOST_CHANGES):
        peaks = forecast(nudged, values, horizon, at_every_point=True).peaks
        largest_change = 0.0
        for name in net.drifting:
            is_known = (peaks[name] > 0) & np.isfinite(peaks[name])
            # A power of two changes no digit.
            octaves = np.round(np.log2(np.where(is_known, peaks[name] / _PEAK, 1.0)))
            values[name] = values[name] / 2**octaves
            values[unit_of(name)] = values[unit_of(name)] * 2**octaves
            largest_change = max(largest_change, abs(octaves).max())
        if 2**largest_change <= _HOLDS:
            break
    return values
