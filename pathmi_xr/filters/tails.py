"""The predictive probability below a frame's value and above it, from which its error follows.

Kernels ask for them through the C function at `ADDRESS`, which calls back into Python. That is
slow, but a fit asks only once, and each law's distribution function can then be SciPy's.
"""

import ctypes

import numpy as np

from ..model.laws import noises
from ..model.laws.law import Noise

#: The places in a question: the law's number, the value, its sample, its time and its measurement,
#: the first row of the arguments, and the length of a row. Then come the two of the answer.
LAW, VALUE, SAMPLE, TIME, MEASUREMENT, FIRST_ROW, ROW_LENGTH, BELOW, ABOVE = range(9)
QUESTION_LENGTH = ABOVE + 1
_Numbers = ctypes.POINTER(ctypes.c_double)


def law_number(noise: Noise) -> int:
    return list(noises().values()).index(noise)


def _law(question: np.ndarray) -> Noise:
    return list(noises().values())[int(question[LAW])]


def _answer(question: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
    """The first row holds the states' weights. A value's own probability is split at random."""
    noise = _law(question)
    arguments = rows[int(question[FIRST_ROW]) :]
    with np.errstate(all="ignore"):
        weights = np.where((rows[0] > 0) & noise.valid(np, *arguments), rows[0], 0.0)
        tails = np.nan_to_num(noise.tails(question[VALUE], *arguments))
        below, above = tails @ weights / weights.sum()
        if not noise.is_discrete:
            return below, above
        masses = np.exp(noise.log_density_at(question[VALUE], *arguments))
        mass = np.nan_to_num(masses) @ weights / weights.sum()
    seed = question[[SAMPLE, TIME, MEASUREMENT]].view(np.uint64)
    share = np.random.default_rng(seed).random()
    return below + share * mass, above + (1 - share) * mass


@ctypes.CFUNCTYPE(ctypes.c_int64, _Numbers, _Numbers, ctypes.c_int64, ctypes.c_int64)
def _callback(
    rows_at: "ctypes._Pointer", question_at: "ctypes._Pointer", _: int, states: int
) -> int:
    question = np.ctypeslib.as_array(question_at, (QUESTION_LENGTH,))
    rows = int(question[FIRST_ROW]) + _law(question).arity
    table = np.ctypeslib.as_array(rows_at, (rows, int(question[ROW_LENGTH])))
    question[[BELOW, ABOVE]] = _answer(question, table[:, :states])
    return 0


ADDRESS = ctypes.cast(_callback, ctypes.c_void_p).value or 0
