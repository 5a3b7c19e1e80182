"""One stream as compiled code reads and writes it.

Some writers start by truncating the old file, and to touch a mapping of it then is a SIGBUS. So the
kernel does every copy, and fails where we would be killed: `pread` takes from the file, and
`preadv` puts into the mapping from a file of our own. Neither can change a stream's size.
"""

import time
from typing import Any

import numpy as np

from ftcore.compiled import (
    Floats1,
    Ints1,
    Struct,
    address_of,
    array_at,
    call_c,
    fence,
    kernel,
    load_acquire,
    store_release,
    struct_at,
)
from ftcore_isio.streams.layouts import SHAPE_AT, WRITE_FLAG_AFTER_COUNT, WRITE_TIME_AT
from ftcore_isio.streams.libc import Libc

AT_CNT1, BEFORE_CNT1, BY_CNT0 = range(3)  # where a circular buffer's newest slice is
DRAFT_TIME_AT, DRAFT_PIXELS_AT = 8, 24  # A draft is: write flag, time, pixels, count, write flag.

_SHAPE_WORD, _TIME_WORD = SHAPE_AT // 8, WRITE_TIME_AT // 8
_FLAG_WORDS = WRITE_FLAG_AFTER_COUNT // 8
_MOST_POSTS = 10  # that a semaphore is left holding
_MOST_DRAINED = 10_000
_NS_PER_S = 10**9


class View(Struct):
    descriptor: int
    count_word: int
    pixels_at: int
    datatype: int
    elements: int  # of one frame
    frame_bytes: int
    slices: int
    newest_slice: int
    semaphore: int  # the address of the one to wait on, or zero
    posts: Ints1  # those of the ones to post
    identity: Ints1  # (5,) the header's words for the version and the shape
    header: Ints1  # as last read, with the first few pixels
    header_bytes: int
    copy: Ints1  # of a frame
    second_copy: Ints1
    draft_descriptor: int
    draft: int  # where that file is mapped
    pieces: Ints1  # the address in the stream and the length of each part of a draft
    libc: Libc


class Link(Struct):
    """To whichever file has a stream's name now."""

    offered: Ints1  # (1,) the address of its view
    in_use: Ints1  # (1,) Once this is the same, older views may be closed.


view_at, link_at = struct_at(View), struct_at(Link)


def identity_of(header: Ints1) -> Ints1:
    return header[[0, *range(_SHAPE_WORD, _SHAPE_WORD + 4)]]


@kernel
def follow(link: Link) -> View:
    """The newest view. The one from the call before must no longer be used."""
    store_release(link.in_use, 0, load_acquire(link.offered, 0))
    return current(link)


@kernel
def current(link: Link) -> View:
    view: View = view_at(link.in_use[0])
    return view


@kernel
def read_header(view: View) -> bool:
    """Return False if the file is no longer the stream that it was."""
    same = _read(view, view.header, view.header_bytes, 0) and view.header[0] == view.identity[0]
    for word in range(1, len(view.identity)):
        same &= view.header[_SHAPE_WORD + word - 1] == view.identity[word]
    return bool(same)


@kernel
def count_of(view: View) -> int:
    return int(view.header[view.count_word])


@kernel
def is_being_written(view: View) -> bool:
    return bool(view.header[view.count_word + _FLAG_WORDS] & 0xFF)


@kernel
def write_time_ns(view: View) -> int:
    return int(view.header[_TIME_WORD] * _NS_PER_S + view.header[_TIME_WORD + 1])


@kernel
def utc_ns(libc: Libc) -> int:
    call_c(libc.clock_gettime, (time.CLOCK_REALTIME, address_of(libc.result)))
    return int(libc.result[0] * _NS_PER_S + libc.result[1])


@kernel
def copy_frame(view: View, copy: Ints1) -> bool:
    """The newest by the last header that was read. It may be torn."""
    index = view.header[view.count_word + (view.newest_slice != BY_CNT0)]
    index = (index - (view.newest_slice != AT_CNT1)) % view.slices
    return _read(view, copy, view.frame_bytes, view.pixels_at + index * view.frame_bytes)


@kernel
def decode(view: View, address: int, values: Floats1) -> None:
    """From elements of the stream's datatype."""
    _convert(view.datatype, address, len(values), values, False)


@kernel
def first_elements(view: View, values: Floats1) -> None:
    """As they were when the header was read."""
    decode(view, address_of(view.header) + view.pixels_at, values)


@kernel
def write_frame(view: View, values: Floats1) -> bool:
    """After `read_header`. One value fills the whole frame. All must fit the datatype."""
    _convert(view.datatype, view.draft + DRAFT_PIXELS_AT, view.elements, values, True)
    time_ns, written = utc_ns(view.libc), array_at(view.draft + DRAFT_TIME_AT, 2, np.int64)
    written[0], written[1] = time_ns // _NS_PER_S, time_ns % _NS_PER_S
    array_at(view.draft + DRAFT_PIXELS_AT + view.frame_bytes, 1, np.int64)[0] = count_of(view) + 1
    pieces = (address_of(view.pieces), len(view.pieces) // 2)
    copied = call_c(view.libc.preadv, (view.draft_descriptor, *pieces, DRAFT_TIME_AT - 1))
    post(view)
    return bool(copied == view.frame_bytes + 26)


@kernel
def post(view: View) -> None:
    libc = view.libc
    for semaphore in view.posts:
        libc.result[0] = 0
        call_c(libc.sem_getvalue, (semaphore, address_of(libc.result)))
        if libc.result[0] < _MOST_POSTS:
            call_c(libc.sem_post, (semaphore,))


@kernel
def drain(view: View) -> None:
    for _ in range(_MOST_DRAINED if view.semaphore else 0):
        if call_c(view.libc.sem_trywait, (view.semaphore,)) != 0:
            return


@kernel
def await_post(view: View, deadline_ns: int) -> bool:
    deadline = view.libc.result
    deadline[0], deadline[1] = deadline_ns // _NS_PER_S, deadline_ns % _NS_PER_S
    arguments = (view.semaphore, time.CLOCK_MONOTONIC, address_of(deadline))
    return bool(call_c(view.libc.sem_clockwait, arguments) == 0)


@kernel
def _read(view: View, words: Ints1, size: int, offset: int) -> bool:
    fence()
    return bool(call_c(view.libc.pread, (view.descriptor, address_of(words), size, offset)) == size)


@kernel
def _convert(datatype: int, address: int, count: int, values: Floats1, outwards: bool) -> None:
    if datatype == 1:
        _move(array_at(address, count, np.uint8), values, outwards, True)
    elif datatype == 2:
        _move(array_at(address, count, np.int8), values, outwards, True)
    elif datatype == 3:
        _move(array_at(address, count, np.uint16), values, outwards, True)
    elif datatype == 4:
        _move(array_at(address, count, np.int16), values, outwards, True)
    elif datatype == 5:
        _move(array_at(address, count, np.uint32), values, outwards, True)
    elif datatype == 6:
        _move(array_at(address, count, np.int32), values, outwards, True)
    elif datatype == 7:
        _move(array_at(address, count, np.uint64), values, outwards, True)
    elif datatype == 8:
        _move(array_at(address, count, np.int64), values, outwards, True)
    elif datatype == 9:
        _move(array_at(address, count, np.float32), values, outwards, False)
    else:
        _move(array_at(address, count, np.float64), values, outwards, False)


@kernel
def _move(elements: Any, values: Floats1, outwards: bool, whole: bool) -> None:
    if not outwards:
        for index in range(len(values)):
            values[index] = elements[index]
    elif len(values) == 1:
        value = np.rint(values[0]) if whole else values[0]
        for index in range(len(elements)):
            elements[index] = value
    else:
        for index in range(len(values)):
            elements[index] = np.rint(values[index]) if whole else values[index]
