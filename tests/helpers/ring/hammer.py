"""A writer that never rests, and a reader that checks each block by another way than its CRC."""

import sys
from pathlib import Path

import numpy as np

from ftcore.compiled import entry
from ftcore.realtime import now_ns
from ftcore_rmn.blocks import NOTHING_NEW, Block, fetch, publish
from ftcore_rmn.layout import FRAME
from ftcore_rmn.mapping import Ring
from ftcore_rmn.settings import RingSettings

WORDS = 180  # a frame of four telescopes


@entry
def write_for(block, payload, seconds):
    end_ns, count = now_ns() + seconds * 10**9, 0
    while now_ns() < end_ns:
        count += 1
        for index in range(len(payload)):
            payload[index] = count
        publish(block, payload, 0)
        rest_ns = now_ns() + count % 7 * 600  # Without any, no read could ever succeed.
        while now_ns() < rest_ns:
            pass


@entry
def read_until(block, payload, wanted):
    """Copy the block this many times. Return the writes seen, and the copies that mix two."""
    writes = copies = torn = last = 0
    end_ns = now_ns() + 100 * 10**9
    while copies < wanted and now_ns() < end_ns:
        block.seen_sequence = 0  # So that it reads on while the writer waits for a processor.
        if fetch(block, payload) != NOTHING_NEW:
            mixed = False
            for index in range(len(payload)):
                mixed |= payload[index] != payload[0]
            copies, torn, writes = copies + 1, torn + mixed, writes + (payload[0] != last)
            last = payload[0]
    return copies, writes, torn


def frame_block(path):
    return Block(Ring(RingSettings(path=path)).view(FRAME), owner=7)


if __name__ == "__main__":
    write_for(frame_block(Path(sys.argv[1])), np.zeros(WORDS, np.uint32), 100)
