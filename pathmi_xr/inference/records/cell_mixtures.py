"""Filtering cells whose random parameters are hidden, each on nodes that suit its own posterior.

A cell at a node is a copy of it whose record shows those values. All that is reported of the cell
is a mixture over its copies, which are weighed by their likelihoods up to some *instant*. Nodes are
placed for the last instant, and then anew for the last one that they do not serve, and so on.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ...filters.parameter_quadrature import ACCEPTED, UNRESOLVED
from ...initial.drawing import Columns
from ...model.distributions import continuous_law, is_distribution
from ...model.expression import evaluate
from ...model.origins import start_formulas
from ...observation.record import Recording
from ...refinement import refine_each
from ...simulation import status
from ..paths.beliefs import BeliefJob
from .cell_quadrature import RULES, Mode, NodeRule, Nodes, find_modes, nodes_around

#: It gives a job's variables for some cells.
CellRunner: TypeAlias = Callable[[Any, np.ndarray], Columns]

#: The most outputs of copies that are filtered at once, which bounds the memory (empirical).
_AT_ONCE = 500_000
#: What a frame's prediction is weighed by is taken this share of its time before it (empirical).
_JUST_BEFORE = 1e-7
#: The instant that comes before a frame at time 0.
_BEFORE_ALL = -1.0
#: The change between two rules that is accepted in a cell's log-likelihood. It is small enough for
#: the finer one to be smooth in the parameters (empirical).
_SETTLED = ACCEPTED / 5
#: The same for the likelihood before a frame, by which the frame's tails are divided (empirical).
_SETTLED_TAILS = 0.02
#: A mean may always change by this share (empirical).
_ROUNDING = 1e-7


class _Copies:
    """Runs copies of some cells at given deviates of their random parameters."""

    def __init__(
        self, job: BeliefJob, point: Mapping[str, float], cells: np.ndarray, run: CellRunner
    ):
        self.names = job.varied()
        self.job = replace(job, observed=(*job.observed, *self.names))
        self.point = point
        self.cells = cells
        self.run = run

    def _values(self, deviates: np.ndarray) -> np.ndarray:
        columns = []
        for name, column in zip(self.names, deviates.T, strict=True):
            distribution = start_formulas(self.job.net)[name]
            assert is_distribution(distribution)
            kind, *formulas = distribution
            arguments = [evaluate(x, self.point) for x in formulas]
            columns.append(continuous_law(kind).at_deviate(column, *arguments))
        return np.column_stack(columns)

    def variables(self, job: BeliefJob, numbers: np.ndarray, deviates: np.ndarray) -> Columns:
        """With the axis of the copies first."""
        copies = np.empty(len(numbers), object)
        copies[:] = list(map(_showing, self.cells[numbers], self._values(deviates)))
        variables = self.run(job, copies)
        axes = {name: dims.index("sample") for name, dims in job.variables().items()}
        return {name: np.moveaxis(variables[name], axis, 0) for name, axis in axes.items()}

    def modes(self, numbers: np.ndarray, time: float) -> list[list[Mode]]:
        """Those of some cells' posteriors at a time."""
        bare = replace(
            self.job, species=(), times=np.array([time]), smooth=False, bins=0, tails=False
        )

        def log_likelihood(rows: np.ndarray, deviates: np.ndarray) -> np.ndarray:
            if time == _BEFORE_ALL:
                return np.zeros(len(rows))
            return self.variables(bare, numbers[rows], deviates)["log_likelihood"][:, 0]

        return find_modes(log_likelihood, len(numbers), len(self.names))


def _showing(cell: Recording, values: np.ndarray) -> Recording:
    counts = np.empty((len(cell.counts), cell.counts.shape[1] + len(values)))
    counts[:, : -len(values)] = cell.counts
    counts[:, -len(values) :] = values
    return replace(cell, counts=counts)


def _batches(nodes: Mapping[int, Nodes], outputs: int) -> Iterator[list[int]]:
    """Some cells at a time."""
    numbers = np.array(list(nodes))
    batches = np.cumsum([len(x.deviates) * outputs for x in nodes.values()]) // _AT_ONCE
    for batch in np.unique(batches):
        yield numbers[batches == batch].tolist()


class _Instants:
    """A job's outputs and, where frames are predicted, the times just before those."""

    def __init__(self, job: BeliefJob) -> None:
        predicts = job.tails or (job.species and job.measurements)
        earlier = np.where(job.times > 0, job.times * (1 - _JUST_BEFORE), _BEFORE_ALL)
        earlier = earlier if predicts else job.times
        self.times = np.union1d(job.times, earlier)
        #: Those at which copies are filtered, and the places of the job's outputs among them.
        self.filtered = self.times[self.times >= 0]
        self.outputs = np.searchsorted(self.filtered, job.times)
        at = np.searchsorted(self.times, job.times)
        before = np.searchsorted(self.times, earlier)
        by_kind = {
            "log": at,
            "conditional": at,
            "smoothed": np.full(len(job.times), at[-1]),
            "predicted": before,
            "probability": before,
        }
        #: For each variable that is a mixture, the instant that weighs each of its outputs.
        self.of = {x: by_kind[_kind(x)] for x in job.variables() if _kind(x) in by_kind}
        #: The instant whose nodes serve it. The probability below a frame's value falls steeply
        #: where the posterior lies after that frame, however far out in a tail that is.
        self.served_by = {x: at if _kind(x) == "probability" else y for x, y in self.of.items()}


def _kind(variable: str) -> str:
    return variable.partition("_")[0]


@dataclass(frozen=True)
class _Mixture:
    """A cell's variables on some nodes, and its log-likelihood at each instant."""

    variables: Columns
    logs: np.ndarray


def _mixture(job: BeliefJob, instants: _Instants, copies: Columns, nodes: Nodes) -> _Mixture:
    """What is no mixture is taken from the heaviest copy."""
    unfiltered = len(instants.times) - len(instants.filtered)
    logs = np.pad(copies["log_likelihood"], ((0, 0), (unfiltered, 0))) + nodes.log_weights[:, None]
    has_failed = np.isnan(logs[nodes.needed]).any(axis=0)
    logs[np.isnan(logs)] = -np.inf
    totals = np.where(has_failed, np.nan, np.logaddexp.reduce(logs))
    shares = np.exp(logs - totals)

    def mean(values: np.ndarray, name: str) -> np.ndarray:
        weights = shares[:, instants.of[name]]
        weights = weights.reshape(len(logs), 1, -1, *(1,) * (values.ndim - 3))
        return np.where(weights == 0, 0.0, weights * values).sum(axis=0)

    copies = {name: x[:, :, instants.outputs] if x.ndim > 2 else x for name, x in copies.items()}
    heaviest = np.argmax(logs[:, -1])
    mixed = {name: np.array(x[heaviest]) for name, x in copies.items()}
    mixed["counts"][[job.species.index(name) for name in job.filtered()]] = np.nan
    for name in instants.of:
        if name == "log_likelihood":
            mixed[name] = totals[instants.of[name]]
        elif name.endswith("variance"):
            means = copies[f"{_kind(name)}_mean"]
            mixed[name] = mean(copies[name] + (means - mean(means, name)) ** 2, name)
        else:
            mixed[name] = mean(copies[name], name)
    return _Mixture(mixed, totals)


def _changes(instants: _Instants, coarse: _Mixture, fine: _Mixture) -> np.ndarray:
    """At each instant: that of the log-likelihood, or of a mean in standard deviations."""
    changes = np.nan_to_num(abs(fine.logs - coarse.logs), nan=np.inf)
    for name in (x for x in instants.of if x.endswith("mean")):
        means = fine.variables[name]
        spreads = np.sqrt(fine.variables[f"{_kind(name)}_variance"]) + _ROUNDING * abs(means)
        moved = np.nan_to_num(abs(means - coarse.variables[name]) / spreads)
        np.maximum.at(changes, instants.of[name], moved.max(axis=0, initial=0))
    return changes


def _drop_unsettled_tails(instants: _Instants, mixture: _Mixture, changes: np.ndarray) -> None:
    """Such tails are NaN, and their instants ask for finer nodes without failing the cell."""
    for name in (x for x in instants.of if _kind(x) == "probability"):
        unsettled = changes[instants.of[name]] > _SETTLED_TAILS
        mixture.variables[name][:, unsettled] = np.nan
        np.maximum.at(changes, instants.served_by[name][unsettled], UNRESOLVED)


def _refined(
    job: BeliefJob,
    instants: _Instants,
    copies: _Copies,
    modes: Mapping[int, list[Mode]],
    instant: int,
) -> dict[int, tuple[_Mixture, np.ndarray]]:
    """Each cell's mixture and its changes, on the first rule that settles one instant."""
    at_instants = replace(copies.job, times=instants.filtered)
    results: dict[int, tuple[_Mixture, np.ndarray]] = {}

    def is_open(number: int) -> bool:
        mixture, changes = results[number]
        return changes[instant] > _SETTLED and np.isfinite(mixture.logs[instant])

    def attempt(rule: NodeRule, pending: np.ndarray) -> np.ndarray:
        nodes = {x: found for x in pending.tolist() if (found := nodes_around(modes[x], rule))}
        for batch in _batches(nodes, len(instants.times)):
            sizes = [len(nodes[x].deviates) for x in batch]
            deviates = np.vstack([nodes[x].deviates for x in batch])
            variables = copies.variables(at_instants, np.repeat(batch, sizes), deviates)
            for number, last, size in zip(batch, np.cumsum(sizes), sizes, strict=True):
                rows = {name: x[last - size : last] for name, x in variables.items()}
                mixture = _mixture(job, instants, rows, nodes[number])
                changes = np.full(len(instants.times), np.inf)
                if number in results:
                    changes = _changes(instants, results[number][0], mixture)
                _drop_unsettled_tails(instants, mixture, changes)
                results[number] = mixture, changes
        return np.array([number in nodes and is_open(number) for number in pending.tolist()])

    refine_each(RULES, np.array([number for number in modes if modes[number]], int), attempt)
    return results


def on_own_nodes(
    job: BeliefJob, point: Mapping[str, float], cells: np.ndarray, run: CellRunner
) -> Columns:
    """A job's variables for some cells, with the axis of those first."""
    copies = _Copies(job, point, cells, run)
    instants = _Instants(job)
    sizes = job.sizes()
    results = {}
    for name, dims in job.variables().items():
        shape = [sizes[dim] for dim in dims if dim != "sample"]
        results[name] = np.full([len(cells), *shape], np.nan)
    results["log_likelihood"][:] = -np.inf
    codes = np.zeros(len(cells), np.int8)
    errors = np.zeros(len(cells))
    is_open = np.zeros((len(cells), len(instants.times)), bool)
    is_open[:, np.concatenate([*instants.served_by.values()])] = True
    while is_open.any():
        instant = np.flatnonzero(is_open.any(axis=0))[-1]
        numbers = np.flatnonzero(is_open[:, instant]).tolist()
        with np.errstate(all="ignore"):
            modes = dict(
                zip(numbers, copies.modes(np.array(numbers), instants.times[instant]), strict=True)
            )
            refined = _refined(job, instants, copies, modes, instant)
        is_open[numbers, instant] = False
        for number in numbers:
            if not modes[number]:
                codes[number] = status.IMPOSSIBLE_RECORD
            elif number not in refined or refined[number][1][instant] > UNRESOLVED:
                codes[number] = status.UNCHECKED_FILTER
                is_open[number] = False
            else:
                mixture, changes = refined[number]
                settled = is_open[number] & (changes <= _SETTLED)
                settled[instant] = True
                is_open[number] &= ~settled
                errors[number] = max(errors[number], changes[settled].max())
                _store(results, number, mixture.variables, instants, settled)
    for values in results.values():
        values[codes == status.UNCHECKED_FILTER] = np.nan
    return results | {"status": codes, "quadrature_error": errors}


def _store(
    results: Columns, cell: int, variables: Columns, instants: _Instants, settled: np.ndarray
) -> None:
    for name, values in variables.items():
        if name in instants.of:
            outputs = settled[instants.served_by[name]]
            place = (outputs,) if values.ndim == 1 else (slice(None), outputs)
            results[name][cell][place] = values[place]
        else:
            results[name][cell] = values
