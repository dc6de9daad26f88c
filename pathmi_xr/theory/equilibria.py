"""Fixed points of the mean field: the one that it reaches, and a search for all the others."""

from itertools import islice

import numpy as np

from ..floats import GUARD
from .kinetics import Kinetics, solve
from .rosenbrock import march, unbounded

GROWS, _RESTLESS, _UNSTABLE, _NEGATIVE_RATE = range(1, 5)
#: Why a point of a sweep has no stationary state.
CAUSES = {
    GROWS: "the mean field grows without bound",
    _RESTLESS: "the mean field never settles, so it probably oscillates",
    _UNSTABLE: "the fixed point that the mean field reaches is not stable",
    _NEGATIVE_RATE: "a propensity is negative",
}
#: The most steps for which the mean field is followed towards its equilibrium (empirical).
_MAX_STEPS = 6_000
#: The starts of Newton's method among the usual counts (empirical).
_STARTS = 96
#: Its starts among far larger ones (empirical).
_FAR_STARTS = 32
#: Newton's method gives up past this count (empirical).
_FARTHEST = 1e60
#: Matrix entries that one batch of Newton's method may hold (empirical).
_BATCH = 4_000_000
#: Newton's method has converged when its step is below this share of a count (empirical).
_STEP = 1e-7
#: The step may be so many molecules larger (empirical).
_STEP_FLOOR = 1e-13
#: Gains and losses must also balance to this share (empirical).
_IMBALANCE = 1e-5
#: The step's share for a mean field that is near enough for Newton's method to finish (empirical).
_NEAR = 2e-3
#: The further molecules for that (empirical).
_NEAR_FLOOR = 1e-8
#: The imbalance for that (empirical).
_NEAR_IMBALANCE = 1e-2
#: A root's count below this is zero (empirical).
_EXTINCT = 1e-12
#: Two roots are one within this share of their counts (empirical).
_SAME = 1e-5
#: They may be so many molecules further apart (empirical).
_SAME_FLOOR = 1e-9
#: An imbalance is relative to at least the effect of so many molecules (empirical).
_LEAST_SCALE = 1e-6
#: The least factor on a count in one of Newton's steps (empirical).
_MOST_FALL = 0.05
#: The largest such factor (empirical).
_MOST_RISE = 1e3
#: A count that was taken for zero is restored only up to this (empirical).
_TINY = 1e-11
#: A stable mode decays at over this share of the fastest rate (empirical).
_MARGIN = 1e-14
#: It decays faster than that by this share of its own frequency (empirical).
_DAMPING = 1e-9
#: The tolerance with which the mean field is followed (empirical).
_MARCH_TOLERANCE = 1e-4
#: The count below which that tolerance is absolute (empirical).
_MARCH_FLOOR = 1e-5
#: A state stands still if its imbalance is below this (empirical).
_STILL = 1e-12
#: Its counts must also be below this (empirical).
_STILL_BELOW = 1e10
#: Newton's method may move a settled count by this share (empirical).
_POLISH = 0.1
#: It may move it so many molecules further (empirical).
_POLISH_FLOOR = 1e-6
#: A count that it would move more stays, and is zero if it is below this (empirical).
_DIED_OUT = 1e-7
#: The usual starts begin at this count (empirical).
_LOWEST_START = 0.01
#: They reach at least this count (empirical).
_USUAL_HIGHEST = 1e6
#: Newton's steps for linear laws (empirical).
_LINEAR_STEPS = 12
#: The mean field's steps between two checks of it (empirical).
_CHECK_EVERY = 8
#: Usual counts reach so many times the initial ones (empirical).
_ABOVE_START = 100
#: Counts of one size differ by this share of the range of logarithms (empirical).
_ALIKE = 0.2
#: The starts that lie between two roots (empirical).
_BETWEEN = 10


def _terms(jacobian: np.ndarray, state: np.ndarray) -> np.ndarray:
    """The size of the terms in each species' rate of change."""
    return np.einsum("pij,pj->pi", abs(jacobian), abs(state))


def _sizes(kinetics: Kinetics, state: np.ndarray) -> np.ndarray:
    """What a change is relative to: a count itself, or the terms of a continuous variable."""
    if not kinetics.signed.any():
        return state
    jacobian = kinetics.jacobian(state)
    decay = abs(np.einsum("pii->pi", jacobian)) + GUARD
    return np.where(kinetics.signed, _terms(jacobian, state) / decay, state)


def _newton_step(kinetics: Kinetics, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step towards a fixed point with the initial conserved totals, and how far off the
    fluxes and totals are from balance, relative to their size."""
    laws = kinetics.conserved
    rates = kinetics.rates(state)
    tied = np.diagonal(laws) != 0
    residual = np.where(tied, (state - kinetics.start) @ laws.T, rates @ kinetics.changes)
    matrices = np.where(tied[:, None], laws, kinetics.jacobian(state))
    scale = np.where(tied, state @ abs(laws.T), abs(rates) @ abs(kinetics.changes))
    # A rate rule does not say which of its terms are gains and which are losses.
    scale = np.where(kinetics.signed, _terms(matrices, state), scale)
    scale = scale + _LEAST_SCALE * abs(matrices).sum(axis=2) + GUARD
    return -solve(matrices, residual[..., None])[..., 0], abs(residual) / scale


def _newton(kinetics: Kinetics, state: np.ndarray, steps: int = 80) -> np.ndarray:
    """The fixed points with no negative count that Newton's method finds from states, or NaN."""
    state, roots = state.copy(), np.full(state.shape, np.nan)
    index = np.arange(len(state))
    for _ in range(steps):
        if not len(index):
            break
        old = state[index]
        part = kinetics.select(index)
        step, imbalance = _newton_step(part, old)
        highest = _MOST_RISE * (abs(old) + 1)
        lowest = np.where(kinetics.signed, -highest, _MOST_FALL * old)
        state[index] = new = np.clip(old + step, lowest, highest)
        small = abs(step) <= _STEP * _sizes(part, old) + _STEP_FLOOR
        converged = (small & (imbalance < _IMBALANCE)).all(axis=1)
        roots[index[converged]] = (old + step)[converged]
        index = index[~converged & (abs(new) < _FARTHEST).all(axis=1)]
    roots[(roots < _EXTINCT) & ~kinetics.signed] = 0.0
    # A count that is tiny and not 0 is still being made when it is taken for 0.
    for _ in kinetics.species:
        tiny = (roots == 0) & ~kinetics.signed & (kinetics.velocity(roots) > 0)
        index = np.flatnonzero(tiny.any(axis=1))
        if not len(index):
            break
        step = _newton_step(kinetics.select(index), roots[index])[0]
        roots[index] += np.where(tiny[index] & (step > 0) & (step < _TINY), step, 0.0)
    return roots


def is_stable(kinetics: Kinetics, state: np.ndarray) -> np.ndarray:
    """Whether every small change that keeps the conserved totals dies away."""
    jacobian = kinetics.reduced(state)[0]
    finite = np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(state).all(axis=1)
    eigenvalues = np.linalg.eigvals(np.where(finite[:, None, None], jacobian, 0.0))
    margin = _MARGIN * abs(eigenvalues).max(axis=1, initial=0, keepdims=True)
    return finite & (eigenvalues.real < -margin - _DAMPING * abs(eigenvalues.imag)).all(axis=1)


def stationary_state(kinetics: Kinetics) -> tuple[np.ndarray, np.ndarray]:
    """The stable state that each point reaches from its initial counts, or NaN and a cause."""
    points = len(kinetics.start)
    state = np.full(kinetics.start.shape, np.nan)
    cause = np.zeros(points, int)
    if kinetics.linear:
        state = _newton(kinetics, kinetics.start, steps=_LINEAR_STEPS)
    negative = kinetics.has_negative_rate(kinetics.start)
    pending = np.flatnonzero(~is_stable(kinetics, state) & ~negative)
    if len(pending):
        state[pending], cause[pending] = _settle(kinetics.select(pending))
    negative |= kinetics.has_negative_rate(state)
    state[negative] = np.nan
    cause[negative] = _NEGATIVE_RATE
    return state, cause


def _settle(kinetics: Kinetics) -> tuple[np.ndarray, np.ndarray]:
    settled = np.zeros(len(kinetics.start), bool)
    steps = march(kinetics, np.inf, _MARCH_TOLERANCE, _MARCH_FLOOR)
    for count, now in enumerate(islice(steps, _MAX_STEPS)):
        index = np.flatnonzero(now.active) if count % _CHECK_EVERY == 0 else np.arange(0)
        if len(index):
            part = kinetics.select(index)
            step, imbalance = _newton_step(part, now.state[index])
            near = abs(step) <= _NEAR * _sizes(part, now.state[index]) + _NEAR_FLOOR
            near &= imbalance < _NEAR_IMBALANCE
            # A path may pass close to a saddle, so only time shows that it stays at one.
            still = ((imbalance < _STILL) & (abs(now.state[index]) < _STILL_BELOW)).all(axis=1)
            stays = still | is_stable(part, now.state[index])
            settled[index] = near.all(axis=1) & stays
            now.active &= ~settled
    polished = _newton(kinetics, now.state)
    allowed = _POLISH * _sizes(kinetics, now.state) + _POLISH_FLOOR
    close = (abs(polished - now.state) <= allowed).all(axis=1)
    died_out = (now.state < _DIED_OUT) & ~kinetics.signed
    state = np.where(close[:, None], polished, np.where(died_out, 0.0, now.state))
    # A network that has died out stays where it is, stable or not.
    stable = is_stable(kinetics, state) | (kinetics.rates(state) == 0).all(axis=1)
    grown = abs(now.state).max(axis=1, initial=0) >= unbounded(kinetics)
    cause = np.select([grown, ~settled, ~stable], [GROWS, _RESTLESS, _UNSTABLE], 0)
    # Growth may also end at a stable state that lies further out still.
    beyond = (
        grown & is_stable(kinetics, polished) & (abs(polished) >= abs(now.state) / 2).all(axis=1)
    )
    state[beyond] = polished[beyond]
    cause[beyond] = 0
    return np.where(cause[:, None] == 0, state, np.nan), cause


def all_fixed_points(kinetics: Kinetics) -> tuple[np.ndarray, np.ndarray]:
    """Points by fixed points by species, in increasing order and padded with NaN; and stability.

    Newton's method starts from the initial counts, from zero, from states spread evenly over the
    logarithms of the counts, and then from between the fixed points that it has found, until
    that gives no more.
    """
    from scipy.stats import qmc

    points, size = kinetics.start.shape
    starts = kinetics.start[:, None]
    if not kinetics.linear:
        spread = qmc.Halton(size + 1, seed=0).random(_STARTS + _FAR_STARTS)
        # Half of the starts have all counts of one size, as in a switch's low and high states.
        spread[::2, 1:] = spread[::2, :1] + _ALIKE * (spread[::2, 1:] - 0.5)
        largest = np.maximum(_ABOVE_START * abs(kinetics.start).max(axis=1), _USUAL_HIGHEST)[
            :, None, None
        ]
        near = _LOWEST_START * (100 * largest) ** spread[:_STARTS, 1:]
        far = largest ** (1 + 3 * spread[_STARTS:, 1:])
        starts = np.concatenate([starts, 0 * starts, near, far], axis=1)
        if kinetics.signed.any():
            signs = np.random.default_rng(0).choice([-1, 1], starts.shape[1:])
            starts = np.concatenate([starts, np.where(kinetics.signed, signs, 1) * starts], axis=1)
    roots = _distinct(_roots_from(kinetics, starts))
    known = 1
    while known < np.isfinite(roots[..., :1]).sum(axis=(1, 2)).max() <= _STARTS:
        known = roots.shape[1]
        shares = np.linspace(0, 1, _BETWEEN + 2)[1:-1, None, None, None]
        between = (shares * roots[:, :-1] + (1 - shares) * roots[:, 1:]).swapaxes(0, 1)
        more = _roots_from(kinetics, between.reshape(points, -1, size))
        roots = _distinct(np.concatenate([roots, more], axis=1))
    each = kinetics.select(np.repeat(np.arange(points), roots.shape[1]))
    return roots, is_stable(each, roots.reshape(len(each.start), size)).reshape(points, -1)


def _roots_from(kinetics: Kinetics, starts: np.ndarray) -> np.ndarray:
    points, count, size = starts.shape
    owners = np.repeat(np.arange(points), count)
    flat = starts.reshape(points * count, size)
    batches = 1 + flat.size * max(size, len(kinetics.laws)) // _BATCH
    parts = np.array_split(np.arange(len(flat)), batches)
    roots = [_newton(kinetics.select(owners[part]), flat[part]) for part in parts]
    return np.concatenate(roots).reshape(starts.shape)


def _distinct(roots: np.ndarray) -> np.ndarray:
    by_point = []
    for candidates in roots:
        left = candidates[np.isfinite(candidates).all(axis=1)]
        kept = []
        while len(left):
            kept.append(left[0])
            left = left[(abs(left - left[0]) > _SAME * abs(left[0]) + _SAME_FLOOR).any(axis=1)]
        by_point.append(sorted(kept, key=lambda root: (root.sum(), *root)))
    padded = np.full((len(roots), max(1, *map(len, by_point)), roots.shape[2]), np.nan)
    for row, kept in zip(padded, by_point, strict=True):
        row[: len(kept)] = np.reshape(kept, (len(kept), roots.shape[2]))
    return padded
