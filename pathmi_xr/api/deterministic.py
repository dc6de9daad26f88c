"""What the theories and the mean field share: they compute at once, and draw no samples."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import TheoryWarning, warn_at_call
from ..execution.sweep import Sweep
from ..model.expression import evaluate, names
from ..model.network import Network
from ..model.values import Values, resolve
from ..observation.observers import DIRECTIONS
from ..system.conservation import dependents, with_initial_counts
from ..system.ending import ending_of, without_time
from ..system.inputs import amounts_of, with_signals
from ..system.reaction_system import ReactionSystem
from ..system.time.timing import require_schedule
from ..theory.kinetics import Kinetics
from ..theory.ode import Now, time_course
from ..theory.scaling import in_own_units
from .labels import Variables, dataset, provenance, recorded_times


def with_own_units(sweep: Sweep, horizon: float) -> Sweep:
    """The sweep whose continuous variables are in units that suit them up to a horizon."""
    return replace(sweep, values=in_own_units(sweep.net, sweep.values, horizon))


def after_schedule(sweep: Sweep, instead: str) -> Sweep:
    """The sweep of a network without time, which starts where the mean field is at the end."""
    net = sweep.net
    if not net.timed:
        return with_own_units(sweep, np.inf)
    require_schedule(net)
    if net.drifting:
        sweep = with_own_units(sweep, max(ending_of(net, x, instead).time for x in sweep.points()))
    kinetics = Kinetics.of(net, sweep.values, net.dynamic)
    points = []
    for one in (kinetics.select(np.array([point])) for point in range(sweep.size)):
        ending = ending_of(net, one.point(), instead)
        course = time_course(net, one.point(), one.system(), np.array([ending.time]))
        points.append(ending.point | dict(zip(net.dynamic, course.states[0], strict=True)))
    values = {name: np.array([point[name] for point in points]) for name in points[0]}
    lasting = replace(without_time(net), scattered=())
    return with_own_units(replace(sweep, net=lasting, values=values), np.inf)


def at_means(sweep: Sweep) -> Sweep:
    """The sweep with each random value and each signal at its mean."""
    given = {name: sweep.values[name] for name in sweep.overrides}
    means = resolve(with_signals(sweep.model), given, means=True)
    return replace(sweep, values=sweep.values | means)


def warn_at_points(sweep: Sweep, where: np.ndarray, subject: str, reason: str) -> None:
    if where.any():
        message = f"{subject}{sweep.describe(np.flatnonzero(where))}: {reason}"
        warn_at_call(TheoryWarning(message))


def warn_of_breakdown(sweep: Sweep, courses: np.ndarray) -> None:
    reason = (
        "the mean field grows without bound, a rate is undefined or negative, or a step in a law "
        "or an event holds a count at its threshold. Shorten the time, or write a smooth law."
    )
    warn_at_points(sweep, np.isnan(courses).any(axis=(1, 2)), "Later times are NaN", reason)


def counts_of_all(
    net: ReactionSystem,
    values: Values,
    solved: tuple[str, ...],
    states: np.ndarray,
    now: Now | None = None,
) -> np.ndarray:
    """Widen the last axis from the `solved` species to all, with NaN for those left open."""
    known = {name: value[:, None] for name, value in with_initial_counts(net, values).items()}
    known |= now or {}
    known |= dict.fromkeys(net.dynamic, np.array(np.nan))
    known |= dict(zip(solved, np.moveaxis(states, 2, 0), strict=True))
    for item in dependents(net, [*solved, *(name for name in net.dynamic if name not in solved)]):
        if item.name not in solved:
            known[item.name] = evaluate(item.formula, known)
    counts = np.full((*states.shape[:2], len(net.species)), np.nan)
    levels = {x.name: x.value for x in net.units} | amounts_of(net.drifting)
    with np.errstate(all="ignore"):
        for i, name in enumerate(net.species):
            formula = net.written_out(levels.get(name, name))
            missing = sum(0 * known[other] for other in names(formula))
            counts[..., i] = evaluate(formula, known) + missing
    return counts


def result_of(
    function: str,
    net: Network,
    sweep: Sweep,
    variables: Variables,
    times: np.ndarray | None = None,
    arguments: dict[str, object] | None = None,
    more_labels: dict[str, ArrayLike] | None = None,
) -> xr.Dataset:
    shaped = {
        name: ((*sweep.dims, *dims), values.reshape((*sweep.shape, *values.shape[1:])))
        for name, (dims, values) in variables.items()
    }
    labels: dict[str, ArrayLike] = {"species": sweep.net.species, "direction": DIRECTIONS}
    labels |= more_labels or {}
    labels["time"] = () if times is None else times
    if "stable" in variables:
        labels["fixed_point"] = np.arange(variables["stable"][1].shape[1])
    time = None if times is None else recorded_times(times)
    attrs = provenance(function, net, **arguments or {}, time=time, parameters=sweep.to_json())
    return dataset(shaped, sweep.coords, labels, attrs)
