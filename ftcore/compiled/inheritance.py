"""Carry the state of one tree of structs over to another, which was made with other settings.

Nothing says which fields are settings and which are state. But a twin of the running tree, just
made, differs from the new one in the settings alone. Every field in which they agree is copied.
"""

from collections.abc import Collection, Iterator

import numpy as np

from ftcore.compiled.jit import kernel
from ftcore.compiled.memory import move_bytes
from ftcore.compiled.struct import Ints2, Struct


def plan_copies(running: Struct, twin: Struct, heir: Struct, anew: Collection[Struct]) -> Ints2:
    """Rows of destination, source and bytes. The heir's parts in `anew` are left as they are."""
    return np.array(list(_copies(running, twin, heir, anew)), np.int64).reshape(-1, 3)


def are_alike(one: Struct, other: Struct) -> bool:
    """In all their fields, and those of their parts."""
    if one.dtype != other.dtype or not np.array_equal(one.words, other.words):
        return False
    return all(are_alike(part, getattr(other, name)) for name, part in _parts(one))


@kernel
def make_copies(copies: Ints2) -> None:
    for row in range(len(copies)):
        move_bytes(copies[row, 0], copies[row, 1], copies[row, 2])


def _copies(
    running: Struct, twin: Struct, heir: Struct, anew: Collection[Struct]
) -> Iterator[tuple[int, int, int]]:
    if heir is running or heir in anew:
        return
    if heir.dtype == running.dtype:
        before, after = twin.words.view(np.uint8), heir.words.view(np.uint8)
        for kind, start, *_ in (heir.dtype.fields or {}).values():
            field = slice(start, start + kind.itemsize)
            if kind.itemsize and np.array_equal(before[field], after[field]):
                addresses = heir.words.ctypes.data + start, running.words.ctypes.data + start
                yield *addresses, kind.itemsize
    for name, part in _parts(heir):
        yield from _copies(getattr(running, name), getattr(twin, name), part, anew)


def _parts(struct: Struct) -> list[tuple[str, Struct]]:
    return [(name, part) for name, part in vars(struct).items() if isinstance(part, Struct)]
