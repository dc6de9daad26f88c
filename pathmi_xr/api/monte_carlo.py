"""The functions that sample paths. Each checks its arguments at once and computes nothing."""

import xarray as xr
from numpy.typing import ArrayLike

from ..checks import one_of, whole_number
from ..estimators.registry import estimator_named
from ..execution.chunking import Chunks
from ..execution.sweep import Parameters
from ..filters import registry
from ..filters.protocol import Setting
from ..inference.paths.beliefs import BeliefJob
from ..inference.paths.information import InformationJob
from ..inference.paths.simulation import SimulationJob
from ..model.network import Network
from ..simulation.equilibration.rate_problem import DEFAULT_MAX_WORK
from ..simulation.request import DEFAULT_MAX_EVENTS
from .arguments import (
    OBSERVE_MODES,
    Names,
    checked_seed,
    output_times,
    sides,
    species_names,
    sweep_for,
    warn_of_sides,
)
from .labels import recorded_times
from .launching import (
    Samples,
    all_species,
    draws_of,
    launch,
    listing_options,
    method_fields,
    reported,
    with_distribution,
)


def simulate(
    net: Network,
    *,
    time: ArrayLike,
    samples: int | range = 1000,
    parameters: Parameters = None,
    start: str = "initial",
    seed: int = 0,
    max_events: int = DEFAULT_MAX_EVENTS,
    chunks: Chunks = None,
) -> xr.Dataset:
    """Draw exact stochastic paths by Gillespie's method, lazily.

    With the same seed, these are the very paths behind `path_information` and `filter_paths`.

    Parameters
    ----------
    net : Network
        The reaction network.
    time : float or array_like
        Increasing output times, or a horizon for 101 even times from 0.
    samples : int or range
        The number of paths, or a range of sample numbers that extends an earlier run.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.
    start : {"initial", "stationary"}
        Whether cells start from the network's own counts and `~` lines, or have already been
        running for a long time.
    seed : int
        From 0 to 2**64 - 1. With the network and a sample's number, it fixes the path.
    max_events : int
        A path with more reaction events than this fails, and its `status` says so.
    chunks : int or mapping, optional
        The samples in each dask task, or a size for "sample" and for dimensions of the sweep.

    Returns
    -------
    xarray.Dataset
        `counts` over (..., species, sample, time), and each sample's `status` and `events`.
        `measurements` holds the value of each measurement's latest frame.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> pm.simulate(net, time=10, samples=50).counts.shape
    (3, 50, 101)
    """
    settings = {"max_events": whole_number("max_events", max_events, 1)}
    sweep = sweep_for(net, parameters, (), start)
    job = SimulationJob(
        net=sweep.net,
        names=tuple(sweep.overrides),
        times=output_times(time),
        seed=checked_seed(seed),
        settings=settings,
        species=sweep.net.species,
        measurements=tuple(net.measured),
        drawn=draws_of(sweep),
    )
    time = recorded_times(job.times)
    return launch("simulate", job, sweep, Samples.simulated(samples), chunks, time=time)


@listing_options
def path_information(
    net: Network,
    source: Names,
    target: Names,
    *,
    time: ArrayLike,
    given: Names = (),
    samples: int | range = 1000,
    parameters: Parameters = None,
    start: str = "initial",
    method: str | None = None,
    estimator: str = "likelihood",
    observe: str = "counts",
    seed: int = 0,
    max_events: int = DEFAULT_MAX_EVENTS,
    max_work: float = DEFAULT_MAX_WORK,
    chunks: Chunks = None,
    **options: Setting,
) -> xr.Dataset:
    """Estimate the path mutual information and both transfer entropies, lazily.

    Each sample is one path's estimate of the paper's Eq. 4, in nats, and their mean is the
    information. For a stationary rate, `information_rate` makes all the choices below by itself.
    Summarize before you compute, so that the paths are never all in memory.

    Parameters
    ----------
    net : Network
        The reaction network.
    source : str or list of str
        What the information is about: species, sums of them, random parameters, signals, named
        reactions or measurements.
    target : str or list of str
        What carries the information. The direction `forward` is from source to target.
    time : float or array_like
        Increasing output times, or a horizon for 101 even times from 0.
    given : str or list of str, optional
        What both observers also see. That tells a direct link from a relayed one.
    samples : int or range
        The number of paths, or a range of sample numbers that extends an earlier run.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.
    start : {"initial", "stationary"}
        Whether cells start from the network's own counts and `~` lines, or have already been
        running for a long time.
    method : {"moments", "hybrid", "exact", "particles"}, optional
        The filter. By default each point takes the cheapest that it has shown to be right, and the
        result's `method` says which. One that you name runs as it is, with whatever error it has.
    estimator : {"likelihood", "intensity", "conditional"}
        The first forgives small errors in a filter. The second has less variance, but takes on a
        filter's error in full. The third often has far less variance still, and needs the exact or
        the particle filter.
    observe : {"counts", "reactions"}
        Whether an observer sees only how the counts change, or also which reaction fired.
    seed : int
        From 0 to 2**64 - 1. With the network and a sample's number, it fixes the path.
    max_events : int
        A path with more reaction events than this fails, and its `status` says so.
    max_work : float
        The cap on choosing the filter at one point. 1e9 takes about a second of one core. A point
        at which none can be shown to be right within it is NaN, and its `status` says so.
    chunks : int or mapping, optional
        The samples in each dask task, or a size for "sample" and for dimensions of the sweep.
    closure : {"discrete", "gamma"}
        For moments and hybrid. The first allows for counts being whole. The second is the paper's
        closure, which reproduces its figures but is further from the truth at low counts.
    step_tolerance : float
        For moments and hybrid: the error that a step may have, relative to the filter's spread.
    grid : list of str, optional
        For hybrid: the species whose counts are kept apart. By default they are chosen at each
        point.
    tolerance : float
        For the exact filter: the probability that it may lose on a path.
    max_cells : int
        For the exact filter: the most states that it may hold.
    particles : int
        The number of particles in each filter. The bias falls as its inverse.

    Returns
    -------
    xarray.Dataset
        `mutual_information` over (..., sample, time), `transfer_entropy` with `direction` as well,
        and `status`. It also has the `method` that was chosen, or the diagnostics of one that was
        named. With `given`, the mutual information is the causally conditioned one. If one
        reaction changes both sides, it is infinite. With a random start it includes
        `initial_information`, and the drawn values are variables too. If both sides have frames, it
        includes `simultaneous_information`.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> paths = pm.path_information(net, "A", "C", time=200, samples=1000)
    >>> summary = pm.compute(pm.summarize(paths), progress=False)
    >>> round(summary.mutual_information.sel(statistic="mean", time=200).item())
    3
    """
    source, target, given = sides(net, source, target, given)
    sweep = sweep_for(net, parameters, source + target + given, start)
    settings = registry.checked_settings(max_events, options, dict(net.aliases))
    job = InformationJob(
        net=sweep.net,
        names=tuple(sweep.overrides),
        times=output_times(time),
        seed=checked_seed(seed),
        settings=settings,
        source=source,
        target=target,
        given=given,
        **method_fields(method, max_work, settings),
        observe=one_of("observe", observe, OBSERVE_MODES),
        estimator=estimator_named(estimator),
        drawn=draws_of(sweep),
    )
    arguments = {x: getattr(job, x) for x in ("source", "target", "method", "observe")}
    arguments["estimator"] = job.estimator.name
    arguments |= {"given": given or None, "time": recorded_times(job.times)}
    paths = launch("path_information", job, sweep, Samples.simulated(samples), chunks, **arguments)
    warn_of_sides(sweep, source, target, job.times)
    return paths


@listing_options
def filter_paths(
    net: Network,
    observed: Names,
    *,
    time: ArrayLike,
    samples: int | range = 1,
    parameters: Parameters = None,
    start: str = "initial",
    method: str | None = None,
    observe: str = "counts",
    seed: int = 0,
    species: Names | None = None,
    distribution: bool | int = False,
    smooth: bool = False,
    max_events: int = DEFAULT_MAX_EVENTS,
    max_work: float = DEFAULT_MAX_WORK,
    chunks: Chunks = None,
    **options: Setting,
) -> xr.Dataset:
    """Find what the past of some observed species says about each species, lazily.

    Parameters
    ----------
    net : Network
        The reaction network.
    observed : str or list of str
        What the observer sees: species, sums of them, random parameters, signals, named reactions
        or measurements.
    time : float or array_like
        Increasing output times, or a horizon for 101 even times from 0.
    samples : int or range
        The number of paths, or a range of sample numbers that extends an earlier run.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.
    start : {"initial", "stationary"}
        Whether cells start from the network's own counts and `~` lines, or have already been
        running for a long time.
    method : {"moments", "hybrid", "exact", "particles"}, optional
        The filter. By default each point takes the cheapest that it has shown to be right, and the
        result's `method` says which. One that you name runs as it is, with whatever error it has.
    observe : {"counts", "reactions"}
        Whether an observer sees only how the counts change, or also which reaction fired.
    seed : int
        From 0 to 2**64 - 1. With the network and a sample's number, it fixes the path.
    species : str or list of str, optional
        The species to report. Naming only some spares the filter all that do not matter to them,
        and leaves out the log-likelihood.
    distribution : bool or int
        Whether to add `conditional_distribution`, or the largest count that it covers. This needs
        the exact or the particle filter.
    smooth : bool
        Whether to add `smoothed_mean` and `smoothed_variance`, given the whole observed path.
    max_events : int
        A path with more reaction events than this fails, and its `status` says so.
    max_work : float
        The cap on choosing the filter at one point. 1e9 takes about a second of one core. A point
        at which none can be shown to be right within it is NaN, and its `status` says so.
    chunks : int or mapping, optional
        The samples in each dask task, or a size for "sample" and for dimensions of the sweep.
    closure, step_tolerance, grid, tolerance, max_cells, particles
        The options of the filters, as in `path_information`.

    Returns
    -------
    xarray.Dataset
        The true `counts`, their `conditional_mean` and `conditional_variance`, all over (...,
        species, sample, time), and the observed path's `log_likelihood`. A measurement has its
        latest value in `measurements`, and its `predicted_mean` and `predicted_variance`.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.example("feedforward")
    >>> beliefs = pm.compute(pm.filter_paths(net, "C", time=50), progress=False)
    >>> beliefs.conditional_variance.sel(species="C").max().item()  # C is seen
    0.0
    """
    observed = species_names(net, observed, "observed")
    wanted = () if species is None else species_names(net, species, "species")
    sweep = sweep_for(net, parameters, observed + wanted, start)
    settings = registry.checked_settings(max_events, options, dict(net.aliases))
    job = BeliefJob(
        net=sweep.net,
        names=tuple(sweep.overrides),
        times=output_times(time),
        seed=checked_seed(seed),
        settings=settings,
        **(shown := reported(sweep, observed, wanted, smooth)),
        **method_fields(method, max_work, settings),
        observe=one_of("observe", observe, OBSERVE_MODES),
        scored={*shown["species"]} >= {*all_species(sweep)},
        drawn=draws_of(sweep),
    )
    job = with_distribution(job, sweep, distribution)
    arguments = {x: getattr(job, x) for x in ("observed", "method", "observe")}
    arguments["species"] = wanted or job.species
    arguments["time"] = recorded_times(job.times)
    return launch("filter_paths", job, sweep, Samples.simulated(samples), chunks, **arguments)
