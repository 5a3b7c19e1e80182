"""Our changes to numba's compiler, and the functions that exist only as LLVM IR.

numba optimises and assembles every function together with all that it calls, so a deep call tree
is compiled many times over. Doing that once, at the top, takes a third of the time.
"""

import secrets
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from ftcore.compiled.internals import blaming_numba, blaming_untested_numba, require

require(JITCodeLibrary, "_optimize_final_module", "_finalize_final_module")
require(Compiler, "compile_extra", "define_pipelines")
require(CPUDispatcher, "add_overload", "_compile_for_args")


class UniqueCompiler(Compiler):  # type: ignore[misc]
    """numba tells functions of one name apart by a count, which starts again in each process.

    Two that were cached by different processes could then share a symbol, and one run as the other.
    """

    def define_pipelines(self) -> Any:
        with blaming_numba():
            require(self.state.func_id, "unique_id")
            self.state.func_id.unique_id = secrets.randbelow(2**48)
        return super().define_pipelines()

    def compile_extra(self, function: Any) -> Any:
        with blaming_untested_numba():
            return super().compile_extra(function)


class _LinkOnlyLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _LinkOnlyCompiler(UniqueCompiler):
    def compile_extra(self, function: Any) -> Any:
        with blaming_numba():
            state = self.state
            state.flags.no_compile = True
            state.library = _LinkOnlyLibrary(state.targetctx.codegen(), function.__qualname__)
        compiled = super().compile_extra(function)
        key = object()  # Callers find the IR by what would be the entry point.
        with blaming_numba():
            state.targetctx.insert_user_function(key, compiled.fndesc, [compiled.library])
            return compiled._replace(entry_point=key)


class InnerFunction(CPUDispatcher):  # type: ignore[misc]
    """It is linked into whatever calls it."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        wrappers = {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        super().__init__(
            function, targetoptions=options | wrappers, pipeline_class=_LinkOnlyCompiler
        )

    def add_overload(self, compiled: Any) -> None:
        self.overloads[tuple(compiled.signature.args)] = compiled

    def _compile_for_args(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError(f"{self.__name__} is a kernel, which only compiled code can call")
