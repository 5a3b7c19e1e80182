"""One block of the ring, in compiled code: a sequence number before and after, and a CRC-32."""

import zlib

import numpy as np
from numpy.typing import NDArray

from ftcore.compiled import (
    Struct,
    Words1,
    array_at,
    entry,
    fence,
    kernel,
    load_acquire,
    store_release,
)
from ftcore.realtime import now_ns, sleep_ns, yield_cpu
from ftcore_rmn.layout import AFTER, BEFORE, CHECKSUM, LENGTH, OWNER, PAYLOAD

NOTHING_NEW = -1

_ALL_ONES = 0xFFFF_FFFF
# A long block goes out at under 20 MB/s, so that it cannot hold up a card's frames and commands.
_BURST_WORDS = 16_384
_BURST_PAUSE_NS = 3_300_000
_NAP_NS = 50_000


def _crc_table() -> NDArray[np.uint32]:
    """What each value of each byte of a word adds to the CRC, which is linear in its input."""
    blank = zlib.crc32(bytes(4))
    words = [value << shift for shift in (0, 8, 16, 24) for value in range(256)]
    return np.array([zlib.crc32(word.to_bytes(4, "little")) ^ blank for word in words], np.uint32)


_CRC_TABLE = _crc_table()


class Block(Struct):
    location: int
    capacity: int  # words of payload
    owner: int  # A writer's own token. For a reader, that of the last block accepted.
    seen_sequence: int
    seen_checksum: int
    damaged: int  # blocks that a reader has refused

    def __init__(self, memory: NDArray[np.uint32], owner: int = 0) -> None:
        super().__init__(location=memory.ctypes.data, capacity=len(memory) - PAYLOAD, owner=owner)
        vars(self)["memory"] = memory  # Keeps the mapping alive.


@entry
def write_paced(block: Block, payload: Words1) -> None:
    publish(block, payload, _BURST_PAUSE_NS)


@entry
def read_newest(block: Block, payload: Words1) -> int:
    return fetch(block, payload)


@kernel
def publish(block: Block, payload: Words1, pause_ns: int) -> None:
    """Write a block. The payload must fit."""
    memory = array_at(block.location, PAYLOAD + block.capacity, np.uint32)
    length = min(len(payload), block.capacity)
    sequence = _next(memory[AFTER])
    store_release(memory, BEFORE, sequence)
    fence()
    memory[OWNER], memory[LENGTH] = block.owner, length
    for start in range(0, length, _BURST_WORDS):
        if start and pause_ns:
            sleep_ns(pause_ns)
        for index in range(start, min(start + _BURST_WORDS, length)):
            memory[PAYLOAD + index] = payload[index]
    memory[CHECKSUM] = _checksum(sequence, block.owner, payload[:length])
    fence()
    store_release(memory, AFTER, sequence)


@kernel
def fetch(block: Block, payload: Words1) -> int:
    """Copy a new, whole block into `payload`, and return its length. Otherwise `NOTHING_NEW`,
    and `payload` may hold anything."""
    memory = array_at(block.location, PAYLOAD + block.capacity, np.uint32)
    sequence, checksum = load_acquire(memory, AFTER), load_acquire(memory, CHECKSUM)
    before = load_acquire(memory, BEFORE)
    seen = sequence == block.seen_sequence and checksum == block.seen_checksum
    if seen or before == _next(sequence) or (before == 0 and sequence == 0):
        return NOTHING_NEW
    owner, length = load_acquire(memory, OWNER), np.int64(load_acquire(memory, LENGTH))
    fits = before == sequence and length <= min(block.capacity, len(payload))
    for index in range(length if fits else 0):
        payload[index] = memory[PAYLOAD + index]
    fence()
    if load_acquire(memory, BEFORE) != before or load_acquire(memory, AFTER) != sequence:
        return NOTHING_NEW  # The writer came by. That is no damage.
    block.seen_sequence, block.seen_checksum = sequence, checksum
    if not fits or _checksum(sequence, owner, payload[:length]) != checksum:
        block.damaged += 1
        return NOTHING_NEW
    block.owner = owner
    return int(length)


@kernel
def await_block(block: Block, payload: Words1, spin_ns: tuple[int, int], deadline_ns: int) -> int:
    """`fetch` until the deadline: flat out between the two times of `spin_ns`, else with naps."""
    while True:
        length, time_ns = fetch(block, payload), now_ns()
        if length != NOTHING_NEW or time_ns >= deadline_ns:
            return length
        if time_ns < spin_ns[0]:
            sleep_ns(min(spin_ns[0], deadline_ns) - time_ns)
        elif time_ns < spin_ns[1]:
            yield_cpu()
        else:  # The longer that it has been, the less a prompt answer is worth the processor.
            sleep_ns(
                min(_NAP_NS + (time_ns - spin_ns[1]) // 8, 10 * _NAP_NS, deadline_ns - time_ns)
            )


@kernel
def put_integer(words: Words1, index: int, value: int) -> None:
    words[index], words[index + 1] = value & _ALL_ONES, (value >> 32) & _ALL_ONES


@kernel
def integer_at(words: Words1, index: int) -> int:
    return int(np.int64(words[index]) | np.int64(words[index + 1]) << 32)


@kernel
def _next(sequence: int) -> int:
    """Zero is for a block that has never been written."""
    return int(np.int64(sequence) % _ALL_ONES + 1)


@kernel
def _checksum(sequence: int, owner: int, payload: Words1) -> int:
    crc = _add_word(_add_word(_add_word(_ALL_ONES, sequence), owner), len(payload))
    for index in range(len(payload)):
        crc = _add_word(crc, payload[index])
    return crc ^ _ALL_ONES


@kernel
def _add_word(crc: int, word: int) -> int:
    mixed = np.int64(crc) ^ np.int64(word)
    low = _CRC_TABLE[mixed & 255] ^ _CRC_TABLE[256 + (mixed >> 8 & 255)]
    high = _CRC_TABLE[512 + (mixed >> 16 & 255)] ^ _CRC_TABLE[768 + (mixed >> 24 & 255)]
    return int(np.int64(low ^ high))
