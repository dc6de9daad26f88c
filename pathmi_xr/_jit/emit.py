"""Compile a tape with numba, as a loop over explicit vectors of lanes.

Writing the vectors out, instead of leaving them to the optimiser, makes every network vectorise
on every CPU, and skips type inference, which would take minutes on a large network.
"""

from collections.abc import Callable
from typing import TypeAlias

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import intrinsic

from .cache import DiskCache
from .loop import Loop
from .table_loop import TableLoop
from .tape import Tape
from .vectors import WORD

#: What an intrinsic gives numba: its signature, and a function that writes its instructions.
_Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]
_compiled: dict[str, CFunc] = {}
#: Past this many operations, a tape is rolled up rather than written out (empirical).
LONG = 3000


def _is_long(tape: Tape) -> bool:
    """A table has double precision only, and no rows at an offset."""
    places = [x.place for x in tape.nodes + tape.effects]
    plain = not tape.single and all(x.offset is None and not x.single for x in places)
    return plain and len(tape.nodes) > LONG


def compile_tape(tape: Tape) -> int:
    """The address of a tape's machine code, from this process, the disk cache or the compiler."""
    digest = tape.digest()
    with global_compiler_lock:
        if digest not in _compiled:

            @intrinsic
            def body(
                _: object, rows: Type, extra: Type, constants: Type, count: Type
            ) -> _Intrinsic:
                def generate(
                    _: object, builder: ir.IRBuilder, __: object, arguments: list[ir.Value]
                ) -> ir.Value:
                    return (TableLoop if _is_long(tape) else Loop)(
                        tape, builder, *arguments
                    ).write()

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
