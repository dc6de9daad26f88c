"""Compile a tape with numba, as a loop over explicit vectors of lanes.

Writing the vectors out, instead of leaving them to the optimiser, makes every network vectorise
on every CPU, and skips type inference, which would take minutes on a large network.
"""

from collections import ChainMap
from collections.abc import MutableMapping
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from .cache import DiskCache
from .tape import BITS, BLOCK, LANES, MASK, REAL, STOP, Node, Tape

_WORD, _DOUBLE, _INDEX = ir.IntType(64), ir.DoubleType(), ir.IntType(32)
#: Past this many operations a tape has no latency left to hide, and narrow vectors compile faster.
_LARGE = 700
_compiled: dict[str, Any] = {}


def compile_tape(tape: Tape) -> int:
    """The address of a tape's machine code, from this process, the disk cache or the compiler."""
    digest = tape.digest()
    with global_compiler_lock:
        if digest not in _compiled:

            @intrinsic
            def body(typing: Any, rows: Any, extra: Any, constants: Any, count: Any) -> Any:
                def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
                    return _Emitter(tape, builder, *arguments).loop()

                return types.int64(rows, extra, constants, count), generate

            def entry(rows: int, extra: int, constants: int, count: int) -> int:
                return body(rows, extra, constants, count)

            entry.__name__ = entry.__qualname__ = f"tape_{digest}"
            options = {"nopython": True, "_nrt": False, "no_cpython_wrapper": True}
            function = CFunc(entry, ((types.int64,) * 4, types.int64), {}, options)
            function._cache = DiskCache(entry.__name__)
            function.compile()
            _compiled[digest] = function
        return int(_compiled[digest].address)


@intrinsic
def call(typing: Any, address: Any, rows: Any, extra: Any, constants: Any, count: Any) -> Any:
    """In compiled code, run the tape at `address` on three arrays."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(signature.args[1:4], arguments[1:4], strict=True)
        data = [context.make_array(kind)(context, builder, x).data for kind, x in arrays]
        function = builder.inttoptr(arguments[0], ir.FunctionType(_WORD, [_WORD] * 4).as_pointer())
        return builder.call(function, [*(builder.ptrtoint(x, _WORD) for x in data), arguments[4]])

    return types.int64(types.int64, rows, extra, constants, types.int64), generate


@cache
def _has_avx512() -> bool:
    return "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def _width(tape: Tape, repeats: bool) -> int:
    """The lanes in one vector. Several registers' worth hide each other's latency, if they fit."""
    # Lanes that repeat wait for the slowest among them, so they do best in narrow vectors.
    narrow = repeats or len(tape.nodes) > _LARGE
    if _has_avx512():
        return 8 if narrow else BLOCK if tape.streaming else LANES
    return 8 if tape.streaming and not narrow else 4


class _Emitter:
    """Writes one tape as LLVM instructions, each operation just before its first use."""

    def __init__(self, tape: Tape, builder: Any, rows: Any, extra: Any, constants: Any, count: Any):
        self.tape, self.builder = tape, builder
        self.repeats = any(effect.op == "repeat" for effect in tape.effects)
        self.width = _width(tape, self.repeats)
        self.rows, self.extra, self.constants = (
            builder.inttoptr(address, _DOUBLE.as_pointer()) for address in (rows, extra, constants)
        )
        self.inputs = self.rows, self.extra
        self.outputs = tuple(map(self.disguise, self.inputs))
        self.count = count if tape.streaming else _WORD(LANES)
        elements = {REAL: _DOUBLE, BITS: _WORD, MASK: ir.IntType(1)}
        self.types = {
            kind: ir.VectorType(element, self.width) for kind, element in elements.items()
        }
        self.values: MutableMapping[int, Any] = {}
        self.loads = {node.detail: i for i, node in enumerate(tape.nodes) if node.op == "load"}
        self.offsets: dict[int, Any] = {}
        self.lane: Any = None

    def loop(self) -> Any:
        builder, tape = self.builder, self.tape
        self.align_stack()
        self.hoist()
        flags = cgutils.alloca_once_value(builder, _WORD(0))
        totals = {
            effect.detail: (effect.op, cgutils.alloca_once_value(builder, self.types[REAL](None)))
            for effect in tape.effects
            if effect.op in ("total", "largest")
        }
        entry = builder.block
        body, done = (builder.append_basic_block(name) for name in ("lanes", "done"))
        builder.branch(body)
        builder.position_at_end(body)
        self.lane = builder.phi(_WORD)
        self.lane.add_incoming(_WORD(0), entry)
        stay = ir.IntType(1)(0)
        for effect in tape.effects:
            value = self.value(effect.inputs[0])
            if effect.op == "store":
                if effect.detail in self.loads:
                    self.value(self.loads[effect.detail])
                builder.store(value, self.address(self.outputs, *effect.detail), align=8)
            elif effect.op == "flag":
                bits = builder.shl(self.bits(value), self.lane)
                builder.store(builder.or_(builder.load(flags), bits), flags)
            elif effect.op == "repeat":
                word = builder.gep(self.constants, [_WORD(STOP)])
                stop = builder.load_atomic(
                    builder.bitcast(word, _WORD.as_pointer()), "monotonic", 8
                )
                stay = builder.icmp_unsigned(">", self.bits(value), stop)
            else:
                cell = totals[effect.detail][1]
                builder.store(self.combine(effect.op, builder.load(cell), value), cell)
        if self.repeats:
            # A real branch, so that the processor can start on the next lanes before it is known.
            self.lane.add_incoming(self.lane, builder.block)
            onward = builder.append_basic_block("onward")
            builder.cbranch(stay, body, onward)
            builder.position_at_end(onward)
        following = builder.add(self.lane, _WORD(self.width))
        self.lane.add_incoming(following, builder.block)
        again = builder.cbranch(builder.icmp_signed("<", following, self.count), body, done)
        again.set_metadata("llvm.loop", self.no_unrolling())
        builder.position_at_end(done)
        for slot, (op, cell) in totals.items():
            vector = builder.load(cell)
            parts = [builder.extract_element(vector, _INDEX(i)) for i in range(self.width)]
            while len(parts) > 1:
                half = len(parts) // 2
                parts = [self.combine(op, parts[i], parts[half + i]) for i in range(half)]
            builder.store(parts[0], builder.gep(self.extra, [_WORD(slot)]))
        return builder.load(flags)

    def align_stack(self) -> None:
        """Keep an aligned stack slot alive. Without one, spilled vectors straddle cache lines."""
        slot = cgutils.alloca_once(self.builder, _DOUBLE)
        slot.align = 64
        self.builder.asm(ir.FunctionType(ir.VoidType(), [slot.type]), "", "r", [slot], True)

    def disguise(self, pointer: Any) -> Any:
        """The same address, in a form that the optimiser cannot recognise.

        It would otherwise turn each conditional update into a masked store, which is very slow on
        AMD processors without AVX-512.
        """
        if _has_avx512():
            return pointer
        kind = ir.FunctionType(pointer.type, [pointer.type])
        return self.builder.asm(kind, "", "=r,0", [pointer], False)

    def no_unrolling(self) -> Any:
        """Loop metadata must name itself as its first operand."""
        module = self.builder.module
        option = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
        loop = module.add_metadata([ir.MetaDataString(module, "lanes"), option])
        loop.operands = (loop, option)
        return loop

    def hoist(self) -> None:
        """Read a stream's offsets and scalars once, before the loop."""
        builder = self.builder
        for index, node in enumerate(self.tape.nodes + self.tape.effects):
            if node.op in ("load", "store") and node.detail[2] is not None:
                control = builder.load(builder.gep(self.extra, [_WORD(node.detail[2])]))
                self.offsets[node.detail[2]] = builder.fptosi(control, _WORD)
            elif node.op == "scalar" and self.tape.streaming:
                self.value(index)

    def combine(self, op: str, x: Any, y: Any) -> Any:
        if op == "total":
            return self.builder.fadd(x, y)
        return self.builder.select(self.builder.fcmp_ordered(">", x, y), x, y)

    def bits(self, mask: Any) -> Any:
        return self.builder.zext(self.builder.bitcast(mask, ir.IntType(self.width)), _WORD)

    def address(self, bases: Any, extra: bool, row: int, offset: int | None) -> Any:
        builder = self.builder
        index = builder.add(builder.mul(_WORD(row), self.count), self.lane)
        index = index if offset is None else builder.add(index, self.offsets[offset])
        element = builder.gep(bases[extra], [index])
        return builder.bitcast(element, self.types[REAL].as_pointer())

    def splat(self, scalar: Any) -> Any:
        undefined = self.types[REAL](ir.Undefined)
        first = self.builder.insert_element(undefined, scalar, _INDEX(0))
        return self.builder.shuffle_vector(
            first, undefined, ir.VectorType(_INDEX, self.width)(None)
        )

    def value(self, index: int) -> Any:
        """Emit a node after its inputs, without recursion, since chains can be long."""
        pending = [index]
        while pending:
            node = self.tape.nodes[pending[-1]]
            eager = node.inputs[:2] if node.op == "branch" else node.inputs
            missing = [i for i in eager if i not in self.values]
            if missing:
                pending += missing[::-1]
            elif (top := pending.pop()) not in self.values:
                self.values[top] = (
                    self.branch(node) if node.op == "branch" else self.operation(node)
                )
        return self.values[index]

    def branch(self, node: Node) -> Any:
        """Compute only one of two values, by a condition that all lanes share."""
        builder, outer, results = self.builder, self.values, []
        condition = builder.extract_element(outer[node.inputs[0]], _INDEX(0))
        with builder.if_else(condition, likely=True) as arms:
            for arm, index in zip(arms, node.inputs[2:], strict=True):
                with arm:
                    self.values = ChainMap({}, outer)
                    results.append((self.value(index), builder.block))
        self.values = outer
        merged = builder.phi(self.types[REAL])
        for result in results:
            merged.add_incoming(*result)
        return merged

    def builtin(self, name: str, *operands: Any) -> Any:
        kind = ir.FunctionType(self.types[REAL], [self.types[REAL]] * len(operands))
        symbol = f"llvm.{name}.v{self.width}f64"
        function = cgutils.get_or_insert_function(self.builder.module, kind, symbol)
        return self.builder.call(function, operands)

    def fused(self, node: Node) -> Any:
        """A sum with a product in it as one instruction. Deciding here keeps lanes identical."""
        for side in (1, 0):
            inner = self.tape.nodes[node.inputs[side]]
            if inner.op == "mul":
                x, y, z = (self.value(i) for i in (*inner.inputs, node.inputs[1 - side]))
                if node.op == "sub":
                    x, z = (self.builder.fneg(x), z) if side else (x, self.builder.fneg(z))
                return self.builtin("fmuladd", x, y, z)
        return None

    def operation(self, node: Node) -> Any:
        builder, op, kind = self.builder, node.op, self.types[node.kind]
        operands = [self.values[i] for i in node.inputs]
        if self.tape.fuse and node.kind == REAL and op in ("add", "sub"):
            result = self.fused(node)
            if result is not None:
                return result
        match op:
            case "literal":
                number = float.fromhex(node.detail) if node.kind == REAL else node.detail
                return kind([kind.element(number)] * self.width)
            case "load":
                return builder.load(self.address(self.inputs, *node.detail), align=8)
            case "scalar":
                base = self.extra if node.detail[0] else self.constants
                return self.splat(builder.load(builder.gep(base, [_WORD(node.detail[1])])))
            case "lane":
                steps = kind([_DOUBLE(i) for i in range(self.width)])
                return builder.fadd(self.splat(builder.sitofp(self.lane, _DOUBLE)), steps)
            case "cast":
                return builder.bitcast(operands[0], kind)
            case "<" | "<=" | ">" | ">=" | "==":
                return builder.fcmp_ordered(op, *operands)
            case "fabs" | "sqrt" | "floor" | "ceil" | "fmuladd":
                return self.builtin(op, *operands)
            case "add" | "sub" | "mul" | "div" | "neg" if node.kind == REAL:
                return getattr(builder, "f" + op)(*operands)
        return getattr(builder, op)(*operands)
