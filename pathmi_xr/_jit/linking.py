"""Compile a kernel's helpers only as far as LLVM's text.

numba optimises each function together with all that it calls, and makes machine code for it. A
helper only ever runs inside a kernel, where all that is done again, and it is half of the wait.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from graphlib import TopologicalSorter
from types import SimpleNamespace

from llvmlite.binding import ModuleRef, create_new_module_pass_manager
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult


class LeanLibrary(JITCodeLibrary):
    """A library that is optimised once and as a whole.

    numba also goes over each function first, and over the whole for its reference counts.
    """

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)

    def _optimize_functions(self, module: ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout


class TapeLibrary(LeanLibrary):
    """A library for a tape, which needs only a few of LLVM's passes.

    A tape is already in vectors and repeats no operation. The other passes would take a quarter of
    its compilation, and make it no faster.
    """

    def _optimize_final_module(self) -> None:
        passes = create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(self._final_module, self._codegen._pass_builder())


class _Unbuilt(JITCodeLibrary):
    """A library that can be linked into another, and not run."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        self.callees: list[JITCodeLibrary] = []

    def add_linking_library(self, library: JITCodeLibrary) -> None:
        """Linking now would copy a function once for each helper that leads to it."""
        self.callees.append(library)

    def _get_module_for_linking(self) -> ModuleRef:
        """Callers go in first, since LLVM takes from a module only what is called by then."""
        graph = {}
        pending = [self]
        while pending:
            library = pending.pop()
            if library not in graph:
                graph[library] = getattr(library, "callees", [])
                pending += graph[library]
        *others, root = map(
            JITCodeLibrary._get_module_for_linking, TopologicalSorter(graph).static_order()
        )
        whole = root.clone()
        for module in reversed(others):
            whole.link_in(module, preserve=True)
        return whole

    def _optimize_functions(self, module: object) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> SimpleNamespace:
        """With no machine code, there is nowhere to note the function's environment."""
        return SimpleNamespace(set_env=lambda *_: None)


class HelperCompiler(Compiler):
    """numba's compiler, with a library that is never built."""

    def compile_extra(self, func: object) -> CompileResult:
        self.state.library = _Unbuilt(self.state.targetctx.codegen(), "helper")
        return super().compile_extra(func)


@contextmanager
def without_collections() -> Iterator[None]:
    """Garbage collections would be a tenth of a compilation's time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class KernelCompiler(Compiler):
    """numba's compiler, with a lean library and without garbage collections."""

    def compile_extra(self, func: object) -> CompileResult:
        self.state.library = LeanLibrary(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()
        with without_collections():
            return super().compile_extra(func)
