"""Our changes to numba's compiler, and the functions that exist only as LLVM IR.

numba links, optimises and assembles every function together with all that it calls, so a deep call
tree is compiled many times over. We do that once, at the top.
"""

import contextlib
import gc
import secrets
from collections.abc import Iterator
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral

from ftcore.compiled.internals import blaming_numba, blaming_untested_numba, require

_OBJECTS_PER_COLLECTION = 50_000

require(JITCodeLibrary, "finalize", "_get_module_for_linking")
require(Compiler, "compile_extra", "define_pipelines")
require(CPUDispatcher, "add_overload", "get_call_template", "_compile_for_args")


@contextlib.contextmanager
def _collecting_seldom() -> Iterator[None]:
    """The compiler makes millions of objects, and Python would keep searching them for garbage.

    numba compiles under one lock, so these calls nest and never overlap.
    """
    before = gc.get_threshold()
    seldom = (max(before[0], _OBJECTS_PER_COLLECTION) if before[0] else 0, *before[1:])
    gc.set_threshold(*seldom)
    try:
        yield
    finally:
        if gc.get_threshold()[0] == seldom[0]:  # The host may have chosen its own meanwhile.
            gc.set_threshold(*before)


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
        with blaming_untested_numba(), _collecting_seldom():
            return super().compile_extra(function)


class _LinkOnlyLibrary(JITCodeLibrary):  # type: ignore[misc]
    """It holds one function. What that calls is linked in only when an entry point asks for it."""

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        # The linker drops a function that nothing calls yet, so callers go first.
        _, *callees = reversed(_callees_first(self, {}))
        module = _alone(self).clone()
        for callee in callees:
            module.link_in(_alone(callee), preserve=True)
        return module


def _callees_first(library: Any, found: dict[Any, None]) -> dict[Any, None]:
    if library not in found:
        if isinstance(library, _LinkOnlyLibrary):
            for callee in library._linking_libraries:
                _callees_first(callee, found)
        found[library] = None
    return found


def _alone(library: Any) -> Any:
    return JITCodeLibrary._get_module_for_linking(library)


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

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """numba would compile it again for each constant that is passed to it."""
        keywords = {name: unliteral(kind) for name, kind in dict(keywords).items()}
        return super().get_call_template(tuple(map(unliteral, arguments)), keywords)

    def add_overload(self, compiled: Any) -> None:
        self.overloads[tuple(compiled.signature.args)] = compiled

    def _compile_for_args(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError(f"{self.__name__} is a kernel, which only compiled code can call")
