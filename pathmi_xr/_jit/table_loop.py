"""The loop that takes a rolled tape over its lanes: for each entry of the table, its pattern."""

import math
from array import array

from llvmlite import ir
from numba.core import cgutils

from .loop import Arguments, Loop, narrow_width
from .rolling import roll
from .tape import BLOCK, Place, Tape
from .vectors import DOUBLE, INDEX, WORD, Vectors

_BYTE = ir.IntType(8)
#: The most nodes in all patterns that take wide vectors (empirical).
_WIDE = 800
#: The uses of a pattern that repay wide vectors (empirical).
_OFTEN = 8


class _Operands:
    """A pattern's view of the arrays: its rows are looked up in an entry of the table."""

    def __init__(self, loop: "TableLoop", entry: ir.Value, count: int, width: int) -> None:
        self.builder = loop.builder
        self.loop = loop
        self.vector = ir.VectorType(DOUBLE, width)
        slots = (self.builder.gep(entry, [WORD(1 + i)]) for i in range(count))
        self.rows = [self.builder.sext(self.builder.load(slot), WORD) for slot in slots]
        self.lane: ir.Value = None
        self.scalars: dict[Place, ir.Value] = {}

    def address(self, place: Place, output: bool = False) -> ir.Value:
        memory = self.loop.memory
        bases = memory.outputs if output else (memory.rows, memory.extra)
        address = memory.address(place, self.rows[place.row], self.lane, bases)
        return self.builder.bitcast(address, self.vector.as_pointer())

    def load(self, place: Place) -> ir.Value:
        return self.builder.load(self.address(place), align=8)

    def scalar(self, place: Place) -> ir.Value:
        memory: Arguments = self.loop.memory
        base = memory.extra if place.extra else memory.constants
        base = self.loop.literals if place.held else base
        if place not in self.scalars:
            self.scalars[place] = self.builder.load(self.builder.gep(base, [self.rows[place.row]]))
        return self.scalars[place]


class TableLoop(Loop):
    """Writes the body of a long tape's function."""

    def __init__(self, tape: Tape, builder: ir.IRBuilder, *arguments: ir.Value) -> None:
        self.table = table = roll(tape)
        self.present: ir.Value = None
        width = BLOCK if tape.streaming else tape.lanes
        super().__init__(table.rest, builder, *arguments, width=width)
        self.code = self._constant("code", array("i", [*table.code, len(table.patterns)]), INDEX)
        self.literals = self._constant("literals", array("d", [*table.literals, 0.0]), DOUBLE)

    def write(self) -> ir.Value:
        """The scratch rows are on the heap, since a thread's stack may be too small for them."""
        builder = self.builder
        address = _BYTE.as_pointer()
        allocate, release = (
            cgutils.get_or_insert_function(builder.module, kind, name)
            for name, kind in (
                ("malloc", ir.FunctionType(address, [WORD])),
                ("free", ir.FunctionType(ir.VoidType(), [address])),
            )
        )
        block = builder.call(allocate, [WORD(8 * self.width * self.table.scratch + 64)])
        aligned = builder.and_(builder.add(builder.ptrtoint(block, WORD), WORD(63)), WORD(-64))
        self.memory.scratch = builder.inttoptr(aligned, DOUBLE.as_pointer())
        flags = super().write()
        builder.call(release, [block])
        return flags

    def prepare(self) -> None:
        """Go through the table, for the present lanes."""
        builder = self.builder
        start = self.builder.block
        # Whole blocks, so that every pattern runs on the same lanes.
        rest = builder.sub(builder.add(self.count, WORD(BLOCK - 1)), self.memory.lane)
        rest = builder.and_(rest, WORD(-BLOCK))
        width = WORD(self.width)
        self.present = builder.select(builder.icmp_signed("<", rest, width), rest, width)
        dispatch, done = map(builder.append_basic_block, ("dispatch", "tabled"))
        builder.branch(dispatch)
        builder.position_at_end(dispatch)
        entry = builder.phi(self.code.type)
        entry.add_incoming(self.code, start)
        choice = builder.switch(builder.load(entry), done)
        hot = self._hot_patterns()
        for number, pattern in enumerate(self.table.patterns):
            block = builder.append_basic_block("pattern")
            choice.add_case(number, block)
            builder.position_at_end(block)
            entry.add_incoming(self._apply(pattern, entry, number in hot), builder.block)
            builder.branch(dispatch)
        builder.position_at_end(done)

    def _hot_patterns(self) -> set[int]:
        """Those that are used most, and are worth the code of wide vectors."""
        uses = self.table.uses
        room = _WIDE
        hot = set()
        for number in sorted(range(len(uses)), key=lambda i: -uses[i]):
            room -= len(self.table.patterns[number].nodes)
            if room >= 0 and uses[number] >= _OFTEN:
                hot.add(number)
        return hot

    def _apply(self, pattern: Tape, entry: ir.Value, hot: bool) -> ir.Value:
        """Write one pattern's loop over the lanes. Returns the next entry."""
        builder = self.builder
        (store,) = pattern.effects
        width = math.gcd(BLOCK if hot else narrow_width(), self.width)
        count = store.place.row + 1
        operands = _Operands(self, entry, count, width)
        start = builder.block
        for node in pattern.nodes:
            if node.op == "scalar":
                operands.scalar(node.place)
        body, done = map(builder.append_basic_block, ("vectors", "applied"))
        builder.branch(body)
        builder.position_at_end(body)
        step = builder.phi(WORD)
        step.add_incoming(WORD(0), start)
        operands.lane = builder.add(self.memory.lane, step)
        value = Vectors(pattern, builder, width, operands).value(store.inputs[0])
        builder.store(value, operands.address(store.place, output=True), align=8)
        following = builder.add(step, WORD(width))
        step.add_incoming(following, builder.block)
        more = builder.icmp_signed("<", following, self.present)
        builder.cbranch(more, body, done).set_metadata("llvm.loop", self.no_unrolling())
        builder.position_at_end(done)
        return builder.gep(entry, [WORD(1 + count)])

    def _constant(self, name: str, numbers: "array[int] | array[float]", kind: ir.Type) -> ir.Value:
        content = cgutils.make_bytearray(numbers.tobytes())
        variable = cgutils.global_constant(self.builder, name, content)
        variable.align = 8
        return self.builder.bitcast(variable, kind.as_pointer())
