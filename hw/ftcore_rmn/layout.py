"""The ring's address map. docs/ring-layout.md gives it for other programs: keep the two alike."""

from typing import NamedTuple

VERSION = 1
MAGIC = int.from_bytes(b"FTRM", "little")

# The words that start every block.
BEFORE, OWNER, LENGTH, CHECKSUM, AFTER, PAYLOAD = range(6)

SLOTS = 8
FEED_BLOCKS = 256
MIN_BYTES = 0x100_0000


class Place(NamedTuple):
    start: int  # bytes
    size: int  # bytes, with the block's own words; 0 for the rest of the ring


class Slot(NamedTuple):
    presence: Place
    reply: Place
    request: Place


PRESENCE = {
    "bridge": Place(0x1000, 0x400),
    "driver": Place(0x1400, 0x400),
    "loop": Place(0x1800, 0x400),
    "fitter": Place(0x1C00, 0x400),
}
COMMAND = Place(0x2000, 0x400)
FEED_HEAD = Place(0x2400, 0x400)
MEASUREMENT = Place(0x3000, 0x1000)
FRAME = Place(0x1_0000, 0x5_0000)
MODEL = Place(0x6_0000, 0xA_0000)
INSTRUMENTS = [
    Slot(Place(start, 0x400), Place(start + 0x400, 0x400), Place(start + 0x800, 0x3_F800))
    for start in range(0x10_0000, 0x10_0000 + SLOTS * 0x4_0000, 0x4_0000)
]
BRIDGE_DESCRIPTION = Place(0x30_0000, 0x28_0000)
LOOP_DESCRIPTION = Place(0x58_0000, 0x28_0000)
FEED = [Place(0x80_0000 + index * 0x4000, 0x4000) for index in range(FEED_BLOCKS)]
HISTORY = Place(0xC0_0000, 0)
