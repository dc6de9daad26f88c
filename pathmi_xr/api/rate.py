"""The front door: stationary rates to a stated precision, for one pair or for a whole map."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations

import xarray as xr

from ..checks import between, first_of, one_of
from ..execution.rounds import lazy_answers
from ..execution.sweep import Parameters, Sweep
from ..filters.registry import checked_method
from ..inference.rate.job import RateJob
from ..model.network import Network
from ..model.values import require_network
from ..observation.observers import DIRECTIONS, Flow
from ..simulation.equilibration.rate_problem import DEFAULT_MAX_WORK
from ..system.time.timing import require_schedule
from ..system.validation import check_propensities
from .arguments import (
    OBSERVE_MODES,
    Names,
    checked_seed,
    checked_work,
    sides,
    species_names,
    sweep_for,
    warn_of_conserved,
    warn_of_ended_links,
    warn_of_idle_events,
    warn_of_sides,
)
from .labels import RATE_NAMES, dataset, provenance

RATE_STATISTICS = ["mean", "sem"]
#: The most species in a map, since its pairs grow as their square (empirical).
_MOST_SPECIES = 40


def rate_job(
    net: Network,
    pairs: Iterable[Flow],
    parameters: Parameters,
    taken: Iterable[str],
    *,
    observe: str,
    precision: float,
    max_work: float,
    seed: int,
    method: str | None,
) -> tuple[RateJob, Sweep, dict[str, object]]:
    """A checked job, its sweep, and the arguments to record."""
    pairs = list(pairs)
    named = tuple(dict.fromkeys(name for pair in pairs for side in pair for name in side))
    sweep = sweep_for(net, parameters, named, taken=(*RATE_NAMES, *taken), drawn=False)
    steady = set(sweep.net.random).difference(net.moving)
    linked = (name for source, target, _ in pairs for name in source + target)
    name = first_of(name for name in linked if name in steady)
    if name is not None:
        raise ValueError(
            f"{name!r} is drawn once and never changes, so what is known of it has a limit and no "
            "rate. Use path_information, whose mutual_information tends to that limit."
        )
    job = RateJob(
        net=sweep.net,
        names=tuple(sweep.overrides),
        swept=tuple(name for name, values in sweep.overrides.items() if values.ndim),
        # In the long run every observer learns as much of a steady value as matters.
        pairs=tuple((x, y, tuple(name for name in z if name not in steady)) for x, y, z in pairs),
        observe=one_of("observe", observe, OBSERVE_MODES),
        precision=between("precision", precision, 1e-5, 0.5),
        max_work=checked_work(max_work),
        seed=checked_seed(seed),
        method=checked_method(method),
    )
    check_propensities(job.plain, sweep.values)
    require_schedule(job.plain)
    warn_of_idle_events(job.plain, sweep.values)
    for point in sweep.some_points():
        job.ending(point)
    names = "observe", "precision", "max_work", "seed", "method"
    recorded = {name: getattr(job, name) for name in names}
    return job, sweep, recorded | {"parameters": sweep.to_json()}


def information_rate(
    net: Network,
    source: Names,
    target: Names,
    *,
    given: Names = (),
    method: str | None = None,
    precision: float = 0.01,
    parameters: Parameters = None,
    observe: str = "counts",
    seed: int = 0,
    max_work: float = DEFAULT_MAX_WORK,
) -> xr.Dataset:
    r"""Estimate the stationary information rates to a stated precision, lazily.

    It chooses the filter, the burn-in, the window and the number of paths for each point. With
    random parameters, the rate is the mean over cells.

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
    method : {"exact", "particles", "hybrid", "moments"}, optional
        The filter that the estimate is to rest on. By default the cheapest is chosen. The bias of
        the last two is always measured with particles, and subtracted.
    precision : float
        The standard error to reach for the sum of both directions, relative to that sum.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.
    observe : {"counts", "reactions"}
        Whether an observer sees only how the counts change, or also which reaction fired.
    seed : int
        From 0 to 2**64 - 1. With the network and a sample's number, it fixes the path.
    max_work : float
        The cap on one point's arithmetic. It is counted and not timed, so results do not depend on
        the machine. 1e9 takes about a second of one core.

    Returns
    -------
    xarray.Dataset
        `mutual_information_rate` and `transfer_entropy_rate`, each with its `mean` and standard
        error `sem`, and what was chosen. `filter_bias` is what was subtracted from the filter's own
        estimate of their sum. `converged` is True only if the precision was reached and
        nothing is in doubt. Otherwise `doubt` holds the cause, and a warning explains it. If one
        reaction changes both sides, the mutual information rate is infinite.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("Off -> On; a*Off \n On -> Off; On \n -> Y; On \n Off = 1; a = 1")
    >>> rates = pm.compute(pm.information_rate(net, "On", "Y"), progress=False)
    >>> round(rates.mutual_information_rate.sel(statistic="mean").item(), 2), bool(rates.converged)
    (0.32, True)
    """
    source, target, given = pair = sides(net, source, target, given)
    job, sweep, recorded = rate_job(
        net,
        [pair],
        parameters,
        (),
        observe=observe,
        precision=precision,
        max_work=max_work,
        seed=seed,
        method=method,
    )
    warn_of_sides(sweep, source, target)
    warn_of_ended_links(sweep, job.plain, job.pairs[0])
    roles = {"source": source, "target": target, "given": given or None}
    attrs = provenance("information_rate", net, **roles, **recorded)
    labels = {"direction": DIRECTIONS, "statistic": RATE_STATISTICS}
    return dataset(lazy_answers(job, sweep), sweep.coords, labels, attrs)


def information_flow(
    net: Network,
    species: Names | None = None,
    *,
    conditioned: bool = False,
    method: str | None = None,
    precision: float = 0.05,
    parameters: Parameters = None,
    observe: str = "counts",
    seed: int = 0,
    max_work: float = DEFAULT_MAX_WORK,
) -> xr.Dataset:
    r"""Estimate the transfer entropy rate from each species to each other one, lazily.

    Pairs share their paths and their filters. Those that the structure rules out are exactly zero,
    at no cost.

    Parameters
    ----------
    net : Network
        The reaction network.
    species : str or list of str, optional
        Species, or rules that sum them. By default these are all that reactions change.
    conditioned : bool
        Whether each pair is given the rest of `species`, which leaves only the direct links.
    method : {"exact", "particles", "hybrid", "moments"}, optional
        The filter that the estimate is to rest on. By default the cheapest is chosen. The bias of
        the last two is always measured with particles, and subtracted.
    precision : float
        The standard error to reach for the sum of both directions, relative to that sum.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.
    observe : {"counts", "reactions"}
        Whether an observer sees only how the counts change, or also which reaction fired.
    seed : int
        From 0 to 2**64 - 1. With the network and a sample's number, it fixes the path.
    max_work : float
        The cap on one point's arithmetic. It is counted and not timed, so results do not depend on
        the machine. 1e9 takes about a second of one core.

    Returns
    -------
    xarray.Dataset
        `transfer_entropy_rate` over (..., source, target, statistic), with NaN on the diagonal.
        `converged` is True if it is for every pair. `doubt`, `method` and the other choices are
        given for each pair.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("Off -> On; a*Off \n On -> Off; On \n -> Y; On \n Off = 1; a = 1")
    >>> flows = pm.compute(pm.information_flow(net, ["On", "Y"]), progress=False)
    >>> flows.transfer_entropy_rate.sel(source="Y", target="On", statistic="mean").item()
    0.0
    """
    require_network(net)
    names = (
        (*net.signals, *net.moving) if species is None else species_names(net, species, "species")
    )
    if not 2 <= len(names) <= _MOST_SPECIES:
        raise ValueError(
            f"A map takes 2 to {_MOST_SPECIES} species, not {len(names)}; name them in species."
        )
    if conditioned not in (True, False):
        raise ValueError(f"conditioned must be True or False, not {conditioned!r}.")
    pairs = []
    for first, second in combinations(names, 2):
        others = tuple(name for name in names if name not in (first, second))
        pairs.append(((first,), (second,), others if conditioned else ()))
    job, sweep, recorded = rate_job(
        net,
        pairs,
        parameters,
        ("source", "target"),
        observe=observe,
        precision=precision,
        max_work=max_work,
        seed=seed,
        method=method,
    )
    if conditioned:
        warn_of_conserved(job.plain, names)
    attrs = provenance(
        "information_flow", net, species=names, conditioned=int(conditioned), **recorded
    )
    labels = {"source": names, "target": names, "statistic": RATE_STATISTICS}
    return dataset(
        lazy_answers(replace(job, map_size=len(names)), sweep), sweep.coords, labels, attrs
    )
