"""The loop that takes a tape over its lanes, a vector at a time: loads, stores, flags and sums."""

from collections.abc import Sequence
from functools import cache

from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target

from . import rings
from .tape import BLOCK, MOST_LANES, QUAD, SHORT, STOP, Node, Place, Tape
from .vectors import DOUBLE, FLOAT, INDEX, WORD, Vectors

#: Past this many operations a tape has no latency left to hide, and narrow vectors compile faster
#: (empirical).
_LARGE = 700


@cache
def _has_avx512() -> bool:
    return "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def narrow_width() -> int:
    """The lanes in one register."""
    return 8 if _has_avx512() else 4


def _width(tape: Tape, repeats: bool) -> int:
    """The lanes in one vector. Several registers' worth hide each other's latency, if they fit."""
    # Lanes that repeat wait for the slowest among them, so they do best in narrow vectors.
    narrow = repeats or len(tape.nodes) > _LARGE
    if tape.single:
        registers = 4 if tape.chained and not narrow else 2
    else:
        registers = 2 if tape.streaming and not narrow else 1
    return min(registers * narrow_width(), tape.lanes)


class Arguments:
    """The function's three arrays, as seen from the vector that starts at `lane`."""

    def __init__(
        self, builder: ir.IRBuilder, addresses: list[ir.Value], columns: ir.Value, width: int
    ) -> None:
        self.builder = builder
        self.columns = columns
        self.vector = ir.VectorType(DOUBLE, width)
        self.rows, self.extra, self.constants = (
            builder.inttoptr(address, DOUBLE.as_pointer()) for address in addresses
        )
        self.outputs = self._disguise(self.rows), self._disguise(self.extra)
        self.offsets: dict[int, ir.Value] = {}
        self.lane: ir.Value = None
        self.scratch: ir.Value = None
        self.fetched: dict[Place, list[ir.Value]] = {}

    def load(self, place: Place) -> ir.Value:
        return self.builder.load(self._vector_at(place, (self.rows, self.extra)), align=4)

    def store(self, place: Place, value: ir.Value) -> None:
        self.builder.store(value, self._vector_at(place, self.outputs), align=4)

    def entries(self, place: Place) -> list[ir.Value]:
        """The addresses of each lane's entry in a ring."""
        builder = self.builder
        ring = place.ring
        bases = (self.rows, self.extra)
        assert ring
        first = self.address(
            place, WORD(ring.first), builder.mul(self.lane, WORD(ring.width)), bases
        )
        counters = self.address(place, WORD(ring.counter), self.lane, bases)
        return rings.entries(builder, ring, first, counters, self.columns, self.vector.count)

    def fetch(self, place: Place) -> ir.Value:
        quad = place._replace(row=place.row // QUAD)
        if quad not in self.fetched:
            self.fetched[quad] = rings.read(self.builder, self.entries(quad), quad.row)
        return self.fetched[quad][place.row % QUAD]

    def slot(self, place: Place) -> ir.Value:
        """The address of a control, or else of a constant."""
        return self.builder.gep(self.extra if place.extra else self.constants, [WORD(place.row)])

    def scalar(self, place: Place) -> ir.Value:
        return self.builder.load(self.slot(place))

    def stop(self) -> ir.Value:
        """The bits of STOP, read anew each time."""
        address = self.builder.bitcast(self.slot(Place(False, STOP)), WORD.as_pointer())
        return self.builder.load_atomic(address, "monotonic", 8)

    def address(
        self, place: Place, row: ir.Value, lane: ir.Value, bases: Sequence[ir.Value]
    ) -> ir.Value:
        """Where a lane of some row lies, in the array that `place` names."""
        builder = self.builder
        if place.held:
            first = builder.mul(row, WORD(self.vector.count))
            return builder.gep(self.scratch, [builder.add(first, builder.sub(lane, self.lane))])
        index = builder.add(builder.mul(row, self.columns), lane)
        index = index if place.offset is None else builder.add(index, self.offsets[place.offset])
        base = bases[place.extra]
        base = builder.bitcast(base, FLOAT.as_pointer()) if place.single else base
        return builder.gep(base, [index])

    def _vector_at(self, place: Place, bases: Sequence[ir.Value]) -> ir.Value:
        address = self.address(place, WORD(place.row), self.lane, bases)
        vector = ir.VectorType(FLOAT if place.single else DOUBLE, self.vector.count)
        return self.builder.bitcast(address, vector.as_pointer())

    def _disguise(self, pointer: ir.Value) -> ir.Value:
        """The same address, in a form that the optimiser cannot recognise.

        It would otherwise turn each conditional update into a masked store, which is very slow on
        AMD processors without AVX-512.
        """
        if _has_avx512():
            return pointer
        kind = ir.FunctionType(pointer.type, [pointer.type])
        return self.builder.asm(kind, "", "=r,0", [pointer], False)


class Loop:
    """Writes the body of one tape's function."""

    def __init__(
        self, tape: Tape, builder: ir.IRBuilder, *arguments: ir.Value, width: int = 0
    ) -> None:
        self.tape = tape
        self.builder = builder
        repeats = any(effect.op == "repeat" for effect in tape.effects)
        self.width = width or tape.width or _width(tape, repeats)
        self.count = arguments[3]
        columns = self.count if tape.streaming else WORD(tape.lanes)
        self.memory = Arguments(builder, list(arguments[:3]), columns, self.width)
        self.vectors = Vectors(tape, builder, self.width, self.memory)
        self.loads = {node.place: i for i, node in enumerate(tape.nodes) if node.op == "load"}
        self.flags = cgutils.alloca_once_value(builder, WORD(0))
        self.totals = {
            effect: cgutils.alloca_once_value(
                builder, self.vectors.types[tape.nodes[effect.inputs[0]].kind](None)
            )
            for effect in tape.effects
            if effect.op in ("total", "largest")
        }

    def write(self) -> ir.Value:
        """Write the loop, and return the value that holds its flags."""
        builder = self.builder
        self._align_stack()
        self._hoist()
        hoisted = self.vectors.values
        first = 0
        kept = dict[int, ir.Value | Place]()
        splits = self.tape.splits if self.width < min(BLOCK, self.tape.lanes) else []
        for last, nodes in [*splits, (len(self.tape.effects), ())]:
            self.vectors.values = dict(hoisted)
            self._pass(self.tape.effects[first:last], nodes, kept)
            first = last
        for effect, slot in self.totals.items():
            whole = builder.fpext(self._reduce(effect.op, builder.load(slot)), DOUBLE)
            builder.store(whole, self.memory.slot(effect.place))
        if self.tape.streaming:
            return builder.load(self.flags)
        in_use = builder.lshr(WORD(-1), builder.sub(WORD(MOST_LANES), self.count))
        return builder.and_(builder.load(self.flags), in_use)

    def _pass(
        self, effects: list[Node], nodes: Sequence[int], kept: dict[int, ir.Value | Place]
    ) -> None:
        """One loop over the lanes, which adds to the nodes `kept` in a row or on the stack."""
        builder = self.builder
        entry = self.builder.block
        body = builder.append_basic_block("lanes")
        done = builder.append_basic_block("done")
        builder.branch(body)
        builder.position_at_end(body)
        lane = self.memory.lane = builder.phi(WORD)
        lane.add_incoming(WORD(0), entry)
        self.prepare()
        place = [builder.udiv(lane, WORD(self.width))]
        for index, at in kept.items():
            self.vectors.values[index] = (
                self.memory.load(at)
                if isinstance(at, Place)
                else builder.load(builder.gep(at, place))
            )
        stored = {x.inputs[0]: x.place for x in effects if x.op == "store"}
        kept |= {index: stored[index] for index in nodes if index in stored}
        for index in (x for x in nodes if x not in stored):
            value = self.vectors.value(index)
            kept[index] = cgutils.alloca_once(builder, value.type, self.tape.lanes // self.width)
            builder.store(value, builder.gep(kept[index], place))
        for stay in filter(None, [self._effect(effect) for effect in effects]):
            # A real branch, so that the processor can start on the next lanes before it is known.
            lane.add_incoming(lane, builder.block)
            onward = builder.append_basic_block("onward")
            builder.cbranch(stay, body, onward)
            builder.position_at_end(onward)
        following = builder.add(lane, WORD(self.width))
        lane.add_incoming(following, builder.block)
        more = builder.icmp_signed("<", following, self.count)
        builder.cbranch(more, body, done).set_metadata("llvm.loop", self.no_unrolling())
        builder.position_at_end(done)

    def prepare(self) -> None:
        """Write what each vector of lanes needs before its effects. Here that is nothing."""

    def _effect(self, effect: Node) -> ir.Value | None:
        """Write one effect. A `repeat` returns whether to stay on these lanes."""
        builder = self.builder
        value = self.vectors.value(effect.inputs[0])
        if effect.op == "repeat":
            # The bits of 1.0 are above those of any mask.
            return builder.icmp_unsigned(">", self._bits(value), self.memory.stop())
        if effect.op == "store":
            if effect.place in self.loads:
                self.vectors.value(self.loads[effect.place])
            self.memory.store(effect.place, value)
        elif effect.op == "put":
            numbers = [*map(self.vectors.value, effect.inputs)]
            rings.write(builder, self.memory.entries(effect.place), numbers)
        elif effect.op == "scatter":
            self._scatter(effect.place, value, self.vectors.value(effect.inputs[1]))
        elif effect.op == "flag":
            bits = builder.shl(self._bits(value), self.memory.lane)
            builder.store(builder.or_(builder.load(self.flags), bits), self.flags)
        else:
            slot = self.totals[effect]
            builder.store(self._combine(effect.op, builder.load(slot), value), slot)
        return None

    def _scatter(self, place: Place, value: ir.Value, rows: ir.Value) -> None:
        builder = self.builder
        memory = self.memory
        shorts = self.vectors.types[SHORT]
        first = memory.address(place, WORD(place.row), memory.lane, memory.outputs)
        stride = self.vectors.splat(builder.trunc(memory.columns, INDEX))
        offsets = builder.mul(builder.fptosi(rows, shorts), stride)
        for lane in range(self.width):
            offset = builder.zext(builder.extract_element(offsets, INDEX(lane)), WORD)
            address = builder.gep(first, [builder.add(offset, WORD(lane))])
            builder.store(builder.extract_element(value, INDEX(lane)), address)

    def _hoist(self) -> None:
        """Read offsets, and the scalars of a stream or of single precision, before the loop."""
        for index, node in enumerate(self.tape.nodes + self.tape.effects):
            if node.place.offset is not None:
                control = self.memory.scalar(Place(True, node.place.offset))
                self.memory.offsets[node.place.offset] = self.builder.fptosi(control, WORD)
            elif node.op == "scalar" and (self.tape.streaming or self.tape.single):
                self.vectors.value(index)

    def _align_stack(self) -> None:
        """Keep an aligned stack slot alive. Without one, spilled vectors straddle cache lines."""
        slot = cgutils.alloca_once(self.builder, DOUBLE)
        slot.align = 64
        self.builder.asm(ir.FunctionType(ir.VoidType(), [slot.type]), "", "r", [slot], True)

    def no_unrolling(self) -> ir.MDValue:
        """Loop metadata must name itself as its first operand."""
        module = self.builder.module
        option = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
        loop = module.add_metadata([ir.MetaDataString(module, "lanes"), option])
        loop.operands = (loop, option)
        return loop

    def _reduce(self, op: str, vector: ir.Value) -> ir.Value:
        """Combine the vector's two halves until one lane is left."""
        while half := vector.type.count // 2:
            picks = (ir.VectorType(INDEX, half)([*range(i, i + half)]) for i in (0, half))
            vector = self._combine(
                op, *(self.builder.shuffle_vector(vector, vector, x) for x in picks)
            )
        return self.builder.extract_element(vector, INDEX(0))

    def _combine(self, op: str, x: ir.Value, y: ir.Value) -> ir.Value:
        if op == "total":
            return self.builder.fadd(x, y)
        return self.builder.select(self.builder.fcmp_ordered(">", x, y), x, y)

    def _bits(self, mask: ir.Value) -> ir.Value:
        return self.builder.zext(self.builder.bitcast(mask, ir.IntType(self.width)), WORD)
