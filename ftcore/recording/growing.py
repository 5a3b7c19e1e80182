"""A FITS file that is valid at every instant while its table of frames grows.

    primary | table's header | rows, then room for more | slot | slot

The file has its full size from the start, as a hole. The room counts as the table's heap, so rows
can be written there unseen. The small tables that follow, the tail, are written to whichever slot
is not in use. One write, of NAXIS2 and PCOUNT, then shows the new rows and the new tail together.
It lies within one sector, so it cannot be torn.
"""

import contextlib
import errno
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.recording.new_file import new_file
from ftcore.recording.tables import (
    BLOCK_BYTES,
    CARD_BYTES,
    card,
    header,
    table_cards,
    whole_blocks,
)

RESERVED = "reserved"
"""The table's last column, of 64 bits. Until the file is closed, each cell is declared as an array
of the heap's first byte. If no cell used the heap, astropy would leave it out of a copy and still
count it in PCOUNT. THEAP would cure that too, but CFITSIO then misplaces the end of the table."""

_TAIL_GROWTH_BYTES = 2**20
_ALLOCATED_GROWTH_BYTES = 8 * BLOCK_BYTES  # So that a full disk can still be told of.
_NAXIS2_AT = BLOCK_BYTES + 4 * CARD_BYTES
_MANDATORY_CARDS = 8
_VALUE_BYTES = 30  # Of a card, with its keyword. The rest of the ninth is in the next sector.
_FIRST_BYTE_OF_HEAP = 1 << 32  # A length of 1, then an offset of 0.


class GrowingFile:
    """Any call may raise `OSError`, and leaves the file as it was."""

    def __init__(
        self,
        path: Path,
        primary: bytes,
        layout: np.dtype[Any],
        units: Mapping[str, str],
        capacity: int,
        tail: bytes,
        next_tail_bytes: int,
    ) -> None:
        assert len(primary) == BLOCK_BYTES
        self.path = path
        self.rows = 0
        self.capacity = capacity
        self.max_tail_bytes = whole_blocks(max(len(tail), next_tail_bytes) + _TAIL_GROWTH_BYTES)
        cards = table_cards("FRAMES", layout, 0, units)
        # The reserved column's form comes first, so that one write takes it away with the heap.
        form = f"TFORM{len(layout.names or ())}"
        cards = [one for one in cards if one[0] != form]
        cards.insert(_MANDATORY_CARDS, (form, "1PB(1)", ""))
        headers = primary + header(cards)
        self._without_heap = b"".join(card(*one) for one in cards[5:_MANDATORY_CARDS])
        self._without_heap += card(form, "1K")[:_VALUE_BYTES]
        self._row_bytes = layout.itemsize
        self._rows_at = len(headers)
        slot_bytes = self.max_tail_bytes + BLOCK_BYTES
        # The first slot's worth of room is for closing a file that is full of rows.
        room_end = self._rows_at + whole_blocks(capacity * layout.itemsize) + slot_bytes
        self._slots = (room_end, room_end + slot_bytes)
        self._size = room_end + 2 * slot_bytes
        self._tail = tail
        with new_file(path) as self._descriptor:
            os.ftruncate(self._descriptor, self._size)
            self._write(0, headers)
            for slot in self._slots:
                self._write(slot, bytes(len(tail) + _ALLOCATED_GROWTH_BYTES))
            self._write_tail(self._slots[0], tail)
            self._show(0, self._slots[0])

    def append(self, rows: NDArray[np.void], tail: bytes) -> None:
        if not (os.fstat(self._descriptor).st_nlink or self.path.exists()):
            raise FileNotFoundError(errno.ENOENT, f"{self.path.name} was deleted")
        rows[RESERVED] = _FIRST_BYTE_OF_HEAP
        self._write(self._rows_at + self.rows * self._row_bytes, rows.tobytes())
        slots = self._slots
        if tail != self._tail:
            slots = (slots[1], slots[0])
            self._write_tail(slots[0], tail)
        self._show(self.rows + len(rows), slots[0])
        self.rows += len(rows)
        self._slots, self._tail = slots, tail

    def close(self) -> None:
        """Bring the tail up to the rows and cut off the room, if the disk allows it."""
        rows_end = self._rows_at + self.rows * self._row_bytes
        tail_at = whole_blocks(rows_end)
        with contextlib.suppress(OSError):
            self._write(rows_end, bytes(tail_at - rows_end))
            self._write_tail(tail_at, self._tail)
            self._write(_NAXIS2_AT, card("NAXIS2", self.rows) + self._without_heap)
            os.ftruncate(self._descriptor, tail_at + len(self._tail))
        with contextlib.suppress(OSError):
            os.close(self._descriptor)

    def _show(self, rows: int, tail_at: int) -> None:
        heap_bytes = tail_at - self._rows_at - rows * self._row_bytes
        self._write(_NAXIS2_AT, card("NAXIS2", rows) + card("PCOUNT", heap_bytes))

    def _write_tail(self, at: int, tail: bytes) -> None:
        """An image of no meaning follows it, since FITS allows no loose bytes at the end."""
        filler = header(
            [
                ("XTENSION", "IMAGE", ""),
                ("BITPIX", 8, ""),
                ("NAXIS", 1, ""),
                ("NAXIS1", self._size - at - len(tail) - BLOCK_BYTES, ""),
                ("PCOUNT", 0, ""),
                ("GCOUNT", 1, ""),
                ("EXTNAME", "UNUSED", "room that a closed file does not have"),
            ]
        )
        self._write(at, tail + filler)

    def _write(self, at: int, content: bytes) -> None:
        written = 0
        while written < len(content):
            written += os.pwrite(self._descriptor, memoryview(content)[written:], at + written)
