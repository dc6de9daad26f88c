"""The instructions that read and write a `Ring`, in which each lane is at a place of its own.

A lane's fields lie side by side, four to a vector. So four lanes of four fields are transposed, and
then take one load or store each.
"""

from itertools import product

from llvmlite import ir

from .tape import QUAD, Ring
from .vectors import DOUBLE, INDEX, WORD

_QUAD = ir.VectorType(DOUBLE, QUAD)


def _shuffled(builder: ir.IRBuilder, x: ir.Value, y: ir.Value, picks: list[int]) -> ir.Value:
    return builder.shuffle_vector(x, y, ir.VectorType(INDEX, len(picks))(picks))


def _transposed(builder: ir.IRBuilder, quads: list[ir.Value]) -> list[ir.Value]:
    pairs = [
        [_shuffled(builder, x, y, [i, 4 + i, 2 + i, 6 + i]) for x, y in (quads[:2], quads[2:])]
        for i in (0, 1)
    ]
    return [_shuffled(builder, x, y, [i, 1 + i, 4 + i, 5 + i]) for i in (0, 2) for x, y in pairs]


def entries(
    builder: ir.IRBuilder,
    ring: Ring,
    first: ir.Value,
    counters: ir.Value,
    columns: ir.Value,
    width: int,
) -> list[ir.Value]:
    """The entries of `width` lanes, from the addresses of the first one's slot 0 and counter."""
    counters = builder.bitcast(counters, WORD.as_pointer())
    addresses = []
    for lane in map(WORD, range(width)):
        slot = builder.and_(builder.load(builder.gep(counters, [lane])), WORD(ring.depth - 1))
        place = builder.mul(builder.add(builder.mul(slot, columns), lane), WORD(ring.width))
        addresses.append(builder.bitcast(builder.gep(first, [place]), _QUAD.as_pointer()))
    return addresses


def read(builder: ir.IRBuilder, addresses: list[ir.Value], quad: int) -> list[ir.Value]:
    """Four fields of those entries, each as a vector of lanes."""
    loads = [builder.load(builder.gep(x, [WORD(quad)]), align=8) for x in addresses]
    return _transposed(builder, loads)


def write(builder: ir.IRBuilder, addresses: list[ir.Value], fields: list[ir.Value]) -> None:
    """All fields of those entries."""
    for lane, first in product(range(0, len(addresses), QUAD), range(0, len(fields), QUAD)):
        picks = [*range(lane, lane + QUAD)]
        quads = [_shuffled(builder, x, x, picks) for x in fields[first : first + QUAD]]
        for address, quad in zip(addresses[lane:], _transposed(builder, quads), strict=False):
            builder.store(quad, builder.gep(address, [WORD(first // QUAD)]), align=8)
