"""One stream as compiled code reads and writes it.

Each of `ask_` and `draft_` adds pieces to a batch, which may serve several streams at once.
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
    kernel,
    load_acquire,
    store_release,
    struct_at,
)
from ftcore_isio.streams.batch import Batch, add, deliver, fetch
from ftcore_isio.streams.layouts import SHAPE_AT, WRITE_FLAG_AFTER_COUNT, WRITE_TIME_AT
from ftcore_isio.streams.libc import Libc

AT_CNT1, BEFORE_CNT1, BY_CNT0 = range(3)  # where a circular buffer's newest slice is

_SHAPE_WORD, _TIME_WORD = SHAPE_AT // 8, WRITE_TIME_AT // 8
_FLAG_WORDS = WRITE_FLAG_AFTER_COUNT // 8
_MOST_POSTS = 10  # that a semaphore is left holding
_MOST_DRAINED = 10_000
_NS_PER_S = 10**9


class View(Struct):
    mapping: int  # its address, which only the kernel may touch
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
    is_there: bool  # The file was still this stream then.
    copy: Ints1  # of a frame
    asked_header: int  # where a batch leaves it
    asked_frame: int
    batch: Batch  # for this stream alone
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
def ask_header(batch: Batch, view: View) -> None:
    """The write flag is read first as well, or a writer could finish between count and flag."""
    view.asked_header = add(batch, _flag_address(view), 1)
    add(batch, view.mapping, view.header_bytes)


@kernel
def take_header(view: View, fetched: bool) -> bool:
    """Return `is_there`."""
    header = view.header
    if fetched:
        words = array_at(view.asked_header, 1 + (view.header_bytes + 7) // 8, np.int64)
        for word in range(len(words) - 1):
            header[word] = words[1 + word]
        header[view.count_word + _FLAG_WORDS] |= words[0] & 0xFF
    view.is_there = fetched and header[0] == view.identity[0]
    for word in range(1, len(view.identity)):
        view.is_there &= header[_SHAPE_WORD + word - 1] == view.identity[word]
    return view.is_there


@kernel
def read_header(view: View) -> bool:
    ask_header(view.batch, view)
    return take_header(view, fetch(view.batch))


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
def ask_frame(batch: Batch, view: View) -> None:
    """The newest by the last header that was read. It may be torn."""
    index = view.header[view.count_word + (view.newest_slice != BY_CNT0)]
    index = (index - (view.newest_slice != AT_CNT1)) % view.slices
    address = view.mapping + view.pixels_at + index * view.frame_bytes
    view.asked_frame = add(batch, address, view.frame_bytes)


@kernel
def take_frame(view: View) -> bool:
    """Into `copy`. Return whether that held the same already."""
    copy, fetched = view.copy, array_at(view.asked_frame, len(view.copy), np.int64)
    difference = 0
    for word in range(len(copy)):
        difference |= copy[word] ^ fetched[word]
        copy[word] = fetched[word]
    return difference == 0


@kernel
def read_frame(view: View, values: Floats1) -> bool:
    """After `read_header`."""
    ask_frame(view.batch, view)
    fetched = fetch(view.batch)
    if fetched:
        decode(view, view.asked_frame, values)
    return fetched


@kernel
def decode(view: View, address: int, values: Floats1) -> None:
    """From elements of the stream's datatype."""
    _convert(view.datatype, address, len(values), values, False)


@kernel
def first_elements(view: View, values: Floats1) -> None:
    """As they were when the header was read."""
    decode(view, address_of(view.header) + view.pixels_at, values)


@kernel
def draft_frame(batch: Batch, view: View, values: Floats1) -> None:
    """After its header is read. One value fills the whole frame. All must fit the datatype."""
    time_ns = utc_ns(view.libc)
    _draft_word(batch, _flag_address(view), 1, 1)
    _draft_word(batch, view.mapping + WRITE_TIME_AT, 8, time_ns // _NS_PER_S)
    _draft_word(batch, view.mapping + WRITE_TIME_AT + 8, 8, time_ns % _NS_PER_S)
    pixels = add(batch, view.mapping + view.pixels_at, view.frame_bytes)
    _convert(view.datatype, pixels, view.elements, values, True)
    _draft_word(batch, view.mapping + 8 * view.count_word, 8, count_of(view) + 1)
    _draft_word(batch, _flag_address(view), 1, 0)


@kernel
def write_frame(view: View, values: Floats1) -> None:
    draft_frame(view.batch, view, values)
    if deliver(view.batch):
        post(view)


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
def _flag_address(view: View) -> int:
    return view.mapping + 8 * (view.count_word + _FLAG_WORDS)


@kernel
def _draft_word(batch: Batch, address: int, size: int, value: int) -> None:
    array_at(add(batch, address, size), 1, np.int64)[0] = value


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
