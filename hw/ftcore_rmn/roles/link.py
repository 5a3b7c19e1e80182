"""An instrument's side of the ring: the link behind `ftcore.connect("rmn:")`."""

import asyncio
import logging
import time
from collections import deque

from ftcore import InputError, LinkError
from ftcore.nodes import Reply, Request
from ftcore_rmn import layout
from ftcore_rmn.access import Reader, Words
from ftcore_rmn.feed import FeedReader
from ftcore_rmn.mapping import Ring
from ftcore_rmn.presence import BEAT_S, Life, Post, SecondWriterError, Watch
from ftcore_rmn.slots import read_reply, request_words

log = logging.getLogger("ftcore")

_POLL_S = 0.002


class RingLink:
    """Its heart beats from `receive`, so an event loop that hangs loses its freeze."""

    def __init__(self, ring: Ring, name: str) -> None:
        self._ring, self._name = ring, name
        self._loop = Watch(ring, layout.PRESENCE["loop"])
        role = f"client called {name!r}"
        self._posts = {slot: Post(ring, slot.presence, role, name) for slot in layout.INSTRUMENTS}
        self._post: Post | None = None
        self._received: deque[Reply | Words] = deque()
        self._ticket: int | None = None  # of the request that awaits its reply

    async def open(self) -> Words:
        slot = await self._claim_slot()
        self._post = post = self._posts[slot]
        description = await self._await_loop(post)
        self._loop_owner = self._loop.owner
        self._feed = FeedReader(self._ring, self._loop_owner)
        self._requests = post.keep(slot.request, "the request")
        self._replies = Reader(self._ring, slot.reply)
        return description

    async def send(self, request: Request) -> None:
        self._ticket = request.ticket
        self._requests.write(request_words(request, len(request.setpoint or ())))

    async def receive(self) -> Reply | Words:
        await asyncio.sleep(0)
        self._poll()
        while not self._received:
            await asyncio.sleep(_POLL_S)
            self._poll()
        return self._received.popleft()

    async def close(self, error: str | None) -> None:
        for post in self._posts.values():
            post.release(error)

    def _poll(self) -> None:
        post, loop = self._post, self._loop
        assert post is not None, "the link is open"
        try:
            post.tend()
        except SecondWriterError:
            raise LinkError("this instrument fell silent, and another has taken its slot") from None
        messages = self._feed.take()  # First, so that the reply is at least as new as they are.
        words = self._replies.read()
        reply = None if words is None else read_reply(words, post.owner)
        if reply is not None and reply.ticket == self._ticket:
            self._ticket = None
            self._requests.repeats = 0
            self._received.append(reply)
        self._received += messages
        post.damaged = self._feed.damaged + self._replies.damaged
        loop.look()
        if not self._received and not (loop.alive and loop.owner == self._loop_owner):
            fate = "is dead" if loop.life == Life.RUNNING else "has shut down"
            raise LinkError(f"the loop on the ring {self._ring.path} {fate}")

    async def _claim_slot(self) -> layout.Slot:
        """Take the slot that has this name, if one has, or else any that is vacant."""
        while True:
            for post in self._posts.values():
                post.watch.look()
            watches = {slot: post.watch for slot, post in self._posts.items()}
            ours = [
                s for s, w in watches.items() if w.name == self._name and w.life == Life.RUNNING
            ]
            vacant = [slot for slot, watch in watches.items() if watch.vacant]
            if not ours and all(watch.alive for watch in watches.values()):
                raise InputError(f"all {layout.SLOTS} instrument slots of the ring are taken")
            for slot in (ours or vacant)[:1]:
                try:
                    await self._posts[slot].claim()
                except SecondWriterError:
                    if ours:
                        raise
                    self._posts[slot].release()
                else:
                    return slot
            await asyncio.sleep(BEAT_S)

    async def _await_loop(self, post: Post) -> Words:
        reader, description = Reader(self._ring, layout.LOOP_DESCRIPTION), None
        started_s, told = time.monotonic(), False
        while True:
            post.tend()
            self._loop.look()
            description = description if (words := reader.read()) is None else words
            if description is not None and self._loop.alive and reader.owner == self._loop.owner:
                return description
            waited_s = time.monotonic() - started_s
            if waited_s > max(self._ring.settings.wait_s, 4 * BEAT_S):
                raise LinkError(f"there is no loop on the ring {self._ring.path}")
            if waited_s > 10 * BEAT_S and not told:
                told = True
                log.info("%s is waiting for a loop on the ring %s", self._name, self._ring.path)
            await asyncio.sleep(BEAT_S / 2)
