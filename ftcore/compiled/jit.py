"""Decorators that compile functions for the loop's thread."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import sigutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic as numba_intrinsic

from ftcore.compiled.cache import attach_cache
from ftcore.compiled.inner import InnerFunction, UniqueCompiler
from ftcore.compiled.internals import blaming_numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    # Without numba's runtime, a kernel that allocates does not compile.
    "_nrt": False,
    "error_model": "numpy",
}


def kernel(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    _check_function(function)
    with blaming_numba():
        return cast(Function, InnerFunction(function, _OPTIONS))


def summing_kernel(function: Function) -> Function:
    """Like `kernel`, but its sums may be taken in any order, and so many terms at a time."""
    with blaming_numba():
        options = _OPTIONS | {"fastmath": {"reassoc"}}
        return cast(Function, InnerFunction(function, options))


def entry(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    return _entry(function, nogil=True)


def quick_entry(function: Function) -> Function:
    """Like `entry`, but keep the GIL: getting it back can cost more than the whole call."""
    return _entry(function, nogil=False)


def _entry(function: Function, nogil: bool) -> Function:
    _check_function(function)
    options = _OPTIONS | {"nogil": nogil, "no_cfunc_wrapper": True}
    with blaming_numba():
        dispatcher = numba.njit(pipeline_class=UniqueCompiler, **options)(function)
        if not numba.config.DISABLE_JIT:
            attach_cache(dispatcher, function, (options, UniqueCompiler))
    return cast(Function, dispatcher)


def intrinsic(typer: Callable[..., Any]) -> Any:
    """numba's `intrinsic`, for a type checker that cannot follow it."""
    return numba_intrinsic(typer)


class CFunction:
    """A function with the C calling convention, compiled when its address is first needed."""

    def __init__(self, function: Callable[..., int], signature: str) -> None:
        _check_function(function)
        types = sigutils.normalize_signature(signature)
        if types[1] is None:
            raise TypeError(f"the signature {signature!r} has no return type")
        with blaming_numba():
            self._compiled = CFunc(function, types, {}, _OPTIONS, UniqueCompiler)
            attach_cache(self._compiled, function, (_OPTIONS, UniqueCompiler))

    @functools.cached_property
    def address(self) -> int:
        self._compiled.compile()
        return cast(int, self._compiled.address)


def c_function(signature: str) -> Callable[[Callable[..., int]], CFunction]:
    """Compile a function to the C calling convention, given its numba signature."""
    return lambda function: CFunction(function, signature)


def _check_function(function: object) -> None:
    """Or numba would be blamed for it."""
    if not inspect.isfunction(function):
        raise TypeError(f"only a plain function can be compiled, not {function!r:.60}")
