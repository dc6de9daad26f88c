"""Teach numba the structs: how their fields are typed, read, written and looped over."""

import operator
from collections.abc import Callable
from functools import reduce

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.base import BaseContext
from numba.core.pythonapi import _UnboxContext
from numba.core.typing.templates import AttributeTemplate, Signature
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
    unbox,
)
from numba.np.numpy_support import as_dtype

_WORD = ir.IntType(64)


class StructType(types.Type):
    """A pointer to a struct. `members` gives each field's first word and type."""

    def __init__(self, name: str, members: dict[str, tuple[int, types.Type]]) -> None:
        self.members = members
        super().__init__(name)


class Several(types.SimpleIterableType):
    """A pointer to the length of a tuple of structs, and then their addresses."""

    def __init__(self, item: StructType) -> None:
        self.item = item
        super().__init__(f"several({item})", _Cursor(f"cursor({item})", item))


class _Cursor(types.SimpleIteratorType):
    """A place in a loop over `Several`."""


register_model(StructType)(models.OpaqueModel)
register_model(Several)(models.OpaqueModel)


@unbox(StructType)
def _unbox(_: StructType, struct: ir.Value, c: _UnboxContext) -> NativeValue:
    address = c.pyapi.object_getattr_string(struct, "address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> types.Type | None:
        return struct.members[name][1] if name in struct.members else None


def _place(builder: ir.IRBuilder, base: ir.Value, word: ir.Value, kind: ir.Type) -> ir.Value:
    words = builder.bitcast(base, _WORD.as_pointer())
    return builder.bitcast(builder.gep(words, [word]), kind.as_pointer())


def _fixed(builder: ir.IRBuilder, base: ir.Value, word: ir.Value, kind: ir.Type) -> ir.Value:
    """Load what no kernel changes, which lets the optimiser take it out of loops."""
    value = builder.load(_place(builder, base, word, kind))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_getattr_generic(StructType)
def _get(
    context: BaseContext, builder: ir.IRBuilder, struct: StructType, base: ir.Value, name: str
) -> ir.Value:
    word, kind = struct.members[name]
    if isinstance(kind, StructType | Several):
        return _fixed(builder, base, _WORD(word), cgutils.voidptr_t)
    if not isinstance(kind, types.Array):
        place = _place(builder, base, _WORD(word), context.get_data_type(kind))
        return context.unpack_value(builder, kind, place)
    element = context.get_data_type(kind.dtype)
    shape = [_fixed(builder, base, _WORD(word + 1 + i), _WORD) for i in range(kind.ndim)]
    strides = [_WORD(as_dtype(kind.dtype).itemsize)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(length, strides[0]))
    data = _fixed(builder, base, _WORD(word), element.as_pointer())
    # numba's own way to fill an array's record goes through memory, and is slow to compile.
    model = context.data_model_manager[kind]
    items = reduce(builder.mul, shape)
    array = model.get_value_type()(None)
    position = model.get_field_position
    for field, value in (("data", data), ("itemsize", strides[-1]), ("nitems", items)):
        array = builder.insert_value(array, value, position(field))
    for field, values in (("shape", shape), ("strides", strides)):
        for axis, value in enumerate(values):
            array = builder.insert_value(array, value, [position(field), axis])
    return array


@lower_setattr_generic(StructType)
def _set(
    context: BaseContext, builder: ir.IRBuilder, call: Signature, values: list[ir.Value], name: str
) -> None:
    word, kind = call.args[0].members[name]
    if not isinstance(kind, types.Number | types.Boolean):
        raise TypeError(f"{name} is no number, so a kernel cannot replace it")
    place = _place(builder, values[0], _WORD(word), context.get_data_type(kind))
    context.pack_value(builder, kind, context.cast(builder, values[1], call.args[1], kind), place)


@type_callable(len)
def _type_length(_: object) -> Callable[[types.Type], types.Type | None]:
    return lambda several: types.int64 if isinstance(several, Several) else None


@type_callable(operator.getitem)
def _type_item(_: object) -> Callable[[types.Type, types.Type], types.Type | None]:
    return lambda several, index: several.item if isinstance(several, Several) else None


@lower_builtin(len, Several)
def _length(_: BaseContext, builder: ir.IRBuilder, __: Signature, x: list[ir.Value]) -> ir.Value:
    return _fixed(builder, x[0], _WORD(0), _WORD)


@lower_builtin(operator.getitem, Several, types.Integer)
def _item(_: BaseContext, builder: ir.IRBuilder, __: Signature, x: list[ir.Value]) -> ir.Value:
    return _fixed(builder, x[0], builder.add(x[1], _WORD(1)), cgutils.voidptr_t)


@register_model(_Cursor)
class _CursorModel(models.StructModel):
    def __init__(self, manager: object, cursor: _Cursor) -> None:
        members = [("several", types.voidptr), ("taken", types.EphemeralPointer(types.int64))]
        super().__init__(manager, cursor, members)


@lower_builtin("getiter", Several)
def _begin(
    context: BaseContext, builder: ir.IRBuilder, call: Signature, x: list[ir.Value]
) -> ir.Value:
    cursor = context.make_helper(builder, call.return_type)
    cursor.several = x[0]
    cursor.taken = cgutils.alloca_once_value(builder, _WORD(0))
    return cursor._getvalue()


@lower_builtin("iternext", _Cursor)
@imputils.iternext_impl(imputils.RefType.UNTRACKED)
def _next(
    context: BaseContext,
    builder: ir.IRBuilder,
    call: Signature,
    x: list[ir.Value],
    result: imputils._IternextResult,
) -> None:
    cursor = context.make_helper(builder, call.args[0], x[0])
    taken = builder.add(builder.load(cursor.taken), _WORD(1))
    more = builder.icmp_signed("<=", taken, _fixed(builder, cursor.several, _WORD(0), _WORD))
    result.set_valid(more)
    with builder.if_then(more):
        result.yield_(_fixed(builder, cursor.several, taken, cgutils.voidptr_t))
        builder.store(taken, cursor.taken)
