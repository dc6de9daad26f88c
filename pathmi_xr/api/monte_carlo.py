"""The functions that sample paths. Each checks its arguments at once and computes nothing."""

import xarray as xr
from numpy.typing import ArrayLike

from ..checks import one_of, whole_number
from ..execution.chunking import Chunks
from ..execution.job import Job
from ..execution.labels import recorded_times
from ..execution.sweep import Parameters
from ..filters import registry
from ..filters.protocol import Setting
from ..model.network import Network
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
from .launching import Samples, all_species, draws_of, launch, listing_options, with_distribution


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
    """Exact stochastic paths, lazily: `counts` over (..., species, sample, time), and `status`.

    These are the very paths behind `path_information` and `filter_paths` with the same seed. The
    arguments are those of `path_information`.
    """
    settings = {"max_events": whole_number("max_events", max_events, 1)}
    sweep = sweep_for(net, parameters, (), start)
    job = Job(
        *(sweep.net, tuple(sweep.overrides), output_times(time), checked_seed(seed), settings),
        species=net.species,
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
    method: str = "moments",
    estimator: str = "likelihood",
    observe: str = "counts",
    seed: int = 0,
    max_events: int = DEFAULT_MAX_EVENTS,
    chunks: Chunks = None,
    **options: Setting,
) -> xr.Dataset:
    """The path mutual information (the paper's Eq. 4) and both transfer entropies, lazily.

    For a stationary rate, `information_rate` makes every choice below by itself. Here
    each sample is one path's estimate, in nats; their mean is the information::

        paths = path_information(net, "A", "C", time=200, samples=10_000)
        compute(summarize(stationary_rate(paths)))   # right: flat memory
        summarize(stationary_rate(compute(paths)))   # the same numbers, but holds every path

    Parameters
    ----------
    source, target
        A species, a rule that sums species, a random parameter, or a list of those. `forward` is
        from source to target. If one reaction changes both, `mutual_information` is infinite.
    given
        More of the same, which both observers see. That tells a direct link from a relay::

            path_information(example("feedforward"), "A", "C", given="B", time=50)   # exactly 0

    time
        Increasing output times, or a horizon for 101 even times from 0.
    samples
        A count, or a `range` of sample numbers to extend an earlier run.
    parameters
        Names to a number, a 1-D sequence (a new dimension) or a DataArray; or a Dataset.
        A species' name sets its initial count.
    start
        "initial" is the network's own counts, with its `~` lines drawn for each sample.
        "stationary" draws all but the counters from the stationary law. With any random start,
        `mutual_information` includes `initial_information`, and the drawn values are variables::

            path_information(net, "On", "P", time=5, start="stationary")

    method
        "moments" (fast, approximate), "hybrid" (nearly as fast, and right at low counts too),
        "exact" (for up to three or so hidden species) or "particles" (for any network).
    estimator
        "likelihood" is the log-likelihood ratio, which forgives small errors in a filter.
        "intensity" has less variance, but takes on a filter's error in full.
        "conditional" depends on the filters' spreads alone, and often has far less variance still;
        it needs the exact or the particle filter.
    observe
        "counts" sees only how the counts change; "reactions" also sees which reaction fired.
    seed
        From 0 to 2**64 - 1. With the network, its values and a sample's number, it fixes the path.
    max_events
        A path with more reaction events fails, with its `status` set.
    closure
        Moments and hybrid: "discrete" allows for counts being whole. "gamma" is the paper's
        closure, which reproduces its figures but is further from the truth at low counts.
    step_tolerance
        Moments and hybrid: the error estimate that a step may have, relative to the spread.
    grid
        Hybrid: the species whose counts are kept apart. By default they are chosen at each point::

            path_information(net, "On", "P", time=50, method="hybrid")               # On and M
            path_information(net, "On", "P", time=50, method="hybrid", grid=["On"])  # M as moments
    tolerance, max_cells
        Exact: the probability mass that a sample may lose, and the largest window.
    particles
        Particles: the number in each filter. The bias falls as its inverse.
    chunks
        Samples per task, or a size for "sample" and for dimensions of the sweep.
    """
    source, target, given = sides(net, source, target, given)
    sweep = sweep_for(net, parameters, source + target + given, start)
    settings = registry.checked_settings(max_events, options, dict(net.aliases))
    job = Job(
        *(sweep.net, tuple(sweep.overrides), output_times(time), checked_seed(seed), settings),
        source=source,
        target=target,
        given=given,
        method=one_of("method", method, list(registry.FILTERS)),
        observe=one_of("observe", observe, OBSERVE_MODES),
        estimator=registry.checked_estimator(estimator, method),
        drawn=draws_of(sweep),
    )
    arguments = {x: getattr(job, x) for x in ("source", "target", "method", "observe", "estimator")}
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
    method: str = "moments",
    observe: str = "counts",
    seed: int = 0,
    species: Names | None = None,
    distribution: bool | int = False,
    max_events: int = DEFAULT_MAX_EVENTS,
    chunks: Chunks = None,
    **options: Setting,
) -> xr.Dataset:
    """What the `observed` species' past says about each species, beside its true `counts`, lazily.

    The result holds `conditional_mean` and `conditional_variance`, of random parameters too, and
    the observed path's `log_likelihood`. `species` limits it to some species, which spares the
    filter all that do not matter to them, and the log-likelihood with that. With the exact or
    particle method, `distribution` adds `conditional_distribution` over `count`: pass the largest
    count, or True to have one chosen. The other arguments are those of `path_information`::

        net = network("-> Y; dose \\n dose ~ gamma(2, 1)")
        plot_filter(filter_paths(net, "Y", time=20, method="exact"), "dose")
    """
    observed = species_names(net, observed, "observed")
    wanted = () if species is None else species_names(net, species, "species")
    sweep = sweep_for(net, parameters, observed + wanted, start)
    settings = registry.checked_settings(max_events, options, dict(net.aliases))
    job = Job(
        *(sweep.net, tuple(sweep.overrides), output_times(time), checked_seed(seed), settings),
        observed=observed,
        species=wanted or all_species(sweep),
        method=one_of("method", method, list(registry.FILTERS)),
        observe=one_of("observe", observe, OBSERVE_MODES),
        scored={*(wanted or all_species(sweep))} >= {*all_species(sweep)},
        drawn=draws_of(sweep),
    )
    job = with_distribution(job, sweep, distribution)
    arguments = {x: getattr(job, x) for x in ("observed", "method", "observe", "species")}
    arguments["time"] = recorded_times(job.times)
    return launch("filter_paths", job, sweep, Samples.simulated(samples), chunks, **arguments)
