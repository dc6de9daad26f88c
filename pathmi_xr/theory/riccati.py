"""The analytical approximation (the paper's Eq. 6) and Gaussian theory, as one Riccati equation.

An observer reads W dN of the reaction counts N: its channels in the analytical approximation, its
species' net changes in Gaussian theory. With L the rates, G their gradient in the hidden counts, V
the hidden stoichiometry and R = W L W', the filter's covariance follows

    dS/dt = E G S + S (E G)' + E L E' - S M S,    E = V - V L W' R+ W,    M = (W G)' R+ W G.

A transfer entropy grows at half of tr(M S) for the target's observer minus that for the joint
one, with M taken over the target's channels.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..model.values import Values
from ..observation.observers import Channel, Problem
from .kinetics import Kinetics, solve

#: Below this effective count, the linear theories are commonly a tenth off or more (empirical).
FEW = 6.0
#: A reading tells nothing if its variance is below this (empirical).
_SILENT = 1e-280
#: Nor does it if less than this share of that variance is its own (empirical).
_DEPENDENT = 1e-14
#: A species with a count below this is absent (empirical).
_ABSENT = 1e-9
#: In choosing the shift, no mode counts as slower than this share of the fastest (empirical).
_SLOWEST = 1e-12
#: The most doublings (empirical).
_MOST_DOUBLINGS = 100
#: They end when no variance changes by this share (empirical).
_CONVERGED = 1e-14
#: It may change by so much more (empirical).
_CONVERGED_FLOOR = 1e-25


class _Readings:
    """A matrix W, over (reading, reaction)."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        self.squares = matrix.T**2
        self.identity = np.eye(len(matrix))
        #: Whether no reaction is in two readings, so that R is diagonal.
        self.apart = (matrix != 0).sum(axis=0).max(initial=0) <= 1

    def gain(
        self, rates: np.ndarray, gradient: np.ndarray, floors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """R+ and M."""
        signal = self.matrix @ gradient
        floors = abs(signal) @ floors
        variances = rates @ self.squares + floors
        # A channel that all but never fires tells nothing, and its precision would overflow.
        inverses = np.where(variances > _SILENT, 1 / variances, 0.0)
        if self.apart:
            precision = inverses[..., None] * self.identity
        else:
            noise = (rates[:, None] * self.matrix) @ self.matrix.T
            scale = np.sqrt(inverses)[:, None] * np.sqrt(inverses)[..., None]
            scaled = (noise + floors[..., None] * self.identity) * scale
            precision = np.linalg.pinv(scaled, rcond=_DEPENDENT, hermitian=True) * scale
        return precision, signal.mT @ precision @ signal


@dataclass(frozen=True)
class _Filter:
    """One observer's fixed matrices. Each term has a sign, and the readings of its receiver."""

    observed: tuple[str, ...]
    hidden: tuple[str, ...]
    readings: _Readings
    shifts: np.ndarray
    directions: np.ndarray
    signs: tuple[int, ...]
    received: tuple[_Readings, ...]
    #: Whether each hidden species is a count, and no continuous variable.
    counted: np.ndarray

    def terms(self, rates: np.ndarray, gradient: np.ndarray, floor: float) -> list[np.ndarray]:
        """E G, E L E', M, and M's signed part in each direction.

        `floor` adds the noise of that many molecules, since 0/0 is met at an empty start.
        """
        gradient = gradient @ self.directions
        floors = floor * self.counted
        precision, gain = self.readings.gain(rates, gradient, floors)
        matrix = self.readings.matrix
        unexplained = self.shifts - self.shifts @ (rates[:, None] * matrix).mT @ precision @ matrix
        shares = np.zeros((len(gain), len(self.signs), *gain.shape[1:]))
        for term, (sign, readings) in enumerate(zip(self.signs, self.received, strict=True)):
            if sign and len(readings.matrix):
                part = (
                    gain if readings is self.readings else readings.gain(rates, gradient, floors)[1]
                )
                shares[:, term] = -0.5 * sign * part
        return [
            unexplained @ gradient,
            (unexplained * rates[:, None]) @ unexplained.mT,
            gain,
            shares,
        ]


@dataclass(frozen=True)
class Theory:
    """A problem's filters, and the part of the mean field that they need."""

    kinetics: Kinetics
    filters: tuple[_Filter, ...]
    #: The species that some observer has to infer.
    hidden: frozenset[str]

    @staticmethod
    def of(problem: Problem, values: Values, gaussian: bool) -> "Theory":
        wanted = {k for each in problem.observers for k, law in each.laws if law != 0.0}
        kinetics = Kinetics.of(problem.net, values, problem.measured_species(), wanted)
        filters = (
            _make_filter(problem, number, kinetics, gaussian)
            for number, observer in enumerate(problem.observers)
            if observer.hidden
        )
        hidden = frozenset(name for each in problem.observers for name in each.shares())
        return Theory(kinetics, tuple(filters), hidden)

    @cached_property
    def cuts(self) -> list[int]:
        """Where the counts and each covariance end in a point's state. Two sums follow them."""
        sizes = (len(each.hidden) ** 2 for each in self.filters)
        return np.cumsum([len(self.kinetics.species), *sizes]).tolist()

    def effective_counts(self, state: np.ndarray) -> np.ndarray:
        """Points by species: one over the squared relative change in a rate that noise causes.

        The noise is a Poisson count's, so for a rate in proportion to a count this is that count,
        and for a steep law it is far less. It is infinite for a species that is seen or absent.
        """
        rates = self.kinetics.rates(state)
        gradient = self.kinetics.gradient(state)
        counts = rates[..., None] ** 2 / (gradient**2 * state[:, None])
        matters = np.array([name in self.hidden for name in self.kinetics.species], bool)
        present = matters & (state > _ABSENT)[:, None] & (counts > 0)
        present &= ~self.kinetics.signed & ~self.kinetics.drifts[:, None]
        return np.where(present, counts, np.inf).min(axis=1, initial=np.inf)

    def stationary_rates(self, state: np.ndarray) -> np.ndarray:
        """Points by directions; NaN where the state is."""
        good = np.flatnonzero(np.isfinite(state).all(axis=1))
        kinetics = self.kinetics.select(good)
        result = np.full((len(state), 2), np.nan)
        rates = kinetics.noises(kinetics.rates(state[good]))
        gradient = kinetics.gradient(state[good])
        result[good] = 0.0
        for each in self.filters:
            drift, noise, gain, shares = each.terms(rates, gradient, 0.0)
            result[good] += np.einsum(
                "pdij,pij->pd", shares, _steady_covariance(drift, noise, gain)
            )
        return result

    def forgetting_rates(self, state: np.ndarray) -> np.ndarray:
        """The rates at which the stationary filters' errors decay, at a single point's state."""
        rates = self.kinetics.noises(self.kinetics.rates(state))
        gradient = self.kinetics.gradient(state)
        decays = [np.zeros(0)]
        if np.isfinite(rates.sum() + gradient.sum()):
            for each in self.filters:
                drift, noise, gain, _ = each.terms(rates, gradient, 0.0)
                closed_loop = drift - _steady_covariance(drift, noise, gain) @ gain
                if np.isfinite(closed_loop).all():
                    decays.append(-np.linalg.eigvals(closed_loop[0]).real)
        return np.concatenate(decays)


def _make_filter(problem: Problem, number: int, kinetics: Kinetics, gaussian: bool) -> _Filter:
    net = problem.net
    observer = problem.observers[number]
    laws = dict(observer.laws)
    # A channel without a law only brings a known shift, which adds no uncertainty.
    used = [k if laws.get(k, 0.0) != 0.0 else None for k in kinetics.reactions]

    @cache
    def readings(channels: tuple[Channel, ...], species: tuple[str, ...]) -> _Readings:
        rows = []
        for channel in channels:
            changes = [net.changes[k] if k is not None and k in channel else {} for k in used]
            jumps = [[x.get(name, 0) for x in changes] for name in species] if gaussian else []
            rows += jumps or [[k in channel for k in used]]
        rows = [*filter(any, rows)]
        return _Readings(np.array(rows, float).reshape(len(rows), len(used)))

    signs = tuple(term.sign(number) for term in problem.terms)
    shares = observer.shares()
    shifts = [[0] * len(observer.hidden) if k is None else observer.shift(net, k) for k in used]
    directions = [shares.get(name, [0.0] * len(observer.hidden)) for name in kinetics.species]
    return _Filter(
        observer.observed,
        observer.hidden,
        readings(observer.channels, observer.observed),
        np.array(shifts, float).T,
        np.array(directions).reshape(-1, len(observer.hidden)),
        signs,
        tuple(
            readings(term.channels * abs(sign), term.receiver)
            for term, sign in zip(problem.terms, signs, strict=True)
        ),
        np.array([name not in net.drifting for name in observer.hidden]),
    )


def doubled(
    step: np.ndarray, dual: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a stack of maps from S to Q + F' S (1 + G S)^-1 F, given as F, G and Q.

    It gives the F and G of each map applied twice, and what that adds to Q.
    """
    identity = np.broadcast_to(np.eye(step.shape[1]), step.shape)
    inverse = solve(identity + dual @ covariance, identity)
    change = step.mT @ covariance @ inverse @ step
    return step @ inverse @ step, dual + step @ inverse @ dual @ step.mT, change


def _steady_covariance(drift: np.ndarray, noise: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """The limit from S = 0 of dS/dt = A S + S A' + Q - S M S, for a stack of A, Q and M.

    This is the doubling algorithm of Chu, Fan and Lin (Linear Algebra Appl. 396:55, 2005). Unlike
    SciPy's Schur method it takes a whole sweep at once, and accepts counts that are known exactly.
    """
    hamiltonian = np.block([[drift.mT, -gain], [-noise, -drift]])
    speeds = abs(np.linalg.eigvals(hamiltonian))
    fastest = speeds.max(axis=1)
    # An irrational factor keeps the shift off the eigenvalues.
    shift = np.where(
        fastest > 0, np.sqrt(1.3 * fastest * np.maximum(speeds.min(axis=1), _SLOWEST * fastest)), 1
    )
    shift = shift[:, None, None]
    identity = np.broadcast_to(np.eye(drift.shape[1]), drift.shape)
    shifted = solve(drift.mT - shift * identity, identity)
    coupled = solve(drift - shift * identity + noise @ shifted @ gain, identity)
    step = identity + 2 * shift * coupled.mT
    dual = 2 * shift * shifted @ gain @ coupled
    covariance = 2 * shift * coupled @ noise @ shifted
    result = np.full(drift.shape, np.nan)
    index = np.arange(len(drift))
    for _ in range(_MOST_DOUBLINGS):
        if not len(index):
            break
        step, dual, change = doubled(step, dual, covariance)
        covariance = covariance + change
        variances = np.einsum("pii->pi", covariance)
        done = (
            abs(np.einsum("pii->pi", change)) <= _CONVERGED * abs(variances) + _CONVERGED_FLOOR
        ).all(axis=1)
        result[index[done]] = covariance[done]
        index = index[~done]
        step = step[~done]
        dual = dual[~done]
        covariance = covariance[~done]
    return result
