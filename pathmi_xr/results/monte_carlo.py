"""The functions that sample paths. Each checks its arguments at once and computes nothing."""

import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..labels import DIRECTIONS, dataset, provenance, recorded_times
from ..model.network import Network
from ..model.reachability import check_propensities
from ..paths.program import Settings
from ..scheduling.alerts import alert_about_structure
from ..scheduling.job import METHODS, Job
from ..scheduling.lazy import lazy_variables
from ..scheduling.planning import (
    Chunks,
    checked_chunks,
    forecast,
    largest_count,
    plan_chunks,
    refuse_large_grid,
)
from ..scheduling.sweep import Parameters, make_sweep
from .arguments import (
    OBSERVE_MODES,
    Names,
    between,
    one_of,
    output_times,
    sample_numbers,
    source_and_target,
    species_names,
    whole_number,
)

_DEFAULT = Settings()
_MAX_BINS = 100_000


def simulate(
    net: Network,
    *,
    time: ArrayLike,
    samples: int | range = 1000,
    parameters: Parameters = None,
    seed: int = 0,
    max_events: int = _DEFAULT.max_events,
    chunks: Chunks = None,
) -> xr.Dataset:
    """Exact stochastic paths, lazily: `counts` over (..., species, sample, time), and `status`.

    These are the very paths behind `path_information` and `filter_paths` with the same seed. The
    arguments are those of `path_information`.
    """
    settings = Settings(max_events=whole_number("max_events", max_events, 1))
    recorded = {"max_events": settings.max_events}
    species = getattr(net, "species", ())
    return _result(
        "simulate", net, time, samples, parameters, seed, chunks, recorded,
        settings=settings, species=species,
    )  # fmt: skip


def path_information(
    net: Network,
    source: Names,
    target: Names,
    *,
    time: ArrayLike,
    samples: int | range = 1000,
    parameters: Parameters = None,
    method: str = "moments",
    estimator: str = "likelihood",
    observe: str = "counts",
    seed: int = 0,
    max_events: int = _DEFAULT.max_events,
    closure: str = _DEFAULT.closure,
    step_tolerance: float = _DEFAULT.step_tolerance,
    tolerance: float = _DEFAULT.tolerance,
    max_cells: int = _DEFAULT.max_cells,
    particles: int = _DEFAULT.particles,
    chunks: Chunks = None,
) -> xr.Dataset:
    """The path mutual information (the paper's Eq. 4) and both transfer entropies, lazily.

    Each sample is one path's estimate, in nats; their mean is the information::

        paths = path_information(net, "A", "C", time=200, samples=10_000)
        compute(summarize(stationary_rate(paths)))   # right: flat memory
        summarize(stationary_rate(compute(paths)))   # the same numbers, but holds every path

    Parameters
    ----------
    source, target
        A species or a list of species. `forward` is from source to target.
    time
        Increasing output times, or a horizon for 101 even times from 0.
    samples
        A count, or a `range` of sample numbers to extend an earlier run.
    parameters
        Names to a number, a 1-D sequence (a new dimension) or a DataArray; or a Dataset.
        A species' name sets its initial count.
    method
        "moments" (fast, approximate), "exact" (for up to three or so hidden species) or
        "particles" (for any network).
    estimator
        "likelihood" is the log-likelihood ratio, which forgives small errors in a filter.
        "intensity" has less variance, but takes on a filter's error in full.
    observe
        "counts" sees only how the counts change; "reactions" also sees which reaction fired.
    seed
        From 0 to 2**64 - 1. With the network, its values and a sample's number, it fixes the path.
    max_events
        A path with more reaction events fails, with its `status` set.
    closure
        Moments: "discrete" allows for counts being whole. "gamma" is the paper's closure, which
        reproduces its figures but is further from the truth at low counts.
    step_tolerance
        Moments: the error estimate that a step may have, relative to the filter's spread.
    tolerance, max_cells
        Exact: the probability mass that a sample may lose, and the largest window.
    particles
        Particles: the number in each filter. The bias falls as its inverse.
    chunks
        Samples per task, or a size for "sample" and for dimensions of the sweep.
    """
    source, target = source_and_target(net, source, target)
    settings = _settings(max_events, closure, step_tolerance, tolerance, max_cells, particles)
    shared = {"source": source, "target": target, **_filter_options(method, observe)}
    intensity = one_of("estimator", estimator, ("likelihood", "intensity")) == "intensity"
    recorded = {**shared, "estimator": estimator, **asdict(settings)}
    return _result(
        "path_information", net, time, samples, parameters, seed, chunks, recorded,
        settings=settings, intensity=intensity, **shared,
    )  # fmt: skip


def filter_paths(
    net: Network,
    observed: Names,
    *,
    time: ArrayLike,
    samples: int | range = 1,
    parameters: Parameters = None,
    method: str = "moments",
    observe: str = "counts",
    seed: int = 0,
    species: Names | None = None,
    distribution: bool | int = False,
    max_events: int = _DEFAULT.max_events,
    closure: str = _DEFAULT.closure,
    step_tolerance: float = _DEFAULT.step_tolerance,
    tolerance: float = _DEFAULT.tolerance,
    max_cells: int = _DEFAULT.max_cells,
    particles: int = _DEFAULT.particles,
    chunks: Chunks = None,
) -> xr.Dataset:
    """What the `observed` species' past says about each species, beside its true `counts`, lazily.

    The result holds `conditional_mean` and `conditional_variance`. `species` limits it to some
    species, which spares the filter all that do not matter to them. With the exact or particle
    method, `distribution` adds `conditional_distribution` over `count`: pass the largest count, or
    True to have one chosen. The other arguments are those of `path_information`.
    """
    shared = {
        "observed": species_names(net, observed, "observed"),
        **_filter_options(method, observe),
    }
    everything = [name for name in net.species if name not in net.expanded_rules]
    shared["species"] = species_names(net, everything if species is None else species, "species")
    settings = _settings(max_events, closure, step_tolerance, tolerance, max_cells, particles)
    if distribution and method == "moments":
        raise ValueError('Moments give no distribution; use method="exact" or method="particles".')
    if not isinstance(distribution, bool):
        distribution = whole_number("distribution", distribution, 0, _MAX_BINS)
    return _result(
        "filter_paths", net, time, samples, parameters, seed, chunks, shared | asdict(settings),
        distribution, settings=settings, **shared,
    )  # fmt: skip


def _filter_options(method: str, observe: str) -> dict[str, Any]:
    return {
        "method": one_of("method", method, list(METHODS)),
        "observe": one_of("observe", observe, OBSERVE_MODES),
    }


def _settings(
    max_events: int,
    closure: str,
    step_tolerance: float,
    tolerance: float,
    max_cells: int,
    particles: int,
) -> Settings:
    return Settings(
        max_events=whole_number("max_events", max_events, 1),
        closure=one_of("closure", closure, ("discrete", "gamma")),
        step_tolerance=between("step_tolerance", step_tolerance, 1e-10, 0.1),
        tolerance=between("tolerance", tolerance, 1e-16, 0.1),
        max_cells=whole_number("max_cells", max_cells, 1),
        particles=whole_number("particles", particles, 2, 10**8),
    )


def _result(
    function: str,
    net: Network,
    time: ArrayLike,
    samples: int | range,
    parameters: Parameters,
    seed: int,
    chunks: Chunks,
    recorded: dict[str, Any],
    distribution: bool | int = False,
    **options: Any,
) -> xr.Dataset:
    sweep, times, numbers = make_sweep(net, parameters), output_times(time), sample_numbers(samples)
    job = Job(net, tuple(sweep.given), times, whole_number("seed", seed, 0, 2**64 - 1), **options)
    asked, problem = checked_chunks(chunks, sweep), job.problem()
    check_propensities(net, sweep.values)
    expected = forecast(net, sweep, times[-1])
    if distribution:
        largest = (
            largest_count(job.species, sweep, expected) if distribution is True else distribution
        )
        job = replace(job, bins=min(largest, _MAX_BINS) + 1)
    if job.method == "exact":
        refuse_large_grid(job, expected)
    if job.method == "moments":
        alert_about_structure(problem, sweep.values)
    blocks = plan_chunks(job, sweep, len(numbers), expected, asked)
    labels = {
        "species": job.species,
        "direction": DIRECTIONS,
        "sample": np.arange(numbers.start, numbers.stop, numbers.step),
        "time": times,
        "count": np.arange(job.bins),
    }
    attrs = provenance(
        function,
        net,
        **recorded,
        time=recorded_times(times),
        samples=numbers,
        parameters=sweep.to_json(),
        seed=job.seed,
        distribution=job.bins - 1 if job.bins else None,
        chunks=json.dumps(asked, ensure_ascii=False) if asked else None,
    )
    return dataset(lazy_variables(job, sweep, numbers, blocks), sweep.coords, labels, attrs)
