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
from numba.core.caching import FunctionCache, IndexDataCacheFile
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
# Kernels take constants from these too.
_CONSTANTS = sorted((Path(__file__).parents[1] / "base").glob("*.py"))
# A file may be edited after its import, and then what runs is no longer what is on the disk.
_imported: dict[Path, bytes] = {}


def kernel(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    _note_import(function)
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
        self._stamp = _fingerprint(Path(inspect.getfile(function)).parent)
        # It writes the index before the data, so a name used again could lead to the old code.
        name = f"{self._impl.filename_base}.{self._stamp}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, self._stamp)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), bool(numba.config.BOUNDSCHECK))

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):  # Damaged: start it afresh.
            compiled = None
            with contextlib.suppress(OSError):
                self._remove_files(lambda name: self._stamp in name)
        if compiled is None:
            _announce(
                logging.INFO, "compiling the loop, which takes about half a minute the first time"
            )
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk costs the next start time, no more.
            self._remove_files(lambda name: self._stamp not in name)
            super().save_overload(signature, compiled)

    def _remove_files(self, unwanted: Callable[[str], bool]) -> None:
        """Among this function's files, whichever line it was on when they were made."""
        function = self._impl.filename_base.rpartition("-")[0]
        for file in Path(self.cache_path).glob(f"{function}-*.nb[ic]"):
            if unwanted(file.name):
                file.unlink(missing_ok=True)


@functools.cache
def _announce(level: int, message: str) -> None:
    """Say it once."""
    logging.getLogger("ftcore").log(level, message)


def _attach_cache(compiled: Any, function: Callable[..., Any]) -> None:
    _note_import(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:
        _announce(
            logging.WARNING,
            "no cache folder is writable, so the loop is compiled at every start; "
            "set NUMBA_CACHE_DIR to one that is",
        )


def _note_import(function: Callable[..., Any]) -> None:
    source = Path(inspect.getfile(function))
    _imported[source] = _digest(source)


def _fingerprint(package: Path) -> str:
    """Digest the sources of a package and of all that its kernels may call or take values from."""
    if (package.parent / "__init__.py").exists() and package not in _LAYERS:
        return _fingerprint(package.parent)
    beneath = _LAYERS[: _LAYERS.index(package)] if package in _LAYERS else _LAYERS
    patterns = ("[!.]*.py", "*/[!.]*.py")
    sources = [f for one in [*beneath, package] for p in patterns for f in sorted(one.glob(p))]
    digest = hashlib.sha256(numba.__version__.encode())
    for source in [*_CONSTANTS, *sources]:
        digest.update(_imported.get(source) or _digest(source))
    return digest.hexdigest()[:16]


def _digest(source: Path) -> bytes:
    try:
        return hashlib.sha256(source.read_bytes()).digest()
    except OSError:  # Nor could Python have imported it.
        return b""
