"""Equilibration: simulating until a network is stationary, and measuring how fast it relaxes.

An ensemble runs in stages, each as long as all before it, until one stage shows the species that
matter to be stationary. Only what the filters read has to settle: a counter may grow for ever.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...blas import serial_algebra
from ...model.values import as_arrays
from ...system.conservation import can_go_on
from ...system.validation import describe_fault, propensities
from ...theory.equilibria import stationary_state
from ...theory.forecast import Forecast, bounds_at
from .. import status
from ..request import Outcome
from ..trial import Trial
from .convergence import ConvergenceStatus
from .ensemble import PATHS, SNAPSHOTS, SPAN, TREND, Ensemble, died_out, states_of
from .rare_states import NO_RARE_STATES, RareStates, find_rare_states
from .rate_problem import MOST_WORK, RateProblem, sample_numbers
from .relaxation import filter_memory

#: A count has grown in a stage if it rose by this factor (empirical).
_GROWN = 1.25
#: It has run away on a failed path if it rose by this one (empirical).
_RUNAWAY = 100
#: The filters' memory is taken to be at most this many relaxation times (empirical).
_LONGEST_MEMORY = 1e3
#: The events that a path may take in the first stage (empirical).
_FIRST_EVENTS = 1000
#: A stage of this length shows that the network never settles (empirical).
_ENDLESS = 1e100
#: Drawing the starts may take one part in so many of the budget (empirical).
_START_PART = 20
#: The events that the first stage should hold (empirical).
_OPENING_EVENTS = 16
#: The factor by which that stage shortens if a path fails (empirical).
_SHORTER = 4
#: The factor by which a stage shortens to show a faster relaxation (empirical).
_FINER = 8


@dataclass(frozen=True)
class EquilibrationResult:
    """Times are in the model's unit. With a `doubt`, they describe the last stage that ran."""

    #: After this, the network is stationary.
    warm_up: float
    #: The relaxation time of the network, and that of its filters.
    network_time: float
    filter_time: float
    #: The mean wait for the rarest reaction that matters.
    rarest: float
    #: The mean propensities, as firings over one unit of time, and the mean counts.
    forecast: Forecast
    #: The species that matter, by position.
    species: list[int]
    work: float
    #: Over (path, species): where the paths began, and where they ended.
    origins: np.ndarray
    endings: np.ndarray
    #: The counts of the last stage.
    typical: Trial
    doubt: ConvergenceStatus = ConvergenceStatus.NONE
    #: What is wrong with a propensity, or what else says more than the doubt's own remedy.
    fault: str = ""
    rare_states: RareStates = NO_RARE_STATES

    @property
    def memory(self) -> float:
        """The relaxation time to allow for."""
        memory = max(self.network_time, min(self.filter_time, _LONGEST_MEMORY * self.network_time))
        return memory or self.filter_time or self.event_time

    @property
    def event_time(self) -> float:
        """The mean time between two events."""
        return 1 / (float(self.forecast.firings.sum()) or 1.0)


def equilibrate(request: RateProblem) -> EquilibrationResult:
    """Run the ensemble until it is stationary, or until it is clear that it will not be."""
    ensemble = Ensemble(request)
    net = request.problem.net
    origins = request.origins(
        sample_numbers("equilibration", PATHS), ensemble.budget / PATHS / _START_PART
    )
    starts = origins.ending
    ensemble.work = origins.work.sum()
    pace = np.nan_to_num(propensities(net, request.point, starts)).sum(axis=1).max()
    length = _OPENING_EVENTS / pace if pace > 0 else 1.0
    stage = ensemble.run(starts, 0.0)
    stage_length = 0.0
    elapsed = 0.0
    doubt = ConvergenceStatus.NONE
    if stage.status.any():
        nothing = Forecast(np.zeros((1, len(net.reactions))), {}, {})
        return EquilibrationResult(
            warm_up=0,
            network_time=0,
            filter_time=0,
            rarest=0,
            forecast=nothing,
            species=[],
            work=ensemble.work,
            origins=starts,
            endings=starts,
            typical=Trial({}, 0, 0),
            doubt=ConvergenceStatus.FAILED_PATHS,
            fault=_fault(request, stage),
        )
    while True:
        following = ensemble.run(starts, length, np.inf if elapsed else _FIRST_EVENTS)
        if following.status.any() and not elapsed:
            length /= _SHORTER  # the first stage must be one that every path gets through
            continue
        if following.status.any() or length > _ENDLESS:
            doubt = _why_unsettled(ensemble, stage, stage_length, following)
            break
        stage = following
        stage_length = length
        elapsed = elapsed + length
        starts = following.ending
        unchanged = (starts[:, ensemble.species] == ensemble.counts(stage)[:, 0]).all()
        if unchanged and died_out(request, ensemble.species, starts):
            break
        ensemble.allow_more_if_relaxing(stage)
        if ensemble.looks_settled(stage):
            ensemble.find_excursions(stage, length)
            if ensemble.has_met_all(stage, length) and not ensemble.has_rival(stage, length):
                break
        length = elapsed
    if not doubt and died_out(request, ensemble.species, starts):
        doubt = ConvergenceStatus.DIES_OUT
    result = _describe(ensemble, origins, stage, stage_length, elapsed, settled=not doubt)
    if request.problem.terms and doubt in (ConvergenceStatus.NONE, ConvergenceStatus.TRAPPED):
        doubt = _fate(ensemble, stage) or doubt
    if doubt == ConvergenceStatus.WORK_CAP:
        fault = (
            "The network has too many events to be simulated until it is stationary, so any "
            f"estimate is in doubt. Raise max_work to about {ensemble.work_needed(stage):.0e}."
        )
        return replace(result, doubt=doubt, fault=fault)
    if doubt or not request.problem.terms:
        return replace(result, doubt=doubt, fault=_fault(request, following))
    relaxation = result.network_time or result.memory
    rare = find_rare_states(
        request, ensemble.species, states_of(stage), relaxation, ensemble.budget
    )
    return replace(result, rare_states=rare, work=result.work + rare.work)


def _fate(ensemble: Ensemble, stage: Outcome) -> ConvergenceStatus:
    """A reaction that nothing can undo ends a state that looks stationary, however slow it is."""
    net = ensemble.net
    species = ensemble.kinetics.species
    firing = ensemble.mean_rates(stage) > 0
    if can_go_on(net, species, firing):
        return ConvergenceStatus.NONE
    grows = can_go_on(net, species, firing, may_grow=True)
    return ConvergenceStatus.GROWS if grows else ConvergenceStatus.DIES_OUT


def _fault(request: RateProblem, stage: Outcome) -> str:
    states = stage.ending[stage.status > status.EVENT_LIMIT][:1]
    return "".join(describe_fault(request.problem.net, request.point, x) or "" for x in states)


def _describe(
    ensemble: Ensemble,
    origins: Outcome,
    stage: Outcome,
    length: float,
    elapsed: float,
    settled: bool,
) -> EquilibrationResult:
    net = ensemble.net
    rates = ensemble.mean_rates(stage)
    means = dict(zip(net.dynamic, stage.records.mean(axis=(1, 2)).tolist(), strict=True))
    decay = ensemble.relaxation(stage)
    finer = stage
    # A late start or a rare reaction can have made the stage too long to show the relaxation.
    while settled and not decay.resolved:
        finer = ensemble.run(finer.ending, length / _FINER)
        if finer.status.any() or not np.isfinite((closer := ensemble.relaxation(finer)).time):
            break
        decay = closer
        length = length / _FINER
    with serial_algebra():
        problem = ensemble.request.problem
        memory = filter_memory(problem, ensemble.values, means) if problem.terms else 0.0
    counts = {name: x.ravel() for name, x in zip(net.dynamic, stage.records, strict=True)}
    peaks = as_arrays(means)
    return EquilibrationResult(
        warm_up=elapsed,
        network_time=min(decay.time / (SNAPSHOTS - 1), 1) * length,
        filter_time=memory,
        rarest=ensemble.rarest(rates),
        forecast=Forecast(rates[None], peaks, bounds_at(net, ensemble.values)),
        species=ensemble.species,
        work=ensemble.work,
        origins=origins.ending,
        endings=stage.ending,
        typical=Trial(counts, length, float(rates.sum())),
    )


def _why_unsettled(
    ensemble: Ensemble, stage: Outcome, length: float, failed: Outcome
) -> ConvergenceStatus:
    """From the last stage that ran to its end, and the one that did not."""
    if not set(failed.status.tolist()) <= {status.OK, status.EVENT_LIMIT}:
        overflowed = failed.ending.max() > _RUNAWAY * (stage.ending.max() + 1)
        return ConvergenceStatus.GROWS if overflowed else ConvergenceStatus.FAILED_PATHS
    if failed.ending[:, ensemble.species].max() > _RUNAWAY * (ensemble.counts(stage).max() + 1):
        return ConvergenceStatus.GROWS
    if died_out(ensemble.request, ensemble.species, stage.ending):
        return ConvergenceStatus.DIES_OUT
    if len(ensemble.stable_states()) > 1:
        return ConvergenceStatus.TRAPPED
    too_short = not ensemble.looks_settled(stage) and length < SPAN * ensemble.settling_time(stage)
    if too_short and ensemble.work_needed(stage) < MOST_WORK:
        return ConvergenceStatus.WORK_CAP
    means = ensemble.counts(stage).mean(axis=0)
    trend = ensemble.trend(stage)
    if ((trend > TREND) & (means[-1] > _GROWN * means[0])).any():
        # A slow species looks the same on its way to a stable state.
        with np.errstate(all="ignore"), serial_algebra():
            unstable = stationary_state(ensemble.kinetics)[1][0]
        return ConvergenceStatus.GROWS if unstable else ConvergenceStatus.DRIFTS
    return ConvergenceStatus.DRIFTS if abs(trend).max() > TREND else ConvergenceStatus.TRAPPED
