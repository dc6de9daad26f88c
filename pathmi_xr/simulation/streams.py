"""Random numbers: one xoshiro256++ generator per lane (Blackman and Vigna, ACM TOMS 47:36, 2021).

A lane's state is a one-to-one scramble of (seed, sample, purpose, member), so a path depends on its
own number and never on which lane, chunk or worker runs it.
"""

import zlib
from itertools import accumulate

import numpy as np

from .._jit import lanes
from .._jit.cache import helper, inlined
from .._jit.tape import BITS, REAL, SHORT, SINGLE, Mask, Tape, Traced, Value

#: The generator takes the first rows of every matrix of lanes.
STREAM_ROWS = 4
#: The purpose of the stream that draws a sample's path. Filters use others.
PATH = 0
_ONE = 0x3FF << 52


@inlined
def mix(word: np.uint64) -> np.uint64:
    """SplitMix64's step, which spreads every input bit over the whole word."""
    word = word + np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@helper
def seed_lane(
    words: np.ndarray, lane: int, seed: np.uint64, sample: int, purpose: int, member: int
) -> None:
    """Start the generator in one column of `words`, the lanes' rows viewed as 64-bit words."""
    a = seed
    b = np.uint64(sample)
    c = np.uint64(purpose)
    d = np.uint64(member)
    for _ in range(3):
        b ^= mix(a)
        c ^= mix(b)
        d ^= mix(c)
        a ^= mix(d)
    words[0, lane] = a
    words[1, lane] = b
    words[2, lane] = c
    words[3, lane] = d


def uniforms(
    seed: int, samples: np.ndarray, purpose: str, members: np.ndarray | None = None
) -> np.ndarray:
    """A number strictly between 0 and 1 for each sample, or for each sample and member."""
    scramble = mix.py_func  # type: ignore[attr-defined]
    words = scramble(np.full(len(samples), seed, np.uint64)) ^ samples.astype(np.uint64)
    words = scramble(scramble(words) ^ np.uint64(zlib.crc32(purpose.encode())))
    if members is not None:
        words = words[:, None] ^ scramble(members.astype(np.uint64))
    return ((scramble(words) >> np.uint64(12)) + 0.5) * 2.0**-52


class Stream:
    """The generators of all lanes, traced."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self.state = [tape.load(row).as_kind(BITS) for row in range(STREAM_ROWS)]

    def _word(self) -> Value:
        a, b, c, d = self.state
        word = _rotate(a + d, 23) + a
        c = c ^ a
        d = d ^ b
        self.state = [a ^ d, b ^ c, c ^ (b << 17), _rotate(d, 45)]
        return word

    def uniform(self) -> Value:
        """A number strictly between 0 and 1, with 52 random bits."""
        return ((self._word() >> 12) | _ONE).as_kind(REAL) - (1 - 2.0**-53)

    def pair(self) -> list[Value]:
        """Two such numbers for the price of one, with 32 random bits each."""
        word = self._word()
        halves = (word >> 32) << 20, (word << 32) >> 12
        return [(half | _ONE).as_kind(REAL) - (1 - 2.0**-33) for half in halves]

    def choose(self, rates: list[Traced]) -> Traced:
        """The index of one rate, drawn in proportion; never that of a zero, unless all are."""
        return choice(self.uniform(), rates)

    def save(self, used: Mask = True) -> None:
        """Advance the generators of the lanes that `used` their numbers."""
        for row, word in enumerate(self.state):
            self.tape.store(row, lanes.where(used, word.as_kind(REAL), self.tape.load(row)))


class ShortStream:
    """xoshiro128+ in rows of 32 bits, from the same paper. Twice as many lanes fit a register."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self.state = [tape.load(row, single=True).as_kind(SHORT) for row in range(STREAM_ROWS)]

    def uniform(self) -> Value:
        """A number strictly between 0 and 1, with 23 random bits."""
        a, b, c, d = self.state
        word = a + d
        c = c ^ a
        d = d ^ b
        self.state = [a ^ d, b ^ c, c ^ (b << 9), (d << 11) | (d >> 21)]
        one_to_two = ((word >> 9) | (0x7F << 23)).as_kind(SINGLE)
        return self.tape.convert(one_to_two, self.tape.real) - (1 - 2.0**-24)

    def save(self) -> None:
        """Advance the generators of all lanes."""
        for row, word in enumerate(self.state):
            self.tape.store(row, word.as_kind(SINGLE), single=True)


def choice(uniform: Value, rates: list[Traced]) -> Traced:
    """The index that a uniform number picks among some rates."""
    return choice_below(uniform * lanes.total(rates), rates[:-1])


def choice_below(threshold: Traced, rates: list[Traced]) -> Traced:
    """The index at which the running sum of some rates passes a threshold, or their number."""
    index: Traced = 0.0
    for total in accumulate(rates):
        index = lanes.add_where(total <= threshold, index)
    return index


def _rotate(word: Value, by: int) -> Value:
    return (word << by) | (word >> (64 - by))
