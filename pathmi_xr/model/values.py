"""From a network's formulas to numbers: parameter values and initial counts, checked."""

import json
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from graphlib import TopologicalSorter
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from ..checks import first_of
from ..errors import ModelError, shorten, suggestion
from .distributions import CONTINUOUS, choice_weights, is_distribution, quantile
from .events import at_rest
from .expression import TIME, evaluate, literal, names, number
from .laws import STARTS
from .limits import COUNT_ROUNDING, MAX_COUNT
from .network import Network
from .printing import format_formula
from .signals import PROCESSES, is_drawn, is_signal

#: An Ornstein-Uhlenbeck signal's finest lattice reaches so many standard deviations (derived).
_FAR = 128
#: The value of every parameter, and the initial count of every species, over points of a sweep.
Values: TypeAlias = dict[str, np.ndarray]


def canonical(name: object) -> str:
    """A name as the readers spell it, so that both code points of μ are one name."""
    if not isinstance(name, str):
        raise ValueError(f"Species and parameters are named by strings, not by {name!r}.")
    return unicodedata.normalize("NFKC", name)


def own_name(net: Network, name: object) -> str:
    """The network's own name for what a call names, which may be by an alias."""
    name = canonical(name)
    return dict(net.aliases).get(name, name)


def settable(net: Network, name: object) -> str:
    """The name of a parameter or initial count of this network."""
    name = own_name(net, name)
    known = dict(net.values)
    if name in net.expanded_rules:
        raise ValueError(f"{name!r} is defined by a rule; set the names that the rule reads.")
    if name in net.measured:
        raise ValueError(f"{name!r} is a measurement; set the names that it reads.")
    if name in net.signals:
        raise ValueError(
            f"{name!r} is a signal; set the parameters that its arguments read. To hold it at one "
            f'value, use extend(net, "{name} = ...").'
        )
    if name not in known:
        hint = suggestion(name, [*dict(net.aliases), *known])
        raise ValueError(f"Unknown parameter or species {name!r}. {hint}")
    return name


def as_numbers(name: str, value: object) -> np.ndarray:
    """A value given for `name`, as floats."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and value is not None):
            return array.astype(float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{name} must be given as real numbers, not as {value!r}.")


def resolve(
    net: Network,
    overrides: Mapping[str, np.ndarray] | None = None,
    where: Mapping[str, str] | None = None,
    means: bool = False,
) -> Values:
    """Every value at time 0, with `overrides` 1-D arrays of one length in place of their formulas.

    A random value takes one in the middle of its distribution or, with `means`, its mean.
    """
    overrides = overrides or {}
    formulas = dict(net.values + net.rules)
    points = length_of(overrides)
    uses = {name: [] if name in overrides else sorted(names(x)) for name, x in formulas.items()}
    species = set(net.species).difference(net.continuous)
    moving = set(net.dynamic)
    needed = set().union(*(names(x) for _, x in net.values), *(uses[n] for n, _ in net.rules))
    needed |= moving
    values: Values = {TIME: np.zeros(points)}
    for name in TopologicalSorter(uses).static_order():
        is_rule = name in net.expanded_rules
        if name == TIME or (is_rule and name not in needed):
            continue
        formula = formulas[name]
        counted = name in species and not means
        counted = counted and not is_signal(formula)
        typed = is_rule or name in overrides or literal(formula) is not None
        label = name if typed else f"{name} {'=~'[is_drawn(formula)]} {format_formula(formula)}"
        label = f"{where[name]}: {label}" if where and name in where else label
        with np.errstate(all="ignore"):
            if name in overrides:
                value = overrides[name]
            elif is_distribution(formula):
                arguments = distribution_arguments(label, formula, values, counted)
                value = _typical(formula, arguments, values, means)
            elif is_signal(formula):
                arguments = distribution_arguments(label, formula, values, False)
                value = PROCESSES[formula[0]].mean(*arguments)
            else:
                value = evaluate(formula, values, snap=True)
        value = np.broadcast_to(np.asarray(value, float), points)
        values[name] = value if is_rule else checked_value(label, value, counted, name in moving)
    for name, _ in net.drives:
        values |= {x: np.broadcast_to(y, points) for x, y in at_rest(name, values[name]).items()}
    if not net.timed:
        del values[TIME]
    return values


def _typical(
    distribution: tuple[Any, ...], arguments: list[np.ndarray], values: Values, mean: bool
) -> np.ndarray:
    if mean and distribution[0] == "choice":
        weights = choice_weights(distribution, values)
        return sum(w * x for w, x in zip(weights, arguments, strict=True)) / weights.sum(axis=0)
    kind = distribution[0]
    return STARTS[kind].mean(*arguments) if mean else quantile(kind, arguments, 0.5)


def as_arrays(point: Mapping[str, float]) -> Values:
    """One point, as a sweep of that point alone."""
    return {name: np.array([value]) for name, value in point.items()}


def length_of(columns: Mapping[Any, np.ndarray]) -> int:
    """The length that some arrays share. With none, it is 1."""
    return len(next(iter(columns.values()), [0]))


def point_values(net: Network, overrides: Mapping[str, float]) -> dict[str, float]:
    """Every value at one point. Taken alone, its rounding cannot depend on the rest of a sweep."""
    values = resolve(net, as_arrays(overrides))
    return {name: float(value[0]) for name, value in values.items()}


def distribution_arguments(
    label: str, distribution: tuple[Any, ...], values: Mapping[str, Any], count: bool
) -> list[np.ndarray]:
    """A distribution's arguments, checked, as 1-D arrays of one length. It may draw a `count`."""
    arguments = np.broadcast_arrays(
        *(np.atleast_1d(evaluate(x, values, snap=True)) for x in distribution[1:])
    )
    if count and distribution[0] in CONTINUOUS:
        raise ModelError(
            f"{label} gives fractional counts. Use poisson, binomial or choice, or draw a "
            "parameter and take poisson() or round() of that."
        )
    if is_signal(distribution):
        is_valid = PROCESSES[distribution[0]].valid(*arguments)
        needs = PROCESSES[distribution[0]].needs
    else:
        is_valid = STARTS[distribution[0]].can_draw(*arguments)
        needs = STARTS[distribution[0]].needs_to_draw
    bad = ~(np.isfinite(arguments).all(axis=0) & is_valid)
    if bad.any():
        shown = ", ".join(f"{x[bad][0]:.12g}" for x in arguments)
        raise ModelError(f"{label} has the arguments {shown}, but needs {needs}.")
    weights = choice_weights(distribution, values)
    if not ((weights >= 0) & (weights < np.inf) & (weights.sum(axis=0) > 0)).all():
        raise ModelError(f"{label} needs finite weights of 0 or more, of which one is positive.")
    if count and distribution[0] == "choice":
        return [checked_value(f"{label} has a choice that", x, True, True) for x in arguments]
    return list(arguments)


def checked_value(label: str, value: np.ndarray, count: bool, changed: bool) -> np.ndarray:
    """A finite value, which is whole if it is a `count`, and not too large to be `changed`."""

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            raise ModelError(f"{label} is {value[bad][0]:.12g}, {cause}.")

    refuse(~np.isfinite(value), "not a finite number; correct it")
    if not count:
        return value
    whole = np.round(value)
    refuse(whole < 0, "but a count cannot be negative; give 0 or more")
    refuse(
        abs(value - whole) > COUNT_ROUNDING,
        "a fractional count; give a whole number, or use round()",
    )
    refuse(
        changed & (whole > MAX_COUNT), f"past the largest count, {MAX_COUNT:.3g}; rescale the model"
    )
    return whole + 0.0


def _check_signals(net: Network, values: Values) -> None:
    """Refuse a law that is fine at a signal's mean, and negative at another of its values."""
    trials = dict.fromkeys(net.dynamic, np.array([1, 2, 30, 1e3])[:, None])
    for name, (kind, first, second, *_) in net.signals.items():
        first = evaluate(net.written_out(first), values)
        second = evaluate(net.written_out(second), values)
        reach = second * np.array([-1, -6, -_FAR, 1, 6, _FAR])[:, None]
        levels = [first, second] if kind == "telegraph" else list(first + reach)
        readers = [k for k, law in enumerate(net.propensities) if name in names(law)]
        for k, level, counts in product(readers, levels, ({}, trials)):
            reaction = net.reactions[k]
            law = net.propensities[k]
            with np.errstate(all="ignore"):
                usual = evaluate(law, values | counts, snap=True)
                rates = evaluate(law, values | counts | {name: level}, snap=True)
            bad = (rates < 0) & ((usual >= 0) | (not counts))
            if bad.any():
                raise ModelError(
                    f"{reaction.where}: the signal {name} can be "
                    f"{np.broadcast_to(level, bad.shape)[bad][0]:.6g}, which makes the "
                    f"propensity of '{shorten(str(reaction))}' negative. Write max({name}, 0), "
                    f"or exp({name}) for a signal that is always positive."
                )


def _check_measurements(net: Network, values: Values) -> None:
    """Refuse a period, or an argument that is the same in every state, that cannot be."""
    constant = values.keys() - {TIME, *net.species, *net.random, *net.signals, *dict(net.drives)}
    constant -= net.assigned
    for each in net.measured.values():
        opening = f"{each.where}: the measurement {each.name}"
        noise = each.noise
        with np.errstate(all="ignore"):
            period = np.atleast_1d(evaluate(each.period, values, snap=True))
            # 1 is valid for every argument, and so stands for one that varies.
            arguments = [
                evaluate(x, values, snap=True) if names(x) <= constant else 1.0
                for x in each.arguments
            ]
            valid = np.all(noise.valid(np, *map(np.asarray, arguments)))
        value = first_of(period[~((period > 0) & (period < np.inf))])
        if value is not None:
            raise ModelError(f"{opening} has the period {value:.6g}; give a positive one.")
        if not valid:
            raise ModelError(
                f"{opening} needs {noise.needs}, which '{shorten(str(each))}' does not have at "
                f"these values. For a value with no noise, write 'every ...: {each.name} = ...'."
            )


def check_signs(net: Network, values: Values) -> None:
    """Refuse values that make a law or a measurement impossible, such as a negative constant."""
    _check_signals(net, values)
    _check_measurements(net, values)
    negative = {name for name in net.parameters if (values[name] < 0).any()} - net.signals.keys()
    if net.timed or not negative:
        return
    trials = dict.fromkeys(net.dynamic, np.array([0, 1, 2, 3, 30, 1e3, 1e9])[:, None])
    for reaction, law in zip(net.reactions, net.propensities, strict=True):
        suspects = sorted(names(law) & negative)
        if not suspects:
            continue
        with np.errstate(all="ignore"):
            rates = np.atleast_2d(evaluate(law, values | trials, snap=True))
            flipped = values | {name: abs(values[name]) for name in suspects}
            mended = np.atleast_2d(evaluate(law, flipped | trials, snap=True))
        bad = (rates < 0).any(axis=0) & ~(rates > 0).any(axis=0) & ~(mended < 0).any(axis=0)
        if bad.any():
            value, name = min((values[name][bad][0], name) for name in suspects)
            raise ModelError(
                f"{reaction.where}: {name} is {value:.12g}, which is negative, and so is the "
                f"propensity of '{shorten(str(reaction))}'. Give its size, and write the reaction "
                "the way that it runs."
            )


def with_values(net: Network, values: Mapping[str, float]) -> Network:
    """Make a network with other parameter values or initial counts.

    Values that are formulas of the changed ones follow them, and a random value that is given a
    number is no longer random. For several values of one name, pass `parameters` to a function such
    as `path_information` instead.

    Parameters
    ----------
    net : Network
        The reaction network.
    values : mapping or xarray.Dataset
        One number for each name that is to change, or a result of `fit_record`.

    Returns
    -------
    Network
        The new network. The old one is unchanged.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> "A = 0" in str(pm.with_values(net, {"k1": 2, "A": 0}))
    True
    """
    require_network(net)
    if not isinstance(values, Mapping):
        raise ValueError('values must map names to numbers, as in {"k1": 2}.')
    overrides = {}
    if getattr(values, "attrs", {}).get("function") == "fit_record":
        values = _fitted(values)
    for key, value in values.items():
        name = settable(net, key)
        overrides[name] = as_numbers(name, value).reshape(-1)
        if np.ndim(value):
            raise ValueError(f"{name} needs one number here; sweep it with parameters={{...}}.")
    numbers = resolve(net, overrides)
    check_signs(net, numbers)
    formulas = ((n, number(numbers[n][0]) if n in overrides else expr) for n, expr in net.values)
    return replace(net, values=tuple(formulas))


def _fitted(fit: Any) -> dict[str, float]:
    """A fit's estimates, with the other values that it was made at."""
    dims = fit["estimate"].dims
    if dims != ("parameter",):
        raise ValueError(f"Select one fit with all its parameters first; this is over {dims}.")
    others = json.loads(fit.attrs["parameters"])
    held = {name: float(fit[name]) if isinstance(x, dict) else x for name, x in others.items()}
    return held | dict(zip(fit["parameter"].values.tolist(), fit["estimate"].values, strict=True))


def require_network(net: object) -> None:
    """Refuse anything but a `Network`."""
    if not isinstance(net, Network):
        raise ValueError(
            f"Expected a Network, not {type(net).__name__}; "
            "make one with network(text), read_network(path) or example(name)."
        )
