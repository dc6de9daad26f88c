"""Records with named fields that kernels take by reference.

A kernel reads `window.low[axis]` or sets `window.stale = True`, a tape can use the same memory as
its controls, and a tuple of structs has one type whatever its length. numba's named tuples are
copied into every call and typed by length, and its StructRef needs reference counts.
"""

import math
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Annotated, ClassVar, TypeAlias, dataclass_transform, get_args, get_origin

import numpy as np
from numba import types
from numba.np.numpy_support import as_dtype

from .struct_types import Several, StructType

Reals: TypeAlias = Annotated[np.ndarray, types.float64[::1]]
RealMatrix: TypeAlias = Annotated[np.ndarray, types.float64[:, ::1]]
SingleMatrix: TypeAlias = Annotated[np.ndarray, types.float32[:, ::1]]
RealCube: TypeAlias = Annotated[np.ndarray, types.float64[:, :, ::1]]
Integers: TypeAlias = Annotated[np.ndarray, types.int64[::1]]
IntegerMatrix: TypeAlias = Annotated[np.ndarray, types.int64[:, ::1]]
Flags: TypeAlias = Annotated[np.ndarray, types.boolean[::1]]
FlagMatrix: TypeAlias = Annotated[np.ndarray, types.boolean[:, ::1]]
Codes: TypeAlias = Annotated[np.ndarray, types.int8[::1]]
Words: TypeAlias = Annotated[np.ndarray, types.uint64[::1]]
WordMatrix: TypeAlias = Annotated[np.ndarray, types.uint64[:, ::1]]

_dtype = cache(as_dtype)
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, np.uint64: types.uint64}


@dataclass_transform(kw_only_default=True)
@dataclass(kw_only=True, eq=False)
class Struct:
    """Subclass this and list the fields: numbers, arrays, structs and tuples of structs.

    Kernels may change the numbers, which Python then does not see, and the arrays' contents.
    `memory` may be passed in, longer than `words`, so that a tape's controls can go on past them.
    """

    words: ClassVar[int]
    _numba_type_: ClassVar[StructType]
    memory: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __init_subclass__(cls) -> None:
        dataclass(cls, kw_only=True, eq=False)  # type: ignore[call-overload]
        members = {}
        cls.words = 0
        for item in fields(cls)[1:]:
            kind = _numba_type(item.type)
            members[item.name] = cls.words, kind
            cls.words += 1 + getattr(kind, "ndim", 0)
        cls._numba_type_ = StructType(f"{cls.__module__}.{cls.__qualname__}", members)

    def __post_init__(self) -> None:
        self.memory = self.memory if len(self.memory) else np.zeros(self.words)
        self.address = self.memory.ctypes.data
        self._lists = []
        whole = self.memory.view(np.uint64)
        for name, (word, kind) in self._numba_type_.members.items():
            value = getattr(self, name)
            if isinstance(kind, types.Array):
                layout = value.dtype, value.ndim, value.flags.c_contiguous
                if layout != (_dtype(kind.dtype), kind.ndim, True):
                    raise TypeError(f"{type(self).__name__}.{name} must be {kind}, not {layout}")
                whole[word : word + 1 + kind.ndim] = value.ctypes.data, *value.shape
            elif isinstance(kind, Several):
                self._lists.append(np.array([len(value), *(x.address for x in value)], np.uint64))
                whole[word] = self._lists[-1].ctypes.data
            elif isinstance(kind, StructType):
                whole[word] = value.address
            elif kind == types.float64:
                self.memory[word] = value
            else:
                whole[word] = int(value) % 2**64

    @classmethod
    def slot(cls, name: str) -> int:
        """The number by which a tape knows a float field, when the struct is its controls."""
        word, kind = cls._numba_type_.members[name]
        if kind != types.float64:
            raise TypeError(f"{cls.__name__}.{name} must be a float to be a control")
        return word


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    raw = np.zeros(size + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)


def _numba_type(annotation: object) -> types.Type:
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    if get_origin(annotation) is tuple:
        return Several(_numba_type(get_args(annotation)[0]))
    return getattr(annotation, "_numba_type_", None) or _SCALARS[annotation]  # type: ignore[index]
