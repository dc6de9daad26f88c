"""The functions that need no sampling. They compute at once, and return NumPy-backed Datasets."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..checks import one_of
from ..errors import TheoryWarning, shorten, warn_at_call
from ..execution.labels import DIRECTIONS, Variables, dataset, provenance, recorded_times
from ..execution.sweep import Parameters, Sweep, make_sweep
from ..model.expression import TIME, evaluate, names
from ..model.network import Network
from ..model.values import Values, resolve
from ..observation.observers import BLURRED, Flow, information_problem, shared_reactions
from ..system.conservation import dependents, with_initial_counts
from ..system.ending import END, ending_of, without_time
from ..system.onset import first_shared_jump
from ..system.reaction_system import ReactionSystem
from ..system.start_structure import before_start, settling
from ..system.timing import require_schedule
from ..system.validation import check_propensities
from ..theory.equilibria import CAUSES, all_fixed_points, stationary_state
from ..theory.fluctuations import Fluctuations
from ..theory.forecast import forecast
from ..theory.kinetics import Kinetics
from ..theory.ode import Now, time_course
from ..theory.riccati import FEW, Theory
from .arguments import (
    OBSERVE_MODES,
    Names,
    output_times,
    sides,
    sweep_for,
    warn_of_idle_events,
    warn_of_sides,
)


def analytical_information(
    net: Network,
    source: Names,
    target: Names,
    *,
    time: ArrayLike,
    given: Names = (),
    parameters: Parameters = None,
    start: str = "initial",
    observe: str = "counts",
) -> xr.Dataset:
    """Compute the paper's analytical approximation (its Eq. 6) of the information over time.

    It linearises the network around its mean field, so it is good when counts are large. A
    stationary start is the Gaussian one around the stable state.

    Parameters
    ----------
    net : Network
        The reaction network.
    source : str or list of str
        What the information is about: species, or rules that sum species.
    target : str or list of str
        What carries the information. The direction `forward` is from source to target.
    time : float or array_like
        Increasing output times, or a horizon for 101 even times from 0.
    given : str or list of str, optional
        What both observers also see. That tells a direct link from a relayed one.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.
    start : {"initial", "stationary"}
        Whether cells start from the network's own counts and `~` lines, or have already been
        running for a long time.
    observe : {"counts", "reactions"}
        Whether an observer sees only how the counts change, or also which reaction fired.

    Returns
    -------
    xarray.Dataset
        The variables of `path_information`, with no `sample` dimension.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> round(pm.analytical_information(net, "A", "C", time=[200]).mutual_information.item(), 3)
    3.069
    """
    asked = sides(net, source, target, given), one_of("observe", observe, OBSERVE_MODES)
    return _information("analytical_information", net, *asked, time, parameters, start)


def gaussian_information(
    net: Network,
    source: Names,
    target: Names,
    *,
    time: ArrayLike,
    given: Names = (),
    parameters: Parameters = None,
    start: str = "initial",
) -> xr.Dataset:
    """Compute the information over time in the linear noise approximation.

    There, a species' births and deaths blur into one noise. So this does not approach the discrete
    network's value even at large counts.

    Parameters
    ----------
    net : Network
        The reaction network.
    source : str or list of str
        What the information is about: species, or rules that sum species.
    target : str or list of str
        What carries the information. The direction `forward` is from source to target.
    time : float or array_like
        Increasing output times, or a horizon for 101 even times from 0.
    given : str or list of str, optional
        What both observers also see. That tells a direct link from a relayed one.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.
    start : {"initial", "stationary"}
        Whether cells start from the network's own counts and `~` lines, or have already been
        running for a long time.

    Returns
    -------
    xarray.Dataset
        The variables of `path_information`, with no `sample` dimension.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> round(pm.gaussian_information(net, "A", "C", time=[200]).mutual_information.item(), 1)
    2.7
    """
    flow = sides(net, source, target, given)
    return _information("gaussian_information", net, flow, BLURRED, time, parameters, start)


def analytical_rate(
    net: Network,
    source: Names,
    target: Names,
    *,
    given: Names = (),
    parameters: Parameters = None,
    observe: str = "counts",
) -> xr.Dataset:
    """Compute the stationary rates of the paper's analytical approximation.

    They hold at the stable state that the mean field reaches from the initial counts. A point that
    reaches none is NaN, with a warning.

    Parameters
    ----------
    net : Network
        The reaction network.
    source : str or list of str
        What the information is about: species, or rules that sum species.
    target : str or list of str
        What carries the information. The direction `forward` is from source to target.
    given : str or list of str, optional
        What both observers also see. That tells a direct link from a relayed one.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.
    observe : {"counts", "reactions"}
        Whether an observer sees only how the counts change, or also which reaction fired.

    Returns
    -------
    xarray.Dataset
        `mutual_information_rate`, `transfer_entropy_rate`, and that state as `stationary_counts`.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> round(pm.analytical_rate(net, "A", "C").mutual_information_rate.item(), 5)
    0.01586
    """
    asked = sides(net, source, target, given), one_of("observe", observe, OBSERVE_MODES)
    return _rate("analytical_rate", net, *asked, parameters)


def gaussian_rate(
    net: Network, source: Names, target: Names, *, given: Names = (), parameters: Parameters = None
) -> xr.Dataset:
    """Compute the stationary rates of the linear noise approximation.

    They hold at the same stable state as those of `analytical_rate`.

    Parameters
    ----------
    net : Network
        The reaction network.
    source : str or list of str
        What the information is about: species, or rules that sum species.
    target : str or list of str
        What carries the information. The direction `forward` is from source to target.
    given : str or list of str, optional
        What both observers also see. That tells a direct link from a relayed one.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.

    Returns
    -------
    xarray.Dataset
        `mutual_information_rate`, `transfer_entropy_rate` and `stationary_counts`.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> round(pm.gaussian_rate(net, "A", "C").mutual_information_rate.item(), 5)
    0.0142
    """
    return _rate("gaussian_rate", net, sides(net, source, target, given), BLURRED, parameters)


def mean_field(net: Network, *, time: ArrayLike, parameters: Parameters = None) -> xr.Dataset:
    r"""Solve the deterministic rate equations.

    A factor such as X*(X - 1) is taken as X^2, and a random value as its mean.

    Parameters
    ----------
    net : Network
        The reaction network.
    time : float or array_like
        Increasing output times, or a horizon for 101 even times from 0.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.

    Returns
    -------
    xarray.Dataset
        `counts` over (..., species, time).

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("-> X; 10 \n X -> ; X")
    >>> round(pm.mean_field(net, time=[1]).counts.item(), 3)
    6.321
    """
    sweep, times = _at_means(net, parameters), output_times(time)
    kinetics = Kinetics.of(sweep.net, sweep.values, net.dynamic)
    warn_of_idle_events(sweep.net, sweep.values)
    each = (kinetics.select(np.array([point])) for point in range(sweep.size))
    courses = [time_course(sweep.net, one.point(), one.system(), times) for one in each]
    states = np.array([course.states for course in courses])
    _warn_of_breakdown(sweep, states)
    _warn(
        sweep,
        np.array([course.tied is not None for course in courses]),
        "Events tie in priority",
        "chance would decide their order, and the mean field takes them in the order typed. Give "
        "them different priorities, or use simulate.",
    )
    now = {name: np.array([x.held[name] for x in courses]) for name in courses[0].held}
    counts = _all_species(sweep.net, sweep.values, kinetics.species, states, now | {TIME: times})
    counts = counts.swapaxes(1, 2)
    variables = {"counts": (("species", "time"), counts)}
    return _dataset("mean_field", net, sweep, variables, times)


def fixed_points(net: Network, *, parameters: Parameters = None) -> xr.Dataset:
    """Find the stable and unstable fixed points of the mean field.

    The search is Newton's method from 130 starts, with counts from 0.01 to 1e24 or more. It can
    miss a fixed point with a small basin, more easily with many species, and merges two that agree
    to five digits. Of a continuum it gives samples.

    Parameters
    ----------
    net : Network
        The reaction network.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.

    Returns
    -------
    xarray.Dataset
        `counts` over (..., fixed_point, species), and `stable`. The points keep the initial
        conserved totals, are sorted by total count, and are padded with NaN. A species that no
        propensity reads need not settle, and is NaN unless conservation fixes it.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> pm.fixed_points(pm.example("switch")).stable.values.tolist()
    [True, False, True]
    """
    sweep = _at_means(net, parameters)
    settled = _after_schedule(sweep, "Use mean_field.")
    kinetics = Kinetics.of(settled.net, settled.values, set().union(*net.reads))
    with np.errstate(all="ignore"):
        states, stable = all_fixed_points(kinetics)
    counts = _all_species(settled.net, settled.values, kinetics.species, states)
    counts[np.isnan(states).any(axis=2)] = np.nan
    variables = {
        "counts": (("fixed_point", "species"), counts),
        "stable": (("fixed_point",), stable),
    }
    return _dataset("fixed_points", net, sweep, variables)


def _after_schedule(sweep: Sweep, instead: str) -> Sweep:
    """The sweep of a network without time, which starts where the mean field is at the end."""
    net = sweep.net
    if not net.timed:
        return sweep
    require_schedule(net)
    kinetics, points = Kinetics.of(net, sweep.values, net.dynamic), []
    for one in (kinetics.select(np.array([point])) for point in range(sweep.size)):
        ending = ending_of(net, one.point(), instead)
        course = time_course(net, one.point(), one.system(), np.array([ending.time]))
        points.append(ending.point | dict(zip(net.dynamic, course.states[0], strict=True)))
    values = {name: np.array([point[name] for point in points]) for name in points[0]}
    return replace(sweep, net=replace(without_time(net), scattered=()), values=values)


def _at_means(net: Network, parameters: Parameters) -> Sweep:
    """The sweep with each random value at its mean."""
    sweep = make_sweep(net, parameters)
    given = {name: sweep.values[name] for name in sweep.overrides}
    return replace(sweep, values=resolve(net, given, means=True)) if net.random else sweep


def _prepare(net: Network, flow: Flow, parameters: Parameters, start: str = "initial") -> Sweep:
    sweep = sweep_for(net, parameters, sum(flow, ()), start, drawn=False)
    for name in sweep.net.random:
        raise ValueError(
            f"The theories take no random value, as {name!r} is. Give it numbers with "
            f'parameters={{"{name}": ...}}, or use path_information or information_rate.'
        )
    check_propensities(sweep.net, sweep.values)
    warn_of_idle_events(sweep.net, sweep.values)
    return sweep


def _theory(sweep: Sweep, flow: Flow, observe: str) -> tuple[Theory, dict[str, object]]:
    """The equations, and the arguments to record."""
    source, target, given = flow
    problem = information_problem(sweep.net, source, target, observe, given)
    arguments: dict[str, object] = {"source": source, "target": target, "given": given or None}
    arguments["observe"] = None if observe == BLURRED else observe
    return Theory.of(problem, sweep.values, observe == BLURRED), arguments


def _shared_jumps(sweep: Sweep, flow: Flow, times: np.ndarray) -> np.ndarray:
    """Points by times: what jumps of both sides at once add to the information, 0 or infinity."""
    if not (shared := shared_reactions(sweep.net, *flow[:2])):
        return np.zeros((sweep.size, len(times)))
    firsts = [first_shared_jump(sweep.net, point, times, shared) for point in sweep.points()]
    return np.where(times > np.array(firsts)[:, None], np.inf, 0.0)


def _settled(sweep: Sweep) -> tuple[Sweep, list[Fluctuations]]:
    """The sweep that starts at its stable states, and the fluctuations around each."""
    net, values = sweep.net, sweep.values | {END: np.zeros(sweep.size)}
    kinetics = Kinetics.of(before_start(net), values, settling(net))
    with np.errstate(all="ignore"):
        states, causes = stationary_state(kinetics)
    if causes.any():
        where, cause = sweep.describe(np.flatnonzero(causes)), CAUSES[causes[causes > 0][0]]
        raise ValueError(
            f'The theory has no start="stationary"{where}: {cause}. Use path_information.'
        )
    each = (kinetics.select(np.array([point])) for point in range(sweep.size))
    spreads = [Fluctuations.of(net, one, state) for one, state in zip(each, states, strict=True)]
    values = sweep.values | dict(zip(kinetics.species, states.T, strict=True))
    return replace(sweep, values=values), spreads


def _information(
    function: str,
    net: Network,
    flow: Flow,
    observe: str,
    time: ArrayLike,
    parameters: Parameters,
    start: str,
) -> xr.Dataset:
    times, sweep = output_times(time), _prepare(net, flow, parameters, start)
    require_schedule(sweep.net)
    warn_of_sides(sweep, *flow[:2], times)
    shared = _shared_jumps(sweep, flow, times)
    sweep, spreads = _settled(sweep) if sweep.net.stationary else (sweep, [])
    theory, arguments = _theory(sweep, flow, observe)
    entropy = np.array(
        [theory.course(sweep.net, i, times, *spreads[i : i + 1]) for i in range(sweep.size)]
    )
    _warn_of_breakdown(sweep, entropy)
    with np.errstate(all="ignore"):
        _warn_if_local(sweep, theory.kinetics)
        peaks = forecast(sweep.net, sweep.values, times[-1]).peaks
        state = np.array([peaks[name] for name in theory.kinetics.species])
        _warn_if_few(sweep, theory, state.reshape(-1, sweep.size).T)
    initial = np.array([each.information(*flow) for each in spreads] or [0.0])
    variables = {
        "mutual_information": (("time",), entropy.sum(axis=1) + initial[:, None] + shared),
        "transfer_entropy": (("direction", "time"), entropy),
        **({"initial_information": ((), initial)} if spreads else {}),
    }
    arguments["start"] = start if spreads else None
    return _dataset(function, net, sweep, variables, times, arguments)


def _rate(
    function: str, net: Network, flow: Flow, observe: str, parameters: Parameters
) -> xr.Dataset:
    instead = "Use analytical_information or gaussian_information."
    sweep = _prepare(net, flow, parameters)
    warn_of_sides(sweep, *flow[:2])
    sweep = _after_schedule(sweep, instead)
    shared = _shared_jumps(sweep, flow, np.ones(1))[:, 0]
    theory, arguments = _theory(sweep, flow, observe)
    with np.errstate(all="ignore"):
        state, cause = stationary_state(theory.kinetics)
        rates = theory.stationary_rates(state)
        _warn_if_local(sweep, theory.kinetics)
        _warn_if_few(sweep, theory, state)
    for code, reason in CAUSES.items():
        _warn(sweep, cause == code, "The rate is NaN", f"{reason}. Use path_information there.")
    unsolved = np.isnan(rates).any(axis=1) & (cause == 0)
    _warn(sweep, unsolved, "The rate is NaN", "a filter's variance grows without bound.")
    counts = _all_species(sweep.net, sweep.values, theory.kinetics.species, state[:, None])[:, 0]
    variables = {
        "mutual_information_rate": ((), rates.sum(axis=1) + shared),
        "transfer_entropy_rate": (("direction",), rates),
        "stationary_counts": (("species",), counts),
    }
    return _dataset(function, net, sweep, variables, None, arguments)


def _warn(sweep: Sweep, where: np.ndarray, subject: str, reason: str) -> None:
    if where.any():
        message = f"{subject}{sweep.describe(np.flatnonzero(where))}: {reason}"
        warn_at_call(TheoryWarning(message))


def _warn_of_breakdown(sweep: Sweep, courses: np.ndarray) -> None:
    reason = (
        "the mean field grows without bound, a rate is undefined or negative, or a step in a law "
        "or an event holds a count at its threshold. Shorten the time, or write a smooth law."
    )
    _warn(sweep, np.isnan(courses).any(axis=(1, 2)), "Later times are NaN", reason)


def _warn_if_local(sweep: Sweep, kinetics: Kinetics) -> None:
    if not kinetics.linear:
        reason = (
            "there are several stable states, and it describes only the one reached from the "
            "initial counts. Use path_information to include switching between them."
        )
        _warn(sweep, all_fixed_points(kinetics)[1].sum(axis=1) > 1, "The theory is local", reason)


def _warn_if_few(sweep: Sweep, theory: Theory, state: np.ndarray) -> None:
    low = theory.effective_counts(state) < FEW
    few = [name for i, name in enumerate(theory.kinetics.species) if low[:, i].any()]
    reason = (
        f"it needs large counts, and those of {shorten(', '.join(few))} are too low for the rates "
        "that read them. Use information_rate or path_information."
    )
    _warn(sweep, low.sum(axis=1) > 0, "The theory may be far off", reason)


def _all_species(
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
    with np.errstate(all="ignore"):
        for i, name in enumerate(net.species):
            formula = net.written_out(name)
            missing = sum(0 * known[other] for other in names(formula))
            counts[..., i] = evaluate(formula, known) + missing
    return counts


def _dataset(
    function: str,
    net: Network,
    sweep: Sweep,
    variables: Variables,
    times: np.ndarray | None = None,
    arguments: dict[str, object] | None = None,
) -> xr.Dataset:
    shaped = {
        name: ((*sweep.dims, *dims), values.reshape((*sweep.shape, *values.shape[1:])))
        for name, (dims, values) in variables.items()
    }
    labels: dict[str, ArrayLike] = {"species": net.species, "direction": DIRECTIONS}
    labels["time"] = () if times is None else times
    if "stable" in variables:
        labels["fixed_point"] = np.arange(variables["stable"][1].shape[1])
    time = None if times is None else recorded_times(times)
    attrs = provenance(function, net, **arguments or {}, time=time, parameters=sweep.to_json())
    return dataset(shaped, sweep.coords, labels, attrs)
