"""Who is on the ring. Locks and process ids do not cross it, so each role has a heartbeat."""

import asyncio
import secrets
import time
from enum import IntEnum

import numpy as np

from ftcore import InputError
from ftcore_rmn.access import Reader, Writer, text_words, words_text
from ftcore_rmn.layout import Place
from ftcore_rmn.mapping import Ring

BEAT_S = 0.05

_NAME_WORDS, _MESSAGE_WORDS = 48, 64
_CONFIRMING_S = 2 * BEAT_S
# A pause of the watcher itself, or of the whole machine, is not held against the watched.
_LONGEST_LOOK_S = 0.1


class Life(IntEnum):
    ABSENT = 0
    RUNNING = 1
    LEFT = 2
    FAILED = 3


class SecondWriterError(InputError):
    """Another living node writes this role's blocks."""


class Watch:
    """Follows one role's heartbeat. Call `look` often."""

    def __init__(self, ring: Ring, place: Place) -> None:
        self.reader = Reader(ring, place)
        self.owner = self.damaged = 0
        self.life = Life.ABSENT
        self.name = self.message = ""
        self._timeout_s = ring.settings.timeout_s
        self._has_beaten = False
        self._silent_s, self._looked_s = 0.0, time.monotonic()
        self.look()
        self._has_beaten = False  # What was there already may be a dead node's.

    @property
    def alive(self) -> bool:
        return self._has_beaten and self.life == Life.RUNNING and not self.vacant

    @property
    def dead(self) -> bool:
        return self.life == Life.RUNNING and self.vacant

    @property
    def vacant(self) -> bool:
        """Neither this nor `alive` holds, until a node has had time to show which it is."""
        may_be_held = self.life == Life.RUNNING or self.reader.is_unsure
        return not may_be_held or self._silent_s > self._timeout_s

    def look(self) -> None:
        now_s = time.monotonic()
        if self.life == Life.RUNNING or self.reader.is_unsure:
            self._silent_s += min(now_s - self._looked_s, _LONGEST_LOOK_S)
        self._looked_s = now_s
        words = self.reader.read()
        if words is None or len(words) < 2 or words[0] not in set(Life):
            return
        self.owner, self.life, self.damaged = self.reader.owner, Life(words[0]), int(words[1])
        self.name = words_text(words[2 : 2 + _NAME_WORDS])
        self.message = words_text(words[2 + _NAME_WORDS :][:_MESSAGE_WORDS])
        self._has_beaten, self._silent_s = True, 0.0


class Post:
    """A role that this node holds, or hopes to, with the blocks that go with it."""

    def __init__(self, ring: Ring, place: Place, role: str, name: str = "") -> None:
        self.ring = ring
        self.owner = secrets.randbelow(2**32 - 1) + 1
        self.watch = Watch(ring, place)
        self.damaged = 0
        """How many blocks this node has refused, for `ftcore rmn status`."""
        self._role, self._name = role, name or role
        self._heart = Writer(ring, place, self.owner)
        self._kept: list[Writer] = []
        self._claimed_s: float | None = None
        self._beaten_s = 0.0

    def keep(self, place: Place, what: str) -> Writer:
        """Return a writer whose last block goes out again, a part with each beat."""
        self._kept.append(Writer(self.ring, place, self.owner, what))
        return self._kept[-1]

    def is_free(self) -> bool:
        """False while a former holder may yet prove alive. Raises if it does."""
        self.ring.refresh()
        self.watch.look()
        if self.watch.alive and self.watch.owner != self.owner:
            raise self._second_writer()
        return self.watch.vacant

    def try_claim(self) -> bool:
        """Call until True. Of two nodes that claim together, the first to write gives way."""
        if self._claimed_s is None:
            if self.is_free():
                self._claimed_s = time.monotonic()
                self._beat(Life.RUNNING)
                self.watch.owner = self.owner
            return False
        self.tend()
        return time.monotonic() >= self._claimed_s + _CONFIRMING_S

    async def claim(self) -> None:
        while not self.try_claim():  # noqa: ASYNC110 (the ring has no interrupts)
            await asyncio.sleep(BEAT_S / 2)

    def tend(self) -> None:
        """Beat, if it is time to. Raises if another node has taken the role."""
        if time.monotonic() < self._beaten_s + 0.9 * BEAT_S:
            return
        self.ring.refresh()
        if not self._holds():
            raise self._second_writer()
        self._beat(Life.RUNNING)
        for writer in self._kept:
            writer.mend()

    def release(self, error: str | None = None) -> None:
        if self._claimed_s is not None and self._holds():
            self._beat(Life.LEFT if error is None else Life.FAILED, error or "")
        self._claimed_s = None

    def _holds(self) -> bool:
        self.watch.look()
        return self.watch.owner == self.owner

    def _beat(self, life: Life, message: str = "") -> None:
        self._beaten_s = time.monotonic()
        numbers = np.array([life, self.damaged % 2**32], np.uint32)
        words = np.concatenate([numbers, text_words(self._name, _NAME_WORDS)])
        if life == Life.RUNNING:
            self._heart.write_once(words)  # The next beat makes up for a lost one.
        else:
            self._heart.write(np.concatenate([words, text_words(message, _MESSAGE_WORDS)]))

    def _second_writer(self) -> SecondWriterError:
        return SecondWriterError(
            f"the ring {self.ring.path} has a {self._role} already, "
            "and a second writer of its blocks is refused"
        )
