"""Unfiltered paths that run in stages, and what a stage shows of whether they are stationary."""

import numpy as np

from ...blas import serial_algebra
from ...floats import WIDE_GUARD
from ...model.expression import evaluate
from ...model.values import as_arrays
from ...system.conservation import dependents, with_initial_counts
from ...system.ranges import frozen_species
from ...system.validation import propensities, stoichiometry
from ...theory.equilibria import GROWS, all_fixed_points, stationary_state
from ...theory.kinetics import Kinetics
from ..request import Outcome
from ..ssa import event_work
from ..unfiltered import simulate
from .rate_problem import RateProblem, sample_numbers
from .relaxation import Relaxation, relaxation
from .splitting import resampled

#: The paths of an ensemble (empirical).
PATHS = 96
#: The snapshots in each stage (empirical).
SNAPSHOTS = 33
#: A stage must span this many relaxation times (empirical).
SPAN = 7
#: It must show each rare reaction this many times (empirical).
_SIGHTINGS = 100
#: The share of `max_work` that the ensemble may take (empirical).
_SHARE = 0.01
#: The factor on that once a stage has shown that the network does relax (empirical).
_PATIENCE = 5
#: The standard errors that make a trend in the mean counts (empirical).
TREND = 4
#: A stable state is unvisited below this share of snapshots (empirical).
_VISITED = 0.01
#: It traps paths if more than this share of those that start in it stay (empirical).
_HELD = 0.25
#: The work that may be spent in any case (empirical).
_LEAST_WORK = 1e9
#: Even that is held to this share of the cap (empirical).
_MOST_SHARE = 0.3
#: The events that a path may take in a leg at least (empirical).
_LEAST_EVENTS = 100
#: Excursions may take this share of the precision, as a share of the time (empirical).
_NEGLIGIBLE = 0.1
#: Reaching and showing a stationary state takes about so many stages of full length (empirical).
_STAGES = 2
#: The paths that try a state which the ensemble has not visited (empirical).
_RIVALS = 32


def states_of(stage: Outcome) -> np.ndarray:
    """Over (snapshot of any path, dynamic species)."""
    return stage.records.reshape(len(stage.records), -1).T


class Ensemble:
    """Paths that go on from stage to stage, within a budget."""

    def __init__(self, request: RateProblem) -> None:
        self.request = request
        self.net = request.problem.net
        self.values = as_arrays(request.point)
        laws = (x for each in request.problem.observers for x in each.laws)
        # With no terms, it is the hidden species themselves that are to settle.
        wanted = () if request.problem.terms else request.problem.observers[0].shares()
        species = {*wanted, *request.problem.measured_species()}
        self.kinetics = Kinetics.of(
            self.net, self.values, species, {k for k, x in laws if x != 0.0}
        )
        self.species = [self.net.dynamic.index(name) for name in self.kinetics.species]
        self.work = 0.0
        self.legs = 0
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
        times = np.linspace(0, length, SNAPSHOTS)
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
        rates = propensities(self.net, self.request.point, states_of(stage))
        return np.nan_to_num(rates.mean(axis=0))

    def _notable(self, rates: np.ndarray) -> np.ndarray:
        """Over (reaction, species that matters): whether it makes a notable share of the noise."""
        noise = rates[:, None] * stoichiometry(self.net)[:, self.species] ** 2
        return noise > self.request.precision / 2 * noise.sum(axis=0)

    def rarest(self, rates: np.ndarray) -> float:
        """The wait for the rarest notable reaction, other than those of `excursions`."""
        notable = set(np.flatnonzero(self._notable(rates).any(axis=1)).tolist())
        return float(1 / rates[sorted(notable - self.excursions)].min(initial=np.inf))

    def _carries_information(self, is_constant: np.ndarray, rates: np.ndarray) -> bool:
        """Whether, as things are, every sender varies and its receiver shows something."""
        problem = self.request.problem
        varies = set(np.compress(~is_constant, self.net.dynamic))
        for term in (each for each in problem.terms if each.live):
            full = problem.observers[term.full]
            reduced = problem.observers[term.reduced]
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
        states = states_of(stage)
        rates = self.mean_rates(stage)
        sightings = rates * length * PATHS
        is_constant = sightings @ (stoichiometry(self.net) != 0) <= _SIGHTINGS
        notable = self._notable(rates)
        rare = notable.any(axis=1) & ~notable[:, ~is_constant[self.species]].any(axis=1)
        if not rare.any() or not self._carries_information(is_constant, rates):
            return
        constant = np.compress(is_constant[self.species], self.species)
        usual = np.median(states[:, constant], axis=0)
        fluxes = propensities(self.net, self.request.point, states)
        rng = np.random.default_rng(0)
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
        counts = self.counts(stage)
        quarter = SNAPSHOTS // 4
        change = counts[:, -quarter:].mean(axis=1) - counts[:, :quarter].mean(axis=1)
        error = change.std(axis=0, ddof=1) / np.sqrt(len(change))
        return change.mean(axis=0) / (error + WIDE_GUARD)

    def looks_settled(self, stage: Outcome) -> bool:
        """Whether a stage has no trend, and spans enough relaxation times."""
        is_level = abs(self.trend(stage)).max() < TREND
        return bool(is_level and SPAN * self.relaxation(stage).time < SNAPSHOTS)

    def allow_more_if_relaxing(self, stage: Outcome) -> None:
        is_level = abs(self.trend(stage)).max() < TREND
        if is_level and self.relaxation(stage).time < SNAPSHOTS:
            self.budget = max(self.budget, _PATIENCE * _SHARE * self.request.max_work)

    def has_met_all(self, stage: Outcome, length: float) -> bool:
        """Whether a stage has shown even the rarest reaction that matters often enough."""
        return _SIGHTINGS * self.rarest(self.mean_rates(stage)) < PATHS * length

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
        events = _STAGES * SPAN * self.settling_time(stage) * self.mean_rates(stage).sum()
        return float(PATHS * events * event_work(self.net) / _SHARE)

    def has_rival(self, stage: Outcome, length: float) -> bool:
        """Whether a stable state that the paths have not visited would hold them for as long."""
        stable = self.stable_states()
        if len(stable) < 2:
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


def died_out(request: RateProblem, species: list[int], states: np.ndarray) -> bool:
    """Whether a species that matters has stopped for good, in one of some states.

    A step that is taken once and for all, such as an activation, does not count if every path has
    taken it and what the filters follow goes on.
    """
    problem = request.problem
    point = request.point
    net = problem.net
    frozen = frozen_species(net, point, states)
    at_first = frozen_species(net, point, request.first)
    pattern = np.where(frozen, states, -1)[:, species]
    if (pattern != pattern[0]).any():
        return True
    stopped = {name for name, yes in zip(net.dynamic, frozen[0], strict=True) if yes}
    for term in (each for each in problem.terms if each.live):
        full = problem.observers[term.full]
        reduced = problem.observers[term.reduced]
        senders = set(full.observed) - set(reduced.observed)
        if senders <= stopped or set(term.receiver).intersection(net.dynamic) <= stopped:
            return bool((frozen[0] != at_first[0]).any() or frozen[0].all())
    return False
