"""The toolkit for code that runs on the loop's thread: ftcore's own, and a backend's."""

from ftcore.compiled.internals import blaming_numba

with blaming_numba():
    from ftcore.compiled.jit import c_function, entry, kernel
    from ftcore.compiled.mailbox import Mailbox, receive
    from ftcore.compiled.memory import (
        address_of,
        array_at,
        call_c,
        fence,
        load_acquire,
        store_release,
    )
    from ftcore.compiled.struct import (
        Bools1,
        Floats1,
        Floats2,
        Floats3,
        Ints1,
        Ints2,
        Struct,
        Words1,
        struct_at,
    )

__all__ = [
    "Bools1",
    "Floats1",
    "Floats2",
    "Floats3",
    "Ints1",
    "Ints2",
    "Mailbox",
    "Struct",
    "Words1",
    "address_of",
    "array_at",
    "c_function",
    "call_c",
    "entry",
    "fence",
    "kernel",
    "load_acquire",
    "receive",
    "store_release",
    "struct_at",
]
