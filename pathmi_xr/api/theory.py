"""The analytical approximation of Moor and Zechner, and the Gaussian theory."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..checks import first_of, one_of
from ..execution.sweep import Parameters, Sweep
from ..model.network import Network
from ..observation.frames import count_frames
from ..observation.observers import (
    BLURRED,
    Flow,
    Problem,
    both_measured,
    information_problem,
    shared_reactions,
)
from ..system.ending import END
from ..system.onset import first_shared_jump
from ..system.start_structure import before_start, settling
from ..system.time.timing import require_schedule
from ..system.validation import check_propensities
from ..theory.courses import courses
from ..theory.equilibria import CAUSES, stationary_state
from ..theory.fluctuations import Fluctuations
from ..theory.forecast import forecast
from ..theory.framed import framed_course, framed_rates
from ..theory.kinetics import Kinetics
from ..theory.linearisation import with_straight_signals
from ..theory.riccati import Theory
from ..theory.scaling import in_own_units
from .arguments import (
    OBSERVE_MODES,
    Names,
    output_times,
    sides,
    sweep_for,
    warn_of_ended_links,
    warn_of_idle_events,
    warn_of_sides,
)
from .deterministic import (
    after_schedule,
    at_means,
    counts_of_all,
    result_of,
    warn_at_points,
    warn_of_breakdown,
    with_own_units,
)
from .labels import Variables
from .theory_warnings import warn_if_far_off, warn_if_local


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
    flow = sides(net, source, target, given)
    observe = one_of("observe", observe, OBSERVE_MODES)
    return _information("analytical_information", net, flow, observe, time, parameters, start)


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
    flow = sides(net, source, target, given)
    observe = one_of("observe", observe, OBSERVE_MODES)
    return _rate("analytical_rate", net, flow, observe, parameters)


def gaussian_rate(
    net: Network, source: Names, target: Names, *, given: Names = (), parameters: Parameters = None
) -> xr.Dataset:
    """Compute the stationary rates of the linear noise approximation.

    They hold at the same stable state as those of `analytical_rate`. With measurements, this is the
    Kalman filter's rate.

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


def theory_sweep(net: Network, flow: Flow, parameters: Parameters, start: str = "initial") -> Sweep:
    sweep = sweep_for(net, parameters, sum(flow, ()), start, drawn=False, has_paths=False)
    name = first_of(sweep.net.random)
    if name is not None:
        raise ValueError(
            f"The theories take no random value, as {name!r} is. Give it numbers with "
            f'parameters={{"{name}": ...}}, or use path_information or information_rate.'
        )
    check_propensities(sweep.net, sweep.values)
    warn_of_idle_events(sweep.net, sweep.values)
    return at_means(sweep) if net.signals else sweep


def _theory(sweep: Sweep, flow: Flow, observe: str) -> tuple[Theory, Problem, dict[str, object]]:
    """The equations, their problem, and the arguments to record."""
    source, target, given = flow
    name = first_of(x for x in sum(flow, ()) if x in sweep.net.measured and observe != BLURRED)
    if name is not None:
        raise ValueError(
            f"The analytical approximation takes no measurement, as {name!r} is. Use "
            "gaussian_rate, gaussian_information, information_rate or path_information."
        )
    problem = information_problem(with_straight_signals(sweep.net), source, target, observe, given)
    arguments: dict[str, object] = {"source": source, "target": target, "given": given or None}
    arguments["observe"] = None if observe == BLURRED else observe
    return Theory.of(problem, sweep.values, observe == BLURRED), problem, arguments


def _shared_jumps(sweep: Sweep, flow: Flow, times: np.ndarray) -> np.ndarray:
    """Points by times: what jumps of both sides at once add to the information, 0 or infinity."""
    shared = shared_reactions(sweep.net, *flow[:2])
    if not shared:
        return np.zeros((sweep.size, len(times)))
    firsts = [first_shared_jump(sweep.net, point, times, shared) for point in sweep.points()]
    return np.where(times > np.array(firsts)[:, None], np.inf, 0.0)


def _simultaneous(
    sweep: Sweep, flow: Flow, name: str, dims: tuple[str, ...], terms: np.ndarray
) -> Variables:
    """The variable for any term after the two directions, if both sides have frames."""
    both = both_measured(sweep.net, *flow[:2])
    return {name: (dims, terms[:, 2:].sum(axis=1))} if both else {}


def _from_stable_states(sweep: Sweep) -> tuple[Sweep, list[Fluctuations]]:
    """The sweep that starts at its stable states, and the fluctuations around each."""
    net = sweep.net
    values = in_own_units(before_start(net), sweep.values | {END: np.zeros(sweep.size)}, np.inf)
    kinetics = Kinetics.of(before_start(with_straight_signals(net)), values, settling(net))
    with np.errstate(all="ignore"):
        states, causes = stationary_state(kinetics)
    if causes.any():
        where = sweep.describe(np.flatnonzero(causes))
        cause = CAUSES[causes[causes > 0][0]]
        raise ValueError(
            f'The theory has no start="stationary"{where}: {cause}. Use path_information.'
        )
    each = (kinetics.select(np.array([point])) for point in range(sweep.size))
    spreads = [Fluctuations.of(net, one, state) for one, state in zip(each, states, strict=True)]
    values = values | dict(zip(kinetics.species, states.T, strict=True))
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
    times = output_times(time)
    sweep = theory_sweep(net, flow, parameters, start)
    require_schedule(sweep.net)
    warn_of_sides(sweep, *flow[:2], times)
    shared = _shared_jumps(sweep, flow, times)
    if sweep.net.stationary:
        sweep, spreads = _from_stable_states(sweep)
    else:
        sweep = with_own_units(sweep, times[-1])
        spreads = []
    if sweep.net.units and not spreads:
        spreads = [Fluctuations.of_signals(sweep.net, point) for point in sweep.points()]
    theory, problem, arguments = _theory(sweep, flow, observe)
    count_frames(sweep.net, sweep.values, problem.measurements, times[-1])
    with np.errstate(all="ignore"):
        if problem.measurements:
            each = (framed_course(theory, problem, i, times, spreads) for i in range(sweep.size))
            entropy = np.array([*each])
        else:
            entropy = courses(theory, sweep.net, times, spreads)
    warn_of_breakdown(sweep, entropy)
    with np.errstate(all="ignore"):
        warn_if_local(sweep, theory.kinetics)
        peaks = forecast(sweep.net, sweep.values, times[-1]).peaks
        state = np.array([peaks[name] for name in theory.kinetics.species])
        warn_if_far_off(sweep, theory, problem, state.reshape(-1, sweep.size).T)
    initial = np.array([each.information(*flow) for each in spreads] or [0.0])
    variables = {
        "mutual_information": (("time",), entropy.sum(axis=1) + initial[:, None] + shared),
        "transfer_entropy": (("direction", "time"), entropy[:, :2]),
        **_simultaneous(sweep, flow, "simultaneous_information", ("time",), entropy),
        **({"initial_information": ((), initial)} if spreads else {}),
    }
    arguments["start"] = start if spreads else None
    return result_of(function, net, sweep, variables, times, arguments)


def _rate(
    function: str, net: Network, flow: Flow, observe: str, parameters: Parameters
) -> xr.Dataset:
    instead = "Use analytical_information or gaussian_information."
    sweep = theory_sweep(net, flow, parameters)
    warn_of_sides(sweep, *flow[:2])
    timed = sweep
    sweep = after_schedule(sweep, instead)
    warn_of_ended_links(timed, timed.net, flow)
    shared = _shared_jumps(sweep, flow, np.ones(1))[:, 0]
    theory, problem, arguments = _theory(sweep, flow, observe)
    with np.errstate(all="ignore"):
        state, cause = stationary_state(theory.kinetics)
        rates = (
            framed_rates(theory, problem, state)
            if problem.measurements
            else theory.stationary_rates(state)
        )
        warn_if_local(sweep, theory.kinetics)
        warn_if_far_off(sweep, theory, problem, state)
    for code, reason in CAUSES.items():
        warn_at_points(
            sweep, cause == code, "The rate is NaN", f"{reason}. Use path_information there."
        )
    unsolved = np.isnan(rates).any(axis=1) & (cause == 0)
    warn_at_points(sweep, unsolved, "The rate is NaN", "a filter's variance grows without bound.")
    counts = counts_of_all(sweep.net, sweep.values, theory.kinetics.species, state[:, None])[:, 0]
    variables = {
        "mutual_information_rate": ((), rates.sum(axis=1) + shared),
        "transfer_entropy_rate": (("direction",), rates[:, :2]),
        **_simultaneous(sweep, flow, "simultaneous_information_rate", (), rates),
        "stationary_counts": (("species",), counts),
    }
    return result_of(function, net, sweep, variables, None, arguments)
