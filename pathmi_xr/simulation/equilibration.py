"""Equilibration: simulating until a network is stationary, and measuring how fast it relaxes.

An ensemble runs in stages, each as long as all before it, until one stage shows the species that
matter to be stationary. Only what the filters read has to settle: a counter may grow for ever.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..blas import serial_algebra
from ..floats import WIDE_GUARD
from ..model.expression import evaluate
from ..model.values import as_arrays
from ..system.conservation import dependents, with_initial_counts
from ..system.ranges import frozen_species
from ..system.validation import describe_fault, propensities, stoichiometry
from ..theory.equilibria import GROWS, all_fixed_points, stationary_state
from ..theory.forecast import Forecast, bounds_at
from ..theory.kinetics import Kinetics
from . import status
from .convergence import ConvergenceStatus
from .rare_states import NO_RARE_STATES, RareStates, find_rare_states, is_nearly_constant
from .rate_problem import MOST_WORK, RateProblem, sample_numbers
from .relaxation import Relaxation, filter_memory, relaxation
from .request import Outcome
from .splitting import resampled
from .ssa import event_work
from .trial import Trial
from .unfiltered import simulate

#: The paths of an ensemble, and the snapshots in each stage (empirical).
_PATHS, _SNAPSHOTS = 96, 33
#: A stage must span this many relaxation times, and show each rare reaction this many times
#: (empirical).
_SPAN, _SIGHTINGS = 7, 100
#: The share of `max_work` that it may take, and the factor on that once a stage has shown that the
#: network does relax (empirical).
_SHARE, _PATIENCE = 0.01, 5
#: The standard errors that make a trend in the mean counts (empirical).
_TREND = 4
#: The factors by which a count has grown in a stage, and run away on a failed path (empirical).
_GROWN, _RUNAWAY = 1.25, 100
#: A stable state is unvisited below the first share of snapshots, and it traps paths if more than
#: the second share of those that start in it stay (empirical).
_VISITED, _HELD = 0.01, 0.25
#: The filters' memory is taken to be at most this many relaxation times (empirical).
_LONGEST_MEMORY = 1e3
#: The work that may be spent in any case, unless it is over this share of the cap (empirical).
_LEAST_WORK, _MOST_SHARE = 1e9, 0.3
#: The events that a path may take in a leg at least, and in the first stage at most (empirical).
_LEAST_EVENTS, _FIRST_EVENTS = 100, 1000
#: Excursions may take this share of the precision, as a share of the time (empirical).
_NEGLIGIBLE = 0.1
#: Reaching and showing a stationary state takes about so many stages of full length (empirical).
_STAGES = 2
#: A stage of this length shows that the network never settles (empirical).
_ENDLESS = 1e100
#: The paths that try a stable state which the ensemble has not visited. Drawing the starts may take
#: one part in so many of the budget (empirical).
_RIVALS, _START_PART = 32, 20
#: The events that the first stage should hold, the factor by which it shortens if a path fails, and
#: that by which a stage shortens to show a faster relaxation (empirical).
_OPENING_EVENTS, _SHORTER, _FINER = 16, 4, 8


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


def _states(stage: Outcome) -> np.ndarray:
    """Over (snapshot of any path, dynamic species)."""
    return stage.records.reshape(len(stage.records), -1).T


class _Ensemble:
    """Paths that go on from stage to stage, within a budget."""

    def __init__(self, request: RateProblem) -> None:
        self.request, self.net = request, request.problem.net
        self.values = as_arrays(request.point)
        laws = (x for each in request.problem.observers for x in each.laws)
        # With no terms, it is the hidden species themselves that are to settle.
        wanted = () if request.problem.terms else request.problem.observers[0].shares()
        species = {*wanted, *request.problem.measured_species()}
        self.kinetics = Kinetics.of(
            self.net, self.values, species, {k for k, x in laws if x != 0.0}
        )
        self.species = [self.net.dynamic.index(name) for name in self.kinetics.species]
        self.work, self.legs = 0.0, 0
        self.budget = max(
            _SHARE * request.max_work, min(_MOST_SHARE * request.max_work, _LEAST_WORK)
        )
        self._stable: np.ndarray | None = None
        #: The rare reactions that only lead to brief excursions, which no run need wait for.
        self.excursions: set[int] = set()

    def run(self, starts: np.ndarray, length: float, most: float = np.inf) -> Outcome:
        """One more leg, in which each path may take its share of what is left of the budget."""
        events = np.clip(
            (self.budget - self.work) / len(starts) / event_work(self.net), _LEAST_EVENTS, most
        )
        self.legs += 1
        numbers = sample_numbers("equilibration", len(starts), leg=self.legs)
        times = np.linspace(0, length, _SNAPSHOTS)
        outcome = simulate(self.request.paths(numbers, times, starts, events))
        self.work += outcome.work.sum()
        return outcome

    def counts(self, stage: Outcome) -> np.ndarray:
        """Over (path, snapshot, species that matters)."""
        return np.moveaxis(stage.records[self.species], 0, -1)

    def relaxation(self, stage: Outcome) -> Relaxation:
        with serial_algebra():
            return relaxation(self.counts(stage))

    def mean_rates(self, stage: Outcome) -> np.ndarray:
        rates = propensities(self.net, self.request.point, _states(stage))
        return np.nan_to_num(rates.mean(axis=0))

    def _notable(self, rates: np.ndarray) -> np.ndarray:
        """Over (reaction, species that matters): whether it makes a notable share of the noise."""
        noise = rates[:, None] * stoichiometry(self.net)[:, self.species] ** 2
        return noise > self.request.precision / 2 * noise.sum(axis=0)

    def rarest(self, rates: np.ndarray) -> float:
        """The wait for the rarest notable reaction, other than those of `excursions`."""
        notable = set(np.flatnonzero(self._notable(rates).any(axis=1)).tolist())
        return float(1 / rates[sorted(notable - self.excursions)].min(initial=np.inf))

    def _carries_information(self, states: np.ndarray, rates: np.ndarray) -> bool:
        """Whether, in these states alone, every sender varies and its receiver shows something."""
        problem = self.request.problem
        varies = {
            x for x, y in zip(self.net.dynamic, states.T, strict=True) if not is_nearly_constant(y)
        }
        for term in (each for each in problem.terms if each.live):
            full, reduced = problem.observers[term.full], problem.observers[term.reduced]
            senders = set(full.observed) - set(reduced.observed)
            shows = term.measurements or rates[[k for x in term.channels for k in x]].any()
            if not shows or varies.isdisjoint(senders or varies):
                return False
        return bool(problem.terms)

    def find_excursions(self, stage: Outcome, length: float) -> None:
        """Fire each rare reaction that only moves species which are otherwise constant.

        It is an excursion if those come back, and are away for a negligible share of the time.
        `rare_states` allows for whatever such states tell.
        """
        states, rates = _states(stage), self.mean_rates(stage)
        is_constant = np.array([is_nearly_constant(states[:, i]) for i in self.species])
        notable = self._notable(rates)
        rare = notable.any(axis=1) & ~notable[:, ~is_constant].any(axis=1)
        rare &= rates * length * _PATHS <= _SIGHTINGS
        if not rare.any() or not self._carries_information(states, rates):
            return
        constant = np.compress(is_constant, self.species)
        usual = np.median(states[:, constant], axis=0)
        fluxes, rng = propensities(self.net, self.request.point, states), np.random.default_rng(0)
        for k in set(np.flatnonzero(rare).tolist()) - self.excursions:
            starts = states[resampled(fluxes[:, k], _RIVALS, rng)] + stoichiometry(self.net)[k]
            fired = self.run(starts, length)
            away = (np.moveaxis(fired.records[constant], 0, -1) != usual).any(axis=2)
            if fired.status.any() or away[:, -1].any():
                continue
            negligible = rates[k] * length * away.mean() < _NEGLIGIBLE * self.request.precision
            if negligible and not died_out(self.request, self.species, fired.ending):
                self.excursions.add(k)

    def trend(self, stage: Outcome) -> np.ndarray:
        """Per species, how far its mean moved within a stage, in standard errors."""
        counts, quarter = self.counts(stage), _SNAPSHOTS // 4
        change = counts[:, -quarter:].mean(axis=1) - counts[:, :quarter].mean(axis=1)
        error = change.std(axis=0, ddof=1) / np.sqrt(len(change))
        return change.mean(axis=0) / (error + WIDE_GUARD)

    def looks_settled(self, stage: Outcome) -> bool:
        """Whether a stage has no trend, and spans enough relaxation times."""
        is_level = abs(self.trend(stage)).max() < _TREND
        return bool(is_level and _SPAN * self.relaxation(stage).time < _SNAPSHOTS)

    def stable_states(self) -> np.ndarray:
        """The mean field's, over (state, species that matters)."""
        if self._stable is None:
            self._stable = np.zeros((0, len(self.species)))
            if not self.kinetics.linear:
                with np.errstate(all="ignore"), serial_algebra():
                    states, stable = all_fixed_points(self.kinetics)
                self._stable = states[0][stable[0]]
        return self._stable

    def settling_time(self, stage: Outcome) -> float:
        """The mean field's slowest time, at its stable state or else where the paths are.

        It is 0 if the mean field grows without bound, and so never settles.
        """
        with np.errstate(all="ignore"), serial_algebra():
            state, (cause,) = stationary_state(self.kinetics)
            if cause:
                state = self.counts(stage)[:, -1].mean(axis=0, keepdims=True)
            jacobian = np.nan_to_num(self.kinetics.reduced(state)[0][0], posinf=0, neginf=0)
            rates = abs(np.linalg.eigvals(jacobian))
        return 0.0 if cause == GROWS else float(1 / rates[rates > 0].min(initial=np.inf))

    def work_needed(self, stage: Outcome) -> float:
        """The `max_work` with which its share would pay for stages of that time."""
        events = _STAGES * _SPAN * self.settling_time(stage) * self.mean_rates(stage).sum()
        return float(_PATHS * events * event_work(self.net) / _SHARE)

    def has_rival(self, stage: Outcome, length: float) -> bool:
        """Whether a stable state that the paths have not visited would hold them for as long."""
        if len(stable := self.stable_states()) < 2:
            return False

        def nearest(outcome: Outcome) -> np.ndarray:
            distances = np.sqrt(self.counts(outcome)[:, :, None]) - np.sqrt(stable)
            return (distances**2).sum(axis=3).argmin(axis=2)

        for state in range(len(stable)):
            start = self._whole_counts(stable[state])
            if start is not None and (nearest(stage) == state).mean() < _VISITED:
                rival = self.run(np.repeat(start, _RIVALS, axis=0), length)
                if rival.status.any() or (nearest(rival)[:, -1] == state).mean() > _HELD:
                    return True
        return False

    def _whole_counts(self, state: np.ndarray) -> np.ndarray | None:
        """Counts near a state of the mean field that keep the conserved totals, if any do."""
        names = self.kinetics.species
        known = with_initial_counts(self.net, self.values)
        known |= dict(zip(names, np.round(state)[:, None], strict=True))
        known |= {item.name: evaluate(item.formula, known) for item in dependents(self.net, names)}
        counts = np.array([known[name] for name in self.net.dynamic]).T
        return counts if (counts >= 0).all() and (counts % 1 == 0).all() else None


def equilibrate(request: RateProblem) -> EquilibrationResult:
    """Run the ensemble until it is stationary, or until it is clear that it will not be."""
    ensemble, net = _Ensemble(request), request.problem.net
    origins = request.origins(
        sample_numbers("equilibration", _PATHS), ensemble.budget / _PATHS / _START_PART
    )
    starts, ensemble.work = origins.ending, origins.work.sum()
    pace = np.nan_to_num(propensities(net, request.point, starts)).sum(axis=1).max()
    length = _OPENING_EVENTS / pace if pace > 0 else 1.0
    stage = ensemble.run(starts, 0.0)
    stage_length = 0.0
    elapsed = 0.0
    doubt = ConvergenceStatus.NONE
    if stage.status.any():
        nothing = Forecast(np.zeros((1, len(net.reactions))), {}, {})
        known = ensemble.work, starts, starts, Trial({}, 0, 0), ConvergenceStatus.FAILED_PATHS
        return EquilibrationResult(0, 0, 0, 0, nothing, [], *known, _fault(request, stage))
    while True:
        following = ensemble.run(starts, length, np.inf if elapsed else _FIRST_EVENTS)
        if following.status.any() and not elapsed:
            length /= _SHORTER  # the first stage must be one that every path gets through
            continue
        if following.status.any() or length > _ENDLESS:
            doubt = _why_unsettled(ensemble, stage, stage_length, following)
            break
        stage, stage_length, elapsed, starts = following, length, elapsed + length, following.ending
        unchanged = (starts[:, ensemble.species] == ensemble.counts(stage)[:, 0]).all()
        if unchanged and died_out(request, ensemble.species, starts):
            break
        level, decay = abs(ensemble.trend(stage)).max() < _TREND, ensemble.relaxation(stage).time
        if level and decay < _SNAPSHOTS:
            ensemble.budget = max(ensemble.budget, _PATIENCE * _SHARE * request.max_work)
        if ensemble.looks_settled(stage):
            ensemble.find_excursions(stage, length)
            seen = _SIGHTINGS * ensemble.rarest(ensemble.mean_rates(stage)) < _PATHS * length
            if seen and not ensemble.has_rival(stage, length):
                break
        length = elapsed
    if not doubt and died_out(request, ensemble.species, starts):
        doubt = ConvergenceStatus.DIES_OUT
    result = _describe(ensemble, origins, stage, stage_length, elapsed, settled=not doubt)
    if doubt == ConvergenceStatus.WORK_CAP:
        fault = (
            "The network has too many events to be simulated until it is stationary, so any "
            f"estimate is in doubt. Raise max_work to about {ensemble.work_needed(stage):.0e}."
        )
        return replace(result, doubt=doubt, fault=fault)
    if doubt or not request.problem.terms:
        return replace(result, doubt=doubt, fault=_fault(request, following))
    relaxation = result.network_time or result.memory
    rare = find_rare_states(request, ensemble.species, _states(stage), relaxation, ensemble.budget)
    return replace(result, rare_states=rare, work=result.work + rare.work)


def _fault(request: RateProblem, stage: Outcome) -> str:
    states = stage.ending[stage.status > status.EVENT_LIMIT][:1]
    return "".join(describe_fault(request.problem.net, request.point, x) or "" for x in states)


def _describe(
    ensemble: _Ensemble,
    origins: Outcome,
    stage: Outcome,
    length: float,
    elapsed: float,
    settled: bool,
) -> EquilibrationResult:
    net, rates = ensemble.net, ensemble.mean_rates(stage)
    means = dict(zip(net.dynamic, stage.records.mean(axis=(1, 2)).tolist(), strict=True))
    decay, finer = ensemble.relaxation(stage), stage
    # A late start or a rare reaction can have made the stage too long to show the relaxation.
    while settled and not decay.resolved:
        finer = ensemble.run(finer.ending, length / _FINER)
        if finer.status.any() or not np.isfinite((closer := ensemble.relaxation(finer)).time):
            break
        decay, length = closer, length / _FINER
    with serial_algebra():
        problem = ensemble.request.problem
        memory = filter_memory(problem, ensemble.values, means) if problem.terms else 0.0
    counts = {name: x.ravel() for name, x in zip(net.dynamic, stage.records, strict=True)}
    peaks = as_arrays(means)
    return EquilibrationResult(
        warm_up=elapsed,
        network_time=min(decay.time / (_SNAPSHOTS - 1), 1) * length,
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
    ensemble: _Ensemble, stage: Outcome, length: float, failed: Outcome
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
    too_short = not ensemble.looks_settled(stage) and length < _SPAN * ensemble.settling_time(stage)
    if too_short and ensemble.work_needed(stage) < MOST_WORK:
        return ConvergenceStatus.WORK_CAP
    means, trend = ensemble.counts(stage).mean(axis=0), ensemble.trend(stage)
    if ((trend > _TREND) & (means[-1] > _GROWN * means[0])).any():
        # A slow species looks the same on its way to a stable state.
        with np.errstate(all="ignore"), serial_algebra():
            unstable = stationary_state(ensemble.kinetics)[1][0]
        return ConvergenceStatus.GROWS if unstable else ConvergenceStatus.DRIFTS
    return ConvergenceStatus.DRIFTS if abs(trend).max() > _TREND else ConvergenceStatus.TRAPPED


def died_out(request: RateProblem, species: list[int], states: np.ndarray) -> bool:
    """Whether a species that matters has stopped for good, in one of some states.

    A step that is taken once and for all, such as an activation, does not count if every path has
    taken it and what the filters follow goes on.
    """
    problem, point = request.problem, request.point
    net = problem.net
    frozen = frozen_species(net, point, states)
    at_first = frozen_species(net, point, request.first)
    pattern = np.where(frozen, states, -1)[:, species]
    if (pattern != pattern[0]).any():
        return True
    stopped = {name for name, yes in zip(net.dynamic, frozen[0], strict=True) if yes}
    for term in (each for each in problem.terms if each.live):
        full, reduced = problem.observers[term.full], problem.observers[term.reduced]
        senders = set(full.observed) - set(reduced.observed)
        if senders <= stopped or set(term.receiver).intersection(net.dynamic) <= stopped:
            return bool((frozen[0] != at_first[0]).any() or frozen[0].all())
    return False
