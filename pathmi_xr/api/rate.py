"""The front door: stationary rates to a stated precision, for one pair or for a whole map."""

from collections.abc import Iterable
from itertools import combinations

import xarray as xr

from ..checks import between, one_of
from ..execution.labels import DIRECTIONS, RATE_NAMES, dataset, provenance
from ..execution.rate_graph import lazy_rates
from ..execution.sweep import Parameters, Sweep
from ..model.network import Network
from ..model.values import require_network
from ..observation.observers import Flow
from ..simulation.rate_problem import DEFAULT_MAX_WORK
from ..stationary.job import RateJob
from ..system.timing import require_schedule
from ..system.validation import check_propensities
from .arguments import (
    OBSERVE_MODES,
    Names,
    checked_seed,
    sides,
    species_names,
    sweep_for,
    warn_of_conserved,
    warn_of_idle_events,
    warn_of_sides,
)

RATE_STATISTICS = ["mean", "sem"]
_MOST_SPECIES = 40


def rate_job(
    net: Network,
    pairs: Iterable[Flow],
    parameters: Parameters,
    taken: Iterable[str],
    observe: str,
    precision: float,
    max_work: float,
    seed: int,
) -> tuple[RateJob, Sweep, dict[str, object]]:
    """A checked job, its sweep, and the arguments to record."""
    pairs = list(pairs)
    named = tuple(dict.fromkeys(name for pair in pairs for side in pair for name in side))
    sweep = sweep_for(net, parameters, named, taken=(*RATE_NAMES, *taken), drawn=False)
    steady = set(sweep.net.random).difference(net.moving)
    for name in (x for source, target, _ in pairs for x in source + target if x in steady):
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
        max_work=between("max_work", max_work, 1e8, 1e18),
        seed=checked_seed(seed),
    )
    check_propensities(job.plain, sweep.values)
    require_schedule(job.plain)
    warn_of_idle_events(job.plain, sweep.values)
    for point in sweep.some_points():
        job.ending(point)
    recorded = {name: getattr(job, name) for name in ("observe", "precision", "max_work", "seed")}
    return job, sweep, recorded | {"parameters": sweep.to_json()}


def information_rate(
    net: Network,
    source: Names,
    target: Names,
    *,
    given: Names = (),
    precision: float = 0.01,
    parameters: Parameters = None,
    observe: str = "counts",
    seed: int = 0,
    max_work: float = DEFAULT_MAX_WORK,
) -> xr.Dataset:
    """The stationary rates of path mutual information and both transfer entropies, lazily.

    It chooses the filter, the burn-in, the window and the number of paths for each point, and
    returns an unbiased `mean` with its standard error, `sem`::

        rates = compute(information_rate(example("promoter"), "On", "P", precision=0.003))
        rates.mutual_information_rate.sel(statistic="mean")
        rates.converged    # check this: if it is False, a warning has said why

    `converged` is True only if the precision was reached and nothing is in doubt. Otherwise the
    estimate is the best to be had, and `doubt` holds the cause. With random parameters, the rate
    is the mean over cells. If one reaction changes both sides, `mutual_information_rate` is
    infinite and the transfer entropies are still given.

    Parameters
    ----------
    source, target, given, parameters, observe, seed
        As in `path_information`.
    precision
        The wanted standard error of the two directions' sum, relative to that sum. Easy networks
        come out well within it.
    max_work
        The cap on one point's arithmetic. It is counted and not timed, so results do not depend on
        the machine; 1e9 takes about a second of one core.
    """
    source, target, given = pair = sides(net, source, target, given)
    job, sweep, recorded = rate_job(net, [pair], parameters, (), observe, precision, max_work, seed)
    warn_of_sides(sweep, source, target)
    roles = {"source": source, "target": target, "given": given or None}
    attrs = provenance("information_rate", net, **roles, **recorded)
    labels = {"direction": DIRECTIONS, "statistic": RATE_STATISTICS}
    return dataset(lazy_rates(job, sweep), sweep.coords, labels, attrs)


def information_flow(
    net: Network,
    species: Names | None = None,
    *,
    conditioned: bool = False,
    precision: float = 0.05,
    parameters: Parameters = None,
    observe: str = "counts",
    seed: int = 0,
    max_work: float = DEFAULT_MAX_WORK,
) -> xr.Dataset:
    """Who informs whom: `transfer_entropy_rate` over (..., source, target, statistic), lazily.

    Pairs share their paths and their filters, and those that the structure rules out are exactly
    zero at no cost. The diagonal is NaN::

        flows = compute(information_flow(example("feedforward"), conditioned=True))
        flows.transfer_entropy_rate.sel(source="A", target="C")   # 0: it all goes through B
        plot_flow(flows)

    `converged` is True if it would be for every pair in `information_rate`. `doubt`, `method` and
    the other choices are given for each pair.

    Parameters
    ----------
    species
        Species, or rules that sum them. By default, all that reactions change.
    conditioned
        Whether each pair is given the rest of `species`, which leaves the direct links.
    precision, max_work
        As in `information_rate`, for each pair.
    parameters, observe, seed
        As in `path_information`.
    """
    require_network(net)
    names = net.moving if species is None else species_names(net, species, "species")
    if not 2 <= len(names) <= _MOST_SPECIES:
        raise ValueError(
            f"A map takes 2 to {_MOST_SPECIES} species, not {len(names)}; name them in species."
        )
    if conditioned not in (True, False):
        raise ValueError(f"conditioned must be True or False, not {conditioned!r}.")
    pairs = (
        ((x,), (y,), tuple(name for name in names if conditioned and name not in (x, y)))
        for x, y in combinations(names, 2)
    )
    effort = observe, precision, max_work, seed
    job, sweep, recorded = rate_job(net, pairs, parameters, ("source", "target"), *effort)
    if conditioned:
        warn_of_conserved(job.plain, names)
    attrs = provenance(
        "information_flow", net, species=names, conditioned=int(conditioned), **recorded
    )
    labels = {"source": names, "target": names, "statistic": RATE_STATISTICS}
    return dataset(lazy_rates(job, sweep, len(names)), sweep.coords, labels, attrs)
