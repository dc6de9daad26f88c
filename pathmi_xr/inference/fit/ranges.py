"""How each parameter of a fit is to be searched, as the model's formulas say."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ...errors import ModelError
from ...model.expression import (
    TIME,
    Expr,
    degree,
    derivative,
    evaluate,
    is_operation,
    names,
    rewrite,
)
from ...model.network import Network
from ...model.origins import start_formulas, with_followers
from ...model.printing import format_formula
from ...model.signals import is_drawn
from ...model.values import as_arrays, check_signs, point_values, resolve
from .optimize.ranges import Range, Ranges

#: A noise below this share of the data's spread is none (empirical).
_NO_NOISE = 1e-7
#: Nor is one below this share of their size, which is near rounding (empirical).
_ROUNDING = 1e-13
#: Any other value that cannot be 0 is searched down to this share of its first one (empirical).
_NEAR_ZERO = 1e-20


@dataclass(frozen=True)
class _Count:
    """A formula that has to give a whole number, or that is rounded to one."""

    formula: Expr
    is_rounded: bool


def _counts(net: Network, given: Collection[str]) -> Iterator[_Count]:
    """The first counts, the sizes of binomial draws, and what events set counts to."""
    formulas = start_formulas(net)

    def expanded(expr: Expr) -> Expr:
        def definition(part: Expr) -> Expr:
            is_computed = isinstance(part, str) and part in formulas and part not in given
            if not is_computed or is_drawn(formulas[str(part)]) or part in net.species:
                return part
            return expanded(formulas[str(part)])

        return rewrite(net.written_out(expr), definition)

    whole: list[Expr] = [x if x in given else formulas[x] for x in net.species if x in formulas]
    drawn = [*formulas.values(), *(x.distribution for x in net.measurements)]
    whole += [x[1] for x in drawn if is_operation(x, "binomial")]
    whole += [x for event in net.events for name, x in event.assignments if name in net.species]
    for formula in map(expanded, (x for x in whole if not is_drawn(x))):
        if is_operation(formula, "round"):
            yield _Count(formula[1], is_rounded=True)
        elif not is_operation(formula, "floor", "ceil"):
            yield _Count(formula, is_rounded=False)


def _only_sets_counts(net: Network, name: str) -> bool:
    readers = [*net.propensities, *(net.written_out(x.distribution) for x in net.measurements)]
    readers += [net.written_out(x) for event in net.events for x in event.formulas()]
    readers += [x for x in start_formulas(net).values() if is_drawn(x)]
    readers += [net.written_out(x) for _, x in net.drives]
    return (
        set().union(*map(names, readers)).isdisjoint(with_followers(net, [name]) - {*net.species})
    )


def _whole_range(
    net: Network,
    name: str,
    ends: tuple[float, float],
    free: Collection[str],
    given: Mapping[str, float],
) -> Range | None:
    """That of a parameter whose values only make sense, or only differ, in whole steps."""
    point = point_values(net, given)
    varying = {*free, *net.species, *net.random, *net.signals, TIME}

    def slope(count: _Count) -> float:
        """NaN unless it is the same everywhere."""
        if degree(count.formula, {name}) > 1 or names(derivative(count.formula, name)) & varying:
            return np.nan
        return float(evaluate(derivative(count.formula, name), point))

    counts = [x for x in _counts(net, {*free, *given}) if name in names(x.formula) and slope(x)]
    if strict := [x for x in counts if not x.is_rounded]:
        if unclear := [x.formula for x in strict if np.isnan(slope(x))]:
            raise ValueError(
                f"A count is {format_formula(unclear[0])}, which is not whole at most values of "
                f"{name}. Put round() around it, or fit the count itself."
            )
        step = 1 / min(abs(slope(x)) for x in strict)
        return Range(*ends, "whole", origin=point[name] % step, step=step)
    is_alone = all(names(x.formula) & varying == {name} for x in counts)
    if len(set(counts)) != 1 or not is_alone or np.isnan(slope(counts[0])):
        return None
    step = 1 / abs(slope(counts[0]))
    origin = -float(evaluate(counts[0].formula, point | {name: 0.0})) / slope(counts[0])
    whole = Range(*ends, "whole", origin=origin % step, step=step)
    return whole if _only_sets_counts(net, name) and np.diff(whole.ends) > 0 else None


def first_values(net: Network, over: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """The network's own values, or the nearest that a search allows."""
    point = point_values(net, {})
    ranges = [
        _whole_range(net, x, ends, over, {}) or Range(*ends, "linear") for x, ends in over.items()
    ]
    for name, each in zip(over, ranges, strict=True):
        if not np.diff(each.ends) > 0:
            raise ValueError(
                f"{name} sets a count, and its range holds fewer than two values that make that "
                "whole. Widen it, or fix the value with parameters."
            )
    search = Ranges(ranges)
    values = search.values(search.coordinates(np.array([point[name] for name in over])))
    return dict(zip(over, values.tolist(), strict=True))


def noise_floor(
    net: Network, name: str, given: Mapping[str, float], frames: Mapping[str, np.ndarray]
) -> float:
    """The value at which a parameter leaves some measurement no noise, if it scales any; or 0."""
    floor = 0.0
    value = given[name]
    at_three_values = {x: np.full(3, y) for x, y in given.items()} | {
        name: value / 1e3 ** np.arange(3)
    }
    for label, data in frames.items():
        measurement = net.measured[label]
        data = measurement.noise.to_normal_scale(data[~np.isnan(data)])
        if measurement.noise.is_discrete or not len(data) or not value > 0:
            continue
        formula = measurement.noise.normal_form(*measurement.arguments)[1]
        try:
            values = resolve(net, at_three_values)
        except ModelError:
            continue
        with np.errstate(all="ignore"):
            known = {TIME: 1.0} | values | dict.fromkeys(net.dynamic, 1.0)
            logs = np.log(evaluate(net.written_out(formula), known) + np.zeros(3)) / 2
            powers = -np.diff(logs) / np.log(1e3)
        if powers[0] > 0 and np.isclose(*powers):
            least = max(_NO_NOISE * np.ptp(data), _ROUNDING * abs(data).max())
            floor = max(floor, value * (least / np.exp(logs[0])) ** (1 / powers[0]))
    return floor


def _can_be_zero(net: Network, name: str, given: Mapping[str, float]) -> bool:
    try:
        check_signs(net, resolve(net, as_arrays({**given, name: 0.0})))
    except ModelError:
        return False
    return True


def search_ranges(
    net: Network,
    over: Mapping[str, tuple[float, float]],
    given: Mapping[str, float],
    frames: Mapping[str, np.ndarray],
) -> Ranges:
    """At the `given` values. `frames` holds all the values of each measurement."""

    def search_range(name: str) -> Range:
        low, high = over[name]
        if whole := _whole_range(net, name, (low, high), over, given):
            return whole
        floor = noise_floor(net, name, given, frames) if low >= 0 else 0.0
        if 0 < floor < high / 2:
            return Range(low, high, "logarithmic", floor)
        if low == 0 and not _can_be_zero(net, name, given):
            return Range(low, high, "logarithmic", _NEAR_ZERO * given[name])
        return Range(low, high, "logarithmic" if low > 0 else "linear")

    return Ranges(list(map(search_range, over)))
