"""The probabilities p(n) of one emitter in every particle of a set. `emitters` gives the equations.

All particles share one window of n, which follows their probability mass.
"""

import numpy as np

from ..._jit.cache import helper
from ..._jit.emit import call
from ..._jit.structs import Integers, RealMatrix, Reals, SingleMatrix, Struct

#: A step lets fewer than so many molecules decay.
BAND = 5
#: It is so short that on average fewer than this do. Five would have a probability below 1e-6
#: (derived).
_DECAYS = 0.15
#: An n is dropped from the window if it is less likely than this in every particle (empirical).
_NEGLIGIBLE = 1e-9
#: The scratch rows: one over the sum of the stored p(n), the last n's value, and the sum so far.
SCALE, BELOW, TOTAL = range(3)
#: The most seen events in a stretch (empirical).
STRETCH = 128
#: After a grid's scratch rows: the first row of m at each entry of the table.
MEANS = 3
#: The first row of p(n).
PROBABILITIES = 5 + STRETCH
GRID_ROWS = PROBABILITIES + 635
#: What a kind of seen event is to the emitter: nothing, an emission, or one that uses it up.
SILENT, KEPT, USED_UP = range(3)


class EmitterGrid(Struct):
    """It is also the controls of its tapes, and the `BAND` coefficients of a row follow it."""

    # The addresses of the tapes.
    row: int
    rescale: int

    #: The set's rows, and views of some. `probabilities` begins with n = -1, and is zero outside
    #: the window from `low` to `high`.
    rows: RealMatrix
    scratch_rows: SingleMatrix
    probabilities: SingleMatrix
    low: int = 0
    high: int = 0
    #: Whether the window has reached the last of those rows.
    overflowed: bool = False
    #: Per particle: m, an n that is drawn from p(n), the mean count, and a count that is drawn.
    unmarked_mean: Reals
    drawn_marked: Reals
    mean_count: Reals
    drawn_count: Reals

    #: Per kind of seen event: SILENT, KEPT or USED_UP.
    roles: Integers
    coefficients: Reals
    #: The rates g and K.
    decay: float
    turnover: float
    #: What tapes read. The first four are places in `rows`, in lanes of single precision.
    scratch: float
    source: float = 0.0
    target: float = 0.0
    unmarked: float = 0.0
    marked: float = 0.0
    emitting: float = 0.0
    gain: float = 0.0
    #: The rows that have been worked on.
    steps: float = 0.0


@helper
def _clear(grid: EmitterGrid, n: int) -> None:
    for i in range(len(grid.mean_count)):
        grid.probabilities[n + 1, i] = 0.0


@helper
def spread_out(grid: EmitterGrid) -> None:
    """Make each particle sure of its drawn n."""
    for n in range(grid.low, grid.high + 1):
        _clear(grid, n)
    most = len(grid.probabilities) - BAND - 3
    grid.low = most
    grid.high = 0
    for i in range(len(grid.mean_count)):
        n = min(int(grid.drawn_marked[i]), most)
        grid.probabilities[n + 1, i] = 1.0
        grid.scratch_rows[SCALE, i] = 1.0
        grid.mean_count[i] = n + grid.unmarked_mean[i]
        grid.low = min(grid.low, n)
        grid.high = max(grid.high, n)
    grid.overflowed |= grid.high == most


@helper
def _matters(grid: EmitterGrid, n: int) -> bool:
    row = grid.probabilities[n + 1]
    scale = grid.scratch_rows[SCALE]
    count = 0
    for i in range(len(row)):
        count += row[i] * scale[i] > np.float32(_NEGLIGIBLE)
    return count > 0


@helper
def _step(grid: EmitterGrid, constants: np.ndarray, duration: float, role: int, place: int) -> None:
    """Over this time, a molecule stays silent and alive, or decays before it has emitted."""
    size = len(grid.mean_count)
    stays = np.exp(-grid.turnover * duration)
    decays = -np.expm1(-grid.turnover * duration) * grid.decay / grid.turnover
    first = grid.scratch + (PROBABILITIES + 1) * size
    low = max(grid.low - BAND + 1, 0)
    high = grid.high + (role != SILENT)
    lost = role == USED_UP
    grid.emitting = role != SILENT
    grid.gain = -grid.turnover * duration * low
    grid.unmarked = grid.scratch + (MEANS + place) * size
    staying = 1.0
    for n in range(low, high + 1):
        grid.coefficients[0] = staying
        for j in range(1, BAND):
            grid.coefficients[j] = grid.coefficients[j - 1] * (decays * (n + j) / j)
        grid.source = first + n * size
        grid.target = first + (n - lost) * size
        grid.marked = 1.0 if role == SILENT else n
        staying = staying * stays
        call(grid.row, grid.rows, grid, constants, size)
    call(grid.rescale, grid.rows, grid, constants, size)
    grid.steps += high - low + 3
    grid.low = max(low - lost, 0)
    grid.high = high - lost
    most = len(grid.probabilities) - BAND - 3
    while grid.high > grid.low and (grid.high > most or not _matters(grid, grid.high)):
        grid.overflowed |= grid.high > most and _matters(grid, grid.high)
        _clear(grid, grid.high)
        grid.high -= 1
    while grid.low < grid.high and not _matters(grid, grid.low):
        _clear(grid, grid.low)
        grid.low += 1


@helper
def follow_table(
    grid: EmitterGrid,
    constants: np.ndarray,
    intervals: np.ndarray,
    entries: np.ndarray,
    count: int,
    mask: int,
) -> None:
    """Go through a stretch, in which the particles have left their m at each entry."""
    waited = 0.0
    for place in range(count):
        waited = waited + intervals[place]
        role = grid.roles[entries[place] & mask]
        while role != SILENT or place == count - 1:
            longest = _DECAYS * grid.turnover / (grid.decay * grid.high + _DECAYS * grid.turnover)
            longest = np.log1p(longest) / grid.turnover if grid.high else np.inf
            last = waited <= longest
            _step(grid, constants, min(waited, longest), role if last else SILENT, place)
            waited = 0.0 if last else waited - longest
            if last:
                break


@helper
def summarize(grid: EmitterGrid, uniforms: np.ndarray) -> None:
    """Set each particle's mean count, and draw its n with one of some uniform numbers."""
    scale = grid.scratch_rows[SCALE]
    mean = grid.mean_count
    drawn = grid.drawn_marked
    for i in range(len(mean)):
        mean[i] = grid.unmarked_mean[i] + grid.low
        drawn[i] = grid.low
    for n in range(grid.low + 1, grid.high + 1):
        row = grid.probabilities[n + 1]
        for i in range(len(mean)):
            chance = row[i] * scale[i]
            drawn[i] = n if (uniforms[i] > 0.0) & (uniforms[i] <= chance) else drawn[i]
            mean[i] = mean[i] + (n - grid.low) * chance
            uniforms[i] = uniforms[i] - chance
    grid.steps += grid.high - grid.low


@helper
def draw_counts(grid: EmitterGrid, uniforms: np.ndarray) -> None:
    """Add a Poisson number with the mean m to each drawn n, by inversion."""
    for i in range(len(uniforms)):
        mean = grid.unmarked_mean[i]
        count = 0
        chance = np.exp(-mean)
        left = uniforms[i] - chance
        while left > 0.0 and chance > 0.0:
            count += 1
            chance *= mean / count
            left -= chance
        grid.drawn_count[i] = grid.drawn_marked[i] + count


@helper
def inherit(grid: EmitterGrid, parents: np.ndarray, spare: np.ndarray) -> None:
    """Give each particle the probabilities of its parent."""
    for n in range(grid.low, grid.high + 1):
        row = grid.probabilities[n + 1]
        scale = grid.scratch_rows[SCALE]
        for i in range(len(row)):
            spare[i] = row[parents[i]] * scale[parents[i]]
        for i in range(len(row)):
            row[i] = spare[i]
    for i in range(len(spare)):
        grid.scratch_rows[SCALE, i] = 1.0
