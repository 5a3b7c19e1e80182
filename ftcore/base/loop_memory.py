"""Memory in which a loop meets no page fault, even when the process forks.

A fork write-protects every private page, and a thread that then writes to one waits for the fork
to end and for the page to be copied. Shared pages are spared that. So a loop's state is in shared
pages, and a child swaps them for a private copy of what they held.
"""

import contextlib
import ctypes
import mmap
import os
import threading
import weakref
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ftcore.base.forks import in_children

CACHE_LINE = 64
_CHUNK_BYTES = 2**18
_STACK_BYTES = 2**17
_MAP_FIXED = 0x10
_IO_URING_SETUP, _IO_URING_REGISTER, _IO_URING_PARAMETER_BYTES = 425, 427, 120


class _OfThread(threading.local):
    spare: NDArray[np.uint8] | None = None  # What is left of a chunk, inside `for_a_loop`.
    copies: dict[int, bytes]  # By address, during a fork.


_mine = _OfThread()
_chunks: weakref.WeakValueDictionary[int, mmap.mmap] = weakref.WeakValueDictionary()
_libc = ctypes.CDLL(None, use_errno=True)


@contextlib.contextmanager
def for_a_loop() -> Iterator[None]:
    """The structs that this thread makes meanwhile are in shared pages."""
    before, _mine.spare = _mine.spare, np.empty(0, np.uint8)
    try:
        yield
    finally:
        _mine.spare = before


def aligned_zeros(size: int) -> NDArray[np.uint8]:
    """They start on a cache line, and every page has been written to."""
    padded = size + -size % CACHE_LINE
    if _mine.spare is None:
        block = np.full(padded + CACHE_LINE, 0, np.uint8)
        return block[-block.ctypes.data % CACHE_LINE :][:size]
    if padded > _CHUNK_BYTES:
        return _new_chunk(size)
    if padded > len(_mine.spare):
        _mine.spare = _new_chunk(_CHUNK_BYTES)
    block, _mine.spare = _mine.spare[:size], _mine.spare[padded:]
    return block


@contextlib.contextmanager
def pinned_stack() -> Iterator[None]:
    """Spare this thread's stack too, where Linux allows it.

    A stack cannot be shared, since the C library writes to it in the child. But a fork copies
    pages that are pinned for I/O at once, and leaves ours alone. io_uring serves only to pin them.
    """
    with contextlib.ExitStack() as undo:
        if os.uname().sysname == "Linux":
            word, parameters = ctypes.c_long, ctypes.create_string_buffer(_IO_URING_PARAMETER_BYTES)
            if (ring := _libc.syscall(word(_IO_URING_SETUP), word(1), parameters)) >= 0:
                undo.callback(os.close, ring)
                undo.enter_context(in_children(undo.close))
                # A thread's identity is the address of its record, which is on top of its stack.
                top = threading.get_ident() + 1024
                span = (ctypes.c_size_t * 2)(top - _STACK_BYTES, _STACK_BYTES)
                _libc.syscall(word(_IO_URING_REGISTER), word(ring), word(0), span, word(1))
        yield


def _new_chunk(size: int) -> NDArray[np.uint8]:
    chunk = mmap.mmap(-1, size)
    block = np.frombuffer(chunk, np.uint8)
    block.fill(0)
    _chunks[block.ctypes.data] = chunk
    return block


def _copy_chunks() -> None:
    """Before the fork, since the parent may have moved on by the time that the child runs."""
    _mine.copies = {address: chunk[:] for address, chunk in _chunks.copy().items()}


def _make_chunks_private() -> None:
    access = mmap.PROT_READ | mmap.PROT_WRITE
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_FIXED
    for address, chunk in _chunks.items():
        content = _mine.copies.pop(address, None) or chunk[:]
        place = ctypes.c_void_p(address), ctypes.c_size_t(len(chunk))
        if _libc.mmap(*place, access, flags, -1, ctypes.c_int64(0)) == -1:
            raise MemoryError(os.strerror(ctypes.get_errno()))
        chunk[:] = content
    _chunks.clear()
    _mine.spare = None


os.register_at_fork(
    before=_copy_chunks,
    after_in_parent=lambda: _mine.copies.clear(),
    after_in_child=_make_chunks_private,
)
