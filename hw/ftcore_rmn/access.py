"""Blocks as Python sees them, and the text and numbers in their payloads."""

import numpy as np
from numpy.typing import NDArray

from ftcore import InputError
from ftcore_rmn.blocks import NOTHING_NEW, Block, read_newest, write_paced
from ftcore_rmn.layout import AFTER, CHECKSUM, PAYLOAD, Place
from ftcore_rmn.mapping import Ring
from ftcore_rmn.settings import RingSettings

Words = NDArray[np.uint32]


class Reader:
    def __init__(self, ring: Ring, place: Place) -> None:
        self._memory = ring.view(place)
        self._block = Block(self._memory)
        self._seen = (0, 0)

    @property
    def owner(self) -> int:
        """Who wrote the last block that was read."""
        return self._block.owner

    @property
    def damaged(self) -> int:
        return self._block.damaged

    @property
    def has_news(self) -> bool:
        return (self._memory[AFTER], self._memory[CHECKSUM]) != self._seen

    def read(self) -> Words | None:
        """Return the payload if it is new and whole."""
        if not self.has_news:
            return None
        block = self._block
        payload = np.empty(block.capacity, np.uint32)  # Pages that go unused are never touched.
        length = read_newest(block, payload)
        self._seen = (block.seen_sequence, block.seen_checksum)
        return None if length == NOTHING_NEW else payload[:length].copy()


class Writer:
    def __init__(self, ring: Ring, place: Place, owner: int, what: str = "a block") -> None:
        self._memory = ring.view(place)
        self._block = Block(self._memory, owner)
        self._ring, self._place, self._what = ring, place, what
        self._written: tuple[Words, Words] | None = None

    def write(self, payload: Words) -> None:
        check_room(self._ring, self._place, len(payload), self._what)
        payload = np.array(payload, np.uint32)
        write_paced(self._block, payload)
        self._written = (self._memory[:PAYLOAD].copy(), payload)

    @property
    def is_intact(self) -> bool:
        """Whether the ring still holds what was written last."""
        if self._written is None:
            return True
        header, payload = self._written
        found = self._memory[PAYLOAD : PAYLOAD + len(payload)]
        return np.array_equal(self._memory[:PAYLOAD], header) and np.array_equal(found, payload)

    def mend(self) -> None:
        if self._written is not None and not self.is_intact:
            self.write(self._written[1])


def open_ring(settings: RingSettings, overwrite: bool = False) -> Ring:
    """It compiles now, rather than between two heartbeats."""
    ring = Ring(settings, overwrite)
    block, payload = Block(np.zeros(PAYLOAD, np.uint32)), np.zeros(0, np.uint32)
    write_paced(block, payload)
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
