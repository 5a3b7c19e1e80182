"""Where each version of ImageStreamIO keeps things in a stream's file, on x86-64."""

import math
import os
import struct
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ftcore import InputError

MAX_FRAME_ELEMENTS = 2**20
_TYPE_CODES = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8")
DATATYPES = {number: np.dtype(code) for number, code in enumerate(_TYPE_CODES, start=1)}
SHAPE_AT, CREATION_TIME_AT, WRITE_TIME_AT = 112, 152, 200
WRITE_FLAG_AFTER_COUNT = 24
SEMAPHORE_BYTES = 32

_SHAPE = struct.Struct("<B3x3IQB7xQ")  # axes, sizes with x first, elements, datatype, image type
_CIRCULAR, _PLAIN = 1, 2  # bits of the image type
_DAO_EXTRA_BYTES = 4112
_SHARED_SEMAPHORE = 128  # The C library puts this in the third word of one.
_SEMAPHORES = 10
_TRACES, _TRACE_BYTES = 10, 64
_OUR_MARK = b"ftcore"  # in place of the handle that only a stream on a GPU has


class Layout(NamedTuple):
    name: str
    semaphore_count_at: int
    count_at: int  # cnt0, and then cnt1
    pixels_at: int
    keyword_bytes: int

    @property
    def holds_semaphores(self) -> bool:
        """Otherwise they are named, and the system keeps them."""
        return self.name == "2.00"


LAYOUTS = {
    "0.0.01": Layout("0.0.01", 234, 240, 336, 120),
    "xaosim": Layout("xaosim", 234, 240, 336, 120),
    "1.04": Layout("1.04", 258, 264, 384, 128),
    "2.00": Layout("2.00", 258, 264, 384, 128),
}


class UnfinishedError(InputError):
    """A stream that its writer may still be making."""


@dataclass(frozen=True)
class Header:
    """What never changes in a stream."""

    layout: Layout
    shape: tuple[int, ...]  # x last
    datatype: int
    circular: bool = False
    semaphores: int = _SEMAPHORES
    keywords: int = 0

    @property
    def dtype(self) -> np.dtype[Any]:
        return DATATYPES[self.datatype]

    @property
    def pixel_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def semaphores_at(self) -> int:
        """Just after the keywords."""
        padding = -self.pixel_bytes % 8 * self.layout.holds_semaphores
        keyword_bytes = self.keywords * self.layout.keyword_bytes
        return self.layout.pixels_at + self.pixel_bytes + padding + keyword_bytes

    @property
    def readers_at(self) -> int:
        """The process id of whoever waits on each semaphore."""
        held = (self.semaphores + 1) * self.layout.holds_semaphores  # One more is for the log.
        return self.semaphores_at + held * SEMAPHORE_BYTES

    def __str__(self) -> str:
        return f"{' × '.join(map(str, self.shape[::-1]))} {self.dtype.name}"


def read_header(descriptor: int) -> Header:
    """Raises `InputError` with the end of a sentence about the stream."""
    size, start = os.fstat(descriptor).st_size, os.pread(descriptor, 384, 0)
    if len(start) < 336 or not any(start[:SHAPE_AT]):
        raise UnfinishedError("has no header")
    layout = _layout_of(start[:32].split(b"\0")[0].strip().decode("ascii", "replace"))
    axes, *sizes, elements, datatype, kind = _SHAPE.unpack_from(start, SHAPE_AT)
    shape = (elements,) if axes == 1 else tuple(sizes[:axes][::-1])  # xaosim gives one axis no size
    if not (1 <= axes <= 3 and 0 < elements == math.prod(shape)):
        raise InputError("has a damaged header: its sizes do not agree")
    if datatype not in DATATYPES:
        what = "complex numbers" if datatype in (11, 12) else f"datatype {datatype}"
        raise InputError(f"holds {what}, and only real numbers can be used")
    (semaphores,) = struct.unpack_from("<H", start, layout.semaphore_count_at)
    (keywords,) = struct.unpack_from("<H", start, layout.count_at + WRITE_FLAG_AFTER_COUNT + 2)
    circular = axes == 3 and bool(kind & _CIRCULAR)
    header = Header(layout, shape, datatype, circular, semaphores, keywords)
    if size < layout.pixels_at + header.pixel_bytes:
        raise UnfinishedError(f"is too short for {header}, as it is if the pixels are on a GPU")
    if layout.holds_semaphores and _is_built_for_dao(descriptor, header, size):
        raise InputError("has the layout 2.00 as it is built for dao, which is not supported")
    return header


def has_live_semaphores(descriptor: int, header: Header) -> bool:
    """Whether the file holds them, ready for use by several processes."""
    word = os.pread(descriptor, 4, header.semaphores_at + 8)
    return int.from_bytes(word, "little") == _SHARED_SEMAPHORE


def read_count(descriptor: int, header: Header) -> int:
    return int.from_bytes(os.pread(descriptor, 8, header.layout.count_at), "little")


def is_ours(descriptor: int, header: Header) -> bool:
    return os.pread(descriptor, len(_OUR_MARK), _mark_at(header.layout)) == _OUR_MARK


def blank_file(name: str, header: Header, inode: int) -> bytearray:
    """A whole stream with no frame yet. Any semaphores in it are still to be initialised."""
    layout, semaphores = header.layout, header.semaphores
    is_recent = layout.pixels_at == 384
    tail = b"\xff" * 8 * semaphores  # no readers, and no writers
    if is_recent:
        tail += bytes(8 * semaphores + _TRACES * _TRACE_BYTES)
    content = bytearray(header.readers_at) + tail
    struct.pack_into("32s80s", content, 0, layout.name.encode(), name.encode())
    sizes = (*header.shape[::-1], 0, 0)[:3]
    facts = (math.prod(header.shape), header.datatype, _CIRCULAR if header.circular else _PLAIN)
    _SHAPE.pack_into(content, SHAPE_AT, len(header.shape), *sizes, *facts)
    struct.pack_into("<2q", content, CREATION_TIME_AT, *divmod(time.time_ns(), 10**9))
    struct.pack_into("<H", content, layout.semaphore_count_at, semaphores)
    struct.pack_into(f"{len(_OUR_MARK)}s", content, _mark_at(layout), _OUR_MARK)
    if is_recent:  # creator, owner, shared, inode, not on a GPU; then traces, and the pixels' size
        struct.pack_into("<iiB7xQb", content, 216, os.getpid(), 0, 1, inode, -1)
        struct.pack_into("<H", content, 260, _TRACES)
        struct.pack_into("<Q", content, 312, header.pixel_bytes)
    else:
        struct.pack_into("<Bb", content, 216, 1, -1)
    return content


def _layout_of(version: str) -> Layout:
    if version in LAYOUTS:
        return LAYOUTS[version]
    known = f"The layouts are {', '.join(LAYOUTS)}."
    if version[:1].isdigit():
        raise InputError(f"has the layout {version!r}, which is not supported. {known}")
    raise InputError(
        f"starts with {version!r} and not a version, as in dao's own layout, "
        f"which is not supported. {known}"
    )


def _is_built_for_dao(descriptor: int, header: Header, size: int) -> bool:
    """Its header is longer, so nothing after that is where it should be."""
    spare_bytes = size - header.readers_at - 8 * header.semaphores + SEMAPHORE_BYTES
    return spare_bytes >= _DAO_EXTRA_BYTES and not has_live_semaphores(descriptor, header)


def _mark_at(layout: Layout) -> int:
    return layout.pixels_at - 64
