"""Files that behave as cards when they are mapped. card.c says how."""

import contextlib
import ctypes
import mmap
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from ftcore_rmn.mapping import Ring

AVAILABLE = (sys.platform, platform.machine()) == ("linux", "x86_64")
RING_WORDS, JOURNAL_WRITES = 6 * 2**20, 2**21

_LIBRARY = "card.so"
_PLAIN_MAP, _PLAIN_RING_MAP = mmap.mmap, Ring._map


class Card:
    """A copy of the ring, and after it a journal of the words that its own node has stored."""

    def __init__(self, path):
        self.path = path
        with path.open("a+b") as file:
            file.truncate(4 * RING_WORDS + 8 * (2 + JOURNAL_WRITES))
            memory = np.frombuffer(_PLAIN_MAP(file.fileno(), 0), np.uint32)
        self.words, self.journal = memory[:RING_WORDS], memory[RING_WORDS:].view(np.uint64)
        self._taken = 0

    @property
    def other_stores(self):
        """How many were not of one 32-bit word."""
        return int(self.journal[1])

    def take_writes(self):
        """The word addresses and values that have been stored since the last call, in order."""
        waiting = int(self.journal[0]) - self._taken
        assert waiting <= JOURNAL_WRITES, "the fibre has fallen behind"
        places = 2 + (self._taken + np.arange(waiting)) % JOURNAL_WRITES
        entries = self.journal[places]
        entries = entries[np.logical_and.accumulate(entries != 0)]  # One may be half noted.
        self.journal[places[: len(entries)]] = 0
        self._taken += len(entries)
        return (entries >> 32).astype(int) - 1, entries.astype(np.uint32)


def build(folder):
    source = Path(__file__).with_name("card.c")
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-o", folder / _LIBRARY, source], check=True)
    return folder / _LIBRARY


@contextlib.contextmanager
def plugged(library, audit=False):
    """Meanwhile, this process maps any file called `*.card` as a card."""
    plug = ctypes.CDLL(library).plug
    plug.argtypes = [ctypes.c_size_t] * 4 + [ctypes.c_int]

    def plug_in(owner, descriptor, start, size):
        path = Path(f"/proc/self/fd/{descriptor}")
        if descriptor >= 0 and os.readlink(path).endswith(".card"):
            owner.card = card = Card(path)
            plug(start, size, card.words.ctypes.data, card.journal.ctypes.data, audit)

    class Mapping(_PLAIN_MAP):
        def __init__(self, descriptor, *arguments, **options):
            plug_in(self, descriptor, ctypes.addressof(ctypes.c_char.from_buffer(self)), len(self))

    def map_ring(ring, descriptor, *arguments):
        _PLAIN_RING_MAP(ring, descriptor, *arguments)
        plug_in(ring, descriptor, ring.words.ctypes.data, ring.size)

    mmap.mmap, Ring._map = Mapping, map_ring
    try:
        yield
    finally:
        mmap.mmap, Ring._map = _PLAIN_MAP, _PLAIN_RING_MAP


class Audit:
    """Every access to a card that is plugged with `audit`. It is for one thread only."""

    def __init__(self, library):
        self._scratch, loaded = library.with_name("instructions"), ctypes.CDLL(library)
        self._count = ctypes.c_int.in_dll(loaded, "access_count")
        self._accesses = np.ctypeslib.as_array(
            (ctypes.c_uint8 * 16 * 2**16).in_dll(loaded, "accesses")
        )
        self._count.value = 0

    @property
    def reads(self):
        return int((self._accesses[: self._count.value, 15] == 0).sum())

    def widths(self):
        """As objdump names them: DWORD is 32 bits."""
        codes = np.unique(self._accesses[: self._count.value, :15], axis=0)
        # What follows an instruction is cut short, so `nop`s bring objdump back into step.
        np.pad(codes, ((0, 0), (0, 17)), constant_values=0x90).tofile(self._scratch)
        command = ["objdump", "-D", "-bbinary", "-mi386:x86-64", "-Mintel", "-w", self._scratch]
        lines = re.findall(r"(?m)^ *(\w+):\t(.*)", subprocess.check_output(command, text=True))
        firsts = [text for address, text in lines if int(address, 16) % 32 == 0]
        assert len(firsts) == len(codes)
        return {(re.findall(r"(\w+) PTR", text) or [text])[0] for text in firsts}
