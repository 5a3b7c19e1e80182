"""A stand-in for the fibre. Each card has its own copy of the ring, and only writes cross."""

import collections
import contextlib
import threading
import time

import numpy as np

from tests.helpers.ring.cards import Card

_LOOK_S = 0.0003


class Fibre(contextlib.AbstractContextManager):
    """A write is one 32-bit store, even of the value that was there. Up to `packet_words` of them
    to rising neighbouring addresses make a packet. Each other card misses a packet with the chance
    `loss`, and gets the rest in order, at least `delay_s` later.

    As a context it carries them by itself. Otherwise call `carry`.
    """

    def __init__(self, folder, loss=0.0, packet_words=1, delay_s=0.0, seed=0):
        self.loss, self.delay_s = loss, delay_s
        self.packets = self.lost_packets = 0
        self.cards = {}
        self._folder, self._packet_words = folder, packet_words
        self._random = np.random.default_rng(seed)
        self._under_way = collections.deque()
        self._cuts = {}
        self._lock, self._ended = threading.RLock(), threading.Event()

    def __enter__(self):
        self._thread = threading.Thread(target=self._keep_carrying)
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._ended.set()
        self._thread.join()

    def switch_on(self, name):
        """Return the path of a blank card, which sees nothing of what was written before."""
        with self._lock:
            if name not in self.cards:
                self.carry()
                self.cards[name] = Card(self._folder / f"{name}.card")
        return self.cards[name].path

    def cut(self, start_bytes, size_bytes, writes):
        """Lose the next so many writes to these addresses, on top of `loss`."""
        with self._lock:
            self.carry()
            self._cuts[start_bytes // 4, (start_bytes + size_bytes) // 4] = writes

    @property
    def cuts_pending(self):
        return any(self._cuts.values())

    def carry(self):
        with self._lock:
            for card in self.cards.values():
                addresses, values = card.take_writes()
                if len(addresses):
                    self._send(card, addresses, values)
            while self._under_way and self._under_way[0][0] <= time.monotonic():
                _, card, addresses, values = self._under_way.popleft()
                card.words[addresses] = values

    def _send(self, source, addresses, values):
        uncut = np.ones(len(addresses), bool)
        for (start, stop), writes in self._cuts.items():
            hits = np.flatnonzero((start <= addresses) & (addresses < stop))[:writes]
            uncut[hits], self._cuts[start, stop] = False, writes - len(hits)
        order = np.arange(len(addresses))
        run_start = np.maximum.accumulate(order * (np.diff(addresses, prepend=-2) != 1))
        packet = np.cumsum((order - run_start) % self._packet_words == 0) - 1
        for card in self.cards.values():
            if card is not source:
                lost = self._random.random(packet[-1] + 1) < self.loss
                self.packets += len(lost)
                self.lost_packets += int(lost.sum())
                kept, due_s = uncut & ~lost[packet], time.monotonic() + self.delay_s
                self._under_way.append((due_s, card, addresses[kept], values[kept]))

    def _keep_carrying(self):
        while not self._ended.wait(_LOOK_S):
            self.carry()
