"""Decorators that compile functions for the loop's thread, with a cache that is never stale."""

import contextlib
import functools
import hashlib
import inspect
import logging
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import sigutils
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.extending import intrinsic as numba_intrinsic

from ftcore.compiled.inner import InnerFunction

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    # Without numba's runtime, a kernel that allocates does not compile.
    "_nrt": False,
    "error_model": "numpy",
}
# Each of these packages may call the kernels of those before it.
_LAYERS = [Path(__file__).parents[1] / name for name in ("compiled", "control", "realtime")]


def kernel(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return cast(Function, InnerFunction(function, _OPTIONS))


def entry(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    _attach_cache(dispatcher, function)
    return cast(Function, dispatcher)


def quick_entry(function: Function) -> Function:
    """Like `entry`, but keep the GIL: getting it back can cost more than the whole call."""
    dispatcher = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    _attach_cache(dispatcher, function)
    return cast(Function, dispatcher)


def intrinsic(typer: Callable[..., Any]) -> Any:
    """numba's `intrinsic`, for a type checker that cannot follow it."""
    return numba_intrinsic(typer)


class CFunction:
    """A function with the C calling convention, compiled when its address is first needed."""

    def __init__(self, function: Callable[..., int], signature: str) -> None:
        self._compiled = CFunc(function, sigutils.normalize_signature(signature), {}, _OPTIONS)
        _attach_cache(self._compiled, function)

    @functools.cached_property
    def address(self) -> int:
        self._compiled.compile()
        return cast(int, self._compiled.address)


def c_function(signature: str) -> Callable[[Callable[..., int]], CFunction]:
    """Compile a function to the C calling convention, given its numba signature."""
    return lambda function: CFunction(function, signature)


class _Cache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba stamps the cache with one source file, and so misses edits to the kernels it calls.
        self._cache_file._source_stamp = _fingerprint(Path(inspect.getfile(function)).parent)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), bool(numba.config.BOUNDSCHECK))

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):  # Damaged: start it afresh.
            compiled = None
            with contextlib.suppress(OSError):
                self.flush()
        if compiled is None:
            _announce("compiling the loop, which takes about half a minute the first time")
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk costs the next start time, no more.
            super().save_overload(signature, compiled)


@functools.cache
def _announce(message: str) -> None:
    """Say it once."""
    logging.getLogger("ftcore").info(message)


def _attach_cache(compiled: Any, function: Callable[..., Any]) -> None:
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:
        _announce("no cache folder is writable, so the loop is compiled at every start")


def _fingerprint(package: Path) -> tuple[bytes, ...]:
    """Digest the sources of a package and of every layer that its kernels may call."""
    beneath = _LAYERS[: _LAYERS.index(package)] if package in _LAYERS else _LAYERS
    return tuple(_digest(folder) for folder in [*beneath, package])


@functools.cache
def _digest(folder: Path) -> bytes:
    digest = hashlib.sha256()
    for source in sorted(folder.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()
