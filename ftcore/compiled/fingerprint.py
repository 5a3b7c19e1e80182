"""Digest all that the compiler bakes into a function's machine code.

numba freezes every global and closure variable that a function reads, and links in whatever it
calls. So this follows the live objects, not the source files. Libraries count by their version.
"""

import builtins
import enum
import hashlib
import inspect
import os
import sys
import weakref
from collections.abc import Iterator
from types import CellType, EllipsisType, FunctionType, ModuleType, NoneType
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target
from numba.core.typing.templates import Signature, builtin_registry
from numba.extending import _Intrinsic

from ftcore.compiled.bytecode import read_code

_LIBRARIES = ("llvmlite", "numba", "numpy")
_PYTHONS_FOLDER = os.path.dirname(enum.__file__)
_PLAIN = {NoneType, EllipsisType, bool, int, float, complex, str, bytes, range}
_COMPILER_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
    "ENABLE_AVX",
    "JIT_COVERAGE",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
    "USING_SVML",
)
_OPAQUE = object()  # What cannot be compared from one start to the next.

# A kernel is compiled once in a process, and keeps the values of that moment. None if unknown.
_first_seen: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


class Fingerprint(NamedTuple):
    digest: str
    doubt: str | None
    """Why the code that this process would compile may not be what the digest says."""


def fingerprint(function: Any, options: Any, signature: Any, codegen: Any) -> Fingerprint:
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    settings = [getattr(numba.config, name, None) for name in _COMPILER_SETTINGS]
    walk = _Walk(repr((versions, settings, codegen.magic_tuple())))
    return Fingerprint(walk.digest((function, options, signature)), walk.doubt)


class _Walk:
    """Functions and classes may refer to each other in circles, so they wait in a queue."""

    def __init__(self, compiler: str) -> None:
        self.doubt: str | None = None
        self._compiler = compiler
        self._queue: list[Any] = []
        self._places: dict[int, int] = {}
        self._met: list[Any] = []  # By the one that is being described.
        self._names: set[str] = set()
        self._inside: set[int] = set()  # A list may hold itself.

    def digest(self, root: Any) -> str:
        total = hashlib.sha256(self._compiler.encode())
        done = 0
        while root:
            total.update(self._describe(root).encode() + self._queue_those_met())
            while done < len(self._queue):
                total.update(self._definition(self._queue[done]) + self._queue_those_met())
                done += 1
            root = [one for one in _added_methods(self._names) if id(one) not in self._places]
        return total.hexdigest()[:32]

    def _queue_those_met(self) -> bytes:
        """Return their places, since a name alone may stand for several."""
        met, self._met = self._met, []
        for one in met:
            if self._places.setdefault(id(one), len(self._queue)) == len(self._queue):
                self._queue.append(one)
        return repr([self._places[id(one)] for one in met]).encode()

    def _definition(self, one: Any) -> bytes:
        parts = _class_parts(one) if isinstance(one, type) else self._function_parts(one)
        digest = hashlib.sha256(self._describe(parts).encode()).digest()
        self._compare_with_first(one, (digest, [id(other) for other in self._met]))
        return digest

    def _compare_with_first(self, one: Any, seen: Any) -> None:
        if _first_seen.setdefault(one, seen) != seen:
            _first_seen[one] = None
            self.doubt = self.doubt or f"{one.__name__} may have been compiled with other values"

    def _function_parts(self, function: FunctionType) -> list[Any]:
        code = read_code(function.__code__)
        self._names |= code.names
        imports = [
            self._unknown(f"an import of {name}") for name in code.imports if not _is_library(name)
        ]
        values = [_look_up(function, path) for path in code.paths]
        defaults = (function.__defaults__, function.__kwdefaults__)
        return [code.digest, defaults, function.__closure__, values, imports, _overloads(function)]

    def _describe(self, value: Any) -> str:
        if type(value) in _PLAIN:
            return repr(value)
        if type(value) is tuple:
            return f"({','.join(map(self._describe, value))})"
        if isinstance(value, FunctionType | type):
            name = f"{_module_of(value)}:{value.__qualname__}"
            if not _is_library(_module_of(value)):
                self._met.append(value)
            elif isinstance(value, FunctionType):
                name += self._describe((*_overloads(value), vars(value).get("__wrapped__")))
            return name
        if isinstance(value, Dispatcher):
            self._compare_with_first(value, self._compiler)
        parts = _OPAQUE if id(value) in self._inside else _parts(value)
        if parts is _OPAQUE:
            return self._unknown(f"a {type(value).__name__}")
        self._inside.add(id(value))
        description = f"{self._describe(type(value))}<{self._describe(parts)}>"
        self._inside.remove(id(value))
        return description

    def _unknown(self, what: str) -> str:
        """Nothing is ever saved under a digest with this mark, so nothing is found there."""
        self.doubt = self.doubt or f"it uses {what}, which cannot be followed"
        return "?"


def _parts(value: Any) -> Any:
    """What tells an object from the others of its class."""
    match value:
        case types.Omitted():
            return value.value
        case types.Type():
            return value.key
        case Dispatcher():
            # Compiled before we looked, or perhaps from numba's own cache, which goes stale.
            if value.overloads or type(getattr(value, "_cache", None)) is FunctionCache:
                _first_seen.setdefault(value.py_func, None)
            return value.py_func, value.targetoptions, value.locals
        case _Intrinsic():
            return value.__wrapped__
        case enum.Enum():
            return value.name, value.value
        case tuple() | list():
            return tuple(value)
        case dict():
            return tuple(value.items())
        case set() | frozenset() if all(type(one) in _PLAIN for one in value):
            return sorted(map(repr, value))
        case slice():
            return value.start, value.stop, value.step
        case np.ndarray() | np.generic() if not value.dtype.hasobject:
            content = hashlib.sha256(value.tobytes()).hexdigest()
            return repr(value.dtype), value.shape, value.strides, content
        case np.dtype() | ir.Type() | ir.Constant():
            return str(value)
        case Signature():
            return value.return_type, value.args
        case CellType() if value != CellType():
            return value.cell_contents
        case weakref.ref():
            return value()
        case staticmethod() | classmethod():
            return value.__func__
        case property():
            return value.fget, value.fset
        case ModuleType() if _is_library(value.__name__):
            return value.__name__
    return _routine_parts(value) if _is_library_routine(value) else _OPAQUE


def _routine_parts(routine: Any) -> Any:
    return getattr(routine, "__module__", None), routine.__name__, _overloads(routine)


def _class_parts(kind: type) -> list[Any]:
    if issubclass(kind, enum.Enum):
        return [kind.__bases__, [(name, one.value) for name, one in kind.__members__.items()]]
    if "_numba_type_" in {*vars(kind), *inspect.get_annotations(kind)}:
        return [vars(kind).get("_numba_type_")]  # A struct's layout. Its methods are for Python.
    fields = getattr(kind, "_fields", ()) if issubclass(kind, tuple) else ()
    members = {
        name: one
        for name, one in vars(kind).items()
        if isinstance(one, FunctionType | staticmethod | classmethod)
        or not (name.startswith(("__", "_abc_")) or name in fields)
    }
    beside = []
    if issubclass(kind, types.Type):  # No kernel names the code that implements a type.
        beside = [
            one
            for one in vars(sys.modules[kind.__module__]).values()
            if isinstance(one, FunctionType | type) and one.__module__ == kind.__module__
        ]
    return [kind.__bases__, members, beside]


def _module_of(one: Any) -> str:
    """A function's `__module__` may be that of another which it wraps."""
    return str(one.__globals__.get("__name__") if isinstance(one, FunctionType) else one.__module__)


def _is_library(module: str) -> bool:
    package = module.partition(".")[0]
    if package not in sys.stdlib_module_names:
        return package in _LIBRARIES
    source = getattr(sys.modules.get(package), "__file__", None) or ""  # A user may have a wave.py.
    return source.startswith(_PYTHONS_FOLDER) or not source.endswith(".py")


def _is_library_routine(value: Any) -> bool:
    """One in C, such as `len` or `np.sin`, and not a method of something that may change."""
    if not (callable(value) and hasattr(value, "__name__")):
        return False
    owner = getattr(value, "__self__", None)
    if isinstance(owner, ModuleType):
        return _is_library(owner.__name__)
    is_known = _is_library(type(value).__module__) and bool(_templates(value))
    return is_known or isinstance(owner, type)


def _templates(routine: Any) -> Any:
    kind = cpu_target.typing_context._get_global_type(routine)
    return getattr(kind, "templates", ())


def _overloads(routine: Any) -> list[Any]:
    """What a user has told numba to compile in its place."""
    found: list[Any] = []
    for template in _templates(routine):
        if overload := getattr(template, "_overload_func", None):
            if not _is_library(_module_of(overload)):
                found.append((overload, template._jit_options))
        elif isinstance(routine, FunctionType) and not _is_library(_module_of(routine)):
            found.append(_OPAQUE)  # It is lowered by code that cannot be found from here.
    return found


def _added_methods(names: set[str]) -> Iterator[Any]:
    """Those that a user has given to numba's types, with `overload_method` or the like."""
    for template in builtin_registry.attributes:
        if getattr(template, "_attr", None) in names:
            overload = template._overload_func
            if not _is_library(_module_of(overload)):
                yield overload


def _look_up(function: FunctionType, path: tuple[str, ...]) -> Any:
    """A global, or a member of a module. A name that is missing fails when it is compiled."""
    value = function.__globals__.get(path[0], vars(builtins).get(path[0]))
    for name in path[1:]:
        if isinstance(value, ModuleType):
            value = getattr(value, name, None)
    return value
