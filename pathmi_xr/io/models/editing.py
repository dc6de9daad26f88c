"""Editing a network, however it was read: adding lines, and driving it with a measured series."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...checks import first_of, one_of
from ...errors import ModelError
from ...model.events import assigned_by
from ...model.expression import TIME, Expr, names_through, substitute
from ...model.limits import MAX_SERIES_POINTS
from ...model.network import Network, Reaction
from ...model.series import INTERPOLATIONS, Series
from ...model.signals import is_signal
from ...model.values import as_numbers, check_signs, own_name, require_network, resolve, settable
from .draft import Draft, changed_signal, finish, follow
from .slips import warn_of_rate_constants, warn_of_unread_parameters
from .text import parse_draft

_EARLIER = "the network"


def extend(net: Network, text: str) -> Network:
    r"""Add lines to a network, or replace some of its definitions.

    A definition replaces the name's earlier one, together with any rule or event assignment that
    set it, and a named reaction, event or measurement replaces the one of that name. Reactions
    leave a species alone once it is a signal or has a rule. `species L` makes a boundary species
    an ordinary one. A parameter that is a formula of a name which now changes over time follows it.

    Parameters
    ----------
    net : Network
        The reaction network, from text or from a file.
    text : str
        Lines of a reaction list. They may use the names that an SBML file shows.

    Returns
    -------
    Network
        The new network. The old one is unchanged.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("-> Y; L \n Y -> ; Y \n L = 5")
    >>> driven = pm.extend(net, "L ~ telegraph(1, 10, tau, tau); tau = 3")
    >>> list(driven.signals)
    ['L']
    """
    require_network(net)
    if not isinstance(text, str):
        raise ModelError(f"extend takes the new lines as text, not as {type(text).__name__}.")
    added = _in_own_names(net, parse_draft(text))
    extended = _merged(net, added)
    warn_of_unread_parameters(extended, added.values.keys() - dict(net.values + net.rules).keys())
    warn_of_rate_constants(replace(extended, reactions=tuple(added.reactions)))
    return extended


def with_stimulus(
    net: Network, name: str, series: pd.Series, *, interpolation: str = "linear"
) -> Network:
    r"""Make a parameter or a species follow a measured time course.

    It keeps the first value before the series begins, and the last after it ends. The series
    replaces whatever set the name before, and reactions no longer change it. Parameters that are
    formulas of it follow it.

    Parameters
    ----------
    net : Network
        The reaction network.
    name : str
        The parameter or species to drive.
    series : pandas.Series or xarray.DataArray
        The values, indexed by time in the model's unit.
    interpolation : {"linear", "previous"}
        Whether straight lines join the points, or each value holds until the next.

    Returns
    -------
    Network
        The new network. The old one is unchanged.

    Examples
    --------
    >>> import pandas as pd
    >>> import pathmi_xr as pm
    >>> net = pm.network("-> Y; light \n light = 0")
    >>> lit = pm.with_stimulus(net, "light", pd.Series([0, 4, 0], index=[0, 1, 2]))
    >>> round(pm.mean_field(lit, time=[3]).counts.item(), 3)
    4.0
    """
    require_network(net)
    name = own_name(net, name)
    name = name if name in (*net.expanded_rules, *net.signals) else settable(net, name)
    kind = INTERPOLATIONS[one_of("interpolation", interpolation, list(INTERPOLATIONS))]
    rule = {name: (kind, TIME, _checked_series(series))}
    return _merged(net, Draft(rules=rule, where={name: "the series"}))  # type: ignore[arg-type]


def _checked_series(series: pd.Series) -> Series:
    if getattr(series, "ndim", 0) == 1 and hasattr(series, "to_series"):
        if not series.indexes:
            raise ValueError("series has no times; give its dimension a coordinate.")
        series = series.to_series()
    if not isinstance(series, pd.Series) or not 0 < len(series) <= MAX_SERIES_POINTS:
        raise ValueError(
            f"series must be a pandas Series or a 1-D DataArray of 1 to {MAX_SERIES_POINTS:,} "
            "values, as in pandas.Series(values, index=times)."
        )
    if series.index.dtype.kind not in "iuf":
        raise ValueError(
            "The index of series must hold times as plain numbers in the model's unit, not "
            f"{series.index.dtype}. Convert dates with (index - index[0]).total_seconds()."
        )
    times = series.index.to_numpy(float, na_value=np.nan)
    values = as_numbers("series", series.astype(object).where(series.notna(), np.nan).to_numpy())
    i = first_of(np.flatnonzero(~np.isfinite(times + values)))
    if i is not None:
        raise ValueError(
            f"series has a missing or infinite entry, {values[i]} at time {times[i]:g}. Drop it "
            "with series.dropna(), or fill it in."
        )
    time = first_of(times[series.index.duplicated()])
    if time is not None:
        raise ValueError(
            f"series repeats the time {time:g}. Keep one value, as series.groupby(level=0).mean() "
            'does. For sudden steps, use interpolation="previous".'
        )
    return Series.of(np.sort(times), values[np.argsort(times)])


def _in_own_names(net: Network, draft: Draft) -> Draft:
    """The same statements, with each alias replaced by the name that it stands for."""
    aliases = dict(net.aliases)

    def formula(expr: Expr) -> Expr:
        return substitute(expr, aliases)

    def keyed(pairs: object) -> dict:
        return {aliases.get(name, name): x for name, x in dict(pairs).items()}  # type: ignore[call-overload]

    def reaction(x: Reaction) -> Reaction:
        left = tuple(keyed(x.reactants).items())
        right = tuple(keyed(x.products).items())
        return replace(x, reactants=left, products=right, propensity=formula(x.propensity))

    def renamed_formulas(formulas: Any) -> dict[str, Expr]:
        return {name: formula(x) for name, x in keyed(formulas).items()}

    values = renamed_formulas(draft.values)
    rules = renamed_formulas(draft.rules)
    drives = renamed_formulas(draft.drives)
    events = (x.rewritten(formula) for x in draft.events)
    rated = {f"{aliases.get(name, name)}'": draft.where[f"{name}'"] for name in draft.drives}
    return replace(
        draft,
        species=keyed(draft.species),
        declared={aliases.get(name, name) for name in draft.declared},
        boundary={aliases.get(name, name) for name in draft.boundary},
        reactions=list(map(reaction, draft.reactions)),
        values=values,
        rules=rules,
        drives=drives,
        events=[replace(x, assignments=tuple(keyed(x.assignments).items())) for x in events],
        measurements=[
            replace(x.rewritten(formula), period=formula(x.period)) for x in draft.measurements
        ],
        where=keyed(draft.where) | rated,
    )


def _merged(net: Network, added: Draft) -> Network:
    """A network less what some statements define anew, and then with those."""
    defined = added.values.keys() | added.rules.keys()
    signals = {name for name, x in (dict(net.values) | added.values).items() if is_signal(x)}
    for reaction in added.reactions:
        left = dict(reaction.reactants)
        right = dict(reaction.products)
        for name in signals - added.boundary:
            if left.get(name) != right.get(name):
                raise changed_signal(reaction.where, name)

    def kept(pairs: tuple[tuple[str, Expr], ...]) -> dict[str, Expr]:
        return {name: x for name, x in pairs if name not in defined}

    events = (replace(x, assignments=tuple(kept(x.assignments).items())) for x in net.events)
    new_labels = {x.name for x in added.reactions} | {x.name for x in added.events}
    new_labels = (new_labels | {x.name for x in added.measurements}) - {""}
    held = (signals | added.rules.keys()).intersection(net.moving)
    earlier = [*dict(net.values + net.rules), *(f"{name}'" for name, _ in net.drives)]
    draft = Draft(
        species=dict.fromkeys(net.species, _EARLIER) | added.species,
        declared={*net.species, *added.declared},
        boundary=(set(net.boundary) - added.declared) | added.boundary | held,
        values=kept(net.values) | added.values,
        rules=kept(net.rules) | added.rules,
        drives=kept(net.drives) | added.drives,
        where=dict.fromkeys(earlier, _EARLIER) | added.where,
    )
    for name in new_labels:
        del draft.where[name]
    for reaction in [x for x in net.reactions if x.name not in new_labels] + added.reactions:
        draft.add_reaction(reaction)
    for event in [x for x in events if x.assignments and x.name not in new_labels] + added.events:
        draft.add_event(event)
    for each in [x for x in net.measurements if x.name not in new_labels] + added.measurements:
        draft.add_measurement(each)
    counted = {*net.moving, *signals, TIME}
    ruled = {x for x in added.rules if not counted.isdisjoint(names_through(x, draft.rules))}
    follow(draft, {*ruled, *added.drives, *assigned_by(added.events)} - {*net.moving} | ruled)
    merged = replace(finish(draft), aliases=net.aliases)
    check_signs(merged, resolve(merged))
    return merged
