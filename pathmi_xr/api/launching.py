"""From a checked job to its lazy Dataset."""

import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..checks import first_of, whole_number
from ..errors import warn_at_call
from ..execution.chunking import Chunks, checked_chunks, plan_chunks
from ..execution.path_graph import lazy_variables
from ..execution.stopping import stoppable
from ..execution.sweep import Sweep
from ..filters import registry
from ..filters.protocol import Settings
from ..inference.paths.beliefs import BeliefJob
from ..inference.paths.filtered import FilterJob
from ..inference.paths.job import Job
from ..initial.distribution import initial_distribution
from ..observation.observers import Species
from ..simulation.ssa_events import require_steady_drives
from ..system.time.timing import require_schedule
from ..system.validation import check_propensities
from ..theory.forecast import Forecast, forecast, largest_count
from .arguments import checked_work, sample_numbers, warn_of_idle_events, warn_of_lattices
from .labels import dataset, label_of_draw, provenance

#: The most counts in a filter's `distribution`, which bounds a result's size (empirical).
_MAX_BINS = 100_000
#: The draws of a random start that are tried at the call, to find faults early (empirical).
_TRIED_STARTS = 8
_Beliefs = TypeVar("_Beliefs", bound=BeliefJob)
_Function = TypeVar("_Function", bound=Callable[..., object])


@dataclass(frozen=True)
class Samples:
    """What tasks get for each sample, its label, and a name for them all."""

    inputs: np.ndarray
    labels: ArrayLike
    name: str
    #: The `samples` argument, if they are simulated.
    numbers: range | None = None

    @staticmethod
    def simulated(samples: int | range) -> "Samples":
        asked = sample_numbers(samples)
        numbers = np.arange(asked.start, asked.stop, asked.step)
        return Samples(numbers, numbers, repr(asked), asked)


def listing_options(function: _Function) -> _Function:
    """Show the filters' options, with their defaults, in place of `**options`."""
    signature = inspect.signature(function)
    kind = inspect.Parameter.KEYWORD_ONLY
    listed = [
        inspect.Parameter(x.name, kind, default=x.default) for x in registry.options().values()
    ]
    named = list(signature.parameters.values())[:-1]
    function.__signature__ = signature.replace(parameters=named + listed)  # type: ignore[attr-defined]
    return function


def method_fields(method: object, max_work: object, settings: Settings) -> dict[str, Any]:
    """The fields of a `Job` that name its filter, or say within what work to choose one.

    To ask for another closure than the usual one is to name the moment filter.
    """
    name = registry.checked_method(method)
    work = checked_work(max_work)
    if name is None and settings["closure"] != registry.default_settings()["closure"]:
        name = registry.with_role("fast")
    return {"method": name, "max_work": 0.0 if name else work}


def draws_of(sweep: Sweep) -> dict[str, str]:
    """The names that stay random in a sweep, each with the name of its variable."""
    return {name: label_of_draw(name) for name in sweep.model.random if name not in sweep.overrides}


def all_species(sweep: Sweep) -> tuple[str, ...]:
    """What a filter reports by default: the species that have no rule, and random parameters."""
    species = [name for name in sweep.net.species if name not in sweep.net.expanded_rules]
    return tuple(dict.fromkeys([*species, *draws_of(sweep)]))


def reported(sweep: Sweep, observed: Species, wanted: Species, smooth: bool) -> dict[str, Any]:
    """The fields of a filter's `Job` that say what it reports."""
    if smooth not in (True, False):
        raise ValueError(f"smooth must be True or False, not {smooth!r}.")
    measured = sweep.net.measured
    return {
        "observed": observed,
        "species": tuple(x for x in wanted if x not in measured) or all_species(sweep),
        "measurements": tuple(sorted(measured.keys() & {*observed, *wanted})),
        "smooth": bool(smooth),
    }


def with_distribution(job: _Beliefs, sweep: Sweep, distribution: bool | int) -> _Beliefs:
    """The job, with the bins that the `distribution` argument asks for."""
    name = first_of(x.name for x in job.net.units if distribution and x.name in job.species)
    if name is not None:
        raise ValueError(
            f"distribution is over counts, and {name!r} is a signal; leave it out of species."
        )
    if distribution is True:
        expected = forecast(sweep.net, sweep.values, job.times[-1])
        most = largest_count(job.species, sweep.values, expected)
        return replace(job, bins=min(most, _MAX_BINS) + 1)
    if distribution is not False and whole_number("distribution", distribution, 0, _MAX_BINS):
        return replace(job, bins=int(distribution) + 1)
    return job


def _max_work(job: Job) -> float:
    """That within which its filter is chosen, or 0."""
    return job.max_work if isinstance(job, FilterJob) else 0.0


def check_paths(job: Job, sweep: Sweep) -> None:
    """Raise what can be seen to be wrong with the paths, before any runs."""
    check_propensities(job.net, sweep.values)
    if isinstance(job, FilterJob):
        require_schedule(job.net)
    require_steady_drives(job.net)
    warn_of_idle_events(job.net, sweep.values)
    if not _max_work(job):
        warn_of_lattices(sweep, job.net)
    if job.has_random_start:
        points = sweep.some_points()
        samples = np.arange(_TRIED_STARTS)
        stoppable(
            lambda _: [initial_distribution(job.net, point).draw(0, samples) for point in points]
        )


def _consult_method(job: Job, expected: Forecast) -> None:
    """Raise what the method refuses, and warn of what it doubts, before anything runs."""
    if isinstance(job, FilterJob) and job.method:
        if refusal := job.refusal(expected):
            raise ValueError(refusal)
        method = registry.FILTERS[job.method]
        if doubt := method.doubt(job.problem()):
            warn_at_call(method.warning(registry.advise(doubt)))


def launch(
    function: str, job: Job, sweep: Sweep, samples: Samples, chunks: Chunks, **arguments: object
) -> xr.Dataset:
    """The lazy Dataset of a job. `arguments` are those to record, beyond what every call has."""
    asked = checked_chunks(chunks, sweep)
    check_paths(job, sweep)
    expected = forecast(job.net, sweep.values, job.times[-1])
    _consult_method(job, expected)
    frames = job.frames(sweep.values) if samples.numbers else np.zeros(1)
    blocks = plan_chunks(job, sweep, len(samples.inputs), expected, asked, frames)
    labels = job.labels() | {"sample": samples.labels}
    if isinstance(job, BeliefJob):
        arguments["smooth"] = int(job.smooth) or None
        arguments["distribution"] = job.bins - 1 if job.bins else None
    attrs = provenance(
        function,
        sweep.model,
        **arguments,
        **job.settings,
        start="stationary" if job.net.stationary else None,
        samples=samples.numbers,
        parameters=sweep.to_json(),
        seed=job.seed,
        max_work=_max_work(job) or None,
        chunks=json.dumps(asked, ensure_ascii=False) if asked else None,
    )
    described: dict[str, dict[str, object]] = {
        label: {
            "long_name": f"{name} as drawn",
            "units": "molecules" if name in job.net.species else "model units",
        }
        for name, label in job.drawn.items()
    }
    variables = lazy_variables(job, sweep, samples.inputs, blocks, samples.name)
    return dataset(variables, sweep.coords, labels, attrs, described)
