"""Map the ring into memory. A card and a file differ only in that a file can be made and lost."""

import contextlib
import ctypes
import fcntl
import logging
import mmap
import os
import stat
import time
import weakref
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ftcore import InputError
from ftcore_rmn.layout import MAGIC, MIN_BYTES, VERSION, Place
from ftcore_rmn.settings import RingSettings

log = logging.getLogger("ftcore")

_MIB = 2**20
_UNFINISHED = b"ftcore is making this ring"  # If its maker is killed, the next node finishes it.
_MAP_FIXED = 0x10
_MENDING_S = 0.3  # Nodes that are running send the header several times within this.


class Ring:
    """`words` stays at one address for good, even if the file is deleted and made anew."""

    def __init__(self, settings: RingSettings, overwrite: bool = False) -> None:
        self.settings = settings
        self.path = settings.location
        self.size = settings.size_mib * _MIB
        with self._opened(overwrite) as (descriptor, self.size):
            # The mapping goes when this does. Python's own would keep the file open in children.
            self.words = np.frombuffer(mmap.mmap(-1, self.size), np.uint32)
            self._map(descriptor, mmap.MAP_SHARED, settings.offset_bytes)
            self._identity = _identity(os.fstat(descriptor))
            self.is_file = stat.S_ISREG(os.fstat(descriptor).st_mode)
        _rings.add(self)
        self._header = [MAGIC, VERSION, self.size]
        self._complaint = ""
        self.refresh()

    def view(self, place: Place) -> NDArray[np.uint32]:
        end = place.start + place.size if place.size else self.size
        return self.words[place.start // 4 : end // 4]

    def refresh(self) -> None:
        """Follow the path to a new file if it has one, and send the header to every copy."""
        if self.is_file and not self._is_current():
            try:
                self._remap()
            except InputError as error:
                if str(error) != self._complaint:
                    log.warning("staying on the old ring: %s", error)
                self._complaint = str(error)
        _put_header(self.words, self._header)

    def _is_current(self) -> bool:
        try:
            return _identity(self.path.stat()) == self._identity
        except OSError:
            return False

    def _remap(self) -> None:
        """Put the new file under the old addresses, which compiled code may be using right now."""
        with self._opened(overwrite=False, patience_s=0) as (descriptor, size):
            if size < self.size:
                raise InputError(f"the new ring {self.path} is too small: it has shrunk")
            self._map(descriptor, mmap.MAP_SHARED, self.settings.offset_bytes)
            self._identity = _identity(os.fstat(descriptor))
            self._header[2] = size
        log.warning("the ring %s has been made anew", self.path)

    def _map(self, descriptor: int, flags: int, offset: int) -> None:
        call = ctypes.CDLL(None, use_errno=True).mmap
        integer, pointer = ctypes.c_int, ctypes.c_void_p
        call.argtypes = [pointer, ctypes.c_size_t, integer, integer, integer, ctypes.c_int64]
        call.restype = pointer
        address, access = self.words.ctypes.data, mmap.PROT_READ | mmap.PROT_WRITE
        if call(address, self.size, access, flags | _MAP_FIXED, descriptor, offset) != address:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    @contextlib.contextmanager
    def _opened(self, overwrite: bool, patience_s: float = _MENDING_S) -> Iterator[tuple[int, int]]:
        """Yield a descriptor of a ring with a good header, and the ring's size."""
        # A card whose driver is not loaded must not turn into a file.
        may_create = self.path.absolute().parent.as_posix() != "/dev"
        try:
            descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT * may_create, 0o600)
            try:
                self._make_room(descriptor)
                yield descriptor, self._read_header(descriptor, overwrite, patience_s)
            finally:
                os.close(descriptor)
        except OSError as error:
            raise InputError(f"cannot use the ring {self.path}: {error.strerror}") from None

    def _make_room(self, descriptor: int) -> None:
        facts = os.fstat(descriptor)
        if self.settings.path is None and facts.st_uid != os.getuid():
            raise InputError(f"the ring {self.path} belongs to another user; set rmn.path")
        if stat.S_ISCHR(facts.st_mode):
            return
        if not stat.S_ISREG(facts.st_mode):
            raise InputError(f"the ring {self.path} is neither a file nor a card's device")
        fcntl.flock(descriptor, fcntl.LOCK_EX)  # Nodes that start together make it only once.
        try:
            if os.pread(descriptor, len(_UNFINISHED), 0) in (b"", _UNFINISHED):
                self._refuse_if_small(self.size)
                self._fill(descriptor)
        finally:
            fcntl.flock(descriptor, fcntl.LOCK_UN)

    def _fill(self, descriptor: int) -> None:
        """Real pages: with holes, a full disk would be a SIGBUS in the middle of the night."""
        end = self.settings.offset_bytes + self.size
        try:
            os.pwrite(descriptor, _UNFINISHED, 0)
            while (size := os.fstat(descriptor).st_size) < end:
                os.pwrite(descriptor, bytes(min(end - size, _MIB)), size)
            os.pwrite(descriptor, bytes(len(_UNFINISHED)), 0)
            header = np.array([MAGIC, VERSION, self.size], np.uint32)
            os.pwrite(descriptor, header.tobytes(), self.settings.offset_bytes)
        except OSError:
            os.ftruncate(descriptor, 0)
            raise

    def _read_header(self, descriptor: int, overwrite: bool, patience_s: float) -> int:
        facts, offset = os.fstat(descriptor), self.settings.offset_bytes
        is_file = stat.S_ISREG(facts.st_mode)
        room = facts.st_size - offset if is_file else 2**32
        self._refuse_if_small(room)
        page = np.frombuffer(mmap.mmap(descriptor, mmap.PAGESIZE, offset=offset), np.uint32)
        if not overwrite and _header_of(page) != [MAGIC, VERSION, self.size]:
            time.sleep(patience_s)  # Even a blank card may be part of a ring that is in use.
        if overwrite or _is_blank(page):
            heard = 0 if overwrite else _header_of(page)[2]
            self._refuse_if_small(size := heard or min(room // _MIB * _MIB, self.size))
            _put_header(page, [MAGIC, VERSION, size])
        magic, version, size = _header_of(page)
        remedy = "Delete the file" if is_file else "Run `ftcore rmn format`"
        if magic != MAGIC or (version == VERSION and size % _MIB):
            raise InputError(
                f"{self.path} holds something that is not an ftcore ring. "
                f"{remedy} if that is of no value, or set rmn.path."
            )
        if version != VERSION:
            raise InputError(
                f"the ring {self.path} has layout version {version}, and this release has "
                f"version {VERSION}. {remedy} once its nodes have stopped."
            )
        self._refuse_if_small(size if size <= room else room, max(size, MIN_BYTES))
        return size

    def _refuse_if_small(self, size: int, needed: int = MIN_BYTES) -> None:
        if size < needed:
            raise InputError(
                f"the ring {self.path} is too small: it has {max(size, 0) / _MIB:.3g} MiB, "
                f"and needs {needed / _MIB:.4g}. See rmn.size_mib."
            )


def _leave_rings() -> None:
    """A forked child gets blank memory in their place, so that it can never speak as us."""
    while _rings:
        _rings.pop()._map(-1, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS, 0)


_rings: weakref.WeakSet[Ring] = weakref.WeakSet()
os.register_at_fork(after_in_child=_leave_rings)


def _header_of(words: NDArray[np.uint32]) -> list[int]:
    """Magic, version and bytes. Word by word, here and below: a card takes nothing wider."""
    return [int(words[index]) for index in range(3)]


def _put_header(words: NDArray[np.uint32], header: list[int]) -> None:
    for index, word in enumerate(header):
        words[index] = word


def _is_blank(page: NDArray[np.uint32]) -> bool:
    """Whether it holds only zeros, and perhaps a part of a header whose rest was lost."""
    magic, version, size = header = _header_of(page)
    if all(header) or magic not in (0, MAGIC) or version not in (0, VERSION) or size % _MIB:
        return False
    return not any(page[index] for index in range(len(header), len(page)))


def _identity(facts: os.stat_result) -> tuple[int, int]:
    """The mapping keeps the old file alive, so a new one cannot have the same number."""
    return facts.st_dev, facts.st_ino
