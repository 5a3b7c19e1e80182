"""The C library's functions, for Python and for compiled code."""

import ctypes
import os

from ftcore.compiled import Ints1, Struct

_library = ctypes.CDLL(None)
_library.sem_open.restype = ctypes.c_void_p
_FUNCTIONS = (
    "pwritev",
    "preadv",
    "clock_gettime",
    "sem_clockwait",
    "sem_trywait",
    "sem_getvalue",
    "sem_post",
)


class Libc(Struct):
    """Addresses, which differ at every start. One that this system lacks is zero."""

    pwritev: int
    preadv: int
    clock_gettime: int
    sem_clockwait: int
    sem_trywait: int
    sem_getvalue: int
    sem_post: int
    result: Ints1  # (2,) a time or a value, for one thread

    def __init__(self) -> None:
        found = {name: getattr(_library, name, 0) for name in _FUNCTIONS}
        addresses = {name: ctypes.cast(one, ctypes.c_void_p).value for name, one in found.items()}
        super().__init__(2, **{name: address or 0 for name, address in addresses.items()})


def open_semaphore(name: str, create: bool = False) -> int:
    """Its address, or zero."""
    return _library.sem_open(os.fsencode(name), os.O_CREAT * create, 0o666, 0) or 0


def close_semaphore(address: int) -> None:
    _library.sem_close(ctypes.c_void_p(address))


def remove_semaphore(name: str) -> None:
    _library.sem_unlink(os.fsencode(name))


def initialise_semaphore(address: int) -> None:
    _library.sem_init(ctypes.c_void_p(address), 1, 0)
