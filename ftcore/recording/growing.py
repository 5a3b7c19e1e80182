"""A FITS file that is valid at every instant while its table of frames grows.

    primary | table's header | rows, then room for more | slot | slot

The file has its full size from the start, as a hole. The room counts as the table's heap, so rows
can be written there unseen. The small tables that follow, the tail, are written to whichever slot
is not in use. One write of two cards, NAXIS2 and PCOUNT, then shows the new rows and the new tail
together. Those cards lie within one sector, so that write cannot be torn.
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
"""The table's last column, of 64-bit zeros. Until the file is closed it is declared as empty
arrays, because fitsverify warns of a heap that no column uses."""

_TAIL_GROWTH_BYTES = 2**20
_ALLOCATED_GROWTH_BYTES = 8 * BLOCK_BYTES  # So that a full disk can still be told of.
_NAXIS2_AT = BLOCK_BYTES + 4 * CARD_BYTES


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
        self._reserved_form = f"TFORM{len(layout.names or ())}"
        index = [keyword for keyword, *_ in cards].index(self._reserved_form)
        cards[index] = (self._reserved_form, "1PB(0)", "")
        headers = primary + header(cards)
        self._reserved_form_at = BLOCK_BYTES + index * CARD_BYTES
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
            self._write(_NAXIS2_AT, card("NAXIS2", self.rows) + card("PCOUNT", 0))
            os.ftruncate(self._descriptor, tail_at + len(self._tail))
            self._write(self._reserved_form_at, card(self._reserved_form, "1K"))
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
