"""Copy many pieces of other programs' streams, in order, with one system call.

Some writers start by truncating the old file, and to touch a mapping of it then is a SIGBUS. So the
kernel does every copy, and fails where we would be killed. It copies between the streams' mappings
and a file of our own, so it cannot change a stream's size. A call takes as long as copying 10 kB.
"""

import mmap
import os
import weakref

import numpy as np

from ftcore.compiled import Ints1, Struct, address_of, call_c, fence, kernel
from ftcore_isio.streams.libc import Libc

_WORD = 8
_PIECES_A_STREAM = 10  # padding included
_HEADER_BYTES = 1024


class Batch(Struct):
    descriptor: int
    scratch: int  # where that file is mapped
    size: int  # of the pieces so far
    count: int
    pieces: Ints1  # the address and the size of each
    padding: Ints1  # (1,) what fills up a piece's last word
    libc: Libc

    def __init__(self, streams: int, elements: int) -> None:
        """With room for this many headers, and frames of this many elements in all."""
        descriptor, size = os.memfd_create("ftcore"), _HEADER_BYTES * (streams + 1) + 8 * elements
        weakref.finalize(self, os.close, descriptor)
        os.write(descriptor, bytes(size))
        vars(self)["_pages"] = pages = np.frombuffer(mmap.mmap(descriptor, 0), np.uint8)
        pages.fill(0)
        super().__init__(
            descriptor=descriptor,
            scratch=pages.ctypes.data,
            pieces=np.zeros(2 * _PIECES_A_STREAM * streams),
            padding=[0],
            libc=Libc(),
        )


@kernel
def add(batch: Batch, address: int, size: int) -> int:
    """Return where our side of this piece is, until the batch after this one."""
    ours = batch.scratch + batch.size
    _append(batch, address, size)
    if size % _WORD:
        _append(batch, address_of(batch.padding), -size % _WORD)
    return ours


@kernel
def fetch(batch: Batch) -> bool:
    """Copy from the streams. Return False if one of them has been cut short."""
    return _copy(batch, batch.libc.pwritev)


@kernel
def deliver(batch: Batch) -> bool:
    """Copy to the streams, likewise."""
    return _copy(batch, batch.libc.preadv)


@kernel
def _append(batch: Batch, address: int, size: int) -> None:
    batch.pieces[2 * batch.count], batch.pieces[2 * batch.count + 1] = address, size
    batch.count, batch.size = batch.count + 1, batch.size + size


@kernel
def _copy(batch: Batch, function: int) -> bool:
    count, size, batch.count, batch.size = batch.count, batch.size, 0, 0
    fence()
    arguments = (batch.descriptor, address_of(batch.pieces), count, 0)
    return count == 0 or bool(call_c(function, arguments) == size)
