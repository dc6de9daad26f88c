"""Compile a tape with numba's code generator, as a loop over explicit vectors of lanes.

Writing the vectors out, instead of leaving them to the optimiser, makes every network vectorise
on every CPU, and skips type inference, which would take minutes on a large network.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.codegen import Codegen, JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import intrinsic

from .cache import DiskCache
from .linking import TapeLibrary, without_collections
from .loop import Loop
from .table_loop import TableLoop
from .tape import Tape
from .vectors import WORD

#: What an intrinsic gives numba: its signature, and a function that writes its instructions.
_Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]
_compiled: dict[str, JITCodeLibrary] = {}
#: Past this many operations, a tape is rolled up rather than written out (empirical).
LONG = 3000


def _is_long(tape: Tape) -> bool:
    """A table has double precision only, and no rings or rows at an offset."""
    places = [x.place for x in tape.nodes + tape.effects]
    plain = not tape.single and all(x.offset is None and not (x.single or x.ring) for x in places)
    return plain and len(tape.nodes) > LONG


def _build(tape: Tape, name: str, codegen: Codegen) -> JITCodeLibrary:
    library = TapeLibrary(codegen, name)
    library.enable_object_caching()
    module = library.create_ir_module(name)
    function = ir.Function(module, ir.FunctionType(WORD, [WORD] * 4), name)
    builder = ir.IRBuilder(function.append_basic_block("entry"))
    builder.ret((TableLoop if _is_long(tape) else Loop)(tape, builder, *function.args).write())
    library.add_ir_module(module)
    library.finalize()
    return library


def compile_tape(tape: Tape) -> int:
    """The address of a tape's machine code, from this process, the disk cache or the compiler."""
    name = f"tape_{tape.digest()}"
    with global_compiler_lock, without_collections():
        if name not in _compiled:
            codegen = cpu_target.target_context.codegen()
            entry = DiskCache(name)
            if stored := entry.read((), codegen):
                _compiled[name] = codegen.unserialize_library(stored)
            else:
                _compiled[name] = _build(tape, name, codegen)
                entry.write((), codegen, _compiled[name].serialize_using_object_code())
        return int(_compiled[name].get_pointer_to_function(name))


def compile_tapes(tapes: Mapping[str, Tape]) -> dict[str, int]:
    """The address of each."""
    return {name: compile_tape(tape) for name, tape in tapes.items()}


@intrinsic
def call(
    _: object, address: Type, rows: Type, extra: Type, constants: Type, count: Type
) -> _Intrinsic:
    """In compiled code, run the tape at `address` on three arrays. `extra` may be a struct."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        data = [
            context.make_array(kind)(context, builder, x).data
            if isinstance(kind, types.Array)
            else x
            for kind, x in zip(signature.args[1:4], arguments[1:4], strict=True)
        ]
        function = builder.inttoptr(arguments[0], ir.FunctionType(WORD, [WORD] * 4).as_pointer())
        return builder.call(function, [*(builder.ptrtoint(x, WORD) for x in data), arguments[4]])

    return types.int64(types.int64, rows, extra, constants, types.int64), generate
