"""Blocks as Python sees them, and the text and numbers in their payloads."""

import math
import zlib

import numpy as np
from numpy.typing import NDArray

from ftcore import InputError
from ftcore_rmn.blocks import NOTHING_NEW, Block, read_newest, write_again, write_paced, write_part
from ftcore_rmn.layout import AFTER, BEFORE, CHECKSUM, PAYLOAD, Place
from ftcore_rmn.mapping import Ring
from ftcore_rmn.settings import RingSettings

Words = NDArray[np.uint32]

_PART_WORDS = 2048  # of a long block that go out again with each beat
_SHORT_WORDS = 4096  # Any block of the feed is short.
_COPIES = 3  # Even with one word in a hundred lost, only one in a million is lost every time.


class Reader:
    """It takes single words from the ring and never a slice, which NumPy would read wide."""

    def __init__(self, ring: Ring, place: Place) -> None:
        self._memory = ring.view(place)
        self._block = Block(self._memory)
        self._seen = (0, 0)
        self._payload: Words | None = None
        self.is_unsure = False
        """Whether something has been written since the last whole block, but cannot be read."""

    @property
    def owner(self) -> int:
        """Who wrote the last block that was read."""
        return self._block.owner

    @property
    def damaged(self) -> int:
        return self._block.damaged

    @property
    def has_news(self) -> bool:
        return self._mark() != self._seen

    def skip(self) -> None:
        """Pass over what is there now."""
        self._seen = self._mark()

    def read(self) -> Words | None:
        """Return the payload if the block is new and whole. A repeat gives the same object."""
        if (mark := self._mark()) == self._seen:
            return None
        self.is_unsure = not (self._is_repeat(*mark) or self._copy())
        return None if self.is_unsure else self._payload

    def _mark(self) -> tuple[int, int]:
        return int(self._memory[AFTER]), int(self._memory[CHECKSUM])

    def _is_repeat(self, sequence: int, checksum: int) -> bool:
        """If the checksum fits the payload that is here already, a card need not be read."""
        if self._payload is None:
            return False
        start = np.array([sequence, self.owner, len(self._payload)], np.uint32)
        crc = zlib.crc32(self._payload.data, zlib.crc32(start.data))
        if crc != checksum or self._memory[BEFORE] != sequence:
            return False
        self._seen = self._block.seen_sequence, self._block.seen_checksum = sequence, checksum
        return True

    def _copy(self) -> bool:
        block = self._block
        payload = np.empty(block.capacity, np.uint32)  # Pages that go unused are never touched.
        length = read_newest(block, payload)
        self._seen = (block.seen_sequence, block.seen_checksum)
        if length != NOTHING_NEW:
            self._payload = payload[:length].copy()
        return length != NOTHING_NEW


class Writer:
    """Its own copy of the ring says nothing of what reached the others, so it never checks it."""

    def __init__(self, ring: Ring, place: Place, owner: int, what: str = "a block") -> None:
        self._block = Block(ring.view(place), owner)
        self._ring, self._place, self._what = ring, place, what
        self._payload = np.zeros(0, np.uint32)
        self._mended = 0  # words
        self.repeats: float = 0
        """How many more times `mend` is to send the last block. Set it as the need changes."""

    def write(self, payload: Words, repeats: float = math.inf) -> None:
        """A short block goes out several times at once, so that a lost word costs nothing."""
        self.write_once(payload)
        self.repeats = repeats
        for _ in range(_COPIES - 1 if len(payload) <= _SHORT_WORDS else 0):
            write_again(self._block, self._payload)

    def write_once(self, payload: Words) -> None:
        check_room(self._ring, self._place, len(payload), self._what)
        self._payload, self._mended = np.array(payload, np.uint32), 0
        write_paced(self._block, self._payload)

    def mend(self) -> None:
        """Send the next part of the last block again. What gets through adds up in each copy."""
        if self.repeats <= 0:
            return
        start, self._mended = self._mended, self._mended + _PART_WORDS
        write_part(self._block, self._payload, start, self._mended)
        if self._mended >= len(self._payload):
            self._mended, self.repeats = 0, self.repeats - 1


def open_ring(settings: RingSettings, overwrite: bool = False) -> Ring:
    """It compiles now, rather than between two heartbeats."""
    ring = Ring(settings, overwrite)
    block, payload = Block(np.zeros(PAYLOAD, np.uint32)), np.zeros(0, np.uint32)
    write_paced(block, payload)
    write_again(block, payload)
    write_part(block, payload, 0, 0)
    read_newest(block, payload)
    return ring


def check_room(ring: Ring, place: Place, words: int, what: str) -> None:
    if (excess := PAYLOAD + words - len(ring.view(place))) <= 0:
        return
    if place.size:
        raise InputError(f"{what} is too large for the ring: {4 * words} bytes of {place.size}")
    raise InputError(
        f"the ring {ring.path} is too small for {what}: delete it, and set rmn.size_mib to at "
        f"least {-(-(ring.size + 4 * excess) // 2**20)}"
    )


def text_words(text: str, words: int) -> Words:
    """UTF-8, cut or padded with zeros to fit."""
    return np.frombuffer(text.encode(errors="replace")[: 4 * words].ljust(4 * words, b"\0"), "<u4")


def words_text(words: Words) -> str:
    return words.tobytes().partition(b"\0")[0].decode(errors="ignore")


def integer_words(value: int) -> Words:
    return np.array([value], "<i8").view(np.uint32)


def words_integer(words: Words) -> int:
    return int.from_bytes(words[:2].tobytes(), "little", signed=True)
