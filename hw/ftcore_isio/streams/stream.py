"""Open a stream that another program owns, or make one of our own."""

import contextlib
import fcntl
import math
import mmap
import os
import stat
import struct
from pathlib import Path
from typing import Literal, Self

import numpy as np

from ftcore import InputError
from ftcore_isio.settings import SUFFIX
from ftcore_isio.streams import layouts, libc, view
from ftcore_isio.streams.batch import Batch
from ftcore_isio.streams.layouts import SEMAPHORE_BYTES, Header, UnfinishedError

SliceRule = Literal["cnt1", "before_cnt1", "cnt0"]

_SLICE_RULES = {"cnt1": view.AT_CNT1, "before_cnt1": view.BEFORE_CNT1, "cnt0": view.BY_CNT0}
_USUAL_RULES = {"0.0.01": "before_cnt1", "xaosim": "cnt0", "1.04": "cnt1", "2.00": "cnt1"}
_NAMED_SEMAPHORES = Path("/dev/shm")
_XAOSIM_SEMAPHORES = 10
_MOST_SEMAPHORES = 100
_PEEKED_ELEMENTS = 16


class Stream:
    """Open until `close`. Each failure is an `InputError` that names the stream."""

    def __init__(self, path: Path, newest_slice: SliceRule | None = None) -> None:
        """With a `newest_slice`, a third axis is a circular buffer whatever the header says."""
        self.path, self.name = path, path.name.removesuffix(SUFFIX)
        self._undo = contextlib.ExitStack()
        self._mapping: np.ndarray | None = None
        try:
            self.descriptor, self._writable = _open(path)
            self._undo.callback(os.close, self.descriptor)
            self.header = header = layouts.read_header(self.descriptor)
        except (OSError, InputError) as error:
            self.close()
            raise self._named(error) from None
        self._rule = newest_slice or _USUAL_RULES[header.layout.name]
        circular = header.circular or (newest_slice is not None and len(header.shape) == 3)
        self.shape = header.shape[circular:]
        """Of one frame."""
        self.elements = math.prod(self.shape)
        self.identity = self._identity()
        """It differs for a stream that has been made again."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._undo.close()
        self._mapping = None

    def count(self) -> int:
        return layouts.read_count(self.descriptor, self.header)

    def for_reading(self, semaphore: int | None = None, waits: bool = True) -> view.View:
        """It waits on the semaphore of this number, or else on the last that nobody has taken."""
        usable = waits and libc.Libc().sem_clockwait
        return self._view(semaphore=self._take_semaphore(semaphore) if usable else 0, posts=[])

    def for_writing(self) -> view.View:
        if not self._writable:
            raise InputError(f"this user may not write to the stream {self.path}")
        if self.shape != self.header.shape:
            raise InputError(f"the stream {self.path} is a circular buffer, and cannot be written")
        posts = [self._semaphore(number) for number in range(self._semaphore_count())]
        return self._view(posts=[address for address in posts if address])

    def for_waking(self, number: int) -> view.View:
        if not (address := self._semaphore(number)):
            raise UnfinishedError(f"the stream {self.path} has no semaphore {number} to post")
        return self._view(posts=[address])

    def semaphore_name(self, number: int | str) -> str:
        """xaosim names them as if every stream were in /dev/shm."""
        is_xaosim = self.header.layout.name == "xaosim"
        folder = "/dev/shm" if is_xaosim else str(self.path.absolute().parent)
        return f"{folder.replace('/', '.')}.{self.name}_sem{number:0>2}"

    def _view(self, posts: list[int], semaphore: int = 0) -> view.View:
        header, layout = self.header, self.header.layout
        if self.elements > layouts.MAX_FRAME_ELEMENTS:
            limit = f"over the limit of {layouts.MAX_FRAME_ELEMENTS:,} elements in a frame"
            raise InputError(f"the stream {self.path} is {header}, {limit}")
        frame_bytes = self.elements * header.dtype.itemsize
        peeked_bytes = min(self.elements, _PEEKED_ELEMENTS) * header.dtype.itemsize
        start = os.pread(self.descriptor, layout.pixels_at, 0).ljust(layout.pixels_at, b"\0")
        made = view.View(
            mapping=self._address(),
            count_word=layout.count_at // 8,
            pixels_at=layout.pixels_at,
            datatype=header.datatype,
            elements=self.elements,
            frame_bytes=frame_bytes,
            slices=header.pixel_bytes // frame_bytes,
            newest_slice=_SLICE_RULES[self._rule],
            identity=view.identity_of(np.frombuffer(start, np.int64)),
            header=np.zeros(layout.pixels_at // 8 + _PEEKED_ELEMENTS),
            header_bytes=layout.pixels_at + peeked_bytes,
            copy=np.zeros(math.ceil(frame_bytes / 8)),
            batch=Batch(1, self.elements),
            libc=libc.Libc(),
            posts=posts,
            semaphore=semaphore,
        )
        try:
            if layouts.read_header(self.descriptor) != header:
                raise UnfinishedError("changed while it was opened")
        except InputError as error:
            raise self._named(error) from None
        self._undo.callback(lambda: made)  # Compiled code holds only its address.
        return made

    def _semaphore_count(self) -> int:
        """xaosim says that it has none even when it makes them."""
        return min(self.header.semaphores, _MOST_SEMAPHORES) or _XAOSIM_SEMAPHORES

    def _semaphore(self, number: int) -> int:
        """Its address, or zero."""
        header = self.header
        if not header.layout.holds_semaphores:
            if address := libc.open_semaphore(self.semaphore_name(number)):
                self._undo.callback(libc.close_semaphore, address)
            return address
        is_whole = os.fstat(self.descriptor).st_size >= header.readers_at
        if self._writable and number < header.semaphores and is_whole:
            live = layouts.has_live_semaphores(self.descriptor, header)
            return live * (self._address() + header.semaphores_at + number * SEMAPHORE_BYTES)
        return 0

    def _take_semaphore(self, number: int | None) -> int:
        """From the last, since programs that never look who is waiting use the first few."""
        numbers = range(self._semaphore_count())[::-1]
        free = (one for one in numbers if not _is_alive(self._reader(one)))
        if (number := next(free, None) if number is None else number) is None:
            return 0
        if (address := self._semaphore(number)) and self._reader(number) is not None:
            self._set_reader(number, os.getpid())
            self._undo.callback(self._give_back, number)
        return address

    def _give_back(self, number: int) -> None:
        if self._reader(number) == os.getpid():
            self._set_reader(number, -1)

    def _reader(self, number: int) -> int | None:
        word = os.pread(self.descriptor, 4, self.header.readers_at + 4 * number)
        known = number < self.header.semaphores and len(word) == 4
        return int.from_bytes(word, "little", signed=True) if known else None

    def _set_reader(self, number: int, process: int) -> None:
        if self._writable and self._address():
            assert self._mapping is not None
            place = self._mapping[self.header.readers_at + 4 * number :][:4]
            with contextlib.suppress(OSError), open(os.memfd_create("ftcore"), "r+b", 0) as own:
                own.write(struct.pack("<i", process))
                os.preadv(own.fileno(), [place.data], 0)

    def _address(self) -> int:
        if self._mapping is None:
            try:
                access = mmap.PROT_READ | mmap.PROT_WRITE * self._writable
                pages = mmap.mmap(self.descriptor, 0, mmap.MAP_SHARED | mmap.MAP_POPULATE, access)
            except (OSError, ValueError):
                pages = None
            if pages is None or len(pages) < self.header.layout.pixels_at + self.header.pixel_bytes:
                raise self._named(UnfinishedError("changed while it was opened"))
            self._mapping = np.frombuffer(pages, np.uint8)
        return self._mapping.ctypes.data

    def _identity(self) -> object:
        facts, semaphores = os.fstat(self.descriptor), []
        for number in range(self._semaphore_count()):
            with contextlib.suppress(OSError):
                file = _NAMED_SEMAPHORES / f"sem.{self.semaphore_name(number)}"
                semaphores.append(file.stat().st_ino)
        created = os.pread(self.descriptor, 16, layouts.CREATION_TIME_AT)
        return facts.st_dev, facts.st_ino, facts.st_size, self.header, created, semaphores

    def _named(self, error: Exception) -> InputError:
        if isinstance(error, FileNotFoundError):
            return UnfinishedError(f"there is no stream {self.path}")
        if isinstance(error, InputError):
            return type(error)(f"the stream {self.path} {error}")
        return InputError(f"cannot open the stream {self.path}: {getattr(error, 'strerror', '')}")


class OwnStream(Stream):
    """Made here, and removed by `close`. It replaces only one that a dead ftcore has left."""

    def __init__(self, path: Path, header: Header) -> None:
        _remove_if_abandoned(path)
        name, draft = path.name.removesuffix(SUFFIX), path.with_name(f".{path.name}.{os.getpid()}")
        try:
            with draft.open("xb") as file:  # Every page is written, or a full disk is a SIGBUS.
                file.write(layouts.blank_file(name, header, os.fstat(file.fileno()).st_ino))
            super().__init__(draft)
            self.path, self.name = path, name
            fcntl.flock(self.descriptor, fcntl.LOCK_EX)
            self._make_semaphores()
            os.link(draft, path)  # It appears whole, and never over another.
            self._undo.callback(self._remove)
        except OSError as error:
            if hasattr(self, "_undo"):
                self.close()
            raise InputError(f"cannot make the stream {path}: {error.strerror}") from None
        finally:
            draft.unlink(missing_ok=True)

    def _make_semaphores(self) -> None:
        header = self.header
        if header.layout.holds_semaphores:
            for offset in range(header.semaphores_at, header.readers_at, SEMAPHORE_BYTES):
                libc.initialise_semaphore(self._address() + offset)
            return
        for name in map(self.semaphore_name, (*range(header.semaphores), "log")):
            if address := libc.open_semaphore(name, create=True):
                libc.close_semaphore(address)
                self._undo.callback(libc.remove_semaphore, name)

    def _remove(self) -> None:
        with contextlib.suppress(OSError):
            if os.path.samestat(self.path.stat(), os.fstat(self.descriptor)):
                self.path.unlink()


def _open(path: Path) -> tuple[int, bool]:
    """A descriptor, and whether it can be written to."""
    if not stat.S_ISREG(path.stat().st_mode):
        raise InputError("is not a plain file")
    try:
        return os.open(path, os.O_RDWR), True
    except OSError:
        return os.open(path, os.O_RDONLY), False


def _is_alive(process: int | None) -> bool:
    try:
        return process is not None and process > 0 and os.getpgid(process) >= 0
    except OSError:
        return False


def _remove_if_abandoned(path: Path) -> None:
    if not os.path.lexists(path):
        return
    with contextlib.suppress(InputError, OSError), Stream(path) as old:
        if layouts.is_ours(old.descriptor, old.header):
            fcntl.flock(old.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            path.unlink()
            return
    raise InputError(
        f"the stream {path} is another program's. Give other names in isio.frames and "
        "isio.mirrors, or delete it if that program has ended."
    )
