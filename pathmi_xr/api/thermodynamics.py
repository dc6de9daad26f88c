"""What the stationary master equation says of information and its cost."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..checks import first_of
from ..errors import ModelError, SharedJumpWarning, TheoryWarning, shorten, warn_at_call
from ..execution.stopping import stoppable
from ..execution.sweep import Parameters, Sweep
from ..inference.thermodynamics import Balance, balance
from ..initial.long_run import long_run
from ..model.network import Network
from ..system.start_structure import before_start, settling
from ..system.time.timing import require_schedule
from ..system.validation import check_propensities
from .arguments import Names, sides, sweep_for, warn_of_lattices
from .deterministic import result_of

_QUANTITIES = "snapshot_information", "learning_rate", "entropy_production_rate"
_NOTES = {
    "irreversible": (
        TheoryWarning,
        "The entropy production rate is infinite",
        "has no reverse. Add one, however slow.",
    ),
    "shared": (
        SharedJumpWarning,
        "The learning rate is undefined",
        "changes both the source and the target.",
    ),
    "merged": (
        TheoryWarning,
        "The entropy production rate is only a lower bound on the dissipation",
        "makes the same jump as another reaction, and a cycle through the two does not count.",
    ),
}


def _solved_species(sweep: Sweep, named: Sequence[str]) -> tuple[str, ...]:
    net = sweep.net
    name = first_of(x for x in net.random if x not in net.species)
    if name is not None:
        raise ValueError(
            f"stationary_information takes no random parameter, as {name!r} is. Give it a value, "
            "or sweep it, with `parameters`."
        )
    species = settling(net)
    name = first_of(x for x in named if x not in species)
    if name is not None:
        raise ModelError(
            f"{name!r} has no stationary distribution of its own here. Name species that reactions "
            "both make and remove; for measurements and sums, use path_information."
        )
    return species


def _warn(sweep: Sweep, balances: list[Balance]) -> None:
    for field, (kind, subject, reason) in _NOTES.items():
        where = np.flatnonzero([len(getattr(x, field)) for x in balances])
        if len(where):
            reaction = sweep.net.reactions[getattr(balances[where[0]], field)[0]]
            warn_at_call(
                kind(f"{subject}{sweep.describe(where)}: '{shorten(str(reaction), 120)}' {reason}")
            )


def stationary_information(
    net: Network, source: Names, target: Names, *, parameters: Parameters = None
) -> xr.Dataset:
    r"""Solve for the snapshot information, the learning rate and the entropy production rate.

    They come from the stationary master equation, without sampling, and are computed at once. It
    is solved for up to 2,000,000 states with one or two free species, and about a tenth of that
    with more. A stimulus counts with the values that it has in the end.

    Parameters
    ----------
    net : Network
        The reaction network. If it can end in several closed classes of states, they are weighed
        by its start.
    source, target : str or list of str
        The species, or signals, on each side.
    parameters : mapping or xarray.Dataset, optional
        Other values of parameters or initial counts. A sequence or a DataArray makes a sweep.

    Returns
    -------
    xarray.Dataset
        `snapshot_information` is the mutual information between both sides at one instant.
        `learning_rate` is the rate at which the target's jumps add to it. `entropy_production_rate`
        is the whole network's, in units of Boltzmann's constant. `states` counts the states, and
        `lost_mass` is the probability at their edge.

    Examples
    --------
    >>> import pathmi_xr as pm
    >>> net = pm.network('''
    ...     -> X; 1 - X
    ...     X -> ; X
    ...     -> Y; (1 - Y)*(1 + 9*X)
    ...     Y -> ; Y*(10 - 9*X)
    ... ''')
    >>> round(pm.stationary_information(net, "X", "Y").learning_rate.item(), 4)
    1.1802
    """
    source, target, _ = sides(net, source, target, ())
    sweep = sweep_for(net, parameters, source + target)
    species = _solved_species(sweep, source + target)
    plain = before_start(sweep.net)
    check_propensities(sweep.net, sweep.values)
    require_schedule(sweep.net)
    warn_of_lattices(sweep, sweep.net)

    def at_point(point: dict[str, float]) -> tuple[Balance, int, float]:
        run = long_run(sweep.net, species, point)
        return (
            balance(plain, species, run, source, target),
            len(run.solution.weights),
            run.lost_mass,
        )

    balances, states, lost = zip(
        *stoppable(lambda _: [*map(at_point, sweep.points())]), strict=True
    )
    _warn(sweep, list(balances))
    columns = {name: [getattr(x, name) for x in balances] for name in _QUANTITIES}
    columns |= {"states": list(states), "lost_mass": list(lost)}
    variables = {name: ((), np.array(values)) for name, values in columns.items()}
    return result_of(
        "stationary_information", net, sweep, variables, None, {"source": source, "target": target}
    )
