"""What a function's bytecode does, and which names it takes from outside."""

import dis
import functools
import hashlib
import sys
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple

# The low bit of their argument is a flag, and no part of the name's index.
_FLAGGED = ("LOAD_GLOBAL", "LOAD_ATTR") if sys.version_info >= (3, 12) else ("LOAD_GLOBAL",)


class Code(NamedTuple):
    """With that of the functions nested in it. Moving it in its file changes nothing."""

    digest: str
    paths: tuple[tuple[str, ...], ...]  # The globals that it reads, as in ("np", "pi").
    names: frozenset[str]
    imports: tuple[str, ...]


@functools.cache
def read_code(code: CodeType) -> Code:
    paths: list[tuple[str, ...]] = []
    imports = []
    in_path = False
    for operation, argument in _instructions(code):
        if operation == "LOAD_GLOBAL":
            paths.append((code.co_names[argument],))
        elif in_path and operation in ("LOAD_ATTR", "LOAD_METHOD"):
            paths[-1] += (code.co_names[argument],)
            continue
        elif operation == "IMPORT_NAME":
            imports.append(code.co_names[argument])
        in_path = operation == "LOAD_GLOBAL"
    names, constants = set(code.co_names), []
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            nested = read_code(constant)
            paths += nested.paths
            imports += nested.imports
            names |= nested.names
            constants.append(nested.digest)
        else:  # A set's order changes from one process to the next.
            is_set = isinstance(constant, frozenset)
            constants.append(repr(sorted(map(repr, constant)) if is_set else constant))
    arguments = (code.co_argcount, code.co_kwonlyargcount, code.co_flags, code.co_varnames)
    whole = (code.co_code, code.co_exceptiontable, code.co_names, arguments, constants)
    digest = hashlib.sha256(repr(whole).encode()).hexdigest()
    return Code(digest, tuple(dict.fromkeys(paths)), frozenset(names), tuple(imports))


def _instructions(code: CodeType) -> Iterator[tuple[str, int]]:
    """`dis.get_instructions` is several times slower, and this runs at every start."""
    high = 0
    for number, low in zip(code.co_code[::2], code.co_code[1::2], strict=True):
        if number == dis.EXTENDED_ARG:
            high = (high | low) << 8
        elif (operation := dis.opname[number]) != "CACHE":
            yield operation, (high | low) >> (operation in _FLAGGED)
            high = 0
