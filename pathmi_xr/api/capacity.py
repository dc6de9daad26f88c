"""The channel capacity from a parameter to what is observed."""

import json

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..checks import between, first_of, one_of
from ..execution.rounds import lazy_answers
from ..execution.sweep import Parameters
from ..filters import registry
from ..inference.capacity.point import CapacityJob, with_first_filter
from ..inference.paths.beliefs import BeliefJob
from ..model.expression import Expr, names, substitute
from ..model.network import Network
from ..model.origins import with_followers
from ..model.values import as_numbers, require_network, settable
from ..observation.observers import Species
from ..simulation.request import DEFAULT_MAX_EVENTS
from ..system.reaction_system import ReactionSystem
from ..system.time.timing import timing_of
from .arguments import Names, checked_seed, checked_work, output_times, species_names, sweep_for
from .labels import RATE_NAMES, dataset, provenance, recorded_times
from .launching import check_paths
from .rate import DEFAULT_MAX_WORK, RATE_STATISTICS

#: The most inputs, since the work grows as their square (empirical).
_MOST_INPUTS = 100


def _checked_inputs(inputs: ArrayLike) -> np.ndarray:
    values = np.atleast_1d(as_numbers("inputs", inputs))
    if values.ndim > 1 or not 0 < len(values) <= _MOST_INPUTS or not np.isfinite(values).all():
        raise ValueError(f"inputs must list from 1 to {_MOST_INPUTS} finite values of the source.")
    unique, counts = np.unique(values, return_counts=True)
    value = first_of(unique[counts > 1])
    if value is not None:
        raise ValueError(f"inputs lists {value:g} more than once; keep one.")
    return values


def _checked_source(net: Network, source: str) -> str:
    require_network(net)
    name = settable(net, source)
    if name in net.moving:
        raise ValueError(
            f"The source of a capacity is a parameter, and {name!r} is a species that reactions "
            f"change. To vary its first count, write '{name} = dose' and name dose. For its whole "
            "trajectory, use path_information."
        )
    return name


def _check_target(net: ReactionSystem, source: str, target: Species) -> None:
    """Refuse what would show the input in another way than by jumps and by frames' values."""
    followers = with_followers(net, [source])

    def depends(formula: Expr) -> bool:
        return not followers.isdisjoint(names(substitute(formula, net.expanded_rules)))

    for name in target:
        if name in net.model.signals or name in (*net.carried, *(x.name for x in net.units)):
            raise ValueError(
                f"The target of a capacity is species or measurements, and {name!r} is a signal or "
                "a random parameter. Observe a measurement of it, as in "
                f"'every 1: F ~ normal({name}, 1)'."
            )
        if name in net.measured and depends(net.measured[name].period):
            raise ValueError(f"The period of {name} depends on {source}; give it one of its own.")
        formulas = (x for event in net.events for x in event.formulas())
        if name in timing_of(net).resets and any(map(depends, formulas)):
            raise ValueError(
                f"An event sets {name}, and events depend on {source}, so {name} may show it "
                f"outright. Observe a measurement of {name}, or another species."
            )


def channel_capacity(
    net: Network,
    source: str,
    target: Names,
    *,
    inputs: ArrayLike,
    time: ArrayLike,
    precision: float = 0.01,
    method: str | None = None,
    parameters: Parameters = None,
    start: str = "initial",
    seed: int = 0,
    max_work: float = DEFAULT_MAX_WORK,
) -> xr.Dataset:
    r"""Find the most information that a target can carry about some values of a parameter.

    That is the mutual information under the best probabilities of those values. Its exponential is
    the number of them that a cell can tell apart. The result is lazy.

    Parameters
    ----------
    net : Network
        The reaction network. Random parameters stay hidden, and so act as extrinsic noise.
    source : str
        The parameter that carries the input, such as a dose.
    target : str or list of str
        The species and measurements that are observed from time 0 on.
    inputs : array_like
        The values that the source may take.
    time : float or array_like
        The output times. One number gives 101 even times up to it.
    precision : float
        The standard error to reach at every time, relative to the largest capacity.
    method : {"exact", "particles"}, optional
        The filter. By default it is the exact one where that is affordable, or the moment filter
        where all is linear and normal.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.
    start : {"initial", "stationary"}
        Whether cells start from the network's own counts and `~` lines, or have already been
        running at their input for a long time.
    seed : int
        From 0 to 2**64 - 1. It fixes the paths.
    max_work : float
        The cap on one point's arithmetic, as in `information_rate`.

    Returns
    -------
    xarray.Dataset
        `capacity` and `uniform_information`, which is that of equally likely inputs, each with its
        `mean` and `sem`. `input_probability` holds the best probabilities, and no others could give
        more than `upper_bound`, which is noisier than the capacity. `converged` is True only if the
        precision was reached and nothing is in doubt.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network("-> Y; dose \n dose = 1")
    >>> lazy = pm.channel_capacity(net, "dose", "Y", inputs=[0, 50], time=[1])
    >>> bits = pm.compute(pm.in_bits(lazy), progress=False)
    >>> round(bits.capacity.sel(statistic="mean").item(), 3)
    1.0
    """
    source = _checked_source(net, source)
    values = _checked_inputs(inputs)
    target = species_names(net, target, "target")
    times = output_times(time)
    sweep = sweep_for(net, parameters, target, start, RATE_NAMES, placeholders={source: values[0]})
    along = xr.DataArray(values, dims="every input")
    every = sweep_for(net, {**sweep.overrides, source: along}, target, start)
    _check_target(every.net, source, target)
    job = BeliefJob(
        net=every.net,
        names=tuple(sweep.overrides),
        times=times,
        seed=checked_seed(seed),
        settings=registry.checked_settings(DEFAULT_MAX_EVENTS, {}),
        observed=target,
        measurements=tuple(sorted(net.measured.keys() & target)),
        scored=True,
        audited=False,
    )
    check_paths(job, every)
    if method is not None:
        one_of("method", method, [registry.with_role(x) for x in ("reference", "general")])
    asked = CapacityJob(
        job=with_first_filter(job, every.values, method),
        source=source,
        inputs=tuple(values.tolist()),
        swept=tuple(name for name, x in sweep.overrides.items() if x.ndim),
        precision=between("precision", precision, 1e-5, 0.5),
        max_work=checked_work(max_work),
        named=method is not None,
    )
    attrs = provenance(
        "channel_capacity",
        net,
        source=source,
        target=target,
        inputs=json.dumps(asked.inputs),
        time=recorded_times(times),
        precision=asked.precision,
        method=method,
        parameters=sweep.to_json(),
        start=start,
        seed=job.seed,
        max_work=asked.max_work,
    )
    labels: dict[str, ArrayLike] = {"time": times, "input": values, "statistic": RATE_STATISTICS}
    return dataset(lazy_answers(asked, sweep), sweep.coords, labels, attrs)
