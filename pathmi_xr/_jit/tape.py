"""Record arithmetic instead of doing it.

A `Value` stands for one number in each of many lanes (paths, particles or states). Ordinary
Python arithmetic on values appends to a `Tape`, which `emit` turns into vector instructions. A
tape holds only operations, row numbers and literals, so no name from a model reaches the compiler.
"""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

#: The paths that the simulator and the moment filter advance in step (empirical).
LANES = 32
#: The most lanes of a function that is not streaming, since its flags fill one word (derived).
MOST_LANES = 64
#: A streaming function's length must be a multiple of this (empirical).
BLOCK = 16

#: The constant that turns nonzero, from another thread, when compiled code is to give up.
STOP = 0

#: The kinds of value follow. This is a real number in double precision.
REAL = "real"
#: A real number in single precision.
SINGLE = "single"
#: A whole number of 64 bits.
BITS = "bits"
#: A whole number of 32 bits.
SHORT = "short"
#: A truth value.
MASK = "mask"
#: The operations that are left to the C library, which takes them in double precision.
LIBRARY = ("sinh", "cosh", "asin", "acos", "atan", "asinh", "acosh", "atanh", "tgamma", "lgamma")


#: The numbers that go to or from a `Ring` at once.
QUAD = 4
#: Added to a small whole number, this leaves it in the last bits (derived).
RING_ZERO = 2.0**52


@dataclass(frozen=True)
class Ring:
    """For each lane, `depth` entries of `width` numbers, which take the rows from `first` on.

    A lane's entry is given by its value in the row `counter`, which counts up from RING_ZERO. The
    depth is a power of two, and the width a multiple of QUAD. A tape that fetches from a ring has
    QUAD lanes in a vector, and one that puts to it a multiple of that.
    """

    first: int
    counter: int
    depth: int
    width: int


class Place(NamedTuple):
    """A row or slot of `rows` or of `extra`, moved by the control numbered `offset`, if any.

    A `held` one is the function's own: a scratch row, or a literal in a table. A `single` one is in
    an array of single precision.
    """

    extra: bool = False
    row: int = 0
    offset: int | None = None
    held: bool = False
    single: bool = False
    ring: Ring | None = None


_NOWHERE = Place()


class Node(NamedTuple):
    """One operation: its kind of result, the nodes that it reads, and any place or number."""

    op: str
    kind: str
    inputs: tuple[int, ...]
    place: Place = _NOWHERE
    literal: str = ""


class Tape:
    """The body of a function `f(rows, extra, constants, count) -> lanes that are flagged`.

    `rows` and `extra` are matrices with `lanes` columns. The function runs the first `count` of
    those, and the rest of their last vector, whose flags it drops. A `streaming` one has `count`
    columns, and its `extra` is a vector of controls and totals. Every load sees a row as it was
    before the function's stores. With `fuse`, a*b + c is rounded once.

    With `single`, constants are in single precision, and so is all that comes from them and from
    `single` rows alone. An operation that meets both precisions is in double.

    A `chained` tape is mostly one operation waiting for the last, so in single precision it takes
    wider vectors. One whose results depend on the lanes in a vector must fix their `width`.
    """

    def __init__(
        self,
        *,
        fuse: bool = False,
        streaming: bool = False,
        lanes: int = LANES,
        single: bool = False,
        chained: bool = False,
        width: int = 0,
    ) -> None:
        self.chained = chained
        self.width = width
        self.fuse = fuse
        self.streaming = streaming
        self.lanes = lanes
        self.single = single
        self.real = SINGLE if single else REAL
        self.nodes: list[Node] = []
        self.effects: list[Node] = []
        #: For each `split`: the effects before it, and the nodes that it keeps.
        self.splits: list[tuple[int, tuple[int, ...]]] = []
        self._known: dict[Node, int] = {}

    def add(
        self, op: str, kind: str, *inputs: "Traced", place: Place = _NOWHERE, literal: str = ""
    ) -> "Value":
        """The value of an operation; one that is already on the tape is reused."""
        if self.single and inputs and op not in ("convert", "cast", "whole", "gather"):
            kinds = {x.kind for x in inputs if isinstance(x, Value)}
            common = REAL if REAL in kinds else SINGLE
            inputs = tuple(self.convert(x, common) for x in inputs)
            kind = common if kind in (REAL, SINGLE) else kind
        node = Node(op, kind, tuple([self.lift(x).index for x in inputs]), place, literal)
        index = self._known.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
        return Value(self, index)

    def convert(self, x: "Traced", kind: str) -> "Value":
        """A real number in one precision or the other. Bits and masks stay as they are."""
        x = self.lift(x, kind)
        return self.add("convert", kind, x) if {x.kind, kind} == {REAL, SINGLE} else x

    def lift(self, x: "Traced", kind: str = REAL) -> "Value":
        """A value from a value or a Python number."""
        if isinstance(x, Value):
            return x
        kind = MASK if isinstance(x, bool) else kind
        real = kind in (REAL, SINGLE)
        return self.add("literal", kind, literal=float(x).hex() if real else str(int(x)))

    def load(
        self, row: int, *, extra: bool = False, offset: int | None = None, single: bool = False
    ) -> "Value":
        """A row; with `offset`, moved by the number of lanes in that control."""
        return self.add(
            "load", SINGLE if single else REAL, place=Place(extra, row, offset, False, single)
        )

    def latest(self, row: int) -> "Value":
        """A row as the stores so far leave it."""
        stored = [
            x.inputs[0] for x in self.effects if x.op == "store" and x.place == Place(row=row)
        ]
        return Value(self, stored[-1]) if stored else self.load(row)

    def constant(self, slot: int) -> "Value":
        """One of the constants, the same in every lane."""
        return self.add("scalar", self.real, place=Place(False, slot))

    def control(self, slot: int) -> "Value":
        """One of a streaming function's controls, the same in every lane."""
        return self.add("scalar", self.real, place=Place(True, slot))

    def gather(self, slot: int, index: "Value") -> "Value":
        """Each lane's own entry in a table of 32-bit words that begins at a control."""
        return self.add("gather", SHORT, index, place=Place(True, slot))

    def fetch(self, ring: Ring) -> list["Value"]:
        """The numbers of each lane's entry in a ring, which lies in `rows`."""
        return [self.add("fetch", REAL, place=Place(row=i, ring=ring)) for i in range(ring.width)]

    def put(self, ring: Ring, numbers: list["Value"]) -> None:
        """Write each lane's entry in a ring, which lies in `extra`."""
        padded = [*numbers, *numbers[-1:] * (ring.width - len(numbers))]
        self.effects.append(Node("put", "", tuple(x.index for x in padded), Place(True, ring=ring)))

    def lane(self) -> "Value":
        """Each lane's number."""
        return self.add("lane", REAL)

    def store(
        self,
        row: int,
        x: "Traced",
        *,
        extra: bool = False,
        offset: int | None = None,
        single: bool = False,
    ) -> None:
        """Write a row."""
        x = self.convert(x, SINGLE if single else REAL)
        self.effect("store", x, Place(extra, row, offset, False, single))

    def scatter(self, row: int, index: "Value", x: "Traced") -> None:
        """Write to a row of single precision that lies each lane's own `index` rows further on."""
        inputs = self.convert(x, SINGLE).index, index.index
        self.effects.append(Node("scatter", "", inputs, Place(False, row, None, False, True)))

    def total(self, slot: int, x: "Traced") -> None:
        """Write the sum over all lanes to a control."""
        self.effect("total", x, Place(True, slot))

    def largest(self, slot: int, x: "Traced") -> None:
        """Write the largest value in any lane, or 0, to a control."""
        self.effect("largest", x, Place(True, slot))

    def flag(self, mask: "Mask") -> None:
        """Return these lanes, as the bits of an integer."""
        self.effect("flag", mask)

    def repeat(self, mask: "Mask") -> None:
        """Run the function again on each vector of lanes until this is false in all, or STOP."""
        self.effect("repeat", mask)

    def split(self, *kept: "Traced") -> None:
        """Let the effects so far and these values be done for all lanes, before the rest is begun.

        That changes no result, if the rest loads no row that has been stored. The processor
        overlaps the vectors of a short loop better than those of a long one.
        """
        self.splits.append((len(self.effects), tuple(self.lift(x).index for x in kept)))

    def digest(self) -> str:
        """A name for the function, equal for equal tapes."""
        options = self.fuse, self.streaming, self.lanes, self.single, self.chained, self.width
        name = hashlib.sha256(repr((options, self.splits)).encode())
        for op, kind, inputs, place, literal in self.nodes + self.effects:
            where = "" if place is _NOWHERE else place
            name.update(f"{op}{inputs}{where}{literal}{kind};".encode())
        return name.hexdigest()[:32]

    def effect(self, op: str, x: "Traced", place: Place = _NOWHERE) -> None:
        """Append any of the effects above."""
        self.effects.append(Node(op, "", (self.lift(x).index,), place))


def _equals(x: "Traced", constant: float) -> bool:
    return not isinstance(x, Value) and x == constant


class Value:
    """A real number, 64 bits or a truth value in each lane."""

    __slots__ = ("index", "tape")
    __array_ufunc__ = None
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, tape: Tape, index: int) -> None:
        self.tape = tape
        self.index = index

    @property
    def kind(self) -> str:
        return self.tape.nodes[self.index].kind

    def _with(self, op: str, other: "Traced", kind: str = "", swap: bool = False) -> "Value":
        operands = self, self.tape.lift(other, self.kind)
        return self.tape.add(op, kind or self.kind, *(operands[::-1] if swap else operands))

    def as_kind(self, kind: str) -> "Value":
        """The same bits, read as another kind of the same length."""
        return self.tape.add("cast", kind, self)

    def as_number(self) -> "Value":
        """The whole number that 32 bits stand for, in the tape's precision."""
        return self.tape.add("whole", self.tape.real, self)

    def __bool__(self) -> bool:
        raise TypeError("a traced value has no single truth value; use where()")

    def __add__(self, other: "Traced") -> "Value":
        return self if _equals(other, 0) else self._with("add", other)

    def __sub__(self, other: "Traced") -> "Value":
        return self if _equals(other, 0) else self._with("sub", other)

    def __rsub__(self, other: "Traced") -> "Value":
        return -self if _equals(other, 0) else self._with("sub", other, swap=True)

    def __mul__(self, other: "Traced") -> "Traced":
        if _equals(other, 0):
            return 0.0
        if _equals(other, -1):
            return -self
        return self if _equals(other, 1) else self._with("mul", other)

    def __truediv__(self, other: "Traced") -> "Value":
        return self if _equals(other, 1) else self._with("div", other)

    def __rtruediv__(self, other: "Traced") -> "Value":
        return self._with("div", other, swap=True)

    def __neg__(self) -> "Value":
        return self.tape.add("neg", REAL, self)

    def __abs__(self) -> "Value":
        return self.tape.add("fabs", REAL, self)

    def __lt__(self, other: "Traced") -> "Value":
        return self._with("<", other, MASK)

    def __le__(self, other: "Traced") -> "Value":
        return self._with("<=", other, MASK)

    def __gt__(self, other: "Traced") -> "Value":
        return self._with(">", other, MASK)

    def __ge__(self, other: "Traced") -> "Value":
        return self._with(">=", other, MASK)

    def __eq__(self, other: "Traced") -> "Value":  # type: ignore[override]
        return self._with("==", other, MASK)

    def __ne__(self, other: "Traced") -> "Value":  # type: ignore[override]
        return ~(self == other)

    def __and__(self, other: "Traced") -> "Value":
        return self._with("and_", other)

    def __or__(self, other: "Traced") -> "Value":
        return self._with("or_", other)

    def __xor__(self, other: "Traced") -> "Value":
        return self._with("xor", other)

    def __invert__(self) -> "Value":
        return self ^ True

    def __lshift__(self, count: int) -> "Value":
        return self._with("shl", count)

    def __rshift__(self, count: int) -> "Value":
        return self._with("lshr", count)

    __radd__ = __add__
    __rmul__ = __mul__
    __rand__ = __and__
    __ror__ = __or__


#: A number in each lane, or a plain one where tracing has found it to be the same in all.
Traced: TypeAlias = Value | float
#: Likewise a truth value.
Mask: TypeAlias = Value | bool
