"""Keep machine code on disk, under the fingerprint of all that went into it."""

import contextlib
import functools
import logging
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

from ftcore.compiled.fingerprint import Fingerprint, fingerprint
from ftcore.compiled.internals import blaming_numba, require

# Of each function: enough for several processors, settings and types of argument. One that holds
# an address is new at every start, so there must be a limit.
_KEPT_VERSIONS = 16

log = logging.getLogger("ftcore")

require(FunctionCache, "load_overload", "save_overload", "_index_key")


def attach_cache(compiled: Any, function: Callable[..., Any], options: Any) -> None:
    require(compiled, "_cache")
    try:
        compiled._cache = _Cache(function, options)
    except RuntimeError:
        _announce(
            logging.WARNING,
            "no cache folder is writable, so the loop is compiled at every start; "
            "set NUMBA_CACHE_DIR to one that is",
        )


class _Cache(FunctionCache):  # type: ignore[misc]
    """Each version has an index of its own. numba numbers the entries of an index with no lock,
    so two machines that shared one could be given each other's code."""

    def __init__(self, function: Callable[..., Any], options: Any) -> None:
        super().__init__(function)
        require(self, "_cache_file")
        self._function, self._options = function, options
        self._name = self._impl.filename_base.rpartition("-")[0]  # Less the line that it is on.
        self._missed: dict[Any, Fingerprint] = {}

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return "the only entry"

    def load_overload(self, signature: Any, context: Any) -> Any:
        with blaming_numba():
            context.refresh()  # So that numba knows of every overload.
            found, version = self._choose_version(signature, context.codegen())
            try:
                compiled = super().load_overload(signature, context)
            except (OSError, EOFError, pickle.UnpicklingError):  # Damaged: start it afresh.
                compiled = None
                self._remove(version)
        if compiled is None:
            self._missed[signature] = found
            # Python shows only warnings until the host asks for more.
            level = logging.INFO if log.isEnabledFor(logging.INFO) else logging.WARNING
            _announce(level, "compiling the loop, which takes up to a minute the first time")
        else:
            with contextlib.suppress(OSError):
                os.utime(Path(self.cache_path, f"{version}.nbi"))
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with blaming_numba():
            found, version = self._choose_version(signature, compiled.codegen)
            if found.doubt:
                log.info("%s is not cached: %s", self._name, found.doubt)
            elif found == self._missed.get(signature) and not compiled.library.has_dynamic_globals:
                with contextlib.suppress(OSError):  # A full disk only slows the next start.
                    self._make_room(version)
                    super().save_overload(signature, compiled)

    def _choose_version(self, signature: Any, codegen: Any) -> tuple[Fingerprint, str]:
        """Point numba at the files for the function as it is now. Their name is returned too."""
        found = fingerprint(self._function, self._options, signature, codegen)
        version = f"{self._name}-{found.digest}"
        self._cache_file = IndexDataCacheFile(self.cache_path, version, found.digest)
        return found, version

    def _make_room(self, version: str) -> None:
        """Remove those that have gone unused for longest."""
        indexes = Path(self.cache_path).glob(f"{self._name}-*.nbi")
        others = [index for index in indexes if index.stem != version]
        others.sort(key=lambda index: index.stat().st_mtime_ns, reverse=True)
        for index in others[_KEPT_VERSIONS - 1 :]:
            self._remove(index.stem)

    def _remove(self, version: str) -> None:
        with contextlib.suppress(OSError):
            for file in sorted(Path(self.cache_path).glob(f"{version}.*")):
                file.unlink(missing_ok=True)


@functools.cache
def _announce(level: int, message: str) -> None:
    """Say it once."""
    log.log(level, message)
