"""A channel's capacity at one point: which filter, which weights, and how many paths.

A pilot finds a filter that is good enough, and the noise of one path. A second set of paths chooses
the weights. Fresh paths then score those weights, until the precision is reached.
"""

from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from ...errors import ConvergenceWarning
from ...filters.choice import KNOB_STEP, LATTICES, PARTICLES, right_by_itself
from ...filters.protocol import Role
from ...filters.registry import FILTERS, with_role
from ...filters.selection import Candidate, Selection
from ...model.values import Values
from ...simulation.equilibration.convergence import EXPLANATIONS, ConvergenceStatus
from ...simulation.request import Stop
from ...theory.forecast import forecast
from ..paths.beliefs import BeliefJob
from ..resumption import SHARES, Answer, Call, Journal, Kinds, Reporter, Resumable
from .channel import Channel
from .scores import FLOOR, InputWeights, Summary, ratios_of, score, summarise

#: The paths of each input in the first try of a filter (empirical).
_TRY = 8
#: The paths of each input in its pilot (empirical).
_PILOT = 128
#: The fewest paths of each input that are scored (empirical).
_FEWEST = 512
#: The most particles (empirical).
_MOST_PARTICLES = 70_000
#: The nanoseconds of a path below which the exact filter is taken in any case (empirical).
_SLIGHT_WORK = 1e5
#: The most numbers in a table, which bounds the memory (empirical).
_MOST_NUMBERS = 1e7
#: The most numbers in one call's part of it (empirical).
_MOST_IN_A_CALL = 1e6
#: The work of a small call (empirical).
_CALL_WORK = 1e8
#: The filter's misfit may be this share of the error that was asked for (empirical).
_MISFIT = 0.6
#: The first number of the paths that choose the weights.
_CHOOSING = 2**30
#: The first number of the paths that score them.
_SCORING = 2**31
#: The work of scoring one entry of a table (empirical).
_ENTRY_WORK = 30
#: A call may take so many times the work of a small one (empirical).
_LARGE_CALL = 30
#: The pilot may take one part in so many of the work that is left (empirical).
_PILOT_PART = 8
#: The same for the choice of weights (empirical).
_CHOOSING_PART = 3
#: A better filter is taken only if the work left pays for so many times the fewest paths
#: (empirical).
_RESERVE = 8
#: The margin on the paths that an error calls for (empirical).
_MARGIN = 1.15
#: The least factor by which a round raises their number (empirical).
_LEAST_GROWTH = 1.2
#: The largest such factor (empirical).
_MOST_GROWTH = 16
_KINDS: Kinds = {
    **dict.fromkeys(("capacity", "uniform_information"), (("time", "statistic"), "f8")),
    "input_probability": (("time", "input"), "f8"),
    "upper_bound": (("time",), "f8"),
    "converged": ((), "?"),
    "doubt": ((), "i1"),
    "method": ((), "U16"),
    "samples": ((), "i8"),
    "work": ((), "f8"),
}


@dataclass(frozen=True)
class CapacityJob:
    """A filter's job, one of whose names takes each of the `inputs`. That filter is `named` if the
    user chose it."""

    job: BeliefJob
    source: str
    inputs: tuple[float, ...]
    swept: tuple[str, ...]
    precision: float
    max_work: float
    named: bool

    def at(self, values: np.ndarray, stop: Stop) -> "CapacityPoint":
        return CapacityPoint(self, values, stop)

    @property
    def kinds(self) -> Kinds:
        return _KINDS

    @property
    def sizes(self) -> dict[str, int]:
        return {"time": len(self.job.times), "input": len(self.inputs)}


def with_particles(job: BeliefJob, particles: int = PARTICLES[0]) -> BeliefJob:
    method = with_role("general")
    return replace(
        job, method=method, settings={**job.settings, **FILTERS[method].sized(particles)}
    )


def with_first_filter(job: BeliefJob, values: Values, method: str | None) -> BeliefJob:
    """The job with the filter that is named, or else the first to try, at all inputs and points."""
    expected = forecast(job.net, values, job.times[-1])
    stops = len(job.times) + job.frames(values)

    def work_of(role: Role) -> float:
        if role == "general":  # the first particles are seldom enough
            return sum(with_particles(job, x).cost(expected, stops).max() for x in PARTICLES[:2])
        filtering = replace(job, method=with_role(role))
        return np.inf if filtering.refusal(expected) else filtering.cost(expected, stops).max()

    if method:
        chosen: Candidate | None = Candidate(method, 0.0)
    else:
        chosen = right_by_itself(job.problem(), work_of, ["general"], _SLIGHT_WORK)
    job = job.with_filter(Selection(chosen)) if chosen else with_particles(job)
    if refusal := job.refusal(expected):
        raise ValueError(refusal)
    return job


@dataclass(frozen=True)
class Knobs:
    """The particles, or 0 for the job's own filter; and the factor on a signal's units, or 0."""

    particles: int
    refinement: float

    def scaled(self, factor: float) -> "Knobs":
        return Knobs(int(self.particles * factor), self.refinement * factor)

    def job(self, job: BeliefJob) -> BeliefJob:
        job = with_particles(job, self.particles) if self.particles else job
        return replace(job, refinement=self.refinement or 1.0)


def _table(channel: Channel, knobs: Knobs, numbers: range) -> tuple[np.ndarray, Any, float]:
    """The ratios, those from a quarter of any particles or units, and the work."""
    channel = replace(channel, job=knobs.job(channel.job))
    recorded = channel.recorded(np.array(numbers))
    table, work = channel.table(channel.job, *recorded)
    work += _ENTRY_WORK * table.size
    if not (knobs.particles or knobs.refinement):
        return ratios_of(table), None, work
    coarser, more = channel.table(knobs.scaled(1 / KNOB_STEP).job(channel.job), *recorded)
    # A path that few particles lose is no failure, and shows that they are too few.
    return ratios_of(table), np.nan_to_num(ratios_of(coarser), nan=1.0), work + more


def _ratios(channel: Channel, knobs: Knobs, numbers: range) -> tuple[np.ndarray, float]:
    ratios, _, work = _table(channel, knobs, numbers)
    return ratios.astype(np.float32), work


def _sums(
    channel: Channel, knobs: Knobs, numbers: range, choice: InputWeights
) -> tuple[np.ndarray, float]:
    ratios, coarser, work = _table(channel, knobs, numbers)
    return score(ratios, coarser, choice), work


class CapacityPoint(Resumable):
    """A job at one point."""

    def __init__(self, asked: CapacityJob, values: np.ndarray, stop: Stop) -> None:
        job = asked.job
        size = len(asked.inputs)
        super().__init__(dict(zip(job.names, values.tolist(), strict=True)), asked.swept)
        points = np.tile(values, (size, 1))
        points[:, job.names.index(asked.source)] = asked.inputs
        self.asked = asked
        self.channel = Channel(job, points, stop)
        has_particles = FILTERS[str(job.method)].role == "general"
        has_lattice = any(signal.continuous for signal in job.net.units)
        self.knobs = Knobs(
            PARTICLES[0] if has_particles else 0, LATTICES[0] if has_lattice else 0.0
        )
        #: The work so far.
        self.work = 0.0
        #: The work of one path for each input.
        self.cost = 0.0
        #: The numbers in a table of those paths.
        self.width = size**2 * len(job.times)
        #: The paths of each input so far.
        self.paths = 0

    def request(self, scope: None) -> Channel:
        return self.channel

    def _calls(
        self, journal: Journal, function: Callable[..., Any], numbers: range, *more: object
    ) -> list[np.ndarray]:
        """The results of a function for blocks of some paths."""
        size = max(_CALL_WORK / (self.cost + 1), len(numbers) / SHARES)
        most = min(_MOST_IN_A_CALL / self.width, _LARGE_CALL * _CALL_WORK / (self.cost + 1))
        size = int(max(min(size, most), 2))
        blocks = [numbers[i : i + size] for i in range(0, len(numbers), size)]
        results = journal(
            [
                Call(
                    None,
                    (function.__name__, self.knobs, x),
                    function,
                    (self.knobs, x, *more),
                    self.cost * len(x),
                )
                for x in blocks
            ]
        )
        work = sum(x for _, x in results)
        self.work = self.work + work
        self.cost = work / len(numbers)
        self.paths += len(numbers)
        return [x for x, _ in results]

    def _affordable(self) -> float:
        return (self.asked.max_work - self.work) / (self.cost + 1)

    def _excess(self, summary: Summary, errors: np.ndarray) -> float:
        """Some errors' largest, as a multiple of what was asked."""
        allowed = max(self.asked.precision * summary.informations[0].max(), FLOOR)
        return float(errors.max() / allowed)

    def _is_too_biased(self, summary: Summary) -> bool:
        """Whether the filter's bias takes too much of the error that was asked for."""
        return summary.biased and self._excess(summary, summary.misfit) > _MISFIT

    def _better_filter(self, summary: Summary) -> bool:
        """Take one if this one is not good enough, and the work allows that."""
        knobs = self.knobs
        paid_for = self._affordable() > _RESERVE * _FEWEST
        if summary.failed and not knobs.particles:
            better = replace(knobs, particles=PARTICLES[0])
            possible = not self.asked.named
        elif summary.failed or (any(astuple(knobs)) and self._is_too_biased(summary)):
            better = knobs.scaled(KNOB_STEP)
            fits = better.particles <= _MOST_PARTICLES and better.refinement <= LATTICES[-1]
            possible = paid_for and fits
        else:
            return False
        if possible:
            self.knobs = better
            self.cost *= KNOB_STEP
        return possible

    def _choose(self, journal: Journal, numbers: range) -> InputWeights:
        parts = self._calls(journal, _ratios, numbers)
        return journal.once(
            (self.knobs, numbers), lambda: InputWeights.of(np.concatenate(parts, axis=2))
        )

    def _needed(self, summary: Summary, count: int) -> float:
        return _MARGIN * count * self._excess(summary, summary.errors[0]) ** 2

    def _with_this_filter(self, journal: Journal, tell: Reporter) -> tuple[InputWeights, Summary]:
        """It begins anew with a better filter if this one turns out to be too biased."""
        choice = self._choose(journal, range(_TRY))
        count = int(np.clip(self._affordable() / _PILOT_PART, _TRY, _PILOT))
        summary = summarise(
            np.sum(self._calls(journal, _sums, range(_TRY, _TRY + count), choice), axis=0), count
        )
        if (summary.failed or self.knobs.refinement) and self._better_filter(summary):
            return self._with_this_filter(journal, tell)
        wanted = min(np.fmax(self._needed(summary, count) / 2, _FEWEST), _MOST_NUMBERS / self.width)
        tell("choosing the weights", False)
        count = int(max(min(wanted, self._affordable() / _CHOOSING_PART), _TRY))
        choice = self._choose(journal, range(_CHOOSING, _CHOOSING + count))
        count = 0
        sums = np.zeros(())
        wanted = _FEWEST
        while True:
            more = int(max(min(wanted - count, self._affordable()), 0 if count else _TRY))
            if more < _TRY:
                break
            tell(f"scoring {count + more:,} paths of each input", False)
            numbers = range(_SCORING + count, _SCORING + count + more)
            count = count + more
            sums = sums + sum(self._calls(journal, _sums, numbers, choice))
            if self._better_filter(summary := summarise(sums, count)):
                return self._with_this_filter(journal, tell)
            if not self._excess(summary, summary.errors[0]) > 1 or summary.failed:
                break
            needed = self._needed(summary, count)
            wanted = np.clip(needed, _LEAST_GROWTH * count, _MOST_GROWTH * count)
        return choice, summary

    def run(self, journal: Journal, tell: Reporter) -> Answer:
        choice, summary = self._with_this_filter(journal, tell)
        doubt = ConvergenceStatus.NONE
        if summary.failed:
            doubt = ConvergenceStatus.FAILED_PATHS
        elif not choice.converged or self._excess(summary, summary.errors[0]) > 1:
            is_biased = self._is_too_biased(summary)
            doubt = ConvergenceStatus.UNCHECKED_BIAS if is_biased else ConvergenceStatus.WORK_CAP
        both = np.stack([summary.informations, summary.errors], axis=-1)
        variables = {
            "capacity": both[0],
            "uniform_information": both[1],
            "input_probability": choice.weights,
            "upper_bound": summary.upper_bound,
            "converged": not doubt,
            "doubt": doubt,
            "method": self.knobs.job(self.asked.job).method,
            "samples": self.paths * len(self.asked.inputs),
            "work": self.work,
        }
        return Answer(variables, list(self.alerts(doubt)))

    def alerts(self, doubt: ConvergenceStatus) -> Iterator[Warning]:
        if doubt:
            where = (
                f" One such point is {self.where}; `doubt` marks them all." if self.where else ""
            )
            cause, remedy = EXPLANATIONS[doubt]
            if doubt == ConvergenceStatus.FAILED_PATHS:
                remedy = "Run filter_paths at each input to see why."
            yield ConvergenceWarning(f"The capacity has not converged: {cause}. {remedy}{where}")
