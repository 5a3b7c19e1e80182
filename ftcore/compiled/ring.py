"""Carry a row a frame out of the loop. The writer never waits, so a slow reader loses rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.compiled.jit import kernel, quick_entry
from ftcore.compiled.memory import copy_words, fence, load_acquire, store_release
from ftcore.compiled.struct import Ints1, Ints2, Struct


class Ring(Struct):
    """Rows made of the payloads of one or more structs, side by side."""

    written: Ints1  # (1,) rows committed since the start
    rows: Ints2

    def __init__(self, capacity: int, *parts: Struct) -> None:
        layout = {}
        size = 0
        for part in parts:
            for name, (kind, offset, *_) in (part.dtype.fields or {}).items():
                layout[name] = (kind, size + offset)
            size += part.dtype.itemsize
        # One spare row, which the writer may be filling at any moment.
        rows = np.broadcast_to(0, (capacity + 1, size // 8))
        super().__init__(written=np.zeros(1, np.int64), rows=rows)
        vars(self)["row_dtype"] = np.dtype(
            {
                "names": list(layout),
                "formats": [kind for kind, _ in layout.values()],
                "offsets": [offset for _, offset in layout.values()],
                "itemsize": size,
            }
        )

    def count(self) -> int:
        """Return how many rows have been committed since the start."""
        return _count(self)

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """Copy rows `start` to `stop`, less the oldest ones if they have been overwritten."""
        slots = len(self.rows)
        start = max(start, stop - slots + 1, 0)
        copy = self.rows[np.arange(start, stop) % slots]
        overwritten = max(self.count() - slots + 1 - start, 0)
        return np.asarray(copy[overwritten:].view(vars(self)["row_dtype"]).reshape(-1))

    def latest(self, rows: int) -> NDArray[Any]:
        """Copy up to `rows` of the newest rows."""
        stop = self.count()
        return self.read(stop - rows, stop)


@quick_entry
def _count(ring: Ring) -> int:
    fence()  # The caller's copy is complete before the count that vouches for it is read.
    return int(load_acquire(ring.written, 0))


@kernel
def stage(ring: Ring, words: Ints1, first_word: int) -> None:
    """Put one part of the next row in place."""
    copy_words(words, ring.rows[ring.written[0] % len(ring.rows), first_word:])


@kernel
def commit(ring: Ring) -> None:
    """Show the staged row to readers."""
    store_release(ring.written, 0, ring.written[0] + 1)
    fence()  # The count is out before the next row starts to overwrite an old one.
