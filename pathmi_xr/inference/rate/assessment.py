"""What the paths of a route show of one pair: its rates, their errors, and any flaw.

The rate is the sum of the levels' means, and its variance is the sum of theirs. Two further parts
enter the error bar. One is the `ALLOWANCE` for the burn-in and the numerical error. The other is
the bias of the particles, which is judged from the change D in the estimate when there are a
quarter as many. If that bias falls as their inverse it is D/3, and if it falls as the root of that,
as it can in an oscillator, it is D. So a D that stands out from its noise has D/3 subtracted, and
2D/3 added to the error. Of any other D, a third of what exceeds its noise is added to the error.

The exact filter gives two estimators with one mean. The conditional one averages over rare states
that no path has met, and the intensity estimator does not. So a gap between them shows that such
states matter and that the paths' spread is too small. What exceeds its noise is added to the error.
On every route, so is what `simulation.rare_states` finds that such states could tell.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...estimators.control_variates import ESTIMATE, EXCESS, with_centred_features
from ...floats import GUARD
from ...simulation.equilibration.convergence import ConvergenceStatus
from ...simulation.equilibration.rate_problem import terms_of
from .regression import PARTS, Regression, evident_jumps, fit
from .routes import ALLOWANCE, BLOCKS, LEAST_PATHS, SIZE_STEP, Level, Route, Setup
from .sampling import Blocks

#: The standard errors by which two estimates of one rate must differ to show a fault. Noise alone
#: does so on 32 paths once in ten thousand times (derived).
APART = 4.5
#: A path that makes up over this share of the variance has met a rare event (empirical).
_DOMINANT = 0.5
#: The quantile of the paths that their rate surely exceeds. Of 32 paths that scatter evenly about
#: it, so few fall below it only once in a hundred thousand times (derived).
_FEW_BELOW = 0.1
#: A conditional variance that grows by less than this share within a window has settled
#: (empirical).
_SETTLED = 0.02
#: A drift is met with this many times the memory (empirical).
_LONGER = 3.0
#: The memory stays below this many times the network's (empirical).
_LONGEST = 10.0
#: The standard errors that make a change with the number of particles stand out (empirical).
_BIAS_ERRORS = 3.0
#: The share of the allowed error that a bias may take before more particles must run (empirical).
_BIAS_SHARE = 0.7
#: Up to this many times the allowed error, twice the particles are tried first. A bias that has
#: only just stood out from its noise is usually overstated (empirical).
_SLIGHT_BIAS = 3.0
#: More particles save work if a quarter of them has this many times the variance. Below 4 they
#: cannot (derived), and the rest is a margin (empirical).
_NOISIER = 6.0
#: The controls stop cancelling once the error is this share of that which is allowed (empirical).
_ENOUGH = 0.25
#: The least numerical error that rounding leaves on a path, in nats (empirical).
_ROUNDING = 1e-13
#: A variance that grows by less than this is steady (empirical).
_LEAST_GROWTH = 1e-9
#: A filter that is too coarse is made so many times finer than it has to be (empirical).
_FINER = 10


@dataclass(frozen=True)
class Mean:
    """A mean over paths that are weighed by their windows, for each column."""

    value: np.ndarray
    error: np.ndarray
    #: The largest share that one path has in the last column's variance.
    dominance: float

    @staticmethod
    def of(values: np.ndarray, windows: np.ndarray) -> "Mean":
        """From values over (path, column). One path gives an error as large as itself."""
        shares = (windows / windows.sum())[:, None]
        mean = (shares * values).sum(axis=0)
        if len(values) < 2:
            return Mean(mean, abs(mean), 1.0)
        squares = (shares * (values - mean)) ** 2
        variance = squares.sum(axis=0)
        dominance = float(squares[:, -1].max() / (variance[-1] + GUARD))
        # With n - 3 for n - 1, the mean's deviation over its error has a variance of 1.
        count = 1 / (shares**2).sum()
        return Mean(mean, np.sqrt(variance * count / max(count - 3, 1)), dominance)


@dataclass(frozen=True)
class Assessment:
    """Each array holds the forward rate's value, the backward rate's, any simultaneous one's, and
    last that of their sum.
    """

    means: np.ndarray
    errors: np.ndarray
    #: What was subtracted from the estimate of the route's `method`, and the error of that.
    bias: np.ndarray
    bias_errors: np.ndarray
    #: Per level: the sum's variance times the time that it was averaged over.
    noise: Mapping[Level, float]
    #: The part of the sum's error that more paths would not lessen.
    floor: float
    #: What nearly every path of the exact filter exceeds by itself. Rare events only add to that.
    low_quantile: float
    #: Whether rare events make up most of the error, and whether more particles would save work.
    uneven: bool
    noisy: bool
    #: What more paths cannot cure, and the route that would.
    flaw: ConvergenceStatus = ConvergenceStatus.NONE
    remedy: Route | None = None


def _with_sum(blocks: np.ndarray) -> np.ndarray:
    """From (term, path, block), each path's means for the terms and for their sum."""
    means = blocks.mean(axis=2)
    return np.column_stack([*means, means.sum(axis=0)])


def _noise(blocks: np.ndarray, windows: np.ndarray) -> float:
    """From (term, path, block). The spread of a few paths is uncertain, so their parts help."""
    error = Mean.of(_with_sum(blocks), windows).error[-1]
    if len(windows) < LEAST_PATHS:
        parts = blocks.sum(axis=0).reshape(len(windows) * PARTS, -1).mean(axis=1, keepdims=True)
        error = max(error, Mean.of(parts, windows.repeat(PARTS)).error[0])
    return float(error**2 * windows.sum())


def _change(blocks: np.ndarray, windows: np.ndarray) -> Mean:
    """From (path, block, column): the late half of the window less the early half."""
    early, late = (x.mean(axis=1) for x in np.split(blocks, 2, axis=1))
    return Mean.of(late - early, windows)


def _second_is_better(columns: np.ndarray) -> bool:
    """The first two columns are one estimator, and its excess over a second."""
    first, excess = columns[..., : EXCESS + 1].reshape(len(columns) * PARTS, -1, 2).mean(axis=1).T
    return bool((first - excess).var() < first.var())


@dataclass(frozen=True)
class _Controlled:
    """Over (term, path, block): each level's values less its controls, and coarse particles'."""

    values: dict[Level, np.ndarray]
    coarse: np.ndarray
    #: Per level and term: the `unmet_error` of its fit.
    unmet_errors: dict[Level, np.ndarray]


def _fitted(
    setup: Setup, route: Route, blocks: Blocks, term: int, powers: list[np.ndarray], enough: float
) -> tuple[Regression, list[np.ndarray]]:
    """The regression of one level's term on its controls, and the columns that it is for.

    Those of any coarse particles follow, and take the same regression.
    """
    of_sizes = [np.concatenate([x[term], *powers], 2) for x in (blocks.terms, blocks.coarse) if x]
    least_jumps = np.zeros(1)
    has_two_estimators = blocks.terms[term].shape[2] > EXCESS and not setup.periods
    if has_two_estimators and blocks.features:
        features = blocks.features[term]
        of_sizes[0], least_jumps = with_centred_features(of_sizes[0], features, blocks.windows)
    columns = of_sizes[0]
    # The fit shrinks towards its first column, so that should be the better estimator.
    if has_two_estimators and _second_is_better(columns):
        for each in of_sizes:
            each[..., ESTIMATE] -= each[..., EXCESS]
    jumps = evident_jumps(columns[..., EXCESS:], blocks.windows, route.memory)
    return fit(columns, blocks.windows, np.maximum(jumps, least_jumps), enough), of_sizes


def _controlled(setup: Setup, route: Route, data: Mapping[Level, Blocks], pair: int) -> _Controlled:
    """The powers of the counts are centred on the bare level's means.

    So that level's own values have a mean of 0, and they carry the error of those means.
    """
    bare = data.get("bare")
    filtered = {level: blocks for level, blocks in data.items() if level != "bare"}
    terms = terms_of([pair])
    directed_terms = 2 * setup.request.pairs
    if len(next(iter(data.values())).terms) > directed_terms:
        terms.append(directed_terms + pair)  # the simultaneous information
    rate = sum(x.terms[term][..., ESTIMATE].mean() for x in filtered.values() for term in terms)
    enough = _ENOUGH * setup.request.precision * abs(rate)
    centre = Mean.of(bare.powers[0].mean(axis=1), bare.windows).value if bare else np.zeros(0)
    values: dict[Level, np.ndarray] = {}
    unmet_errors: dict[Level, np.ndarray] = {}
    coarse: list[np.ndarray] = []
    weights_of_powers = np.zeros((len(terms), len(centre)))
    for level, blocks in filtered.items():
        powers = [x - centre for x in blocks.powers]
        values[level] = np.empty((len(terms), len(blocks.windows), BLOCKS))
        unmet_errors[level] = np.zeros(len(terms))
        for i, term in enumerate(terms):
            regression, (columns, *of_coarse) = _fitted(setup, route, blocks, term, powers, enough)
            values[level][i] = regression.residuals(columns)
            unmet_errors[level][i] = regression.unmet_error
            weights = np.average(regression.weights, axis=0, weights=blocks.windows)
            weights_of_powers[i] += weights[len(weights) - len(centre) :]
            coarse += map(regression.residuals, of_coarse)
    if bare:
        values["bare"] = ((bare.powers[0] - centre) * weights_of_powers[:, None, None]).sum(axis=3)
    return _Controlled(values, np.array(coarse), unmet_errors)


def _unmet(blocks: Blocks, pair: int) -> np.ndarray:
    """The gap between the exact filter's two estimators, which is its first control, less noise."""
    terms = (blocks.terms[i] for i in terms_of([pair]))
    gaps = np.array(
        [x[..., EXCESS] if x.shape[2] > EXCESS else np.zeros(x.shape[:2]) for x in terms]
    )
    gap = Mean.of(_with_sum(gaps), blocks.windows)
    return np.maximum(abs(gap.value) - APART * gap.error, 0)


def _rare_error(setup: Setup, pair: int, rate: float, length: float) -> float:
    """What the states that a run of some length seldom meets may add to one pair's rate."""
    problem = setup.request.about([pair]).problem
    reactions = (k for observer in problem.observers for k in observer.reactions)
    return setup.equilibration.rare_states.error({*reactions, *problem.measurements}, rate, length)


@dataclass(frozen=True)
class _ParticleBias:
    """What is subtracted from each rate, and the error that the bias then still leaves."""

    subtracted: np.ndarray
    error: np.ndarray
    #: The sum's error, if the bias stands out from its noise. More paths would not lessen that.
    shown_error: float = 0.0
    #: If it does not stand out: the noise that it adds, as in `Assessment.noise`.
    noise: float = 0.0
    #: Whether more particles would save work.
    is_noisy: bool = False


def _particle_bias(
    fine: np.ndarray, coarse: np.ndarray, fine_noise: float, windows: np.ndarray
) -> _ParticleBias:
    """From the values of all the particles and of a quarter of them, over (term, path, block)."""
    change = Mean.of(_with_sum(coarse - fine), windows)
    is_noisy = _noise(coarse, windows) > _NOISIER * fine_noise
    if abs(change.value[-1]) > _BIAS_ERRORS * change.error[-1]:
        bias = change.value / (SIZE_STEP - 1)
        error = abs(change.value - bias)
        return _ParticleBias(bias, error, shown_error=float(error[-1]), is_noisy=is_noisy)
    beyond_noise = np.sqrt(np.maximum(change.value**2 - change.error**2, 0))
    # By chance alone, what exceeds its noise has about half the variance of D.
    noise = _noise(coarse - fine, windows) / 2 / (SIZE_STEP - 1) ** 2
    error = beyond_noise / (SIZE_STEP - 1)
    return _ParticleBias(np.zeros(len(error)), error, noise=noise, is_noisy=is_noisy)


def _allowance(setup: Setup, route: Route, means: np.ndarray, window: float) -> np.ndarray:
    """The error that the burn-in, a signal's lattice and the exact filter's tolerance may leave."""
    share = np.hypot(ALLOWANCE * setup.request.precision, setup.lattice_error(route))
    numerical = route.accuracy / window if route.reference == "reference" else 0.0
    return np.maximum(share * abs(means), np.where(means != 0, numerical, 0.0))


def _rests_on_one_path(levels: Iterable[Mean], allowed: float) -> bool:
    """Whether one path makes most of the error, and the precision would be reached without it."""
    noisiest = max(levels, key=lambda x: x.error[-1])
    without_it = noisiest.error[-1] * np.sqrt(max(1 - noisiest.dominance, 0))
    return noisiest.dominance > _DOMINANT and without_it < allowed


def assess(setup: Setup, route: Route, data: Mapping[Level, Blocks], pair: int) -> Assessment:
    """From the paths that succeeded, of which each level must have one."""
    first = next(iter(data))
    windows = data[first].windows
    controlled = _controlled(setup, route, data, pair)
    values = controlled.values
    levels = {level: Mean.of(_with_sum(x), data[level].windows) for level, x in values.items()}
    noise = {level: _noise(x, data[level].windows) for level, x in values.items()}
    means = np.sum([x.value for x in levels.values()], axis=0)
    variances = np.sum([x.error**2 for x in levels.values()], axis=0)
    for level, errors in controlled.unmet_errors.items():
        variances += np.append(errors**2, errors @ errors)
        noise[level] += errors @ errors * data[level].windows.sum()

    particles = _ParticleBias(np.zeros(len(means)), np.zeros(len(means)))
    if route.size:
        particles = _particle_bias(values[first], controlled.coarse, noise[first], windows)
        noise[first] += particles.noise

    has_enough_paths = len(windows) >= LEAST_PATHS
    is_exact_alone = route.reference == "reference" and not route.closure
    unmet = np.zeros(len(means))
    low_quantile = -np.inf
    if has_enough_paths and is_exact_alone and not setup.periods:
        unmet = _unmet(data[first], pair)
        low_quantile = float(np.quantile(_with_sum(values[first])[:, -1], _FEW_BELOW))
    rare = _rare_error(setup, pair, means[-1], windows.sum())
    unmet = np.maximum(unmet, np.where(means != 0, rare, 0.0))
    unmet[-1] = max(unmet[-1], rare)
    noise[first] += unmet[-1] ** 2 * windows.sum()

    means = means - particles.subtracted
    bias = particles.subtracted
    bias_errors = particles.error
    if route.closure and route.reference:
        bias = bias - levels[first].value
        bias_errors = np.hypot(bias_errors, levels[first].error)
    allowance = _allowance(setup, route, means, windows.mean())
    by_one_path = _rests_on_one_path(levels.values(), setup.request.precision * abs(means[-1]))
    result = Assessment(
        means=means,
        errors=np.sqrt(variances + particles.error**2 + unmet**2 + allowance**2),
        bias=bias,
        bias_errors=bias_errors,
        noise=noise,
        floor=float(np.hypot(particles.shown_error, allowance[-1])),
        low_quantile=low_quantile,
        uneven=has_enough_paths and (by_one_path or unmet[-1] ** 2 > variances[-1]),
        noisy=particles.is_noisy,
    )
    return _with_flaw(setup, route, data, values, result, particles.shown_error)


def _with_flaw(
    setup: Setup,
    route: Route,
    data: Mapping[Level, Blocks],
    values: Mapping[Level, np.ndarray],
    result: Assessment,
    particle_bias: float,
) -> Assessment:
    """Look for a burn-in that is too short, too few particles, and too coarse a tolerance."""
    first = next(iter(data.values()))
    slowest = setup.equilibration.memory
    allowed = setup.request.precision * abs(result.means[-1])
    changes = [
        _change(x.sum(axis=0)[..., None], data[level].windows) for level, x in values.items()
    ]
    drift = abs(sum(x.value[0] for x in changes))
    error = np.linalg.norm([x.error for x in changes])
    if drift > APART * error and drift > 2 * result.errors[-1]:
        longer = replace(route, memory=_LONGER * route.memory)
        remedy = longer if longer.memory < _LONGEST * slowest else None
        return replace(result, flaw=ConvergenceStatus.DRIFTS, remedy=remedy)
    # A filter that has yet to forget a slow part of its start is still growing less sure.
    if route.memory < slowest:
        for variances in first.variances:
            growth = _change(variances, first.windows)
            least = np.maximum(APART * growth.error, _SETTLED * variances.mean(axis=(0, 1)))
            if (growth.value > least + _LEAST_GROWTH).any():
                longer = replace(route, memory=min(_LONGER * route.memory, slowest))
                return replace(result, flaw=ConvergenceStatus.DRIFTS, remedy=longer)
    if particle_bias > _BIAS_SHARE * allowed:
        factor = 2 if particle_bias < _SLIGHT_BIAS * allowed else SIZE_STEP
        larger = replace(route, size=factor * route.size)
        return replace(result, flaw=ConvergenceStatus.UNCHECKED_BIAS, remedy=larger)
    # A very small rate could otherwise be all numerical error.
    accuracy = ALLOWANCE * allowed * setup.least_window(route, "reference")
    if route.reference == "reference" and route.accuracy > max(accuracy, _ROUNDING) and allowed:
        finer = replace(route, accuracy=max(accuracy / _FINER, _ROUNDING))
        return replace(result, flaw=ConvergenceStatus.WORK_CAP, remedy=finer)
    too_coarse = setup.lattice_error(route) > _BIAS_SHARE * setup.request.precision
    if too_coarse or not setup.is_checked(route):
        return replace(result, flaw=ConvergenceStatus.UNCHECKED_BIAS)
    return result
