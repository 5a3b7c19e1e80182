"""The loop's telemetry and events: messages of any length, in a circle of blocks."""

import numpy as np

from ftcore_rmn.access import Reader, Words, Writer
from ftcore_rmn.layout import FEED, FEED_BLOCKS, FEED_HEAD, PAYLOAD
from ftcore_rmn.mapping import Ring

_NUMBER, _PART, _PARTS, _CONTENT = range(4)
_PART_WORDS = FEED[0].size // 4 - PAYLOAD - _CONTENT
_MODULUS = 2**32


class FeedWriter:
    """It never waits, so a slow reader loses whole messages."""

    def __init__(self, ring: Ring, owner: int) -> None:
        self._writers = [Writer(ring, place, owner) for place in FEED]
        self._head = Writer(ring, FEED_HEAD, owner)
        self._number = 0

    def post(self, message: Words) -> None:
        starts = range(0, len(message), _PART_WORDS)
        for part, start in enumerate(starts):
            label = np.array([self._number, part, len(starts)], np.uint32)
            content = message[start : start + _PART_WORDS]
            self._writers[self._number % FEED_BLOCKS].write(np.concatenate([label, content]))
            self._number = (self._number + 1) % _MODULUS
        self._head.write(np.array([self._number], np.uint32))


class FeedReader:
    """It takes the messages of one loop, from the moment that it is made."""

    def __init__(self, ring: Ring, owner: int) -> None:
        self._readers = [Reader(ring, place) for place in FEED]
        self._head = Reader(ring, FEED_HEAD)
        self._owner = owner
        start = self._read_head() or 0
        self._number = None if self._head.is_unsure else start
        self.damaged = 0

    def take(self) -> list[Words]:
        if (end := self._read_head()) is None:
            return []
        unread = 0 if self._number is None else min((end - self._number) % _MODULUS, FEED_BLOCKS)
        self._number = end
        messages: list[Words] = []
        parts: list[Words] = []
        for number in range(end - unread, end):
            reader = self._readers[number % FEED_BLOCKS]
            before, words = reader.damaged, reader.read()
            self.damaged += reader.damaged - before
            if words is None or reader.owner != self._owner or len(words) <= _CONTENT:
                parts = []
                continue
            parts = parts if words[_PART] else []
            if words[_NUMBER] == number % _MODULUS and words[_PART] == len(parts):
                parts.append(words[_CONTENT:])
                if len(parts) == words[_PARTS]:
                    messages.append(np.concatenate(parts))
        return messages

    def _read_head(self) -> int | None:
        words = self._head.read()
        valid = words is not None and len(words) > 0 and self._head.owner == self._owner
        return int(words[0]) if valid and words is not None else None
