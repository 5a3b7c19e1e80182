"""The toolkit for code that runs on the loop's thread: ftcore's own, and a backend's."""

from ftcore.compiled.jit import CFunction, c_function, entry, kernel
from ftcore.compiled.mailbox import Mailbox, receive
from ftcore.compiled.memory import array_at, load_acquire, store_release
from ftcore.compiled.struct import (
    Bools1,
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Ints2,
    Struct,
    struct_at,
)

__all__ = [
    "Bools1",
    "CFunction",
    "Floats1",
    "Floats2",
    "Floats3",
    "Ints1",
    "Ints2",
    "Mailbox",
    "Struct",
    "array_at",
    "c_function",
    "entry",
    "kernel",
    "load_acquire",
    "receive",
    "store_release",
    "struct_at",
]
