"""NumPy's elementary functions for traced values, in plain vector arithmetic.

The C library's `log` and `exp` take one number at a time. These are accurate to a few units in the
last place, or to 1e-7 if `approximate`. They never use fast-math, which would reorder their bit
manipulation.
"""

import math
from collections.abc import Callable, Iterable
from functools import reduce, wraps
from operator import add, and_, or_

import numpy as np

from .tape import BITS, REAL, SHORT, SINGLE, Mask, Traced, Value

_LN2_HIGH = 6.93147180369123816490e-01
_LN2_LOW = 1.90821492927058770002e-10
_ONE_BITS = 0x3FF << 52
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_52_BITS = 0x433 << 52
#: Pi as a sum whose first parts have so few digits that their multiples are exact.
_PI_PARTS = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)
_SINGLE_PI_PARTS = (3.140625, math.pi - 3.140625)
_MANTISSA = 2**52 - 1
_SINGLE_ONE_BITS = 0x7F << 23
_SINGLE_SQRT_HALF_BITS = 0x3F3504F3
#: Below this, tanh from an exponential would lose digits, so it comes from a series (empirical).
_SERIES_BELOW = 0.2
#: A whole power up to this is found by multiplying (empirical).
_MOST_MULTIPLIED = 64


def _apply(op: str, plain: Callable[..., float], *operands: Traced) -> Traced:
    tape = next((x.tape for x in operands if isinstance(x, Value)), None)
    if tape is None:
        with np.errstate(all="ignore"):
            return float(plain(*operands))
    return tape.add(op, REAL, *operands)


def where(condition: Mask, yes: Traced, no: Traced) -> Traced:
    if not isinstance(condition, Value):
        return yes if condition else no
    if not isinstance(yes, Value) and not isinstance(no, Value) and yes == no:
        return yes
    return condition.tape.add("select", getattr(yes, "kind", REAL), condition, yes, no)


def add_where(condition: Mask, x: Traced, amount: float = 1.0) -> Traced:
    """x, plus an amount where the condition holds.

    Only a subtraction of 0 leaves every number as it is, so only that becomes a masked instruction.
    """
    return x - where(condition, -amount, 0.0)


def any_of(masks: Iterable[Mask]) -> Mask:
    """Whether any mask is true; False if there is none."""
    return reduce(or_, masks, False)


def all_of(masks: Iterable[Mask]) -> Mask:
    """Whether every mask is true; True if there is none."""
    return reduce(and_, masks, True)


def total(terms: Iterable[Traced]) -> Traced:
    """The sum, from left to right."""
    return reduce(add, terms, 0.0)


def maximum(x: Traced, y: Traced) -> Traced:
    """The larger value; `y` if either is NaN."""
    return _apply("max", lambda a, b: a if a > b else b, x, y)


def minimum(x: Traced, y: Traced) -> Traced:
    """The smaller value; `y` if either is NaN."""
    return _apply("min", lambda a, b: a if a < b else b, x, y)


def divide(x: Traced, y: Traced) -> Traced:
    return _apply("div", np.divide, x, y)


def absolute(x: Traced) -> Traced:
    return _apply("fabs", abs, x)


def sqrt(x: Traced) -> Traced:
    return _apply("sqrt", np.sqrt, x)


def floor(x: Traced) -> Traced:
    return _apply("floor", np.floor, x)


def ceil(x: Traced) -> Traced:
    return _apply("ceil", np.ceil, x)


def _fma(x: Traced, y: Traced, z: Traced) -> Traced:
    return _apply("fmuladd", lambda a, b, c: a * b + c, x, y, z)


def _polynomial(x: Traced, coefficients: list[float]) -> Traced:
    """Estrin's scheme: pairs of terms at a time, so that few operations wait on each other."""
    terms: list[Traced] = list(coefficients)
    while len(terms) > 1:
        odd = terms[-1:] * (len(terms) % 2)
        terms = [
            _fma(high, x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)
        ] + odd
        x = x * x
    return terms[0]


def _in_double(function: Callable[..., Traced]) -> Callable[..., Traced]:
    """Let a function that works on the bits of a double take single precision too."""

    @wraps(function)
    def either(x: Traced, **options: bool) -> Traced:
        if isinstance(x, Value) and x.kind == SINGLE:
            return x.tape.convert(function(widened(x), **options), SINGLE)
        return function(x, **options)

    return either


def widened(x: Traced) -> Traced:
    """The same number in double precision."""
    return x.tape.convert(x, REAL) if isinstance(x, Value) else x


def split(x: Value) -> tuple[Value, Value]:
    """m and e with x = m 2^e and m within a factor of 1.42 of 1, for a positive, normal number."""
    if x.kind == SINGLE:
        bits = x.as_kind(SHORT) + (_SINGLE_ONE_BITS - _SINGLE_SQRT_HALF_BITS)
        mantissa = ((bits & (2**23 - 1)) + _SINGLE_SQRT_HALF_BITS).as_kind(SINGLE)
        return mantissa, (bits >> 23).as_number() - 127.0
    bits = x.as_kind(BITS) + (_ONE_BITS - _SQRT_HALF_BITS)
    exponent = ((bits >> 52) | _TWO_52_BITS).as_kind(REAL) - (2.0**52 + 1023)
    return ((bits & _MANTISSA) + _SQRT_HALF_BITS).as_kind(REAL), exponent


def positive_log(x: Traced, approximate: bool = False) -> Traced:
    """The logarithm of a positive, normal, finite number: e log 2 + 2 atanh((m - 1)/(m + 1))."""
    if not isinstance(x, Value):
        return _apply("", np.log, x)
    if x.kind == SINGLE and not approximate:
        return x.tape.convert(positive_log(widened(x)), SINGLE)
    mantissa, exponent = split(x)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = _polynomial(ratio * ratio, [2 / (2 * n + 1) for n in range(4 if approximate else 10)])
    return _fma(exponent, math.log(2), ratio * series)


@_in_double
def log(x: Traced) -> Traced:
    if not isinstance(x, Value):
        return positive_log(x)
    subnormal = x < 2.0**-1000
    logarithm = positive_log(where(subnormal, x * 2.0**100, x))
    result = logarithm - where(subnormal, 100 * math.log(2), 0)
    return where(x > 0.0, where(x < math.inf, result, x), where(x == 0.0, -math.inf, math.nan))


@_in_double
def exp(x: Traced, approximate: bool = False) -> Traced:
    """2^k exp(r) with |r| <= log(2)/2. Results below 1e-307 are 0."""
    if not isinstance(x, Value):
        return _apply("", np.exp, x)
    # Adding 1.5 * 2^52 rounds to a whole number and leaves it in the lowest bits.
    rounded = _fma(x, 1 / math.log(2), 1.5 * 2.0**52)
    whole = rounded - 1.5 * 2.0**52
    rest = _fma(whole, -_LN2_LOW, _fma(whole, -_LN2_HIGH, x))
    scale = ((x.tape.lift(rounded).as_kind(BITS) << 52) + (0x3FE << 52)).as_kind(REAL)
    result = (
        _polynomial(rest, [2 / math.factorial(n) for n in range(8 if approximate else 14)]) * scale
    )
    return where(x < -707.0, 0.0, where(x > 709.78, math.inf, result))


def _wave(x: Value, offset: float) -> Traced:
    """sin(x + offset pi), from the nearest zero. Past 1e9 its error grows as that of x itself."""
    half_turns = floor(_fma(x, 1 / math.pi, offset + 0.5))
    rest: Traced = x
    for part in _SINGLE_PI_PARTS if x.kind == SINGLE else _PI_PARTS:
        rest = _fma(half_turns - offset, -part, rest)
    terms = [(-1) ** n / math.factorial(2 * n + 1) for n in range(6 if x.kind == SINGLE else 11)]
    value = maximum(-1.0, minimum(1.0, rest * _polynomial(rest * rest, terms)))
    return where(floor(0.5 * half_turns) == 0.5 * half_turns, value, -value)


def sin(x: Traced) -> Traced:
    return _wave(x, 0.0) if isinstance(x, Value) else _apply("", np.sin, x)


def cos(x: Traced) -> Traced:
    return _wave(x, 0.5) if isinstance(x, Value) else _apply("", np.cos, x)


def tan(x: Traced) -> Traced:
    return divide(sin(x), cos(x))


@_in_double
def tanh(x: Traced) -> Traced:
    """Near zero, the series of sinh keeps the digits that 1 - exp(-2x) would lose."""
    if not isinstance(x, Value):
        return _apply("", np.tanh, x)
    small = x * _polynomial(x * x, [1 / math.factorial(2 * n + 1) for n in range(6)])
    large = 1.0 - 2.0 / (exp(2.0 * x) + 1.0)
    return where(abs(x) < _SERIES_BELOW, small / sqrt(1.0 + small * small), large)


def _from_library(name: str, plain: Callable[..., float]) -> Callable[..., Traced]:
    return _in_double(lambda x: _apply(name, plain, x))


sinh = _from_library("sinh".replace("arc", "a"), np.sinh)
cosh = _from_library("cosh".replace("arc", "a"), np.cosh)
arcsin = _from_library("arcsin".replace("arc", "a"), np.arcsin)
arccos = _from_library("arccos".replace("arc", "a"), np.arccos)
arctan = _from_library("arctan".replace("arc", "a"), np.arctan)
arcsinh = _from_library("arcsinh".replace("arc", "a"), np.arcsinh)
arccosh = _from_library("arccosh".replace("arc", "a"), np.arccosh)
arctanh = _from_library("arctanh".replace("arc", "a"), np.arctanh)


def factorial(x: Traced) -> Traced:
    from scipy.special import gamma

    return _from_library("tgamma", gamma)(x + 1.0)


def log_factorial(x: Traced) -> Traced:
    return _from_library("lgamma", math.lgamma)(x + 1.0)


def power(x: Traced, n: Traced) -> Traced:
    """x^n, by multiplication where n is a small whole number, even one given at run time."""
    if not isinstance(n, Value):
        if not isinstance(x, Value):
            return _apply("", np.power, x, n)
        if n == 0.5:
            return sqrt(x)
        if n == int(n) and abs(n) <= _MOST_MULTIPLIED:
            return _whole_power(x, int(n)) if n >= 0 else 1.0 / _whole_power(x, -int(n))
    tape = next(each.tape for each in (n, x) if isinstance(each, Value))
    x = tape.lift(x, tape.real)
    n = tape.lift(n, tape.real)
    sign = where(floor(n) == n, where(floor(0.5 * n) == 0.5 * n, 1.0, -1.0), math.nan)
    general = where(n == 0.0, 1.0, exp(n * log(abs(x))) * where(x < 0.0, sign, 1.0))
    if tape.nodes[n.index].op != "scalar":
        return general
    small = (floor(n) == n) & (n >= 0.0) & (n < 8.0)
    result: Traced = 1.0
    square: Traced = x
    rest: Traced = n
    for _ in range(3):
        half = floor(0.5 * rest)
        result = result * where(rest > half + half, square, 1.0)
        square = square * square
        rest = half
    return tape.add("branch", REAL, small, x, result, general)


def _whole_power(x: Traced, n: int) -> Traced:
    if n < 2:
        return x if n else 1.0
    return _whole_power(x * x, n // 2) * (x if n % 2 else 1.0)
