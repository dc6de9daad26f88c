"""Compile a kernel's helpers only as far as LLVM's text.

numba optimises each function together with all that it calls, and makes machine code for it. A
helper only ever runs inside a kernel, where all that is done again, and it is half of the wait.
"""

from types import SimpleNamespace

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult


class _Unbuilt(JITCodeLibrary):
    """A library that can be linked into another, and not run."""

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
