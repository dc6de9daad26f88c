"""Recorded trajectories: filtering one under a network, and making one from it."""

from dataclasses import replace

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..checks import whole_number
from ..execution.chunking import Chunks
from ..execution.stopping import stoppable
from ..execution.sweep import Parameters
from ..filters import registry
from ..filters.protocol import Setting
from ..inference.paths.simulated_records import simulated_table
from ..inference.paths.simulation import SimulationJob
from ..io.tables.records import require_recordable
from ..model.network import Network
from ..model.values import require_network
from ..observation.frames import count_frames
from ..simulation.equilibration.rate_problem import DEFAULT_MAX_WORK
from ..simulation.request import DEFAULT_MAX_EVENTS
from ..system.time.timing import require_schedule
from .arguments import Names, checked_seed, output_times, species_names, sweep_for
from .labels import recorded_times
from .launching import (
    Samples,
    check_paths,
    launch,
    listing_options,
    method_fields,
    with_distribution,
)
from .record_jobs import Table, read_record, record_job


@listing_options
def filter_record(
    net: Network,
    record: Table,
    *,
    time: ArrayLike | None = None,
    parameters: Parameters = None,
    method: str | None = None,
    start: str = "initial",
    species: Names | None = None,
    distribution: bool | int = False,
    smooth: bool = False,
    seed: int = 0,
    encoding: str | None = None,
    max_events: int = DEFAULT_MAX_EVENTS,
    max_work: float = DEFAULT_MAX_WORK,
    chunks: Chunks = None,
    **options: Setting,
) -> xr.Dataset:
    r"""Find the hidden species behind a recorded trajectory, and its likelihood, lazily.

    Parameters
    ----------
    net : Network
        The reaction network.
    record : pandas.DataFrame, xarray.Dataset, mapping or path-like
        A table, or a CSV, TSV or Excel file. It has a `time` column, a column of counts for each
        observed species, and for several cells a `sample` column. The first row is time 0, each
        further row holds the counts just after a change, and a last row with no change ends it.
        A record of measurements has a column for each, and a row for each frame. Its times may be
        uneven, and values may be missing. A column for a parameter sets that for each cell.
    time : float or array_like, optional
        Output times or a horizon. By default these are the record's own times, or even ones if its
        cells have many different times. After a cell's end, its `log_likelihood` keeps its last
        value and the rest is NaN.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.
    method : {"moments", "hybrid", "exact", "particles"}, optional
        The filter. By default each point takes the cheapest that it has shown to be right, and the
        result's `method` says which. One that you name runs as it is, with whatever error it has.
    start : {"initial", "stationary"}
        Whether cells start from the network's own counts and `~` lines, or have already been
        running for a long time.
    species : str or list of str, optional
        The species to report. By default these are all species and random parameters.
    distribution : bool or int
        Whether to add `conditional_distribution`, or the largest count that it covers. This needs
        the exact or the particle filter.
    smooth : bool
        Whether to add `smoothed_mean` and `smoothed_variance`, given the whole record.
    seed : int
        The seed of the particle filter.
    encoding : str, optional
        That of a text file, if it is not UTF-8, UTF-16 or Windows-1252.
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
        The variables of `filter_paths`, with `counts` NaN for what is hidden. Where the record is
        impossible, `log_likelihood` is minus infinity.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("Off -> On; a*Off \n On -> Off; On \n -> Y; On \n Off = 1; a = 1")
    >>> record = {"time": [0, 0.5, 1.2, 2], "Y": [0, 1, 2, 2]}
    >>> fits = pm.filter_record(net, record, time=[2], parameters={"a": [0.1, 1]})
    >>> fits.log_likelihood.compute().idxmax("a").item()
    1.0
    """
    require_network(net)
    rows = read_record(net, record, encoding)
    wanted = () if species is None else species_names(net, species, "species")
    settings = registry.checked_settings(max_events, options, dict(net.aliases))
    asked = record_job(net, rows, time, parameters, start, seed, settings, wanted, smooth)
    job = replace(asked.job, **method_fields(method, max_work, settings))
    job = with_distribution(job, asked.sweep, distribution)
    times = job.times if time is None else output_times(time)
    arguments = {"method": method, "species": wanted or job.species, **asked.attrs}
    arguments["time"] = None if time is None else recorded_times(times)
    result = launch("filter_record", job, asked.sweep, asked.samples, chunks, **arguments)
    result = result.isel(time=slice(len(times))) if len(times) < len(job.times) else result
    return result.isel(sample=0, drop=True) if rows.labels is None else result


def simulate_record(
    net: Network,
    species: Names | None = None,
    *,
    time: ArrayLike,
    samples: int | range = 1,
    seed: int = 0,
    parameters: Parameters = None,
    start: str = "initial",
    max_events: int = DEFAULT_MAX_EVENTS,
) -> pd.DataFrame:
    r"""Draw the paths of `simulate` as a table with a row for each change, or for each frame.

    Parameters
    ----------
    net : Network
        The reaction network.
    species : str or list of str, optional
        The columns: species, sums of them, random parameters, signals, named reactions or
        measurements. By default these are the signals, and all species that reactions change.
    time : float
        The time at which the record ends.
    samples : int or range
        The number of paths, or a range of sample numbers that extends an earlier run.
    seed : int
        From 0 to 2**64 - 1. With the network and a sample's number, it fixes the path.
    parameters : mapping, optional
        Other values of parameters or initial counts, with one number for each.
    start : {"initial", "stationary"}
        Whether cells start from the network's own counts and `~` lines, or have already been
        running for a long time.
    max_events : int
        A path with more reaction events than this fails, and its `status` says so.

    Returns
    -------
    pandas.DataFrame
        A record that `filter_record` takes.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("Off -> On; a*Off \n On -> Off; On \n -> Y; On \n Off = 1; a = 1")
    >>> pm.simulate_record(net, "Y", time=50, samples=3).columns.tolist()
    ['sample', 'time', 'Y']
    """
    require_network(net)
    names = (
        (*net.moving, *net.signals) if species is None else species_names(net, species, "species")
    )
    names = names or tuple(net.measured)
    if "sample" in names:
        raise ValueError("A record cannot hold a species that is named 'sample'; rename it.")
    sweep = sweep_for(net, parameters, names, start)
    if sweep.dims:
        raise ValueError(
            f"simulate_record makes one table, so parameters cannot sweep {sweep.dims[0]}. Give "
            "one number, and call it once for each."
        )
    settings = {"max_events": whole_number("max_events", max_events, 1)}
    job = SimulationJob(
        net=sweep.net,
        names=tuple(sweep.overrides),
        times=output_times(time)[-1:],
        seed=checked_seed(seed),
        settings=settings,
    )
    require_schedule(job.net)
    require_recordable(job.net, names)
    check_paths(job, sweep)
    measured = tuple(name for name in names if name in net.measured)
    count_frames(job.net, sweep.values, measured, job.times[-1])
    numbers = Samples.simulated(samples).inputs
    return stoppable(lambda stop: simulated_table(job, sweep.grid(), numbers, names, stop))
