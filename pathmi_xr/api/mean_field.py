"""The mean field, which follows the reaction rate equations, and its fixed points."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..execution.sweep import Parameters, Sweep, make_sweep
from ..model.expression import TIME
from ..model.network import Network
from ..theory.equilibria import all_fixed_points
from ..theory.kinetics import Kinetics
from ..theory.ode import time_course
from .arguments import output_times, warn_of_idle_events
from .deterministic import (
    after_schedule,
    at_means,
    counts_of_all,
    result_of,
    warn_at_points,
    warn_of_breakdown,
    with_own_units,
)
from .labels import reserved_names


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
    sweep = _at_means(net, parameters)
    times = output_times(time)
    sweep = with_own_units(sweep, times[-1])
    kinetics = Kinetics.of(sweep.net, sweep.values, sweep.net.dynamic)
    warn_of_idle_events(sweep.net, sweep.values)
    each = (kinetics.select(np.array([point])) for point in range(sweep.size))
    courses = [time_course(sweep.net, one.point(), one.system(), times) for one in each]
    states = np.array([course.states for course in courses])
    warn_of_breakdown(sweep, states)
    warn_at_points(
        sweep,
        np.array([course.tied is not None for course in courses]),
        "Events tie in priority",
        "chance would decide their order, and the mean field takes them in the order typed. Give "
        "them different priorities, or use simulate.",
    )
    now = {name: np.array([x.held[name] for x in courses]) for name in courses[0].held}
    counts = counts_of_all(sweep.net, sweep.values, kinetics.species, states, now | {TIME: times})
    counts = counts.swapaxes(1, 2)
    variables = {"counts": (("species", "time"), counts)}
    return result_of("mean_field", net, sweep, variables, times)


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
    lasting = after_schedule(sweep, "Use mean_field.")
    kinetics = Kinetics.of(lasting.net, lasting.values, set().union(*sweep.net.reads))
    with np.errstate(all="ignore"):
        states, stable = all_fixed_points(kinetics)
    counts = counts_of_all(lasting.net, lasting.values, kinetics.species, states)
    counts[np.isnan(states).any(axis=2)] = np.nan
    variables = {
        "counts": (("fixed_point", "species"), counts),
        "stable": (("fixed_point",), stable),
    }
    return result_of("fixed_points", net, sweep, variables)


def _at_means(net: Network, parameters: Parameters) -> Sweep:
    """The sweep with each random value at its mean."""
    sweep = make_sweep(net, parameters, reserved_names())
    return at_means(sweep) if net.random or net.signals else sweep
