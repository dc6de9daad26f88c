"""Gaussian theory by frequency."""

import json

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..checks import first_of
from ..execution.sweep import Parameters, Sweep
from ..model.network import Network
from ..model.values import as_numbers
from ..system.inputs import scales_of
from ..theory.equilibria import CAUSES, stationary_state
from ..theory.kinetics import Kinetics
from ..theory.linearisation import curved_in, with_straight_signals
from ..theory.spectra import own_frequencies, spectra_of
from .arguments import sides, warn_of_sides
from .deterministic import after_schedule, result_of, warn_at_points
from .theory import theory_sweep
from .theory_warnings import warn_if_curved, warn_if_local


def spectra(
    net: Network,
    source: str,
    target: str,
    *,
    frequency: ArrayLike | None = None,
    parameters: Parameters = None,
) -> xr.Dataset:
    r"""Compute the gain, the noise and the information at each frequency, by Gaussian theory.

    They hold at the same stable state as `gaussian_rate`, which is the integral of
    `information_density` over all frequencies from 0 up.

    Parameters
    ----------
    net : Network
        The reaction network.
    source, target : str
        One species, sum of species, signal or reaction each. A reaction stands for the count of
        its firings.
    frequency : array_like, optional
        Angular frequencies, in radians per unit time. By default they span the network's
        own rates, and all but 0.2% of the information.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.

    Returns
    -------
    xarray.Dataset
        Over (..., frequency): `source_power`, `target_power`, `squared_gain`, `noise`,
        `gain_to_noise`, `coherence` and `information_density`.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("-> S; 100 \n S -> ; S \n S -> S + X; 10*S \n X -> ; X")
    >>> pm.spectra(net, "S", "X", frequency=[1, 3]).squared_gain.values.round(6).tolist()
    [50.0, 10.0]
    """
    flow = sides(net, source, target, ())
    if len(flow[0]) > 1 or len(flow[1]) > 1:
        raise ValueError(
            "A gain is from one source to one target. Name one of each, or a sum of species."
        )
    name = first_of(net.measured.keys() & {*flow[0], *flow[1]})
    if name is not None:
        raise ValueError(f"spectra takes no measurement, as {name!r} is; name what it measures.")
    names = flow[0] + flow[1]
    asked = None if frequency is None else _frequencies(frequency)
    sweep = theory_sweep(net, flow, parameters)
    warn_of_sides(sweep, *flow[:2])
    sweep = after_schedule(sweep, "Use gaussian_information.")
    straight = with_straight_signals(sweep.net)
    kinetics = Kinetics.of(straight, sweep.values, set(names).intersection(straight.dynamic))
    # A count that no law reads need not settle.
    settling = Kinetics.of(straight, sweep.values, reactions=kinetics.reactions)
    with np.errstate(all="ignore"):
        settled, causes = stationary_state(settling)
        state = kinetics.start + np.where(causes, np.nan, 0.0)[:, None]
        state[:, [kinetics.species.index(name) for name in settling.species]] = settled
        warn_if_local(sweep, settling)
        warn_if_curved(sweep, curved_in(sweep.net, kinetics, state, settling.species, ()))
        readings = _readings(sweep, kinetics, names)
        if asked is None:
            frequencies, unresolved = own_frequencies(kinetics, state, readings)
            warn_at_points(
                sweep,
                unresolved,
                "The integral over the default frequencies has not converged",
                "the spectra are too wide or too sharp. Use gaussian_rate for the rate.",
            )
        else:
            frequencies = asked
        variables = spectra_of(kinetics, state, readings, frequencies)
    for code, reason in CAUSES.items():
        warn_at_points(sweep, causes == code, "The spectra are NaN", f"{reason}.")
    listed = None if asked is None else json.dumps(asked.tolist())
    arguments: dict[str, object] = {"source": flow[0], "target": flow[1], "frequency": listed}
    shaped = {name: (("frequency",), x) for name, x in variables.items()}
    return result_of("spectra", net, sweep, shaped, None, arguments, {"frequency": frequencies})


def _frequencies(frequency: ArrayLike) -> np.ndarray:
    values = np.atleast_1d(as_numbers("frequency", frequency))
    if values.ndim != 1 or not len(values) or not ((values >= 0) & (values < np.inf)).all():
        raise ValueError(
            "frequency must be a 1-D sequence of finite numbers, none of them negative."
        )
    return values


def _readings(sweep: Sweep, kinetics: Kinetics, names: tuple[str, ...]) -> np.ndarray:
    """Over (point, side, species): what each side is made of. A signal is in its own unit."""
    readings = np.zeros((sweep.size, len(names), len(kinetics.species)))
    scales = scales_of(sweep.net, sweep.values)
    for side, name in enumerate(names):
        if name in kinetics.species:
            readings[:, side, kinetics.species.index(name)] = scales.get(name, (0.0, 1.0))[1]
    return readings
