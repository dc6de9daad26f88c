"""Compiled code on disk, safe for many processes at once.

numba's own cache notices changes to one source file only, shares an index between writers and
trusts what it reads. Here an entry is one file that appears atomically and carries a checksum, and
its name covers the package's source, the compiler's versions and settings, and the CPU. A damaged
or unreadable entry is compiled again, and a folder that cannot be written to is simply not used. An
entry's modification time is that of its last use, and the oldest go when the folder is full.
"""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable
from functools import cache, lru_cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import platformdirs
from numba.core import serialize
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.types import unliteral
from numba.core.typing import Signature

from ..version import __version__
from .linking import HelperCompiler, KernelCompiler

_Function = TypeVar("_Function", bound=Callable[..., object])
_building = threading.RLock()
#: A process trims a folder at its first entry, and then after each such share of the limit
#: (empirical).
_SLACK = 0.02
_written = defaultdict[Path, float](lambda: float("inf"))


def cache_folder() -> Path:
    """Where compiled code is kept: `PATHMI_XR_CACHE`, or else the user's cache folder."""
    folder = os.environ.get("PATHMI_XR_CACHE") or platformdirs.user_cache_dir("pathmi_xr")
    return Path(os.path.expanduser(folder))


@cache
def _build() -> tuple[str, ...]:
    sources = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        sources.update(path.read_bytes())
    return __version__, sources.hexdigest(), numba.__version__, llvmlite.__version__, sys.version


def _settings() -> tuple[object, ...]:
    """The environment's settings of numba that change the machine code."""
    config = numba.config
    return config.BOUNDSCHECK, config.OPT, config.LOOP_VECTORIZE, config.SLP_VECTORIZE


class DiskCache(NullCache):
    """Takes the place of numba's cache for one function."""

    def __init__(self, name: str) -> None:
        self.name = name

    def _path(self, signature: Signature, codegen: Codegen) -> Path:
        arguments = tuple(getattr(signature, "args", signature))
        key = (self.name, str(arguments), codegen.magic_tuple(), _build(), _settings())
        return cache_folder() / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:40]}.kernel"

    def load_overload(self, sig: Signature, target_context: BaseContext) -> CompileResult | None:
        stored = self.read(sig, target_context.codegen())
        if stored is None:
            return None
        target_context.refresh()
        return CompileResult._rebuild(target_context, *stored)

    def save_overload(self, sig: Signature, result: CompileResult) -> None:
        if not result.library.has_dynamic_globals:
            self.write(sig, result.codegen, result._reduce())

    def read(self, signature: Signature, codegen: Codegen) -> Any:
        """What was written, or None."""
        path = self._path(signature, codegen)
        try:
            content = path.read_bytes()
        except OSError:
            return None
        if content[:32] != _checksum(path, content[32:]):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return pickle.loads(content[32:])

    def write(self, signature: Signature, codegen: Codegen, code: object) -> None:
        path = self._path(signature, codegen)
        payload = serialize.dumps(code)
        scratch = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            scratch.write_bytes(_checksum(path, payload) + payload)
            scratch.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                scratch.unlink()
        # Looking through a full folder takes longer than compiling a tape.
        _written[path.parent] += len(payload)
        if _written[path.parent] > _SLACK * _size_limit():
            _written[path.parent] = 0.0
            _evict(path.parent)


def _evict(folder: Path) -> None:
    """Drop the entries that were used longest ago, and the leftovers of killed writers."""
    room = _size_limit()
    entries = []
    with contextlib.suppress(OSError):
        for path in folder.iterdir():
            if re.fullmatch(r"[0-9a-f]{40}\.(kernel|[0-9a-f]{32}\.tmp)", path.name):
                with contextlib.suppress(OSError):
                    entries.append((path.stat(), path))
    for facts, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        room -= facts.st_size
        if room < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def _size_limit() -> float:
    text = os.environ.get("PATHMI_XR_CACHE_MB") or "256"
    if not re.fullmatch(r"\d+\.?\d*", text):
        raise ValueError(f"PATHMI_XR_CACHE_MB must be a number of megabytes, not {text!r}.")
    return 1e6 * float(text)


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


#: Kernels allocate nothing, so they need no reference counts; dask's threads run them in parallel.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def _refuse_without_jit(*_: object) -> None:
    """Kernels call machine code by its address, which plain Python cannot do."""
    raise RuntimeError(
        "Simulating and filtering need numba's compiler, which NUMBA_DISABLE_JIT has switched off. "
        "Unset that variable, and start Python again."
    )


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls, and keep it on disk."""
    if numba.config.DISABLE_JIT:
        return cast(_Function, _refuse_without_jit)
    dispatcher = numba.njit(**_OPTIONS, pipeline_class=KernelCompiler)(function)
    dispatcher._cache = DiskCache(f"{function.__module__}.{function.__qualname__}")
    return dispatcher


def _for_kernels(function: _Function, **options: bool) -> _Function:
    if numba.config.DISABLE_JIT:
        return function
    settings = {**_OPTIONS, "no_cpython_wrapper": True, "no_rewrites": True, **options}
    dispatcher = numba.njit(**settings, pipeline_class=HelperCompiler)(function)
    resolve = dispatcher.get_call_template
    # numba would otherwise compile it anew for each literal number that it is called with.
    dispatcher.get_call_template = lambda x, named: resolve(tuple(map(unliteral, x)), named)
    return dispatcher


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call. It is kept on disk inside them."""
    return _for_kernels(function)


def inlined(function: _Function) -> _Function:
    """A helper that is too small, or called too often, to pay for passing its arrays."""
    return _for_kernels(function, forceinline=True)


def pruned(function: _Function) -> _Function:
    """A helper whose branches on `argument is not None` are not compiled for None."""
    # numba drops a dead branch only among its rewrites.
    return _for_kernels(function, no_rewrites=False)


def view(function: _Function) -> _Function:
    """A helper that returns part of an array, which without reference counts must be pasted in."""
    return numba.njit(inline="always")(function)


def built_once(build: _Function) -> _Function:
    """Remember a program in this process, and let one thread build it while the others wait."""
    remembered = lru_cache(maxsize=64)(build)

    @wraps(build)
    def locked(*arguments: object) -> object:
        with _building:
            return remembered(*arguments)

    return cast(_Function, locked)
